//! Merges calls that happen at about the same time, so that they share one statement or commit.

use std::{sync::Arc, time::Duration};

use tokio::{
    sync::{Semaphore, mpsc, oneshot},
    task::yield_now,
    time::{sleep, timeout},
};

/// A connection that was cut silently would otherwise count as running for as long as TCP allows.
const LONGEST_BATCH: Duration = Duration::from_secs(5);

pub struct BatchLimits {
    /// How many batches may run at once.
    pub concurrency: usize,
    pub largest: usize,
    /// How long the first call waits for others to join its batch. Even at zero, calls that arrive
    /// while `concurrency` batches are running share the next one.
    pub gather: Duration,
}

/// Callers are bounded elsewhere, and each has one item here at most.
pub struct Batcher<I, O>(mpsc::UnboundedSender<(I, oneshot::Sender<O>)>);

impl<I: Send + 'static, O: Send + 'static> Batcher<I, O> {
    /// `run` gives one output per input, in order, or None if the batch failed. It starts only
    /// after every call in its batch was made.
    pub fn new<F>(limits: BatchLimits, run: impl Fn(Vec<I>) -> F + Send + 'static) -> Self
    where
        F: Future<Output = Option<Vec<O>>> + Send + 'static,
    {
        let (sender, mut calls) = mpsc::unbounded_channel::<(I, oneshot::Sender<O>)>();
        let permits = Arc::new(Semaphore::new(limits.concurrency));
        tokio::spawn(async move {
            while let Some(first) = calls.recv().await {
                let permit = Arc::clone(&permits).acquire_owned().await;
                match limits.gather {
                    // The first call wakes this task ahead of the others that are about to call.
                    Duration::ZERO => yield_now().await,
                    gather => sleep(gather).await,
                }
                let more = std::iter::from_fn(|| calls.try_recv().ok());
                let batch = [first].into_iter().chain(more).take(limits.largest);
                let (inputs, callers): (Vec<_>, Vec<_>) = batch.unzip();
                let outputs = timeout(LONGEST_BATCH, run(inputs));
                tokio::spawn(async move {
                    let outputs = outputs.await.ok().flatten().unwrap_or_default();
                    drop(permit);
                    for (caller, output) in callers.into_iter().zip(outputs) {
                        let _ = caller.send(output);
                    }
                });
            }
        });
        Self(sender)
    }

    /// None if its batch failed.
    pub async fn call(&self, input: I) -> Option<O> {
        let (sender, output) = oneshot::channel();
        self.0.send((input, sender)).ok()?;
        output.await.ok()
    }
}
