//! Tracks an HTTP/1 body as its bytes pass, to tell where the body ends.
//!
//! actix and awc parse and validate the same bytes, so nothing is validated here. The callers only
//! need to keep those libraries from reading past the end of the body.

/// What is left of a body.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Remaining {
    /// The body ends after this many more bytes.
    Bytes(u64),
    /// The body is chunked, and has been read up to this place.
    Chunks(Chunks),
    /// The body goes on until the connection closes.
    Endless,
}

/// A place in a chunked body.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Chunks {
    /// In the hexadecimal digits of a chunk's size. The digits so far make this number.
    Size(u64),
    /// In the rest of the size line, after the digits that gave this size.
    Extension(u64),
    /// In a chunk's data. This many bytes are left, including the CRLF that follows the data.
    Data(u64),
    /// In the trailer that follows the last chunk. An empty line ends the body.
    Trailer { is_line_empty: bool },
}

impl Remaining {
    /// The body has ended, or there is none.
    pub const NOTHING: Self = Self::Bytes(0);
    /// The start of a chunked body, or of its next chunk.
    pub const CHUNKED: Self = Self::Chunks(Chunks::Size(0));

    /// Moves past the leading part of `bytes` that belongs to the body, and returns that part's
    /// length.
    pub fn take(&mut self, bytes: &[u8]) -> usize {
        let mut taken = 0;
        while taken < bytes.len() && *self != Self::NOTHING {
            taken += self.take_one_part(&bytes[taken..]);
        }
        taken
    }

    /// Moves past a run of data, or else past one byte of a size line or of the trailer. Returns
    /// how many of `bytes` that has taken. `bytes` must not be empty.
    #[inline]
    fn take_one_part(&mut self, bytes: &[u8]) -> usize {
        let available = bytes.len() as u64;
        match *self {
            Self::Endless => bytes.len(),
            Self::Bytes(left) => {
                let count = left.min(available);
                *self = Self::Bytes(left - count);
                count as usize
            }
            Self::Chunks(Chunks::Data(left)) if left <= available => {
                *self = Self::CHUNKED;
                left as usize
            }
            Self::Chunks(Chunks::Data(left)) => {
                *self = Self::Chunks(Chunks::Data(left - available));
                bytes.len()
            }
            Self::Chunks(place) => {
                *self = place.after(bytes[0]);
                1
            }
        }
    }
}

impl Chunks {
    /// Returns what is left of the body after one more byte of a size line or of the trailer.
    fn after(self, byte: u8) -> Remaining {
        Remaining::Chunks(match (self, byte) {
            (Self::Trailer { is_line_empty: true }, b'\n') => return Remaining::NOTHING,
            (Self::Trailer { .. } | Self::Size(0) | Self::Extension(0), b'\n') => {
                Self::Trailer { is_line_empty: true }
            }
            (Self::Size(size) | Self::Extension(size), b'\n') => Self::Data(size.saturating_add(2)),
            (Self::Size(size), _) => match char::from(byte).to_digit(16) {
                Some(digit) => Self::Size(size.saturating_mul(16).saturating_add(digit.into())),
                None => Self::Extension(size),
            },
            (Self::Trailer { .. }, byte) if byte != b'\r' => Self::Trailer { is_line_empty: false },
            _ => self,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_chunked_body_ends_in_the_same_place_however_it_is_cut_up() {
        let bodies =
            ["0\r\n\r\n", "5\r\n0\r\n\r\n\r\nA;x=\"1\"\r\n0123456789\r\n00\r\nt: 1\r\n\r\n"];
        for body in bodies {
            let stream = format!("{body}GET / HTTP/1.1\r\n\r\n");
            for size in 1..stream.len() {
                let mut rest = Remaining::CHUNKED;
                let taken: usize = stream.as_bytes().chunks(size).map(|part| rest.take(part)).sum();
                assert_eq!((taken, rest), (body.len(), Remaining::NOTHING));
            }
        }
    }
}
