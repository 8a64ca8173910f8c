//! Calls the `/admin` routes of a running router.

use crate::address::Address;
use crate::net::CallError;
use crate::outbound::client::{Credentials, HttpError, read_success};
use actix_web::http::{Method, StatusCode};
use bytes::Bytes;
use ringcache_common::client::HttpClient;
use ringcache_common::program::Fatal;
use ringcache_common::program::secrets::Secrets;
use ringcache_common::program::token::Token;
use serde::de::DeserializeOwned;
use std::path::PathBuf;
use std::time::Duration;
use tokio::time::timeout;

/// The time limit for one whole call, from connecting to the end of the reply.
const CALL_TIMEOUT: Duration = Duration::from_secs(10);
/// A longer reply fails the call.
const MAX_REPLY_BYTES: usize = 4 << 20;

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

/// A client for the `/admin` routes of one router.
pub struct Admin {
    router: Address,
    credentials: Credentials,
    client: HttpClient,
}

/// Why a call to the router has failed.
pub struct AdminError {
    cause: String,
    /// Whether a retry makes sense: no complete reply arrived, or the router answered 503.
    pub may_work_later: bool,
}

impl From<AdminError> for Fatal {
    fn from(error: AdminError) -> Self {
        Self::Runtime(error.cause)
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

    /// Sends one request, with no retry, and parses the reply as JSON. `path` may include a query.
    pub async fn call<T: DeserializeOwned>(
        &self,
        method: Method,
        path: &str,
        body: Bytes,
    ) -> Result<T, AdminError> {
        let request =
            self.credentials.authorize(self.client.request(method, &self.router.url(path)));
        let reply =
            async { read_success(request.send_body(body).await?, MAX_REPLY_BYTES, &|| ()).await };
        let reply = timeout(CALL_TIMEOUT, reply).await.unwrap_or_else(|_| {
            Err(CallError::Broken(format!("no answer in {CALL_TIMEOUT:?}")).into())
        });
        let failed = |cause: &dyn std::fmt::Display, may_work_later| AdminError {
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
