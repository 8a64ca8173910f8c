//! The numbers that name things. Each has a type of its own, so that two cannot be mixed up.
//!
//! A number that has been given out is never 0, which lets the link's codec use 0 for "none".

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
    /// Names a view. The high 32 bits are the view's [`Serial`], and the low 32 bits are a checksum
    /// of the view. So routers without etcd arrive at the same epoch if they make the same change,
    /// and can tell if they have made different changes. The default is lower than the epoch of any
    /// view.
    Epoch(u64);
    /// A view's serial number, which counts the views of a cluster. The default is lower than the
    /// serial number of any view.
    Serial(u32);
    /// Names a node process. A node that restarts gets a new boot id.
    BootId(u64);
    /// Names a router process.
    RouterId(u64);
    /// A number that a router raises when it gives up on the batches that it has sent to a node.
    /// Once the node has seen the higher number, it refuses any of those batches that arrives late.
    Session(u64);
    /// Names one value of a key: a key never has the same tag twice. HTTP clients see it as the
    /// `ETag`.
    Tag(u64);
    /// A reading of a node's clock, which puts the writes and copies of a key in order.
    Timestamp(u64);
    /// The right to store one loaded value under a key. Any write of the key cancels the permit, so
    /// a slow load cannot overwrite a newer value.
    Permit(u64);
}

impl Epoch {
    /// Returns the lowest epoch that a view with this serial number can have.
    pub fn first_of(serial: Serial) -> Self {
        Self(u64::from(serial.0) << 32)
    }

    /// Returns the serial number of the view that the epoch names.
    pub fn serial(self) -> Serial {
        Serial((self.0 >> 32) as u32)
    }
}

impl Serial {
    /// Returns the serial number of the following view.
    pub fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }
}

impl Tag {
    /// Returns when the value was written. A node makes a tag by reading its clock, so the tag is
    /// also a timestamp.
    pub fn timestamp(self) -> Timestamp {
        Timestamp(self.0)
    }
}
