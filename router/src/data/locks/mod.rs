//! Takes, renews and releases the locks of one update. A lock lives on its key's primary, and
//! lapses after [`LOCK_TERM`] unless it is renewed.
//!
//! An update asks for all its keys at once. If other updates have locked some of the keys, the
//! update keeps only its locks on the keys that sort before the first such key, and waits for that
//! key. A waiting update thus has locks only on keys before the one that it waits for, so no two
//! updates can wait for each other. And an update of many keys never needs all of them to be free
//! at the same moment.
//!
//! A key that is moving to other owners also gets a *spare* lock on each of those owners. Whichever
//! node is the primary when the update writes the key, the write then finds its lock, and no other
//! write can have come first.

mod key_lock;

use super::client::Client;
use super::link::{Delivery, Pending, pause_while_locked};
use super::routes::Routes;
use super::waiting::Waited;
use super::write::Plan;
use crate::cluster::view::Role;
use futures_util::future::{Either, select};
use key_lock::{KeyLock, send_releases};
use ringcache_common::command::unexpected;
use ringcache_common::error::Error;
use ringcache_common::ids::Epoch;
use ringcache_common::key::Key;
use ringcache_common::link::{
    Action, GroupName, LOCK_TERM, Lock, LockGrant, LockId, MAX_BREAK, Outcome,
};
use ringcache_common::ring::key_hash;
use std::collections::BTreeMap;
use std::future::poll_fn;
use std::pin::pin;
use std::rc::Rc;
use std::time::Duration;
use tokio::task::{JoinHandle, spawn_local};
use tokio::time::{Instant, sleep_until, timeout, timeout_at};

/// An update that is still waiting when its oldest lock reaches this age releases its locks. They
/// must not be left to lapse, since a lapsed lock has a protected group emptied.
const KEPT_FOR: Duration = Duration::from_millis(1000);
/// How often an update renews its locks while its keys are being written.
pub const RENEWAL_INTERVAL: Duration = Duration::from_millis(300);
/// The most keys for which one update has ops on the links at a time. Its other keys wait.
pub const OPS_AT_A_TIME: usize = 4096;

/// A key, together with the group that it belongs to.
pub type GroupKey = (GroupName, Key);

/// The keys to lock. Each maps to the size in bytes of the largest value that the lock's grant may
/// carry.
pub type KeysToLock = BTreeMap<GroupKey, u32>;

/// The locks of one update. The update must call [`Self::end`], since dropping this releases
/// nothing.
pub struct Locks {
    client: Rc<Client>,
    by_key: BTreeMap<GroupKey, KeyLock>,
    /// The epoch of the view under which all the locks in `by_key` were asked for.
    epoch: Epoch,
    /// The tasks that are sending releases, which [`Self::end`] waits for.
    release_tasks: Vec<JoinHandle<()>>,
}

/// What the nodes have answered to a set of lock requests that were sent together.
enum Answer {
    /// Every lock was granted.
    Granted,
    /// This is the first key whose lock was refused for now, usually because another update has it.
    BlockedAt(GroupKey),
    /// A node has failed or is slow, the view is changing, or a lock has lapsed. The update must
    /// release its locks and ask again.
    NotReady,
}

/// How other updates have kept one call of [`Locks::take`] waiting.
#[derive(Default)]
struct Contention {
    /// The key to ask for next, by itself, because its lock has just been refused.
    blocked_at: Option<GroupKey>,
    /// When a lock was first refused.
    since: Option<Instant>,
    /// How many times the update has been blocked.
    tries: u16,
}

impl Contention {
    /// Whether the update has waited so long that nodes should prefer it to updates that have not.
    fn is_overdue(&self) -> bool {
        self.since.is_some_and(|since| since.elapsed() > MAX_BREAK)
    }

    /// Counts a refusal, and pauses before the next try.
    async fn pause(&mut self) {
        self.since.get_or_insert_with(Instant::now);
        pause_while_locked(self.tries).await;
        self.tries = self.tries.saturating_add(1);
    }
}

/// The error for an update that other writes have kept waiting for its whole time `limit`.
pub fn contended(limit: Duration) -> Error {
    Error::Overloaded(format!("other writes of this key kept this one waiting for {limit:?}"))
}

impl Locks {
    /// Creates an empty set of locks.
    pub fn new(client: Rc<Client>) -> Self {
        Self { client, by_key: BTreeMap::new(), epoch: Epoch::default(), release_tasks: Vec::new() }
    }

    /// The id that an op on `group_key` must carry in order to run under the key's lock, or `None`
    /// if the update has no lock on the key.
    pub fn id_of(&self, group_key: &GroupKey) -> Option<LockId> {
        self.by_key.get(group_key).map(|lock| lock.id)
    }

    /// Whether `group` has been emptied since the locks were taken. Emptying a group ends the locks
    /// on its keys.
    pub fn has_been_emptied(&self, group: &GroupName) -> bool {
        let since = self.epoch.serial();
        self.client.routes().snapshot.placement.view.has_emptied(&group.label(), since)
    }

    /// Waits until every `wanted` key has a fresh lock under the current view. Fails with the error
    /// of [`contended`] once `limit` has passed since `began`.
    ///
    /// `on_grant` is called each time that a primary grants or renews a lock. It may be called
    /// several times for a key, and the entry may differ if the lock was released in between.
    pub async fn take(
        &mut self,
        wanted: &KeysToLock,
        (began, limit): (Instant, Duration),
        mut on_grant: impl FnMut(&GroupKey, LockGrant),
    ) -> Result<(), Error> {
        let mut contention = Contention::default();
        let mut waited = Waited::default();
        loop {
            let routes = self.client.routes();
            self.release_if_keys_may_have_moved(&routes);
            let keys = match contention.blocked_at.take() {
                Some(group_key) => {
                    // A long wait for one key must not keep other clients off the other keys.
                    self.release_stale();
                    vec![group_key]
                }
                None => self.keys_to_ask_for(wanted),
            };
            let has_all_primaries = keys.is_empty();
            if has_all_primaries && !self.by_key.values().any(|lock| lock.lacks_spares) {
                return Ok(());
            } else if began.elapsed() >= limit {
                return Err(contended(limit));
            }
            let answer = if has_all_primaries {
                self.ask_for_spares(&routes).await?
            } else {
                let is_overdue = contention.is_overdue();
                self.ask_primaries(&routes, &keys, wanted, is_overdue, &mut on_grant).await?
            };
            if let Answer::BlockedAt(_) = answer {
                // The cluster has been ready, so earlier waits for it no longer count.
                waited = Waited::default();
            }
            match answer {
                Answer::Granted => {}
                // An update that has a spare lock has all its other locks, and waits for nothing
                // more. So this update can wait for that spare lock without releasing anything.
                Answer::BlockedAt(_) if has_all_primaries => contention.pause().await,
                Answer::BlockedAt(blocked) => {
                    self.release_where(|group_key, _| *group_key >= blocked);
                    contention.blocked_at = Some(blocked);
                    contention.pause().await;
                }
                Answer::NotReady => {
                    self.release_all();
                    self.client.wait(&routes, &mut waited).await?;
                }
            }
        }
    }

    /// Adopts the view of `routes`, and releases all locks if they were taken under another view.
    /// Also releases them if this router has no lease, since another router may then have changed
    /// the view unnoticed.
    fn release_if_keys_may_have_moved(&mut self, routes: &Routes) {
        let epoch = routes.snapshot.placement.view.epoch;
        let has_view_changed = self.epoch != epoch;
        self.epoch = epoch;
        if has_view_changed || !routes.snapshot.is_leased() {
            self.release_all();
        }
    }

    /// Returns, in order, the first [`OPS_AT_A_TIME`] of the `wanted` keys that have no granted and
    /// fresh lock.
    fn keys_to_ask_for(&self, wanted: &KeysToLock) -> Vec<GroupKey> {
        let now = Instant::now();
        let is_locked = |group_key| {
            self.by_key.get(group_key).is_some_and(|lock| lock.is_granted && lock.is_fresh(now))
        };
        wanted
            .keys()
            .filter(|&group_key| !is_locked(group_key))
            .take(OPS_AT_A_TIME)
            .cloned()
            .collect()
    }

    /// Asks the primary of each of `keys` for the key's lock, and waits for the answers. A request
    /// for a lock that the update already has renews that lock.
    async fn ask_primaries(
        &mut self,
        routes: &Rc<Routes>,
        keys: &[GroupKey],
        wanted: &KeysToLock,
        is_overdue: bool,
        on_grant: &mut impl FnMut(&GroupKey, LockGrant),
    ) -> Result<Answer, Error> {
        // No request is sent unless all can be. Otherwise nobody would wait for the requests that
        // were sent, and a release could overtake its request and leave the key locked.
        let Some(plans) = settled_plans(routes, keys)? else { return Ok(Answer::NotReady) };
        let now = Instant::now();
        let mut sent = Vec::with_capacity(keys.len());
        for (group_key, plan) in keys.iter().zip(plans) {
            let lock = self.by_key.entry(group_key.clone()).or_insert_with(KeyLock::new);
            lock.asked_at = now;
            lock.is_granted = false;
            lock.lacks_spares = needs_spares(&plan);
            let reply_limit = wanted.get(group_key).copied().unwrap_or(0);
            let request = Lock { reply_limit, is_spare: false, is_overdue };
            let pending = lock.ask(&self.client, routes, plan.primary_index(), group_key, request);
            sent.push((group_key.clone(), pending));
        }
        self.collect_answers(sent, |group_key, lock, grant| {
            lock.is_granted = true;
            on_grant(group_key, grant);
        })
        .await
    }

    /// Asks the other owners of up to [`OPS_AT_A_TIME`] moving keys for spare locks, and waits for
    /// the answers.
    async fn ask_for_spares(&mut self, routes: &Rc<Routes>) -> Result<Answer, Error> {
        let request = Lock { is_spare: true, ..Lock::default() };
        let mut sent = Vec::new();
        let lacking = self.by_key.iter_mut().filter(|(_, lock)| lock.lacks_spares);
        for (group_key @ (_, key), lock) in lacking.take(OPS_AT_A_TIME) {
            let plan = Plan::new(routes.clone(), key_hash(key.as_bytes()));
            for &owner in plan.other_owners() {
                let pending = lock.ask(&self.client, routes, owner, group_key, request);
                sent.push((group_key.clone(), pending));
            }
        }
        let keys = Vec::from_iter(sent.iter().map(|(group_key, _)| group_key.clone()));
        let answer = self.collect_answers(sent, |_, _, _| ()).await?;
        if let Answer::Granted = answer {
            for group_key in &keys {
                if let Some(lock) = self.by_key.get_mut(group_key) {
                    lock.lacks_spares = false;
                }
            }
        }
        Ok(answer)
    }

    /// Waits for the answers to lock requests that were `sent` in the order of their keys, and
    /// calls `on_grant` for each lock that is granted.
    async fn collect_answers(
        &mut self,
        sent: Vec<(GroupKey, Pending)>,
        mut on_grant: impl FnMut(&GroupKey, &mut KeyLock, LockGrant),
    ) -> Result<Answer, Error> {
        if timeout_at(self.must_release_at(), all_ended(&sent)).await.is_err() {
            self.release_once_answered(sent);
            return Ok(Answer::NotReady);
        }
        let mut first_blocked = None;
        for (group_key, pending) in sent {
            let outcome = match pending.delivery().await {
                Delivery::Answered { outcome, .. } => outcome,
                Delivery::Refused(error) => return Err(error),
                Delivery::NotRun(_) | Delivery::Unknown(_) => return Ok(Answer::NotReady),
            };
            match (outcome, self.by_key.get_mut(&group_key)) {
                (Outcome::LockGrant(grant), Some(lock)) => on_grant(&group_key, lock, grant),
                (Outcome::Locked, lock) => {
                    // If the only node that was ever asked has refused, there is nothing to
                    // release.
                    if lock.is_some_and(|lock| !lock.is_granted && lock.nodes.len() == 1) {
                        self.by_key.remove(&group_key);
                    }
                    first_blocked.get_or_insert(group_key);
                }
                // The lock ended before it could be renewed. The next request has a new id.
                (Outcome::LockLost, _) => return Ok(Answer::NotReady),
                (Outcome::OverCapacity { limit }, _) => {
                    let cause =
                        format!("updates of several keys have locked {limit} keys of one node");
                    return Err(Error::Overloaded(cause));
                }
                (other, _) => return Err(unexpected(&other)),
            }
        }
        Ok(first_blocked.map_or(Answer::Granted, Answer::BlockedAt))
    }

    /// Spawns a task that releases the locks of the requests in `sent` once those requests have
    /// ended.
    ///
    /// The update is about to release all its locks without waiting for these requests. Such a
    /// release can overtake its request, and the node would then grant a lock that nobody releases.
    fn release_once_answered(&self, sent: Vec<(GroupKey, Pending)>) {
        let mut releases = Vec::new();
        for (group_key, _) in &sent {
            if let Some(lock) = self.by_key.get(group_key) {
                releases.extend(lock.ops(group_key, Action::Release));
            }
        }
        let client = self.client.clone();
        spawn_local(async move {
            all_ended(&sent).await;
            let _ = timeout(LOCK_TERM, send_releases(&client, releases)).await;
        });
    }

    /// When the oldest lock will be [`KEPT_FOR`] old.
    fn must_release_at(&self) -> Instant {
        let oldest = self.by_key.values().map(|lock| lock.asked_at).min();
        oldest.unwrap_or_else(Instant::now) + KEPT_FOR
    }

    /// Runs `work`, which must not depend on the locks staying in place, and returns its result.
    ///
    /// If `work` takes so long that a lock could lapse, all locks are released meanwhile. The
    /// grants of the next [`Self::take`] then show which entries have changed.
    pub async fn release_if_slow<T>(&mut self, work: impl Future<Output = T>) -> T {
        match select(pin!(work), pin!(sleep_until(self.must_release_at()))).await {
            Either::Left((result, _)) => result,
            Either::Right(((), work)) => {
                self.release_all();
                work.await
            }
        }
    }

    /// Renews the remaining locks, without waiting for the answers. This keeps the locks from
    /// lapsing while large writes are on their way to the nodes.
    pub fn renew(&self) {
        let routes = self.client.routes();
        for (group_key, lock) in &self.by_key {
            for renewal in lock.ops(group_key, Action::Renew) {
                drop(renewal.send(&self.client, &routes));
            }
        }
    }

    /// Records that the write of `group_key` has run, which has ended the key's lock on the
    /// primary. If other nodes have a spare lock, the key still has to be released.
    pub fn note_written(&mut self, group_key: &GroupKey) {
        if self.by_key.get(group_key).is_some_and(|lock| lock.nodes.len() == 1) {
            self.by_key.remove(group_key);
        }
    }

    /// Forgets the lock of `group_key` without releasing it. The key stays locked until the lock
    /// lapses or, in a protected group, until the group is emptied.
    pub fn abandon(&mut self, group_key: &GroupKey) {
        self.by_key.remove(group_key);
    }

    /// Releases the keys for which `should_release` returns true, without waiting for the answers.
    pub fn release(&mut self, should_release: impl Fn(&GroupKey) -> bool) {
        self.release_where(|group_key, _| should_release(group_key));
    }

    fn release_all(&mut self) {
        self.release_where(|_, _| true);
    }

    /// Releases the locks that are no longer fresh.
    fn release_stale(&mut self) {
        let now = Instant::now();
        self.release_where(|_, lock| !lock.is_fresh(now));
    }

    /// Forgets the locks that `should_release` picks, and spawns a task that releases them. The
    /// task gives up after [`LOCK_TERM`], by when the locks have lapsed.
    fn release_where(&mut self, should_release: impl Fn(&GroupKey, &KeyLock) -> bool) {
        let mut releases = Vec::new();
        for (group_key, lock) in
            self.by_key.extract_if(.., |group_key, lock| should_release(group_key, lock))
        {
            releases.extend(lock.ops(&group_key, Action::Release));
        }
        if !releases.is_empty() {
            let client = self.client.clone();
            self.release_tasks.retain(|task| !task.is_finished());
            self.release_tasks.push(spawn_local(async move {
                let _ = timeout(LOCK_TERM, send_releases(&client, releases)).await;
            }));
        }
    }

    /// Releases all locks, and waits for the nodes' answers. An update waits for this before its
    /// task ends, so that a router which stops after its last request leaves no key locked.
    pub async fn end(&mut self) {
        self.release_all();
        for task in self.release_tasks.drain(..) {
            let _ = task.await;
        }
    }
}

/// Returns the plan for each of `keys`, or `None` if any of the keys cannot be written yet. Fails
/// if a node or a router is too old for the rules of a key's group.
fn settled_plans(routes: &Rc<Routes>, keys: &[GroupKey]) -> Result<Option<Vec<Plan>>, Error> {
    let mut plans = Vec::with_capacity(keys.len());
    for (group, key) in keys {
        routes.snapshot.check_rules(group)?;
        let hash = key_hash(key.as_bytes());
        let plan = Plan::new(routes.clone(), hash);
        if !plan.is_settled_for(group, hash) {
            return Ok(None);
        }
        plans.push(plan);
    }
    Ok(Some(plans))
}

/// Whether the key of `plan` has several owners, of which one is joining or leaving.
fn needs_spares(plan: &Plan) -> bool {
    let members = &plan.placement().view.members;
    let is_moving = plan.owners.all.iter().any(|&owner| members[owner].role != Role::Serving);
    is_moving && !plan.other_owners().is_empty()
}

/// Waits until every request in `sent` has been answered or has failed.
async fn all_ended(sent: &[(GroupKey, Pending)]) {
    for (_, pending) in sent {
        poll_fn(|cx| pending.poll_ended(cx)).await;
    }
}
