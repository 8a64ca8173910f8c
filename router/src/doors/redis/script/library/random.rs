//! `math.random` and `math.randomseed`.
//!
//! Redis uses the generator of C's `lrand48`, and so does this module. A script that sets a seed
//! thus gets the same numbers as it would in Redis.

use crate::doors::redis::script::numbers::to_int;
use mlua::{Error, Result, Variadic};
use std::cell::Cell;

/// The 48 bits of the generator's state. They are `None` at the start of each run of a script.
/// Unless the script sets a seed, its first call of `math.random` picks a state at random.
#[derive(Default)]
pub struct Random(Cell<Option<u64>>);

impl Random {
    /// Forgets the state, so that one run's seed has no effect on the next run.
    pub fn reset(&self) {
        self.0.set(None);
    }

    /// `math.randomseed`, which sets the state as `srand48` does.
    pub fn seed(&self, seed: f64) -> Result<()> {
        self.0.set(Some(u64::from(to_int(seed) as u32) << 16 | 0x330e));
        Ok(())
    }

    /// `math.random`. With no bounds, returns a fraction from 0 up to 1. Otherwise returns a whole
    /// number from the lower bound, which is 1 by default, to the upper bound inclusive.
    pub fn next(&self, bounds: Variadic<f64>) -> Result<f64> {
        let state = self.0.get().unwrap_or_else(|| fastrand::u64(..));
        let state = state.wrapping_mul(0x5_deec_e66d).wrapping_add(11) % (1 << 48);
        self.0.set(Some(state));
        let fraction = f64::from((state >> 17) as i32 % i32::MAX) / f64::from(i32::MAX);
        let (low, high) = match bounds[..] {
            [] => return Ok(fraction),
            [high] => (1, to_int(high)),
            [low, high] => (to_int(low), to_int(high)),
            _ => return Err(Error::runtime("wrong number of arguments")),
        };
        if low > high {
            return Err(Error::runtime("bad argument to 'random' (interval is empty)"));
        }
        let count = high.wrapping_sub(low).wrapping_add(1);
        Ok((fraction * f64::from(count)).floor() + f64::from(low))
    }
}
