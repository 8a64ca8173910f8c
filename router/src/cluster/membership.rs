//! Decides on the next view. Events and the time go in; views and snapshots come out.

use super::clock::{Clock, Moment};
use super::health::{Answer, Failure, Health};
use super::placement::Placement;
use super::snapshot::{Lease, NodeState, Snapshot};
use super::view::{Member, View, serial};
use crate::config::address::{Address, NodeSpec};
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

/// With a registry, how long a router may rely on its view after last confirming it. Writes of
/// a dropped node's keys wait this long, since that node may still be serving another router.
pub const LEASE: Duration = Duration::from_millis(600);
/// How long writes of keys that changed owners wait for the copies of earlier writes to land.
const HANDOVER: Duration = Duration::from_millis(25);

const MAX_RECENT: usize = 16;

pub const NO_NODE: &str = "no node is available";
const NO_REGISTRY: &str = "a node has failed, and the view cannot change while etcd cannot be used";

/// The result of one probe.
pub struct Probe {
    pub name: String,
    pub asked: Moment,
    /// The serial of this router's view at that time.
    pub serial: u32,
    /// With the answer comes the node's view, if this router did not know it.
    pub result: Result<(Answer, Option<View>), Failure>,
}

pub struct Membership {
    id: u64,
    pub placement: Arc<Placement>,
    /// One for each member.
    health: Vec<Health>,
    /// With a registry, routers may reach one node by different addresses.
    addresses: BTreeMap<String, Address>,
    settled: Option<Arc<Placement>>,
    /// The views that another router may still hold: the settled one, and those after it.
    recent: Vec<Arc<Placement>>,
    /// When the current view will be settled, once all its nodes have it.
    settles: Option<Moment>,
    /// A view on one of our nodes that is newer than ours and does not come from it.
    rival: Option<u64>,
    synced: u64,
    /// When the last node failed.
    all_failed: Option<Moment>,
    /// The live routers, oldest first, as they were when the registry held the given epoch.
    routers: (u64, Vec<u64>),
    pub registry_is_down: bool,
    /// When the registry last showed nothing newer than our view.
    confirmed: Option<Moment>,
    /// The serial of the view that this router started with.
    first_serial: u32,
}

impl Membership {
    pub fn new(id: u64, view: View, nodes: &[NodeSpec]) -> Self {
        let mut membership = Self {
            id,
            first_serial: view.serial(),
            health: view.members.iter().map(|_| Health::default()).collect(),
            placement: Arc::new(Placement::new(view, None)),
            addresses: BTreeMap::new(),
            settled: None,
            recent: Vec::new(),
            settles: None,
            rival: None,
            synced: 0,
            all_failed: None,
            routers: (0, Vec::new()),
            registry_is_down: false,
            confirmed: None,
        };
        membership.prefer_addresses(nodes);
        membership
    }

    pub fn view(&self) -> &View {
        &self.placement.view
    }

    fn is_shared(&self) -> bool {
        self.view().cluster.is_some()
    }

    fn members(&self) -> impl Iterator<Item = (&Member, &Health)> + Clone {
        self.view().members.iter().zip(&self.health)
    }

    pub fn health(&self, name: &str) -> Option<&Health> {
        self.view().position(name).map(|at| &self.health[at])
    }

    pub fn prefer_addresses(&mut self, nodes: &[NodeSpec]) {
        self.addresses.extend(nodes.iter().map(|node| (node.name.clone(), node.address.clone())));
    }

    /// Takes in a probe. Returns a view to adopt, if the node had a successor of ours.
    pub fn probed(&mut self, probe: Probe, now: Moment) -> Option<View> {
        let at = self.view().position(&probe.name)?;
        let member = &self.placement.view.members[at];
        if probe.serial < member.changed_at && !(member.down && probe.result.is_err()) {
            return None;
        }
        let (mut result, theirs) = match probe.result {
            Ok((answer, theirs)) => (Ok(answer), theirs),
            Err(cause) => (Err(cause), None),
        };
        if let Ok(answer) = result
            && let Some(twin) = self.twin(at, answer.boot)
        {
            result = Err(format!("it is the same node as {twin}").into());
        }
        let is_member =
            !member.down && result.as_ref().is_ok_and(|answer| answer.boot == member.boot);
        if self.health[at].record(result, probe.asked, now) && self.is_blocked() {
            // An ejection needs fresh probes of both the failed node and another.
            self.poke_all();
        }
        if self.health.iter().any(|health| health.failure().is_none()) {
            self.all_failed = None;
        } else if self.all_failed.is_none() {
            self.all_failed = Some(now);
            self.poke_all();
        }
        let theirs = theirs.filter(|theirs| theirs.epoch > self.view().epoch)?;
        let is_ours = theirs.cluster == self.view().cluster || !self.is_shared();
        if is_ours && theirs.comes_from(self.view().epoch) {
            return Some(theirs);
        } else if is_member {
            self.rival = self.rival.max(Some(theirs.epoch));
        }
        None
    }

    /// Another member that is process `boot` too, and has the better claim.
    fn twin(&self, at: usize, boot: u64) -> Option<&str> {
        let holds = |member: &Member| !member.down && member.boot == boot;
        let twin = self.members().enumerate().find(|&(other, (member, health))| {
            other != at
                && health.answer().is_some_and(|answer| answer.boot == boot)
                && (holds(member) || other < at)
        });
        twin.filter(|_| !holds(&self.view().members[at])).map(|(_, (member, _))| &*member.name)
    }

    pub fn poke_all(&self) {
        self.health.iter().for_each(|health| health.peer.poke());
    }

    /// The registry was asked at `asked`, and held `epoch` and these live routers.
    pub fn registry_read(&mut self, epoch: u64, routers: Vec<u64>, asked: Moment) {
        self.routers = (epoch, routers);
        if epoch <= self.view().epoch {
            self.confirmed = self.confirmed.max(Some(asked));
        }
    }

    pub fn synced(&mut self, epoch: u64) {
        self.synced = epoch;
    }

    /// Makes `view` the current one.
    pub fn adopt(&mut self, view: View, now: Moment) {
        let old = self.placement.clone();
        let mut health: Vec<_> = std::mem::take(&mut self.health).into_iter().map(Some).collect();
        for member in &view.members {
            let at = old.view.position(&member.name);
            let mut kept = at.and_then(|at| health[at].take()).unwrap_or_default();
            match at.map(|at| &old.view.members[at]) {
                Some(before) if member.down && !before.down => kept.ejected(now),
                Some(before) if !member.down && before.changed_at != member.changed_at => {
                    kept.admitted(member.boot, now)
                }
                _ => {}
            }
            self.health.push(kept);
        }
        // The supervisors of removed members end when they next look.
        health.into_iter().flatten().for_each(|health| health.peer.poke());
        self.addresses.retain(|name, _| view.position(name).is_some());
        self.settled.take_if(|settled| !view.comes_from(settled.view.epoch));
        self.rival.take_if(|rival| *rival < view.epoch);
        self.settles = None;
        self.recent.truncate(MAX_RECENT - 1);
        self.recent.push(old.clone());
        self.placement = Arc::new(Placement::new(view, Some(&old)));
    }

    /// The view that should follow the current one, if it calls for a change.
    pub fn next(&self, now: Moment) -> Option<View> {
        let view = self.view();
        let routers = self.routers_to_list();
        let (mut admitted, mut ejected) = (self.admissible(now, false), self.ejectable());
        let is_stranded =
            self.members().all(|(member, health)| member.down || health.failure().is_some());
        if is_stranded {
            admitted = self.admissible(now, true);
        }
        ejected.retain(|&at| self.may_eject(at, &admitted));
        // A stranded router may be the one at fault, so it lets others readmit the nodes it ejected.
        let releases = is_stranded
            && admitted.is_empty()
            && view.members.iter().any(|m| m.ejected_by == Some(self.id));
        let is_routine = routers.is_none()
            && self.rival.is_none()
            && !releases
            && admitted.is_empty()
            && ejected.is_empty();
        if is_routine {
            return self.next_step();
        }

        let beyond = admitted.iter().map(|(_, answer)| answer.epoch).chain(self.rival).max();
        let mut next = view.draft(beyond.unwrap_or(0));
        if let Some(routers) = routers {
            next.set_routers(routers);
        }
        if let Some(rival) = self.rival {
            next.supersede(rival);
        }
        for member in next.members.iter_mut().filter(|_| releases) {
            member.ejected_by.take_if(|router| *router == self.id);
        }
        admitted.into_iter().for_each(|(at, answer)| next.admit(at, answer.boot));
        let by = next.routers.contains(&self.id).then_some(self.id);
        ejected.into_iter().for_each(|at| next.eject(at, by));
        Some(next.conclude())
    }

    /// The next step of a join, a drain or a change of weight, if one is due.
    fn next_step(&self) -> Option<View> {
        let view = self.view();
        let reweighed = view.next_to_reweigh().filter(|_| self.is_calm());
        let mut next = (reweighed.is_some() || self.synced == view.epoch).then(|| view.draft(0))?;
        match reweighed {
            Some(at) => next.reweigh(at),
            None => next.finish_sync(),
        }
        Some(next.conclude())
    }

    /// The view's routers without the dead ones and with this one, if that is a change.
    fn routers_to_list(&self) -> Option<Vec<u64>> {
        let (epoch, live) = &self.routers;
        let listed = &self.view().routers;
        let wanted = live.iter().filter(|&router| *router == self.id || listed.contains(router));
        let is_same = wanted.clone().count() == listed.len()
            && wanted.clone().all(|router| listed.contains(router));
        (*epoch == self.view().epoch && !is_same).then(|| wanted.copied().collect())
    }

    /// Members that answer, and are either down or a new process.
    fn admissible(&self, now: Moment, ignore_holds: bool) -> Vec<(usize, Answer)> {
        let candidates = self.members().enumerate().filter_map(|(at, (member, health))| {
            let answer = health.answer()?;
            let may_return = member.ejected_by.is_none_or(|router| router == self.id)
                && (ignore_holds || health.has_served_hold(now));
            let is_due = if member.down { may_return } else { answer.boot != member.boot };
            let may_enter = self.twin(at, answer.boot).is_none() && !self.is_unannounced(member);
            (is_due && may_enter).then_some((at, answer))
        });
        candidates.collect()
    }

    /// Whether `member` was added to a strict lone router, and no node of the ring knows yet.
    ///
    /// If it took writes now, a router that restarts with the old list could find a view that
    /// lists just those nodes, and take their values for current.
    fn is_unannounced(&self, member: &Member) -> bool {
        let knows = |(other, health): (&Member, &Health)| {
            let holds_it = |answer: Answer| {
                answer.boot == other.boot && serial(answer.epoch) >= member.changed_at
            };
            !other.down && health.answer().is_some_and(holds_it)
        };
        let was_added = member.boot == 0 && member.changed_at > self.first_serial;
        self.view().strict && !self.is_shared() && was_added && !self.members().any(knows)
    }

    /// Silence from every node says more about this router than about them. So a failed node is
    /// ejected only if another, which will be in the ring, answered both before and after one of
    /// its failed probes.
    ///
    /// With a registry, half of the ring must have answered or be gone for certain, and likewise
    /// half of each recent ring. A silent majority could be renewing the lease of a router on the
    /// other side of a partition. In a strict cluster nodes renew no lease, so that does not apply.
    fn may_eject(&self, at: usize, admitted: &[(usize, Answer)]) -> bool {
        let failed = &self.health[at];
        let has_answered = |health: &Health| {
            health.answer().is_some()
                && health.since <= failed.asked
                && health.asked >= failed.since
        };
        let is_gone = |health: &Health| health.failure().is_some_and(|failure| failure.is_gone);
        let in_ring = self.members().filter(|(member, _)| !member.down).map(|(_, health)| health);
        let has_witness =
            in_ring.chain(admitted.iter().map(|&(at, _)| &self.health[at])).any(has_answered);
        let is_accounted_for = |then: &&Member| {
            self.view().position(&then.name).is_some_and(|at| {
                let (now, health) = (&self.view().members[at], &self.health[at]);
                now.boot != then.boot || is_gone(health) || !now.down && has_answered(health)
            })
        };
        let has_half = |placement: &Arc<Placement>| {
            let ring = placement.view.members.iter().filter(|member| !member.down);
            2 * ring.clone().filter(is_accounted_for).count() >= ring.count()
        };
        let needs_half = self.is_shared() && !self.view().strict && !is_gone(failed);
        has_witness && (!needs_half || self.recent.iter().chain([&self.placement]).all(has_half))
    }

    fn ejectable(&self) -> Vec<usize> {
        let failed = self
            .members()
            .enumerate()
            .filter(|(_, (member, health))| !member.down && health.failure().is_some());
        failed.map(|(at, _)| at).collect()
    }

    /// Why every node has failed, once each has failed one more probe.
    pub fn final_failures(&self) -> Option<String> {
        let all_failed = self.all_failed?;
        let causes = self.members().map(|(member, health)| {
            let failure = health.failure().filter(|_| health.asked >= Some(all_failed))?;
            Some(format!("{}: {}", member.name, failure.cause))
        });
        Some(causes.collect::<Option<Vec<_>>>()?.join("; "))
    }

    fn is_ready(&self, member: &Member, health: &Health) -> bool {
        let is_current =
            |answer: Answer| (answer.boot, answer.epoch) == (member.boot, self.view().epoch);
        !member.down && health.answer().is_some_and(|answer| answer.is_ready && is_current(answer))
    }

    /// Whether a change that could wait may go ahead. Hard on the heels of another, it would make
    /// nodes miss a view and forget, and catch writes that are still being carried over.
    pub fn is_calm(&self) -> bool {
        self.settled.as_ref().is_some_and(|settled| Arc::ptr_eq(settled, &self.placement))
    }

    /// Whether a node in the ring has failed, so that the view may never settle.
    pub fn is_blocked(&self) -> bool {
        !self.ejectable().is_empty()
    }

    /// Settles the current view if its time has come. Otherwise returns that time, if known.
    pub fn settle(&mut self, now: Moment) -> Option<Moment> {
        if self.settles.is_none()
            && self.members().all(|(member, health)| member.down || self.is_ready(member, health))
        {
            let since = self.settled.as_ref().map_or(0, |settled| settled.view.serial());
            let must_outwait = self.is_shared() && self.view().dropped_at > since;
            self.settles = Some(now + if must_outwait { LEASE } else { HANDOVER });
        }
        if self.settles? <= now {
            self.settled = Some(self.placement.clone());
            self.recent.clear();
        }
        self.settles.filter(|&settles| settles > now)
    }

    /// Until when the view may be used: a lease after it was confirmed, either by the registry
    /// or by most of its nodes. One of those must be staying, if any is: a node that leaves never
    /// hears of the view that removes it. A strict router takes only the registry's word.
    pub fn leased_until(&self) -> Option<Moment> {
        if self.view().strict {
            return self.confirmed.map(|confirmed| confirmed + LEASE);
        }
        let in_ring = self.members().filter(|(member, _)| !member.down);
        let agree = in_ring.clone().filter(|(member, health)| {
            health.answer().is_some_and(|answer| {
                answer.boot == member.boot && answer.epoch <= self.view().epoch
            })
        });
        let any_stays = self.view().members.iter().any(Member::stays);
        let staying = agree.clone().filter(|(member, _)| member.stays() || !any_stays);
        let by_one_that_stays = staying.filter_map(|(_, health)| health.asked).max();
        let mut asked: Vec<_> = agree.filter_map(|(_, health)| health.asked).collect();
        asked.sort_unstable_by(|a, b| b.cmp(a));
        let by_nodes = asked.get(in_ring.count() / 2).copied().min(by_one_that_stays);
        by_nodes.max(self.confirmed).map(|confirmed| confirmed + LEASE)
    }

    pub fn snapshot(&self, version: u64, clock: &Clock) -> Snapshot {
        let nodes = self.members().map(|(member, health)| NodeState {
            peer: health.peer.clone(),
            address: self.addresses.get(&member.name).unwrap_or(&member.address).clone(),
            failed: health.failure().is_some()
                || !member.down && health.answer().is_some_and(|answer| answer.boot != member.boot),
            cause: health.failure().map(|failure| failure.cause.clone()),
            ready: self.is_ready(member, health),
            session: health.session,
        });
        let stuck = match self.final_failures() {
            Some(_) => Some(NO_NODE),
            None => self.registry_is_down.then_some(NO_REGISTRY),
        };
        Snapshot {
            version,
            placement: self.placement.clone(),
            nodes: nodes.collect(),
            settled: self.settled.clone(),
            is_witness: !self.is_shared() || self.view().routers.contains(&self.id),
            is_mover: !self.is_shared()
                || !self.registry_is_down && self.routers.1.first() == Some(&self.id),
            stuck,
            lease: self.is_shared().then(|| Lease::new(clock.clone())),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cluster::change::Command;

    const SECOND: Duration = Duration::from_secs(1);

    /// A router with etcd on the nodes a, b and c, of which `leaving` are being drained.
    fn draining(leaving: &[&str]) -> Membership {
        let mut view = View { cluster: Some("default".into()), ..View::default() }.draft(0);
        view.restart(&NodeSpec::parse_list("a=h:1 b=h:2 c=h:3").unwrap(), 1, 1);
        (0..3).for_each(|at| view.admit(at, at as u64 + 1));
        leaving.iter().for_each(|&name| view.apply(&Command::Drain(name.into())).unwrap());
        Membership::new(1, view.conclude(), &[])
    }

    fn probe(membership: &mut Membership, name: &str, answers: bool, asked: Moment) {
        let view = membership.view();
        let answer =
            Answer { boot: view.member(name).unwrap().boot, epoch: view.epoch, is_ready: true };
        let result = if answers { Ok((answer, None)) } else { Err(String::from("silent").into()) };
        membership.probed(Probe { name: name.into(), asked, serial: view.serial(), result }, asked);
    }

    /// Probes twice, so that each failure has an answer before it and after it.
    fn ejected(membership: &mut Membership, silent: &[&str], now: Moment) -> Vec<String> {
        for asked in [now, now + SECOND] {
            for Member { name, .. } in membership.view().members.clone() {
                probe(membership, &name, !silent.contains(&&*name), asked);
            }
        }
        let members = membership.next(now + SECOND).into_iter().flat_map(|view| view.members);
        members.filter(|member| member.down).map(|member| member.name).collect()
    }

    #[test]
    fn leaving_nodes_alone_do_not_renew_the_lease() {
        let now = Moment::default();
        let mut membership = draining(&["a", "b"]);
        ["a", "b"].into_iter().for_each(|name| probe(&mut membership, name, true, now + SECOND));
        assert_eq!(membership.leased_until(), None);
        probe(&mut membership, "c", true, now);
        assert_eq!(membership.leased_until(), Some(now + LEASE));
    }

    #[test]
    fn a_silent_majority_is_not_ejected_even_while_it_is_leaving() {
        let now = Moment::default();
        assert_eq!(ejected(&mut draining(&["a", "b"]), &["a"], now), ["a"]);
        assert_eq!(ejected(&mut draining(&["a", "b"]), &["a", "b"], now), [""; 0]);
    }

    #[test]
    fn a_node_that_has_just_left_counts_with_the_silent_ones() {
        let now = Moment::default();
        let mut membership = draining(&["a"]);
        let mut next = membership.view().draft(0);
        next.finish_sync();
        membership.adopt(next.conclude(), now);
        assert_eq!(ejected(&mut membership, &["b"], now), [""; 0]);

        ejected(&mut membership, &[], now + 2 * SECOND);
        [4, 5].into_iter().for_each(|seconds| _ = membership.settle(now + seconds * SECOND));
        assert_eq!(ejected(&mut membership, &["b"], now + 6 * SECOND), ["b"]);
    }
}
