//! Decides whether a command that the door has refused may have been a write of an index.
//!
//! Many clients ignore such an error, and go on to store the entry that the index was to list. No
//! invalidation would find that entry, so a protected group must be emptied. The cache does this
//! for the requests that fail within it. The door must report what it refuses itself, by calling
//! `Commands::note_refused_index`.

use super::reply::{Answer, Refusal, Reply};
use super::several::OnKeys;
use super::table::{self, Control, Kind};
use crate::group::Group;
use bytes::Bytes;

/// The commands that are not served, and that would have stored a sorted set. A sorted set is
/// always an index.
const UNSERVED_INDEX_WRITES: [&str; 2] = ["zdiffstore", "zrangestore"];
/// The commands that store one string. If the value is too large to be parsed, its expiry is
/// unknown, so the write counts as a write of an index only if `index_keys` names the key.
const STRING_WRITES: [&str; 5] = ["set", "setex", "psetex", "setnx", "getset"];

/// Whether a command of this kind may add to an index.
pub fn may_add(kind: Kind) -> bool {
    match kind {
        Kind::Writes(keys) => !matches!(keys, OnKeys::Delete),
        Kind::Script(eval) => !eval.is_read_only,
        Kind::Across(_) | Kind::Control(Control::Exec) => true,
        _ => false,
    }
}

/// Whether a request that was refused before it ran might have added to an index of `group`.
/// `words` may be only the first words of the request.
pub fn may_have_added(words: &[Bytes], group: &Group) -> bool {
    // The request was refused before even its name was parsed, so it may have been any command.
    let Some(name) = words.first() else { return true };
    let is_among =
        |names: &[&str]| names.iter().any(|listed| name.eq_ignore_ascii_case(listed.as_bytes()));
    if is_among(&STRING_WRITES) {
        return words.get(1).is_some_and(|key| group.matches_index_keys(key));
    }
    is_among(&UNSERVED_INDEX_WRITES)
        || table::find(name).is_some_and(|command| may_add(command.kind))
}

/// Returns the first refusal in `answer` that Redis would not have given. The refusal may be the
/// answer itself, or one of a transaction's replies.
pub fn ringcaches_own_refusal_in(answer: &Answer) -> Option<&Refusal> {
    let replies = match answer {
        Err(refusal) => return Some(refusal).filter(|refusal| refusal.is_ringcaches_own()),
        Ok(Reply::Array(replies)) => replies,
        Ok(reply) => std::slice::from_ref(reply),
    };
    replies.iter().find_map(|reply| match reply {
        Reply::Error(refusal) if refusal.is_ringcaches_own() => Some(refusal),
        _ => None,
    })
}
