use crate::support::{
    stub::{Reply, Tls},
    *,
};

const NAME: &str = "acme/crm/a";

async fn lose_grant(world: &World, client: &Client, name: &str) {
    world.connect(client, name).await;
    world.provider.revoke(name.rsplit('/').next().unwrap());
    client.refresh(name).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_bot_posts_escaped_text_with_unfurling_off() {
    let world = World::new("").await;
    let (_server, client) = world.serve().await;
    lose_grant(&world, &client, "%3C!channel%3E/crm/a").await;
    let message = world.slack.shows("Tenant: &lt;!channel&gt;\n").await;
    assert_eq!(message["channel"], "#reauth");
    assert_eq!(
        (&message["unfurl_links"], &message["unfurl_media"]),
        (&json!(false), &json!(false))
    );
    assert_eq!(world.slack.requests()[0].header("authorization"), "Bearer xoxb-slack-secret");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_webhook_and_a_provider_are_reached_over_tls() {
    let (mut world, tls) = (World::new("").await, Tls::new());
    let slack = stub::serve(world.slack.clone(), Some(&tls)).await;
    let provider = stub::serve(world.provider.clone(), Some(&tls)).await;
    world.configure(&format!(
        "slack = {{ bot_token = '', channel = '', webhook_url = '{slack}/services/T/B/x' }}
         providers.crm.token_url = '{provider}/token'"
    ));
    let trusted = world.file("ca.pem", &tls.certificate);
    let server = Process::spawn("serve", world.command(&["serve"]).env("SSL_CERT_FILE", trusted));
    lose_grant(&world, &world.client(&server).await, NAME).await;
    world.slack.shows("Last error: invalid_grant").await;
    assert_eq!(world.slack.requests()[0].path, "/services/T/B/x");
}

#[tokio::test(flavor = "multi_thread")]
async fn alerts_outlast_an_outage_and_a_restart_and_keep_their_order() {
    let world = World::new("jobs.alert.max_backoff = '500ms'").await;
    let (mut server, client) = world.serve().await;
    world.slack.refuse(vec![Reply::new(200, json!({ "ok": false, "error": "fatal_error" })); 1000]);
    lose_grant(&world, &client, NAME).await;
    until("Slack has refused twice", async || world.slack.requests().len() >= 2).await;
    world.connect(&client, NAME).await;
    server.stop().await;

    world.slack.refuse([]);
    let _server = world.serve().await;
    world.slack.shows("recovered").await;
    assert_has(&world.slack.headlines()[0], "re-auth required");
}

#[tokio::test(flavor = "multi_thread")]
async fn without_slack_alerts_go_to_the_log_which_names_the_job() {
    let world = World::new("slack = { bot_token = '', channel = '' }\nlog.format = 'json'").await;
    let (server, client) = world.serve().await;
    server.logs("Slack is not configured").await;
    lose_grant(&world, &client, NAME).await;
    server.logs("alert: OAuth re-auth required").await;
    let lines: Vec<Value> = server.output().lines().map(|line| line.parse().unwrap()).collect();
    let failure = lines.iter().find(|line| line["message"] == "the refresh failed").unwrap();
    let job = &failure["span"];
    assert_eq!(
        [&job["kind"], &job["tenant"], &job["provider"], &job["account"]],
        ["refresh", "acme", "crm", "a"]
    );
}
