//! The commands on sets. Their members have empty values.

use super::list::Layout;
use super::sampling::sample;
use super::{Form, Parsed, command, look_up, names};
use crate::doors::redis::args::Args;
use ringcache_common::link::EntryKind::Set;
use ringcache_common::table::{Put, Step, Target};

/// `SADD`.
pub fn add(args: &mut Args) -> Parsed {
    let put = Put { members: names(args), skips_equal: true, ..Put::default() };
    command(Set, Step::on(Target::Put(put)), Form::Count)
}

/// `SMEMBERS`.
pub fn all(_: &mut Args) -> Parsed {
    command(Set, Step::on(Target::All(())).with_names(), Form::List(Layout::SET))
}

/// `SMISMEMBER`.
pub fn contains_each(args: &mut Args) -> Parsed {
    let names = names(args);
    command(Set, look_up(names.clone()), Form::Each(names, None))
}

/// `SPOP key [count]`
pub fn pop(args: &mut Args) -> Parsed {
    let (count, form) = match args.optional_count()? {
        Some(count) => (count, Form::List(Layout::SET)),
        None => (1, Form::Name),
    };
    command(Set, sample(count).with_names().removing(), form)
}
