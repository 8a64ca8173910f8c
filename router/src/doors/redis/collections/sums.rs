//! The increments of a member: `HINCRBY`, `HINCRBYFLOAT`, `ZINCRBY` and `ZADD ... INCR`.
//!
//! A table's values are only bytes to a node. An increment is therefore an update with two steps:
//! the router reads the member, adds to it, and puts the sum back.

use super::sorted_sets::AddOptions;
use super::{look_up, scores};
use crate::commands::{Draft, Members, OnMembers};
use crate::data::Limits;
use crate::doors::redis::action::KeyAction;
use crate::doors::redis::args::integer;
use crate::doors::redis::float;
use crate::doors::redis::reply::{Answer, Refusal, Reply};
use bytes::Bytes;
use ringcache_common::link::EntryKind;
use ringcache_common::table::{Member, Put, Step, Target, pack};

/// An increment of one member.
#[derive(Clone, Debug)]
pub struct Sum {
    /// The member's name.
    pub name: Bytes,
    pub addend: Addend,
}

/// The amount to add, whose type also says how the old value is read.
#[derive(Clone, Copy, Debug)]
pub enum Addend {
    /// `HINCRBY`: the field's value is a decimal integer.
    Integer(i64),
    /// `HINCRBYFLOAT`: the field's value is a decimal number.
    Float(float::Number),
    /// `ZINCRBY` or `ZADD ... INCR`: the member's value is an encoded score.
    Score(f64, AddOptions),
}

impl From<Sum> for KeyAction {
    fn from(sum: Sum) -> Self {
        Self::AddToMember(Box::new(sum))
    }
}

impl Sum {
    /// Returns the kind of collection that the increment works on.
    pub fn kind(&self) -> EntryKind {
        if matches!(self.addend, Addend::Score(..)) {
            EntryKind::SortedSet
        } else {
            EntryKind::Hash
        }
    }

    /// Increments the member in `draft`, and returns the new number. Returns null, and changes
    /// nothing, if an option of `ZADD` rules the change out.
    pub fn apply(&self, draft: &mut Draft, limits: &Limits) -> Answer {
        let kind = self.kind();
        let is_a_score = matches!(self.addend, Addend::Score(..));
        let pack_member =
            |value: &[u8]| pack([Member { name: &self.name, value }].into_iter()).into();

        let step = look_up(pack_member(&[])).with_values();
        let Members::Found(found) = draft.run(&OnMembers { kind, step }, limits)? else {
            return Err(Refusal::wrong_type());
        };
        let old = found.members().next().map(|member| member.value);
        let Some((value, reply)) = self.addend.add_to(old)? else { return Ok(Reply::Null) };
        let put = Put { members: pack_member(&value), skips_equal: is_a_score, ..Put::default() };
        draft.run(&OnMembers { kind, step: Step::on(Target::Put(put)) }, limits)?;
        Ok(reply)
    }
}

impl Addend {
    /// Adds to the `old` value, which is `None` for a new member. Returns the member's new value
    /// and the command's reply, or `None` if an option of `ZADD` rules the change out.
    fn add_to(self, old: Option<&[u8]>) -> Result<Option<(Vec<u8>, Reply)>, Refusal> {
        Ok(Some(match self {
            Self::Integer(by) => {
                let not_an_integer = || Refusal::new("hash value is not an integer").conflict();
                let old = old.map_or(Some(0), integer).ok_or_else(not_an_integer)?;
                let sum = old.checked_add(by).ok_or_else(Refusal::overflow)?;
                (sum.to_string().into(), Reply::Integer(sum))
            }
            Self::Float(by) => {
                let old = float::Number::parse(old.unwrap_or(b"0"))
                    .map_err(|_| Refusal::new("hash value is not a float").conflict())?;
                let sum = old.plus(by)?;
                (sum.clone().into(), Reply::bulk(sum))
            }
            Self::Score(by, options) => {
                let Some(sum) = new_score(old.map(scores::decode), by, options)? else {
                    return Ok(None);
                };
                (scores::encode(sum).to_vec(), Reply::Double(scores::text(sum)))
            }
        }))
    }
}

/// Returns the member's score after adding `by`, or `None` if `options` rule the change out.
fn new_score(old: Option<f64>, by: f64, options: AddOptions) -> Result<Option<f64>, Refusal> {
    // Adding 0.0 turns -0.0 into 0.0, which is how the score is stored.
    let Some(old) = old else { return Ok(Some(by + 0.0).filter(|_| !options.only_old)) };
    match old + by {
        _ if options.only_new => Ok(None),
        sum if sum.is_nan() => {
            Err(Refusal::new("resulting score is not a number (NaN)").conflict())
        }
        sum if options.only_higher && sum <= old || options.only_lower && sum >= old => Ok(None),
        sum => Ok(Some(sum)),
    }
}
