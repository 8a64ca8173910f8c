//! The edits of each key that wait on one thread, and the way back to whoever started each.

use super::draft::Draft;
use ahash::AHashMap;
use futures_util::future::LocalBoxFuture;
use ringcache_common::error::Error;
use ringcache_common::ids::Tag;
use ringcache_common::key::Key;
use ringcache_common::link::GroupName;
use std::cell::RefCell;
use std::collections::VecDeque;
use std::collections::hash_map::Entry;
use std::rc::Rc;
use tokio::sync::oneshot;
use tokio::time::Instant;

/// How an update ended.
pub struct Updated<T> {
    /// What the edit returned, the last time that it ran.
    pub result: T,
    /// The tag of the value as the edit left it, if there is one.
    pub tag: Option<Tag>,
}

/// An update that has begun. Dropping this does not cancel it.
pub struct PendingUpdate<T>(oneshot::Receiver<Result<Updated<T>, Error>>);

impl<T> PendingUpdate<T> {
    /// Waits until all owners have the result.
    pub async fn finish(self) -> Result<Updated<T>, Error> {
        self.0.await.unwrap_or(Err(Error::InDoubt))
    }
}

/// An edit, whatever it returns.
pub trait Edit {
    fn run<'a>(&'a mut self, draft: &'a mut Draft) -> LocalBoxFuture<'a, ()>;
    /// Its last run counts, and left a value with this tag; or else it has failed.
    fn end(self: Box<Self>, ending: Result<Option<Tag>, Error>);
    fn arrived(&self) -> Instant;
}

struct Started<F, T> {
    edit: F,
    result: Option<T>,
    reply: oneshot::Sender<Result<Updated<T>, Error>>,
    arrived: Instant,
}

impl<F: AsyncFnMut(&mut Draft) -> T, T> Edit for Started<F, T> {
    fn run<'a>(&'a mut self, draft: &'a mut Draft) -> LocalBoxFuture<'a, ()> {
        // The last result may hold room in the budget that this run needs.
        self.result = None;
        Box::pin(async move { self.result = Some((self.edit)(draft).await) })
    }

    fn end(self: Box<Self>, ending: Result<Option<Tag>, Error>) {
        let Self { result, reply, .. } = *self;
        let updated = |tag| Ok(Updated { result: result.ok_or(Error::InDoubt)?, tag });
        let _ = reply.send(ending.and_then(updated));
    }

    fn arrived(&self) -> Instant {
        self.arrived
    }
}

type Place = (GroupName, Key);
type Edits = VecDeque<Box<dyn Edit>>;

/// One thread's. Each edit in them is a request of some connection, which bounds their length.
#[derive(Clone, Default)]
pub struct Lines(Rc<RefCell<AHashMap<Place, Edits>>>);

/// The right to run the edits of one key. The line ends when this is dropped.
pub struct Line {
    lines: Lines,
    place: Place,
}

impl Lines {
    /// Puts `edit` in its key's line. If that is a new one, the caller must see to it.
    pub fn join<T: 'static>(
        &self,
        group: &GroupName,
        key: &Key,
        edit: impl AsyncFnMut(&mut Draft) -> T + 'static,
    ) -> (PendingUpdate<T>, Option<Line>) {
        let (reply, result) = oneshot::channel();
        let edit = Box::new(Started { edit, result: None, reply, arrived: Instant::now() });
        let mut lines = self.0.borrow_mut();
        let entry = lines.entry((group.clone(), key.clone()));
        let is_new = matches!(entry, Entry::Vacant(_));
        let line = is_new.then(|| Line { lines: self.clone(), place: entry.key().clone() });
        entry.or_default().push_back(edit);
        (PendingUpdate(result), line)
    }
}

impl Line {
    pub fn key(&self) -> &Key {
        &self.place.1
    }

    fn with<T: Default>(&self, action: impl FnOnce(&mut Edits) -> T) -> T {
        self.lines.0.borrow_mut().get_mut(&self.place).map(action).unwrap_or_default()
    }

    pub fn waiting(&self) -> usize {
        self.with(|edits| edits.len())
    }

    /// Takes the first edits, up to `most`.
    pub fn take(&self, most: usize) -> Vec<Box<dyn Edit>> {
        self.with(|edits| edits.drain(..most.min(edits.len())).collect())
    }

    /// Makes `taken` the first edits again.
    pub fn put_back(&self, taken: Vec<Box<dyn Edit>>) {
        self.with(|edits| taken.into_iter().rev().for_each(|edit| edits.push_front(edit)));
    }
}

impl Drop for Line {
    fn drop(&mut self) {
        let left = self.lines.0.borrow_mut().remove(&self.place);
        // Only now, since an edit may hold the lines.
        drop(left);
    }
}
