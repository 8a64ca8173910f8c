//! Lists and counts a group's keys.

use super::Commands;
use super::Pattern;
use crate::data::KeyFilter;
use crate::group::Group;
use bytes::Bytes;
use ringcache_common::budget::Reservation;
use ringcache_common::error::Error;
use ringcache_common::key::Key;
use ringcache_common::link::EntryKind;

/// The most keys that one page of a listing looks at. A larger count is lowered to this.
const MAX_KEYS_PER_PAGE: u32 = 10_000;
/// A group with more keys than this cannot be listed in one call, but only page by page.
const MAX_LISTED: u64 = 1_000_000;
/// A group with more keys than this is counted from the nodes' totals where possible, and not key
/// by key.
const MAX_COUNTED: u64 = 100_000;
/// Roughly the bytes of memory that a listed key takes, besides the key's own bytes.
const KEY_BYTES: u64 = 128;
/// After about this much matching, in the units of [`Pattern::cost`], a listing lets other requests
/// run.
const MATCHING_COST_PER_YIELD: usize = 1 << 20;

/// One page of a listing.
pub struct Matches {
    /// The keys of this page that match. There may be none, even if the listing has not ended.
    pub keys: Vec<Key>,
    /// The cursor for the next page, or 0 if this is the last page.
    pub cursor: u64,
}

impl Commands {
    /// Returns one page of a listing: looks at about `count` keys from `cursor` on, and returns
    /// those that match `pattern`.
    ///
    /// A listing that starts at cursor 0 and goes on until the cursor is 0 again returns every key
    /// that existed throughout, at least once. If a key could not be returned because its node was
    /// out, that key never comes back.
    pub async fn scan(
        &self,
        group: &Group,
        cursor: u64,
        pattern: &Pattern,
        count: u32,
    ) -> Result<Matches, Error> {
        self.scan_kind(None, group, cursor, pattern, count).await
    }

    /// Like [`Self::scan`], but if `kind` is given, returns only keys whose values are of that
    /// kind.
    pub async fn scan_kind(
        &self,
        kind: Option<EntryKind>,
        group: &Group,
        mut cursor: u64,
        pattern: &Pattern,
        count: u32,
    ) -> Result<Matches, Error> {
        self.wait_for_flushes().await?;
        let count = count.clamp(1, MAX_KEYS_PER_PAGE) as usize;
        let mut looked_at = 0;
        let mut keys = Vec::new();
        let mut matching_cost = 0;
        loop {
            let left = (count - looked_at) as u32;
            let wanted = KeyFilter { group: group.name_on_nodes(), kind, count: left };
            let page = self.loader.client.list(wanted, cursor).await?;
            cursor = page.cursor;
            looked_at += page.looked_at.max(1);
            for key in page.keys {
                matching_cost += pattern.cost(key.as_bytes());
                if matching_cost > MATCHING_COST_PER_YIELD {
                    matching_cost = 0;
                    tokio::task::yield_now().await;
                }
                if pattern.matches(key.as_bytes()) {
                    keys.push(key);
                }
            }
            if cursor == 0 || looked_at >= count {
                return Ok(Matches { keys, cursor });
            }
        }
    }

    /// Returns every key that matches `pattern`, and has a value of `kind` if that is given, sorted
    /// and without repeats. Grows `reservation` to cover the keys. Fails if the group has over a
    /// million keys.
    pub async fn list_all_keys(
        &self,
        kind: Option<EntryKind>,
        group: &Group,
        pattern: &Pattern,
        reservation: &mut Reservation,
    ) -> Result<Vec<Bytes>, Error> {
        self.wait_for_flushes().await?;
        if self.poll_nodes().await.keys_by_group().get(&group.name) > Some(&MAX_LISTED) {
            let cause =
                format!("there are over {MAX_LISTED} keys to look at: scan them with a cursor");
            return Err(Error::TooLarge(cause));
        }
        let mut keys = Vec::new();
        let mut cursor = 0;
        loop {
            let page = self.scan_kind(kind, group, cursor, pattern, MAX_KEYS_PER_PAGE).await?;
            reservation.grow_by(
                page.keys.iter().map(|key| 2 * key.as_bytes().len() as u64 + KEY_BYTES).sum(),
            )?;
            // The keys are copied, so that a few matches do not keep the buffers of all the pages
            // alive.
            keys.extend(page.keys.iter().map(Key::as_bytes).map(Bytes::copy_from_slice));
            cursor = page.cursor;
            if cursor == 0 {
                keys.sort_unstable();
                keys.dedup();
                return Ok(keys);
            }
        }
    }

    /// Returns the number of keys in `group`. A key counts once, however many copies it has.
    ///
    /// For a large group, the number is worked out from the nodes' totals. Those totals mislead
    /// while keys are being moved, or while a node still counts entries that it has forgotten.
    /// Then, as for a small group, the keys are counted one by one.
    pub async fn count_keys(&self, group: &Group) -> Result<u64, Error> {
        self.wait_for_flushes().await?;
        let poll = self.poll_nodes().await;
        let estimate = poll.keys_by_group().get(&group.name).copied().unwrap_or(0);
        if estimate > MAX_COUNTED && poll.is_synced() && !poll.is_any_forgetting() {
            return Ok(estimate);
        }
        self.loader.client.count(group.name_on_nodes()).await
    }
}
