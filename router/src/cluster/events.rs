//! The messages that other tasks send to the coordinator.

use super::change::Change;
use super::clock::Moment;
use super::etcd::{Stored, Swap};
use super::probe::Probe;
use super::rules::{Loss, RulesByGroup};
use super::view::View;
use ringcache_common::error::Error;
use ringcache_common::ids::{Epoch, Serial};
use tokio::sync::oneshot;

/// Answers a request for a change, with the serial number of a view that includes the change.
pub type Reply = oneshot::Sender<Result<Serial, Error>>;

pub enum Event {
    /// A supervisor has probed its node.
    Probed(Probe),
    /// The mover has filled every owner of the view with this epoch.
    Filled(Epoch),
    /// An operator wants a change.
    ChangeRequested(Request),
    /// The router's config has been loaded, and gives the groups these rules.
    RulesConfigured(RulesByGroup),
    /// `group` may have lost an index. `reply` is answered once a view has emptied the group.
    IndexLost { group: String, loss: Loss, reply: Reply },
    /// A probe under the view `epoch` has shown that `groups` must be emptied. The event is ignored
    /// if the view has changed since, because the next probe checks again.
    MustEmpty { epoch: Epoch, groups: Vec<String>, loss: Loss },
    /// A read of etcd, which was sent at `sent_at`, has ended.
    EtcdRead { sent_at: Moment, result: Result<Stored, String> },
    /// An attempt to store `view` in etcd has ended. `request` is the operator's change that the
    /// view carries out, if any.
    EtcdSwapped { view: View, request: Option<Request>, result: Result<Swap, String> },
}

/// An operator's change that awaits its answer.
pub struct Request {
    pub change: Change,
    pub reply: Reply,
    /// The epoch of the last view that was offered to etcd for this change, if that swap was
    /// reported as lost.
    pub offered: Option<Epoch>,
}

impl Request {
    pub fn new(change: Change, reply: Reply) -> Self {
        Self { change, reply, offered: None }
    }

    /// Whether the current `view` includes this change already, because it comes from the view that
    /// was offered for it.
    ///
    /// A swap that has stored its view can be reported as lost: etcd's reply goes missing, and the
    /// repeated call finds a different epoch. Another router may also have stored an identical view
    /// earlier. That is just as good, except for emptying a group, which must happen after the
    /// request was made. So an emptying never counts as carried out, and is repeated, which does no
    /// harm.
    pub fn was_carried_out(&self, view: &View) -> bool {
        !matches!(self.change, Change::Empty(_))
            && self.offered.is_some_and(|epoch| view.comes_from(epoch))
    }

    pub fn refuse(self, error: Error) {
        let _ = self.reply.send(Err(error));
    }
}
