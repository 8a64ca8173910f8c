//! Runs awc, whose futures are not `Send`, on a thread of its own.

use crate::{PeerError, protocol};
use awc::http::Method;
use bytes::Bytes;
use ringcache_common::client::{BodyError, Dialer, HttpClient, read_body};
use std::time::Duration;
use tokio::sync::{mpsc, oneshot};

/// Requests that may wait for the thread to pick them up.
const QUEUE: usize = 1024;

#[derive(Clone, Copy)]
pub struct Limits {
    pub connect_timeout: Duration,
    pub timeout: Duration,
    pub max_value: usize,
}

type Answer = Result<Bytes, PeerError>;

/// The thread ends when the last clone is dropped.
#[derive(Clone)]
pub struct HttpThread(mpsc::Sender<(String, oneshot::Sender<Answer>)>);

fn unreachable(cause: impl ToString) -> PeerError {
    PeerError::Unreachable(cause.to_string())
}

impl HttpThread {
    pub fn start(limits: Limits) -> std::io::Result<Self> {
        let (sender, mut requests) = mpsc::channel::<(String, oneshot::Sender<Answer>)>(QUEUE);
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let serve = move || async move {
            let client = HttpClient::new(&Dialer {
                timeout: Some(limits.connect_timeout),
                ..Dialer::default()
            });
            while let Some((url, reply)) = requests.recv().await {
                let client = client.clone();
                tokio::task::spawn_local(async move {
                    let answer =
                        tokio::time::timeout(limits.timeout, ask(&client, &url, limits)).await;
                    reply.send(answer.unwrap_or_else(|_| {
                        Err(unreachable(format!("no answer in {:?}", limits.timeout)))
                    }))
                });
            }
        };
        let thread = std::thread::Builder::new().name("ringcache-peers".into());
        thread.spawn(move || tokio::task::LocalSet::new().block_on(&runtime, serve()))?;
        Ok(Self(sender))
    }

    pub async fn get(&self, url: String) -> Answer {
        let (reply, answer) = oneshot::channel();
        self.0.send((url, reply)).await.map_err(unreachable)?;
        answer.await.map_err(unreachable)?
    }
}

/// Why a reply's body cannot be used.
struct Unusable(String);

impl From<BodyError> for Unusable {
    fn from(error: BodyError) -> Self {
        Self(error.to_string())
    }
}

async fn ask(client: &HttpClient, url: &str, limits: Limits) -> Answer {
    let send = |get: awc::ClientRequest| get.insert_header(("accept-encoding", "identity")).send();
    let mut response = client.call(Method::GET, url, send).await.map_err(unreachable)?;
    let admit = |size| match size <= limits.max_value.saturating_add(1024) {
        true => Ok(()),
        false => Err(Unusable(format!("its value is over {} bytes", limits.max_value))),
    };
    let body = read_body(&mut response, admit).await.map_err(|cause| unreachable(cause.0))?;
    protocol::interpret(response.status(), response.headers(), body)
}
