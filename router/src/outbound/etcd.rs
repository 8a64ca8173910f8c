//! [`Etcd`], through its v3 JSON gateway.
//!
//! | key under `/ringcache/<cluster>/` | value |
//! |---|---|
//! | `view` | the view, as JSON |
//! | `epoch` | its epoch in decimal, which is what a swap compares |
//! | `routers/<id>` | a [`Profile`] as JSON, which version 0.1 leaves out; it lasts as long as that router's registration, which is an etcd lease |
//!
//! The gateway writes bytes in base64 and 64-bit numbers as strings, and leaves out defaults.

use super::client::{Credentials, HttpError, read_success};
use crate::address::Address;
use crate::cluster::etcd::{Etcd, OtherRouters, Registration, Stored, Swap};
use crate::cluster::view::View;
use crate::config::flags::EtcdFlags;
use crate::net::CallError;
use crate::timeouts::{Progress, until_stalled};
use actix_web::http::{Method, header};
use base64::prelude::{BASE64_STANDARD, Engine};
use futures_util::StreamExt;
use futures_util::future::LocalBoxFuture;
use ringcache_common::client::HttpClient;
use ringcache_common::ids::{Epoch, RouterId};
use ringcache_common::link::CONTROL_BYTES;
use ringcache_common::link::Level;
use ringcache_common::program::secrets::{Secret, Secrets};
use ringcache_common::program::{Fatal, tls};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::path::Path;
use std::rc::Rc;
use std::time::Duration;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, timeout};

/// How long a dead router still counts as live.
const REGISTRATION_SECONDS: u32 = 5;
const RENEW_EVERY: Duration = Duration::from_secs(1);
const CALL_TIMEOUT: Duration = Duration::from_secs(1);
/// A watch that stays silent this long is opened again, in case it died unnoticed.
const WATCH_SILENCE: Duration = Duration::from_secs(30);
const WATCH_RETRY: Duration = Duration::from_millis(250);

pub struct EtcdClient {
    endpoints: Vec<Endpoint>,
    /// The endpoint that last worked.
    current: Cell<usize>,
    prefix: String,
    router: RouterId,
    /// The user's name and password, as etcd takes them.
    login: Option<Secret<Value>>,
    access: RefCell<Access>,
    registered: RefCell<Option<Registered>>,
    changed: Notify,
    profile: RefCell<Profile>,
}

/// What a router tells the others of itself. Fields are only ever added.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
struct Profile {
    version: String,
    /// A checksum of the groups in its config.
    groups: u32,
    discovers: bool,
    knows_hashes: bool,
    knows_rules: bool,
}

#[derive(Clone)]
struct Registered {
    /// The id of the etcd lease that this router's key is under.
    id: Value,
    renewed: Instant,
    profile: Profile,
}

struct Endpoint {
    address: Address,
    client: HttpClient,
}

/// What the last sign-in gave.
#[derive(Default, PartialEq)]
enum Access {
    #[default]
    NotSignedIn,
    Token(String),
    /// etcd's authentication is off.
    Open,
}

fn read_login(name: &str, password_file: &Path) -> Result<Value, Fatal> {
    let text = std::fs::read_to_string(password_file).map_err(|error| {
        Fatal::Usage(format!("--etcd-password-file {}: {error}", password_file.display()))
    })?;
    let password = text.trim_start_matches('\u{feff}').trim_end_matches(['\r', '\n']);
    Ok(json!({"name": name, "password": password}))
}

/// An error, with what to do about it where etcd does not say.
fn explain(error: &HttpError) -> String {
    match error {
        HttpError::Status { text, .. } if text.contains("database space exceeded") => {
            "it is over its quota (database space exceeded): compact and defragment it, \
                disarm its alarm, and set --auto-compaction-retention"
                .into()
        }
        HttpError::Status { status, text } if *status == 404 && !text.starts_with('{') => {
            "HTTP 404: it has no JSON gateway; set enable-grpc-gateway to true in etcd's config"
                .into()
        }
        error => error.to_string(),
    }
}

fn encode(bytes: impl AsRef<[u8]>) -> String {
    BASE64_STANDARD.encode(bytes)
}

fn decode(value: &Value) -> Option<String> {
    String::from_utf8(BASE64_STANDARD.decode(value.as_str()?).ok()?).ok()
}

fn number(value: &Value) -> u64 {
    value.as_str().and_then(|digits| digits.parse().ok()).unwrap_or(0)
}

impl EtcdClient {
    /// `None` without `--etcd`. Nothing is sent yet.
    pub fn new(
        flags: &EtcdFlags,
        secrets: &Secrets,
        router: RouterId,
    ) -> Result<Option<Rc<Self>>, Fatal> {
        let Some(addresses) = flags.etcd.clone() else { return Ok(None) };
        let (cert, key) = (flags.etcd_cert.clone(), flags.etcd_key.clone());
        let identity = move || tls::identity("--etcd", cert.as_deref(), key.as_deref());
        let credentials =
            Credentials::with_identity(secrets, "--etcd-ca", flags.etcd_ca.as_deref(), identity)?;
        let login = match (flags.etcd_user.clone(), flags.etcd_password_file.clone()) {
            (None, None) => None,
            (Some(name), Some(path)) => Some(secrets.load(move || read_login(&name, &path))?),
            _ => {
                return Err(Fatal::Usage(
                    "--etcd-user and --etcd-password-file go together".into(),
                ));
            }
        };
        let endpoint =
            |address: Address| Endpoint { client: credentials.client(address.is_tls()), address };
        Ok(Some(Rc::new(Self {
            endpoints: addresses.into_iter().map(endpoint).collect(),
            current: Cell::new(0),
            prefix: format!("/ringcache/{}/", flags.cluster),
            router,
            login,
            access: RefCell::default(),
            registered: RefCell::default(),
            changed: Notify::new(),
            profile: RefCell::default(),
        })))
    }

    /// Sets what the other routers are told: the checksum of the groups, and whether it discovers.
    pub fn describe(&self, groups: u32, discovers: bool) {
        self.profile.replace(Profile {
            version: env!("CARGO_PKG_VERSION").into(),
            groups,
            discovers,
            knows_hashes: true,
            knows_rules: true,
        });
    }

    /// Wakes [`Etcd::changed`] for whatever a watch brings. It starts from the present each
    /// time, so compaction cannot break it; its first message covers what was missed.
    pub async fn watch(self: Rc<Self>) {
        loop {
            let Endpoint { address, client } = &self.endpoints[self.current.get()];
            let request = self.sign(client.request(Method::POST, &address.url("/v3/watch")));
            let opened = timeout(
                CALL_TIMEOUT,
                request.send_json(&json!({"create_request": self.range("")})),
            )
            .await;
            if let Ok(Ok(mut messages)) = opened
                && messages.status().is_success()
            {
                while let Ok(Some(Ok(message))) = timeout(WATCH_SILENCE, messages.next()).await {
                    self.changed.notify_one();
                    if message.windows(10).any(|word| word == b"\"canceled\"") {
                        break;
                    }
                }
            }
            sleep(WATCH_RETRY).await;
        }
    }

    /// Ends the registration, so that other routers need not wait for it to run out.
    pub async fn leave(&self) {
        if let Some(Registered { id, .. }) = self.registered.take() {
            let _ = timeout(CALL_TIMEOUT, self.call("/v3/lease/revoke", &json!({"ID": id}))).await;
        }
    }

    fn key(&self, name: &str) -> String {
        encode(format!("{}{name}", self.prefix))
    }

    /// All keys in `folder`, which is empty or ends in a slash. `0` is the byte after `/`.
    fn range(&self, folder: &str) -> Value {
        let start = format!("{}{folder}", self.prefix);
        json!({"key": encode(&start), "range_end": encode(format!("{}0", start.trim_end_matches('/')))})
    }

    fn epoch_is(&self, Epoch(epoch): Epoch) -> Value {
        match epoch {
            0 => json!([{"key": self.key("epoch"), "target": "CREATE", "create_revision": "0"}]),
            _ => {
                json!([{"key": self.key("epoch"), "target": "VALUE", "value": encode(epoch.to_string())}])
            }
        }
    }

    fn sign(&self, request: awc::ClientRequest) -> awc::ClientRequest {
        match &*self.access.borrow() {
            Access::Token(token) => request.insert_header((header::AUTHORIZATION, token.as_str())),
            Access::NotSignedIn | Access::Open => request,
        }
    }

    async fn post(&self, endpoint: usize, path: &str, body: &Value) -> Result<Value, HttpError> {
        let Endpoint { address, client } = &self.endpoints[endpoint];
        let exchange = async {
            let send = |request| self.sign(request).send_json(body);
            let response = client.call(Method::POST, &address.url(path), send).await?;
            read_success(response, CONTROL_BYTES, &|| ()).await
        };
        let silent = || CallError::Broken(format!("no answer in {CALL_TIMEOUT:?}"));
        let reply = until_stalled(CALL_TIMEOUT, &Progress::default(), exchange)
            .await
            .ok_or_else(silent)??;
        let reply: Value = serde_json::from_slice(&reply).unwrap_or_default();
        // Streaming calls, such as keepalive, wrap each message.
        let reply = reply.get("result").cloned().unwrap_or(reply);
        if reply.get("header").is_some() {
            Ok(reply)
        } else {
            Err(CallError::Broken("not an etcd reply".into()).into())
        }
    }

    /// Posts, signing in first if there is no token or etcd has let it lapse.
    async fn post_as_user(
        &self,
        endpoint: usize,
        path: &str,
        body: &Value,
    ) -> Result<Value, HttpError> {
        let Some(login) = &self.login else { return self.post(endpoint, path, body).await };
        if *self.access.borrow() != Access::NotSignedIn {
            match self.post(endpoint, path, body).await {
                Err(HttpError::Status { .. }) => self.access.take(),
                result => return result,
            };
        }
        let access = match self.post(endpoint, "/v3/auth/authenticate", &login.get()).await {
            Ok(reply) => Access::Token(reply["token"].as_str().unwrap_or_default().into()),
            Err(HttpError::Status { text, .. })
                if text.contains("authentication is not enabled") =>
            {
                Access::Open
            }
            Err(error) => return Err(error),
        };
        self.access.replace(access);
        self.post(endpoint, path, body).await
    }

    /// Tries each endpoint once. Every call here is safe to repeat.
    async fn call(&self, path: &str, body: &Value) -> Result<Value, String> {
        let (first, count, mut causes) = (self.current.get(), self.endpoints.len(), Vec::new());
        for endpoint in (first..first + count).map(|endpoint| endpoint % count) {
            match self.post_as_user(endpoint, path, body).await {
                Ok(reply) => {
                    self.current.set(endpoint);
                    return Ok(reply);
                }
                Err(error) => causes.push(format!(
                    "{}: {}",
                    self.endpoints[endpoint].address,
                    explain(&error)
                )),
            }
        }
        Err(format!("etcd cannot be used ({})", causes.join("; ")))
    }

    /// Renews this router's registration, or makes a new one.
    async fn stay_registered(&self) -> Result<(), String> {
        let (now, registered) = (Instant::now(), self.registered.borrow().clone());
        let profile = self.profile.borrow().clone();
        let is_described =
            registered.as_ref().is_some_and(|registered| registered.profile == profile);
        let kept = match registered {
            Some(Registered { renewed, .. }) if is_described && now < renewed + RENEW_EVERY => {
                return Ok(());
            }
            Some(Registered { id, .. }) => {
                let reply = self.call("/v3/lease/keepalive", &json!({"ID": id})).await?;
                (number(&reply["TTL"]) > 0).then_some(id)
            }
            None => None,
        };
        let must_put = kept.is_none() || !is_described;
        let id = match kept {
            Some(id) => id,
            None => {
                self.call("/v3/lease/grant", &json!({"TTL": REGISTRATION_SECONDS})).await?["ID"]
                    .take()
            }
        };
        if must_put {
            let (key, value) =
                (self.key(&format!("routers/{}", self.router.0)), json!(profile).to_string());
            self.call("/v3/kv/put", &json!({"key": key, "value": encode(value), "lease": id}))
                .await?;
        }
        self.registered.replace(Some(Registered { id, renewed: now, profile }));
        Ok(())
    }

    /// `routers` are the live ones, oldest first.
    fn other_routers(&self, routers: &[(RouterId, Option<Profile>)]) -> OtherRouters {
        let (mut other_routers, mut is_older) = (OtherRouters::default(), true);
        for (router, profile) in routers {
            if *router == self.router {
                is_older = false;
                continue;
            }
            let level = match profile {
                None => Level::Basic,
                Some(Profile { knows_hashes: false, .. }) => Level::Full,
                Some(Profile { knows_rules: false, .. }) => Level::Hashes,
                Some(Profile { knows_rules: true, .. }) => Level::Tables,
            };
            other_routers.lowest_level =
                Some(other_routers.lowest_level.unwrap_or(level).min(level));
            if let Some(Profile { groups, discovers, .. }) = profile {
                other_routers.one_has_other_groups |= *groups != self.profile.borrow().groups;
                other_routers.an_older_one_discovers |= *discovers && is_older;
            }
        }
        other_routers
    }
}

impl Etcd for EtcdClient {
    fn read(
        &self,
        known: Epoch,
        registration: Registration,
    ) -> LocalBoxFuture<'_, Result<Stored, String>> {
        Box::pin(async move {
            if registration == Registration::Renew {
                self.stay_registered().await?;
            }
            let (routers, all) = (
                json!({"request_range": self.range("routers/")}),
                json!({"request_range": self.range("")}),
            );
            let if_known = if known == Epoch::default() { &all } else { &routers };
            let read =
                json!({"compare": self.epoch_is(known), "success": [if_known], "failure": [all]});
            let reply = self.call("/v3/kv/txn", &read).await?;
            let mut stored = Stored {
                epoch: if reply["succeeded"] == true { known } else { Epoch::default() },
                ..Stored::default()
            };
            let mut routers = BTreeMap::new();
            for pair in
                reply["responses"][0]["response_range"]["kvs"].as_array().into_iter().flatten()
            {
                let key = decode(&pair["key"]).unwrap_or_default();
                let name = key.strip_prefix(&self.prefix).unwrap_or_default();
                if name == "view" {
                    let view = View::decode(decode(&pair["value"]).unwrap_or_default().as_bytes())?;
                    (stored.epoch, stored.view) = (view.epoch, Some(view));
                } else if let Some(Ok(id)) = name.strip_prefix("routers/").map(str::parse::<u64>) {
                    let profile =
                        decode(&pair["value"]).and_then(|text| serde_json::from_str(&text).ok());
                    routers.insert((number(&pair["create_revision"]), RouterId(id)), profile);
                }
            }
            let routers =
                Vec::from_iter(routers.into_iter().map(|((_, id), profile)| (id, profile)));
            stored.other_routers = self.other_routers(&routers);
            stored.routers = routers.into_iter().map(|(id, _)| id).collect();
            if !stored.routers.contains(&self.router) {
                self.registered.take();
            }
            Ok(stored)
        })
    }

    fn swap<'a>(
        &'a self,
        expected: Epoch,
        view: &'a View,
    ) -> LocalBoxFuture<'a, Result<Swap, String>> {
        Box::pin(async move {
            let put = |name, value: &[u8]| json!({"request_put": {"key": self.key(name), "value": encode(value)}});
            let puts =
                [put("epoch", view.epoch.0.to_string().as_bytes()), put("view", &view.encode())];
            let reply = self
                .call("/v3/kv/txn", &json!({"compare": self.epoch_is(expected), "success": puts}))
                .await?;
            Ok(if reply["succeeded"] == true { Swap::Won } else { Swap::Lost })
        })
    }

    fn changed(&self) -> LocalBoxFuture<'_, ()> {
        Box::pin(self.changed.notified())
    }
}
