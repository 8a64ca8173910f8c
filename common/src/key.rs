//! Cache keys: 1 to 4096 arbitrary bytes.

use bytes::Bytes;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, percent_encode};
use std::fmt::Display;

/// The longest key, in bytes.
pub const MAX_KEY: usize = 4096;

/// The bytes that [`escape`] encodes.
const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~');

/// A cache key. Its length is checked when it is made, so every `Key` is valid.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Key(Bytes);

/// Why some bytes are not a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum KeyError {
    /// The key has no bytes.
    #[error("the key is empty")]
    Empty,
    /// The key has this many bytes, which is over [`MAX_KEY`].
    #[error("the key is {0} bytes long; the limit is {MAX_KEY}")]
    TooLong(usize),
    /// The `%` at this byte offset is not followed by two hexadecimal digits.
    #[error("malformed percent escape at byte {0}: write a literal % as %25")]
    BadEscape(usize),
}

impl Key {
    /// Makes a key of `bytes`. Fails if they are empty or longer than [`MAX_KEY`].
    pub fn new(bytes: impl Into<Bytes>) -> Result<Self, KeyError> {
        let bytes = bytes.into();
        match bytes.len() {
            0 => Err(KeyError::Empty),
            1..=MAX_KEY => Ok(Self(bytes)),
            length => Err(KeyError::TooLong(length)),
        }
    }

    /// Makes a key of the part of a URL path that spells it, which [`unescape`] decodes.
    pub fn from_path(path: &str) -> Result<Self, KeyError> {
        Self::new(unescape(path)?)
    }

    /// Returns the key's bytes.
    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    /// Converts the key into its bytes, without a copy.
    pub fn into_bytes(self) -> Bytes {
        self.0
    }
}

/// Percent-decodes `text` once. A `+` stays a plus sign, and nothing is normalised. Fails if a `%`
/// is not followed by two hexadecimal digits.
pub fn unescape(text: &str) -> Result<Vec<u8>, KeyError> {
    let bytes = text.as_bytes();
    if !bytes.contains(&b'%') {
        return Ok(bytes.to_vec());
    }
    for (offset, _) in text.match_indices('%') {
        let digits = bytes.get(offset + 1..offset + 3);
        if !digits.is_some_and(|digits| digits.iter().all(u8::is_ascii_hexdigit)) {
            return Err(KeyError::BadEscape(offset));
        }
    }
    Ok(percent_decode_str(text).collect())
}

/// Percent-encodes everything but the unreserved characters of RFC 3986.
pub fn escape(bytes: &[u8]) -> impl Display {
    percent_encode(bytes, RESERVED)
}

/// Returns a 64-bit hash (FNV-1a) of a group's name and a key, which is the same on every machine.
///
/// A fingerprint stands for a key where keeping or sending the whole key would cost too much, as in
/// a report of missed writes. Two keys can collide, so use it only where confusing them is safe: a
/// node that forgets the wrong key, for example, only causes a miss.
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

    /// Decodes as the manual describes it, one byte at a time.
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
