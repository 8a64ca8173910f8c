//! What each step does to a table.

use super::packed::{FORMAT, Member, Members};
use super::results::{Results, StepResult};
use super::step::{Put, RankOf, Ranks, Sample, Scan, Step, Target, Values};
use super::{Form, Table, Undo};
use std::cmp::Ordering;
use std::collections::BTreeSet;
use std::ops::Range;

/// To remove more members than this, and over an eighth of a table, it is quicker to build it anew.
const MANY: usize = 1024;
/// A sample of over one member in so many is taken in a single pass over the table.
const SPARSE: usize = 64;

impl Table {
    /// Runs a step, and adds its answer to `results`. Returns whether the table has changed.
    pub fn run(&mut self, step: &Step, results: &mut Results, undo: &mut Undo) -> bool {
        results.begin_step();
        let mut result = match &step.target {
            Some(Target::Put(put)) => self.put(put, undo),
            Some(Target::RankOf(wanted)) => self.rank_of(wanted),
            Some(target) if step.removes => self.take(target, step, results, undo),
            Some(target) => self.read(target, step, results),
            None => StepResult::default(),
        };
        result.has_emptied = result.has_changed && self.is_empty();
        results.end_step(&result);
        result.has_changed
    }

    fn put(&mut self, put: &Put, undo: &mut Undo) -> StepResult {
        let (mut added, mut changed) = (0, 0);
        for member in Members::of(&put.members) {
            self.set(member, undo, |old| {
                let is_skipped = match old.map(|old| member.value.cmp(old)) {
                    None => put.skips_new,
                    Some(Ordering::Less) => put.skips_lower,
                    Some(Ordering::Equal) => put.skips_equal,
                    Some(Ordering::Greater) => put.skips_higher,
                };
                *(if old.is_none() { &mut added } else { &mut changed }) += u32::from(!is_skipped);
                !is_skipped
            });
        }
        let has_changed = added + changed > 0;
        StepResult { count: added, number: changed, has_changed, ..StepResult::default() }
    }

    fn rank_of(&self, RankOf { name, is_reversed }: &RankOf) -> StepResult {
        let Some(value) = self.get(name) else { return StepResult::default() };
        let before = self.count_before(Member { name, value });
        let rank = if *is_reversed { self.len().saturating_sub(before + 1) } else { before };
        StepResult { count: 1, number: rank as u32, ..StepResult::default() }
    }

    fn read(&self, target: &Target, step: &Step, results: &mut Results) -> StepResult {
        let count_alone = match target {
            _ if step.returns_names || step.returns_values => None,
            Target::All(()) => Some(self.len()),
            _ => self.span(target).map(|(ranks, _)| ranks.len()),
        };
        let (mut count, mut cursor) = (count_alone.unwrap_or(0) as u32, 0);
        if count_alone.is_none() {
            cursor = self.pick(target, |member| {
                count += 1;
                step.give(member, results);
            });
        }
        StepResult { count, number: cursor, ..StepResult::default() }
    }

    fn take(
        &mut self,
        target: &Target,
        step: &Step,
        results: &mut Results,
        undo: &mut Undo,
    ) -> StepResult {
        let is_most = |ranks: &Range<usize>| ranks.len() > MANY && ranks.len() > self.len() / 8;
        let count = match self.span(target).filter(|(ranks, _)| is_most(ranks)) {
            Some((ranks, is_reversed)) => {
                self.visit_ranks(ranks.clone(), is_reversed, |member| step.give(member, results));
                self.rebuild_without(ranks, undo)
            }
            None if let Target::Names(names) = target
                && !step.returns_names
                && !step.returns_values =>
            {
                Members::of(names).filter(|member| self.remove(member.name, undo)).count()
            }
            None => {
                let mut names = Vec::new();
                self.pick(target, |member| {
                    Member::named(member.name).write(&mut names);
                    step.give(member, results);
                });
                Members::of(&names).filter(|member| self.remove(member.name, undo)).count()
            }
        };
        StepResult { count: count as u32, has_changed: count > 0, ..StepResult::default() }
    }

    /// Removes the members with these ranks. Returns their number.
    fn rebuild_without(&mut self, ranks: Range<usize>, undo: &mut Undo) -> usize {
        let mut rest = vec![FORMAT];
        for kept in [0..ranks.start, ranks.end..self.len()] {
            self.visit_ranks(kept, false, |member| member.write(&mut rest));
        }
        let Some(rebuilt) = Self::open(self.sorting, rest.into()) else { return 0 };
        undo.note_replaced(std::mem::replace(self, rebuilt).form);
        ranks.len()
    }

    /// Shows `visit` the members of `target`. Returns the next cursor of a scan, and otherwise 0.
    fn pick(&self, target: &Target, mut visit: impl FnMut(Member)) -> u32 {
        match target {
            Target::Names(names) => {
                for Member { name, .. } in Members::of(names) {
                    self.get(name).into_iter().for_each(|value| visit(Member { name, value }));
                }
            }
            Target::All(()) => self.visit_all(visit),
            Target::Scan(scan) => return self.scan(scan, visit),
            Target::Sample(sample) => self.sample(sample, visit),
            Target::Ranks(_) | Target::Values(_) => {
                let (ranks, is_reversed) = self.span(target).unwrap_or_default();
                self.visit_ranks(ranks, is_reversed, visit);
            }
            Target::Put(_) | Target::RankOf(_) => {}
        }
        0
    }

    /// The ranks of `target`, from the lowest value up, and whether they are wanted in reverse.
    /// `None` if the target is no range.
    fn span(&self, target: &Target) -> Option<(Range<usize>, bool)> {
        let (all, from_the_start, is_reversed) = match *target {
            Target::Ranks(Ranks { first, last, is_reversed }) => {
                let len = self.len() as i64;
                let from_zero = |rank: i64| if rank < 0 { rank + len } else { rank };
                let end = from_zero(last).saturating_add(1).clamp(0, len) as usize;
                (0..len as usize, from_zero(first).clamp(0, len) as usize..end, is_reversed)
            }
            Target::Values(Values { ref from, ref below, is_reversed, skip, limit }) => {
                let [start, end] =
                    [from, below].map(|value| self.count_before(Member { value, name: &[] }));
                let within = |count: u64| count.min((start..end).len() as u64) as usize;
                let picked = within(skip)..within(skip.saturating_add(limit.unwrap_or(u64::MAX)));
                (start..end, picked, is_reversed)
            }
            _ => return None,
        };
        let ranks = match from_the_start {
            picked if picked.is_empty() => 0..0,
            picked if is_reversed => all.end - picked.end..all.end - picked.start,
            picked => all.start + picked.start..all.start + picked.end,
        };
        Some((ranks, is_reversed))
    }

    fn scan(&self, scan: &Scan, visit: impl FnMut(Member)) -> u32 {
        match &self.form {
            Form::Large(large)
                if large.len() > scan.whole_up_to_members as usize
                    || self.size() > scan.whole_up_to_bytes as usize =>
            {
                large.scan(scan.cursor, scan.count as usize, visit)
            }
            _ => {
                self.visit_all(visit);
                0
            }
        }
    }

    fn sample(&self, sample: &Sample, mut visit: impl FnMut(Member)) {
        let (len, mut wanted, mut dice) = (self.len(), sample.count as usize, Dice(sample.seed));
        if sample.may_repeat {
            let ranks = (0..sample.count.min(Sample::MAX_REPEATING)).map(|_| dice.below(len));
            self.visit_each_rank(ranks, visit);
        } else if wanted <= len / SPARSE {
            let mut ranks = BTreeSet::new();
            while ranks.len() < wanted {
                ranks.insert(dice.below(len));
            }
            self.visit_each_rank(ranks.into_iter(), visit);
        } else {
            let mut left = len;
            self.visit_ranks(0..len, false, |member| {
                if dice.below(left) < wanted {
                    wanted -= 1;
                    visit(member);
                }
                left -= 1;
            });
        }
    }
}

impl Step {
    /// Adds the parts of `member` that this step returns.
    #[inline]
    fn give(&self, member: Member, results: &mut Results) {
        match (self.returns_names, self.returns_values) {
            (true, true) => results.add(member),
            (true, false) => results.add(Member::named(member.name)),
            (false, true) => results.add(Member { name: &[], ..member }),
            (false, false) => {}
        }
    }
}

/// SplitMix64. Nodes of different releases must draw the same numbers, which no crate promises.
struct Dice(u64);

impl Dice {
    fn below(&mut self, bound: usize) -> usize {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mut mixed = (self.0 ^ self.0 >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        mixed = (mixed ^ mixed >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        ((u128::from(mixed ^ mixed >> 31) * bound as u128) >> 64) as usize
    }
}
