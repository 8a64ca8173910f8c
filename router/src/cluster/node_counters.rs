//! Adds up the nodes' counters so that no sum ever falls.
//!
//! A plain sum falls when a node does not answer, and rises again when the node is back. Prometheus
//! takes the fall for a restart, and counts the whole remaining value as new events. So the router
//! remembers the last counts of each node process, and adds only their increases to its sums. The
//! sums start from 0 when the router starts, as Prometheus expects of a restarted program.

use ringcache_common::ids::BootId;
use ringcache_common::link::{MAX_GROUPS, Stats, Status};
use std::collections::BTreeMap;
use std::time::{Duration, Instant};

/// The most processes whose counts are remembered although they are not members, in case they are
/// added again. Beyond the limit, the counts of all such processes are dropped.
const MAX_FORMER_MEMBERS: usize = 64;
/// The most groups that have sums, which is as many as a node keeps counts for. Further groups are
/// not counted.
const MAX_COUNTED_GROUPS: usize = 2 * MAX_GROUPS;

/// The fields of [`Stats`] that count events, and so only ever rise.
#[derive(Clone, Copy, Default)]
pub struct Counts {
    hits: u64,
    misses: u64,
    evictions: u64,
    expired: u64,
}

impl Counts {
    /// Takes the counts from a node's stats. A read that several clients have shared counts once
    /// for each client.
    fn of(stats: &Stats) -> Self {
        Self {
            hits: stats.hits.saturating_add(stats.shared_hits),
            misses: stats.misses.saturating_add(stats.shared_misses),
            evictions: stats.evictions,
            expired: stats.expired,
        }
    }

    /// Adds the amounts by which a process's `reported` counts exceed its `highest` so far, and
    /// raises `highest` to match.
    ///
    /// A reported count can be lower than the highest, because two threads may poll a node and
    /// record their answers in the opposite order.
    fn add_increase(&mut self, highest: &mut Self, reported: Self) {
        let add = |sum: &mut u64, highest: &mut u64, reported: u64| {
            *sum = sum.saturating_add(reported.saturating_sub(*highest));
            *highest = reported.max(*highest);
        };
        add(&mut self.hits, &mut highest.hits, reported.hits);
        add(&mut self.misses, &mut highest.misses, reported.misses);
        add(&mut self.evictions, &mut highest.evictions, reported.evictions);
        add(&mut self.expired, &mut highest.expired, reported.expired);
    }

    /// Returns stats that have these counts, and 0 in all other fields.
    pub fn to_stats(self) -> Stats {
        let Self { hits, misses, evictions, expired } = self;
        Stats { hits, misses, evictions, expired, ..Stats::default() }
    }
}

/// Returns `stats` with 0 in the fields that [`Counts`] has.
pub fn without_counts(stats: Stats) -> Stats {
    Stats { hits: 0, misses: 0, evictions: 0, expired: 0, ..stats }
}

/// Counts by the name of the group.
pub type CountsByGroup = BTreeMap<String, Counts>;

/// What all nodes together have counted since this router started.
pub struct NodeCounters {
    router_started: Instant,
    /// The highest counts that each node process has reported.
    processes: BTreeMap<BootId, CountsByGroup>,
    sums: CountsByGroup,
}

impl NodeCounters {
    pub fn new() -> Self {
        Self {
            router_started: Instant::now(),
            processes: BTreeMap::new(),
            sums: CountsByGroup::new(),
        }
    }

    /// Adds the increases in `answers` to the sums, and returns the sums. `members` has the
    /// processes of all members, including those that did not answer.
    pub fn record<'a>(
        &mut self,
        members: &[BootId],
        answers: impl Iterator<Item = &'a Status>,
    ) -> CountsByGroup {
        if self.processes.len() > members.len() + MAX_FORMER_MEMBERS {
            self.processes.retain(|boot, _| members.contains(boot));
        }
        for status in answers {
            self.record_answer(status);
        }
        self.sums.clone()
    }

    fn record_answer(&mut self, status: &Status) {
        let highest = self
            .processes
            .entry(status.boot)
            .or_insert_with(|| baseline(status, self.router_started));
        for (name, stats) in &status.groups {
            if self.sums.len() == MAX_COUNTED_GROUPS && !self.sums.contains_key(name) {
                continue;
            }
            let sum = self.sums.entry(name.clone()).or_default();
            sum.add_increase(highest.entry(name.clone()).or_default(), Counts::of(stats));
        }
    }
}

/// The counts in a process's first answer that are left out of the sums.
///
/// If the process started after this router, nothing is left out. Otherwise all its counts so far
/// are, since it cannot be told which of the events came before the router started.
fn baseline(first_answer: &Status, router_started: Instant) -> CountsByGroup {
    let uptime = first_answer.uptime_ms.map(Duration::from_millis);
    if uptime.is_some_and(|uptime| uptime < router_started.elapsed()) {
        return CountsByGroup::new();
    }
    first_answer.groups.iter().map(|(name, stats)| (name.clone(), Counts::of(stats))).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_has_happened_since_the_start_is_added_and_only_once() {
        let router_started = Instant::now() - Duration::from_secs(1);
        let mut counters = NodeCounters { router_started, ..NodeCounters::new() };
        let mut record = |members: [u64; 2], answers: &[(u64, u64)]| {
            let status = |&(boot, hits): &(u64, u64)| Status {
                boot: BootId(boot),
                groups: [("g".into(), Stats { hits, ..Stats::default() })].into(),
                uptime_ms: Some(if boot == 3 { 10 } else { 3_600_000 }),
                ..Status::default()
            };
            let answers = Vec::from_iter(answers.iter().map(status));
            counters.record(&members.map(BootId), answers.iter())["g"].hits
        };
        assert_eq!(record([1, 2], &[(1, 500)]), 0);
        assert_eq!(record([1, 2], &[(1, 510), (2, 900)]), 10, "node 2 answers late");
        assert_eq!(record([1, 2], &[(2, 905)]), 15, "node 1 is frozen");
        assert_eq!(record([1, 2], &[(1, 508), (2, 901)]), 15, "these answers are old");
        assert_eq!(record([3, 2], &[(3, 7), (2, 905)]), 22, "node 1 has restarted");
        assert_eq!(record([3, 4], &[(4, 8000)]), 22, "an old process has joined");
    }
}
