//! Starts and finishes the requests on one key. Every such request begins at [`Commands::start`].
//!
//! Starting never waits. A door that has several requests at hand starts them all before it
//! finishes any, so that their ops share a batch.

use super::Commands;
use super::get_and::GetAnd;
use super::members::{KeyStep, members_from};
use super::request::{Request, Response};
use super::update::Update;
use crate::data::{Predecessor, Reading, Writing};
use crate::group::Group;
use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;
use ringcache_common::command::{Lookup, Value, Write};
use ringcache_common::error::Error;
use ringcache_common::key::Key;
use ringcache_common::link::{Action, Condition, Outcome};
use std::future::{pending, poll_fn};
use std::rc::Rc;
use std::task::{Context, Poll, ready};

/// A request that has been started. [`Commands::finish`] waits for its response.
pub struct Running<T = ()> {
    stage: Stage<T>,
    /// The protected group that must be emptied if the request fails, because the request may write
    /// an index.
    group_at_risk: Option<Rc<Group>>,
}

/// How a started request is being carried out.
enum Stage<T> {
    /// One op that reads the key is on its way.
    Read(Reading, ResponseKind),
    /// A write is under way: as one op, or in a task that also copies its result to other owners.
    Write(Writing),
    /// The op of a [`Request::GetAnd`] is on its way.
    GetAnd(Writing, Box<GetAnd>),
    /// A step that only reads a collection is on its way, as one op.
    Query(Reading, Box<KeyStep>),
    /// A step that may change a collection is on its way, as one op.
    Edit(Writing, Box<KeyStep>),
    /// The request is in its key's queue of updates.
    Update(LocalBoxFuture<'static, Result<Response<T>, Error>>),
    /// The request must wait for a gate or an earlier request, or is in a longer procedure such as
    /// a load from an origin or a retry.
    Slow(LocalBoxFuture<'static, Result<Response<T>, Error>>),
    /// The result is known, and waits for [`Commands::finish`].
    Ended(Box<Result<Response<T>, Error>>),
}

/// The variant of [`Response`] that a read's outcome is turned into.
#[derive(Clone, Copy)]
enum ResponseKind {
    Lookup,
    Entry,
    Description,
}

impl ResponseKind {
    #[inline(always)]
    fn response<T>(self, outcome: Outcome) -> Result<Response<T>, Error> {
        match self {
            Self::Lookup => Lookup::without_origin(outcome).map(Response::Lookup),
            Self::Entry => outcome.into_entry().map(Response::Entry),
            Self::Description => outcome.into_description().map(Response::Description),
        }
    }
}

impl<T> Stage<T> {
    /// Polls for the result on the fast path. `Ready(None)` means that the first op's outcome does
    /// not settle the request, and that [`Commands::finish_stage`] must take over.
    #[inline(always)]
    fn poll_usual_result(&mut self, cx: &mut Context) -> Poll<Option<Result<Response<T>, Error>>> {
        let members = |outcome| members_from(outcome).map(Response::Members);
        let written = |outcome: Outcome| outcome.try_into().map(Response::Written);
        Poll::Ready(match self {
            Self::Read(reading, response_kind) => ready!(reading.poll_usual_outcome(cx))
                .map(|outcome| response_kind.response(outcome)),
            Self::Write(writing) => ready!(writing.poll_usual_outcome(cx)).map(written),
            Self::Query(reading, _) => ready!(reading.poll_usual_outcome(cx)).map(members),
            Self::Edit(writing, _) => ready!(writing.poll_usual_outcome(cx)).map(members),
            Self::Update(result) | Self::Slow(result) => Some(ready!(result.poll_unpin(cx))),
            Self::GetAnd(..) | Self::Ended(_) => None,
        })
    }
}

impl<T> Running<T> {
    /// Whether `next`, a request on the same key, can be sent now and still run after this request.
    /// It can if it joins this request's batch, or queues behind this request as an update.
    ///
    /// If it cannot, a door saves round trips by finishing its other requests before it starts
    /// `next`.
    pub fn can_be_followed_by(&self, group: &Group, next: &Request<T>) -> bool {
        let is_an_update = matches!(self.stage, Stage::Update(_));
        match next {
            Request::Get if group.origin.is_some() => false,
            Request::GetOr(_) => false,
            Request::Update(_) => is_an_update,
            // The change of expiry is queued as an update too, and can share the write. This is
            // common: a client sets a hash and then gives it an expiry.
            Request::Write(Write::Expire { .. }, Condition::Always) if is_an_update => true,
            Request::Members(members) if is_an_update => members.step.writes(),
            // Only a write can join the batch of an edit that is copied to other owners.
            _ if matches!(&self.stage, Stage::Edit(writing, _) if writing.is_pipelined()) => {
                next.writes() && self.predecessor().is_some()
            }
            _ => self.predecessor().is_some(),
        }
    }

    /// Returns the protected group whose index this request may write, if any.
    ///
    /// [`Commands::finish`] has that group emptied if the request ends in an error. But an update's
    /// edit can also refuse the write inside a successful response. The door must then pass this
    /// group to [`Commands::note_refused_index`] itself.
    #[inline]
    pub fn group_at_risk(&self) -> Option<&Group> {
        self.group_at_risk.as_deref()
    }

    /// Returns the handle by which a later op on the key joins this request's batch. Returns `None`
    /// if the request has no queued op that can be followed, as when its batch has left.
    fn predecessor(&self) -> Option<Predecessor<'_>> {
        match &self.stage {
            Stage::Read(reading, _) | Stage::Query(reading, _) => reading.predecessor(),
            Stage::Write(writing) | Stage::GetAnd(writing, _) | Stage::Edit(writing, _) => {
                writing.predecessor()
            }
            Stage::Update(_) | Stage::Slow(_) | Stage::Ended(_) => None,
        }
    }

    /// Takes the value of a [`Request::Get`] whose node has already answered with a hit. The
    /// request is then over, and must not be finished. After `None`, call [`Commands::finish`] as
    /// usual.
    #[inline(always)]
    pub fn take_hit(&mut self) -> Option<Value> {
        let Stage::Read(reading, ResponseKind::Lookup) = &self.stage else { return None };
        reading.take_hit()
    }

    /// Whether this is a [`Request::Write`] whose value is known to be stored. The request is then
    /// over, and need not be finished. After `false`, call [`Commands::finish`] as usual.
    #[inline]
    pub fn has_stored(&self) -> bool {
        matches!(&self.stage, Stage::Write(writing) if writing.has_stored())
    }

    /// Returns `Ready` once the request can make no more progress until [`Commands::finish`] is
    /// called.
    pub fn poll_ready(&mut self, cx: &mut Context) -> Poll<()> {
        match &mut self.stage {
            Stage::Read(reading, _) | Stage::Query(reading, _) => ready!(reading.poll_ready(cx)),
            Stage::Write(writing) | Stage::GetAnd(writing, _) | Stage::Edit(writing, _) => {
                ready!(writing.poll_ready(cx))
            }
            Stage::Update(result) | Stage::Slow(result) => {
                self.stage = Stage::Ended(Box::new(ready!(result.poll_unpin(cx))))
            }
            Stage::Ended(_) => {}
        }
        Poll::Ready(())
    }
}

impl Commands {
    /// Starts a request without waiting.
    ///
    /// `after` is an unfinished request on the same key that must run first. The caller must then
    /// finish the two requests in that order.
    #[inline(always)]
    pub fn start<T: 'static>(
        &self,
        group: &Rc<Group>,
        key: Key,
        request: Request<T>,
        after: Option<&Running<T>>,
    ) -> Running<T> {
        self.sampler.note_request(&self.cache.hot_keys, self.door, group, key.as_bytes());
        let is_gated = self.cache.gates.hold_back(group, &key, request.writes());
        let group_at_risk = request.may_write_an_index(group, &key).then(|| group.clone());
        let stage = match after {
            // Nothing polls this future until the caller has finished the earlier request, which
            // keeps the two in order.
            Some(earlier) if is_gated || !earlier.can_be_followed_by(group, &request) => {
                Stage::Slow(self.run_after_gates(group, key, request))
            }
            None if is_gated => start_in_task(self.run_after_gates(group, key, request)),
            _ => self.dispatch(group, key, request, after),
        };
        Running { stage, group_at_risk }
    }

    /// Waits for the response to a started request. If a request that may write an index fails, has
    /// its protected group emptied.
    #[inline]
    pub fn finish<T: 'static>(
        &self,
        mut running: Running<T>,
    ) -> impl Future<Output = Result<Response<T>, Error>> {
        poll_fn(move |cx| self.poll_finish(&mut running, cx))
    }

    /// The polling form of [`Self::finish`]. Do not poll again once it has returned `Ready`.
    #[inline(always)]
    pub fn poll_finish<T: 'static>(
        &self,
        running: &mut Running<T>,
        cx: &mut Context,
    ) -> Poll<Result<Response<T>, Error>> {
        let result = match ready!(running.stage.poll_usual_result(cx)) {
            Some(result) => result,
            None => ready!(self.poll_slow_path(&mut running.stage, cx)),
        };
        if let (Some(group), Err(error)) = (&running.group_at_risk, &result) {
            self.note_refused_index(group, error);
        }
        Poll::Ready(result)
    }

    /// Replaces `stage` with a boxed future of [`Self::finish_stage`], and polls that future once.
    ///
    /// Only a request that the fast path cannot finish comes here. The future is large, and making
    /// one for every request would cost a pipeline a twentieth of its speed.
    #[inline(never)]
    fn poll_slow_path<T: 'static>(
        &self,
        stage: &mut Stage<T>,
        cx: &mut Context,
    ) -> Poll<Result<Response<T>, Error>> {
        let (commands, unfinished) =
            (self.clone(), std::mem::replace(stage, Stage::Slow(Box::pin(pending()))));
        let mut rest = Box::pin(async move { commands.finish_stage(unfinished).await });
        let result = rest.poll_unpin(cx);
        *stage = Stage::Slow(rest);
        result
    }

    /// Waits for the response to a request at any stage, with all the retries and further ops that
    /// it needs.
    async fn finish_stage<T>(&self, stage: Stage<T>) -> Result<Response<T>, Error> {
        let client = &self.loader.client;
        match stage {
            Stage::Read(reading, response_kind) => {
                response_kind.response(client.finish_read(reading).await?)
            }
            Stage::Write(writing) => {
                client.finish_write(writing).await?.try_into().map(Response::Written)
            }
            Stage::GetAnd(writing, get_and) => {
                Box::pin(get_and.finish(self, writing)).await.map(Response::Lookup)
            }
            Stage::Query(reading, key_step) => {
                key_step.finish_read(self, reading).await.map(Response::Members)
            }
            Stage::Edit(writing, key_step) => {
                key_step.finish_edit(self, writing).await.map(Response::Members)
            }
            Stage::Update(result) | Stage::Slow(result) => result.await,
            Stage::Ended(result) => *result,
        }
    }

    /// Starts a request that follows no other, and waits for its result.
    pub async fn run(
        &self,
        group: &Rc<Group>,
        key: Key,
        request: Request,
    ) -> Result<Response, Error> {
        self.finish(self.start(group, key, request, None)).await
    }

    /// Returns a future that waits for the gates which are closed now, and then runs the request.
    /// Nothing is sent until that future is polled.
    fn run_after_gates<T: 'static>(
        &self,
        group: &Rc<Group>,
        key: Key,
        request: Request<T>,
    ) -> LocalBoxFuture<'static, Result<Response<T>, Error>> {
        let gates = self.cache.gates.ahead_of(group, &key, request.writes());
        let (commands, group) = (self.clone(), group.clone());
        Box::pin(async move {
            gates.wait().await?;
            commands.finish_stage(commands.dispatch(&group, key, request, None)).await
        })
    }

    /// Starts a request that no gate holds back: as one op if nodes have an op for it, and
    /// otherwise as an update or in a task.
    #[inline(always)]
    fn dispatch<T: 'static>(
        &self,
        group: &Rc<Group>,
        key: Key,
        request: Request<T>,
        after: Option<&Running<T>>,
    ) -> Stage<T> {
        let (client, predecessor) = (&self.loader.client, after.and_then(Running::predecessor));
        let (action, response_kind) = match request {
            Request::Get if group.origin.is_none() => {
                // The commonest request builds its op in place, and does not join the others below.
                let reading = client.start_read(group.op(key, group.read_action()), predecessor);
                return Stage::Read(reading, ResponseKind::Lookup);
            }
            Request::Get => return self.get_in_task(group, key, None),
            Request::GetOr(update) => return self.get_in_task(group, key, Some(update)),
            Request::GetAnyKind => (group.read_action(), ResponseKind::Entry),
            Request::GetWhole => (
                Action::Get { reply_limit: None, counts_miss: false, wants_whole: true },
                ResponseKind::Entry,
            ),
            Request::Members(members) => {
                let key_step = KeyStep { group: group.clone(), key, members: *members };
                return self.dispatch_step(key_step, after.is_some(), predecessor);
            }
            Request::Describe => (Action::Describe, ResponseKind::Description),
            // With no predecessor, the earlier request is an update. The change of expiry is queued
            // behind that update, so that it cannot overtake the update.
            Request::Write(Write::Expire { ttl }, _)
                if after.is_some() && predecessor.is_none() =>
            {
                let written = self.expire_by_update(group, key, ttl);
                return Stage::Update(Box::pin(async { written.await.map(Response::Written) }));
            }
            Request::Write(write, condition) => {
                if let Write::Set { value, .. } | Write::Fill { value, .. } = &write
                    && let Err(error) = self.cache.limits.check_value(value.len())
                {
                    return Stage::Ended(Box::new(Err(error)));
                }
                let op = group.write_op(key, write, condition);
                return Stage::Write(client.start_write(op, predecessor));
            }
            Request::GetAnd(then) => {
                let get_and = Box::new(GetAnd { group: group.clone(), key, then });
                return Stage::GetAnd(client.start_write(get_and.op(), predecessor), get_and);
            }
            Request::Update(update) => {
                let updated = self.queue_update(group, key, update);
                return Stage::Update(Box::pin(async { updated.await.map(Response::Updated) }));
            }
        };
        Stage::Read(client.start_read(group.op(key, action), predecessor), response_kind)
    }

    /// Starts a step on a collection, as one op where possible.
    ///
    /// If the step `follows_earlier` but has no `predecessor`, the earlier request is an update,
    /// and the step is queued as an update behind it. While some node or router has no ops for
    /// steps, a step that writes becomes an update too, and a step that reads fetches the whole
    /// table.
    fn dispatch_step<T: 'static>(
        &self,
        key_step: KeyStep,
        follows_earlier: bool,
        predecessor: Option<Predecessor>,
    ) -> Stage<T> {
        let (client, writes) = (&self.loader.client, key_step.members.step.writes());
        if key_step.members.step.adds() {
            self.cache.warn_if_index_is_unprotected(key_step.members.kind, &key_step.group);
        }
        match (
            client.supports_tables_and_locks() && (predecessor.is_some() || !follows_earlier),
            writes,
        ) {
            (true, false) => {
                Stage::Query(client.start_read(key_step.op(self), predecessor), Box::new(key_step))
            }
            (true, true) => {
                Stage::Edit(client.start_write(key_step.op(self), predecessor), Box::new(key_step))
            }
            // The step cannot join the earlier op's batch, so it must not begin until that op has
            // ended.
            (false, _) if predecessor.is_some() => {
                let KeyStep { group, key, members } = key_step;
                Stage::Slow(self.run_after_gates(&group, key, Request::Members(Box::new(members))))
            }
            (false, true) => {
                let members = key_step.by_update(self);
                Stage::Update(Box::pin(async { members.await.map(Response::Members) }))
            }
            (false, false) => {
                let commands = self.clone();
                start_in_task(
                    async move { key_step.read_whole(&commands).await.map(Response::Members) },
                )
            }
        }
    }

    /// Starts a task that reads a string, from the group's origin if need be. If there is no such
    /// string, the task runs the update `on_miss`, if that is given.
    fn get_in_task<T: 'static>(
        &self,
        group: &Rc<Group>,
        key: Key,
        on_miss: Option<Update<T>>,
    ) -> Stage<T> {
        let (commands, group) = (self.clone(), group.clone());
        start_in_task(async move {
            let lookup = commands.loader.read(&group, key.clone()).await?;
            match on_miss {
                Some(update) if lookup.clone().into_value().is_none() => {
                    commands.queue_update(&group, key, update).await.map(Response::Updated)
                }
                _ => Ok(Response::Lookup(lookup)),
            }
        })
    }
}

/// Spawns `work`, so that it begins now and not only when the caller polls for its result.
fn start_in_task<T: 'static>(
    work: impl Future<Output = Result<Response<T>, Error>> + 'static,
) -> Stage<T> {
    let task = tokio::task::spawn_local(work);
    Stage::Slow(Box::pin(async { task.await.unwrap_or(Err(Error::InDoubt)) }))
}
