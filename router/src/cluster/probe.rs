//! One probe of a node, and what it can find.

use super::clock::Moment;
use super::view::View;
use crate::address::Address;
use crate::net::{CallError, Connection, Network, Payload};
use crate::timeouts::{Progress, until_stalled};
use ringcache_common::ids::{BootId, Epoch, Serial};
use ringcache_common::link::{CONTROL_BYTES, Control, Level, Message, Route, Status};
use std::time::Duration;

/// A finished probe.
pub struct Probe {
    /// The member's.
    pub name: String,
    /// Where it was looked for.
    pub address: Address,
    pub asked: Moment,
    /// The serial of this router's view at that time.
    pub serial: Serial,
    pub finding: Finding,
}

pub enum Finding {
    /// With the answer comes the node's view, if this router's is related to it but does not
    /// come from it.
    Answered {
        answer: Answer,
        unknown_view: Option<Box<View>>,
    },
    Failed(Failure),
}

/// A node's answer to a probe.
#[derive(Clone, Copy, Debug)]
pub struct Answer {
    pub boot: BootId,
    /// The process whose last state it has read from a file.
    pub resumes: Option<BootId>,
    pub epoch: Epoch,
    /// The node has this router's report for `epoch`, and needs no other.
    pub is_ready: bool,
    pub level: Level,
}

/// Why a probe failed.
#[derive(Clone, Debug)]
pub struct Failure {
    pub cause: String,
    /// Its host says that nothing listens there, which a partition would not.
    pub is_gone: bool,
}

impl Failure {
    pub fn because(cause: String) -> Self {
        Self { cause, is_gone: false }
    }
}

/// Sends `control`, and checks that a ringcache node answered within `limit` of its last sign of
/// life.
pub async fn ask(
    connection: &dyn Connection,
    control: &Control,
    limit: Duration,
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
    let silent = || CallError::Broken(format!("no answer in {limit:?}"));
    let reply = until_stalled(limit, heard, attempts).await.ok_or_else(silent)??;
    Status::decode(&reply).map_err(|_| CallError::Rejected("it is not a ringcache node".into()))
}

/// Looks at the node at `address`, on a connection of its own and in no router's name.
pub async fn look_at(
    network: &dyn Network,
    address: &Address,
    limit: Duration,
) -> Result<Status, CallError> {
    ask(&*network.connect(address), &Control::default(), limit, &Progress::default()).await
}

/// The view that came with `status`.
pub fn view_in(status: &Status) -> Result<View, String> {
    let view = View::decode(&status.view)?;
    if view.epoch == status.epoch {
        Ok(view)
    } else {
        Err("its view is not that of its epoch".into())
    }
}
