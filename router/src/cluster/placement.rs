//! A view together with its ring: which members own a key, and which entries each node may keep.
//!
//! To find a key's owners, walk clockwise round the ring from the key's hash. The present owners
//! are the first `copies` members that [serve](Member::serves), and the future owners are the first
//! `copies` members that [stay](Member::stays). The two lists differ only while nodes join or
//! leave. A write goes to the members of both lists, and a read to the first present owner, which
//! is the key's primary.
//!
//! Members are identified by their index in [`View::members`].

use super::membership::LEASE;
use super::view::{Member, Role, View};
use bytes::Bytes;
use ringcache_common::ids::{Epoch, Serial};
use ringcache_common::link::{Assignment, GroupName, IndexKeys, Op};
use ringcache_common::ranges::Ranges;
use ringcache_common::ring::{self, Ring};
use smallvec::SmallVec;
use std::sync::{Arc, OnceLock};

/// A list of members, as indices into [`View::members`].
pub type Members = SmallVec<[usize; 4]>;

/// The ring of all members, including those that are down. Successive views share one layout as
/// long as they have the same names, weights and `vnodes`.
struct Layout {
    ring: Ring,
    /// For each member, the positions of its points in the ring's list of points.
    points: Vec<Vec<u32>>,
}

impl Layout {
    /// Builds the ring for members with these names and numbers of points.
    fn new(point_counts: &[(&str, u32)]) -> Self {
        let ring = Ring::new(point_counts, ring::point);
        let mut points: Vec<_> =
            point_counts.iter().map(|&(_, count)| Vec::with_capacity(count as usize)).collect();
        for (position, point) in (0..).zip(ring.points()) {
            points[point.member as usize].push(position);
        }
        Self { ring, points }
    }
}

/// Each member's name and number of ring points. Nothing else in a view affects the ring.
fn point_counts(view: &View) -> Vec<(&str, u32)> {
    view.members.iter().map(|member| (&*member.name, member.weight * view.vnodes)).collect()
}

/// A view, ready for lookups.
pub struct Placement {
    /// The view.
    pub view: View,
    /// The result of [`View::is_plain`], which requests need too often to work it out each time.
    pub is_plain: bool,
    /// The view as JSON, which every assignment carries.
    encoded: Bytes,
    /// The result of [`Self::shares`], worked out on first use.
    shares: OnceLock<Vec<f64>>,
    layout: Arc<Layout>,
}

/// The members that a write of one key concerns.
#[derive(Clone, Debug, Default)]
pub struct Owners {
    /// The owners that serve, with the primary first, followed by the future owners that do not
    /// serve the key yet.
    pub all: Members,
    /// The number of owners at the start of `all` that serve the key.
    pub serving: usize,
    /// The down members that the walk round the ring has passed over. They miss the write.
    pub skipped: Members,
    /// The highest [`Member::changed_at`] of all members that the walk round the ring has met.
    pub changed_at: Serial,
}

impl Placement {
    /// Prepares `view` for lookups. The ring of `previous` is reused if it is the same.
    pub fn new(view: View, previous: Option<&Self>) -> Self {
        let counts = point_counts(&view);
        let layout = match previous {
            Some(previous) if point_counts(&previous.view) == counts => previous.layout.clone(),
            _ => Arc::new(Layout::new(&counts)),
        };
        Self {
            is_plain: view.is_plain(),
            encoded: view.encode().into(),
            shares: OnceLock::new(),
            view,
            layout,
        }
    }

    /// Returns the only owner of the key with this hash, in the usual case that the view [is
    /// plain](View::is_plain) and the first member on the ring is not down. After `None`, the
    /// caller must use [`Self::owners`].
    #[inline]
    pub fn sole_owner(&self, hash: u32) -> Option<usize> {
        self.layout
            .ring
            .owner(hash)
            .filter(|&index| self.is_plain && !self.view.members[index].down)
    }

    /// The owners of the key with this hash.
    pub fn owners(&self, hash: u32) -> Owners {
        let (members, copies) = (&self.view.members, self.view.copies as usize);
        let mut owners = Owners::default();
        let mut seen = Members::new();
        let mut staying = 0;
        for index in self.layout.ring.walk(hash) {
            if seen.contains(&index) {
                continue;
            }
            seen.push(index);
            let member = &members[index];
            owners.changed_at = owners.changed_at.max(member.changed_at);
            if member.down {
                owners.skipped.push(index);
            } else if member.serves() && owners.serving < copies {
                owners.all.insert(owners.serving, index);
                owners.serving += 1;
            } else if member.stays() && staying < copies {
                owners.all.push(index);
            }
            staying += usize::from(member.stays());
            if owners.serving.min(staying) == copies || seen.len() == members.len() {
                break;
            }
        }
        owners
    }

    /// Whether member `index` has been the primary of the key with this hash, as the same process,
    /// in every view from the serial number `since` on. The result is false if the current view
    /// cannot show that.
    pub fn has_been_primary_since(&self, index: usize, hash: u32, since: Serial) -> bool {
        let members = &self.view.members;
        let has_served =
            |&other: &usize| members[other].serves() || members[other].served_at >= since;
        let is_unchanged = members[index].changed_at.max(self.view.reshaped_at) <= since;
        is_unchanged
            && members[index].serves()
            && self.layout.ring.walk(hash).find(has_served) == Some(index)
    }

    /// The hashes whose reads go to member `index`.
    pub fn served_by(&self, index: usize) -> Ranges {
        if self.view.members[index].serves() {
            self.ranges_among_first(index, 1, Member::serves)
        } else {
            Ranges::default()
        }
    }

    /// The hashes that member `index` has owned in every view from the serial number `since` on. A
    /// view in which the member was down, and would otherwise have been an owner, counts too,
    /// because the routers report the writes that the member has missed.
    ///
    /// Only the current view is known, so the result errs on the small side. Another member that
    /// has changed after `since` is assumed to have been an owner wherever it could have been one.
    pub fn owned_since(&self, index: usize, since: Serial) -> Ranges {
        let member = &self.view.members[index];
        if member.down || self.view.reshaped_at > since {
            return Ranges::default();
        }
        let copies = self.view.copies as usize;
        let changed = |other: &Member| other.changed_at > since;
        if changed(member) || self.view.members.iter().all(|other| other.role == Role::Serving) {
            return self.ranges_among_first(index, copies, |other| !other.down || changed(other));
        }
        let as_present_owner = member.serves().then(|| {
            self.ranges_among_first(index, copies, |other| {
                other.serves() || other.served_at >= since
            })
        });
        let as_future_owner = member.stays().then(|| {
            self.ranges_among_first(index, copies, |other| other.stays() || changed(other))
        });
        as_present_owner.unwrap_or_default().union(&as_future_owner.unwrap_or_default())
    }

    /// The hashes that member `index` owns but may not have all the keys of. The mover copies these
    /// to the member.
    pub fn lacking(&self, index: usize) -> Ranges {
        let view = &self.view;
        let member = &view.members[index];
        let owned = self.owned_since(index, view.serial());
        match member.role {
            Role::Leaving => Ranges::default(),
            Role::Serving if member.changed_at <= view.synced_at => {
                owned.minus(&self.owned_since(index, view.synced_at))
            }
            Role::Serving | Role::Joining => owned,
        }
    }

    /// Returns the assignment that takes the node of member `index` from the view `from_epoch` to
    /// this view. The node is told to forget every entry that is not sure to be current.
    pub fn assignment(&self, index: usize, from_epoch: Epoch) -> Assignment {
        let view = &self.view;
        let from = from_epoch.serial();
        let was_out = view.members[index].ejected_at > from;
        let keeps_entries = self.reason_to_start_empty(index, from_epoch).is_none();
        let emptied = view.emptied_at.iter().filter(|&(_, &emptied_at)| emptied_at > from);
        let losses = view.losses.iter().filter(|(_, latest)| latest.at > from);
        let has_windows = view.rules.values().any(|rules| rules.refill_window_ms > 0);
        let keep = if !keeps_entries {
            Ranges::default()
        } else if self.takes_nothing_away_after(from) {
            Ranges::all()
        } else {
            self.owned_since(index, from.next())
        };
        Assignment {
            from: from_epoch,
            view: self.encoded.clone(),
            keep,
            emptied: emptied.map(|(group, _)| GroupName::new(group)).collect(),
            reporters: if keeps_entries && was_out { view.routers.clone() } else { Vec::new() },
            serial: Some(view.serial()),
            rules: view.rules.clone(),
            without_indexes: losses.map(|(group, _)| GroupName::new(group)).collect(),
            lease_ms: if view.is_in_etcd() { LEASE.as_millis() as u32 } else { 0 },
            gained: if has_windows {
                self.gained_since(index, from_epoch)
            } else {
                Ranges::default()
            },
            keeps_permits: keeps_entries
                && view.reshaped_at.max(view.router_left_at) <= from
                && view.members.iter().all(|other| other.changed_at <= from),
        }
    }

    /// The hashes whose reads go to member `index` in this view, but may have gone to another
    /// member in some view from `from_epoch` on.
    fn gained_since(&self, index: usize, from_epoch: Epoch) -> Ranges {
        let view = &self.view;
        let from = from_epoch.serial();
        let served = self.served_by(index);
        if !view.comes_from(from_epoch)
            || view.members[index].changed_at.max(view.reshaped_at) > from
        {
            return served;
        }
        served.minus(
            &self.ranges_among_first(index, 1, |other| other.serves() || other.served_at >= from),
        )
    }

    /// Whether `assignment` makes member `index` forget keys that the cluster counts on it to have.
    /// Those are the keys whose reads go to the member now, and the keys of which it has been a
    /// serving owner ever since its node's view.
    ///
    /// This can happen to a node that has missed a view, since such a node keeps only the entries
    /// that are sure to be current.
    pub fn forgets_served_keys(&self, index: usize, assignment: &Assignment) -> bool {
        if assignment.keep == Ranges::all() {
            return false;
        }
        let since = assignment.from.serial();
        let has_served = |other: &Member| other.serves() || other.served_at > since;
        let copies = self.ranges_among_first(index, self.view.copies as usize, has_served);
        let forgets_some_of =
            |ranges: Ranges| !ranges.minus(&assignment.keep).as_slice().is_empty();
        if forgets_some_of(self.served_by(index)) {
            return true;
        }
        let forgets_copies = forgets_some_of(copies);
        if forgets_copies {
            log::trace!("an assignment would make a node forget copies that it is counted on for");
        }
        forgets_copies
    }

    /// Says, for the log, why the node of member `index` must forget all its entries on its way
    /// from the view `from_epoch` to this view. Returns `None` if the node may keep some.
    pub fn reason_to_start_empty(&self, index: usize, from_epoch: Epoch) -> Option<&'static str> {
        let view = &self.view;
        let member = &view.members[index];
        let from = from_epoch.serial();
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

    /// Whether every member of the ring still owns all the hashes that it owned in the view with
    /// the serial number `from`.
    ///
    /// That is so after one ejection, or a change of routers. The assignment can then say "keep
    /// everything", which saves working out thousands of ranges for each node.
    fn takes_nothing_away_after(&self, from: Serial) -> bool {
        let is_harmless = |other: &Member| {
            other.changed_at <= from || other.down && other.changed_at == from.next()
        };
        self.view.reshaped_at <= from && self.view.members.iter().all(is_harmless)
    }

    /// Whether the op `copy` is a copy to another owner that stores an index of a protected group.
    pub fn is_an_index(&self, copy: &Op) -> bool {
        let Some(terms) = copy.action.terms_of_copy() else { return false };
        let rules = self.view.rules.get(&copy.group.label()).filter(|rules| rules.protects_indexes);
        let (key, kind, expires) = (copy.key.as_bytes(), terms.flags.kind, terms.ttl.is_some());
        rules.is_some_and(|rules| {
            IndexKeys::of(rules).unwrap_or_default().is_index(key, kind, expires)
        })
    }

    /// For each member, the fraction of the ring whose reads go to it, from 0 to 1.
    pub fn shares(&self) -> &[f64] {
        self.shares.get_or_init(|| {
            (0..self.view.members.len()).map(|index| self.served_by(index).share()).collect()
        })
    }

    /// The primary of each of `count` evenly spaced hashes, or `None` where no member serves. The
    /// status page draws the ring from this.
    pub fn sample(&self, count: u32) -> impl Iterator<Item = Option<usize>> {
        (0..count).map(move |step| {
            let owners = self.owners(step * (u32::MAX / count));
            owners.all[..owners.serving].first().copied()
        })
    }

    /// The hashes for which member `index` is among the first `limit` members on a clockwise walk
    /// round the ring. The walk ignores the other members for which `counts` is false.
    ///
    /// For example, with a `limit` of 1 and [`Member::serves`], these are the hashes that the
    /// member is the primary of if it serves.
    fn ranges_among_first(
        &self,
        index: usize,
        limit: usize,
        counts: impl Fn(&Member) -> bool,
    ) -> Ranges {
        let points = self.layout.ring.points();
        let counted: Vec<bool> = self.view.members.iter().map(counts).collect();
        let mut ranges = Vec::with_capacity(self.layout.points[index].len() + 1);
        for &own in &self.layout.points[index] {
            // Each of the member's points ends one range. Walk anticlockwise to the point just
            // before that range: the member's own previous point, or the point at which `limit`
            // different members that count have been met.
            let own = own as usize;
            let mut seen = Members::new();
            let mut backwards = (0..own).rev().chain((own..points.len()).rev());
            let stop = backwards.find(|&point| {
                let other = points[point].member as usize;
                if counted[other] && !seen.contains(&other) {
                    seen.push(other);
                }
                other == index || seen.len() == limit
            });
            let stop = stop.unwrap_or(own);
            let first = points[stop].hash.checked_add(1);
            let last = points[own].hash;
            if stop < own {
                ranges.extend(first.map(|first| (first, last)));
            } else {
                // The range wraps around from the highest hash to 0.
                ranges.push((0, last));
                ranges.extend(first.map(|first| (first, u32::MAX)));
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
        view.apply_start_settings(
            &weights.iter().enumerate().map(spec).collect::<Vec<_>>(),
            vnodes,
            copies,
        );
        (0..weights.len()).for_each(|index| {
            view.admit(index, ringcache_common::ids::BootId(index as u64 + 1), None)
        });
        view.finalize()
    }

    #[test]
    fn twice_the_weight_owns_twice_the_share() {
        let placement = Placement::new(view(&[1, 2, 1], ring::DEFAULT_POINTS, 1), None);
        for (index, expected) in [0.25, 0.5, 0.25].into_iter().enumerate() {
            assert!((placement.shares()[index] / expected - 1.0).abs() < 0.03);
        }
    }

    proptest! {
        #![proptest_config(Config {
            rng_seed: RngSeed::Fixed(1),
            failure_persistence: None,
            ..Config::default()
        })]

        // Ranges come from walking the ring backwards, and owners from walking it forwards.
        #[test]
        fn ranges_agree_with_the_owners_in_every_view(
            vnodes in 1..6u32,
            copies in 1..4u32,
            steps in prop::collection::vec((0..5usize, any::<bool>(), 0..3usize), 1..8),
            hashes in prop::collection::vec(any::<u32>(), 30),
        ) {
            let mut placements = vec![Placement::new(view(&[1; 5], vnodes, copies), None)];
            for (index, down, role) in steps {
                let mut next = placements.last().unwrap().view.draft();
                let changed_at = next.serial();
                let role = [Role::Serving, Role::Joining, Role::Leaving][role];
                next.members[index] =
                    Member { down, role, changed_at, ..next.members[index].clone() };
                placements.push(Placement::new(next.assign_epoch(), placements.last()));
            }
            let last = placements.last().unwrap();
            let points = last.layout.ring.points();
            let edges = points.iter().flat_map(|point| [point.hash, point.hash.wrapping_add(1)]);
            let hashes: Vec<_> = edges.chain(hashes).collect();
            for index in 0..5 {
                let served = last.served_by(index);
                let owned = last.owned_since(index, last.view.serial());
                for &hash in &hashes {
                    let owners = last.owners(hash);
                    prop_assert_eq!(owned.contains(hash), owners.all.contains(&index));
                    let primary = owners.all[..owners.serving].first();
                    prop_assert_eq!(served.contains(hash), primary == Some(&index));
                }
                for (from, first) in placements.iter().enumerate() {
                    let since = first.view.serial();
                    let is_unchanged = last.view.members[index].changed_at <= since;
                    for &hash in &hashes {
                        let is_primary = |placement: &Placement| {
                            let owners = placement.owners(hash);
                            owners.all[..owners.serving].first() == Some(&index)
                        };
                        prop_assert_eq!(
                            last.has_been_primary_since(index, hash, since),
                            is_unchanged && placements[from..].iter().all(is_primary)
                        );
                    }
                    let mut kept = last.owned_since(index, first.view.serial());
                    if !last.view.members[index].down {
                        let keep = last.assignment(index, first.view.epoch).keep;
                        let owned_then = first.owned_since(index, first.view.serial());
                        kept = kept.union(&keep.intersect(&owned_then));
                    }
                    for &hash in hashes.iter().filter(|&&hash| kept.contains(hash)) {
                        for placement in &placements[from..] {
                            let Owners { all, skipped, .. } = placement.owners(hash);
                            prop_assert!(all.contains(&index) || skipped.contains(&index));
                        }
                    }
                }
            }
        }
    }
}
