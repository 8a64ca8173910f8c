//! Reads the router's settings from its flags, the environment and the config file.
//!
//! | module | job |
//! |---|---|
//! | `flags` | defines the flags and their help |
//! | `file` | reads the config file: values for flags, `[[nodes]]` and `[groups.NAME]` |
//! | `setting` | one `name = value` of that file, and the errors that point at it |
//! | `encoding` | decodes the file's bytes, and finds characters that only look right |
//! | `rules` | works out each group's rules from its own settings and the flags |
//! | `warnings` | finds settings that are valid but probably a mistake |

mod encoding;
mod file;
pub(crate) mod flags;
mod rules;
mod setting;
mod warnings;

use crate::address::NodeSpec;
use crate::cluster::view::check_size;
use crate::group::{self, Group, Groups};
use crate::text::counted;
use clap::{ArgMatches, CommandFactory, FromArgMatches};
use file::ConfigFile;
use flags::{Flags, HINTS};
use ringcache_common::link::DEFAULT_GROUP;
use ringcache_common::program::{Fatal, process};
use ringcache_common::ring::DEFAULT_POINTS;
use ringcache_common::text::printable;
use rules::RuleSettings;
use std::collections::BTreeMap;

/// All of the router's settings. A flag overrides the environment, which overrides the config file.
#[derive(Clone, Debug)]
pub(crate) struct Config {
    pub flags: Flags,
    /// The nodes that were given by hand, as opposed to found in DNS or etcd.
    pub nodes: Vec<NodeSpec>,
    pub groups: Groups,
    /// A checksum by which routers that share a view notice that their groups differ. It leaves out
    /// the groups that only `--redis-port` adds, since one router may serve Redis and another not.
    pub groups_checksum: u32,
    /// Warnings about settings that are valid, but have no effect or are probably a mistake.
    warnings: Vec<String>,
}

impl Config {
    /// Reads and checks the command line, the environment and the present contents of the config
    /// file. This runs at start, and again on SIGHUP.
    pub fn load() -> Result<Self, Fatal> {
        let (flags, matches, file) = read_flags_and_file()?;
        let nodes = choose_nodes(&flags, file.nodes)?;
        let mut groups = file.groups;
        groups.entry(DEFAULT_GROUP.into()).or_insert_with(Group::default);

        let mut warnings = flags.server.warnings(&matches);
        warnings.extend(file.warnings);
        warnings.extend(warnings::find(&flags, &nodes, &groups));

        apply_rules(&mut groups, file.rules, &flags)?;
        let groups_checksum = group::checksum(&groups);
        if flags.serves_redis() {
            add_redis_databases(&mut groups);
        }
        if flags.serves_memcached() && !groups.contains_key(&flags.memcached_group) {
            let name = printable(&flags.memcached_group);
            return Err(Fatal::Usage(format!(
                "--memcached-group {name}: the config has no [groups.{name}]"
            )));
        }
        Ok(Self { flags, nodes, groups, groups_checksum, warnings })
    }

    pub fn log_warnings(&self) {
        for warning in &self.warnings {
            log::warn!("{warning}");
        }
    }

    /// Returns a line such as "3 nodes, 2 groups besides default". The groups `db1`, `db2` and so
    /// on, which stand for Redis's databases, are not counted.
    pub fn summary(&self) -> String {
        let is_redis_database = |group: &Group| {
            group.database.is_some_and(|number| group.name == format!("db{number}"))
        };
        let nodes = self.nodes.len();
        let groups = self.groups.values().filter(|group| !is_redis_database(group)).count() - 1;
        format!("{}, {} besides {DEFAULT_GROUP}", counted(nodes, "node"), counted(groups, "group"))
    }
}

/// Parses the flags, and reads the config file if they name one. The matches tell how each flag's
/// value was written.
///
/// The file's values become the defaults of the flags, and the command line is then parsed a second
/// time. That is how a flag or an environment variable overrides the file.
fn read_flags_and_file() -> Result<(Flags, ArgMatches, ConfigFile), Fatal> {
    let matches = process::arguments(Flags::command(), &HINTS)?;
    let flags = Flags::from_arg_matches(&matches)?;
    let (Some(path), None) = (&flags.config, &flags.ctl) else {
        return Ok((flags, matches, ConfigFile::default()));
    };
    let file = ConfigFile::read(path).map_err(Fatal::Usage)?;
    let command = file.defaults.iter().fold(Flags::command(), |command, (id, value)| {
        command.mut_arg(id, |flag| flag.default_value(value.clone()))
    });
    let matches = process::arguments(command, &HINTS)?;
    Ok((Flags::from_arg_matches(&matches)?, matches, file))
}

/// Returns the nodes from the command line or the environment, or else those of the config file.
/// It is an error if a router would have no way to find a node, if a name or an address is
/// repeated, or if the ring would be too large.
fn choose_nodes(flags: &Flags, in_file: Vec<NodeSpec>) -> Result<Vec<NodeSpec>, Fatal> {
    let given = flags.nodes.concat();
    let nodes = if given.is_empty() { in_file } else { given };
    if nodes.is_empty()
        && flags.etcd.etcd.is_none()
        && flags.discover.is_none()
        && flags.ctl.is_none()
    {
        return Err(Fatal::Usage(
            "no nodes given: list them, as in `ringcache-router 127.0.0.1:8001`, or use --discover"
                .into(),
        ));
    }
    NodeSpec::check_distinct(&nodes).map_err(Fatal::Usage)?;
    let weights = nodes.iter().map(|node| node.weight);
    check_size(flags.vnodes.unwrap_or(DEFAULT_POINTS), weights).map_err(Fatal::Usage)?;
    Ok(nodes)
}

/// Gives each group its rules, from its own `settings` in the config file and from the flags.
fn apply_rules(
    groups: &mut Groups,
    mut settings: BTreeMap<String, RuleSettings>,
    flags: &Flags,
) -> Result<(), Fatal> {
    if flags.protect_indexes || !flags.refill_window.is_zero() {
        // These flags apply to Redis's databases too. Rules are part of the view, so add those
        // groups even without a Redis port. Otherwise two routers with the same flags would want
        // different rules if only one of them served Redis.
        add_redis_databases(groups);
    }
    for (name, group) in groups {
        let applied = settings.remove(name).unwrap_or_default().apply(group, flags);
        applied.map_err(|cause| Fatal::Usage(format!("group {name}: {cause}")))?;
    }
    Ok(())
}

/// Gives a group to each of Redis's 16 usual database numbers that no group has claimed. Number 0
/// goes to `default`, 1 to `db1`, and so on. Such a group is created if it does not exist, and
/// keeps its own number if it has one.
fn add_redis_databases(groups: &mut Groups) {
    for number in 0..16 {
        let name = if number == 0 { DEFAULT_GROUP.into() } else { format!("db{number}") };
        if groups.values().all(|group| group.database != Some(number))
            && let Ok(new_group) = Group::new(&name)
        {
            groups.entry(name).or_insert(new_group).database.get_or_insert(number);
        }
    }
}
