//! Runs a command on a key: as one op where a node has one for it, and else as an update.

use super::request::{Action, Answer, Count, Delta, Done, Expiry, Mode, Store};
use crate::commands::{Commands, Draft, PendingGet, PendingWrite, Updated};
use crate::data::Limits;
use crate::doors::words::number;
use crate::group::Group;
use bytes::Bytes;
use ringcache_common::command::{Value, Write, Written};
use ringcache_common::error::Error;
use ringcache_common::ids::Tag;
use ringcache_common::key::Key;
use ringcache_common::link::{Condition, Flags};
use std::rc::Rc;
use tokio::task::{JoinHandle, spawn_local};

/// A command that has begun.
pub enum Running {
    Get(PendingGet),
    Write(PendingWrite, Purpose),
    InTask(JoinHandle<Answer>),
}

/// What a write was sent for, which says what its result means.
pub enum Purpose {
    /// If it fails, the key is deleted from this group: a `noreply` client never sees the error.
    Set(Rc<Group>),
    AddOrReplace,
    Cas,
    Delete,
    Touch,
}

impl Running {
    #[inline(always)]
    pub fn start(commands: &Rc<Commands>, group: Rc<Group>, key: Key, action: Action) -> Self {
        let if_tag =
            |cas: Option<Tag>| cas.map_or(Condition::Always, |tag| Condition::Matches(vec![tag]));
        let (write, condition, purpose) = match action {
            Action::Get => return Self::Get(commands.start_get(&group, key)),
            Action::Store(Store {
                mode: mode @ (Mode::Set | Mode::Add | Mode::Replace),
                value,
                flags,
                expiry,
                cas,
                ..
            }) => {
                let write = expiry.of_new_value().map_or(Write::Delete, |ttl| Write::Set {
                    value,
                    ttl,
                    flags: flags.into(),
                });
                match mode {
                    _ if cas.is_some() => (write, if_tag(cas), Purpose::Cas),
                    Mode::Add => (write, Condition::Absent, Purpose::AddOrReplace),
                    Mode::Replace => (write, Condition::Present, Purpose::AddOrReplace),
                    _ => (write, Condition::Always, Purpose::Set(group.clone())),
                }
            }
            Action::Delete { cas } => (Write::Delete, if_tag(cas), Purpose::Delete),
            Action::Touch(Expiry::Past) => (Write::Delete, Condition::Always, Purpose::Delete),
            Action::Touch(Expiry::In(ttl)) => {
                (Write::Expire { ttl: Some(ttl) }, Condition::Always, Purpose::Touch)
            }
            Action::Touch(Expiry::None) => {
                (Write::Expire { ttl: None }, Condition::Always, Purpose::Touch)
            }
            action => {
                return Self::InTask(spawn_local(run_in_steps(
                    commands.clone(),
                    group,
                    key,
                    action,
                )));
            }
        };
        Self::Write(commands.start_write(&group, key, write, condition), purpose)
    }

    #[inline]
    pub async fn finish(self, commands: &Commands, key: &Key) -> Answer {
        match self {
            Self::Get(get) => {
                Ok(commands.finish_get(get).await?.into_value().map_or(Done::NotFound, Done::Found))
            }
            Self::Write(write, purpose) => match (commands.finish_write(write).await, purpose) {
                (Err(error), Purpose::Set(group)) => {
                    Box::pin(fail_set(commands, &group, key.clone(), error)).await
                }
                (written, purpose) => purpose.result(written?),
            },
            Self::InTask(task) => task.await.unwrap_or(Err(Error::InDoubt.into())),
        }
    }
}

impl Purpose {
    #[inline]
    fn result(self, written: Written) -> Answer {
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
            (Written::NoValue, _) => Done::NotFound,
            _ => Done::Changed,
        })
    }
}

/// Removes the value that a `set` was meant to replace, unless its node is away anyway.
async fn fail_set(commands: &Commands, group: &Group, key: Key, error: Error) -> Answer {
    if !matches!(error, Error::Unavailable(_) | Error::InDoubt) {
        commands.write(group, key, Write::Delete, Condition::Always).await?;
    }
    Err(error.into())
}

async fn run_in_steps(
    commands: Rc<Commands>,
    group: Rc<Group>,
    key: Key,
    action: Action,
) -> Answer {
    match action {
        Action::FailedSet(error) => return fail_set(&commands, &group, key, error).await,
        // A hit needs no update, and so does not wait for other readers.
        Action::Fetch { touch: None, .. } => {
            if let Some(value) = commands.get(&group, key.clone()).await?.into_value() {
                return Ok(Done::Found(value));
            }
        }
        _ => {}
    }
    let edit = async |draft: &mut Draft| {
        // Even if it finds nothing: the value may be on a node that is out.
        draft.count_as_write();
        match &action {
            Action::Fetch { touch, create } => Ok(fetch(draft, *touch, *create)),
            Action::Store(store) => join(draft, store, &commands.cache.limits),
            Action::Count(change) => Ok(count(draft, change)),
            _ => Ok(Done::Ok),
        }
    };
    let Updated { result, tag } = commands.update(&group, key, edit).await?;
    Ok(match result? {
        Done::Found(value) => Done::Found(Value { tag: tag.or(value.tag), ..value }),
        Done::Created(value) => Done::Created(Value { tag, ..value }),
        Done::Stored(_) => Done::Stored(tag),
        other => other,
    })
}

fn create(draft: &mut Draft, bytes: Bytes, flags: Flags, expiry: Expiry) {
    if let Some(ttl) = expiry.of_new_value() {
        draft.set(bytes, ttl, flags);
    }
}

/// Applies `touch`, and returns `value` with the TTL that it then has.
fn touched(draft: &mut Draft, value: Value, touch: Option<Expiry>) -> Value {
    match touch {
        None => {}
        Some(Expiry::None) => draft.expire(None),
        Some(Expiry::In(ttl)) => draft.expire(Some(ttl)),
        Some(Expiry::Past) => draft.delete(),
    }
    Value {
        ttl: if draft.value().is_some() { draft.ttl() } else { Some(Default::default()) },
        ..value
    }
}

fn fetch(draft: &mut Draft, touch: Option<Expiry>, on_miss: Option<Expiry>) -> Done {
    if let Some(entry) = draft.before().cloned() {
        return Done::Found(touched(draft, entry.into(), touch));
    }
    let Some(expiry) = on_miss else { return Done::NotFound };
    let flags = Flags { bits: 0, is_placeholder: true };
    create(draft, Bytes::new(), flags, expiry);
    Done::Created(touched(draft, Value { bytes: Bytes::new(), tag: None, ttl: None, flags }, touch))
}

/// `append` and `prepend`.
fn join(draft: &mut Draft, store: &Store, limits: &Limits) -> Result<Done, Error> {
    match (draft.before(), store.create) {
        (Some(entry), _) if store.cas.is_some_and(|cas| cas != entry.tag) => {
            return Ok(Done::Changed);
        }
        (Some(entry), _) if store.mode == Mode::Append => {
            draft.modify(limits.joined(&entry.value, &store.value)?)
        }
        (Some(entry), _) => draft.modify(limits.joined(&store.value, &entry.value)?),
        (None, Some(expiry)) => create(draft, store.value.clone(), store.flags.into(), expiry),
        (None, None) => return Ok(Done::NotStored),
    }
    Ok(Done::Stored(None))
}

fn count(draft: &mut Draft, change: &Count) -> Done {
    let counter = |sum: u64| Value {
        bytes: sum.to_string().into(),
        tag: None,
        ttl: None,
        flags: Flags::NONE,
    };
    let Some(entry) = draft.before() else {
        let Some((initial, expiry)) = change.create else { return Done::NotFound };
        create(draft, counter(initial).bytes, Flags::NONE, expiry);
        return Done::Created(touched(draft, counter(initial), change.touch));
    };
    // memcached looks for an empty value first.
    if !entry.value.is_empty() && change.cas.is_some_and(|cas| cas != entry.tag) {
        return Done::Changed;
    }
    let sum = match (number::<u64>(entry.value.trim_ascii()), change.delta) {
        (None, _) => return Done::NotANumber,
        (Some(old), Delta::Up(amount)) => counter(old.wrapping_add(amount)),
        (Some(old), Delta::Down(amount)) => counter(old.saturating_sub(amount)),
    };
    draft.modify(sum.bytes.clone());
    Done::Found(touched(draft, sum, change.touch))
}
