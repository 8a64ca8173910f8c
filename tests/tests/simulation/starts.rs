//! Starts of routers that random faults too seldom bring about.

use crate::router::{Deployment, Router};
use crate::sabotage::Sabotage;
use crate::scenario::{Run, simulate};
use crate::traffic::Mix;
use crate::world::{World, millis};
use std::rc::Rc;
use std::time::Duration;
use tokio::time::sleep;

/// Each router's arrival makes a view, and so does the mover. None of them moves a key, so they
/// must fail no write, however many a write spans.
pub fn together_on_etcd(seed: u64) -> Result<(), String> {
    simulate(seed, async |tasks| {
        let deployment = Rc::new(Deployment {
            etcd: Some(Rc::default()),
            copies: 3,
            clients: 4,
            traffic: Mix { is_running: true.into(), has_unrepeatable_writes: true, pause_ms: 20 },
            ..Deployment::plain(World::new(tasks, 3, Sabotage::None))
        });
        let mut routers = Vec::new();
        for slot in 0..6 {
            routers.push(Router::start(&deployment, slot, &[0, 1, 2]));
            sleep(millis(0..20)).await;
        }
        let run = Run { deployment, routers, neighbour: None };
        sleep(Duration::from_millis(300)).await;
        run.deployment.traffic.is_running.set(false);
        run.until_whole().await?;
        run.world().history.check_nothing_lost()
    })
}

/// While a starting router waits for a dead node, the one that has the newest view restarts from an
/// older file. Returns whether the router goes on from that view all the same.
pub fn keeps_the_newest_view() -> bool {
    simulate(0, async |tasks| {
        let deployment = Rc::new(Deployment::plain(World::new(tasks, 2, Sabotage::None)));
        let (world, routers) = (&deployment.world, vec![Router::start(&deployment, 0, &[0, 1])]);
        let mut run = Run { deployment: deployment.clone(), routers, neighbour: None };
        run.until_whole().await.unwrap();
        world.halt(0, true);
        let old_file = world.machines[0].states.borrow()[0].clone();
        world.boot(0, Some(&old_file));
        run.until_whole().await.unwrap();
        world.halt(1, false);
        sleep(Duration::from_secs(2)).await;

        let newest = run.view().epoch;
        run.routers[0].kill(&deployment);
        run.routers[0] = Router::start(&deployment, 0, &[0, 1]);
        sleep(Duration::from_millis(100)).await;
        world.boot(0, Some(&old_file));
        sleep(Duration::from_secs(1)).await;
        run.view().comes_from(newest)
    })
}
