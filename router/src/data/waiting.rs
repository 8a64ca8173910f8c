//! Decides how long an op waits for the cluster to be ready for it, and why the op then fails.
//!
//! An op waits when its node has failed, when the view is changing, or when this router has no
//! lease on the view. It waits in short ticks, and its caller tries again after each.

use super::client::Client;
use super::routes::Routes;
use crate::cluster::Snapshot;
use ringcache_common::error::Error;
use std::time::Duration;
use tokio::time::{Instant, timeout};

/// The longest single wait. After it, the op is tried again even if the snapshot has not changed.
const TICK: Duration = Duration::from_millis(50);

/// How long an op has waited so far, over all its tries.
#[derive(Default)]
pub(super) struct Waited(Duration);

/// The end of a wait that failed its op.
#[derive(Clone, Copy)]
pub(super) struct FailedWait {
    ended_at: Instant,
    /// How long the op had waited by then.
    length: Duration,
}

impl Client {
    /// Returns how long an op counts as having waited before its first retry. `stalled_since` is
    /// when its first try failed or could not be sent, if that has happened.
    ///
    /// A door finishes its ops one after another. An op that was already stalled while an earlier
    /// op waited in vain has in effect shared that wait. If each op began at zero, a read of 100
    /// keys could take 100 times as long to fail as a read of one key.
    pub(super) fn waited_in_line(&self, stalled_since: Option<Instant>) -> Waited {
        match (stalled_since, self.last_failed_wait.get()) {
            (Some(since), Some(wait)) => Waited((wait.ended_at - since).min(wait.length)),
            _ => Waited::default(),
        }
    }

    /// Waits up to one [`TICK`] for a snapshot newer than that of `routes`, and adds the time to
    /// `waited`. Fails at once with [`Error::Unavailable`] if the op should wait no longer.
    pub(super) async fn wait(&self, routes: &Routes, waited: &mut Waited) -> Result<(), Error> {
        if let Some(cause) = self.reason_to_give_up(&routes.snapshot, waited.0) {
            let wait = FailedWait { ended_at: Instant::now(), length: waited.0 };
            self.last_failed_wait.set(Some(wait));
            return Err(Error::Unavailable(cause));
        }
        self.cluster.counters.retries.inc();
        let started = Instant::now();
        // Boxed, because the future of every request would otherwise carry the timer.
        let _ = Box::pin(timeout(TICK, self.cluster.changed(routes.snapshot.version))).await;
        // The upper bound leaves out time for which the router itself was paused.
        waited.0 += started.elapsed().clamp(Duration::from_millis(1), TICK);
        Ok(())
    }

    /// Returns the client's error text if an op that has `waited` this long should fail, or `None`
    /// if the op should go on waiting. An op fails early if it needs a new view and the view is
    /// known to be stuck.
    fn reason_to_give_up(&self, snapshot: &Snapshot, waited: Duration) -> Option<String> {
        let timeout = self.cluster.settings.timeout;
        let is_out_of_time = waited >= 2 * timeout + Duration::from_secs(2);
        let lacks_strict_lease = snapshot.placement.view.strict && !snapshot.is_leased();
        let needs_a_new_view =
            !snapshot.is_healthy() || waited >= timeout && snapshot.has_failed_member();
        let cause = match snapshot.stuck {
            stuck if lacks_strict_lease && (stuck.is_some() || is_out_of_time) => {
                "this router cannot confirm its view with etcd, and is --strict"
            }
            Some(stuck) if needs_a_new_view => return Some(stuck.to_string()),
            _ if !is_out_of_time => return None,
            _ if snapshot.is_leased() => "the key's node is not ready",
            _ => "this router is cut off from etcd and from most nodes, so its view may be old",
        };
        Some(cause.into())
    }
}
