//! `lru_crawler metadump`, which lists the keys a page at a time.

use super::command::MAX_KEY;
use crate::commands::{Commands, Matches, Pattern, Request};
use crate::doors::words::unix_time;
use crate::group::Group;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_encode};
use ringcache_common::error::Error;
use ringcache_common::key::Key;
use ringcache_common::link::EntryKind;
use ringcache_common::pipeline::Output;
use std::rc::Rc;

/// The count that is passed to each scan, and so about how many keys a page has.
const PAGE: u32 = 256;
/// The bytes of a key that are percent-encoded in the listing.
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~');

/// Writes a line for each key of the page at `cursor`. Returns the cursor of the next page, or 0 if
/// this page was the last.
pub async fn write_page(
    commands: &Commands,
    group: &Rc<Group>,
    cursor: u64,
    output: &mut Output,
) -> Result<u64, Error> {
    let Matches { mut keys, cursor } = commands
        .scan_kind(Some(EntryKind::String), group, cursor, &Pattern::everything(), PAGE)
        .await?;
    // Another door may have stored a key that is too long for a memcached client to use.
    keys.retain(|key| key.as_bytes().len() <= MAX_KEY);
    let describe = |key: &Key| commands.start(group, key.clone(), <Request>::Describe, None);
    // All the reads are started before any is finished, so that they share batches.
    for (key, running) in keys.iter().zip(Vec::from_iter(keys.iter().map(describe))) {
        let Some(entry) = commands.finish(running).await?.into_description()? else { continue };
        let now = unix_time();
        let size = key.as_bytes().len() + entry.size as usize;
        output.put(format!(
            "key={} exp={} la={} cas={} fetch=yes cls=1 size={size}\n",
            percent_encode(key.as_bytes(), ESCAPED),
            entry.ttl.map_or(-1, |ttl| (now + ttl).as_secs() as i64),
            now.as_secs(),
            entry.tag.0,
        ));
    }
    Ok(cursor)
}
