//! The task that keeps reading etcd, and passes each result to the coordinator.

use super::etcd::{Etcd, Registration};
use super::events::Event;
use super::membership::LEASE;
use super::shared::Cluster;
use super::snapshot::Stuck;
use std::rc::Rc;
use std::sync::Arc;
use tokio::time::timeout;

/// Reads etcd whenever its watch reports a change, and in any case often enough to keep the lease
/// on the view running. Returns when the coordinator has ended.
///
/// The watch only says when to read, and its contents are not used. So a broken or compacted watch
/// delays a change until the next regular read, and does no other harm.
pub async fn follow(cluster: Arc<Cluster>, etcd: Rc<dyn Etcd>) {
    loop {
        let sent_at = cluster.settings.clock.now();
        let snapshot = cluster.snapshot();
        let registration = match snapshot.stuck {
            Some(Stuck::NoNode) => Registration::LetLapse,
            _ => Registration::Renew,
        };
        let result = etcd.read(snapshot.placement.view.epoch, registration).await;
        if cluster.events.send(Event::EtcdRead { sent_at, result }).await.is_err() {
            return;
        }
        let _ = timeout(LEASE / 3, etcd.changed()).await;
    }
}
