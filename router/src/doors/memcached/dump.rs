//! `lru_crawler metadump`, which lists the keys a page at a time.

use super::command::MAX_KEY;
use crate::commands::{Commands, Matches, Pattern};
use crate::doors::words::unix_time;
use crate::group::Group;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_encode};
use ringcache_common::error::Error;
use ringcache_common::link::EntryKind;
use ringcache_common::pipeline::Output;

const PAGE: u32 = 256;
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~');

/// Writes a line for each key of the page at `cursor`. Returns the next cursor, or 0 at the end.
pub async fn write_page(
    commands: &Commands,
    group: &Group,
    cursor: u64,
    output: &mut Output,
) -> Result<u64, Error> {
    commands.after_flushes().await?;
    let Matches { mut keys, cursor } = commands
        .scan_for(Some(EntryKind::String), group, cursor, &Pattern::everything(), PAGE)
        .await?;
    // Another door may have stored a key that no client of this one can name.
    keys.retain(|key| key.as_bytes().len() <= MAX_KEY);
    let readings = Vec::from_iter(keys.iter().map(|key| commands.start_peek(group, key.clone())));
    for (key, reading) in keys.iter().zip(readings) {
        let Some(entry) = commands.finish_peek(reading).await? else { continue };
        let (now, size) = (unix_time(), key.as_bytes().len() + entry.value.len());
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
