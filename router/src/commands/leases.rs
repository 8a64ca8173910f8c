//! A read that gets a lease on a miss. Only a write with that lease, and no delete before it, fills the key.
//!
//! A lease is the permit that a router gets in order to load from an origin, handed on to the client.

use super::{Commands, Request};
use crate::group::Group;
use ringcache_common::command::{Lookup, unexpected};
use ringcache_common::error::Error;
use ringcache_common::key::Key;
pub use ringcache_common::lease::Leased;
use ringcache_common::lease::Waiting;
use ringcache_common::link::{Action, Op, Outcome};
use std::rc::Rc;
use std::time::Duration;

impl Commands {
    /// Reads a string. On a miss it gets a lease for `term`, or waits for whoever has one.
    pub async fn lease(
        &self,
        group: &Rc<Group>,
        key: Key,
        term: Duration,
    ) -> Result<Leased, Error> {
        let (ask, mut waiting) =
            (group.op(key.clone(), Action::AskToLoad { term }), Waiting::begin());
        loop {
            // With an origin this is never a miss, since the router loads the key itself.
            match self.run(group, key.clone(), Request::Get).await?.into_lookup()? {
                Lookup::Miss => {}
                found => return Ok(Leased::Found(found)),
            }
            match self.ask_until_not_held(&ask, &mut waiting).await? {
                Outcome::PermitGranted(permit) => return Ok(Leased::Granted(permit)),
                Outcome::Found(entry) => return Ok(Leased::Found(entry.into())),
                // The value is large, or the group has had an origin: the next read will tell.
                Outcome::NeedsRoom { .. } | Outcome::KnownAbsent => waiting.pause().await?,
                other => return Err(unexpected(&other)),
            }
        }
    }

    /// One of the reads that wait for a lease keeps asking the node, and wakes the others when that
    /// lease is over. Each of those then asks for itself, so none gets an answer from before its start.
    async fn ask_until_not_held(&self, ask: &Op, waiting: &mut Waiting) -> Result<Outcome, Error> {
        let client = &self.loader.client;
        let mut answer = client.write(ask.clone()).await?;
        while let Outcome::PermitHeld(permit) = answer {
            waiting.check()?;
            let (waiter, watcher) =
                self.cache.lease_watchers.join_or_start(&(permit, ask.key.clone()));
            if watcher.is_none() {
                waiter.wait().await;
                answer = client.write(ask.clone()).await?;
            }
            while watcher.is_some() && answer == Outcome::PermitHeld(permit) {
                waiting.pause().await?;
                answer = client.write(ask.clone()).await?;
            }
        }
        Ok(answer)
    }
}
