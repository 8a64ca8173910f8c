//! What each step does to a table.

use super::packed::{FORMAT, Member, Members};
use super::results::{Results, StepResult};
use super::step::{Put, RankOf, Ranks, Sample, Scan, Step, Target, Values};
use super::{Form, Table, Undo};
use std::cmp::Ordering;
use std::collections::BTreeSet;
use std::ops::Range;

/// A step that removes a range of more members than this, which is also over an eighth of the
/// table, builds the table anew from the rest. That is quicker than removing the members one by
/// one.
const REBUILD_ABOVE: usize = 1024;
/// A sample of up to one in this many members is taken by drawing ranks. A larger sample is taken
/// in a single pass over the table.
const SPARSE_SAMPLE: usize = 64;

/// A range of members that a step picks.
#[derive(Default)]
struct Span {
    /// The members' ranks, counted from the lowest value up even if `is_reversed` is set.
    ranks: Range<usize>,
    /// Whether the members are wanted from the highest rank down.
    is_reversed: bool,
}

impl Span {
    /// Returns the part of `candidates` at the positions `picked`. Those count from the start of
    /// `candidates`, or back from its end if `is_reversed`.
    #[inline]
    fn within(candidates: Range<usize>, picked: Range<usize>, is_reversed: bool) -> Self {
        let ranks = if picked.is_empty() {
            0..0
        } else if is_reversed {
            candidates.end - picked.end..candidates.end - picked.start
        } else {
            candidates.start + picked.start..candidates.start + picked.end
        };
        Self { ranks, is_reversed }
    }
}

impl Table {
    /// Runs a step, adds its result to `results`, and records in `undo` how to take its changes
    /// back. Returns whether the step has changed the table.
    pub fn run(&mut self, step: &Step, results: &mut Results, undo: &mut Undo) -> bool {
        results.begin_step();
        let mut result = match &step.target {
            Some(Target::Put(put)) => self.put(put, undo),
            Some(Target::RankOf(wanted)) => self.rank_of(wanted),
            Some(target) if step.removes => self.remove_picked(target, step, results, undo),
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
                if is_skipped {
                    return false;
                }
                match old {
                    None => added += 1,
                    Some(_) => changed += 1,
                }
                true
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

    /// Runs a step that picks members and changes nothing.
    fn read(&self, target: &Target, step: &Step, results: &mut Results) -> StepResult {
        if !step.returns_members()
            && let Some(count) = self.count_without_visiting(target)
        {
            return StepResult { count: count as u32, ..StepResult::default() };
        }
        let mut count = 0;
        let cursor = self.pick(target, |member| {
            count += 1;
            step.add_to_results(member, results);
        });
        StepResult { count, number: cursor, ..StepResult::default() }
    }

    /// Returns how many members `target` picks, or `None` if the only way to tell is to visit them.
    #[inline]
    fn count_without_visiting(&self, target: &Target) -> Option<usize> {
        match target {
            Target::All(()) => Some(self.len()),
            _ => self.span(target).map(|span| span.ranks.len()),
        }
    }

    /// Runs a step that removes the members which it picks.
    fn remove_picked(
        &mut self,
        target: &Target,
        step: &Step,
        results: &mut Results,
        undo: &mut Undo,
    ) -> StepResult {
        let is_worth_a_rebuild =
            |span: &Span| span.ranks.len() > REBUILD_ABOVE && span.ranks.len() > self.len() / 8;
        let count = match self.span(target).filter(is_worth_a_rebuild) {
            Some(Span { ranks, is_reversed }) => {
                self.visit_ranks(ranks.clone(), is_reversed, |member| {
                    step.add_to_results(member, results)
                });
                self.rebuild_without(ranks, undo)
            }
            None if let Target::Names(names) = target
                && !step.returns_members() =>
            {
                self.remove_named(names, undo)
            }
            None => {
                let mut names = Vec::new();
                self.pick(target, |member| {
                    Member::named(member.name).write(&mut names);
                    step.add_to_results(member, results);
                });
                self.remove_named(&names, undo)
            }
        };
        StepResult { count: count as u32, has_changed: count > 0, ..StepResult::default() }
    }

    /// Removes the members whose names are in a packed list, and returns how many the table had.
    #[inline]
    fn remove_named(&mut self, names: &[u8], undo: &mut Undo) -> usize {
        Members::of(names).filter(|member| self.remove(member.name, undo)).count()
    }

    /// Removes the members with these ranks by building the table anew, and returns their number.
    fn rebuild_without(&mut self, ranks: Range<usize>, undo: &mut Undo) -> usize {
        let mut rest = vec![FORMAT];
        for kept in [0..ranks.start, ranks.end..self.len()] {
            self.visit_ranks(kept, false, |member| member.write(&mut rest));
        }
        let Some(rebuilt) = Self::open(self.sorting, rest.into()) else { return 0 };
        undo.note_replaced(std::mem::replace(self, rebuilt).form);
        ranks.len()
    }

    /// Calls `visit` with each member that `target` picks. Returns the next cursor if the target is
    /// a scan, and otherwise 0.
    fn pick(&self, target: &Target, mut visit: impl FnMut(Member)) -> u32 {
        match target {
            Target::Names(names) => {
                for Member { name, .. } in Members::of(names) {
                    if let Some(value) = self.get(name) {
                        visit(Member { name, value });
                    }
                }
            }
            Target::All(()) => self.visit_all(visit),
            Target::Scan(scan) => return self.scan(scan, visit),
            Target::Sample(sample) => self.sample(sample, visit),
            Target::Ranks(_) | Target::Values(_) => {
                let Span { ranks, is_reversed } = self.span(target).unwrap_or_default();
                self.visit_ranks(ranks, is_reversed, visit);
            }
            Target::Put(_) | Target::RankOf(_) => {}
        }
        0
    }

    /// Returns the members that `target` picks as a range of ranks, or `None` if the target is
    /// neither a range of ranks nor a range of values.
    fn span(&self, target: &Target) -> Option<Span> {
        match *target {
            Target::Ranks(Ranks { first, last, is_reversed }) => {
                let len = self.len() as i64;
                let from_zero = |rank: i64| if rank < 0 { rank + len } else { rank };
                let start = from_zero(first).clamp(0, len) as usize;
                let end = from_zero(last).saturating_add(1).clamp(0, len) as usize;
                Some(Span::within(0..len as usize, start..end, is_reversed))
            }
            Target::Values(Values { ref from, ref below, is_reversed, skip, limit }) => {
                let [start, end] =
                    [from, below].map(|value| self.count_before(Member { value, name: &[] }));
                let capped = |count: u64| count.min((start..end).len() as u64) as usize;
                let picked = capped(skip)..capped(skip.saturating_add(limit.unwrap_or(u64::MAX)));
                Some(Span::within(start..end, picked, is_reversed))
            }
            _ => None,
        }
    }

    /// Calls `visit` with the members of one step of a scan. Returns the next cursor, or 0 at the
    /// end.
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

    /// Calls `visit` with each member of a random sample.
    fn sample(&self, sample: &Sample, mut visit: impl FnMut(Member)) {
        let len = self.len();
        let mut wanted = sample.count as usize;
        let mut random = SplitMix64(sample.seed);
        if sample.may_repeat {
            let ranks = (0..sample.count.min(Sample::MAX_REPEATING)).map(|_| random.below(len));
            self.visit_each_rank(ranks, visit);
        } else if wanted <= len / SPARSE_SAMPLE {
            let mut ranks = BTreeSet::new();
            while ranks.len() < wanted {
                ranks.insert(random.below(len));
            }
            self.visit_each_rank(ranks.into_iter(), visit);
        } else {
            // Picking each member with the chance `wanted / left` makes all samples equally likely.
            let mut left = len;
            self.visit_ranks(0..len, false, |member| {
                if random.below(left) < wanted {
                    wanted -= 1;
                    visit(member);
                }
                left -= 1;
            });
        }
    }
}

impl Step {
    #[inline]
    fn returns_members(&self) -> bool {
        self.returns_names || self.returns_values
    }

    /// Adds the parts of `member` that this step returns to `results`.
    #[inline]
    fn add_to_results(&self, member: Member, results: &mut Results) {
        match (self.returns_names, self.returns_values) {
            (true, true) => results.add(member),
            (true, false) => results.add(Member::named(member.name)),
            (false, true) => results.add(Member { name: &[], ..member }),
            (false, false) => {}
        }
    }
}

/// The random number generator for samples. Nodes of different releases must draw the same numbers
/// from a seed, or their copies of a table would differ, and no crate promises that.
struct SplitMix64(u64);

impl SplitMix64 {
    /// Returns the next number in `0..bound`, or 0 if `bound` is 0.
    fn below(&mut self, bound: usize) -> usize {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mut mixed = (self.0 ^ self.0 >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        mixed = (mixed ^ mixed >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        ((u128::from(mixed ^ mixed >> 31) * bound as u128) >> 64) as usize
    }
}
