//! Runs an op on the store. [`Store::run`] is the entry point, and the simple reads and writes are
//! implemented here. Ops on tables, copies, locks and permits are passed on to their own modules.

use super::context::{Caller, OpContext, at_least_large};
use super::meta::{EntryMeta, Via};
use super::tables::{over_reply_limit_with_margin, unpack_if_large, unpacked_table, whole_value};
use super::{LiveEntry, Store};
use crate::clock::Now;
use bytes::Bytes;
use ringcache_common::ids::{Permit, Tag, Timestamp};
use ringcache_common::link::{
    Action, Condition, Content, Description, Digits, Edited, Entry, Flags, GroupName, Level, Op,
    Outcome, Terms,
};
use ringcache_common::lru::{self, Value};
use ringcache_common::table::MAX_PACKED;
use std::time::Duration;

/// The length in bytes of the longest value that counts as a number, including any sign and leading
/// zeros.
const MAX_DIGITS: usize = 32;

impl Store {
    /// Runs `op` and returns its outcome. A router's op does not run while another update has
    /// locked its key, and a write that succeeds under a lock releases that lock.
    pub fn run(
        &mut self,
        op: &Op,
        Caller { via, level, reply_limit }: Caller,
        now: Now,
    ) -> Outcome {
        let Some(list) = self.find_or_add_group(&op.group) else { return Outcome::Unsupported };
        let found = self.find_live(list, op.key.as_bytes(), now);
        let context = &OpContext { op, via, level, reply_limit, now, list, found };
        if via != Via::Client
            && let Some(refusal) = self.refusal_by_locks(context)
        {
            return refusal;
        }
        let reads_before = self.reads_of(list);
        let outcome = self.run_action(context);
        // After `OverReplyLimit` the router sends the op again, and the estimator counts it then.
        if let Some(hash) = self.estimator.hash_if_sampled(list, op.key.as_bytes())
            && !matches!(outcome, Outcome::OverReplyLimit { .. })
        {
            self.record_sample(context, hash, reads_before);
        }
        if op.lock.is_some() && outcome.is_written() && !op.action.is_a_copy() {
            self.locks.release(context);
        }
        outcome
    }

    /// Checks the op's condition, and runs its action if the condition is met.
    #[inline(always)]
    fn run_action(&mut self, context: &OpContext) -> Outcome {
        let &OpContext { op, reply_limit, now, .. } = context;
        if !context.meets(op.action.condition()) {
            let outcome = self.condition_failed(context);
            self.note_declined_store(context);
            return outcome;
        }
        match &op.action {
            Action::Get { reply_limit: own_limit, counts_miss, .. } => {
                let outcome = self.get(context, own_limit.map_or(reply_limit, at_least_large));
                if *counts_miss && context.fresh_value().is_none() {
                    self.note_miss(context);
                }
                outcome
            }
            Action::Describe => self.describe(context),
            Action::GetAndDelete | Action::GetAndExpire { .. } | Action::Increment { .. }
                if context.has_collection() =>
            {
                Outcome::WrongKind
            }
            Action::GetAndDelete => self.get_and_delete(context),
            Action::GetAndExpire { terms } => self.get_and_expire(context, terms),
            Action::Set { value, terms, keeps_ttl, .. } => {
                self.set(context, value, terms, *keeps_ttl)
            }
            Action::Increment { by, digits, terms, .. } => {
                self.increment(context, *by, *digits, terms)
            }
            Action::Expire { terms, .. } => self.expire(context, terms),
            Action::Query(query) => self.query(context, query),
            Action::Edit(edit) => self.edit(context, edit),
            Action::Lock(lock) => self.lock(context, *lock),
            Action::Renew => self.locks.renew(context),
            Action::Release => {
                self.locks.release(context);
                Outcome::Done
            }
            Action::Exists => context.fresh_value().map_or(Outcome::Miss, |_| Outcome::Done),
            Action::Delete { .. } => {
                let timestamp = self.tags.next(now);
                self.note_delete(context);
                self.remove(context, timestamp)
            }
            Action::MarkUsed => {
                if let Some(found) = context.found {
                    self.lru.promote(found.handle);
                }
                Outcome::Done
            }
            Action::AskToLoad { term } => self.ask_to_load(context, *term),
            Action::Fill { permit, content, terms } => self.fill(context, *permit, content, terms),
            Action::GiveUpLoad { permit } => {
                let was_valid = self.permits.redeem(op, *permit, now.ms);
                if was_valid { Outcome::Done } else { Outcome::ConditionFailed }
            }
            Action::Fetch { reply_limit: own_limit } => {
                self.fetch(context, at_least_large(*own_limit))
            }
            Action::PutCopy(copy) => self.put_copy(context, copy),
            Action::EditCopy(copy) => self.edit_copy(context, copy),
            Action::DropCopy { timestamp } => self.drop_copy(context, *timestamp),
        }
    }

    /// Stores `value` under a new tag. With `keeps_ttl`, a value that replaces another keeps the
    /// old value's expiry.
    #[inline(always)]
    fn set(
        &mut self,
        context: &OpContext,
        value: &Bytes,
        terms: &Terms,
        keeps_ttl: bool,
    ) -> Outcome {
        let mut meta = self.new_meta(context, terms);
        if keeps_ttl && let Some(old) = context.fresh_value() {
            meta = meta.with_lifetime_of(old.meta);
        }
        self.store(context, Value::Bytes(value), meta, terms)
    }

    /// Reads the key's entry if it is fresh, even if it is an absence. Otherwise asks for a permit
    /// to load the key, which lasts for `term`.
    #[inline(always)]
    fn ask_to_load(&mut self, context: &OpContext, term: Duration) -> Outcome {
        match context.visible_entry() {
            Some(found) if found.meta.is_fresh(context.now.ms) => {
                self.read(context, found, at_least_large(0))
            }
            _ => self.permits.ask(context, Permit(self.tags.next(context.now).0), term),
        }
    }

    /// Stores the result of a load, unless `permit` has expired or been cancelled.
    #[inline(always)]
    fn fill(
        &mut self,
        context: &OpContext,
        permit: Permit,
        content: &Content,
        terms: &Terms,
    ) -> Outcome {
        if !self.permits.redeem(context.op, permit, context.now.ms) {
            return Outcome::ConditionFailed;
        }
        let mut meta = self.new_meta(context, terms);
        meta.is_absence = *content == Content::Absence;
        let value = context.op.action.value().cloned().unwrap_or_default();
        self.store(context, Value::Bytes(&value), meta, terms)
    }

    /// Reads the key's value so that the router can copy it to other owners, along with a new
    /// timestamp for the copy. A value over `reply_limit` bytes is reported as no value.
    #[inline(always)]
    fn fetch(&mut self, context: &OpContext, reply_limit: u64) -> Outcome {
        let entry = match context.fresh_value().map(|found| self.read(context, found, reply_limit))
        {
            Some(Outcome::Found(entry)) => Some(entry),
            _ => None,
        };
        Outcome::Fetched { entry, timestamp: self.tags.next(context.now) }
    }

    /// Returns the outcome of a write whose condition is not met. An update that has lost a race
    /// gets the current entry if that fits in the reply, so that it can start over without another
    /// read.
    fn condition_failed(&mut self, context: &OpContext) -> Outcome {
        let condition = context.op.action.condition();
        if let Action::Expire { carried_version: Some(_), .. } = context.op.action
            && let (Some(found), &Condition::Unchanged(base)) = (context.found, condition)
            && let Some(outcome) = self.check_for_later_entry(found, base)
        {
            return outcome;
        }
        // A client that compares tags or asks for a string does not know collections, so to that
        // client a key with a collection has no value.
        let sees_only_strings = matches!(condition, Condition::AString | Condition::Matches(_));
        let Some(found) =
            context.fresh_value().filter(|_| !(sees_only_strings && context.has_collection()))
        else {
            return self.no_value(context);
        };
        let is_an_update = matches!(condition, Condition::Unchanged(_));
        if is_an_update
            && context.level >= Level::OrderedBatches
            && let Outcome::Found(entry) = self.read(context, found, context.reply_limit)
        {
            return Outcome::Changed(entry);
        }
        Outcome::ConditionFailed
    }

    /// Reads the value and removes the entry. If the value does not fit in the reply, the entry
    /// stays.
    fn get_and_delete(&mut self, context: &OpContext) -> Outcome {
        let read = self.get_fresh(context);
        let timestamp = self.tags.next(context.now);
        self.note_delete(context);
        match read {
            Outcome::Found(entry) => {
                self.remove(context, timestamp);
                Outcome::Taken { entry, timestamp }
            }
            Outcome::Miss => self.remove(context, timestamp),
            refusal => refusal,
        }
    }

    /// Reads the value and gives it the expiry in `terms`. If the value does not fit in the reply,
    /// the expiry stays as it was.
    fn get_and_expire(&mut self, context: &OpContext, terms: &Terms) -> Outcome {
        let entry = match self.get_fresh(context) {
            Outcome::Found(entry) => entry,
            Outcome::Miss => {
                self.note_miss(context);
                return self.no_value(context);
            }
            refusal => return refusal,
        };
        match self.expire(context, terms) {
            Outcome::ExpiryChanged { ttl, version: Some(version), .. } => {
                Outcome::Found(Entry { ttl, version, ..entry })
            }
            refusal => refusal,
        }
    }

    /// Reads the key like [`Self::get`], but treats an expired entry or an absence as a plain miss.
    fn get_fresh(&mut self, context: &OpContext) -> Outcome {
        self.get(&OpContext { found: context.fresh_value(), ..*context }, context.reply_limit)
    }

    /// Reads the key, and counts the read as a hit or a miss.
    fn get(&mut self, context: &OpContext, reply_limit: u64) -> Outcome {
        // Only routers know what to do with an expired value or an absence.
        let found = if context.via == Via::Client {
            context.fresh_value()
        } else {
            context.visible_entry()
        };
        let outcome = found.map_or(Outcome::Miss, |found| self.read(context, found, reply_limit));
        self.count_read(context, &outcome);
        outcome
    }

    /// Counts a read that has ended in `outcome` as a hit or a miss of the op's group.
    #[inline]
    pub(super) fn count_read(&mut self, context: &OpContext, outcome: &Outcome) {
        let counts = &mut self.groups[context.list].counts;
        count_as_hit_or_miss(outcome, &mut counts.hits, &mut counts.misses);
    }

    /// Counts a hit or a miss for a further client that has shared a read which ended in `outcome`.
    pub fn count_shared_read(&mut self, group: &GroupName, outcome: &Outcome) {
        if let Some(list) = self.groups.find(group) {
            let counts = &mut self.groups[list].counts;
            count_as_hit_or_miss(outcome, &mut counts.shared_hits, &mut counts.shared_misses);
        }
    }

    /// Returns the size and the metadata of the key's value, without its bytes. Like a read, this
    /// counts as a hit or a miss, and makes the entry the most recently used.
    fn describe(&mut self, context: &OpContext) -> Outcome {
        let counts = &mut self.groups[context.list].counts;
        let Some(LiveEntry { handle, meta }) = context.fresh_value() else {
            counts.misses += 1;
            return Outcome::Miss;
        };
        counts.hits += 1;
        self.lru.promote(handle);
        let size = self.lru.peek(handle).size() as u64;
        let ttl = meta.ttl(context.now.ms);
        let EntryMeta { tag, version, flags, .. } = meta;
        Outcome::Described(Description { size, tag, version, ttl, flags })
    }

    /// Makes an entry the most recently used, and returns the outcome of reading it. A value over
    /// `reply_limit` bytes gives [`Outcome::OverReplyLimit`]. The caller counts the hit or miss.
    fn read(
        &mut self,
        context: &OpContext,
        LiveEntry { handle, meta }: LiveEntry,
        reply_limit: u64,
    ) -> Outcome {
        self.lru.promote(handle);
        let entry = self.lru.peek(handle);
        let is_fresh = meta.is_fresh(context.now.ms);
        if meta.is_absence {
            return if is_fresh { Outcome::KnownAbsent } else { Outcome::Miss };
        }
        // Only a string is served in its grace period.
        if meta.flags.is_collection() && !is_fresh {
            return Outcome::Miss;
        }
        let value = if meta.flags.is_collection() && entry.size() > MAX_PACKED {
            match read_large_table(context, entry, reply_limit) {
                Ok(value) => value,
                Err(over_limit) => return over_limit,
            }
        } else if entry.size() as u64 > reply_limit {
            return Outcome::OverReplyLimit { size: entry.size() as u64 };
        } else {
            entry.to_bytes_in(&mut self.arena)
        };
        let ttl = meta.ttl(context.now.ms);
        let EntryMeta { tag, version, flags, .. } = meta;
        if is_fresh {
            Outcome::Found(Entry { value, tag, version, ttl, flags })
        } else {
            Outcome::Expired { value, tag, flags, ago: ttl.unwrap_or_default() }
        }
    }

    /// Returns the outcome of an op that needs a value and finds none. If the key has no entry at
    /// all, the outcome has a timestamp, with which the router can drop any copies that the key's
    /// other owners still have.
    pub(super) fn no_value(&mut self, context: &OpContext) -> Outcome {
        let wants_timestamp = context.found.is_none() && context.level >= Level::Full;
        Outcome::NoValue { timestamp: wants_timestamp.then(|| self.tags.next(context.now)) }
    }

    /// Returns the metadata for a value that is being written, with a new tag, and with the
    /// lifetime and the flags in `terms`.
    pub(super) fn new_meta(&mut self, context: &OpContext, terms: &Terms) -> EntryMeta {
        let tag = Tag(self.tags.next(context.now).0);
        let mut meta =
            EntryMeta::new(tag, self.generation, context.via).with_lifetime(terms, context.now.ms);
        meta.flags = terms.flags;
        meta
    }

    /// Stores `value` under the op's key, subject to the rules of its group. Returns
    /// [`Outcome::Stored`], or the reason for a refusal. A router's write also sets the group's
    /// budget from `terms`.
    pub(super) fn store(
        &mut self,
        context: &OpContext,
        value: Value,
        meta: EntryMeta,
        terms: &Terms,
    ) -> Outcome {
        if context.via != Via::Client {
            self.set_budget(context.list, terms.budget);
        }
        let table = unpack_if_large(context, value, meta.flags.kind, self.settings.max_value);
        let value = table.as_ref().map_or(value, Value::Structure);
        match self.groups[context.list].rules {
            None => self.insert(context, value, meta, false),
            Some(_) => self.store_by_rules(context, value, meta),
        }
    }

    /// Adds `by` to the decimal number under the key. A key with no value counts as 0, and only
    /// then does the expiry in `terms` apply.
    fn increment(
        &mut self,
        context: &OpContext,
        by: i64,
        digits: Digits,
        terms: &Terms,
    ) -> Outcome {
        let old = context
            .fresh_value()
            .map_or(Some(0), |found| parse_counter(self.lru.peek(found.handle).value(), digits));
        let Some(old) = old else { return Outcome::NotANumber };
        let Some(sum) = old.checked_add(by) else { return Outcome::Overflow };
        let mut meta = self.new_meta(context, terms);
        if let Some(LiveEntry { meta: old, .. }) = context.fresh_value() {
            meta = meta.with_lifetime_of(old);
            // A router of the basic protocol level would copy the value to the other owners without
            // its flags. Clearing the flags here keeps all the copies alike.
            meta.flags = if context.level >= Level::Full { old.flags } else { Flags::NONE };
        }
        match self.store(context, Value::Bytes(&sum.to_string().into()), meta, terms) {
            Outcome::Stored { tag, ttl } => Outcome::Counted { sum, tag, ttl, flags: meta.flags },
            refusal => refusal,
        }
    }

    /// Gives the key's value the expiry in `terms`. The entry keeps its tag and gets a new version.
    fn expire(&mut self, context: &OpContext, terms: &Terms) -> Outcome {
        let Some(LiveEntry { handle, meta: old }) = context.fresh_value() else {
            return self.no_value(context);
        };
        let mut meta = old.with_lifetime(terms, context.now.ms);
        meta.generation = self.generation;
        (meta.version, meta.via) = match context.op.action {
            // A new version from this node's clock would shut out the copies of later writes that
            // the former primary has run.
            Action::Expire { carried_version: Some(version), .. } => {
                self.tags.observe(version, context.now);
                (version, Via::Copy)
            }
            _ => (self.tags.next(context.now), context.via),
        };
        let entry = self.lru.peek(handle);
        let bytes = entry.to_bytes();
        let structure = entry.structure().cloned();
        let size = unpacked_table(entry).map_or(bytes.len(), |table| table.lock().size());
        let value = structure.as_ref().map_or(Value::Bytes(&bytes), Value::Structure);
        // The entry is stored again, because its encoded metadata may have changed in size.
        match self.store(context, value, meta, terms) {
            // Reporting the change as an edit lets the router send the other owners just the new
            // expiry, and not the whole table.
            Outcome::Stored { ttl, .. }
                if old.flags.is_collection() && context.level >= Level::Tables =>
            {
                let entry = meta.to_entry(Bytes::new(), ttl);
                Outcome::Edited(Edited { entry, base: old.version, size: size as u32 })
            }
            Outcome::Stored { tag, ttl } => {
                Outcome::ExpiryChanged { tag, ttl, version: Some(meta.version) }
            }
            refusal => refusal,
        }
    }

    /// Removes the key's entry, if it has one, as of `timestamp`. In any case this leaves a
    /// tombstone and cancels the key's permit, so that neither a late copy nor a slow load can
    /// bring an old value back.
    pub(super) fn remove(&mut self, context: &OpContext, timestamp: Timestamp) -> Outcome {
        if let Some(found) = context.found {
            let used = self.lru.used();
            self.lru.remove(found.handle);
            self.turnover += used - self.lru.used();
        }
        self.tombstones.add(context.op.fingerprint(), timestamp);
        self.permits.cancel(context.op);
        Outcome::Removed { timestamp, had_value: Some(context.fresh_value().is_some()) }
    }
}

/// Returns the bytes that a read gets for a large table: none if the caller works on the table
/// through steps, and otherwise the packed table. The error is the op's outcome if the table is
/// over `reply_limit` bytes.
#[inline]
fn read_large_table(
    context: &OpContext,
    entry: lru::Entry<EntryMeta>,
    reply_limit: u64,
) -> Result<Bytes, Outcome> {
    let size = unpacked_table(entry).map_or(entry.size(), |table| table.lock().size()) as u64;
    if context.omits_large_tables() {
        Ok(Bytes::new())
    } else if size > reply_limit {
        Err(over_reply_limit_with_margin(size))
    } else {
        Ok(whole_value(entry))
    }
}

#[inline]
fn count_as_hit_or_miss(outcome: &Outcome, hits: &mut u64, misses: &mut u64) {
    match outcome {
        Outcome::Found(_) | Outcome::Expired { .. } => *hits += 1,
        // The router will send the read again, and it is counted then.
        Outcome::OverReplyLimit { .. } | Outcome::Locked => {}
        _ => *misses += 1,
    }
}

/// Parses `value` as a decimal integer. Returns `None` if it is not one, or if it has a form such
/// as `+5` or `007` and `digits` allows only the canonical form.
fn parse_counter(value: &[u8], digits: Digits) -> Option<i64> {
    if value.len() > MAX_DIGITS {
        return None;
    }
    let is_canonical = matches!(value, [b'0'] | [b'1'..=b'9', ..] | [b'-', b'1'..=b'9', ..]);
    str::from_utf8(value).ok()?.parse().ok().filter(|_| is_canonical || digits == Digits::Loose)
}
