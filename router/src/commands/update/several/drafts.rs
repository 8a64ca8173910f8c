//! The entries of an update of several keys while they are edited. Nothing here does I/O.
//!
//! An edit cannot wait for a node. If it uses a key that is not held yet, it gets a made-up draft and
//! goes on, so that one run names as many keys as it can. Such a run is *incomplete*, and does not count.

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

/// The most keys that one update may use.
pub const MAX_KEYS: usize = 16_384;
/// For each held key that a run has read, so many further keys may be taken to have its value.
const COPIES_OF_A_VALUE: usize = 32;
/// The most steps that a list may spend on matching the keys of the update.
const MAX_MATCHING: usize = 1 << 26;

/// The most patterns that one update may list keys by.
pub(super) const MAX_LISTS: usize = 64;

/// The group of the made-up drafts, whose settings do not matter.
static NO_GROUP: LazyLock<Group> = LazyLock::new(Group::default);

/// The error for an update that uses more than [`MAX_KEYS`].
pub fn too_many_keys() -> Error {
    Error::TooLarge(format!("too many keys: one script or transaction may use {MAX_KEYS} at most"))
}

/// What an edit needs to know of an entry.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Need {
    /// Whether the key has a value, and that value's kind and expiry.
    Description,
    /// The same for now, but the value is worth bringing if it is small.
    PerhapsValue,
    /// The bytes of a string, or steps on a collection. The edit expects this kind.
    Value(EntryKind),
    /// The value of any kind, even a large collection.
    Whole,
}

/// The same without the kind, from the least to the most.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Extent {
    Description,
    PerhapsValue,
    Value,
    Whole,
}

impl Extent {
    /// Whether this calls for fetching a value of `kind` that has not come with its hold.
    pub fn calls_for(self, kind: EntryKind) -> bool {
        self == Self::Whole || self == Self::Value && kind == EntryKind::String
    }
}

/// One key's part in a run.
pub(super) struct Slot {
    pub group_key: GroupKey,
    pub draft: Draft,
    /// The kind of its value, if that has stayed on the node.
    stayed_on_node: Option<EntryKind>,
    /// The draft is of the key's true entry.
    is_known: bool,
    /// What the run has needed of the key, if it has used the key.
    pub needed: Option<Extent>,
    /// The latest savepoint for which the draft has been saved.
    saved_at: u64,
}

/// The keys of a group that match a pattern and have a kind.
#[derive(Clone, PartialEq)]
pub(super) struct ListQuery {
    pub group: GroupName,
    pub pattern: Pattern,
    pub kind: Option<EntryKind>,
}

/// What is the same in each run of an update.
#[derive(Clone, Default)]
pub(super) struct Constants {
    pub time: Arc<SteadyTime>,
    pub seed: u64,
    /// The keys that have been listed, in order.
    pub lists: Vec<(ListQuery, Arc<[Bytes]>)>,
}

/// What the keys had, and what they are to have.
#[derive(Default)]
pub struct Drafts {
    pub(super) slots: Vec<Slot>,
    /// Where each key is in `slots`.
    positions: AHashMap<GroupKey, usize>,
    pub(super) constants: Constants,
    /// The lists that the run has lacked.
    pub(super) lacking_lists: Vec<ListQuery>,
    /// How many slots the run has used.
    used: usize,
    pub(super) is_over_limit: bool,
    is_incomplete: bool,
    /// The sum of the sizes of the drafts.
    size: usize,
    /// The number of the latest savepoint, and the drafts as they were then, by position.
    savepoint: u64,
    saved: Vec<(usize, Draft)>,
    /// The last entry that the run has read, and how many more keys may be taken to have its like.
    /// A script that adds up many values fails at the first that is missing, and would otherwise
    /// name one more key in each run.
    usual: Option<Entry>,
    copies_left: usize,
}

impl Drafts {
    pub(super) fn new(constants: Constants) -> Self {
        Self { constants, ..Self::default() }
    }

    /// Adds the draft of a held key.
    pub(super) fn add(&mut self, group_key: GroupKey, mut draft: Draft, has_stayed_on_node: bool) {
        draft.seed = Some(self.constants.seed);
        let kind = draft.content().map(|(_, flags)| flags.kind);
        let at = self.add_slot(group_key, draft);
        let slot = &mut self.slots[at];
        (slot.is_known, slot.stayed_on_node) = (true, kind.filter(|_| has_stayed_on_node));
    }

    /// Returns its position.
    fn add_slot(&mut self, group_key: GroupKey, draft: Draft) -> usize {
        let at = self.slots.len();
        self.size += draft.size();
        self.positions.insert(group_key.clone(), at);
        self.slots.push(Slot {
            group_key,
            draft,
            stayed_on_node: None,
            is_known: false,
            needed: None,
            saved_at: 0,
        });
        at
    }

    /// Runs `edit` on the draft of `group_key`. It fails only past [`MAX_KEYS`].
    pub fn with<T>(
        &mut self,
        group_key: &GroupKey,
        need: Need,
        edit: impl FnOnce(&mut Draft) -> T,
    ) -> Result<T, Error> {
        let at = self.use_key(group_key, need)?;
        Ok(self.edit_at(at, edit))
    }

    fn edit_at<T>(&mut self, at: usize, edit: impl FnOnce(&mut Draft) -> T) -> T {
        let slot = &mut self.slots[at];
        if std::mem::replace(&mut slot.saved_at, self.savepoint) != self.savepoint {
            self.saved.push((at, slot.draft.clone()));
        }
        self.size -= slot.draft.size();
        let result = edit(&mut slot.draft);
        self.size += slot.draft.size();
        if slot.draft.will_run_again() {
            (slot.needed, self.is_incomplete) = (Some(Extent::Whole), true);
        }
        result
    }

    /// Says that the edit may come to use `group_key`, which is then held together with the other keys.
    pub fn announce(&mut self, group_key: &GroupKey, need: Need) -> Result<(), Error> {
        self.use_key(group_key, need).map(drop)
    }

    /// Notes what the run needs of `group_key`, and returns the position of its slot.
    fn use_key(&mut self, group_key: &GroupKey, need: Need) -> Result<usize, Error> {
        let at = self.positions.get(group_key).copied();
        let is_new = at.is_none_or(|at| self.slots[at].needed.is_none());
        if is_new && self.used == MAX_KEYS {
            self.is_over_limit = true;
            return Err(too_many_keys());
        }
        self.used += usize::from(is_new);
        let at = at.unwrap_or_else(|| {
            let draft = self.made_up_draft(need);
            self.add_slot(group_key.clone(), draft)
        });
        let slot = &mut self.slots[at];
        let extent = match need {
            // An earlier step has replaced what the node has.
            _ if slot.draft.has_own_value() => Extent::Description,
            Need::Description => Extent::Description,
            Need::PerhapsValue => Extent::PerhapsValue,
            Need::Value(_) => Extent::Value,
            Need::Whole => Extent::Whole,
        };
        let is_first_read = extent == Extent::Value && slot.needed < Some(extent);
        slot.needed = slot.needed.max(Some(extent));
        self.is_incomplete |=
            !slot.is_known || slot.stayed_on_node.is_some_and(|kind| extent.calls_for(kind));
        if is_first_read && slot.is_known && slot.stayed_on_node.is_none() {
            self.usual = slot.draft.entry_before().cloned();
            self.copies_left += COPIES_OF_A_VALUE;
        }
        Ok(at)
    }

    /// A draft for a key that is not held yet. It has the usual value, or none.
    fn made_up_draft(&mut self, need: Need) -> Draft {
        let is_alike = |usual: &&Entry| need == Need::Value(usual.flags.kind);
        let entry = self.usual.as_ref().filter(is_alike).filter(|_| self.copies_left > 0);
        self.copies_left -= usize::from(entry.is_some());
        Draft::new(entry.cloned(), &NO_GROUP)
    }

    /// The keys of `group` that match `pattern`, in order, as the edits so far have left them. Other
    /// clients may add and remove such keys meanwhile.
    pub fn list(
        &mut self,
        group: &GroupName,
        pattern: Pattern,
        kind: Option<EntryKind>,
    ) -> Result<Vec<Bytes>, Error> {
        let query = ListQuery { group: group.clone(), pattern, kind };
        let Some((_, listed)) = self.constants.lists.iter().find(|(other, _)| *other == query)
        else {
            if self.lacking_lists.len() <= MAX_LISTS && !self.lacking_lists.contains(&query) {
                self.lacking_lists.push(query);
            }
            self.is_incomplete = true;
            return Ok(Vec::new());
        };
        let is_not_drafted = |key: &&Bytes| {
            let group_key = Key::new((*key).clone()).map(|key| (group.clone(), key));
            let at = group_key.ok().and_then(|group_key| self.positions.get(&group_key));
            at.is_none_or(|&at| self.slots[at].needed.is_none())
        };
        let (mut keys, mut steps) =
            (Vec::from_iter(listed.iter().filter(is_not_drafted).cloned()), 0);
        for ((_, key), draft, _) in self.used().filter(|((of, _), ..)| of == group) {
            if draft.content().is_some_and(|(_, flags)| kind.is_none_or(|kind| kind == flags.kind))
            {
                steps += query.pattern.cost(key.as_bytes());
                if steps > MAX_MATCHING {
                    return Err(Error::TooLarge(
                        "the pattern is too costly for so many keys".into(),
                    ));
                }
                keys.extend(
                    query.pattern.matches(key.as_bytes()).then(|| key.clone().into_bytes()),
                );
            }
        }
        keys.sort();
        Ok(keys)
    }

    /// A number that is the same in each run of one update.
    pub fn update_id(&self) -> u64 {
        self.constants.seed
    }

    /// Whether the run has lacked something, so that it does not count.
    pub fn is_incomplete(&self) -> bool {
        self.is_incomplete
    }

    /// Says that these drafts stand in for some that were lost with their thread. The edits run again.
    pub fn mark_as_lost(&mut self) {
        self.is_incomplete = true;
    }

    /// The bytes of the values and the lists that are here in the router.
    pub fn size(&self) -> usize {
        self.size
    }

    pub(super) fn count_lists(&mut self, bytes: usize) {
        self.size += bytes;
    }

    /// The time to tell an edit that asks at `now`. It stands still for a moment, so that each run
    /// comes to the same keys and steps.
    pub fn steady_time(&self, now: Duration) -> Duration {
        self.constants.time.at(now)
    }

    /// Marks the state that [`Self::roll_back`] returns to.
    pub fn set_savepoint(&mut self) {
        self.savepoint += 1;
        self.saved.clear();
    }

    /// Takes back the edits since the savepoint. The keys that they have used stay a part of the update.
    pub fn roll_back(&mut self) {
        for (at, draft) in self.saved.drain(..) {
            self.size = self.size - self.slots[at].draft.size() + draft.size();
            self.slots[at].draft = draft;
        }
        self.savepoint += 1;
    }

    /// As [`Self::roll_back`], for an edit whose failure is its result. That result must not rest on
    /// a prediction which no node has checked.
    pub fn abandon_edit(&mut self) {
        if self.is_incomplete {
            // Its steps are worth checking, for the next run.
            return;
        }
        let positions = Vec::from_iter(self.saved.iter().map(|&(at, _)| at));
        self.roll_back();
        positions.into_iter().for_each(|at| self.edit_at(at, Draft::note_abandoned_copy));
    }

    /// Does [`Draft::count_as_write`] for each key that was used since the savepoint.
    pub fn count_as_writes(&mut self) {
        self.saved.iter().for_each(|&(at, _)| self.slots[at].draft.count_as_write());
    }

    /// The slots that the run has used.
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

    /// Drafts in which key 0 is held, and has the value `old`.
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
        assert_eq!(with_a_value.count(), 1 + COPIES_OF_A_VALUE);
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
