//! A read that gets a lease on a miss, or waits for whoever has one. A lease is a permit to load.

use crate::command::Lookup;
use crate::error::Error;
use crate::ids::Permit;
use std::time::Duration;
use tokio::time::{Instant, sleep};

/// The longest that a read waits while others have the lease. It is twice the longest lease.
const MAX_WAIT: Duration = Duration::from_secs(120);
const MAX_PAUSE: Duration = Duration::from_millis(20);

/// How such a read ended.
#[derive(Debug, PartialEq)]
pub enum Leased {
    /// The key has a value.
    Found(Lookup),
    /// It has none, and the reader may fill it.
    Granted(Permit),
}

/// Spaces out the looks of a read that waits.
pub struct Waiting {
    deadline: Instant,
    pause: Duration,
}

impl Waiting {
    /// Begins the wait.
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

    /// Waits until the next look is due.
    pub async fn pause(&mut self) -> Result<(), Error> {
        sleep(self.pause).await;
        self.pause = MAX_PAUSE.min(2 * self.pause);
        self.check()
    }
}
