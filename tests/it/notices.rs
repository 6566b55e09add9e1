//! Email and outgoing webhooks.

use crate::support::*;

const SECRET: &str = "whsec_MDEyMzQ1Njc4OWFiY2RlZmdoaWprbG1ub3BxcnN0dXY=";

#[tokio::test(flavor = "multi_thread")]
async fn a_tenants_admin_is_emailed_an_invitation() {
    let smtp = Process::spawn("smtp", &mut node("smtp-server.ts"));
    let world = World::new(&format!(
        "smtp = {{ url = '{}', from = 'regrant <regrant@example.com>' }}
         tenants.acme.email = 'admin@acme.example'
         providers.crm.authorize_url = 'https://crm.example/authorize'",
        smtp.url().await
    ))
    .await;
    let (_server, client) = world.serve().await;
    client
        .put("acme/crm/%3Cb%3E%C3%A9", json!({ "access_token": "at", "expires_in": 0 }))
        .await
        .expect(200);

    let mail: Value = smtp.logs("mail ").await.parse().unwrap();
    assert_eq!((&mail["to"], &mail["html"]), (&json!(["admin@acme.example"]), &json!(false)));
    assert_has(text(&mail["text"]), "Account: <b>é");
    let link = text(&mail["text"]).lines().find(|line| line.contains("invitation=")).unwrap();
    Visitor::new(&client.url).get(link).await.says(200, "Connect crm");
    assert_eq!(world.count("invitations WHERE expires_at > now() + interval '2 days'").await, 1);
    assert!(!world.postgres.dump().contains(link.rsplit('=').next().unwrap()));

    client.put("acme/crm/%3Cb%3E%C3%A9", json!({ "access_token": "fixed" })).await.expect(200);
    Visitor::new(&client.url).get(link).await.says(403, "has expired");
}

#[tokio::test(flavor = "multi_thread")]
async fn webhooks_are_retried_hold_no_token_and_pass_the_standard_library() {
    let endpoint = Recorder::new(Reply::new(204, "")).await;
    endpoint.answer_in_turn([Reply::new(500, ""), Reply::new(204, "")]);
    let world =
        World::new(&format!("webhooks.app = {{ url = '{}', secret = '{SECRET}' }}", endpoint.url))
            .await;
    let (_server, client) = world.serve().await;
    world.connect(&client, "acme/crm/a").await;
    let tries = endpoint.gets(2).await;
    assert_eq!(tries[0].header("webhook-id"), tries[1].header("webhook-id"));
    client.refresh("acme/crm/a").await;
    endpoint.gets(3).await;
    world.provider.revoke("a");
    client.refresh("acme/crm/a").await;

    let sent = endpoint.gets(4).await;
    assert_eq!(sent[2].json()["type"], "connection.refreshed");
    let change = sent[3].json();
    assert_eq!(
        [&change["type"], &change["data"]["previous_status"], &change["data"]["status"]],
        ["connection.status_changed", "active", "needs_reauth"]
    );
    assert!(sent.iter().all(|request| !request.body.contains("-secret")));
    let headers: Value = ["webhook-id", "webhook-timestamp", "webhook-signature"]
        .into_iter()
        .map(|name| (name, sent[3].header(name)))
        .collect();
    let judge =
        |body: &str| run(node("judge.ts").args(["standard", SECRET, body, &headers.to_string()]));
    judge(&sent[3].body).success();
    judge(&sent[2].body).failure(1);
}
