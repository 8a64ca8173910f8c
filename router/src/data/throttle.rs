//! How long the mover rests, which is in proportion to the clients' load. Nothing here does I/O.

use std::time::Duration;
use tokio::time::Instant;

/// At this many client ops a second and above, the mover rests the most.
const FULL_LOAD: f64 = 10_000.0;
/// It then rests this many times as long as it works.
const MOST_REST: f64 = 7.0;
/// Shorter rests are saved up, since a timer would make them far longer.
const SHORTEST: Duration = Duration::from_millis(5);
const LONGEST: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Throttle {
    /// When the step before ended, and the counts then.
    last_step: Option<(Instant, [u64; 2])>,
    saved_up: Duration,
}

impl Throttle {
    /// The rest to take after a step. `client_work` has two running counts of the clients' ops, of
    /// which the one that has risen more is believed.
    pub fn after_step(
        &mut self,
        began: Instant,
        ended: Instant,
        client_work: [u64; 2],
    ) -> Option<Duration> {
        let (last_ended, before) = self.last_step.replace((ended, client_work))?;
        let ops =
            client_work.iter().zip(before).map(|(now, then)| now.saturating_sub(then)).max()?;
        let ops_at_full_load = (ended - last_ended).as_secs_f64() * FULL_LOAD;
        let load = ops as f64 / ops_at_full_load.max(ops as f64).max(1.0);
        self.saved_up += (ended - began).mul_f64(MOST_REST * load);
        (self.saved_up >= SHORTEST).then(|| std::mem::take(&mut self.saved_up).min(LONGEST))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How many times as long a thousand steps of 2 ms take, with this router's and the nodes' loads.
    fn slowdown(ops_a_second: [f64; 2]) -> f64 {
        let (start, step, mut throttle) =
            (Instant::now(), Duration::from_millis(2), Throttle::default());
        let mut now = start;
        for _ in 0..1000 {
            let work = ops_a_second.map(|rate| (rate * (now + step - start).as_secs_f64()) as u64);
            now += step + throttle.after_step(now, now + step, work).unwrap_or_default();
        }
        ((now - start).div_duration_f64(1000 * step) * 10.0).round() / 10.0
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
