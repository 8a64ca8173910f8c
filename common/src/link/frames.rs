//! Batches in frames, on a connection that has been upgraded from HTTP.
//!
//! An HTTP exchange costs a router and a node several times as much as a small batch does, and
//! frames avoid that cost. A frame is one byte of [`Kind`], four bytes of length (big-endian), and
//! a message of that length.

/// The path that a router requests with GET and `Upgrade:` [`PROTOCOL`], to switch to frames.
pub const PATH: &str = "/link/frames/v1";
/// The name in the `Upgrade` header.
pub const PROTOCOL: &str = "ringcache-link";
/// The size of a frame's header in bytes.
pub const HEADER: usize = 5;

/// What a frame holds. Every kind but `Message` is a node's refusal to run a batch, and holds a
/// line of text that says why.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// A batch, or the reply to a batch.
    Message = 0,
    /// The node lacks the memory or the capacity for the batch at the moment.
    Overloaded = 1,
    /// The batch is larger than the node's `--max-value` allows.
    TooLarge = 2,
    /// The batch was refused for another reason, such as being malformed.
    Rejected = 3,
}

/// The start of a frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    /// What the frame holds.
    pub kind: Kind,
    /// The number of bytes that follow the header.
    pub length: u32,
}

impl Header {
    /// Returns the header's bytes.
    #[inline]
    pub fn encode(self) -> [u8; HEADER] {
        let [a, b, c, d] = self.length.to_be_bytes();
        [self.kind as u8, a, b, c, d]
    }

    /// Parses a header. Returns `None` if its kind is not known.
    #[inline]
    pub fn decode([kind, length @ ..]: [u8; HEADER]) -> Option<Self> {
        let kinds = [Kind::Message, Kind::Overloaded, Kind::TooLarge, Kind::Rejected];
        Some(Self { kind: *kinds.get(usize::from(kind))?, length: u32::from_be_bytes(length) })
    }
}
