//! The format of `POST /admin/import`, by which `ringcache-router import` sends entries to a
//! router.
//!
//! A request is the byte [`FORMAT`], followed by a packed list of [`Member`]s, one for each entry.
//! A member's name is the entry's key. A member's value has three parts:
//!
//! | bytes | contents |
//! |---|---|
//! | 1 | the entry's kind, as its index in [`KINDS`] |
//! | 8 | the TTL in milliseconds, little-endian, or 0 for no TTL |
//! | the rest | the string, or the collection's members as a packed list |
//!
//! The reply is a [`Receipt`] as JSON.

use crate::commands::ImportEntry;
use bytes::Bytes;
use ringcache_common::error::Error;
use ringcache_common::link::EntryKind;
use ringcache_common::table::{Member, Members};
use ringcache_common::units::MAX_DURATION;
use serde::{Deserialize, Serialize};
use std::time::Duration;

/// The version of the format. A request with another first byte is refused.
const FORMAT: u8 = 1;
/// The kinds of entries, in the order of their numbers in a request.
const KINDS: [EntryKind; 4] =
    [EntryKind::String, EntryKind::Hash, EntryKind::Set, EntryKind::SortedSet];

/// A request with more entries than this is refused.
pub const MAX_ENTRIES: usize = 4096;
/// A request is refused if it is larger than this many bytes plus the router's `--max-value`.
pub const MAX_BYTES: u64 = 4 << 20;

/// The router's reply to one request.
#[derive(Debug, Serialize, Deserialize)]
pub struct Receipt {
    /// The name of the group that the entries were for.
    pub group: String,
    /// Whether the group has `protect_indexes`.
    pub is_protected: bool,
    /// The group's `index_keys`.
    pub index_keys: Vec<String>,
    /// The serial number of the router's view. The import passes the first one back with each later
    /// request, as the parameter `since`. The router refuses the request if the group is protected
    /// and has been emptied since that view: the indexes that were copied earlier are gone, so no
    /// invalidation would find the entries that follow.
    pub view_serial: u32,
    /// The router's `--max-value`, in bytes.
    pub max_value: u64,
    /// How many of the entries were stored.
    pub copied: u64,
    /// How many of the entries were left out because their keys had values already.
    pub already_here: u64,
    pub failures: Vec<Failure>,
}

/// An entry that the router could not store.
#[derive(Debug, Serialize, Deserialize)]
pub struct Failure {
    /// The entry's index in the request.
    pub at: usize,
    pub cause: String,
    /// Whether the cause is temporary, so that the entry should be sent again.
    pub may_work_later: bool,
}

/// Builds the body of a request. A TTL under 1 ms is sent as 1 ms, since 0 means no TTL.
pub fn encode<'a>(entries: impl Iterator<Item = &'a ImportEntry>) -> Bytes {
    let mut body = vec![FORMAT];
    let mut value = Vec::new();
    for ImportEntry { key, kind, content, ttl } in entries {
        let ttl_ms = ttl.map_or(0, |ttl| (ttl.as_millis() as u64).max(1));
        value.clear();
        value.extend(KINDS.iter().position(|other| other == kind).map(|index| index as u8));
        value.extend(ttl_ms.to_le_bytes());
        value.extend_from_slice(content);
        Member { name: key, value: &value }.write(&mut body);
    }
    body.into()
}

/// Parses the body of a request. The entries share the memory of `body`.
pub fn decode(body: &Bytes) -> Result<Vec<ImportEntry>, Error> {
    let [FORMAT, list @ ..] = &body[..] else {
        let cause =
            "this is not the format of an import: use the subcommand of this router's version";
        return Err(Error::Invalid(cause.into()));
    };
    let decode_entry = |Member { name, value }| {
        let (&kind, rest) = value.split_first()?;
        let (&ttl_ms, content) = rest.split_first_chunk()?;
        let ttl = Duration::from_millis(u64::from_le_bytes(ttl_ms)).min(MAX_DURATION);
        Some(ImportEntry {
            key: body.slice_ref(name),
            kind: *KINDS.get(usize::from(kind))?,
            content: body.slice_ref(content),
            ttl: Some(ttl).filter(|ttl| !ttl.is_zero()),
        })
    };
    let members = Members::of(list).take(MAX_ENTRIES);
    // Bytes are left over if the list is damaged or has too many members.
    let has_read_all = members.clone().map(Member::size).sum::<usize>() == list.len();
    members.map(decode_entry).collect::<Option<_>>().filter(|_| has_read_all).ok_or_else(|| {
        Error::Invalid(format!("the import is damaged, or has over {MAX_ENTRIES} entries"))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    const PINNED: &[u8] =
        b"\x01\x01k\x0a\x00\xe8\x03\0\0\0\0\0\0v\x01s\x0c\x02\0\0\0\0\0\0\0\0\x01m\0";

    #[test]
    fn the_format_is_pinned() {
        let ttl = Some(Duration::from_secs(1));
        let entries = [
            ImportEntry { key: "k".into(), kind: EntryKind::String, content: "v".into(), ttl },
            ImportEntry {
                key: "s".into(),
                kind: EntryKind::Set,
                content: "\x01m\0".into(),
                ttl: None,
            },
        ];
        assert_eq!(encode(entries.iter()), PINNED);
        assert_eq!(decode(&PINNED.into()).unwrap(), entries);
    }

    #[test]
    fn a_damaged_request_is_refused_or_reads_back_as_it_is() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..20_000 {
            let mut body = PINNED[..random.usize(1..=PINNED.len())].to_vec();
            let at = random.usize(..body.len());
            body[at] = random.u8(..16);
            if let Ok(entries) = decode(&body.clone().into()) {
                assert_eq!(encode(entries.iter()).len(), body.len());
            }
        }
    }
}
