//! Implements [`Network`] for real nodes. Batches travel as [`frames`] if the node accepts the
//! upgrade, and as HTTP requests otherwise. All other calls are HTTP requests.

use super::client::Credentials;
use super::frames::{self, ReceiveHalf, SendHalf, Upgrade};
use super::node_http::HttpConnection;
use crate::address::Address;
use crate::net::{CallError, Connection, Network, Payload};
use bytes::Bytes;
use futures_util::future::LocalBoxFuture;
use ringcache_common::client::Dialer;
use ringcache_common::link::Route;
use std::cell::Cell;
use std::sync::Once;
use tokio::sync::oneshot::{self, error::TryRecvError};

impl Network for Credentials {
    fn connect(&self, address: &Address) -> Box<dyn Connection> {
        Box::new(NodeConnection {
            address: address.clone(),
            dialer: self.dialer(address.is_tls()),
            http: HttpConnection::new(self, address),
            frame_support: Cell::default(),
            handover: Cell::default(),
        })
    }
}

/// Carries the calls to one node. It opens its sockets when a call needs them.
struct NodeConnection {
    address: Address,
    dialer: Dialer,
    http: HttpConnection,
    frame_support: Cell<FrameSupport>,
    /// Where the next batch gets the upgraded connection from. `None` before the first batch.
    handover: Cell<Option<Handover>>,
}

/// Whether the node accepts batches as frames.
#[derive(Clone, Copy, Default, PartialEq)]
enum FrameSupport {
    /// No upgrade has been tried, or the latest one was inconclusive. The next batch tries again.
    #[default]
    Unknown,
    Accepted,
    /// All further batches on this [`NodeConnection`] go as HTTP requests.
    Refused,
}

/// Passes the two halves of an upgraded connection from one call to the next.
///
/// Say that calls A and B start in that order. A writes its batch and passes the send half to B,
/// which writes its own batch without waiting for A's reply. A then reads its reply and passes the
/// receive half to B. So batches overlap, and each call reads its own reply.
///
/// If A's connection breaks or A is cancelled, A drops the halves that it has not passed on. B then
/// opens a new connection, or fails if its batch has been written already.
struct Handover {
    sending: oneshot::Receiver<SendHalf>,
    receiving: oneshot::Receiver<ReceiveHalf>,
}

/// When a call may read its reply.
enum ReceiveTurn {
    /// No earlier reply is outstanding.
    Now(ReceiveHalf),
    /// The previous call sends the receive half here once it has read its own reply.
    After(oneshot::Receiver<ReceiveHalf>),
}

impl Handover {
    /// Waits until the previous call has written its batch, and takes over the connection. Returns
    /// `None` if the connection is broken or closed.
    async fn take(mut self) -> Option<(SendHalf, ReceiveTurn)> {
        let sending = self.sending.await.ok().filter(SendHalf::has_receive_half)?;
        match self.receiving.try_recv() {
            Ok(mut idle) => idle.is_usable().await.then_some((sending, ReceiveTurn::Now(idle))),
            Err(TryRecvError::Empty) => Some((sending, ReceiveTurn::After(self.receiving))),
            Err(TryRecvError::Closed) => None,
        }
    }
}

impl Connection for NodeConnection {
    fn call<'a>(
        &'a self,
        route: Route,
        payload: Payload,
        limit: usize,
        progress: &'a dyn Fn(),
    ) -> LocalBoxFuture<'a, Result<Bytes, CallError>> {
        match route {
            Route::Batch if self.frame_support.get() != FrameSupport::Refused => {
                Box::pin(self.send_batch(payload, limit, progress))
            }
            _ => self.http.call(route, payload, limit, progress),
        }
    }

    fn overlaps_batches(&self) -> bool {
        self.frame_support.get() == FrameSupport::Accepted
    }

    /// A proxy can repeat an HTTP request, but only passes on the bytes of an upgraded connection.
    fn may_repeat_calls(&self) -> bool {
        self.frame_support.get() != FrameSupport::Accepted
    }
}

impl NodeConnection {
    /// Sends one batch as a frame, and returns the reply. Opens a connection if the previous call
    /// has left none, and falls back to HTTP if the node does not upgrade it.
    async fn send_batch(
        &self,
        payload: Payload,
        limit: usize,
        progress: &dyn Fn(),
    ) -> Result<Bytes, CallError> {
        let (pass_sending, sending) = oneshot::channel();
        let (pass_receiving, receiving) = oneshot::channel();
        let handed_over = match self.handover.replace(Some(Handover { sending, receiving })) {
            Some(handover) => handover.take().await,
            None => None,
        };
        let open = || Box::pin(frames::open(&self.dialer, &self.address, self.http.token.as_ref()));
        let (mut sending, turn) = match handed_over {
            Some(halves) => halves,
            None => match open().await? {
                Upgrade::Done(sending, receiving) => (sending, ReceiveTurn::Now(receiving)),
                refusal => {
                    return Box::pin(self.send_batch_over_http(refusal, payload, limit, progress))
                        .await;
                }
            },
        };
        self.frame_support.set(FrameSupport::Accepted);
        sending.send(payload, progress).await?;
        let _ = pass_sending.send(sending);
        let lost = |_| CallError::Broken("the connection failed during an earlier batch".into());
        let mut receiving = match turn {
            ReceiveTurn::Now(receiving) => receiving,
            ReceiveTurn::After(earlier) => earlier.await.map_err(lost)?,
        };
        let result = receiving.receive(limit, progress).await;
        if !matches!(result, Err(CallError::Broken(_))) {
            let _ = pass_receiving.send(receiving);
        }
        result
    }

    /// Sends one batch as an HTTP request, after an `upgrade` that did not succeed.
    async fn send_batch_over_http(
        &self,
        upgrade: Upgrade,
        payload: Payload,
        limit: usize,
        progress: &dyn Fn(),
    ) -> Result<Bytes, CallError> {
        self.frame_support.set(FrameSupport::Unknown);
        let reply = self.http.call(Route::Batch, payload, limit, progress).await?;
        // A node that is shutting down also seems to refuse the upgrade. So believe the refusal
        // only after the node has answered the batch over HTTP.
        if matches!(upgrade, Upgrade::Refused) {
            self.give_up_on_frames();
        }
        Ok(reply)
    }

    fn give_up_on_frames(&self) {
        static WARNED: Once = Once::new();
        self.frame_support.set(FrameSupport::Refused);
        WARNED.call_once(|| {
            log::warn!(
                "batches to {} go by /link/v1/, which is slower: it is of version 0.1, or a proxy refuses the upgrade (said once)",
                self.address
            )
        });
    }
}
