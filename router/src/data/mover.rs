//! Fills new owners in the background: after a crash, for a join, and for a drain.
//!
//! It works under one settled view, in which every write already reaches all owners. It reads
//! each key from its primary, a chunk at a time, and sends it on as a copy, which any later
//! write or delete supersedes. If owners change it starts again, so it keeps no state that
//! would have to survive it.

use super::client::Client;
use super::routes::Routes;
use super::throttle::Throttle;
use super::write::{Copied, KeyWriter};
use crate::cluster::placement::Placement;
use crate::cluster::view::View;
use crate::cluster::{Cluster, Moving};
use crate::timeouts::{Progress, until_stalled};
use futures_util::future::join_all;
use ringcache_common::ids::Serial;
use ringcache_common::link::{Chunk, Cursor, Level, MAX_VALUE, Message, Op, Route, Scan};
use ringcache_common::ranges::Ranges;
use ringcache_common::ring::key_hash;
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;
use tokio::time::{Instant, sleep, timeout};

const RETRY: Duration = Duration::from_millis(100);
const LOG_EVERY: Duration = Duration::from_secs(2);

/// The work of filling the owners of one placement, and how far it has come.
struct Pass {
    /// The view that it began under.
    serial: Serial,
    /// What each member may lack.
    lacking: Vec<Ranges>,
    /// What is to be read from each member.
    to_read: Vec<Ranges>,
    source: usize,
    cursor: Cursor,
    /// The part of the source's entries that lie before the cursor.
    share_read: f64,
    moving: Moving,
    started: Instant,
    logged: Instant,
}

impl Client {
    /// Moves data whenever the view calls for it and it is this router's turn. Never returns.
    pub async fn move_data(self: Rc<Self>) {
        let (mut finished, mut paused) = (None, None::<Pass>);
        loop {
            let routes = self.routes();
            let (snapshot, view) = (&routes.snapshot, &routes.snapshot.placement.view);
            paused.take_if(|pass| !pass.suits(view));
            *self.cluster.moving.lock() =
                paused.as_ref().map(|pass| pass.moving).filter(|_| snapshot.is_mover);
            if !(snapshot.is_mover
                && snapshot.is_settled()
                && Some(view.epoch) != finished
                && view.needs_sync())
            {
                self.cluster.changed(snapshot.version).await;
                continue;
            }
            let pass = paused.get_or_insert_with(|| Pass::new(&snapshot.placement));
            if pass.run(&self, &routes).await.is_some() {
                log::info!(
                    "moving data: done, {} entries in {:.1?}",
                    pass.moving.entries,
                    pass.started.elapsed()
                );
                finished = Some(view.epoch);
                self.cluster.filled(view.epoch).await;
            } else {
                let _ = timeout(RETRY, self.cluster.changed(snapshot.version)).await;
            }
        }
    }
}

impl Pass {
    fn new(placement: &Placement) -> Self {
        let members = 0..placement.view.members.len();
        let lacking = Vec::from_iter(members.clone().map(|at| placement.lacking(at)));
        let (serial, now) = (placement.view.serial(), Instant::now());
        Self {
            serial,
            lacking,
            to_read: Vec::with_capacity(members.len()),
            source: 0,
            cursor: Cursor::default(),
            share_read: 0.0,
            moving: Moving::default(),
            started: now,
            logged: now,
        }
    }

    /// Whether every key still has the owners that it had when this began.
    fn suits(&self, view: &View) -> bool {
        let changes = view
            .members
            .iter()
            .map(|member| member.changed_at)
            .chain([view.reshaped_at, view.synced_at]);
        view.members.len() == self.lacking.len() && changes.max() <= Some(self.serial)
    }

    /// `None` if it was interrupted.
    async fn run(&mut self, client: &Client, routes: &Routes) -> Option<()> {
        // One member at a time, since this takes long in a large cluster.
        while self.to_read.len() < self.lacking.len() {
            let source = self.to_read.len();
            // A node's own gaps are no reason to read it.
            let others = self.lacking.iter().enumerate().filter(|&(at, _)| at != source);
            let wanted: Ranges =
                others.flat_map(|(_, lacking)| lacking.as_slice()).copied().collect();
            self.to_read.push(routes.snapshot.placement.served_by(source).intersect(&wanted));
            tokio::task::yield_now().await;
        }
        while let Some(ranges) = self.to_read.get(self.source).cloned() {
            if !ranges.as_slice().is_empty() {
                self.read_out(client, routes, &ranges).await?;
            }
            (self.source, self.cursor, self.share_read) = (self.source + 1, Cursor::default(), 0.0);
        }
        // This stays on show until the view has taken note.
        self.moving.done = 1.0;
        Some(())
    }

    async fn read_out(&mut self, client: &Client, routes: &Routes, ranges: &Ranges) -> Option<()> {
        let (cluster, view) = (&client.cluster, &routes.snapshot.placement.view);
        let connection =
            client.link_context.network.connect(&routes.snapshot.nodes[self.source].address);
        let mut scan = Scan {
            epoch: view.epoch,
            boot: view.members[self.source].boot?,
            ranges: ranges.clone(),
            level: Level::LATEST,
            ..Scan::default()
        };
        let (progress, mut throttle) = (Progress::default(), Throttle::default());
        loop {
            let (started, now) = (Instant::now(), cluster.snapshot());
            if now.placement.view.epoch != view.epoch || !now.is_mover {
                return None;
            }
            self.report(cluster);
            (scan.clock, scan.cursor) = (cluster.latest_timestamp(), self.cursor.clone());
            let note = || progress.note();
            let call =
                connection.call(Route::Scan, scan.encode().into(), 2 * MAX_VALUE as usize, &note);
            let reply = until_stalled(2 * cluster.settings.timeout, &progress, call).await?.ok()?;
            let reply = client.limits.budget.charge(reply.len() as u64).attach(reply);
            let Chunk { copies, next, client_work, millionths_done } =
                Option::decode(&reply).ok()??;
            for some in copies.chunks(client.limits.max_queue.div_ceil(2)) {
                join_all(some.iter().map(|copy| self.deliver(client, routes, copy)))
                    .await
                    .into_iter()
                    .collect::<Option<()>>()?;
            }
            self.moving.entries += copies.len() as u64;
            cluster.counters.moved.inc_by(copies.len() as u64);

            let Some(next) = next else { return Some(()) };
            self.share_read = match millionths_done {
                // An older node does not say. This is right if it has one group.
                0 if routes.snapshot.nodes[self.source].level < Level::Tables => {
                    next.share_passed()
                }
                millionths => f64::from(millionths) / 1e6,
            };
            self.cursor = next;
            // The node also sees the clients of other routers, but only its own share of them.
            let on_all_nodes = client_work.saturating_mul(view.members.len() as u64);
            let work = [cluster.client_work.load(Relaxed), on_all_nodes];
            if let Some(pause) = throttle.after_step(started, Instant::now(), work) {
                sleep(pause).await;
            }
        }
    }

    async fn deliver(&self, client: &Client, routes: &Routes, copy: &Op) -> Option<()> {
        let hash = key_hash(copy.key.as_bytes());
        let mut owners = routes.snapshot.placement.owners(hash).all;
        owners.retain(|&mut at| at != self.source && self.lacking[at].contains(hash));
        let mut writer = KeyWriter::new(client, hash);
        match writer.copy_to(routes, &owners, copy).await {
            Copied::Everywhere => Some(()),
            Copied::Unsure => Box::pin(writer.repair(copy.clone())).await.ok(),
            Copied::Interrupted => None,
        }
    }

    fn report(&mut self, cluster: &Cluster) {
        let shares = || self.to_read.iter().map(Ranges::share);
        let of_this_source = self.to_read[self.source].share() * self.share_read;
        let done =
            (shares().take(self.source).sum::<f64>() + of_this_source) / shares().sum::<f64>();
        self.moving.done = self.moving.done.max(done);
        *cluster.moving.lock() = Some(self.moving);
        if self.logged.elapsed() >= LOG_EVERY {
            self.logged = Instant::now();
            log::info!(
                "moving data: {:.0}%, {} entries",
                self.moving.done * 100.0,
                self.moving.entries
            );
        }
    }
}
