//! Batches in frames, on a connection that has been upgraded from HTTP.
//!
//! An HTTP exchange costs a router and a node several times as much as a small batch does. A frame
//! is one byte of [`Kind`], four of length, and the message.

/// The path to GET, with `Upgrade:` [`PROTOCOL`].
pub const PATH: &str = "/link/frames/v1";
/// The name in the `Upgrade` header.
pub const PROTOCOL: &str = "ringcache-link";
/// The bytes before a frame's message.
pub const HEADER: usize = 5;

/// What a frame holds. All but the first are a line of text, which says why a batch did not run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// A batch, or its reply.
    Message = 0,
    /// The node had no room for it.
    Overloaded = 1,
    /// It is over the node's `--max-value`.
    TooLarge = 2,
    /// It is malformed.
    Rejected = 3,
}

/// The start of a frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    /// What follows.
    pub kind: Kind,
    /// Its length.
    pub length: u32,
}

impl Header {
    /// Its bytes.
    #[inline]
    pub fn encode(self) -> [u8; HEADER] {
        let [a, b, c, d] = self.length.to_be_bytes();
        [self.kind as u8, a, b, c, d]
    }

    /// `None` if the kind is not known.
    #[inline]
    pub fn decode([kind, length @ ..]: [u8; HEADER]) -> Option<Self> {
        let kinds = [Kind::Message, Kind::Overloaded, Kind::TooLarge, Kind::Rejected];
        Some(Self { kind: *kinds.get(usize::from(kind))?, length: u32::from_be_bytes(length) })
    }
}
