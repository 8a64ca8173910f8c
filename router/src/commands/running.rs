//! The one entry into the data path: every command on a key begins at [`Commands::start`].
//!
//! Starting never waits. A door that has several requests at hand starts them all before it
//! finishes any, so that they share a batch.

use super::Commands;
use super::get_and::GetAnd;
use super::members::{KeyStep, members_in};
use super::request::{Request, Response};
use super::update::Update;
use crate::data::{Predecessor, Reading, Writing};
use crate::group::Group;
use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;
use ringcache_common::command::{Lookup, Write};
use ringcache_common::error::Error;
use ringcache_common::key::Key;
use ringcache_common::link::{Action, Condition, Outcome};
use std::future::{pending, poll_fn};
use std::rc::Rc;
use std::task::{Context, Poll, ready};

/// A request that has begun.
pub struct Running<T = ()> {
    stage: Stage<T>,
    /// The protected group that must be emptied if the request fails.
    at_risk: Option<Rc<Group>>,
}

enum Stage<T> {
    /// It is one op, which is on its way to the nodes.
    Read(Reading, Wanted),
    Write(Writing),
    GetAnd(Writing, Box<GetAnd>),
    Query(Reading, Box<KeyStep>),
    Edit(Writing, Box<KeyStep>),
    /// It is in the queue of its key's updates.
    Update(LocalBoxFuture<'static, Result<Response<T>, Error>>),
    /// It has to wait for something, or takes several steps.
    Slow(LocalBoxFuture<'static, Result<Response<T>, Error>>),
    Ended(Box<Result<Response<T>, Error>>),
}

/// Which response a read is to give.
#[derive(Clone, Copy)]
enum Wanted {
    Lookup,
    Entry,
    Description,
}

impl Wanted {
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
    /// Waits for the op that has been sent. Gives `None` if the request needs more than its outcome.
    #[inline(always)]
    fn poll_usual_result(&mut self, cx: &mut Context) -> Poll<Option<Result<Response<T>, Error>>> {
        let members = |outcome| members_in(outcome).map(Response::Members);
        let written = |outcome: Outcome| outcome.try_into().map(Response::Written);
        Poll::Ready(match self {
            Self::Read(reading, wanted) => {
                ready!(reading.poll_usual_outcome(cx)).map(|outcome| wanted.response(outcome))
            }
            Self::Write(writing) => ready!(writing.poll_usual_outcome(cx)).map(written),
            Self::Query(reading, _) => ready!(reading.poll_usual_outcome(cx)).map(members),
            Self::Edit(writing, _) => ready!(writing.poll_usual_outcome(cx)).map(members),
            Self::Update(result) | Self::Slow(result) => Some(ready!(result.poll_unpin(cx))),
            Self::GetAnd(..) | Self::Ended(_) => None,
        })
    }
}

impl<T> Running<T> {
    /// Whether `next`, a request on the same key, can leave now and still run after this one. If it
    /// cannot, a door saves round trips by finishing its other requests before it starts `next`.
    pub fn can_be_followed_by(&self, group: &Group, next: &Request<T>) -> bool {
        let is_an_update = matches!(self.stage, Stage::Update(_));
        match next {
            Request::Get if group.origin.is_some() => false,
            Request::GetOr(_) => false,
            Request::Update(_) => is_an_update,
            // It joins that update, as when a hash is set and then given its expiry.
            Request::Write(Write::Expire { .. }, Condition::Always) if is_an_update => true,
            Request::Members(members) if is_an_update => members.step.writes(),
            _ if matches!(&self.stage, Stage::Edit(edit, _) if edit.is_copied()) => {
                next.writes() && self.predecessor().is_some()
            }
            _ => self.predecessor().is_some(),
        }
    }

    /// The group to give to [`Commands::note_refused_index`] if the request's edit turns it down.
    #[inline]
    pub fn group_at_risk(&self) -> Option<&Group> {
        self.at_risk.as_deref()
    }

    /// The handle by which a later op joins this request's batch, unless that batch has left.
    fn predecessor(&self) -> Option<Predecessor<'_>> {
        match &self.stage {
            Stage::Read(reading, _) | Stage::Query(reading, _) => reading.predecessor(),
            Stage::Write(writing) | Stage::GetAnd(writing, _) | Stage::Edit(writing, _) => {
                writing.predecessor()
            }
            Stage::Update(_) | Stage::Slow(_) | Stage::Ended(_) => None,
        }
    }

    /// Is ready once nothing further happens to the request until [`Commands::finish`] is called.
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
    /// Begins a request. With `after`, it runs after that request on the same key, and the caller
    /// must finish the two in that order.
    #[inline(always)]
    pub fn start<T: 'static>(
        &self,
        group: &Rc<Group>,
        key: Key,
        request: Request<T>,
        after: Option<&Running<T>>,
    ) -> Running<T> {
        self.sampler.see(&self.cache.hot_keys, self.door, group, key.as_bytes());
        let is_gated = self.cache.gates.hold_back(group, &key, request.writes());
        let at_risk = request.may_write_an_index(group, &key).then(|| group.clone());
        let stage = match after {
            // Nothing polls this future until the caller has finished the earlier request.
            Some(earlier) if is_gated || !earlier.can_be_followed_by(group, &request) => {
                Stage::Slow(self.run_past_gates(group, key, request))
            }
            None if is_gated => in_task(self.run_past_gates(group, key, request)),
            _ => self.dispatch(group, key, request, after),
        };
        Running { stage, at_risk }
    }

    /// Waits for the result of a request.
    #[inline]
    pub fn finish<T: 'static>(
        &self,
        mut running: Running<T>,
    ) -> impl Future<Output = Result<Response<T>, Error>> {
        poll_fn(move |cx| self.poll_finish(&mut running, cx))
    }

    /// As [`Self::finish`]. Do not poll again once this is ready.
    #[inline(always)]
    pub fn poll_finish<T: 'static>(
        &self,
        running: &mut Running<T>,
        cx: &mut Context,
    ) -> Poll<Result<Response<T>, Error>> {
        let result = match ready!(running.stage.poll_usual_result(cx)) {
            Some(result) => result,
            None => ready!(self.go_on_slowly(&mut running.stage, cx)),
        };
        if let (Some(group), Err(error)) = (&running.at_risk, &result) {
            self.note_refused_index(group, error);
        }
        Poll::Ready(result)
    }

    /// Hands a request that takes more than one answered op to [`Self::finish_stage`]. That future is
    /// large, and making one for every request would cost a pipeline a twentieth of its speed.
    #[inline(never)]
    fn go_on_slowly<T: 'static>(
        &self,
        stage: &mut Stage<T>,
        cx: &mut Context,
    ) -> Poll<Result<Response<T>, Error>> {
        let (commands, unusual) =
            (self.clone(), std::mem::replace(stage, Stage::Slow(Box::pin(pending()))));
        let mut rest = Box::pin(async move { commands.finish_stage(unusual).await });
        let result = rest.poll_unpin(cx);
        *stage = Stage::Slow(rest);
        result
    }

    async fn finish_stage<T>(&self, stage: Stage<T>) -> Result<Response<T>, Error> {
        let client = &self.loader.client;
        match stage {
            Stage::Read(reading, wanted) => wanted.response(client.finish_read(reading).await?),
            Stage::Write(writing) => {
                client.finish_write(writing).await?.try_into().map(Response::Written)
            }
            Stage::GetAnd(writing, get) => {
                Box::pin(get.finish(self, writing)).await.map(Response::Lookup)
            }
            Stage::Query(reading, call) => {
                call.finish_read(self, reading).await.map(Response::Members)
            }
            Stage::Edit(writing, call) => {
                call.finish_edit(self, writing).await.map(Response::Members)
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

    /// Waits for the gates that are closed now, and then runs the request.
    fn run_past_gates<T: 'static>(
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

    /// Sends the request as one op where nodes have an op for it, and else queues an update.
    #[inline(always)]
    fn dispatch<T: 'static>(
        &self,
        group: &Rc<Group>,
        key: Key,
        request: Request<T>,
        after: Option<&Running<T>>,
    ) -> Stage<T> {
        let (client, predecessor) = (&self.loader.client, after.and_then(Running::predecessor));
        let (action, wanted) = match request {
            Request::Get if group.origin.is_none() => (group.lookup(), Wanted::Lookup),
            Request::Get => return self.get_in_task(group, key, None),
            Request::GetOr(update) => return self.get_in_task(group, key, Some(update)),
            Request::GetAnyKind => (group.lookup(), Wanted::Entry),
            Request::GetWhole => {
                (Action::Get { room: None, counts_miss: false, wants_whole: true }, Wanted::Entry)
            }
            Request::Members(members) => {
                let call = KeyStep { group: group.clone(), key, members: *members };
                return self.dispatch_step(call, after.is_some(), predecessor);
            }
            Request::Describe => (Action::Describe, Wanted::Description),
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
                let get = Box::new(GetAnd { group: group.clone(), key, then });
                return Stage::GetAnd(client.start_write(get.op(), predecessor), get);
            }
            Request::Update(update) => {
                let updated = self.queue_update(group, key, update);
                return Stage::Update(Box::pin(async { updated.await.map(Response::Updated) }));
            }
        };
        Stage::Read(client.start_read(group.op(key, action), predecessor), wanted)
    }

    /// A step that `follows` an update has no `predecessor`, and joins that update.
    fn dispatch_step<T: 'static>(
        &self,
        call: KeyStep,
        follows: bool,
        predecessor: Option<Predecessor>,
    ) -> Stage<T> {
        let (client, writes) = (&self.loader.client, call.members.step.writes());
        if call.members.step.adds() {
            self.cache.note_written(call.members.kind, &call.group);
        }
        match (client.edits_in_place() && (predecessor.is_some() || !follows), writes) {
            (true, false) => {
                Stage::Query(client.start_read(call.op(self), predecessor), Box::new(call))
            }
            (true, true) => {
                Stage::Edit(client.start_write(call.op(self), predecessor), Box::new(call))
            }
            // It must not begin before the op that it was to follow has ended.
            (false, _) if predecessor.is_some() => {
                let KeyStep { group, key, members } = call;
                Stage::Slow(self.run_past_gates(&group, key, Request::Members(Box::new(members))))
            }
            (false, true) => {
                let members = call.by_update(self);
                Stage::Update(Box::pin(async { members.await.map(Response::Members) }))
            }
            (false, false) => {
                let commands = self.clone();
                in_task(async move { call.read_whole(&commands).await.map(Response::Members) })
            }
        }
    }

    /// Reads a string, from the group's origin if need be, and runs `on_miss` if there is none.
    fn get_in_task<T: 'static>(
        &self,
        group: &Rc<Group>,
        key: Key,
        on_miss: Option<Update<T>>,
    ) -> Stage<T> {
        let (commands, group) = (self.clone(), group.clone());
        in_task(async move {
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

/// Has `work` begin now, and not only when its caller comes to wait for it.
fn in_task<T: 'static>(
    work: impl Future<Output = Result<Response<T>, Error>> + 'static,
) -> Stage<T> {
    let task = tokio::task::spawn_local(work);
    Stage::Slow(Box::pin(async { task.await.unwrap_or(Err(Error::InDoubt)) }))
}
