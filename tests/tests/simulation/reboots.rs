//! Stops and starts of a whole cluster, in any order.

use crate::router::Router;
use crate::sabotage::Sabotage;
use crate::scenario::Run;
use crate::world::{machine_at, millis};
use std::rc::Rc;
use std::time::Duration;
use tokio::time::{Instant, sleep};

#[derive(Clone, Copy, Debug)]
enum Program {
    /// On this machine.
    Node(usize),
    /// In this slot.
    Router(usize),
}

/// Often too short for anyone to notice the last step, and often long enough for an ejection.
async fn pause() {
    sleep(if fastrand::bool() { millis(0..20) } else { millis(0..1500) }).await;
}

impl Run {
    /// Each node saves its state, and starts from it. Clients work whenever their router runs.
    ///
    /// A router that starts before any node of the latest view may serve old values, which is the
    /// promise's exception. That must end once such a node has answered.
    pub async fn stop_and_start_everything(&mut self) {
        let Some(cluster) = self.routers.iter().find_map(|router| router.cluster()) else { return };
        let snapshot = cluster.snapshot();
        let machines = Vec::from_iter(snapshot.nodes.iter().map(|node| machine_at(&node.address)));
        let nodes = machines.iter().copied().map(Program::Node);
        let mut programs =
            Vec::from_iter(nodes.chain((0..self.routers.len()).map(Program::Router)));
        let world = self.world().clone();

        fastrand::shuffle(&mut programs);
        for &program in &programs {
            world.note(format_args!("{program:?} stops with the whole cluster"));
            match program {
                Program::Node(machine) => world.halt(machine, true),
                Program::Router(slot) => self.routers[slot].kill(&self.deployment),
            }
            pause().await;
        }
        fastrand::shuffle(&mut programs);
        let mut started: Vec<Rc<Router>> = Vec::new();
        for &program in &programs {
            world.note(format_args!("{program:?} starts with the whole cluster"));
            match program {
                Program::Node(machine) => {
                    let states = world.machines[machine].states.borrow();
                    let is_late = started.iter().any(|router| router.cluster().is_some());
                    let drops_view = is_late && world.sabotage == Sabotage::NoLateViews;
                    world.boot(machine, states.last().filter(|_| !drops_view).map(Vec::as_slice));
                }
                Program::Router(slot) => {
                    self.routers[slot] = Router::start(&self.deployment, slot, &machines);
                    started.push(self.routers[slot].clone());
                }
            }
            pause().await;
        }
    }

    /// The same twice, and with no other fault. So every node of the latest view does answer.
    pub async fn reboot_everything(&mut self) -> Result<(), String> {
        for _ in 0..2 {
            sleep(millis(100..500)).await;
            self.stop_and_start_everything().await;
            self.until_each_node_has_answered().await?;
            self.world().history.revoke_amnesty();
            self.until_whole().await?;
        }
        sleep(millis(100..500)).await;
        Ok(())
    }

    async fn until_each_node_has_answered(&self) -> Result<(), String> {
        let deadline = Instant::now() + Duration::from_secs(10);
        let has_heard_from_all = |router: &Rc<Router>| {
            router.cluster().is_some_and(|cluster| {
                let snapshot = cluster.snapshot();
                let members = &snapshot.placement.view.members;
                snapshot.nodes.iter().zip(members).all(|(node, member)| {
                    let process = self.world().machines[machine_at(&node.address)].process.borrow();
                    process.as_ref().map(|(_, boot)| *boot) == member.boot
                })
            })
        };
        while !self.routers.iter().all(has_heard_from_all) {
            if Instant::now() > deadline {
                return Err("a node was not taken back after the whole cluster's start".into());
            }
            sleep(Duration::from_millis(2)).await;
        }
        Ok(())
    }
}
