//! Invitations that lead back to an application, and that ask for scopes.

use crate::support::*;

const NAME: &str = "acme/crm/a";

struct Stage {
    world: World,
    provider: Recorder,
    client: Client,
    server: Process,
}

impl Stage {
    async fn new() -> Self {
        let provider = Recorder::new(Reply::new(500, "")).await;
        let world = World::new(&format!(
            "consent.return_origins = ['https://app.example']
             providers.crm = {{ authorize_url = '{0}/authorize', token_url = '{0}/token', scopes = ['read'] }}",
            provider.url
        ))
        .await;
        let (server, client) = world.serve().await;
        Self { world, provider, client, server }
    }

    fn grants(&self, scope: &str) {
        let serial = self.provider.requests().len();
        let answer = json!({ "access_token": format!("at{serial}"), "refresh_token": format!("rt{serial}"), "scope": scope });
        self.provider.answer_in_turn([Reply::new(200, answer)]);
    }

    async fn invite(&self, request: Value) -> Answer {
        self.client.post(&format!("/admin/connections/{NAME}/invitation"), request).await
    }

    /// Returns the browser, and its redirect to the provider.
    async fn begin(&self, request: Value) -> (Visitor, Answer) {
        let (guest, invitation) =
            (Visitor::new(&self.client.url), self.invite(request).await.expect(201));
        let onward = guest.submit(text(&invitation["url"]), text(&invitation["url"]), &[]).await;
        (guest, onward)
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_browser_goes_back_with_the_outcome_and_only_to_a_listed_origin() {
    let mut stage = Stage::new().await;
    let others = "https://other.example/ https://app.example.other.example/ http://app.example/ https://app.example:8443/
                  https://app.example@other.example/ https://ann@app.example/ //app.example/ javascript:alert(1) blob:https://app.example/x";
    for url in
        others.split_whitespace().chain([&*format!("https://app.example/{}", "x".repeat(2000))])
    {
        stage.invite(json!({ "return_url": url })).await.says(400, "return_url");
    }
    let request =
        json!({ "return_url": "https://app.example/apps?tab=a%20b&status=connected#top" });
    let back = |outcome: &str| format!("https://app.example/apps?tab=a%20b&{outcome}#top");

    let (guest, onward) = stage.begin(request.clone()).await;
    let denied = onward.callback().replace("code=c", "error=access_denied");
    assert_eq!(guest.get(&denied).await.location(), back("status=failed&reason=denied"));
    stage.grants("read");
    let (guest, onward) = stage.begin(request.clone()).await;
    for _reload in 0..2 {
        assert_eq!(guest.get(&onward.callback()).await.location(), back("status=connected"));
    }

    let (guest, onward) = stage.begin(request.clone()).await;
    stage.world.execute("UPDATE regrant.consent_flows SET expires_at = now()").await;
    assert_eq!(
        guest.get(&onward.callback()).await.location(),
        back("status=failed&reason=expired")
    );

    let (guest, onward) = stage.begin(request).await;
    stage.world.configure("consent.return_origins = []");
    stage.server.reload().await;
    stage.grants("read");
    guest.get(&onward.callback()).await.says(200, "The connection works");
}

#[tokio::test(flavor = "multi_thread")]
async fn an_invitations_scopes_are_required_and_a_later_consent_asks_for_them_again() {
    let stage = Stage::new().await;
    stage.invite(json!({ "scopes": ["two words"] })).await.says(400, "scopes");
    let request = json!({ "scopes": ["mail"], "return_url": "https://app.example/" });
    for (granted, outcome) in
        [("read", "reason=missing_scopes"), ("read mail unasked", "status=connected")]
    {
        stage.grants(granted);
        let (guest, onward) = stage.begin(request.clone()).await;
        assert_eq!(onward.query()["scope"], "read mail");
        assert_has(guest.get(&onward.callback()).await.location(), outcome);
    }
    let operator = Visitor::signed_in(&stage.client.url, &stage.client.key).await;
    let asked = async |query: &str| {
        operator
            .get(&format!("/oauth/crm/start?tenant=acme&{query}"))
            .await
            .query()
            .remove("scope")
            .unwrap()
    };
    assert_eq!(asked("account=a").await, "read mail");
    assert_eq!(asked("account=a&scopes=usual").await, "read");
    assert_eq!(
        stage.begin(json!({ "scopes": ["files"] })).await.1.query()["scope"],
        "read files mail"
    );

    // Neither a mistyped scope in another invitation nor an unticked box loses it.
    let (guest, onward) = stage.begin(json!({ "scopes": ["flies"] })).await;
    guest
        .get(&onward.callback().replace("code=c", "error=invalid_scope"))
        .await
        .says(400, "check its scopes");
    stage.grants("read");
    let (guest, onward) = stage.begin(json!({})).await;
    guest.get(&onward.callback()).await.says(400, "not granted: mail");

    stage
        .client
        .put(NAME, json!({ "access_token": "wider", "scope": "read mail notes" }))
        .await
        .expect(200);
    assert_eq!(asked("account=a").await, "read mail notes");
    stage
        .client
        .put("acme/crm/stored", json!({ "access_token": "at", "scope": "read notes" }))
        .await
        .expect(200);
    assert_eq!(asked("account=stored").await, "read notes");
}

#[tokio::test(flavor = "multi_thread")]
async fn settings_that_could_not_be_shown_safely_are_refused() {
    let mut world = World::new("").await;
    for (section, setting) in [
        ("brand", "color = 'red; background: url(x)'"),
        ("brand", "logo_url = 'javascript:alert(1)'"),
        ("consent", "return_origins = ['https://app.example/path']"),
        ("consent", "return_origins = ['https://*.example']"),
    ] {
        world.configure(&format!("{section}.{setting}"));
        assert_has(&world.run(&["doctor"]).failure(2), setting.split(' ').next().unwrap());
        world.unconfigure(section);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_invitations_params_stand_and_it_ends_when_it_says() {
    let mut stage = Stage::new().await;
    stage.world.configure("providers.crm = { authorize_url = 'https://{shop}.crm.example/a', params.shop.pattern = '[a-z]+' }");
    stage.server.reload().await;
    stage.invite(json!({ "params": { "shop": "a.example/" } })).await.says(400, "must match");
    stage.invite(json!({ "expires_in": 0 })).await.says(400, "expires_in");

    let guest = Visitor::new(&stage.client.url);
    let invitation = stage.invite(json!({ "params": { "shop": "acme" } })).await.expect(201);
    let link = text(&invitation["url"]);
    let onward = guest.submit(link, link, &[("param.shop", "other")]).await;
    assert!(onward.location().starts_with("https://acme.crm.example/a?"));

    let brief = stage.invite(json!({ "expires_in": 1 })).await.expect(201);
    until("it has expired", async || guest.get(text(&brief["url"])).await.status == 403).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_retired_scope_blocks_no_consent_beside_one_that_an_invitation_required() {
    let stage = Stage::new().await;
    stage.grants("read mail");
    let (guest, onward) = stage.begin(json!({ "scopes": ["mail"] })).await;
    guest.get(&onward.callback()).await.expect(200);
    let stored = json!({ "access_token": "wider", "scope": "read mail retired" });
    stage.client.put(NAME, stored).await.expect(200);

    let (guest, onward) = stage.begin(json!({})).await;
    assert_eq!(onward.query()["scope"], "read mail retired");
    guest.get(&onward.callback().replace("code=c", "error=invalid_scope")).await.expect(400);
    assert_eq!(stage.begin(json!({})).await.1.query()["scope"], "read mail");
}
