//! Reads a command's arguments, one after another.

use super::reply::Refusal;
use super::unserved;
use crate::doors::words::number;
use bytes::Bytes;
use ringcache_common::key::Key;
use ringcache_common::text::printable;
use smallvec::SmallVec;

/// A command's name, and then its arguments. The usual ones, such as `SET k v EX 60`, need no allocation.
pub type Words = SmallVec<[Bytes; 5]>;

/// The arguments that have not been read yet.
#[derive(Default)]
pub struct Args {
    /// The command's name, in lower case.
    pub name: &'static str,
    /// They begin with the name.
    pub words: Words,
    next: usize,
}

impl Args {
    /// Starts on `words`, which are those of the command `name`.
    #[inline]
    pub fn begin(&mut self, name: &'static str) {
        (self.name, self.next) = (name, 1);
    }

    /// Makes it ready for the words of the next request.
    #[inline]
    pub fn end(&mut self) {
        self.words.clear();
        if self.words.spilled() {
            self.words = Words::new();
        }
    }

    /// Those that are left.
    #[inline]
    pub fn rest(&self) -> &[Bytes] {
        self.words.get(self.next..).unwrap_or_default()
    }

    /// Gives each word memory of its own, so that it can wait without keeping a buffer alive.
    pub fn detach(&mut self, up_to: usize) {
        for word in self.words.iter_mut().filter(|word| word.len() <= up_to) {
            *word = Bytes::copy_from_slice(word);
        }
    }

    #[inline]
    pub fn optional(&mut self) -> Option<Bytes> {
        let word = std::mem::take(self.words.get_mut(self.next)?);
        self.next += 1;
        Some(word)
    }

    #[inline]
    pub fn word(&mut self) -> Result<Bytes, Refusal> {
        self.optional().ok_or_else(Refusal::syntax)
    }

    /// The cursor of a scan. Redis takes an empty one for 0, and lets a negative one wrap around.
    pub fn cursor(&mut self) -> Result<u64, Refusal> {
        let cursor = match &self.word()?[..] {
            b"" => Some(0),
            [b'-', digits @ ..] => number(digits).map(u64::wrapping_neg),
            digits => number(digits),
        };
        cursor.ok_or_else(|| Refusal::new("invalid cursor"))
    }

    /// Passes over all those that are left.
    #[inline]
    pub fn skip_rest(&mut self) {
        self.next = self.words.len();
    }

    #[inline]
    pub fn key(&mut self) -> Result<Key, Refusal> {
        Ok(Key::new(self.word()?)?)
    }

    pub fn integer(&mut self) -> Result<i64, Refusal> {
        integer(&self.word()?).ok_or_else(Refusal::not_an_integer)
    }

    /// The last argument of a pop, which says how many members to take.
    pub fn optional_count(&mut self) -> Result<Option<i64>, Refusal> {
        if self.rest().len() > 1 {
            return Err(Refusal::syntax());
        }
        let out_of_range = || Refusal::new("value is out of range, must be positive");
        let count =
            |word: Bytes| integer(&word).filter(|&count| count >= 0).ok_or_else(out_of_range);
        self.optional().map(count).transpose()
    }

    /// The next one as the name of an option or a subcommand, in upper case.
    #[inline]
    pub fn option(&mut self) -> Option<String> {
        self.optional().map(|word| printable(word).to_ascii_uppercase())
    }

    /// Refuses a subcommand whose number of arguments is not among `counts`.
    pub fn expect(
        &self,
        subcommand: &str,
        counts: impl std::ops::RangeBounds<usize>,
    ) -> Result<(), Refusal> {
        match counts.contains(&self.rest().len()) {
            true => Ok(()),
            false => Err(wrong_count(&format!("{}|{subcommand}", self.name))),
        }
    }

    /// Takes the `SYNC` or `ASYNC` that a flush may have. They make no difference here.
    pub fn flush_mode(&mut self) -> Result<(), Refusal> {
        match self.option().as_deref() {
            None | Some("SYNC" | "ASYNC") if self.rest().is_empty() => Ok(()),
            _ => Err(Refusal::syntax()),
        }
    }

    pub fn unknown_subcommand(&self, subcommand: &str) -> Refusal {
        unserved::subcommand(self.name, subcommand)
    }
}

pub fn wrong_count(command: &str) -> Refusal {
    Refusal::new(format!("wrong number of arguments for '{command}' command"))
}

/// A number as Redis takes it: with no plus sign, space or leading zero.
#[inline]
pub fn integer(word: &[u8]) -> Option<i64> {
    match *word {
        [digit @ b'0'..=b'9'] => Some((digit - b'0').into()),
        [b'1'..=b'9', ..] | [b'-', b'1'..=b'9', ..] => crate::doors::words::number(word),
        _ => None,
    }
}
