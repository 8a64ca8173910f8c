//! The node's side of the link protocol: decodes each call of a router, checks it against the
//! fence, applies it to the store, and encodes the answer.

use crate::batch;
use crate::clock::Now;
use crate::fence::{Fence, MAX_LINKS, TooManyLinks};
use crate::settings::Settings;
use crate::state::format::{Header, Reader, Writer};
use crate::state::{Circumstances, Unusable};
use crate::store::{Caller, Forget, Store, Via, at_least_large};
use bytes::Bytes;
use parking_lot::{Mutex, MutexGuard};
use ringcache_common::error::Error;
use ringcache_common::ids::{BootId, Epoch, RouterId};
use ringcache_common::link::{
    Action, Assignment, Batch, Chunk, Control, IN_USE_FOR, KeyList, Level, ListKeys, Message, Op,
    Outcome, Reply, Report, Route, Scan, Stats, Status, work_of,
};
use ringcache_common::lru::MAX_INLINE;
use ringcache_common::program::process::RateLimitedWarning;
use std::cell::Cell;
use std::collections::BTreeMap;
use std::io::{self, Read, Write};

thread_local! {
    /// The batch and the reply that this thread used last. Their vectors are empty between batches,
    /// and are kept so that the next batch need not allocate them again.
    static REUSABLE_BUFFERS: Cell<(Batch, Reply)> = Cell::default();
}

/// A storage node without its server. The caller supplies the requests and the time.
pub struct Node {
    boot: BootId,
    state: Mutex<State>,
}

/// Everything that the node's mutex guards.
struct State {
    fence: Fence,
    store: Store,
    /// The last router whose probe named this process's boot id.
    last_router: Option<RouterId>,
    /// When a router with the node's current view last probed the node or had a batch run.
    used_at_ms: Option<u64>,
    /// The boot id of the process whose state file this node has loaded. It is cleared when the
    /// node takes its first assignment.
    resumes: Option<BootId>,
    /// The work that the node has done for clients, in the units of [`work_of`]. The mover reads
    /// this count from [`Chunk::client_work`], and slows down when the node is busy.
    client_work: u64,
}

impl Node {
    /// Creates an empty node that has no assignment.
    pub fn new(settings: Settings) -> Self {
        Self::from_parts(settings.boot, Fence::default(), Store::new(settings), None)
    }

    fn from_parts(boot: BootId, fence: Fence, store: Store, resumes: Option<BootId>) -> Self {
        let state =
            State { fence, store, last_router: None, used_at_ms: None, resumes, client_work: 0 };
        Self { boot, state: Mutex::new(state) }
    }

    /// Creates a node from a state `file` that [`Stopped::save`] wrote. `circumstances` describes
    /// the file and the machine's clocks at the time of this call.
    ///
    /// An error says why the file cannot be used. The caller should then start an empty node.
    pub fn resume(
        settings: Settings,
        file: impl Read,
        circumstances: &Circumstances,
        now: Now,
    ) -> Result<Self, Unusable> {
        let (reader, Header { boot, epoch, view, clock, written, .. }) = Reader::new(file)?;
        let mut store = Store::new(settings);
        let max_value = settings.max_value.min(settings.capacity);
        let had_router = epoch != Epoch::default();
        let age_ms = circumstances.age_of(&written, had_router)?;
        let mut current_list = None;
        reader.read_records(age_ms, now.ms, max_value, |record| {
            store.restore(record, &mut current_list, now)
        })?;
        store.finish_restore(clock, now);
        Ok(Self::from_parts(settings.boot, Fence::at_epoch(epoch, view), store, Some(boot)))
    }

    /// Locks the node so that its state can be saved. Every request blocks until the result is
    /// dropped.
    ///
    /// A node that still awaits reports forgets all its entries first, since any of them may be
    /// stale and the state file does not record which reports are missing.
    pub fn stop(&self) -> Stopped<'_> {
        let mut state = self.state.lock();
        if state.fence.awaits_reports() {
            state.store.forget_everything();
        }
        Stopped { boot: state.resumes.unwrap_or(self.boot), state }
    }

    /// Answers a router's call on `route`, and returns the encoded answer. Fails if `body` is
    /// malformed, or if the fence cannot track the link of a batch.
    pub fn handle(&self, route: Route, body: &Bytes, now: Now) -> Result<Vec<u8>, Error> {
        Ok(match route {
            Route::Batch => self.batch(body, now)?,
            Route::Control => self.control(Control::decode(body)?, now).encode(),
            Route::Keys => self.keys(&ListKeys::decode(body)?, now).encode(),
            Route::Scan => self.scan(&Scan::decode(body)?, now).encode(),
        })
    }

    /// Runs an op for a client that talks to the node without a router. The op bypasses the fence
    /// and any lock on its key.
    pub fn run_direct(&self, mut op: Op, now: Now) -> Outcome {
        detach_large_value(&mut op);
        let caller =
            Caller { via: Via::Client, level: Level::LATEST, reply_limit: at_least_large(0) };
        self.state.lock().store.run(&op, caller, now)
    }

    /// Frees a few of the entries that have expired, have been forgotten or exceed their group's
    /// budget. Returns `true` if there may be more to free, so that the caller should call again at
    /// once.
    pub fn sweep(&self, now: Now) -> bool {
        let mut state = self.state.lock();
        let has_more_work = state.store.sweep(now);
        if !has_more_work {
            state.fence.forget_idle_links(now.ms);
        }
        // A fair unlock lets a waiting request take the mutex before the next step of the sweep.
        MutexGuard::unlock_fair(state);
        has_more_work
    }

    /// Returns the node's counts, summed over all groups.
    pub fn stats(&self, now: Now) -> Stats {
        self.state.lock().store.stats(now)
    }

    /// Drops the recorded outcomes of all batches. Tests use this to imitate a flood of later
    /// batches, which would evict those records.
    pub fn forget_outcomes(&self) {
        self.state.lock().fence.records.clear();
    }

    /// Returns the counts of each group, by the name that users know.
    pub(crate) fn group_stats(&self, now: Now) -> BTreeMap<String, Stats> {
        self.state.lock().store.group_stats(now)
    }

    /// Returns roughly how many bytes the store has ever written or freed.
    pub(crate) fn turnover(&self) -> u64 {
        self.state.lock().store.turnover()
    }

    /// Decodes and runs a batch, and returns the encoded reply. The mutex is held only while the
    /// batch runs.
    fn batch(&self, body: &Bytes, now: Now) -> Result<Vec<u8>, Error> {
        let (mut batch, mut reply) = REUSABLE_BUFFERS.take();
        batch.decode_over(body)?;
        batch.ops.iter_mut().flatten().for_each(detach_large_value);
        let result = self.run_batch(&batch, body.len(), &mut reply, now);
        let encoded = result.map(|value_bytes| reply.encode(value_bytes));
        batch.ops.clear();
        reply.outcomes.clear();
        reply.has_run_before = false;
        REUSABLE_BUFFERS.set((batch, reply));
        encoded.map_err(|TooManyLinks| too_many_links())
    }

    /// Runs a batch whose encoding took `encoded_bytes`, if it is meant for this process and the
    /// fence admits it, and fills in `reply`. Returns the total size in bytes of the values that
    /// its ops have put in the reply.
    fn run_batch(
        &self,
        batch: &Batch,
        encoded_bytes: usize,
        reply: &mut Reply,
        now: Now,
    ) -> Result<usize, TooManyLinks> {
        let State { fence, store, used_at_ms, client_work, .. } = &mut *self.state.lock();
        let mut value_bytes = 0;
        reply.is_from_another_process = batch.head.boot != self.boot;
        if !reply.is_from_another_process {
            fence.pass(batch, now.ms, reply, |record, outcomes| {
                *used_at_ms = Some(now.ms);
                value_bytes = batch::run(batch, store, record, outcomes, now);
                // A batch that starts with a copy is not counted, so that the mover's own work does
                // not make the node look busy.
                if !matches!(batch.ops.first(), Some(Some(Op { action: Action::PutCopy(_), .. }))) {
                    *client_work += work_of(outcomes.len(), encoded_bytes + value_bytes);
                }
            })?;
        }
        reply.clock = store.tags.latest();
        Ok(value_bytes)
    }

    /// Answers a router's probe. If the probe names this process, the node first applies the
    /// assignment, the report and the budgets that the probe brings.
    fn control(&self, control: Control, now: Now) -> Status {
        let Control { router, epoch, boot, assignment, report, wants_stats, budgets, level } =
            control;
        // A report can list many keys, so it is converted before the mutex is taken.
        let missed_writes = report.map(to_forget);

        let state = &mut *self.state.lock();
        // The status tells of the node's use before this probe.
        let previous_router = state.last_router;
        let is_in_use = state.is_in_use(now);
        if boot == Some(self.boot) {
            if let Some(assignment) = assignment {
                state.apply_assignment(epoch, assignment, now);
            }
            let has_same_view = epoch == state.fence.epoch;
            if let Some(missed_writes) = missed_writes
                && has_same_view
            {
                state.apply_report(router, missed_writes, now);
            }
            state.store.set_budgets(&budgets);
            state.last_router = router.or(previous_router);
            if router.is_some() && has_same_view {
                state.used_at_ms = Some(now.ms);
            }
        }
        state.start_empty_if_reports_are_overdue(now);

        let State { fence, store, resumes, .. } = state;
        Status {
            boot: self.boot,
            epoch: fence.epoch,
            view: if fence.epoch == epoch { Bytes::new() } else { fence.view.clone() },
            awaits_reports: fence.awaits_reports(),
            clock: store.tags.reading(now),
            previous_router,
            is_in_use,
            level,
            resumes: *resumes,
            is_forgetting: wants_stats && store.is_forgetting(),
            abandoned: store.groups_with_abandoned_locks(now),
            stats: wants_stats.then(|| store.stats(now)),
            groups: if wants_stats { store.group_stats(now) } else { BTreeMap::new() },
            sizing: wants_stats.then(|| store.sizing()),
            uptime_ms: wants_stats.then(|| now.uptime_ms()),
        }
    }

    /// Returns the next chunk of a scan. Returns `None` if the scan is meant for another process,
    /// or if the node does not serve the scan's epoch.
    fn scan(&self, scan: &Scan, now: Now) -> Option<Chunk> {
        let State { fence, store, client_work, .. } = &mut *self.state.lock();
        if scan.boot != self.boot || !fence.serves(scan.epoch) {
            return None;
        }
        store.tags.observe(scan.clock, now);
        Some(Chunk { client_work: *client_work, ..store.scan(scan, now) })
    }

    /// Returns the next keys of a listing. Returns `None` if the request is meant for another
    /// process, or if the node does not serve the request's epoch.
    fn keys(&self, request: &ListKeys, now: Now) -> Option<KeyList> {
        let State { fence, store, .. } = &*self.state.lock();
        let may_answer = request.boot == self.boot && fence.serves(request.epoch);
        may_answer.then(|| store.keys(request, now))
    }
}

impl State {
    /// Returns whether a router with the node's view has used the node within [`IN_USE_FOR`].
    fn is_in_use(&self, now: Now) -> bool {
        self.used_at_ms.is_some_and(|ms| now.ms < ms + IN_USE_FOR.as_millis() as u64)
    }

    /// Moves the node to `epoch`, and forgets the entries that `assignment` does not let it keep.
    /// Does nothing if the fence rejects the assignment.
    fn apply_assignment(&mut self, epoch: Epoch, assignment: Assignment, now: Now) {
        if !self.fence.advance(epoch, &assignment, now.ms) {
            return;
        }
        let has_read_a_state_file = self.resumes.take().is_some();
        self.store.begin_generation(&assignment);
        self.store.replace_rules(&assignment, has_read_a_state_file, now);
        self.store.forget(Forget::Outside(assignment.keep), now);
        self.store.forget(Forget::groups(&assignment.emptied), now);
    }

    /// Forgets the keys that `router` wrote elsewhere while this node was out of the ring, and
    /// stops waiting for that router's report.
    fn apply_report(&mut self, router: Option<RouterId>, missed_writes: Vec<Forget>, now: Now) {
        for forget in missed_writes {
            self.store.forget(forget, now);
        }
        if let Some(router) = router {
            self.fence.reported(router);
        }
    }

    /// Forgets all entries if a report is overdue. Without the report any entry may be stale, and
    /// an empty node is safe to serve from.
    fn start_empty_if_reports_are_overdue(&mut self, now: Now) {
        if self.fence.give_up_waiting(now.ms) {
            log::warn!("returning empty: a router has not said which writes this node missed");
            self.store.forget_everything();
        }
    }
}

/// A node that [`Node::stop`] has locked. It takes no requests while this guard lives.
pub struct Stopped<'a> {
    /// The boot id under which routers last knew these entries. If the node has loaded a state file
    /// and has had no assignment since, this is the boot id from that file.
    boot: BootId,
    state: MutexGuard<'a, State>,
}

impl Stopped<'_> {
    /// Writes the node's state to `file`, and returns the number of entries written. `written`
    /// describes the file and the machine's clocks at the time of this call.
    pub fn save(&self, file: impl Write, written: Circumstances, now: Now) -> io::Result<u64> {
        let State { fence, store, .. } = &*self.state;
        let header = Header {
            boot: self.boot,
            epoch: fence.epoch,
            view: fence.view.clone(),
            clock: store.tags.latest(),
            written,
            needs_format_3: store.may_have_indexes_or_sets(),
        };
        let mut writer = Writer::new(file, &header, now.ms)?;
        let count = store.save(now, |record| writer.write(record))?;
        writer.finish().map(|()| count)
    }
}

/// Converts a router's report into the entries that the node must forget.
fn to_forget(report: Report) -> Vec<Forget> {
    match report {
        Report::Known { keys, groups } => {
            vec![Forget::Keys(keys.into_iter().collect()), Forget::groups(&groups)]
        }
        Report::Anything => vec![Forget::Everything],
    }
}

/// Returns the error for a batch whose link the fence cannot track, and logs a rate-limited
/// warning.
fn too_many_links() -> Error {
    static REFUSING: RateLimitedWarning = RateLimitedWarning::new();
    let cause =
        format!("routers use all {MAX_LINKS} links: run fewer, or give them fewer --threads");
    REFUSING.warn(|| format!("refusing a batch, since {cause}"));
    Error::Overloaded(cause)
}

/// Copies the op's value into an allocation of its own if it is over [`MAX_INLINE`] bytes. The LRU
/// keeps such a value by reference, so a slice of the request would keep the whole request buffer
/// in memory.
fn detach_large_value(op: &mut Op) {
    if let Some(value) = op.action.value_mut().filter(|value| value.len() > MAX_INLINE) {
        *value = Bytes::copy_from_slice(value);
    }
}
