//! Takes the holds of one update of several keys, keeps them fresh, and releases them.
//!
//! All keys are asked for at once. If some are held by others, the update keeps only the holds of the
//! keys that sort before the first of those, and waits for that key. So no two updates wait for each
//! other, and an update of many keys never needs them all to be free at one moment.
//!
//! A key that is moving to other owners gets a *spare* hold on each of those too. Its write then
//! succeeds, and nobody else gets in before it, whichever node is the primary by then.

use super::client::{Client, Waited};
use super::link::{Delivery, Pending, pause_while_locked};
use super::routes::Routes;
use super::write::Plan;
use crate::cluster::view::Role;
use futures_util::future::{Either, select};
use ringcache_common::command::unexpected;
use ringcache_common::error::Error;
use ringcache_common::ids::{BootId, Epoch};
use ringcache_common::key::Key;
use ringcache_common::link::{
    Action, GroupName, LOCK_TERM, LONGEST_BREAK, Lock, LockGrant, LockId, Op, Outcome,
};
use ringcache_common::ring::key_hash;
use smallvec::SmallVec;
use std::collections::BTreeMap;
use std::future::poll_fn;
use std::num::NonZeroU64;
use std::pin::pin;
use std::rc::Rc;
use std::time::Duration;
use tokio::task::{JoinHandle, spawn_local};
use tokio::time::{Instant, sleep_until, timeout, timeout_at};

/// Writes begin only under holds that are at most this old, so that they have the rest of the term.
const FRESH_FOR: Duration = Duration::from_millis(500);
/// Holds that are this old are released before they can lapse, which would empty a protected group.
const KEPT_FOR: Duration = Duration::from_millis(1000);
/// While its keys are being written, an update renews their holds this often.
pub const RENEWAL_INTERVAL: Duration = Duration::from_millis(300);
/// So many ops of one update wait on the links at a time.
pub const OPS_AT_A_TIME: usize = 4096;

/// A key of a group.
pub type GroupKey = (GroupName, Key);

/// The keys to hold, each with the size of the largest value that is to come with its entry.
pub type KeysToLock = BTreeMap<GroupKey, u32>;

/// The holds of one update, which must call [`Self::end`].
pub struct Locks {
    client: Rc<Client>,
    by_key: BTreeMap<GroupKey, Asked>,
    /// The view under which they were all asked for.
    epoch: Epoch,
    /// The tasks that are sending releases.
    releases: Vec<JoinHandle<()>>,
}

/// A hold that has been asked for, and that a node may therefore have.
struct Asked {
    id: LockId,
    /// When its primary was last asked. The term there began later.
    since: Instant,
    nodes: SmallVec<[BootId; 2]>,
    /// The primary has granted it, and the caller has been given the entry.
    is_granted: bool,
    /// The key is moving, and its other owners have not all granted a spare hold.
    lacks_spares: bool,
}

/// How one round of asking has ended.
enum Round {
    Granted,
    /// Another update holds this key, and perhaps later ones.
    BlockedAt(GroupKey),
    /// A node has failed, or the view is changing.
    NotReady,
}

/// The error for an update that has waited for as long as it may.
pub fn contended(limit: Duration) -> Error {
    Error::Overloaded(format!("other writes of this key kept this one waiting for {limit:?}"))
}

impl Locks {
    /// No holds yet.
    pub fn new(client: Rc<Client>) -> Self {
        Self { client, by_key: BTreeMap::new(), epoch: Epoch::default(), releases: Vec::new() }
    }

    /// The hold to name in an op on `group_key`.
    pub fn id_of(&self, group_key: &GroupKey) -> Option<LockId> {
        self.by_key.get(group_key).map(|asked| asked.id)
    }

    /// Whether the view has emptied `group` since the holds were taken, which has ended them.
    pub fn has_been_emptied(&self, group: &GroupName) -> bool {
        let since = self.epoch.serial();
        self.client.routes().snapshot.placement.view.has_emptied(&group.label(), since)
    }

    /// Returns once every `wanted` key has a fresh hold, under the current view. Each entry that comes
    /// with a new or a renewed hold goes to `found`. Gives up once `limit` has passed since `began`.
    pub async fn take(
        &mut self,
        wanted: &KeysToLock,
        (began, limit): (Instant, Duration),
        mut found: impl FnMut(&GroupKey, LockGrant),
    ) -> Result<(), Error> {
        let (mut blocked_at, mut tries, mut waited) = (None::<GroupKey>, 0, Waited::default());
        let mut blocked_since = None::<Instant>;
        loop {
            let routes = self.client.routes();
            let epoch = routes.snapshot.placement.view.epoch;
            // Without a lease, another router may have moved the keys since they were held.
            if std::mem::replace(&mut self.epoch, epoch) != epoch || !routes.snapshot.is_leased() {
                self.release_all();
            }
            if blocked_at.is_some() {
                // A long wait for one key must not keep the others blocked.
                let now = Instant::now();
                self.release_where(|_, asked| !asked.is_fresh(now));
            }
            let due = match blocked_at.take() {
                Some(group_key) => vec![group_key],
                None => self.due(wanted),
            };
            let is_all_granted = due.is_empty();
            if is_all_granted && !self.by_key.values().any(|asked| asked.lacks_spares) {
                return Ok(());
            } else if began.elapsed() >= limit {
                return Err(contended(limit));
            }
            let round = match is_all_granted {
                true => self.ask_for_spares(&routes).await?,
                false => {
                    let is_overdue = blocked_since.is_some_and(|at| at.elapsed() > LONGEST_BREAK);
                    let lock = |group_key: &GroupKey| Lock {
                        room: wanted.get(group_key).copied().unwrap_or(0),
                        is_spare: false,
                        is_overdue,
                    };
                    self.ask_primaries(&routes, &due, lock, &mut found).await?
                }
            };
            match round {
                Round::Granted => {}
                Round::BlockedAt(group_key) => {
                    // The update that has a spare hold waits for nothing more.
                    if !is_all_granted {
                        self.release_where(|other, _| *other >= group_key);
                        blocked_at = Some(group_key);
                    }
                    blocked_since.get_or_insert_with(Instant::now);
                    pause_while_locked(tries).await;
                    tries = tries.saturating_add(1);
                }
                Round::NotReady => {
                    self.release_all();
                    self.client.wait(&routes, &mut waited).await?;
                }
            }
        }
    }

    /// The keys to ask for next, in order.
    fn due(&self, wanted: &KeysToLock) -> Vec<GroupKey> {
        let now = Instant::now();
        let is_locked = |group_key| {
            self.by_key.get(group_key).is_some_and(|it| it.is_granted && it.is_fresh(now))
        };
        wanted
            .keys()
            .filter(|&group_key| !is_locked(group_key))
            .take(OPS_AT_A_TIME)
            .cloned()
            .collect()
    }

    async fn ask_primaries(
        &mut self,
        routes: &Rc<Routes>,
        group_keys: &[GroupKey],
        lock: impl Fn(&GroupKey) -> Lock,
        found: &mut impl FnMut(&GroupKey, LockGrant),
    ) -> Result<Round, Error> {
        // No hold is sent unless all can be. A release could overtake one that nobody waits for.
        let mut plans = Vec::with_capacity(group_keys.len());
        for (group, key) in group_keys {
            routes.snapshot.check_rules(group)?;
            let hash = key_hash(key.as_bytes());
            let plan = Plan::new(routes.clone(), hash);
            if !plan.is_settled_for(group, hash) {
                return Ok(Round::NotReady);
            }
            plans.push(plan);
        }
        let (now, mut sent) = (Instant::now(), Vec::with_capacity(group_keys.len()));
        let members = &routes.snapshot.placement.view.members;
        for (group_key, plan) in group_keys.iter().zip(plans) {
            let asked = self.by_key.entry(group_key.clone()).or_insert_with(Asked::new);
            let is_moving = plan.owners.all.iter().any(|&at| members[at].role != Role::Serving);
            (asked.since, asked.is_granted) = (now, false);
            asked.lacks_spares = is_moving && !plan.other_owners().is_empty();
            let pending =
                asked.send(&self.client, routes, plan.owners.all[0], group_key, lock(group_key));
            sent.push((group_key.clone(), pending));
        }
        self.collect(sent, |group_key, asked, grant| {
            asked.is_granted = true;
            found(group_key, grant);
        })
        .await
    }

    async fn ask_for_spares(&mut self, routes: &Rc<Routes>) -> Result<Round, Error> {
        let (spare, mut sent) = (Lock { is_spare: true, ..Lock::default() }, Vec::new());
        let lacking = self.by_key.iter_mut().filter(|(_, asked)| asked.lacks_spares);
        for (group_key, asked) in lacking.take(OPS_AT_A_TIME) {
            let plan = Plan::new(routes.clone(), key_hash(group_key.1.as_bytes()));
            for &at in plan.other_owners() {
                sent.push((
                    group_key.clone(),
                    asked.send(&self.client, routes, at, group_key, spare),
                ));
            }
        }
        let group_keys = Vec::from_iter(sent.iter().map(|(group_key, _)| group_key.clone()));
        let round = self.collect(sent, |_, _, _| ()).await?;
        if let Round::Granted = round {
            for group_key in &group_keys {
                self.by_key.entry(group_key.clone()).and_modify(|asked| asked.lacks_spares = false);
            }
        }
        Ok(round)
    }

    /// Waits for the answers to holds that were `sent` in the order of their keys.
    async fn collect(
        &mut self,
        sent: Vec<(GroupKey, Pending)>,
        mut granted: impl FnMut(&GroupKey, &mut Asked, LockGrant),
    ) -> Result<Round, Error> {
        if timeout_at(self.must_release_at(), all_ended(&sent)).await.is_err() {
            // The releases that follow now may overtake these holds, so they are sent again later.
            let asked = sent
                .iter()
                .filter_map(|(group_key, _)| Some((group_key, self.by_key.get(group_key)?)));
            let releases =
                asked.flat_map(|(group_key, asked)| asked.ops(group_key, Action::Release));
            let (client, releases) = (self.client.clone(), Vec::from_iter(releases));
            spawn_local(async move {
                all_ended(&sent).await;
                let _ = timeout(LOCK_TERM, send_releases(&client, releases)).await;
            });
            return Ok(Round::NotReady);
        }
        let mut round = Round::Granted;
        for (group_key, pending) in sent {
            let outcome = match pending.delivery().await {
                Delivery::Answered { outcome, .. } => outcome,
                Delivery::Refused(error) => return Err(error),
                Delivery::NotRun(_) | Delivery::Unknown(_) => return Ok(Round::NotReady),
            };
            match (outcome, self.by_key.get_mut(&group_key)) {
                (Outcome::LockGrant(grant), Some(asked)) => granted(&group_key, asked, grant),
                (Outcome::Locked, asked) => {
                    // There is nothing to release, unless this was to be a spare hold.
                    if asked.is_some_and(|asked| !asked.is_granted && asked.nodes.len() == 1) {
                        self.by_key.remove(&group_key);
                    }
                    if let Round::Granted = round {
                        round = Round::BlockedAt(group_key);
                    }
                }
                // An earlier term of this hold has lapsed. The next try has a new id.
                (Outcome::LockLost, _) => return Ok(Round::NotReady),
                (Outcome::OverCapacity { limit }, _) => {
                    let cause =
                        format!("updates of several keys have locked {limit} keys of one node");
                    return Err(Error::Overloaded(cause));
                }
                (other, _) => return Err(unexpected(&other)),
            }
        }
        Ok(round)
    }

    fn must_release_at(&self) -> Instant {
        let oldest = self.by_key.values().map(|asked| asked.since).min();
        oldest.unwrap_or_else(Instant::now) + KEPT_FOR
    }

    /// Waits for `work`, which can do without the holds. If that takes so long that the holds could lapse, they
    /// are released meanwhile, and the next [`Self::take`] shows which entries have changed.
    pub async fn during<T>(&mut self, work: impl Future<Output = T>) -> T {
        match select(pin!(work), pin!(sleep_until(self.must_release_at()))).await {
            Either::Left((result, _)) => result,
            Either::Right(((), work)) => {
                self.release_all();
                work.await
            }
        }
    }

    /// Renews the holds that are left, without waiting. This is for writes that take long to arrive.
    pub fn renew(&self) {
        let routes = self.client.routes();
        for (group_key, asked) in &self.by_key {
            for (node, op) in asked.ops(group_key, Action::Renew) {
                drop(send_to(&self.client, &routes, node, op));
            }
        }
    }

    /// Says that the write of `group_key` has run. That has ended the hold on one node.
    pub fn note_written(&mut self, group_key: &GroupKey) {
        if self.by_key.get(group_key).is_some_and(|asked| asked.nodes.len() == 1) {
            self.by_key.remove(group_key);
        }
    }

    /// Leaves `group_key` held until its hold lapses, or its group is emptied.
    pub fn abandon(&mut self, group_key: &GroupKey) {
        self.by_key.remove(group_key);
    }

    /// Releases the keys that `is_done_with` picks, without waiting.
    pub fn release(&mut self, is_done_with: impl Fn(&GroupKey) -> bool) {
        self.release_where(|group_key, _| is_done_with(group_key));
    }

    fn release_all(&mut self) {
        self.release_where(|_, _| true);
    }

    fn release_where(&mut self, is_done_with: impl Fn(&GroupKey, &Asked) -> bool) {
        let mut releases = Vec::new();
        for (group_key, asked) in
            self.by_key.extract_if(.., |group_key, it| is_done_with(group_key, it))
        {
            releases.extend(asked.ops(&group_key, Action::Release));
        }
        if !releases.is_empty() {
            let client = self.client.clone();
            self.releases.retain(|task| !task.is_finished());
            self.releases.push(spawn_local(async move {
                let _ = timeout(LOCK_TERM, send_releases(&client, releases)).await;
            }));
        }
    }

    /// Releases all keys, and waits for that. A router that stops after its last reply must leave no hold.
    pub async fn end(&mut self) {
        self.release_all();
        for task in self.releases.drain(..) {
            let _ = task.await;
        }
    }
}

impl Asked {
    fn new() -> Self {
        Self {
            id: LockId(NonZeroU64::new(fastrand::u64(..)).unwrap_or(NonZeroU64::MIN)),
            since: Instant::now(),
            nodes: SmallVec::new(),
            is_granted: false,
            lacks_spares: false,
        }
    }

    fn is_fresh(&self, now: Instant) -> bool {
        now < self.since + FRESH_FOR
    }

    /// An op under this hold for each node that may have the hold.
    fn ops(&self, (group, key): &GroupKey, action: Action) -> impl Iterator<Item = (BootId, Op)> {
        let op = Op { group: group.clone(), key: key.clone(), action, lock: Some(self.id) };
        self.nodes.iter().map(move |&node| (node, op.clone()))
    }

    /// Asks member `at` for this hold.
    fn send(
        &mut self,
        client: &Client,
        routes: &Routes,
        at: usize,
        group_key: &GroupKey,
        lock: Lock,
    ) -> Pending {
        let boot = routes.snapshot.placement.view.members[at].boot;
        self.nodes.extend(boot.filter(|boot| !self.nodes.contains(boot)));
        let (group, key) = group_key.clone();
        let hash = key_hash(key.as_bytes());
        client.send(
            routes,
            at,
            Op { group, key, action: Action::Lock(lock), lock: Some(self.id) },
            hash,
        )
    }
}

async fn all_ended(sent: &[(GroupKey, Pending)]) {
    for (_, pending) in sent {
        poll_fn(|cx| pending.poll_ended(cx)).await;
    }
}

/// Queues `op` for the process `node`, unless that has left the ring.
fn send_to(client: &Client, routes: &Routes, node: BootId, op: Op) -> Option<Pending> {
    let members = &routes.snapshot.placement.view.members;
    let at = members.iter().position(|member| member.is_in_ring_as(node))?;
    let hash = key_hash(op.key.as_bytes());
    Some(client.send(routes, at, op, hash))
}

/// Sends each release to its node, through any changes of view, unless that node has left the ring.
async fn send_releases(client: &Client, mut releases: Vec<(BootId, Op)>) {
    let mut waited = Waited::default();
    loop {
        let routes = client.routes();
        let send = |(node, op)| Some((node, send_to(client, &routes, node, op)?));
        let sent = Vec::from_iter(releases.drain(..).filter_map(send));
        for (node, pending) in sent {
            if let Delivery::NotRun(op) | Delivery::Unknown(op) = pending.delivery().await {
                releases.push((node, op));
            }
        }
        if releases.is_empty() || client.wait(&routes, &mut waited).await.is_err() {
            return;
        }
    }
}
