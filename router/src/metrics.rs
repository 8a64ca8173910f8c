//! The Prometheus metrics for the router's own work, such as retries, ejections and moves.

use crate::cluster::rules::LossKind;
use prometheus::{Histogram, HistogramOpts, IntCounter, IntCounterVec, Registry};
use ringcache_common::program::metrics::counters;

/// The router's metrics other than those of client requests. A plain read or write updates none of
/// them, except that each batch is recorded in `batch_ops`.
#[derive(Clone)]
pub struct Counters {
    /// How often a node was ejected from the ring, by the node's name.
    pub ejections: IntCounterVec,
    /// How often an op had to wait before it was tried again.
    pub retries: IntCounter,
    /// The number of ops in each batch that was sent to a node.
    pub batch_ops: Histogram,
    /// How many requests went to origins, by group and result.
    pub loads: IntCounterVec,
    /// How many entries the mover has copied to their new owners.
    pub moved: IntCounter,
    /// How often a whole entry was copied from its primary, because another owner could not apply
    /// just the edit.
    pub whole_copies: IntCounter,
    /// How often a protected group was emptied because it may have lost an index, by group and
    /// cause.
    pub index_losses: IntCounterVec,
}

impl Counters {
    /// Creates the series of `loads` for `group` with the value 0. Prometheus sees no increase in a
    /// series that first appears with the value 1, so an alert would otherwise miss the first
    /// event.
    pub fn init_load_series(&self, group: &str) {
        for result in ["ok", "not_found", "error", "timeout"] {
            self.loads.with_label_values(&[group, result]);
        }
    }

    /// Creates the series of `index_losses` for `group` with the value 0, so that an alert on their
    /// increase sees the first loss.
    pub fn init_loss_series(&self, group: &str) {
        for kind in LossKind::ALL {
            self.index_losses.with_label_values(&[group, kind.name()]);
        }
    }

    /// Creates the metrics, and registers them in `registry`.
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
