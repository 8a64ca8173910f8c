//! Which nodes may enter the ring now?

use super::roster::{Roster, Row};
use crate::cluster::clock::Moment;
use crate::cluster::probe::Answer;
use ringcache_common::ids::{RouterId, Serial};

/// A member that is to enter the ring, as the process that gave `answer`.
#[derive(Clone, Copy)]
pub struct Candidate {
    pub at: usize,
    pub answer: Answer,
}

/// What the rules need to know of this router.
pub struct Admission {
    pub router: RouterId,
    /// The serial of the view that it started with.
    pub first_serial: Serial,
}

impl Admission {
    /// The members that answer, and are either down or a new process.
    pub fn candidates(&self, roster: &Roster, now: Moment) -> Vec<Candidate> {
        // With no other node to serve, one that flaps is better than none.
        let waives_delays = roster.is_cut_off();
        let candidate = |row: Row| {
            let answer = row.health.answer()?;
            let is_due = if row.is_in_ring() {
                // It has restarted, or has been under a view that the next one must go beyond.
                row.member.boot != Some(answer.boot) || answer.epoch > roster.view().epoch
            } else {
                self.may_readmit(row) && (waives_delays || row.health.has_waited_out_delay(now))
            };
            let is_duplicate = || roster.duplicate_of(row.at, answer.boot).is_some();
            let may_enter = is_due && !is_duplicate() && !self.is_unannounced(roster, row);
            may_enter.then_some(Candidate { at: row.at, answer })
        };
        roster.rows().filter_map(candidate).collect()
    }

    /// Only the router that ejected a node takes it back. Otherwise, with a node that one router
    /// reaches and another does not, the two would take turns for ever.
    fn may_readmit(&self, row: Row) -> bool {
        row.member.ejected_by.is_none_or(|router| router == self.router)
    }

    /// Whether a member was added to a strict lone router, and no node of the ring knows yet.
    ///
    /// If it took writes now, a router that restarts with the old list could find a view that
    /// lists just those nodes, and take their values for current.
    fn is_unannounced(&self, roster: &Roster, Row { member, .. }: Row) -> bool {
        let is_strict_and_alone = roster.view().strict && !roster.view().is_in_etcd();
        // One that has never answered counts as ejected since it became a member.
        let was_added = member.boot.is_none() && member.ejected_at > self.first_serial;
        let mut answers = roster.rows().filter_map(|row| row.answer_from_ring());
        is_strict_and_alone
            && was_added
            && !answers.any(|answer| answer.epoch.serial() >= member.changed_at)
    }
}
