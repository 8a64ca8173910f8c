//! `ringcache-router usage`: shows which key prefixes and which keys take a group's memory.

use super::admin::{Admin, RouterFlags};
use super::table::Align::{Left, Right};
use super::table::print_table;
use crate::commands::Usage;
use crate::text::counted;
use actix_web::http::Method;
use bytes::Bytes;
use indicatif::{BinaryBytes, HumanCount};
use ringcache_common::key::escape;
use ringcache_common::link::DEFAULT_GROUP;
use ringcache_common::program::Fatal;
use ringcache_common::program::process::say;
use ringcache_common::text::printable;

#[derive(Clone, Debug, PartialEq, clap::Args)]
pub struct UsageArgs {
    /// The group to look at
    #[arg(long, env = "RINGCACHE_GROUP", value_name = "NAME", default_value = DEFAULT_GROUP)]
    group: String,
    #[command(flatten)]
    router: RouterFlags,
}

impl UsageArgs {
    pub async fn run(&self) -> Result<(), Fatal> {
        let path = format!("/admin/usage?group={}", escape(self.group.as_bytes()));
        print(&Admin::new(&self.router)?.call(Method::GET, &path, Bytes::new()).await?);
        Ok(())
    }
}

fn print(usage: &Usage) {
    print_totals(usage);
    if usage.keys > 0 {
        print_tables(usage);
    }
}

/// Prints the size of the group, and warns of the nodes that are not included in it.
fn print_totals(usage: &Usage) {
    for node in &usage.absent_nodes {
        log::warn!("node {} has not answered, so its keys are left out", printable(node));
    }
    let (group, bytes) = (printable(&usage.group), BinaryBytes(usage.bytes));
    if usage.keys == usage.sampled_keys {
        say(format_args!("group {group}: {} in {bytes}", counted(usage.keys as usize, "key")));
    } else {
        let (keys, sampled) = (HumanCount(usage.keys), HumanCount(usage.sampled_keys));
        say(format_args!(
            "group {group}: about {keys} keys in {bytes}, from a sample of {sampled}"
        ));
    }
}

/// Prints the memory by key prefix, and then the largest keys.
fn print_tables(usage: &Usage) {
    let prefixes = usage.prefixes.iter().map(|row| {
        let share = format!("{:.1}%", 100.0 * row.bytes as f64 / usage.bytes as f64);
        let (bytes, keys) = (BinaryBytes(row.bytes), HumanCount(row.keys));
        [bytes.to_string(), share, keys.to_string(), format!("{}*", row.prefix)]
    });
    say("");
    print_table([("BYTES", Right), ("SHARE", Right), ("KEYS", Right), ("PREFIX", Left)], prefixes);
    let largest =
        usage.largest.iter().map(|row| [BinaryBytes(row.bytes).to_string(), row.key.clone()]);
    say("");
    print_table([("BYTES", Right), ("LARGEST KEYS", Left)], largest);
}
