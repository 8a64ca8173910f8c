//! An update's edit, and the way back to whoever waits for its result.

use super::draft::Draft;
use futures_util::future::LocalBoxFuture;
use ringcache_common::error::Error;
use ringcache_common::ids::Tag;
use tokio::sync::oneshot;

/// A change that has yet to be queued. Its edit works on a `D`, and returns a `T`.
pub struct Update<T, D = Draft> {
    pub(super) edit: Box<dyn Edit<D>>,
    pub(super) hints: EditHints,
    pub(super) result: oneshot::Receiver<Result<Updated<T>, Error>>,
}

/// What is known of an edit without running it.
#[derive(Clone, Copy)]
pub struct EditHints {
    pub needs_value: bool,
    pub effect: Effect,
}

/// What an edit does to its value. This matters only in a protected group, which a failed write of
/// an index empties.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effect {
    /// Anything.
    Any,
    /// It sets some parts, so it is run again when a node's failure leaves it in doubt.
    Sets,
    /// It removes some parts, so an index lacks nothing if it fails.
    OnlyRemoves,
}

/// How an update ended.
#[derive(Debug, PartialEq)]
pub struct Updated<T> {
    /// What the edit returned, the last time that it ran.
    pub result: T,
    /// The tag of the value as the edit left it, if there is one.
    pub tag: Option<Tag>,
}

impl<T: Send + 'static, D: 'static> Update<T, D> {
    /// `edit` may run several times, on any thread, and also on an entry that the key turns out not
    /// to have. Only the last run counts. An edit that fails must leave the draft as it was. It makes
    /// any new value with [`Limits::new_value`](crate::data::Limits::new_value).
    pub fn new(edit: impl AsyncFnMut(&mut D) -> T + Send + 'static) -> Self {
        let (reply, result) = oneshot::channel();
        let hints = EditHints { needs_value: true, effect: Effect::Any };
        Self { edit: Box::new(Closure { edit, result: None, reply }), hints, result }
    }
}

impl<T> Update<T> {
    /// Says whether the edit looks at the bytes of the value. If it does not, they may stay on the
    /// node, and the draft then has an empty value in their place.
    pub fn needing_value(self, needs_value: bool) -> Self {
        Self { hints: EditHints { needs_value, ..self.hints }, ..self }
    }

    /// Says what the edit does, if more is known than [`Effect::Any`].
    pub fn having(self, effect: Effect) -> Self {
        Self { hints: EditHints { effect, ..self.hints }, ..self }
    }

    /// What the edit does.
    pub fn effect(&self) -> Effect {
        self.hints.effect
    }
}

/// An edit of a `D`, whatever it returns.
pub trait Edit<D>: Send {
    fn run<'a>(&'a mut self, draft: &'a mut D) -> LocalBoxFuture<'a, ()>;
    /// Its last run counts, and left a value with this tag; or else it has failed.
    fn end(self: Box<Self>, ending: Result<Option<Tag>, Error>);
}

struct Closure<F, T> {
    edit: F,
    result: Option<T>,
    reply: oneshot::Sender<Result<Updated<T>, Error>>,
}

impl<D, F: AsyncFnMut(&mut D) -> T + Send, T: Send> Edit<D> for Closure<F, T> {
    fn run<'a>(&'a mut self, draft: &'a mut D) -> LocalBoxFuture<'a, ()> {
        // The last result may hold room in the budget that this run needs.
        self.result = None;
        Box::pin(async move { self.result = Some((self.edit)(draft).await) })
    }

    fn end(self: Box<Self>, ending: Result<Option<Tag>, Error>) {
        let Self { result, reply, .. } = *self;
        let updated = |tag| Ok(Updated { result: result.ok_or(Error::InDoubt)?, tag });
        let _ = reply.send(ending.and_then(updated));
    }
}
