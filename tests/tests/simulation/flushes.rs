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
            let (group, serial_before) =
                (Rc::default(), cluster.snapshot().placement.view.serial());
            let write = user.write(written, Effect::Stores, Condition::Always);
            let (_, _, waited) =
                tokio::join!(write, user.read(&group, other), user.commands.after_flushes());
            let view = cluster.snapshot().placement.view.clone();
            let is_done = view.emptied_at.get("default").is_some_and(|&at| at > serial_before);
            cluster.settled(view.serial()).await;
            let has_failed =
                world.sabotage != Sabotage::NoFlushGate && !(waited.is_ok() && is_done);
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
