//! `/oauth`, `/headers`, and the command that prints headers.

use http::Method;

use super::stage::{NAME, Stage, TOKEN, mint};
use crate::support::*;

async fn ask(stage: &Stage, form: &str, basic: Option<&str>) -> Answer {
    let request =
        http().post(format!("{}/v1/tokens/{NAME}/oauth", stage.admin.url)).body(form.to_owned());
    Answer::to(basic.into_iter().fold(request, |it, key| it.basic_auth("etl", Some(key)))).await
}

#[tokio::test(flavor = "multi_thread")]
async fn the_key_may_come_in_three_places_and_the_token_is_cached_only_until_its_refresh() {
    let (stage, _) = Stage::with_recorder("").await;
    let extra = json!({ "instance_url": "https://eu.example", "expires_at": "never" });
    stage.admin.put(NAME, json!({ "access_token": "at", "refresh_token": "rt", "expires_in": 3600, "extra": extra })).await.expect(200);
    let key = mint(&stage.admin, json!({ "role": "reader" })).await.key;
    for (form, basic) in [
        (
            format!("grant_type=refresh_token&refresh_token={key}&client_secret=dummy&scopes=x"),
            Some("dummy"),
        ),
        (format!("grant_type=client_credentials&client_id=etl&client_secret={key}"), None),
        (json!({ "grant_type": "refresh_token", "refresh_token": key }).to_string(), None),
        ("grant_type=client_credentials".into(), Some(&key)),
    ] {
        let mut token = ask(&stage, &form, basic).await.expect(200);
        let life = token.as_object_mut().unwrap().remove("expires_in").unwrap().as_i64().unwrap();
        assert!((1800..=3000).contains(&life), "{life}");
        assert_eq!(
            token,
            json!({ "access_token": "at", "token_type": "Bearer", "instance_url": "https://eu.example" })
        );
    }
    assert_eq!(stage.world.provider.all_calls(), 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_refusal_is_final_or_passing_in_the_words_of_the_rfc() {
    let (stage, _) = Stage::with_recorder("").await;
    let refresh = |key: &str| format!("grant_type=refresh_token&refresh_token={key}");
    let is = async |form: &str, status, code: &str| {
        assert_eq!(ask(&stage, form, None).await.expect(status)["error"], code)
    };
    is(&refresh("rg_wrong"), 400, "invalid_grant").await;
    is("grant_type=client_credentials&client_secret=wrong", 401, "invalid_client").await;
    is(&refresh(&stage.agent.key), 400, "unauthorized_client").await;
    is("grant_type=password", 400, "unsupported_grant_type").await;

    let gate = Gate::default();
    stage.world.provider.script("a", [Step::error(400, "invalid_grant").held(&gate)]);
    stage.admin.put(NAME, json!({ "refresh_token": "refresh-secret.a.9" })).await.expect(200);
    is(&refresh(&stage.admin.key), 503, "temporarily_unavailable").await;
    gate.open();
    stage.admin.sees(NAME, "status", "needs_reauth").await;
    is(&refresh(&stage.admin.key), 400, "invalid_grant").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn an_outage_that_parks_a_grant_is_still_a_passing_fault() {
    let (stage, _) = Stage::with_recorder("jobs.refresh = { recheck_for = '0s' }").await;
    stage.world.provider.script("a", vec![Step::error(503, "temporarily_unavailable"); 6]);
    stage.admin.refresh(NAME).await;
    stage.admin.sees(NAME, "status", "needs_reauth").await;
    let form = format!("grant_type=refresh_token&refresh_token={}", stage.admin.key);
    let refusal = ask(&stage, &form, None).await.expect(503);
    assert_has(text(&refusal["error_description"]), "/oauth/crm/start");
}

#[tokio::test(flavor = "multi_thread")]
async fn headers_come_to_any_proxy_and_to_a_helper_with_its_key_in_a_file() {
    let (stage, _) =
        Stage::with_recorder("providers.crm.api_headers = { x-api-key = 'Token {token}' }").await;
    let expected = json!({ "x-api-key": format!("Token {TOKEN}") });
    for (method, rest) in [(Method::GET, "?page=2"), (Method::DELETE, "/v1/issues/7")] {
        let answer =
            stage.admin.send(method, &format!("/v1/tokens/{NAME}/headers{rest}"), "").await;
        assert_eq!(
            (&answer.headers["x-api-key"].to_str().unwrap().into(), &answer.json),
            (&expected["x-api-key"], &expected)
        );
    }

    let (words, file) = (
        ["token", "acme", "crm", "a", "--headers"],
        stage.world.file("key", format!("{}\r\n", stage.admin.key)),
    );
    assert_eq!(stage.world.run(&words).success(), expected.to_string());
    let remote = || run(regrant(&words).args(["--url", &stage.admin.url, "--key-file"]).arg(&file));
    assert_eq!(remote().success(), expected.to_string());
    stage.world.file("key", "");
    assert_has(&remote().failure(2), "must hold one key");
}
