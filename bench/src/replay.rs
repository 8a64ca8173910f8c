//! Replays a trace: read each key, and store it on a miss.

use crate::store::{self, START, node};
use crate::{heading, servers};
use ringcache_common::key::{Key, escape};
use ringcache_common::link::{Action, Control, Message, Op, Outcome, Route, Status};
use ringcache_common::units::{format_size, parse_size};
use ringcache_node::Node;
use ringcache_tests::{Client, Program};
use std::collections::HashMap;
use std::io::{BufRead, BufReader, Read};
use std::path::PathBuf;

#[derive(clap::Args)]
#[group(skip)]
#[command(group = clap::ArgGroup::new("size").required(true))]
pub struct Options {
    /// One key a line, optionally with a size after a space, tab or comma; - is standard input
    trace: PathBuf,
    /// Capacities to try, such as 64MiB,1GiB
    #[arg(long, group = "size", value_delimiter = ',', value_parser = parse_size)]
    capacity: Vec<u64>,
    /// Numbers of entries to try instead, ignoring all sizes
    #[arg(long, group = "size", value_delimiter = ',', value_parser = clap::value_parser!(u32).range(1..))]
    entries: Vec<u32>,
    /// The size of a value for which the trace gives none
    #[arg(long, default_value = "100", value_parser = parse_size)]
    value_size: u64,
    /// Go over HTTP to a real node with this many threads, which is slower
    #[arg(long, value_parser = clap::value_parser!(u16).range(1..=64))]
    threads: Option<u16>,
}

/// A node in this process, or a real one with a connection for each of its threads.
enum Cache {
    Here(Box<Node>),
    OverHttp { _node: Program, clients: Vec<Client> },
}

fn set(key: &Key, size: usize) -> Op {
    store::op(key.clone(), store::set(vec![0; size].into()))
}

impl Cache {
    fn new(capacity: u64, threads: Option<u16>) -> Self {
        let Some(threads) = threads else { return Self::Here(node(capacity).into()) };
        let flags = format!("--capacity {capacity} --threads {threads} --max-value 1GiB");
        let node = servers::ours("0,1", "node", &flags);
        Self::OverHttp { clients: (0..threads).map(|_| node.client()).collect(), _node: node }
    }

    /// Reads a key, and returns whether it was a hit. On a miss it stores `size` bytes.
    fn access(&mut self, key: &Key, size: usize) -> bool {
        match self {
            Self::Here(node) => {
                let outcome = node.run_direct(store::op(key.clone(), Action::GET), START);
                let is_hit = matches!(outcome, Outcome::Found(_));
                if !is_hit {
                    node.run_direct(set(key, size), START);
                }
                is_hit
            }
            Self::OverHttp { clients, .. } => {
                let path = format!("/cache/{}", escape(key.as_bytes()));
                // Each connection is served by another thread.
                clients.rotate_left(1);
                let is_hit = clients[0].get(&path).status == 200;
                if !is_hit {
                    clients[0].post(&path, vec![0; size]);
                }
                is_hit
            }
        }
    }

    /// The hit rates that a node in this process estimates for half, twice and four times its capacity.
    fn estimates(&self) -> Option<String> {
        let Self::Here(node) = self else { return None };
        let question = Control { wants_stats: true, ..Control::default() }.encode();
        let answer = node.handle(Route::Control, &question.into(), START).ok()?;
        let sizing = Status::decode(&answer.into()).ok()?.sizing?;
        let rates = sizing.hit_rates().into_iter().filter(|&(multiple, _)| multiple != 1.0);
        Some(Vec::from_iter(rates.map(|(_, rate)| format!("{:.2}%", 100.0 * rate))).join(", "))
    }
}

/// A line's key, and its size if it has one.
fn parse_line(line: &[u8]) -> Result<(Key, Option<usize>), String> {
    if line.contains(&0) {
        return Err("this is not plain text: unpack it, or save it as UTF-8".into());
    }
    let sized = line.iter().rposition(|byte| b" \t,".contains(byte)).and_then(|at| {
        let size = str::from_utf8(&line[at + 1..]).ok()?.parse::<u64>().ok()?;
        let key = line[..at].trim_ascii_end();
        Some((key.strip_suffix(b",").unwrap_or(key), Some(size)))
    });
    match sized.unwrap_or((line, None)) {
        (_, Some(size)) if size > 1 << 30 => Err(format!("the size {size} is over 1GiB")),
        (key, size) => Ok((
            Key::new(key.to_vec()).map_err(|error| error.to_string())?,
            size.map(|size| size as usize),
        )),
    }
}

pub fn run(options: &Options) -> Result<(), String> {
    let path = options.trace.display();
    let source: Box<dyn Read> = match options.trace.to_str() {
        Some("-") => Box::new(std::io::stdin()),
        _ => Box::new(
            std::fs::File::open(&options.trace).map_err(|error| format!("{path}: {error}"))?,
        ),
    };
    // To count entries, each key becomes a number of one width, with an empty value.
    let (mut numbers, numbered) =
        (HashMap::new(), |n: usize| Key::new(n.to_le_bytes().to_vec()).unwrap());
    let probe = node(1 << 20);
    probe.run_direct(set(&numbered(0), 0), START);
    let counted = options.entries.iter().map(|&count| {
        (format!("{count} entries"), u64::from(count) * probe.stats(START).used_bytes)
    });
    let sizes = options.capacity.iter().map(|&bytes| (format_size(bytes), bytes)).chain(counted);
    let mut caches: Vec<_> =
        sizes.map(|(name, bytes)| (name, Cache::new(bytes, options.threads), 0u64)).collect();

    let mut requests = 0u64;
    for (number, line) in (1u64..).zip(BufReader::new(source).split(b'\n')) {
        let line = line.map_err(|error| format!("{path}: {error}"))?;
        let line = line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&line).trim_ascii();
        if line.is_empty() {
            continue;
        }
        let (mut key, mut size) =
            parse_line(line).map_err(|cause| format!("{path}:{number}: {cause}"))?;
        if !options.entries.is_empty() {
            let next = numbers.len();
            (key, size) = (numbered(*numbers.entry(key).or_insert(next)), Some(0));
        }
        requests += 1;
        for (_, cache, hits) in &mut caches {
            *hits += u64::from(
                cache.access(&key, size.unwrap_or(options.value_size.min(1 << 30) as usize)),
            );
        }
    }
    if requests == 0 {
        return Err(format!("{path} has no keys"));
    }
    heading(
        "cache | requests | hits | hit rate | estimated for half, twice and four times the size",
    );
    for (name, cache, hits) in caches {
        println!(
            "| {name} | {requests} | {hits} | {:.2}% | {} |",
            100.0 * hits as f64 / requests as f64,
            cache.estimates().unwrap_or_default()
        );
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_size_is_a_number_after_the_last_separator() {
        let cases = [
            ("42", "42", None),
            ("a b", "a b", None),
            ("a b\t7", "a b", Some(7)),
            ("1,0", "1", Some(0)),
            ("k, 9", "k", Some(9)),
        ];
        for (line, key, size) in cases {
            assert_eq!(parse_line(line.as_bytes()), Ok((Key::new(key).unwrap(), size)));
        }
    }

    #[test]
    fn a_miss_stores_the_key_and_evicts_the_least_recently_used() {
        let mut cache = Cache::new(2 * 52, None);
        let hits =
            ["a", "b", "a", "c", "a", "b"].map(|key| cache.access(&Key::new(key).unwrap(), 0));
        assert_eq!(hits, [false, false, true, false, true, false]);
    }
}
