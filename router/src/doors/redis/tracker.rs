//! Remembers the command and the keys of each request in a round, for the call counts and for the
//! log of slow requests.

use super::RedisDoor;
use super::connection::Connection;
use super::reply::Refusal;
use super::table::CommandId;
use crate::doors::records::Subject;
use ringcache_common::key::Key;
use ringcache_common::pipeline::Timing;

/// Says how a request is counted in `INFO commandstats`.
#[derive(Clone, Copy, Default)]
pub struct Label {
    /// The request's command, or `None` if the command or its subcommand is not served.
    pub command: Option<CommandId>,
    /// The request was refused before its arguments were parsed: it was too large, had the wrong
    /// number of words, or came from a client that has not signed in.
    pub is_rejected: bool,
}

/// The labels and keys of one connection's requests.
///
/// Requests are parsed, started and finished in the same order, so a position in these lists
/// identifies a request. The *current* request is the one that is being finished.
///
/// The labels and keys could travel with each request instead. But a request is moved several times
/// on its way, and making it that much larger would cost a pipeline a thirtieth of its speed.
#[derive(Default)]
pub struct Tracker {
    /// One label for each request that has been parsed. The last label may belong to a request that
    /// must wait for the next round.
    labels: Vec<Label>,
    /// How many of `labels` belong to the finished requests and the current request.
    finished: usize,
    /// The keys that have been started in this round, in order. They are followed by the keys that
    /// [`Self::note_named_keys`] has added.
    keys: Vec<Key>,
    /// How many of the started `keys` belong to the finished requests and the current request.
    finished_keys: usize,
    /// The index in `keys` of the key that the slow log shows for the current request.
    shown_key: Option<usize>,
    /// How many keys the current request has besides the shown key.
    other_keys: usize,
}

impl Tracker {
    /// Between rounds, the lists shrink to this capacity, so that an idle connection takes little
    /// memory.
    const KEPT_CAPACITY: usize = 32;

    /// Records the label of the next request. Call this exactly once for every request.
    #[inline]
    pub fn note_parsed(&mut self, label: Label) {
        self.labels.push(label);
    }

    /// Records a key of the request that is being started.
    #[inline]
    pub fn note_started_key(&mut self, key: &Key) {
        self.keys.push(key.clone());
    }

    /// Makes the next request the current one. `started_keys` is the number of times that
    /// [`Self::note_started_key`] was called for that request.
    #[inline]
    pub fn begin_finishing(&mut self, started_keys: usize) {
        self.finished += 1;
        self.shown_key = (started_keys > 0).then_some(self.finished_keys);
        self.other_keys = started_keys.saturating_sub(1);
        self.finished_keys += started_keys;
    }

    /// Records that the current request had to wait for its key at `position`, counted among its
    /// own keys. The slow log shows the last key that was waited for.
    pub fn note_wait_for_key(&mut self, position: usize) {
        self.shown_key = Some(self.finished_keys - 1 - self.other_keys + position);
    }

    /// Records the keys of a current request that has no started keys, such as a script. The slow
    /// log shows the first of them.
    pub fn note_named_keys(&mut self, keys: &[Key]) {
        if let [first, others @ ..] = keys {
            self.shown_key = Some(self.keys.len());
            self.other_keys = others.len();
            self.keys.push(first.clone());
        }
    }

    #[inline]
    fn current_label(&self) -> Label {
        self.labels[..self.finished].last().copied().unwrap_or_default()
    }

    /// Counts the current request as a failed call, unless it was rejected, and counts its error
    /// reply.
    #[cold]
    pub fn note_failure(&self, door: &RedisDoor, connection: &Connection, refusal: &Refusal) {
        if let Label { command: Some(command), is_rejected: false } = self.current_label() {
            door.counts.of(command).failed.add(1);
        }
        self.note_error(door, connection, refusal);
    }

    /// Counts an error that is the current request's reply, or one of the replies of its `EXEC`. An
    /// `UNSUPPORTED` error also counts as a refused command.
    #[cold]
    pub fn note_error(&self, door: &RedisDoor, connection: &Connection, refusal: &Refusal) {
        door.port.counts.add_error(&refusal.text);
        if let Some(command) = self.current_label().command.filter(|_| refusal.is_unsupported()) {
            door.port.records.refused.add_known(command.name(), &connection.client, &refusal.text);
        }
    }

    /// Adds the current request to the slow log, unless its command is not served.
    pub fn note_slow(&self, door: &RedisDoor, connection: &Connection, timing: Timing) {
        let Some(command) = self.current_label().command else { return };
        let group = connection.group(door).ok();
        let subject = Subject {
            command: command.name(),
            key: self.shown_key.and_then(|index| self.keys.get(index)),
            other_keys: self.other_keys,
            group: group.as_ref().map(|group| &*group.name),
            may_write: !command.only_reads(),
            client: &connection.client,
        };
        door.port.records.slow.add(&door.commands, subject, timing);
    }

    /// Adds the round's requests to the call counts, and forgets them. The requests of a round
    /// overlap, so each is given an equal share of the round's time.
    #[inline]
    pub fn end_round(&mut self, door: &RedisDoor, connection: &Connection, timing: Timing) {
        let Timing { began, took } = timing;
        let count = self.finished as u64;
        let last_command = self.current_label().command.map_or("", CommandId::name);
        connection.client.note_requests(count, last_command, began + took);
        let share = took.as_nanos() as u64 / count.max(1);
        for Label { command, is_rejected } in self.labels.drain(..self.finished) {
            match command.map(|command| door.counts.of(command)) {
                Some(counts) if is_rejected => counts.rejected.add(1),
                Some(counts) => {
                    counts.calls.add(1);
                    counts.nanoseconds.add(share);
                }
                None => {}
            }
        }
        self.labels.shrink_to(Self::KEPT_CAPACITY);
        self.keys.clear();
        self.keys.shrink_to(Self::KEPT_CAPACITY);
        self.finished = 0;
        self.finished_keys = 0;
    }
}
