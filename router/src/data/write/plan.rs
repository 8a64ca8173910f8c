//! Where may a write go now?

use crate::cluster::placement::{Owners, Placement};
use crate::cluster::view::Member;
use crate::data::client::{Client, Waited};
use crate::data::link::Pending;
use crate::data::routes::Routes;
use ringcache_common::error::Error;
use ringcache_common::ids::Serial;
use ringcache_common::link::{Action, GroupName, Op};
use std::rc::Rc;

/// Sees the write of one key through any changes of view.
pub struct KeyWriter<'a> {
    pub(super) client: &'a Client,
    pub(super) hash: u32,
    waited: Waited,
}

/// The owners of the key in one view.
#[derive(Clone)]
pub struct Plan {
    pub routes: Rc<Routes>,
    pub owners: Owners,
}

/// What a write waits for besides ready owners.
#[derive(Clone, Copy, PartialEq)]
pub enum Until {
    /// No former owner of the key can be read any more. Only then may a write be acknowledged.
    Settled,
    /// Nothing more. This is for a result that is being handed from old owners to new ones, and
    /// for a write under a hold, which could lapse meanwhile.
    Ready,
}

impl Plan {
    pub fn new(routes: Rc<Routes>, hash: u32) -> Self {
        Self { owners: routes.snapshot.placement.owners(hash), routes }
    }

    pub fn placement(&self) -> &Placement {
        &self.routes.snapshot.placement
    }

    pub fn primary(&self) -> &Member {
        &self.placement().view.members[self.owners.all[0]]
    }

    pub fn other_owners(&self) -> &[usize] {
        &self.owners.all[1..]
    }

    /// Whether every owner takes ops, and this router may rely on its view.
    fn is_ready(&self) -> bool {
        let Self { routes, owners } = self;
        let are_all_ready = owners.serving > 0 && owners.all.iter().all(|&at| routes.is_ready(at));
        are_all_ready && routes.snapshot.is_leased()
    }

    /// Whether it is ready, and no former owner of the key with this `hash` can be read any more.
    pub fn is_settled_for(&self, group: &GroupName, hash: u32) -> bool {
        let snapshot = &self.routes.snapshot;
        let is_past_old_owners = snapshot.is_settled() || snapshot.is_unmoved(hash, &self.owners);
        self.is_ready() && is_past_old_owners && !snapshot.holds_back(group)
    }

    /// The latest view that may have changed the key's owners, or emptied its group.
    pub fn last_change(&self) -> Serial {
        let view = &self.placement().view;
        let marks = view.emptied_at.values().copied().chain([view.reshaped_at]);
        marks.fold(self.owners.changed_at, Serial::max)
    }

    /// Whether the process of `member`, which may be of another view, is an owner in this one.
    pub fn includes(&self, member: &Member) -> bool {
        self.owners.all.iter().any(|&at| self.placement().view.members[at].boot == member.boot)
    }
}

impl<'a> KeyWriter<'a> {
    pub fn new(client: &'a Client, hash: u32) -> Self {
        Self { client, hash, waited: Waited::default() }
    }

    pub(super) fn having(self, waited: Waited) -> Self {
        Self { waited, ..self }
    }

    /// Waits a little for something newer than `plan`, or gives up.
    pub(super) async fn wait(&mut self, plan: &Plan) -> Result<(), Error> {
        self.client.wait(&plan.routes, &mut self.waited).await
    }

    /// Whether another node may have taken writes of the key since `plan`, as its primary.
    pub(super) fn has_been_succeeded(&self, plan: &Plan) -> bool {
        let routes = self.client.routes();
        let Some(settled) = &routes.snapshot.settled else { return false };
        settled.view.serial() > plan.placement().view.serial()
            && settled
                .owners(self.hash)
                .all
                .first()
                .is_some_and(|&at| settled.view.members[at].name != plan.primary().name)
    }

    pub(super) fn send_to_primary(&self, plan: &Plan, op: Op) -> Pending {
        self.client.send(&plan.routes, plan.owners.all[0], op, self.hash)
    }

    /// Waits until `op` may be sent, and notes it for the members that will miss it.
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

    /// The plan for `op`, if it may be sent at once. See [`Self::plan`].
    pub(super) fn plan_at_once(&self, op: &Op) -> Option<Plan> {
        let plan = Plan::new(self.client.routes(), self.hash);
        let may_send = plan.routes.snapshot.check_versions(&op.action).is_ok()
            && self.prepare_to_send(&plan, op, Until::Settled);
        may_send.then_some(plan)
    }

    /// Returns whether `op` may be sent now. If so, it is noted for the members that will miss it.
    fn prepare_to_send(&self, plan: &Plan, op: &Op, until: Until) -> bool {
        self.may_send(plan, op, until) && self.note_for_absent_owners(plan, op)
    }

    fn may_send(&self, plan: &Plan, op: &Op, until: Until) -> bool {
        match until {
            Until::Settled => plan.is_settled_for(&op.group, self.hash),
            Until::Ready => plan.is_ready(),
        }
    }

    /// Notes the key for each member that would own it but is down, so that it forgets the key
    /// when it returns. Returns false if the note might not reach it; the write must then wait.
    fn note_for_absent_owners(&self, Plan { routes, owners }: &Plan, op: &Op) -> bool {
        let changes_no_entry =
            matches!(op.action, Action::AskToLoad { .. } | Action::GiveUpLoad { .. });
        if owners.skipped.is_empty() || changes_no_entry {
            return true;
        }
        let (snapshot, fingerprint) = (&routes.snapshot, op.fingerprint());
        // A returning node waits only for the reports of the routers that the view lists.
        if !snapshot.is_reporter {
            return false;
        }
        let note =
            || owners.skipped.iter().for_each(|&at| snapshot.nodes[at].peer.miss(fingerprint));
        self.client.cluster.while_at(snapshot.placement.view.epoch, note).is_some()
    }
}
