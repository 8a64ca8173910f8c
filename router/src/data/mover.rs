//! The mover fills new owners in the background: after a crash, for a join, and for a drain.
//!
//! The mover works only under a settled view, in which every write already reaches all owners. It
//! reads the entries from their primaries, a chunk at a time, and sends each entry as a copy to the
//! owners that may lack it. A later write or delete supersedes such a copy, so the mover needs no
//! locks. If the owners of any key change, the mover starts again from the beginning. It therefore
//! keeps no state that would have to survive its router.

use super::client::Client;
use super::routes::Routes;
use super::throttle::{ClientWork, Throttle};
use super::write::{Copied, KeyWriter};
use crate::cluster::placement::Placement;
use crate::cluster::view::View;
use crate::cluster::{Cluster, Moving};
use crate::net::Connection;
use crate::timeouts::{Progress, until_stalled};
use bytes::Bytes;
use futures_util::future::join_all;
use ringcache_common::ids::Serial;
use ringcache_common::link::{Chunk, Cursor, Level, MAX_VALUE, Message, Op, Route, Scan};
use ringcache_common::ranges::Ranges;
use ringcache_common::ring::key_hash;
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;
use tokio::time::{Instant, sleep, sleep_until, timeout};

/// The longest pause before an interrupted pass is tried again. A new snapshot ends the pause.
const RETRY_PAUSE: Duration = Duration::from_millis(100);
/// The least time from the start of a pass until the mover reports that all owners are filled,
/// however little there is to move.
///
/// Without this time, the views of a small resize would follow each other within milliseconds. A
/// key could get a new primary while a result from the view before last was still on its way there,
/// and a reader that had seen the result would then see the older value. An update of several keys
/// could also wait through view after view, and never have time to take its locks.
const SHORTEST_PASS: Duration = Duration::from_millis(100);
/// How often the mover logs its progress.
const LOG_INTERVAL: Duration = Duration::from_secs(2);

/// One pass over the members, which fills all owners of one placement. After an interruption, a
/// pass goes on where it stopped, provided that no key has changed owners.
struct Pass {
    /// The serial number of the view under which the pass began.
    serial: Serial,
    /// For each member, the ranges of the ring in which it may lack keys.
    lacking: Vec<Ranges>,
    /// For each member, the ranges to read from it. [`Self::plan_reads`] fills this in.
    to_read: Vec<Ranges>,
    /// The index of the *source*, which is the member that is being read.
    source: usize,
    /// Where the source's next chunk begins.
    cursor: Cursor,
    /// The share of the source's entries that lie before the cursor, from 0 to 1.
    share_read: f64,
    /// The progress that operators are shown.
    moving: Moving,
    started_at: Instant,
    logged_at: Instant,
}

/// The pass cannot go on just now: a node has failed, the view has changed, or another router has
/// become the mover.
struct Interrupted;

/// Asks one node for chunks of its entries, on a connection of its own.
struct Scanner {
    connection: Box<dyn Connection>,
    scan: Scan,
    progress: Progress,
}

impl Client {
    /// Moves data whenever the view calls for it and this router is the mover. Never returns.
    pub async fn move_data(self: Rc<Self>) {
        let mut filled_epoch = None;
        let mut current_pass: Option<Pass> = None;
        loop {
            let routes = self.routes();
            let snapshot = &routes.snapshot;
            let view = &snapshot.placement.view;
            current_pass = current_pass.filter(|pass| pass.is_valid_under(view));
            *self.cluster.moving.lock() =
                current_pass.as_ref().map(|pass| pass.moving).filter(|_| snapshot.is_mover);
            let has_work = snapshot.is_mover
                && snapshot.is_settled()
                && Some(view.epoch) != filled_epoch
                && view.needs_sync();
            if !has_work {
                self.cluster.changed(snapshot.version).await;
                continue;
            }
            let pass = current_pass.get_or_insert_with(|| Pass::new(&snapshot.placement));
            if pass.run(&self, &routes).await.is_ok() {
                log::info!(
                    "moving data: done, {} entries in {:.1?}",
                    pass.moving.entries,
                    pass.started_at.elapsed()
                );
                sleep_until(pass.started_at + SHORTEST_PASS).await;
                filled_epoch = Some(view.epoch);
                self.cluster.filled(view.epoch).await;
            } else {
                let _ = timeout(RETRY_PAUSE, self.cluster.changed(snapshot.version)).await;
            }
        }
    }
}

impl Pass {
    fn new(placement: &Placement) -> Self {
        let member_count = placement.view.members.len();
        let lacking = Vec::from_iter((0..member_count).map(|index| placement.lacking(index)));
        let now = Instant::now();
        Self {
            serial: placement.view.serial(),
            lacking,
            to_read: Vec::with_capacity(member_count),
            source: 0,
            cursor: Cursor::default(),
            share_read: 0.0,
            moving: Moving::default(),
            started_at: now,
            logged_at: now,
        }
    }

    /// Whether, in `view`, every key still has the owners that it had when the pass began, and no
    /// sync has been recorded since.
    fn is_valid_under(&self, view: &View) -> bool {
        let changes = view
            .members
            .iter()
            .map(|member| member.changed_at)
            .chain([view.reshaped_at, view.synced_at]);
        view.members.len() == self.lacking.len() && changes.max() <= Some(self.serial)
    }

    /// Runs the pass from where it last stopped to its end.
    async fn run(&mut self, client: &Client, routes: &Routes) -> Result<(), Interrupted> {
        self.plan_reads(&routes.snapshot.placement).await;
        while let Some(ranges) = self.to_read.get(self.source).cloned() {
            if !ranges.as_slice().is_empty() {
                self.copy_from_source(client, routes, ranges).await?;
            }
            self.source += 1;
            self.cursor = Cursor::default();
            self.share_read = 0.0;
        }
        // Operators see the move as complete until a new view records the sync.
        self.moving.done = 1.0;
        Ok(())
    }

    /// Works out what to read from each member: the ranges that the member serves and that another
    /// member may lack. That takes long in a large cluster, so this yields after each member.
    async fn plan_reads(&mut self, placement: &Placement) {
        for source in self.to_read.len()..self.lacking.len() {
            let others = self.lacking.iter().enumerate().filter(|&(index, _)| index != source);
            let wanted: Ranges =
                others.flat_map(|(_, lacking)| lacking.as_slice()).copied().collect();
            self.to_read.push(placement.served_by(source).intersect(&wanted));
            tokio::task::yield_now().await;
        }
    }

    /// Copies the source's entries in `ranges`, from the cursor on, to the owners that may lack
    /// them.
    async fn copy_from_source(
        &mut self,
        client: &Client,
        routes: &Routes,
        ranges: Ranges,
    ) -> Result<(), Interrupted> {
        let cluster = &client.cluster;
        let view = &routes.snapshot.placement.view;
        let mut scanner = Scanner::new(client, routes, self.source, ranges)?;
        let mut throttle = Throttle::default();
        loop {
            let began = Instant::now();
            let latest = cluster.snapshot();
            if latest.placement.view.epoch != view.epoch || !latest.is_mover {
                return Err(Interrupted);
            }
            self.publish_progress(cluster);
            let reply = scanner.ask_for_chunk(client, self.cursor.clone()).await?;
            let Ok(Some(chunk)) = Option::<Chunk>::decode(&reply) else { return Err(Interrupted) };
            self.deliver_all(client, routes, &chunk.copies).await?;

            let Some(next) = chunk.next else { return Ok(()) };
            self.advance(next, chunk.millionths_done, routes.snapshot.nodes[self.source].level);
            let work = ClientWork {
                of_this_router: cluster.client_work.load(Relaxed),
                // The source counts the clients of every router, but only for its own keys.
                of_all_routers: chunk.client_work.saturating_mul(view.members.len() as u64),
            };
            if let Some(rest) = throttle.after_chunk(began, Instant::now(), work) {
                sleep(rest).await;
            }
        }
    }

    /// Moves the cursor to `next`, before which lie `millionths_done` of the source's entries.
    fn advance(&mut self, next: Cursor, millionths_done: u32, source_level: Level) {
        self.share_read = if millionths_done == 0 && source_level < Level::Tables {
            // A node before version 0.4 does not send the share. The cursor's position within its
            // group is used instead, which is right if the node has only one group.
            next.share_passed()
        } else {
            f64::from(millionths_done) / 1e6
        };
        self.cursor = next;
    }

    /// Delivers and counts the copies of one chunk. They are sent in portions that take at most
    /// half of a link's queue.
    async fn deliver_all(
        &mut self,
        client: &Client,
        routes: &Routes,
        copies: &[Op],
    ) -> Result<(), Interrupted> {
        for portion in copies.chunks(client.limits.max_queue.div_ceil(2)) {
            let deliveries = portion.iter().map(|copy| self.deliver(client, routes, copy));
            if join_all(deliveries).await.iter().any(Result::is_err) {
                return Err(Interrupted);
            }
        }
        self.moving.entries += copies.len() as u64;
        client.cluster.counters.moved.inc_by(copies.len() as u64);
        Ok(())
    }

    /// Sends `copy` to each owner of its key that may lack the key.
    async fn deliver(
        &self,
        client: &Client,
        routes: &Routes,
        copy: &Op,
    ) -> Result<(), Interrupted> {
        let hash = key_hash(copy.key.as_bytes());
        let mut owners = routes.snapshot.placement.owners(hash).all;
        owners.retain(|&mut owner| owner != self.source && self.lacking[owner].contains(hash));
        let mut writer = KeyWriter::new(client, hash);
        match writer.copy_to(routes, &owners, copy).await {
            Copied::Everywhere => Ok(()),
            Copied::Unsure => Box::pin(writer.repair(copy.clone())).await.map_err(|_| Interrupted),
            Copied::Interrupted => Err(Interrupted),
        }
    }

    /// Updates the progress that operators see, and logs it every [`LOG_INTERVAL`]. Each member
    /// counts by the share of the ring that is to be read from it.
    fn publish_progress(&mut self, cluster: &Cluster) {
        let shares = || self.to_read.iter().map(Ranges::share);
        let of_this_source = self.to_read[self.source].share() * self.share_read;
        let done =
            (shares().take(self.source).sum::<f64>() + of_this_source) / shares().sum::<f64>();
        self.moving.done = self.moving.done.max(done);
        *cluster.moving.lock() = Some(self.moving);
        if self.logged_at.elapsed() >= LOG_INTERVAL {
            self.logged_at = Instant::now();
            log::info!(
                "moving data: {:.0}%, {} entries",
                self.moving.done * 100.0,
                self.moving.entries
            );
        }
    }
}

impl Scanner {
    /// Prepares to read the entries in `ranges` from the member at index `source`.
    fn new(
        client: &Client,
        routes: &Routes,
        source: usize,
        ranges: Ranges,
    ) -> Result<Self, Interrupted> {
        let view = &routes.snapshot.placement.view;
        let connection =
            client.link_context.network.connect(&routes.snapshot.nodes[source].address);
        let scan = Scan {
            epoch: view.epoch,
            boot: view.members[source].boot.ok_or(Interrupted)?,
            ranges,
            level: Level::LATEST,
            ..Scan::default()
        };
        Ok(Self { connection, scan, progress: Progress::default() })
    }

    /// Asks for the chunk that begins at `cursor`. Returns the encoded reply, whose memory is
    /// charged to the budget.
    async fn ask_for_chunk(
        &mut self,
        client: &Client,
        cursor: Cursor,
    ) -> Result<Bytes, Interrupted> {
        self.scan.clock = client.cluster.latest_timestamp();
        self.scan.cursor = cursor;
        let note_progress = || self.progress.note();
        let payload = self.scan.encode().into();
        let call =
            self.connection.call(Route::Scan, payload, 2 * MAX_VALUE as usize, &note_progress);
        match until_stalled(2 * client.cluster.settings.timeout, &self.progress, call).await {
            Some(Ok(reply)) => Ok(client.limits.budget.charge(reply.len() as u64).attach(reply)),
            Some(Err(_)) | None => Err(Interrupted),
        }
    }
}
