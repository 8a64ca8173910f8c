//! The task behind one slot of a link: packs a batch, and sends it until it is answered.

use super::locked::send_again;
use super::state::LinkState;
use super::values::{ReplyBuffer, room_to_offer};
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
pub struct BatchSender {
    link: Rc<LinkState>,
    slot: usize,
    head: BatchHead,
}

impl BatchSender {
    /// Has a free slot take the ops that wait on `link`, if there is one.
    #[inline]
    pub fn call(link: &Rc<LinkState>) {
        let Some(slot) = link.window.borrow_mut().reserve_slot(link.width()) else { return };
        let mut senders = link.senders.borrow_mut();
        if slot == senders.len() {
            let wakeup = Rc::new(Notify::new());
            let task = tokio::task::spawn_local(Self::new(link.clone(), slot).run(wakeup.clone()));
            senders.push((wakeup, task.abort_handle()));
        }
        senders[slot].0.notify_one();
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

    async fn run(mut self, wakeup: Rc<Notify>) {
        let link = self.link.clone();
        let mut watchdog = Watchdog::new(2 * link.context.cluster.settings.timeout);
        loop {
            wakeup.notified().await;
            let queued = link.window.borrow().waiting();
            link.context.gather(queued).await;
            let most = link.ops_for_one_batch();
            let Some(summary) = link.window.borrow_mut().start_batch(most) else { continue };
            Self::call(&link);
            // The bytes of one batch are a part of what any link costs.
            let _held = (self.slot > 0 && summary.weight <= BATCH_BYTES)
                .then(|| link.context.budget.charge(summary.weight as u64));
            let batch = self.pack(&summary);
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

    fn pack(&mut self, summary: &BatchSummary) -> Packed {
        let (context, window) = (&self.link.context, self.link.window.borrow());
        self.head = BatchHead {
            epoch: summary.epoch,
            number: self.head.number + 1,
            clock: context.cluster.latest_timestamp(),
            room: room_to_offer(&context.budget),
            is_ordered: summary.is_ordered,
            ..self.head
        };
        let mut ops = window.ops(self.slot).peekable();
        if ops.peek().is_some_and(|op| !matches!(op.action, Action::PutCopy(_))) {
            context
                .cluster
                .client_work
                .fetch_add(work_of(summary.queued_ops, summary.weight), Relaxed);
        }
        context.note_batch(summary.queued_ops);
        context.cluster.counters.batch_ops.observe(summary.sent as f64);

        // An op that is over a batch's size travels alone, and its value is not copied.
        if let Some(only) = ops.next_if(|_| summary.weight > BATCH_BYTES) {
            let (head, tail) = BatchWriter::new(&self.head, 0).finish_with(only);
            return Packed {
                payload: Payload { head: head.into(), tail },
                reply_limit: 3 * BATCH_BYTES + only.action.room().unwrap_or(0) as usize,
            };
        }
        let (mut batch, mut largest_value) =
            (BatchWriter::new(&self.head, summary.weight), BATCH_BYTES);
        for op in ops {
            batch.push(op);
            largest_value = largest_value.max(op.action.room().unwrap_or(0) as usize);
        }
        if summary.sent < summary.queued_ops {
            window.shared_reads(self.slot).for_each(|position| batch.share_read(position));
        }
        Packed { payload: batch.finish().into(), reply_limit: largest_value + 2 * BATCH_BYTES }
    }

    /// Sends a batch until it is answered. Each try has the same number, so it runs at most once.
    async fn deliver(&self, batch: Packed, watchdog: &mut Watchdog) -> Sent {
        let LinkState { window, connection, progress, target, is_open, .. } = &*self.link;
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
            0 => self.link.target.peer.report_failure(format!("its batches fail: {error}")),
            _ => self.link.target.peer.request_probe(),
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
        let (context, mut window) = (&self.link.context, self.link.window.borrow_mut());
        context.cluster.observe(clock);
        context.note_activity();
        if outcomes.is_empty() {
            if has_run_before {
                window.set_may_have_run(self.slot, true);
            }
            // The node is at another epoch, or is another process. A probe will say which.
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

/// The clients' answer, if the node turned the batch down. The other errors call for another try.
fn refusal_for_clients(error: &CallError) -> Option<Error> {
    match error {
        CallError::Overloaded(cause) => Some(Error::Overloaded(cause.clone())),
        CallError::TooLarge(cause) => Some(Error::TooLarge(cause.clone())),
        CallError::Rejected(cause) => Some(Error::Unavailable(cause.clone())),
        CallError::Gone | CallError::Unreachable(_) | CallError::Broken(_) => None,
    }
}
