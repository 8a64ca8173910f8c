//! `SMOVE`, and the commands that combine collections and store the result.

use super::algebra::Algebra;
use super::list::{Layout, MemberList};
use super::{look_up, scores};
use crate::commands::{Draft, Drafts, Members, Need, OnMembers};
use crate::data::{GroupKey, Limits};
use crate::doors::redis::args::Args;
use crate::doors::redis::reply::{Answer, Refusal, Reply};
use ahash::AHashMap;
use bytes::Bytes;
use ringcache_common::link::{EntryKind, GroupName};
use ringcache_common::table::{Member, Put, Step, StepResult, Target, pack};

/// The most that a member takes in a table of scores.
const SCORED_MEMBER_BYTES: u64 = 64;

/// `SUNIONSTORE`, `SINTERSTORE`, `SDIFFSTORE`, `ZUNIONSTORE` or `ZINTERSTORE`.
pub struct Combination {
    kind: EntryKind,
    algebra: Algebra,
    destination: GroupKey,
    sources: Vec<GroupKey>,
    /// Redis looks at the options only once it has found the sources to be of the right kinds.
    scoring: Result<Scoring, Refusal>,
}

/// `WEIGHTS` and `AGGREGATE`.
#[derive(Default)]
struct Scoring {
    /// One for each source, or none.
    weights: Vec<f64>,
    aggregate: Aggregate,
}

#[derive(Clone, Copy, Default)]
enum Aggregate {
    #[default]
    Sum,
    Min,
    Max,
}

/// The members of one source.
struct Source {
    members: StepResult,
    has_scores: bool,
    weight: f64,
}

/// Runs `step` on the collection at `place`, which must be of `kind`.
fn run(
    drafts: &mut Drafts,
    place: &GroupKey,
    kind: EntryKind,
    step: Step,
    limits: &Limits,
) -> Result<StepResult, Refusal> {
    let members = OnMembers { kind, step };
    match drafts.with(place, Need::Value(kind), |draft| draft.run(&members, limits))?? {
        Members::Found(result) => Ok(result),
        Members::WrongKind => Err(Refusal::wrong_type()),
    }
}

fn kind_at(drafts: &mut Drafts, place: &GroupKey) -> Result<Option<EntryKind>, Refusal> {
    Ok(drafts
        .with(place, Need::Description, |draft| draft.content().map(|(_, flags)| flags.kind))?)
}

/// `SMOVE`.
pub fn move_member(
    from: &GroupKey,
    to: &GroupKey,
    member: &[u8],
    drafts: &mut Drafts,
    limits: &Limits,
) -> Answer {
    let (set, names) = (EntryKind::Set, Bytes::from(pack([Member::named(member)].into_iter())));
    drafts.with(from, Need::Description, Draft::count_as_write)?;
    match (kind_at(drafts, from)?, kind_at(drafts, to)?) {
        (None, _) => return Ok(Reply::Integer(0)),
        (Some(EntryKind::Set), None | Some(EntryKind::Set)) => {}
        _ => return Err(Refusal::wrong_type()),
    }
    let is_a_member = run(drafts, from, set, look_up(names.clone()), limits)?.count > 0;
    if is_a_member && from != to {
        // First what can fail.
        let put = Put { members: names.clone(), skips_equal: true, ..Put::default() };
        run(drafts, to, set, Step::on(Target::Put(put)), limits)?;
        run(drafts, from, set, Step::on(Target::Names(names)).removing(), limits)?;
    }
    Ok(Reply::yes_or_no(is_a_member))
}

impl Combination {
    /// Reads `destination key ...`, or for sorted sets `destination numkeys key ... [options]`.
    pub fn read(
        kind: EntryKind,
        algebra: Algebra,
        group: &GroupName,
        args: &mut Args,
    ) -> Result<Self, Refusal> {
        let destination = (group.clone(), args.key()?);
        let count = match kind {
            EntryKind::SortedSet => args.integer()?,
            _ => args.rest().len() as i64,
        };
        if count < 1 {
            let name = args.name;
            return Err(Refusal::new(format!(
                "at least 1 input key is needed for '{name}' command"
            )));
        } else if count > args.rest().len() as i64 {
            return Err(Refusal::syntax());
        }
        let source = |_| args.key().map(|key| (group.clone(), key));
        let sources = (0..count).map(source).collect::<Result<Vec<_>, _>>()?;
        Ok(Self {
            kind,
            algebra,
            destination,
            scoring: Scoring::read(args, sources.len()),
            sources,
        })
    }

    /// All its keys, each with what the command needs of it.
    pub fn keys(&self) -> Vec<(&GroupKey, Need)> {
        let sources = self.sources.iter().map(|source| (source, Need::Value(self.kind)));
        sources.chain([(&self.destination, Need::Description)]).collect()
    }

    pub fn apply(&self, drafts: &mut Drafts, limits: &Limits) -> Answer {
        let mut sources = Vec::with_capacity(self.sources.len());
        for place in &self.sources {
            // Sets go into a sorted set too, with a score of 1.
            let kind =
                kind_at(drafts, place)?.filter(|&kind| kind == EntryKind::Set).unwrap_or(self.kind);
            let all = Step::on(Target::All(())).with_names().with_values();
            let members = run(drafts, place, kind, all, limits)?;
            sources.push(Source { members, has_scores: kind == EntryKind::SortedSet, weight: 1.0 });
        }
        let members = match (self.kind, self.scoring.as_ref().map_err(Refusal::clone)?) {
            (EntryKind::SortedSet, scoring) => scoring.combine(self.algebra, sources, limits)?,
            _ => {
                let list = |source: Source| MemberList::new(source.members.members, Layout::SET);
                let sets = Vec::from_iter(sources.into_iter().map(list));
                self.algebra.combine(sets.iter().collect(), &limits.budget)?
            }
        };
        let put = Step::on(Target::Put(Put { members, ..Put::default() }));
        let put = OnMembers { kind: self.kind, step: put };
        let replace = |draft: &mut Draft| {
            // On a copy, since a result that is too large must leave the destination as it is.
            let mut replaced = draft.clone();
            replaced.delete();
            let stored = replaced.run(&put, limits)?;
            *draft = replaced;
            Ok::<_, Refusal>(stored)
        };
        match drafts.with(&self.destination, Need::Description, replace)?? {
            Members::Found(result) => Ok(Reply::Integer(result.count.into())),
            Members::WrongKind => Err(Refusal::wrong_type()),
        }
    }
}

impl Scoring {
    fn read(args: &mut Args, sources: usize) -> Result<Self, Refusal> {
        let mut scoring = Self::default();
        while let Some(option) = args.option() {
            match option.as_str() {
                "WEIGHTS" if args.rest().len() >= sources => {
                    let not_a_float = |_| Refusal::new("weight value is not a float");
                    let weight = |_| scores::parse(&args.word()?).map_err(not_a_float);
                    scoring.weights = (0..sources).map(weight).collect::<Result<_, _>>()?;
                }
                "AGGREGATE" => {
                    scoring.aggregate = match args.option().as_deref() {
                        Some("SUM") => Aggregate::Sum,
                        Some("MIN") => Aggregate::Min,
                        Some("MAX") => Aggregate::Max,
                        _ => return Err(Refusal::syntax()),
                    }
                }
                _ => return Err(Refusal::syntax()),
            }
        }
        Ok(scoring)
    }

    /// The union or the intersection of `sources`, as a packed list.
    fn combine(
        &self,
        algebra: Algebra,
        mut sources: Vec<Source>,
        limits: &Limits,
    ) -> Result<Bytes, Refusal> {
        sources.iter_mut().zip(&self.weights).for_each(|(source, &weight)| source.weight = weight);
        // Redis adds scores in this order, which decides how a sum is rounded.
        sources.sort_by_key(|source| source.members.count);
        let is_a_union = algebra == Algebra::Union;
        let starting = &sources[..if is_a_union { sources.len() } else { 1 }];
        let mut held = limits.budget.charge(0);
        let counts = starting.iter().map(|source| u64::from(source.members.count));
        held.grow_by(SCORED_MEMBER_BYTES * counts.sum::<u64>())?;

        // Each member's score so far, and the number of sources that have the member.
        let mut totals = AHashMap::<&[u8], (f64, usize)>::new();
        for (number, source) in sources.iter().enumerate() {
            let may_add = is_a_union || number == 0;
            for Member { name, value } in source.members.members() {
                let score =
                    source.weight * if source.has_scores { scores::decode(value) } else { 1.0 };
                let score = if may_add { number_or_zero(score) } else { score };
                if let Some((total, count)) = totals.get_mut(name) {
                    (*total, *count) = (self.aggregate.of(*total, score), *count + 1);
                } else if may_add {
                    totals.insert(name, (score, 1));
                }
            }
        }
        totals.retain(|_, (_, count)| is_a_union || *count == sources.len());
        let size = totals.keys().map(|name| Member { name, value: &[0; 8] }.size()).sum();
        let (room, mut packed) = (limits.budget.reserve(size as u64)?, Vec::with_capacity(size));
        for (name, (total, _)) in totals {
            Member { name, value: &scores::encode(total) }.write(&mut packed);
        }
        Ok(room.attach(packed))
    }
}

/// Infinity times 0, and infinity minus infinity, count as 0.
fn number_or_zero(score: f64) -> f64 {
    if score.is_nan() { 0.0 } else { score }
}

impl Aggregate {
    fn of(self, total: f64, score: f64) -> f64 {
        match self {
            Self::Sum => number_or_zero(total + score),
            Self::Min => total.min(score),
            Self::Max => total.max(score),
        }
    }
}
