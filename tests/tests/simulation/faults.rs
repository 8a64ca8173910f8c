//! What goes wrong in a run, and what operators do meanwhile.

use crate::history::{Effect, Ending};
use crate::router::Router;
use crate::sabotage::Sabotage;
use crate::scenario::{MACHINES, Run};
use crate::world::{Cut, machine_at, millis, random_skew, spec};
use ringcache_router::address::NodeSpec;
use ringcache_router::cluster::change::Change;
use std::time::Duration;
use tokio::time::{Instant, sleep};

/// Where a fault strikes, and for how long.
#[derive(Clone, Copy)]
struct Fault {
    /// The router's.
    slot: usize,
    machine: usize,
    outage: Duration,
}

impl Run {
    pub fn command(&self, command: Change) {
        let (router, world) =
            (&self.routers[fastrand::usize(..self.routers.len())], self.world().clone());
        let (Some(cluster), id) = (router.cluster().cloned(), router.id) else { return };
        world.note(format_args!("{command:?}"));
        router.tasks.spawn_local(async move {
            let empties = matches!(command, Change::Empty(_))
                .then(|| world.history.begin(None, Effect::Deletes, id));
            match (cluster.change(command).await, empties) {
                (Ok(serial), Some(write)) => {
                    cluster.settled(serial).await;
                    world.history.end(write, Ending::Acknowledged);
                }
                (Err(_), Some(write)) => world.history.end(write, Ending::Failed),
                (_, None) => {}
            }
        });
    }

    fn resize(&self) {
        let node = spec(fastrand::usize(..MACHINES));
        self.command(match fastrand::u8(..5) {
            0 | 1 => Change::Add(node),
            2 | 3 => Change::Drain(node.name),
            _ => {
                let weighed = |machine| NodeSpec { weight: fastrand::u32(1..=2), ..spec(machine) };
                Change::Reload {
                    nodes: (0..fastrand::usize(1..4)).map(weighed).collect(),
                    removed: Vec::new(),
                }
            }
        });
    }

    /// Kills a node, and starts an empty one in its place after `outage`.
    fn crash(&self, machine: usize, outage: Duration) {
        let world = self.world().clone();
        world.note(format_args!("n{machine} crashes for {outage:?}"));
        world.halt(machine, false);
        self.world().spawn(async move {
            sleep(outage).await;
            world.boot(machine, None);
        });
    }

    /// Stops a node cleanly. After `outage` it starts from its state, or else from an older one.
    fn restart_from_state(&self, Fault { machine, outage, .. }: Fault) {
        let (world, takes_any) = (self.world().clone(), fastrand::u8(..3) == 0);
        world.note(format_args!(
            "n{machine} stops for {outage:?}, and takes any state: {takes_any}"
        ));
        world.halt(machine, true);
        self.world().spawn(async move {
            // Half of them are back before any router has ejected them.
            sleep(if fastrand::bool() { outage } else { millis(0..4) }).await;
            let states = world.machines[machine].states.borrow();
            let state = if takes_any { fastrand::choice(&*states) } else { states.last() };
            world.boot(machine, state.map(Vec::as_slice));
        });
    }

    /// Two nodes stop cleanly, and each comes back at the other's address.
    fn swap_addresses(&self, Fault { machine, outage, .. }: Fault) {
        let (world, other) = (self.world(), (machine + fastrand::usize(1..MACHINES)) % MACHINES);
        world.note(format_args!("n{machine} and n{other} swap addresses within {outage:?}"));
        [machine, other].into_iter().for_each(|machine| world.halt(machine, true));
        world.swap_disks(machine, other);
        for machine in [machine, other] {
            let world = world.clone();
            self.world().spawn(async move {
                sleep(if fastrand::bool() { outage } else { millis(0..4) }).await;
                let states = world.machines[machine].states.borrow();
                world.boot(machine, states.last().map(Vec::as_slice));
            });
        }
    }

    /// A node dies. Until `outage` is over, a node of the neighbour has its address.
    fn reuse_address(&self, Fault { machine, outage, .. }: Fault) {
        self.crash(machine, outage);
        if let Some(neighbour) = &self.neighbour {
            self.world()
                .note(format_args!("a node of the neighbour has the address of n{machine}"));
            self.world().reuse_address(machine, neighbour.visitor());
        }
    }

    pub async fn orderly(&self, crashes: bool) -> Result<(), String> {
        for _ in 0..4 {
            sleep(millis(50..300)).await;
            let snapshot = self.routers[0].cluster().unwrap().snapshot();
            let members = &snapshot.placement.view.members;
            if crashes && members.len() > 1 && fastrand::bool() {
                self.crash(
                    machine_at(&members[fastrand::usize(..members.len())].address),
                    millis(0..1000),
                );
            } else if members.len() > 1 {
                self.resize();
            } else {
                self.command(Change::Add(spec(fastrand::usize(..MACHINES))));
            }
            sleep(millis(20..40)).await;
            self.until_whole().await?;
        }
        Ok(())
    }

    /// Ten faults that overlap. With `has_gaps`, a third are those that need `--strict`.
    pub async fn chaos(&mut self, has_gaps: bool) {
        let world = self.world().clone();
        let needs_lost_replies = world.sabotage == Sabotage::SilentForgetting;
        world.mishap_odds.set(if needs_lost_replies {
            40
        } else {
            [0, 300, 40][fastrand::usize(..3)]
        });
        let mut quiet = Instant::now();
        for _ in 0..10 {
            sleep(millis(0..900)).await;
            let fault = Fault {
                machine: fastrand::usize(..MACHINES),
                slot: fastrand::usize(..self.routers.len()),
                outage: if fastrand::u8(..12) == 0 { millis(2000..7000) } else { millis(0..2000) },
            };
            if has_gaps && fastrand::u8(..3) == 0 {
                self.open_gap(Fault { outage: fault.outage + Duration::from_secs(1), ..fault })
                    .await;
            } else if fastrand::u8(..40) == 0 && self.may_stop_everything() {
                self.stop_and_start_everything().await;
            } else {
                self.disturb(fault);
            }
            quiet = quiet.max(Instant::now() + fault.outage + Duration::from_secs(1));
        }
        sleep(millis(500..1000)).await;
        world.mishap_odds.set(0);
        self.deployment.traffic.is_running.set(false);
        // Long enough for every message and request that is under way to end.
        tokio::time::sleep_until(
            quiet.max(Instant::now() + Duration::from_millis(1500)) + Duration::from_millis(1200),
        )
        .await;
    }

    fn other_slots(&self, slot: usize) -> impl Iterator<Item = usize> {
        (0..self.routers.len()).filter(move |&other| other != slot)
    }

    fn cut_in_this_way(&self, cut: Cut, Fault { slot, machine, outage }: Fault) {
        self.world().note(format_args!("router {slot} to n{machine} {cut:?} for {outage:?}"));
        self.world().cuts.borrow_mut().insert((slot, machine), (cut, Instant::now() + outage));
    }

    fn cut(&self, fault: Fault) {
        self.cut_in_this_way(if fastrand::bool() { Cut::Refuses } else { Cut::Swallows }, fault);
    }

    fn cut_from_etcd(&self, Fault { slot, outage, .. }: Fault) {
        if let Some(etcd) = &self.deployment.etcd {
            self.world().note(format_args!("router {slot} is cut from etcd for {outage:?}"));
            etcd.cuts.borrow_mut().insert(slot, Instant::now() + outage);
        }
    }

    /// Whether a router other than this is cut from etcd, and has missed a view.
    fn is_one_left_behind(&self, slot: usize) -> bool {
        let Some(etcd) = &self.deployment.etcd else { return false };
        let epoch =
            |slot: usize| Some(self.routers[slot].cluster()?.snapshot().placement.view.epoch);
        let newest = (0..self.routers.len()).map(epoch).max().flatten();
        let is_cut = |slot| etcd.cuts.borrow().get(&slot).is_some_and(|&end| Instant::now() < end);
        self.other_slots(slot).any(|other| is_cut(other) && epoch(other) < newest)
    }

    /// New routers would never see the view of one that is left behind, which is one of the gaps.
    fn may_stop_everything(&self) -> bool {
        !self.deployment.excuses_gaps || !self.is_one_left_behind(self.routers.len())
    }

    fn freeze(&self, Fault { machine, outage, .. }: Fault) {
        self.world().note(format_args!("n{machine} freezes for {outage:?}"));
        self.world().machines[machine].frozen_until.set(Instant::now() + outage);
    }

    /// One router and some nodes on one side, and etcd on the other.
    fn split(&self, fault: Fault) {
        self.cut_from_etcd(fault);
        for machine in 0..MACHINES {
            if fastrand::bool() {
                self.cut(Fault { machine, ..fault });
            } else {
                self.other_slots(fault.slot)
                    .for_each(|slot| self.cut(Fault { slot, machine, ..fault }));
            }
        }
    }

    fn disturb(&mut self, fault: Fault) {
        let (Fault { slot, machine, outage }, slots) = (fault, 0..self.routers.len());
        // A clock that stands still does harm only in the two faults with these numbers.
        let only = (self.world().sabotage == Sabotage::StoppedClock).then_some(18..20);
        match fastrand::u8(only.unwrap_or(0..34)) {
            0..3 => self.crash(machine, outage),
            3..6 => self.freeze(fault),
            6..9 => self.cut(fault),
            9 => slots.for_each(|slot| self.cut(Fault { slot, ..fault })),
            10 => (0..MACHINES).for_each(|machine| self.cut(Fault { machine, ..fault })),
            11 => {
                self.world().note(format_args!("router {slot} pauses for {outage:?}"));
                self.routers[slot].suspend(self.world(), outage);
            }
            // The new router would never see that one's view, which is one of the gaps.
            12 | 13 if self.deployment.excuses_gaps && self.is_one_left_behind(slot) => {}
            12 | 13 => self.restart(slot),
            14 if fastrand::bool() => self.flush_without_reply(&self.routers[slot]),
            14 => self.command(Change::Empty(vec!["default".into()])),
            15 => slots.for_each(|slot| self.cut_from_etcd(Fault { slot, ..fault })),
            16 => {
                // It alone still reaches a node that the others will eject.
                self.cut_from_etcd(fault);
                self.other_slots(slot).for_each(|slot| self.cut(Fault { slot, ..fault }));
            }
            17 => self.split(fault),
            18 | 19 => {
                self.world()
                    .note(format_args!("router {slot} and n{machine} are suspended together"));
                self.routers[slot].suspend(self.world(), outage);
                self.freeze(fault);
            }
            20 => {
                self.world().note(format_args!("the wall clock of n{machine} steps"));
                self.world().machines[machine].skew_ms.set(random_skew());
            }
            21..26 => self.restart_from_state(fault),
            26..28 => self.swap_addresses(fault),
            28..31 => self.reuse_address(fault),
            _ => self.resize(),
        }
    }

    /// The faults behind the lone router's exception, and behind the three partition gaps.
    async fn open_gap(&mut self, fault: Fault) {
        let most = || (0..MACHINES).filter(move |&machine| machine != fault.machine);
        if self.deployment.etcd.is_none() {
            // Keys are written past a node. The next router finds only that node's old view.
            self.freeze(Fault { outage: Duration::from_millis(1200), ..fault });
            sleep(millis(1000..1200)).await;
            for machine in most() {
                match fastrand::bool() {
                    true => self.crash(machine, millis(0..500)),
                    false => self.cut(Fault { machine, ..fault }),
                }
            }
            return self.restart(fault.slot);
        }
        self.cut_from_etcd(fault);
        let others: Vec<_> = self.other_slots(fault.slot).collect();
        let cut_others_from_most = |cut| {
            for (slot, machine) in others.iter().flat_map(|&slot| most().map(move |at| (slot, at)))
            {
                self.cut_in_this_way(cut, Fault { slot, machine, ..fault });
            }
        };
        match fastrand::u8(..3) {
            0 => cut_others_from_most(Cut::Resets),
            1 => {
                cut_others_from_most(Cut::Swallows);
                most().for_each(|machine| self.command(Change::ForceOut(spec(machine).name)));
            }
            _ => {
                for _ in 0..4 {
                    self.split(Fault {
                        slot: fastrand::usize(..self.routers.len()),
                        outage: millis(300..1000),
                        ..fault
                    });
                    sleep(millis(300..700)).await;
                }
            }
        }
    }

    /// Kills a router, and starts another with the same nodes.
    pub fn replace_router(&mut self, slot: usize) {
        let machines = Vec::from_iter(self.view().members.iter().map(|it| machine_at(&it.address)));
        self.world().note(format_args!("router {slot} is replaced"));
        self.routers[slot].kill(&self.deployment);
        self.routers[slot] = Router::start(&self.deployment, slot, &machines);
    }

    /// Replaces a router, half of the time with a changed list of nodes.
    fn restart(&mut self, slot: usize) {
        let old = &self.routers[slot];
        let members =
            old.cluster().map(|cluster| cluster.snapshot().placement.view.members.clone());
        let mut machines: Vec<_> =
            members.iter().flatten().map(|member| machine_at(&member.address)).collect();
        if machines.is_empty() || fastrand::bool() {
            let machine = fastrand::usize(..MACHINES);
            match machines.iter().position(|&listed| listed == machine) {
                Some(at) if machines.len() > 1 => _ = machines.remove(at),
                Some(_) => {}
                None => machines.push(machine),
            }
        }
        self.world().note(format_args!("router {slot} restarts with {machines:?}"));
        old.kill(&self.deployment);
        self.routers[slot] = Router::start(&self.deployment, slot, &machines);
    }
}
