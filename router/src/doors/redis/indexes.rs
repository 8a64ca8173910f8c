//! Which of the commands that this door refuses by itself may have been writes of an index?

use super::reply::{Answer, Refusal, Reply};
use super::several::OnKeys;
use super::table::{self, Control, Kind};
use crate::group::Group;
use bytes::Bytes;

/// The commands that store a sorted set, which is an index, and that are not served.
const ADDING_MEMBERS: [&str; 2] = ["zdiffstore", "zrangestore"];
/// A string that is too large to be read is taken for an index only if `index_keys` names it.
const STORING_A_STRING: [&str; 5] = ["set", "setex", "psetex", "setnx", "getset"];

/// Whether a command of this kind can add to an index.
pub fn may_add(kind: Kind) -> bool {
    match kind {
        Kind::Writes(keys) => !matches!(keys, OnKeys::Delete),
        Kind::Script(eval) => !eval.is_read_only,
        Kind::Across(_) | Kind::Control(Control::Exec) => true,
        _ => false,
    }
}

/// The same for a request in `group` that begins with `words`, and was refused before it ran.
pub fn may_have_added(words: &[Bytes], group: &Group) -> bool {
    // It had too many words for any to be read.
    let Some(name) = words.first() else { return true };
    let is_among = |names: &[&str]| names.iter().any(|it| name.eq_ignore_ascii_case(it.as_bytes()));
    if is_among(&STORING_A_STRING) {
        return words.get(1).is_some_and(|key| group.names_as_index(key));
    }
    is_among(&ADDING_MEMBERS) || table::find(name).is_some_and(|command| may_add(command.kind))
}

/// A refusal that Redis would not have given: `answer` itself, or one among a transaction's replies.
pub fn own_refusal_in(answer: &Answer) -> Option<&Refusal> {
    let replies = match answer {
        Err(refusal) => return Some(refusal).filter(|it| it.is_ringcaches_own()),
        Ok(Reply::Array(replies)) => replies,
        Ok(reply) => std::slice::from_ref(reply),
    };
    replies.iter().find_map(|reply| match reply {
        Reply::Error(refusal) if refusal.is_ringcaches_own() => Some(refusal),
        _ => None,
    })
}
