//! One run: a deployment, random faults under traffic, recovery, and the checks.

use crate::history::{Effect, Ending};
use crate::router::{Deployment, Router};
use crate::traffic::{self, KEYS, Mix, PLAIN};
use crate::world::{Cut, Sabotage, World, machine_at, millis, spec};
use ringcache_common::ring::key_hash;
use ringcache_common::wire::{Code, Kind, Outcome};
use ringcache_router::cluster::change::Command;
use ringcache_router::config::address::NodeSpec;
use ringcache_router::config::group::Group;
use std::rc::Rc;
use std::time::Duration;
use tokio::task::LocalSet;
use tokio::time::{Instant, sleep};

const MACHINES: usize = 5;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Scenario {
    /// Every kind of fault, overlapping. Keys may be lost, but never stale.
    Chaos(Sabotage),
    /// Joins and drains, or with copies one crash at a time. Nothing may fail or be lost.
    Orderly,
}

pub struct Run {
    pub deployment: Rc<Deployment>,
    pub routers: Vec<Rc<Router>>,
}

/// Runs `body` on a virtual clock, with all randomness drawn from `seed`.
pub fn simulate<T>(seed: u64, body: impl AsyncFnOnce(&Rc<LocalSet>) -> T) -> T {
    fastrand::seed(seed);
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_time()
        .start_paused(true)
        .build()
        .unwrap();
    let tasks = Rc::new(LocalSet::new());
    runtime.block_on(tasks.run_until(body(&tasks)))
}

/// Returns a digest of the run's history, or what went wrong.
pub fn run(seed: u64, scenario: Scenario) -> Result<String, String> {
    simulate(seed, async |tasks| {
        let sabotage =
            if let Scenario::Chaos(sabotage) = scenario { sabotage } else { Sabotage::None };
        let (is_shared, copies) = (fastrand::u8(..3) == 0, [1, 1, 2, 2, 3][fastrand::usize(..5)]);
        let crashes = scenario == Scenario::Orderly && copies > 1 && fastrand::bool();
        let routers = if is_shared { fastrand::usize(2..=3) } else { 1 };
        let deployment = Rc::new(Deployment {
            world: World::new(tasks, MACHINES, sabotage),
            etcd: is_shared.then(Rc::default),
            copies,
            vnodes: fastrand::u32(1..8),
            clients: if is_shared { 2 } else { 4 },
            traffic: Mix {
                is_running: true.into(),
                has_unrepeatable_writes: !crashes,
                pause_ms: [20, 80, 200][fastrand::usize(..3)],
            },
            last_settled: None.into(),
        });
        let world = deployment.world.clone();
        world.note(format_args!("{routers} routers, {copies} copies"));
        let machines: Vec<_> = (0..fastrand::usize(2..=4)).collect();
        let routers =
            (0..routers).map(|slot| Router::start(&deployment, slot, &machines)).collect();
        let mut run = Run { deployment, routers };
        run.until_whole().await?;
        match scenario {
            Scenario::Chaos(_) => run.chaos().await,
            Scenario::Orderly => run.orderly(crashes).await?,
        }
        run.deployment.traffic.is_running.set(false);
        run.until_whole().await?;
        run.check_copies_agree(scenario != Scenario::Orderly).await?;
        run.check_hits_return().await?;
        world.history.check_freshness(is_shared)?;
        if scenario == Scenario::Orderly {
            world.history.check_nothing_lost()?;
        }
        Ok(format!("{} events, {} calls", world.history.now(), world.calls.get()))
    })
}

impl Run {
    fn world(&self) -> &Rc<World> {
        &self.deployment.world
    }

    /// Waits until all routers have one settled view, in which every node is up and filled.
    pub async fn until_whole(&self) -> Result<(), String> {
        let deadline = Instant::now() + Duration::from_secs(60);
        loop {
            let snapshots: Vec<_> = self
                .routers
                .iter()
                .filter_map(|router| Some(router.cluster()?.snapshot()))
                .collect();
            let is_whole = snapshots.len() == self.routers.len()
                && snapshots.iter().all(|snapshot| {
                    let view = &snapshot.placement.view;
                    let is_up =
                        |(at, member): (usize, &ringcache_router::cluster::view::Member)| {
                            let process =
                                self.world().machines[machine_at(&member.address)].process.borrow();
                            snapshot.state(at) == "up"
                                && process.as_ref().is_some_and(|(_, boot)| *boot == member.boot)
                        };
                    snapshot.is_settled()
                        && snapshot.is_witness
                        && !view.needs_sync()
                        && view.epoch == snapshots[0].placement.view.epoch
                        && view.members.iter().enumerate().all(is_up)
                });
            if is_whole {
                return Ok(());
            } else if Instant::now() > deadline {
                let states: Vec<_> = snapshots
                    .iter()
                    .map(|snapshot| (&snapshot.placement.view, snapshot.is_settled()))
                    .collect();
                return Err(format!("the cluster did not heal: {states:?}"));
            }
            sleep(Duration::from_millis(50)).await;
        }
    }

    fn command(&self, command: Command) {
        let (router, world) =
            (&self.routers[fastrand::usize(..self.routers.len())], self.world().clone());
        let (Some(cluster), id) = (router.cluster().cloned(), router.id) else { return };
        world.note(format_args!("{command:?}"));
        router.tasks.spawn_local(async move {
            let empties = matches!(command, Command::Empty(_))
                .then(|| world.history.begin(None, Effect::Deletes, id));
            if let (Ok(serial), Some(write)) = (cluster.command(command).await, empties) {
                cluster.settled(serial).await;
                world.history.end(write, Ending::Acknowledged);
            }
        });
    }

    fn resize(&self) {
        let node = spec(fastrand::usize(..MACHINES));
        self.command(match fastrand::u8(..5) {
            0 | 1 => Command::Add(node),
            2 | 3 => Command::Drain(node.name),
            _ => {
                let weighed = |machine| NodeSpec { weight: fastrand::u32(1..=2), ..spec(machine) };
                Command::Reload {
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
        world.machines[machine].process.take();
        self.world().spawn(async move {
            sleep(outage).await;
            world.boot(machine);
        });
    }

    async fn orderly(&self, crashes: bool) -> Result<(), String> {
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
                self.command(Command::Add(spec(fastrand::usize(..MACHINES))));
            }
            sleep(millis(20..40)).await;
            self.until_whole().await?;
        }
        Ok(())
    }

    async fn chaos(&mut self) {
        let world = self.world().clone();
        world.mishap_odds.set([0, 300, 40][fastrand::usize(..3)]);
        let mut quiet = Instant::now();
        for _ in 0..10 {
            sleep(millis(0..900)).await;
            let (machine, slot) =
                (fastrand::usize(..MACHINES), fastrand::usize(..self.routers.len()));
            let outage = if fastrand::u8(..12) == 0 { millis(2000..7000) } else { millis(0..2000) };
            let until = Instant::now() + outage;
            quiet = quiet.max(until);
            let cut = |slot, machine| {
                let cut = if fastrand::bool() { Cut::Refuses } else { Cut::Swallows };
                world.note(format_args!("router {slot} to n{machine} {cut:?} for {outage:?}"));
                world.cuts.borrow_mut().insert((slot, machine), (cut, until));
            };
            let cut_from_etcd = |slot| {
                world.note(format_args!("router {slot} is cut from etcd for {outage:?}"));
                self.deployment
                    .etcd
                    .as_ref()
                    .inspect(|etcd| _ = etcd.cuts.borrow_mut().insert(slot, until));
            };
            match fastrand::u8(..21) {
                0..3 => self.crash(machine, outage),
                3..6 => {
                    world.note(format_args!("n{machine} freezes for {outage:?}"));
                    world.machines[machine].frozen_until.set(until);
                }
                6..9 => cut(slot, machine),
                9 => (0..self.routers.len()).for_each(|slot| cut(slot, machine)),
                10 => (0..MACHINES).for_each(|machine| cut(slot, machine)),
                11 => {
                    world.note(format_args!("router {slot} pauses for {outage:?}"));
                    self.routers[slot].paused_until.set(until);
                }
                12 | 13 => self.restart(slot),
                14 => self.command(Command::Empty("default".into())),
                15 => (0..self.routers.len()).for_each(cut_from_etcd),
                16 => {
                    // It alone still reaches a node that the others will eject.
                    cut_from_etcd(slot);
                    (0..self.routers.len())
                        .filter(|&other| other != slot)
                        .for_each(|other| cut(other, machine));
                }
                17 => {
                    // A clean split: one router and some nodes on one side, etcd on the other.
                    cut_from_etcd(slot);
                    for machine in 0..MACHINES {
                        let is_with_it = fastrand::bool();
                        (0..self.routers.len())
                            .filter(|&other| (other == slot) != is_with_it)
                            .for_each(|other| cut(other, machine));
                    }
                }
                _ => self.resize(),
            }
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

    /// Whatever a key's first owner has, the others have too. After several failures at once,
    /// a returning node `may_lack` a key that another brought back.
    async fn check_copies_agree(&self, may_lack: bool) -> Result<(), String> {
        let (world, deadline) = (self.world(), Instant::now() + Duration::from_secs(10));
        while world
            .history
            .writes
            .borrow()
            .iter()
            .any(|write| write.end.is_none() && write.key.is_some())
        {
            if Instant::now() > deadline {
                return Err("a write never ended".into());
            }
            sleep(Duration::from_millis(50)).await;
        }
        self.until_whole().await?;
        let placement = self.routers[0].cluster().unwrap().snapshot().placement.clone();
        for key in KEYS.filter(|&key| !world.history.is_in_doubt(key)) {
            let get = traffic::op(Kind::Get, key);
            let copies = placement.owners(key_hash(&get.key)).all.into_iter().map(|at| {
                let machine = machine_at(&placement.view.members[at].address);
                let (node, _) = world.machines[machine].process.borrow().clone().unwrap();
                node.run_direct(get.clone(), world.now(machine))
            });
            let copies: Vec<_> = copies.collect();
            let differs =
                |copy: &Outcome| *copy != copies[0] && !(may_lack && copy.code() == Code::Miss);
            if copies[0].code() == Code::Ok && copies.iter().any(differs) {
                return Err(format!("the copies of {key} differ: {copies:?}"));
            }
        }
        Ok(())
    }

    /// What is left is read once more. Then what one router writes, the next reads.
    async fn check_hits_return(&self) -> Result<(), String> {
        for key in KEYS {
            let [writer, reader] =
                [key, key + 1].map(|turn| &self.routers[turn % self.routers.len()]);
            let read = || {
                let (world, loader) =
                    (self.world().clone(), reader.running.get().unwrap().1.clone());
                reader.tasks.spawn_local(async move {
                    traffic::read(&world, &loader, &Group::default(), key).await
                })
            };
            read().await.unwrap();
            if PLAIN.contains(&key) {
                let (world, loader, id) =
                    (self.world().clone(), writer.running.get().unwrap().1.clone(), writer.id);
                let set = traffic::op(Kind::Set, key);
                let write = async move {
                    traffic::write(&world, &loader, id, key, Effect::Stores, set).await
                };
                writer.tasks.spawn_local(write).await.unwrap();
                read()
                    .await
                    .unwrap()
                    .ok_or(format!("key {key} misses although the faults have stopped"))?;
            }
        }
        Ok(())
    }
}
