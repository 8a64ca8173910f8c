//! Sends the requests to peers from a dedicated thread.
//!
//! The futures of the HTTP client, awc, are not `Send`, but those of this crate's API must be. So
//! callers pass each request to this thread through a channel.

use crate::{PeerError, protocol};
use awc::http::Method;
use bytes::Bytes;
use ringcache_common::client::{BodyError, Dialer, HttpClient, read_body};
use std::time::Duration;
use tokio::sync::{mpsc, oneshot};

/// The capacity of the channel to the thread. When it is full, callers wait.
const MAX_QUEUED_REQUESTS: usize = 1024;

/// A reply may be this many bytes larger than [`Limits::max_value`], which leaves space for the
/// protobuf framing or for the text of an error.
const REPLY_OVERHEAD: usize = 1024;

/// The limits on one request, as the methods of [`crate::PoolBuilder`] describe them.
#[derive(Clone, Copy)]
pub struct Limits {
    pub connect_timeout: Duration,
    pub timeout: Duration,
    pub max_value: usize,
}

type Answer = Result<Bytes, PeerError>;

/// A GET for the thread to send.
struct Request {
    url: String,
    reply: oneshot::Sender<Answer>,
}

/// A handle to the thread. The thread ends when the last clone is dropped.
#[derive(Clone)]
pub struct HttpThread(mpsc::Sender<Request>);

fn unreachable(cause: impl ToString) -> PeerError {
    PeerError::Unreachable(cause.to_string())
}

impl HttpThread {
    pub fn start(limits: Limits) -> std::io::Result<Self> {
        let (sender, requests) = mpsc::channel(MAX_QUEUED_REQUESTS);
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let thread = std::thread::Builder::new().name("ringcache-peers".into());
        thread.spawn(move || {
            tokio::task::LocalSet::new().block_on(&runtime, send_requests(requests, limits))
        })?;
        Ok(Self(sender))
    }

    /// Has the thread request `url` from a peer, and returns the peer's answer.
    pub async fn get(&self, url: String) -> Answer {
        let (reply, answer) = oneshot::channel();
        self.0.send(Request { url, reply }).await.map_err(unreachable)?;
        answer.await.map_err(unreachable)?
    }
}

/// The thread's main loop, which runs each request in a task of its own.
async fn send_requests(mut requests: mpsc::Receiver<Request>, limits: Limits) {
    let client =
        HttpClient::new(&Dialer { timeout: Some(limits.connect_timeout), ..Dialer::default() });
    while let Some(Request { url, reply }) = requests.recv().await {
        let client = client.clone();
        tokio::task::spawn_local(async move {
            let answer = tokio::time::timeout(limits.timeout, ask(&client, &url, limits)).await;
            let timed_out = |_| Err(unreachable(format!("no answer in {:?}", limits.timeout)));
            reply.send(answer.unwrap_or_else(timed_out))
        });
    }
}

/// Why a reply's body cannot be used.
struct UnusableBody(String);

impl From<BodyError> for UnusableBody {
    fn from(error: BodyError) -> Self {
        Self(error.to_string())
    }
}

/// Sends one GET to a peer and interprets the reply, with no timeout.
async fn ask(client: &HttpClient, url: &str, limits: Limits) -> Answer {
    let send = |get: awc::ClientRequest| get.insert_header(("accept-encoding", "identity")).send();
    let mut response = client.call(Method::GET, url, send).await.map_err(unreachable)?;
    let admit = |size| {
        if size > limits.max_value.saturating_add(REPLY_OVERHEAD) {
            return Err(UnusableBody(format!("its value is over {} bytes", limits.max_value)));
        }
        Ok(())
    };
    let body = read_body(&mut response, admit).await.map_err(|cause| unreachable(cause.0))?;
    protocol::interpret(response.status(), response.headers(), body)
}
