//! The score of a sorted set's member: as Redis reads and prints it, and as the bytes of a value.
//!
//! Nodes sort values as bytes. So a score is stored as the 64 bits of its double, the highest first,
//! with the sign flipped if it is positive and with every bit flipped if it is negative. Zero bytes at
//! the end are left out, which keeps the order and makes a small whole number short.

use crate::doors::redis::float;
use crate::doors::redis::reply::Refusal;
use bytes::Bytes;
use smallvec::SmallVec;

const SIGN: u64 = 1 << 63;

/// A number that sorts as the score does. Zero has no sign, since the two zeros must sort as equal.
fn sortable(score: f64) -> u64 {
    let bits = (score + 0.0).to_bits();
    if bits & SIGN == 0 { bits | SIGN } else { !bits }
}

fn bytes_of(sortable: u64) -> SmallVec<[u8; 8]> {
    SmallVec::from_buf_and_len(sortable.to_be_bytes(), 8 - sortable.trailing_zeros() as usize / 8)
}

pub fn encode(score: f64) -> SmallVec<[u8; 8]> {
    bytes_of(sortable(score))
}

pub fn decode(value: &[u8]) -> f64 {
    let sortable =
        u64::from_be_bytes(std::array::from_fn(|at| value.get(at).copied().unwrap_or(0)));
    f64::from_bits(if sortable & SIGN == 0 { !sortable } else { sortable ^ SIGN })
}

pub fn text(score: f64) -> String {
    float::print(score, 17)
}

fn number(word: &[u8]) -> Option<f64> {
    str::from_utf8(word).ok()?.parse().ok().filter(|number: &f64| !number.is_nan())
}

/// Reads a score. One that is too large or too small for a double is refused, and not rounded.
pub fn parse(word: &[u8]) -> Result<f64, Refusal> {
    let is_out_of_range = |score: f64| {
        let mut digits = word.iter().take_while(|byte| !b"eE".contains(byte));
        (score.is_infinite() || score == 0.0) && digits.any(|digit| (b'1'..=b'9').contains(digit))
    };
    let score = number(word).filter(|&score| !is_out_of_range(score));
    score.ok_or_else(|| Refusal::new("value is not a valid float"))
}

/// The value of a member whose score another server has given as this text.
pub fn value_of_score(text: &[u8]) -> Option<SmallVec<[u8; 8]>> {
    number(text).map(encode)
}

/// Reads the two ends of a range, such as `(1` and `+inf`. Returns the lowest value that is in the
/// range, and the lowest that is above it.
pub fn range(min: &[u8], max: &[u8]) -> Result<[Bytes; 2], Refusal> {
    let end = |word: &[u8], is_max: bool| {
        let (text, is_open) = word.strip_prefix(b"(").map_or((word, false), |rest| (rest, true));
        let score = if text.is_empty() { 0.0 } else { number(text.trim_ascii_start())? };
        let is_past_the_score = is_open != is_max;
        Some(Bytes::copy_from_slice(&bytes_of(sortable(score) + u64::from(is_past_the_score))))
    };
    let ends = end(min, false).zip(end(max, true));
    ends.map(<[Bytes; 2]>::from).ok_or_else(|| Refusal::new("min or max is not a float"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_bytes_of_scores_are_pinned() {
        assert_eq!(encode(0.0)[..], [0x80]);
        assert_eq!(encode(-0.0)[..], [0x80]);
        assert_eq!(encode(1.5)[..], [0xbf, 0xf8]);
        assert_eq!(encode(-1.0)[..], [0x40, 0x0f, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff]);
    }

    #[test]
    fn values_sort_as_their_scores_do_and_read_back() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut scores = vec![f64::NEG_INFINITY, f64::INFINITY, 0.0, 5e-324, -5e-324];
        scores.extend((0..500).map(|_| f64::from_bits(random.u64(..))).filter(|it| !it.is_nan()));
        scores.extend((-300..300).map(|number| f64::from(number) + 0.5));
        scores.sort_by(f64::total_cmp);
        assert!(scores.windows(2).all(|pair| encode(pair[0]) < encode(pair[1])));
        assert!(scores.iter().all(|&score| decode(&encode(score)) == score));
    }
}
