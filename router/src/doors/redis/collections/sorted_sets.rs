//! The commands on sorted sets. A member's value is its score.

use super::list::{Grouping, Layout, Shown};
use super::sums::{Addend, Sum};
use super::{Form, Parsed, command, look_up, names, scores};
use crate::doors::redis::args::{Args, integer};
use crate::doors::redis::reply::Refusal;
use ringcache_common::link::EntryKind::SortedSet;
use ringcache_common::table::{Member, Put, RankOf, Ranks, Step, Target, Values};

const WITH_SCORES: Layout = Layout::of(Grouping::Pairs, Shown::Score);

/// The options of `ZADD`.
#[derive(Clone, Copy, Debug, Default)]
pub struct AddOptions {
    /// `NX`, `XX`, `GT` and `LT`.
    pub only_new: bool,
    pub only_old: bool,
    pub only_higher: bool,
    pub only_lower: bool,
    /// `CH` and `INCR`.
    counts_changes: bool,
    increments: bool,
}

impl AddOptions {
    fn read(args: &mut Args) -> Result<Self, Refusal> {
        let mut options = Self::default();
        while let Some(flag) = args.rest().first().and_then(|word| options.flag_called(word)) {
            *flag = true;
            args.optional();
        }
        let Self { only_new, only_old, only_higher, only_lower, increments, .. } = options;
        if args.rest().is_empty() || args.rest().len() % 2 == 1 {
            Err(Refusal::syntax())
        } else if only_new && only_old {
            Err(Refusal::new("XX and NX options at the same time are not compatible"))
        } else if [only_new, only_higher, only_lower].into_iter().filter(|&is_set| is_set).count()
            > 1
        {
            Err(Refusal::new("GT, LT, and/or NX options at the same time are not compatible"))
        } else if increments && args.rest().len() > 2 {
            Err(Refusal::new("INCR option supports a single increment-element pair"))
        } else {
            Ok(options)
        }
    }

    fn flag_called(&mut self, word: &[u8]) -> Option<&mut bool> {
        let flags = [
            ("nx", &mut self.only_new),
            ("xx", &mut self.only_old),
            ("gt", &mut self.only_higher),
            ("lt", &mut self.only_lower),
            ("ch", &mut self.counts_changes),
            ("incr", &mut self.increments),
        ];
        let named = flags.into_iter().find(|(name, _)| word.eq_ignore_ascii_case(name.as_bytes()));
        named.map(|(_, flag)| flag)
    }
}

/// `ZADD key [NX | XX] [GT | LT] [CH] [INCR] score member ...`, and `ZINCRBY`, which has the same options.
pub fn add(args: &mut Args, increments: bool) -> Parsed {
    let options = AddOptions::read(args)?;
    if increments || options.increments {
        let addend = Addend::Score(scores::parse(&args.word()?)?, options);
        return Ok(Sum { name: args.word()?, addend }.into());
    }
    let mut members = Vec::with_capacity(args.rest().iter().map(|word| word.len() + 5).sum());
    for [score, name] in args.rest().as_chunks().0 {
        Member { name, value: &scores::encode(scores::parse(score)?) }.write(&mut members);
    }
    args.skip_rest();
    let put = Put {
        members: members.into(),
        skips_new: options.only_old,
        skips_lower: options.only_new || options.only_higher,
        skips_equal: true,
        skips_higher: options.only_new || options.only_lower,
    };
    let form = if options.counts_changes { Form::CountOfChanges } else { Form::Count };
    command(SortedSet, Step::on(Target::Put(put)), form)
}

/// `ZSCORE`.
pub fn score(args: &mut Args) -> Parsed {
    command(SortedSet, look_up(names(args)).with_values(), Form::Value(Shown::Score))
}

/// `ZMSCORE`.
pub fn score_each(args: &mut Args) -> Parsed {
    let names = names(args);
    command(SortedSet, look_up(names.clone()).with_values(), Form::Each(names, Some(Shown::Score)))
}

/// `ZRANK` and `ZREVRANK`.
pub fn rank(args: &mut Args, is_reversed: bool) -> Parsed {
    let wanted = RankOf { name: args.word()?, is_reversed };
    command(SortedSet, Step::on(Target::RankOf(wanted)), Form::Rank)
}

/// What the two ends of a range are.
#[derive(Clone, Copy, PartialEq)]
pub enum By {
    Rank,
    Score,
    Name,
}

impl By {
    /// The members from `first` to `last`, which is the lower end if the range `is_reversed`.
    fn target(self, [first, last]: [&[u8]; 2], is_reversed: bool) -> Result<Target, Refusal> {
        match self {
            Self::Rank => {
                let (first, last) =
                    integer(first).zip(integer(last)).ok_or_else(Refusal::not_an_integer)?;
                Ok(Target::Ranks(Ranks { first, last, is_reversed }))
            }
            Self::Score => {
                let (min, max) = if is_reversed { (last, first) } else { (first, last) };
                let [from, below] = scores::range(min, max)?;
                Ok(Target::Values(Values { from, below, is_reversed, skip: 0, limit: None }))
            }
            Self::Name => Err(Refusal::unsupported("ranges by LEX are not served")),
        }
    }
}

/// `ZCOUNT`.
pub fn count_range(args: &mut Args) -> Parsed {
    let target = By::Score.target([&args.word()?, &args.word()?], false)?;
    command(SortedSet, Step::on(target), Form::Count)
}

/// `ZREMRANGEBYRANK` and `ZREMRANGEBYSCORE`.
pub fn remove_range(args: &mut Args, by: By) -> Parsed {
    let target = by.target([&args.word()?, &args.word()?], false)?;
    command(SortedSet, Step::on(target).removing(), Form::Count)
}

/// `ZRANGE key start stop [BYSCORE] [REV] [LIMIT offset count] [WITHSCORES]`. The older commands have
/// what their names say as `fixed`: the kind of range, and whether it is reversed.
pub fn range(args: &mut Args, fixed: Option<(By, bool)>) -> Parsed {
    let ends = [args.word()?, args.word()?];
    let ((mut by, mut is_reversed), mut layout) = (fixed.unzip(), Layout::NAMES);
    let (mut offset, mut limit) = (0, -1);
    while let Some(option) = args.option() {
        match option.as_str() {
            "WITHSCORES" => layout = WITH_SCORES,
            "LIMIT" if args.rest().len() >= 2 => {
                (offset, limit) = (args.integer()?, args.integer()?)
            }
            "REV" if is_reversed.is_none() => is_reversed = Some(true),
            "BYSCORE" if by.is_none() => by = Some(By::Score),
            "BYLEX" if by.is_none() => by = Some(By::Name),
            _ => return Err(Refusal::syntax()),
        }
    }
    let by = by.unwrap_or(By::Rank);
    if by == By::Rank && limit != -1 {
        return Err(Refusal::new(
            "syntax error, LIMIT is only supported in combination with either BYSCORE or BYLEX",
        ));
    }
    let mut target = by.target([&ends[0], &ends[1]], is_reversed.unwrap_or(false))?;
    if let Target::Values(values) = &mut target {
        // A negative offset gives nothing, and a negative limit gives all.
        (values.skip, values.limit) =
            (offset.try_into().unwrap_or(u64::MAX), limit.try_into().ok());
    }
    command(SortedSet, layout.fill(Step::on(target)), Form::List(layout))
}

/// `ZPOPMIN key [count]` and `ZPOPMAX`.
pub fn pop(args: &mut Args, is_reversed: bool) -> Parsed {
    let (count, layout) = match args.optional_count()? {
        Some(count) => (count, WITH_SCORES),
        None => (1, Layout { grouping: Grouping::Array, ..WITH_SCORES }),
    };
    // The last rank must not be -1, which means all.
    let (first, last) = if count == 0 { (1, 0) } else { (0, count - 1) };
    let step = Step::on(Target::Ranks(Ranks { first, last, is_reversed })).removing();
    command(SortedSet, layout.fill(step), Form::List(layout))
}
