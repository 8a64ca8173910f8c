//! Runs a step on the cache: as one op where a node has one for it, and else as an update.

use super::reply::{Answer, Refusal, Reply};
use super::step::{ExpireIf, Expiry, Read, Set, SetIf, SetReply, Step, not_a_counter, overflow};
use crate::commands::{Commands, Draft, PendingGet, PendingWrite};
use crate::data::Reading;
use crate::group::Group;
use ringcache_common::command::{Write, Written};
use ringcache_common::error::Error;
use ringcache_common::key::Key;
use ringcache_common::link::{Condition, Digits};
use std::rc::Rc;
use tokio::task::{JoinHandle, spawn_local};

/// A step that has begun.
pub enum Running {
    Get(PendingGet),
    Peek(Reading, Read),
    Write(PendingWrite, SetReply),
    Update(JoinHandle<Answer>),
}

impl Running {
    #[inline(always)]
    pub fn start(commands: &Rc<Commands>, group: &Rc<Group>, key: Key, step: Step) -> Self {
        let (write, condition, reply) = match step {
            Step::Read(Read::Value) => return Self::Get(commands.start_get(group, key)),
            Step::Read(read) => return Self::Peek(commands.start_peek(group, key), read),
            Step::Set(Set { value, ttl: Some(ttl), only_if, reply })
                if reply != SetReply::OldValue =>
            {
                let condition = match only_if {
                    SetIf::Always => Condition::Always,
                    SetIf::Absent => Condition::Absent,
                    SetIf::Present => Condition::Present,
                };
                (Write::set(value, ttl), condition, reply)
            }
            Step::Delete => (Write::Delete, Condition::Always, SetReply::OneOrZero),
            Step::Expire(Expiry::In(ttl), only_if) if only_if == ExpireIf::default() => {
                (Write::Expire { ttl: Some(ttl) }, Condition::Always, SetReply::OneOrZero)
            }
            Step::Increment(by) => (
                Write::Increment { by, digits: Digits::Canonical, ttl: None },
                Condition::Always,
                SetReply::OneOrZero,
            ),
            step => {
                return Self::Update(spawn_local(update(
                    commands.clone(),
                    group.clone(),
                    key,
                    step,
                )));
            }
        };
        Self::Write(commands.start_write(group, key, write, condition), reply)
    }

    #[inline]
    pub async fn finish(self, commands: &Commands) -> Answer {
        match self {
            Self::Get(get) => Ok(Reply::value(
                commands.finish_get(get).await?.into_value().map(|value| value.bytes),
            )),
            Self::Peek(reading, read) => {
                let (value, ttl) = commands
                    .finish_peek(reading)
                    .await?
                    .map(|entry| (entry.value, entry.ttl))
                    .unzip();
                Ok(read.answer(value, ttl.flatten()))
            }
            Self::Write(write, reply) => match commands.finish_write(write).await? {
                Written::Stored { .. } => Ok(reply.to(true, None)),
                Written::NoValue | Written::ConditionFailed => Ok(reply.to(false, None)),
                Written::Deleted { had_value } => {
                    Ok(Reply::yes_or_no(had_value.ok_or_else(Error::deleted_by_an_old_node)?))
                }
                Written::Counted { sum, .. } => Ok(Reply::Integer(sum)),
                Written::NotANumber => Err(not_a_counter()),
                Written::Overflow => Err(overflow()),
            },
            Self::Update(task) => task.await.unwrap_or_else(|_| Err(Refusal::from(Error::InDoubt))),
        }
    }
}

async fn update(commands: Rc<Commands>, group: Rc<Group>, key: Key, step: Step) -> Answer {
    let edit = async |draft: &mut Draft| step.apply(draft, &commands.cache.limits);
    commands.update(&group, key, edit).await?.result
}
