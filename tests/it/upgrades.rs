//! Migrations, backups, and databases that earlier versions left behind.

use std::fs;

use crate::support::*;

const WEBHOOK_SECRET: &str = "whsec_MDEyMzQ1Njc4OWFiY2RlZmdoaWprbG1ub3BxcnN0dXY=";
const EMPTY: &str = "DROP SCHEMA regrant, apalis CASCADE; DROP EXTENSION hstore";

async fn surroundings() -> (World, Recorder) {
    let endpoint = Recorder::new(Reply::new(200, "{}")).await;
    let settings = format!(
        "providers.crm.revoke_url = '{0}/revoke'
         providers.crm.validate_url = '{0}/validate'
         webhooks.app = {{ url = '{0}/webhook', secret = '{WEBHOOK_SECRET}', events = ['connection.deleted'] }}
         jobs.revoke.give_up_after = '3650d'
         jobs.sla_rollup.cron = '0 0 9 15 3 * 2021'",
        endpoint.url
    );
    (World::new(&settings).await, endpoint)
}

/// Restores a dump made by the test below, and sees its jobs run and its ciphertext open.
async fn assert_opens_and_runs(dump: &str) {
    let (world, endpoint) = surroundings().await;
    world.execute(EMPTY).await;
    world.postgres.psql("owner", &["-f", world.file("dump.sql", dump).to_str().unwrap()]).success();
    world.provider.grant("due", 3600);
    let _server = world.serve().await;

    world.counts("tokens WHERE account_id = 'due' AND version = 2", 1).await;
    assert_eq!(world.run(&["token", "acme", "crm", "due"]).success(), "access-secret.due.2");
    assert_eq!(world.run(&["token", "acme", "crm", "lasting"]).success(), "api-key");
    world.slack.shows("Account: dead").await;
    world.counts("decision_log", 1).await;
    world.counts("revocations", 0).await;
    world.settles().await;
    let sent = |path: &str| endpoint.requests().into_iter().find(|it| it.path == path).unwrap();
    assert_eq!(sent("/revoke").form()["token"], "refresh-secret.deleted.1");
    assert_eq!(sent("/webhook").json()["data"]["account_id"], "deleted");
    assert_eq!(world.count("job_history WHERE outcome = 'discarded'").await, 0);
}

/// At a release, set KEEP_DUMP to a new file in tests/fixtures/dumps.
#[tokio::test(flavor = "multi_thread")]
async fn a_backup_with_queued_jobs_restores_and_runs() {
    let (world, endpoint) = surroundings().await;
    let ((_api, client), mut worker) = (world.api().await, world.start("worker"));
    world.slack.refuse(vec![Reply::new(500, ""); 100]);
    world.lose_grant(&client, "acme/crm/dead").await;
    world.counts("alerts WHERE refusals > 0", 1).await;
    worker.stop().await;

    client.put("acme/crm/lasting", json!({ "access_token": "api-key" })).await.expect(200);
    endpoint.answer_in_turn([Reply::new(401, "")]);
    client.post("/admin/connections/acme/crm/lasting/validate", "").await.expect(200);
    for name in ["acme/crm/due", "acme/crm/deleted"] {
        world.connect(&client, name).await;
    }
    client.refresh("acme/crm/due").await;
    client.delete("acme/crm/deleted").await.expect(204);
    world.execute("INSERT INTO regrant.cron_marks VALUES ('sla_rollup', '2021-03-10Z'); TRUNCATE regrant.job_history").await;
    let mut scheduler = world.start("scheduler");
    world.counts("queue_stats", 6).await;
    scheduler.stop().await;

    // Older versions of psql do not know the lines that start with these.
    let whole = world.postgres.dump();
    let dump: String = whole
        .split_inclusive('\n')
        .filter(|line| !line.starts_with("\\restrict") && !line.starts_with("\\unrestrict"))
        .collect();
    if let Ok(path) = std::env::var("KEEP_DUMP") {
        fs::write(path, &dump).unwrap();
    }
    assert_opens_and_runs(&dump).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn the_database_of_every_release_opens_and_runs() {
    let dumps: Vec<_> = fs::read_dir(repository("tests/fixtures/dumps")).unwrap().collect();
    assert!(!dumps.is_empty());
    for dump in dumps {
        assert_opens_and_runs(&fs::read_to_string(dump.unwrap().path()).unwrap()).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn several_processes_can_migrate_at_once_and_a_newer_schema_is_refused() {
    let world = World::new("").await;
    world.execute(EMPTY).await;
    for mut process in ["migrate"; 4].map(|command| world.start(command)) {
        assert!(process.exit().await.success());
    }
    world
        .execute("INSERT INTO regrant._sqlx_migrations VALUES (9999, 'future', now(), true, '', 0)")
        .await;
    for command in ["migrate", "worker", "serve"] {
        assert_has(&world.run(&[command]).failure(1), "newer than this regrant");
    }
}
