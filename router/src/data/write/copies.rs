//! Builds the *copy* of a write, and sends it to the key's other owners.
//!
//! A copy is an op that gives another owner the primary's result: a whole entry, an edit of a
//! table, or a removal. It carries the primary's timestamp, so that an owner can ignore a copy that
//! arrives after a later one.

use super::plan::KeyWriter;
use crate::cluster::rules::LossKind;
use crate::data::link::Delivery;
use crate::data::routes::Routes;
use bytes::Bytes;
use futures_util::future::join_all;
use ringcache_common::error::Error;
use ringcache_common::ids::{Tag, Timestamp};
use ringcache_common::link::{
    Action, Content, Edit, EditCopy, Edited, Entry, EntryCopy, Level, Op, Outcome, Terms,
};
use std::time::Duration;
use tokio::time::{Instant, sleep, timeout};

/// The copy of an edit is *early* if it reaches an owner ahead of the edit before it. An early copy
/// is sent again at once, and then after pauses that double up to this length.
const LONGEST_PAUSE: Duration = Duration::from_millis(16);
/// After a copy has been early for this long, its owner counts as unsure. This is only a safeguard,
/// since a node asks for the whole table much sooner.
const MAX_EARLY: Duration = Duration::from_secs(2);

/// How the sending of a copy ended. The variants are ordered from best to worst, and the result for
/// several owners is the worst of theirs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Copied {
    /// Every owner has this result or a later one, or cannot store the value and has dropped its
    /// older value.
    Everywhere,
    /// An owner could not apply the copy, and needs the entry as the primary has it now.
    Unsure,
    /// An owner failed or turned the copy down, or the view changed.
    Interrupted,
}

impl Copied {
    /// Interprets one owner's answer to a copy. A copy that was stored is answered with `Done`,
    /// since the codec decodes the node's `Stored` as that.
    fn from_delivery(delivery: &Delivery) -> Self {
        let Delivery::Answered { outcome, .. } = delivery else { return Self::Interrupted };
        match outcome {
            Outcome::Done | Outcome::Superseded | Outcome::Overtaken => Self::Everywhere,
            Outcome::Unsure | Outcome::Early => Self::Unsure,
            _ => Self::Interrupted,
        }
    }
}

/// Builds the copy that makes another owner match the primary, which has answered `op` with
/// `outcome`. Returns `None` if there is nothing to copy, and also for [`Outcome::ExpiryChanged`],
/// whose copy needs a value that neither the op nor the outcome has.
pub fn copy_of(op: &Op, outcome: &Outcome) -> Option<Op> {
    let action = match (&op.action, outcome) {
        // A removal is copied even if the primary had no entry. Another owner may have kept an
        // entry that the primary has evicted, and would bring it back after a failover.
        (
            _,
            &Outcome::Removed { timestamp, .. }
            | &Outcome::Taken { timestamp, .. }
            | &Outcome::NoValue { timestamp: Some(timestamp) },
        ) => Action::DropCopy { timestamp },
        (
            Action::Edit(Edit { terms, .. }) | Action::Expire { terms, .. },
            Outcome::Edited(edited),
        ) => {
            let steps = op.action.value().cloned().unwrap_or_default();
            copy_of_edit(steps, edited, *terms)
        }
        (Action::GetAndExpire { terms }, Outcome::Found(entry)) => {
            put_copy(entry.clone(), entry.version, *terms)
        }
        (Action::Set { value, terms, .. }, &Outcome::Stored { tag, ttl }) => {
            copy_of_new_entry(Content::Value(value.clone()), tag, Terms { ttl, ..*terms })
        }
        (Action::Fill { content, terms, .. }, &Outcome::Stored { tag, ttl }) => {
            copy_of_new_entry(content.clone(), tag, Terms { ttl, ..*terms })
        }
        (Action::Increment { terms, .. }, &Outcome::Counted { sum, tag, ttl, flags }) => {
            let content = Content::Value(sum.to_string().into());
            copy_of_new_entry(content, tag, Terms { ttl, flags, ..*terms })
        }
        _ => return None,
    };
    Some(op.with(action))
}

/// Builds the copy of an entry that the primary has just stored. The new `tag` was read from the
/// primary's clock, so it also gives the entry's version and the copy's timestamp.
fn copy_of_new_entry(content: Content, tag: Tag, terms: Terms) -> Action {
    let timestamp = tag.timestamp();
    Action::PutCopy(EntryCopy { content, tag, version: timestamp, timestamp, terms })
}

/// Builds the copy of an edit of a table, which is a removal if the edit has left no table.
///
/// An edit that has changed nothing is copied too, without its steps. Say that router A has added
/// member m, and that A's copy is still on its way. Router B adds m too, and finds m in the table.
/// B must not acknowledge before every owner has m, or a failover could lose the member.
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

/// Builds the copy that stores a whole entry, which the primary had as of `timestamp`.
pub fn put_copy(
    Entry { value, tag, version, ttl, flags }: Entry,
    timestamp: Timestamp,
    terms: Terms,
) -> Action {
    let terms = Terms { ttl, flags, ..terms };
    Action::PutCopy(EntryCopy { content: Content::Value(value), tag, version, timestamp, terms })
}

/// The primary's timestamp in a copy that stores or edits an entry, or `None` for any other action.
fn timestamp_of(copy: &Action) -> Option<Timestamp> {
    match *copy {
        Action::PutCopy(EntryCopy { timestamp, .. }) => Some(timestamp),
        Action::EditCopy(EditCopy { version, .. }) => Some(version),
        _ => None,
    }
}

impl KeyWriter<'_> {
    /// Sends `copy` at the same time to all members whose indexes are in `owners`.
    pub async fn copy_to(&self, routes: &Routes, owners: &[usize], copy: &Op) -> Copied {
        let sends = owners.iter().map(|&owner| self.copy_to_one(routes, owner, copy));
        join_all(sends).await.into_iter().max().unwrap_or(Copied::Everywhere)
    }

    async fn copy_to_one(&self, routes: &Routes, owner: usize, copy: &Op) -> Copied {
        // The copy needs more than the basic protocol level, and the level of a node that is not
        // ready is unknown.
        if copy.action.level() >= Level::Full && !routes.is_ready(owner) {
            return Copied::Interrupted;
        }
        if copy.action.level() > routes.snapshot.nodes[owner].level {
            match copy.action {
                // The node is too old to apply an edit, but may be able to store the whole table.
                Action::EditCopy(_) => return Copied::Unsure,
                // The node would store the value without its flags.
                Action::PutCopy(EntryCopy { timestamp, .. }) => {
                    return self.drop_older_value(routes, owner, copy, timestamp).await;
                }
                _ => {}
            }
        }
        let delivery = self.deliver_copy(routes, owner, copy).await;
        match timestamp_of(&copy.action) {
            Some(timestamp) if is_too_large(&delivery) => {
                self.drop_older_value(routes, owner, copy, timestamp).await
            }
            _ => Copied::from_delivery(&delivery),
        }
    }

    /// Has an owner that cannot store `copy` remove its value from before `timestamp`, which the
    /// owner would otherwise serve after a failover.
    async fn drop_older_value(
        &self,
        routes: &Routes,
        owner: usize,
        copy: &Op,
        timestamp: Timestamp,
    ) -> Copied {
        let name = &routes.snapshot.placement.view.members[owner].name;
        let cause = format!("node {name} has no room for its copy");
        if self.accept_missing_copy(routes, copy, cause).await.is_err() {
            return Copied::Interrupted;
        }
        let removal = copy.with(Action::DropCopy { timestamp });
        Copied::from_delivery(&self.deliver_copy(routes, owner, &removal).await)
    }

    /// Accepts that an owner will not have `copy`. For an ordinary entry, that only risks a miss.
    /// But an index of a protected group must not be lost in a failover, so this has the group
    /// emptied, and `cause` tells the operator why. Fails if the view does not change in time.
    pub(super) async fn accept_missing_copy(
        &self,
        routes: &Routes,
        copy: &Op,
        cause: String,
    ) -> Result<(), Error> {
        if !routes.snapshot.placement.is_an_index(copy) {
            return Ok(());
        }
        let cluster = &self.client.cluster;
        let loss = LossKind::CopyRefused.because(cause);
        let emptied =
            timeout(cluster.settings.timeout, cluster.lose_indexes(copy.group.label(), loss));
        // Boxed, because the future of every copy would otherwise carry the timer.
        Box::pin(emptied).await.unwrap_or(Err(Error::InDoubt)).map(drop)
    }

    /// Sends `copy` to the member at index `owner`. While that node answers that it is waiting for
    /// an earlier edit, sends the copy again, for up to [`MAX_EARLY`]. Returns the last delivery.
    pub(super) async fn deliver_copy(&self, routes: &Routes, owner: usize, copy: &Op) -> Delivery {
        let mut pause = Duration::ZERO;
        let mut early_since = None;
        loop {
            let pending = self.client.send(routes, owner, copy.clone(), self.hash);
            let delivery = pending.delivery().await;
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

/// Whether the node has turned an op down because of the size of its value.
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
