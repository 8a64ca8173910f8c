//! Keeps reading etcd.

use super::etcd::{Etcd, Registration};
use super::events::Event;
use super::membership::LEASE;
use super::shared::Cluster;
use super::snapshot::Stuck;
use std::rc::Rc;
use std::sync::Arc;
use tokio::time::timeout;

/// Reads etcd whenever it changes, and often enough besides to keep the lease. The watch only
/// says when to look, so a broken or compacted one costs time and nothing else.
pub async fn follow(cluster: Arc<Cluster>, etcd: Rc<dyn Etcd>) {
    loop {
        let (asked, snapshot) = (cluster.settings.clock.now(), cluster.snapshot());
        let registration = match snapshot.stuck {
            Some(Stuck::NoNode) => Registration::LetLapse,
            _ => Registration::Renew,
        };
        let result = etcd.read(snapshot.placement.view.epoch, registration).await;
        if cluster.events.send(Event::EtcdRead { asked, result }).await.is_err() {
            return;
        }
        let _ = timeout(LEASE / 3, etcd.changed()).await;
    }
}
