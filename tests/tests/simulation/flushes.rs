//! Flushes that ask for no reply.

use crate::history::{Effect, Ending};
use crate::router::Router;
use crate::sabotage::Sabotage;
use crate::scenario::Run;
use crate::traffic::PLAIN;
use crate::world::millis;
use ringcache_common::link::Condition;
use ringcache_router::cluster::change::Change;
use std::rc::Rc;
use tokio::time::sleep;

impl Run {
    /// A client flushes through `router`, and at once writes one key and reads two.
    pub fn flush_without_reply(&self, router: &Router) {
        let Some(cluster) = router.cluster().cloned() else { return };
        let (world, user) = (self.world().clone(), router.user(self.world()));
        let etcd = self.deployment.etcd.clone();
        router.tasks.spawn_local(async move {
            let flush = world.history.begin(None, Effect::Flushes, user.router);
            world.note(format_args!("write {flush} begins: a flush with no reply"));
            if world.sabotage == Sabotage::NoFlushGate {
                let cluster = cluster.clone();
                let empty =
                    async move { cluster.change(Change::Empty(vec!["default".into()])).await };
                tokio::task::spawn_local(empty);
            } else {
                user.commands.start_flush("default".into());
            }
            let (written, other) = (fastrand::usize(PLAIN), fastrand::usize(PLAIN));
            let group = Rc::default();
            // A router that is behind would otherwise take an earlier flush for its own.
            let in_etcd =
                etcd.and_then(|etcd| etcd.view.borrow().as_ref().map(|view| view.serial()));
            let own_serial = cluster.snapshot().placement.view.serial();
            let serial_before = in_etcd.unwrap_or_default().max(own_serial);
            // A flush fails in silence while etcd is away. A later emptying does not make up for that.
            let is_done_when_its_gate_opens = async {
                let waited = user.commands.wait_for_flushes().await;
                waited.is_ok()
                    && cluster.snapshot().placement.view.has_emptied("default", serial_before)
            };
            let write = user.write(written, Effect::Stores, Condition::Always);
            let (_, _, is_done) =
                tokio::join!(write, user.read(&group, other), is_done_when_its_gate_opens);
            let view = cluster.snapshot().placement.view.clone();
            if !is_done && view.has_emptied("default", own_serial) {
                log::trace!("a flush has failed, and something else has emptied its group");
            }
            cluster.settled(view.serial()).await;
            let has_failed = world.sabotage != Sabotage::NoFlushGate && !is_done;
            world
                .history
                .end(flush, if has_failed { Ending::Failed } else { Ending::Acknowledged });
            user.read(&group, written).await;
        });
    }

    pub async fn flush_now_and_then(&self) {
        for _ in 0..4 {
            sleep(millis(0..300)).await;
            self.flush_without_reply(&self.routers[fastrand::usize(..self.routers.len())]);
        }
        sleep(millis(1000..1200)).await;
    }
}
