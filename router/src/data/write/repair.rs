//! Makes the owners of a key agree when plain copying did not.

use super::copies::{Copied, put_copy};
use super::plan::{KeyWriter, Plan, Until};
use crate::data::link::Delivery;
use ringcache_common::error::Error;
use ringcache_common::link::{Action, Level, Op, Outcome, Terms};
use std::time::Duration;
use tokio::time::{Instant, sleep};

/// How often to read a key again for an owner that is unsure of its copy. It has none meanwhile.
const TRIES_WHILE_UNSURE: u32 = 3;
/// How long an edit that is handed to a new primary waits there for the edit before it.
const WAIT_FOR_AN_EARLIER_EDIT: Duration = Duration::from_millis(250);

impl KeyWriter<'_> {
    /// An owner was unsure of `copy`. This sends all of them what the primary has now.
    pub async fn repair(&mut self, copy: Op) -> Result<(), Error> {
        self.reconcile(copy, None, true).await
    }

    /// `copy` is the result of a write that cannot run again, and its copying was interrupted.
    /// This hands it from view to view until all owners of one have it. A conditional change of
    /// expiry can stand for its own result: an owner that meets the condition has not had it.
    ///
    /// The copy of an edit needs this even if it has `ended` as unsure. An owner that could not follow
    /// the edit keeps its older table, and may be the primary by now, so [`Self::repair`] would
    /// lose the edit.
    pub(super) async fn carry_over(
        &mut self,
        copy: Op,
        ran_under: Plan,
        ended: Copied,
    ) -> Result<(), Error> {
        // An edit is handed on as it is, until an owner cannot follow it. Its table may be large. A whole
        // value is fetched anew, or an owner that lacks the key could store what has been replaced by now.
        let goes_as_it_is = matches!(copy.action, Action::EditCopy(_) | Action::DropCopy { .. });
        let needs_whole = ended == Copied::Unsure || !goes_as_it_is;
        self.reconcile(copy, Some(ran_under), needs_whole).await
    }

    /// `known_under` is the latest plan whose primary is known to have a result that must not
    /// be lost. With `needs_whole`, the others get what that owner has now, in place of `copy`.
    async fn reconcile(
        &mut self,
        mut copy: Op,
        mut known_under: Option<Plan>,
        mut needs_whole: bool,
    ) -> Result<(), Error> {
        // A result that is carried over does not wait for the view to settle, so that it reaches
        // the new owners before the writes that do wait.
        let until = if known_under.is_some() { Until::Ready } else { Until::Settled };
        let terms = match &copy.action {
            Action::Expire { terms, .. } => *terms,
            other => other.terms_of_copy().copied().unwrap_or_default(),
        };
        let mut unsure_tries = 0;
        while unsure_tries < TRIES_WHILE_UNSURE {
            let plan = self.plan(&copy, until).await?;
            let primary_has_result = match &known_under {
                Some(before) => self.bring_to_primary(&copy, before, &plan).await?,
                None => true,
            };
            let may_have_new_owners =
                |before: &Plan| plan.last_change() > before.placement().view.serial();
            needs_whole |= copy.action.makes_a_table()
                && known_under.as_ref().is_some_and(may_have_new_owners);
            let latest = match (primary_has_result, needs_whole) {
                (true, true) => self.fetch(&plan, &copy, terms).await,
                (true, false) => Some(copy.clone()),
                (false, _) => None,
            };
            let Some(latest) = latest else {
                self.wait(&plan).await?;
                continue;
            };
            copy = latest;
            self.client.cluster.counters.whole_copies.inc_by(needs_whole.into());
            match self.copy_to(&plan.routes, plan.other_owners(), &copy).await {
                Copied::Everywhere => break,
                Copied::Unsure if !needs_whole => needs_whole = true,
                Copied::Unsure => unsure_tries += 1,
                Copied::Interrupted => self.wait(&plan).await?,
            }
            known_under = known_under.and(Some(plan));
        }
        if unsure_tries == TRIES_WHILE_UNSURE {
            let cause = "an owner could not tell whether its copy was the latest".into();
            self.do_without(&self.client.routes(), &copy, cause).await?;
        }
        // Like any write, it is acknowledged only once no old owner can be read.
        self.plan(&copy, Until::Settled).await.map(drop)
    }

    /// What the primary has now, as a copy for the others.
    pub(super) async fn fetch(&self, plan: &Plan, op: &Op, terms: Terms) -> Option<Op> {
        let fetch = op.with(Action::Fetch { room: self.client.limits.max_value });
        let Delivery::Answered { outcome, .. } = self.send_to_primary(plan, fetch).delivery().await
        else {
            return None;
        };
        let Outcome::Fetched { entry, timestamp } = outcome else { return None };
        Some(op.with(match entry {
            Some(entry) => put_copy(entry, timestamp, terms),
            // By the clock, this could remove a later result that is yet to be handed to the primary.
            None => {
                Action::DropCopy { timestamp: op.action.version_of_copy().unwrap_or(timestamp) }
            }
        }))
    }

    /// Sees to it that the primary `now` has `copy` or a result that follows from it.
    /// Returns false if that should be tried again.
    async fn bring_to_primary(&self, copy: &Op, before: &Plan, now: &Plan) -> Result<bool, Error> {
        let (view, then) = (&now.placement().view, before.placement().view.serial());
        // Later views that have no bearing on this key, such as a router's arrival, do not count.
        let (first, has_missed_no_change) = (now.primary(), now.last_change() <= then.next());
        let is_same_process = first.boot == before.primary().boot;
        let has_not_lost_the_key =
            has_missed_no_change || first.changed_at <= then && view.synced_at <= then;
        if is_same_process && has_not_lost_the_key {
            return Ok(true);
        }
        // Otherwise writes may have been made meanwhile that know nothing of this one.
        let took_over_directly = has_missed_no_change && before.includes(first);
        let level = now.routes.snapshot.nodes[now.owners.all[0]].level;
        let would_lose_flags = copy.action.level() > level;
        let group = copy.group.label();
        let would_outlive_its_index = view.protects(&group)
            && view.has_emptied(&group, then)
            && !now.placement().is_an_index(copy);
        if !took_over_directly || would_lose_flags || would_outlive_its_index {
            return Err(Error::InDoubt);
        }
        // After a further view, a node before version 0.3 no longer tells its own later writes,
        // which know nothing of this one, from later copies, which follow from it.
        let knows_its_own_writes = level >= Level::OneTrip || view.serial() <= then.next();
        match self.deliver_to_new_primary(copy, now).await {
            Delivery::Answered { outcome: Outcome::Done | Outcome::Retimed { .. }, .. } => Ok(true),
            Delivery::Answered { outcome: Outcome::Superseded, .. } if knows_its_own_writes => {
                Ok(true)
            }
            Delivery::Answered { .. } | Delivery::Refused(_) => Err(Error::InDoubt),
            Delivery::NotRun(_) | Delivery::Unknown(_) => Ok(false),
        }
    }

    /// A node that lacks the edit before `copy` soon asks for the whole table, which the old primary
    /// can no longer give. But another router is handing that edit over too, so this waits for it.
    async fn deliver_to_new_primary(&self, copy: &Op, plan: &Plan) -> Delivery {
        let deadline = Instant::now() + WAIT_FOR_AN_EARLIER_EDIT;
        loop {
            let delivery = self.deliver_copy(&plan.routes, plan.owners.all[0], copy).await;
            let lacks_an_edit = matches!(copy.action, Action::EditCopy(_))
                && matches!(delivery, Delivery::Answered { outcome: Outcome::Unsure, .. });
            if !lacks_an_edit || Instant::now() >= deadline {
                return delivery;
            }
            sleep(Duration::from_millis(1)).await;
        }
    }
}
