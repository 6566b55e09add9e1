//! The campaign's provider, and its own record of what it saw.

use std::{
    sync::{Arc, Mutex, MutexGuard},
    time::Duration,
};

use tokio::time::Instant;

use crate::support::{
    stub::{Handler, Request},
    *,
};

pub const TOKEN_LIFE: Duration = Duration::from_secs(48);
pub const REPLAY_WINDOW: Duration = Duration::from_secs(30);

/// One rotation.
pub struct Issue {
    pub at: Instant,
    /// The process that asked.
    pub to: String,
    /// A read has returned its access token, so it was committed.
    pub was_served: bool,
    /// When its refresh token was first used.
    spent_at: Option<Instant>,
}

#[derive(Default)]
pub struct Grant {
    /// A spent refresh token works for `REPLAY_WINDOW` more. Otherwise it revokes the grant.
    pub has_window: bool,
    pub issues: Vec<Issue>,
    pub lost: bool,
    /// The request that lost it.
    replayed: Option<(Instant, String)>,
    /// Who is waiting for an answer now.
    callers: Vec<String>,
}

#[derive(Default)]
pub struct Book {
    pub grants: Vec<Grant>,
    /// A grant, and the two processes that called for it at once.
    pub overlaps: Vec<(usize, [String; 2])>,
    pub forgiven_replays: usize,
}

impl Book {
    /// The worker that waits for the most answers which cannot be asked for again, and how many.
    pub fn most_exposed(&self, workers: &[&str]) -> Option<(usize, usize)> {
        let strict = || self.grants.iter().filter(|grant| !grant.has_window && !grant.lost);
        let calls = |name: &&str| {
            strict().filter(|grant| grant.callers.iter().any(|it| it == name)).count()
        };
        workers
            .iter()
            .map(calls)
            .enumerate()
            .filter(|(_, calls)| *calls > 0)
            .max_by_key(|(_, calls)| *calls)
    }

    /// Every pair that these workers got before `time` has since been used, served or lost.
    pub fn saved_up_to(&self, time: Instant, workers: &[&str]) -> bool {
        let mut newest = self.grants.iter().filter(|it| !it.lost).filter_map(|it| it.issues.last());
        newest.all(|issue| {
            issue.at > time || issue.was_served || !workers.contains(&issue.to.as_str())
        })
    }

    pub fn refreshes(&self) -> usize {
        self.grants.iter().map(|grant| grant.issues.len() - 1).sum()
    }
}

#[derive(Clone, Default)]
pub struct Ledger(Arc<Mutex<Book>>);

/// The grant's number and the issue's, from either token.
pub fn numbers(token: &str) -> (usize, usize) {
    let mut parts = token.split('.').skip(1).map(|part| part.parse().unwrap());
    (parts.next().unwrap(), parts.next().unwrap())
}

impl Grant {
    pub fn issue(&mut self, to: &str) {
        self.issues.push(Issue {
            at: Instant::now(),
            to: to.into(),
            was_served: false,
            spent_at: None,
        });
    }

    /// What led up to a loss, in seconds from the last rotation.
    pub fn story(&self, woke: &[(String, Instant)]) -> String {
        let last = self.issues.last().unwrap().at;
        let offset = |at: &Instant| (*at - last).as_secs_f32() - (last - *at).as_secs_f32();
        let issues =
            self.issues.iter().rev().take(3).map(|it| (it.at, format!("issued to {}", it.to)));
        let wakes = woke
            .iter()
            .filter(|(_, at)| offset(at).abs() < 10.0)
            .map(|(name, at)| (*at, format!("{name} woke")));
        let mut events: Vec<_> = issues.chain(wakes).chain(self.replayed.clone()).collect();
        events.sort();
        events.iter().map(|(at, what)| format!("{:+.1} {what}; ", offset(at))).collect()
    }

    pub fn current_pair(&self, number: usize) -> Value {
        let serial = self.issues.len() - 1;
        let left = TOKEN_LIFE.saturating_sub(self.issues[serial].at.elapsed()).as_secs().max(1);
        json!({ "access_token": format!("at.{number}.{serial}"), "refresh_token": format!("rt.{number}.{serial}"), "expires_in": left })
    }
}

impl Ledger {
    pub fn book(&self) -> MutexGuard<'_, Book> {
        self.0.lock().unwrap()
    }

    fn receive(&self, number: usize, serial: usize, caller: &str) -> Reply {
        let Book { grants, overlaps, forgiven_replays } = &mut *self.book();
        let grant = &mut grants[number];
        overlaps.extend(grant.callers.iter().map(|other| (number, [other.clone(), caller.into()])));
        grant.callers.push(caller.into());
        let spent_at = grant.issues[serial].spent_at;
        grant.issues[serial].spent_at.get_or_insert_with(Instant::now);
        grant.lost |= spent_at.is_some_and(|at| !grant.has_window || at.elapsed() > REPLAY_WINDOW);
        if grant.lost {
            grant.replayed.get_or_insert((Instant::now(), format!("replayed by {caller}")));
            return Reply::new(400, json!({ "error": "invalid_grant" }));
        }
        *forgiven_replays += usize::from(spent_at.is_some());
        // A forgiven replay gets a new pair too, and the one that was never saved stays valid.
        grant.issue(caller);
        Reply::new(200, grant.current_pair(number))
    }
}

impl Handler for Ledger {
    async fn answer(self, request: Request) -> Option<Reply> {
        let ((number, serial), caller) =
            (numbers(&request.form()["refresh_token"]), request.header("process"));
        let reply = self.receive(number, serial, caller);
        pause(50 + (number * 37 + serial * 101) as u64 % 300).await;
        let callers = &mut self.book().grants[number].callers;
        callers.remove(callers.iter().position(|it| it == caller)?);
        Some(reply)
    }
}
