//! Turns a step into a request to the cache, and that request's response into a reply.

use super::RedisDoor;
use super::collections;
use super::reply::{Answer, Refusal, Reply};
use super::script::Invocation;
use super::step::{ExpireIf, Expiry, Read, Set, SetIf, SetReply, Step, not_a_counter};
use crate::commands::{AndThen, Commands, Draft, Request, Response, Running, Update};
use crate::data::Limits;
use crate::group::Group;
use ringcache_common::budget::Reservation;
use ringcache_common::command::{Lookup, Write, Written};
use ringcache_common::error::Error;
use ringcache_common::key::Key;
use ringcache_common::link::{Condition, Digits};
use std::future::poll_fn;
use std::rc::Rc;
use std::sync::Arc;

/// What the edit of an update returns: its answer, and the room that a long one takes.
pub struct Edited(Answer, Option<Reservation>);

/// One key's share of a command, ready to start.
pub struct OnKey {
    pub key: Key,
    pub request: Request<Edited>,
    form: Form,
}

/// The same, once it has begun.
pub struct Started {
    pub running: Running<Edited>,
    form: Form,
}

/// What else it takes to make a reply from a response.
enum Form {
    Nothing,
    Read(Read),
    Write(SetReply),
    Members(collections::Form),
}

impl OnKey {
    /// A step is one op where nodes have an op for it, and else an update.
    #[inline(always)]
    pub fn step(key: Key, step: Step, limits: &Limits) -> Self {
        let get_and = |then| (Request::GetAnd(then), Form::Nothing);
        let write =
            |write| (Request::Write(write, Condition::Always), Form::Write(SetReply::OneOrZero));
        let (request, form) = match step {
            Step::Read(Read::Value) => (Request::Get, Form::Nothing),
            Step::Read(read) if read.needs_value() => (Request::GetAnyKind, Form::Read(read)),
            Step::Read(read) => (Request::Describe, Form::Read(read)),
            Step::Set(Set { value, ttl: Some(ttl), only_if, reply })
                if reply != SetReply::OldValue =>
            {
                let condition = match only_if {
                    SetIf::Always => Condition::Always,
                    SetIf::Absent => Condition::Absent,
                    SetIf::Present => Condition::Present,
                };
                (Request::Write(Write::set(value, ttl), condition), Form::Write(reply))
            }
            Step::GetAndDelete | Step::GetAndExpire(Expiry::Past) => get_and(AndThen::Delete),
            Step::GetAndExpire(Expiry::In(ttl)) => get_and(AndThen::Expire(Some(ttl))),
            Step::GetAndExpire(Expiry::Never) => get_and(AndThen::Expire(None)),
            Step::Delete => write(Write::Delete),
            Step::Expire(Expiry::In(ttl), only_if) if only_if == ExpireIf::default() => {
                write(Write::Expire { ttl: Some(ttl) })
            }
            Step::Increment(by) => {
                write(Write::Increment { by, digits: Digits::Canonical, ttl: None })
            }
            Step::Members(members, form) => (Request::Members(members), Form::Members(form)),
            step => {
                let (limits, needs_value) = (limits.clone(), step.needs_value());
                let edit = async move |draft: &mut Draft| Edited(step.apply(draft, &limits), None);
                (Request::Update(Update::new(edit).needing_value(needs_value)), Form::Nothing)
            }
        };
        Self { key, request, form }
    }

    pub fn script(key: Key, script: Arc<Invocation>, door: &RedisDoor) -> Self {
        let (port, limits) = (door.port.clone(), door.commands.cache.limits.clone());
        let request = Request::update(async move |draft: &mut Draft| {
            let mut held = limits.budget.charge(0);
            Edited(port.scripts.run(&script, draft, &limits, &mut held).await, Some(held))
        });
        Self { key, request, form: Form::Nothing }
    }

    #[inline(always)]
    pub fn start(self, commands: &Commands, group: &Rc<Group>, after: Option<&Started>) -> Started {
        let after = after.map(|earlier| &earlier.running);
        Started { running: commands.start(group, self.key, self.request, after), form: self.form }
    }
}

impl Started {
    /// Nothing charges the answer from here on, so the caller must write it or charge it before it
    /// waits for anything else.
    #[inline]
    pub fn finish(mut self, commands: &Commands) -> impl Future<Output = Answer> {
        poll_fn(move |cx| {
            commands
                .poll_finish(&mut self.running, cx)
                .map(|response| self.answer(response?, commands))
        })
    }

    #[inline(always)]
    fn answer(&self, response: Response<Edited>, commands: &Commands) -> Answer {
        let at_risk = self.running.group_at_risk();
        match (response, &self.form) {
            (Response::Lookup(Lookup::WrongKind), _) => Err(Refusal::wrong_type()),
            (Response::Lookup(lookup), _) => {
                Ok(Reply::value(lookup.into_value().map(|it| it.bytes)))
            }
            (Response::Written(written), Form::Write(reply)) => answer_write(written, *reply),
            (Response::Description(found), Form::Read(read)) => {
                read.describe(found.map(|it| (it.size, it.flags)), found.and_then(|it| it.ttl))
            }
            (Response::Entry(entry), Form::Read(read)) => {
                read.answer(entry.as_ref().map(|entry| (&entry.value, entry.flags)), None)
            }
            (Response::Members(members), Form::Members(form)) => {
                let answer = form.answer(members, &commands.cache.limits.budget);
                if let (Some(group), Err(refusal)) = (at_risk, &answer) {
                    note_if_ringcaches_own(refusal, group, commands);
                }
                answer
            }
            (Response::Updated(updated), _) => {
                let Edited(answer, _held) = updated.result;
                if let (Some(group), Err(refusal)) = (at_risk, &answer) {
                    note_if_ringcaches_own(refusal, group, commands);
                }
                answer
            }
            _ => Err(Response::<Edited>::mismatch().into()),
        }
    }
}

/// A write that may have been of an index has ended in `refusal`.
fn note_if_ringcaches_own(refusal: &Refusal, group: &Group, commands: &Commands) {
    if refusal.is_ringcaches_own() {
        commands.note_refused_index(group, &refusal.text);
    }
}

#[inline]
fn answer_write(written: Written, reply: SetReply) -> Answer {
    match written {
        Written::Stored { .. } => Ok(reply.to(true, None)),
        Written::NoValue | Written::ConditionFailed => Ok(reply.to(false, None)),
        Written::Deleted { had_value } => {
            Ok(Reply::yes_or_no(had_value.ok_or_else(Error::deleted_by_an_old_node)?))
        }
        Written::Counted { sum, .. } => Ok(Reply::Integer(sum)),
        Written::NotANumber => Err(not_a_counter()),
        Written::Overflow => Err(Refusal::overflow()),
        Written::WrongKind => Err(Refusal::wrong_type()),
    }
}
