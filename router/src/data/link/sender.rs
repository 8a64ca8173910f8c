//! The batch sender, which is the task behind one slot of a link. It packs queued ops into a batch,
//! sends the batch until it is answered, and hands out the outcomes.

use super::locked::send_again;
use super::state::{LinkState, SenderTask};
use super::values::{ReplyBuffer, largest_unreserved_value};
use super::window::BatchSummary;
use crate::net::{CallError, Payload};
use crate::timeouts::{Watchdog, time_to_send};
use bytes::Bytes;
use ringcache_common::error::Error;
use ringcache_common::link::{
    Action, BATCH_BYTES, BatchHead, BatchWriter, Level, Reply, Route, work_of,
};
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;
use tokio::sync::Notify;

/// After each this many failed tries of one batch, the node is reported as failed, even if it
/// answers probes.
const TRIES: u32 = 4;
/// Takes the place of [`TRIES`] when a try fails because the node or the router is overloaded.
const TRIES_UNDER_LOAD: u32 = 100;

/// An encoded batch.
struct PackedBatch {
    payload: Payload,
    /// The size in bytes of the largest reply that the batch can have.
    max_reply_bytes: usize,
}

/// How the sending of a batch ended.
enum Sent {
    /// The node has replied. The values in `reply` may be slices of `buffer`.
    Answered { reply: Reply, buffer: Bytes },
    /// The batch was turned down and has not run. The error is the answer for its clients.
    Refused(Error),
    /// A try has failed, and the link has been retired, so there is no further try.
    GivenUp,
}

/// Sends the batches of one slot, one at a time.
///
/// To the node, each slot is a link of its own, with its own id and its own batch numbers. The node
/// remembers the last batch of each, and so does not run a repeated batch again.
pub struct BatchSender {
    link: Rc<LinkState>,
    slot: usize,
    /// The head of the slot's latest batch.
    head: BatchHead,
}

impl BatchSender {
    /// Reserves a free slot for the ops that are queued on `link`, and wakes that slot's sender,
    /// which is spawned on first use. Does nothing if no op is queued, if a slot is already
    /// reserved, or if no slot is free.
    #[inline]
    pub fn wake(link: &Rc<LinkState>) {
        let Some(slot) = link.window.borrow_mut().reserve_slot(link.usable_slots()) else { return };
        let mut senders = link.senders.borrow_mut();
        if slot == senders.len() {
            let wakeup = Rc::new(Notify::new());
            let task = tokio::task::spawn_local(Self::new(link.clone(), slot).run(wakeup.clone()));
            senders.push(SenderTask { wakeup, abort_handle: task.abort_handle() });
        }
        senders[slot].wakeup.notify_one();
    }

    fn new(link: Rc<LinkState>, slot: usize) -> Self {
        let cluster = &link.context.cluster;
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

    /// Sends one batch each time that `wakeup` is notified, until the link is no longer open.
    async fn run(mut self, wakeup: Rc<Notify>) {
        let link = self.link.clone();
        let mut watchdog = Watchdog::new(2 * link.context.cluster.settings.timeout);
        loop {
            wakeup.notified().await;
            let queued = link.window.borrow().queue_len();
            link.context.gather(queued).await;
            let max_ops = link.max_ops_for_next_batch();
            let Some(summary) = link.window.borrow_mut().start_batch(max_ops) else { continue };
            // Another slot can take the ops that this batch has left in the queue.
            Self::wake(&link);
            // The first slot's batch counts as part of the fixed cost of a link. A batch of over
            // `BATCH_BYTES` takes no new memory, since its one value is not copied.
            let _reservation = (self.slot > 0 && summary.weight <= BATCH_BYTES)
                .then(|| link.context.budget.charge(summary.weight as u64));
            self.advance_head(&summary);
            self.count_batch(&summary);
            let batch = self.pack(&summary);
            match self.deliver(batch, &mut watchdog).await {
                Sent::Answered { reply, buffer } => self.hand_out(reply, &buffer),
                Sent::Refused(error) => link.window.borrow_mut().refuse(self.slot, &error),
                Sent::GivenUp => link.window.borrow_mut().fail(self.slot),
            }
            if !link.is_open.get() {
                return link.window.borrow_mut().fail_queued();
            }
            Self::wake(&link);
        }
    }

    /// Makes `self.head` the head of the slot's next batch.
    fn advance_head(&mut self, summary: &BatchSummary) {
        let context = &self.link.context;
        self.head = BatchHead {
            epoch: summary.epoch,
            number: self.head.number + 1,
            clock: context.cluster.latest_timestamp(),
            reply_limit: largest_unreserved_value(&context.budget),
            is_ordered: summary.is_ordered,
            ..self.head
        };
    }

    /// Counts the slot's batch for the mover's throttle, for gathering, and for the metrics.
    fn count_batch(&self, summary: &BatchSummary) {
        let context = &self.link.context;
        let window = self.link.window.borrow();
        // A batch that begins with a whole copy may be the mover's, and the mover must not slow
        // down for its own work.
        let first_op = window.ops(self.slot).next();
        if first_op.is_some_and(|op| !matches!(op.action, Action::PutCopy(_))) {
            let work = work_of(summary.taken_ops, summary.weight);
            context.cluster.client_work.fetch_add(work, Relaxed);
        }
        context.note_batch(summary.taken_ops);
        context.cluster.counters.batch_ops.observe(summary.sent_ops as f64);
    }

    /// Encodes the slot's batch.
    fn pack(&self, summary: &BatchSummary) -> PackedBatch {
        let window = self.link.window.borrow();
        let mut ops = window.ops(self.slot);
        // An op that is over a batch's size travels alone, and its value is not copied.
        if summary.weight > BATCH_BYTES
            && let Some(only) = ops.next()
        {
            let (head, tail) = BatchWriter::new(&self.head, 0).finish_with(only);
            return PackedBatch {
                payload: Payload { head: head.into(), tail },
                max_reply_bytes: 3 * BATCH_BYTES + only.action.reply_limit().unwrap_or(0) as usize,
            };
        }
        let mut batch = BatchWriter::new(&self.head, summary.weight);
        let mut largest_value = BATCH_BYTES;
        for op in ops {
            batch.push(op);
            largest_value = largest_value.max(op.action.reply_limit().unwrap_or(0) as usize);
        }
        if summary.sent_ops < summary.taken_ops {
            for index in window.shared_reads(self.slot) {
                batch.share_read(index);
            }
        }
        PackedBatch {
            payload: batch.finish().into(),
            max_reply_bytes: largest_value + 2 * BATCH_BYTES,
        }
    }

    /// Sends a batch until it is answered or turned down, or the link is retired. Every try has the
    /// same batch number, so the node runs the batch at most once.
    async fn deliver(&self, batch: PackedBatch, watchdog: &mut Watchdog) -> Sent {
        let LinkState { window, connection, progress, target, is_open, .. } = &*self.link;
        let note_progress = || {
            progress.note();
            target.peer.heard.note();
        };
        for tries in 1.. {
            // The mark is set before the call, since the link may be closed in the middle of it.
            let may_have_run_before = window.borrow_mut().set_may_have_run(self.slot, true);
            let payload = batch.payload.clone();
            let extra_time = time_to_send(window.borrow().weight_in_flight());
            let call =
                connection.call(Route::Batch, payload, batch.max_reply_bytes, &note_progress);
            let result = watchdog.watch(extra_time, progress, call).await;
            let result = result.unwrap_or_else(|| Err(CallError::Broken("no progress".into())));
            let result = result.and_then(|buffer| self.decode(buffer));
            // Only a broken call leaves it unknown whether this try has run.
            if !matches!(result, Err(CallError::Broken(_))) {
                window.borrow_mut().set_may_have_run(self.slot, may_have_run_before);
            }
            let error = match result {
                Ok(answered) => return answered,
                Err(error) => error,
            };
            // If an earlier try may have run, the clients must not be told that their ops were
            // refused.
            if !may_have_run_before && let Some(refusal) = refusal_for_clients(&error) {
                return Sent::Refused(refusal);
            } else if !is_open.get() {
                break;
            }
            self.back_off(tries, &error).await;
        }
        Sent::GivenUp
    }

    /// Has the node probed, or reports it as failed, after a batch has failed this many `tries`.
    /// Then pauses before the next try.
    async fn back_off(&self, tries: u32, error: &CallError) {
        let allowed =
            if matches!(error, CallError::Overloaded(_)) { TRIES_UNDER_LOAD } else { TRIES };
        match tries % allowed {
            0 => self.link.target.peer.report_failure(format!("its batches fail: {error}")),
            _ => self.link.target.peer.request_probe(),
        }
        // The second try needs no pause. Most often the first found an idle connection that had
        // been reset.
        if tries > 1 {
            tokio::time::sleep(Duration::from_millis(10 * u64::from(tries.min(10)))).await;
        }
    }

    /// Decodes the reply to the slot's batch. A malformed reply counts as a broken call.
    fn decode(&self, buffer: Bytes) -> Result<Sent, CallError> {
        let window = self.link.window.borrow();
        match Reply::decode(&buffer, window.ops(self.slot).map(|op| &op.action)) {
            Ok(reply) => Ok(Sent::Answered { reply, buffer }),
            Err(malformed) => Err(CallError::Broken(malformed.to_string())),
        }
    }

    /// Gives each op of the slot's batch its outcome. A reply with no outcomes fails all the ops.
    fn hand_out(&self, reply: Reply, buffer: &[u8]) {
        let Reply { clock, outcomes, has_run_before, is_from_another_process } = reply;
        let context = &self.link.context;
        let mut window = self.link.window.borrow_mut();
        context.cluster.observe_timestamp(clock);
        context.note_activity();
        if outcomes.is_empty() {
            // Say that a proxy sends the batch to process P, which runs the batch and then stops.
            // The proxy sends the batch again, and P's successor refuses it, knowing nothing of P.
            let may_have_reached_its_process =
                is_from_another_process && self.link.connection.may_repeat_calls();
            // With `has_run_before`, the node has run an earlier try, and not kept the outcomes.
            if has_run_before || may_have_reached_its_process {
                window.set_may_have_run(self.slot, true);
            }
            // The node may also be at another epoch, still await reports, or have seen a later
            // session. A probe will say which.
            self.link.target.peer.request_probe();
            return window.fail(self.slot);
        }
        self.link.note_reply(buffer.len(), outcomes.len());
        let reply_buffer =
            ReplyBuffer { buffer, budget: &context.budget, is_ordered: self.head.is_ordered };
        let locked = window.complete_batch(self.slot, outcomes, |outcome, action| {
            Ok(reply_buffer.detach(outcome, action)?)
        });
        if !locked.is_empty() {
            send_again(&self.link, locked);
        }
    }
}

/// Returns the answer for a batch's clients if `error` means that the batch was turned down.
/// Returns `None` for a failure of the connection, which calls for another try.
fn refusal_for_clients(error: &CallError) -> Option<Error> {
    match error {
        CallError::Overloaded(cause) => Some(Error::Overloaded(cause.clone())),
        CallError::TooLarge(cause) => Some(Error::TooLarge(cause.clone())),
        CallError::Rejected(cause) => Some(Error::Unavailable(cause.clone())),
        CallError::Gone | CallError::Unreachable(_) | CallError::Broken(_) => None,
    }
}
