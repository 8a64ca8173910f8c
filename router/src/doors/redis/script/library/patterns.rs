//! Lua's patterns. Its own matcher can backtrack for hours, and cannot be stopped. This one can.

use crate::doors::redis::script::watch::Watch;
use mlua::{Error, Result};
use std::ops::Range;

const MAX_DEPTH: usize = 200;
const MAX_CAPTURES: usize = 32;

#[derive(Clone)]
pub enum Capture {
    /// It starts here, and its `)` is yet to come.
    Open(usize),
    Text(Range<usize>),
    Position(usize),
}

pub struct Matcher<'a> {
    pub text: &'a [u8],
    /// Those of the last match.
    pub captures: Vec<Capture>,
    depth: usize,
    pub watch: &'a Watch,
}

impl<'a> Matcher<'a> {
    pub fn new(text: &'a [u8], watch: &'a Watch) -> Self {
        Self { text, captures: Vec::new(), depth: 0, watch }
    }

    /// The first match that starts at one of `starts`.
    pub fn search(&mut self, pattern: &[u8], starts: Range<usize>) -> Result<Option<Range<usize>>> {
        self.captures.clear();
        // Most patterns begin with a class that must be there, which rules out most starts at once.
        let first = match (pattern, split_class(pattern)) {
            ([b'(' | b')' | b'$', ..] | [b'%', b'b' | b'f' | b'0'..=b'9', ..], _) => None,
            (_, Ok((class, [] | [b'+', ..]))) => Some(class),
            (_, Ok((class, [next, ..]))) if !b"*?-".contains(next) => Some(class),
            _ => None,
        };
        self.spend(pattern.len())?;
        for start in starts {
            if first.map_or(Ok(true), |class| self.has(start, class))?
                && let Some(end) = self.rest(start, pattern)?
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

    /// Where `wanted` ends, if it starts at `at`.
    pub fn literal(&self, at: usize, wanted: &[u8]) -> Result<Option<usize>> {
        self.spend(1 + wanted.len() / 16)?;
        Ok(self.text[at..].starts_with(wanted).then_some(at + wanted.len()))
    }

    /// Where a match of `pattern` that starts at `at` ends.
    fn rest(&mut self, at: usize, pattern: &[u8]) -> Result<Option<usize>> {
        if self.depth == MAX_DEPTH {
            return Err(self.watch.unsupported("the pattern is too complex"));
        }
        self.depth += 1;
        let end = self.items(at, pattern);
        self.depth -= 1;
        end
    }

    fn items(&mut self, mut at: usize, mut pattern: &[u8]) -> Result<Option<usize>> {
        loop {
            self.spend(1)?;
            let (next, rest) = match *pattern {
                [] => return Ok(Some(at)),
                [b'$'] => return Ok((at == self.text.len()).then_some(at)),
                [b'(', b')', ref rest @ ..] => return self.open(Capture::Position(at), at, rest),
                [b'(', ref rest @ ..] => return self.open(Capture::Open(at), at, rest),
                [b')', ref rest @ ..] => return self.close(at, rest),
                [b'%', b'b', open, close, ref rest @ ..] => (self.balanced(at, open, close)?, rest),
                [b'%', b'f', b'[', ..] => {
                    let (set, rest) = split_class(&pattern[2..])?;
                    let is_in_set = |at: Option<usize>| {
                        fits(set, at.and_then(|at| self.text.get(at)).map_or(0, |&byte| byte))
                    };
                    let is_frontier = !is_in_set(at.checked_sub(1)) && is_in_set(Some(at));
                    self.spend(set.len())?;
                    (is_frontier.then_some(at), rest)
                }
                [b'%', b'b' | b'f', ..] => return Err(Error::runtime("malformed pattern")),
                [b'%', digit @ b'0'..=b'9', ref rest @ ..] => {
                    let index = usize::from(digit).wrapping_sub(b'1'.into());
                    match self.captures.get(index).cloned() {
                        Some(Capture::Text(range)) => (self.literal(at, &self.text[range])?, rest),
                        Some(Capture::Position(_)) => return Ok(None),
                        _ => return Err(Error::runtime("invalid capture index")),
                    }
                }
                _ => match split_class(pattern)? {
                    (class, [repeat @ (b'*' | b'+' | b'?' | b'-'), rest @ ..]) => {
                        return self.repeated(at, class, *repeat, rest);
                    }
                    (class, rest) => (self.has(at, class)?.then_some(at + 1), rest),
                },
            };
            let Some(next) = next else { return Ok(None) };
            (at, pattern) = (next, rest);
        }
    }

    #[inline]
    fn has(&self, at: usize, class: &[u8]) -> Result<bool> {
        self.spend(class.len())?;
        Ok(self.text.get(at).is_some_and(|&byte| fits(class, byte)))
    }

    fn repeated(
        &mut self,
        start: usize,
        class: &[u8],
        repeat: u8,
        rest: &[u8],
    ) -> Result<Option<usize>> {
        let mut at = start;
        if repeat == b'-' {
            loop {
                match self.rest(at, rest)? {
                    None if self.has(at, class)? => at += 1,
                    end => return Ok(end),
                }
            }
        }
        while (repeat != b'?' || at == start) && self.has(at, class)? {
            at += 1;
        }
        for at in (start + usize::from(repeat == b'+')..=at).rev() {
            if let Some(end) = self.rest(at, rest)? {
                return Ok(Some(end));
            }
        }
        Ok(None)
    }

    fn open(&mut self, capture: Capture, at: usize, rest: &[u8]) -> Result<Option<usize>> {
        if self.captures.len() == MAX_CAPTURES {
            return Err(Error::runtime("too many captures"));
        }
        self.captures.push(capture);
        let end = self.rest(at, rest)?;
        if end.is_none() {
            self.captures.pop();
        }
        Ok(end)
    }

    fn close(&mut self, at: usize, rest: &[u8]) -> Result<Option<usize>> {
        let open =
            self.captures.iter().enumerate().rev().find_map(|(index, capture)| match capture {
                Capture::Open(start) => Some((index, *start)),
                _ => None,
            });
        let (index, start) = open.ok_or_else(|| Error::runtime("invalid pattern capture"))?;
        self.captures[index] = Capture::Text(start..at);
        let end = self.rest(at, rest)?;
        if end.is_none() {
            self.captures[index] = Capture::Open(start);
        }
        Ok(end)
    }

    fn balanced(&mut self, start: usize, open: u8, close: u8) -> Result<Option<usize>> {
        let mut depth = usize::from(self.text.get(start) == Some(&open));
        for at in start + 1..self.text.len() {
            self.spend(1)?;
            match self.text[at] {
                _ if depth == 0 => break,
                byte if byte == close && depth == 1 => return Ok(Some(at + 1)),
                byte if byte == close => depth -= 1,
                byte => depth += usize::from(byte == open),
            }
        }
        Ok(None)
    }
}

/// Splits off the part of a pattern that stands for one byte.
fn split_class(pattern: &[u8]) -> Result<(&[u8], &[u8])> {
    let width = |at: usize| if pattern.get(at) == Some(&b'%') { 2 } else { 1 };
    let mut length = width(0);
    if pattern.starts_with(b"[") {
        // The first member may be a `]`.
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
fn fits(class: &[u8], byte: u8) -> bool {
    match class {
        [b'.'] => true,
        [b'%', name] => is_of_kind(*name, byte),
        [b'[', b'^', members @ .., b']'] => !is_among(members, byte),
        [b'[', members @ .., b']'] => is_among(members, byte),
        _ => class == [byte],
    }
}

fn is_among(mut members: &[u8], byte: u8) -> bool {
    loop {
        let is_this_one;
        (is_this_one, members) = match members {
            [] => return false,
            // A range has taken the first half of an escape, so this one takes the closing bracket.
            [b'%'] => return byte == b']',
            [b'%', name, rest @ ..] => (is_of_kind(*name, byte), rest),
            [low, b'-', high, rest @ ..] => ((*low..=*high).contains(&byte), rest),
            [one, rest @ ..] => (*one == byte, rest),
        };
        if is_this_one {
            return true;
        }
    }
}

fn is_of_kind(name: u8, byte: u8) -> bool {
    let is_of_it = match name.to_ascii_lowercase() {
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
    is_of_it != name.is_ascii_uppercase()
}
