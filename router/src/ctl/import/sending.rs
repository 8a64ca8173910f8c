//! Posts parcels to the router, and counts what becomes of each key.

use crate::commands::ImportEntry;
use crate::ctl::admin::Admin;
use crate::import_format::{self, MAX_BYTES, MAX_PARCELS, Receipt};
use actix_web::http::Method;
use ringcache_common::program::Fatal;
use ringcache_common::program::process::say;
use ringcache_common::text::printable;
use ringcache_common::units::format_size;
use std::collections::BTreeMap;
use std::time::Duration;
use tokio::time::{Instant, sleep};

/// Parcels are posted once they have this many bytes. With the last parcel, they still fit in a request.
const FULL_BYTES: u64 = MAX_BYTES / 4;
/// What a parcel takes in a request besides its key and its content, or a little more.
const PARCEL_BYTES: u64 = 32;
/// What may work later is tried again after these pauses, which outlast a failover.
const PAUSES_MS: [u64; 6] = [50, 200, 500, 1000, 2000, 4000];
const MAX_CAUSES: usize = 20;

/// The keys that could not be taken for one cause.
struct NotTaken {
    count: u64,
    first_key: String,
}

pub struct Sender {
    admin: Admin,
    path: String,
    /// What the router has said of itself and of the group, with the sums of its counts so far.
    totals: Receipt,
    /// Each with the time at which its TTL was read.
    waiting: Vec<(ImportEntry, Instant)>,
    waiting_bytes: u64,
    gone: u64,
    not_taken: BTreeMap<String, NotTaken>,
    /// A collection was not taken, and the group is protected.
    lacks_an_index: bool,
}

impl Sender {
    /// Posts nothing to `path`, which checks the token and the group.
    pub async fn new(admin: Admin, path: String) -> Result<Self, Fatal> {
        let totals: Receipt =
            admin.call(Method::POST, &path, import_format::encode([].iter())).await?;
        let path = format!("{path}&since={}", totals.view_serial);
        let (waiting, not_taken) = Default::default();
        Ok(Self {
            admin,
            path,
            totals,
            waiting,
            waiting_bytes: 0,
            gone: 0,
            not_taken,
            lacks_an_index: false,
        })
    }

    pub fn max_value(&self) -> u64 {
        self.totals.max_value.min(ringcache_common::link::MAX_VALUE)
    }

    /// The cause for a value that is over that.
    pub fn too_large(&self) -> String {
        format!("the value is over {}, the router's --max-value", format_size(self.max_value()))
    }

    pub fn note_gone(&mut self) {
        self.gone += 1;
    }

    pub fn note_not_taken(&mut self, key: &[u8], cause: String) {
        let has_room = self.not_taken.len() < MAX_CAUSES || self.not_taken.contains_key(&cause);
        let keys = self.not_taken.entry(if has_room { cause } else { "other causes".into() });
        keys.or_insert_with(|| NotTaken { count: 0, first_key: printable(key) }).count += 1;
    }

    pub fn note_collection_not_taken(&mut self, key: &[u8], cause: String) {
        self.lacks_an_index |= self.is_protected();
        self.note_not_taken(key, cause);
    }

    pub fn is_protected(&self) -> bool {
        self.totals.is_protected
    }

    /// Posts the last parcels, and checks that a protected group has all its indexes.
    pub async fn finish(&mut self) -> Result<(), Fatal> {
        self.flush().await?;
        // The router refuses this if the last parcels have had the group emptied.
        self.flush().await?;
        match self.lacks_an_index {
            true => Err(Fatal::Runtime(
                "the group is protected and lacks a collection, so no invalidation would find the \
                entries that it lists: empty the group, and mend the cause"
                    .into(),
            )),
            false => Ok(()),
        }
    }

    pub async fn add(&mut self, parcel: ImportEntry) -> Result<(), Fatal> {
        self.waiting_bytes += PARCEL_BYTES + (parcel.key.len() + parcel.content.len()) as u64;
        self.waiting.push((parcel, Instant::now()));
        let is_full = self.waiting.len() == MAX_PARCELS || self.waiting_bytes >= FULL_BYTES;
        if is_full { self.flush().await } else { Ok(()) }
    }

    /// Posts the parcels that wait.
    async fn flush(&mut self) -> Result<(), Fatal> {
        let mut pauses = PAUSES_MS.into_iter().map(Duration::from_millis);
        while let Some(setback) = self.post().await? {
            sleep(pauses.next().ok_or(setback)?).await;
        }
        self.waiting_bytes = 0;
        Ok(())
    }

    /// Returns why some parcels must be posted again, if any must.
    async fn post(&mut self) -> Result<Option<Fatal>, Fatal> {
        self.count_down_ttls();
        let body = import_format::encode(self.waiting.iter().map(|(parcel, _)| parcel));
        let receipt: Receipt = match self.admin.call(Method::POST, &self.path, body).await {
            Ok(receipt) => receipt,
            Err(failed) if failed.may_work_later => return Ok(Some(failed.into())),
            Err(failed) => return Err(failed.into()),
        };
        self.totals.copied = self.totals.copied.saturating_add(receipt.copied);
        self.totals.already_here = self.totals.already_here.saturating_add(receipt.already_here);
        let (posted, mut setback) = (std::mem::take(&mut self.waiting), None);
        for failure in receipt.failures.into_iter().take(posted.len()) {
            let cause = printable(failure.cause);
            match posted.get(failure.at) {
                Some(again) if failure.may_work_later => {
                    self.waiting.push(again.clone());
                    setback =
                        Some(Fatal::Runtime(format!("the router cannot store a key: {cause}")));
                }
                Some((parcel, _)) => self.note_not_taken(&parcel.key, cause),
                None => {}
            }
        }
        Ok(setback)
    }

    /// Takes the time that each parcel has waited off its TTL, so that no copy outlives its original by that.
    fn count_down_ttls(&mut self) {
        let (now, before) = (Instant::now(), self.waiting.len());
        self.waiting.retain_mut(|(parcel, read_at)| {
            let waited = now - std::mem::replace(read_at, now);
            parcel.ttl = parcel.ttl.map(|ttl| ttl.saturating_sub(waited));
            parcel.ttl != Some(Duration::ZERO)
        });
        self.gone += (before - self.waiting.len()) as u64;
    }

    pub fn report(&self) {
        let Receipt { group, is_protected, copied, already_here, .. } = &self.totals;
        let not_taken: u64 = self.not_taken.values().map(|keys| keys.count).sum();
        say(format_args!(
            "group {}: {copied} copied, {already_here} already here, {not_taken} could not be taken",
            printable(group)
        ));
        for (cause, NotTaken { count, first_key }) in &self.not_taken {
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
