//! The task behind one slot of a link: packs a batch, and sends it until it is answered.

use super::held::send_again;
use super::state::State;
use super::values::{Arrival, room_to_offer};
use super::window::Manifest;
use crate::net::{CallError, Payload};
use crate::patience::{Watchdog, time_to_send};
use bytes::Bytes;
use ringcache_common::error::Error;
use ringcache_common::link::{
    Action, BATCH_BYTES, BatchHead, BatchWriter, Level, Reply, Route, work_of,
};
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;
use tokio::sync::Notify;

/// After this many failed tries of one batch, the node is failed even if it answers probes.
const TRIES: u32 = 4;
/// The same, for tries that were refused for lack of room.
const TRIES_UNDER_LOAD: u32 = 100;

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

/// To the node, each slot is a link of its own, whose last batch it remembers.
pub struct Courier {
    link: Rc<State>,
    slot: usize,
    head: BatchHead,
}

impl Courier {
    /// Has a free slot take the ops that wait on `link`, if there is one.
    #[inline]
    pub fn call(link: &Rc<State>) {
        let Some(slot) = link.window.borrow_mut().begin_boarding(link.width()) else { return };
        let mut couriers = link.couriers.borrow_mut();
        if slot == couriers.len() {
            let bell = Rc::new(Notify::new());
            let task = tokio::task::spawn_local(Self::new(link.clone(), slot).run(bell.clone()));
            couriers.push((bell, task.abort_handle()));
        }
        couriers[slot].0.notify_one();
    }

    fn new(link: Rc<State>, slot: usize) -> Self {
        let cluster = &link.thread.cluster;
        let head = BatchHead {
            boot: link.target.boot,
            router: cluster.settings.id,
            session: link.target.session,
            level: Level::LATEST,
            link: cluster.links.fetch_add(1, Relaxed),
            ..BatchHead::default()
        };
        Self { link, slot, head }
    }

    async fn run(mut self, bell: Rc<Notify>) {
        let link = self.link.clone();
        let mut watchdog = Watchdog::new(2 * link.thread.cluster.settings.timeout);
        loop {
            bell.notified().await;
            let queued = link.window.borrow().waiting();
            link.thread.gather(queued).await;
            let most = link.ops_for_one_batch();
            let Some(manifest) = link.window.borrow_mut().take_off(most) else { continue };
            Self::call(&link);
            // The bytes of one batch are a part of what any link costs.
            let _held = (self.slot > 0 && manifest.weight <= BATCH_BYTES)
                .then(|| link.thread.budget.charge(manifest.weight as u64));
            let batch = self.pack(&manifest);
            match self.deliver(batch, &mut watchdog).await {
                Sent::Answered { reply, buffer } => self.unpack(reply, &buffer),
                Sent::Refused(error) => link.window.borrow_mut().refuse(self.slot, &error),
                Sent::GivenUp => link.window.borrow_mut().fail(self.slot),
            }
            if !link.is_open.get() {
                return link.window.borrow_mut().fail_waiting();
            }
            Self::call(&link);
        }
    }

    fn pack(&mut self, manifest: &Manifest) -> Packed {
        let (thread, window) = (&self.link.thread, self.link.window.borrow());
        self.head = BatchHead {
            epoch: manifest.epoch,
            number: self.head.number + 1,
            clock: thread.cluster.latest_order(),
            room: room_to_offer(&thread.budget),
            is_ordered: manifest.is_ordered,
            ..self.head
        };
        let mut ops = window.ops(self.slot).peekable();
        if ops.peek().is_some_and(|op| !matches!(op.action, Action::PutCopy(_))) {
            thread
                .cluster
                .client_work
                .fetch_add(work_of(manifest.waiters, manifest.weight), Relaxed);
        }
        thread.note_batch(manifest.waiters);
        thread.cluster.counters.batch_ops.observe(manifest.sent as f64);

        // An op that is over a batch's size travels alone, and its value is not copied.
        if let Some(only) = ops.next_if(|_| manifest.weight > BATCH_BYTES) {
            let (head, tail) = BatchWriter::new(&self.head, 0).finish_with(only);
            return Packed {
                payload: Payload { head: head.into(), tail },
                reply_limit: 3 * BATCH_BYTES + only.action.room().unwrap_or(0) as usize,
            };
        }
        let (mut batch, mut largest_value) =
            (BatchWriter::new(&self.head, manifest.weight), BATCH_BYTES);
        for op in ops {
            batch.push(op);
            largest_value = largest_value.max(op.action.room().unwrap_or(0) as usize);
        }
        if manifest.sent < manifest.waiters {
            window.shared_reads(self.slot).for_each(|position| batch.share_read(position));
        }
        Packed { payload: batch.finish().into(), reply_limit: largest_value + 2 * BATCH_BYTES }
    }

    /// Sends a batch until it is answered. Each try has the same number, so it runs at most once.
    async fn deliver(&self, batch: Packed, watchdog: &mut Watchdog) -> Sent {
        let State { window, connection, progress, target, is_open, .. } = &*self.link;
        let note_progress = || {
            progress.note();
            target.peer.heard.note();
        };
        for tries in 1.. {
            // Set for as long as the call lasts, since the link may be closed in the middle of it.
            let may_have_run_before = window.borrow_mut().set_may_have_run(self.slot, true);
            let (payload, extra) =
                (batch.payload.clone(), time_to_send(window.borrow().weight_in_flight()));
            let call = connection.call(Route::Batch, payload, batch.reply_limit, &note_progress);
            let result = watchdog.watch(extra, progress, call).await;
            let result = result.unwrap_or_else(|| Err(CallError::Broken("no progress".into())));
            let result = result.and_then(|buffer| self.decode(buffer));
            if !matches!(result, Err(CallError::Broken(_))) {
                window.borrow_mut().set_may_have_run(self.slot, may_have_run_before);
            }
            let error = match result {
                Ok(answered) => return answered,
                Err(error) => error,
            };
            if let Some(refusal) = refusal_for_clients(&error).filter(|_| !may_have_run_before) {
                return Sent::Refused(refusal);
            } else if !is_open.get() {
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
            0 => self.link.target.peer.complain(format!("its batches fail: {error}")),
            _ => self.link.target.peer.poke(),
        }
        // The second try is at once: most often an idle connection had been reset.
        if tries > 1 {
            tokio::time::sleep(Duration::from_millis(10 * u64::from(tries.min(10)))).await;
        }
    }

    fn decode(&self, buffer: Bytes) -> Result<Sent, CallError> {
        let window = self.link.window.borrow();
        match Reply::decode(&buffer, window.ops(self.slot).map(|op| &op.action)) {
            Ok(reply) => Ok(Sent::Answered { reply, buffer }),
            Err(malformed) => Err(CallError::Broken(malformed.to_string())),
        }
    }

    fn unpack(&self, Reply { clock, outcomes, has_run_before }: Reply, buffer: &[u8]) {
        let (thread, mut window) = (&self.link.thread, self.link.window.borrow_mut());
        thread.cluster.observe(clock);
        thread.note_activity();
        if outcomes.is_empty() {
            if has_run_before {
                window.set_may_have_run(self.slot, true);
            }
            // The node is at another epoch, or is another process. A probe will say which.
            self.link.target.peer.poke();
            return window.fail(self.slot);
        }
        self.link.note_reply(buffer.len(), outcomes.len());
        let arrival = Arrival { buffer, budget: &thread.budget, is_ordered: self.head.is_ordered };
        let held = window
            .land(self.slot, outcomes, |outcome, action| Ok(arrival.detach(outcome, action)?));
        if !held.is_empty() {
            send_again(&self.link, held);
        }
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
