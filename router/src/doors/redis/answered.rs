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

/// The requests that a connection has finished in its current round.
#[derive(Default)]
pub struct Answered {
    labels: Vec<Label>,
    /// The key of the last of them, and how many more it had.
    pub key: Option<Key>,
    pub other_keys: usize,
}

impl Answered {
    /// A connection keeps room for this many labels between rounds.
    const KEPT_ROOM: usize = 64;

    /// The next request is being finished.
    #[inline]
    pub fn begin(&mut self, label: Label) {
        self.labels.push(label);
        (self.key, self.other_keys) = (None, 0);
    }

    #[inline]
    fn last_command(&self) -> Option<CommandId> {
        self.labels.last()?.command
    }

    /// The request that is being finished has an error as its reply.
    #[cold]
    pub fn note_failure(&self, door: &RedisDoor, connection: &Connection, refusal: &Refusal) {
        if let Some(&Label { command: Some(command), is_rejected: false }) = self.labels.last() {
            door.counts.of(command).failed.add(1);
        }
        self.note_error(door, connection, refusal);
    }

    /// It has an error as its reply, or as a part of its reply.
    #[cold]
    pub fn note_error(&self, door: &RedisDoor, connection: &Connection, refusal: &Refusal) {
        door.port.counts.add_error(&refusal.text);
        if let Some(command) = self.last_command().filter(|_| refusal.is_unsupported()) {
            door.port.records.refused.add_known(command.name(), &connection.client, &refusal.text);
        }
    }

    pub fn note_slow(&self, door: &RedisDoor, connection: &Connection, timing: Timing) {
        let Some(command) = self.last_command() else { return };
        let group = connection.group(door).ok();
        let subject = Subject {
            command: command.name(),
            key: self.key.as_ref(),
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
        let (count, Timing { began, took }) = (self.labels.len() as u64, timing);
        let last_command = self.last_command().map_or("", CommandId::name);
        connection.client.note_requests(count, last_command, began + took);
        let share = took.as_nanos() as u64 / count.max(1);
        for Label { command, is_rejected } in self.labels.drain(..) {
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
        // The key would keep the input's buffer from being used again.
        self.key = None;
    }
}
