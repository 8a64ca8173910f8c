//! Flags and the config file.

mod file;
pub(crate) mod flags;
mod rules;
mod warnings;

use crate::address::NodeSpec;
use crate::cluster::view::check_size;
use crate::group::{self, Group, Groups};
use crate::text::counted;
use clap::{CommandFactory, FromArgMatches};
use file::ConfigFile;
use flags::{Flags, HINTS};
use ringcache_common::link::DEFAULT_GROUP;
use ringcache_common::program::{Fatal, process};
use ringcache_common::ring::DEFAULT_POINTS;
use ringcache_common::text::printable;

/// Everything that the router was told. A flag beats the environment, which beats the file.
#[derive(Clone, Debug)]
pub(crate) struct Config {
    pub flags: Flags,
    pub nodes: Vec<NodeSpec>,
    pub groups: Groups,
    /// Of the groups as configured, without those that `--redis-port` brings.
    pub groups_checksum: u32,
    /// Settings that are accepted, but do nothing or surely not what was meant.
    warnings: Vec<String>,
}

impl Config {
    /// Reads the command line, the environment and the config file as it is now.
    pub fn load() -> Result<Self, Fatal> {
        let mut matches = process::arguments(Flags::command(), &HINTS)?;
        let mut flags = Flags::from_arg_matches(&matches)?;
        let mut file = ConfigFile::default();
        if let (Some(path), None) = (&flags.config, &flags.ctl) {
            file = ConfigFile::read(path).map_err(Fatal::Usage)?;
            let command = file.defaults.iter().fold(Flags::command(), |command, (id, value)| {
                command.mut_arg(id, |flag| flag.default_value(value.clone()))
            });
            matches = process::arguments(command, &HINTS)?;
            flags = Flags::from_arg_matches(&matches)?;
        }
        let given = flags.nodes.concat();
        let nodes = if given.is_empty() { file.nodes } else { given };
        if nodes.is_empty()
            && flags.etcd.etcd.is_none()
            && flags.discover.is_none()
            && flags.ctl.is_none()
        {
            return Err(Fatal::Usage(
                "no nodes given: list them, as in `ringcache-router 127.0.0.1:8001`, or use --discover".into(),
            ));
        }
        NodeSpec::check_distinct(&nodes).map_err(Fatal::Usage)?;
        let weights = nodes.iter().map(|node| node.weight);
        check_size(flags.vnodes.unwrap_or(DEFAULT_POINTS), weights).map_err(Fatal::Usage)?;
        file.groups.entry(DEFAULT_GROUP.into()).or_insert_with(Group::default);
        let mut warnings = flags.server.warnings(&matches);
        warnings.append(&mut file.warnings);
        warnings.extend(warnings::about(&flags, &nodes, &file.groups));
        if flags.protect_indexes || !flags.refill_window.is_zero() {
            // Also without a Redis port, so that all routers with these flags want the same rules.
            number_databases(&mut file.groups);
        }
        for (name, group) in &mut file.groups {
            let applied = file.rules.remove(name).unwrap_or_default().apply(group, &flags);
            applied.map_err(|cause| Fatal::Usage(format!("group {name}: {cause}")))?;
        }
        let groups_checksum = group::checksum(&file.groups);
        if flags.serves_redis() {
            number_databases(&mut file.groups);
        }
        if flags.serves_memcached() && !file.groups.contains_key(&flags.memcached_group) {
            let name = printable(&flags.memcached_group);
            return Err(Fatal::Usage(format!(
                "--memcached-group {name}: the config has no [groups.{name}]"
            )));
        }
        Ok(Self { flags, nodes, groups: file.groups, groups_checksum, warnings })
    }

    pub fn log_warnings(&self) {
        self.warnings.iter().for_each(|warning| log::warn!("{warning}"));
    }

    pub fn summary(&self) -> String {
        let is_a_numbered_one = |group: &Group| {
            group.database.is_some_and(|number| group.name == format!("db{number}"))
        };
        let (nodes, groups) = (
            self.nodes.len(),
            self.groups.values().filter(|group| !is_a_numbered_one(group)).count() - 1,
        );
        format!("{}, {} besides {DEFAULT_GROUP}", counted(nodes, "node"), counted(groups, "group"))
    }
}

/// Gives each of Redis's 16 usual numbers that no group claims to `default` or to `db1` and so on.
fn number_databases(groups: &mut Groups) {
    for number in 0..16 {
        let name = if number == 0 { DEFAULT_GROUP.into() } else { format!("db{number}") };
        if groups.values().all(|group| group.database != Some(number))
            && let Ok(usual) = Group::new(&name)
        {
            groups.entry(name).or_insert(usual).database.get_or_insert(number);
        }
    }
}
