//! Batches the ops for one node.
//!
//! A link has one batch in flight. It sends whatever has queued as soon as it is free and the
//! thread has no more requests at hand; it never waits on a timer to fill a batch. It does not
//! judge the node: it asks for a probe, and keeps trying until it is closed.

use super::Client;
use crate::cluster::{Cluster, Peer};
use crate::config::address::Address;
use crate::net::{CallError, Connection, Message};
use crate::patience::{Progress, Watchdog, time_to_send};
use ahash::AHashMap;
use bytes::Bytes;
use prost::Message as _;
use ringcache_common::budget::{Budget, OverBudget};
use ringcache_common::server::Refusal;
use ringcache_common::wire::{
    BATCH_BYTES, BATCH_OPS, Batch, Code, Kind, LARGE_VALUE, Op, Outcome, Reply, Route,
};
use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll};
use std::time::Duration;
use tokio::sync::{Notify, oneshot};
use tokio::task::AbortHandle;

/// After this many failed tries of one batch, the node is failed even if it answers probes.
const TRIES: u32 = 4;
/// The same, for tries that were refused for lack of room.
const TRIES_UNDER_LOAD: u32 = 100;

/// Gathering ends once the thread has queued this many more ops, on any of its links.
const GATHER_OPS: u64 = 256;

/// An idle link gives back the room for a queue that is any longer.
const IDLE_QUEUE: usize = 512;
/// Values up to this size are a part of what any op costs, and take no room in the budget.
pub(crate) const UNCHARGED_VALUE: usize = 256;
/// A value of this size is nearly all of its reply, so a copy would free nothing.
const HUGE_VALUE: usize = 4 * BATCH_BYTES;

/// Why an op has no outcome.
#[derive(Clone, Debug)]
pub(super) enum Failure {
    /// It did not run, and never will.
    NotRun,
    /// It may have run.
    Unknown,
    /// It did not run, and this is the client's answer.
    Refused(Refusal),
}

/// The op comes back with its result, so that a retry needs no copy of it.
type Done = (Op, Result<Outcome, Failure>);

/// The result of a queued op. Dropping it does not cancel the op.
pub(super) struct Ticket(oneshot::Receiver<Done>);

impl Future for Ticket {
    type Output = Done;

    #[inline]
    fn poll(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<Done> {
        Pin::new(&mut self.0)
            .poll(cx)
            .map(|done| done.unwrap_or_else(|_| (Op::default(), Err(Failure::Unknown))))
    }
}

/// What a link is tied to. If any of it changes, the link is closed.
#[derive(Clone, PartialEq)]
pub(super) struct Target {
    pub peer: Arc<Peer>,
    pub address: Address,
    pub boot: u64,
    pub session: u64,
}

struct Waiter {
    op: Op,
    hash: u32,
    epoch: u64,
    /// While in flight, the position in the batch of the op that answers it.
    position: usize,
    reply: oneshot::Sender<Done>,
}

impl Waiter {
    fn finish(self, result: Result<Outcome, Failure>) {
        let _ = self.reply.send((self.op, result));
    }
}

#[derive(Default)]
struct Queues {
    waiting: RefCell<VecDeque<Waiter>>,
    flying: RefCell<Vec<Waiter>>,
    /// Some try of the batch in flight may have reached the node.
    may_have_run: Cell<bool>,
    is_open: Cell<bool>,
    has_work: Notify,
}

impl Queues {
    fn fail_waiting(&self) {
        self.waiting.take().into_iter().for_each(|waiter| waiter.finish(Err(Failure::NotRun)));
    }

    fn fail_flying(&self, if_not_run: &Failure) {
        let failure = if self.may_have_run.get() { &Failure::Unknown } else { if_not_run };
        self.flying.borrow_mut().drain(..).for_each(|waiter| waiter.finish(Err(failure.clone())));
    }
}

pub(super) struct Link {
    queues: Rc<Queues>,
    max_queue: usize,
    task: Option<AbortHandle>,
}

impl Link {
    pub fn open(client: &Client, target: Target) -> Self {
        let queues = Rc::new(Queues { is_open: true.into(), ..Queues::default() });
        let cluster = client.cluster.clone();
        let head = Batch {
            boot: target.boot,
            router: cluster.settings.id,
            session: target.session,
            link: cluster.links.fetch_add(1, Relaxed),
            ..Batch::default()
        };
        let connection = client.network.connect(&target.address);
        let sender = Sender {
            queues: queues.clone(),
            cluster,
            peer: target.peer,
            connection,
            budget: client.limits.budget.clone(),
            head,
            last_count: 0,
            activity: client.activity.clone(),
            reads: AHashMap::new(),
        };
        let task = tokio::task::spawn_local(sender.run()).abort_handle();
        Self { queues, max_queue: client.limits.max_queue, task: Some(task) }
    }

    pub fn closed() -> Self {
        Self { queues: Rc::default(), max_queue: 0, task: None }
    }

    #[inline]
    pub fn send(&self, op: Op, hash: u32, epoch: u64) -> Ticket {
        let (reply, ticket) = oneshot::channel();
        let waiter = Waiter { op, hash, epoch, position: 0, reply };
        let mut waiting = self.queues.waiting.borrow_mut();
        if !self.queues.is_open.get() {
            waiter.finish(Err(Failure::NotRun));
        } else if waiting.len() >= self.max_queue {
            let cause =
                format!("overloaded: a node's queue is full (--max-queue is {})", self.max_queue);
            waiter.finish(Err(Failure::Refused(Refusal::unavailable(cause))));
        } else {
            if waiting.is_empty() {
                self.queues.has_work.notify_one();
            }
            waiting.push_back(waiter);
        }
        Ticket(ticket)
    }

    /// Takes no more ops, but lets the batch in flight finish.
    pub fn retire(&self) {
        self.queues.is_open.set(false);
        self.queues.fail_waiting();
    }

    /// Fails every op on the link.
    pub fn close(&self) {
        self.task.as_ref().inspect(|task| task.abort());
        self.queues.fail_flying(&Failure::NotRun);
        self.retire();
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.close();
    }
}

struct Sender {
    queues: Rc<Queues>,
    cluster: Arc<Cluster>,
    peer: Arc<Peer>,
    connection: Box<dyn Connection>,
    budget: Budget,
    /// The batch's fields other than its ops.
    head: Batch,
    /// The ops in the previous batch.
    last_count: usize,
    /// Rises with each op queued and each reply read on this thread.
    activity: Rc<Cell<u64>>,
    /// For each ring hash, the first read of the batch that is being packed.
    reads: AHashMap<u32, usize>,
}

impl Sender {
    async fn run(mut self) {
        let mut watchdog = Watchdog::new(2 * self.cluster.settings.timeout);
        while self.queues.is_open.get() {
            self.gather().await;
            let Some((body, reply_limit)) = self.pack() else {
                self.queues.waiting.borrow_mut().shrink_to(IDLE_QUEUE);
                self.queues.has_work.notified().await;
                continue;
            };
            match self.deliver(body, reply_limit, &mut watchdog).await {
                Ok((reply, buffer)) => self.unpack(reply, &buffer),
                Err(failure) => self.queues.fail_flying(&failure),
            }
        }
        self.queues.fail_waiting();
    }

    /// Lets the thread read the requests that have already arrived, for as long as that brings
    /// more ops. A batch costs as much as several requests, and this waits for nothing.
    async fn gather(&mut self) {
        let (queued, start) = (self.queues.waiting.borrow().len(), self.activity.get());
        // A lone client would only be delayed, and a long queue is a good batch already.
        if queued == 0 || queued == 1 && self.last_count <= 1 || queued as u64 >= GATHER_OPS / 4 {
            return;
        }
        loop {
            let before = self.activity.get();
            tokio::task::yield_now().await;
            if self.activity.get() == before || self.activity.get() - start >= GATHER_OPS {
                return;
            }
        }
    }

    /// Moves ops of one epoch from the queue into a batch. Equal reads become one op. That is
    /// safe only here, before the batch leaves: later, a write could be acknowledged in between.
    fn pack(&mut self) -> Option<(Message, usize)> {
        let (mut waiting, mut flying) =
            (self.queues.waiting.borrow_mut(), self.queues.flying.borrow_mut());
        self.head.epoch = waiting.front()?.epoch;
        self.head.number += 1;
        self.head.clock = self.cluster.clock();
        self.queues.may_have_run.set(false);
        self.reads.clear();

        let (mut count, mut bytes) = (0, 0);
        for waiter in
            waiting.iter().take(BATCH_OPS).take_while(|waiter| waiter.epoch == self.head.epoch)
        {
            if count > 0 && bytes + waiter.op.weight() > BATCH_BYTES {
                break;
            }
            (count, bytes) = (count + 1, bytes + waiter.op.weight());
        }
        self.last_count = count;
        // An op that is over a batch's size travels alone, and its value is not copied.
        let is_oversize = bytes > BATCH_BYTES;
        let mut body = Vec::with_capacity(if is_oversize { 0 } else { bytes + 128 });
        let mut tail = Bytes::new();
        let _ = self.head.encode(&mut body);
        let (mut ops, mut largest) = (0, LARGE_VALUE);
        for mut waiter in waiting.drain(..count) {
            let mut twin = None;
            if waiter.op.kind() == Kind::Get {
                twin = flying.get(*self.reads.entry(waiter.hash).or_insert(flying.len()));
            }
            if let Some(twin) = twin.filter(|twin| twin.op == waiter.op) {
                waiter.position = twin.position;
            } else {
                if matches!(waiter.op.kind(), Kind::Get | Kind::Fetch | Kind::Lease) {
                    largest = largest.max(waiter.op.limit as usize);
                }
                if is_oversize {
                    tail = waiter.op.append_all_but_value_to(&mut body);
                } else {
                    waiter.op.append_to(&mut body);
                }
                (waiter.position, ops) = (ops, ops + 1);
            }
            flying.push(waiter);
        }
        self.cluster.traffic.fetch_add(u64::from(flying[0].op.kind() != Kind::Put), Relaxed);
        self.cluster.counters.batch_ops.observe(ops as f64);
        Some((Message { head: body.into(), tail }, largest + 2 * BATCH_BYTES))
    }

    /// Sends a batch until it is answered. Each try has the same number, so it runs at most once.
    async fn deliver(
        &self,
        body: Message,
        reply_limit: usize,
        watchdog: &mut Watchdog,
    ) -> Result<(Reply, Bytes), Failure> {
        let (progress, mut tries) = (Progress::default(), 0);
        let note_progress = || {
            progress.note();
            self.peer.heard.note();
        };
        loop {
            let mut allowed = TRIES;
            let had_run = self.queues.may_have_run.replace(true);
            let call =
                self.connection.call(Route::Batch, body.clone(), reply_limit, &note_progress);
            let cause = match watchdog
                .watch(time_to_send(body.size()), &progress, call)
                .await
                .map(|reply| reply.map(|reply| self.decode(reply)))
            {
                Some(Ok(Ok(reply))) => {
                    self.queues.may_have_run.set(had_run);
                    return Ok(reply);
                }
                Some(Err(CallError::Refused(refusal))) if !had_run && was_not_run(&refusal) => {
                    self.queues.may_have_run.set(false);
                    return Err(Failure::Refused(for_client(refusal)));
                }
                Some(Err(error @ (CallError::Gone | CallError::Unreachable(_)))) => {
                    self.queues.may_have_run.set(had_run);
                    error.to_string()
                }
                Some(Err(error)) if error.is_overload() => {
                    allowed = TRIES_UNDER_LOAD;
                    error.to_string()
                }
                Some(Err(error)) => error.to_string(),
                Some(Ok(Err(error))) => error.to_string(),
                None => "no progress".into(),
            };
            tries += 1;
            if !self.queues.is_open.get() {
                return Err(Failure::NotRun);
            }
            match tries % allowed {
                0 => self.peer.complain(format!("its batches fail: {cause}")),
                _ => self.peer.poke(),
            }
            // The second try is at once: most often an idle connection had been reset.
            if tries > 1 {
                tokio::time::sleep(Duration::from_millis(10 * u64::from(tries.min(10)))).await;
            }
        }
    }

    /// The reply, and the buffer that its values are slices of.
    fn decode(&self, body: Bytes) -> Result<(Reply, Bytes), prost::DecodeError> {
        let mut reply = Reply { clock: 0, outcomes: Vec::with_capacity(self.last_count) };
        reply.merge(body.clone()).map(|()| (reply, body))
    }

    /// Gives a value memory of its own, and charges that. As a slice of `buffer` it would keep all
    /// of that alive, for as long as its client takes.
    fn detach(&self, value: &mut Bytes, buffer: &[u8], op: &Op) -> Result<(), OverBudget> {
        if value.is_empty() || !buffer.as_ptr_range().contains(&value.as_ptr()) {
            return Ok(());
        }
        // A read that raised its limit made its reservation then.
        let is_paid_for = value.len() <= UNCHARGED_VALUE || op.kind() == Kind::Get && op.limit > 0;
        let reservation =
            (!is_paid_for).then(|| self.budget.reserve(value.len() as u64)).transpose()?;
        if value.len() < HUGE_VALUE {
            *value = Bytes::copy_from_slice(value);
        }
        if let Some(reservation) = reservation {
            *value = reservation.attach(std::mem::take(value));
        }
        Ok(())
    }

    fn unpack(&self, Reply { clock, mut outcomes }: Reply, buffer: &[u8]) {
        self.cluster.observe(clock);
        self.activity.update(|count| count + 1);
        if outcomes.is_empty() {
            // The node is at another epoch, or is another process. A probe will say which.
            self.peer.poke();
            return self.queues.fail_flying(&Failure::NotRun);
        }
        let (mut waiting, mut flying) =
            (self.queues.waiting.borrow_mut(), self.queues.flying.borrow_mut());
        let is_shared = flying.iter().enumerate().any(|(at, waiter)| waiter.position != at);
        let mut again = Vec::new();
        for waiter in flying.drain(..) {
            let outcome = outcomes.get_mut(waiter.position);
            let Some(outcome) = outcome.filter(|outcome| outcome.code() != Code::Again) else {
                again.push(waiter);
                continue;
            };
            let result = match self.detach(&mut outcome.value, buffer, &waiter.op) {
                Err(over_budget) => Err(Failure::Refused(over_budget.into())),
                Ok(()) if is_shared => Ok(outcome.clone()),
                Ok(()) => Ok(std::mem::take(outcome)),
            };
            waiter.finish(result);
        }
        again.into_iter().rev().for_each(|waiter| waiting.push_front(waiter));
    }
}

/// Whether an HTTP error came before the batch was run. A proxy's 5xx may have come after.
fn was_not_run(refusal: &Refusal) -> bool {
    refusal.status.is_client_error() || refusal.is_overload()
}

fn for_client(refusal: Refusal) -> Refusal {
    match refusal.status.as_u16() {
        413 => refusal,
        status => Refusal::unavailable(format!("the node answered {status}: {refusal}")),
    }
}
