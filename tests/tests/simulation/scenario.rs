//! One run: a deployment, random faults under traffic, recovery, and the checks.

use crate::bank::{Bank, Promise};
use crate::collections::{self, Collections, Editor};
use crate::history::Effect;
use crate::neighbour::Neighbour;
use crate::pages::Application;
use crate::router::{Deployment, Router};
use crate::sabotage::Sabotage;
use crate::traffic::{self, KEYS, Mix, PLAIN};
use crate::world::{World, machine_at};
use ringcache_common::command::{Ttl, Write};
use ringcache_common::link::{Action, Condition, Outcome};
use ringcache_common::ring::key_hash;
use ringcache_router::cluster::State;
use ringcache_router::cluster::view::{Member, View};
use ringcache_router::commands::{Request, Response};
use ringcache_router::group::Group;
use std::rc::Rc;
use std::time::Duration;
use tokio::task::LocalSet;
use tokio::time::{Instant, sleep};

pub const MACHINES: usize = 5;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Scenario {
    /// Every kind of fault, overlapping. Keys may be lost, but never stale.
    Chaos(Sabotage),
    /// Chaos, with the faults that only `--strict` withstands, and no excuse for a lone router.
    Gaps { strict: bool },
    /// Joins and drains, or with copies one crash at a time. Nothing may fail or be lost.
    Orderly(Sabotage),
    /// Every node and router stops, in any order, and then they start in any order.
    Reboots(Sabotage),
    /// No fault, but flushes that ask for no reply. They must wipe no later write.
    Flushes(Sabotage),
    /// Chaos, with clients that cache as frameworks do. Their users must see no old page.
    Pages(Sabotage),
    /// The faults of `Orderly`, with those clients. No protected group may be emptied.
    OrderlyPages,
    /// Chaos, with clients that edit collections in place. None may go back, or lose a part.
    Edits(Sabotage),
    /// The faults of `Orderly`, with those clients. Each edit must run once, and stay.
    OrderlyEdits(Sabotage),
    /// No fault, but edits of large tables that reach their copies in any order. None may be sent whole.
    BusyEdits(Sabotage),
    /// Chaos, with clients that move money between accounts. No account may go back, or lose a part.
    Transfers(Sabotage),
    /// The faults of `Orderly`, with those clients. Without a crash, they are strictly serializable.
    OrderlyTransfers(Sabotage),
    /// Routers die, pause or have a write held up in the middle of transfers. No key may stay blocked.
    AbandonedTransfers(Sabotage),
}

pub struct Run {
    pub deployment: Rc<Deployment>,
    pub routers: Vec<Rc<Router>>,
    pub neighbour: Option<Neighbour>,
}

/// Runs `body` on a virtual clock, with all randomness drawn from `seed`.
pub fn simulate<T>(seed: u64, body: impl AsyncFnOnce(&Rc<LocalSet>) -> T) -> T {
    crate::logger::install();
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
        let (sabotage, is_orderly) = match scenario {
            Scenario::Chaos(sabotage)
            | Scenario::Reboots(sabotage)
            | Scenario::Pages(sabotage)
            | Scenario::Edits(sabotage)
            | Scenario::Transfers(sabotage) => (sabotage, false),
            Scenario::Gaps { .. } => (Sabotage::None, false),
            Scenario::Orderly(sabotage)
            | Scenario::Flushes(sabotage)
            | Scenario::OrderlyEdits(sabotage)
            | Scenario::BusyEdits(sabotage)
            | Scenario::OrderlyTransfers(sabotage)
            | Scenario::AbandonedTransfers(sabotage) => (sabotage, true),
            Scenario::OrderlyPages => (Sabotage::None, true),
        };
        let has_gaps = matches!(scenario, Scenario::Gaps { .. });
        let (is_shared, copies) = (
            // A stopped clock does harm only if another router goes on meanwhile.
            fastrand::u8(..if has_gaps { 2 } else { 3 }) == 0 || sabotage == Sabotage::StoppedClock,
            [1, 1, 2, 2, 3][fastrand::usize(..5)],
        );
        let crashes = is_orderly && copies > 1 && fastrand::bool();
        let routers = if is_shared { fastrand::usize(2..=3) } else { 1 };
        // These sabotages show only if a request falls into a short moment.
        let needs_busy_clients =
            matches!(sabotage, Sabotage::StoppedClock | Sabotage::SilentForgetting);
        let deployment = Rc::new(Deployment {
            etcd: is_shared.then(Rc::default),
            copies,
            vnodes: fastrand::u32(1..8),
            strict: match scenario {
                Scenario::Gaps { strict } => strict,
                Scenario::Chaos(_) => false,
                _ => fastrand::bool(),
            },
            excuses_gaps: !has_gaps,
            clients: if is_shared { 2 } else { 4 },
            traffic: Mix {
                is_running: true.into(),
                has_unrepeatable_writes: !crashes,
                pause_ms: if needs_busy_clients { 20 } else { [20, 80, 200][fastrand::usize(..3)] },
            },
            application: matches!(scenario, Scenario::Pages(_) | Scenario::OrderlyPages)
                .then(|| Application::new(!is_orderly)),
            collections: match scenario {
                Scenario::Edits(_) | Scenario::OrderlyEdits(_) => Some(Collections::new()),
                Scenario::BusyEdits(_) => Some(Collections::large()),
                _ => None,
            },
            bank: matches!(
                scenario,
                Scenario::Transfers(_)
                    | Scenario::OrderlyTransfers(_)
                    | Scenario::AbandonedTransfers(_)
            )
            .then(Bank::new),
            ..Deployment::plain(World::new(tasks, MACHINES, sabotage))
        });
        let world = deployment.world.clone();
        world.latency_ms.set([3, 3, 3, 8][fastrand::usize(..4)]);
        world.is_cramped.set(fastrand::u8(..5) == 0);
        // This sabotage shows only if a reply is lost and its outcomes are forgotten, which is rare otherwise.
        let needs_forgetting = sabotage == Sabotage::SilentForgetting;
        world.is_forgetful.set(needs_forgetting || !is_orderly && fastrand::u8(..5) == 0);
        world.has_hashes.set(fastrand::u8(..5) < 2);
        if let Some(application) = deployment.application.clone() {
            world.watcher.get_or_init(|| {
                Box::new(move |route, call, reply| {
                    application.late_copies.borrow_mut().watch(route, call, reply)
                })
            });
        }
        world.note(format_args!("{routers} routers, {copies} copies"));
        let has_neighbour = !is_orderly && fastrand::u8(..3) == 0;
        let neighbour = if has_neighbour { Some(Neighbour::start(tasks).await?) } else { None };
        let machines: Vec<_> = (0..fastrand::usize(2..=4)).collect();
        let routers =
            (0..routers).map(|slot| Router::start(&deployment, slot, &machines)).collect();
        let mut run = Run { deployment, routers, neighbour };
        run.until_whole().await?;
        match scenario {
            Scenario::Chaos(_)
            | Scenario::Gaps { .. }
            | Scenario::Pages(_)
            | Scenario::Edits(_)
            | Scenario::Transfers(_) => run.chaos(has_gaps).await,
            Scenario::BusyEdits(_) => run.edit_without_whole_copies().await?,
            Scenario::Orderly(_)
            | Scenario::OrderlyPages
            | Scenario::OrderlyEdits(_)
            | Scenario::OrderlyTransfers(_) => run.orderly(crashes).await?,
            Scenario::AbandonedTransfers(_) => {
                let bank = run.deployment.bank.clone().unwrap();
                run.fail_routers_during_transfers(&bank).await
            }
            Scenario::Reboots(_) => run.reboot_everything().await?,
            Scenario::Flushes(_) => run.flush_now_and_then().await,
        }
        run.deployment.traffic.is_running.set(false);
        run.neighbour.iter().for_each(Neighbour::stop_traffic);
        run.until_whole().await?;
        run.neighbour.iter().try_for_each(Neighbour::check_untouched)?;
        if let Some(application) = &run.deployment.application {
            application.check(&world)?;
            if let Some(loss) = run.view().losses.values().next().filter(|_| is_orderly) {
                return Err(format!("emptied needlessly: {loss:?}"));
            }
            run.check_pages_are_kept_again().await?;
            return Ok(format!("{} hits", application.hits()));
        }
        if let Some(bank) = &run.deployment.bank {
            let promise = match scenario {
                Scenario::OrderlyTransfers(_) if !crashes => Promise::OneOrder,
                Scenario::AbandonedTransfers(_) => Promise::NoLastingLocks,
                _ => Promise::RightInTheEnd,
            };
            return run.check_bank(bank, promise).await.map(|()| bank.digest());
        }
        if let Some(collections) = &run.deployment.collections {
            let is_in_doubt =
                |key| !collections::KEYS.contains(&key) || collections.is_in_doubt(key);
            let agreement = run.check_copies_agree(!is_orderly, is_in_doubt).await;
            run.read_collections(collections).await;
            collections.check(&world, is_orderly).and(agreement)?;
            if is_orderly && !crashes {
                collections.check_no_errors()?;
            }
            return Ok(collections.digest());
        }
        let is_in_doubt = |key| world.history.is_in_doubt(key);
        let agreement = run.check_copies_agree(!is_orderly, is_in_doubt).await;
        run.check_hits_return().await?;
        world.history.check_kinds().and(agreement)?;
        world.history.check_freshness(is_shared)?;
        world.history.check_tags()?;
        if is_orderly {
            world.history.check_nothing_lost()?;
        }
        Ok(format!("{} events, {} calls", world.history.now(), world.calls.get()))
    })
}

impl Run {
    pub fn world(&self) -> &Rc<World> {
        &self.deployment.world
    }

    /// The view of the first router, which must have started.
    pub fn view(&self) -> View {
        self.routers[0].cluster().unwrap().snapshot().placement.view.clone()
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
                    let is_up = |(at, member): (usize, &Member)| {
                        let machine = machine_at(&snapshot.nodes[at].address);
                        let process = self.world().machines[machine].process.borrow();
                        snapshot.state(at) == State::Up
                            // A change of weight that has yet to begin will take the node out for a while.
                            && member.next_weight.is_none()
                            && process.as_ref().is_some_and(|(_, boot)| Some(*boot) == member.boot)
                    };
                    snapshot.is_settled()
                        && snapshot.is_reporter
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

    /// Whatever a key's primary has, the others have too. After several failures at once,
    /// a returning node `may_lack` a key that another brought back.
    async fn check_copies_agree(
        &self,
        may_lack: bool,
        is_in_doubt: impl Fn(usize) -> bool,
    ) -> Result<(), String> {
        let (world, deadline) = (self.world(), Instant::now() + Duration::from_secs(10));
        while world.history.writes.borrow().iter().any(|write| write.end.is_none()) {
            if Instant::now() > deadline {
                return Err("a write never ended".into());
            }
            sleep(Duration::from_millis(50)).await;
        }
        self.until_whole().await?;
        let snapshot = self.routers[0].cluster().unwrap().snapshot();
        for key in KEYS.filter(|&key| !is_in_doubt(key)) {
            let get =
                Action::Get { reply_limit: Some(u64::MAX), counts_miss: false, wants_whole: true };
            let get = Group::default().op(traffic::named(key), get);
            let owners = snapshot.placement.owners(key_hash(get.key.as_bytes()));
            let copies = owners.all.into_iter().map(|at| {
                let machine = machine_at(&snapshot.nodes[at].address);
                let (node, _) = world.machines[machine].process.borrow().clone().unwrap();
                node.run_direct(get.clone(), world.now(machine))
            });
            let copies: Vec<_> = copies.collect();
            let differs =
                |copy: &Outcome| *copy != copies[0] && !(may_lack && *copy == Outcome::Miss);
            if matches!(copies[0], Outcome::Found(_)) && copies.iter().any(differs) {
                return Err(format!("the copies of {key} differ: {copies:?}"));
            }
        }
        Ok(())
    }

    async fn edit_without_whole_copies(&self) -> Result<(), String> {
        let whole_copies = || {
            let clusters = self.routers.iter().map(|router| router.cluster().unwrap());
            clusters.map(|cluster| cluster.counters.whole_copies.get()).sum::<u64>()
        };
        // By then the first views have settled, and their copies are repaired.
        sleep(Duration::from_secs(1)).await;
        let before = whole_copies();
        sleep(Duration::from_secs(1)).await;
        match whole_copies() - before {
            0 => Ok(()),
            count => Err(format!("whole copies: {count} were sent")),
        }
    }

    async fn read_collections(&self, collections: &Rc<Collections>) {
        let (router, world) = (&self.routers[0], self.world().clone());
        let commands = router.user(&world).commands;
        let editor = Editor { collections: collections.clone(), world, commands };
        let read_all = async move {
            for key in collections::KEYS {
                editor.read(key).await;
            }
        };
        router.tasks.spawn_local(read_all).await.unwrap();
    }

    /// Once the quiet time is over, a protected group serves hits again.
    async fn check_pages_are_kept_again(&self) -> Result<(), String> {
        let commands = self.routers[0].user(self.world()).commands;
        let store_and_read = async move {
            let (group, key) = (commands.group(b"pages").unwrap(), traffic::named(0));
            for _ in 0..30 {
                let set = Write::set("0".into(), Ttl::For(Duration::from_secs(60)));
                let _ =
                    commands.run(&group, key.clone(), Request::Write(set, Condition::Always)).await;
                let read = commands.run(&group, key.clone(), Request::GetAnyKind).await;
                if matches!(read, Ok(Response::Entry(Some(_)))) {
                    return Ok(());
                }
                sleep(Duration::from_millis(500)).await;
            }
            Err("no page is kept although the faults have stopped".into())
        };
        self.routers[0].tasks.spawn_local(store_and_read).await.unwrap()
    }

    /// What is left is read once more. Then what one router writes, the next reads.
    async fn check_hits_return(&self) -> Result<(), String> {
        for key in KEYS {
            let [writer, reader] =
                [key, key + 1].map(|turn| &self.routers[turn % self.routers.len()]);
            let read = || {
                let user = reader.user(self.world());
                reader.tasks.spawn_local(async move { user.read(&Rc::default(), key).await })
            };
            read().await.unwrap();
            if PLAIN.contains(&key) {
                let user = writer.user(self.world());
                let write = async move { user.write(key, Effect::Stores, Condition::Always).await };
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
