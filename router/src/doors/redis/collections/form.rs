//! Makes a command's reply from the result of its step.

use super::list::{Layout, MemberList, Shown};
use crate::commands::{Members, Pattern};
use crate::doors::redis::reply::{Answer, Refusal, Reply};
use bytes::Bytes;
use ringcache_common::budget::{Budget, SMALL};
use ringcache_common::error::Error;
use ringcache_common::table::{self, Member, StepResult};

/// The most steps that the pattern of a scan may take.
const MAX_MATCHING: usize = 1 << 24;

#[derive(Clone, Debug)]
pub enum Form {
    Ok,
    /// How many members were picked, or added.
    Count,
    /// How many were added or changed.
    CountOfChanges,
    Rank,
    /// The name of the one member, or null.
    Name,
    /// Its value, or null.
    Value(Shown),
    ValueLength,
    /// For each name of this packed list, the member's value or null. With no `Shown`, 1 or 0.
    Each(Bytes, Option<Shown>),
    List(Layout),
    /// The next cursor, and the members that match.
    Scan(Layout, Option<Box<Pattern>>),
    /// Redis looks at some arguments only once it has found a collection. The reply is for when it
    /// finds none.
    RefusalOrElse(Box<(Refusal, Reply)>),
}

impl Form {
    /// A long reply is made only if there is room to write it.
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
            Self::Value(shown) => {
                first().map_or(Reply::Null, |member| shown.reply(member.value, &found.members))
            }
            Self::ValueLength => Reply::Integer(first().map_or(0, |it| it.value.len() as i64)),
            Self::Each(names, shown) => each(names, *shown, &found),
            Self::List(layout) => list(found.members, *layout, budget)?,
            Self::Scan(layout, pattern) => {
                let members = match pattern {
                    Some(pattern) => matching(&found, pattern, budget)?,
                    None => found.members,
                };
                let cursor = Reply::bulk(found.number.to_string());
                Reply::Array(vec![cursor, list(members, *layout, budget)?])
            }
            Self::RefusalOrElse(both) if found.count > 0 => return Err(both.0.clone()),
            Self::RefusalOrElse(both) => both.1.clone(),
        })
    }
}

pub fn list(packed: Bytes, layout: Layout, budget: &Budget) -> Answer {
    let list = MemberList::new(packed, layout);
    if list.written_size() > SMALL {
        budget.reserve(list.written_size())?;
    }
    Ok(Reply::Members(list))
}

/// The members that were `found` are in the order of `names`.
fn each(names: &[u8], shown: Option<Shown>, found: &StepResult) -> Reply {
    let mut members = found.members().peekable();
    let reply = |Member { name, .. }| match (members.next_if(|next| next.name == name), shown) {
        (member, None) => Reply::yes_or_no(member.is_some()),
        (Some(member), Some(shown)) => shown.reply(member.value, &found.members),
        (None, Some(_)) => Reply::Null,
    };
    Reply::Array(table::Members::of(names).map(reply).collect())
}

fn matching(found: &StepResult, pattern: &Pattern, budget: &Budget) -> Result<Bytes, Error> {
    if found.members().map(|member| pattern.cost(member.name)).sum::<usize>() > MAX_MATCHING {
        return Err(Error::TooLarge("the pattern is too costly for so many names".into()));
    }
    let (held, mut matches) = (budget.reserve(found.members.len() as u64)?, Vec::new());
    found.members().filter(|it| pattern.matches(it.name)).for_each(|it| it.write(&mut matches));
    drop(held);
    Ok(budget.charge(matches.capacity() as u64).attach(matches))
}
