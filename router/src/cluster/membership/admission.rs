//! Which nodes may enter the ring now?

use super::roster::{Answerer, Roster, Row};
use crate::cluster::clock::Moment;
use crate::cluster::probe::Answer;
use ringcache_common::ids::{RouterId, Serial};

/// A member that is to enter the ring, as the process that gave `answer`.
#[derive(Clone, Copy)]
pub struct Candidate {
    /// The member's index in the view.
    pub index: usize,
    pub answer: Answer,
}

/// The facts about this router that decide which nodes it may admit.
pub struct Admission {
    pub router: RouterId,
    /// The serial number of the view that this router started with.
    pub first_serial: Serial,
}

impl Admission {
    /// The members to admit now: those that answer, and are either down and allowed to return, or
    /// in the ring with a new process or a higher epoch.
    pub fn candidates(&self, roster: &Roster, now: Moment) -> Vec<Candidate> {
        // If no node of the ring answers, a flapping node is better than none.
        let waives_delays = roster.is_cut_off();
        let candidate = |row: Row| {
            let answer = row.health.answer()?;
            let is_due = if row.is_in_ring() {
                // A member of the ring is admitted again if it has restarted. The same goes if its
                // node has a higher epoch than this router, since the node accepts only a view
                // whose epoch is higher still.
                row.member.boot != Some(answer.boot) || answer.epoch > roster.view().epoch
            } else {
                self.may_readmit(row) && (waives_delays || row.health.has_waited_out_delay(now))
            };
            let may_enter = is_due
                && is_answer_of_this_member(roster, row, answer)
                && !self.is_unknown_to_the_ring(roster, row);
            may_enter.then_some(Candidate { index: row.index, answer })
        };
        roster.rows().filter_map(candidate).collect()
    }

    /// Whether this router may readmit a member that is down.
    ///
    /// Only the router that ejected a node takes it back. Otherwise, if router A reaches the node
    /// and router B does not, B would eject it and A readmit it, over and over.
    fn may_readmit(&self, row: Row) -> bool {
        row.member.ejected_by.is_none_or(|router| router == self.router)
    }

    /// Whether the member was added to a strict cluster without etcd, and no node of the ring has a
    /// view that includes it yet. Such a member must not be admitted.
    ///
    /// For example, node c is added to nodes a and b, and takes a write of key k before a or b has
    /// heard of c. The router then restarts with its old list of a and b. It finds a view with
    /// exactly those members, takes that for the latest, and serves the old value of k.
    fn is_unknown_to_the_ring(&self, roster: &Roster, Row { member, .. }: Row) -> bool {
        let is_strict_and_alone = roster.view().strict && !roster.view().is_in_etcd();
        if !is_strict_and_alone || member.boot.is_some() {
            return false;
        }
        // For a member that was never admitted, `ejected_at` is the view that added it.
        if member.ejected_at <= self.first_serial {
            if member.changed_at > self.first_serial {
                log::trace!(
                    "a node of the first list has changed its role before its first answer"
                );
            }
            return false;
        }
        let mut answers = roster.rows().filter_map(|row| row.answer_from_ring());
        !answers.any(|answer| answer.epoch.serial() >= member.changed_at)
    }
}

/// Whether the current view still allows that `answer` has come from the member of `row`.
///
/// The answer was checked when it arrived, but under the view of that time. Say that router A has
/// been paused, and that router B has meanwhile admitted a new process as member c. A wakes, finds
/// that process at the address of member d, and only then reads B's view. If A admitted the process
/// as d too, the process would get the reports for d, and forget keys that it keeps as c.
fn is_answer_of_this_member(roster: &Roster, row: Row, answer: Answer) -> bool {
    let is_itself = matches!(roster.identify(row.index, answer), Answerer::Itself);
    if !is_itself {
        log::trace!("an answer has turned out to be from the process of another member");
    }
    is_itself
}
