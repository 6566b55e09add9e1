//! The topology of docker-compose.yml, as processes, against `oidc-provider`.

use crate::support::*;

#[tokio::test(flavor = "multi_thread")]
async fn a_fleet_keeps_real_grants_alive_and_escalates_the_revoked_one() {
    let server = OauthServer::start(12, json!({})).await;
    let world = World::new(&server.config()).await;
    let (_api, client) = world.api().await;
    let _fleet = ["scheduler", "worker", "worker"].map(|role| world.start(role));
    let accounts: Vec<String> = (0..20).map(|number| format!("user{number}")).collect();
    for account in &accounts {
        client.put(&format!("acme/oidc/{account}"), server.grant(account).await).await.expect(200);
    }

    until("every grant has rotated three times", async || {
        let mut all_rotated = true;
        for account in &accounts {
            let token = client.read(&format!("acme/oidc/{account}")).await.expect(200);
            assert_eq!(server.owner_of(text(&token["access_token"])).await.as_ref(), Some(account));
            all_rotated &= token["version"].as_i64() > Some(3);
        }
        all_rotated
    })
    .await;
    let ledger = server.ledger().await;
    for account in &accounts {
        assert!(ledger[account]["refreshed"].as_i64() >= Some(3), "{ledger}");
        assert_eq!(ledger[account]["refused"], 0, "{ledger}");
    }
    assert_eq!(
        world
            .rows("SELECT DISTINCT worker FROM regrant.job_history WHERE kind = 'refresh'")
            .await
            .len(),
        2
    );
    assert!(world.slack.messages().is_empty());

    let name = "acme/oidc/user7";
    server.revoke("user7").await;
    let reauth_url = "https://regrant.example/oauth/oidc/start?tenant=acme&account=user7";
    world.slack.shows(reauth_url).await;
    assert_eq!(client.inspect(name).await["status"], "needs_reauth");
    assert_eq!(client.read(name).await.expect(401)["reauth_url"], reauth_url);

    let at_failure = server.ledger().await;
    until("a healthy grant has been refreshed twice more", async || {
        let refreshes = |ledger: &Value| ledger["user0"]["refreshed"].as_i64().unwrap();
        refreshes(&server.ledger().await) >= refreshes(&at_failure) + 2
    })
    .await;
    assert_eq!(server.ledger().await["user7"], at_failure["user7"]);
    assert_eq!(at_failure["user7"]["refused"], 1);
    assert_eq!(world.slack.headlines(), [":rotating_light: OAuth re-auth required"]);
    assert_eq!(client.queue().await.len(), 1);

    let stored = client.put(name, server.grant("user7").await).await.expect(200);
    assert_eq!(client.queue().await[0]["status"], "resolved");
    client.sees(name, "version", stored["version"].as_i64().unwrap() + 1).await;
    let token = client.read(name).await.expect(200);
    assert_eq!(server.owner_of(text(&token["access_token"])).await.unwrap(), "user7");
    world.slack.shows("recovered").await;
}
