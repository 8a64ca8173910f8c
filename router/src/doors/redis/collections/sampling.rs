//! Parses the scans of a collection, and the commands that pick random members.

use super::form::DeferredRefusal;
use super::list::{Grouping, Layout, ValueFormat};
use super::{Form, ParsedAction, step_action};
use crate::commands::{MAX_OLD_HASH, Pattern};
use crate::doors::redis::args::Args;
use crate::doors::redis::reply::{Refusal, Reply};
use ringcache_common::link::EntryKind;
use ringcache_common::table::{MAX_IN_ORDER, Sample, Scan, Step, Target};

/// Returns an action that fails with `refusal` if the key has a collection of this `kind`, and
/// gives `reply_if_missing` if the key is missing.
fn refused_unless_missing(
    kind: EntryKind,
    refusal: Refusal,
    reply_if_missing: Reply,
) -> ParsedAction {
    let deferred = Box::new(DeferredRefusal { refusal, reply_if_missing });
    step_action(kind, Step::on(Target::All(())), Form::RefusalUnlessMissing(deferred))
}

/// `HSCAN`, `SSCAN` and `ZSCAN`: `key cursor [MATCH pattern] [COUNT n]`
pub fn scan(kind: EntryKind, args: &mut Args) -> ParsedAction {
    let cursor = args.cursor()?;
    let ScanOptions { pattern, count } = match parse_scan_options(args) {
        Ok(options) => options,
        Err(refusal) => {
            // Redis looks at the options only if the key has a collection.
            args.skip_rest();
            let nothing = Reply::Array(vec![Reply::bulk("0"), Reply::Array(Vec::new())]);
            return refused_unless_missing(kind, refusal, nothing);
        }
    };
    let mut scan = Scan { cursor: cursor.try_into().unwrap_or(u32::MAX), count, ..Scan::default() };
    let layout = match kind {
        EntryKind::Hash => {
            // A hash within the size limits of version 0.3 comes in one page, with its fields in
            // the order in which they were added. Programs may rely on that.
            scan.whole_up_to_members = MAX_IN_ORDER as u32;
            scan.whole_up_to_bytes = MAX_OLD_HASH as u32;
            Layout::of(Grouping::Array, ValueFormat::Bytes)
        }
        EntryKind::SortedSet => Layout::of(Grouping::Array, ValueFormat::ScoreAsText),
        EntryKind::Set | EntryKind::String => Layout::NAMES,
    };
    step_action(
        kind,
        layout.request_parts(Step::on(Target::Scan(scan))),
        Form::Scan(layout, pattern),
    )
}

struct ScanOptions {
    /// `MATCH`: the pattern that a member's name must match.
    pattern: Option<Box<Pattern>>,
    /// `COUNT`: about how many members to look at for this page.
    count: u32,
}

fn parse_scan_options(args: &mut Args) -> Result<ScanOptions, Refusal> {
    let mut pattern = None;
    let mut count = 10;
    while let Some(option) = args.option() {
        match option.as_str() {
            "MATCH" => pattern = Some(Box::new(Pattern::new(&args.word()?)?)),
            "COUNT" => {
                count =
                    Some(args.integer()?).filter(|&count| count > 0).ok_or_else(Refusal::syntax)?
            }
            _ => return Err(Refusal::syntax()),
        }
    }
    Ok(ScanOptions { pattern, count: count.try_into().unwrap_or(u32::MAX) })
}

/// Returns a step that picks `count` members at random. As in Redis, a negative count `-n` picks
/// `n` members and allows repeats.
pub fn sample(count: i64) -> Step {
    Step::on(Target::Sample(Sample {
        count: count.unsigned_abs().try_into().unwrap_or(u32::MAX),
        may_repeat: count < 0,
        seed: fastrand::u64(..),
    }))
}

/// `SRANDMEMBER key [count]` and `HRANDFIELD key [count [WITHVALUES]]`
pub fn random(kind: EntryKind, args: &mut Args) -> ParsedAction {
    match args.rest().len() {
        0 => return step_action(kind, sample(1).with_names(), Form::Name),
        2.. if kind == EntryKind::Set => return Err(Refusal::syntax()),
        _ => {}
    }
    let count = args.integer()?;
    let most = i64::MAX;
    if count < -most {
        let cause = format!("value is out of range, value must between -{most} and {most}");
        return Err(Refusal::new(cause));
    }
    let layout = match args.option().as_deref() {
        None => Layout::NAMES,
        Some("WITHVALUES") if args.rest().is_empty() => {
            Layout::of(Grouping::Pairs, ValueFormat::Bytes)
        }
        Some(_) => return Err(Refusal::syntax()),
    };
    if layout.values.is_some() && count.abs() > most / 2 {
        return Err(Refusal::new("value is out of range"));
    } else if count < -i64::from(Sample::MAX_REPEATING) {
        let cause = format!("a random pick with repeats gives {} at most", Sample::MAX_REPEATING);
        return refused_unless_missing(kind, Refusal::unsupported(cause), Reply::Array(Vec::new()));
    }
    step_action(kind, layout.request_parts(sample(count)), Form::List(layout))
}
