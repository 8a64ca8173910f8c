//! Sends the first owner's result to the other owners.

use super::plan::Writer;
use crate::cluster::rules::LossKind;
use crate::data::link::Delivery;
use crate::data::routes::Routes;
use futures_util::future::join_all;
use ringcache_common::error::Error;
use ringcache_common::ids::Order;
use ringcache_common::link::{Action, Content, Entry, Level, Op, Outcome, Replica, Terms};
use tokio::time::timeout;

/// How copying ended, from the best to the worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Copied {
    /// Every owner has this result or a later one, or cannot hold the value.
    Everywhere,
    /// An owner has no entry, and could not tell whether this one is out of date.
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
            &Outcome::Removed { order, .. }
            | &Outcome::Taken { order, .. }
            | &Outcome::NoValue { order: Some(order) },
        ) => {
            return Some(op.with(Action::DropCopy { order }));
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
        version: tag.order(),
        order: tag.order(),
        terms: Terms { ttl, ..terms },
    };
    Some(op.with(Action::PutCopy(replica)))
}

/// Stores `entry`, which the first owner had as of `order`.
pub fn put_copy(
    Entry { value, tag, version, ttl, flags }: Entry,
    order: Order,
    terms: Terms,
) -> Action {
    let terms = Terms { ttl, flags, ..terms };
    Action::PutCopy(Replica { content: Content::Value(value), tag, version, order, terms })
}

impl Writer<'_> {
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
        let send = |op| self.client.send(routes, at, op, self.hash);
        let delivery = match copy.action {
            Action::PutCopy(Replica { order, .. }) => {
                let would_lose_flags = copy.action.level() > routes.snapshot.nodes[at].level;
                let delivery =
                    if would_lose_flags { None } else { Some(send(copy.clone()).delivery().await) };
                match delivery {
                    Some(delivery) if !is_too_large(&delivery) => delivery,
                    // It cannot hold this value, but must at least lose the older one.
                    _ => {
                        let name = &routes.snapshot.placement.view.members[at].name;
                        let cause = format!("node {name} has no room for its copy");
                        if self.do_without(routes, copy, cause).await.is_err() {
                            return Copied::Interrupted;
                        }
                        send(copy.with(Action::DropCopy { order })).delivery().await
                    }
                }
            }
            _ => send(copy.clone()).delivery().await,
        };
        let Delivery::Answered { outcome, .. } = delivery else { return Copied::Interrupted };
        match outcome {
            Outcome::Done | Outcome::Superseded | Outcome::Overtaken => Copied::Everywhere,
            Outcome::Unsure => Copied::Unsure,
            _ => Copied::Interrupted,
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
