//! Real nodes, joined to the routers by a network that delays, drops, repeats and partitions.

use crate::history::History;
use crate::sabotage::Sabotage;
use bytes::Bytes;
use futures_util::future::LocalBoxFuture;
use ringcache_common::ids::BootId;
use ringcache_common::link::{Action, Batch, Message, Op, Route, Status};
use ringcache_node::{Circumstances, Node, Now, Settings};
use ringcache_router::address::{Address, NodeSpec};
use ringcache_router::net::{CallError, Connection, Network, Payload};
use std::cell::{Cell, OnceCell, RefCell};
use std::collections::BTreeMap;
use std::rc::{Rc, Weak};
use std::time::Duration;
use tokio::sync::oneshot;
use tokio::task::LocalSet;
use tokio::time::{Instant, sleep, sleep_until};

#[derive(Clone, Copy, Debug)]
pub enum Cut {
    Refuses,
    /// A firewall answers as if nothing were listening.
    Resets,
    /// Holds messages back, and delivers some of them when it ends.
    Swallows,
}

pub struct Machine {
    /// The running node and its boot.
    pub process: RefCell<Option<(Rc<Node>, BootId)>>,
    pub frozen_until: Cell<Instant>,
    /// How far its wall clock is ahead.
    pub skew_ms: Cell<u64>,
    /// The state files that its nodes have written, oldest first.
    pub states: RefCell<Vec<Vec<u8>>>,
    /// The process that ran before the present one.
    pub last_boot: Cell<Option<BootId>>,
    /// The present one is a node of another cluster, which has been given this address.
    is_visitor: Cell<bool>,
}

/// The next batch of a router that has a write under a lock arrives late, however often it is sent.
/// That router's renewals are lost meanwhile.
pub struct Straggler {
    pub slot: usize,
    pub arrival: Instant,
    /// Its bytes, once it has been sent.
    pub batch: Option<Bytes>,
}

/// Takes the route of a call, its body, and the node's reply.
type Watcher = Box<dyn Fn(Route, &Bytes, &Bytes)>;

pub struct World {
    pub history: History,
    pub machines: Vec<Machine>,
    /// By router slot and machine, with when each cut ends.
    pub cuts: RefCell<BTreeMap<(usize, usize), (Cut, Instant)>>,
    pub straggler: RefCell<Option<Straggler>>,
    /// One message in this many is delayed for long, lost or repeated; 0 for none.
    pub mishap_odds: Cell<u32>,
    /// Whether the network has repeated a call, as a proxy between routers and nodes may.
    has_repeated_a_call: Cell<bool>,
    /// A message takes less than this.
    pub latency_ms: Cell<u64>,
    /// Batches offer no room for values, and often end early, as with large values.
    pub is_cramped: Cell<bool>,
    /// Nodes often have no room to keep the outcomes of a batch for its repeat.
    pub is_forgetful: Cell<bool>,
    /// Clients store hashes too.
    pub has_hashes: Cell<bool>,
    /// Is shown each call that a node answers.
    pub watcher: OnceCell<Watcher>,
    pub calls: Cell<u64>,
    pub connections: Cell<u64>,
    /// Tasks here outlive a router's crash, as its packets do.
    tasks: Weak<LocalSet>,
    pub sabotage: Sabotage,
    began: Instant,
}

pub fn millis(range: std::ops::Range<u64>) -> Duration {
    Duration::from_millis(fastrand::u64(range))
}

/// Up to ten minutes, in whole minutes half of the time, so that some clocks agree exactly.
pub fn random_skew() -> u64 {
    if fastrand::bool() { fastrand::u64(..3) * 60_000 } else { fastrand::u64(..600_000) }
}

/// The network of the cluster that is put to the test.
pub const HOST: &str = "machine";

pub fn spec(machine: usize) -> NodeSpec {
    spec_on(HOST, machine)
}

pub fn spec_on(host: &str, machine: usize) -> NodeSpec {
    format!("n{machine}={host}:{}", machine + 1).parse().unwrap()
}

pub fn machine_at(address: &Address) -> usize {
    address.to_string().rsplit(':').next().unwrap().parse::<usize>().unwrap() - 1
}

fn settings(boot: BootId) -> Settings {
    Settings { capacity: 1 << 24, max_value: 1 << 20, boot, hash_seed: boot.0 }
}

impl World {
    pub fn new(tasks: &Rc<LocalSet>, machines: usize, sabotage: Sabotage) -> Rc<Self> {
        let began = Instant::now();
        let machine = |_| Machine {
            process: None.into(),
            frozen_until: began.into(),
            skew_ms: random_skew().into(),
            states: RefCell::default(),
            last_boot: None.into(),
            is_visitor: false.into(),
        };
        let world = Rc::new(Self {
            history: History::default(),
            machines: (0..machines).map(machine).collect(),
            cuts: RefCell::default(),
            straggler: None.into(),
            mishap_odds: 0.into(),
            has_repeated_a_call: false.into(),
            latency_ms: 3.into(),
            is_cramped: false.into(),
            is_forgetful: false.into(),
            has_hashes: false.into(),
            watcher: OnceCell::new(),
            calls: 0.into(),
            connections: 0.into(),
            tasks: Rc::downgrade(tasks),
            sabotage,
            began,
        });
        (0..machines).for_each(|machine| world.boot(machine, None));
        world
    }

    pub fn spawn<T: 'static>(
        &self,
        task: impl Future<Output = T> + 'static,
    ) -> tokio::task::JoinHandle<T> {
        self.tasks.upgrade().unwrap().spawn_local(task)
    }

    pub fn note(&self, what: std::fmt::Arguments) {
        log::debug!("{:?} #{}: {what}", self.began.elapsed(), self.history.now());
    }

    /// Starts a node in place of whatever ran there: empty, or from a state file.
    pub fn boot(&self, machine: usize, state: Option<&[u8]>) {
        let boot = BootId(fastrand::u64(1..));
        let resume = |state| {
            Node::resume(settings(boot), state, &self.circumstances(), self.now(machine)).unwrap()
        };
        let node = state.map_or_else(|| Node::new(settings(boot)), resume);
        self.machines[machine].process.replace(Some((Rc::new(node), boot)));
        self.machines[machine].is_visitor.set(false);
    }

    /// Kills the node that runs there, and gives its address to the one on `visitor`.
    pub fn reuse_address(&self, machine: usize, visitor: &Machine) {
        self.halt(machine, false);
        self.machines[machine].process.replace(visitor.process.borrow().clone());
        self.machines[machine].is_visitor.set(true);
    }

    /// Has each of two machines go on from the other's disk.
    pub fn swap_disks(&self, one: usize, other: usize) {
        let (one, other) = (&self.machines[one], &self.machines[other]);
        one.states.swap(&other.states);
        one.last_boot.swap(&other.last_boot);
    }

    /// Ends the node that runs there, if any does. With `saves`, it writes a state file first.
    pub fn halt(&self, machine: usize, saves: bool) {
        let Machine { process, states, last_boot, is_visitor, .. } = &self.machines[machine];
        let Some((node, boot)) = process.take().filter(|_| !is_visitor.get()) else { return };
        last_boot.set(Some(boot));
        if saves {
            let mut state = Vec::new();
            node.stop().save(&mut state, self.circumstances(), self.now(machine)).unwrap();
            states.borrow_mut().push(state);
        }
    }

    /// Every file seems to be in its own place, as on a disk that was rolled back. So it is left to
    /// the routers to recognise an old one.
    fn circumstances(&self) -> Circumstances {
        Circumstances {
            wall_ms: self.began.elapsed().as_millis() as u64,
            ..Circumstances::default()
        }
    }

    pub fn now(&self, machine: usize) -> Now {
        let ms = self.began.elapsed().as_millis() as u64;
        let running_ns = match self.sabotage {
            Sabotage::UnmarkedTags => 0,
            // The virtual clock has whole milliseconds, which a real one is never read at.
            _ => ms * 1_000_000 + fastrand::u64(..1_000_000),
        };
        let skew_ns = (1_000_000 + self.machines[machine].skew_ms.get()) * 1_000_000;
        Now { ms, wall_ns: skew_ns + running_ns }
    }

    fn has_mishap(&self) -> bool {
        self.mishap_odds.get() != 0 && fastrand::u32(..self.mishap_odds.get()) == 0
    }

    fn cut(&self, path: (usize, usize)) -> Option<(Cut, Instant)> {
        self.cuts.borrow().get(&path).copied().filter(|&(_, until)| Instant::now() < until)
    }

    /// Takes as long as a message would. Returns whether it arrives.
    async fn travel(&self, path: (usize, usize)) -> bool {
        match if self.has_mishap() { millis(0..1500) } else { millis(0..self.latency_ms.get()) } {
            Duration::ZERO => {}
            delay => sleep(delay).await,
        }
        let Some((cut, until)) = self.cut(path) else { return !self.has_mishap() };
        if matches!(cut, Cut::Swallows) {
            sleep_until(until + millis(0..300)).await;
        }
        matches!(cut, Cut::Swallows) && fastrand::bool()
    }

    fn arrival_of_straggler(&self, slot: usize, route: Route, body: &Bytes) -> Option<Instant> {
        let mut straggler = self.straggler.borrow_mut();
        let straggler = straggler.as_mut().filter(|it| it.slot == slot && route == Route::Batch)?;
        let is_a_locked_write = |op: &Op| {
            op.lock.is_some() && matches!(op.action, Action::Set { .. } | Action::Edit(_))
        };
        // A client's read in that batch would be late too, and that would be no fault of any lock.
        let is_a_clients_read = |op: &Op| op.lock.is_none() && op.action.is_a_read();
        let ops = Batch::decode(body).unwrap().ops;
        if straggler.batch.is_none()
            && ops.iter().flatten().any(is_a_locked_write)
            && !ops.iter().flatten().any(is_a_clients_read)
        {
            straggler.batch = Some(body.clone());
        }
        (straggler.batch.as_ref() == Some(body)).then_some(straggler.arrival)
    }

    fn without_renewals_of_straggler(&self, slot: usize, route: Route, body: Bytes) -> Bytes {
        if route != Route::Batch
            || self.straggler.borrow().as_ref().is_none_or(|it| it.slot != slot)
        {
            return body;
        }
        let mut batch = Batch::decode(&body).unwrap();
        let renewals = batch.ops.iter_mut().flatten().filter(|op| op.action == Action::Renew);
        renewals.for_each(|op| op.action = Action::MarkUsed);
        batch.encode().into()
    }

    async fn exchange(&self, path: (usize, usize), route: Route, body: Bytes) -> Option<Bytes> {
        let machine = &self.machines[path.1];
        if let Some(arrival) = self.arrival_of_straggler(path.0, route, &body) {
            sleep_until(arrival).await;
        }
        let body = self.without_renewals_of_straggler(path.0, route, body);
        self.travel(path).await.then_some(())?;
        while Instant::now() < machine.frozen_until.get() {
            sleep_until(machine.frozen_until.get() + millis(0..3)).await;
        }
        let (node, _) = machine.process.borrow().clone()?;
        let now = self.now(path.1);
        let reply = node.handle(route, &self.tamper(&node, route, body.clone(), now), now).unwrap();
        let reply = self.tamper_with_reply(machine, route, &body, reply.into());
        if let Some(watch) = self.watcher.get() {
            watch(route, &body, &reply);
        }
        if self.is_forgetful.get() && fastrand::bool() {
            node.forget_outcomes();
        }
        if fastrand::u8(..8) == 0 {
            node.sweep(now);
        }
        self.travel(path).await.then_some(reply)
    }
}

/// The network as the router in one slot sees it.
#[derive(Clone)]
pub struct Wires {
    pub world: Rc<World>,
    pub slot: usize,
    /// The last answer of each node process that it has looked at while starting.
    pub surveyed: Rc<RefCell<BTreeMap<BootId, Status>>>,
}

struct Wire(Wires, usize);

impl Network for Wires {
    fn connect(&self, address: &Address) -> Box<dyn Connection> {
        self.world.connections.update(|open| open + 1);
        Box::new(Wire(self.clone(), machine_at(address)))
    }
}

impl Drop for Wire {
    fn drop(&mut self) {
        self.0.world.connections.update(|open| open - 1);
    }
}

impl Connection for Wire {
    /// They even overtake each other, which they could not on one connection.
    fn overlaps_batches(&self) -> bool {
        true
    }

    fn may_repeat_calls(&self) -> bool {
        self.0.world.has_repeated_a_call.get()
    }

    fn call<'a>(
        &'a self,
        route: Route,
        payload: Payload,
        _: usize,
        progress: &'a dyn Fn(),
    ) -> LocalBoxFuture<'a, Result<Bytes, CallError>> {
        let (world, path) = (&self.0.world, (self.0.slot, self.1));
        world.calls.update(|calls| calls + 1);
        let body = payload.joined();
        Box::pin(async move {
            let is_gone = world.machines[path.1].process.borrow().is_none()
                || matches!(world.cut(path), Some((Cut::Resets, _)));
            if is_gone || matches!(world.cut(path), Some((Cut::Refuses, _))) {
                sleep(millis(1..3)).await;
                return Err(if is_gone {
                    CallError::Gone
                } else {
                    CallError::Unreachable("no route".into())
                });
            }
            if world.has_mishap() {
                world.has_repeated_a_call.set(true);
                let (world, body) = (world.clone(), body.clone());
                self.0.world.spawn(async move {
                    sleep(millis(0..2500)).await;
                    world.exchange(path, route, body).await
                });
            }
            let is_survey = route == Route::Control && body.is_empty();
            let (sender, reply) = oneshot::channel();
            let carrier = world.clone();
            world.spawn(async move { sender.send(carrier.exchange(path, route, body).await) });
            let reply =
                reply.await.ok().flatten().ok_or_else(|| CallError::Broken("reset".into()))?;
            progress();
            if is_survey {
                let status = Status::decode(&reply).unwrap();
                self.0.surveyed.borrow_mut().insert(status.boot, status);
            }
            Ok(reply)
        })
    }
}
