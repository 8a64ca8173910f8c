//! What the commands that no node has an op for do to an entry. Nothing here does I/O.

use super::command::{Action, Count, Delta, Done, Expiry, Mode, Store};
use crate::commands::Draft;
use crate::data::Limits;
use crate::doors::words::number;
use bytes::Bytes;
use ringcache_common::command::Value;
use ringcache_common::error::Error;
use ringcache_common::link::Flags;

pub fn apply(action: &Action, draft: &mut Draft, limits: &Limits) -> Result<Done, Error> {
    // Even if it finds nothing: the value may be on a node that is out.
    draft.count_as_write();
    match action {
        Action::Fetch { touch, create } => Ok(fetch(draft, *touch, *create)),
        Action::Store(store) => join(draft, store, limits),
        Action::Count(change) => Ok(count(draft, change)),
        _ => Ok(Done::Ok),
    }
}

fn create(draft: &mut Draft, bytes: Bytes, flags: Flags, expiry: Expiry) {
    if let Some(ttl) = expiry.of_new_value() {
        draft.set(bytes, ttl, flags);
    }
}

/// Applies `touch`, and returns `value` with the TTL that it then has.
fn touched(draft: &mut Draft, value: Value, touch: Option<Expiry>) -> Value {
    match touch {
        None => {}
        Some(Expiry::None) => draft.expire(None),
        Some(Expiry::In(ttl)) => draft.expire(Some(ttl)),
        Some(Expiry::Past) => draft.delete(),
    }
    Value {
        ttl: if draft.value().is_some() { draft.ttl() } else { Some(Default::default()) },
        ..value
    }
}

fn fetch(draft: &mut Draft, touch: Option<Expiry>, on_miss: Option<Expiry>) -> Done {
    if let Some(value) = draft.current() {
        return Done::Found(touched(draft, value, touch));
    }
    let Some(expiry) = on_miss else { return Done::NotFound };
    let flags = Flags { is_placeholder: true, ..Flags::NONE };
    create(draft, Bytes::new(), flags, expiry);
    Done::Created(touched(draft, Value { bytes: Bytes::new(), tag: None, ttl: None, flags }, touch))
}

/// `append` and `prepend`.
fn join(draft: &mut Draft, store: &Store, limits: &Limits) -> Result<Done, Error> {
    match (draft.current(), store.create) {
        (Some(entry), _) if store.cas.is_some() && store.cas != entry.tag => {
            return Ok(Done::Changed);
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

fn count(draft: &mut Draft, change: &Count) -> Done {
    let counter = |sum: u64| Value {
        bytes: sum.to_string().into(),
        tag: None,
        ttl: None,
        flags: Flags::NONE,
    };
    let Some(entry) = draft.current() else {
        let Some((initial, expiry)) = change.create else { return Done::NotFound };
        create(draft, counter(initial).bytes, Flags::NONE, expiry);
        return Done::Created(touched(draft, counter(initial), change.touch));
    };
    // memcached looks for an empty value first.
    if !entry.bytes.is_empty() && change.cas.is_some() && change.cas != entry.tag {
        return Done::Changed;
    }
    let sum = match (number::<u64>(entry.bytes.trim_ascii()), change.delta) {
        (None, _) => return Done::NotANumber,
        (Some(old), Delta::Up(amount)) => counter(old.wrapping_add(amount)),
        (Some(old), Delta::Down(amount)) => counter(old.saturating_sub(amount)),
    };
    draft.modify(sum.bytes.clone());
    Done::Found(touched(draft, sum, change.touch))
}
