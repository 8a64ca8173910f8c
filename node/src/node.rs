//! The node's side of the link protocol.

use crate::fence::{Fence, LastBatch};
use crate::store::{Forget, Now, Store, Via};
use bytes::Bytes;
use parking_lot::{Mutex, MutexGuard};
use prost::Message;
use ringcache_common::lru::MAX_INLINE;
use ringcache_common::ranges::Ranges;
use ringcache_common::wire::{
    BATCH_BYTES, BATCH_OPS, Batch, Code, Control, Kind, Op, Outcome, PRODUCT, Reply, Route, Scan,
    Scanned, Stats, Status,
};
use std::cell::Cell;
use std::collections::BTreeMap;

/// What a node is made with.
#[derive(Clone, Copy, Debug)]
pub struct Settings {
    /// The bound on the memory of entries.
    pub capacity: u64,
    /// The largest value.
    pub max_value: u64,
    /// Tells this process from every other. Not 0.
    pub boot: u64,
    /// Keys the hash table. It must stay secret from clients.
    pub hash_seed: u64,
}

/// A call's body is not the message that its route takes.
#[derive(Debug, thiserror::Error)]
pub enum Malformed {
    /// It is not valid protobuf.
    #[error(transparent)]
    Encoding(#[from] prost::DecodeError),
    /// It is a batch with too many ops.
    #[error("a batch holds at most {BATCH_OPS} ops")]
    TooManyOps,
}

/// A [`Batch`] read only to count its ops: two bytes on the wire make a hundred times that in
/// memory.
#[derive(Message)]
struct Census {
    #[prost(message, repeated, tag = "8")]
    ops: Vec<()>,
}

thread_local! {
    /// Empty between batches, and kept for their room.
    static LISTS: Cell<(Vec<Op>, Vec<Outcome>)> = const { Cell::new((Vec::new(), Vec::new())) };
}

/// A node without its server.
pub struct Node {
    boot: u64,
    state: Mutex<State>,
}

struct State {
    fence: Fence,
    store: Store,
    /// The router that probed last, and when.
    last_probe: (u64, u64),
}

impl Node {
    /// An empty node with no assignment.
    pub fn new(settings: Settings) -> Self {
        let state =
            State { fence: Fence::default(), store: Store::new(settings), last_probe: (0, 0) };
        Self { boot: settings.boot, state: Mutex::new(state) }
    }

    /// Answers a router's call.
    pub fn handle(&self, route: Route, body: Bytes, now: Now) -> Result<Bytes, Malformed> {
        let reply = match route {
            Route::Batch => self.batch(body, now)?,
            Route::Control => self.control(Control::decode(body)?, now).encode_to_vec(),
            Route::Scan => self.scan(&Scan::decode(body)?, now).encode_to_vec(),
        };
        Ok(reply.into())
    }

    /// Runs the op of a client that came without a router.
    pub fn run_direct(&self, mut op: Op, now: Now) -> Outcome {
        detach(&mut op);
        self.state.lock().store.run(&op, Via::Client, now)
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
    pub fn stats(&self) -> Stats {
        self.state.lock().store.stats()
    }

    pub(crate) fn group_stats(&self) -> BTreeMap<String, Stats> {
        self.state.lock().store.group_stats()
    }

    pub(crate) fn turnover(&self) -> u64 {
        self.state.lock().store.turnover()
    }

    fn batch(&self, body: Bytes, now: Now) -> Result<Vec<u8>, Malformed> {
        let (ops, outcomes) = LISTS.take();
        let mut batch = decode_batch(body, ops)?;
        batch.ops.iter_mut().for_each(detach);
        let mut reply = self.run_batch(&batch, outcomes, now);
        let encoded = reply.encode_to_vec();
        batch.ops.clear();
        reply.outcomes.clear();
        LISTS.set((batch.ops, reply.outcomes));
        Ok(encoded)
    }

    fn run_batch(&self, batch: &Batch, mut outcomes: Vec<Outcome>, now: Now) -> Reply {
        let State { fence, store, .. } = &mut *self.state.lock();
        let last = if batch.boot == self.boot { fence.admit(batch, now.ms) } else { None };
        match last {
            None => {}
            Some(LastBatch { ran: Some(ran), writes, .. }) => {
                outcomes.resize(*ran, Code::Again.into());
                writes.iter().for_each(|(at, outcome)| outcomes[*at] = outcome.clone());
            }
            Some(last) => {
                store.tags.observe(batch.clock, now);
                store.prefetch(&batch.ops);
                let mut bytes = 0;
                for op in &batch.ops {
                    let outcome = store.run(op, Via::Router, now);
                    if changes_entries(op, &outcome) {
                        last.writes.push((outcomes.len(), outcome.clone()));
                    }
                    bytes += outcome.value.len();
                    outcomes.push(outcome);
                    if bytes >= BATCH_BYTES {
                        break;
                    }
                }
                last.ran = Some(outcomes.len());
            }
        }
        Reply { clock: store.tags.latest(), outcomes }
    }

    fn control(&self, control: Control, now: Now) -> Status {
        let is_ours = control.boot == self.boot;
        let assignment = control.assignment.filter(|_| is_ours);
        let assignment =
            assignment.map(|assignment| (Ranges::from_wire(&assignment.keep), assignment));
        let missed = control.report.filter(|_| is_ours).map(|report| match report.overflowed {
            true => Forget::Everything,
            false => Forget::Keys(report.missed.into_iter().collect()),
        });

        let State { fence, store, last_probe } = &mut *self.state.lock();
        if let Some((keep, assignment)) = assignment
            && fence.advance(control.epoch, &assignment, now.ms)
        {
            store.begin_generation();
            store.tags.begin_view(assignment.serial);
            store.forget(Forget::Outside(keep));
            store.forget(Forget::Groups(
                assignment.emptied.iter().map(|name| name.to_vec()).collect(),
            ));
        }
        if let Some(missed) = missed
            && control.epoch == fence.epoch
        {
            store.forget(missed);
            fence.reported(control.router);
        }
        if is_ours {
            store.set_budgets(&control.budgets);
        }
        if fence.give_up_waiting(now.ms) {
            store.forget(Forget::Everything);
        }
        let (previous_router, probed_ms) = *last_probe;
        if control.router != 0 {
            *last_probe = (control.router, now.ms);
        }
        Status {
            product: PRODUCT.into(),
            boot: self.boot,
            epoch: fence.epoch,
            view: if fence.epoch == control.epoch { Bytes::new() } else { fence.view.clone() },
            awaiting: fence.is_awaiting(),
            clock: store.tags.latest(),
            previous_router,
            is_in_use: previous_router != 0 && now.ms < probed_ms + 1000,
            stats: control.wants_stats.then(|| store.stats()),
            groups: if control.wants_stats { store.group_stats() } else { BTreeMap::new() },
        }
    }

    fn scan(&self, scan: &Scan, now: Now) -> Scanned {
        let ranges = Ranges::from_wire(&scan.ranges);
        let State { fence, store, .. } = &mut *self.state.lock();
        if scan.boot != self.boot || !fence.serves(scan.epoch) {
            return Scanned::default();
        }
        store.tags.observe(scan.clock, now);
        store.scan(&ranges, &scan.cursor, now)
    }
}

fn decode_batch(body: Bytes, ops: Vec<Op>) -> Result<Batch, Malformed> {
    if body.len() > 64 * 1024 && Census::decode(&body[..])?.ops.len() > BATCH_OPS {
        return Err(Malformed::TooManyOps);
    }
    let mut batch = Batch { ops, ..Batch::default() };
    batch.merge(body)?;
    if batch.ops.len() <= BATCH_OPS { Ok(batch) } else { Err(Malformed::TooManyOps) }
}

/// A value that the LRU will share must not pin the buffer that it arrived in.
fn detach(op: &mut Op) {
    if op.value.len() > MAX_INLINE {
        op.value = Bytes::copy_from_slice(&op.value);
    }
}

fn changes_entries(op: &Op, outcome: &Outcome) -> bool {
    match op.kind() {
        Kind::Get | Kind::Touch | Kind::Fetch => false,
        Kind::Lease => outcome.code() == Code::Granted,
        _ => true,
    }
}
