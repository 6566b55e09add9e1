use crate::support::*;

#[tokio::test(flavor = "multi_thread")]
async fn three_schedulers_enqueue_each_refresh_once_and_never_early() {
    let world = World::new("").await;
    let (_api, client) = world.api().await;
    let _schedulers = ["scheduler"; 3].map(|role| world.start(role));
    world.connect(&client, "acme/crm/later").await;
    for account in (0..60).map(|number| number.to_string()) {
        client
            .put(&format!("acme/crm/{account}"), world.provider.grant(&account, 4))
            .await
            .expect(200);
    }
    world.counts("connections WHERE refresh_job_id IS NOT NULL", 60).await;
    pause(1000).await;
    assert_eq!(world.count("job_queue").await, 60);
}

#[tokio::test(flavor = "multi_thread")]
async fn missed_cron_runs_are_caught_up_once() {
    let world = World::new("jobs.sla_rollup.cron = '0 0 9 * 3 Mon 2021'").await;
    world.execute("INSERT INTO regrant.cron_marks VALUES ('sla_rollup', '2021-03-10Z')").await;
    let _fleet = ["scheduler", "scheduler", "scheduler", "worker"].map(|role| world.start(role));
    world.counts("decision_log WHERE kind = 'reauth_sla'", 3).await;
    pause(1500).await;
    assert_eq!(world.count("job_history WHERE kind = 'sla_rollup'").await, 3);
    let first = world.rows("SELECT min(data ->> 'window_end') FROM regrant.decision_log").await;
    assert_eq!(first[0]["min"], "2021-03-15T09:00:00Z");
}
