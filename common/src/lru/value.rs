//! What an entry can hold: bytes, or a structure of its owner's.

use super::MAX_INLINE;
use bytes::Bytes;
use std::any::Any;
use std::sync::Arc;

/// A value that is no run of bytes. The LRU keeps it alive and charges it, and never looks inside.
#[derive(Clone, Debug)]
pub struct Structure {
    object: Arc<dyn Any + Send + Sync>,
    memory: usize,
}

impl Structure {
    /// One that takes so many bytes of `memory`. If the owner changes the object, it stores a new
    /// `Structure` with the new size.
    pub fn new(object: Arc<dyn Any + Send + Sync>, memory: usize) -> Self {
        // It is laid out and charged like a value that is too large for a slot.
        Self { object, memory: memory.max(MAX_INLINE + 1) }
    }

    /// The object, if it is a `T`.
    pub fn object<T: Any + Send + Sync>(&self) -> Option<Arc<T>> {
        self.object.clone().downcast().ok()
    }
}

/// A value to store.
#[derive(Clone, Copy)]
pub enum Value<'a> {
    /// Bytes over the inline limit are shared, so they should not be a slice of a larger buffer.
    Bytes(&'a Bytes),
    /// A structure.
    Structure(&'a Structure),
}

impl Value<'_> {
    /// The bytes that it is charged for.
    #[inline]
    pub fn size(self) -> usize {
        match self {
            Self::Bytes(bytes) => bytes.len(),
            Self::Structure(structure) => structure.memory,
        }
    }
}

/// A value that lives outside the slots.
#[derive(Clone, Debug)]
pub(super) enum Shared {
    Bytes(Bytes),
    Structure(Structure),
}

impl Shared {
    pub const VACANT: Self = Self::Bytes(Bytes::new());

    pub fn of(value: Value) -> Self {
        match value {
            Value::Bytes(bytes) => Self::Bytes(bytes.clone()),
            Value::Structure(structure) => Self::Structure(structure.clone()),
        }
    }

    #[inline]
    pub fn as_value(&self) -> Value<'_> {
        match self {
            Self::Bytes(bytes) => Value::Bytes(bytes),
            Self::Structure(structure) => Value::Structure(structure),
        }
    }
}
