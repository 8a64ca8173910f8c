//! Clients that cache as frameworks do, and the checks on the pages that their users see.
//!
//! They invalidate through a hash, through a counter, and by deleting a key that others refill.
//! Like many frameworks, they ignore the errors of their writes.

use crate::history::Moment;
use crate::router::Deployment;
use crate::sabotage::Sabotage;
use crate::traffic::number;
use crate::world::{World, millis};
use bytes::Bytes;
use futures_util::future::join_all;
use ringcache_common::command::{Lookup, Ttl, Write, Written};
use ringcache_common::error::Error;
use ringcache_common::key::Key;
use ringcache_common::link::{
    Action, Batch, Condition, Content, Digits, EntryCopy, EntryKind, Flags, Rules,
};
use ringcache_common::table::{Member, Put, Step, Target, pack};
use ringcache_router::commands::{
    Commands, Draft, Effect, Leased, Members, OnMembers, Request, Response, Update,
};
use ringcache_router::group::{Group, Groups};
use std::cell::RefCell;
use std::collections::BTreeMap;
use std::ops::Range;
use std::rc::Rc;
use std::time::Duration;
use tokio::time::{Instant, sleep};

const PAGES: u32 = 6;
const ROWS: u32 = 2;
/// What the group of the pages may take on a node. That is a few entries, so there is eviction.
const CAPACITY: usize = 1600;
const HOUR: Duration = Duration::from_secs(3600);
const REFILL_WINDOW: Duration = Duration::from_secs(1);
/// A page is promised to go with its index only if it is stored this soon after it was listed there.
const QUIET_TIME: Duration = Duration::from_millis(1900);

/// What an invalidation is meant to remove.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Subject {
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
struct Time {
    moment: Moment,
    clock: Instant,
}

/// The making of a value after a miss. The value is the number of this record.
#[derive(Clone, Copy, Debug)]
struct Fill {
    subject: Subject,
    /// Before the first of its commands.
    start: Time,
    /// When the database was read.
    loaded: Moment,
    /// When its store was acknowledged.
    stored: Option<Time>,
    /// When its store ended, in any way.
    ended: Option<Instant>,
}

/// An invalidation, of which every command has succeeded.
#[derive(Debug)]
struct Invalidation {
    subject: Subject,
    start: Moment,
    end: Moment,
}

#[derive(Debug)]
struct Hit {
    start: Time,
    end: Moment,
    fill: usize,
}

/// All that the clients of one run have done.
#[derive(Default)]
pub struct Application {
    fills: RefCell<Vec<Fill>>,
    invalidations: RefCell<Vec<Invalidation>>,
    hits: RefCell<Vec<Hit>>,
    /// The starts of the increments that have no answer. Those that stay here have lost their router.
    unanswered: RefCell<Vec<Moment>>,
    /// From when to when each increment ran that has ended in an error.
    failed_increments: RefCell<Vec<Range<Moment>>>,
    /// By the number of a fill, when the last of its copies ends that has come to a node with at
    /// most one window left.
    ends_of_suspect_copies: RefCell<BTreeMap<usize, Instant>>,
    /// Whether an index sometimes outgrows its share of a node.
    pub has_large_indexes: bool,
    /// The kind of collection that lists the tagged pages.
    index_kind: EntryKind,
}

/// The groups that the clients use.
pub fn groups() -> Groups {
    let group = |name: &str, capacity, rules| {
        let mut group = Group::new(name).unwrap();
        group.capacity = capacity;
        group.set_rules(rules).unwrap();
        (name.to_owned(), group)
    };
    let protected =
        Rules { protects_indexes: true, index_keys: vec!["gen*".into()], refill_window_ms: 0 };
    let refilled = Rules { refill_window_ms: REFILL_WINDOW.as_millis() as u32, ..Rules::default() };
    [
        group("pages", Some(CAPACITY as u64), protected),
        group("rows", None, refilled),
        group("leased", None, Rules::default()),
    ]
    .into()
}

impl Application {
    pub fn new(has_large_indexes: bool) -> Rc<Self> {
        let index_kind = EntryKind::COLLECTIONS[fastrand::usize(..3)];
        Rc::new(Self { has_large_indexes, index_kind, ..Self::default() })
    }

    /// Records when the copies in `batch` end that may be of suspect values, if they are stored now.
    pub fn note_suspect_copies(&self, batch: &Batch) {
        for op in batch.ops.iter().flatten().filter(|op| op.group.0 == "rows") {
            if let Action::PutCopy(EntryCopy { content: Content::Value(value), terms, .. }) =
                &op.action
                && let Some(ttl) = terms.ttl.filter(|&ttl| ttl <= REFILL_WINDOW)
            {
                let end = Instant::now() + ttl.saturating_sub(REFILL_WINDOW / 10);
                let mut ends = self.ends_of_suspect_copies.borrow_mut();
                let latest = ends.entry(number(value) as usize).or_insert(end);
                *latest = end.max(*latest);
            }
        }
    }

    /// The manual's exception: a copy of a suspect value was held up on its way, and its time had not
    /// run out when `hit` began.
    fn may_have_read_a_late_copy(&self, hit: &Hit) -> bool {
        self.ends_of_suspect_copies
            .borrow()
            .get(&hit.fill)
            .is_some_and(|&end| hit.start.clock <= end)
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
                || self.may_have_read_a_late_copy(hit)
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

/// One client, of one router.
pub struct Framework {
    pub application: Rc<Application>,
    pub deployment: Rc<Deployment>,
    pub commands: Rc<Commands>,
}

fn key(name: impl Into<String>) -> Key {
    Key::new(name.into()).unwrap()
}

impl Framework {
    pub async fn run(self) {
        let traffic = &self.deployment.traffic;
        while traffic.is_running.get() {
            let (page, row) = (fastrand::u32(..PAGES), fastrand::u32(..ROWS));
            // Any error ends the step, except where it is ignored on purpose.
            let _ = match fastrand::u8(..40) {
                0..10 => self.view_tagged(page).await,
                10 => self.invalidate_tagged().await,
                11..17 => self.view_counted(page).await,
                17 if traffic.has_unrepeatable_writes => self.invalidate_counted().await,
                18 => self.crowd_out().await,
                19..27 => self.view_refilled(row).await,
                27 | 28 => self.delete(Subject::Refilled(row), "rows", row).await,
                29..36 => self.view_leased(row).await,
                36..38 => self.delete(Subject::Leased(row), "leased", row).await,
                _ => Ok(()),
            };
            sleep(millis(0..traffic.pause_ms)).await;
        }
    }

    fn world(&self) -> &World {
        &self.deployment.world
    }

    fn now(&self) -> Time {
        Time { moment: self.world().history.now(), clock: Instant::now() }
    }

    fn group(&self, name: &str) -> Rc<Group> {
        let mut group = self.commands.group(name.as_bytes()).unwrap();
        if self.world().sabotage == Sabotage::SilentRefusals && group.is_protected() {
            Rc::make_mut(&mut group).set_rules(Rules::default()).unwrap();
        }
        group
    }

    async fn write(
        &self,
        group: &str,
        key: Key,
        write: Write,
        only_if: Condition,
    ) -> Result<Written, Error> {
        self.commands
            .run(&self.group(group), key, Request::Write(write, only_if))
            .await?
            .into_written()
    }

    async fn get(&self, group: &str, key: Key) -> Result<Lookup, Error> {
        self.commands.run(&self.group(group), key, Request::Get).await?.into_lookup()
    }

    /// Returns whether the read that began at `start` was a hit.
    fn note_if_hit(&self, start: Time, lookup: Lookup) -> bool {
        let Some(value) = lookup.into_value() else { return false };
        let hit = Hit { start, end: self.now().moment, fill: number(&value.bytes) as usize };
        self.world().note(format_args!("{hit:?}"));
        self.application.hits.borrow_mut().push(hit);
        true
    }

    /// Reads the database, which takes up to `most_ms`, and has `store` store the value.
    async fn fill(
        &self,
        subject: Subject,
        start: Time,
        most_ms: u64,
        store: impl AsyncFnOnce(Bytes) -> Result<Written, Error>,
    ) -> Result<(), Error> {
        let fills = &self.application.fills;
        let own = fills.borrow().len();
        fills.borrow_mut().push(Fill {
            subject,
            start,
            loaded: self.now().moment,
            stored: None,
            ended: None,
        });
        sleep(millis(0..most_ms)).await;
        // The zeros make it large enough to be evicted.
        let result = store(format!("{own:0>200}").into()).await;
        self.world()
            .note(format_args!("fill {own} of {subject:?} from #{}: {result:?}", start.moment));
        fills.borrow_mut()[own].stored = Some(self.now()).filter(|_| result.is_ok());
        fills.borrow_mut()[own].ended = Some(Instant::now());
        Ok(())
    }

    fn note_invalidation(&self, subject: Subject, start: Time) {
        let invalidation = Invalidation { subject, start: start.moment, end: self.now().moment };
        self.world().note(format_args!("{invalidation:?}"));
        self.application.invalidations.borrow_mut().push(invalidation);
    }

    async fn store_page(&self, key: Key, value: Bytes) -> Result<Written, Error> {
        self.write("pages", key, Write::set(value, Ttl::For(HOUR)), Condition::Always).await
    }

    fn on_index(&self, step: Step) -> OnMembers {
        OnMembers { kind: self.application.index_kind, step }
    }

    async fn view_tagged(&self, page: u32) -> Result<(), Error> {
        let (start, page_key) = (self.now(), key(format!("page-{page}")));
        if self.note_if_hit(start, self.get("pages", page_key.clone()).await?) {
            return Ok(());
        }
        let is_too_large = self.application.has_large_indexes && fastrand::u8(..60) == 0;
        let (start, width) = (self.now(), if is_too_large { CAPACITY * 4 / 5 } else { 1 });
        let name = format!("{page:0>width$}");
        let members = pack([Member::named(name.as_bytes())].into_iter()).into();
        let add = self.on_index(Step::on(Target::Put(Put::only_new(members))));
        let (group, limits) = (self.group("pages"), self.commands.cache.limits.clone());
        let is_in_place = fastrand::bool();
        let again = Request::<()>::Members(add.clone().into());
        let request = match is_in_place {
            true => Request::Members(add.into()),
            // As beside an older node.
            false => {
                let edit = async move |draft: &mut Draft| drop(draft.run(&add, &limits).unwrap());
                Request::Update(Update::new(edit).with_effect(Effect::Sets))
            }
        };
        let first = self.commands.start(&group, key("tag"), request, None);
        // Frameworks pipeline the edits of an index, so that several are in doubt when a node fails.
        let second = (is_in_place && page.is_multiple_of(2))
            .then(|| self.commands.start(&group, key("tag"), again, Some(&first)));
        let ignored = self.commands.finish(first).await;
        if let Some(second) = second {
            let _ = self.commands.finish(second).await;
        }
        self.world()
            .note(format_args!("page {page} is listed from #{}: {ignored:?}", start.moment));
        self.fill(Subject::Tagged, start, 100, async |value| self.store_page(page_key, value).await)
            .await
    }

    async fn invalidate_tagged(&self) -> Result<(), Error> {
        let start = self.now();
        let all = Request::Members(self.on_index(Step::on(Target::All(())).with_names()).into());
        let Response::Members(Members::Found(listed)) =
            self.commands.run(&self.group("pages"), key("tag"), all).await?
        else {
            panic!("the index has changed its kind");
        };
        let delete = |page| {
            self.write("pages", key(format!("page-{page}")), Write::Delete, Condition::Always)
        };
        let deletes = join_all(listed.members().map(|page| number(page.name)).map(delete)).await;
        deletes.into_iter().try_for_each(|result| result.map(drop))?;
        self.note_invalidation(Subject::Tagged, start);
        Ok(())
    }

    async fn view_counted(&self, page: u32) -> Result<(), Error> {
        let start = self.now();
        let counter = self.get("pages", key("generation")).await?.into_value();
        let page_key =
            key(format!("page-{}-of-{}", page % 2, counter.map_or(0, |it| number(&it.bytes))));
        if self.note_if_hit(start, self.get("pages", page_key.clone()).await?) {
            return Ok(());
        }
        self.fill(Subject::Counted, start, 100, async |value| {
            self.store_page(page_key, value).await
        })
        .await
    }

    async fn invalidate_counted(&self) -> Result<(), Error> {
        let (start, raise) =
            (self.now(), Write::Increment { by: 1, digits: Digits::Canonical, ttl: None });
        self.application.unanswered.borrow_mut().push(start.moment);
        let result = self.write("pages", key("generation"), raise, Condition::Always).await;
        self.application.unanswered.borrow_mut().retain(|&other| other != start.moment);
        if result.is_err() {
            self.application.failed_increments.borrow_mut().push(start.moment..self.now().moment);
        }
        result?;
        self.note_invalidation(Subject::Counted, start);
        Ok(())
    }

    /// Stores so many other entries that some node evicts all that it may.
    async fn crowd_out(&self) -> Result<(), Error> {
        let store =
            |n| self.store_page(key(format!("other-{n}")), vec![0; CAPACITY * 2 / 5].into());
        join_all((0..6).map(|_| store(fastrand::u8(..)))).await;
        Ok(())
    }

    async fn view_refilled(&self, row: u32) -> Result<(), Error> {
        let (start, row_key) = (self.now(), key(row.to_string()));
        if self.note_if_hit(start, self.get("rows", row_key.clone()).await?) {
            return Ok(());
        }
        let may_add = self.deployment.traffic.has_unrepeatable_writes && fastrand::bool();
        let condition = if may_add { Condition::Absent } else { Condition::Always };
        let store = async |value| {
            self.write("rows", row_key, Write::set(value, Ttl::For(HOUR)), condition).await
        };
        self.fill(Subject::Refilled(row), start, 700, store).await
    }

    async fn view_leased(&self, row: u32) -> Result<(), Error> {
        let (start, row_key) = (self.now(), key(row.to_string()));
        let permit = match self
            .commands
            .lease(&self.group("leased"), row_key.clone(), millis(100..400))
            .await?
        {
            Leased::Granted(permit) => permit,
            Leased::Found(lookup) => {
                self.note_if_hit(start, lookup);
                return Ok(());
            }
        };
        let fill = |value| Write::Fill { value, ttl: None, flags: Flags::NONE, permit };
        let store =
            async |value| self.write("leased", row_key, fill(value), Condition::Always).await;
        self.fill(Subject::Leased(row), start, 150, store).await
    }

    async fn delete(&self, subject: Subject, group: &str, row: u32) -> Result<(), Error> {
        let start = self.now();
        self.write(group, key(row.to_string()), Write::Delete, Condition::Always).await?;
        self.note_invalidation(subject, start);
        Ok(())
    }
}
