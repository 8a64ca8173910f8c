//! A second cluster in the same network. It has no faults, so it must notice nothing.

use crate::router::{Deployment, Router};
use crate::sabotage::Sabotage;
use crate::scenario::Run;
use crate::world::{Machine, World};
use ringcache_common::ids::Epoch;
use std::rc::Rc;
use tokio::task::LocalSet;

pub struct Neighbour {
    run: Box<Run>,
    epoch: Epoch,
}

impl Neighbour {
    /// Its nodes, and its name in its own etcd, are called as those of the first cluster are.
    pub async fn start(tasks: &Rc<LocalSet>) -> Result<Self, String> {
        let deployment = Rc::new(Deployment {
            host: "neighbour",
            etcd: fastrand::bool().then(Rc::default),
            clients: 1,
            ..Deployment::plain(World::new(tasks, 3, Sabotage::None))
        });
        let routers = vec![Router::start(&deployment, 0, &[0, 1, 2])];
        let run = Box::new(Run { deployment, routers, neighbour: None });
        run.until_whole().await?;
        Ok(Self { epoch: run.view().epoch, run })
    }

    /// The machine whose node turns up at addresses of the first cluster.
    pub fn visitor(&self) -> &Machine {
        &self.run.world().machines[0]
    }

    pub fn stop_traffic(&self) {
        self.run.deployment.traffic.is_running.set(false);
    }

    pub fn check_untouched(&self) -> Result<(), String> {
        let history = &self.run.world().history;
        let checks = match self.run.view() {
            view if view.epoch != self.epoch => Err(format!("its view has changed to {view:?}")),
            _ => history.check_nothing_lost().and_then(|()| history.check_freshness(false)),
        };
        checks.map_err(|cause| format!("the neighbour was disturbed: {cause}"))
    }
}
