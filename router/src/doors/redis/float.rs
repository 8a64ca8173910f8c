//! The arithmetic of `INCRBYFLOAT`, and how Redis prints a double.
//!
//! Redis adds in a `long double` and prints 17 decimals, so that 0.1 + 0.2 gives 0.3. Rust has no
//! such type. This module adds in fixed point with 17 decimals instead, and falls back to `f64` for
//! numbers beyond about 10²¹.

use super::reply::Refusal;

/// The number of decimals in fixed point. Further decimals are rounded.
const DECIMALS: u32 = 17;
/// The most bytes in the text of a number. A longer text is refused as not a valid float.
const MAX_LENGTH: usize = 5 * 1024;

/// A decimal number that is to be added. It may be infinite, but is never NaN.
#[derive(Clone, Copy, Debug)]
pub struct Number {
    /// The nearest `f64`.
    approximate: f64,
    /// The number in units of 10⁻¹⁷, or `None` if that does not fit.
    exact: Option<i128>,
}

impl Number {
    pub fn parse(word: &[u8]) -> Result<Self, Refusal> {
        let number = |text: &str| {
            let approximate =
                text.parse().ok().filter(|approximate: &f64| !approximate.is_nan())?;
            Some(Self { approximate, exact: to_fixed_point(text) })
        };
        let text = Some(word)
            .filter(|word| word.len() <= MAX_LENGTH)
            .and_then(|word| str::from_utf8(word).ok());
        text.and_then(number).ok_or_else(|| Refusal::new("value is not a valid float"))
    }

    pub fn is_finite(self) -> bool {
        self.approximate.is_finite()
    }

    /// Returns the sum as decimal text, with no exponent and no trailing zeros after the point.
    /// Fails if the sum is not finite.
    pub fn plus(self, other: Self) -> Result<String, Refusal> {
        if let Some(sum) = self.exact.zip(other.exact).and_then(|(a, b)| a.checked_add(b)) {
            let sign = if sum < 0 { "-" } else { "" };
            let scale = 10u128.pow(DECIMALS);
            let (whole, fraction) = (sum.unsigned_abs() / scale, sum.unsigned_abs() % scale);
            let text = format!("{sign}{whole}.{fraction:0width$}", width = DECIMALS as usize);
            return Ok(text.trim_end_matches('0').trim_end_matches('.').into());
        }
        match self.approximate + other.approximate {
            sum if sum.is_finite() => Ok(sum.to_string()),
            _ => Err(Refusal::new("increment would produce NaN or Infinity").conflict()),
        }
    }
}

/// Converts `text`, which must be a valid `f64`, to units of 10⁻¹⁷, rounding to the nearest.
/// Returns `None` if the digits or the result do not fit in an `i128`.
fn to_fixed_point(text: &str) -> Option<i128> {
    let (digits, exponent) = text.split_once(['e', 'E']).unwrap_or((text, "0"));
    let (whole, fraction) = digits.split_once('.').unwrap_or((digits, ""));
    let number: i128 = [whole, fraction].concat().parse().ok()?;
    let shift = i32::from(exponent.parse::<i16>().ok()?) + DECIMALS as i32 - fraction.len() as i32;
    match 10i128.checked_pow(shift.unsigned_abs()) {
        Some(factor) if shift >= 0 => number.checked_mul(factor),
        Some(divisor) => Some(number.checked_add(number.signum() * divisor / 2)? / divisor),
        None => (shift < 0).then_some(0),
    }
}

/// Prints `number` with `digits` significant digits, as C's `printf("%.*g", digits, number)` does.
pub fn print(number: f64, digits: usize) -> String {
    let sign = if number.is_sign_negative() { "-" } else { "" };
    if !number.is_finite() {
        return format!("{sign}{}", if number.is_nan() { "nan" } else { "inf" });
    } else if number.fract() == 0.0 && number.abs() < 1e14 {
        return format!("{sign}{}", number.abs() as u64);
    }
    let scientific = format!("{number:.*e}", digits - 1);
    let (mantissa, exponent) = scientific.split_once('e').unwrap_or((&scientific, "0"));
    let exponent: i32 = exponent.parse().unwrap_or(0);
    if (-4..digits as i32).contains(&exponent) {
        let decimals = (digits as i32 - 1 - exponent) as usize;
        without_trailing_zeros(&format!("{number:.decimals$}")).into()
    } else {
        format!("{}e{exponent:+03}", without_trailing_zeros(mantissa))
    }
}

fn without_trailing_zeros(text: &str) -> &str {
    if text.contains('.') { text.trim_end_matches('0').trim_end_matches('.') } else { text }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sums_are_exact_to_17_decimals() {
        for (a, b, sum) in [
            ("0.1", "0.2", "0.3"),
            ("1000.1", ".1", "1000.2"),
            ("5.0e3", "2E2", "5200"),
            ("-0.5", "+0.25", "-0.25"),
            ("1", "-1.", "0"),
            ("0", "0.000000000000000015", "0.00000000000000002"),
            ("1", "1e-300", "1"),
            ("1e25", "1e25", "20000000000000000000000000"),
        ] {
            let [a, b] = [a, b].map(|text| Number::parse(text.as_bytes()).unwrap());
            assert_eq!(a.plus(b).unwrap(), sum);
        }
    }
}
