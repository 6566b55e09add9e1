//! One example of each rule, with the default policy's figures.

use super::*;

#[test]
fn a_refresh_is_due_ten_minutes_ahead_or_at_half_life() {
    assert_eq!(Life::new(Some(HOUR)).next(), Some(3000));
    assert_eq!(Life::new(Some(300)).next(), Some(150));
    assert_eq!(Life::new(Some(0)).next(), Some(0));
}

#[test]
fn jitter_only_moves_a_refresh_earlier() {
    let mut life = Life::new(Some(HOUR));
    life.roll = 1.0;
    life.store(token(life.now, Some(HOUR)));
    assert_eq!(life.next(), Some(2940));
}

#[test]
fn refreshes_keep_a_minimum_gap() {
    let mut life = Life::new(Some(0));
    life.succeed(Some(1));
    assert_eq!(life.next(), Some(3));
}

#[test]
fn no_expiry_means_the_assumed_lifetime_or_else_hourly() {
    let mut life = Life::new(None);
    assert_eq!(life.next(), Some(3600));
    life.provider.assumed_lifetime = Some(secs(2 * HOUR));
    life.store(token(life.now, None));
    assert_eq!(life.next(), Some(6600));
}

#[test]
fn a_token_with_nothing_to_renew_it_goes_to_a_person_when_it_expires() {
    let mut life = Life::new(None);
    life.store(Token { renewable: false, ..token(life.now, None) });
    assert_eq!(life.next(), None);
    life.store(Token { renewable: false, ..token(life.now, Some(HOUR)) });
    assert_eq!(life.run_job(), [Effect::EnqueueEscalation { failed_at: life.began + secs(HOUR) }]);
}

#[test]
fn a_cycle_backs_off_and_its_failure_is_told_once() {
    for class in [Class::Transient, Class::Recoverable] {
        let mut life = Life::new(Some(HOUR));
        for next in [3001, 3003] {
            assert!(alerts(&life.fail(fault(class))).is_empty());
            assert_eq!((life.status(), life.next()), (Status::Active, Some(next)));
        }
        assert_eq!(alerts(&life.fail(fault(class))), [AlertKind::RefreshFailing]);
        assert_eq!((life.status(), life.next()), (Status::RefreshFailing, Some(3303)));
    }
}

#[test]
fn slow_attempts_use_up_the_cycle() {
    let mut life = Life::new(Some(HOUR));
    for status in [Status::Active, Status::RefreshFailing] {
        life.run_job();
        life.on(Event::Failed {
            fault: fault(Class::Transient),
            took: secs(25),
            in_incident: false,
        });
        assert_eq!(life.status(), status);
    }
}

#[test]
fn the_second_cycle_comes_before_expiry_but_not_within_a_minute() {
    for (lifetime, second_cycle) in [(400, 370), (60, 93)] {
        let mut life = Life::new(Some(lifetime));
        life.fail_cycle();
        assert_eq!(life.next(), Some(second_cycle));
    }
}

#[test]
fn a_second_failed_cycle_needs_a_person_once() {
    let mut life = Life::new(Some(HOUR));
    life.fail_cycle();
    let effects = life.fail_cycle();
    assert_eq!(effects.last(), Some(&Effect::EnqueueEscalation { failed_at: life.now }));
    assert_eq!((life.status(), life.next()), (Status::NeedsReauth, None));
    assert_eq!(alerts(&life.escalate()), [AlertKind::NeedsReauth]);
    assert_eq!(alerts(&life.escalate()), []);
}

#[test]
fn a_terminal_failure_skips_the_cycles_and_keeps_the_first_cause() {
    let mut life = Life::new(Some(HOUR));
    life.fail(fault(Class::Transient));
    life.fail(fault(Class::Terminal));
    assert_eq!(life.status(), Status::NeedsReauth);
    let summary = life.state.trouble.summary();
    assert!(
        summary.starts_with("terminal_code") && summary.contains("first cause: transient_code")
    );
}

#[test]
fn a_client_error_ends_the_cycle_and_names_the_secret() {
    let mut life = Life::new(Some(HOUR));
    life.fail(fault(Class::ClientError));
    assert_eq!(life.status(), Status::RefreshFailing);
    assert!(life.state.trouble.summary().contains("client secret"));
}

#[test]
fn a_rate_limit_is_waited_out_and_spends_no_attempt() {
    for (told, wait) in [(Some(7), 7), (None, 60), (Some(0), 1), (Some(99 * HOUR), 3600)] {
        let mut life = Life::new(Some(100 * HOUR));
        let due = life.next().unwrap();
        life.fail(Fault { retry_after: told.map(secs), ..fault(Class::RateLimited) });
        let next = life.state.next_refresh_at().unwrap() - life.began;
        assert_eq!(next.num_seconds(), due + wait);
        assert_eq!((life.status(), life.state.trouble.attempts), (Status::Active, 0));
    }
}

#[test]
fn expiring_during_a_rate_limit_is_a_warning_and_no_early_call() {
    let mut life = Life::new(Some(HOUR));
    life.fail(Fault { retry_after: Some(secs(1000)), ..fault(Class::RateLimited) });
    assert_eq!(life.on(Event::Asked(Asker::Operator)), []);
    assert_eq!(alerts(&life.run_job()), [AlertKind::ExpiredWhileLimited]);
    assert_eq!((life.status(), life.next()), (Status::RefreshFailing, Some(4000)));
}

#[test]
fn a_recovery_is_told_only_if_the_trouble_was() {
    let mut life = Life::new(Some(HOUR));
    life.fail(fault(Class::Transient));
    assert_eq!(life.succeed(Some(HOUR)), []);
    life.fail_cycle();
    assert_eq!(alerts(&life.succeed(Some(HOUR))), [AlertKind::Recovered]);
    assert_eq!(life.state.trouble, Trouble::default());
}

#[test]
fn an_unanswered_rotation_is_replayed_only_shortly_before_expiry() {
    let in_doubt = |rotates, replay_window: Option<u64>| {
        let mut life = Life::new(Some(HOUR));
        life.state.rotates = rotates;
        life.provider.replay_window = replay_window.map(secs);
        life.fail(Fault::unanswered("timeout", "no answer"));
        life
    };
    assert_eq!(in_doubt(false, None).next(), Some(3001));
    assert_eq!(in_doubt(true, Some(30)).next(), Some(3001));
    assert_eq!(in_doubt(true, None).next(), Some(3540));
    for asker in [Asker::Operator, Asker::Caller] {
        let mut life = in_doubt(true, None);
        life.on(Event::Asked(asker));
        assert_eq!((life.next(), life.run_job()), (Some(3000), vec![Effect::CallProvider]));
    }
}

#[test]
fn a_dead_workers_intent_puts_the_refresh_in_doubt() {
    let mut life = Life::new(Some(HOUR));
    life.state.rotates = true;
    life.run_job();
    assert_eq!(life.run_job(), [Effect::JoinStreak]);
    assert_eq!(life.state.trouble.in_doubt_since, Some(life.now));
    life.fail(fault(Class::Terminal));
    assert!(life.state.trouble.summary().contains("lost"));
}

#[test]
fn a_holder_that_stalls_in_the_last_minute_still_gets_time_to_save() {
    let mut life = Life::new(Some(HOUR));
    (life.state.rotates, life.now) = (true, life.began + secs(3540));
    assert_eq!(life.run_job(), [Effect::CallProvider]);
    life.now += secs(20);
    life.run_job();
    assert_eq!(life.next(), Some(3580));
    assert_eq!(life.run_job(), [Effect::CallProvider]);
}

#[test]
fn in_a_replay_window_a_stalled_holder_gets_half_of_the_time_that_is_left() {
    let waits = |lifetime, window: Option<u64>, asker: Option<Asker>, stalled_for| {
        let mut life = Life::new(Some(lifetime));
        life.provider.replay_window = window.map(secs);
        life.run_job();
        asker.map(|asker| life.on(Event::Asked(asker)));
        life.now += secs(stalled_for);
        life.context().waits_for_stalled_holder(&life.state)
    };
    for (lifetime, window, patience) in [(HOUR, 60, 30), (400, HOUR, 100), (DAY, DAY, 300)] {
        assert!(waits(lifetime, Some(window), None, patience - 1));
        assert!(!waits(lifetime, Some(window), None, patience));
    }
    assert!(!waits(HOUR, None, None, 0));
    assert!(!waits(HOUR, Some(60), Some(Asker::Operator), 0));
    assert!(!waits(HOUR, Some(60), Some(Asker::Caller), 0));
}

#[test]
fn a_refresh_that_was_asked_for_outlives_one_that_was_under_way() {
    let mut life = Life::new(Some(HOUR));
    life.run_job();
    life.on(Event::Asked(Asker::Operator));
    life.on(Event::Refreshed { token: token(life.now, Some(HOUR)), lost_scopes: vec![] });
    assert_eq!(life.next(), Some(3003));
    life.succeed(Some(HOUR));
    assert_eq!(life.next(), Some(6003));
}

#[test]
fn an_operator_gets_one_more_try_and_a_caller_none() {
    let mut life = Life::new(Some(HOUR));
    life.fail(fault(Class::Terminal));
    life.escalate();
    assert_eq!(life.on(Event::Asked(Asker::Caller)), []);
    life.on(Event::Asked(Asker::Operator));
    let effects = life.fail(fault(Class::Transient));
    assert!(matches!(effects[..], [Effect::UpdateQueueRow { .. }]));
    assert_eq!((life.status(), life.next()), (Status::NeedsReauth, None));
    life.on(Event::Asked(Asker::Operator));
    assert!(life.succeed(Some(HOUR)).contains(&Effect::ResolveQueueRow));
}

#[test]
fn a_repair_hurries_only_the_failing_and_nango_only_the_healthy() {
    for (asker, healthy, failing) in [(Asker::Repair, 3000, 3003), (Asker::Nango, 0, 3303)] {
        let mut life = Life::new(Some(HOUR));
        life.on(Event::Asked(asker));
        assert_eq!(life.next(), Some(healthy));

        let mut life = Life::new(Some(HOUR));
        life.fail_cycle();
        life.on(Event::Asked(asker));
        assert_eq!(life.next(), Some(failing));
    }
}

const DAY: u64 = 24 * HOUR;

impl Life {
    /// Refreshes, and the provider says that the refresh token lasts until this second.
    fn succeed_until(&mut self, lifetime: u64, end: u64) {
        self.run_job();
        let end = Some(End { at: self.began + secs(end), firm: false });
        let token = Token { end, ..token(self.now, Some(lifetime)) };
        self.on(Event::Refreshed { token, lost_scopes: vec![] });
    }
}

#[test]
fn an_idle_refresh_token_is_used_in_time() {
    let mut life = Life::new(None);
    life.provider.refresh_token_idle = Some(secs(30 * DAY));
    life.store(token(life.now, Some(365 * DAY)));
    assert_eq!(life.next(), Some(15 * DAY as i64));
}

#[test]
fn an_end_that_refreshing_does_not_move_is_warned_of_once() {
    let mut life = Life::new(Some(HOUR));
    life.succeed_until(HOUR, 5 * DAY);
    life.succeed_until(HOUR, 5 * DAY + 3000);
    assert_eq!(life.on(Event::Ending), []);

    life.succeed_until(HOUR, 5 * DAY + 3000);
    assert_eq!(alerts(&life.on(Event::Ending)), [AlertKind::EndsSoon]);
    life.succeed_until(HOUR, 5 * DAY + 3000);
    assert_eq!((life.on(Event::Ending), life.status()), (vec![], Status::Active));
}

#[test]
fn an_exchange_that_does_not_extend_the_token_is_not_repeated() {
    let mut life = Life::new(None);
    (life.provider.grant, life.provider.refresh_before) = (GrantKind::Exchange, secs(10 * DAY));
    life.store(token(life.now, Some(60 * DAY)));
    assert_eq!(life.next(), Some(50 * DAY as i64));
    life.succeed(Some(10 * DAY));
    assert_eq!(life.next(), Some(60 * DAY as i64));
    assert_eq!(life.state.warn_at, Some(life.began + secs(53 * DAY)));
}

#[test]
fn an_incident_counts_nothing_and_a_connection_joins_only_one_streak() {
    let mut life = Life::new(Some(HOUR));
    assert!(life.fail_cycle().contains(&Effect::JoinStreak));
    for _ in 0..10 {
        life.run_job();
        let fault = fault(Class::Transient);
        assert_eq!(life.on(Event::Failed { fault, took: secs(1), in_incident: true }), []);
    }
    assert!(!life.fail_cycle().contains(&Effect::JoinStreak));
    assert_eq!(life.status(), Status::NeedsReauth);
}

#[test]
fn a_connection_that_an_outage_excuses_starts_afresh() {
    let mut life = Life::new(Some(HOUR));
    life.fail_cycle();
    life.on(Event::Excused);
    assert!(life.fail_cycle().contains(&Effect::JoinStreak));
    assert_eq!(life.status(), Status::RefreshFailing);
}

#[test]
fn a_server_error_that_says_when_to_return_is_obeyed() {
    let told = |seconds| Fault { retry_after: Some(secs(seconds)), ..fault(Class::Transient) };
    let mut life = Life::new(Some(HOUR));
    life.fail(told(10));
    assert_eq!(life.next(), Some(3010));
    life.fail(told(500));
    assert_eq!(life.state.next_refresh_at(), Some(life.began + secs(3510)));
    assert_eq!((life.run_job(), life.next()), (vec![], Some(3510)));
    life.succeed(Some(HOUR));

    // The second cycle is five minutes off, and an operator need wait only as long as was told.
    life.fail(told(40));
    assert_eq!(
        (life.on(Event::Asked(Asker::Operator)), life.state.next),
        (vec![], Next::Scheduled(life.now + secs(40)))
    );
}
