//! Calls etcd through its v3 JSON gateway, with sign-in and failover between endpoints.
//!
//! The gateway writes bytes in base64 and 64-bit numbers as strings, and leaves out fields that
//! have their default values.

use crate::address::Address;
use crate::config::flags::EtcdFlags;
use crate::net::CallError;
use crate::outbound::client::{Credentials, HttpError, read_success};
use crate::timeouts::{Progress, until_stalled};
use actix_web::http::{Method, header};
use base64::prelude::{BASE64_STANDARD, Engine};
use ringcache_common::client::HttpClient;
use ringcache_common::link::CONTROL_BYTES;
use ringcache_common::program::secrets::{Secret, Secrets};
use ringcache_common::program::{Fatal, tls};
use serde_json::{Value, json};
use std::cell::{Cell, RefCell};
use std::path::Path;
use std::time::Duration;

/// How long one endpoint has to answer one request.
pub const CALL_TIMEOUT: Duration = Duration::from_secs(1);

/// A client for the endpoints in `--etcd`.
pub struct Gateway {
    endpoints: Vec<Endpoint>,
    /// The index of the endpoint that last worked, which the next call tries first.
    current: Cell<usize>,
    /// The body of a sign-in request, with the user's name and password. `None` without
    /// `--etcd-user`.
    login: Option<Secret<Value>>,
    access: RefCell<Access>,
}

struct Endpoint {
    address: Address,
    client: HttpClient,
}

/// The result of the last sign-in.
#[derive(Default, PartialEq)]
enum Access {
    #[default]
    NotSignedIn,
    Token(String),
    /// etcd has authentication turned off, so requests need no token.
    Open,
}

/// Builds the body of a sign-in request. A byte-order mark or a final newline in the file is not
/// part of the password.
fn read_login(name: &str, password_file: &Path) -> Result<Value, Fatal> {
    let text = std::fs::read_to_string(password_file).map_err(|error| {
        Fatal::Usage(format!("--etcd-password-file {}: {error}", password_file.display()))
    })?;
    let password = text.trim_start_matches('\u{feff}').trim_end_matches(['\r', '\n']);
    Ok(json!({"name": name, "password": password}))
}

/// Describes `error`, and adds advice for the errors whose remedy etcd does not state.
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

/// Encodes a key or a value for a request.
pub fn encode(bytes: impl AsRef<[u8]>) -> String {
    BASE64_STANDARD.encode(bytes)
}

/// Decodes a key or a value of a reply. Returns `None` if it is missing or is not UTF-8.
pub fn decode(value: &Value) -> Option<String> {
    String::from_utf8(BASE64_STANDARD.decode(value.as_str()?).ok()?).ok()
}

/// Reads a 64-bit number of a reply. A missing field counts as 0.
pub fn number(value: &Value) -> u64 {
    value.as_str().and_then(|digits| digits.parse().ok()).unwrap_or(0)
}

impl Gateway {
    /// Reads the certificate and password files that `flags` name. Nothing is sent yet.
    pub fn new(
        addresses: Vec<Address>,
        flags: &EtcdFlags,
        secrets: &Secrets,
    ) -> Result<Self, Fatal> {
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
        Ok(Self {
            endpoints: addresses.into_iter().map(endpoint).collect(),
            current: Cell::new(0),
            login,
            access: RefCell::default(),
        })
    }

    /// Prepares a request whose reply is a stream. It goes to the endpoint that last worked, with
    /// the token of the last sign-in. Only [`Self::call`] fails over or signs in.
    pub fn streaming_request(&self, path: &str) -> awc::ClientRequest {
        let Endpoint { address, client } = &self.endpoints[self.current.get()];
        self.authorize(client.request(Method::POST, &address.url(path)))
    }

    /// Adds the token of the last sign-in to `request`, if there is one.
    fn authorize(&self, request: awc::ClientRequest) -> awc::ClientRequest {
        match &*self.access.borrow() {
            Access::Token(token) => request.insert_header((header::AUTHORIZATION, token.as_str())),
            Access::NotSignedIn | Access::Open => request,
        }
    }

    /// Posts `body` to the endpoint with the index `endpoint`, and returns etcd's reply.
    async fn post(&self, endpoint: usize, path: &str, body: &Value) -> Result<Value, HttpError> {
        let Endpoint { address, client } = &self.endpoints[endpoint];
        let exchange = async {
            let send = |request| self.authorize(request).send_json(body);
            let response = client.call(Method::POST, &address.url(path), send).await?;
            read_success(response, CONTROL_BYTES, &|| ()).await
        };
        let silent = || CallError::Broken(format!("no answer in {CALL_TIMEOUT:?}"));
        let reply = until_stalled(CALL_TIMEOUT, &Progress::default(), exchange)
            .await
            .ok_or_else(silent)??;
        let reply: Value = serde_json::from_slice(&reply).unwrap_or_default();
        // Streaming calls, such as keepalive, wrap each message in a `result` field.
        let reply = reply.get("result").cloned().unwrap_or(reply);
        if reply.get("header").is_some() {
            Ok(reply)
        } else {
            Err(CallError::Broken("not an etcd reply".into()).into())
        }
    }

    /// As [`Self::post`], but signs in first if there is a user who has not signed in yet. If etcd
    /// answers with an error status, the token may have expired, so this signs in again and repeats
    /// the request once.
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

    /// Posts `body` to each endpoint in turn until one succeeds, and returns that reply. The error
    /// lists what went wrong at each endpoint. The request must be safe to repeat, since an
    /// endpoint that failed to answer may have carried it out.
    pub async fn call(&self, path: &str, body: &Value) -> Result<Value, String> {
        let first = self.current.get();
        let count = self.endpoints.len();
        let mut causes = Vec::new();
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
}
