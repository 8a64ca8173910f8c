//! A real router, without its HTTP, that can be paused and killed.

use crate::application::{self, Framework};
use crate::bank::{Bank, Teller};
use crate::collections::{Collections, Editor};
use crate::etcd::{Etcd, Session};
use crate::pages::Application;
use crate::sabotage::Sabotage;
use crate::traffic::{self, Origin, User};
use crate::world::{HOST, Wires, World, spec_on};
use ringcache_common::budget::Budget;
use ringcache_common::ids::RouterId;
use ringcache_router::cluster::placement::Placement;
use ringcache_router::cluster::view::{Member, View};
use ringcache_router::cluster::{self, Clock, Cluster, Settings};
use ringcache_router::commands::{Cache, Commands};
use ringcache_router::data::{Client, Limits};
use ringcache_router::group::{self, Groups};
use ringcache_router::metrics::Counters;
use std::cell::{Cell, OnceCell, RefCell};
use std::future::poll_fn;
use std::pin::pin;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::task::ready;
use std::time::Duration;
use tokio::task::{AbortHandle, LocalSet, spawn_local};
use tokio::time::{Instant, sleep_until};

/// What the routers of one run have in common.
pub struct Deployment {
    pub world: Rc<World>,
    /// What the addresses of its nodes start with.
    pub host: &'static str,
    pub etcd: Option<Rc<Etcd>>,
    pub copies: u32,
    pub vnodes: u32,
    pub strict: bool,
    /// Whether the run allows for the exception and the gaps that only `--strict` closes.
    pub excuses_gaps: bool,
    /// Clients on each router.
    pub clients: usize,
    pub traffic: traffic::Mix,
    /// With one, the clients are frameworks, and use groups that have rules.
    pub application: Option<Rc<Application>>,
    /// With these, the clients edit collections and do nothing else.
    pub collections: Option<Rc<Collections>>,
    /// With one, the clients move money between its accounts and do nothing else.
    pub bank: Option<Rc<Bank>>,
    /// The latest view that a dead router had settled.
    pub last_settled: RefCell<Option<Arc<Placement>>>,
}

impl Deployment {
    /// A lone router with one copy and no clients.
    pub fn plain(world: Rc<World>) -> Self {
        Self {
            world,
            host: HOST,
            etcd: None,
            copies: 1,
            vnodes: 4,
            strict: false,
            excuses_gaps: true,
            clients: 0,
            traffic: traffic::Mix {
                is_running: true.into(),
                has_unrepeatable_writes: true,
                pause_ms: 200,
            },
            application: None,
            collections: None,
            bank: None,
            last_settled: None.into(),
        }
    }

    fn groups(&self) -> Groups {
        match (&self.application, &self.bank) {
            (Some(_), _) => application::groups(),
            (_, Some(bank)) => bank.groups(),
            (None, None) => Groups::new(),
        }
    }
}

pub struct Router {
    pub id: RouterId,
    pub paused_until: Cell<Instant>,
    /// The milliseconds that its clock has missed.
    lost_ms: Arc<AtomicU64>,
    /// Set once it has started.
    pub running: OnceCell<Rc<Commands>>,
    /// Its tasks, which end when it does.
    pub tasks: LocalSet,
    task: OnceCell<AbortHandle>,
}

impl Router {
    pub fn start(deployment: &Rc<Deployment>, slot: usize, machines: &[usize]) -> Rc<Self> {
        let id = RouterId(fastrand::u64(1..));
        let (started, (lost_ms, running, tasks, task)) = (Instant::now(), Default::default());
        let router =
            Rc::new(Self { id, paused_until: started.into(), lost_ms, running, tasks, task });
        let lost_ms = router.lost_ms.clone();
        let clock =
            move || started.elapsed().saturating_sub(Duration::from_millis(lost_ms.load(Relaxed)));
        let settings = Settings {
            id,
            nodes: machines.iter().map(|&machine| spec_on(deployment.host, machine)).collect(),
            discovers: false,
            vnodes: Some(deployment.vnodes),
            copies: Some(deployment.copies),
            cluster: deployment.etcd.as_ref().map(|_| "default".into()),
            timeout: Duration::from_millis(500),
            startup_timeout: Duration::from_millis(300),
            probe_interval: Duration::from_millis(250),
            require_all: false,
            keep_running: true,
            strict: Some(deployment.strict),
            rules: group::rules(&deployment.groups()),
            clock: Clock::new(clock),
        };
        let (this, deployed) = (router.clone(), deployment.clone());
        let task = deployment.world.spawn(async move {
            let mut process = pin!(this.tasks.run_until(this.main(deployed, slot, settings)));
            let mut pause = pin!(sleep_until(Instant::now()));
            poll_fn(|cx| {
                if Instant::now() < this.paused_until.get() {
                    pause.as_mut().reset(this.paused_until.get());
                    ready!(pause.as_mut().poll(cx));
                }
                process.as_mut().poll(cx)
            })
            .await;
        });
        router.task.set(task.abort_handle()).unwrap();
        router
    }

    pub fn cluster(&self) -> Option<&Arc<Cluster>> {
        self.running.get().map(|commands| &commands.cache.cluster)
    }

    /// A client of this router, which must have started.
    pub fn user(&self, world: &Rc<World>) -> User {
        User {
            world: world.clone(),
            commands: self.running.get().unwrap().clone(),
            router: self.id,
        }
    }

    /// Its machine sleeps for `outage`.
    pub fn suspend(&self, world: &World, outage: Duration) {
        let from = self.paused_until.get().max(Instant::now());
        self.paused_until.set(from + outage);
        if world.sabotage == Sabotage::StoppedClock {
            self.lost_ms.fetch_add(outage.as_millis() as u64, Relaxed);
        }
    }

    pub fn kill(&self, deployment: &Deployment) {
        self.task.get().unwrap().abort();
        deployment.world.history.router_died(self.id);
        if let Some(settled) = self.cluster().and_then(|cluster| cluster.snapshot().settled.clone())
        {
            deployment.last_settled.replace(Some(settled));
        }
    }

    async fn main(&self, deployment: Rc<Deployment>, slot: usize, settings: Settings) {
        let world = &deployment.world;
        let wires = Rc::new(Wires { world: world.clone(), slot, surveyed: Rc::default() });
        let session = |etcd| {
            Rc::new(Session { etcd, slot, router: self.id, seen: Cell::default() })
                as Rc<dyn cluster::etcd::Etcd>
        };
        let etcd = deployment.etcd.clone().map(session);
        let counters = Counters::new(&prometheus::Registry::new()).unwrap();
        // Started again if it exits, as a service manager would.
        let coordinator = loop {
            if let Ok(started) =
                cluster::start(settings.clone(), counters.clone(), wires.clone(), etcd.clone())
                    .await
            {
                break started;
            }
            wires.surveyed.take();
        };
        if let (None, Some(latest)) = (&etcd, &*deployment.last_settled.borrow()) {
            let took_part = || latest.view.members.iter().filter(|member| !member.down);
            let started = &coordinator.cluster.snapshot().placement.view;
            let has_latest_view = took_part().any(|member| was_reached(member, &wires, started));
            let is_excused = if deployment.strict {
                // With none of the last ring's nodes on its list, it is another cluster's router.
                !took_part()
                    .any(|member| settings.nodes.iter().any(|node| node.name == member.name))
            } else {
                !has_latest_view && deployment.excuses_gaps
            };
            let has_old_clock = wires.surveyed.borrow().values().any(|status| status.clock.0 > 0);
            if deployment.strict && !is_excused && !has_latest_view && has_old_clock {
                log::trace!("a strict router has started from nodes of an old view alone");
            }
            if is_excused {
                world.note(format_args!("no node of the latest view was reached"));
                world.history.grant_amnesty();
            }
        }

        let cluster = coordinator.cluster.clone();
        let has_tables = deployment.collections.is_some() || deployment.bank.is_some();
        let budget = Budget::new(if has_tables { 1 << 26 } else { 1 << 20 });
        let limits = Limits { max_queue: 1000, max_value: 1 << 20, budget };
        let cache = Cache::new(cluster.clone(), limits.clone(), deployment.groups());
        // Each of these stands for a thread, with links of its own.
        let threads = [(); 2]
            .map(|()| Commands::new(cache.clone(), wires.clone(), Rc::new(Origin(world.clone()))));
        spawn_local(Client::new(cluster, wires, limits).move_data());
        for commands in threads.iter().cycle().take(deployment.clients) {
            let (commands, deployment) = (commands.clone(), deployment.clone());
            if let Some(bank) = deployment.bank.clone() {
                spawn_local(
                    Teller { bank, world: world.clone(), commands, router: self.id }
                        .run(deployment),
                );
                continue;
            }
            match (deployment.application.clone(), deployment.collections.clone()) {
                (_, Some(collections)) => spawn_local(
                    Editor { collections, world: world.clone(), commands }.run(deployment),
                ),
                (Some(application), _) => {
                    spawn_local(Framework { application, deployment, commands }.run())
                }
                (None, None) => spawn_local(
                    User { world: world.clone(), commands, router: self.id }.run(deployment),
                ),
            };
        }
        assert!(self.running.set(threads[0].clone()).is_ok());
        let fatal = coordinator.run().await;
        world.history.errors.borrow_mut().push(format!("a router exited: {fatal}"));
    }
}

/// Whether a starting router has had an answer from `member`. A node that seemed to be in use by
/// another cluster, and was left out of the `started` view for that, does not count.
fn was_reached(member: &Member, wires: &Wires, started: &View) -> bool {
    wires.surveyed.borrow().values().any(|status| {
        let is_in_ring = started.members.iter().any(|member| member.is_in_ring_as(status.boot));
        member.has_entries_in(status.boot, status.resumes) && (is_in_ring || !status.is_in_use)
    })
}
