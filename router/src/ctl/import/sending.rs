//! Posts entries to the router, many in each request, and counts what becomes of each key.

use crate::commands::ImportEntry;
use crate::ctl::admin::Admin;
use crate::import_format::{self, MAX_BYTES, MAX_ENTRIES, Receipt};
use actix_web::http::Method;
use ringcache_common::link::{IndexKeys, Rules};
use ringcache_common::program::Fatal;
use ringcache_common::program::process::say;
use ringcache_common::text::printable;
use ringcache_common::units::format_size;
use std::collections::BTreeMap;
use std::time::Duration;
use tokio::time::{Instant, sleep};

/// The queue is posted once it has this many bytes. The entry that crosses the mark may be as large
/// as `--max-value`, and the request then still fits the router's limit.
const FLUSH_BYTES: u64 = MAX_BYTES / 4;
/// An upper bound on what an entry takes in a request besides its key and its content.
const ENTRY_OVERHEAD_BYTES: u64 = 32;
/// The pauses before the retries after a temporary failure. Together they outlast a failover. If
/// the last retry fails too, the import ends.
const RETRY_PAUSES_MS: [u64; 6] = [50, 200, 500, 1000, 2000, 4000];
/// The report lists this many causes for skipped keys, and counts the rest as "other causes".
const MAX_CAUSES: usize = 20;

/// The keys that were not imported for one cause.
struct Skipped {
    count: u64,
    /// An example for the report.
    first_key: String,
}

/// An entry that has been read from the Redis, and that the router has yet to store.
#[derive(Clone)]
struct Queued {
    entry: ImportEntry,
    /// The moment from which `entry.ttl` counts.
    ttl_from: Instant,
}

/// How one request to the router went, if the import can go on.
enum Posted {
    /// Every entry was stored or refused for good, so the queue is empty.
    Done,
    /// The request or some of its entries failed temporarily, and those entries are still queued.
    /// The error is the one to report if the retries run out.
    Retry(Fatal),
}

/// Queues entries, posts them to the router, and keeps the counts for the final report.
pub struct Sender {
    admin: Admin,
    /// The path and query to post to. It includes [`Receipt::view_serial`] of the first reply.
    path: String,
    /// The router's first receipt, which describes the router and the group. The counts of all
    /// later receipts are added to it.
    totals: Receipt,
    /// The patterns of the target group's `index_keys`.
    index_keys: IndexKeys,
    queue: Vec<Queued>,
    /// About how many bytes the queue takes in a request.
    queued_bytes: u64,
    /// How many keys expired or were deleted between the scan and their copy.
    gone: u64,
    /// The keys that could not be imported, by cause.
    skipped: BTreeMap<String, Skipped>,
    /// Whether a key that may be an index was skipped in a protected group.
    lacks_an_index: bool,
}

impl Sender {
    /// Posts an empty request to `path`. That checks the token and the group before the Redis is
    /// read, and fetches the router's limits.
    pub async fn new(admin: Admin, path: String) -> Result<Self, Fatal> {
        let totals: Receipt =
            admin.call(Method::POST, &path, import_format::encode([].iter())).await?;
        let path = format!("{path}&since={}", totals.view_serial);
        let rules = Rules { index_keys: totals.index_keys.clone(), ..Rules::default() };
        let index_keys = IndexKeys::of(&rules).map_err(|error| {
            Fatal::Runtime(format!("the router's index_keys are unusable: {error}"))
        })?;
        Ok(Self {
            admin,
            path,
            totals,
            index_keys,
            queue: Vec::new(),
            queued_bytes: 0,
            gone: 0,
            skipped: BTreeMap::new(),
            lacks_an_index: false,
        })
    }

    /// Returns the size of the largest value that the router accepts, in bytes.
    pub fn max_value(&self) -> u64 {
        self.totals.max_value.min(ringcache_common::link::MAX_VALUE)
    }

    /// Returns the cause to report for a value that is over [`Self::max_value`].
    pub fn too_large_cause(&self) -> String {
        format!("the value is over {}, the router's --max-value", format_size(self.max_value()))
    }

    /// Counts a key that expired or was deleted before it could be copied.
    pub fn note_gone(&mut self) {
        self.gone += 1;
    }

    /// Counts a key that cannot be imported because of `cause`.
    pub fn note_skipped(&mut self, key: &[u8], cause: String) {
        let can_list_cause = self.skipped.len() < MAX_CAUSES || self.skipped.contains_key(&cause);
        let keys = self.skipped.entry(if can_list_cause { cause } else { "other causes".into() });
        keys.or_insert_with(|| Skipped { count: 0, first_key: printable(key) }).count += 1;
    }

    /// As [`Self::note_skipped`], for a key that may be an index: a collection, a string that is
    /// named in `index_keys` or has no expiry, or a key of which the Redis has told too little. In a
    /// protected group this also makes [`Self::finish`] fail.
    pub fn note_skipped_possible_index(&mut self, key: &[u8], cause: String) {
        self.lacks_an_index |= self.is_protected();
        self.note_skipped(key, cause);
    }

    /// Returns whether one of the target group's `index_keys` matches `key`.
    pub fn is_named_as_an_index(&self, key: &[u8]) -> bool {
        self.index_keys.include(key)
    }

    /// Returns whether the target group has `protect_indexes`.
    pub fn is_protected(&self) -> bool {
        self.totals.is_protected
    }

    /// Posts the remaining entries. In a protected group, fails if an index was skipped, or if
    /// the group has been emptied during the import.
    pub async fn finish(&mut self) -> Result<(), Fatal> {
        self.flush().await?;
        // The router checks for an emptied group before it stores a request's entries. So one more,
        // empty request is needed to learn whether the group was emptied during the last one.
        self.flush().await?;
        if self.lacks_an_index {
            return Err(Fatal::Runtime(
                "the group is protected and lacks an index, so no invalidation would find the \
                entries that it lists: empty the group, and mend the cause"
                    .into(),
            ));
        }
        Ok(())
    }

    /// Queues `entry`, whose TTL must have been read just now, and posts the queue if it is full.
    pub async fn add(&mut self, entry: ImportEntry) -> Result<(), Fatal> {
        self.queued_bytes += ENTRY_OVERHEAD_BYTES + (entry.key.len() + entry.content.len()) as u64;
        self.queue.push(Queued { entry, ttl_from: Instant::now() });
        let is_full = self.queue.len() == MAX_ENTRIES || self.queued_bytes >= FLUSH_BYTES;
        if is_full { self.flush().await } else { Ok(()) }
    }

    /// Posts the queue, and retries until it is empty. An empty queue is posted too.
    async fn flush(&mut self) -> Result<(), Fatal> {
        let mut pauses = RETRY_PAUSES_MS.into_iter().map(Duration::from_millis);
        while let Posted::Retry(error) = self.post().await? {
            sleep(pauses.next().ok_or(error)?).await;
        }
        self.queued_bytes = 0;
        Ok(())
    }

    /// Posts the queue once, and counts the results.
    async fn post(&mut self) -> Result<Posted, Fatal> {
        self.count_down_ttls();
        let body = import_format::encode(self.queue.iter().map(|queued| &queued.entry));
        let receipt: Receipt = match self.admin.call(Method::POST, &self.path, body).await {
            Ok(receipt) => receipt,
            Err(error) if error.may_work_later => return Ok(Posted::Retry(error.into())),
            Err(error) => return Err(error.into()),
        };
        self.totals.copied = self.totals.copied.saturating_add(receipt.copied);
        self.totals.already_here = self.totals.already_here.saturating_add(receipt.already_here);
        let sent = std::mem::take(&mut self.queue);
        let mut posted = Posted::Done;
        for failure in receipt.failures.into_iter().take(sent.len()) {
            let Some(queued) = sent.get(failure.at) else { continue };
            let cause = printable(failure.cause);
            if failure.may_work_later {
                self.queue.push(queued.clone());
                let error = Fatal::Runtime(format!("the router cannot store a key: {cause}"));
                posted = Posted::Retry(error);
            } else {
                self.note_skipped(&queued.entry.key, cause);
            }
        }
        Ok(posted)
    }

    /// Subtracts from each entry's TTL the time that the entry has spent in the queue, and drops
    /// the entries that have expired there. Otherwise a copy would outlive its original.
    fn count_down_ttls(&mut self) {
        let now = Instant::now();
        let before = self.queue.len();
        self.queue.retain_mut(|Queued { entry, ttl_from }| {
            let waited = now - std::mem::replace(ttl_from, now);
            entry.ttl = entry.ttl.map(|ttl| ttl.saturating_sub(waited));
            entry.ttl != Some(Duration::ZERO)
        });
        self.gone += (before - self.queue.len()) as u64;
    }

    /// Prints how many keys were copied, were there already, were skipped, or had gone.
    pub fn report(&self) {
        let Receipt { group, is_protected, copied, already_here, .. } = &self.totals;
        let skipped: u64 = self.skipped.values().map(|keys| keys.count).sum();
        say(format_args!(
            "group {}: {copied} copied, {already_here} already here, {skipped} could not be taken",
            printable(group)
        ));
        for (cause, Skipped { count, first_key }) in &self.skipped {
            say(format_args!("  {count} since {cause}, such as \"{first_key}\""));
        }
        if self.gone > 0 {
            say(format_args!("{} had expired or were deleted before their turn", self.gone));
        }
        if *is_protected && *already_here > 0 {
            log::warn!(
                "the group is protected: if an index was here already, it may not list the entries \
                that were copied, and no invalidation finds those"
            );
        }
    }
}
