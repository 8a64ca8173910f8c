//! Calls the `/admin` routes of a running router.

use crate::address::Address;
use crate::net::CallError;
use crate::outbound::client::{Credentials, HttpError, read_success};
use actix_web::http::{Method, StatusCode};
use bytes::Bytes;
use indicatif::{ProgressBar, ProgressStyle};
use ringcache_common::client::HttpClient;
use ringcache_common::program::Fatal;
use ringcache_common::program::secrets::Secrets;
use ringcache_common::program::token::Token;
use serde::de::DeserializeOwned;
use std::path::PathBuf;
use std::time::Duration;
use tokio::time::timeout;

const CALL_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_REPLY: usize = 4 << 20;

#[derive(Clone, Debug, PartialEq, clap::Args)]
pub struct RouterFlags {
    /// The router to ask
    #[arg(long, env = "RINGCACHE_ROUTER", value_name = "URL", default_value = "127.0.0.1:8000")]
    router: Address,
    /// The token that its /admin needs
    #[arg(long, env = "RINGCACHE_ADMIN_TOKEN_FILE", value_name = "FILE")]
    admin_token_file: Option<PathBuf>,
    /// PEM certificates to trust for an https router [default: the system's]
    #[arg(long, env = "RINGCACHE_ROUTER_CA", value_name = "FILE")]
    router_ca: Option<PathBuf>,
}

pub struct Admin {
    router: Address,
    credentials: Credentials,
    client: HttpClient,
}

/// Why a call has failed.
pub struct Failed {
    cause: String,
    /// The router has not answered, or is overloaded.
    pub may_work_later: bool,
}

impl From<Failed> for Fatal {
    fn from(failed: Failed) -> Self {
        Self::Runtime(failed.cause)
    }
}

impl Admin {
    pub fn new(flags: &RouterFlags) -> Result<Self, Fatal> {
        let secrets = Secrets::default();
        let token = Token::load(&secrets, "--admin-token-file", flags.admin_token_file.as_deref())?;
        let credentials = Credentials::new(&secrets, "--router-ca", flags.router_ca.as_deref())?
            .with_token(token);
        let client = credentials.client(flags.router.is_tls());
        Ok(Self { router: flags.router.clone(), credentials, client })
    }

    /// Makes a request, and reads its reply as JSON.
    pub async fn call<T: DeserializeOwned>(
        &self,
        method: Method,
        path: &str,
        body: Bytes,
    ) -> Result<T, Failed> {
        let request = self.credentials.sign(self.client.request(method, &self.router.url(path)));
        let reply = async { read_success(request.send_body(body).await?, MAX_REPLY, &|| ()).await };
        let reply = timeout(CALL_TIMEOUT, reply).await.unwrap_or_else(|_| {
            Err(CallError::Broken(format!("no answer in {CALL_TIMEOUT:?}")).into())
        });
        let failed = |cause: &dyn std::fmt::Display, may_work_later| Failed {
            cause: format!("router {}: {cause}", self.router),
            may_work_later,
        };
        let reply = reply.map_err(|error| match error {
            HttpError::Status { status, .. } => {
                failed(&error, status == StatusCode::SERVICE_UNAVAILABLE)
            }
            HttpError::Call(_) => failed(&error, true),
        })?;
        serde_json::from_slice(&reply).map_err(|_| failed(&"it is not a ringcache router", false))
    }
}

/// A bar of so many steps. It is shown only on a terminal.
pub fn progress_bar(title: String, steps: u64) -> Result<ProgressBar, Fatal> {
    let style = ProgressStyle::with_template("{prefix} [{bar:30}] {percent:>3}% {msg} {elapsed}");
    let style = style.map_err(|error| Fatal::Runtime(error.to_string()))?.progress_chars("=> ");
    Ok(ProgressBar::new(steps).with_style(style).with_prefix(title))
}
