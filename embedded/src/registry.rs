//! The table in which a peer's request finds its group.

use crate::Group;
use parking_lot::RwLock;
use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::sync::Arc;

/// A set of groups by name. [`HttpPool::service`](crate::HttpPool::service) looks up here the group
/// that a peer asks for. Clones share the same groups.
#[derive(Clone, Debug, Default)]
pub struct Registry(Arc<RwLock<HashMap<String, Group>>>);

/// The error of [`Registry::add`]: the registry already has a group of this name.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("there is already a group called {0:?}")]
pub struct NameTaken(pub String);

impl Registry {
    /// Creates an empty registry.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds `group` and returns it, or returns an error if its name is taken.
    pub fn add(&self, group: Group) -> Result<Group, NameTaken> {
        match self.0.write().entry(group.name().into()) {
            Entry::Occupied(taken) => Err(NameTaken(taken.key().clone())),
            Entry::Vacant(free) => Ok(free.insert(group).clone()),
        }
    }

    /// Returns the group called `name`, if there is one.
    pub fn get(&self, name: &str) -> Option<Group> {
        self.0.read().get(name).cloned()
    }

    /// Removes and returns the group called `name`, if there is one. Existing clones of the group
    /// keep working.
    pub fn remove(&self, name: &str) -> Option<Group> {
        self.0.write().remove(name)
    }
}
