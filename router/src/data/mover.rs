//! Fills new owners in the background: after a crash, for a join, and for a drain.
//!
//! It works under one settled view, in which every write already reaches all owners. It reads
//! each key from its first owner, a chunk at a time, and sends it on as a copy, which any later
//! write or delete supersedes. If the view changes it starts again, so it keeps no state that
//! would have to survive it.

use super::Client;
use super::routes::Routes;
use super::write::Copied;
use crate::cluster::Moving;
use crate::patience::{Progress, patiently};
use futures_util::future::join_all;
use prost::Message;
use ringcache_common::ranges::Ranges;
use ringcache_common::ring::key_hash;
use ringcache_common::wire::{Cursor, MAX_VALUE, Op, Route, Scan, Scanned};
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;
use tokio::time::{Instant, sleep, timeout};

/// While clients are about, the mover rests this many times as long as it works.
const REST: u32 = 4;
const MAX_REST: Duration = Duration::from_secs(1);
const RETRY: Duration = Duration::from_millis(100);
const LOG_EVERY: Duration = Duration::from_secs(2);

/// One attempt to fill the owners of one view.
struct Pass<'a> {
    client: &'a Client,
    routes: &'a Routes,
    /// What each member may lack.
    lacking: Vec<Ranges>,
    moving: Moving,
    logged: Instant,
}

impl Client {
    /// Moves data whenever the view calls for it and it is this router's turn. Never returns.
    pub async fn move_data(self: Rc<Self>) {
        let mut finished = 0;
        loop {
            let routes = self.routes();
            let (snapshot, view) = (&routes.snapshot, &routes.snapshot.placement.view);
            if !(snapshot.is_mover
                && snapshot.is_settled()
                && view.epoch != finished
                && view.needs_sync())
            {
                self.cluster.changed(snapshot.version).await;
                continue;
            }
            let lacking =
                (0..view.members.len()).map(|at| snapshot.placement.lacking(at)).collect();
            let mut pass = Pass {
                client: &self,
                routes: &routes,
                lacking,
                moving: Moving::default(),
                logged: Instant::now(),
            };
            let (started, result) = (Instant::now(), pass.run().await);
            *self.cluster.moving.lock() = None;
            if result.is_some() {
                log::info!(
                    "moving data: done, {} entries in {:.1?}",
                    pass.moving.entries,
                    started.elapsed()
                );
                finished = view.epoch;
                self.cluster.synced(view.epoch).await;
            } else {
                let _ = timeout(RETRY, self.cluster.changed(snapshot.version)).await;
            }
        }
    }
}

impl Pass<'_> {
    /// `None` if it was interrupted.
    async fn run(&mut self) -> Option<()> {
        let placement = &self.routes.snapshot.placement;
        let members = 0..self.lacking.len();
        for source in members.clone() {
            // A node's own gaps are no reason to read it.
            let others = members.clone().filter(|&at| at != source);
            let wanted: Ranges =
                others.flat_map(|at| self.lacking[at].as_slice()).copied().collect();
            let ranges = placement.served_by(source).intersect(&wanted);
            if !ranges.as_slice().is_empty() {
                self.read_out(source, &ranges).await?;
            }
            tokio::task::yield_now().await;
        }
        Some(())
    }

    async fn read_out(&mut self, source: usize, ranges: &Ranges) -> Option<()> {
        let (cluster, snapshot) = (&self.client.cluster, &self.routes.snapshot);
        let view = &snapshot.placement.view;
        let connection = self.client.network.connect(&snapshot.nodes[source].address);
        let (epoch, boot) = (view.epoch, view.members[source].boot);
        let mut scan =
            Scan { epoch, boot, clock: 0, ranges: ranges.to_wire(), cursor: Cursor::default() };
        let (progress, mut traffic) = (Progress::default(), cluster.traffic.load(Relaxed));
        loop {
            let (started, now) = (Instant::now(), cluster.snapshot());
            if now.placement.view.epoch != epoch || !now.is_mover {
                return None;
            }
            self.report(
                (source as f64 + scan.cursor.position as f64 / 2f64.powi(64))
                    / view.members.len() as f64,
            );
            scan.clock = cluster.clock();
            let note = || progress.note();
            let call = connection.call(
                Route::Scan,
                scan.encode_to_vec().into(),
                2 * MAX_VALUE as usize,
                &note,
            );
            let reply = patiently(2 * cluster.settings.timeout, &progress, call).await?.ok()?;
            let Scanned { copies, next, .. } =
                Scanned::decode(reply).ok().filter(|scanned| scanned.accepted)?;
            join_all(copies.iter().map(|copy| self.deliver(source, copy)))
                .await
                .into_iter()
                .collect::<Option<()>>()?;
            self.moving.entries += copies.len() as u64;
            cluster.counters.moved.inc_by(copies.len() as u64);

            let Some(next) = next else { return Some(()) };
            scan.cursor = next;
            let before = std::mem::replace(&mut traffic, cluster.traffic.load(Relaxed));
            if traffic != before {
                sleep((started.elapsed() * REST).min(MAX_REST)).await;
            }
        }
    }

    async fn deliver(&self, source: usize, copy: &Op) -> Option<()> {
        let hash = key_hash(&copy.key);
        let mut owners = self.routes.snapshot.placement.owners(hash).all;
        owners.retain(|&mut at| at != source && self.lacking[at].contains(hash));
        match self.client.copy_to(self.routes, &owners, copy, hash).await {
            Copied::Everywhere => Some(()),
            Copied::Unsure => {
                self.client.recopy(copy.clone(), hash, None, &mut Duration::default()).await.ok()
            }
            Copied::Interrupted => None,
        }
    }

    fn report(&mut self, done: f64) {
        self.moving.done = self.moving.done.max(done);
        *self.client.cluster.moving.lock() = Some(self.moving);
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
