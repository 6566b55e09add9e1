//! A stand-in that keeps to the routes, parameters, paging and rate limit in Nango's source.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex, MutexGuard},
    time::Duration,
};

use tokio::time::Instant;

use crate::support::{stub::Request, *};

pub const KEY: &str = "nango-secret-key";
const REQUESTS_IN_A_WINDOW: u32 = 200;

#[derive(Default)]
pub struct State {
    /// Oldest first. With none at all, it is down.
    pub connections: Vec<Value>,
    /// Of the rate limit. Zero means none.
    pub window: Duration,
    window_ends: Option<Instant>,
    spent: u32,
    pub throttled: u32,
}

impl State {
    pub fn connection(&mut self, id: &str) -> Option<&mut Value> {
        self.connections.iter_mut().find(|it| it["connection_id"] == id)
    }

    /// The next request opens a window that is already used up, however late it comes.
    pub fn use_up_the_limit(&mut self) {
        (self.window_ends, self.spent) = (None, REQUESTS_IN_A_WINDOW);
    }

    fn throttle(&mut self, now: Instant) -> Option<Reply> {
        let ends = self.window_ends.get_or_insert(now + self.window);
        if now >= *ends {
            (*ends, self.spent) = (now + self.window, 0);
        }
        let left = *ends - now;
        self.spent += 1;
        (self.spent > REQUESTS_IN_A_WINDOW).then(|| {
            self.throttled += 1;
            error(429, "too_many_request").header("retry-after", left.as_secs())
        })
    }

    fn answer(&mut self, request: &Request) -> Reply {
        let url = url::Url::parse(&format!("http://nango{}", request.path)).unwrap();
        let query: HashMap<_, _> = url.query_pairs().into_owned().collect();
        let only = |known: &[&str]| query.keys().all(|name| known.contains(&name.as_str()));
        if let Some(refusal) = self.throttle(request.at) {
            return refusal;
        }
        match url.path().split('/').skip(1).collect::<Vec<_>>()[..] {
            _ if self.connections.is_empty() => Reply::new(502, ""),
            _ if request.header("authorization") != format!("Bearer {KEY}") => {
                error(401, "unknown_account")
            }
            ["connections"] if only(&["page", "limit", "endUserId"]) => self.list(&query),
            ["connections", id]
                if only(&["provider_config_key", "refresh_token", "force_refresh"]) =>
            {
                self.hand_out(id, &query)
            }
            ["integrations", name] if only(&["include"]) => {
                let client = json!({ "client_id": format!("id-{name}"), "client_secret": format!("cs-{name}") });
                Reply::new(200, json!({ "data": { "unique_key": name, "credentials": client } }))
            }
            ["connect", "sessions"] if request.json()["end_user"]["id"].is_string() => Reply::new(
                201,
                json!({ "data": { "token": "t", "connect_link": "https://connect.example/?session_token=t", "expires_at": "2031-03-04T05:06:07.000Z" } }),
            ),
            _ => error(400, "invalid_query_params"),
        }
    }

    fn list(&self, query: &HashMap<String, String>) -> Reply {
        let number = |name| query.get(name).map(|it| it.parse::<usize>().unwrap());
        if number("limit") > Some(2000) {
            return error(400, "invalid_query_params");
        }
        let (page, size) = (number("page").unwrap_or(0), number("limit").unwrap_or(10_000));
        let wanted =
            |it: &&Value| query.get("endUserId").is_none_or(|id| it["end_user"]["id"] == *id);
        let mut items: Vec<Value> = self
            .connections
            .iter()
            .rev()
            .filter(wanted)
            .skip(page * size)
            .take(size)
            .cloned()
            .collect();
        for item in items.iter_mut().filter_map(Value::as_object_mut) {
            item.retain(|name, _| name != "credentials" && name != "connection_config");
        }
        Reply::new(200, json!({ "connections": items }))
    }

    fn hand_out(&mut self, id: &str, query: &HashMap<String, String>) -> Reply {
        let found = self.connection(id);
        let Some(found) =
            found.filter(|it| it["provider_config_key"] == query["provider_config_key"])
        else {
            return error(404, "not_found");
        };
        if found["credentials"].is_null() {
            return error(424, "invalid_credentials");
        }
        if query.contains_key("force_refresh") {
            found["credentials"]["access_token"] = json!("forced");
        }
        let mut found = found.clone();
        if !query.contains_key("refresh_token") {
            found["credentials"].as_object_mut().unwrap().remove("refresh_token");
        }
        Reply::new(200, found)
    }
}

fn error(status: u16, code: &str) -> Reply {
    Reply::new(status, json!({ "error": { "code": code, "message": "refused" } }))
}

pub struct Nango {
    recorder: Recorder,
    state: Arc<Mutex<State>>,
}

impl Nango {
    /// With a world whose config names it.
    pub async fn stage(settings: &str) -> (World, Self) {
        let recorder = Recorder::new(Reply::new(500, "")).await;
        let state = Arc::<Mutex<State>>::default();
        let shared = Arc::clone(&state);
        recorder.answer_with(move |request| shared.lock().unwrap().answer(request));
        let section = format!("nango = {{ url = '{}', secret_key = '{KEY}' }}", recorder.url);
        (World::new(&format!("{section}\n{settings}")).await, Self { recorder, state })
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    /// A connection of the integration `crm-app`, for the end user acme/crm/a.
    pub fn hold(&self, id: &str, day: u32, token: &str) {
        let credentials = json!({
            "type": "OAUTH2", "access_token": token, "refresh_token": "refresh-secret.a.1",
            "expires_at": "2999-01-01T00:00:00.000Z", "raw": { "scope": "read", "expires_in": 5 },
        });
        let created = format!("2020-01-{day:02}T00:00:00.000+00:00");
        self.state().connections.push(json!({
            "connection_id": id, "provider_config_key": "crm-app", "end_user": { "id": "acme__crm__a" }, "errors": [],
            "created_at": created, "created": created, "connection_config": {}, "credentials": credentials,
        }));
    }

    /// From now on it cannot refresh this one.
    pub fn lose(&self, id: &str) {
        self.state().connection(id).unwrap()["credentials"] = Value::Null;
    }

    /// Those whose path and query hold this text.
    pub fn requests(&self, part: &str) -> Vec<Request> {
        self.recorder.requests().into_iter().filter(|it| it.path.contains(part)).collect()
    }
}
