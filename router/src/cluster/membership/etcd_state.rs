//! What did the last read of etcd show?

use crate::cluster::clock::Moment;
use crate::cluster::etcd::OtherRouters;
use crate::cluster::view::View;
use ringcache_common::ids::{Epoch, RouterId};

/// What this router knows from etcd. Without etcd, this keeps its default.
#[derive(Default)]
pub struct EtcdState {
    /// The epoch that was stored at the last read.
    epoch: Epoch,
    /// The routers that were live at the last read, oldest first.
    live_routers: Vec<RouterId>,
    pub other_routers: OtherRouters,
    /// When the latest read was sent that showed no newer view than this router's. The lease runs
    /// from then.
    pub confirmed: Option<Moment>,
    /// Why etcd cannot be used, or `None` if it can.
    pub fault: Option<String>,
}

impl EtcdState {
    /// Records that a read, which was sent at `sent_at`, found `epoch` and `live_routers`. `view`
    /// is this router's current view.
    pub fn record_read(
        &mut self,
        epoch: Epoch,
        live_routers: Vec<RouterId>,
        sent_at: Moment,
        view: &View,
    ) {
        self.epoch = epoch;
        self.live_routers = live_routers;
        if epoch <= view.epoch {
            self.confirmed = self.confirmed.max(Some(sent_at));
        }
    }

    /// Whether the last read found `view` in etcd. If so, what that read said about the routers is
    /// at least as recent as the view.
    pub fn has_read(&self, view: &View) -> bool {
        self.epoch == view.epoch
    }

    /// Whether `router` should run the mover. That is the job of the oldest live router, while it
    /// can use etcd.
    pub fn is_mover(&self, router: RouterId) -> bool {
        self.fault.is_none() && self.live_routers.first() == Some(&router)
    }

    /// The routers that the next view should list, or `None` if the list stays as it is.
    ///
    /// Dead routers are removed, and `this_router` is added if it is live. Other live routers add
    /// themselves.
    pub fn routers_to_list(&self, view: &View, this_router: RouterId) -> Option<Vec<RouterId>> {
        if !self.has_read(view) {
            // The list of live routers may be older than the view, and so lack a router that has
            // just added itself to the view.
            return None;
        }
        let belongs = |router: &RouterId| *router == this_router || view.routers.contains(router);
        let wanted: Vec<_> = self.live_routers.iter().copied().filter(belongs).collect();
        let is_same = wanted.len() == view.routers.len()
            && wanted.iter().all(|router| view.routers.contains(router));
        (!is_same).then_some(wanted)
    }
}
