//! Hashes, sets and sorted sets. Nearly every command is one [step](ringcache_common::table::Step) on
//! the collection's table, and a *form* that makes the reply from the step's result. Nothing here does I/O.
//!
//! | module | job |
//! |---|---|
//! | `hashes`, `sets`, `sorted_sets` | read the arguments of each kind's commands |
//! | `sampling` | the same for the scans and the random picks, which all kinds have |
//! | `sums` | the increments, which read a member and then put it |
//! | `algebra` | `SUNION`, `SINTER` and `SDIFF` |
//! | `combining` | `SMOVE`, and the commands that store a union, an intersection or a difference |
//! | `scores` | a score as text, and as the bytes of a value |
//! | `form`, `list` | replies, and a reply that lists members |

mod algebra;
mod combining;
mod form;
pub mod hashes;
mod list;
mod sampling;
pub mod scores;
pub mod sets;
pub mod sorted_sets;
mod sums;

pub use algebra::Algebra;
pub use combining::{Combination, move_member};
pub use form::Form;
pub use list::{Grouping, MemberList};
pub use sampling::{random, scan};
pub use sums::Sum;

use super::args::Args;
use super::reply::Refusal;
use super::step::Step;
use crate::commands::OnMembers;
use bytes::Bytes;
use ringcache_common::link::EntryKind;
use ringcache_common::table::{self, Member, Target};

/// What the reader of a command's arguments returns.
type Parsed = Result<Step, Refusal>;

fn command(kind: EntryKind, step: table::Step, form: Form) -> Parsed {
    Ok(Step::Members(Box::new(OnMembers { kind, step }), form))
}

/// Packs members that come from `args`, and takes all the arguments that are left.
fn packed(args: &mut Args, members: impl FnOnce(&[Bytes]) -> Vec<u8>) -> Bytes {
    let list = members(args.rest());
    args.skip_rest();
    list.into()
}

/// The arguments that are left, as the names of members.
fn names(args: &mut Args) -> Bytes {
    packed(args, |words| table::pack(words.iter().map(|name| Member::named(name))))
}

/// A step that finds out which of `names` are members.
fn look_up(names: Bytes) -> table::Step {
    table::Step::on(Target::Names(names)).with_names()
}

/// `HLEN`, `SCARD` and `ZCARD`.
pub fn count(kind: EntryKind) -> Parsed {
    command(kind, table::Step::on(Target::All(())), Form::Count)
}

/// `HEXISTS` and `SISMEMBER`.
pub fn contains(kind: EntryKind, args: &mut Args) -> Parsed {
    command(kind, look_up(names(args)), Form::Count)
}

/// `HDEL`, `SREM` and `ZREM`.
pub fn remove(kind: EntryKind, args: &mut Args) -> Parsed {
    command(kind, table::Step::on(Target::Names(names(args))).removing(), Form::Count)
}
