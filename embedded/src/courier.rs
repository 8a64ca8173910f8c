//! Runs awc, whose futures are not `Send`, on a thread of its own.

use crate::{PeerError, protocol};
use awc::error::{ConnectError, SendRequestError};
use bytes::Bytes;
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
pub struct Courier(mpsc::Sender<(String, oneshot::Sender<Answer>)>);

fn unreachable(cause: impl ToString) -> PeerError {
    PeerError::Unreachable(cause.to_string())
}

impl Courier {
    pub fn start(limits: Limits) -> std::io::Result<Self> {
        let (sender, mut requests) = mpsc::channel::<(String, oneshot::Sender<Answer>)>(QUEUE);
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let serve = move || async move {
            // awc's limit counts all hosts together, so one slow peer would block the others.
            // Each peer has a limit of its own in the pool.
            let connector =
                awc::Connector::new().timeout(limits.connect_timeout).limit(u16::MAX.into());
            let client = awc::Client::builder()
                .connector(connector)
                .disable_timeout()
                .disable_redirects()
                .finish();
            while let Some((url, reply)) = requests.recv().await {
                let client = client.clone();
                tokio::task::spawn_local(async move {
                    // awc's own timeout would leave out the body.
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

async fn ask(client: &awc::Client, url: &str, limits: Limits) -> Answer {
    let send = || client.get(url).insert_header(("accept-encoding", "identity")).send();
    let sent = match send().await {
        // The peer may have closed an idle connection just as it was taken from the pool.
        Err(
            SendRequestError::Connect(ConnectError::Disconnected)
            | SendRequestError::Send(_)
            | SendRequestError::Response(_),
        ) => send().await,
        sent => sent,
    };
    let mut response = sent.map_err(unreachable)?;
    let body =
        response.body().limit(limits.max_value.saturating_add(1024)).await.map_err(unreachable)?;
    protocol::interpret(response.status(), response.headers(), body)
}
