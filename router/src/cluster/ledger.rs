//! Adds up the nodes' counters so that no sum ever falls.
//!
//! A plain sum falls when a node does not answer, and rises again when it does. Prometheus takes the
//! fall for a restart, and then counts all that is left as new. So the router keeps the last counts of
//! each node process, and adds only what they have risen by. Its own sums start from 0, as those of
//! any restarted program must.

use ringcache_common::ids::BootId;
use ringcache_common::link::{MAX_GROUPS, Stats, Status};
use std::collections::BTreeMap;
use std::time::{Duration, Instant};

/// The counts of so many processes that are no members are kept, since one may be added again.
const MAX_FORMER_MEMBERS: usize = 64;
/// As many as a node keeps.
const MAX_COUNTED_GROUPS: usize = 2 * MAX_GROUPS;

/// The figures of a group that only ever rise.
#[derive(Clone, Copy, Default)]
pub struct Counted([u64; 4]);

impl Counted {
    /// A read that several clients have shared counts for each of them.
    fn of(stats: &Stats) -> Self {
        let hits = stats.hits.saturating_add(stats.shared_hits);
        let misses = stats.misses.saturating_add(stats.shared_misses);
        Self([hits, misses, stats.evictions, stats.expired])
    }

    /// `levels`, with these figures in place of its own.
    pub fn beside(self, levels: Stats) -> Stats {
        let Self([hits, misses, evictions, expired]) = self;
        Stats { hits, misses, evictions, expired, ..levels }
    }
}

type ByGroup = BTreeMap<String, Counted>;

pub struct Ledger {
    began: Instant,
    /// The highest counts that each process has given.
    processes: BTreeMap<BootId, ByGroup>,
    sums: ByGroup,
}

impl Ledger {
    pub fn new() -> Self {
        Self { began: Instant::now(), processes: BTreeMap::new(), sums: ByGroup::new() }
    }

    /// Takes the `answers` of some of the `members`, and returns the sums so far.
    pub fn record<'a>(
        &mut self,
        members: &[BootId],
        answers: impl Iterator<Item = &'a Status>,
    ) -> ByGroup {
        if self.processes.len() > members.len() + MAX_FORMER_MEMBERS {
            self.processes.retain(|boot, _| members.contains(boot));
        }
        for Status { boot, groups, uptime_ms, .. } in answers {
            let groups = || groups.iter().map(|(name, stats)| (name.clone(), Counted::of(stats)));
            // What a process that is older than this router has counted before its first answer is not added.
            let is_younger =
                uptime_ms.is_some_and(|ms| Duration::from_millis(ms) < self.began.elapsed());
            let left_out = || if is_younger { ByGroup::new() } else { groups().collect() };
            let highest = self.processes.entry(*boot).or_insert_with(left_out);
            for (name, now) in groups() {
                if self.sums.len() == MAX_COUNTED_GROUPS && !self.sums.contains_key(&name) {
                    continue;
                }
                let sum = self.sums.entry(name.clone()).or_default();
                let highest = highest.entry(name).or_default();
                // The answers of two threads may be recorded in either order.
                for at in 0..now.0.len() {
                    sum.0[at] = sum.0[at].saturating_add(now.0[at].saturating_sub(highest.0[at]));
                    highest.0[at] = highest.0[at].max(now.0[at]);
                }
            }
        }
        self.sums.clone()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_has_happened_since_the_start_is_added_and_only_once() {
        let mut ledger = Ledger { began: Instant::now() - Duration::from_secs(1), ..Ledger::new() };
        let mut record = |members: [u64; 2], answers: &[(u64, u64)]| {
            let status = |&(boot, hits): &(u64, u64)| Status {
                boot: BootId(boot),
                groups: [("g".into(), Stats { hits, ..Stats::default() })].into(),
                uptime_ms: Some(if boot == 3 { 10 } else { 3_600_000 }),
                ..Status::default()
            };
            let answers = Vec::from_iter(answers.iter().map(status));
            ledger.record(&members.map(BootId), answers.iter())["g"].beside(Stats::default()).hits
        };
        assert_eq!(record([1, 2], &[(1, 500)]), 0);
        assert_eq!(record([1, 2], &[(1, 510), (2, 900)]), 10, "node 2 answers late");
        assert_eq!(record([1, 2], &[(2, 905)]), 15, "node 1 is frozen");
        assert_eq!(record([1, 2], &[(1, 508), (2, 901)]), 15, "these answers are old");
        assert_eq!(record([3, 2], &[(3, 7), (2, 905)]), 22, "node 1 has restarted");
        assert_eq!(record([3, 4], &[(4, 8000)]), 22, "an old process has joined");
    }
}
