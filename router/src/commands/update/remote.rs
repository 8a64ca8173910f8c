//! Lets the edits of an update work on a table that stays on its node. Nothing here does I/O.
//!
//! An edit cannot wait for the node, so each of its steps gets a *predicted* result. The steps are then
//! sent together, and the node keeps their changes only if every result was right. Otherwise it sends
//! the true results, and the edits run again with better predictions.
//!
//! `HINCRBY` reads a field and puts the sum. The first run takes the field to be missing, and puts 1.
//! The node says that the field is 41. The second run puts 42, and is right.

use crate::commands::members::charged;
use crate::data::Limits;
use crate::group::Group;
use ahash::AHashMap;
use bytes::Bytes;
use parking_lot::Mutex;
use ringcache_common::command::Ttl;
use ringcache_common::ids::Timestamp;
use ringcache_common::link::{Action, Edit, EntryKind, Expectation, Query, Terms};
use ringcache_common::table::{Member, Members, Results, Step, StepResult, Target};
use std::mem::discriminant;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

/// The most bytes of members in a result that is predicted from single members.
const MAX_PREDICTED: usize = 256 * 1024;

/// For so many steps, a member that is not known is taken to have the usual value.
const MAX_TAKEN_FOR_USUAL: usize = 4096;
/// The longest that edits are told one time.
const TIME_STANDS_FOR: Duration = Duration::from_millis(100);

/// Values by name. `None` is a member that is not there.
type Values = AHashMap<Bytes, Option<Bytes>>;

/// What the node has said of the steps of earlier runs.
pub struct KnownResults {
    /// The steps of the last run, with their true results.
    last_run: Vec<(Step, StepResult)>,
    /// The version of the table that gave those results.
    version: Timestamp,
    /// The bytes of the members in those results.
    fetched_bytes: usize,
    /// The members that steps have read, as they were before any step.
    members: Values,
    /// The value of the last member that was asked for, if that was there. An edit that reads many
    /// members often fails at the first that is missing, and would then learn of one in each run.
    usual_value: Option<Bytes>,
    constants: Arc<Constants>,
    /// Some step has been given a prediction, also in an edit that was then abandoned.
    is_used: AtomicBool,
}

/// What must be the same in each run, or else no result of one run would hold for the next.
struct Constants {
    /// For the random steps.
    seed: u64,
    time: SteadyTime,
}

/// The time that the runs of an edit are told.
#[derive(Default)]
pub struct SteadyTime(Mutex<Duration>);

impl SteadyTime {
    /// The time to tell an edit at `now`: that which earlier runs were told, unless that is long ago.
    pub fn at(&self, now: Duration) -> Duration {
        let mut told = self.0.lock();
        if now.abs_diff(*told) > TIME_STANDS_FOR {
            *told = now;
        }
        *told
    }
}

/// The steps of one run, with their predicted results.
#[derive(Clone)]
pub struct Steps {
    known_results: Arc<KnownResults>,
    run: Vec<(Step, StepResult)>,
    /// The members that those steps have put or removed by name.
    written: Values,
    /// All the steps so far are those of the last run.
    repeats_last_run: bool,
    /// Roughly the memory of `run`, besides what it shares with `known_results`.
    bytes: usize,
}

/// The members of a packed list, as parts of it.
fn parts(list: &Bytes) -> impl Iterator<Item = (Bytes, Bytes)> {
    Members::of(list).map(|member| (list.slice_ref(member.name), list.slice_ref(member.value)))
}

/// Notes what `step` does to the members that it names, where that does not depend on the table.
fn note_writes(step: &Step, written: &mut Values) {
    match &step.target {
        Some(Target::Put(put)) if !(put.skips_new || put.skips_lower || put.skips_higher) => {
            written.extend(parts(&put.members).map(|(name, value)| (name, Some(value))));
        }
        Some(Target::Names(names)) if step.removes => {
            written.extend(parts(names).map(|(name, _)| (name, None)));
        }
        _ => {}
    }
}

/// The names that a step reads, if its result says which of them are there.
fn names_read(step: &Step) -> Option<&Bytes> {
    match &step.target {
        Some(Target::Names(names)) if step.returns_names && !step.removes => Some(names),
        _ => None,
    }
}

impl KnownResults {
    /// Those from before the first run.
    pub fn none() -> Arc<Self> {
        let constants = Constants { seed: fastrand::u64(..), time: SteadyTime::default() };
        Self::of(Vec::new(), Timestamp::default(), Values::default(), None, Arc::new(constants))
    }

    fn of(
        last_run: Vec<(Step, StepResult)>,
        version: Timestamp,
        members: Values,
        usual_value: Option<Bytes>,
        constants: Arc<Constants>,
    ) -> Arc<Self> {
        let fetched_bytes = last_run.iter().map(|(_, result)| result.members.len()).sum();
        Arc::new(Self {
            last_run,
            version,
            fetched_bytes,
            members,
            usual_value,
            constants,
            is_used: false.into(),
        })
    }
}

impl Steps {
    /// Begins a run.
    pub fn new(known_results: Arc<KnownResults>) -> Self {
        let (run, written) = Default::default();
        Self { known_results, run, written, repeats_last_run: true, bytes: 0 }
    }

    /// Adds a step, and returns its predicted result.
    pub fn add(&mut self, mut step: Step) -> StepResult {
        /// Roughly what a step takes, and what each member that it names takes in `written`.
        const STEP_BYTES: usize = 256;
        const MEMBER_BYTES: usize = 128;

        if let Some(Target::Sample(sample)) = &mut step.target {
            sample.seed = self.known_results.constants.seed.wrapping_add(self.run.len() as u64);
        }
        self.known_results.is_used.store(true, Relaxed);
        let last_time = self.known_results.last_run.get(self.run.len());
        self.repeats_last_run &= last_time.is_some_and(|(earlier, _)| *earlier == step);
        let result = match last_time {
            Some((_, result)) if self.repeats_last_run => result.clone(),
            _ => self.predict(&step, last_time),
        };
        let named = self.written.len();
        note_writes(&step, &mut self.written);
        let own_result = if self.repeats_last_run { 0 } else { result.members.len() };
        self.bytes +=
            STEP_BYTES + step.size() + own_result + MEMBER_BYTES * (self.written.len() - named);
        self.run.push((step, result.clone()));
        result
    }

    /// `last_time` is the step that had this position in the last run.
    fn predict(&self, step: &Step, last_time: Option<&(Step, StepResult)>) -> StepResult {
        if let Some(names) = names_read(step) {
            return self.predict_read(names, step.returns_values);
        }
        let shape = |step: &Step| (step.target.as_ref().map(discriminant), step.removes);
        match (last_time, &step.target) {
            (Some((earlier, result)), _) if shape(earlier) == shape(step) => result.clone(),
            (_, Some(Target::Put(put))) => {
                let count = Members::of(&put.members).count() as u32;
                StepResult { count, has_changed: count > 0, ..StepResult::default() }
            }
            _ => StepResult::default(),
        }
    }

    fn predict_read(&self, names: &Bytes, with_values: bool) -> StepResult {
        let (mut found, mut count) = (Vec::new(), 0);
        for Member { name, .. } in Members::of(names) {
            let known = self.written.get(name).or_else(|| self.known_results.members.get(name));
            // In the end members are taken to be missing, so that a search for a free name ends.
            let usual = Some(&self.known_results.usual_value)
                .filter(|_| self.run.len() < MAX_TAKEN_FOR_USUAL);
            // A name can be asked for any number of times. The node will say if that is too much.
            if let Some(Some(value)) = known.or(usual).filter(|_| found.len() <= MAX_PREDICTED) {
                Member { name, value: if with_values { value } else { &[] } }.write(&mut found);
                count += 1;
            }
        }
        StepResult { count, members: found.into(), ..StepResult::default() }
    }

    pub fn steady_time(&self, now: Duration) -> Duration {
        self.known_results.constants.time.at(now)
    }

    pub fn is_empty(&self) -> bool {
        self.run.is_empty()
    }

    pub fn len(&self) -> usize {
        self.run.len()
    }

    /// Roughly the memory that the run has taken, which is more than its steps take in an op.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// The bytes of the results that the node has sent.
    pub fn fetched_bytes(&self) -> usize {
        self.known_results.fetched_bytes
    }

    /// Whether any step has been given a prediction, here or in a copy of this.
    pub fn has_predicted(&self) -> bool {
        self.known_results.is_used.load(Relaxed)
    }

    /// Whether every result is one that the node has given, for the table at `version`.
    pub fn are_true_at(&self, version: Timestamp) -> bool {
        self.repeats_last_run && self.known_results.version == version
    }

    /// Whether any step may change the table.
    pub fn writes(&self) -> bool {
        self.run.iter().any(|(step, _)| step.writes())
    }

    fn encode(&self) -> Bytes {
        Step::encode_all(self.run.iter().map(|(step, _)| step))
    }

    /// The most bytes that the steps add to the table.
    pub fn added_bytes(&self) -> usize {
        self.run.iter().filter(|(step, _)| step.adds()).map(|(step, _)| step.size()).sum()
    }

    /// Has a node try the steps on a table of `kind`, and change nothing.
    pub fn to_query(&self, kind: EntryKind, limits: &Limits) -> Action {
        let steps = charged(self.encode(), &limits.budget);
        Action::Query(Query { kind, steps, room: None, counts_miss: false })
    }

    /// Has a node run the steps and give the entry `ttl`. That applies if the steps have the predicted
    /// results, and the entry is at `version` unless that is 0.
    pub fn to_edit(
        &self,
        group: &Group,
        kind: EntryKind,
        ttl: Ttl,
        version: Timestamp,
        limits: &Limits,
    ) -> Edit {
        let given = if let Ttl::For(ttl) = ttl { Some(ttl) } else { None };
        Edit {
            steps: charged(self.encode(), &limits.budget),
            terms: Terms { ttl: given, ..group.terms_of_collection(kind) },
            keeps_ttl: ttl == Ttl::Kept,
            room: None,
            max_size: limits.max_size(),
            expects: Some(Expectation { digest: Results::digest(&self.predictions()), version }),
            is_repeatable: false,
        }
    }

    /// The bytes of the predicted results.
    pub fn predictions(&self) -> Vec<u8> {
        Results::encode_all(self.run.iter().map(|(_, result)| result))
    }

    /// What the next run can learn from the true `results` of this one, on the table at `version`.
    pub fn learn(self, mut results: Bytes, version: Timestamp) -> Arc<KnownResults> {
        let results = std::iter::from_fn(|| StepResult::take(&mut results));
        let run = Vec::from_iter(self.run.into_iter().map(|(step, _)| step).zip(results));
        let (mut members, mut written, mut usual_value) =
            (Values::default(), Values::default(), None);
        for (step, result) in &run {
            let mut found = parts(&result.members).peekable();
            for (name, _) in names_read(step).into_iter().flat_map(parts) {
                let value = found.next_if(|(other, _)| *other == name).map(|(_, value)| value);
                if !written.contains_key(&name)
                    && (step.returns_values || !members.contains_key(&name))
                {
                    usual_value.clone_from(&value);
                    members.insert(name, value);
                }
            }
            note_writes(step, &mut written);
        }
        KnownResults::of(run, version, members, usual_value, self.known_results.constants.clone())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use ringcache_common::table::{Put, Sample, Sorting, Table, Undo, pack};

    fn list(name: &str, value: &str) -> Bytes {
        pack([Member { name: name.as_bytes(), value: value.as_bytes() }].into_iter()).into()
    }

    fn put(name: &str, value: &str) -> Step {
        Step::on(Target::Put(Put { members: list(name, value), ..Put::default() }))
    }

    fn increment(steps: &mut Steps, name: &str) {
        let read = steps.add(Step::on(Target::Names(list(name, ""))).with_names().with_values());
        let old = read.members().next().map_or("0", |it| str::from_utf8(it.value).unwrap());
        steps.add(put(name, &(old.parse::<u32>().unwrap() + 1).to_string()));
    }

    /// Runs `edit` until it has predicted rightly. Returns the number of runs, and the table then.
    fn runs_of(edit: impl Fn(&mut Steps)) -> (usize, Table) {
        let (mut before, mut known_results) = (Table::new(Sorting::AsAdded), KnownResults::none());
        for name in 0..100 {
            before.run(
                &put(&name.to_string(), "41"),
                &mut Results::with_room(0),
                &mut Undo::default(),
            );
        }
        for runs in 1.. {
            let (mut steps, mut table) = (Steps::new(known_results), before.clone());
            edit(&mut steps);
            let mut results = Results::with_room(usize::MAX);
            for step in Step::decode_all(steps.encode()) {
                table.run(&step.unwrap(), &mut results, &mut Undo::default());
            }
            let results = results.into_bytes().unwrap();
            if results == steps.predictions() {
                return (runs, table);
            }
            known_results = steps.learn(results, Timestamp(1));
        }
        unreachable!()
    }

    #[test]
    fn any_number_of_increments_takes_two_runs_also_of_one_field() {
        let (runs, table) =
            runs_of(|steps| (0..300).for_each(|n| increment(steps, &(n % 30).to_string())));
        assert_eq!((runs, table.get(b"7")), (2, Some(&b"51"[..])));
    }

    #[test]
    fn new_members_take_one_run_and_a_random_step_two() {
        assert_eq!(runs_of(|steps| _ = steps.add(put("new", "1"))).0, 1);
        let pop = |steps: &mut Steps| {
            let sample = Sample { count: 3, may_repeat: false, seed: fastrand::u64(..) };
            steps.add(Step::on(Target::Sample(sample)).with_names().removing());
        };
        let (runs, table) = runs_of(pop);
        assert_eq!((runs, table.len()), (2, 97));
    }
}
