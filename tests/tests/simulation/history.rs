//! What the clients saw, and the checks on it.

use ringcache_common::ids::{RouterId, Tag};
use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};

/// A place in the one order of all starts and ends.
pub type Moment = u64;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Effect {
    Stores,
    Deletes,
    /// Deletes the key if a scan lists it.
    Sweeps,
    /// Empties the group. To its own router's clients, it does so at its start.
    Flushes,
    /// Adds 4 to this power, so that a counter's digits say which increments it holds.
    Adds(u32),
    /// An origin's answer, as of the start of the load.
    Loaded,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Ending {
    Acknowledged,
    /// Its condition did not hold, so it changed nothing.
    Declined,
    /// It got an error, or its router died.
    Failed,
}

/// The place of a command among those that a client has sent together, all on one key.
#[derive(Clone, Copy, Debug)]
pub struct Turn {
    /// Names the pipeline.
    pub began: Moment,
    pub index: usize,
}

fn is_before(earlier: Option<Turn>, later: Option<Turn>) -> bool {
    earlier
        .zip(later)
        .is_some_and(|(one, other)| one.began == other.began && one.index < other.index)
}

#[derive(Clone, Debug)]
pub struct Write {
    /// `None` for emptying the whole group.
    pub key: Option<usize>,
    pub effect: Effect,
    pub router: RouterId,
    pub start: Moment,
    pub end: Option<(Moment, Ending)>,
    pub turn: Option<Turn>,
}

impl Write {
    fn was_acknowledged_before(&self, read: &Read) -> bool {
        let Some((end, Ending::Acknowledged)) = self.end else { return false };
        end < read.start
            || is_before(self.turn, read.turn)
            || self.is_a_flush_before(read.router, read.start)
    }

    /// Whether it is a flush that a command must wait for, if that comes to `router` at `start`.
    fn is_a_flush_before(&self, router: RouterId, start: Moment) -> bool {
        self.effect == Effect::Flushes && self.router == router && self.start < start
    }
}

#[derive(Debug)]
pub struct Read {
    pub key: usize,
    pub start: Moment,
    pub end: Moment,
    pub router: RouterId,
    /// The number of a write, or for a counter its value. `None` is a miss.
    pub value: Option<u64>,
    pub turn: Option<Turn>,
}

#[derive(Default)]
pub struct History {
    now: Cell<Moment>,
    pub writes: RefCell<Vec<Write>>,
    pub reads: RefCell<Vec<Read>>,
    pub errors: RefCell<Vec<String>>,
    /// Hashes that were read as strings, and the reverse.
    pub wrong_kinds: RefCell<Vec<String>>,
    /// The values that were seen with each key and tag.
    tags: RefCell<BTreeMap<(usize, Tag), BTreeSet<u64>>>,
    amnesties: RefCell<Vec<Amnesty>>,
}

/// The promise's exception: a router has started, and has reached no node of the latest view.
struct Amnesty {
    granted: Moment,
    /// When such a node had answered after all.
    revoked: Option<Moment>,
}

impl History {
    pub fn now(&self) -> Moment {
        self.now.replace(self.now.get() + 1)
    }

    pub fn begin(&self, key: Option<usize>, effect: Effect, router: RouterId) -> usize {
        let mut writes = self.writes.borrow_mut();
        writes.push(Write { key, effect, router, start: self.now(), end: None, turn: None });
        writes.len() - 1
    }

    pub fn end(&self, write: usize, ending: Ending) {
        self.writes.borrow_mut()[write].end = Some((self.now(), ending));
    }

    pub fn router_died(&self, router: RouterId) {
        for write in self.writes.borrow_mut().iter_mut().filter(|write| write.router == router) {
            write.end.get_or_insert((self.now(), Ending::Failed));
        }
    }

    pub fn grant_amnesty(&self) {
        self.amnesties.borrow_mut().push(Amnesty { granted: self.now(), revoked: None });
    }

    /// From now on, reads must again be as fresh as the writes from before the latest amnesty.
    pub fn revoke_amnesty(&self) {
        if let Some(amnesty) = self.amnesties.borrow_mut().last_mut() {
            amnesty.revoked.get_or_insert(self.now());
        }
    }

    /// The time before which writes do not count for a read from `start` to `end`.
    pub fn amnesty_between(&self, start: Moment, end: Moment) -> Option<Moment> {
        let amnesties = self.amnesties.borrow();
        let covers = |it: &&Amnesty| it.granted < end && it.revoked.is_none_or(|at| start < at);
        amnesties.iter().filter(covers).map(|amnesty| amnesty.granted).max()
    }

    pub fn saw_tag(&self, key: usize, tag: Option<Tag>, value: u64) {
        if let Some(tag) = tag {
            self.tags.borrow_mut().entry((key, tag)).or_default().insert(value);
        }
    }

    pub fn value_with_tag(&self, key: usize, tag: Tag) -> Option<u64> {
        self.tags.borrow().get(&(key, tag))?.first().copied()
    }

    /// A key never has one tag for two values, or a stale `If-Match` could succeed.
    pub fn check_tags(&self) -> Result<(), String> {
        match self.tags.borrow().iter().find(|(_, values)| values.len() > 1) {
            Some(((key, tag), values)) => {
                Err(format!("tag twice: {key} had {tag:?} for {values:?}"))
            }
            None => Ok(()),
        }
    }

    pub fn check_kinds(&self) -> Result<(), String> {
        self.wrong_kinds.borrow().first().map_or(Ok(()), |case| Err(format!("wrong kind: {case}")))
    }

    pub fn increments(&self, key: usize) -> u32 {
        let writes = self.writes.borrow();
        writes
            .iter()
            .filter(|write| write.key == Some(key) && matches!(write.effect, Effect::Adds(_)))
            .count() as u32
    }

    /// Whether a write of `key` failed, and so may have reached only some of its copies.
    pub fn is_in_doubt(&self, key: usize) -> bool {
        let is_unsure = |write: &Write| {
            write.effect == Effect::Loaded || matches!(write.end, None | Some((_, Ending::Failed)))
        };
        self.writes.borrow().iter().any(|write| write.key == Some(key) && is_unsure(write))
    }

    /// The writes that make up the value that `read` returned.
    fn sources(&self, read: &Read) -> Result<Vec<Write>, String> {
        let (writes, Some(value)) = (self.writes.borrow(), read.value) else {
            return Ok(Vec::new());
        };
        let of_key = || writes.iter().filter(|write| write.key == Some(read.key));
        let mut sources = Vec::new();
        if self.increments(read.key) == 0 {
            sources.extend(
                writes.get(value as usize).filter(|write| write.key == Some(read.key)).cloned(),
            );
        }
        for write in of_key() {
            match write.effect {
                Effect::Adds(digit) if value >> (2 * digit) & 3 == 1 => sources.push(write.clone()),
                Effect::Adds(digit) if value >> (2 * digit) & 3 > 1 => {
                    return Err(format!("applied twice: {write:?}"));
                }
                _ => {}
            }
        }
        match sources.is_empty() || sources.iter().any(|write| write.start > read.end) {
            true => Err(format!("nobody wrote the value of {read:?}")),
            false => Ok(sources),
        }
    }

    /// The promise: no read returns a value whose writes all ended before the start of another
    /// write, if that one was acknowledged before the read began.
    ///
    /// With `is_shared`, a failed write has ended only as far as its own router is concerned.
    pub fn check_freshness(&self, is_shared: bool) -> Result<(), String> {
        for read in self.reads.borrow().iter().filter(|read| read.value.is_some()) {
            let sources = self.sources(read)?;
            if let Some(later) = sources.iter().find(|write| is_before(read.turn, write.turn)) {
                return Err(format!("out of order: {read:?} saw {later:?}"));
            }
            let amnesty = self.amnesty_between(read.start, read.end);
            let writes = self.writes.borrow();
            let mut acknowledged = writes.iter().filter(|write| {
                write.key.is_none_or(|key| key == read.key)
                    && write.effect != Effect::Loaded
                    && Some(write.start) > amnesty
                    && write.was_acknowledged_before(read)
            });
            let ended_before = |old: &Write, new: &Write| match old.end {
                _ if is_before(old.turn, new.turn) => true,
                // A scan sends nothing to a key that is not there, so a failed write may yet land.
                Some((_, Ending::Failed)) if new.effect == Effect::Sweeps => false,
                Some((_, Ending::Failed)) if is_shared && old.router != new.router => false,
                Some((end, _)) => end < new.start,
                None => false,
            };
            if let Some(newer) =
                acknowledged.find(|new| sources.iter().all(|old| ended_before(old, new)))
            {
                return Err(format!(
                    "stale: {read:?} came from {sources:?}, though {newer:?} was later"
                ));
            }
        }
        Ok(())
    }

    /// For runs in which nothing may be lost: no error, no miss unless a delete explains it, and
    /// no counter without an increment that was acknowledged.
    pub fn check_nothing_lost(&self) -> Result<(), String> {
        if let Some(error) = self.errors.borrow().first() {
            return Err(format!("a request failed: {error}"));
        }
        let writes = self.writes.borrow();
        for read in self.reads.borrow().iter() {
            let of_key = || writes.iter().filter(|write| write.key == Some(read.key));
            for write in of_key().filter(|write| write.was_acknowledged_before(read)) {
                let may_delete = |other: &Write| {
                    matches!(other.effect, Effect::Deletes | Effect::Sweeps)
                        && !matches!(other.end, Some((_, Ending::Declined)))
                        && other.start < read.end
                        && other.end.is_none_or(|(end, _)| end > write.start)
                };
                let may_flush = |other: &Write| {
                    other.effect == Effect::Flushes
                        && !other.is_a_flush_before(write.router, write.start)
                        && other.start < read.end
                        && other.end.is_none_or(|(end, _)| end > write.start)
                };
                let is_lost = match write.effect {
                    _ if writes.iter().any(may_flush) => false,
                    Effect::Adds(digit) => read.value.unwrap_or(0) >> (2 * digit) & 3 == 0,
                    Effect::Stores => read.value.is_none() && !of_key().any(may_delete),
                    Effect::Deletes | Effect::Sweeps | Effect::Flushes | Effect::Loaded => false,
                };
                if is_lost {
                    return Err(format!("lost: {read:?} lacks {write:?}"));
                }
            }
        }
        Ok(())
    }
}
