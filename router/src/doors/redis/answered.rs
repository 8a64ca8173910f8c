//! Keeps track of what a connection answers, for the counts and for the list of slow requests.

use super::RedisDoor;
use super::connection::Connection;
use super::reply::Refusal;
use super::table::CommandId;
use crate::doors::records::Subject;
use ringcache_common::key::Key;
use ringcache_common::pipeline::Timing;

/// Which command a request counts for.
#[derive(Clone, Copy, Default)]
pub struct Label {
    /// `None` if the request is no command that is served.
    pub command: Option<CommandId>,
    /// It was turned down before it could run: for its number of words, or for want of a token.
    pub is_rejected: bool,
}

/// The labels and keys of a connection's requests, which are read, started and finished in one order.
///
/// They are kept here and not with each request. A request is moved several times on its way, and
/// making it larger by these would cost a pipeline a thirtieth of its speed.
#[derive(Default)]
pub struct Answered {
    /// One for each request that has been read. So many of those have been or are being finished.
    labels: Vec<Label>,
    finished: usize,
    /// The key of each step that has been started in this round. So many belong to those finished requests.
    keys: Vec<Key>,
    finished_keys: usize,
    /// Where `keys` has the key to show for the request that is being finished, and how many more that has.
    shown_key: Option<usize>,
    other_keys: usize,
}

impl Answered {
    /// A connection keeps room for this many labels and keys between rounds.
    const KEPT_ROOM: usize = 32;

    #[inline]
    pub fn note_read(&mut self, label: Label) {
        self.labels.push(label);
    }

    #[inline]
    pub fn note_started_step(&mut self, key: &Key) {
        self.keys.push(key.clone());
    }

    /// The next request is being finished. So many of its steps were noted as they started.
    #[inline]
    pub fn begin(&mut self, steps: usize) {
        self.finished += 1;
        self.shown_key = (steps > 0).then_some(self.finished_keys);
        self.other_keys = steps.saturating_sub(1);
        self.finished_keys += steps;
    }

    /// That request has had to wait for its step at this `position`.
    pub fn note_wait_for_step(&mut self, position: usize) {
        self.shown_key = Some(self.finished_keys - 1 - self.other_keys + position);
    }

    /// That request has no steps of its own, and names these keys.
    pub fn note_named_keys(&mut self, keys: &[Key]) {
        if let [first, others @ ..] = keys {
            (self.shown_key, self.other_keys) = (Some(self.keys.len()), others.len());
            self.keys.push(first.clone());
        }
    }

    #[inline]
    fn last_label(&self) -> Label {
        self.labels[..self.finished].last().copied().unwrap_or_default()
    }

    /// The request that is being finished has an error as its reply.
    #[cold]
    pub fn note_failure(&self, door: &RedisDoor, connection: &Connection, refusal: &Refusal) {
        if let Label { command: Some(command), is_rejected: false } = self.last_label() {
            door.counts.of(command).failed.add(1);
        }
        self.note_error(door, connection, refusal);
    }

    /// It has an error as its reply, or as a part of its reply.
    #[cold]
    pub fn note_error(&self, door: &RedisDoor, connection: &Connection, refusal: &Refusal) {
        door.port.counts.add_error(&refusal.text);
        if let Some(command) = self.last_label().command.filter(|_| refusal.is_unsupported()) {
            door.port.records.refused.add_known(command.name(), &connection.client, &refusal.text);
        }
    }

    pub fn note_slow(&self, door: &RedisDoor, connection: &Connection, timing: Timing) {
        let Some(command) = self.last_label().command else { return };
        let group = connection.group(door).ok();
        let subject = Subject {
            command: command.name(),
            key: self.shown_key.and_then(|at| self.keys.get(at)),
            other_keys: self.other_keys,
            group: group.as_ref().map(|group| &*group.name),
            may_write: !command.only_reads(),
            client: &connection.client,
        };
        door.port.records.slow.add(&door.commands, subject, timing);
    }

    /// The requests of a round overlap, so each gets an equal share of the round's time.
    #[inline]
    pub fn end_round(&mut self, door: &RedisDoor, connection: &Connection, timing: Timing) {
        let (count, Timing { began, took }) = (self.finished as u64, timing);
        let last_command = self.last_label().command.map_or("", CommandId::name);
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
        self.labels.shrink_to(Self::KEPT_ROOM);
        self.keys.clear();
        self.keys.shrink_to(Self::KEPT_ROOM);
        (self.finished, self.finished_keys) = (0, 0);
    }
}
