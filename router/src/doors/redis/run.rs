//! Runs a step on the cache: as one op where a node has one for it, and else as an update.

use super::reply::{Answer, Refusal, Reply};
use super::step::{ExpireIf, Expiry, Read, Set, SetIf, SetReply, Step, not_a_counter};
use crate::commands::{
    AndThen, Commands, Draft, PendingGet, PendingGetAnd, PendingUpdate, PendingWrite,
};
use crate::data::{Lead, Reading};
use crate::group::Group;
use ringcache_common::command::{Lookup, Write, Written};
use ringcache_common::error::Error;
use ringcache_common::key::Key;
use ringcache_common::link::{Condition, Digits};
use std::rc::Rc;
use std::time::{Duration, Instant};

/// After a step that took this long, as one on a large hash can, the thread serves others first.
const LONG_STEP: Duration = Duration::from_micros(100);

/// A step that has begun.
pub enum Running {
    Get(PendingGet),
    Peek(Reading, Read),
    Write(PendingWrite, SetReply),
    GetAnd(Box<PendingGetAnd>),
    Update(PendingUpdate<Answer>),
}

/// Whether no node has an op for it.
#[inline]
fn is_an_update(step: &Step) -> bool {
    match step {
        Step::Read(_) | Step::Delete | Step::Increment(_) => false,
        Step::GetAndDelete | Step::GetAndExpire(_) => false,
        Step::Set(set) => set.ttl.is_none() || set.reply == SetReply::OldValue,
        Step::Expire(expiry, only_if) => {
            !matches!(expiry, Expiry::In(_)) || *only_if != ExpireIf::default()
        }
        Step::Persist | Step::Append(_) | Step::SetRange { .. } | Step::IncrementByFloat(_) => true,
        Step::EditHash(_) => true,
    }
}

impl Running {
    /// Whether `step` can begin now, and still run after this one.
    pub fn can_lead(&self, step: &Step, group: &Group) -> bool {
        match step {
            Step::Read(Read::Value) if group.origin.is_some() => false,
            // It joins that update, as when a hash is set and given its expiry.
            Step::Expire(..) if self.is_an_update() => true,
            _ if is_an_update(step) => self.is_an_update(),
            _ => self.lead().is_some(),
        }
    }

    pub fn is_an_update(&self) -> bool {
        matches!(self, Self::Update(_))
    }

    fn lead(&self) -> Option<Lead<'_>> {
        match self {
            Self::Get(get) => get.lead(),
            Self::Peek(reading, _) => reading.lead(),
            Self::Write(write, _) => write.lead(),
            Self::GetAnd(get) => get.lead(),
            Self::Update(_) => None,
        }
    }

    /// It runs after `earlier`, which must be able to [lead](Self::can_lead) it.
    #[inline(always)]
    pub fn start(
        commands: &Commands,
        group: &Rc<Group>,
        key: Key,
        step: Step,
        earlier: Option<&Self>,
    ) -> Self {
        let lead = earlier.and_then(Self::lead);
        let get_and =
            |key, then| Self::GetAnd(Box::new(commands.start_get_and(lead, group, key, then)));
        let (write, condition, reply) = match step {
            _ if is_an_update(&step) || earlier.is_some_and(Self::is_an_update) => {
                return Self::update(commands, group, key, step);
            }
            Step::Read(Read::Value) => {
                return Self::Get(commands.start_get_after(lead, group, key));
            }
            Step::Read(read) => {
                return Self::Peek(commands.start_peek_after(lead, group, key), read);
            }
            Step::GetAndDelete | Step::GetAndExpire(Expiry::Past) => {
                return get_and(key, AndThen::Delete);
            }
            Step::GetAndExpire(Expiry::In(ttl)) => return get_and(key, AndThen::Expire(Some(ttl))),
            Step::GetAndExpire(Expiry::Never) => return get_and(key, AndThen::Expire(None)),
            Step::Set(Set { value, ttl: Some(ttl), only_if, reply }) => {
                let condition = match only_if {
                    SetIf::Always => Condition::Always,
                    SetIf::Absent => Condition::Absent,
                    SetIf::Present => Condition::Present,
                };
                (Write::set(value, ttl), condition, reply)
            }
            Step::Delete => (Write::Delete, Condition::Always, SetReply::OneOrZero),
            Step::Expire(Expiry::In(ttl), _) => {
                (Write::Expire { ttl: Some(ttl) }, Condition::Always, SetReply::OneOrZero)
            }
            Step::Increment(by) => (
                Write::Increment { by, digits: Digits::Canonical, ttl: None },
                Condition::Always,
                SetReply::OneOrZero,
            ),
            step => return Self::update(commands, group, key, step),
        };
        Self::Write(commands.start_write_after(lead, group, key, write, condition), reply)
    }

    fn update(commands: &Commands, group: &Rc<Group>, key: Key, step: Step) -> Self {
        let limits = commands.cache.limits.clone();
        let edit = async move |draft: &mut Draft| step.apply(draft, &limits);
        Self::Update(commands.start_update(group, key, edit))
    }

    #[inline]
    pub async fn finish(self, commands: &Commands) -> Answer {
        match self {
            Self::Get(get) => answer_for(commands.finish_get(get).await?),
            Self::Peek(reading, read) => match commands.finish_peek(reading).await? {
                Some(entry) => {
                    fairly(|| read.answer(Some((&entry.value, entry.flags)), entry.ttl)).await
                }
                None => read.answer(None, None),
            },
            Self::Write(write, reply) => match commands.finish_write(write).await? {
                Written::Stored { .. } => Ok(reply.to(true, None)),
                Written::NoValue | Written::ConditionFailed => Ok(reply.to(false, None)),
                Written::Deleted { had_value } => {
                    Ok(Reply::yes_or_no(had_value.ok_or_else(Error::deleted_by_an_old_node)?))
                }
                Written::Counted { sum, .. } => Ok(Reply::Integer(sum)),
                Written::NotANumber => Err(not_a_counter()),
                Written::Overflow => Err(Refusal::overflow()),
                Written::WrongKind => Err(Refusal::wrong_type()),
            },
            Self::GetAnd(get) => answer_for(Box::pin(commands.finish_get_and(*get)).await?),
            Self::Update(update) => update.finish().await?.result,
        }
    }
}

#[inline]
fn answer_for(lookup: Lookup) -> Answer {
    match lookup {
        Lookup::WrongKind => Err(Refusal::wrong_type()),
        lookup => Ok(Reply::value(lookup.into_value().map(|value| value.bytes))),
    }
}

/// Does a step's work, of which one client may have queued much.
pub async fn fairly(work: impl FnOnce() -> Answer) -> Answer {
    let (began, answer) = (Instant::now(), work());
    if began.elapsed() > LONG_STEP {
        tokio::task::yield_now().await;
    }
    answer
}
