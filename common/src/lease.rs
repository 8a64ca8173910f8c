//! The parts of a leased read that the router and the node share.
//!
//! When a leased read misses, the client gets a *lease*: a permit to load the value and fill the
//! key. If another client has the lease already, the read waits, and checks the key again at
//! intervals.

use crate::command::Lookup;
use crate::error::Error;
use crate::ids::Permit;
use std::time::Duration;
use tokio::time::{Instant, sleep};

/// A read fails once it has waited this long while other clients have the lease. This is twice the
/// longest lease.
const MAX_WAIT: Duration = Duration::from_secs(120);
/// The pause between two checks starts at 1 ms, and doubles up to this.
const MAX_PAUSE: Duration = Duration::from_millis(20);

/// How a leased read ended.
#[derive(Debug, PartialEq)]
pub enum Leased {
    /// The key has a value.
    Found(Lookup),
    /// The key has no value, and the reader may fill it with this permit.
    Granted(Permit),
}

/// The deadline and the backoff of a read that waits for another client's lease to end.
pub struct Waiting {
    deadline: Instant,
    /// The length of the next pause.
    pause: Duration,
}

impl Waiting {
    /// Starts the wait. The deadline counts from this call.
    pub fn begin() -> Self {
        Self { deadline: Instant::now() + MAX_WAIT, pause: Duration::from_millis(1) }
    }

    /// Fails if the read has waited for too long.
    pub fn check(&self) -> Result<(), Error> {
        if Instant::now() < self.deadline {
            return Ok(());
        }
        let cause =
            format!("other readers have had the lease for {MAX_WAIT:?}, and stored nothing");
        Err(Error::Unavailable(cause))
    }

    /// Sleeps until the key should be checked again. Fails if the read has then waited for too
    /// long.
    pub async fn pause(&mut self) -> Result<(), Error> {
        sleep(self.pause).await;
        self.pause = MAX_PAUSE.min(2 * self.pause);
        self.check()
    }
}
