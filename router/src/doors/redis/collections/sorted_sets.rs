//! Parses the commands on sorted sets. A member's value is its score, encoded by `scores.rs`.

use super::list::{Grouping, Layout, ValueFormat};
use super::sums::{Addend, Sum};
use super::{Form, ParsedAction, look_up, scores, step_action, take_names};
use crate::doors::redis::args::{Args, integer};
use crate::doors::redis::reply::Refusal;
use ringcache_common::link::EntryKind::SortedSet;
use ringcache_common::table::{Member, Put, RankOf, Ranks, Step, Target, Values};

const WITH_SCORES: Layout = Layout::of(Grouping::Pairs, ValueFormat::Score);

/// The direction in which a command goes through the scores.
#[derive(Clone, Copy, PartialEq)]
pub enum Direction {
    Ascending,
    Descending,
}

/// The options of `ZADD`.
#[derive(Clone, Copy, Debug, Default)]
pub struct AddOptions {
    /// `NX`: add new members, and change no score.
    pub only_new: bool,
    /// `XX`: change scores, and add no member.
    pub only_old: bool,
    /// `GT`: change a member's score only if the new score is higher.
    pub only_higher: bool,
    /// `LT`: change a member's score only if the new score is lower.
    pub only_lower: bool,
    /// `CH`: the reply counts changed members as well as added members.
    counts_changes: bool,
    /// `INCR`: add the given score to the member's score.
    increments: bool,
}

impl AddOptions {
    /// Takes the options from the start of `args`. Fails if they conflict, or if the remaining
    /// arguments are not pairs of a score and a member.
    fn parse(args: &mut Args) -> Result<Self, Refusal> {
        let mut options = Self::default();
        while let Some(flag) = args.rest().first().and_then(|word| options.flag_named(word)) {
            *flag = true;
            args.optional();
        }
        let Self { only_new, only_old, only_higher, only_lower, increments, .. } = options;
        let exclusive_options = [only_new, only_higher, only_lower];
        if args.rest().is_empty() || args.rest().len() % 2 == 1 {
            Err(Refusal::syntax())
        } else if only_new && only_old {
            Err(Refusal::new("XX and NX options at the same time are not compatible"))
        } else if exclusive_options.into_iter().filter(|&is_set| is_set).count() > 1 {
            Err(Refusal::new("GT, LT, and/or NX options at the same time are not compatible"))
        } else if increments && args.rest().len() > 2 {
            Err(Refusal::new("INCR option supports a single increment-element pair"))
        } else {
            Ok(options)
        }
    }

    /// Returns the field for the option called `word`, or `None` if `word` is not an option.
    fn flag_named(&mut self, word: &[u8]) -> Option<&mut bool> {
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

/// `ZINCRBY key increment member`. Redis parses it like a `ZADD`, so a first argument such as `nx`
/// is taken for an option and gives a syntax error.
pub fn increment(args: &mut Args) -> ParsedAction {
    let options = AddOptions::parse(args)?;
    parse_increment(args, options)
}

/// Parses the `increment member` of a `ZINCRBY` or a `ZADD ... INCR`.
fn parse_increment(args: &mut Args, options: AddOptions) -> ParsedAction {
    let addend = Addend::Score(scores::parse(&args.word()?)?, options);
    Ok(Sum { name: args.word()?, addend }.into())
}

/// `ZADD key [NX | XX] [GT | LT] [CH] [INCR] score member ...`
pub fn add(args: &mut Args) -> ParsedAction {
    let options = AddOptions::parse(args)?;
    if options.increments {
        return parse_increment(args, options);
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
    step_action(SortedSet, Step::on(Target::Put(put)), form)
}

/// `ZSCORE`.
pub fn score(args: &mut Args) -> ParsedAction {
    step_action(SortedSet, look_up(take_names(args)).with_values(), Form::Value(ValueFormat::Score))
}

/// `ZMSCORE`.
pub fn score_each(args: &mut Args) -> ParsedAction {
    let names = take_names(args);
    step_action(
        SortedSet,
        look_up(names.clone()).with_values(),
        Form::Each(names, Some(ValueFormat::Score)),
    )
}

/// `ZRANK` and `ZREVRANK`.
pub fn rank(args: &mut Args, direction: Direction) -> ParsedAction {
    let is_reversed = direction == Direction::Descending;
    let wanted = RankOf { name: args.word()?, is_reversed };
    step_action(SortedSet, Step::on(Target::RankOf(wanted)), Form::Rank)
}

/// What the two ends of a range refer to.
#[derive(Clone, Copy, PartialEq)]
pub enum By {
    Rank,
    Score,
    /// Members' names, as with `BYLEX`. Such ranges are not served.
    Name,
}

impl By {
    /// Parses the ends of a range, and returns the target that picks its members. In a descending
    /// range of scores, `first` is the higher score.
    fn target(self, [first, last]: [&[u8]; 2], direction: Direction) -> Result<Target, Refusal> {
        let is_reversed = direction == Direction::Descending;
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
pub fn count_range(args: &mut Args) -> ParsedAction {
    let target = By::Score.target([&args.word()?, &args.word()?], Direction::Ascending)?;
    step_action(SortedSet, Step::on(target), Form::Count)
}

/// `ZREMRANGEBYRANK` and `ZREMRANGEBYSCORE`.
pub fn remove_range(args: &mut Args, by: By) -> ParsedAction {
    let target = by.target([&args.word()?, &args.word()?], Direction::Ascending)?;
    step_action(SortedSet, Step::on(target).removing(), Form::Count)
}

/// `ZRANGE key start stop [BYSCORE] [REV] [LIMIT offset count] [WITHSCORES]`
pub fn range(args: &mut Args) -> ParsedAction {
    parse_range(args, None, None)
}

/// `ZREVRANGE`, `ZRANGEBYSCORE` and `ZREVRANGEBYSCORE`, whose names fix the kind of range and its
/// direction.
pub fn fixed_range(args: &mut Args, by: By, direction: Direction) -> ParsedAction {
    parse_range(args, Some(by), Some(direction))
}

/// Parses the ends of a range and its options. If `by` or `direction` is given, an option that
/// would set it is a syntax error.
fn parse_range(
    args: &mut Args,
    mut by: Option<By>,
    mut direction: Option<Direction>,
) -> ParsedAction {
    let ends = [args.word()?, args.word()?];
    let mut layout = Layout::NAMES;
    let mut offset = 0;
    let mut limit = -1;
    while let Some(option) = args.option() {
        match option.as_str() {
            "WITHSCORES" => layout = WITH_SCORES,
            "LIMIT" if args.rest().len() >= 2 => {
                offset = args.integer()?;
                limit = args.integer()?;
            }
            "REV" if direction.is_none() => direction = Some(Direction::Descending),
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
    let mut target = by.target([&ends[0], &ends[1]], direction.unwrap_or(Direction::Ascending))?;
    if let Target::Values(values) = &mut target {
        // As in Redis, a negative offset skips every member, and a negative limit means no limit.
        values.skip = offset.try_into().unwrap_or(u64::MAX);
        values.limit = limit.try_into().ok();
    }
    step_action(SortedSet, layout.request_parts(Step::on(target)), Form::List(layout))
}

/// `ZPOPMIN key [count]` and `ZPOPMAX key [count]`
pub fn pop(args: &mut Args, direction: Direction) -> ParsedAction {
    let is_reversed = direction == Direction::Descending;
    let (count, layout) = match args.optional_count()? {
        Some(count) => (count, WITH_SCORES),
        None => (1, Layout { grouping: Grouping::Array, ..WITH_SCORES }),
    };
    // A count of 0 needs an explicitly empty range. `count - 1` would be rank -1, which is the last
    // member, so every member would be removed.
    let (first, last) = if count == 0 { (1, 0) } else { (0, count - 1) };
    let step = Step::on(Target::Ranks(Ranks { first, last, is_reversed })).removing();
    step_action(SortedSet, layout.request_parts(step), Form::List(layout))
}
