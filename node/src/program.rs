//! The `ringcache-node` program: its flags, its startup and shutdown, and its upkeep thread.

use crate::clock::now;
use crate::container;
use crate::http::Api;
use crate::memory::Allocator;
use crate::node::Node;
use crate::port::Port;
use crate::settings::Settings;
use crate::state::StateFile;
use clap::builder::BoolishValueParser;
use clap::{CommandFactory, FromArgMatches, Parser};
use ringcache_common::ids::BootId;
use ringcache_common::program::flags::ServerFlags;
use ringcache_common::program::process::{self, Hint, StopSignals};
use ringcache_common::program::server::{Context, Server};
use ringcache_common::program::{Fatal, Shared};
use ringcache_common::units::{format_size, parse_size};
use ringcache_common::{http, lru, random_id};
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

/// How long the upkeep thread sleeps after a sweep that has found nothing to free.
const SWEEP_INTERVAL: Duration = Duration::from_millis(100);

const EXAMPLES: &str = "\
Examples:
  ringcache-node --port 8001 --capacity 1GiB
  ringcache-node --state-file /var/lib/ringcache/node.state
  ringcache-node --bind :: --token-file node.token --tls-cert cert.pem --tls-key key.pem

A node alone is a usable cache:
  curl -d 630 localhost:8001/cache/Tom
  curl localhost:8001/cache/Tom";

const OF_THE_ROUTER: &str = "it is a flag of ringcache-router";
/// Flags that a user may give to a node by mistake, each with the advice to show in the error.
const HINTS: [Hint; 4] = [
    ("--copies", OF_THE_ROUTER),
    ("--config", "a node takes only flags and RINGCACHE_ variables"),
    ("--etcd", OF_THE_ROUTER),
    ("--weight", "give it to `ringcache-router add`, or in the router's config"),
];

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

    /// Keep the entries in this file from a clean stop until the next start
    #[arg(long, env = "RINGCACHE_STATE_FILE", value_name = "FILE")]
    state_file: Option<PathBuf>,

    /// Check the flags, and exit
    #[arg(long, env = "RINGCACHE_CHECK", value_parser = BoolishValueParser::new())]
    check: bool,

    #[command(flatten)]
    server: ServerFlags,
}

fn parse_capacity(text: &str) -> Result<u64, String> {
    let size = parse_size(text)?;
    if size > lru::MAX_CAPACITY {
        return Err(format!("the most is {}: run more nodes", format_size(lru::MAX_CAPACITY)));
    }
    Ok(size)
}

/// Returns the definition of the node's command line, from which the manual page is generated.
pub fn command_line() -> clap::Command {
    Flags::command()
}

/// Runs a node with the process's command line.
pub fn main() -> ExitCode {
    let allocator = Allocator::configure();
    process::run(serve(allocator))
}

/// Starts the node, serves until a stop signal arrives, and then writes the state file if there is
/// one.
async fn serve(allocator: Allocator) -> Result<(), Fatal> {
    let (mut signals, mut hangups) = (StopSignals::catch()?, process::hangups()?);
    let matches = process::arguments(Flags::command(), &HINTS)?;
    let flags = Flags::from_arg_matches(&matches)?;
    for warning in flags.server.warnings(&matches).iter().chain(&container::warning(flags.capacity))
    {
        log::warn!("{warning}");
    }
    let settings = Settings {
        capacity: flags.capacity,
        max_value: flags.server.max_value,
        boot: BootId(random_id()),
        hash_seed: random_id(),
    };
    let shared = Shared::new(flags.server, 0)?;
    if flags.check {
        if let Some(path) = &flags.state_file {
            StateFile::check(path)?;
        }
        process::say(format_args!("flags ok: a capacity of {}", format_size(flags.capacity)));
        return Ok(());
    }
    let listener = shared.bind("--port", flags.port)?;
    log::info!("node starting with a capacity of {}", format_size(flags.capacity));

    // Loading the state file also deletes it. It therefore comes after the flags have been checked
    // and the port has been bound, so that a mistake in those does not lose the entries.
    let mut state_file = match &flags.state_file {
        None => None,
        Some(path) => tokio::select! {
            biased;
            claimed = StateFile::claim(path) => Some(claimed?),
            () = signals.received() => return Ok(()),
        },
    };
    let node = Arc::new(match &mut state_file {
        Some(file) => file.load(settings)?,
        None => Node::new(settings),
    });

    spawn_upkeep(node.clone(), allocator)?;
    let reloaded = shared.clone();
    actix_web::rt::spawn(async move {
        while hangups.recv().await.is_some() {
            reloaded.secrets.reload();
        }
    });
    let capacity = flags.capacity;
    let served = node.clone();
    let door = move |context: Context| {
        let node = served.clone();
        let api = Api { node: node.clone(), shared: context.shared.clone(), capacity };
        async move { Port::new(node, context.clone(), http::door(context, api).await) }
    };
    let stop = async {
        signals.received().await;
        if let Some(file) = &state_file {
            file.announce_stop();
        }
        Ok(())
    };
    let result = Server::new(shared).door("listening", listener.into(), door)?.run(stop).await;
    result.and(state_file.map_or(Ok(()), |file| file.save(&node)))
}

/// Starts the thread that frees dead entries and returns free memory to the system, for as long as
/// the process lives.
fn spawn_upkeep(node: Arc<Node>, mut allocator: Allocator) -> std::io::Result<()> {
    std::thread::Builder::new().name("upkeep".into()).spawn(move || {
        loop {
            let has_more_work = node.sweep(now());
            allocator.release_if_due(node.turnover());
            if has_more_work {
                std::thread::yield_now();
            } else {
                std::thread::sleep(SWEEP_INTERVAL);
            }
        }
    })?;
    Ok(())
}
