//! Who are the members, and how is each of them?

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
    /// One for each member.
    health: Vec<Health>,
    addresses: Addresses,
    /// When the last node failed, if all have.
    all_failed: Option<Moment>,
}

/// A member, and what is known of it.
#[derive(Clone, Copy)]
pub struct Row<'a> {
    /// Its position in the view.
    pub at: usize,
    pub member: &'a Member,
    pub health: &'a Health,
}

/// Who gave the answer at a member's address.
pub enum Answerer<'a> {
    /// The member, or a new process that may take its place.
    Itself,
    /// The member of this name, which answers at its own address too.
    SameAs(&'a str),
    /// Another member, which has left its own address.
    Moved { member: usize },
    /// Another member, whose own address has yet to be probed.
    Undecided,
}

impl Row<'_> {
    pub fn is_in_ring(&self) -> bool {
        !self.member.down
    }

    pub fn has_failed(&self) -> bool {
        self.health.failure().is_some()
    }

    /// Its last answer, if that came from the process that is in the ring under its name.
    pub fn answer_from_ring(&self) -> Option<Answer> {
        self.health.answer().filter(|answer| self.member.is_in_ring_as(answer.boot))
    }
}

impl Roster {
    /// `nodes` are those that the router was given.
    pub fn new(view: View, nodes: &[NodeSpec]) -> Self {
        let mut roster = Self {
            health: view.members.iter().map(|_| Health::default()).collect(),
            placement: Arc::new(Placement::new(view, None)),
            addresses: Addresses::default(),
            all_failed: None,
        };
        roster.prefer_addresses(nodes);
        roster
    }

    pub fn view(&self) -> &View {
        &self.placement.view
    }

    pub fn row(&self, at: usize) -> Row<'_> {
        Row { at, member: &self.view().members[at], health: &self.health[at] }
    }

    pub fn find(&self, name: &str) -> Option<Row<'_>> {
        Some(self.row(self.view().position(name)?))
    }

    pub fn rows(&self) -> impl Iterator<Item = Row<'_>> + Clone {
        (0..self.health.len()).map(|at| self.row(at))
    }

    /// The members that are not down.
    pub fn ring(&self) -> impl Iterator<Item = Row<'_>> + Clone {
        self.rows().filter(Row::is_in_ring)
    }

    /// Where this router reaches member `at`.
    pub fn address(&self, at: usize) -> &Address {
        self.addresses.of(&self.view().members[at])
    }

    pub fn prefer_addresses(&mut self, nodes: &[NodeSpec]) {
        self.addresses.prefer(nodes);
        self.update_addresses();
    }

    pub fn swap_addresses(&mut self, one: usize, other: usize) {
        let members = &self.placement.view.members;
        self.addresses.swap(&members[one], &members[other]);
        self.update_addresses();
    }

    fn update_addresses(&mut self) {
        self.addresses.keep_to(&self.placement.view);
        for (member, health) in self.placement.view.members.iter().zip(&mut self.health) {
            health.look_at(self.addresses.of(member));
        }
    }

    /// Has every node probed now.
    pub fn request_all_probes(&self) {
        self.health.iter().for_each(|health| health.peer.request_probe());
    }

    /// Another member has answered at the address of member `at`. That is no failure yet: the two
    /// may have swapped.
    pub fn await_other_member(&mut self, at: usize) {
        self.health[at].leads_to_another = true;
    }

    /// Takes in the result of a probe of member `at`.
    pub fn record(
        &mut self,
        at: usize,
        result: Result<Answer, Failure>,
        asked: Moment,
        now: Moment,
    ) {
        let has_turned = self.health[at].record(result, asked, now);
        if has_turned && self.has_failure_in_ring() {
            // An ejection needs fresh probes of both the failed node and another.
            self.request_all_probes();
        }
        if !self.rows().all(|row| row.has_failed()) {
            self.all_failed = None;
        } else if self.all_failed.is_none() {
            self.all_failed = Some(now);
            self.request_all_probes();
        }
    }

    /// Who gave `answer` at the address of member `at`. What a node says of itself counts for more
    /// than where it is.
    pub fn identify(&self, at: usize, answer: Answer) -> Answerer<'_> {
        let gave =
            |row: &Row, answer: Answer| row.member.is_continued_by(answer.boot, answer.resumes);
        let is_another = self.row(at).member.boot.is_some() && !gave(&self.row(at), answer);
        match is_another.then(|| self.rows().find(|row| gave(row, answer))).flatten() {
            Some(other) => {
                // The process whose state it resumes has ended, whatever its last probe showed.
                let is_there =
                    |last: Answer| gave(&other, last) && Some(last.boot) != answer.resumes;
                if other.health.last.is_none() && !other.health.leads_to_another {
                    Answerer::Undecided
                } else if other.health.answer().is_some_and(is_there) {
                    Answerer::SameAs(&other.member.name)
                } else {
                    Answerer::Moved { member: other.at }
                }
            }
            None => self.duplicate_of(at, answer.boot).map_or(Answerer::Itself, Answerer::SameAs),
        }
    }

    /// The name of another member that is the process `boot` too, and has the better claim: it
    /// is in the ring as that process, or else it comes first. One node under two names would
    /// hold two copies of a key, and take two assignments.
    pub fn duplicate_of(&self, at: usize, boot: BootId) -> Option<&str> {
        if self.row(at).member.is_in_ring_as(boot) {
            return None;
        }
        let is_same_process =
            |row: &Row| row.health.answer().is_some_and(|answer| answer.boot == boot);
        let mut others = self.rows().filter(|row| row.at != at).filter(is_same_process);
        let better = others.find(|row| row.member.is_in_ring_as(boot) || row.at < at)?;
        Some(&better.member.name)
    }

    /// Whether the node takes batches of the current view.
    pub fn is_ready(&self, row: Row) -> bool {
        row.answer_from_ring()
            .is_some_and(|answer| answer.is_ready && answer.epoch == self.view().epoch)
    }

    /// Whether a node in the ring has failed, so that the view may never settle.
    pub fn has_failure_in_ring(&self) -> bool {
        self.ring().any(|row| row.has_failed())
    }

    /// Whether this router reaches no node of the ring.
    pub fn is_cut_off(&self) -> bool {
        self.ring().all(|row| row.has_failed())
    }

    /// Why every node has failed, once each has failed one more probe.
    pub fn final_failures(&self) -> Option<String> {
        let all_failed = self.all_failed?;
        let mut causes = Vec::new();
        for Row { member, health, .. } in self.rows() {
            if health.asked()? < all_failed {
                return None;
            }
            causes.push(format!("{}: {}", member.name, health.failure()?.cause));
        }
        Some(causes.join("; "))
    }

    /// Makes `view` the current one, and returns the one before.
    pub fn adopt(&mut self, view: View, now: Moment) -> Arc<Placement> {
        let old = self.placement.clone();
        let mut old_health: Vec<_> =
            std::mem::take(&mut self.health).into_iter().map(Some).collect();
        for member in &view.members {
            let at = old.view.position(&member.name);
            let mut health = at.and_then(|at| old_health[at].take()).unwrap_or_default();
            match at.map(|at| &old.view.members[at]) {
                Some(before) if member.down && !before.down => health.ejected(now),
                Some(before) if !member.down && before.changed_at != member.changed_at => {
                    health.admitted(member.boot, now)
                }
                _ => {}
            }
            self.health.push(health);
        }
        // The supervisors of removed members end when they next look.
        old_health.into_iter().flatten().for_each(|health| health.peer.request_probe());
        self.placement = Arc::new(Placement::new(view, Some(&old)));
        self.update_addresses();
        old
    }
}
