//! The record of what the clients of `application` have done, and the check that no user has seen an
//! old page.

use crate::history::Moment;
use crate::late_copies::LateCopies;
use crate::world::World;
use ringcache_common::link::EntryKind;
use std::cell::RefCell;
use std::ops::Range;
use std::rc::Rc;
use std::time::Duration;
use tokio::time::Instant;

pub const REFILL_WINDOW: Duration = Duration::from_secs(1);
/// A page is promised to go with its index only if it is stored this soon after it was listed there.
const QUIET_TIME: Duration = Duration::from_millis(1900);

/// What an invalidation is meant to remove.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Subject {
    /// All the pages that a hash lists.
    Tagged,
    /// All the pages whose keys have a counter's value in them.
    Counted,
    /// A key in a group with a refill window.
    Refilled(u32),
    /// A key that is filled under leases.
    Leased(u32),
}

#[derive(Clone, Copy, Debug)]
pub struct Time {
    pub moment: Moment,
    pub clock: Instant,
}

/// The making of a value after a miss. The value is the number of this record.
#[derive(Clone, Copy, Debug)]
pub struct Fill {
    pub subject: Subject,
    /// Before the first of its commands.
    pub start: Time,
    /// When the database was read.
    pub loaded: Moment,
    /// When its store was acknowledged.
    pub stored: Option<Time>,
    /// When its store ended, in any way.
    pub ended: Option<Instant>,
}

/// An invalidation, of which every command has succeeded.
#[derive(Debug)]
pub struct Invalidation {
    pub subject: Subject,
    pub start: Moment,
    pub end: Moment,
}

#[derive(Debug)]
pub struct Hit {
    pub start: Time,
    pub end: Moment,
    pub fill: usize,
}

/// All that the clients of one run have done.
#[derive(Default)]
pub struct Application {
    pub fills: RefCell<Vec<Fill>>,
    pub invalidations: RefCell<Vec<Invalidation>>,
    pub hits: RefCell<Vec<Hit>>,
    /// The starts of the increments that have no answer. Those that stay here have lost their router.
    pub unanswered: RefCell<Vec<Moment>>,
    /// From when to when each increment ran that has ended in an error.
    pub failed_increments: RefCell<Vec<Range<Moment>>>,
    pub late_copies: RefCell<LateCopies>,
    /// Whether an index sometimes outgrows its share of a node.
    pub has_large_indexes: bool,
    /// The kind of collection that lists the tagged pages.
    pub index_kind: EntryKind,
}

impl Application {
    pub fn new(has_large_indexes: bool) -> Rc<Self> {
        let index_kind = EntryKind::COLLECTIONS[fastrand::usize(..3)];
        Rc::new(Self { has_large_indexes, index_kind, ..Self::default() })
    }

    /// No user sees a value that an invalidation was meant to remove, beyond what the manual allows.
    pub fn check(&self, world: &World) -> Result<(), String> {
        let (fills, invalidations) = (self.fills.borrow(), self.invalidations.borrow());
        let has_lost_its_miss = fills_that_may_have_lost_their_misses(&fills);
        for hit in self.hits.borrow().iter() {
            let fill = fills[hit.fill];
            let Some(since) = fill.must_go_at_invalidations_after(hit) else { continue };
            let is_excused =
                world.history.amnesty_between(hit.start.moment, hit.end) > Some(fill.start.moment);
            let is_excused = is_excused
                || has_lost_its_miss[hit.fill]
                || self.late_copies.borrow().may_be_served(hit.fill, hit.start.clock)
                || self.may_have_read_an_uncopied_counter(&fill)
                || self.may_have_read_a_failing_increment(&fill, hit);
            let is_missed = |it: &&Invalidation| {
                it.subject == fill.subject && it.start > since && it.end < hit.start.moment
            };
            if let Some(missed) = invalidations.iter().find(is_missed).filter(|_| !is_excused) {
                return Err(format!("old page: {hit:?} came from {fill:?}, despite {missed:?}"));
            }
        }
        Ok(())
    }

    /// The manual's exception: the latest increment before `fill` has lost its router half-way.
    fn may_have_read_an_uncopied_counter(&self, fill: &Fill) -> bool {
        let is_made_good = |start| {
            let came_between = |it: &Invalidation| it.start > start && it.end < fill.start.moment;
            self.invalidations
                .borrow()
                .iter()
                .any(|it| it.subject == Subject::Counted && came_between(it))
        };
        fill.subject == Subject::Counted
            && self
                .unanswered
                .borrow()
                .iter()
                .any(|&start| start < fill.loaded && !is_made_good(start))
    }

    /// The manual's exception: an increment that was to fail ran from before `fill` until after `hit`
    /// had begun, so its group had not been emptied yet.
    fn may_have_read_a_failing_increment(&self, fill: &Fill, hit: &Hit) -> bool {
        let spans_both = |increment: &Range<Moment>| {
            increment.start < fill.loaded && hit.start.moment < increment.end
        };
        fill.subject == Subject::Counted && self.failed_increments.borrow().iter().any(spans_both)
    }

    pub fn hits(&self) -> usize {
        self.hits.borrow().len()
    }
}

/// For each fill, whether another fill's store may have been taken for the answer to its miss.
///
/// This is the manual's exception for a load that takes longer than the window. It passes from fill
/// to fill: a fill whose miss has been answered goes on to answer the miss of a later fill.
fn fills_that_may_have_lost_their_misses(fills: &[Fill]) -> Vec<bool> {
    let is_refilled = |&index: &usize| matches!(fills[index].subject, Subject::Refilled(_));
    let mut by_start = Vec::from_iter((0..fills.len()).filter(is_refilled));
    by_start.sort_by_key(|&index| fills[index].start.clock);
    let mut has_lost = vec![false; fills.len()];
    for (position, &later) in by_start.iter().enumerate() {
        has_lost[later] = by_start[..position]
            .iter()
            .any(|&earlier| fills[earlier].may_answer_miss_of(&fills[later], has_lost[earlier]));
    }
    has_lost
}

impl Fill {
    /// Whether this fill's store may have been taken for the answer to the miss of `other`, because
    /// the node had forgotten this fill's own miss, or because this fill `has_lost_its_miss`.
    fn may_answer_miss_of(&self, other: &Self, has_lost_its_miss: bool) -> bool {
        /// The longest that a message is on its way, and that a router is paused.
        const LATE: Duration = Duration::from_secs(3);
        const PAUSED: Duration = Duration::from_secs(8);
        let landed_by = match self.stored {
            Some(stored)
                if stored.clock < self.start.clock + REFILL_WINDOW && !has_lost_its_miss =>
            {
                return false;
            }
            Some(stored) => stored.clock,
            None => self.ended.unwrap_or(self.start.clock + PAUSED) + LATE,
        };
        self.subject == other.subject
            && self.start.clock < other.start.clock
            && other.start.clock < landed_by
    }

    /// An invalidation that starts after this moment must keep `hit` from having this fill's value.
    fn must_go_at_invalidations_after(&self, hit: &Hit) -> Option<Moment> {
        let stored_within =
            |limit| self.stored.filter(|stored| stored.clock < self.start.clock + limit);
        match self.subject {
            // One that overlaps the fill is the race that the other two subjects are about.
            Subject::Tagged | Subject::Counted => Some(stored_within(QUIET_TIME)?.moment),
            Subject::Refilled(_) => {
                let is_past_window =
                    hit.start.clock > stored_within(REFILL_WINDOW)?.clock + REFILL_WINDOW;
                is_past_window.then_some(self.loaded)
            }
            Subject::Leased(_) => Some(self.loaded),
        }
    }
}
