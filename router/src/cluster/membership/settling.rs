//! Has everyone moved on to the current view?
//!
//! A view is *settled* once all its nodes have it, and no router can still be serving from an
//! older one in a way that matters. Writes of keys that changed owners wait for that.

use super::lease::LEASE;
use super::roster::Roster;
use crate::cluster::clock::Moment;
use crate::cluster::placement::Placement;
use crate::cluster::view::View;
use std::sync::Arc;
use std::time::Duration;

/// How long writes of keys that changed owners wait for the copies of earlier writes to land.
const HANDOVER: Duration = Duration::from_millis(25);
const MAX_OLDER_VIEWS: usize = 16;

#[derive(Default)]
pub struct Settling {
    stage: Stage,
    /// The latest view that has settled, if the current one comes from it.
    pub last_settled: Option<Arc<Placement>>,
    /// The earlier views that another router may still hold.
    pub older_views: Vec<Arc<Placement>>,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Stage {
    /// Some node of the ring does not have the view yet.
    #[default]
    Spreading,
    /// They all have it, but work under an older one may go on until then.
    Waiting {
        until: Moment,
    },
    Settled,
}

impl Settling {
    /// `new` has taken the place of `old`.
    pub fn begin(&mut self, old: Arc<Placement>, new: &View) {
        self.stage = Stage::Spreading;
        self.last_settled.take_if(|settled| !new.comes_from(settled.view.epoch));
        // The oldest are kept, since a router that was cut off holds one of those. To lose one of
        // the rest takes partitions in such quick succession that it is a documented gap.
        self.older_views.truncate(MAX_OLDER_VIEWS - 1);
        self.older_views.push(old);
    }

    pub fn is_settled(&self) -> bool {
        self.stage == Stage::Settled
    }

    /// Goes as far as the probes and the time allow. Returns when to call again, if that is known.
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

    fn time_to_wait(&self, view: &View) -> Duration {
        let settled = self.last_settled.as_ref().map(|settled| settled.view.serial());
        // A node that was dropped has not been told, and serves another router until its lease ends.
        let a_node_was_dropped = view.dropped_at > settled.unwrap_or_default();
        if view.is_in_etcd() && a_node_was_dropped { LEASE } else { HANDOVER }
    }
}
