//! The updates that wait for each key, from all threads. Nothing here does I/O.
//!
//! Whoever is first in a key's queue has its [`Turn`], and runs the waiting edits of the others too.
//! The turn then passes to the first edit that is left. So the updates of one router never make
//! each other start over, and the thread that writes always has a client of its own waiting, which
//! keeps that thread running while the router stops.

use super::edit::{Edit, EditHints};
use super::guesses::{Guess, Guesses};
use crate::data::GroupKey;
use ahash::AHashMap;
use parking_lot::Mutex;
use ringcache_common::key::{Key, fingerprint};
use std::collections::VecDeque;
use std::collections::hash_map::Entry;
use std::sync::Arc;
use tokio::sync::oneshot;
use tokio::time::Instant;

/// The most edits that share a write.
pub const MAX_SHARING: usize = 256;

/// One router's. Each edit in them is a request of some connection, which bounds their length.
/// The edits work on a `D`.
pub struct Queues<D>(Mutex<Table<D>>);

impl<D> Default for Queues<D> {
    fn default() -> Self {
        Self(Mutex::new(Table { by_key: AHashMap::new(), guesses: Guesses::default() }))
    }
}

struct Table<D> {
    /// A key is here for as long as someone has its turn.
    by_key: AHashMap<GroupKey, VecDeque<Waiting<D>>>,
    /// For the keys that are not.
    guesses: Guesses,
}

/// An edit in a queue.
pub struct Waiting<D> {
    pub edit: Box<dyn Edit<D>>,
    pub hints: EditHints,
    /// It gets a write of its own, since the node has refused the one that it shared.
    pub runs_alone: bool,
    pub arrived: Instant,
    /// Where to send the turn. It is `None` for the edit that has the turn.
    next_turn: Option<oneshot::Sender<Turn<D>>>,
}

impl<D> Waiting<D> {
    /// An edit that joins no queue.
    pub fn alone(edit: Box<dyn Edit<D>>, hints: EditHints) -> Self {
        Self { edit, hints, runs_alone: true, arrived: Instant::now(), next_turn: None }
    }
}

/// The right to run the edits of one key. It passes on when this is dropped.
pub struct Turn<D> {
    /// `None` once the turn has passed on.
    queues: Option<Arc<Queues<D>>>,
    group_key: GroupKey,
    /// The entry as the last edits left it.
    pub guess: Option<Guess>,
}

impl<D> Queues<D> {
    /// Adds an edit. Its turn never comes if the edit is run in an earlier one's.
    pub fn join(
        self: &Arc<Self>,
        group_key: GroupKey,
        edit: Box<dyn Edit<D>>,
        hints: EditHints,
    ) -> oneshot::Receiver<Turn<D>> {
        let ((sender, turn), arrived) = (oneshot::channel(), Instant::now());
        let waiting = |next_turn| Waiting { edit, hints, runs_alone: false, arrived, next_turn };
        let Table { by_key, guesses } = &mut *self.0.lock();
        match by_key.entry(group_key) {
            Entry::Occupied(mut queue) => queue.get_mut().push_back(waiting(Some(sender))),
            Entry::Vacant(free) => {
                let (group_key, queues) = (free.key().clone(), Some(self.clone()));
                free.insert([waiting(None)].into());
                // This cannot fail, since the receiver is still here.
                let _ = sender.send(Turn {
                    guess: guesses.take(slot_key(&group_key)),
                    queues,
                    group_key,
                });
            }
        }
        turn
    }
}

fn slot_key((group, key): &GroupKey) -> u64 {
    fingerprint(&group.0, key.as_bytes())
}

impl<D> Turn<D> {
    pub fn key(&self) -> &Key {
        &self.group_key.1
    }

    pub fn group_key(&self) -> &GroupKey {
        &self.group_key
    }

    fn with_queue<T: Default>(&self, action: impl FnOnce(&mut VecDeque<Waiting<D>>) -> T) -> T {
        let Some(queues) = &self.queues else { return T::default() };
        queues.0.lock().by_key.get_mut(&self.group_key).map(action).unwrap_or_default()
    }

    /// Whether the edit that has this turn has ended.
    pub fn is_over(&self) -> bool {
        self.with_queue(|queue| queue.front().is_none_or(|first| first.next_turn.is_some()))
    }

    /// How many edits wait, and whether any of those that could share a write needs the value.
    pub fn demand(&self) -> (usize, bool) {
        self.with_queue(|queue| {
            (queue.len(), queue.iter().take(MAX_SHARING).any(|waiting| waiting.hints.needs_value))
        })
    }

    /// Takes the first edits, as many as can share a write.
    pub fn take(&self, has_value: bool) -> Vec<Waiting<D>> {
        self.with_queue(|queue| {
            let can_share =
                |next: &&Waiting<D>| !next.runs_alone && (has_value || !next.hints.needs_value);
            let count = queue.iter().take(MAX_SHARING).take_while(can_share).count();
            queue.drain(..count.max(1).min(queue.len())).collect()
        })
    }

    /// Takes up to `most` further edits, for a write that others have begun.
    pub fn take_sharing(&self, most: usize) -> Vec<Waiting<D>> {
        self.with_queue(|queue| {
            let count = queue.iter().take(most).take_while(|next| !next.runs_alone).count();
            queue.drain(..count).collect()
        })
    }

    /// Puts `taken` back, so that each edit gets a write of its own.
    pub fn part(&self, mut taken: Vec<Waiting<D>>) {
        taken.iter_mut().for_each(|waiting| waiting.runs_alone = true);
        self.put_back(taken);
    }

    /// Makes `taken` the first edits again.
    pub fn put_back(&self, taken: Vec<Waiting<D>>) {
        self.with_queue(|queue| taken.into_iter().rev().for_each(|it| queue.push_front(it)));
    }
}

impl<D> Drop for Turn<D> {
    fn drop(&mut self) {
        let Some(queues) = self.queues.take() else { return };
        let Table { by_key, guesses } = &mut *queues.0.lock();
        let Entry::Occupied(mut queue) = by_key.entry(self.group_key.clone()) else { return };
        while let Some(first) = queue.get_mut().front_mut() {
            if let Some(sender) = first.next_turn.take() {
                let (group_key, guess) = (self.group_key.clone(), self.guess.take());
                match sender.send(Turn { queues: Some(queues.clone()), group_key, guess }) {
                    Ok(()) => return,
                    Err(mut unwanted) => unwanted.queues = None,
                }
            }
            // The thread of that edit has ended, and nobody waits for it.
            queue.get_mut().pop_front();
        }
        queue.remove();
        self.guess.iter().for_each(|guess| guesses.keep(slot_key(&self.group_key), guess));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::commands::{Draft, Update};
    use ringcache_common::link::GroupName;

    fn join(
        queues: &Arc<Queues<Draft>>,
        key: &'static str,
        needs_value: bool,
    ) -> oneshot::Receiver<Turn<Draft>> {
        let update = Update::new(async |_: &mut Draft| ()).needing_value(needs_value);
        queues.join((GroupName::default(), Key::new(key).unwrap()), update.edit, update.hints)
    }

    #[test]
    fn the_turn_passes_to_the_first_edit_that_is_left_and_skips_those_that_nobody_waits_for() {
        let queues = Arc::<Queues<Draft>>::default();
        let [mut first, mut sharing] = [(); 2].map(|()| join(&queues, "k", true));
        let turn = first.try_recv().unwrap();
        assert!(join(&queues, "other", true).try_recv().is_ok(), "keys have turns of their own");
        assert_eq!((turn.is_over(), turn.take(true).len()), (false, 2));

        let [abandoned, mut last] = [(); 2].map(|()| join(&queues, "k", true));
        assert!(turn.is_over() && last.try_recv().is_err());
        drop((abandoned, turn));
        assert_eq!(sharing.try_recv().err(), Some(oneshot::error::TryRecvError::Closed));
        assert_eq!(last.try_recv().unwrap().take(true).len(), 1);
        assert!(queues.0.lock().by_key.is_empty());
    }

    #[test]
    fn edits_share_a_write_up_to_the_limit_unless_they_lack_the_value_or_run_alone() {
        let queues = Arc::<Queues<Draft>>::default();
        let mut turns = Vec::from_iter((0..MAX_SHARING + 5).map(|n| join(&queues, "k", n == 2)));
        let turn = turns[0].try_recv().unwrap();
        assert_eq!(turn.demand(), (MAX_SHARING + 5, true));
        turn.part(turn.take(false));
        assert_eq!([(); 5].map(|()| turn.take(true).len()), [1, 1, MAX_SHARING, 3, 0]);
    }
}
