use crate::Group;
use parking_lot::RwLock;
use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::sync::Arc;

/// Groups by name, which is how a peer's request finds one. Clones share the same groups.
#[derive(Clone, Debug, Default)]
pub struct Registry(Arc<RwLock<HashMap<String, Group>>>);

/// The registry already has a group of this name.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("there is already a group called {0:?}")]
pub struct NameTaken(pub String);

impl Registry {
    /// An empty registry.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds `group`, and returns it.
    pub fn add(&self, group: Group) -> Result<Group, NameTaken> {
        match self.0.write().entry(group.name().into()) {
            Entry::Occupied(taken) => Err(NameTaken(taken.key().clone())),
            Entry::Vacant(free) => Ok(free.insert(group).clone()),
        }
    }

    /// The group called `name`.
    pub fn get(&self, name: &str) -> Option<Group> {
        self.0.read().get(name).cloned()
    }

    /// Takes out the group called `name`.
    pub fn remove(&self, name: &str) -> Option<Group> {
        self.0.write().remove(name)
    }
}
