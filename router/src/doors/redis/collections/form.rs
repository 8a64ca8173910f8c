//! Makes a command's reply from the result of its step on a collection's table.

use super::list::{Layout, MemberList, ValueFormat};
use crate::commands::{Members, Pattern};
use crate::doors::redis::reply::{Answer, Refusal, Reply};
use bytes::Bytes;
use ringcache_common::budget::{Budget, SMALL};
use ringcache_common::error::Error;
use ringcache_common::table::{self, Member, StepResult};

/// The most work, as `Pattern::cost` counts it, that matching one page of a scan may take. A
/// costlier scan is refused.
const MAX_MATCHING: usize = 1 << 24;

/// How the result of a step becomes a reply.
#[derive(Clone, Debug)]
// With a tag of a whole word, moving the enum copies whole words, which is faster.
#[repr(u64)]
pub enum Form {
    /// `OK`, whatever the result is.
    Ok,
    /// The number of members that the step picked or, for a put, added.
    Count,
    /// The number of members that a put added or changed.
    CountOfChanges,
    /// The member's rank, or null if there is no such member.
    Rank,
    /// The name of the one member that was picked, or null if there is none.
    Name,
    /// The value of the one member that was picked, or null if there is none.
    Value(ValueFormat),
    /// The length in bytes of the picked member's value, or 0 if there is no such member.
    ValueLength,
    /// An array with one item for each name in this packed list. With a format, the item is the
    /// member's value or null. Without a format, it is 1 if the member exists, and otherwise 0.
    Each(Bytes, Option<ValueFormat>),
    /// All the members that were picked.
    List(Layout),
    /// The next cursor, and the picked members whose names match the pattern, if there is one.
    Scan(Layout, Option<Box<Pattern>>),
    /// A refusal if the collection exists, and a fixed reply if the key is missing.
    RefusalUnlessMissing(Box<DeferredRefusal>),
}

/// The answer to a bad argument that Redis looks at only once it has found a collection.
#[derive(Clone, Debug)]
pub struct DeferredRefusal {
    /// The answer if the key has a collection of the right kind.
    pub refusal: Refusal,
    /// The answer if the key is missing.
    pub reply_if_missing: Reply,
}

impl Form {
    /// Returns the reply for the step's result. Fails if the key has another kind of value, or if a
    /// long reply does not fit in the budget.
    #[inline]
    pub fn answer(&self, members: Members, budget: &Budget) -> Answer {
        let Members::Found(found) = members else { return Err(Refusal::wrong_type()) };
        let first = || found.members().next();
        Ok(match self {
            Self::Ok => Reply::OK,
            Self::Count => Reply::Integer(found.count.into()),
            Self::CountOfChanges => {
                Reply::Integer(i64::from(found.count) + i64::from(found.number))
            }
            Self::Rank if found.count == 0 => Reply::Null,
            Self::Rank => Reply::Integer(found.number.into()),
            Self::Name => Reply::value(first().map(|member| found.members.slice_ref(member.name))),
            Self::Value(format) => {
                first().map_or(Reply::Null, |member| format.reply(member.value, &found.members))
            }
            Self::ValueLength => {
                Reply::Integer(first().map_or(0, |member| member.value.len() as i64))
            }
            Self::Each(names, format) => reply_for_each_name(names, *format, &found),
            Self::List(layout) => list_reply(found.members, *layout, budget)?,
            Self::Scan(layout, pattern) => {
                let members = match pattern {
                    Some(pattern) => matching_members(&found, pattern, budget)?,
                    None => found.members,
                };
                let cursor = Reply::bulk(found.number.to_string());
                Reply::Array(vec![cursor, list_reply(members, *layout, budget)?])
            }
            Self::RefusalUnlessMissing(deferred) if found.count > 0 => {
                return Err(deferred.refusal.clone());
            }
            Self::RefusalUnlessMissing(deferred) => deferred.reply_if_missing.clone(),
        })
    }
}

/// Returns a reply that lists the members in `packed`. Fails if the budget could not cover writing
/// the reply now. This is only a check: the reservation is dropped at once, and the output charges
/// the bytes when they are written.
pub fn list_reply(packed: Bytes, layout: Layout, budget: &Budget) -> Answer {
    let list = MemberList::new(packed, layout);
    if list.written_size() > SMALL {
        budget.reserve(list.written_size())?;
    }
    Ok(Reply::Members(list))
}

/// Returns the reply of [`Form::Each`]. The `found` members are in the order of `names`, so one
/// pass pairs them up.
fn reply_for_each_name(names: &[u8], format: Option<ValueFormat>, found: &StepResult) -> Reply {
    let mut members = found.members().peekable();
    let reply = |Member { name, .. }| match (members.next_if(|next| next.name == name), format) {
        (member, None) => Reply::yes_or_no(member.is_some()),
        (Some(member), Some(format)) => format.reply(member.value, &found.members),
        (None, Some(_)) => Reply::Null,
    };
    Reply::Array(table::Members::of(names).map(reply).collect())
}

/// Returns the `found` members whose names match `pattern`, as a packed list that is charged to
/// `budget`.
fn matching_members(
    found: &StepResult,
    pattern: &Pattern,
    budget: &Budget,
) -> Result<Bytes, Error> {
    if found.members().map(|member| pattern.cost(member.name)).sum::<usize>() > MAX_MATCHING {
        return Err(Error::TooLarge("the pattern is too costly for so many names".into()));
    }
    let reservation = budget.reserve(found.members.len() as u64)?;
    let mut matches = Vec::new();
    for member in found.members().filter(|member| pattern.matches(member.name)) {
        member.write(&mut matches);
    }
    drop(reservation);
    Ok(budget.charge(matches.capacity() as u64).attach(matches))
}
