//! `SMOVE`, and the commands that combine collections and store the result. They all run within an
//! update of several keys.

use super::algebra::SetOperation;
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

/// The most memory that one member takes in the hash map of scores, besides its name's own bytes.
const SCORED_MEMBER_BYTES: u64 = 64;

/// A parsed `SUNIONSTORE`, `SINTERSTORE`, `SDIFFSTORE`, `ZUNIONSTORE` or `ZINTERSTORE`.
pub struct Combination {
    /// The kind of the result: a set or a sorted set.
    kind: EntryKind,
    operation: SetOperation,
    destination: GroupKey,
    sources: Vec<GroupKey>,
    /// The options, or the error in them. The error is kept for later, because Redis reports a
    /// source of the wrong type before it reports a bad option.
    scoring: Result<Scoring, Refusal>,
}

/// The `WEIGHTS` and `AGGREGATE` options, which say how a member's score in the result is computed.
#[derive(Default)]
struct Scoring {
    /// The factor for each source's scores. If the list is empty, every factor is 1.
    weights: Vec<f64>,
    aggregate: Aggregate,
}

/// How the scores of a member that is in several sources are combined.
#[derive(Clone, Copy, Default)]
enum Aggregate {
    #[default]
    Sum,
    Min,
    Max,
}

/// The members of one source key.
struct Source {
    members: StepResult,
    /// The source is a sorted set. Each member of a plain set counts with a score of 1.
    has_scores: bool,
    weight: f64,
}

/// Runs `step` on the collection at `group_key`. Fails with `WRONGTYPE` if the key has a value that
/// is not of this `kind`.
fn run_step(
    drafts: &mut Drafts,
    group_key: &GroupKey,
    kind: EntryKind,
    step: Step,
    limits: &Limits,
) -> Result<StepResult, Refusal> {
    let members = OnMembers { kind, step };
    match drafts.with(group_key, Need::Value(kind), |draft| draft.run(&members, limits))?? {
        Members::Found(result) => Ok(result),
        Members::WrongKind => Err(Refusal::wrong_type()),
    }
}

/// Returns the kind of the value at `group_key`, or `None` if the key is missing.
fn kind_at(drafts: &mut Drafts, group_key: &GroupKey) -> Result<Option<EntryKind>, Refusal> {
    Ok(drafts
        .with(group_key, Need::Description, |draft| draft.content().map(|(_, flags)| flags.kind))?)
}

/// Applies `SMOVE from to member` to `drafts`, and returns its reply.
pub fn move_member(
    from: &GroupKey,
    to: &GroupKey,
    member: &[u8],
    drafts: &mut Drafts,
    limits: &Limits,
) -> Answer {
    let set = EntryKind::Set;
    let names = Bytes::from(pack([Member::named(member)].into_iter()));
    drafts.with(from, Need::Description, Draft::count_as_write)?;
    match (kind_at(drafts, from)?, kind_at(drafts, to)?) {
        (None, _) => return Ok(Reply::Integer(0)),
        (Some(EntryKind::Set), None | Some(EntryKind::Set)) => {}
        _ => return Err(Refusal::wrong_type()),
    }
    let is_a_member = run_step(drafts, from, set, look_up(names.clone()), limits)?.count > 0;
    if is_a_member && from != to {
        // The member is added first, because adding can fail at a limit. In the other order, the
        // member would then be in neither set.
        let put = Put { members: names.clone(), skips_equal: true, ..Put::default() };
        run_step(drafts, to, set, Step::on(Target::Put(put)), limits)?;
        run_step(drafts, from, set, Step::on(Target::Names(names)).removing(), limits)?;
    }
    Ok(Reply::yes_or_no(is_a_member))
}

impl Combination {
    /// Parses `destination key ...`, or for sorted sets `destination numkeys key ... [options]`.
    pub fn parse(
        kind: EntryKind,
        operation: SetOperation,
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
            operation,
            destination,
            scoring: Scoring::parse(args, sources.len()),
            sources,
        })
    }

    /// Returns all the command's keys, each with how much of its entry the command needs.
    pub fn keys(&self) -> Vec<(&GroupKey, Need)> {
        let sources = self.sources.iter().map(|source| (source, Need::Value(self.kind)));
        sources.chain([(&self.destination, Need::Description)]).collect()
    }

    /// Combines the sources, replaces the destination with the result, and returns the number of
    /// members in the result.
    pub fn apply(&self, drafts: &mut Drafts, limits: &Limits) -> Answer {
        let sources = self.read_sources(drafts, limits)?;
        let members = self.combine(sources, limits)?;
        self.store(members, drafts, limits)
    }

    fn read_sources(&self, drafts: &mut Drafts, limits: &Limits) -> Result<Vec<Source>, Refusal> {
        let mut sources = Vec::with_capacity(self.sources.len());
        for group_key in &self.sources {
            // A plain set may be a source of a sorted set too.
            let kind = kind_at(drafts, group_key)?
                .filter(|&kind| kind == EntryKind::Set)
                .unwrap_or(self.kind);
            let all = Step::on(Target::All(())).with_names().with_values();
            let members = run_step(drafts, group_key, kind, all, limits)?;
            sources.push(Source { members, has_scores: kind == EntryKind::SortedSet, weight: 1.0 });
        }
        Ok(sources)
    }

    /// Returns the members of the result, as a packed list.
    fn combine(&self, sources: Vec<Source>, limits: &Limits) -> Result<Bytes, Refusal> {
        Ok(match (self.kind, self.scoring.as_ref().map_err(Refusal::clone)?) {
            (EntryKind::SortedSet, scoring) => scoring.combine(self.operation, sources, limits)?,
            _ => {
                let list = |source: Source| MemberList::new(source.members.members, Layout::SET);
                let sets = Vec::from_iter(sources.into_iter().map(list));
                self.operation.combine(sets.iter().collect(), &limits.budget)?
            }
        })
    }

    /// Replaces whatever the destination has with `members`, and returns the command's reply.
    fn store(&self, members: Bytes, drafts: &mut Drafts, limits: &Limits) -> Answer {
        let put = Step::on(Target::Put(Put { members, ..Put::default() }));
        let put = OnMembers { kind: self.kind, step: put };
        let replace = |draft: &mut Draft| {
            // The edit is made on a copy of the draft, since a result that is too large must leave
            // the destination as it was.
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
    fn parse(args: &mut Args, source_count: usize) -> Result<Self, Refusal> {
        let mut scoring = Self::default();
        while let Some(option) = args.option() {
            match option.as_str() {
                "WEIGHTS" if args.rest().len() >= source_count => {
                    let not_a_float = |_| Refusal::new("weight value is not a float");
                    let weight = |_| scores::parse(&args.word()?).map_err(not_a_float);
                    scoring.weights = (0..source_count).map(weight).collect::<Result<_, _>>()?;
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

    /// Returns the union or the intersection of `sources`, as a packed list of members with their
    /// scores.
    fn combine(
        &self,
        operation: SetOperation,
        mut sources: Vec<Source>,
        limits: &Limits,
    ) -> Result<Bytes, Refusal> {
        for (source, &weight) in sources.iter_mut().zip(&self.weights) {
            source.weight = weight;
        }
        // Redis adds the scores of the smallest source first. The order decides how a sum is
        // rounded.
        sources.sort_by_key(|source| source.members.count);
        let is_a_union = operation == SetOperation::Union;
        // Only these sources can add members to the result.
        let starting = &sources[..if is_a_union { sources.len() } else { 1 }];
        let mut scratch_reservation = limits.budget.charge(0);
        let counts = starting.iter().map(|source| u64::from(source.members.count));
        scratch_reservation.grow_by(SCORED_MEMBER_BYTES * counts.sum::<u64>())?;

        // Each member's score so far, and the number of sources that have the member.
        let mut totals = AHashMap::<&[u8], (f64, usize)>::new();
        for (index, source) in sources.iter().enumerate() {
            let may_add = is_a_union || index == 0;
            for Member { name, value } in source.members.members() {
                let score =
                    source.weight * if source.has_scores { scores::decode(value) } else { 1.0 };
                let score = if may_add { number_or_zero(score) } else { score };
                if let Some((total, count)) = totals.get_mut(name) {
                    *total = self.aggregate.of(*total, score);
                    *count += 1;
                } else if may_add {
                    totals.insert(name, (score, 1));
                }
            }
        }
        totals.retain(|_, (_, count)| is_a_union || *count == sources.len());
        let size = totals.keys().map(|name| Member { name, value: &[0; 8] }.size()).sum();
        let reservation = limits.budget.reserve(size as u64)?;
        let mut packed = Vec::with_capacity(size);
        for (name, (total, _)) in totals {
            Member { name, value: &scores::encode(total) }.write(&mut packed);
        }
        Ok(reservation.attach(packed))
    }
}

/// Replaces NaN with 0. As in Redis, infinity times 0 and infinity minus infinity both count as 0.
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
