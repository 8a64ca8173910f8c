//! Runs a command on a key: as one op where a node has one for it, and else as an update.

use super::command::{Action, Answer, Done, Expiry, Mode, Store};
use super::edits;
use crate::commands::{
    AndThen, Commands, Draft, PendingGet, PendingGetAnd, PendingUpdate, PendingWrite, Updated,
};
use crate::data::Lead;
use crate::group::Group;
use ringcache_common::command::{Value, Write, Written};
use ringcache_common::error::Error;
use ringcache_common::ids::Tag;
use ringcache_common::key::Key;
use ringcache_common::link::Condition;
use std::rc::Rc;
use std::time::Duration;
use tokio::task::{JoinHandle, spawn_local};

/// A command that has begun.
pub enum Running {
    Get(PendingGet),
    Write(PendingWrite, Purpose),
    GetAnd(Box<PendingGetAnd>, AndThen),
    Update(PendingUpdate<Result<Done, Error>>),
    /// It takes several steps.
    InTask(JoinHandle<Answer>),
}

/// How a command is run.
#[derive(PartialEq)]
enum Way {
    AsOneOp,
    AsUpdate,
    InSteps,
}

impl Way {
    #[inline]
    fn of(action: &Action) -> Self {
        match action {
            Action::Store(Store { mode: Mode::Append | Mode::Prepend, .. })
            | Action::Count(_)
            | Action::Fetch { touch: Some(_), create: Some(_) } => Self::AsUpdate,
            Action::Fetch { touch: None, .. } | Action::FailedSet(_) => Self::InSteps,
            _ => Self::AsOneOp,
        }
    }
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
    /// Whether `action` can begin now, and still run after this one.
    pub fn can_lead(&self, action: &Action, group: &Group) -> bool {
        match Way::of(action) {
            Way::AsOneOp if matches!(action, Action::Get) && group.origin.is_some() => false,
            Way::AsOneOp => self.lead().is_some(),
            Way::AsUpdate => matches!(self, Self::Update(_)),
            Way::InSteps => false,
        }
    }

    fn lead(&self) -> Option<Lead<'_>> {
        match self {
            Self::Get(get) => get.lead(),
            Self::Write(write, _) => write.lead(),
            Self::GetAnd(get, _) => get.lead(),
            Self::Update(_) | Self::InTask(_) => None,
        }
    }

    /// It runs after `earlier`, which must be able to [lead](Self::can_lead) it.
    #[inline(always)]
    pub fn start(
        commands: &Rc<Commands>,
        group: Rc<Group>,
        key: Key,
        action: Action,
        earlier: Option<&Self>,
    ) -> Self {
        let lead = earlier.and_then(Self::lead);
        let if_tag =
            |cas: Option<Tag>| cas.map_or(Condition::Always, |tag| Condition::Matches(vec![tag]));
        let (write, condition, purpose) = match action {
            Action::Get => return Self::Get(commands.start_get_after(lead, &group, key)),
            Action::Fetch { touch: Some(expiry), create: None } => {
                let then = match expiry {
                    Expiry::None => AndThen::Expire(None),
                    Expiry::In(ttl) => AndThen::Expire(Some(ttl)),
                    Expiry::Past => AndThen::Delete,
                };
                return Self::GetAnd(
                    Box::new(commands.start_get_and(lead, &group, key, then)),
                    then,
                );
            }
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
                    Mode::Add => (write, Condition::NoString, Purpose::AddOrReplace),
                    Mode::Replace => (write, Condition::AString, Purpose::AddOrReplace),
                    _ => (write, Condition::Always, Purpose::Set(group.clone())),
                }
            }
            Action::Delete { cas } => (Write::Delete, if_tag(cas), Purpose::Delete),
            Action::Touch(Expiry::Past) => (Write::Delete, Condition::AString, Purpose::Touch),
            Action::Touch(Expiry::In(ttl)) => {
                (Write::Expire { ttl: Some(ttl) }, Condition::AString, Purpose::Touch)
            }
            Action::Touch(Expiry::None) => {
                (Write::Expire { ttl: None }, Condition::AString, Purpose::Touch)
            }
            action if Way::of(&action) == Way::AsUpdate => {
                return Self::Update(start_update(commands, &group, key, action));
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
        Self::Write(commands.start_write_after(lead, &group, key, write, condition), purpose)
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
            Self::GetAnd(get, then) => {
                Ok(match (Box::pin(commands.finish_get_and(*get)).await?.into_value(), then) {
                    (None, _) => Done::NotFound,
                    (Some(value), AndThen::Expire(_)) => Done::Found(value),
                    (Some(value), AndThen::Delete) => {
                        Done::Found(Value { ttl: Some(Duration::ZERO), ..value })
                    }
                })
            }
            Self::Update(update) => finish_update(update).await,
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
            (Written::NoValue, _) | (_, Self::Touch) => Done::NotFound,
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
    finish_update(start_update(&commands, &group, key, action)).await
}

fn start_update(
    commands: &Commands,
    group: &Rc<Group>,
    key: Key,
    action: Action,
) -> PendingUpdate<Result<Done, Error>> {
    let limits = commands.cache.limits.clone();
    commands.start_update(group, key, async move |draft: &mut Draft| {
        edits::apply(&action, draft, &limits)
    })
}

async fn finish_update(update: PendingUpdate<Result<Done, Error>>) -> Answer {
    let Updated { result, tag } = update.finish().await?;
    Ok(match result? {
        Done::Found(value) => Done::Found(Value { tag: tag.or(value.tag), ..value }),
        Done::Created(value) => Done::Created(Value { tag, ..value }),
        Done::Stored(_) => Done::Stored(tag),
        other => other,
    })
}
