//! Benchmarks, the soak run and the trace replay. `bench/run.sh` builds and runs this.

mod batches;
mod chart;
mod collections;
mod distance;
mod exchanges;
mod failover;
mod invalidations;
mod library;
mod load;
mod memory;
mod moving;
mod on_call;
mod outages;
mod race;
mod relay;
mod replay;
mod restart;
mod servers;
mod shapes;
mod soak;
mod store;
mod wire_load;

use clap::Parser;
use std::process::ExitCode;

/// That of the router, so that the constant server is a fair floor.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Measures ringcache. Each benchmark prints a Markdown table.
#[derive(Parser)]
#[command(name = "bench/run.sh")]
enum Benchmark {
    /// Race webdis, nginx and twemproxy, and predixy and memcached's proxy if they are on the path (Debian: wrk webdis redis-server nginx-light memcached nutcracker)
    Race(race::Options),
    /// Race twemproxy with the servers a round trip away (Debian: redis-server memcached nutcracker etcd-server)
    Distance(distance::Options),
    /// Stale reads and old pages after outages and races, beside twemproxy's (Debian: memcached redis-server nutcracker)
    Outages,
    /// Other loads and cluster shapes, each beside the plain one (Debian: wrk)
    Shapes(load::Rounds),
    /// Resident memory, beside memcached's (Debian: memcached)
    Memory,
    /// The memory of collections, the time to build one, and the pauses of the largest (Debian: redis-server)
    Collections,
    /// Time per op as a node grows to 10 million entries, and while a million expire
    Store,
    /// A node's time for a read among 10 million entries, in batches
    Batches {
        /// Also measure another build, whose programs are in this folder
        #[arg(long, value_name = "FOLDER")]
        beside: Option<std::path::PathBuf>,
    },
    /// The library's hit path, beside moka and quick_cache
    Library,
    /// The time to move a million keys, and what it costs clients (Debian: wrk)
    Moving,
    /// The time to save 1 GiB to a state file and to load it, beside Redis (Debian: redis-server)
    Restart,
    /// The time to import a million keys, and to sample ten million (Debian: redis-server)
    OnCall,
    /// How long failures and recoveries take (Debian: etcd-server)
    Failover,
    /// Memory and open files under mixed load with faults
    Soak {
        /// How long to run
        #[arg(long, default_value = "10")]
        minutes: u32,
    },
    /// Replay a trace of keys, and print the hit rate
    Replay(replay::Options),
    /// Serve a constant: the most that actix-web can do
    #[command(hide = true)]
    Constant { address: std::net::SocketAddr, size: usize },
    /// Relay to a server, so that a round trip takes this many microseconds
    #[command(hide = true)]
    Relay { address: std::net::SocketAddr, target: std::net::SocketAddr, micros: u64 },
}

fn main() -> ExitCode {
    match Benchmark::parse() {
        Benchmark::Race(options) => race::run(&options),
        Benchmark::Distance(options) => distance::run(&options),
        Benchmark::Relay { address, target, micros } => {
            relay::serve(address, target, std::time::Duration::from_micros(micros))
        }
        Benchmark::Shapes(rounds) => shapes::run(&rounds),
        Benchmark::Outages => {
            outages::run();
            invalidations::run();
        }
        Benchmark::Batches { beside } => batches::run(beside.as_deref()),
        Benchmark::Memory => memory::run(),
        Benchmark::Collections => collections::run(),
        Benchmark::Store => store::run(),
        Benchmark::Library => library::run(),
        Benchmark::Moving => moving::run(),
        Benchmark::OnCall => on_call::run(),
        Benchmark::Restart => restart::run(),
        Benchmark::Failover => failover::run(),
        Benchmark::Soak { minutes } => soak::run(minutes),
        Benchmark::Constant { address, size } => servers::serve_constant(address, size),
        Benchmark::Replay(options) => {
            if let Err(cause) = replay::run(&options) {
                eprintln!("error: {cause}");
                return ExitCode::from(2);
            }
        }
    }
    ExitCode::SUCCESS
}

fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let mut values = Vec::from_iter(values);
    values.sort_by(f64::total_cmp);
    (values[(values.len() - 1) / 2] + values[values.len() / 2]) / 2.0
}

/// Prints the head of a table whose columns are separated by `|`.
fn heading(columns: &str) {
    println!("\n| {columns} |\n|---|{}", "--:|".repeat(columns.matches('|').count()));
}

fn mebibytes(bytes: u64) -> f64 {
    bytes as f64 / f64::from(1 << 20)
}
