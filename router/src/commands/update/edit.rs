//! An update's edit, which is a closure, and the channel that takes its result to the caller.

use super::draft::Draft;
use futures_util::future::LocalBoxFuture;
use ringcache_common::error::Error;
use ringcache_common::ids::Tag;
use tokio::sync::oneshot;

/// An update that has not been queued yet. Its edit works on a `D`, which is a [`Draft`] or the
/// drafts of several keys, and returns a `T`.
pub struct Update<T, D = Draft> {
    pub(super) edit: Box<dyn Edit<D>>,
    pub(super) hints: EditHints,
    pub(super) result: oneshot::Receiver<Result<Updated<T>, Error>>,
}

/// What the router knows of an edit without running the edit.
#[derive(Clone, Copy)]
pub struct EditHints {
    /// Whether the edit looks at the bytes of the value. See [`Update::needing_value`].
    pub needs_value: bool,
    pub effect: Effect,
}

/// What an edit does to its key's value. This matters only in a protected group, because such a
/// group is emptied when a write of an index fails.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effect {
    /// The edit may do anything.
    Any,
    /// The edit sets some parts of the value, and does no harm if it is applied twice. If a node's
    /// failure leaves the write in doubt, the edit is run again, which spares the group an
    /// emptying.
    Sets,
    /// The edit only removes parts of the value. If it fails, an index still lists all that it
    /// should, so the group is not emptied.
    OnlyRemoves,
}

/// The result of an update that has succeeded.
#[derive(Debug, PartialEq)]
pub struct Updated<T> {
    /// What the edit returned in its last run.
    pub result: T,
    /// The tag of the value as the edit left it, or `None` if the edit left no value.
    pub tag: Option<Tag>,
}

impl<T: Send + 'static, D: 'static> Update<T, D> {
    /// Makes an update from `edit`.
    ///
    /// `edit` may run several times, on any thread, and also on an entry that the key turns out not
    /// to have. Only the last run counts. An edit that fails must leave the draft as it was,
    /// because other edits share that draft. An edit must make any new value with
    /// [`Limits::new_value`](crate::data::Limits::new_value), which reserves memory in the budget.
    pub fn new(edit: impl AsyncFnMut(&mut D) -> T + Send + 'static) -> Self {
        let (reply, result) = oneshot::channel();
        let hints = EditHints { needs_value: true, effect: Effect::Any };
        Self { edit: Box::new(Closure { edit, result: None, reply }), hints, result }
    }
}

impl<T> Update<T> {
    /// Declares whether the edit looks at the bytes of the value. If it does not, the bytes may
    /// stay on the node, and the draft then has an empty value in their place.
    pub fn needing_value(self, needs_value: bool) -> Self {
        Self { hints: EditHints { needs_value, ..self.hints }, ..self }
    }

    /// Declares what the edit does to the value. The default is [`Effect::Any`].
    pub fn with_effect(self, effect: Effect) -> Self {
        Self { hints: EditHints { effect, ..self.hints }, ..self }
    }

    /// Returns what the edit has been declared to do to the value.
    pub fn effect(&self) -> Effect {
        self.hints.effect
    }
}

/// An edit of a `D` with its result type erased, so that different edits can share a queue.
pub trait Edit<D>: Send {
    /// Runs the edit on `draft`, and keeps the result in place of any earlier run's result.
    fn run<'a>(&'a mut self, draft: &'a mut D) -> LocalBoxFuture<'a, ()>;
    /// Answers the update's caller. `Ok` means that the last run counts, and has the tag of the
    /// value that the run left, if any. With `Err`, the caller gets the error.
    fn end(self: Box<Self>, ending: Result<Option<Tag>, Error>);
}

/// The [`Edit`] that [`Update::new`] makes of a closure.
struct Closure<F, T> {
    edit: F,
    /// What `edit` returned in its latest run.
    result: Option<T>,
    reply: oneshot::Sender<Result<Updated<T>, Error>>,
}

impl<D, F: AsyncFnMut(&mut D) -> T + Send, T: Send> Edit<D> for Closure<F, T> {
    fn run<'a>(&'a mut self, draft: &'a mut D) -> LocalBoxFuture<'a, ()> {
        // The previous result may have memory reserved in the budget that this run needs.
        self.result = None;
        Box::pin(async move { self.result = Some((self.edit)(draft).await) })
    }

    fn end(self: Box<Self>, ending: Result<Option<Tag>, Error>) {
        let Self { result, reply, .. } = *self;
        let updated = |tag| Ok(Updated { result: result.ok_or(Error::InDoubt)?, tag });
        let _ = reply.send(ending.and_then(updated));
    }
}
