//! Makes the owners of a key agree after plain copying has failed. There are two ways.
//!
//! A *repair* sends the other owners the entry as the primary has it now. It is for an owner that
//! is *unsure*, which means that the owner cannot tell whether it may apply a copy.
//!
//! To *carry over* a result is to keep delivering it while the view changes, until all owners of
//! one view have it. If the key gets a new primary meanwhile, the result goes to that primary
//! first. This is for a write that has run, and that cannot or should not run again.

use super::copies::{Copied, put_copy};
use super::plan::{KeyWriter, Plan, Until};
use crate::data::link::Delivery;
use ringcache_common::error::Error;
use ringcache_common::link::{Action, Level, Op, Outcome, Terms};
use std::time::Duration;
use tokio::time::{Instant, sleep};

/// How often the whole entry is fetched and sent while an owner stays unsure. After that, the owner
/// is left without the key. That is safe: an owner is unsure of a whole entry only if it has none.
const TRIES_WHILE_UNSURE: u32 = 3;
/// How long an edit that is carried over to a new primary waits there for the edit before it. After
/// that, the write is in doubt.
const WAIT_FOR_AN_EARLIER_EDIT: Duration = Duration::from_millis(250);

/// The state of a repair, or of carrying a result over.
struct Reconciliation {
    /// The copy that was last sent to the other owners.
    copy: Op,
    /// The terms for a copy that is built from a fetched entry.
    terms: Terms,
    /// When a result is carried over, the latest plan whose primary is known to have the result.
    /// `None` in a repair, which accepts whatever the current primary has.
    known_under: Option<Plan>,
    /// Whether the other owners get the primary's whole current entry in place of `copy`.
    needs_whole: bool,
}

impl Reconciliation {
    fn new(copy: Op, known_under: Option<Plan>, needs_whole: bool) -> Self {
        let terms = match &copy.action {
            Action::Expire { terms, .. } => *terms,
            other => other.terms_of_copy().copied().unwrap_or_default(),
        };
        Self { copy, terms, known_under, needs_whole }
    }
}

/// Whether the current primary has a result that is being carried over.
#[derive(PartialEq)]
enum Handover {
    /// The primary has the result, or a later result that includes it.
    Done,
    /// The primary did not answer, so the handover must be tried again.
    Unanswered,
}

impl KeyWriter<'_> {
    /// Sends all other owners the entry as the primary has it now, after an owner has been unsure
    /// of `copy`.
    pub async fn repair(&mut self, copy: Op) -> Result<(), Error> {
        self.reconcile(&mut Reconciliation::new(copy, None, true)).await
    }

    /// Carries `copy` from view to view until all owners of one view have it. `copy` is the result
    /// of a write that ran under the plan `ran_under`, and whose copying ended as `copied`. Fails
    /// with [`Error::InDoubt`] if a new primary cannot safely be given the result.
    ///
    /// `copy` may also be a conditional [`Action::Expire`] whose entry could not be fetched. That
    /// op can serve as its own copy, since an owner that meets the condition has not run it yet.
    ///
    /// An edit must be carried over even if an owner was only unsure. Say that the edit made
    /// version 7 on primary P, and that owner Q, which has version 5, could not apply it. If P then
    /// fails, Q becomes the primary. [`Self::repair`] would spread Q's version 5, and the edit
    /// would be acknowledged although it is lost.
    pub(super) async fn carry_over(
        &mut self,
        copy: Op,
        ran_under: Plan,
        copied: Copied,
    ) -> Result<(), Error> {
        // A removal is sent as it is. So is an edit, whose table may be large, until an owner
        // cannot apply it. But a whole value is fetched anew. Say that `copy` has k = 1, and that
        // another router has written k = 2 since. A new owner that lacks k would store the old 1.
        let can_be_sent_as_it_is =
            matches!(copy.action, Action::EditCopy(_) | Action::DropCopy { .. });
        let needs_whole = copied == Copied::Unsure || !can_be_sent_as_it_is;
        self.reconcile(&mut Reconciliation::new(copy, Some(ran_under), needs_whole)).await
    }

    /// Sends copies under one plan after another, until all owners of a plan have taken a copy or
    /// an owner has been unsure [`TRIES_WHILE_UNSURE`] times. Then waits for the view to settle.
    async fn reconcile(&mut self, state: &mut Reconciliation) -> Result<(), Error> {
        // A result that is carried over does not wait for the view to settle. New writes do wait,
        // so the result reaches the new owners first, and those writes build on it.
        let until = if state.known_under.is_some() { Until::Ready } else { Until::Settled };
        let mut unsure_tries = 0;
        while unsure_tries < TRIES_WHILE_UNSURE {
            let plan = self.plan(&state.copy, until).await?;
            let Some(copy) = self.next_copy(state, &plan).await? else {
                self.wait(&plan).await?;
                continue;
            };
            state.copy = copy;
            if state.needs_whole {
                self.client.cluster.counters.whole_copies.inc();
            }
            match self.copy_to(&plan.routes, plan.other_owners(), &state.copy).await {
                Copied::Everywhere => break,
                Copied::Unsure if !state.needs_whole => state.needs_whole = true,
                Copied::Unsure => unsure_tries += 1,
                Copied::Interrupted => self.wait(&plan).await?,
            }
            if state.known_under.is_some() {
                state.known_under = Some(plan);
            }
        }
        if unsure_tries == TRIES_WHILE_UNSURE {
            let cause = "an owner could not tell whether its copy was the latest".into();
            self.accept_missing_copy(&self.client.routes(), &state.copy, cause).await?;
        }
        // Like any write, this write is acknowledged only once no former owner can be read.
        self.plan(&state.copy, Until::Settled).await.map(drop)
    }

    /// Returns the copy to send to the other owners of `plan`. A result that is being carried over
    /// is first handed to the plan's primary. Returns `None` if the primary does not answer.
    async fn next_copy(
        &self,
        state: &mut Reconciliation,
        plan: &Plan,
    ) -> Result<Option<Op>, Error> {
        if let Some(before) = &state.known_under {
            let handover = self.hand_to_primary(&state.copy, before, plan).await?;
            // The edit that created a table needs no earlier version. As with a whole value, a new
            // owner that lacks the key would store it even if it has been replaced by now.
            let may_have_new_owners = plan.last_change() > before.serial();
            state.needs_whole |= state.copy.action.makes_a_table() && may_have_new_owners;
            if handover == Handover::Unanswered {
                return Ok(None);
            }
        }
        if state.needs_whole {
            Ok(self.fetch_copy(plan, &state.copy, state.terms).await)
        } else {
            Ok(Some(state.copy.clone()))
        }
    }

    /// Reads the key of `op` from the primary, and returns the copy that makes another owner match:
    /// one that stores the entry, or one that removes the key if the primary has no entry. Returns
    /// `None` if the primary does not answer the read.
    pub(super) async fn fetch_copy(&self, plan: &Plan, op: &Op, terms: Terms) -> Option<Op> {
        let fetch = op.with(Action::Fetch { reply_limit: self.client.limits.max_value });
        let Delivery::Answered { outcome, .. } = self.send_to_primary(plan, fetch).delivery().await
        else {
            return None;
        };
        let Outcome::Fetched { entry, timestamp } = outcome else { return None };
        Some(op.with(match entry {
            Some(entry) => put_copy(entry, timestamp, terms),
            // The removal is dated by this write's version where there is one, and not by the
            // primary's clock. Say that this write made version 6, that the new primary's clock
            // reads 9, and that another router has yet to carry version 7 over to that primary. A
            // removal as of 9 would wipe version 7 from the other owners.
            None => {
                Action::DropCopy { timestamp: op.action.version_of_copy().unwrap_or(timestamp) }
            }
        }))
    }

    /// Makes sure that the primary of the plan `now` has `copy`, or a later result that includes
    /// it. The primary of the plan `before` is known to have `copy`.
    ///
    /// Fails with [`Error::InDoubt`] if the new primary must not be given the copy, or refuses it.
    /// The new primary refuses if it has itself run a later write that knew nothing of this one.
    async fn hand_to_primary(
        &self,
        copy: &Op,
        before: &Plan,
        now: &Plan,
    ) -> Result<Handover, Error> {
        if has_primary_kept_key(before, now, self.hash) {
            return Ok(Handover::Done);
        }
        let level = now.routes.snapshot.nodes[now.primary_index()].level;
        let would_lose_flags = copy.action.level() > level;
        if would_outlast_an_emptying(copy, before, now) {
            log::trace!("a result is not carried over the emptying of its protected group");
            return Err(Error::InDoubt);
        } else if !has_taken_over_directly(before, now) || would_lose_flags {
            return Err(Error::InDoubt);
        }
        // A node that has a later entry answers `Overtaken` if it ran that write itself, without
        // this result. It answers `Superseded` if the entry came as a copy, and so includes this
        // result. A node before version 0.3 can tell the two apart only until the view changes
        // again.
        let knows_its_own_writes =
            level >= Level::OrderedBatches || now.serial() <= before.serial().next();
        match self.deliver_to_new_primary(copy, now).await {
            Delivery::Answered {
                outcome: Outcome::Done | Outcome::ExpiryChanged { .. }, ..
            } => Ok(Handover::Done),
            Delivery::Answered { outcome: Outcome::Superseded, .. } if knows_its_own_writes => {
                Ok(Handover::Done)
            }
            Delivery::Answered { .. } | Delivery::Refused(_) => Err(Error::InDoubt),
            Delivery::NotRun(_) | Delivery::Unknown(_) => Ok(Handover::Unanswered),
        }
    }

    /// Sends `copy` to the primary of `plan`. If that node lacks the edit before `copy`, keeps
    /// sending for up to [`WAIT_FOR_AN_EARLIER_EDIT`].
    ///
    /// Say that routers A and B made versions 6 and 7 on the old primary, and that B's edit reaches
    /// the new primary first. The new primary soon answers that it needs the whole table, which the
    /// old primary can no longer give. But A is carrying its edit over too, so B waits for A.
    async fn deliver_to_new_primary(&self, copy: &Op, plan: &Plan) -> Delivery {
        let deadline = Instant::now() + WAIT_FOR_AN_EARLIER_EDIT;
        loop {
            let delivery = self.deliver_copy(&plan.routes, plan.primary_index(), copy).await;
            let lacks_an_edit = matches!(copy.action, Action::EditCopy(_))
                && matches!(delivery, Delivery::Answered { outcome: Outcome::Unsure, .. });
            if !lacks_an_edit || Instant::now() >= deadline {
                return delivery;
            }
            log::trace!("an edit waits at the new primary for the edit before it");
            sleep(Duration::from_millis(1)).await;
        }
    }
}

/// Whether nothing that bears on the key has changed between the two plans, except perhaps in the
/// view that came right after `before`. Other views, such as one that adds a router, do not count.
fn has_missed_no_change(before: &Plan, now: &Plan) -> bool {
    now.last_change() <= before.serial().next()
}

/// Whether both plans have the same process as their primary, and that process cannot have lost the
/// key with this ring hash in a view between them.
fn has_primary_kept_key(before: &Plan, now: &Plan, hash: u32) -> bool {
    if now.primary().boot != before.primary().boot {
        return false;
    } else if has_missed_no_change(before, now) {
        return true;
    }
    let has_stayed_primary =
        now.placement().has_been_primary_since(now.primary_index(), hash, before.serial());
    if has_stayed_primary {
        log::trace!("a primary has kept its key through several changes of view");
    }
    has_stayed_primary
}

/// Whether the primary of `now` was an owner under `before`, and took over the key in the very next
/// view. Only then can that primary tell whether a write has been made without the carried result.
///
/// Say that router A's `INCR k` takes k from 5 to 6 on node P, which fails before the result is
/// copied. Node Q takes over, and router B's `INCR k` takes k from 5 to 6 there. Q would refuse A's
/// copy as overtaken. But if Q fails too, node R has only a later copy from Q, and would answer
/// that A's copy is superseded. Both increments would be acknowledged, and one would be lost.
fn has_taken_over_directly(before: &Plan, now: &Plan) -> bool {
    has_missed_no_change(before, now) && before.includes(now.primary())
}

/// Whether `copy` is for a protected group that has been emptied since the plan `before`.
///
/// Delivering such a copy could bring an entry back without the index that lists it, and the
/// application could then never invalidate the entry. An index must not come back either. Later
/// writes of the index may have been acknowledged before the emptying, and the copy lacks them.
fn would_outlast_an_emptying(copy: &Op, before: &Plan, now: &Plan) -> bool {
    let view = &now.placement().view;
    let group = copy.group.label();
    view.protects(&group) && view.has_emptied(&group, before.serial())
}
