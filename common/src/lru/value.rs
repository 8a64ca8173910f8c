//! What an entry can hold: bytes, or an object of the owner's.

use super::MAX_INLINE;
use bytes::Bytes;
use std::any::Any;
use std::sync::Arc;

/// A value that is an object in memory, such as an indexed table, and not a run of bytes. The LRU
/// keeps the object alive and charges for it, and never looks inside.
#[derive(Clone, Debug)]
pub struct Structure {
    object: Arc<dyn Any + Send + Sync>,
    /// The bytes that the object is charged for.
    memory: usize,
}

impl Structure {
    /// Wraps an object that takes `memory` bytes. An owner that changes the object must store a new
    /// `Structure` with the new size, or the charge is wrong.
    pub fn new(object: Arc<dyn Any + Send + Sync>, memory: usize) -> Self {
        // The LRU tells inline from shared values by their size, so a structure must always count
        // as too large for a slot.
        Self { object, memory: memory.max(MAX_INLINE + 1) }
    }

    /// Returns the object, or `None` if it is not a `T`.
    pub fn object<T: Any + Send + Sync>(&self) -> Option<Arc<T>> {
        self.object.clone().downcast().ok()
    }
}

/// A value to store.
#[derive(Clone, Copy)]
pub enum Value<'a> {
    /// A run of bytes. Bytes over the inline limit are kept without a copy, so they should not be a
    /// slice of a larger buffer.
    Bytes(&'a Bytes),
    /// An object, which is always kept outside the slot.
    Structure(&'a Structure),
}

impl Value<'_> {
    /// Returns the length of the bytes, or the memory that the structure is charged for.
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
    /// What fills an unused place in the LRU's array of shared values.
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
