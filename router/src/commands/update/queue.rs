//! The edits that wait for each key, from all threads of a router. Nothing here does I/O.
//!
//! The first edit in a key's queue has the key's [`Turn`]. The task that queued this edit runs it,
//! together with the edits that wait behind it. The turn then passes to the first edit that is
//! left.
//!
//! This has two benefits. The updates of one router never make each other start over. And the
//! thread that does the writing always has a client of its own waiting, which keeps that thread
//! running while the router shuts down.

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

/// The most edits that share one write. Further edits wait for the next write.
pub const MAX_EDITS_PER_WRITE: usize = 256;

/// The queues of one router, for edits that work on a `D`.
///
/// A queue has no limit of its own. Each edit is a request of some connection, and the limits on
/// connections and their requests bound the length.
pub struct Queues<D>(Mutex<State<D>>);

impl<D> Default for Queues<D> {
    fn default() -> Self {
        Self(Mutex::new(State { by_key: AHashMap::new(), guesses: Guesses::default() }))
    }
}

struct State<D> {
    /// A key has a queue here, perhaps an empty one, for as long as its [`Turn`] exists.
    by_key: AHashMap<GroupKey, VecDeque<WaitingEdit<D>>>,
    /// The guesses for keys that have no queue. The guess for any other key travels in its turn.
    guesses: Guesses,
}

/// An edit that has not ended yet.
pub struct WaitingEdit<D> {
    pub edit: Box<dyn Edit<D>>,
    pub hints: EditHints,
    /// Whether the edit must have a write of its own. This is set after a shared write has failed
    /// in a way that may be the fault of just one of its edits.
    pub runs_alone: bool,
    /// When the edit was queued. The update's time limit counts from this moment.
    pub arrived: Instant,
    /// Sends the turn to the task that queued this edit. `None` if this edit has the turn.
    turn_sender: Option<oneshot::Sender<Turn<D>>>,
}

impl<D> WaitingEdit<D> {
    /// Makes an edit that is run without joining any queue.
    pub fn alone(edit: Box<dyn Edit<D>>, hints: EditHints) -> Self {
        Self { edit, hints, runs_alone: true, arrived: Instant::now(), turn_sender: None }
    }
}

/// A summary of a queue, by which the runner decides how much of the entry to read.
#[derive(Debug, Default, PartialEq)]
pub struct Demand {
    /// How many edits are in the queue.
    pub edits: usize,
    /// Whether any of the first [`MAX_EDITS_PER_WRITE`] edits needs the bytes of the value.
    pub needs_value: bool,
}

/// The exclusive right to run the edits of one key. Dropping a turn passes it to the first edit
/// that is left in the queue.
pub struct Turn<D> {
    /// `None` if dropping this value must not pass the turn on.
    queues: Option<Arc<Queues<D>>>,
    group_key: GroupKey,
    /// The key's entry as the previous edits left it, if that is known.
    pub guess: Option<Guess>,
}

impl<D> Queues<D> {
    /// Adds an edit to the queue of `group_key`, and returns the channel on which its turn arrives.
    ///
    /// If the edit is run during the turn of an earlier edit, the channel closes without a turn.
    pub fn join(
        self: &Arc<Self>,
        group_key: GroupKey,
        edit: Box<dyn Edit<D>>,
        hints: EditHints,
    ) -> oneshot::Receiver<Turn<D>> {
        let (sender, receiver) = oneshot::channel();
        let arrived = Instant::now();
        let waiting =
            |turn_sender| WaitingEdit { edit, hints, runs_alone: false, arrived, turn_sender };
        let State { by_key, guesses } = &mut *self.0.lock();
        match by_key.entry(group_key) {
            Entry::Occupied(mut queue) => queue.get_mut().push_back(waiting(Some(sender))),
            Entry::Vacant(vacant) => {
                let group_key = vacant.key().clone();
                vacant.insert([waiting(None)].into());
                let guess = guesses.take(fingerprint_of(&group_key));
                // This cannot fail, since the receiver is still here.
                let _ = sender.send(Turn { queues: Some(self.clone()), group_key, guess });
            }
        }
        receiver
    }
}

fn fingerprint_of((group, key): &GroupKey) -> u64 {
    fingerprint(&group.0, key.as_bytes())
}

impl<D> Turn<D> {
    pub fn key(&self) -> &Key {
        &self.group_key.1
    }

    pub fn group_key(&self) -> &GroupKey {
        &self.group_key
    }

    fn with_queue<T: Default>(&self, action: impl FnOnce(&mut VecDeque<WaitingEdit<D>>) -> T) -> T {
        let Some(queues) = &self.queues else { return T::default() };
        queues.0.lock().by_key.get_mut(&self.group_key).map(action).unwrap_or_default()
    }

    /// Whether the edit that owns this turn has left the queue. Ask only while no edits are taken
    /// out: the answer then says whether that edit has ended.
    pub fn is_over(&self) -> bool {
        self.with_queue(|queue| queue.front().is_none_or(|first| first.turn_sender.is_some()))
    }

    pub fn demand(&self) -> Demand {
        self.with_queue(|queue| Demand {
            edits: queue.len(),
            needs_value: queue
                .iter()
                .take(MAX_EDITS_PER_WRITE)
                .any(|waiting| waiting.hints.needs_value),
        })
    }

    /// Takes as many edits from the front of the queue as can share one write.
    pub fn take(&self) -> Vec<WaitingEdit<D>> {
        self.take_while(|_| true)
    }

    /// Like [`Self::take`], but stops before an edit that needs the bytes of the value. Such an
    /// edit may have arrived while the entry was being read without its value.
    pub fn take_without_value(&self) -> Vec<WaitingEdit<D>> {
        self.take_while(|hints| !hints.needs_value)
    }

    /// Takes the edits at the front that can share a write and satisfy `can_run`. If the first edit
    /// is not such an edit, takes the first edit alone.
    fn take_while(&self, can_run: impl Fn(EditHints) -> bool) -> Vec<WaitingEdit<D>> {
        self.with_queue(|queue| {
            let can_share = |next: &&WaitingEdit<D>| !next.runs_alone && can_run(next.hints);
            let count = queue.iter().take(MAX_EDITS_PER_WRITE).take_while(can_share).count();
            queue.drain(..count.max(1).min(queue.len())).collect()
        })
    }

    /// Takes up to `max_count` further edits, to share the write of edits that were taken earlier.
    /// Stops before an edit that must run alone.
    pub fn take_more(&self, max_count: usize) -> Vec<WaitingEdit<D>> {
        self.with_queue(|queue| {
            let count = queue.iter().take(max_count).take_while(|next| !next.runs_alone).count();
            queue.drain(..count).collect()
        })
    }

    /// Returns `taken` to the front of the queue, and marks each of these edits as needing a write
    /// of its own.
    pub fn put_back_to_run_alone(&self, mut taken: Vec<WaitingEdit<D>>) {
        for waiting in &mut taken {
            waiting.runs_alone = true;
        }
        self.put_back(taken);
    }

    /// Returns `taken` to the front of the queue, in the same order.
    pub fn put_back(&self, taken: Vec<WaitingEdit<D>>) {
        self.with_queue(|queue| {
            for waiting in taken.into_iter().rev() {
                queue.push_front(waiting);
            }
        });
    }
}

impl<D> Drop for Turn<D> {
    fn drop(&mut self) {
        let Some(queues) = self.queues.take() else { return };
        let State { by_key, guesses } = &mut *queues.0.lock();
        let Entry::Occupied(mut queue) = by_key.entry(self.group_key.clone()) else { return };
        while let Some(first) = queue.get_mut().front_mut() {
            if let Some(sender) = first.turn_sender.take() {
                let group_key = self.group_key.clone();
                let guess = self.guess.take();
                match sender.send(Turn { queues: Some(queues.clone()), group_key, guess }) {
                    Ok(()) => return,
                    // Dropping the refused turn must not lock the queues a second time.
                    Err(mut unwanted) => unwanted.queues = None,
                }
            }
            // The task that queued this edit is gone with its thread, so nobody waits for the
            // edit's result.
            queue.get_mut().pop_front();
        }
        queue.remove();
        if let Some(guess) = &self.guess {
            guesses.keep(fingerprint_of(&self.group_key), guess);
        }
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
        assert_eq!((turn.is_over(), turn.take().len()), (false, 2));

        let [abandoned, mut last] = [(); 2].map(|()| join(&queues, "k", true));
        assert!(turn.is_over() && last.try_recv().is_err());
        drop((abandoned, turn));
        assert_eq!(sharing.try_recv().err(), Some(oneshot::error::TryRecvError::Closed));
        assert_eq!(last.try_recv().unwrap().take().len(), 1);
        assert!(queues.0.lock().by_key.is_empty());
    }

    #[test]
    fn edits_share_a_write_up_to_the_limit_unless_they_lack_the_value_or_run_alone() {
        let queues = Arc::<Queues<Draft>>::default();
        let mut turns =
            Vec::from_iter((0..MAX_EDITS_PER_WRITE + 5).map(|n| join(&queues, "k", n == 2)));
        let turn = turns[0].try_recv().unwrap();
        assert_eq!(turn.demand(), Demand { edits: MAX_EDITS_PER_WRITE + 5, needs_value: true });
        turn.put_back_to_run_alone(turn.take_without_value());
        assert_eq!([(); 5].map(|()| turn.take().len()), [1, 1, MAX_EDITS_PER_WRITE, 3, 0]);
    }
}
