//! The node's side of the link protocol.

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
    Action, Batch, Chunk, Control, IN_USE_FOR, KeyList, Level, ListKeys, Message, Op, Outcome,
    Reply, Report, Route, Scan, Stats, Status, work_of,
};
use ringcache_common::lru::MAX_INLINE;
use ringcache_common::program::process::Rarely;
use std::cell::Cell;
use std::collections::BTreeMap;
use std::io::{self, Read, Write};

thread_local! {
    /// Empty between batches, and kept for the room in their lists.
    static SPARE: Cell<(Batch, Reply)> = Cell::default();
}

/// A node without its server.
pub struct Node {
    boot: BootId,
    state: Mutex<State>,
}

struct State {
    fence: Fence,
    store: Store,
    /// The last router that probed this very process.
    last_router: Option<RouterId>,
    /// When a router that has its view last probed it, or had a batch run.
    used_at_ms: Option<u64>,
    /// The process whose state file it has read, until a router has given it an assignment.
    resumes: Option<BootId>,
    /// As in [`Chunk::client_work`].
    client_work: u64,
}

impl Node {
    /// An empty node with no assignment.
    pub fn new(settings: Settings) -> Self {
        Self::with(settings.boot, Fence::default(), Store::new(settings), None)
    }

    fn with(boot: BootId, fence: Fence, store: Store, resumes: Option<BootId>) -> Self {
        let state =
            State { fence, store, last_router: None, used_at_ms: None, resumes, client_work: 0 };
        Self { boot, state: Mutex::new(state) }
    }

    /// A node that goes on from what [`Stopped::save`] wrote, and that is read in these circumstances.
    pub fn resume(
        settings: Settings,
        file: impl Read,
        read: &Circumstances,
        now: Now,
    ) -> Result<Self, Unusable> {
        let (reader, Header { boot, epoch, view, clock, written, .. }) = Reader::new(file)?;
        let (mut store, mut list) = (Store::new(settings), None);
        let max_value = settings.max_value.min(settings.capacity);
        let age = read.age_of(&written, epoch != Epoch::default())?;
        reader
            .read_records(age, now.ms, max_value, |record| store.restore(record, &mut list, now))?;
        store.finish_restore(clock, now);
        Ok(Self::with(settings.boot, Fence::at(epoch, view), store, Some(boot)))
    }

    /// Holds up every request for as long as the result lives.
    pub fn stop(&self) -> Stopped<'_> {
        let mut state = self.state.lock();
        if state.fence.awaits_reports() {
            state.store.forget_everything();
        }
        Stopped { boot: state.resumes.unwrap_or(self.boot), state }
    }

    /// Answers a router's call.
    pub fn handle(&self, route: Route, body: &Bytes, now: Now) -> Result<Vec<u8>, Error> {
        Ok(match route {
            Route::Batch => self.batch(body, now)?,
            Route::Control => self.control(Control::decode(body)?, now).encode(),
            Route::Keys => self.keys(&ListKeys::decode(body)?, now).encode(),
            Route::Scan => self.scan(&Scan::decode(body)?, now).encode(),
        })
    }

    /// Runs the op of a client that came without a router.
    pub fn run_direct(&self, mut op: Op, now: Now) -> Outcome {
        detach(&mut op);
        let caller = Caller { via: Via::Client, level: Level::LATEST, room: at_least_large(0) };
        self.state.lock().store.run(&op, caller, now)
    }

    /// Frees a little of what has expired or been forgotten. Returns whether more is waiting.
    pub fn sweep(&self, now: Now) -> bool {
        let mut state = self.state.lock();
        let more = state.store.sweep(now);
        if !more {
            state.fence.forget_idle_links(now.ms);
        }
        // A waiting request gets the lock before the next step does.
        MutexGuard::unlock_fair(state);
        more
    }

    /// The node's totals.
    pub fn stats(&self, now: Now) -> Stats {
        self.state.lock().store.stats(now)
    }

    /// Forgets the outcomes of the batches that have run, as a flood of later ones makes it do.
    pub fn forget_outcomes(&self) {
        self.state.lock().fence.records.clear();
    }

    pub(crate) fn group_stats(&self, now: Now) -> BTreeMap<String, Stats> {
        self.state.lock().store.group_stats(now)
    }

    pub(crate) fn turnover(&self) -> u64 {
        self.state.lock().store.turnover()
    }

    fn batch(&self, body: &Bytes, now: Now) -> Result<Vec<u8>, Error> {
        let (mut batch, mut reply) = SPARE.take();
        batch.decode_over(body)?;
        batch.ops.iter_mut().flatten().for_each(detach);
        let result = self.run_batch(&batch, body.len(), &mut reply, now);
        let encoded = result.map(|value_bytes| reply.encode(value_bytes));
        batch.ops.clear();
        reply.outcomes.clear();
        reply.has_run_before = false;
        SPARE.set((batch, reply));
        encoded.map_err(|TooManyLinks| too_many_links())
    }

    /// Fills `reply` for a batch of `size` bytes, and returns the bytes of the values in the reply.
    fn run_batch(
        &self,
        batch: &Batch,
        size: usize,
        reply: &mut Reply,
        now: Now,
    ) -> Result<usize, TooManyLinks> {
        let State { fence, store, used_at_ms, client_work, .. } = &mut *self.state.lock();
        let mut value_bytes = 0;
        if batch.head.boot == self.boot {
            fence.pass(batch, now.ms, reply, |record, outcomes| {
                *used_at_ms = Some(now.ms);
                value_bytes = batch::run(batch, store, record, outcomes, now);
                if !matches!(batch.ops.first(), Some(Some(Op { action: Action::PutCopy(_), .. }))) {
                    *client_work += work_of(outcomes.len(), size + value_bytes);
                }
            })?;
        }
        reply.clock = store.tags.latest();
        Ok(value_bytes)
    }

    fn control(&self, control: Control, now: Now) -> Status {
        let Control { router, epoch, boot, assignment, report, wants_stats, budgets, level } =
            control;
        // Before the lock is taken, since a report can be long.
        let missed = report.map(|report| match report {
            Report::Known { keys, groups } => {
                vec![Forget::Keys(keys.into_iter().collect()), Forget::groups(&groups)]
            }
            Report::Anything => vec![Forget::Everything],
        });

        let State { fence, store, last_router, used_at_ms, resumes, .. } = &mut *self.state.lock();
        let previous_router = *last_router;
        let is_in_use = used_at_ms.is_some_and(|ms| now.ms < ms + IN_USE_FOR.as_millis() as u64);
        if boot == Some(self.boot) {
            if let Some(assignment) = assignment
                && fence.advance(epoch, &assignment, now.ms)
            {
                store.begin_generation(&assignment);
                store.take_rules(&assignment, resumes.take().is_some(), now);
                store.forget(Forget::Outside(assignment.keep), now);
                store.forget(Forget::groups(&assignment.emptied), now);
            }
            if let Some(missed) = missed
                && epoch == fence.epoch
            {
                missed.into_iter().for_each(|rule| store.forget(rule, now));
                router.inspect(|&router| fence.reported(router));
            }
            store.set_budgets(&budgets);
            *last_router = router.or(previous_router);
            if router.is_some() && epoch == fence.epoch {
                *used_at_ms = Some(now.ms);
            }
        }
        if fence.give_up_waiting(now.ms) {
            log::warn!("returning empty: a router has not said which writes this node missed");
            store.forget_everything();
        }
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

    fn scan(&self, scan: &Scan, now: Now) -> Option<Chunk> {
        let State { fence, store, client_work, .. } = &mut *self.state.lock();
        if scan.boot != self.boot || !fence.serves(scan.epoch) {
            return None;
        }
        store.tags.observe(scan.clock, now);
        Some(Chunk { client_work: *client_work, ..store.scan(scan, now) })
    }

    fn keys(&self, list: &ListKeys, now: Now) -> Option<KeyList> {
        let State { fence, store, .. } = &*self.state.lock();
        let may_answer = list.boot == self.boot && fence.serves(list.epoch);
        may_answer.then(|| store.keys(list, now))
    }
}

/// A node that takes no requests.
pub struct Stopped<'a> {
    /// The process that routers last knew to have its entries.
    boot: BootId,
    state: MutexGuard<'a, State>,
}

impl Stopped<'_> {
    /// Writes a state file, and returns the number of its entries.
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

fn too_many_links() -> Error {
    static REFUSING: Rarely = Rarely::new();
    let cause =
        format!("routers use all {MAX_LINKS} links: run fewer, or give them fewer --threads");
    REFUSING.warn(|| format!("refusing a batch, since {cause}"));
    Error::Overloaded(cause)
}

/// A value that the LRU will share must not pin the buffer that it arrived in.
fn detach(op: &mut Op) {
    if let Some(value) = op.action.value_mut().filter(|value| value.len() > MAX_INLINE) {
        *value = Bytes::copy_from_slice(value);
    }
}
