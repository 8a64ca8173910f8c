//! Puts load on a stack, and measures its CPU time.

use crate::servers::{KEYS, LOAD_CORE, Stack, pinned};
use std::io::Write;

/// How long to measure.
#[derive(clap::Args)]
pub struct Rounds {
    /// Turns that each contender gets
    #[arg(long, default_value = "7", value_parser = clap::value_parser!(u32).range(1..=100))]
    rounds: u32,
    /// The length of a turn
    #[arg(long, default_value = "1", value_parser = clap::value_parser!(u32).range(1..=60))]
    seconds: u32,
}

impl Rounds {
    /// Gives `count` contenders their turns in rotation, and returns the samples of each.
    pub fn interleave(
        &self,
        count: usize,
        turn: impl Fn(usize, u32) -> Sample,
    ) -> Vec<Vec<Sample>> {
        let mut samples = vec![Vec::new(); count];
        for _ in 0..self.rounds {
            (0..count).for_each(|contender| samples[contender].push(turn(contender, self.seconds)));
        }
        samples
    }
}

/// One turn. Times are in microseconds.
#[derive(Clone, Copy, Debug, Default)]
pub struct Sample {
    /// Server CPU time for each request, or for each key of a batch.
    pub cpu: f64,
    pub per_second: f64,
    pub p50: f64,
    pub p99: f64,
}

/// What wrk sends.
#[derive(Clone, Copy)]
pub struct Load {
    pub connections: u32,
    pub keys: usize,
    pub write_share: f64,
    pub zipf: f64,
    pub large_share: f64,
}

pub const READS: Load =
    Load { connections: 64, keys: KEYS, write_share: 0.0, zipf: 0.0, large_share: 0.0 };
pub const WRITES: Load = Load { write_share: 1.0, ..READS };

impl Load {
    /// Any error or miss fails the benchmark.
    pub fn on(self, stack: &Stack, seconds: u32) -> Sample {
        let Self { connections, keys, write_share, zipf, large_share } = self;
        let mut script = tempfile::NamedTempFile::new().unwrap();
        script.write_all(include_bytes!("load.lua")).unwrap();
        let (before, after) = stack.paths[usize::from(write_share == 1.0)];
        let mut wrk =
            pinned(LOAD_CORE, "wrk", &format!("-t1 -c{connections} -d{seconds}s --timeout 10s -s"));
        wrk.arg(script.path()).args([&format!("http://{}", stack.address), "--", before, after]);
        wrk.args(
            [keys as f64, write_share, 100.0, zipf, large_share].map(|number| number.to_string()),
        );

        let cpu = stack.cpu_time();
        let output = wrk.output().unwrap();
        let (cpu, report) = (stack.cpu_time() - cpu, String::from_utf8_lossy(&output.stdout));
        let line = report
            .lines()
            .find_map(|line| line.strip_prefix("result "))
            .unwrap_or_else(|| panic!("{output:?}"));
        let numbers: Vec<f64> = line.split(' ').map(|number| number.parse().unwrap()).collect();
        let [requests, errors, micros, p50, p99] = numbers[..] else { panic!("{report}") };
        assert!(errors == 0.0 && requests > 0.0, "{}: {report}", stack.name);
        Sample { cpu: cpu / requests, per_second: requests / micros * 1e6, p50, p99 }
    }
}

/// Keeps this process's own threads off the servers' core.
pub fn move_to_load_core() {
    let pinned = std::process::Command::new("taskset")
        .args(["-pc", LOAD_CORE, &std::process::id().to_string()])
        .output();
    assert!(pinned.is_ok_and(|output| output.status.success()), "this needs taskset and two cores");
}
