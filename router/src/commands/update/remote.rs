//! Lets the edits of an update work on a table that stays on its node. Nothing here does I/O.
//!
//! An edit cannot wait for the node, so each of its steps gets a *predicted* result. After the run,
//! the steps are sent together, and the node keeps their changes only if every prediction was
//! right. Otherwise the node sends the true results, and the edits run again with better
//! predictions.
//!
//! For example, `HINCRBY` by 1 reads a field and puts the sum. The first run predicts that the
//! field is missing, and puts 1. The node answers that the field is 41. The second run predicts 41
//! and puts 42, and the node keeps that change.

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

/// Stands in place of a version where the node need not check the entry's version. No entry has it.
pub const ANY_VERSION: Timestamp = Timestamp(0);

/// Once the predicted result of a read by names has this many bytes, further members are left out.
const MAX_PREDICTED_BYTES: usize = 256 * 1024;

/// In this many first steps of a run, an unknown member is predicted to have the typical value. In
/// later steps it is predicted to be missing, so that a search for a free name comes to an end.
const MAX_STEPS_WITH_TYPICAL_VALUE: usize = 4096;
/// How far a [`SteadyTime`] may differ from the real time before it jumps to the real time.
const MAX_CLOCK_LAG: Duration = Duration::from_millis(100);

/// The values of members by their names. `None` means that the member is known to be missing.
type ValuesByName = AHashMap<Bytes, Option<Bytes>>;

/// What the node's answer to the previous run has shown of the table. The next run predicts from
/// it.
pub struct KnownResults {
    /// The steps of the last run, with their true results.
    last_run: Vec<(Step, StepResult)>,
    /// The version of the table that gave the results in `last_run`.
    version: Timestamp,
    /// The total size in bytes of the members in the results of `last_run`.
    fetched_bytes: usize,
    /// The members that the last run read by name, as they were before that run changed any.
    members: ValuesByName,
    /// The value of the last member that the last run read by name, or `None` if that member was
    /// missing.
    ///
    /// Unknown members are predicted to have this value. An edit that reads many members often
    /// fails at the first missing one, so predicting them as missing would uncover only one member
    /// in each run.
    typical_value: Option<Bytes>,
    constants: Arc<RunConstants>,
    /// Whether any step has been given a prediction from these results. Clones of a draft share
    /// this flag, so it also covers the steps of an edit whose clone was discarded.
    has_predicted: AtomicBool,
}

/// The inputs that must be the same in each run. Otherwise each run would make different steps, and
/// the results of one run would not predict the next.
struct RunConstants {
    /// The base of the seeds for steps that pick members at random.
    seed: u64,
    time: SteadyTime,
}

/// A clock for edits that stands still for up to [`MAX_CLOCK_LAG`], so that the runs of one update
/// usually read the same time.
#[derive(Default)]
pub struct SteadyTime(Mutex<Duration>);

impl SteadyTime {
    /// Returns the time to show an edit at `now`. That is the time which this clock showed last,
    /// unless it is too far from `now`.
    pub fn at(&self, now: Duration) -> Duration {
        let mut shown = self.0.lock();
        if now.abs_diff(*shown) > MAX_CLOCK_LAG {
            *shown = now;
        }
        *shown
    }
}

/// The steps of one run, with their predicted results.
#[derive(Clone)]
pub struct Steps {
    known_results: Arc<KnownResults>,
    run: Vec<(Step, StepResult)>,
    /// The members that the steps in `run` have put or removed by name, with their new values.
    written: ValuesByName,
    /// Whether every step so far equals the step at the same position in the last run. If so, the
    /// true results of the last run serve as the predictions.
    repeats_last_run: bool,
    /// Roughly the bytes that `run` and `written` take, besides what they share with
    /// `known_results`.
    memory: usize,
}

/// Returns the name and the value of each member of a packed `list`, as slices of that list.
fn names_and_values(list: &Bytes) -> impl Iterator<Item = (Bytes, Bytes)> {
    Members::of(list).map(|member| (list.slice_ref(member.name), list.slice_ref(member.value)))
}

/// Records in `written` the members that `step` puts or removes by name. Leaves out a put whose
/// effect depends on the table's contents.
fn note_writes(step: &Step, written: &mut ValuesByName) {
    match &step.target {
        Some(Target::Put(put)) if !(put.skips_new || put.skips_lower || put.skips_higher) => {
            written.extend(names_and_values(&put.members).map(|(name, value)| (name, Some(value))));
        }
        Some(Target::Names(names)) if step.removes => {
            written.extend(names_and_values(names).map(|(name, _)| (name, None)));
        }
        _ => {}
    }
}

/// Returns the packed list of names that `step` reads, if the step changes nothing and its result
/// shows which of these names exist.
fn names_read(step: &Step) -> Option<&Bytes> {
    match &step.target {
        Some(Target::Names(names)) if step.returns_names && !step.removes => Some(names),
        _ => None,
    }
}

/// What the true results of a run show of the table's members.
#[derive(Default)]
struct MembersRead {
    /// Becomes [`KnownResults::members`].
    members: ValuesByName,
    /// Becomes [`KnownResults::typical_value`].
    typical_value: Option<Bytes>,
}

impl MembersRead {
    /// Collects the members that the steps of `run` have read by name.
    fn in_run(run: &[(Step, StepResult)]) -> Self {
        let mut read = Self::default();
        let mut written = ValuesByName::default();
        for (step, result) in run {
            // The result lists the members that exist, in the order in which the step names them.
            let mut found = names_and_values(&result.members).peekable();
            for (name, _) in names_read(step).into_iter().flat_map(names_and_values) {
                let value =
                    found.next_if(|(found_name, _)| *found_name == name).map(|(_, value)| value);
                // A read after the run's own write says nothing of the stored table. And a read of
                // names alone must not replace a value that an earlier read has shown.
                if !written.contains_key(&name)
                    && (step.returns_values || !read.members.contains_key(&name))
                {
                    read.typical_value.clone_from(&value);
                    read.members.insert(name, value);
                }
            }
            note_writes(step, &mut written);
        }
        read
    }
}

impl KnownResults {
    /// Returns what is known before the first run: no results, and a new random seed.
    pub fn none() -> Arc<Self> {
        let constants = RunConstants { seed: fastrand::u64(..), time: SteadyTime::default() };
        Self::of(Vec::new(), Timestamp::default(), Arc::new(constants))
    }

    fn of(
        last_run: Vec<(Step, StepResult)>,
        version: Timestamp,
        constants: Arc<RunConstants>,
    ) -> Arc<Self> {
        let MembersRead { members, typical_value } = MembersRead::in_run(&last_run);
        let fetched_bytes = last_run.iter().map(|(_, result)| result.members.len()).sum();
        Arc::new(Self {
            last_run,
            version,
            fetched_bytes,
            members,
            typical_value,
            constants,
            has_predicted: false.into(),
        })
    }
}

impl Steps {
    /// Begins a run whose results will be predicted from `known_results`.
    pub fn new(known_results: Arc<KnownResults>) -> Self {
        Self {
            known_results,
            run: Vec::new(),
            written: ValuesByName::default(),
            repeats_last_run: true,
            memory: 0,
        }
    }

    /// Adds a step, and returns its predicted result.
    pub fn add(&mut self, mut step: Step) -> StepResult {
        /// Roughly the fixed memory of one step in `run`.
        const STEP_BYTES: usize = 256;
        /// Roughly the memory of one member in `written`.
        const MEMBER_BYTES: usize = 128;

        if let Some(Target::Sample(sample)) = &mut step.target {
            sample.seed = self.known_results.constants.seed.wrapping_add(self.run.len() as u64);
        }
        self.known_results.has_predicted.store(true, Relaxed);
        let in_last_run = self.known_results.last_run.get(self.run.len());
        self.repeats_last_run &= in_last_run.is_some_and(|(earlier, _)| *earlier == step);
        let result = match in_last_run {
            Some((_, result)) if self.repeats_last_run => result.clone(),
            _ => self.predict(&step, in_last_run),
        };
        let written_before = self.written.len();
        note_writes(&step, &mut self.written);
        let unshared_result_bytes = if self.repeats_last_run { 0 } else { result.members.len() };
        self.memory += STEP_BYTES
            + step.size()
            + unshared_result_bytes
            + MEMBER_BYTES * (self.written.len() - written_before);
        self.run.push((step, result.clone()));
        result
    }

    /// Predicts the result of `step` in a run that has departed from the last run. `in_last_run` is
    /// the step that had the same position in the last run, with its true result.
    ///
    /// A read by names is answered from the known members. Any other step is given the result of
    /// `in_last_run` if that step is of the same sort. Failing that, a put is taken to add all its
    /// members, and any other step to find nothing.
    fn predict(&self, step: &Step, in_last_run: Option<&(Step, StepResult)>) -> StepResult {
        if let Some(names) = names_read(step) {
            return self.predict_read(names, step.returns_values);
        }
        let shape = |step: &Step| (step.target.as_ref().map(discriminant), step.removes);
        match (in_last_run, &step.target) {
            (Some((earlier, result)), _) if shape(earlier) == shape(step) => result.clone(),
            (_, Some(Target::Put(put))) => {
                let count = Members::of(&put.members).count() as u32;
                StepResult { count, has_changed: count > 0, ..StepResult::default() }
            }
            _ => StepResult::default(),
        }
    }

    /// Predicts the result of reading the members in the packed list `names`.
    fn predict_read(&self, names: &Bytes, with_values: bool) -> StepResult {
        let mut found = Vec::new();
        let mut count = 0;
        for Member { name, .. } in Members::of(names) {
            let known = self.written.get(name).or_else(|| self.known_results.members.get(name));
            let typical = Some(&self.known_results.typical_value)
                .filter(|_| self.run.len() < MAX_STEPS_WITH_TYPICAL_VALUE);
            // A step may name one large member any number of times, so the prediction needs a
            // bound. If the true result is too large, the node will say so.
            if let Some(Some(value)) =
                known.or(typical).filter(|_| found.len() <= MAX_PREDICTED_BYTES)
            {
                Member { name, value: if with_values { value } else { &[] } }.write(&mut found);
                count += 1;
            }
        }
        StepResult { count, members: found.into(), ..StepResult::default() }
    }

    /// Returns the time to show an edit that reads the clock at `now`. See [`SteadyTime`].
    pub fn steady_time(&self, now: Duration) -> Duration {
        self.known_results.constants.time.at(now)
    }

    pub fn is_empty(&self) -> bool {
        self.run.is_empty()
    }

    pub fn len(&self) -> usize {
        self.run.len()
    }

    /// Roughly the bytes of memory that the run has taken. This is more than its steps take in an
    /// op.
    pub fn memory(&self) -> usize {
        self.memory
    }

    /// The size in bytes of the members that the node has sent as results of the last run.
    pub fn fetched_bytes(&self) -> usize {
        self.known_results.fetched_bytes
    }

    /// Whether any step has been given a prediction, in this value or in a clone of it.
    pub fn has_predicted(&self) -> bool {
        self.known_results.has_predicted.load(Relaxed)
    }

    /// Whether every result of this run is a true result that the node gave for the table at
    /// `version`.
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

    /// The most bytes that the steps can add to the table.
    pub fn added_bytes(&self) -> usize {
        self.run.iter().filter(|(step, _)| step.adds()).map(|(step, _)| step.size()).sum()
    }

    /// Returns the action that has a node run the steps on a table of `kind`, send their results,
    /// and keep no change.
    pub fn to_query(&self, kind: EntryKind, limits: &Limits) -> Action {
        let steps = charged(self.encode(), &limits.budget);
        Action::Query(Query { kind, steps, reply_limit: None, counts_miss: false })
    }

    /// Returns the edit that has a node run the steps and give the entry `ttl`. The node keeps the
    /// changes only if the steps give the predicted results and the entry is at `version`, which
    /// may be [`ANY_VERSION`].
    pub fn to_edit(
        &self,
        group: &Group,
        kind: EntryKind,
        ttl: Ttl,
        version: Timestamp,
        limits: &Limits,
    ) -> Edit {
        let given_ttl = if let Ttl::For(ttl) = ttl { Some(ttl) } else { None };
        Edit {
            steps: charged(self.encode(), &limits.budget),
            terms: Terms { ttl: given_ttl, ..group.terms_of_collection(kind) },
            keeps_ttl: ttl == Ttl::Kept,
            reply_limit: None,
            max_size: limits.max_size(),
            expects: Some(Expectation { digest: Results::digest(&self.predictions()), version }),
            is_repeatable: false,
        }
    }

    /// Returns the predicted results, encoded as a node encodes true results.
    pub fn predictions(&self) -> Vec<u8> {
        Results::encode_all(self.run.iter().map(|(_, result)| result))
    }

    /// Pairs the steps with their true `results`, which the node gave for the table at `version`,
    /// for the next run to predict from.
    pub fn into_known_results(self, mut results: Bytes, version: Timestamp) -> Arc<KnownResults> {
        let results = std::iter::from_fn(|| StepResult::take(&mut results));
        let run = Vec::from_iter(self.run.into_iter().map(|(step, _)| step).zip(results));
        KnownResults::of(run, version, self.known_results.constants.clone())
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
        let old = read.members().next().map_or("0", |member| str::from_utf8(member.value).unwrap());
        steps.add(put(name, &(old.parse::<u32>().unwrap() + 1).to_string()));
    }

    /// Runs `edit` until all its predictions are right. Returns the number of runs, and the table
    /// after the last run.
    fn runs_of(edit: impl Fn(&mut Steps)) -> (usize, Table) {
        let (mut before, mut known_results) = (Table::new(Sorting::AsAdded), KnownResults::none());
        for name in 0..100 {
            before.run(
                &put(&name.to_string(), "41"),
                &mut Results::with_limit(0),
                &mut Undo::default(),
            );
        }
        for runs in 1.. {
            let (mut steps, mut table) = (Steps::new(known_results), before.clone());
            edit(&mut steps);
            let mut results = Results::with_limit(usize::MAX);
            for step in Step::decode_all(steps.encode()) {
                table.run(&step.unwrap(), &mut results, &mut Undo::default());
            }
            let results = results.into_bytes().unwrap();
            if results == steps.predictions() {
                return (runs, table);
            }
            known_results = steps.into_known_results(results, Timestamp(1));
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
