//! Turns a command on a key into a request to the cache, and the cache's response into the
//! command's result.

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
pub type EditResult = Result<Done, Error>;

/// Which command a request to the cache stands for. Several commands make the same kind of request,
/// and its response means something else for each.
pub enum Purpose {
    /// The response needs no special interpretation.
    Plain,
    /// A `set` with no condition. If it fails, the key is deleted: see [`delete_after_failed_set`].
    Set,
    /// The delete that replaces a `set` whose value the parser has refused. The client gets this
    /// error.
    FailedSet(Box<Error>),
    /// An `add` or a `replace`, for which a failed condition is `NOT_STORED`.
    AddOrReplace,
    /// A `delete`, which must say whether the key had a value.
    Delete,
    /// A `touch`, for which a failed condition is `NOT_FOUND`.
    Touch,
    /// A read that gives the value an expiry in the past. It runs as a read and a delete, and the
    /// reply shows a TTL of zero.
    ExpiringRead,
}

/// Returns the request to the cache that carries out `action`, and the purpose by which its
/// response is to be read. The request is one op if nodes have an op for the action, and an update
/// otherwise.
///
/// A store or a touch whose expiry is past becomes a delete.
#[inline(always)]
pub fn request_for(action: Action, limits: &Limits) -> (Request<EditResult>, Purpose) {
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
            Expiry::Zero => (Request::GetAnd(AndThen::Expire(None)), Purpose::Plain),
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
            (
                Request::Write(expiry.ttl_for_new_value().map_or(Write::Delete, set), condition),
                purpose,
            )
        }
        Action::FailedSet(error, _) => {
            (Request::Write(Write::Delete, Condition::Always), Purpose::FailedSet(error.into()))
        }
        Action::Delete { cas } => (Request::Write(Write::Delete, if_tag(cas)), Purpose::Delete),
        Action::Touch(Expiry::Past) => touch(Write::Delete),
        Action::Touch(Expiry::In(ttl)) => touch(Write::Expire { ttl: Some(ttl) }),
        Action::Touch(Expiry::Zero) => touch(Write::Expire { ttl: None }),
        Action::Fetch { .. } | Action::Store(_) | Action::Arithmetic(_) => {
            (Request::Update(update(action)), Purpose::Plain)
        }
    }
}

impl Purpose {
    /// Turns the cache's response into the command's result.
    #[inline]
    pub fn answer(self, response: Response<EditResult>) -> Answer {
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
            // An edit cannot know the tag that the node gives to a new value, so that is filled in
            // here.
            (Response::Updated(Updated { result, tag }), _) => match result? {
                Done::Found(value) => Done::Found(Value { tag: tag.or(value.tag), ..value }),
                Done::Created(value) => Done::Created(Value { tag, ..value }),
                Done::Stored(_) => Done::Stored(tag),
                other => other,
            },
            _ => return Err(Response::<EditResult>::mismatch().into()),
        })
    }

    #[inline]
    fn answer_write(self, written: Written) -> Result<Done, Error> {
        Ok(match (written, self) {
            (Written::Stored { tag, .. }, _) => Done::Stored(Some(tag)),
            (Written::Deleted { had_value }, Self::Delete) => {
                let had_value = had_value.ok_or_else(Error::deleted_by_an_old_node)?;
                if had_value { Done::Ok } else { Done::NotFound }
            }
            (Written::Deleted { .. }, _) => Done::Stored(None),
            (_, Self::AddOrReplace) => Done::NotStored,
            (Written::NoValue, _) | (_, Self::Touch) => Done::NotFound,
            _ => Done::CasMismatch,
        })
    }
}

/// Deletes the value that a failed `set` was meant to replace, and returns the `set`'s error, or
/// the delete's if that fails too.
///
/// A `noreply` client never sees the error, and would otherwise go on to read the old value. No
/// delete is tried if the error says that the key's node cannot be reached.
pub async fn delete_after_failed_set(door: &MemcachedDoor, key: Key, error: Error) -> Answer {
    if !matches!(error, Error::Unavailable(_) | Error::InDoubt) {
        let delete = Request::Write(Write::Delete, Condition::Always);
        door.commands.run(&door.group()?, key, delete).await?;
    }
    Err(error.into())
}
