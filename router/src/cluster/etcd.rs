//! etcd, as a trait: the place where several routers keep one view.

use super::view::View;
use futures_util::future::LocalBoxFuture;
use ringcache_common::ids::{Epoch, RouterId};
use ringcache_common::link::Level;

/// What etcd held at one moment.
#[derive(Debug, Default)]
pub struct Stored {
    /// The view's epoch, or the default if there is no view.
    pub epoch: Epoch,
    /// The view, unless the caller has it.
    pub view: Option<View>,
    /// The live routers, oldest first.
    pub routers: Vec<RouterId>,
    /// What they say of themselves.
    pub other_routers: OtherRouters,
}

/// What the other live routers of a cluster are like. The default is right for a lone router.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct OtherRouters {
    /// The lowest of their levels, if there are any.
    pub lowest_level: Option<Level>,
    /// One has groups, or settings of groups, that this router has not.
    pub one_has_other_groups: bool,
    /// One that has been running for longer has `--discover`, and so decides on the nodes.
    pub an_older_one_discovers: bool,
}

/// Whether a router wants to count as live.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Registration {
    /// It does.
    Renew,
    /// It reaches no node, so others should take over its duties.
    LetLapse,
}

/// How a swap ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Swap {
    /// The view is stored.
    Won,
    /// etcd held another epoch than expected.
    Lost,
}

/// All that a router asks of etcd. Every call but `changed` ends in bounded time.
pub trait Etcd {
    /// Reads it all, linearizably.
    fn read(
        &self,
        known: Epoch,
        registration: Registration,
    ) -> LocalBoxFuture<'_, Result<Stored, String>>;
    /// Stores `view` if the stored epoch is `expected`.
    fn swap<'a>(
        &'a self,
        expected: Epoch,
        view: &'a View,
    ) -> LocalBoxFuture<'a, Result<Swap, String>>;
    /// Waits until there may be something new to read.
    fn changed(&self) -> LocalBoxFuture<'_, ()>;
}
