//! Clients that edit a set, a sorted set and a hash in place, and the checks on what they read.
//!
//! Each member is a number that is used once, so a read says just which edits its collection has had.

use crate::history::Moment;
use crate::router::Deployment;
use crate::traffic::named;
use crate::world::{World, millis};
use ringcache_common::command::Write;
use ringcache_common::error::Error;
use ringcache_common::link::{Condition, EntryKind};
use ringcache_common::table::{Member, Put, Ranks, Sample, Step, StepResult, Target, pack};
use ringcache_router::commands::{Commands, Draft, Members, OnMembers, Request, Response};
use std::cell::RefCell;
use std::collections::BTreeSet;
use std::ops::Range;
use std::rc::Rc;
use tokio::time::sleep;

/// One for each kind. No fault stores a string under these.
pub const KEYS: Range<usize> = 7..10;
const HASH: usize = KEYS.start;
/// The field of the hash that updates count in. No member has this number.
const COUNTER: u32 = 0;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Change {
    Adds(u32),
    Removes(u32),
    /// With the member that it took, once that is known.
    Pops(Option<u32>),
    DeletesAll,
    Retimes,
    /// With the sum, once that is known.
    Counts(Option<u32>),
}

#[derive(Clone, Copy, Debug)]
struct Edit {
    key: usize,
    change: Change,
    start: Moment,
    acknowledged: Option<Moment>,
}

#[derive(Debug)]
struct Read {
    key: usize,
    start: Moment,
    end: Moment,
    members: BTreeSet<u32>,
    count: u32,
}

/// All that the clients of one run have done.
pub struct Collections {
    /// The length of a member's name, which decides how soon a table outgrows its slot.
    width: usize,
    may_delete: bool,
    edits: RefCell<Vec<Edit>>,
    reads: RefCell<Vec<Read>>,
    errors: RefCell<Vec<Error>>,
}

impl Collections {
    pub fn new() -> Rc<Self> {
        Self::with([4, 200, 1000][fastrand::usize(..3)], fastrand::bool())
    }

    /// Tables that are large from their first member on.
    pub fn large() -> Rc<Self> {
        Self::with(4100, false)
    }

    fn with(width: usize, may_delete: bool) -> Rc<Self> {
        let (edits, reads, errors) = Default::default();
        Rc::new(Self { width, may_delete, edits, reads, errors })
    }

    pub fn digest(&self) -> String {
        format!("{} edits, {} reads", self.edits.borrow().len(), self.reads.borrow().len())
    }

    /// Whether an edit of `key` has failed, and so may have reached only some of its copies.
    pub fn is_in_doubt(&self, key: usize) -> bool {
        self.edits.borrow().iter().any(|edit| edit.key == key && edit.acknowledged.is_none())
    }

    pub fn check_no_errors(&self) -> Result<(), String> {
        self.errors
            .borrow()
            .first()
            .map_or(Ok(()), |error| Err(format!("a request failed: {error}")))
    }

    /// A collection may be lost whole, unless `keeps_all`. It never goes back, and never loses a part.
    pub fn check(&self, world: &World, keeps_all: bool) -> Result<(), String> {
        for key in KEYS {
            let edits =
                Vec::from_iter(self.edits.borrow().iter().copied().filter(|it| it.key == key));
            for read in self.reads.borrow().iter().filter(|read| read.key == key) {
                let amnesty = world.history.amnesty_between(read.start, read.end);
                read.check(&edits, amnesty, keeps_all)?;
            }
            if keeps_all {
                check_each_ran_once(&edits)?;
            }
        }
        Ok(())
    }
}

impl Edit {
    fn was_acknowledged_before(&self, moment: Moment) -> bool {
        self.acknowledged.is_some_and(|end| end < moment)
    }

    fn overlaps(&self, other: &Self) -> bool {
        !self.was_acknowledged_before(other.start) && !other.was_acknowledged_before(self.start)
    }

    /// Whether it may have removed what `add` added, before `read` looked.
    fn may_undo(&self, add: &Self, read: &Read) -> bool {
        let fits = match (self.change, add.change) {
            // It runs again if its node loses the collection before it has answered.
            (Change::Pops(_), Change::Adds(_)) if !self.was_acknowledged_before(read.start) => true,
            (Change::Removes(member) | Change::Pops(Some(member)), Change::Adds(added)) => {
                member == added
            }
            (change, _) => change == Change::DeletesAll,
        };
        fits && self.start < read.end && !self.was_acknowledged_before(add.start)
    }
}

impl Read {
    fn check(
        &self,
        edits: &[Edit],
        amnesty: Option<Moment>,
        keeps_all: bool,
    ) -> Result<(), String> {
        let is_binding =
            |edit: &&Edit| edit.was_acknowledged_before(self.start) && Some(edit.start) > amnesty;
        // By when the collection that was read had surely been made.
        let mut made_by = keeps_all.then_some(0);
        for &member in &self.members {
            let adds = edits.iter().filter(|edit| edit.change == Change::Adds(member));
            let Some(last_ended) = adds.map(|add| add.acknowledged.unwrap_or(Moment::MAX)).max()
            else {
                return Err(format!("nobody added {member} of {self:?}"));
            };
            let removes_it = |edit: &&Edit| {
                [Change::Removes(member), Change::Pops(Some(member)), Change::DeletesAll]
                    .contains(&edit.change)
            };
            let mut removals = edits.iter().filter(is_binding).filter(removes_it);
            if let Some(removal) = removals.find(|removal| removal.start > last_ended) {
                return Err(format!("stale: {self:?} has {member}, despite {removal:?}"));
            }
            made_by = Some(made_by.map_or(last_ended, |earlier| earlier.min(last_ended)));
        }
        let came_later = |edit: &&Edit| made_by.is_some_and(|made| made < edit.start);
        for edit in edits.iter().filter(is_binding).filter(came_later) {
            let is_lacking = match edit.change {
                Change::Adds(member) => !self.members.contains(&member),
                Change::Counts(Some(sum)) => self.count < sum,
                _ => false,
            };
            if is_lacking && !edits.iter().any(|other| other.may_undo(edit, self)) {
                return Err(format!("lost: {self:?} lacks {edit:?}"));
            }
        }
        let counts =
            edits.iter().filter(|it| matches!(it.change, Change::Counts(_)) && it.start < self.end);
        match self.count as usize > counts.count() {
            true => Err(format!("applied twice: {self:?}")),
            false => Ok(()),
        }
    }
}

/// No two increments have one sum, and no member is popped more often than it was added.
fn check_each_ran_once(edits: &[Edit]) -> Result<(), String> {
    let count = |change| edits.iter().filter(|edit| edit.change == change).count();
    for edit in edits {
        let most = match edit.change {
            Change::Counts(Some(_)) => {
                // A delete that a crash interrupts is sent again, perhaps after an increment.
                let increments = || edits.iter().filter(|other| other.change == edit.change);
                let may_have_run_twice = |delete: &&Edit| {
                    delete.change == Change::DeletesAll
                        && increments().any(|it| it.overlaps(delete))
                };
                1 + count(Change::DeletesAll) + edits.iter().filter(may_have_run_twice).count()
            }
            Change::Pops(Some(member)) => count(Change::Adds(member)),
            _ => continue,
        };
        if count(edit.change) > most {
            return Err(format!("lost: another edit had the result of {edit:?}"));
        }
    }
    Ok(())
}

fn kind_of(key: usize) -> EntryKind {
    EntryKind::COLLECTIONS[key - KEYS.start]
}

fn number(bytes: &[u8]) -> u32 {
    let digits = bytes.split(|&byte| byte == b' ').next().unwrap();
    str::from_utf8(digits).unwrap().parse().unwrap()
}

fn found(members: Members) -> StepResult {
    let Members::Found(result) = members else { panic!("a collection has changed its kind") };
    result
}

/// One client, of one router.
pub struct Editor {
    pub collections: Rc<Collections>,
    pub world: Rc<World>,
    pub commands: Rc<Commands>,
}

impl Editor {
    pub async fn run(self, deployment: Rc<Deployment>) {
        while deployment.traffic.is_running.get() {
            let key = fastrand::usize(KEYS);
            match fastrand::u8(..4) {
                0 => self.read(key).await,
                _ => self.edit(key).await,
            }
            sleep(millis(0..deployment.traffic.pause_ms)).await;
        }
    }

    fn list(&self, member: u32, value: &str) -> bytes::Bytes {
        let mut name = member.to_string().into_bytes();
        name.resize(self.collections.width.max(name.len()), b' ');
        pack([Member { name: &name, value: value.as_bytes() }].into_iter()).into()
    }

    pub async fn read(&self, key: usize) {
        let (start, step) = (self.world.history.now(), Step::on(Target::All(())));
        let all = OnMembers { kind: kind_of(key), step: step.with_names().with_values() };
        let result =
            match self.commands.run(&Rc::default(), named(key), Request::Members(all.into())).await
            {
                Ok(Response::Members(members)) => found(members),
                Ok(other) => panic!("{other:?}"),
                Err(error) => return self.collections.errors.borrow_mut().push(error),
            };
        let mut members = BTreeSet::from_iter(result.members().map(|member| number(member.name)));
        members.remove(&COUNTER);
        let counter = result.members().find(|member| number(member.name) == COUNTER);
        let count = counter.map_or(0, |counter| number(counter.value));
        let read = Read { key, start, end: self.world.history.now(), members, count };
        self.world.note(format_args!("{read:?}"));
        self.collections.reads.borrow_mut().push(read);
    }

    fn pick(&self, key: usize) -> Change {
        let edits = self.collections.edits.borrow();
        let mut added = edits.iter().rev().filter(|edit| edit.key == key).filter_map(|edit| {
            if let Change::Adds(member) = edit.change { Some(member) } else { None }
        });
        match (fastrand::u8(..40), added.nth(fastrand::usize(..2) * fastrand::usize(..10))) {
            (0, _) if self.collections.may_delete => Change::DeletesAll,
            (1..3, _) => Change::Retimes,
            (3..10, Some(member)) => Change::Removes(member),
            // Another client may be adding it just now.
            (10..16, Some(member)) => Change::Adds(member),
            (16..24, _) if key == HASH => Change::Counts(None),
            (16..24, _) => Change::Pops(None),
            _ => Change::Adds(edits.len() as u32 + 1),
        }
    }

    /// Sends a few edits of one key without waiting, as a pipeline does.
    async fn edit(&self, key: usize) {
        let (edits, group, mut started) = (&self.collections.edits, Rc::default(), Vec::new());
        for _ in 0..[1, 1, 2, 4][fastrand::usize(..4)] {
            let change = self.pick(key);
            let edit = Edit { key, change, start: self.world.history.now(), acknowledged: None };
            self.world.note(format_args!("{edit:?} begins"));
            edits.borrow_mut().push(edit);
            let after = started.last().map(|(_, running)| running);
            let running = self.commands.start(&group, named(key), self.request(key, change), after);
            started.push((edits.borrow().len() - 1, running));
        }
        for (at, running) in started {
            let result = match self.commands.finish(running).await {
                Ok(Response::Members(members)) => Ok(found(members)),
                Ok(Response::Updated(updated)) => updated.result,
                other => other.map(|_| StepResult::default()),
            };
            let edit = &mut edits.borrow_mut()[at];
            match (result, &mut edit.change) {
                (Err(error), _) => {
                    self.world.note(format_args!("{edit:?} has failed: {error}"));
                    self.collections.errors.borrow_mut().push(error);
                    continue;
                }
                (Ok(result), Change::Pops(taken)) => {
                    *taken = result.members().next().map(|member| number(member.name))
                }
                (Ok(result), Change::Counts(sum)) => *sum = Some(result.number),
                _ => {}
            }
            edit.acknowledged = Some(self.world.history.now());
            self.world.note(format_args!("{edit:?}"));
        }
    }

    fn request(&self, key: usize, change: Change) -> Request<Result<StepResult, Error>> {
        let (kind, limits) = (kind_of(key), self.commands.cache.limits.clone());
        let step = match change {
            Change::DeletesAll => return Request::Write(Write::Delete, Condition::Always),
            Change::Retimes => {
                return Request::Write(Write::Expire { ttl: None }, Condition::Always);
            }
            Change::Counts(_) => return self.increment(),
            Change::Adds(member) => {
                let value =
                    if kind == EntryKind::Set { String::new() } else { (member % 7).to_string() };
                Step::on(Target::Put(Put::only_new(self.list(member, &value))))
            }
            Change::Removes(member) => Step::on(Target::Names(self.list(member, ""))).removing(),
            Change::Pops(_) if kind == EntryKind::Set => {
                let sample = Sample { count: 1, may_repeat: false, seed: fastrand::u64(..) };
                Step::on(Target::Sample(sample)).with_names().removing()
            }
            Change::Pops(_) => Step::on(Target::Ranks(Ranks::default())).with_names().removing(),
        };
        let members = OnMembers { kind, step };
        match fastrand::u8(..4) {
            // As in a script or a transaction.
            0 => Request::update(async move |draft: &mut Draft| {
                draft.run(&members, &limits).map(found)
            }),
            _ => Request::Members(members.into()),
        }
    }

    /// Its result has the sum as its `number`.
    fn increment(&self) -> Request<Result<StepResult, Error>> {
        let (names, limits) = (self.list(COUNTER, ""), self.commands.cache.limits.clone());
        Request::update(async move |draft: &mut Draft| {
            let mut run =
                |step| draft.run(&OnMembers { kind: EntryKind::Hash, step }, &limits).map(found);
            let old = run(Step::on(Target::Names(names.clone())).with_names().with_values())?;
            let sum = old.members().next().map_or(0, |counter| number(counter.value)) + 1;
            let (mut members, value) = (Vec::new(), sum.to_string());
            for name in ringcache_common::table::Members::of(&names) {
                Member { value: value.as_bytes(), ..name }.write(&mut members);
            }
            run(Step::on(Target::Put(Put { members: members.into(), ..Put::default() })))?;
            Ok(StepResult { number: sum, ..StepResult::default() })
        })
    }
}
