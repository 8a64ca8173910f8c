//! The interface to etcd, where several routers keep one shared view.
//!
//! Each router also keeps a *registration* in etcd: a key that expires unless the router renews it.
//! A router with a registration counts as *live*.

use super::view::View;
use futures_util::future::LocalBoxFuture;
use ringcache_common::ids::{Epoch, RouterId};
use ringcache_common::link::Level;

/// The result of one read of etcd.
#[derive(Debug, Default)]
pub struct Stored {
    /// The epoch of the stored view, or the default if no view is stored.
    pub epoch: Epoch,
    /// The stored view. `None` if no view is stored, or if its epoch is the one that the caller
    /// said it knows.
    pub view: Option<View>,
    /// The live routers, in the order in which they registered.
    pub routers: Vec<RouterId>,
    /// A summary of what the other live routers say about themselves in their registrations.
    pub other_routers: OtherRouters,
}

/// A summary of the other live routers of a cluster. The default describes a router that is alone.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct OtherRouters {
    /// The lowest protocol level among the other routers, or `None` if there are no others.
    pub lowest_level: Option<Level>,
    /// Whether another router's groups, or their settings, differ from this router's.
    pub one_has_other_groups: bool,
    /// Whether a router that registered before this one has `--discover`. If so, that router adds
    /// and drains the discovered nodes, and this router does not.
    pub an_older_one_discovers: bool,
}

/// What a read of etcd does about this router's registration.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Registration {
    /// Renews the registration, or makes a new one.
    Renew,
    /// Lets the registration expire. A router that reaches no node does this, so that the other
    /// routers take over moving data and readmitting nodes.
    LetLapse,
}

/// The result of a compare-and-swap of the view.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Swap {
    /// The new view is stored.
    Won,
    /// Nothing was stored, because the epoch in etcd was not the expected one.
    Lost,
}

/// The calls that a router makes to etcd. Every call except `changed` ends in bounded time. An
/// error is a description of the cause, for the log.
pub trait Etcd {
    /// Reads the view and the live routers, linearizably. The result leaves the view out if its
    /// epoch is `known`.
    fn read(
        &self,
        known: Epoch,
        registration: Registration,
    ) -> LocalBoxFuture<'_, Result<Stored, String>>;
    /// Stores `view` if the stored epoch is `expected`. The default epoch expects that no view is
    /// stored. After an error, the view may or may not have been stored.
    fn swap<'a>(
        &'a self,
        expected: Epoch,
        view: &'a View,
    ) -> LocalBoxFuture<'a, Result<Swap, String>>;
    /// Waits until there may be something new to read.
    fn changed(&self) -> LocalBoxFuture<'_, ()>;
}
