//! Parses a command's arguments, one after another.

use super::reply::Refusal;
use super::unserved;
use crate::doors::words::number;
use bytes::Bytes;
use ringcache_common::key::Key;
use ringcache_common::text::printable;
use smallvec::SmallVec;

/// The words of a request: the command's name, and then its arguments. Up to five words, as in
/// `SET k v EX 60`, need no allocation.
pub type Words = SmallVec<[Bytes; 5]>;

/// The words of one request, and the position up to which they have been parsed.
#[derive(Default)]
pub struct Args {
    /// The command's name, in lower case.
    pub name: &'static str,
    /// All the words, starting with the name. Taking a word leaves an empty one in its place.
    pub words: Words,
    /// The index in `words` of the next argument to take.
    next: usize,
}

impl Args {
    /// Records the command's `name`, and moves to the first argument.
    #[inline]
    pub fn begin(&mut self, name: &'static str) {
        self.name = name;
        self.next = 1;
    }

    /// Empties `words` for the next request, and frees the memory that a long request has needed.
    #[inline]
    pub fn end(&mut self) {
        self.words.clear();
        if self.words.spilled() {
            self.words = Words::new();
        }
    }

    /// Returns the arguments that have not been taken yet.
    #[inline]
    pub fn rest(&self) -> &[Bytes] {
        self.words.get(self.next..).unwrap_or_default()
    }

    /// Copies each word of at most `up_to` bytes into memory of its own. A queued command would
    /// otherwise keep the whole input buffer alive for the sake of a few bytes.
    pub fn detach(&mut self, up_to: usize) {
        for word in self.words.iter_mut().filter(|word| word.len() <= up_to) {
            *word = Bytes::copy_from_slice(word);
        }
    }

    /// Takes the next argument, or returns `None` if none is left.
    #[inline]
    pub fn optional(&mut self) -> Option<Bytes> {
        let word = std::mem::take(self.words.get_mut(self.next)?);
        self.next += 1;
        Some(word)
    }

    /// Takes the next argument. A missing argument is a syntax error.
    #[inline]
    pub fn word(&mut self) -> Result<Bytes, Refusal> {
        self.optional().ok_or_else(Refusal::syntax)
    }

    /// Takes the cursor of a scan. As in Redis, an empty cursor means 0, and a negative cursor
    /// wraps around.
    pub fn cursor(&mut self) -> Result<u64, Refusal> {
        let cursor = match &self.word()?[..] {
            b"" => Some(0),
            [b'-', digits @ ..] => number(digits).map(u64::wrapping_neg),
            digits => number(digits),
        };
        cursor.ok_or_else(|| Refusal::new("invalid cursor"))
    }

    /// Marks all remaining arguments as taken.
    #[inline]
    pub fn skip_rest(&mut self) {
        self.next = self.words.len();
    }

    /// Takes the next argument as a key. Fails if the argument is missing or is not a valid key.
    #[inline]
    pub fn key(&mut self) -> Result<Key, Refusal> {
        Ok(Key::new(self.word()?)?)
    }

    pub fn integer(&mut self) -> Result<i64, Refusal> {
        integer(&self.word()?).ok_or_else(Refusal::not_an_integer)
    }

    /// Takes the optional last argument of a pop, which says how many members to remove. Fails if
    /// the count is negative, or if more arguments follow.
    pub fn optional_count(&mut self) -> Result<Option<i64>, Refusal> {
        if self.rest().len() > 1 {
            return Err(Refusal::syntax());
        }
        let out_of_range = || Refusal::new("value is out of range, must be positive");
        let count =
            |word: Bytes| integer(&word).filter(|&count| count >= 0).ok_or_else(out_of_range);
        self.optional().map(count).transpose()
    }

    /// Takes the next argument as the name of an option or a subcommand. The name is returned in
    /// upper case, and is safe to quote in an error.
    #[inline]
    pub fn option(&mut self) -> Option<String> {
        self.optional().map(|word| printable(word).to_ascii_uppercase())
    }

    /// Refuses a call of `subcommand` unless the number of remaining arguments is in the range
    /// `counts`.
    pub fn expect(
        &self,
        subcommand: &str,
        counts: impl std::ops::RangeBounds<usize>,
    ) -> Result<(), Refusal> {
        if counts.contains(&self.rest().len()) {
            Ok(())
        } else {
            Err(wrong_count(&format!("{}|{subcommand}", self.name)))
        }
    }

    /// Takes the optional `SYNC` or `ASYNC` of a flush, and refuses any other argument. ringcache
    /// treats both modes alike.
    pub fn flush_mode(&mut self) -> Result<(), Refusal> {
        match self.option().as_deref() {
            None | Some("SYNC" | "ASYNC") if self.rest().is_empty() => Ok(()),
            _ => Err(Refusal::syntax()),
        }
    }

    /// Returns the refusal for a `subcommand` that this command does not serve.
    pub fn unknown_subcommand(&self, subcommand: &str) -> Refusal {
        unserved::subcommand(self.name, subcommand)
    }
}

/// Returns the refusal for a call of `command` with the wrong number of arguments.
pub fn wrong_count(command: &str) -> Refusal {
    Refusal::new(format!("wrong number of arguments for '{command}' command"))
}

/// Parses an integer as strictly as Redis does. Returns `None` for a plus sign, a space, a leading
/// zero, or a number that does not fit in 64 bits.
#[inline]
pub fn integer(word: &[u8]) -> Option<i64> {
    match *word {
        [digit @ b'0'..=b'9'] => Some((digit - b'0').into()),
        [b'1'..=b'9', ..] | [b'-', b'1'..=b'9', ..] => crate::doors::words::number(word),
        _ => None,
    }
}
