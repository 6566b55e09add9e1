//! Two kinds of visitor: real Chromium, and a cookie jar that can misbehave.

use std::{collections::BTreeMap, sync::Mutex};

use serde_json::{Value, json};

use super::{Process, client::Answer, http, node, text, until_some};

pub const PASSWORD: &str = "a long password";

pub struct Chromium {
    control: String,
    _process: Process,
}

impl Chromium {
    pub async fn start() -> Self {
        Self::with(&[]).await
    }

    pub async fn without_scripts() -> Self {
        Self::with(&["--no-scripts"]).await
    }

    async fn with(flags: &[&str]) -> Self {
        let process = Process::spawn("chromium", node("browser.ts").args(flags));
        Self { control: process.url().await, _process: process }
    }

    pub async fn sign_in(&self, server: &str, key: &str) {
        self.goto(server).await;
        self.fill("key", key).await;
        self.click("Sign in").await;
        self.shows("Sign out").await;
    }

    /// With the keyboard alone: goes to a control, types this, and presses a key.
    pub async fn keys(&self, control: &str, typed: &str, key: &str) {
        self.order("tab", control, "").await;
        self.order("press", key, typed).await;
    }

    pub async fn evaluate(&self, script: &str) -> Value {
        self.order("evaluate", script, "").await["result"].take()
    }

    /// Once it shows `expected`, the page must fit 375 px and 1200 px, and pass axe-core in light and dark.
    /// Set SCREENSHOTS to a folder to get pictures of it.
    pub async fn examine(&self, name: &str, expected: &str) {
        assert!(!self.shows(expected).await.contains("access-secret"));
        let prefix = std::env::var("SCREENSHOTS").map(|folder| format!("{folder}/{name}"));
        self.order("examine", &prefix.unwrap_or_default(), name).await;
    }

    async fn ask(&self, action: &str, target: &str, value: &str) -> Value {
        let order = json!({ "action": action, "target": target, "value": value });
        Answer::to(http().post(&self.control).body(order.to_string())).await.json
    }

    /// Returns the page's `url` and `text`.
    pub async fn order(&self, action: &str, target: &str, value: &str) -> Value {
        let page = self.ask(action, target, value).await;
        // Reading a page that is just being left fails, though the order was carried out.
        let left = matches!(action, "goto" | "click" | "press")
            && page["error"].as_str().is_some_and(|error| error.contains("context was destroyed"));
        assert!(left || page["complaints"] == json!([]), "{action} {target}: {page}");
        page
    }

    pub async fn goto(&self, url: &str) {
        self.order("goto", url, "").await;
    }

    pub async fn click(&self, label: &str) {
        self.order("click", label, "").await;
    }

    pub async fn fill(&self, name: &str, value: &str) {
        self.order("fill", name, value).await;
    }

    /// At a real server's own page, with the password that every test user has.
    pub async fn log_in(&self, field: &str, user: &str) {
        self.fill(field, user).await;
        self.fill("password", PASSWORD).await;
        self.order("press", "Enter", "").await;
    }

    /// Returns all the page's text.
    pub async fn shows(&self, part: &str) -> String {
        until_some(&format!("the browser shows {part:?}"), async || {
            let page = self.ask("look", "", "").await;
            assert!(page["complaints"].as_array()?.is_empty(), "{page}");
            page["text"].as_str()?.contains(part).then(|| text(&page["text"]).to_owned())
        })
        .await
    }
}

/// Keeps cookies, and follows no redirect. URLs under `https://regrant.example` go to the server.
pub struct Visitor {
    server: String,
    cookies: Mutex<BTreeMap<String, String>>,
}

impl Visitor {
    pub fn new(server: &str) -> Self {
        Self { server: server.into(), cookies: Mutex::default() }
    }

    /// The same browser, as another process sees it.
    pub fn at(&self, server: &str) -> Self {
        Self { server: server.into(), cookies: self.cookies.lock().unwrap().clone().into() }
    }

    pub async fn signed_in(server: &str, key: &str) -> Self {
        let visitor = Self::new(server);
        visitor.submit("/admin/sign-in", "/admin/sign-in", &[("key", key)]).await.expect(303);
        visitor
    }

    pub async fn send(
        &self,
        path: &str,
        form: Option<&[(&str, &str)]>,
        headers: &[(&str, &str)],
    ) -> Answer {
        let url = format!("{}{}", self.server, path.trim_start_matches("https://regrant.example"));
        let request = match form {
            Some(fields) => http().post(url).body(
                url::form_urlencoded::Serializer::new(String::new()).extend_pairs(fields).finish(),
            ),
            None => http().get(url),
        };
        let cookies: Vec<String> = self
            .cookies
            .lock()
            .unwrap()
            .iter()
            .map(|(name, value)| format!("{name}={value}"))
            .collect();
        let request = request.header("accept", "text/html").header("cookie", cookies.join("; "));
        let answer =
            Answer::to(headers.iter().fold(request, |it, (name, value)| it.header(*name, *value)))
                .await;
        for line in answer.headers.get_all("set-cookie") {
            let cookie = cookie::Cookie::parse(line.to_str().unwrap()).unwrap();
            self.cookies.lock().unwrap().insert(cookie.name().into(), cookie.value().into());
        }
        answer
    }

    pub async fn get(&self, path: &str) -> Answer {
        self.send(path, None, &[]).await
    }

    pub async fn csrf_token(&self, page: &str) -> String {
        let page = self.get(page).await.text;
        page.split_once(r#"name="csrf" value=""#)
            .unwrap_or_else(|| panic!("no form in {page}"))
            .1
            .split('"')
            .next()
            .unwrap()
            .into()
    }

    /// Posts a form that is on `page`.
    pub async fn submit(&self, page: &str, action: &str, fields: &[(&str, &str)]) -> Answer {
        let token = self.csrf_token(page).await;
        self.send(action, Some(&[fields, &[("csrf", &token)]].concat()), &[]).await
    }
}
