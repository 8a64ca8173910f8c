//! Glob patterns for keys: `*`, `?`, `[a-c]` and `[^a]`. A `\` makes the next byte literal.

use crate::error::Error;

/// The longest pattern, in bytes. A longer one is refused, which bounds the cost of matching.
const MAX_PATTERN: usize = 1024;

/// A parsed glob pattern. However many stars it has, matching a key takes at most the pattern's
/// length times the key's length.
#[derive(Clone, Debug, PartialEq)]
pub struct Pattern(Vec<Part>);

#[derive(Clone, Debug, PartialEq)]
enum Part {
    Byte(u8),
    /// For each of the 256 bytes, whether the set matches that byte.
    Set(Box<[bool; 256]>),
    AnyByte,
    AnyBytes,
}

/// A `*` that matching has passed, and may come back to.
struct Star {
    /// The index of the part that follows the star.
    next_part: usize,
    /// The offset in the key up to which the star has taken bytes.
    end: usize,
}

impl Pattern {
    /// Returns the pattern `*`, which matches every key.
    pub fn everything() -> Self {
        Self(vec![Part::AnyBytes])
    }

    /// Parses a pattern. A byte with no special meaning stands for itself, so the only error is a
    /// pattern that is too long.
    pub fn new(mut text: &[u8]) -> Result<Self, Error> {
        if text.len() > MAX_PATTERN {
            return Err(Error::Invalid(format!("a pattern may have {MAX_PATTERN} bytes at most")));
        }
        let mut parts = Vec::new();
        while let Some(&byte) = text.split_off_first() {
            parts.push(match byte {
                b'*' => Part::AnyBytes,
                b'?' => Part::AnyByte,
                b'[' => read_set(&mut text),
                b'\\' => Part::Byte(*text.split_off_first().unwrap_or(&b'\\')),
                byte => Part::Byte(byte),
            });
        }
        Ok(Self(parts))
    }

    /// Returns an upper bound on the number of comparisons that matching `key` takes.
    pub fn cost(&self, key: &[u8]) -> usize {
        self.0.len() * key.len()
    }

    /// Returns whether the pattern matches the whole of `key`.
    pub fn matches(&self, key: &[u8]) -> bool {
        let (mut part, mut offset) = (0, 0);
        // On a mismatch, the latest star takes one more byte, and matching resumes behind it. No
        // earlier star has to be tried again: the latest can take whatever an earlier one could.
        let mut latest_star: Option<Star> = None;
        while let Some(&byte) = key.get(offset) {
            let fits = match self.0.get(part) {
                Some(Part::AnyBytes) => {
                    part += 1;
                    latest_star = Some(Star { next_part: part, end: offset });
                    continue;
                }
                Some(Part::Byte(wanted)) => byte == *wanted,
                Some(Part::Set(set)) => set[usize::from(byte)],
                Some(Part::AnyByte) => true,
                None => false,
            };
            if fits {
                part += 1;
                offset += 1;
            } else if let Some(star) = &mut latest_star {
                star.end += 1;
                part = star.next_part;
                offset = star.end;
            } else {
                return false;
            }
        }
        self.0[part..].iter().all(|part| *part == Part::AnyBytes)
    }
}

/// Parses the set that follows a `[`, and moves `text` past the closing `]`. A set that is never
/// closed runs to the end of the pattern.
fn read_set(text: &mut &[u8]) -> Part {
    let is_negated = text.first() == Some(&b'^');
    *text = &text[usize::from(is_negated)..];
    let mut set = Box::new([is_negated; 256]);
    loop {
        let (first, last, rest) = match **text {
            [b'\\', byte, ref rest @ ..] => (byte, byte, rest),
            [] | [b']', ..] => break,
            [from, b'-', to, ref rest @ ..] => (from.min(to), from.max(to), rest),
            [byte, ref rest @ ..] => (byte, byte, rest),
        };
        set[first.into()..=last.into()].fill(!is_negated);
        *text = rest;
    }
    text.split_off_first();
    Part::Set(set)
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    /// Matches by the definition, trying every length for every star.
    fn model(pattern: &[u8], key: &[u8]) -> bool {
        match (pattern, key) {
            ([b'*', rest @ ..], _) => (0..=key.len()).any(|taken| model(rest, &key[taken..])),
            ([wanted, pattern @ ..], [byte, key @ ..]) => {
                (*wanted == b'?' || wanted == byte) && model(pattern, key)
            }
            _ => pattern.is_empty() && key.is_empty(),
        }
    }

    proptest! {
        #![proptest_config(crate::seeded(2000))]

        #[test]
        fn matching_agrees_with_the_definition(pattern in "[ab*?]{0,7}", key in "[ab]{0,8}") {
            let (pattern, key) = (pattern.as_bytes(), key.as_bytes());
            prop_assert_eq!(Pattern::new(pattern).unwrap().matches(key), model(pattern, key));
        }
    }

    #[test]
    fn many_stars_take_no_longer_than_one() {
        assert!(
            !Pattern::new(&[&b"*a".repeat(500)[..], b"b"].concat()).unwrap().matches(&[b'a'; 4096])
        );
    }
}
