//! Scans of a collection, and random picks from one.

use super::list::{Grouping, Layout, Shown};
use super::{Form, Parsed, command};
use crate::commands::{MAX_OLD_HASH, Pattern};
use crate::doors::redis::args::Args;
use crate::doors::redis::reply::{Refusal, Reply};
use ringcache_common::link::EntryKind;
use ringcache_common::table::{MAX_IN_ORDER, Sample, Scan, Step, Target};

/// A command that is refused if the key has a collection, and otherwise gets `reply`.
fn refused_unless_missing(kind: EntryKind, refusal: Refusal, reply: Reply) -> Parsed {
    command(kind, Step::on(Target::All(())), Form::RefusalOrElse(Box::new((refusal, reply))))
}

/// `HSCAN`, `SSCAN` and `ZSCAN`: `key cursor [MATCH pattern] [COUNT n]`
pub fn scan(kind: EntryKind, args: &mut Args) -> Parsed {
    let cursor = args.cursor()?;
    let (pattern, count) = match scan_options(args) {
        Ok(options) => options,
        Err(refusal) => {
            args.skip_rest();
            let nothing = Reply::Array(vec![Reply::bulk("0"), Reply::Array(Vec::new())]);
            return refused_unless_missing(kind, refusal, nothing);
        }
    };
    let mut scan = Scan { cursor: cursor.try_into().unwrap_or(u32::MAX), count, ..Scan::default() };
    let layout = match kind {
        EntryKind::Hash => {
            // Programs may rely on getting a hash of this size in one step, and in order.
            (scan.whole_up_to_members, scan.whole_up_to_bytes) =
                (MAX_IN_ORDER as u32, MAX_OLD_HASH as u32);
            Layout::of(Grouping::Array, Shown::Bytes)
        }
        EntryKind::SortedSet => Layout::of(Grouping::Array, Shown::ScoreAsText),
        EntryKind::Set | EntryKind::String => Layout::NAMES,
    };
    command(kind, layout.fill(Step::on(Target::Scan(scan))), Form::Scan(layout, pattern))
}

fn scan_options(args: &mut Args) -> Result<(Option<Box<Pattern>>, u32), Refusal> {
    let (mut pattern, mut count) = (None, 10);
    while let Some(option) = args.option() {
        match option.as_str() {
            "MATCH" => pattern = Some(Box::new(Pattern::new(&args.word()?)?)),
            "COUNT" => {
                count = Some(args.integer()?).filter(|&it| it > 0).ok_or_else(Refusal::syntax)?
            }
            _ => return Err(Refusal::syntax()),
        }
    }
    Ok((pattern, count.try_into().unwrap_or(u32::MAX)))
}

/// Picks so many members at random. A negative `count` allows repeats.
pub fn sample(count: i64) -> Step {
    Step::on(Target::Sample(Sample {
        count: count.unsigned_abs().try_into().unwrap_or(u32::MAX),
        may_repeat: count < 0,
        seed: fastrand::u64(..),
    }))
}

/// `SRANDMEMBER key [count]` and `HRANDFIELD key [count [WITHVALUES]]`
pub fn random(kind: EntryKind, args: &mut Args) -> Parsed {
    match args.rest().len() {
        0 => return command(kind, sample(1).with_names(), Form::Name),
        2.. if kind == EntryKind::Set => return Err(Refusal::syntax()),
        _ => {}
    }
    let (count, most) = (args.integer()?, i64::MAX);
    if count < -most {
        let cause = format!("value is out of range, value must between -{most} and {most}");
        return Err(Refusal::new(cause));
    }
    let layout = match args.option().as_deref() {
        None => Layout::NAMES,
        Some("WITHVALUES") if args.rest().is_empty() => Layout::of(Grouping::Pairs, Shown::Bytes),
        Some(_) => return Err(Refusal::syntax()),
    };
    if layout.values.is_some() && count.abs() > most / 2 {
        return Err(Refusal::new("value is out of range"));
    } else if count < -i64::from(Sample::MAX_REPEATING) {
        let cause = format!("a random pick with repeats gives {} at most", Sample::MAX_REPEATING);
        return refused_unless_missing(kind, Refusal::unsupported(cause), Reply::Array(Vec::new()));
    }
    command(kind, layout.fill(sample(count)), Form::List(layout))
}
