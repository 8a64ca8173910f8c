//! The pace of a resize, which must leave the results of earlier writes time to reach their owners.

use crate::router::{Deployment, Router};
use crate::sabotage::Sabotage;
use crate::scenario::{Run, simulate};
use crate::world::{World, spec};
use ringcache_router::cluster::change::Change;
use std::rc::Rc;
use std::time::Duration;
use tokio::time::{Instant, sleep};

#[test]
fn a_drain_with_nothing_to_move_leaves_earlier_writes_time_to_arrive() {
    let took = simulate(0, async |tasks| {
        let world = World::new(tasks, 3, Sabotage::None);
        let deployment = Rc::new(Deployment { copies: 3, ..Deployment::plain(world) });
        let routers = vec![Router::start(&deployment, 0, &[0, 1, 2])];
        let run = Run { deployment, routers, neighbour: None };
        run.until_whole().await.unwrap();

        let began = Instant::now();
        run.command(Change::Drain(spec(0).name));
        while run.view().members.len() == 3 && began.elapsed() < Duration::from_secs(1) {
            sleep(Duration::from_millis(1)).await;
        }
        began.elapsed()
    });
    // The clock is virtual, so this is exact: 25 ms for the view to settle, and 100 ms for the pass.
    assert!((125..200).contains(&took.as_millis()), "{took:?}");
}
