//! The commands on hashes. A field is a member of the table.

use super::list::{Grouping, Layout, Shown};
use super::sums::{Addend, Sum};
use super::{Form, Parsed, command, look_up, names, packed};
use crate::doors::redis::args::{Args, wrong_count};
use crate::doors::redis::float;
use crate::doors::redis::reply::Refusal;
use bytes::Bytes;
use ringcache_common::link::EntryKind::Hash;
use ringcache_common::table::{Member, Put, Step, Target, pack};

fn fields(args: &mut Args) -> Result<Bytes, Refusal> {
    if args.rest().len() % 2 == 1 {
        return Err(wrong_count(args.name));
    }
    Ok(packed(args, |words| {
        pack(words.as_chunks().0.iter().map(|[name, value]| Member { name, value }))
    }))
}

/// `HSET` and `HMSET`, which differ in their `form`.
pub fn set(args: &mut Args, form: Form) -> Parsed {
    command(Hash, Step::on(Target::Put(Put { members: fields(args)?, ..Put::default() })), form)
}

/// `HSETNX`.
pub fn set_if_absent(args: &mut Args) -> Parsed {
    command(Hash, Step::on(Target::Put(Put::only_new(fields(args)?))), Form::Count)
}

/// `HGET`.
pub fn get(args: &mut Args) -> Parsed {
    command(Hash, look_up(names(args)).with_values(), Form::Value(Shown::Bytes))
}

/// `HMGET`.
pub fn get_each(args: &mut Args) -> Parsed {
    let names = names(args);
    command(Hash, look_up(names.clone()).with_values(), Form::Each(names, Some(Shown::Bytes)))
}

/// `HSTRLEN`.
pub fn value_length(args: &mut Args) -> Parsed {
    command(Hash, look_up(names(args)).with_values(), Form::ValueLength)
}

fn list(layout: Layout) -> Parsed {
    command(Hash, layout.fill(Step::on(Target::All(()))), Form::List(layout))
}

/// `HGETALL`.
pub fn all(_: &mut Args) -> Parsed {
    list(Layout::of(Grouping::Map, Shown::Bytes))
}

/// `HKEYS`.
pub fn all_names(_: &mut Args) -> Parsed {
    list(Layout::NAMES)
}

/// `HVALS`.
pub fn all_values(_: &mut Args) -> Parsed {
    list(Layout { has_names: false, ..Layout::of(Grouping::Array, Shown::Bytes) })
}

/// `HINCRBY`.
pub fn increment(args: &mut Args) -> Parsed {
    Ok(Sum { name: args.word()?, addend: Addend::Integer(args.integer()?) }.into())
}

/// `HINCRBYFLOAT`.
pub fn increment_by_float(args: &mut Args) -> Parsed {
    let (name, by) = (args.word()?, float::Number::parse(&args.word()?)?);
    if !by.is_finite() {
        return Err(Refusal::new("value is NaN or Infinity"));
    }
    Ok(Sum { name, addend: Addend::Float(by) }.into())
}
