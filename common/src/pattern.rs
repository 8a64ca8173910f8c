//! Glob patterns for keys: `*`, `?`, `[a-c]`, `[^a]`, and `\` before any of them.

use crate::error::Error;

const MAX_PATTERN: usize = 1024;

/// A pattern. Matching takes at most its length times the key's, however it is written.
#[derive(Clone, Debug, PartialEq)]
pub struct Pattern(Vec<Part>);

#[derive(Clone, Debug, PartialEq)]
enum Part {
    Byte(u8),
    /// Whether each byte is in it.
    Set(Box<[bool; 256]>),
    AnyByte,
    AnyBytes,
}

impl Pattern {
    /// The one that matches every key.
    pub fn everything() -> Self {
        Self(vec![Part::AnyBytes])
    }

    /// Reads one. Whatever is not special stands for itself.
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

    /// The most steps that matching `key` takes.
    pub fn cost(&self, key: &[u8]) -> usize {
        self.0.len() * key.len()
    }

    /// Whether it matches all of `key`.
    pub fn matches(&self, key: &[u8]) -> bool {
        // Only the latest star ever has to take more: an earlier one could only take the same.
        let (mut part, mut at, mut latest_star) = (0, 0, None);
        while let Some(&byte) = key.get(at) {
            let fits = match self.0.get(part) {
                Some(Part::AnyBytes) => {
                    part += 1;
                    latest_star = Some((part, at));
                    continue;
                }
                Some(Part::Byte(wanted)) => byte == *wanted,
                Some(Part::Set(set)) => set[usize::from(byte)],
                Some(Part::AnyByte) => true,
                None => false,
            };
            (part, at) = match (fits, &mut latest_star) {
                (true, _) => (part + 1, at + 1),
                (false, Some((after_star, taken_to))) => {
                    *taken_to += 1;
                    (*after_star, *taken_to)
                }
                (false, None) => return false,
            };
        }
        self.0[part..].iter().all(|part| *part == Part::AnyBytes)
    }
}

/// Reads what follows a `[`. A set that is not closed ends with the pattern.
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
    use proptest::test_runner::{Config, RngSeed};

    /// Tries every way, as the definition does.
    fn model(pattern: &[u8], key: &[u8]) -> bool {
        match (pattern, key) {
            ([b'*', rest @ ..], _) => (0..=key.len()).any(|at| model(rest, &key[at..])),
            ([wanted, pattern @ ..], [byte, key @ ..]) => {
                (*wanted == b'?' || wanted == byte) && model(pattern, key)
            }
            _ => pattern.is_empty() && key.is_empty(),
        }
    }

    proptest! {
        #![proptest_config(Config { cases: 2000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

        #[test]
        fn it_agrees_with_the_definition(pattern in "[ab*?]{0,7}", key in "[ab]{0,8}") {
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
