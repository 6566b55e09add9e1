//! Merges calls that happen at about the same time, so that they share one statement or commit.

use std::{sync::Arc, time::Duration};

use tokio::{
    sync::{Semaphore, mpsc, oneshot},
    time::{sleep, timeout},
};

/// A connection that was cut silently would otherwise hold a lane for as long as TCP allows.
const LONGEST_BATCH: Duration = Duration::from_secs(5);

pub struct Shape {
    /// How many batches may run at once.
    pub lanes: usize,
    pub largest: usize,
    /// How long a call waits for company. Zero still merges those that wait for a lane.
    pub gather: Duration,
}

/// Callers are bounded elsewhere, and each has one item here at most.
pub struct Batcher<I, O>(mpsc::UnboundedSender<(I, oneshot::Sender<O>)>);

impl<I: Send + 'static, O: Send + 'static> Batcher<I, O> {
    /// `run` gives one output per input, in order, or None if the batch failed. It starts only
    /// after every call in its batch was made.
    pub fn new<F>(shape: Shape, run: impl Fn(Vec<I>) -> F + Send + 'static) -> Self
    where
        F: Future<Output = Option<Vec<O>>> + Send + 'static,
    {
        let (sender, mut calls) = mpsc::unbounded_channel::<(I, oneshot::Sender<O>)>();
        let lanes = Arc::new(Semaphore::new(shape.lanes));
        tokio::spawn(async move {
            while let Some(first) = calls.recv().await {
                let lane = Arc::clone(&lanes).acquire_owned().await;
                if !shape.gather.is_zero() {
                    sleep(shape.gather).await;
                }
                let more = std::iter::from_fn(|| calls.try_recv().ok());
                let batch = [first].into_iter().chain(more).take(shape.largest);
                let (inputs, callers): (Vec<_>, Vec<_>) = batch.unzip();
                let outputs = timeout(LONGEST_BATCH, run(inputs));
                tokio::spawn(async move {
                    let outputs = outputs.await.ok().flatten().unwrap_or_default();
                    drop(lane);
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
