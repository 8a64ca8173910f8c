//! The commands on hashes, sets and sorted sets. Nothing here does I/O.
//!
//! To a node, all three are a table of members, each with a name and a value. Nearly every command
//! is one [step](ringcache_common::table::Step) on that table, together with a [`Form`], which says
//! how the step's result becomes the reply. A new command usually needs only a function that parses
//! its arguments into those two, and a row in the table of commands. Each such function is called
//! after the key has been taken from the arguments.
//!
//! A *packed list* is a sequence of members in one run of bytes, as steps and their results carry
//! them.
//!
//! | module | job |
//! |---|---|
//! | `hashes`, `sets`, `sorted_sets` | parse the commands of each kind of collection |
//! | `sampling` | parses the scans and the random picks, which several kinds have |
//! | `sums` | the increments, which read a member and then write it |
//! | `algebra` | `SUNION`, `SINTER` and `SDIFF` |
//! | `combining` | `SMOVE`, and the commands that store a union, an intersection or a difference |
//! | `scores` | converts a score between text and the bytes of a member's value |
//! | `form` | makes a reply from the result of a step |
//! | `list` | a reply that lists members |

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

pub use algebra::SetOperation;
pub use combining::{Combination, move_member};
pub use form::Form;
pub use list::{Grouping, MemberList};
pub use sampling::{random, scan};
pub use sums::Sum;

use super::action::KeyAction;
use super::args::Args;
use super::reply::Refusal;
use crate::commands::OnMembers;
use bytes::Bytes;
use ringcache_common::link::EntryKind;
use ringcache_common::table::{self, Member, Step, Target};

/// The result of parsing a command's arguments.
type ParsedAction = Result<KeyAction, Refusal>;

/// Returns the action that runs `step` on a collection of this `kind`, and replies in this `form`.
fn step_action(kind: EntryKind, step: Step, form: Form) -> ParsedAction {
    Ok(KeyAction::Members(Box::new(OnMembers { kind, step }), form))
}

/// Takes all the remaining arguments, and returns the packed list that `pack` makes of them.
fn pack_rest(args: &mut Args, pack: impl FnOnce(&[Bytes]) -> Vec<u8>) -> Bytes {
    let list = pack(args.rest());
    args.skip_rest();
    list.into()
}

/// Takes all the remaining arguments, and returns them as a packed list of member names.
fn take_names(args: &mut Args) -> Bytes {
    pack_rest(args, |words| table::pack(words.iter().map(|name| Member::named(name))))
}

/// Returns a step that picks the members with these `names`, and returns the names that it finds.
fn look_up(names: Bytes) -> Step {
    Step::on(Target::Names(names)).with_names()
}

/// `HLEN`, `SCARD` and `ZCARD`.
pub fn count(kind: EntryKind) -> ParsedAction {
    step_action(kind, Step::on(Target::All(())), Form::Count)
}

/// `HEXISTS` and `SISMEMBER`.
pub fn contains(kind: EntryKind, args: &mut Args) -> ParsedAction {
    step_action(kind, look_up(take_names(args)), Form::Count)
}

/// `HDEL`, `SREM` and `ZREM`.
pub fn remove(kind: EntryKind, args: &mut Args) -> ParsedAction {
    step_action(kind, Step::on(Target::Names(take_names(args))).removing(), Form::Count)
}
