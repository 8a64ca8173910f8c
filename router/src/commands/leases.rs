//! Reads a key, and on a miss gives the client a *lease*: the right to fill that key for some time.
//!
//! A write that names the lease is stored only if nobody has written or deleted the key since the
//! lease was granted. A lease is the same permit that a router gets in order to load a key from an
//! origin, handed on to the client.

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
    /// Reads a string. On a miss, returns a lease that lasts for `term`. If another client has the
    /// lease, waits until that client stores a value or its lease ends, and fails if that takes too
    /// long.
    pub async fn lease(
        &self,
        group: &Rc<Group>,
        key: Key,
        term: Duration,
    ) -> Result<Leased, Error> {
        let ask_op = group.op(key.clone(), Action::AskToLoad { term });
        let mut waiting = Waiting::begin();
        loop {
            // In a group with an origin this is never a miss, since the router loads the key
            // itself.
            match self.run(group, key.clone(), Request::Get).await?.into_lookup()? {
                Lookup::Miss => {}
                found => return Ok(Leased::Found(found)),
            }
            match self.ask_until_lease_is_free(&ask_op, &mut waiting).await? {
                Outcome::PermitGranted(permit) => return Ok(Leased::Granted(permit)),
                Outcome::Found(entry) => return Ok(Leased::Found(entry.into())),
                // Either a value has been stored that is too large for this reply, or the node
                // still has a "not found" from an origin that the group had. Read again after a
                // pause.
                Outcome::OverReplyLimit { .. } | Outcome::KnownAbsent => waiting.pause().await?,
                other => return Err(unexpected(&other)),
            }
        }
    }

    /// Sends `ask_op` until the outcome is anything but another client's lease, and returns that
    /// outcome.
    ///
    /// Of this router's reads that wait for one lease, only the leader keeps asking the node. When
    /// the lease is over, the leader wakes the waiters. Each waiter then asks for itself, because
    /// the leader's outcome could date from before the waiter's request began.
    async fn ask_until_lease_is_free(
        &self,
        ask_op: &Op,
        waiting: &mut Waiting,
    ) -> Result<Outcome, Error> {
        let client = &self.loader.client;
        let mut outcome = client.write(ask_op.clone()).await?;
        while let Outcome::PermitHeld(permit) = outcome {
            waiting.check()?;
            let (waiter, leader) =
                self.cache.lease_watchers.join_or_start(&(permit, ask_op.key.clone()));
            if leader.is_some() {
                // Dropping `leader` afterwards wakes the waiters.
                while outcome == Outcome::PermitHeld(permit) {
                    waiting.pause().await?;
                    outcome = client.write(ask_op.clone()).await?;
                }
            } else {
                waiter.wait().await;
                outcome = client.write(ask_op.clone()).await?;
            }
        }
        Ok(outcome)
    }
}
