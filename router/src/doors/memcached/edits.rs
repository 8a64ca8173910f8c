//! The commands that nodes have no op for, as edits of a draft. Nothing here does I/O.
//!
//! These are `append`, `prepend`, `incr`, `decr`, and a read that leaves a placeholder. An update
//! may run its edit several times.

use super::command::{Action, Arithmetic, Delta, Done, Expiry, Mode, NewCounter, Store};
use crate::commands::Draft;
use crate::data::Limits;
use crate::doors::words::number;
use bytes::Bytes;
use ringcache_common::command::Value;
use ringcache_common::error::Error;
use ringcache_common::link::Flags;
use std::time::Duration;

/// Applies `action` to the draft of its key, and returns the command's result.
pub fn apply(action: &Action, draft: &mut Draft, limits: &Limits) -> Result<Done, Error> {
    // The command counts as a write even if it finds no value. The value may be on a node that is
    // out, and must not come back unchanged when that node returns.
    draft.count_as_write();
    match action {
        Action::Fetch { touch, create } => Ok(fetch(draft, *touch, *create)),
        Action::Store(store) => append_or_prepend(draft, store, limits),
        Action::Arithmetic(change) => Ok(change_counter(draft, change)),
        _ => Ok(Done::Ok),
    }
}

/// Stores a new value, unless `expiry` is past.
fn create(draft: &mut Draft, bytes: Bytes, flags: Flags, expiry: Expiry) {
    if let Some(ttl) = expiry.ttl_for_new_value() {
        draft.set(bytes, ttl, flags);
    }
}

/// Gives the draft's value the expiry `touch`, if there is one. Returns `value` with the TTL that
/// the draft then has, which is zero if the draft is left without a value.
fn apply_touch(draft: &mut Draft, value: Value, touch: Option<Expiry>) -> Value {
    match touch {
        None => {}
        Some(Expiry::Zero) => draft.expire(None),
        Some(Expiry::In(ttl)) => draft.expire(Some(ttl)),
        Some(Expiry::Past) => draft.delete(),
    }
    Value { ttl: if draft.value().is_some() { draft.ttl() } else { Some(Duration::ZERO) }, ..value }
}

/// Reads the value. If there is none and `on_miss` is given, stores a placeholder with that expiry.
fn fetch(draft: &mut Draft, touch: Option<Expiry>, on_miss: Option<Expiry>) -> Done {
    if let Some(value) = draft.current() {
        return Done::Found(apply_touch(draft, value, touch));
    }
    let Some(expiry) = on_miss else { return Done::NotFound };
    let flags = Flags { is_placeholder: true, ..Flags::NONE };
    create(draft, Bytes::new(), flags, expiry);
    Done::Created(apply_touch(
        draft,
        Value { bytes: Bytes::new(), tag: None, ttl: None, flags },
        touch,
    ))
}

/// Appends or prepends to the value, which keeps its flags and its expiry. The result has no tag,
/// since the node makes the tag only when the draft is written.
fn append_or_prepend(draft: &mut Draft, store: &Store, limits: &Limits) -> Result<Done, Error> {
    match (draft.current(), store.create) {
        (Some(entry), _) if store.cas.is_some() && store.cas != entry.tag => {
            return Ok(Done::CasMismatch);
        }
        (Some(entry), _) if store.mode == Mode::Append => {
            draft.modify(limits.joined(&entry.bytes, &store.value)?)
        }
        (Some(entry), _) => draft.modify(limits.joined(&store.value, &entry.bytes)?),
        (None, Some(expiry)) => create(draft, store.value.clone(), store.flags.into(), expiry),
        (None, None) => return Ok(Done::NotStored),
    }
    Ok(Done::Stored(None))
}

fn change_counter(draft: &mut Draft, change: &Arithmetic) -> Done {
    let counter = |sum: u64| Value {
        bytes: sum.to_string().into(),
        tag: None,
        ttl: None,
        flags: Flags::NONE,
    };
    let Some(entry) = draft.current() else {
        let Some(NewCounter { initial, expiry }) = change.create else { return Done::NotFound };
        create(draft, counter(initial).bytes, Flags::NONE, expiry);
        return Done::Created(apply_touch(draft, counter(initial), change.touch));
    };
    // As in memcached, an empty value is reported as not a number, whatever its CAS number is.
    if !entry.bytes.is_empty() && change.cas.is_some() && change.cas != entry.tag {
        return Done::CasMismatch;
    }
    let sum = match (number::<u64>(entry.bytes.trim_ascii()), change.delta) {
        (None, _) => return Done::NotANumber,
        (Some(old), Delta::Up(amount)) => counter(old.wrapping_add(amount)),
        (Some(old), Delta::Down(amount)) => counter(old.saturating_sub(amount)),
    };
    draft.modify(sum.bytes.clone());
    Done::Found(apply_touch(draft, sum, change.touch))
}
