//! Lists and counts a group's keys.

use super::Commands;
use super::Pattern;
use crate::data::Wanted;
use crate::group::Group;
use bytes::Bytes;
use ringcache_common::budget::Reservation;
use ringcache_common::error::Error;
use ringcache_common::key::Key;
use ringcache_common::link::EntryKind;

/// The most keys that one step looks at.
const MAX_COUNT: u32 = 10_000;
/// Larger groups are not listed in one go, and are counted from the nodes' totals.
const MAX_LISTED: u64 = 1_000_000;
const MAX_COUNTED: u64 = 100_000;
/// Roughly what a listed key takes in memory besides its bytes.
const KEY_BYTES: u64 = 128;
/// Matching lets other requests run after about this many steps.
const STEPS_AT_A_TIME: usize = 1 << 20;

/// One step of a listing.
pub struct Matches {
    /// The keys that it found.
    pub keys: Vec<Key>,
    /// Where to go on, or 0 at the end.
    pub cursor: u64,
}

impl Commands {
    /// One step of a listing, which looks at about `count` keys and returns those that match.
    ///
    /// A listing from cursor 0 back to 0 returns every key that was there throughout, at least
    /// once. A key that it could not return, because its node was out, never comes back.
    pub async fn scan(
        &self,
        group: &Group,
        cursor: u64,
        pattern: &Pattern,
        count: u32,
    ) -> Result<Matches, Error> {
        self.scan_for(None, group, cursor, pattern, count).await
    }

    /// The same, for the keys of one `kind` if that is given.
    pub async fn scan_for(
        &self,
        kind: Option<EntryKind>,
        group: &Group,
        mut cursor: u64,
        pattern: &Pattern,
        count: u32,
    ) -> Result<Matches, Error> {
        self.after_flushes().await?;
        let count = count.clamp(1, MAX_COUNT) as usize;
        let (mut looked_at, mut keys, mut steps) = (0, Vec::new(), 0);
        loop {
            let left = (count - looked_at) as u32;
            let wanted = Wanted { group: group.name_on_nodes(), kind, count: left };
            let page = self.loader.client.list(wanted, cursor).await?;
            (cursor, looked_at) = (page.cursor, looked_at + page.looked_at.max(1));
            for key in page.keys {
                steps += pattern.cost(key.as_bytes());
                if steps > STEPS_AT_A_TIME {
                    steps = 0;
                    tokio::task::yield_now().await;
                }
                keys.extend(pattern.matches(key.as_bytes()).then_some(key));
            }
            if cursor == 0 || looked_at >= count {
                return Ok(Matches { keys, cursor });
            }
        }
    }

    /// Every key that matches and has the `kind`, in order. `reservation` grows to cover them.
    pub async fn keys_of(
        &self,
        kind: Option<EntryKind>,
        group: &Group,
        pattern: &Pattern,
        reservation: &mut Reservation,
    ) -> Result<Vec<Bytes>, Error> {
        self.after_flushes().await?;
        if self.poll_nodes().await.keys_by_group().get(&group.name) > Some(&MAX_LISTED) {
            let cause =
                format!("there are over {MAX_LISTED} keys to look at: scan them with a cursor");
            return Err(Error::TooLarge(cause));
        }
        let (mut keys, mut cursor) = (Vec::new(), 0);
        loop {
            let page = self.scan_for(kind, group, cursor, pattern, MAX_COUNT).await?;
            reservation.grow_by(
                page.keys.iter().map(|key| 2 * key.as_bytes().len() as u64 + KEY_BYTES).sum(),
            )?;
            // Copied, so that a few matches do not keep all the pages alive.
            keys.extend(page.keys.iter().map(Key::as_bytes).map(Bytes::copy_from_slice));
            cursor = page.cursor;
            if cursor == 0 {
                keys.sort_unstable();
                keys.dedup();
                return Ok(keys);
            }
        }
    }

    /// The number of keys, each counted once.
    pub async fn count_keys(&self, group: &Group) -> Result<u64, Error> {
        self.after_flushes().await?;
        let poll = self.poll_nodes().await;
        let by_totals = poll.keys_by_group().get(&group.name).copied().unwrap_or(0);
        if by_totals > MAX_COUNTED && poll.is_synced() && !poll.is_any_forgetting() {
            return Ok(by_totals);
        }
        self.loader.client.count(group.name_on_nodes()).await
    }
}
