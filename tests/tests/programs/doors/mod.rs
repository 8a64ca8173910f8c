//! The Redis and memcached ports.

mod across;
pub mod clients;
mod connections;
mod figures;
mod flushes;
mod hashes;
#[cfg(target_os = "linux")]
mod limits;
mod memcached;
mod memcached_differential;
mod outages;
#[cfg(target_os = "linux")]
pub mod pacing;
mod redis;
mod redis_differential;
mod renames;
mod replays;
mod script_differential;
mod scripts;

use crate::setup::Cluster;
use ringcache_tests::{Program, free_address};
use std::net::SocketAddr;
use std::process::Command;

pub const DOORS: &str = "--redis-port 0 --memcached-port 0";

/// Three nodes, and a router with all its doors open.
pub fn cluster(flags: &str) -> Cluster {
    Cluster::new(3, &format!("{DOORS} {flags}"))
}

pub fn real_redis() -> Program {
    real_redis_at(free_address(), "")
}

pub fn real_redis_at(address: SocketAddr, flags: &str) -> Program {
    let mut command = Command::new("redis-server");
    command.args(["--bind", &address.ip().to_string(), "--port", &address.port().to_string()]);
    command.args(flags.split_whitespace());
    Program::serve_at(command.args(["--save", "", "--protected-mode", "no"]), address)
}

#[track_caller]
pub fn assert_has(text: impl ToString, part: &str) {
    let text = text.to_string();
    assert!(text.contains(part), "{part:?} is not in {:?}", &text[..text.floor_char_boundary(600)]);
}

/// The number that follows `name`.
#[track_caller]
pub fn figure(text: &str, name: &str) -> u64 {
    let rest = text.split_once(name).unwrap_or_else(|| panic!("no {name} in {text}")).1;
    rest.split(|c: char| !c.is_ascii_digit()).next().unwrap().parse().unwrap()
}
