//! Cache keys: 1 to 4096 arbitrary bytes.

use bytes::Bytes;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, percent_encode};
use std::fmt::Display;

/// The longest key, in bytes.
pub const MAX_KEY: usize = 4096;

const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~');

/// A key of a valid length.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Key(Bytes);

/// Why some bytes are not a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum KeyError {
    /// There are no bytes.
    #[error("the key is empty")]
    Empty,
    /// There are this many bytes, which is over [`MAX_KEY`].
    #[error("the key is {0} bytes long; the limit is {MAX_KEY}")]
    TooLong(usize),
    /// The `%` at this offset starts no escape.
    #[error("malformed percent escape at byte {0}: write a literal % as %25")]
    BadEscape(usize),
}

impl Key {
    /// Checks the length of `bytes`.
    pub fn new(bytes: impl Into<Bytes>) -> Result<Self, KeyError> {
        let bytes = bytes.into();
        match bytes.len() {
            0 => Err(KeyError::Empty),
            1..=MAX_KEY => Ok(Self(bytes)),
            length => Err(KeyError::TooLong(length)),
        }
    }

    /// Reads a key from the rest of a URL path, as [`unescape`] does.
    pub fn from_path(path: &str) -> Result<Self, KeyError> {
        Self::new(unescape(path)?)
    }

    /// The key's bytes.
    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    /// Gives up the key's bytes.
    pub fn into_bytes(self) -> Bytes {
        self.0
    }
}

/// Percent-decodes once. `+` stays a plus, and nothing is normalised.
pub fn unescape(text: &str) -> Result<Vec<u8>, KeyError> {
    let bytes = text.as_bytes();
    if !bytes.contains(&b'%') {
        return Ok(bytes.to_vec());
    }
    for (at, _) in text.match_indices('%') {
        let digits = bytes.get(at + 1..at + 3);
        if !digits.is_some_and(|digits| digits.iter().all(u8::is_ascii_hexdigit)) {
            return Err(KeyError::BadEscape(at));
        }
    }
    Ok(percent_decode_str(text).collect())
}

/// Percent-encodes everything but the unreserved characters of RFC 3986.
pub fn escape(bytes: &[u8]) -> impl Display {
    percent_encode(bytes, RESERVED)
}

/// Names a key of a group in 64 bits (FNV-1a), the same on every machine.
///
/// It is only ever used to forget things, so a collision costs a miss.
pub fn fingerprint(group: &[u8], key: &[u8]) -> u64 {
    let bytes = group.iter().chain(&[0]).chain(key);
    bytes.fold(0xcbf2_9ce4_8422_2325, |hash, &byte| {
        (hash ^ u64::from(byte)).wrapping_mul(0x0100_0000_01b3)
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    /// The decoder as the manual describes it, one byte at a time.
    fn model(text: &str) -> Option<Vec<u8>> {
        let mut bytes = text.bytes();
        let mut out = Vec::new();
        while let Some(byte) = bytes.next() {
            let mut digit = || char::from(bytes.next()?).to_digit(16);
            out.push(if byte == b'%' { (digit()? * 16 + digit()?) as u8 } else { byte });
        }
        Some(out)
    }

    proptest! {
        #![proptest_config(crate::seeded(512))]

        #[test]
        fn decoding_matches_the_model(text in "[%%%a-fA-G0-9+/.é]{0,12}") {
            prop_assert_eq!(unescape(&text).ok(), model(&text));
        }

        #[test]
        fn any_bytes_survive_escaping(bytes in prop::collection::vec(any::<u8>(), 1..64)) {
            let key = Key::from_path(&escape(&bytes).to_string()).unwrap();
            prop_assert_eq!(key.as_bytes(), bytes);
        }
    }

    #[test]
    fn the_limit_counts_decoded_bytes() {
        assert!(Key::from_path(&"%41".repeat(MAX_KEY)).is_ok());
        assert_eq!(Key::from_path(&"a".repeat(MAX_KEY + 1)), Err(KeyError::TooLong(4097)));
        assert_eq!(Key::from_path(""), Err(KeyError::Empty));
    }

    #[test]
    fn fingerprints_are_pinned_and_keep_group_and_key_apart() {
        // FNV-1a's published value for one zero byte.
        assert_eq!(fingerprint(b"", b""), 0xaf63_bd4c_8601_b7df);
        assert_ne!(fingerprint(b"a", b"bc"), fingerprint(b"ab", b"c"));
    }
}
