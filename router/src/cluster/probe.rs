//! A single probe of a node, and its possible results.
//!
//! A *probe* is a `Control` call, which the node answers with its `Status`. It shows whether the
//! node is alive, which process it is, and which view it has.

use super::clock::Moment;
use super::view::View;
use crate::address::Address;
use crate::net::{CallError, Connection, Network, Payload};
use crate::timeouts::{Progress, until_stalled};
use ringcache_common::ids::{BootId, Epoch, Serial};
use ringcache_common::link::{CONTROL_BYTES, Control, Level, Message, Route, Status};
use std::time::Duration;

/// A finished probe, as a supervisor reports it to the coordinator.
pub struct Probe {
    /// The name of the member that was probed.
    pub name: String,
    /// The address to which the probe was sent.
    pub address: Address,
    pub sent_at: Moment,
    /// The serial number of this router's view when the probe was sent.
    pub serial: Serial,
    pub finding: Finding,
}

/// The result of a probe.
pub enum Finding {
    /// A node that this router may use has answered.
    Answered {
        answer: Answer,
        /// The node's view, if it is related to this router's view but is neither that view nor a
        /// known ancestor. It is then a newer view, a fork, or a very old view.
        unknown_view: Option<Box<View>>,
    },
    /// No node has answered, or this router may not use the node that has.
    Failed(Failure),
}

/// A node's answer to a probe.
#[derive(Clone, Copy, Debug)]
pub struct Answer {
    /// The boot id of the process that answered.
    pub boot: BootId,
    /// The process whose state file the node has loaded, if any.
    pub resumes: Option<BootId>,
    /// The epoch of the node's view.
    pub epoch: Epoch,
    /// Whether the node accepts batches: it has the view under which it was probed, has applied
    /// this router's report, and waits for no other router's report.
    pub is_ready: bool,
    /// The highest protocol level that both the node and this router know.
    pub level: Level,
}

/// Why a probe failed.
#[derive(Clone, Debug)]
pub struct Failure {
    pub cause: String,
    /// Whether the node is known not to be serving any router of this cluster, as when its host
    /// refuses the connection. A node that is merely silent may be serving on the other side of a
    /// partition.
    pub is_gone: bool,
}

impl Failure {
    /// Returns a failure after which the node may still be serving other routers.
    pub fn because(cause: String) -> Self {
        Self { cause, is_gone: false }
    }
}

/// Sends `control`, and returns the node's status. Fails if the reply is not that of a ringcache
/// node, or if `timeout` passes with no reply and no progress on `heard`.
pub async fn send_probe(
    connection: &dyn Connection,
    control: &Control,
    timeout: Duration,
    heard: &Progress,
) -> Result<Status, CallError> {
    let payload = Payload::from(control.encode());
    let call = || connection.call(Route::Control, payload.clone(), CONTROL_BYTES, &|| ());
    let attempts = async {
        match call().await {
            // An idle connection may have been reset, which says nothing about the node.
            Err(CallError::Broken(_)) => call().await,
            result => result,
        }
    };
    let silent = || CallError::Broken(format!("no answer in {timeout:?}"));
    let reply = until_stalled(timeout, heard, attempts).await.ok_or_else(silent)??;
    Status::decode(&reply).map_err(|_| CallError::Rejected("it is not a ringcache node".into()))
}

/// Returns the status of the node at `address`, using a new connection. The probe names no router,
/// so it does not make the node count as in use.
pub async fn fetch_status(
    network: &dyn Network,
    address: &Address,
    timeout: Duration,
) -> Result<Status, CallError> {
    send_probe(&*network.connect(address), &Control::default(), timeout, &Progress::default()).await
}

/// Decodes the view in `status`, and checks that it has the epoch that the node reports.
pub fn decode_view(status: &Status) -> Result<View, String> {
    let view = View::decode(&status.view)?;
    if view.epoch == status.epoch {
        Ok(view)
    } else {
        Err("its view is not that of its epoch".into())
    }
}
