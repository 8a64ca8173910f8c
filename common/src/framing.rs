//! Follows an HTTP/1 body as it passes, to tell where it ends.
//!
//! actix and awc parse and check the same bytes. This only keeps them from reading past the end.

/// What is left of a body.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Remaining {
    /// This many bytes.
    Bytes(u64),
    /// The rest of a chunked body.
    Chunks(Chunks),
    /// Everything, until the connection closes.
    Endless,
}

/// A place in a chunked body.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Chunks {
    /// In the digits of a chunk's size, which so far make this number.
    Size(u64),
    /// In the rest of the line, after this size.
    Extension(u64),
    /// This many bytes from the next size, with the CRLF that ends the data.
    Data(u64),
    /// After the last chunk, where an empty line ends the body.
    Trailer { is_line_empty: bool },
}

impl Remaining {
    pub const NOTHING: Self = Self::Bytes(0);
    pub const CHUNKED: Self = Self::Chunks(Chunks::Size(0));

    /// Moves past those of `bytes` that belong to the body, and returns how many they are.
    pub fn take(&mut self, bytes: &[u8]) -> usize {
        let mut taken = 0;
        while taken < bytes.len() && *self != Self::NOTHING {
            let up_to = |left: u64| left.min((bytes.len() - taken) as u64);
            let count;
            (count, *self) = match *self {
                Self::Endless => return bytes.len(),
                Self::Bytes(left) => (up_to(left), Self::Bytes(left - up_to(left))),
                Self::Chunks(Chunks::Data(left)) if up_to(left) == left => (left, Self::CHUNKED),
                Self::Chunks(Chunks::Data(left)) => {
                    (up_to(left), Self::Chunks(Chunks::Data(left - up_to(left))))
                }
                Self::Chunks(place) => (1, place.after(bytes[taken])),
            };
            taken += count as usize;
        }
        taken
    }
}

impl Chunks {
    /// Moves past one byte of a size line or of the trailer.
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
