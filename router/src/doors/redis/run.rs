//! Turns an action or a script into a request to the cache, and the cache's response into a reply.

use super::RedisDoor;
use super::action::{ExpireIf, Expiry, KeyAction, Read, Set, SetIf, SetReply, not_a_counter};
use super::collections;
use super::reply::{Answer, Refusal, Reply};
use super::script::Invocation;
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

/// What the edit of an update returns to the door.
pub struct Edited {
    answer: Answer,
    /// Covers a script's reply in the budget while the update is being written.
    reservation: Option<Reservation>,
}

/// A request to the cache for one key, which has not been started yet.
pub struct KeyRequest {
    pub key: Key,
    pub request: Request<Edited>,
    form: ReplyForm,
}

/// A [`KeyRequest`] that has been started.
pub struct Started {
    pub running: Running<Edited>,
    form: ReplyForm,
}

/// The part of an action that is still needed when the response arrives, to make the reply.
// With a tag of a whole word, moving the enum copies whole words, which is faster.
#[repr(u64)]
enum ReplyForm {
    /// The response alone determines the reply.
    Nothing,
    Read(Read),
    Write(SetReply),
    Members(collections::Form),
}

impl KeyRequest {
    /// Makes the request for `action`: a single op if the nodes have an op for the action, and
    /// otherwise an update that calls [`KeyAction::apply`].
    #[inline(always)]
    pub fn for_action(key: Key, action: KeyAction, limits: &Limits) -> Self {
        let get_and = |then| (Request::GetAnd(then), ReplyForm::Nothing);
        let write = |write| {
            (Request::Write(write, Condition::Always), ReplyForm::Write(SetReply::OneOrZero))
        };
        let (request, form) = match action {
            KeyAction::Read(Read::Value) => (Request::Get, ReplyForm::Nothing),
            KeyAction::Read(read) if read.needs_value() => {
                (Request::GetAnyKind, ReplyForm::Read(read))
            }
            KeyAction::Read(read) => (Request::Describe, ReplyForm::Read(read)),
            KeyAction::Set(Set { value, ttl: Some(ttl), only_if, reply })
                if reply != SetReply::OldValue =>
            {
                let condition = match only_if {
                    SetIf::Always => Condition::Always,
                    SetIf::Absent => Condition::Absent,
                    SetIf::Present => Condition::Present,
                };
                (Request::Write(Write::set(value, ttl), condition), ReplyForm::Write(reply))
            }
            KeyAction::GetAndDelete | KeyAction::GetAndExpire(Expiry::Past) => {
                get_and(AndThen::Delete)
            }
            KeyAction::GetAndExpire(Expiry::In(ttl)) => get_and(AndThen::Expire(Some(ttl))),
            KeyAction::GetAndExpire(Expiry::Never) => get_and(AndThen::Expire(None)),
            KeyAction::Delete => write(Write::Delete),
            KeyAction::Expire(Expiry::In(ttl), only_if) if only_if == ExpireIf::default() => {
                write(Write::Expire { ttl: Some(ttl) })
            }
            KeyAction::Increment(by) => {
                write(Write::Increment { by, digits: Digits::Canonical, ttl: None })
            }
            KeyAction::Members(members, form) => {
                (Request::Members(members), ReplyForm::Members(form))
            }
            action => {
                let limits = limits.clone();
                let needs_value = action.needs_value();
                let edit = async move |draft: &mut Draft| Edited {
                    answer: action.apply(draft, &limits),
                    reservation: None,
                };
                (Request::Update(Update::new(edit).needing_value(needs_value)), ReplyForm::Nothing)
            }
        };
        Self { key, request, form }
    }

    /// Makes an update that runs `script` on `key` alone. If the script uses another key, nothing
    /// is changed, and the answer is [`Invocation::needs_other_keys`].
    pub fn for_script(key: Key, script: Arc<Invocation>, door: &RedisDoor) -> Self {
        let port = door.port.clone();
        let limits = door.commands.cache.limits.clone();
        let request = Request::update(async move |draft: &mut Draft| {
            let mut reservation = limits.budget.charge(0);
            let answer = port.scripts.run(&script, draft, &limits, &mut reservation).await;
            Edited { answer, reservation: Some(reservation) }
        });
        Self { key, request, form: ReplyForm::Nothing }
    }

    /// Starts the request without waiting. If `after` is given, the request runs after that earlier
    /// request on the same key, and the caller must finish the two in that order.
    #[inline(always)]
    pub fn start(self, commands: &Commands, group: &Rc<Group>, after: Option<&Started>) -> Started {
        let after = after.map(|earlier| &earlier.running);
        Started { running: commands.start(group, self.key, self.request, after), form: self.form }
    }
}

impl Started {
    /// Whether this is a `SET` whose value has been stored already, and whose reply is `OK`.
    #[inline]
    pub fn is_answered_with_ok(&self) -> bool {
        matches!(self.form, ReplyForm::Write(SetReply::OkOrNull)) && self.running.has_stored()
    }

    /// Waits for the response, and returns the answer.
    ///
    /// No reservation covers the answer once it is returned. The caller must therefore write the
    /// answer, or charge it to the budget, before waiting for anything else.
    #[inline]
    pub fn finish(mut self, commands: &Commands) -> impl Future<Output = Answer> {
        poll_fn(move |cx| {
            commands
                .poll_finish(&mut self.running, cx)
                .map(|response| self.answer(response?, commands))
        })
    }

    /// Makes the answer from a response. `Commands` has already reported a failed request as a
    /// possibly lost index, so this reports only the refusals that arise in the door.
    #[inline(always)]
    fn answer(&self, response: Response<Edited>, commands: &Commands) -> Answer {
        let group_at_risk = self.running.group_at_risk();
        match (response, &self.form) {
            (Response::Lookup(Lookup::WrongKind), _) => Err(Refusal::wrong_type()),
            (Response::Lookup(lookup), _) => {
                Ok(Reply::value(lookup.into_value().map(|value| value.bytes)))
            }
            (Response::Written(written), ReplyForm::Write(reply)) => answer_write(written, *reply),
            (Response::Description(found), ReplyForm::Read(read)) => {
                let ttl = found.and_then(|entry| entry.ttl);
                read.describe(found.map(|entry| (entry.size, entry.flags)), ttl)
            }
            (Response::Entry(entry), ReplyForm::Read(read)) => {
                read.answer(entry.as_ref().map(|entry| (&entry.value, entry.flags)), None)
            }
            (Response::Members(members), ReplyForm::Members(form)) => {
                let answer = form.answer(members, &commands.cache.limits.budget);
                if let (Some(group), Err(refusal)) = (group_at_risk, &answer) {
                    note_refused_index_write(refusal, group, commands);
                }
                answer
            }
            (Response::Updated(updated), _) => {
                let Edited { answer, reservation: _reservation } = updated.result;
                if let (Some(group), Err(refusal)) = (group_at_risk, &answer) {
                    note_refused_index_write(refusal, group, commands);
                }
                answer
            }
            _ => Err(Response::<Edited>::mismatch().into()),
        }
    }
}

/// Has the protected `group` emptied if ringcache has refused a possible write of an index that
/// Redis would have run.
fn note_refused_index_write(refusal: &Refusal, group: &Group, commands: &Commands) {
    if refusal.is_ringcaches_own() {
        commands.note_refused_index(group, &refusal.text);
    }
}

/// Makes the answer from the outcome of a write that was sent as one op.
#[inline]
fn answer_write(written: Written, reply: SetReply) -> Answer {
    match written {
        Written::Stored { .. } => Ok(reply.reply_for(true, None)),
        Written::NoValue | Written::ConditionFailed => Ok(reply.reply_for(false, None)),
        Written::Deleted { had_value } => {
            Ok(Reply::yes_or_no(had_value.ok_or_else(Error::deleted_by_an_old_node)?))
        }
        Written::Counted { sum, .. } => Ok(Reply::Integer(sum)),
        Written::NotANumber => Err(not_a_counter()),
        Written::Overflow => Err(Refusal::overflow()),
        Written::WrongKind => Err(Refusal::wrong_type()),
    }
}
