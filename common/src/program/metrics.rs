//! Counts requests and their latency, and writes all metrics in the text format of Prometheus.
//!
//! Each door counts in a [`Tally`] of its own on each thread. The tallies are added to the shared
//! metrics only when somebody reads those.

use super::Shared;
use crate::error::Error;
use crate::link::Stats;
use parking_lot::Mutex;
use prometheus::core::Metric;
use prometheus::local::LocalHistogram;
use prometheus::{GaugeVec, HistogramOpts, HistogramVec, IntCounterVec, Opts, Registry};
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

/// The upper bounds of the latency buckets, in seconds.
pub const LATENCY_BOUNDS: [f64; 16] = [
    0.00005, 0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0,
    2.5, 10.0,
];

/// The door that a request came by.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    /// HTTP, on `--port`. A router's link to a node also counts as HTTP.
    Http,
    /// The Redis protocol, on `--redis-port`.
    Redis,
    /// The memcached protocols, on `--memcached-port`.
    Memcached,
}

impl Protocol {
    /// Every protocol, in the order of their discriminants.
    pub const ALL: [Self; 3] = [Self::Http, Self::Redis, Self::Memcached];

    /// Returns the protocol's name, as the metrics and the lists of clients show it.
    pub fn name(self) -> &'static str {
        ["http", "redis", "memcached"][self as usize]
    }
}

/// The kind of a request, which is its `operation` label in the metrics.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation {
    /// A read of one key.
    Get,
    /// A write of one key.
    Set,
    /// A delete of one key.
    Delete,
    /// An increment.
    Incr,
    /// A change of expiry.
    Touch,
    /// A batch, transaction or script on the router, or a router's batch on a node.
    Batch,
    /// Anything that is not cache traffic.
    Other,
}

/// The label of each [`Operation`], in the order of the variants. `Other` must stay last, since the
/// operations before it are summed as the cache traffic.
const OPERATIONS: [&str; 7] = ["get", "set", "delete", "incr", "touch", "batch", "other"];
/// The label of each [`Ending`], in the order of the variants.
const RESULTS: [&str; 6] = ["ok", "miss", "conflict", "rejected", "unavailable", "error"];

/// How a request ended, which is its `result` label in the metrics.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
// An ending is part of errors on the fast path. As a whole word, it lets their results be moved
// in whole words, which is faster.
#[repr(u64)]
pub enum Ending {
    /// The request was carried out.
    Ok,
    /// The key, or whatever else the request asked for, does not exist.
    Miss,
    /// The request's condition failed, or the request does not suit the key's value.
    Conflict,
    /// The request was malformed, too large or not allowed.
    Rejected,
    /// The request failed for a reason that may pass, such as overload or a node that is down.
    Unavailable,
    /// An origin failed or timed out, or the server had an internal error.
    Error,
}

impl From<&Error> for Ending {
    fn from(error: &Error) -> Self {
        match error {
            Error::Invalid(_) | Error::TooLarge(_) => Self::Rejected,
            Error::NotFound(_) => Self::Miss,
            Error::Conflict(_) => Self::Conflict,
            Error::Overloaded(_) | Error::Unavailable(_) | Error::InDoubt => Self::Unavailable,
            Error::OriginFailed(_) | Error::OriginTimedOut(_) => Self::Error,
        }
    }
}

struct Counts {
    protocol: Protocol,
    requests: [[u64; RESULTS.len()]; OPERATIONS.len()],
    latency: [LocalHistogram; OPERATIONS.len()],
}

/// The counts of one door on one thread, since they were last collected. Because each thread has
/// its own, the threads do not contend for a cache line when they count requests.
pub struct Tally(Arc<Mutex<Counts>>);

impl Tally {
    /// Counts one request, which was answered in the time `took`.
    pub fn record(&self, operation: Operation, ending: Ending, took: Duration) {
        self.record_all([(operation, ending)], took);
    }

    /// Counts requests that were answered together. Each is recorded with the latency `took`.
    pub fn record_all(
        &self,
        requests: impl IntoIterator<Item = (Operation, Ending)>,
        took: Duration,
    ) {
        let (mut counts, seconds) = (self.0.lock(), took.as_secs_f64());
        for (operation, ending) in requests {
            counts.requests[operation as usize][ending as usize] += 1;
            counts.latency[operation as usize].observe(seconds);
        }
    }
}

/// The metrics of a server.
pub struct Metrics {
    /// The registry to which a program adds its own metrics.
    pub registry: Registry,
    requests: IntCounterVec,
    by_protocol: IntCounterVec,
    latency: HistogramVec,
    tallies: Mutex<Vec<Tally>>,
}

impl Metrics {
    pub(super) fn new() -> prometheus::Result<Self> {
        let registry = Registry::new();
        let help = "Requests answered.";
        let requests = counters(&registry, "requests_total", help, &["operation", "result"])?;
        let labels = ["protocol", "operation", "result"];
        let by_protocol =
            counters(&registry, "protocol_requests_total", "The same, by door.", &labels)?;
        let options = HistogramOpts::new("ringcache_request_duration_seconds", "Time to answer.");
        let latency = HistogramVec::new(options.buckets(LATENCY_BOUNDS.into()), &["operation"])?;
        registry.register(Box::new(latency.clone()))?;
        Ok(Self { registry, requests, by_protocol, latency, tallies: Mutex::default() })
    }

    /// Makes the tally for one door on the current thread.
    pub fn tally(&self, protocol: Protocol) -> Tally {
        let latency = OPERATIONS.map(|name| self.latency.with_label_values(&[name]).local());
        let counts = Counts { protocol, requests: Default::default(), latency };
        let counts = Arc::new(Mutex::new(counts));
        self.tallies.lock().push(Tally(counts.clone()));
        Tally(counts)
    }

    /// Moves the counts of all tallies into the shared metrics.
    fn collect(&self) {
        for tally in self.tallies.lock().iter() {
            let mut counts = tally.0.lock();
            counts.latency.iter().for_each(LocalHistogram::flush);
            for (operation, row) in OPERATIONS.iter().zip(std::mem::take(&mut counts.requests)) {
                for (result, count) in RESULTS.iter().zip(row) {
                    self.requests.with_label_values(&[operation, result]).inc_by(count);
                    let labels = [counts.protocol.name(), operation, result];
                    self.by_protocol.with_label_values(&labels).inc_by(count);
                }
            }
        }
    }

    /// Returns how many cache requests have been answered so far, for each protocol that has a
    /// door. [`Operation::Other`] is not counted.
    pub fn requests_by_protocol(&self) -> BTreeMap<&'static str, u64> {
        self.collect();
        let total = |protocol: &str| {
            let by_result = |operation| {
                RESULTS.map(|result| {
                    self.by_protocol.with_label_values(&[protocol, operation, result]).get()
                })
            };
            OPERATIONS[..Operation::Other as usize].iter().copied().flat_map(by_result).sum()
        };
        let open: BTreeSet<_> =
            self.tallies.lock().iter().map(|tally| tally.0.lock().protocol.name()).collect();
        open.into_iter().map(|protocol| (protocol, total(protocol))).collect()
    }

    /// Returns how many cache requests have been answered so far, and for each of
    /// [`LATENCY_BOUNDS`] how many of those took no longer. [`Operation::Other`] is not counted.
    pub fn traffic(&self) -> (u64, [u64; LATENCY_BOUNDS.len()]) {
        self.collect();
        let (mut total, mut within) = (0, [0; LATENCY_BOUNDS.len()]);
        for operation in &OPERATIONS[..Operation::Other as usize] {
            let metric = self.latency.with_label_values(&[operation]).metric();
            total += metric.get_histogram().get_sample_count();
            for (sum, bucket) in within.iter_mut().zip(metric.get_histogram().get_bucket()) {
                *sum += bucket.cumulative_count();
            }
        }
        (total, within)
    }
}

/// Registers a family of counters called `ringcache_<name>`.
pub fn counters(
    registry: &Registry,
    name: &str,
    help: &str,
    labels: &[&str],
) -> prometheus::Result<IntCounterVec> {
    let family = IntCounterVec::new(Opts::new(name, help).namespace("ringcache"), labels)?;
    registry.register(Box::new(family.clone()))?;
    Ok(family)
}

/// Registers a family of gauges called `ringcache_<name>`.
pub fn gauges(
    registry: &Registry,
    name: &str,
    help: &str,
    labels: &[&str],
) -> prometheus::Result<GaugeVec> {
    let family = GaugeVec::new(Opts::new(name, help).namespace("ringcache"), labels)?;
    registry.register(Box::new(family.clone()))?;
    Ok(family)
}

/// Registers a gauge called `ringcache_<name>` that has no labels.
pub fn gauge(registry: &Registry, name: &str, help: &str, value: f64) -> prometheus::Result<()> {
    gauges(registry, name, help, &[])?.with_label_values::<&str>(&[]).set(value);
    Ok(())
}

/// Registers the hits, misses, sizes and other figures of each group, labelled by its name.
pub fn group_metrics(
    registry: &Registry,
    groups: &BTreeMap<String, Stats>,
) -> prometheus::Result<()> {
    let counters = |name, help| counters(registry, name, help, &["group"]);
    let gauges = |name, help| gauges(registry, name, help, &["group"]);
    let hits = counters("hits_total", "Reads that found a value.")?;
    let misses = counters("misses_total", "Reads that found none.")?;
    let evictions = counters("evictions_total", "Entries removed to make room.")?;
    let expired = counters("expired_total", "Entries whose time ran out.")?;
    let items = gauges("items", "Entries held.")?;
    let used = gauges("used_bytes", "Memory of the entries.")?;
    let capacity = gauges("capacity_bytes", "Bound on the memory of the entries.")?;
    for (group, stats) in groups {
        let group = &[group];
        hits.with_label_values(group).inc_by(stats.hits);
        misses.with_label_values(group).inc_by(stats.misses);
        evictions.with_label_values(group).inc_by(stats.evictions);
        expired.with_label_values(group).inc_by(stats.expired);
        items.with_label_values(group).set(stats.items as f64);
        used.with_label_values(group).set(stats.used_bytes as f64);
        capacity.with_label_values(group).set(stats.capacity_bytes as f64);
    }
    Ok(())
}

impl Shared {
    /// Returns all metrics in the text format of Prometheus. `register_current` adds the figures
    /// that the program works out afresh for each scrape, to a registry that lasts for this scrape.
    pub fn scrape(
        &self,
        register_current: impl FnOnce(&Registry) -> prometheus::Result<()>,
    ) -> prometheus::Result<String> {
        self.metrics.collect();
        let scraped = Registry::new();
        let help = "Memory held by request and reply bodies.";
        gauge(&scraped, "in_flight_bytes", help, self.budget.used() as f64)?;
        gauge(
            &scraped,
            "connections",
            "Open client connections.",
            self.clients.open_count() as f64,
        )?;
        let help = "The most client connections that are served.";
        gauge(&scraped, "max_connections", help, self.connection_limit.served as f64)?;
        register_current(&scraped)?;
        let families = [self.metrics.registry.gather(), scraped.gather()].concat();
        prometheus::TextEncoder::new().encode_to_string(&families)
    }
}
