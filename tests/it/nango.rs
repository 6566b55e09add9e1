//! Against a stand-in that keeps to the routes, parameters and bodies in Nango's source.

use std::{
    collections::{BTreeMap, HashMap},
    fs,
    sync::{Arc, Mutex},
};

use hmac::{Hmac, KeyInit, Mac};

use crate::support::{stub::Request, *};

const KEY: &str = "nango-secret-key";
const NAME: &str = "acme/crm/a";

/// Its connections by id. With none at all, it is down.
type Held = Arc<Mutex<BTreeMap<String, Value>>>;

fn answer(held: &BTreeMap<String, Value>, request: &Request) -> Reply {
    let url = url::Url::parse(&format!("http://nango{}", request.path)).unwrap();
    let query: HashMap<_, _> = url.query_pairs().into_owned().collect();
    let only = |known: &[&str]| query.keys().all(|name| known.contains(&name.as_str()));
    let error = |status, code: &str| {
        Reply::new(status, json!({ "error": { "code": code, "message": "refused" } }))
    };
    match url.path().split('/').skip(1).collect::<Vec<_>>()[..] {
        _ if held.is_empty() => Reply::new(502, ""),
        _ if request.header("authorization") != format!("Bearer {KEY}") => {
            error(401, "unknown_account")
        }
        ["connections"] if only(&["page", "limit", "endUserId"]) => {
            let wanted = |it: &&Value| {
                query.get("page").is_none_or(|page| page == "0")
                    && query.get("endUserId").is_none_or(|id| it["end_user"]["id"] == *id)
            };
            Reply::new(
                200,
                json!({ "connections": held.values().filter(wanted).collect::<Vec<_>>() }),
            )
        }
        ["connections", id] if only(&["provider_config_key", "refresh_token"]) => {
            match held.get(id).cloned() {
                Some(found) if found["credentials"].is_null() => error(424, "invalid_credentials"),
                Some(mut found) if found["provider_config_key"] == query["provider_config_key"] => {
                    if !query.contains_key("refresh_token") {
                        found["credentials"].as_object_mut().unwrap().remove("refresh_token");
                    }
                    Reply::new(200, found)
                }
                _ => error(404, "not_found"),
            }
        }
        ["connect", "sessions"] if request.json()["end_user"]["id"].is_string() => Reply::new(
            201,
            json!({ "data": { "token": "t", "connect_link": "https://connect.example/?session_token=t", "expires_at": "2031-03-04T05:06:07.000Z" } }),
        ),
        _ => error(400, "invalid_query_params"),
    }
}

fn hold(held: &Held, id: &str, created: u32, token: &str) {
    let credentials = json!({
        "type": "OAUTH2", "access_token": token, "refresh_token": "refresh-secret.a.1",
        "expires_at": "2999-01-01T00:00:00.000Z", "raw": { "scope": "read", "expires_in": 5 },
    });
    let created = format!("2020-01-{created:02}T00:00:00.000+00:00");
    let connection = json!({
        "connection_id": id, "provider_config_key": "crm-app", "end_user": { "id": "acme__crm__a" }, "errors": [],
        "created_at": created, "created": created, "connection_config": {}, "credentials": credentials,
    });
    held.lock().unwrap().insert(id.into(), connection);
}

async fn stage(more: &str) -> (World, Recorder, Held) {
    let (nango, held) = (Recorder::new(Reply::new(500, "")).await, Held::default());
    let shared = Arc::clone(&held);
    nango.answer_with(move |request| answer(&shared.lock().unwrap(), request));
    let settings = format!(
        "nango = {{ url = '{}', secret_key = '{KEY}' }}\nproviders.crm.nango_integration = 'crm-app'\n{more}",
        nango.url
    );
    (World::new(&settings).await, nango, held)
}

fn webhook(id: &str, operation: &str) -> (String, String) {
    let body = json!({
        "from": "nango", "type": "auth", "operation": operation, "connectionId": id,
        "providerConfigKey": "crm-app", "success": true, "endUser": { "endUserId": "acme__crm__a" },
    });
    let mac = Hmac::<sha2::Sha256>::new_from_slice(KEY.as_bytes())
        .unwrap()
        .chain_update(body.to_string());
    (body.to_string(), hex::encode(mac.finalize().into_bytes()))
}

async fn deliver(world: &World, client: &Client, (body, signature): &(String, String)) -> u16 {
    let request = http()
        .post(format!("{}/admin/sync/nango", client.url))
        .header("x-nango-hmac-sha256", signature);
    let status = Answer::to(request.body(body.clone())).await.status;
    world.settles().await;
    status
}

#[tokio::test(flavor = "multi_thread")]
async fn a_bad_a_replayed_or_an_out_of_order_webhook_changes_nothing() {
    let (world, nango, held) = stage("").await;
    let (_server, client) = world.serve().await;
    hold(&held, "first", 1, "one");
    hold(&held, "second", 2, "two");
    let (first, second) = (webhook("first", "creation"), webhook("second", "creation"));
    run(node("judge.ts").args([
        "nango",
        KEY,
        &first.0,
        &json!({ "X-Nango-Hmac-Sha256": first.1 }).to_string(),
    ]))
    .success();

    assert_eq!(deliver(&world, &client, &(first.0.clone(), second.1.clone())).await, 401);
    assert!(nango.requests().is_empty());
    for (hint, token, version) in
        [(&first, "one", 1), (&first, "one", 1), (&second, "two", 2), (&first, "two", 2)]
    {
        assert_eq!(deliver(&world, &client, hint).await, 202);
        let read = client.read("acme/crm/a?scopes=read").await.expect(200);
        assert_eq!((&read["access_token"], &read["version"]), (&json!(token), &json!(version)));
    }
    assert_eq!(world.count("audit_log WHERE action = 'nango_sync'").await, 2);
    client.delete(NAME).await.expect(204);
    deliver(&world, &client, &second).await;
    client.read(NAME).await.expect(404);
}

#[tokio::test(flavor = "multi_thread")]
async fn tokens_are_fetched_without_a_webhook_and_failures_go_through_our_cycles() {
    let (world, nango, held) = stage("").await;
    let (_server, client) = world.serve().await;
    hold(&held, "acme__crm__a", 1, "fetched");
    client.put("ac__me/crm/a", "{}").await.says(400, "must not hold");
    client.put(NAME, json!({ "access_token": "old", "expires_in": 2 })).await.expect(200);
    assert_eq!(
        client.read("acme/crm/a?wait=40s&after_version=1").await.expect(200)["access_token"],
        "fetched"
    );

    held.lock().unwrap().get_mut("acme__crm__a").unwrap()["credentials"] = Value::Null;
    client.refresh(NAME).await;
    world.slack.shows("re-auth required").await;
    assert_eq!((nango.requests().len(), world.provider.all_calls()), (7, 0));

    let reauth_url = client.read(NAME).await.expect(401)["reauth_url"].clone();
    let operator = Visitor::signed_in(&client.url, &client.key).await;
    assert_eq!(
        operator.get(text(&reauth_url)).await.location(),
        "https://connect.example/?session_token=t"
    );
    let link = client
        .post("/admin/nango/connect", json!({ "tenant": "acme", "provider": "crm" }))
        .await
        .expect(200);
    assert_eq!(link["expires_at"], "2031-03-04T05:06:07Z");
    assert_eq!(nango.requests().pop().unwrap().json()["end_user"]["id"], "acme__crm__default");
    for (tenant, count) in [("acme", 1), ("other", 0)] {
        let page =
            client.get(&format!("/admin/nango/connections?tenant={tenant}")).await.expect(200);
        assert_eq!(page["items"].as_array().unwrap().len(), count);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_consent_is_found_without_its_webhook_and_uses_up_its_invitation() {
    let (world, _nango, held) = stage("jobs.nango_sync.look_every = '200ms'").await;
    let (_server, client) = world.serve().await;
    hold(&held, "old", 1, "one");
    deliver(&world, &client, &webhook("old", "creation")).await;
    held.lock().unwrap().get_mut("old").unwrap()["credentials"] = Value::Null;
    client.refresh(NAME).await;
    world.counts("oauth_reauth_queue", 1).await;

    let link = world.run(&["connect", "acme", "crm", "a", "--email", "ann@acme.example"]).success();
    let guest = Visitor::new(&client.url);
    assert!(
        guest.submit(&link, &link, &[]).await.location().starts_with("https://connect.example")
    );
    guest.get(&link).await.says(403, "has been used");
    hold(&held, "new", 2, "two");
    assert_eq!(client.read("acme/crm/a?wait=40s").await.expect(200)["access_token"], "two");
    assert_eq!(client.queue().await[0]["resolved_by"], "ann@acme.example");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_first_webhook_does_not_bring_back_a_deleted_connection() {
    let (world, _nango, held) = stage("").await;
    let (_server, client) = world.serve().await;
    hold(&held, "acme__crm__a", 1, "one");
    client.put(NAME, json!({ "access_token": "one", "expires_in": 3600 })).await.expect(200);
    client.delete(NAME).await.expect(204);
    deliver(&world, &client, &webhook("acme__crm__a", "refresh")).await;
    client.read(NAME).await.expect(404);
}

#[tokio::test(flavor = "multi_thread")]
async fn with_fallback_on_we_refresh_when_nango_is_down_near_expiry() {
    let (world, nango, _) = stage("providers.crm.nango_fallback = true").await;
    let (_server, client) = world.serve().await;
    let mut grant = world.provider.grant("a", 3600);
    grant["expires_in"] = json!(2);
    client.put(NAME, grant).await.expect(200);
    client.sees(NAME, "version", 2).await;
    assert_eq!((nango.requests().len(), world.provider.all_calls()), (2, 1));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_take_over_needs_confirming_and_never_asks_nango_twice() {
    let (mut world, nango, held) = stage("").await;
    // As `nango_fallback` leaves it: with a refresh token that Nango has replaced since.
    world.file("stale.csv", "tenant,provider,account,refresh_token\nacme,crm,a,stale");
    world.run(&["import", "stale.csv"]).success();
    world.configure("providers.crm.nango_integration = ''");
    world.provider.grant("a", 3600);
    hold(&held, "a-superseded-one", 1, "dead");
    hold(&held, "some-uuid", 2, "from-nango");
    assert_has(&world.run(&["import", "--from-nango"]).failure(2), "--confirm-cut-over");
    for result in ["Took over 1", "kept 1"] {
        assert_has(&world.run(&["import", "--from-nango", "--confirm-cut-over"]).success(), result);
    }
    assert_eq!(nango.requests().iter().filter(|it| it.path.contains("some-uuid")).count(), 1);
    let (_server, client) = world.serve().await;
    assert_eq!(client.read(NAME).await.expect(200)["access_token"], "from-nango");
    client.refresh(NAME).await;
    client.sees(NAME, "version", 3).await;
}

#[test]
fn nangos_oauth2_entries_convert_to_config_that_loads() {
    let yaml =
        fs::read_to_string(repository("tests/node/node_modules/@nangohq/providers/providers.yaml"))
            .unwrap();
    let all: BTreeMap<String, Value> = yaml_serde::from_str(&yaml).unwrap();
    let base_of = |entry: &Value| entry["alias"].as_str().map(String::from);
    let is_oauth2 = |entry: &Value| {
        entry.get("auth_mode").or_else(|| all[&base_of(entry)?].get("auth_mode"))
            == Some(&json!("OAUTH2"))
    };
    let folder = tempfile::TempDir::new().unwrap();
    let here = |arguments: &[&str]| run(regrant(arguments).current_dir(&folder));

    let (mut config, mut tried, mut converted) = (String::new(), 0, 0);
    for (name, entry) in all.iter().filter(|(_, entry)| is_oauth2(entry)) {
        // Only the entries that it needs, since parsing them all each time is slow.
        let part: BTreeMap<_, _> = base_of(entry)
            .into_iter()
            .chain([name.clone()])
            .map(|name| (name.clone(), &all[&name]))
            .collect();
        fs::write(folder.path().join("providers.yaml"), yaml_serde::to_string(&part).unwrap())
            .unwrap();
        let output = here(&["providers", "from-nango", "providers.yaml", name]);
        (tried, converted, config) =
            (tried + 1, converted + usize::from(output.code == 0), config + &output.stdout);
        if entry.get("post_connection_script").is_some() && output.code == 0 {
            assert_has(&output.stderr, "not carried over: post_connection_script");
        }
    }
    println!("{converted} of {tried} entries convert");
    fs::write(folder.path().join("regrant.toml"), config).unwrap();
    let listed: Value = here(&["providers", "list", "--json"]).success().parse().unwrap();
    let loaded =
        listed["items"].as_array().unwrap().iter().filter(|it| it["configured"] == true).count();
    assert!(loaded == converted && converted >= 340, "{loaded} of {tried}");
}
