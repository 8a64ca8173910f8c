//! Writes the drafts of a run that counts. Each write ends the lock on its key.
//!
//! A write cannot be taken back, so if a node refused one write, the update would stay half done.
//! Before it sends the first write, the router therefore checks the sizes of the values, and
//! whether an entry is about to expire. A write can still fail at a protected group's limit for
//! indexes, or if its node has no memory to unpack a large table.

use super::drafts::{Drafts, Slot};
use super::entries::{Entries, LockedEntry};
use crate::commands::update::draft::Commit;
use crate::commands::update::remote::{ANY_VERSION, KnownResults, Steps};
use crate::commands::update::runner::TIME_LIMIT;
use crate::commands::{Commands, Draft};
use crate::data::{Client, GroupKey, Limits, Locks, OPS_AT_A_TIME, RENEWAL_INTERVAL};
use futures_util::{StreamExt, stream};
use ringcache_common::command::{Ttl, Write, unexpected};
use ringcache_common::error::Error;
use ringcache_common::key::Key;
use ringcache_common::link::{Action, Condition, EntryKind, GroupName, LOCK_TERM, Op, Outcome};
use std::collections::BTreeSet;
use std::rc::Rc;
use std::time::Duration;
use tokio::time::{Instant, sleep, timeout_at};

/// An entry with less time left than this could expire before a change of its expiry reaches the
/// node. Such a change is therefore sent together with the whole value.
const TIME_FOR_A_WRITE: Duration = Duration::from_millis(200);
/// The pause before a write is sent again, after it has been refused for overload.
const PAUSE_UNDER_LOAD: Duration = Duration::from_millis(10);

/// An op that makes one key match its draft.
struct PlannedOp {
    op: Op,
    /// The most bytes that the op's steps add to a table which has stayed on its node.
    growth: usize,
}

/// The write of one key in a commit.
struct KeyWrite {
    group_key: GroupKey,
    /// The op, under the key's lock.
    op: Op,
    /// See [`PlannedOp::growth`].
    growth: usize,
    /// Whether the key's present entry has less than [`TIME_FOR_A_WRITE`] left.
    is_about_to_expire: bool,
}

impl KeyWrite {
    /// Whether the op gives the entry a new expiry without carrying the value. Such an op has no
    /// effect if the entry expires first.
    fn sets_expiry_without_value(&self) -> bool {
        match &self.op.action {
            Action::Expire { .. } => true,
            Action::Edit(edit) => !edit.keeps_ttl,
            _ => false,
        }
    }

    /// Whether the router must fetch the whole value, of `size` bytes, and run the edits again.
    /// That is so if the steps might grow the table past `max_size`, which only the whole table can
    /// show, or if the entry might expire before its new expiry arrives.
    fn needs_whole_value(&self, size: u32, max_size: u64) -> bool {
        let grown_size = (size as usize + self.growth) as u64;
        let may_outgrow = self.growth > 0 && grown_size > max_size;
        may_outgrow || self.is_about_to_expire && self.sets_expiry_without_value()
    }
}

/// Makes the keys match `drafts`. Returns false, with nothing written, if the edits must run again.
pub async fn try_commit(
    commands: &Commands,
    entries: &mut Entries,
    drafts: Drafts,
) -> Result<bool, Error> {
    let mut writes = Vec::new();
    for slot in drafts.slots {
        writes.extend(plan_write(commands, entries, slot));
    }
    if !check_writes(entries, &writes)? {
        return Ok(false);
    }
    let is_single_write = writes.len() == 1;
    let groups = Vec::from_iter(writes.iter().map(|write| write.op.group.clone()));
    match write_all(entries, writes).await {
        Ok(()) => Ok(true),
        Err(error) if is_single_write => Err(error),
        Err(error) => Err(report_partial_update(commands, groups, error)),
    }
}

/// Returns the write for the key of `slot`, or `None` if the run has not used the key or the key
/// needs no write.
fn plan_write(commands: &Commands, entries: &Entries, slot: Slot) -> Option<KeyWrite> {
    let Slot { group_key, mut draft, needed, .. } = slot;
    let locked = entries.by_key.get(&group_key).filter(|_| needed.is_some())?;
    if let Some(kind) = draft.kind_if_changed() {
        commands.cache.warn_if_index_is_unprotected(kind, &locked.group);
    }
    let is_about_to_expire = locked.time_left().is_some_and(|left| left < TIME_FOR_A_WRITE);
    if is_about_to_expire && !locked.grant.lacks_value() {
        draft.rewrite_value_if_expiry_changed();
    }
    let PlannedOp { op, growth } = plan_op(entries.client(), &group_key.1, locked, draft)?;
    let op = Op { lock: entries.locks.id_of(&group_key), ..op };
    Some(KeyWrite { group_key, op, growth, is_about_to_expire })
}

/// Returns the op that makes a locked key match `draft`, or `None` if the key needs no write.
fn plan_op(client: &Client, key: &Key, locked: &LockedEntry, draft: Draft) -> Option<PlannedOp> {
    let group = &locked.group;
    let kind = locked.kind();
    let unchanged = draft.condition();
    let apply_steps = |steps: Steps, ttl| {
        let mut edit = steps.to_edit(group, kind, ttl, ANY_VERSION, &client.limits);
        // The predictions have been checked under the lock, and a node does not send results that
        // are as predicted. So the op can allow their full size with no memory reserved for them.
        edit.reply_limit = Some(steps.predictions().len().try_into().unwrap_or(u32::MAX));
        PlannedOp { op: group.op(key.clone(), Action::Edit(edit)), growth: steps.added_bytes() }
    };
    let has_written_members = draft.has_written_members && kind != EntryKind::String;
    match draft.into_commit() {
        // The steps found nothing to change, but the earlier edit that made the table so may not
        // have reached the other owners. An edit with no steps ends only when they have that
        // version.
        Commit::Nothing if has_written_members && client.copies_edits() => {
            Some(apply_steps(Steps::new(KnownResults::none()), Ttl::Kept))
        }
        Commit::Nothing => None,
        Commit::Steps { steps, ttl } if ttl == Ttl::Kept && !steps.writes() => None,
        Commit::Steps { steps, ttl } => Some(apply_steps(steps, ttl)),
        Commit::Write(write) | Commit::StepsAndWrite(_, write) => {
            // The lock keeps off other writes, but the entry can still expire. A write that keeps
            // the expiry must then not apply, or the value would live on with the group's TTL.
            let keeps_ttl = matches!(write, Write::Set { ttl: Ttl::Kept, .. });
            let condition = if keeps_ttl { unchanged } else { Condition::Always };
            Some(PlannedOp { op: group.write_op(key.clone(), write, condition), growth: 0 })
        }
    }
}

/// Returns whether `writes` can be sent without a foreseeable refusal. Fails if a value is too
/// large.
///
/// False means that the edits must run again with the whole values of some keys, which this
/// function has asked `entries` to fetch.
fn check_writes(entries: &mut Entries, writes: &[KeyWrite]) -> Result<bool, Error> {
    let limits = entries.client().limits.clone();
    let mut can_be_sent = true;
    for write in writes {
        let Some(LockedEntry { grant, .. }) = entries.by_key.get(&write.group_key) else {
            continue;
        };
        // The refusal of a single write leaves nothing half done, so its node can be left to
        // decide.
        let max_on_node = if writes.len() == 1 { u64::MAX } else { grant.max_size.into() };
        if let Action::Set { value, .. } = &write.op.action {
            check_value_size(value.len(), &limits, max_on_node)?;
        } else if write.needs_whole_value(grant.size, max_on_node.min(limits.max_value)) {
            entries.ask_for_whole(&write.group_key);
            can_be_sent = false;
        }
    }
    Ok(can_be_sent)
}

/// Fails if a value of `size` bytes is over the router's limit, or over `max_on_node`.
fn check_value_size(size: usize, limits: &Limits, max_on_node: u64) -> Result<(), Error> {
    limits.check_value(size)?;
    if size as u64 > max_on_node {
        let limit = "the node's --max-value or --capacity, or the group's capacity";
        return Err(Error::too_large(limit, max_on_node));
    }
    Ok(())
}

/// Returns the error for an update in which one of several writes has failed with `cause`. Also has
/// the protected groups among `groups` emptied, since an entry may have been written without its
/// index.
fn report_partial_update(commands: &Commands, groups: Vec<GroupName>, cause: Error) -> Error {
    let error = Error::Unavailable(format!(
        "the update of several keys may or may not have happened, or only in part: {cause}"
    ));
    for name in BTreeSet::from_iter(groups) {
        if let Ok(group) = commands.group_of(&name) {
            commands.note_refused_index(&group, &error);
        }
    }
    error
}

/// Sends all `writes` concurrently, and waits for every one, also after one has failed. Returns the
/// first error.
async fn write_all(entries: &mut Entries, mut writes: Vec<KeyWrite>) -> Result<(), Error> {
    let client = entries.client().clone();
    let retry_until = Instant::now() + LOCK_TERM;
    writes.sort_unstable_by(|a, b| a.group_key.cmp(&b.group_key));
    release_unwritten_keys(&mut entries.locks, &writes);
    let has_several_writes = writes.len() > 1;
    let sends = stream::iter(writes).map(async |write| {
        let result = send_despite_overload(&client, &write.op, retry_until).await;
        (write, result)
    });
    let mut results = std::pin::pin!(sends.buffer_unordered(OPS_AT_A_TIME));
    let mut renewals = Renewals::begin();
    let mut first_error = None;
    loop {
        renewals.renew_if_due(&entries.locks);
        let (write, result) = match timeout_at(renewals.next_at, results.next()).await {
            Ok(Some(ended)) => ended,
            Ok(None) => break,
            Err(_renewal_is_due) => continue,
        };
        if let Err(error) =
            result.and_then(|outcome| note_outcome(&mut entries.locks, &write, outcome))
        {
            first_error.get_or_insert(error);
            if has_several_writes {
                keep_locked_if_protected(entries, &write.group_key);
            }
        }
    }
    first_error.map_or(Ok(()), Err)
}

/// Releases the keys that the update has only read, so that other clients need not wait for the
/// writes. `writes` must be sorted by key.
fn release_unwritten_keys(locks: &mut Locks, writes: &[KeyWrite]) {
    locks.release(|group_key| {
        writes.binary_search_by(|write| write.group_key.cmp(group_key)).is_err()
    });
}

/// Runs the write `op`. While it is refused for overload, sends it again until `retry_until`.
async fn send_despite_overload(
    client: &Rc<Client>,
    op: &Op,
    retry_until: Instant,
) -> Result<Outcome, Error> {
    loop {
        match client.write(op.clone()).await {
            Err(Error::Overloaded(_)) if Instant::now() < retry_until => {
                sleep(PAUSE_UNDER_LOAD).await
            }
            result => return result,
        }
    }
}

/// Tells `locks` if `write` has run, and so has ended its lock. Fails if `outcome` means that the
/// key may not be as the update has left it.
fn note_outcome(locks: &mut Locks, write: &KeyWrite, outcome: Outcome) -> Result<(), Error> {
    if outcome.is_written() {
        locks.note_written(&write.group_key);
        return Ok(());
    }
    match outcome {
        // A flush has ended the lock. To clients it looks as if the flush came just after the
        // update.
        _ if locks.has_been_emptied(&write.group_key.0) => Ok(()),
        // The entry is gone. To clients it looks as if the entry expired just after the update.
        Outcome::NoValue { .. } if !write.sets_expiry_without_value() => Ok(()),
        Outcome::NoValue { .. } | Outcome::LockLost => Err(Error::InDoubt),
        other => Err(unexpected(&other)),
    }
}

/// Leaves a key whose write has failed locked, if its group is protected.
///
/// The key may be an index that lacks an entry which another write of the update has stored. No
/// router may read the key before the group is emptied. If this router stops before it can have the
/// group emptied, the lock lapses, and a lapsed lock has a protected group emptied too.
fn keep_locked_if_protected(entries: &mut Entries, group_key: &GroupKey) {
    if entries.by_key.get(group_key).is_some_and(|locked| locked.group.is_protected()) {
        entries.locks.abandon(group_key);
    }
}

/// The schedule for renewing locks while the writes are on their way. Large values can take longer
/// than a lock's term to reach their nodes.
struct Renewals {
    next_at: Instant,
    /// When renewing ends, so that a write which never arrives cannot keep its key locked for ever.
    ends_at: Instant,
}

impl Renewals {
    fn begin() -> Self {
        Self { next_at: Instant::now() + RENEWAL_INTERVAL, ends_at: Instant::now() + TIME_LIMIT }
    }

    fn renew_if_due(&mut self, locks: &Locks) {
        if Instant::now() >= self.next_at {
            self.next_at = Instant::now() + RENEWAL_INTERVAL;
            if self.next_at < self.ends_at {
                locks.renew();
            }
        }
    }
}
