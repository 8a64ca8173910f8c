//! Writes the drafts of a run that counts. Each write ends the hold of its key.
//!
//! A write cannot be taken back. So whatever could make a node turn one down is looked for first.

use super::drafts::{Drafts, Slot};
use super::entries::{Entries, LockedEntry};
use crate::commands::update::draft::Commit;
use crate::commands::update::remote::{KnownResults, Steps};
use crate::commands::update::runner::TIME_LIMIT;
use crate::commands::{Commands, Draft};
use crate::data::{Client, GroupKey, OPS_AT_A_TIME, RENEWAL_INTERVAL};
use futures_util::{StreamExt, stream};
use ringcache_common::command::{Ttl, Write, unexpected};
use ringcache_common::error::Error;
use ringcache_common::ids::Timestamp;
use ringcache_common::key::Key;
use ringcache_common::link::{Action, Condition, EntryKind, LOCK_TERM, Op, Outcome};
use std::collections::BTreeSet;
use std::rc::Rc;
use std::time::Duration;
use tokio::time::{Instant, sleep, timeout_at};

/// An entry with less time left could expire before its new expiry reaches it, so it is written whole.
const TIME_FOR_A_WRITE: Duration = Duration::from_millis(200);
/// The pause after a node has had no room for a batch.
const PAUSE_UNDER_LOAD: Duration = Duration::from_millis(10);

/// One key's share of a commit.
struct KeyWrite {
    group_key: GroupKey,
    op: Op,
    /// The most bytes that its steps add to a table which has stayed on its node.
    growth: usize,
    is_about_to_expire: bool,
}

impl KeyWrite {
    /// Whether the write gives a new expiry to a value that it does not bring.
    fn renews_entry(&self) -> bool {
        match &self.op.action {
            Action::Expire { .. } => true,
            Action::Edit(edit) => !edit.keeps_ttl,
            _ => false,
        }
    }
}

/// Makes the keys as drafted. Returns false, with nothing written, if the edits must run again.
pub async fn commit(
    commands: &Commands,
    entries: &mut Entries,
    drafts: Drafts,
) -> Result<bool, Error> {
    let mut shares = Vec::new();
    for Slot { group_key, mut draft, needed, .. } in drafts.slots {
        let Some(known) = entries.known.get(&group_key).filter(|_| needed.is_some()) else {
            continue;
        };
        if let Some((_, flags)) = draft.content().filter(|_| draft.revision() > 0) {
            commands.cache.note_written(flags.kind, &known.group);
        }
        let is_about_to_expire = known.time_left().is_some_and(|left| left < TIME_FOR_A_WRITE);
        if is_about_to_expire && !known.grant.lacks_value() {
            draft.store_anew_if_retimed();
        }
        if let Some((op, growth)) = write_of(entries.client(), &group_key.1, known, draft) {
            shares.push(KeyWrite {
                op: Op { lock: entries.locks.id_of(&group_key), ..op },
                group_key,
                growth,
                is_about_to_expire,
            });
        }
    }
    if !is_sure_to_succeed(entries, &shares)? {
        return Ok(false);
    }
    let groups = Vec::from_iter(shares.iter().map(|share| share.op.group.clone()));
    match write_all(entries, shares).await {
        Ok(()) => Ok(true),
        Err(error) if groups.len() == 1 => Err(error),
        Err(error) => {
            let error = Error::Unavailable(format!(
                "the update of several keys may or may not have happened, or only in part: {error}"
            ));
            for name in BTreeSet::from_iter(groups) {
                let group = commands.group_of(&name);
                group.iter().for_each(|group| commands.note_refused_index(group, &error));
            }
            Err(error)
        }
    }
}

/// The op that makes a held key as drafted, if it needs one, and its [`KeyWrite::growth`].
fn write_of(client: &Client, key: &Key, known: &LockedEntry, draft: Draft) -> Option<(Op, usize)> {
    let (group, kind, unchanged) = (&known.group, known.kind(), draft.condition());
    let edit = |steps: Steps, ttl| {
        let mut edit = steps.to_edit(group, kind, ttl, Timestamp(0), &client.limits);
        // The results are as expected, so they are not sent, and need no room in the router.
        edit.room = Some(steps.predictions().len().try_into().unwrap_or(u32::MAX));
        Some((group.op(key.clone(), Action::Edit(edit)), steps.added_bytes()))
    };
    let has_written_members = draft.has_written_members && kind != EntryKind::String;
    match draft.into_commit() {
        // The edit that made the table as it is may not have reached the other owners.
        Commit::Write(None) if has_written_members && client.copies_edits() => {
            edit(Steps::new(KnownResults::none()), Ttl::Kept)
        }
        Commit::Write(None) => None,
        Commit::Steps { steps, ttl } if ttl == Ttl::Kept && !steps.writes() => None,
        Commit::Steps { steps, ttl } => edit(steps, ttl),
        Commit::Write(Some(write)) | Commit::StepsAndWrite(_, write) => {
            // A value that has expired meanwhile has no expiry left to keep.
            let keeps_ttl = matches!(write, Write::Set { ttl: Ttl::Kept, .. });
            let condition = if keeps_ttl { unchanged } else { Condition::Always };
            Some((group.write_op(key.clone(), write, condition), 0))
        }
    }
}

/// Refuses a value that is too large. Returns false if an entry must come whole first: to show whether
/// it is too large, or to be written whole.
fn is_sure_to_succeed(entries: &mut Entries, shares: &[KeyWrite]) -> Result<bool, Error> {
    let (limits, mut is_sure) = (entries.client().limits.clone(), true);
    for share @ KeyWrite { group_key, op, growth, .. } in shares {
        let Some(LockedEntry { grant, .. }) = entries.known.get(group_key) else { continue };
        // A single write leaves nothing half done, so its node can have the last word.
        let max_size = if shares.len() == 1 { u64::MAX } else { grant.max_size.into() };
        let grown_size = (grant.size as usize + growth) as u64;
        let may_outgrow = *growth > 0 && grown_size > max_size.min(limits.max_value);
        if let Action::Set { value, .. } = &op.action {
            limits.check_value(value.len())?;
            if value.len() as u64 > max_size {
                let limit = "the node's --max-value or --capacity, or the group's capacity";
                return Err(Error::too_large(limit, max_size));
            }
        } else if may_outgrow || share.is_about_to_expire && share.renews_entry() {
            entries.ask_for_whole(group_key);
            is_sure = false;
        }
    }
    Ok(is_sure)
}

/// Tries every write, also after one has failed. Large values can take longer than a hold's term to
/// arrive, so the holds are renewed meanwhile.
async fn write_all(entries: &mut Entries, mut shares: Vec<KeyWrite>) -> Result<(), Error> {
    let (client, deadline) = (entries.client().clone(), Instant::now() + LOCK_TERM);
    // The keys that were only read need not wait for the writes.
    shares.sort_unstable_by(|one, other| one.group_key.cmp(&other.group_key));
    entries.locks.release(|group_key| {
        shares.binary_search_by(|share| share.group_key.cmp(group_key)).is_err()
    });
    let is_one_of_several = shares.len() > 1;
    let writes = stream::iter(shares).map(async |share| {
        let result = write(&client, &share.op, deadline).await;
        (share, result)
    });
    let (mut results, mut failure) = (std::pin::pin!(writes.buffer_unordered(OPS_AT_A_TIME)), None);
    let (mut renewal, last_renewal) =
        (Instant::now() + RENEWAL_INTERVAL, Instant::now() + TIME_LIMIT);
    loop {
        if Instant::now() >= renewal {
            renewal = Instant::now() + RENEWAL_INTERVAL;
            if renewal < last_renewal {
                entries.locks.renew();
            }
        }
        let (share, result) = match timeout_at(renewal, results.next()).await {
            Ok(Some(ended)) => ended,
            Ok(None) => break,
            Err(_) => continue,
        };
        let error = match result {
            Ok(outcome) if outcome.is_written() => {
                entries.locks.note_written(&share.group_key);
                continue;
            }
            // As if the flush had come just after the update, or the entry had expired just then.
            Ok(_) if entries.locks.has_been_emptied(&share.group_key.0) => continue,
            Ok(Outcome::NoValue { .. }) if !share.renews_entry() => continue,
            Ok(Outcome::NoValue { .. } | Outcome::LockLost) => Error::InDoubt,
            Ok(other) => unexpected(&other),
            Err(error) => error,
        };
        failure.get_or_insert(error);
        // No router may read the key before the group is emptied, even if this one stops first.
        let is_protected =
            entries.known.get(&share.group_key).is_some_and(|it| it.group.is_protected());
        if is_protected && is_one_of_several {
            entries.locks.abandon(&share.group_key);
        }
    }
    failure.map_or(Ok(()), Err)
}

async fn write(client: &Rc<Client>, op: &Op, deadline: Instant) -> Result<Outcome, Error> {
    loop {
        match client.write(op.clone()).await {
            Err(Error::Overloaded(_)) if Instant::now() < deadline => sleep(PAUSE_UNDER_LOAD).await,
            result => return result,
        }
    }
}
