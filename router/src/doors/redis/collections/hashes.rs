//! Parses the commands on hashes. Each field of a hash is a member of its table.

use super::list::{Grouping, Layout, ValueFormat};
use super::sums::{Addend, Sum};
use super::{Form, ParsedAction, look_up, pack_rest, step_action, take_names};
use crate::doors::redis::args::{Args, wrong_count};
use crate::doors::redis::float;
use crate::doors::redis::reply::Refusal;
use bytes::Bytes;
use ringcache_common::link::EntryKind::Hash;
use ringcache_common::table::{Member, Put, Step, Target, pack};

/// Takes the remaining arguments as pairs of a field and a value, and returns them as a packed
/// list.
fn take_fields(args: &mut Args) -> Result<Bytes, Refusal> {
    if args.rest().len() % 2 == 1 {
        return Err(wrong_count(args.name));
    }
    Ok(pack_rest(args, |words| {
        pack(words.as_chunks().0.iter().map(|[name, value]| Member { name, value }))
    }))
}

/// `HSET` and `HMSET`, which differ only in the `form` of their reply.
pub fn set(args: &mut Args, form: Form) -> ParsedAction {
    let put = Put { members: take_fields(args)?, ..Put::default() };
    step_action(Hash, Step::on(Target::Put(put)), form)
}

/// `HSETNX`.
pub fn set_if_absent(args: &mut Args) -> ParsedAction {
    step_action(Hash, Step::on(Target::Put(Put::only_new(take_fields(args)?))), Form::Count)
}

/// `HGET`.
pub fn get(args: &mut Args) -> ParsedAction {
    step_action(Hash, look_up(take_names(args)).with_values(), Form::Value(ValueFormat::Bytes))
}

/// `HMGET`.
pub fn get_each(args: &mut Args) -> ParsedAction {
    let names = take_names(args);
    step_action(
        Hash,
        look_up(names.clone()).with_values(),
        Form::Each(names, Some(ValueFormat::Bytes)),
    )
}

/// `HSTRLEN`.
pub fn value_length(args: &mut Args) -> ParsedAction {
    step_action(Hash, look_up(take_names(args)).with_values(), Form::ValueLength)
}

/// Returns the action that lists all the fields of a hash in this `layout`.
fn list_all(layout: Layout) -> ParsedAction {
    step_action(Hash, layout.request_parts(Step::on(Target::All(()))), Form::List(layout))
}

/// `HGETALL`.
pub fn all(_: &mut Args) -> ParsedAction {
    list_all(Layout::of(Grouping::Map, ValueFormat::Bytes))
}

/// `HKEYS`.
pub fn all_names(_: &mut Args) -> ParsedAction {
    list_all(Layout::NAMES)
}

/// `HVALS`.
pub fn all_values(_: &mut Args) -> ParsedAction {
    list_all(Layout { has_names: false, ..Layout::of(Grouping::Array, ValueFormat::Bytes) })
}

/// `HINCRBY`.
pub fn increment(args: &mut Args) -> ParsedAction {
    Ok(Sum { name: args.word()?, addend: Addend::Integer(args.integer()?) }.into())
}

/// `HINCRBYFLOAT`.
pub fn increment_by_float(args: &mut Args) -> ParsedAction {
    let name = args.word()?;
    let by = float::Number::parse(&args.word()?)?;
    if !by.is_finite() {
        return Err(Refusal::new("value is NaN or Infinity"));
    }
    Ok(Sum { name, addend: Addend::Float(by) }.into())
}
