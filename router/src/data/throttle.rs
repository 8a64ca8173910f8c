//! Decides how long the mover rests after each chunk of entries. The rest is proportional to the
//! load from clients, so an idle cluster moves data at full speed. Nothing here does I/O.

use std::time::Duration;
use tokio::time::Instant;

/// The client ops a second at and above which the mover rests the most.
const FULL_LOAD: f64 = 10_000.0;
/// At [`FULL_LOAD`], the mover rests this many times as long as it works.
const REST_AT_FULL_LOAD: f64 = 7.0;
/// Rests shorter than this are saved up and taken together, since a timer would make each of them
/// far longer.
const SHORTEST_REST: Duration = Duration::from_millis(5);
/// A longer rest is cut to this length.
const LONGEST_REST: Duration = Duration::from_secs(1);

/// Two running counts of the work done for clients, in units of one small op. Either count can miss
/// some of the load, so the throttle goes by the count that has risen more.
#[derive(Clone, Copy)]
pub struct ClientWork {
    /// The work that this router has sent to all nodes.
    pub of_this_router: u64,
    /// The work of all routers, as estimated from the count of one node.
    pub of_all_routers: u64,
}

#[derive(Default)]
pub struct Throttle {
    previous_chunk: Option<ChunkEnd>,
    /// The rest that is due and has not been taken.
    saved_up: Duration,
}

/// When the work on a chunk ended, and the counts at that time.
struct ChunkEnd {
    time: Instant,
    work: ClientWork,
}

impl Throttle {
    /// Returns the rest to take after a chunk on which the mover worked from `began` to `ended`, or
    /// `None` if the mover should go on at once. The first chunk only sets the starting counts.
    pub fn after_chunk(
        &mut self,
        began: Instant,
        ended: Instant,
        work: ClientWork,
    ) -> Option<Duration> {
        let previous = self.previous_chunk.replace(ChunkEnd { time: ended, work })?;
        let ops = u64::max(
            work.of_this_router.saturating_sub(previous.work.of_this_router),
            work.of_all_routers.saturating_sub(previous.work.of_all_routers),
        );
        let ops_at_full_load = (ended - previous.time).as_secs_f64() * FULL_LOAD;
        // From 0 for an idle cluster to 1 at full load and above.
        let load = ops as f64 / ops_at_full_load.max(ops as f64).max(1.0);
        self.saved_up += (ended - began).mul_f64(REST_AT_FULL_LOAD * load);
        if self.saved_up < SHORTEST_REST {
            return None;
        }
        Some(std::mem::take(&mut self.saved_up).min(LONGEST_REST))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Returns the factor by which rests slow down a thousand chunks of 2 ms each. `ops_a_second`
    /// has the load of this router, and the load of all routers.
    fn slowdown(ops_a_second: [f64; 2]) -> f64 {
        let start = Instant::now();
        let chunk_time = Duration::from_millis(2);
        let mut throttle = Throttle::default();
        let mut now = start;
        for _ in 0..1000 {
            let ended = now + chunk_time;
            let [of_this_router, of_all_routers] =
                ops_a_second.map(|rate| (rate * (ended - start).as_secs_f64()) as u64);
            let work = ClientWork { of_this_router, of_all_routers };
            now = ended + throttle.after_chunk(now, ended, work).unwrap_or_default();
        }
        ((now - start).div_duration_f64(1000 * chunk_time) * 10.0).round() / 10.0
    }

    #[test]
    fn the_mover_rests_in_proportion_to_the_load_that_either_count_shows() {
        assert_eq!(
            [[0.0; 2], [100.0; 2], [5000.0; 2], [1e6; 2]].map(slowdown),
            [1.0, 1.1, 4.5, 8.0]
        );
        assert_eq!([[1e6, 0.0], [0.0, 1e6]].map(slowdown), [8.0; 2]);
    }
}
