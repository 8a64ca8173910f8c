//! The router's own counters.

use crate::cluster::rules::LossKind;
use prometheus::{Histogram, HistogramOpts, IntCounter, IntCounterVec, Registry};
use ringcache_common::program::metrics::counters;

/// What the router counts besides requests. None of it is touched by a plain read or write.
#[derive(Clone)]
pub struct Counters {
    /// Ejections, by node.
    pub ejections: IntCounterVec,
    /// Waits before an op was tried again.
    pub retries: IntCounter,
    /// The ops in each batch.
    pub batch_ops: Histogram,
    /// Requests to origins, by group and result.
    pub loads: IntCounterVec,
    /// Entries that the mover copied.
    pub moved: IntCounter,
    /// Entries that were fetched whole for an owner that had fallen behind.
    pub whole_copies: IntCounter,
    /// Emptyings of protected groups, by group and cause.
    pub index_losses: IntCounterVec,
}

impl Counters {
    /// Starts a group's counts of loads at 0, so that an alert on their increase sees the first.
    pub fn expect_loads(&self, group: &str) {
        for result in ["ok", "not_found", "error", "timeout"] {
            self.loads.with_label_values(&[group, result]);
        }
    }

    /// The same for a protected group's counts of losses.
    pub fn expect_losses(&self, group: &str) {
        for kind in LossKind::ALL {
            self.index_losses.with_label_values(&[group, kind.name()]);
        }
    }

    /// Registers them all.
    pub fn new(registry: &Registry) -> prometheus::Result<Self> {
        let counter = |name, help| {
            Ok::<_, prometheus::Error>(
                counters(registry, name, help, &[])?.with_label_values::<&str>(&[]),
            )
        };
        let options =
            HistogramOpts::new("ringcache_batch_ops", "Ops in each batch sent to a node.");
        let batch_ops =
            Histogram::with_opts(options.buckets(prometheus::exponential_buckets(1.0, 2.0, 11)?))?;
        registry.register(Box::new(batch_ops.clone()))?;
        Ok(Self {
            ejections: counters(
                registry,
                "ejections_total",
                "Times that a node left the ring.",
                &["node"],
            )?,
            retries: counter("retries_total", "Waits before an op was tried again.")?,
            batch_ops,
            loads: counters(
                registry,
                "origin_loads_total",
                "Requests to origins.",
                &["group", "result"],
            )?,
            moved: counter("moved_entries_total", "Entries copied between nodes.")?,
            whole_copies: counter(
                "whole_copies_total",
                "Entries that were copied whole, since an owner could not follow a write.",
            )?,
            index_losses: counters(
                registry,
                "index_losses_total",
                "Times that a protected group was emptied, since it may have lost an index.",
                &["group", "cause"],
            )?,
        })
    }
}
