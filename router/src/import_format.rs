//! What `ringcache-router import` and `POST /admin/import` send to each other.
//!
//! A request is the byte [`FORMAT`], and then a packed list with a member for each entry. The member's
//! name is the key. Its value is a byte for the kind, the TTL in milliseconds as 8 bytes with the lowest
//! first, or 0 for none, and then the content. The reply is a [`Receipt`] as JSON.

use crate::commands::ImportEntry;
use bytes::Bytes;
use ringcache_common::error::Error;
use ringcache_common::link::EntryKind;
use ringcache_common::table::{Member, Members};
use ringcache_common::units::MAX_DURATION;
use serde::{Deserialize, Serialize};
use std::time::Duration;

const FORMAT: u8 = 1;
/// A kind's byte is its position here.
const KINDS: [EntryKind; 4] =
    [EntryKind::String, EntryKind::Hash, EntryKind::Set, EntryKind::SortedSet];

/// The most entries in a request.
pub const MAX_PARCELS: usize = 4096;
/// The most bytes of a request, besides one value of the largest size.
pub const MAX_BYTES: u64 = 4 << 20;

#[derive(Debug, Serialize, Deserialize)]
pub struct Receipt {
    pub group: String,
    pub is_protected: bool,
    /// The serial of the router's view. Given back as the parameter `since`, it has a request refused if a
    /// protected group has been emptied since: the entries would be without the indexes that were copied before.
    pub view_serial: u32,
    /// The router's `--max-value`.
    pub max_value: u64,
    pub copied: u64,
    pub already_here: u64,
    pub failures: Vec<Failure>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Failure {
    /// The entry's position in the request.
    pub at: usize,
    pub cause: String,
    pub may_work_later: bool,
}

pub fn encode<'a>(parcels: impl Iterator<Item = &'a ImportEntry>) -> Bytes {
    let (mut body, mut value) = (vec![FORMAT], Vec::new());
    for ImportEntry { key, kind, content, ttl } in parcels {
        let ttl_ms = ttl.map_or(0, |ttl| (ttl.as_millis() as u64).max(1));
        value.clear();
        value.extend(KINDS.iter().position(|other| other == kind).map(|at| at as u8));
        value.extend(ttl_ms.to_le_bytes());
        value.extend_from_slice(content);
        Member { name: key, value: &value }.write(&mut body);
    }
    body.into()
}

pub fn decode(body: &Bytes) -> Result<Vec<ImportEntry>, Error> {
    let [FORMAT, list @ ..] = &body[..] else {
        let cause =
            "this is not the format of an import: use the subcommand of this router's version";
        return Err(Error::Invalid(cause.into()));
    };
    let parcel = |Member { name, value }| {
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
    let members = Members::of(list).take(MAX_PARCELS);
    let is_whole = members.clone().map(Member::size).sum::<usize>() == list.len();
    members.map(parcel).collect::<Option<_>>().filter(|_| is_whole).ok_or_else(|| {
        Error::Invalid(format!("the import is damaged, or has over {MAX_PARCELS} entries"))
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
        let parcels = [
            ImportEntry { key: "k".into(), kind: EntryKind::String, content: "v".into(), ttl },
            ImportEntry {
                key: "s".into(),
                kind: EntryKind::Set,
                content: "\x01m\0".into(),
                ttl: None,
            },
        ];
        assert_eq!(encode(parcels.iter()), PINNED);
        assert_eq!(decode(&PINNED.into()).unwrap(), parcels);
    }

    #[test]
    fn a_damaged_request_is_refused_or_reads_back_as_it_is() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..20_000 {
            let mut body = PINNED[..random.usize(1..=PINNED.len())].to_vec();
            let at = random.usize(..body.len());
            body[at] = random.u8(..16);
            if let Ok(parcels) = decode(&body.clone().into()) {
                assert_eq!(encode(parcels.iter()).len(), body.len());
            }
        }
    }
}
