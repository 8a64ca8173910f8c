//! Turns a command on a key into a request to the cache, and that request's response into a result.

use super::command::{Action, Answer, Done, Expiry, Mode, Store};
use super::{MemcachedDoor, edits};
use crate::commands::{AndThen, Draft, Request, Response, Update, Updated};
use crate::data::Limits;
use ringcache_common::command::{Value, Write, Written};
use ringcache_common::error::Error;
use ringcache_common::ids::Tag;
use ringcache_common::key::Key;
use ringcache_common::link::Condition;
use std::time::Duration;

/// What the edit of an update returns.
pub type Edited = Result<Done, Error>;

/// What a request was made for, which says what its response means.
pub enum Purpose {
    /// The response says it all.
    Plain,
    /// If it fails, the key is deleted: a `noreply` client never sees the error.
    Set,
    /// It is that delete, for a `set` that has failed with this error before it was sent.
    FailedSet(Box<Error>),
    AddOrReplace,
    Delete,
    Touch,
    /// It reads a value, and gives it an expiry that is past.
    ExpiringRead,
}

/// A command is one op where nodes have an op for it, and else an update.
#[inline(always)]
pub fn request_for(action: Action, limits: &Limits) -> (Request<Edited>, Purpose) {
    let if_tag =
        |cas: Option<Tag>| cas.map_or(Condition::Always, |tag| Condition::Matches(vec![tag]));
    let touch = |write| (Request::Write(write, Condition::AString), Purpose::Touch);
    let update = |action: Action| {
        let limits = limits.clone();
        Update::new(async move |draft: &mut Draft| edits::apply(&action, draft, &limits))
    };
    match action {
        Action::Get => (Request::Get, Purpose::Plain),
        Action::Fetch { touch: None, .. } => (Request::GetOr(update(action)), Purpose::Plain),
        Action::Fetch { touch: Some(expiry), create: None } => match expiry {
            Expiry::None => (Request::GetAnd(AndThen::Expire(None)), Purpose::Plain),
            Expiry::In(ttl) => (Request::GetAnd(AndThen::Expire(Some(ttl))), Purpose::Plain),
            Expiry::Past => (Request::GetAnd(AndThen::Delete), Purpose::ExpiringRead),
        },
        Action::Store(Store {
            mode: mode @ (Mode::Set | Mode::Add | Mode::Replace),
            value,
            flags,
            expiry,
            cas,
            ..
        }) => {
            let set = |ttl| Write::Set { value, ttl, flags: flags.into() };
            let (condition, purpose) = match mode {
                _ if cas.is_some() => (if_tag(cas), Purpose::Plain),
                Mode::Add => (Condition::NoString, Purpose::AddOrReplace),
                Mode::Replace => (Condition::AString, Purpose::AddOrReplace),
                _ => (Condition::Always, Purpose::Set),
            };
            (Request::Write(expiry.of_new_value().map_or(Write::Delete, set), condition), purpose)
        }
        Action::FailedSet(error, _) => {
            (Request::Write(Write::Delete, Condition::Always), Purpose::FailedSet(error.into()))
        }
        Action::Delete { cas } => (Request::Write(Write::Delete, if_tag(cas)), Purpose::Delete),
        Action::Touch(Expiry::Past) => touch(Write::Delete),
        Action::Touch(Expiry::In(ttl)) => touch(Write::Expire { ttl: Some(ttl) }),
        Action::Touch(Expiry::None) => touch(Write::Expire { ttl: None }),
        Action::Fetch { .. } | Action::Store(_) | Action::Count(_) => {
            (Request::Update(update(action)), Purpose::Plain)
        }
    }
}

impl Purpose {
    #[inline]
    pub fn answer(self, response: Response<Edited>) -> Answer {
        Ok(match (response, self) {
            (_, Self::FailedSet(error)) => return Err((*error).into()),
            (Response::Lookup(lookup), purpose) => match (lookup.into_value(), purpose) {
                (None, _) => Done::NotFound,
                (Some(value), Self::ExpiringRead) => {
                    Done::Found(Value { ttl: Some(Duration::ZERO), ..value })
                }
                (Some(value), _) => Done::Found(value),
            },
            (Response::Written(written), purpose) => purpose.answer_write(written)?,
            (Response::Updated(Updated { result, tag }), _) => match result? {
                Done::Found(value) => Done::Found(Value { tag: tag.or(value.tag), ..value }),
                Done::Created(value) => Done::Created(Value { tag, ..value }),
                Done::Stored(_) => Done::Stored(tag),
                other => other,
            },
            _ => return Err(Response::<Edited>::mismatch().into()),
        })
    }

    #[inline]
    fn answer_write(self, written: Written) -> Result<Done, Error> {
        Ok(match (written, self) {
            (Written::Stored { tag, .. }, _) => Done::Stored(Some(tag)),
            (Written::Deleted { had_value }, Self::Delete) => {
                match had_value.ok_or_else(Error::deleted_by_an_old_node)? {
                    true => Done::Ok,
                    false => Done::NotFound,
                }
            }
            (Written::Deleted { .. }, _) => Done::Stored(None),
            (_, Self::AddOrReplace) => Done::NotStored,
            (Written::NoValue, _) | (_, Self::Touch) => Done::NotFound,
            _ => Done::Changed,
        })
    }
}

/// Removes the value that a `set` was meant to replace, unless its node is away anyway.
pub async fn fail_set(door: &MemcachedDoor, key: Key, error: Error) -> Answer {
    if !matches!(error, Error::Unavailable(_) | Error::InDoubt) {
        let delete = Request::Write(Write::Delete, Condition::Always);
        door.commands.run(&door.group()?, key, delete).await?;
    }
    Err(error.into())
}
