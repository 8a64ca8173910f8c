//! The flags, the threads and the real clock.

use crate::http::Api;
use crate::memory::Allocator;
use crate::{Node, Now, Settings};
use clap::{CommandFactory, FromArgMatches, Parser};
use ringcache_common::server::flags::ServerFlags;
use ringcache_common::server::process::{self, StopSignals};
use ringcache_common::server::{Fatal, Shared};
use ringcache_common::units::{format_size, parse_size};
use ringcache_common::{lru, random_id};
use std::process::ExitCode;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant, SystemTime};

const SWEEP_INTERVAL: Duration = Duration::from_millis(100);

const EXAMPLES: &str = "\
Examples:
  ringcache-node --port 8001 --capacity 1GiB
  ringcache-node --bind 0.0.0.0 --token-file node.token --tls-cert cert.pem --tls-key key.pem

A node alone is a usable cache:
  curl -d 630 localhost:8001/cache/Tom
  curl localhost:8001/cache/Tom";

/// A ringcache storage node: an in-memory LRU, bounded in bytes, behind HTTP.
#[derive(Parser)]
#[command(name = "ringcache-node", version, after_help = EXAMPLES)]
struct Flags {
    /// Port to listen on; 0 picks a free one
    #[arg(long, env = "RINGCACHE_PORT", value_name = "N", default_value = "8001")]
    port: u16,

    /// Memory for entries, their keys and overhead included, up to 64GiB
    #[arg(long, env = "RINGCACHE_CAPACITY", value_name = "SIZE", default_value = "64MiB", value_parser = parse_capacity)]
    capacity: u64,

    #[command(flatten)]
    server: ServerFlags,
}

fn parse_capacity(text: &str) -> Result<u64, String> {
    let most = format!("the most is {}: run more nodes", format_size(lru::MAX_CAPACITY));
    Some(parse_size(text)?).filter(|&size| size <= lru::MAX_CAPACITY).ok_or(most)
}

/// The time now. Both readings advance with the monotonic clock.
pub(crate) fn now() -> Now {
    static START: LazyLock<(Instant, Duration)> =
        LazyLock::new(|| (Instant::now(), SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()));
    let uptime = START.0.elapsed();
    Now { ms: uptime.as_millis() as u64, wall_ns: (START.1 + uptime).as_nanos() as u64 }
}

/// Runs a node with the process's command line.
pub fn main() -> ExitCode {
    let allocator = Allocator::configure();
    process::run(serve(allocator))
}

async fn serve(allocator: Allocator) -> Result<(), Fatal> {
    let flags = Flags::from_arg_matches(&process::arguments(Flags::command())?)?;
    let mut signals = StopSignals::catch()?;
    let node = Arc::new(Node::new(Settings {
        capacity: flags.capacity,
        max_value: flags.server.max_value,
        boot: random_id(),
        hash_seed: random_id(),
    }));
    let shared = Shared::new(flags.server)?;
    let listener = shared.bind(flags.port)?;
    log::info!("node starting with a capacity of {}", format_size(flags.capacity));

    let swept = node.clone();
    std::thread::Builder::new().name("upkeep".into()).spawn(move || upkeep(&swept, allocator))?;
    let api = Api { node, shared: shared.clone() };
    let stop = async {
        signals.received().await;
        Ok(())
    };
    shared.serve(listener, move || api.clone(), stop).await
}

fn upkeep(node: &Node, mut allocator: Allocator) {
    loop {
        let more = node.sweep(now());
        allocator.release_if_due(node.turnover());
        match more {
            true => std::thread::yield_now(),
            false => std::thread::sleep(SWEEP_INTERVAL),
        }
    }
}
