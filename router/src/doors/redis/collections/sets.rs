//! Parses the commands on sets. The members of a set have empty values.

use super::list::Layout;
use super::sampling::sample;
use super::{Form, ParsedAction, look_up, step_action, take_names};
use crate::doors::redis::args::Args;
use ringcache_common::link::EntryKind::Set;
use ringcache_common::table::{Put, Step, Target};

/// `SADD`.
pub fn add(args: &mut Args) -> ParsedAction {
    let put = Put { members: take_names(args), skips_equal: true, ..Put::default() };
    step_action(Set, Step::on(Target::Put(put)), Form::Count)
}

/// `SMEMBERS`.
pub fn all(_: &mut Args) -> ParsedAction {
    step_action(Set, Step::on(Target::All(())).with_names(), Form::List(Layout::SET))
}

/// `SMISMEMBER`.
pub fn contains_each(args: &mut Args) -> ParsedAction {
    let names = take_names(args);
    step_action(Set, look_up(names.clone()), Form::Each(names, None))
}

/// `SPOP key [count]`
pub fn pop(args: &mut Args) -> ParsedAction {
    let (count, form) = match args.optional_count()? {
        Some(count) => (count, Form::List(Layout::SET)),
        None => (1, Form::Name),
    };
    step_action(Set, sample(count).with_names().removing(), form)
}
