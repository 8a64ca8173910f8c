//! Decides when a write may be sent, and to which nodes.
//!
//! A *plan* is the set of a key's owners under one snapshot. Each attempt at a write gets a new
//! plan, and comparing two plans shows what has happened to the key between the attempts.

use crate::cluster::HANDOVER;
use crate::cluster::placement::{Owners, Placement};
use crate::cluster::view::Member;
use crate::data::client::Client;
use crate::data::link::Pending;
use crate::data::routes::Routes;
use crate::data::waiting::Waited;
use ringcache_common::error::Error;
use ringcache_common::ids::Serial;
use ringcache_common::link::{Action, GroupName, Op};
use std::rc::Rc;
use tokio::time::sleep;

/// Carries out one write of one key, through any failures and changes of view. The other modules of
/// `write` add their own methods to this type.
pub struct KeyWriter<'a> {
    pub(super) client: &'a Client,
    /// The ring hash of the key.
    pub(super) hash: u32,
    waited: Waited,
}

/// The owners of a key under one snapshot, and the links to them.
#[derive(Clone)]
pub struct Plan {
    pub routes: Rc<Routes>,
    pub owners: Owners,
}

/// What an op waits for before it is sent.
#[derive(Clone, Copy, PartialEq)]
pub enum Until {
    /// All owners are ready, and no router can read the key from a former owner any more. A write
    /// may be acknowledged only then, or a later read could still find the old value.
    Settled,
    /// All owners are ready. This is for ops that cannot afford to wait for the view to settle: a
    /// result that is being carried over to new owners, and a write under a lock, which could lapse
    /// meanwhile.
    Ready,
}

impl Plan {
    pub fn new(routes: Rc<Routes>, hash: u32) -> Self {
        Self { owners: routes.snapshot.placement.owners(hash), routes }
    }

    pub fn placement(&self) -> &Placement {
        &self.routes.snapshot.placement
    }

    /// The serial number of the plan's view.
    pub fn serial(&self) -> Serial {
        self.placement().view.serial()
    }

    /// The primary's index among the view's members. Panics if the key has no owner, which cannot
    /// be so in a plan that is ready.
    pub fn primary_index(&self) -> usize {
        self.owners.all[0]
    }

    pub fn primary(&self) -> &Member {
        &self.placement().view.members[self.primary_index()]
    }

    /// The indexes of all owners but the primary.
    pub fn other_owners(&self) -> &[usize] {
        &self.owners.all[1..]
    }

    /// Whether some owner serves, every owner accepts ops, and this router's lease on the view is
    /// running.
    fn is_ready(&self) -> bool {
        let Self { routes, owners } = self;
        owners.serving > 0
            && owners.all.iter().all(|&owner| routes.is_ready(owner))
            && routes.snapshot.is_leased()
    }

    /// Whether the plan meets [`Until::Settled`] for the key with this ring hash, and the commands
    /// of `group` need not wait.
    pub fn is_settled_for(&self, group: &GroupName, hash: u32) -> bool {
        let snapshot = &self.routes.snapshot;
        let is_past_old_owners = snapshot.is_settled() || snapshot.is_unmoved(hash, &self.owners);
        self.is_ready() && is_past_old_owners && !snapshot.holds_back(group)
    }

    /// Whether the key with this ring hash had another primary in the latest view that has settled.
    fn has_just_changed_primary(&self, hash: u32) -> bool {
        let settled = self.routes.snapshot.settled.as_ref();
        settled.is_some_and(|settled| has_other_primary(settled, hash, self.primary()))
    }

    /// The serial number of the latest view that may have changed the key's owners, or that emptied
    /// any group.
    pub fn last_change(&self) -> Serial {
        let view = &self.placement().view;
        let changes = view.emptied_at.values().copied().chain([view.reshaped_at]);
        changes.fold(self.owners.changed_at, Serial::max)
    }

    /// Whether the process of `member` is an owner in this plan. `member` may be from another view.
    pub fn includes(&self, member: &Member) -> bool {
        let members = &self.placement().view.members;
        self.owners.all.iter().any(|&owner| members[owner].boot == member.boot)
    }
}

impl<'a> KeyWriter<'a> {
    pub fn new(client: &'a Client, hash: u32) -> Self {
        Self { client, hash, waited: Waited::default() }
    }

    /// Counts time that the write has already waited against its time limit.
    pub(super) fn having_waited(self, waited: Waited) -> Self {
        Self { waited, ..self }
    }

    /// Waits briefly for a snapshot newer than that of `plan`. Fails if the write should wait no
    /// longer.
    pub(super) async fn wait(&mut self, plan: &Plan) -> Result<(), Error> {
        self.client.wait(&plan.routes, &mut self.waited).await
    }

    /// Whether a view later than that of `plan` has settled with another primary for the key. That
    /// primary may already have acknowledged writes.
    pub(super) fn has_new_primary(&self, plan: &Plan) -> bool {
        let routes = self.client.routes();
        let Some(settled) = &routes.snapshot.settled else { return false };
        settled.view.serial() > plan.serial()
            && has_other_primary(settled, self.hash, plan.primary())
    }

    pub(super) fn send_to_primary(&self, plan: &Plan, op: Op) -> Pending {
        self.client.send(&plan.routes, plan.primary_index(), op, self.hash)
    }

    /// Waits until `op` may be sent, and returns the plan to send it under. By then the key has
    /// been noted for the owners that are down, which will miss the write.
    ///
    /// Fails if the wait takes too long, or if a node or a router is too old for `op`. A copy that
    /// stores an entry is not checked for that, since its write has already run.
    pub(super) async fn plan(&mut self, op: &Op, until: Until) -> Result<Plan, Error> {
        loop {
            let plan = Plan::new(self.client.routes(), self.hash);
            if op.action.terms_of_copy().is_none() {
                plan.routes.snapshot.check_versions(&op.action)?;
                plan.routes.snapshot.check_rules(&op.group)?;
            }
            if self.prepare_to_send(&plan, op, until) {
                return Ok(plan);
            }
            self.wait(&plan).await?;
        }
    }

    /// Does what [`Self::plan`] does, for a write under a lock. Such a write does not wait for the
    /// view to settle, but a new primary first gets some time to take the results of earlier
    /// writes.
    ///
    /// Say that `INCR k` has run on node P, and that an update has then locked k there. Node Q takes
    /// over k. If the update's write ran on Q first, Q would refuse the increment's copy as
    /// overtaken, and the increment would end in doubt.
    pub(super) async fn plan_under_lock(&mut self, op: &Op) -> Result<Plan, Error> {
        let plan = self.plan(op, Until::Ready).await?;
        if plan.routes.snapshot.is_settled() || !plan.has_just_changed_primary(self.hash) {
            return Ok(plan);
        }
        log::trace!("a write under a lock lets earlier results reach the new primary first");
        // Boxed, because the future of every write would otherwise carry the timer.
        Box::pin(sleep(HANDOVER)).await;
        self.plan(op, Until::Ready).await
    }

    /// Does what [`Self::plan`] does for [`Until::Settled`], but returns `None` where that function
    /// would wait or fail.
    pub(super) fn plan_at_once(&self, op: &Op) -> Option<Plan> {
        let plan = Plan::new(self.client.routes(), self.hash);
        let may_send = plan.routes.snapshot.check_versions(&op.action).is_ok()
            && self.prepare_to_send(&plan, op, Until::Settled);
        may_send.then_some(plan)
    }

    /// Returns whether `op` may be sent now. If so, its key has been noted for the owners that are
    /// down.
    fn prepare_to_send(&self, plan: &Plan, op: &Op, until: Until) -> bool {
        let is_wait_over = match until {
            Until::Settled => plan.is_settled_for(&op.group, self.hash),
            Until::Ready => plan.is_ready(),
        };
        is_wait_over && self.note_for_absent_owners(plan, op)
    }

    /// Notes the key for each member that would own it but is down. The note goes into this
    /// router's report, which makes the member forget the key when it returns.
    ///
    /// Returns false if a note might not reach its member, because the view does not list this
    /// router or has changed meanwhile. The write must then wait.
    fn note_for_absent_owners(&self, Plan { routes, owners }: &Plan, op: &Op) -> bool {
        let changes_no_entry =
            matches!(op.action, Action::AskToLoad { .. } | Action::GiveUpLoad { .. });
        if owners.skipped.is_empty() || changes_no_entry {
            return true;
        }
        let snapshot = &routes.snapshot;
        // A returning node waits only for the reports of the routers that the view lists.
        if !snapshot.is_reporter {
            return false;
        }
        let fingerprint = op.fingerprint();
        let note = || {
            for &absent in &owners.skipped {
                snapshot.nodes[absent].peer.record_missed_write(fingerprint);
            }
        };
        self.client.cluster.while_epoch_is(snapshot.placement.view.epoch, note).is_some()
    }
}

/// Whether, in `placement`, the key with this ring hash has a primary other than `member`, which may
/// be from another view.
fn has_other_primary(placement: &Placement, hash: u32, member: &Member) -> bool {
    let owners = placement.owners(hash).all;
    owners.first().is_some_and(|&primary| placement.view.members[primary].name != member.name)
}
