use crate::support::*;

#[tokio::test(flavor = "multi_thread")]
async fn the_report_interpolates_and_counts_what_is_not_resolved() {
    let world = World::new("").await;
    let report = || world.run(&["sla", "--json"]).success().parse::<Value>().unwrap();
    assert_eq!([&report()["p95_seconds"], &report()["goal_met"]], [&Value::Null; 2]);
    assert_has(&world.run(&["sla"]).success(), "Nothing was resolved");

    let rows = "INSERT INTO regrant.oauth_reauth_queue (tenant_id, provider, account_id, last_error, status, failed_at, resolved_at)
                SELECT 't', 'p', status, '', status, now() - ago::interval - make_interval(secs => took),
                       CASE status WHEN 'resolved' THEN now() - ago::interval END
                FROM (VALUES ('resolved', '1 h', 100), ('resolved', '1 d', 200), ('resolved', '6 d', 1200),
                             ('resolved', '8 d', 9999), ('queued', '30 d', 0), ('abandoned', '1 d', 0)) it (status, ago, took)";
    world.execute(rows).await;
    let report = report();
    let figures = ["p50_seconds", "p95_seconds", "p99_seconds", "resolved", "open", "abandoned"];
    assert_eq!(
        figures.map(|name| report[name].as_f64().unwrap().round()),
        [200.0, 1100.0, 1180.0, 3.0, 1.0, 1.0]
    );
    assert!(
        report["goal_met"] == true
            && report["oldest_open_seconds"].as_f64() >= Some(30.0 * 86_400.0)
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn the_weekly_report_is_posted_once() {
    let world = World::new("jobs.sla_rollup.cron = '0 0 9 15 3 * 2021'").await;
    world.execute("INSERT INTO regrant.cron_marks VALUES ('sla_rollup', '2021-03-10Z')").await;
    let _fleet = ["scheduler", "scheduler", "worker"].map(|role| world.start(role));
    assert_has(text(&world.slack.shows("re-auth SLA").await["text"]), "Nothing was resolved");
    world.execute("UPDATE regrant.cron_marks SET enqueued_up_to = '2021-03-10Z'").await;
    world.counts("job_history WHERE result = 'recorded already'", 1).await;
    assert_eq!((world.slack.messages().len(), world.count("decision_log").await), (1, 1));
}
