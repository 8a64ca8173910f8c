//! Sends the primary's result to the other owners.

use super::plan::KeyWriter;
use crate::cluster::rules::LossKind;
use crate::data::link::Delivery;
use crate::data::routes::Routes;
use bytes::Bytes;
use futures_util::future::join_all;
use ringcache_common::error::Error;
use ringcache_common::ids::Timestamp;
use ringcache_common::link::{
    Action, Content, Edit, EditCopy, Edited, Entry, Level, Op, Outcome, Replica, Terms,
};
use std::time::Duration;
use tokio::time::{Instant, sleep, timeout};

/// The pauses before an early edit is sent again grow from nothing to this.
const LONGEST_PAUSE: Duration = Duration::from_millis(16);
/// A node asks for the whole table long before an edit has been early for this long.
const MAX_EARLY: Duration = Duration::from_secs(2);

/// How copying ended, from the best to the worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Copied {
    /// Every owner has this result or a later one, or cannot hold the value.
    Everywhere,
    /// An owner needs the entry as the primary has it now.
    Unsure,
    /// An owner failed, or the view changed.
    Interrupted,
}

/// What the other owners need in order to match the first, if that follows from `outcome`.
pub fn copy_of(op: &Op, outcome: &Outcome) -> Option<Op> {
    let (content, terms, tag, ttl) = match (&op.action, outcome) {
        // Another owner may have kept what the first has evicted, and would bring it back.
        (
            _,
            &Outcome::Removed { timestamp, .. }
            | &Outcome::Taken { timestamp, .. }
            | &Outcome::NoValue { timestamp: Some(timestamp) },
        ) => {
            return Some(op.with(Action::DropCopy { timestamp }));
        }
        (
            Action::Edit(Edit { terms, .. }) | Action::Expire { terms, .. },
            Outcome::Edited(edited),
        ) => {
            let steps = op.action.value().cloned().unwrap_or_default();
            return Some(op.with(copy_of_edit(steps, edited, *terms)));
        }
        (Action::GetAndExpire { terms }, Outcome::Found(entry)) => {
            return Some(op.with(put_copy(entry.clone(), entry.version, *terms)));
        }
        (Action::Set { value, terms, .. }, &Outcome::Stored { tag, ttl }) => {
            (Content::Value(value.clone()), *terms, tag, ttl)
        }
        (Action::Fill { content, terms, .. }, &Outcome::Stored { tag, ttl }) => {
            (content.clone(), *terms, tag, ttl)
        }
        (Action::Increment { terms, .. }, &Outcome::Counted { sum, tag, ttl, flags }) => {
            (Content::Value(sum.to_string().into()), Terms { flags, ..*terms }, tag, ttl)
        }
        _ => return None,
    };
    let replica = Replica {
        content,
        tag,
        version: tag.timestamp(),
        timestamp: tag.timestamp(),
        terms: Terms { ttl, ..terms },
    };
    Some(op.with(Action::PutCopy(replica)))
}

/// An edit that has changed nothing is copied too, with no steps. The edit that made the table as it
/// is may still be on its way, and "that member is there" must hold on every owner.
fn copy_of_edit(steps: Bytes, &Edited { ref entry, base, size }: &Edited, terms: Terms) -> Action {
    let &Entry { tag, version, ttl, flags, .. } = entry;
    if size == 0 {
        return Action::DropCopy { timestamp: version };
    }
    let steps = if base == version { Bytes::new() } else { steps };
    Action::EditCopy(EditCopy {
        steps,
        base,
        tag,
        version,
        terms: Terms { ttl, flags, ..terms },
        size,
    })
}

/// The primary's clock as of a copy that stores something.
fn timestamp_of(copy: &Action) -> Option<Timestamp> {
    match *copy {
        Action::PutCopy(Replica { timestamp, .. }) => Some(timestamp),
        Action::EditCopy(EditCopy { version, .. }) => Some(version),
        _ => None,
    }
}

/// Stores `entry`, which the primary had as of `timestamp`.
pub fn put_copy(
    Entry { value, tag, version, ttl, flags }: Entry,
    timestamp: Timestamp,
    terms: Terms,
) -> Action {
    let terms = Terms { ttl, flags, ..terms };
    Action::PutCopy(Replica { content: Content::Value(value), tag, version, timestamp, terms })
}

impl KeyWriter<'_> {
    /// Sends `copy` to `members`.
    pub async fn copy_to(&self, routes: &Routes, members: &[usize], copy: &Op) -> Copied {
        let results = join_all(members.iter().map(|&at| self.copy_to_one(routes, at, copy))).await;
        results.into_iter().max().unwrap_or(Copied::Everywhere)
    }

    /// Accepts that an owner goes without `copy`. If that is of an index, it empties the group.
    pub(super) async fn do_without(
        &self,
        routes: &Routes,
        copy: &Op,
        cause: String,
    ) -> Result<(), Error> {
        if !routes.snapshot.placement.is_an_index(copy) {
            return Ok(());
        }
        let (cluster, loss) = (&self.client.cluster, LossKind::CopyRefused.because(cause));
        let emptied =
            timeout(cluster.settings.timeout, cluster.lose_indexes(copy.group.label(), loss));
        // Boxed, because the future of every copy would otherwise carry the timer.
        Box::pin(emptied).await.unwrap_or(Err(Error::InDoubt)).map(drop)
    }

    async fn copy_to_one(&self, routes: &Routes, at: usize, copy: &Op) -> Copied {
        if copy.action.level() >= Level::Full && !routes.is_ready(at) {
            // Its level is not known.
            return Copied::Interrupted;
        }
        let is_too_old = copy.action.level() > routes.snapshot.nodes[at].level;
        let delivered = match copy.action {
            Action::EditCopy(_) if is_too_old => return Copied::Unsure,
            // It would lose the flags.
            Action::PutCopy(_) if is_too_old => None,
            _ => Some(self.deliver_copy(routes, at, copy).await),
        };
        let delivery = match (delivered, timestamp_of(&copy.action)) {
            (Some(delivery), timestamp) if timestamp.is_none() || !is_too_large(&delivery) => {
                delivery
            }
            // It cannot hold this value, but must at least lose the older one.
            (_, timestamp) => {
                let name = &routes.snapshot.placement.view.members[at].name;
                let cause = format!("node {name} has no room for its copy");
                if self.do_without(routes, copy, cause).await.is_err() {
                    return Copied::Interrupted;
                }
                let removal =
                    copy.with(Action::DropCopy { timestamp: timestamp.unwrap_or_default() });
                self.deliver_copy(routes, at, &removal).await
            }
        };
        let Delivery::Answered { outcome, .. } = delivery else { return Copied::Interrupted };
        match outcome {
            Outcome::Done | Outcome::Superseded | Outcome::Overtaken => Copied::Everywhere,
            Outcome::Unsure | Outcome::Early => Copied::Unsure,
            _ => Copied::Interrupted,
        }
    }

    /// Sends `copy` to member `at`, and again for as long as that is waiting for an earlier edit.
    pub(super) async fn deliver_copy(&self, routes: &Routes, at: usize, copy: &Op) -> Delivery {
        let (mut pause, mut early_since) = (Duration::ZERO, None);
        loop {
            let delivery = self.client.send(routes, at, copy.clone(), self.hash).delivery().await;
            let is_early = matches!(delivery, Delivery::Answered { outcome: Outcome::Early, .. });
            if !is_early || early_since.get_or_insert_with(Instant::now).elapsed() > MAX_EARLY {
                return delivery;
            }
            if !pause.is_zero() {
                // Boxed, because the future of every copy would otherwise carry the timer.
                Box::pin(sleep(pause)).await;
            }
            pause = (2 * pause).clamp(Duration::from_millis(1), LONGEST_PAUSE);
        }
    }
}

fn is_too_large(delivery: &Delivery) -> bool {
    matches!(
        delivery,
        Delivery::Refused(Error::TooLarge(_))
            | Delivery::Answered {
                outcome: Outcome::OverCapacity { .. }
                    | Outcome::OverMaxValue { .. }
                    | Outcome::OverIndexShare { .. },
                ..
            }
    )
}
