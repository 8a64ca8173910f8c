//! Who are the members, and what have their probes shown?
//!
//! The *roster* is the current view together with this router's own observations of each member.

use super::addresses::Addresses;
use super::health::Health;
use crate::address::{Address, NodeSpec};
use crate::cluster::clock::Moment;
use crate::cluster::placement::Placement;
use crate::cluster::probe::{Answer, Failure};
use crate::cluster::view::{Member, View};
use ringcache_common::ids::BootId;
use std::sync::Arc;

/// The current view, and the health of its members.
pub struct Roster {
    pub placement: Arc<Placement>,
    /// The health of each member, in the order of the view's members.
    health: Vec<Health>,
    addresses: Addresses,
    /// Since when the latest probe of every member has been a failure. `None` while that is not so.
    all_failed_since: Option<Moment>,
}

/// One member of the roster, with its health.
#[derive(Clone, Copy)]
pub struct Row<'a> {
    /// The member's index in the view.
    pub index: usize,
    pub member: &'a Member,
    pub health: &'a Health,
}

/// Which member's node has answered a probe. The variants are described for a probe of member a.
pub enum Answerer<'a> {
    /// Member a's process, or a new process that may take its place.
    Itself,
    /// The member with this name, which answers at its own address too. So two members lead to one
    /// node, and the probe of a counts as failed.
    SameAs(&'a str),
    /// The member with this index, which does not answer at its own address. It has moved to a's
    /// address.
    Moved { other_index: usize },
    /// Another member, whose own address has yet to be probed. That probe will show whether the
    /// member has moved, or has two addresses.
    Undecided,
}

impl Row<'_> {
    pub fn is_in_ring(&self) -> bool {
        !self.member.down
    }

    pub fn has_failed(&self) -> bool {
        self.health.failure().is_some()
    }

    /// The member's last answer, if the member is in the ring and the answer came from the process
    /// that the view names.
    pub fn answer_from_ring(&self) -> Option<Answer> {
        self.health.answer().filter(|answer| self.member.is_in_ring_as(answer.boot))
    }
}

impl Roster {
    /// Starts with `view`, and no probes. `nodes` are the nodes that the router was started with.
    pub fn new(view: View, nodes: &[NodeSpec]) -> Self {
        let mut roster = Self {
            health: view.members.iter().map(|_| Health::default()).collect(),
            placement: Arc::new(Placement::new(view, None)),
            addresses: Addresses::default(),
            all_failed_since: None,
        };
        roster.prefer_addresses(nodes);
        roster
    }

    pub fn view(&self) -> &View {
        &self.placement.view
    }

    pub fn row(&self, index: usize) -> Row<'_> {
        Row { index, member: &self.view().members[index], health: &self.health[index] }
    }

    pub fn find(&self, name: &str) -> Option<Row<'_>> {
        Some(self.row(self.view().position(name)?))
    }

    pub fn rows(&self) -> impl Iterator<Item = Row<'_>> + Clone {
        (0..self.health.len()).map(|index| self.row(index))
    }

    /// The members that are not down.
    pub fn ring(&self) -> impl Iterator<Item = Row<'_>> + Clone {
        self.rows().filter(Row::is_in_ring)
    }

    /// The address at which this router reaches member `index`.
    pub fn address(&self, index: usize) -> &Address {
        self.addresses.of(&self.view().members[index])
    }

    /// Makes this router use the addresses in `nodes` in place of those in the view.
    pub fn prefer_addresses(&mut self, nodes: &[NodeSpec]) {
        self.addresses.prefer(nodes);
        self.update_addresses();
    }

    /// Makes this router look for each of two members at the address of the other.
    pub fn swap_addresses(&mut self, first: usize, second: usize) {
        let members = &self.placement.view.members;
        self.addresses.swap(&members[first], &members[second]);
        self.update_addresses();
    }

    /// Tells each member's health where the member is now probed, after a change of the view or of
    /// `addresses`.
    fn update_addresses(&mut self) {
        self.addresses.drop_outdated(&self.placement.view);
        for (member, health) in self.placement.view.members.iter().zip(&mut self.health) {
            health.set_address(self.addresses.of(member));
        }
    }

    /// Asks every supervisor to probe its node at once.
    pub fn request_all_probes(&self) {
        self.health.iter().for_each(|health| health.peer.request_probe());
    }

    /// Records that another member has answered at the address of member `index`. That does not
    /// count as a failure yet, because the two members may have swapped addresses.
    pub fn note_other_member_at(&mut self, index: usize) {
        self.health[index].leads_to_other_member = true;
    }

    /// Takes in the result of a probe of member `index`, which was sent at `sent_at`.
    pub fn record(
        &mut self,
        index: usize,
        result: Result<Answer, Failure>,
        sent_at: Moment,
        now: Moment,
    ) {
        let is_transition = self.health[index].is_transition(&result);
        self.health[index].record(result, sent_at, now);
        if is_transition && self.has_failure_in_ring() {
            // An ejection needs fresh probes of both the failed node and a node that answers.
            self.request_all_probes();
        }
        if !self.rows().all(|row| row.has_failed()) {
            self.all_failed_since = None;
        } else if self.all_failed_since.is_none() {
            self.all_failed_since = Some(now);
            self.request_all_probes();
        }
    }

    /// Works out which member gave `answer` at the address of member `index`. The boot ids in the
    /// answer decide that, and the address does not.
    pub fn identify(&self, index: usize, answer: Answer) -> Answerer<'_> {
        let has_entries_of =
            |row: &Row, answer: Answer| row.member.has_entries_in(answer.boot, answer.resumes);
        let probed = self.row(index);
        if probed.member.boot.is_some()
            && !has_entries_of(&probed, answer)
            && let Some(other) = self.rows().find(|row| has_entries_of(row, answer))
        {
            // The answer comes from the member `other`. Its last probe does not show that it is
            // still at its own address if that probe found the process whose state file the
            // answering process has loaded, since that process has ended.
            let is_still_there =
                |last: Answer| has_entries_of(&other, last) && Some(last.boot) != answer.resumes;
            return if other.health.last.is_none() && !other.health.leads_to_other_member {
                Answerer::Undecided
            } else if other.health.answer().is_some_and(is_still_there) {
                Answerer::SameAs(&other.member.name)
            } else {
                Answerer::Moved { other_index: other.index }
            };
        }
        self.duplicate_of(index, answer.boot).map_or(Answerer::Itself, Answerer::SameAs)
    }

    /// Returns the name of another member that also answers as the process `boot`, and has a better
    /// claim to that process than member `index`. The better claim is that of the member which is
    /// in the ring as `boot`, or else of the member which comes first in the view.
    ///
    /// Only one of them may be admitted. One node under two names would store two copies of a key,
    /// and get two conflicting assignments.
    fn duplicate_of(&self, index: usize, boot: BootId) -> Option<&str> {
        if self.row(index).member.is_in_ring_as(boot) {
            return None;
        }
        let is_same_process =
            |row: &Row| row.health.answer().is_some_and(|answer| answer.boot == boot);
        let mut others = self.rows().filter(|row| row.index != index).filter(is_same_process);
        let better = others.find(|row| row.member.is_in_ring_as(boot) || row.index < index)?;
        Some(&better.member.name)
    }

    /// Whether the member's node accepts batches of the current view.
    pub fn is_ready(&self, row: Row) -> bool {
        row.answer_from_ring()
            .is_some_and(|answer| answer.is_ready && answer.epoch == self.view().epoch)
    }

    /// Whether a node in the ring has failed, so that the view may never settle.
    pub fn has_failure_in_ring(&self) -> bool {
        self.ring().any(|row| row.has_failed())
    }

    /// Whether every member of the ring has failed, so that this router reaches none of them.
    pub fn is_cut_off(&self) -> bool {
        self.ring().all(|row| row.has_failed())
    }

    /// If every member has failed, returns the causes as text for an error message.
    ///
    /// This returns `None` until each member has also failed a probe that was sent after the last
    /// member's failure, so that the router gives up only after trying them all once more.
    pub fn final_failures(&self) -> Option<String> {
        let all_failed_since = self.all_failed_since?;
        let mut causes = Vec::new();
        for Row { member, health, .. } in self.rows() {
            if health.last_probe_sent_at()? < all_failed_since {
                return None;
            }
            causes.push(format!("{}: {}", member.name, health.failure()?.cause));
        }
        Some(causes.join("; "))
    }

    /// Makes `view` the current view, carries each remaining member's health over, and returns the
    /// previous view.
    pub fn adopt(&mut self, view: View, now: Moment) -> Arc<Placement> {
        let old = self.placement.clone();
        let mut old_health: Vec<_> =
            std::mem::take(&mut self.health).into_iter().map(Some).collect();
        for member in &view.members {
            let old_index = old.view.position(&member.name);
            let mut health =
                old_index.and_then(|index| old_health[index].take()).unwrap_or_default();
            match old_index.map(|index| &old.view.members[index]) {
                Some(before) if member.down && !before.down => health.record_ejection(now),
                Some(before) if !member.down && before.changed_at != member.changed_at => {
                    health.record_admission(member.boot, now)
                }
                _ => {}
            }
            self.health.push(health);
        }
        // Wake the supervisors of removed members, so that they notice the removal and end.
        old_health.into_iter().flatten().for_each(|health| health.peer.request_probe());
        self.placement = Arc::new(Placement::new(view, Some(&old)));
        self.update_addresses();
        old
    }
}
