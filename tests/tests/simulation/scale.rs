//! A large deployment: what grows with nodes and routers, and how long a change of view takes.

use crate::router::{Deployment, Router};
use crate::sabotage::Sabotage;
use crate::scenario::{Run, simulate};
use crate::traffic::Mix;
use crate::world::World;
use std::rc::Rc;
use std::time::Duration;
use tokio::time::{Instant, sleep};

/// Starts the routers, kills a node and a router, and prints what it took to recover.
pub fn survive(nodes: usize, routers: usize, vnodes: u32) -> Result<(), String> {
    simulate(1, async |tasks| {
        let deployment = Rc::new(Deployment {
            etcd: Some(Rc::default()),
            vnodes,
            clients: 1,
            traffic: Mix { is_running: true.into(), has_unrepeatable_writes: false, pause_ms: 500 },
            ..Deployment::plain(World::new(tasks, nodes, Sabotage::None))
        });
        let (world, machines) = (deployment.world.clone(), Vec::from_iter(0..nodes));
        let routers =
            (0..routers).map(|slot| Router::start(&deployment, slot, &machines)).collect();
        let mut run = Run { deployment, routers, neighbour: None };
        let started = Instant::now();
        run.until_whole().await?;
        println!(
            "{nodes} nodes, {} routers: all started in {:?}",
            run.routers.len(),
            started.elapsed()
        );
        world.history.errors.take();

        let calls = world.calls.get();
        sleep(Duration::from_secs(1)).await;
        let view = run.deployment.etcd.as_ref().unwrap().view.borrow().clone().unwrap();
        println!(
            "  at rest: {} calls a second, {} connections, a view of {} bytes",
            world.calls.get() - calls,
            world.connections.get(),
            view.encode().len()
        );

        let (started, real, calls) = (Instant::now(), std::time::Instant::now(), world.calls.get());
        world.machines[0].process.take();
        let has_ejected = |router: &Rc<Router>| {
            let snapshot = router.cluster().unwrap().snapshot();
            snapshot.is_settled() && snapshot.placement.view.member("n0").unwrap().down
        };
        while !run.routers.iter().all(has_ejected) {
            if started.elapsed() > Duration::from_secs(10) {
                return Err("the dead node was not ejected".into());
            }
            sleep(Duration::from_millis(10)).await;
        }
        let views = run.routers[0].cluster().unwrap().snapshot().placement.view.serial().0
            - view.serial().0;
        println!(
            "  a crash: settled everywhere in {:?} and {views} view, with {} calls and {:.0?} of real time a router",
            started.elapsed(),
            world.calls.get() - calls,
            real.elapsed() / run.routers.len() as u32
        );

        run.routers.remove(0).kill(&run.deployment);
        world.boot(0, None);
        run.until_whole().await?;
        world.history.check_freshness(true)?;
        world.history.errors.take().into_iter().next().map_or(Ok(()), Err)
    })
}
