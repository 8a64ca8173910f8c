//! A hash as the bytes of one value. Nodes and state files keep these, so they have a format.
//!
//! ```text
//! hash    format u8, which is 1 | field ...        in the order in which they were first set
//! field   name's length | name | value's length | value
//! length  7 bits a byte, the lowest first; the top bit says that another byte follows
//! ```

use crate::data::Limits;
use ahash::AHashMap;
use bytes::{BufMut, Bytes};
use ringcache_common::error::Error;

const FORMAT: u8 = 1;
/// Each command moves a whole hash, and keeps its thread for as long as that takes.
pub const MAX_BYTES: usize = 4 << 20;
pub const MAX_FIELDS: usize = 65_536;
/// Enough for any length in a hash of that size.
const MAX_LENGTH_BYTES: usize = 4;
/// For more names than this, a table is quicker than a search for each.
const FEW: usize = 16;

/// A name and its value.
pub type Field<'a> = (&'a [u8], &'a [u8]);

/// The fields of a hash, which stay in the bytes that they were read from.
#[derive(Debug, Default, PartialEq)]
pub struct Fields<'a>(Vec<Field<'a>>);

impl<'a> Fields<'a> {
    /// Reads the bytes of a hash.
    pub fn decode(bytes: &'a [u8]) -> Result<Self, Error> {
        let damaged = || Error::Conflict("the hash is damaged, or of a later version".into());
        let [FORMAT, rest @ ..] = bytes else { return Err(damaged()) };
        let (mut rest, mut fields) = (rest, Vec::with_capacity(FEW));
        while !rest.is_empty() {
            let field = take_part(&mut rest).zip(take_part(&mut rest));
            fields.push(field.filter(|_| fields.len() < MAX_FIELDS).ok_or_else(damaged)?);
        }
        if fields.is_empty() { Err(damaged()) } else { Ok(Self(fields)) }
    }

    /// Its bytes, if it is within the limits and there is room.
    pub fn encode(&self, limits: &Limits) -> Result<Bytes, Error> {
        let parts = || self.0.iter().flat_map(|&(name, value)| [name, value]);
        let size = 1 + parts().map(|part| length_bytes(part.len()) + part.len()).sum::<usize>();
        if size > MAX_BYTES {
            return Err(Error::too_large("a hash", MAX_BYTES as u64));
        } else if self.0.len() > MAX_FIELDS {
            return Err(Error::TooLarge(format!("a hash may have {MAX_FIELDS} fields at most")));
        }
        limits.new_value(size, |mut out| {
            out.put_u8(FORMAT);
            parts().for_each(|part| put_part(part, &mut out));
        })
    }

    /// The fields, in order.
    pub fn all(&self) -> &[Field<'a>] {
        &self.0
    }

    /// The value of a field.
    pub fn get(&self, name: &[u8]) -> Option<&'a [u8]> {
        self.position(name).map(|at| self.0[at].1)
    }

    /// The same for each of several.
    pub fn get_each(&self, names: &[Bytes]) -> Vec<Option<&'a [u8]>> {
        let places = Places::of(self, names.len());
        names.iter().map(|name| places.find(self, name).map(|at| self.0[at].1)).collect()
    }

    /// Sets fields, and returns how many are new.
    pub fn set(&mut self, fields: impl ExactSizeIterator<Item = Field<'a>>) -> usize {
        let (before, mut places) = (self.0.len(), Places::of(self, fields.len()));
        for (name, value) in fields {
            match places.find(self, name) {
                Some(at) => self.0[at].1 = value,
                None => {
                    places.add(name, self.0.len());
                    self.0.push((name, value));
                }
            }
        }
        self.0.len() - before
    }

    /// Sets a field.
    pub fn set_one(&mut self, name: &'a [u8], value: &'a [u8]) {
        self.set([(name, value)].into_iter());
    }

    /// Removes fields, and returns how many were there.
    pub fn remove(&mut self, names: &[Bytes]) -> usize {
        let (before, places) = (self.0.len(), Places::of(self, names.len()));
        let mut is_kept = vec![true; before];
        for at in names.iter().filter_map(|name| places.find(self, name)) {
            is_kept[at] = false;
        }
        let mut is_kept = is_kept.into_iter();
        self.0.retain(|_| is_kept.next() == Some(true));
        before - self.0.len()
    }

    fn position(&self, name: &[u8]) -> Option<usize> {
        self.0.iter().position(|&(other, _)| other == name)
    }
}

/// Finds fields by name, so that the work grows with the hash plus the names, and not their product.
struct Places<'a>(Option<AHashMap<&'a [u8], usize>>);

impl<'a> Places<'a> {
    /// For so many `searches` in `fields`.
    fn of(fields: &Fields<'a>, searches: usize) -> Self {
        let names = fields.0.iter().map(|&(name, _)| name);
        Self((searches > FEW).then(|| names.zip(0..).collect()))
    }

    fn find(&self, fields: &Fields, name: &[u8]) -> Option<usize> {
        match &self.0 {
            Some(table) => table.get(name).copied(),
            None => fields.position(name),
        }
    }

    fn add(&mut self, name: &'a [u8], at: usize) {
        if let Some(table) = &mut self.0 {
            table.insert(name, at);
        }
    }
}

fn length_bytes(length: usize) -> usize {
    length.max(1).ilog2() as usize / 7 + 1
}

fn put_part(part: &[u8], out: &mut &mut [u8]) {
    let mut length = part.len();
    while length >= 0x80 {
        out.put_u8(length as u8 | 0x80);
        length >>= 7;
    }
    out.put_u8(length as u8);
    out.put_slice(part);
}

#[inline]
fn take_part<'a>(bytes: &mut &'a [u8]) -> Option<&'a [u8]> {
    let mut length = 0;
    for place in 0..MAX_LENGTH_BYTES {
        let &byte = bytes.split_off_first()?;
        length |= usize::from(byte & 0x7f) << (7 * place);
        if byte < 0x80 {
            return bytes.split_off(..length);
        }
    }
    None
}

#[cfg(test)]
mod tests {
    use super::*;
    use ringcache_common::budget::Budget;

    fn encode(fields: &Fields) -> Result<Bytes, Error> {
        fields.encode(&Limits { max_queue: 1, max_value: 1 << 30, budget: Budget::new(1 << 30) })
    }

    #[test]
    fn format_1_is_pinned() {
        let long = [b'x'; 300];
        let stored = [&b"\x01\x01b\x00\x00\xac\x02"[..], &long].concat();
        let fields = Fields(vec![(b"b", b""), (b"", &long)]);
        assert_eq!(encode(&fields).unwrap(), stored);
        assert_eq!(Fields::decode(&stored), Ok(fields));
    }

    #[test]
    fn lengths_read_back_on_both_sides_of_each_further_byte() {
        for length in [0, 127, 128, 16_383, 16_384, (1 << 21) - 1, 1 << 21] {
            let value = vec![7; length];
            let fields = Fields(vec![(b"name", &value)]);
            assert_eq!(Fields::decode(&encode(&fields).unwrap()), Ok(fields));
        }
    }

    #[test]
    fn damaged_bytes_are_an_error() {
        let endless = [&[FORMAT][..], &[0; 2 * MAX_FIELDS + 2]].concat();
        let cases: [&[u8]; 7] = [
            b"",
            b"\x01",
            b"\x02\x00\x00",
            b"\x01\x01a",
            b"\x01\x01a\x02b",
            b"\x01\xff\xff\xff\xff\x00\x00",
            &endless,
        ];
        for bytes in cases {
            assert!(matches!(Fields::decode(bytes), Err(Error::Conflict(_))));
        }
    }

    #[test]
    fn many_names_at_once_do_what_they_would_one_by_one() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut words = || Vec::from_iter((0..40).map(|_| Bytes::from(vec![random.u8(..30)])));
        let (names, values, removed) = (words(), words(), words());
        let pairs = || names.iter().zip(&values).map(|(name, value)| (&name[..], &value[..]));
        let (mut together, mut apart) = (Fields::default(), Fields::default());
        let added: usize = pairs().map(|pair| apart.set([pair].into_iter())).sum();
        assert_eq!(together.set(pairs()), added);
        let each = Vec::from_iter(removed.iter().map(|name| apart.get(name)));
        assert_eq!(together.get_each(&removed), each);
        let gone: usize = removed.chunks(1).map(|name| apart.remove(name)).sum();
        assert_eq!((together.remove(&removed), together), (gone, apart));
    }
}
