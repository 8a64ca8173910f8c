//! Have all nodes and routers moved on to the current view?
//!
//! A view is *settled* once every node of its ring has it, and no router can still read a moved key
//! from that key's former owner. Writes of the keys that have changed owners wait until then.

use super::lease::LEASE;
use super::roster::Roster;
use crate::cluster::clock::Moment;
use crate::cluster::placement::Placement;
use crate::cluster::view::View;
use std::sync::Arc;
use std::time::Duration;

/// The wait between all nodes having a view and the view settling, if no lease has to be waited
/// out. It gives the copies of earlier writes time to arrive.
pub const HANDOVER: Duration = Duration::from_millis(25);
/// The most views in [`Settling::older_views`]. At the limit, each further view replaces the
/// newest.
const MAX_OLDER_VIEWS: usize = 16;

/// Tracks the current view on its way to being settled.
#[derive(Default)]
pub struct Settling {
    stage: Stage,
    /// The latest view that has settled, if the current one comes from it.
    pub last_settled: Option<Arc<Placement>>,
    /// The views that were replaced since a view last settled, oldest first. Another router may
    /// still be using any of them.
    pub older_views: Vec<Arc<Placement>>,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Stage {
    /// Some node of the ring does not have the view yet.
    #[default]
    Spreading,
    /// Every node of the ring has the view, but work under an older view may go on until `until`.
    Waiting {
        until: Moment,
    },
    Settled,
}

impl Settling {
    /// Starts over for the view `new`, which has replaced `old`.
    pub fn begin(&mut self, old: Arc<Placement>, new: &View) {
        self.stage = Stage::Spreading;
        self.last_settled.take_if(|settled| !new.comes_from(settled.view.epoch));
        // The oldest views are kept, since a router that was cut off is likely to have one of
        // those. Dropping a later view matters only if partitions follow one another very fast,
        // which `docs/routers.md` lists as a known gap.
        self.older_views.truncate(MAX_OLDER_VIEWS - 1);
        self.older_views.push(old);
    }

    pub fn is_settled(&self) -> bool {
        self.stage == Stage::Settled
    }

    /// Moves on to the furthest stage that the probes and the time allow. If only time has yet to
    /// pass, this returns the moment at which the view settles.
    pub fn advance(&mut self, roster: &Roster, now: Moment) -> Option<Moment> {
        if self.stage == Stage::Spreading && roster.ring().all(|row| roster.is_ready(row)) {
            self.stage = Stage::Waiting { until: now + self.time_to_wait(roster.view()) };
        }
        match self.stage {
            Stage::Waiting { until } if now < until => return Some(until),
            Stage::Waiting { .. } => {
                self.stage = Stage::Settled;
                self.last_settled = Some(roster.placement.clone());
                self.older_views.clear();
            }
            Stage::Spreading | Stage::Settled => {}
        }
        None
    }

    /// How long to wait, once all its nodes have `view`, before it counts as settled.
    fn time_to_wait(&self, view: &View) -> Duration {
        let settled = self.last_settled.as_ref().map(|settled| settled.view.serial());
        // A node that has lost keys without being told goes on serving them to a router with an
        // older view, until that router's lease ends.
        let a_node_was_dropped = view.dropped_at > settled.unwrap_or_default();
        if view.is_in_etcd() && a_node_was_dropped { LEASE } else { HANDOVER }
    }
}
