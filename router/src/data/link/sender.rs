//! The task behind a link: packs a batch, sends it until it is answered, and hands out the outcomes.

use super::queues::{Queues, Waiter};
use crate::address::Address;
use crate::cluster::{Cluster, Peer};
use crate::net::{CallError, Connection, Network, Payload};
use crate::patience::{Progress, Watchdog, time_to_send};
use ahash::AHashMap;
use bytes::Bytes;
use ringcache_common::budget::{Budget, OverBudget};
use ringcache_common::error::Error;
use ringcache_common::ids::{BootId, Session};
use ringcache_common::link::{
    Action, BATCH_BYTES, BATCH_OPS, BatchHead, BatchWriter, LARGE_VALUE, Level, Outcome, Reply,
    Route, SMALL_VALUE,
};
use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

/// After this many failed tries of one batch, the node is failed even if it answers probes.
const TRIES: u32 = 4;
/// The same, for tries that were refused for lack of room.
const TRIES_UNDER_LOAD: u32 = 100;
/// Gathering ends once the thread has queued this many more ops, on any of its links.
const GATHER_OPS: u64 = 256;
/// After so many batches in a row that seem to be a lone client's, gathering is not worth a look.
const LONE_BATCHES: u32 = 8;
/// An idle link gives back the room for a queue that is any longer.
const IDLE_QUEUE: usize = 512;
/// Values up to this size are a part of what any op costs, and take no room in the budget.
pub const UNCHARGED_VALUE: usize = SMALL_VALUE;
/// A value of this size is nearly all of its reply, so a copy would free nothing.
const HUGE_VALUE: usize = 4 * BATCH_BYTES;

/// What the links of one thread share.
pub struct Thread {
    pub cluster: Arc<Cluster>,
    pub network: Rc<dyn Network>,
    pub budget: Budget,
    pub max_queue: usize,
    /// Counts the ops queued and the replies read.
    pub activity: Cell<u64>,
    /// Set when ops overlap, and counted down by each batch that seems to be a lone client's.
    pub crowd: Cell<u32>,
    /// The activity when the last batch was packed.
    pub packed_at: Cell<u64>,
}

impl Thread {
    #[inline]
    pub fn note_activity(&self) {
        self.activity.update(|count| count + 1);
    }

    /// Between two batches of a lone client there is exactly one reply, and one new op.
    #[inline]
    fn note_batch(&self, ops: usize) {
        let is_lone =
            self.activity.get() - self.packed_at.replace(self.activity.get()) == 2 && ops == 1;
        self.crowd.update(|crowd| if is_lone { crowd.saturating_sub(1) } else { LONE_BATCHES });
    }
}

/// What a link is tied to. If any of it changes, the link is closed.
#[derive(Clone, PartialEq)]
pub struct Target {
    pub peer: Arc<Peer>,
    pub address: Address,
    pub boot: BootId,
    pub session: Session,
}

struct Packed {
    payload: Payload,
    reply_limit: usize,
}

/// How the sending of a batch ended.
enum Sent {
    /// The reply's values are slices of `buffer`.
    Answered { reply: Reply, buffer: Bytes },
    /// It did not run, and this is the clients' answer.
    Refused(Error),
    /// The link was retired first.
    GivenUp,
}

pub struct Sender {
    thread: Rc<Thread>,
    queues: Rc<Queues>,
    peer: Arc<Peer>,
    connection: Box<dyn Connection>,
    head: BatchHead,
    /// For each ring hash, the first read of the batch that is being packed.
    reads: AHashMap<u32, usize>,
}

impl Sender {
    pub fn new(thread: Rc<Thread>, queues: Rc<Queues>, target: Target) -> Self {
        let head = BatchHead {
            boot: target.boot,
            router: thread.cluster.settings.id,
            session: target.session,
            level: Level::Full,
            link: thread.cluster.links.fetch_add(1, Relaxed),
            ..BatchHead::default()
        };
        let connection = thread.network.connect(&target.address);
        Self { thread, queues, peer: target.peer, connection, head, reads: AHashMap::new() }
    }

    pub async fn run(mut self) {
        let mut watchdog = Watchdog::new(2 * self.thread.cluster.settings.timeout);
        while self.queues.is_open.get() {
            self.gather().await;
            let Some(batch) = self.pack() else {
                self.queues.waiting.borrow_mut().shrink_to(IDLE_QUEUE);
                self.queues.has_work.notified().await;
                continue;
            };
            match self.deliver(batch, &mut watchdog).await {
                Sent::Answered { reply, buffer } => self.unpack(reply, &buffer),
                Sent::Refused(error) => self
                    .queues
                    .flying
                    .take()
                    .into_iter()
                    .for_each(|waiter| waiter.refuse(error.clone())),
                Sent::GivenUp => self.queues.fail_flying(),
            }
        }
        self.queues.fail_waiting();
    }

    /// Lets the thread read the requests that have already arrived, for as long as that brings
    /// more ops. A batch costs as much as several requests, and this waits for nothing.
    async fn gather(&mut self) {
        let (queued, activity) = (self.queues.waiting.borrow().len(), &self.thread.activity);
        let has_a_lone_client = queued == 1 && self.thread.crowd.get() == 0;
        let is_a_good_batch_already = queued as u64 >= GATHER_OPS / 4;
        if queued == 0 || has_a_lone_client || is_a_good_batch_already {
            return;
        }
        let start = activity.get();
        loop {
            let before = activity.get();
            tokio::task::yield_now().await;
            if activity.get() == before || activity.get() - start >= GATHER_OPS {
                return;
            }
        }
    }

    /// Moves ops of one epoch from the queue into a batch. Equal reads become one op. That is
    /// safe only here, before the batch leaves: later, a write could be acknowledged in between.
    fn pack(&mut self) -> Option<Packed> {
        let (mut waiting, mut flying) =
            (self.queues.waiting.borrow_mut(), self.queues.flying.borrow_mut());
        let cluster = &self.thread.cluster;
        self.head.epoch = waiting.front()?.epoch;
        self.head.number += 1;
        self.head.clock = cluster.latest_order();
        self.queues.may_have_run.set(false);
        self.reads.clear();

        let (mut count, mut weight) = (0, 0);
        for waiter in waiting.iter().take(BATCH_OPS) {
            let with_it = weight + waiter.op().weight();
            if waiter.epoch != self.head.epoch || count > 0 && with_it > BATCH_BYTES {
                break;
            }
            (count, weight) = (count + 1, with_it);
        }
        self.thread.note_batch(count);
        let (mut sent, mut largest_value) = (0, LARGE_VALUE as u64);
        for mut waiter in waiting.drain(..count) {
            let first_alike = match waiter.op().action {
                Action::Get { .. } => {
                    flying.get(*self.reads.entry(waiter.hash).or_insert(flying.len()))
                }
                _ => None,
            };
            let equal_read = first_alike.filter(|first| first.op() == waiter.op());
            waiter.is_riding_along = equal_read.is_some();
            waiter.position = equal_read.map_or(sent, |first| first.position);
            sent += usize::from(!waiter.is_riding_along);
            largest_value = largest_value.max(waiter.op().action.room().unwrap_or(0));
            flying.push(waiter);
        }
        if !matches!(flying[0].op().action, Action::PutCopy(_)) {
            cluster.traffic.fetch_add(1, Relaxed);
        }
        cluster.counters.batch_ops.observe(sent as f64);
        let reply_limit = largest_value as usize + 2 * BATCH_BYTES;
        Some(Packed { payload: self.encode(&flying, weight), reply_limit })
    }

    fn encode(&self, flying: &[Waiter], weight: usize) -> Payload {
        // An op that is over a batch's size travels alone, and its value is not copied.
        if weight > BATCH_BYTES {
            let (head, tail) = BatchWriter::new(&self.head, 0).finish_with(flying[0].op());
            return Payload { head: head.into(), tail };
        }
        let mut batch = BatchWriter::new(&self.head, weight);
        flying
            .iter()
            .filter(|waiter| !waiter.is_riding_along)
            .for_each(|waiter| batch.push(waiter.op()));
        batch.finish().into()
    }

    /// Sends a batch until it is answered. Each try has the same number, so it runs at most once.
    async fn deliver(&self, batch: Packed, watchdog: &mut Watchdog) -> Sent {
        let (progress, may_have_run) = (Progress::default(), &self.queues.may_have_run);
        let note_progress = || {
            progress.note();
            self.peer.heard.note();
        };
        for tries in 1.. {
            // Set for as long as the call lasts, since the link may be closed in the middle of it.
            let may_have_run_before = may_have_run.replace(true);
            let call = self.connection.call(
                Route::Batch,
                batch.payload.clone(),
                batch.reply_limit,
                &note_progress,
            );
            let result = watchdog.watch(time_to_send(batch.payload.size()), &progress, call).await;
            let result = result.unwrap_or_else(|| Err(CallError::Broken("no progress".into())));
            let result = result.and_then(|buffer| self.decode(buffer));
            if !matches!(result, Err(CallError::Broken(_))) {
                may_have_run.set(may_have_run_before);
            }
            let error = match result {
                Ok(answered) => return answered,
                Err(error) => error,
            };
            if let Some(refusal) = refusal_for_clients(&error).filter(|_| !may_have_run_before) {
                return Sent::Refused(refusal);
            } else if !self.queues.is_open.get() {
                break;
            }
            self.back_off(tries, &error).await;
        }
        Sent::GivenUp
    }

    async fn back_off(&self, tries: u32, error: &CallError) {
        let allowed =
            if matches!(error, CallError::Overloaded(_)) { TRIES_UNDER_LOAD } else { TRIES };
        match tries % allowed {
            0 => self.peer.complain(format!("its batches fail: {error}")),
            _ => self.peer.poke(),
        }
        // The second try is at once: most often an idle connection had been reset.
        if tries > 1 {
            tokio::time::sleep(Duration::from_millis(10 * u64::from(tries.min(10)))).await;
        }
    }

    fn decode(&self, buffer: Bytes) -> Result<Sent, CallError> {
        let flying = self.queues.flying.borrow();
        let sent = flying.iter().filter(|waiter| !waiter.is_riding_along);
        match Reply::decode(&buffer, sent.map(|waiter| &waiter.op().action)) {
            Ok(reply) => Ok(Sent::Answered { reply, buffer }),
            Err(malformed) => Err(CallError::Broken(malformed.to_string())),
        }
    }

    fn unpack(&self, Reply { clock, mut outcomes }: Reply, buffer: &[u8]) {
        self.thread.cluster.observe(clock);
        self.thread.note_activity();
        if outcomes.is_empty() {
            // The node is at another epoch, or is another process. A probe will say which.
            self.peer.poke();
            return self.queues.fail_flying();
        }
        let (mut waiting, mut flying) =
            (self.queues.waiting.borrow_mut(), self.queues.flying.borrow_mut());
        let are_shared = flying.iter().any(|waiter| waiter.is_riding_along);
        let mut again = Vec::new();
        for waiter in flying.drain(..) {
            let outcome = match outcomes.get_mut(waiter.position) {
                None | Some(Outcome::Again) => {
                    again.push(waiter);
                    continue;
                }
                Some(outcome) => outcome,
            };
            match self.detach(outcome, buffer, &waiter.op().action) {
                Err(over_budget) => waiter.refuse(over_budget.into()),
                Ok(()) if are_shared => waiter.answer(outcome.clone()),
                Ok(()) => waiter.answer(std::mem::replace(outcome, Outcome::Done)),
            }
        }
        again.into_iter().rev().for_each(|waiter| waiting.push_front(waiter));
    }

    /// Gives an outcome's value memory of its own, and charges that. As a slice of `buffer` it
    /// would keep all of that alive, for as long as its client takes.
    #[inline]
    fn detach(
        &self,
        outcome: &mut Outcome,
        buffer: &[u8],
        action: &Action,
    ) -> Result<(), OverBudget> {
        let Some(value) = outcome.value_mut() else { return Ok(()) };
        if !buffer.as_ptr_range().contains(&value.as_ptr()) {
            return Ok(());
        }
        // A read that asked for room made its reservation then.
        let is_paid_for = matches!(action, Action::Get { room: Some(_) });
        let reservation =
            if is_paid_for { None } else { Some(self.thread.budget.reserve(value.len() as u64)?) };
        if value.len() < HUGE_VALUE {
            *value = Bytes::copy_from_slice(value);
        }
        if let Some(reservation) = reservation {
            *value = reservation.attach(std::mem::take(value));
        }
        Ok(())
    }
}

/// The clients' answer, if the node turned the batch down. The other errors call for another try.
fn refusal_for_clients(error: &CallError) -> Option<Error> {
    match error {
        CallError::Overloaded(cause) => Some(Error::Overloaded(cause.clone())),
        CallError::TooLarge(cause) => Some(Error::TooLarge(cause.clone())),
        CallError::Rejected(cause) => Some(Error::Unavailable(cause.clone())),
        CallError::Gone | CallError::Unreachable(_) | CallError::Broken(_) => None,
    }
}
