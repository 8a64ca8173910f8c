//! A backtracking matcher for Lua's patterns.
//!
//! Lua's own matcher can backtrack for hours, and cannot be interrupted. This one reports its work
//! to the [`Watch`], and so stops when the script's time is up.
//!
//! A *class* is a part of a pattern that matches one byte: a plain byte, `.`, an escape such as
//! `%d`, or a set in brackets. The methods named `match_…` return the offset at which the match
//! ends, or `None` if there is no match.

use crate::doors::redis::script::watch::Watch;
use mlua::{Error, Result};
use std::ops::Range;

/// The deepest recursion of the matcher, which recurses at each capture and each repetition in the
/// pattern. A pattern that needs more stops the script.
const MAX_DEPTH: usize = 200;
/// The most captures in a pattern, as in Lua. More are an error.
const MAX_CAPTURES: usize = 32;

#[derive(Clone)]
pub enum Capture {
    /// A capture that starts at this offset, and whose `)` has not been reached yet.
    Open(usize),
    Text(Range<usize>),
    /// The capture `()`, which stands for this offset in the text.
    Position(usize),
}

/// Matches patterns against one text.
pub struct Matcher<'a> {
    pub text: &'a [u8],
    /// The captures of the last match, or of the match that is being tried.
    pub captures: Vec<Capture>,
    depth: usize,
    pub watch: &'a Watch,
}

impl<'a> Matcher<'a> {
    pub fn new(text: &'a [u8], watch: &'a Watch) -> Self {
        Self { text, captures: Vec::new(), depth: 0, watch }
    }

    /// Returns the range of the first match that starts at one of the offsets in `starts`. A
    /// leading `^` has no special meaning here.
    pub fn search(&mut self, pattern: &[u8], starts: Range<usize>) -> Result<Option<Range<usize>>> {
        self.captures.clear();
        // Most patterns begin with a class that must match at least once. Testing that class first
        // rules out most starts cheaply.
        let first_class = match (pattern, split_class(pattern)) {
            ([b'(' | b')' | b'$', ..] | [b'%', b'b' | b'f' | b'0'..=b'9', ..], _) => None,
            (_, Ok((class, [] | [b'+', ..]))) => Some(class),
            (_, Ok((class, [next, ..]))) if !b"*?-".contains(next) => Some(class),
            _ => None,
        };
        self.spend(pattern.len())?;
        for start in starts {
            if first_class.map_or(Ok(true), |class| self.has_class_at(start, class))?
                && let Some(end) = self.match_rest(start, pattern)?
            {
                return Ok(Some(start..end));
            }
        }
        Ok(None)
    }

    #[inline]
    fn spend(&self, steps: usize) -> Result<()> {
        self.watch.spend(steps)
    }

    /// Matches the plain text `wanted` at `offset`.
    pub fn match_literal(&self, offset: usize, wanted: &[u8]) -> Result<Option<usize>> {
        self.spend(1 + wanted.len() / 16)?;
        Ok(self.text[offset..].starts_with(wanted).then_some(offset + wanted.len()))
    }

    /// Matches all of `pattern` at `offset`, one level deeper in the recursion.
    fn match_rest(&mut self, offset: usize, pattern: &[u8]) -> Result<Option<usize>> {
        if self.depth == MAX_DEPTH {
            return Err(self.watch.unsupported("the pattern is too complex"));
        }
        self.depth += 1;
        let end = self.match_items(offset, pattern);
        self.depth -= 1;
        end
    }

    /// Matches the items of `pattern` one after the other. An item that may have to backtrack
    /// matches the rest of the pattern itself, by calling [`Self::match_rest`].
    fn match_items(&mut self, mut offset: usize, mut pattern: &[u8]) -> Result<Option<usize>> {
        loop {
            self.spend(1)?;
            let (next, rest) = match *pattern {
                [] => return Ok(Some(offset)),
                [b'$'] => return Ok((offset == self.text.len()).then_some(offset)),
                [b'(', b')', ref rest @ ..] => {
                    return self.open_capture(Capture::Position(offset), offset, rest);
                }
                [b'(', ref rest @ ..] => {
                    return self.open_capture(Capture::Open(offset), offset, rest);
                }
                [b')', ref rest @ ..] => return self.close_capture(offset, rest),
                [b'%', b'b', open, close, ref rest @ ..] => {
                    (self.match_balanced(offset, open, close)?, rest)
                }
                [b'%', b'f', b'[', ..] => {
                    let (set, rest) = split_class(&pattern[2..])?;
                    (self.match_frontier(offset, set)?, rest)
                }
                [b'%', b'b' | b'f', ..] => return Err(Error::runtime("malformed pattern")),
                [b'%', digit @ b'0'..=b'9', ref rest @ ..] => {
                    // A back reference, which matches the same text as an earlier capture.
                    let index = usize::from(digit).wrapping_sub(b'1'.into());
                    match self.captures.get(index).cloned() {
                        Some(Capture::Text(range)) => {
                            (self.match_literal(offset, &self.text[range])?, rest)
                        }
                        Some(Capture::Position(_)) => return Ok(None),
                        _ => return Err(Error::runtime("invalid capture index")),
                    }
                }
                _ => match split_class(pattern)? {
                    (class, [repeat @ (b'*' | b'+' | b'?' | b'-'), rest @ ..]) => {
                        return self.match_repeated(offset, class, *repeat, rest);
                    }
                    (class, rest) => {
                        (self.has_class_at(offset, class)?.then_some(offset + 1), rest)
                    }
                },
            };
            let Some(next) = next else { return Ok(None) };
            offset = next;
            pattern = rest;
        }
    }

    /// Matches `%f[set]`, which is the empty place between a byte outside `set` and a byte in it.
    /// The start and the end of the text count as zero bytes.
    #[inline]
    fn match_frontier(&self, offset: usize, set: &[u8]) -> Result<Option<usize>> {
        let byte_at = |offset: usize| self.text.get(offset).copied().unwrap_or(0);
        let previous = offset.checked_sub(1).map_or(0, byte_at);
        let is_frontier = !is_in_class(set, previous) && is_in_class(set, byte_at(offset));
        self.spend(set.len())?;
        Ok(is_frontier.then_some(offset))
    }

    /// Whether the text has a byte at `offset`, and that byte is in `class`.
    #[inline]
    fn has_class_at(&self, offset: usize, class: &[u8]) -> Result<bool> {
        self.spend(class.len())?;
        Ok(self.text.get(offset).is_some_and(|&byte| is_in_class(class, byte)))
    }

    /// Matches repetitions of `class` at `start`, and then `rest`. With `-` as `repeat`, the fewest
    /// repetitions are tried first. With `*`, `+` or `?`, the most are.
    fn match_repeated(
        &mut self,
        start: usize,
        class: &[u8],
        repeat: u8,
        rest: &[u8],
    ) -> Result<Option<usize>> {
        let mut offset = start;
        if repeat == b'-' {
            loop {
                match self.match_rest(offset, rest)? {
                    None if self.has_class_at(offset, class)? => offset += 1,
                    end => return Ok(end),
                }
            }
        }
        while (repeat != b'?' || offset == start) && self.has_class_at(offset, class)? {
            offset += 1;
        }
        for offset in (start + usize::from(repeat == b'+')..=offset).rev() {
            if let Some(end) = self.match_rest(offset, rest)? {
                return Ok(Some(end));
            }
        }
        Ok(None)
    }

    /// Adds `capture`, and matches `rest`. The capture is removed again if there is no match.
    fn open_capture(
        &mut self,
        capture: Capture,
        offset: usize,
        rest: &[u8],
    ) -> Result<Option<usize>> {
        if self.captures.len() == MAX_CAPTURES {
            return Err(Error::runtime("too many captures"));
        }
        self.captures.push(capture);
        let end = self.match_rest(offset, rest)?;
        if end.is_none() {
            self.captures.pop();
        }
        Ok(end)
    }

    /// Ends the innermost open capture at `offset`, and matches `rest`. The capture is opened again
    /// if there is no match.
    fn close_capture(&mut self, offset: usize, rest: &[u8]) -> Result<Option<usize>> {
        let open =
            self.captures.iter().enumerate().rev().find_map(|(index, capture)| match capture {
                Capture::Open(start) => Some((index, *start)),
                _ => None,
            });
        let (index, start) = open.ok_or_else(|| Error::runtime("invalid pattern capture"))?;
        self.captures[index] = Capture::Text(start..offset);
        let end = self.match_rest(offset, rest)?;
        if end.is_none() {
            self.captures[index] = Capture::Open(start);
        }
        Ok(end)
    }

    /// Matches `%b`: the text from an `open` byte at `start` to the `close` byte that balances it.
    fn match_balanced(&mut self, start: usize, open: u8, close: u8) -> Result<Option<usize>> {
        let mut depth = usize::from(self.text.get(start) == Some(&open));
        for offset in start + 1..self.text.len() {
            self.spend(1)?;
            match self.text[offset] {
                _ if depth == 0 => break,
                byte if byte == close && depth == 1 => return Ok(Some(offset + 1)),
                byte if byte == close => depth -= 1,
                byte => depth += usize::from(byte == open),
            }
        }
        Ok(None)
    }
}

/// Splits `pattern` into its first class and the rest. Fails if that class is incomplete.
fn split_class(pattern: &[u8]) -> Result<(&[u8], &[u8])> {
    let width = |offset: usize| if pattern.get(offset) == Some(&b'%') { 2 } else { 1 };
    let mut length = width(0);
    if pattern.starts_with(b"[") {
        // The first member of a set, after any `^`, may be a `]` that does not close the set.
        length += usize::from(pattern.get(1) == Some(&b'^'));
        length += width(length);
        while pattern.get(length).is_some_and(|&byte| byte != b']') {
            length += width(length);
        }
        length += 1;
    }
    pattern.split_at_checked(length).ok_or_else(|| Error::runtime("malformed pattern"))
}

#[inline]
fn is_in_class(class: &[u8], byte: u8) -> bool {
    match class {
        [b'.'] => true,
        [b'%', name] => is_in_named_class(*name, byte),
        [b'[', b'^', members @ .., b']'] => !is_in_members(members, byte),
        [b'[', members @ .., b']'] => is_in_members(members, byte),
        _ => class == [byte],
    }
}

/// Whether `byte` is in a set. `members` is what stands between the set's brackets, without any
/// `^`.
fn is_in_members(mut members: &[u8], byte: u8) -> bool {
    loop {
        let is_match;
        (is_match, members) = match members {
            [] => return false,
            // In a set such as `[a-%%]`, the range has taken the first `%`. Lua then reads the
            // second as an escape of the closing bracket.
            [b'%'] => return byte == b']',
            [b'%', name, rest @ ..] => (is_in_named_class(*name, byte), rest),
            [low, b'-', high, rest @ ..] => ((*low..=*high).contains(&byte), rest),
            [single, rest @ ..] => (*single == byte, rest),
        };
        if is_match {
            return true;
        }
    }
}

/// Whether `byte` is in the class `%<name>`. A name in upper case stands for the complement, and a
/// name that is no class for that byte itself.
fn is_in_named_class(name: u8, byte: u8) -> bool {
    let is_member = match name.to_ascii_lowercase() {
        b'a' => byte.is_ascii_alphabetic(),
        b'c' => byte.is_ascii_control(),
        b'd' => byte.is_ascii_digit(),
        b'l' => byte.is_ascii_lowercase(),
        b'p' => byte.is_ascii_punctuation(),
        b's' => byte.is_ascii_whitespace() || byte == 0x0b,
        b'u' => byte.is_ascii_uppercase(),
        b'w' => byte.is_ascii_alphanumeric(),
        b'x' => byte.is_ascii_hexdigit(),
        b'z' => byte == 0,
        _ => return name == byte,
    };
    is_member != name.is_ascii_uppercase()
}
