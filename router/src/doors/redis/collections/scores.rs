//! Converts the score of a sorted set's member between the text that Redis uses and the bytes of
//! the member's value.
//!
//! Nodes know no numbers, and sort values as bytes. A score is therefore stored as the 64 bits of
//! its double, big-endian, with the sign bit flipped if the score is positive and with every bit
//! flipped if it is negative. Zero bytes at the end are left out, which keeps the order and makes a
//! small positive whole number short.

use crate::doors::redis::float;
use crate::doors::redis::reply::Refusal;
use bytes::Bytes;
use smallvec::SmallVec;

/// The sign bit of an `f64`.
const SIGN: u64 = 1 << 63;

/// Returns an integer that sorts as `score` does. Adding 0.0 turns -0.0 into 0.0, since the two
/// zeros must sort as equal.
fn sortable(score: f64) -> u64 {
    let bits = (score + 0.0).to_bits();
    if bits & SIGN == 0 { bits | SIGN } else { !bits }
}

/// Returns the big-endian bytes of `sortable`, without trailing zero bytes.
fn bytes_of(sortable: u64) -> SmallVec<[u8; 8]> {
    SmallVec::from_buf_and_len(sortable.to_be_bytes(), 8 - sortable.trailing_zeros() as usize / 8)
}

/// Returns the value that stores `score`.
pub fn encode(score: f64) -> SmallVec<[u8; 8]> {
    bytes_of(sortable(score))
}

/// Returns the score that `value` stores.
pub fn decode(value: &[u8]) -> f64 {
    let sortable =
        u64::from_be_bytes(std::array::from_fn(|index| value.get(index).copied().unwrap_or(0)));
    f64::from_bits(if sortable & SIGN == 0 { !sortable } else { sortable ^ SIGN })
}

/// Prints `score` as Redis does.
pub fn text(score: f64) -> String {
    float::print(score, 17)
}

/// Parses a double. Returns `None` for NaN and for anything that is not a number.
fn parse_number(word: &[u8]) -> Option<f64> {
    str::from_utf8(word).ok()?.parse().ok().filter(|number: &f64| !number.is_nan())
}

/// Parses a score from a client. A number that is too large or too small for a double is refused,
/// and not rounded to infinity or zero.
pub fn parse(word: &[u8]) -> Result<f64, Refusal> {
    let is_out_of_range = |score: f64| {
        let mut digits = word.iter().take_while(|byte| !b"eE".contains(byte));
        (score.is_infinite() || score == 0.0) && digits.any(|digit| (b'1'..=b'9').contains(digit))
    };
    let score = parse_number(word).filter(|&score| !is_out_of_range(score));
    score.ok_or_else(|| Refusal::new("value is not a valid float"))
}

/// Returns the value that stores a score which another server has printed as `text`, or `None` if
/// the text is not a number. The import uses this.
pub fn value_of_score(text: &[u8]) -> Option<SmallVec<[u8; 8]>> {
    parse_number(text).map(encode)
}

/// Parses the two ends of a range of scores, such as `(1` and `+inf`, where `(` excludes the score
/// itself. Returns a half-open range of values: the lowest value in the range, and the lowest value
/// above the range.
pub fn range(min: &[u8], max: &[u8]) -> Result<[Bytes; 2], Refusal> {
    let end = |word: &[u8], is_max: bool| {
        let (text, is_exclusive) =
            word.strip_prefix(b"(").map_or((word, false), |rest| (rest, true));
        let score = if text.is_empty() { 0.0 } else { parse_number(text.trim_ascii_start())? };
        // An exclusive minimum and an inclusive maximum both put the boundary just above the score.
        let is_past_the_score = is_exclusive != is_max;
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
        scores.extend(
            (0..500).map(|_| f64::from_bits(random.u64(..))).filter(|score| !score.is_nan()),
        );
        scores.extend((-300..300).map(|number| f64::from(number) + 0.5));
        scores.sort_by(f64::total_cmp);
        assert!(scores.windows(2).all(|pair| encode(pair[0]) < encode(pair[1])));
        assert!(scores.iter().all(|&score| decode(&encode(score)) == score));
    }
}
