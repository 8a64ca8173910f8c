//! Fills new owners in the background: after a crash, for a join, and for a drain.
//!
//! It works under one settled view, in which every write already reaches all owners. It reads
//! each key from its first owner, a chunk at a time, and sends it on as a copy, which any later
//! write or delete supersedes. If owners change it starts again, so it keeps no state that
//! would have to survive it.

use super::client::Client;
use super::rest::Rest;
use super::routes::Routes;
use super::write::{Copied, Writer};
use crate::cluster::placement::Placement;
use crate::cluster::view::View;
use crate::cluster::{Cluster, Moving};
use crate::patience::{Progress, patiently};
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
    source: usize,
    cursor: Cursor,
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
        let lacking = (0..placement.view.members.len()).map(|at| placement.lacking(at)).collect();
        let (serial, now) = (placement.view.serial(), Instant::now());
        Self {
            serial,
            lacking,
            source: 0,
            cursor: Cursor::default(),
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
        while self.source < self.lacking.len() {
            // A node's own gaps are no reason to read it.
            let others = self.lacking.iter().enumerate().filter(|&(at, _)| at != self.source);
            let wanted: Ranges =
                others.flat_map(|(_, lacking)| lacking.as_slice()).copied().collect();
            let ranges = routes.snapshot.placement.served_by(self.source).intersect(&wanted);
            if !ranges.as_slice().is_empty() {
                self.read_out(client, routes, &ranges).await?;
            }
            (self.source, self.cursor) = (self.source + 1, Cursor::default());
            tokio::task::yield_now().await;
        }
        Some(())
    }

    async fn read_out(&mut self, client: &Client, routes: &Routes, ranges: &Ranges) -> Option<()> {
        let (cluster, view) = (&client.cluster, &routes.snapshot.placement.view);
        let connection = client.thread.network.connect(&routes.snapshot.nodes[self.source].address);
        let mut scan = Scan {
            epoch: view.epoch,
            boot: view.members[self.source].boot?,
            ranges: ranges.clone(),
            level: Level::LATEST,
            ..Scan::default()
        };
        let (progress, mut rest) = (Progress::default(), Rest::default());
        loop {
            let (started, now) = (Instant::now(), cluster.snapshot());
            if now.placement.view.epoch != view.epoch || !now.is_mover {
                return None;
            }
            self.report(cluster);
            (scan.clock, scan.cursor) = (cluster.latest_order(), self.cursor.clone());
            let note = || progress.note();
            let call =
                connection.call(Route::Scan, scan.encode().into(), 2 * MAX_VALUE as usize, &note);
            let reply = patiently(2 * cluster.settings.timeout, &progress, call).await?.ok()?;
            let reply = client.limits.budget.charge(reply.len() as u64).attach(reply);
            let Chunk { copies, next, client_work } = Option::decode(&reply).ok()??;
            for some in copies.chunks(client.limits.max_queue.div_ceil(2)) {
                join_all(some.iter().map(|copy| self.deliver(client, routes, copy)))
                    .await
                    .into_iter()
                    .collect::<Option<()>>()?;
            }
            self.moving.entries += copies.len() as u64;
            cluster.counters.moved.inc_by(copies.len() as u64);

            let Some(next) = next else { return Some(()) };
            self.cursor = next;
            // The node also sees the clients of other routers, but only its own share of them.
            let on_all_nodes = client_work.saturating_mul(view.members.len() as u64);
            let work = [cluster.client_work.load(Relaxed), on_all_nodes];
            if let Some(pause) = rest.after_step(started, Instant::now(), work) {
                sleep(pause).await;
            }
        }
    }

    async fn deliver(&self, client: &Client, routes: &Routes, copy: &Op) -> Option<()> {
        let hash = key_hash(copy.key.as_bytes());
        let mut owners = routes.snapshot.placement.owners(hash).all;
        owners.retain(|&mut at| at != self.source && self.lacking[at].contains(hash));
        let mut writer = Writer::new(client, hash);
        match writer.copy_to(routes, &owners, copy).await {
            Copied::Everywhere => Some(()),
            Copied::Unsure => Box::pin(writer.repair(copy.clone())).await.ok(),
            Copied::Interrupted => None,
        }
    }

    fn report(&mut self, cluster: &Cluster) {
        let done = (self.source as f64 + self.cursor.position as f64 / 2f64.powi(64))
            / self.lacking.len() as f64;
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
