//! The Redis and memcached ports.

mod across;
mod clients;
mod connections;
mod figures;
#[cfg(target_os = "linux")]
mod limits;
mod memcached;
mod memcached_differential;
mod outages;
mod redis;
mod redis_differential;
mod scripts;

use crate::setup::Cluster;

pub const DOORS: &str = "--redis-port 0 --memcached-port 0";

/// Three nodes, and a router with all its doors open.
fn cluster(flags: &str) -> Cluster {
    Cluster::new(3, &format!("{DOORS} {flags}"))
}

#[track_caller]
fn assert_has(text: impl ToString, part: &str) {
    let text = text.to_string();
    assert!(text.contains(part), "{part:?} is not in {:?}", &text[..text.floor_char_boundary(600)]);
}
