//! Runs the edits of one line: all that wait on one draft, in order, and then one write.

use super::draft::Draft;
use super::guesses::Sighting;
use super::line::{Edit, Line};
use super::turns::{PATIENCE, TRIES_AMONG_PLAIN_WRITES, Turn, contended};
use crate::commands::Cache;
use crate::commands::keys::entry_of;
use crate::data::Client;
use crate::group::Group;
use ringcache_common::command::unexpected;
use ringcache_common::error::Error;
use ringcache_common::ids::Tag;
use ringcache_common::link::{Action, Entry, Op, Outcome};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;
use tokio::time::Instant;

/// The most edits that share a write.
const MAX_SHARING: usize = 256;
/// Tags from here to twice this are for values that were never stored. Clocks get there in 2116.
const NEVER_STORED: u64 = 1 << 62;
/// Once edits have run for this long, the rest wait for the next write.
const MAX_EDITING: Duration = Duration::from_millis(50);

pub struct LineWriter {
    cache: Arc<Cache>,
    client: Rc<Client>,
    group: Rc<Group>,
    line: Line,
    /// A read of the key.
    get: Op,
    /// The entry as the last edits left it, which may be too large to be among the guesses.
    last_seen: Option<Sighting>,
    /// So many edits get a write each, since the one that they shared was refused.
    alone: usize,
}

/// An entry to start from.
struct Basis {
    entry: Option<Entry>,
    /// The key had it at some time after all the edits had arrived.
    is_confirmed: bool,
}

/// What an edit has left: how many edits had changed the value by then, if there was one.
type Mark = Option<u64>;

/// How a shared write, or the lack of one, ended well.
struct Ending {
    /// The tag of the value that the edits started from.
    first: Option<Tag>,
    /// The node's clock when it took their result.
    last: u64,
    changes: u64,
}

impl Ending {
    /// A value that a later edit replaced was never stored. It gets a tag that no other value has,
    /// so that a condition on it fails as it should.
    fn tag_after(&self, mark: Mark) -> Option<Tag> {
        match mark? {
            0 => self.first,
            changes if changes == self.changes => Some(Tag(self.last)),
            changes => {
                let number = self.last.wrapping_mul(MAX_SHARING as u64).wrapping_add(changes);
                Some(Tag(NEVER_STORED + number % NEVER_STORED))
            }
        }
    }
}

impl LineWriter {
    pub fn new(cache: Arc<Cache>, client: Rc<Client>, group: Rc<Group>, line: Line) -> Self {
        let get = group.op(line.key().clone(), Action::GET);
        Self { cache, client, group, line, get, last_seen: None, alone: 0 }
    }

    /// Runs until the line is empty.
    pub async fn run(mut self) {
        let cache = self.cache.clone();
        while self.line.waiting() > 0 {
            let mut edits = Vec::new();
            let result = async {
                cache.flushes.wait(cache.flushes.ahead()).await?;
                let turn = cache.turns.wait(&self.get).await?;
                self.write_next(&mut edits, &turn).await
            };
            match result.await {
                Ok(()) => {}
                // Perhaps only because of one of them.
                Err(Error::TooLarge(_) | Error::Conflict(_)) if edits.len() > 1 => {
                    self.alone = edits.len();
                    self.line.put_back(edits);
                }
                Err(error) => {
                    let failed = if edits.is_empty() { self.line.take(MAX_SHARING) } else { edits };
                    failed.into_iter().for_each(|edit| edit.end(Err(error.clone())));
                }
            }
        }
    }

    /// Takes the next edits into `edits`, and ends them unless there is an error.
    async fn write_next(
        &mut self,
        edits: &mut Vec<Box<dyn Edit>>,
        turn: &Turn<'_>,
    ) -> Result<(), Error> {
        let (key, waiting) = (self.get.fingerprint(), self.line.waiting());
        let mut basis = match self.guess(key) {
            Some(entry) => Basis { entry: Some(entry), is_confirmed: false },
            // Edits that arrive during the read share the write too.
            None => {
                Basis { entry: self.read().await?, is_confirmed: self.line.waiting() == waiting }
            }
        };
        *edits = self.line.take(if self.alone > 0 { 1 } else { MAX_SHARING });
        self.alone = self.alone.saturating_sub(1);
        for tries in 1.. {
            let late = edits.iter().take_while(|edit| edit.arrived().elapsed() >= PATIENCE).count();
            edits.drain(..late).for_each(|edit| edit.end(Err(contended())));
            if edits.is_empty() {
                break;
            }
            let mut draft = Draft::new(basis.entry.clone(), &self.group);
            let (marks, changes) = self.run_edits(edits, &mut draft).await;
            let first = basis.entry.as_ref().map(|entry| entry.tag);
            let last = match self.settle(draft, &mut basis).await? {
                Some(last) => last,
                None if tries == TRIES_AMONG_PLAIN_WRITES => {
                    turn.hold_back_plain_writes();
                    continue;
                }
                None => continue,
            };
            let ending = Ending { first, last, changes };
            edits
                .drain(..)
                .zip(marks)
                .for_each(|(edit, mark)| edit.end(Ok(ending.tag_after(mark))));
            break;
        }
        self.last_seen = basis.entry.map(Sighting::of);
        self.last_seen.iter().for_each(|seen| self.cache.guesses.keep(key, seen));
        Ok(())
    }

    /// A wrong guess costs no round trip, but only with nodes that then send the right entry.
    fn guess(&mut self, key: u64) -> Option<Entry> {
        let seen = self.cache.guesses.take(key).or(self.last_seen.take());
        seen.filter(|_| self.client.has_one_trip_nodes())?.into_guess()
    }

    async fn read(&self) -> Result<Option<Entry>, Error> {
        entry_of(self.client.read(self.get.clone()).await?)
    }

    /// Returns a mark for each edit, and how many have changed the value.
    async fn run_edits(
        &self,
        edits: &mut Vec<Box<dyn Edit>>,
        draft: &mut Draft,
    ) -> (Vec<Mark>, u64) {
        let (began, mut marks, mut changes) = (Instant::now(), Vec::new(), 0);
        for edit in edits.iter_mut() {
            if !marks.is_empty() && began.elapsed() > MAX_EDITING {
                break;
            }
            let revision = draft.revision();
            edit.run(draft).await;
            changes += u64::from(draft.revision() != revision);
            marks.push(draft.content().map(|_| changes));
        }
        if marks.len() < edits.len() {
            self.line.put_back(edits.split_off(marks.len()));
        }
        (marks, changes)
    }

    /// Makes the key as drafted, if it is still as in `basis`, and returns the node's clock then.
    /// Either way, `basis` becomes what the key has now, as far as that is known.
    async fn settle(&self, draft: Draft, basis: &mut Basis) -> Result<Option<u64>, Error> {
        let condition = draft.condition();
        let Some(write) = draft.into_write() else {
            return Ok(self.confirm(basis).await?.then_some(0));
        };
        let action = write.into_action(condition, |ttl| self.group.terms(ttl));
        let (value, flags) = (action.value().cloned().unwrap_or_default(), action.flags());
        let outcome = match self.cache.limits.check_value(value.len()) {
            Ok(()) => self.client.write(self.get.with(action)).await?,
            Err(error) if self.confirm(basis).await? => return Err(error),
            Err(_) => return Ok(None),
        };
        let (entry, clock) = match outcome {
            Outcome::Stored { tag, ttl } => {
                (Some(Entry { value, tag, version: tag.order(), ttl, flags }), Some(tag.0))
            }
            // Its new version is not known.
            Outcome::Retimed { tag, .. } => (None, Some(tag.0)),
            Outcome::Removed { order, .. } => (None, Some(order.0)),
            Outcome::Changed(entry) => (Some(entry), None),
            Outcome::NoValue { .. } => (None, None),
            Outcome::ConditionFailed => (self.read().await?, None),
            other => return Err(unexpected(&other)),
        };
        *basis = Basis { entry, is_confirmed: true };
        Ok(clock)
    }

    /// Edits that write nothing must still have seen an entry that was current after they arrived.
    /// Returns whether they have. If not, `basis` becomes such an entry.
    async fn confirm(&self, basis: &mut Basis) -> Result<bool, Error> {
        if basis.is_confirmed {
            return Ok(true);
        }
        let version = |basis: &Basis| basis.entry.as_ref().map(|entry| entry.version);
        let assumed = version(basis);
        *basis = Basis { entry: self.read().await?, is_confirmed: true };
        Ok(version(basis) == assumed)
    }
}
