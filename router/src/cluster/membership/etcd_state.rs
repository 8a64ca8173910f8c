//! What did etcd last say?

use crate::cluster::clock::Moment;
use crate::cluster::etcd::OtherRouters;
use crate::cluster::view::View;
use ringcache_common::ids::{Epoch, RouterId};

#[derive(Default)]
pub struct EtcdState {
    /// The epoch that it held.
    epoch: Epoch,
    /// The routers that were live then, oldest first.
    live_routers: Vec<RouterId>,
    pub other_routers: OtherRouters,
    /// When it last showed nothing newer than this router's view.
    pub confirmed: Option<Moment>,
    /// Why it cannot be used, if it cannot.
    pub fault: Option<String>,
}

impl EtcdState {
    /// When it was `asked`, it held `epoch` and these live routers. This router has `view`.
    pub fn record(
        &mut self,
        epoch: Epoch,
        live_routers: Vec<RouterId>,
        asked: Moment,
        view: &View,
    ) {
        (self.epoch, self.live_routers) = (epoch, live_routers);
        if epoch <= view.epoch {
            self.confirmed = self.confirmed.max(Some(asked));
        }
    }

    /// Whether the latest read showed `view`, so that what it said of the routers is as recent.
    pub fn has_read(&self, view: &View) -> bool {
        self.epoch == view.epoch
    }

    /// The oldest live router moves the data.
    pub fn is_mover(&self, router: RouterId) -> bool {
        self.fault.is_none() && self.live_routers.first() == Some(&router)
    }

    /// The view's routers without the dead ones and with `own`, if that is a change.
    pub fn routers_to_list(&self, view: &View, own: RouterId) -> Option<Vec<RouterId>> {
        if !self.has_read(view) {
            // The list of live routers is older than the view, which may name a newer router.
            return None;
        }
        let belongs = |router: &RouterId| *router == own || view.routers.contains(router);
        let wanted: Vec<_> = self.live_routers.iter().copied().filter(belongs).collect();
        let is_same = wanted.len() == view.routers.len()
            && wanted.iter().all(|router| view.routers.contains(router));
        (!is_same).then_some(wanted)
    }
}
