//! The entries of an update of several keys while they are edited. Nothing here does I/O.
//!
//! An edit cannot wait for a node. If it uses a key that is not locked yet, it gets a made-up draft
//! and goes on, so that one run reveals as many of the edit's keys as possible. A run that has
//! lacked an entry, a value or a list of keys is *incomplete*, and does not count.

use crate::commands::update::remote::SteadyTime;
use crate::commands::{Draft, Pattern};
use crate::data::GroupKey;
use crate::group::Group;
use ahash::AHashMap;
use bytes::Bytes;
use ringcache_common::error::Error;
use ringcache_common::key::Key;
use ringcache_common::link::{Entry, EntryKind, GroupName};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

/// The most keys that one update may use. An update that uses more fails with [`too_many_keys`].
pub const MAX_KEYS: usize = 16_384;
/// For each locked key whose value a run reads, this many more made-up drafts may be given the
/// typical entry. Made-up drafts beyond that have no value, so that a search for a free key comes
/// to an end.
const TYPICAL_USES_PER_READ: usize = 32;
/// The most work, in the units of [`Pattern::cost`], that one listing may spend on matching the
/// update's own keys. Past the limit, the listing fails.
const MAX_MATCHING_COST: usize = 1 << 26;

/// The most different lists of keys that one update may ask for. An update that asks for more
/// fails.
pub(super) const MAX_LISTS: usize = 64;

/// The group of the made-up drafts, whose settings do not matter.
static NO_GROUP: LazyLock<Group> = LazyLock::new(Group::default);

/// Returns the error for an update that uses more than [`MAX_KEYS`] keys.
pub fn too_many_keys() -> Error {
    Error::TooLarge(format!("too many keys: one script or transaction may use {MAX_KEYS} at most"))
}

/// What an edit needs to know of an entry.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Need {
    /// Whether the key has a value, and that value's kind and expiry.
    Description,
    /// Only the description so far, but the edit may go on to read the value. A small value is
    /// therefore brought with the lock's grant.
    PerhapsValue,
    /// The bytes of a string, or steps on a collection. The edit expects this kind.
    Value(EntryKind),
    /// The value of any kind, even a large collection.
    Whole,
}

/// A [`Need`] without the expected kind, ordered from the least to the most.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Extent {
    Description,
    PerhapsValue,
    Value,
    Whole,
}

impl Extent {
    /// Whether a value of `kind` that has not come with its lock's grant must be fetched. For
    /// [`Self::Value`] a collection need not be, because steps can run on its node.
    pub fn calls_for(self, kind: EntryKind) -> bool {
        self == Self::Whole || self == Self::Value && kind == EntryKind::String
    }
}

/// One key's draft, and how the run has used the key.
pub(super) struct Slot {
    pub group_key: GroupKey,
    pub draft: Draft,
    /// The kind of the key's value, if the value has stayed on the node.
    kind_left_on_node: Option<EntryKind>,
    /// Whether the draft began from the entry that the key's node has sent, and is not made up.
    has_true_entry: bool,
    /// The most that the run has needed of the key, or `None` if the run has not used the key.
    pub needed: Option<Extent>,
    /// The number of the latest savepoint for which the draft was copied to [`Drafts::saved`].
    saved_for: u64,
}

/// Asks for the keys of a group that match a pattern, and that have a value of `kind` if that is
/// given.
#[derive(Clone, PartialEq)]
pub(super) struct ListQuery {
    pub group: GroupName,
    pub pattern: Pattern,
    pub kind: Option<EntryKind>,
}

/// The inputs that are the same in each run of an update, so that each run uses the same keys and
/// steps.
#[derive(Clone, Default)]
pub(super) struct RunConstants {
    pub time: Arc<SteadyTime>,
    /// The seed for steps that pick members at random.
    pub seed: u64,
    /// The lists that have been fetched so far, each with its keys in sorted order.
    pub lists: Vec<(ListQuery, Arc<[Bytes]>)>,
}

/// The drafts of all the keys of an update, during one run.
#[derive(Default)]
pub struct Drafts {
    /// A slot for each key whose entry is known, and for each further key that this run has used.
    pub(super) slots: Vec<Slot>,
    /// The position of each key in `slots`.
    positions: AHashMap<GroupKey, usize>,
    pub(super) constants: RunConstants,
    /// The lists that the run has asked for, and that have not been fetched yet.
    pub(super) lacking_lists: Vec<ListQuery>,
    /// How many slots the run has used.
    used_count: usize,
    /// Whether the run has tried to use more than [`MAX_KEYS`] keys.
    pub(super) is_over_limit: bool,
    is_incomplete: bool,
    /// The total size in bytes of the drafts and of the fetched lists.
    size: usize,
    /// The number of the latest savepoint, or 0 before the first.
    savepoint: u64,
    /// The drafts that have been used since the savepoint, as they were then, each with its
    /// position.
    saved: Vec<(usize, Draft)>,
    /// The entry of the last locked key whose value the run has read. Made-up drafts start from it.
    ///
    /// A script that adds up many values often fails at the first missing one. If made-up drafts
    /// had no value, each run of such a script would reveal only one more key.
    typical_entry: Option<Entry>,
    /// How many more made-up drafts may start from `typical_entry`.
    typical_uses_left: usize,
}

impl Drafts {
    pub(super) fn new(constants: RunConstants) -> Self {
        Self { constants, ..Self::default() }
    }

    /// Adds the draft of a locked key. `has_stayed_on_node` says that the key has a value which the
    /// draft lacks.
    pub(super) fn add(&mut self, group_key: GroupKey, mut draft: Draft, has_stayed_on_node: bool) {
        draft.seed = Some(self.constants.seed);
        let kind = draft.content().map(|(_, flags)| flags.kind);
        let position = self.add_slot(group_key, draft);
        let slot = &mut self.slots[position];
        slot.has_true_entry = true;
        slot.kind_left_on_node = kind.filter(|_| has_stayed_on_node);
    }

    /// Adds an unused slot for `group_key`, and returns its position.
    fn add_slot(&mut self, group_key: GroupKey, draft: Draft) -> usize {
        let position = self.slots.len();
        self.size += draft.size();
        self.positions.insert(group_key.clone(), position);
        self.slots.push(Slot {
            group_key,
            draft,
            kind_left_on_node: None,
            has_true_entry: false,
            needed: None,
            saved_for: 0,
        });
        position
    }

    /// Runs `edit` on the draft of `group_key`, of which it needs `need`. Fails only if this key
    /// would take the run past [`MAX_KEYS`].
    pub fn with<T>(
        &mut self,
        group_key: &GroupKey,
        need: Need,
        edit: impl FnOnce(&mut Draft) -> T,
    ) -> Result<T, Error> {
        let position = self.use_key(group_key, need)?;
        Ok(self.edit_at(position, edit))
    }

    /// Runs `edit` on the draft at `position`. Saves the draft first if this is its first use since
    /// the savepoint.
    fn edit_at<T>(&mut self, position: usize, edit: impl FnOnce(&mut Draft) -> T) -> T {
        let slot = &mut self.slots[position];
        if slot.saved_for != self.savepoint {
            slot.saved_for = self.savepoint;
            self.saved.push((position, slot.draft.clone()));
        }
        self.size -= slot.draft.size();
        let result = edit(&mut slot.draft);
        self.size += slot.draft.size();
        if slot.draft.will_run_again() {
            slot.needed = Some(Extent::Whole);
            self.is_incomplete = true;
        }
        result
    }

    /// Declares that the edit may use `group_key`, so that the key is locked together with the
    /// other keys. Fails only if this key would take the run past [`MAX_KEYS`].
    pub fn announce(&mut self, group_key: &GroupKey, need: Need) -> Result<(), Error> {
        self.use_key(group_key, need).map(drop)
    }

    /// Records what the run needs of `group_key`, and returns the position of the key's slot. Marks
    /// the run as incomplete if the draft lacks what is needed.
    fn use_key(&mut self, group_key: &GroupKey, need: Need) -> Result<usize, Error> {
        let position = self.positions.get(group_key).copied();
        let is_new = position.is_none_or(|position| self.slots[position].needed.is_none());
        if is_new && self.used_count == MAX_KEYS {
            self.is_over_limit = true;
            return Err(too_many_keys());
        }
        self.used_count += usize::from(is_new);
        let position = position.unwrap_or_else(|| {
            let draft = self.made_up_draft(need);
            self.add_slot(group_key.clone(), draft)
        });
        let slot = &mut self.slots[position];
        let extent = match need {
            // The run has changed or removed the value already, so it needs no more of the stored
            // value.
            _ if slot.draft.has_own_value() => Extent::Description,
            Need::Description => Extent::Description,
            Need::PerhapsValue => Extent::PerhapsValue,
            Need::Value(_) => Extent::Value,
            Need::Whole => Extent::Whole,
        };
        let is_first_read = extent == Extent::Value && slot.needed < Some(extent);
        slot.needed = slot.needed.max(Some(extent));
        self.is_incomplete |= !slot.has_true_entry
            || slot.kind_left_on_node.is_some_and(|kind| extent.calls_for(kind));
        if is_first_read && slot.has_true_entry && slot.kind_left_on_node.is_none() {
            self.typical_entry = slot.draft.entry_before().cloned();
            self.typical_uses_left += TYPICAL_USES_PER_READ;
        }
        Ok(position)
    }

    /// Makes a draft for a key that is not locked yet. The draft has the typical entry if that is
    /// of the kind that the edit expects and has uses left. Otherwise it has no value.
    fn made_up_draft(&mut self, need: Need) -> Draft {
        let has_expected_kind = |entry: &&Entry| need == Need::Value(entry.flags.kind);
        let entry = self
            .typical_entry
            .as_ref()
            .filter(has_expected_kind)
            .filter(|_| self.typical_uses_left > 0);
        self.typical_uses_left -= usize::from(entry.is_some());
        Draft::new(entry.cloned(), &NO_GROUP)
    }

    /// Returns the sorted keys of `group` that match `pattern`, and that have a value of `kind` if
    /// that is given. The list includes the effects of the edits so far. Listing locks no keys, so
    /// other clients may add and remove matching keys meanwhile.
    ///
    /// If the list has not been fetched yet, the result is empty and the run is incomplete. Fails
    /// if matching the update's own keys would be too much work.
    pub fn list(
        &mut self,
        group: &GroupName,
        pattern: Pattern,
        kind: Option<EntryKind>,
    ) -> Result<Vec<Bytes>, Error> {
        let query = ListQuery { group: group.clone(), pattern, kind };
        let Some((_, listed)) = self.constants.lists.iter().find(|(fetched, _)| *fetched == query)
        else {
            // One query past the limit is kept, so that fetching the lists fails with the right
            // error.
            if self.lacking_lists.len() <= MAX_LISTS && !self.lacking_lists.contains(&query) {
                self.lacking_lists.push(query);
            }
            self.is_incomplete = true;
            return Ok(Vec::new());
        };
        // For a key that the run has used, the draft decides, and not the fetched list.
        let mut keys =
            Vec::from_iter(listed.iter().filter(|key| !self.has_used(group, key)).cloned());
        self.add_drafted_matches(&query, &mut keys)?;
        keys.sort();
        Ok(keys)
    }

    /// Whether the run has used this `key` of `group`.
    fn has_used(&self, group: &GroupName, key: &Bytes) -> bool {
        let Ok(key) = Key::new(key.clone()) else { return false };
        let position = self.positions.get(&(group.clone(), key));
        position.is_some_and(|&position| self.slots[position].needed.is_some())
    }

    /// Adds to `keys` each key that the run has used and whose draft matches `query`. Fails past
    /// [`MAX_MATCHING_COST`].
    fn add_drafted_matches(&self, query: &ListQuery, keys: &mut Vec<Bytes>) -> Result<(), Error> {
        let mut cost = 0;
        for ((group, key), draft, _) in self.used() {
            let Some((_, flags)) = draft.content() else { continue };
            if *group != query.group || query.kind.is_some_and(|kind| kind != flags.kind) {
                continue;
            }
            cost += query.pattern.cost(key.as_bytes());
            if cost > MAX_MATCHING_COST {
                return Err(Error::TooLarge("the pattern is too costly for so many keys".into()));
            }
            if query.pattern.matches(key.as_bytes()) {
                keys.push(key.clone().into_bytes());
            }
        }
        Ok(())
    }

    /// Returns a random number that is the same in each run of one update, by which an edit can
    /// tell a further run from a new update.
    pub fn update_id(&self) -> u64 {
        self.constants.seed
    }

    /// Whether the run has lacked an entry, a value or a list, so that it does not count.
    pub fn is_incomplete(&self) -> bool {
        self.is_incomplete
    }

    /// Makes the run incomplete, so that the edits run again. This is for the empty drafts that are
    /// left when a script has taken the real drafts to another thread and has not brought them
    /// back.
    pub fn mark_as_lost(&mut self) {
        self.is_incomplete = true;
    }

    /// The total size in bytes of the values and the lists that are in the router's memory.
    pub fn size(&self) -> usize {
        self.size
    }

    /// Counts the memory of the fetched lists towards [`Self::size`].
    pub(super) fn add_list_bytes(&mut self, bytes: usize) {
        self.size += bytes;
    }

    /// Returns the time to show an edit that reads the clock at `now`. This time stands still for a
    /// moment, so that each run uses the same keys and steps.
    pub fn steady_time(&self, now: Duration) -> Duration {
        self.constants.time.at(now)
    }

    /// Marks the state that [`Self::roll_back`] returns to.
    pub fn set_savepoint(&mut self) {
        self.savepoint += 1;
        self.saved.clear();
    }

    /// Takes back all changes to the drafts since the savepoint. The keys that were used meanwhile
    /// remain a part of the update, and are locked with the others.
    pub fn roll_back(&mut self) {
        for (position, draft) in self.saved.drain(..) {
            self.size = self.size - self.slots[position].draft.size() + draft.size();
            self.slots[position].draft = draft;
        }
        self.savepoint += 1;
    }

    /// Rolls back an edit that has failed, and whose caller will get that failure.
    ///
    /// The edit's steps are discarded, so no node will check their predictions. Since the failure
    /// may be due to a wrong prediction, the edits must then run again on the whole tables.
    pub fn abandon_edit(&mut self) {
        if self.is_incomplete {
            // The run does not count anyway. The edit's steps stay, so that the nodes check them
            // and the next run knows their true results.
            return;
        }
        let positions = Vec::from_iter(self.saved.iter().map(|&(position, _)| position));
        self.roll_back();
        for position in positions {
            self.edit_at(position, Draft::note_abandoned_copy);
        }
    }

    /// Calls [`Draft::count_as_write`] on each draft that has been used since the savepoint.
    pub fn count_as_writes(&mut self) {
        for &(position, _) in &self.saved {
            self.slots[position].draft.count_as_write();
        }
    }

    /// Returns each key that the run has used, with its draft and the most that the run has needed
    /// of it.
    pub(super) fn used(&self) -> impl Iterator<Item = (&GroupKey, &Draft, Extent)> {
        self.slots.iter().filter_map(|slot| Some((&slot.group_key, &slot.draft, slot.needed?)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use ringcache_common::ids::{Tag, Timestamp};
    use ringcache_common::link::Flags;

    const STRING: Need = Need::Value(EntryKind::String);

    fn group_key(number: usize) -> GroupKey {
        (GroupName::default(), Key::new(number.to_string()).unwrap())
    }

    /// Drafts in which key 0 is locked, and has the value `old`.
    fn drafts(has_stayed_on_node: bool) -> Drafts {
        let entry = Entry {
            value: "old".into(),
            tag: Tag(1),
            version: Timestamp(1),
            ttl: None,
            flags: Flags::NONE,
        };
        let mut drafts = Drafts::default();
        drafts.add(group_key(0), Draft::new(Some(entry), &NO_GROUP), has_stayed_on_node);
        drafts
    }

    fn read(drafts: &mut Drafts, number: usize) -> Option<Bytes> {
        drafts.with(&group_key(number), STRING, |draft| draft.value().cloned()).unwrap()
    }

    #[test]
    fn a_run_is_incomplete_once_it_has_needed_a_key_or_a_value_that_is_not_here() {
        let is_incomplete = |has_stayed_on_node, number, need| {
            let mut drafts = drafts(has_stayed_on_node);
            drafts.announce(&group_key(number), need).unwrap();
            drafts.is_incomplete()
        };
        assert!(
            !is_incomplete(false, 0, Need::Whole) && !is_incomplete(true, 0, Need::PerhapsValue)
        );
        assert!(is_incomplete(true, 0, STRING) && is_incomplete(false, 1, Need::Description));
    }

    #[test]
    fn only_some_further_keys_are_taken_to_be_like_the_one_that_was_read() {
        let mut drafts = drafts(false);
        let with_a_value = (0..100).take_while(|&number| read(&mut drafts, number).is_some());
        assert_eq!(with_a_value.count(), 1 + TYPICAL_USES_PER_READ);
    }

    #[test]
    fn an_abandoned_edit_leaves_what_the_edits_before_it_have_made() {
        let mut drafts = drafts(false);
        for value in ["kept", "abandoned"] {
            drafts.set_savepoint();
            drafts.with(&group_key(0), STRING, |draft| draft.modify(value.into())).unwrap();
        }
        drafts.abandon_edit();
        assert_eq!((read(&mut drafts, 0), drafts.size()), (Some("kept".into()), 4));
    }

    #[test]
    fn past_the_limit_only_the_keys_that_the_run_has_used_can_be_used() {
        let mut drafts = drafts(false);
        let used = (1..).take_while(|&number| drafts.announce(&group_key(number), STRING).is_ok());
        assert_eq!(used.count(), MAX_KEYS);
        assert!(drafts.is_over_limit && drafts.announce(&group_key(1), STRING).is_ok());
        assert_eq!(drafts.announce(&group_key(0), STRING), Err(too_many_keys()));
    }
}
