//! What the network changes in the messages that it carries.

use crate::world::{Machine, World};
use bytes::Bytes;
use ringcache_common::ids::RouterId;
use ringcache_common::key::Key;
use ringcache_common::link::{
    Action, Assignment, Batch, Condition, Content, Control, Flags, ListKeys, Lock, Message, Op,
    Outcome, Reply, Report, Route, Status,
};
use ringcache_common::ranges::Ranges;
use ringcache_node::{Node, Now};

/// A safeguard that the network takes out of the messages, to show that the checker notices.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Sabotage {
    #[default]
    None,
    /// Nodes are told to keep all that they have.
    NoForgetting,
    /// Nodes are not told which writes they missed.
    NoReports,
    /// Late batches pass for current ones.
    NoFence,
    /// A router's clock stands still while its machine is suspended.
    StoppedClock,
    /// Nodes are not told the view's serial, and count on from the latest clock that they saw.
    UnmarkedTags,
    /// Each node leaves the first half of its keys out of a listing.
    ShortLists,
    /// A node passes off any state file as that of the process before it.
    AnyStateWillDo,
    /// No node says that a router is using it.
    NeverInUse,
    /// Nodes are not told that a batch is ordered.
    NoOrder,
    /// An update's write applies whatever has become of the entry.
    AnyVersionWillDo,
    /// A batch that is sent again passes for a new one.
    NoMemoryOfBatches,
    /// The copy of a hash arrives as a string.
    CopiesHaveNoKind,
    /// A connection's requests do not say which keys they use.
    NoClaims,
    /// A flush with no reply closes no gate.
    NoFlushGate,
    /// Nodes are not told which groups were listed while they were out.
    NoListedGroups,
    /// A node that has forgotten a batch's outcomes does not say that the batch has run.
    SilentForgetting,
    /// A node that comes after its router has started drops its view along with its entries.
    NoLateViews,
    /// Nodes are not told which groups are protected, and so evict indexes.
    NoPinning,
    /// Nodes are not told to empty a group that may have lost an index.
    NoEmptying,
    /// Nodes keep ordinary entries just after such an emptying.
    NoQuietTime,
    /// A refused write of an index has no consequence.
    SilentRefusals,
    /// No miss is counted.
    NoCountedMisses,
    /// Nodes are not told which keys have come from another owner.
    NoGainedKeys,
    /// A fill under a lease is stored whatever has become of the lease.
    AnyLeaseWillDo,
    /// A write that is sent again does not say so.
    SilentRepeats,
    /// A copy of an edit that is still waiting for the edit before it counts as applied.
    EarlyPassesForDone,
    /// Such a copy has the whole table sent at once.
    NoWaitForEarlierEdits,
    /// An edit that has changed nothing does not wait for the other owners to have its version.
    NoCopyWithoutAChange,
    /// A node keeps an update's steps whatever their results.
    AnyPredictionWillDo,
    /// A plain read is answered although its key is locked.
    ReadsPassLocks,
    /// A write whose lock has lapsed is given a new lock.
    LapsedLocksWillDo,
    /// A key that is moving is locked on its primary alone.
    NoSpareLocks,
    /// No node says that a lock has been abandoned.
    SilentAbandonment,
}

impl World {
    pub fn tamper_with_reply(
        &self,
        machine: &Machine,
        route: Route,
        call: &Bytes,
        reply: Bytes,
    ) -> Bytes {
        let status = || Status::decode(&reply).unwrap();
        let changed = match (self.sabotage, route) {
            (Sabotage::AnyStateWillDo, Route::Control) => {
                Status { resumes: status().resumes.and(machine.last_boot.get()), ..status() }
            }
            (Sabotage::SilentAbandonment, Route::Control) => {
                Status { abandoned: Vec::new(), ..status() }
            }
            (Sabotage::NeverInUse, Route::Control) => Status { is_in_use: false, ..status() },
            (Sabotage::SilentForgetting, Route::Batch) => {
                let Ok(Reply { clock, has_run_before: true, .. }) =
                    Reply::decode(&reply, [].iter())
                else {
                    return reply;
                };
                return Reply { clock, ..Reply::default() }.encode(0).into();
            }
            (Sabotage::EarlyPassesForDone | Sabotage::NoWaitForEarlierEdits, Route::Batch) => {
                let ops = Batch::decode(call).unwrap().ops;
                let mut reply =
                    Reply::decode(&reply, ops.iter().flatten().map(|op| &op.action)).unwrap();
                let passes = self.sabotage == Sabotage::EarlyPassesForDone;
                for early in reply.outcomes.iter_mut().filter(|it| **it == Outcome::Early) {
                    *early = if passes { Outcome::Done } else { Outcome::Unsure };
                }
                return reply.encode(0).into();
            }
            _ => return reply,
        };
        changed.encode().into()
    }

    pub fn tamper(&self, node: &Node, route: Route, body: Bytes, now: Now) -> Bytes {
        match (self.sabotage, route) {
            (Sabotage::NoForgetting | Sabotage::NoReports, Route::Control) => {
                let mut control = Control::decode(&body).unwrap();
                match (&mut control.assignment, self.sabotage) {
                    (Some(assignment), Sabotage::NoForgetting) => assignment.keep = Ranges::all(),
                    (_, Sabotage::NoReports) => {
                        control.report = control
                            .report
                            .map(|_| Report::Known { keys: Vec::new(), groups: Vec::new() })
                    }
                    _ => {}
                }
                control.encode().into()
            }
            (Sabotage::NoListedGroups, Route::Control) => {
                let mut control = Control::decode(&body).unwrap();
                if let Some(Report::Known { groups, .. }) = &mut control.report {
                    groups.clear();
                }
                control.encode().into()
            }
            (Sabotage::UnmarkedTags, Route::Control) => {
                let mut control = Control::decode(&body).unwrap();
                control.assignment.iter_mut().for_each(|assignment| assignment.serial = None);
                control.encode().into()
            }
            (
                Sabotage::NoPinning
                | Sabotage::NoEmptying
                | Sabotage::NoQuietTime
                | Sabotage::NoGainedKeys,
                Route::Control,
            ) => {
                let mut control = Control::decode(&body).unwrap();
                control.assignment.iter_mut().for_each(|it| weaken_rules(it, self.sabotage));
                control.encode().into()
            }
            (Sabotage::NoFence, Route::Batch) => {
                let status = node.handle(Route::Control, &Bytes::new(), now).unwrap();
                let mut batch = Batch::decode(&body).unwrap();
                batch.head.epoch = Status::decode(&status.into()).unwrap().epoch;
                batch.head.router = RouterId(fastrand::u64(1..));
                batch.encode().into()
            }
            (Sabotage::LapsedLocksWillDo, Route::Batch) => {
                let Batch { mut head, ops, shared_reads } = Batch::decode(&body).unwrap();
                let is_a_locked_write =
                    |op: &Op| op.lock.is_some() && matches!(op.action, Action::Set { .. });
                let lock = |op: Op| Some(op.with(Action::Lock(Lock::default())));
                let ops = ops.into_iter().flatten().filter(is_a_locked_write).map(lock).collect();
                head.link = fastrand::u64(..);
                node.handle(route, &Batch { head, ops, shared_reads }.encode().into(), now)
                    .unwrap();
                body
            }
            (Sabotage::ShortLists, Route::Keys) => {
                let mut list = ListKeys::decode(&body).unwrap();
                list.cursor.position = list.cursor.position.max(1 << 63);
                list.encode().into()
            }
            (
                Sabotage::NoOrder
                | Sabotage::AnyVersionWillDo
                | Sabotage::NoMemoryOfBatches
                | Sabotage::CopiesHaveNoKind
                | Sabotage::NoCountedMisses
                | Sabotage::AnyLeaseWillDo
                | Sabotage::SilentRepeats
                | Sabotage::NoCopyWithoutAChange
                | Sabotage::AnyPredictionWillDo
                | Sabotage::ReadsPassLocks
                | Sabotage::NoSpareLocks,
                Route::Batch,
            ) => {
                let mut batch = Batch::decode(&body).unwrap();
                match self.sabotage {
                    Sabotage::NoOrder => batch.head.is_ordered = false,
                    Sabotage::NoMemoryOfBatches => batch.head.link = fastrand::u64(..),
                    Sabotage::CopiesHaveNoKind => {
                        batch.ops.iter_mut().flatten().for_each(drop_kind)
                    }
                    Sabotage::NoCountedMisses => {
                        batch.ops.iter_mut().flatten().for_each(drop_count)
                    }
                    Sabotage::AnyLeaseWillDo => batch.ops.iter_mut().flatten().for_each(drop_lease),
                    Sabotage::SilentRepeats => batch.ops.iter_mut().flatten().for_each(drop_repeat),
                    Sabotage::NoCopyWithoutAChange => {
                        batch.ops.iter_mut().flatten().for_each(drop_idle_copy)
                    }
                    Sabotage::AnyPredictionWillDo => {
                        batch.ops.iter_mut().flatten().for_each(drop_expectation)
                    }
                    Sabotage::ReadsPassLocks => batch.ops.iter_mut().flatten().for_each(pass_locks),
                    Sabotage::NoSpareLocks => {
                        batch.ops.iter_mut().flatten().for_each(misplace_spare)
                    }
                    _ => batch.ops.iter_mut().flatten().for_each(drop_version),
                }
                batch.encode().into()
            }
            (_, Route::Batch) if self.is_cramped.get() => {
                let mut batch = Batch::decode(&body).unwrap();
                batch.head.reply_limit = 0;
                // By its number, so that a repeat ends at the same op.
                batch.ops.truncate(1 + batch.head.number as usize % 4);
                batch.encode().into()
            }
            _ => body,
        }
    }
}

fn weaken_rules(assignment: &mut Assignment, sabotage: Sabotage) {
    match sabotage {
        Sabotage::NoPinning => {
            assignment.rules.values_mut().for_each(|rules| rules.protects_indexes = false)
        }
        Sabotage::NoEmptying => {
            assignment.emptied.retain(|group| !assignment.without_indexes.contains(group))
        }
        Sabotage::NoQuietTime => assignment.without_indexes.clear(),
        _ => assignment.gained = Ranges::default(),
    }
}

fn drop_count(op: &mut Op) {
    if let Action::Get { counts_miss, .. } = &mut op.action {
        *counts_miss = false;
    }
}

fn drop_lease(op: &mut Op) {
    if let Action::Fill { content: Content::Value(value), terms, .. } = op.action.clone() {
        op.action = Action::Set { value, terms, keeps_ttl: false, condition: Condition::Always };
    }
}

fn drop_version(op: &mut Op) {
    if let Action::Set { condition: condition @ Condition::Unchanged(_), .. } = &mut op.action {
        *condition = Condition::Always;
    }
}

fn drop_kind(op: &mut Op) {
    if let Action::PutCopy(replica) = &mut op.action {
        replica.terms.flags = Flags::NONE;
    }
}

fn drop_idle_copy(op: &mut Op) {
    if matches!(&op.action, Action::EditCopy(copy) if copy.base == copy.version) {
        op.action = Action::MarkUsed;
    }
}

fn drop_expectation(op: &mut Op) {
    if let Action::Edit(edit) = &mut op.action {
        edit.expects = None;
    }
}

fn drop_repeat(op: &mut Op) {
    if let Action::Set { terms, .. } = &mut op.action {
        terms.is_a_repeat = false;
    }
}

fn pass_locks(op: &mut Op) {
    if op.lock.is_none() && matches!(op.action, Action::Get { .. }) {
        op.action = Action::Fetch { reply_limit: 0 };
    }
}

fn misplace_spare(op: &mut Op) {
    if let Action::Lock(Lock { is_spare: true, .. }) = op.action {
        op.key = Key::new(fastrand::u64(..).to_string()).unwrap();
        op.group = Default::default();
    }
}
