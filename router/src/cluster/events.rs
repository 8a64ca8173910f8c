//! What the coordinator is told.

use super::change::Change;
use super::clock::Moment;
use super::etcd::{Stored, Swap};
use super::probe::Probe;
use super::rules::{Loss, RulesByGroup};
use super::view::View;
use ringcache_common::error::Error;
use ringcache_common::ids::{Epoch, Serial};
use tokio::sync::oneshot;

/// Takes the serial of a view that has the change.
pub type Reply = oneshot::Sender<Result<Serial, Error>>;

pub enum Event {
    /// A supervisor has probed its node.
    Probed(Probe),
    /// The mover has filled every owner of the view with this epoch.
    Filled(Epoch),
    /// An operator wants a change.
    Asked(Request),
    /// The config has these rules now.
    Configured(RulesByGroup),
    /// This group may have lost an index. `emptied` is told once a view has emptied it.
    Lost { group: String, loss: Loss, emptied: Reply },
    /// A probe has shown that these groups must be emptied, unless a view after this epoch has come.
    MustEmpty { epoch: Epoch, groups: Vec<String>, loss: Loss },
    /// etcd was read.
    EtcdRead { asked: Moment, result: Result<Stored, String> },
    /// `view` was offered to etcd, perhaps for an operator.
    EtcdSwapped { view: View, request: Option<Request>, result: Result<Swap, String> },
}

/// An operator's change that awaits its answer.
pub struct Request {
    pub change: Change,
    pub reply: Reply,
    /// The epoch of the last view that was offered to etcd for it.
    pub offered: Option<Epoch>,
}

impl Request {
    pub fn new(change: Change, reply: Reply) -> Self {
        Self { change, reply, offered: None }
    }

    /// Whether the offer was taken after all, and only etcd's reply was lost.
    ///
    /// Another router may have offered the very same view, earlier. That is as good, except for
    /// emptying a group, which must come after the request. It does no harm to do that again.
    pub fn was_carried_out(&self, view: &View) -> bool {
        !matches!(self.change, Change::Empty(_))
            && self.offered.is_some_and(|epoch| view.comes_from(epoch))
    }

    pub fn refuse(self, error: Error) {
        let _ = self.reply.send(Err(error));
    }
}
