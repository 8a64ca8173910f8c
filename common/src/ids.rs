//! The numbers that name things, each with a type of its own so that they cannot be swapped.
//!
//! None of them is 0 once it has been given out, which lets the codec use 0 for "none".

use serde::{Deserialize, Serialize};

macro_rules! numbers {
    ($($(#[$doc:meta])* $name:ident($inner:ty);)*) => {$(
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
        #[derive(Serialize, Deserialize)]
        #[serde(transparent)]
        pub struct $name(pub $inner);
    )*};
}

numbers! {
    /// Names a view: its [`Serial`], then a checksum of it. Routers without etcd that make the
    /// same change get the same epoch, and ones that make different changes can tell. The default
    /// comes before every view.
    Epoch(u64);
    /// Counts the views of a cluster. The default comes before every view.
    Serial(u32);
    /// Names a node process. A node that restarts has a new one.
    BootId(u64);
    /// Names a router process.
    RouterId(u64);
    /// Rises when a router gives up on its batches to a node, which then refuses the earlier ones.
    Session(u64);
    /// Names one value of a key. Clients see it as the `ETag`.
    Tag(u64);
    /// A reading of a node's clock, which puts the writes and copies of a key in order.
    Timestamp(u64);
    /// The right to store one load of a key from its origin.
    Permit(u64);
}

impl Epoch {
    /// The lowest epoch with this serial.
    pub fn first_of(serial: Serial) -> Self {
        Self(u64::from(serial.0) << 32)
    }

    /// The serial of its view.
    pub fn serial(self) -> Serial {
        Serial((self.0 >> 32) as u32)
    }
}

impl Serial {
    /// The one after it.
    pub fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }
}

impl Tag {
    /// When the value was written: a tag is a reading of the same clock.
    pub fn timestamp(self) -> Timestamp {
        Timestamp(self.0)
    }
}
