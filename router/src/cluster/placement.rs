//! A view on its ring: who owns a key, and what each node may keep.
//!
//! Going clockwise from a key, its owners are the first `copies` members that serve, and the
//! first `copies` that stay. The two differ only while nodes join or leave. Writes go to all of
//! them, and reads to the first that serves.

use super::membership::LEASE;
use super::view::{Member, Role, View};
use bytes::Bytes;
use ringcache_common::ids::{Epoch, Serial};
use ringcache_common::link::{Assignment, GroupName, IndexKeys, Op};
use ringcache_common::ranges::Ranges;
use ringcache_common::ring::{self, Ring};
use smallvec::SmallVec;
use std::sync::{Arc, OnceLock};

/// Positions in a view's members.
pub type Members = SmallVec<[usize; 4]>;

/// The ring of all members, up or down. Views that differ only in health share one.
struct Layout {
    ring: Ring,
    /// The positions in the ring of each member's points.
    points: Vec<Vec<u32>>,
}

/// A view, ready for lookups.
pub struct Placement {
    /// The view.
    pub view: View,
    /// [`View::is_plain`].
    pub is_plain: bool,
    encoded: Bytes,
    shares: OnceLock<Vec<f64>>,
    layout: Arc<Layout>,
}

/// The nodes that a write of one key concerns.
#[derive(Clone, Debug, Default)]
pub struct Owners {
    /// Those that serve, in order, then those that are being filled.
    pub all: Members,
    /// How many of them serve.
    pub serving: usize,
    /// Down members that would be owners. They miss the write.
    pub skipped: Members,
    /// The latest change to any member that has a bearing on this key.
    pub changed_at: Serial,
}

impl Placement {
    /// Builds the ring, unless `previous` has the same one.
    pub fn new(view: View, previous: Option<&Self>) -> Self {
        fn shape(view: &View) -> Vec<(&str, u32)> {
            view.members.iter().map(|member| (&*member.name, member.weight * view.vnodes)).collect()
        }
        let layout = match previous {
            Some(previous) if shape(&previous.view) == shape(&view) => previous.layout.clone(),
            _ => {
                let shape = shape(&view);
                let ring = Ring::new(&shape, ring::point);
                let mut points: Vec<_> =
                    shape.iter().map(|&(_, count)| Vec::with_capacity(count as usize)).collect();
                (0..)
                    .zip(ring.points())
                    .for_each(|(at, point)| points[point.member as usize].push(at));
                Arc::new(Layout { ring, points })
            }
        };
        Self {
            is_plain: view.is_plain(),
            encoded: view.encode().into(),
            shares: OnceLock::new(),
            view,
            layout,
        }
    }

    /// The member that the ring names first, if it serves and there is no other owner.
    #[inline]
    pub fn sole_owner(&self, hash: u32) -> Option<usize> {
        self.layout.ring.owner(hash).filter(|&at| self.is_plain && !self.view.members[at].down)
    }

    /// The owners of the key with this hash.
    pub fn owners(&self, hash: u32) -> Owners {
        let (members, copies) = (&self.view.members, self.view.copies as usize);
        let (mut owners, mut seen, mut staying) = (Owners::default(), Members::new(), 0);
        for at in self.layout.ring.walk(hash) {
            if seen.contains(&at) {
                continue;
            }
            seen.push(at);
            let member = &members[at];
            owners.changed_at = owners.changed_at.max(member.changed_at);
            if member.down {
                owners.skipped.push(at);
            } else if member.serves() && owners.serving < copies {
                owners.all.insert(owners.serving, at);
                owners.serving += 1;
            } else if member.stays() && staying < copies {
                owners.all.push(at);
            }
            staying += usize::from(member.stays());
            if owners.serving.min(staying) == copies || seen.len() == members.len() {
                break;
            }
        }
        owners
    }

    /// The hashes whose reads go to member `at`.
    pub fn served_by(&self, at: usize) -> Ranges {
        if self.view.members[at].serves() {
            self.reach(at, 1, Member::serves)
        } else {
            Ranges::default()
        }
    }

    /// The hashes that member `at` has owned, or been skipped for, in every view from serial
    /// `since` on. A member that changed later is taken to have been in the way.
    pub fn owned_since(&self, at: usize, since: Serial) -> Ranges {
        let (member, copies) = (&self.view.members[at], self.view.copies as usize);
        let changed = |other: &Member| other.changed_at > since;
        if member.down || self.view.reshaped_at > since {
            return Ranges::default();
        } else if changed(member)
            || self.view.members.iter().all(|other| other.role == Role::Serving)
        {
            return self.reach(at, copies, |other| !other.down || changed(other));
        }
        let serving = member
            .serves()
            .then(|| self.reach(at, copies, |other| other.serves() || other.served_at >= since));
        let staying =
            member.stays().then(|| self.reach(at, copies, |other| other.stays() || changed(other)));
        serving.unwrap_or_default().union(&staying.unwrap_or_default())
    }

    /// The hashes that member `at` owns and may lack keys of.
    pub fn lacking(&self, at: usize) -> Ranges {
        let (view, member) = (&self.view, &self.view.members[at]);
        let owned = self.owned_since(at, view.serial());
        match member.role {
            Role::Leaving => Ranges::default(),
            Role::Serving if member.changed_at <= view.synced_at => {
                owned.minus(&self.owned_since(at, view.synced_at))
            }
            Role::Serving | Role::Joining => owned,
        }
    }

    /// What to tell member `at`, whose node is at `from_epoch`. In doubt, it forgets.
    pub fn assignment(&self, at: usize, from_epoch: Epoch) -> Assignment {
        let (view, member, from) = (&self.view, &self.view.members[at], from_epoch.serial());
        let was_out = member.ejected_at > from;
        let is_warm = self.reason_to_start_empty(at, from_epoch).is_none();
        let emptied = view.emptied_at.iter().filter(|&(_, &at)| at > from);
        let losses = view.losses.iter().filter(|(_, latest)| latest.at > from);
        let has_windows = view.rules.values().any(|rules| rules.refill_window_ms > 0);
        let keep = match is_warm {
            false => Ranges::default(),
            true if self.takes_nothing_away_after(from) => Ranges::all(),
            true => self.owned_since(at, from.next()),
        };
        Assignment {
            from: from_epoch,
            view: self.encoded.clone(),
            keep,
            emptied: emptied.map(|(group, _)| GroupName::new(group)).collect(),
            reporters: if is_warm && was_out { view.routers.clone() } else { Vec::new() },
            serial: Some(view.serial()),
            rules: view.rules.clone(),
            without_indexes: losses.map(|(group, _)| GroupName::new(group)).collect(),
            lease_ms: if view.is_in_etcd() { LEASE.as_millis() as u32 } else { 0 },
            gained: if has_windows { self.gained_since(at, from_epoch) } else { Ranges::default() },
            keeps_permits: is_warm
                && view.reshaped_at.max(view.router_left_at) <= from
                && view.members.iter().all(|other| other.changed_at <= from),
        }
    }

    /// The hashes whose reads go to member `at` now, but may not have in every view from `from_epoch` on.
    fn gained_since(&self, at: usize, from_epoch: Epoch) -> Ranges {
        let (view, from, served) = (&self.view, from_epoch.serial(), self.served_by(at));
        if !view.comes_from(from_epoch) || view.members[at].changed_at.max(view.reshaped_at) > from
        {
            return served;
        }
        served.minus(&self.reach(at, 1, |other| other.serves() || other.served_at >= from))
    }

    /// Whether `assignment` makes member `at` forget keys that it is counted on to have: those whose
    /// reads go to it now, and those that it has held a serving copy of ever since its node's view.
    ///
    /// A node that has missed a view keeps only what is sure to be current, which can be less.
    pub fn forgets_served_keys(&self, at: usize, assignment: &Assignment) -> bool {
        if assignment.keep == Ranges::all() {
            return false;
        }
        let since = assignment.from.serial();
        let has_served = |other: &Member| other.serves() || other.served_at > since;
        let copies = self.reach(at, self.view.copies as usize, has_served);
        let counted_on = self.served_by(at).union(&copies);
        !counted_on.minus(&assignment.keep).as_slice().is_empty()
    }

    /// Why member `at`, whose node is at `from_epoch`, may keep none of its entries.
    pub fn reason_to_start_empty(&self, at: usize, from_epoch: Epoch) -> Option<&'static str> {
        let (view, member, from) = (&self.view, &self.view.members[at], from_epoch.serial());
        if !view.comes_from(from_epoch) {
            Some("its view is too old, or is not one that this router's view comes from")
        } else if member.voided_at > from {
            Some("its entries are not known to be the latest")
        } else if member.ejected_at > from && view.router_left_at > from {
            Some("a router has ended while it was out, and cannot say which writes it missed")
        } else {
            None
        }
    }

    /// Whether the members that are up still own all that they did at serial `from`. That is so
    /// after an ejection or a change of routers, and spares working out thousands of ranges a node.
    fn takes_nothing_away_after(&self, from: Serial) -> bool {
        let is_harmless = |other: &Member| {
            other.changed_at <= from || other.down && other.changed_at == from.next()
        };
        self.view.reshaped_at <= from && self.view.members.iter().all(is_harmless)
    }

    /// Whether `copy` stores an index of a protected group.
    pub fn is_an_index(&self, copy: &Op) -> bool {
        let Some(terms) = copy.action.terms_of_copy() else { return false };
        let rules = self.view.rules.get(&copy.group.label()).filter(|rules| rules.protects_indexes);
        let (key, kind, expires) = (copy.key.as_bytes(), terms.flags.kind, terms.ttl.is_some());
        rules.is_some_and(|rules| {
            IndexKeys::of(rules).unwrap_or_default().make_an_index_of(key, kind, expires)
        })
    }

    /// The part of the ring whose reads go to each member.
    pub fn shares(&self) -> &[f64] {
        self.shares.get_or_init(|| {
            (0..self.view.members.len()).map(|at| self.served_by(at).share()).collect()
        })
    }

    /// The member that serves each of `count` evenly spaced hashes.
    pub fn sample(&self, count: u32) -> impl Iterator<Item = Option<usize>> {
        (0..count).map(move |step| {
            let owners = self.owners(step * (u32::MAX / count));
            owners.all[..owners.serving].first().copied()
        })
    }

    /// The hashes from which fewer than `limit` members that `count` come before member `at`.
    fn reach(&self, at: usize, limit: usize, counts: impl Fn(&Member) -> bool) -> Ranges {
        let points = self.layout.ring.points();
        let counted: Vec<bool> = self.view.members.iter().map(counts).collect();
        let mut ranges = Vec::with_capacity(self.layout.points[at].len() + 1);
        for &own in &self.layout.points[at] {
            let (own, mut seen) = (own as usize, Members::new());
            let mut backwards = (0..own).rev().chain((own..points.len()).rev());
            let stop = backwards.find(|&point| {
                let other = points[point].member as usize;
                if counted[other] && !seen.contains(&other) {
                    seen.push(other);
                }
                other == at || seen.len() == limit
            });
            let stop = stop.unwrap_or(own);
            let (first, last) = (points[stop].hash.checked_add(1), points[own].hash);
            if stop < own {
                ranges.extend(first.zip(Some(last)));
            } else {
                ranges.push((0, last));
                ranges.extend(first.zip(Some(u32::MAX)));
            }
        }
        ranges.into_iter().collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::address::NodeSpec;
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};

    fn view(weights: &[u32], vnodes: u32, copies: u32) -> View {
        let spec =
            |(n, &weight)| NodeSpec { weight, ..format!("n{n}=h:{}", n + 1).parse().unwrap() };
        let mut view = View::default().draft();
        view.restart(&weights.iter().enumerate().map(spec).collect::<Vec<_>>(), vnodes, copies);
        (0..weights.len())
            .for_each(|at| view.admit(at, ringcache_common::ids::BootId(at as u64 + 1), None));
        view.conclude()
    }

    #[test]
    fn twice_the_weight_owns_twice_the_share() {
        let placement = Placement::new(view(&[1, 2, 1], ring::DEFAULT_POINTS, 1), None);
        for (at, expected) in [0.25, 0.5, 0.25].into_iter().enumerate() {
            assert!((placement.shares()[at] / expected - 1.0).abs() < 0.03);
        }
    }

    proptest! {
        #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

        // Ranges come from walking the ring backwards, and owners from walking it forwards.
        #[test]
        fn ranges_agree_with_the_owners_in_every_view(
            vnodes in 1..6u32,
            copies in 1..4u32,
            steps in prop::collection::vec((0..5usize, any::<bool>(), 0..3usize), 1..8),
            hashes in prop::collection::vec(any::<u32>(), 30),
        ) {
            let mut placements = vec![Placement::new(view(&[1; 5], vnodes, copies), None)];
            for (at, down, role) in steps {
                let mut next = placements.last().unwrap().view.draft();
                let (changed_at, role) = (next.serial(), [Role::Serving, Role::Joining, Role::Leaving][role]);
                next.members[at] = Member { down, role, changed_at, ..next.members[at].clone() };
                placements.push(Placement::new(next.seal(), placements.last()));
            }
            let last = placements.last().unwrap();
            let edges = last.layout.ring.points().iter().flat_map(|point| [point.hash, point.hash.wrapping_add(1)]);
            let hashes: Vec<_> = edges.chain(hashes).collect();
            for at in 0..5 {
                let (served, owned) = (last.served_by(at), last.owned_since(at, last.view.serial()));
                for &hash in &hashes {
                    let owners = last.owners(hash);
                    prop_assert_eq!(owned.contains(hash), owners.all.contains(&at));
                    prop_assert_eq!(served.contains(hash), owners.all[..owners.serving].first() == Some(&at));
                }
                for (from, first) in placements.iter().enumerate() {
                    let mut kept = last.owned_since(at, first.view.serial());
                    if !last.view.members[at].down {
                        let keep = last.assignment(at, first.view.epoch).keep;
                        kept = kept.union(&keep.intersect(&first.owned_since(at, first.view.serial())));
                    }
                    for &hash in hashes.iter().filter(|&&hash| kept.contains(hash)) {
                        for owners in placements[from..].iter().map(|placement| placement.owners(hash)) {
                            prop_assert!(owners.all.contains(&at) || owners.skipped.contains(&at));
                        }
                    }
                }
            }
        }
    }
}
