//! Sizes and durations as people write them.

use std::time::Duration;

/// The longest duration accepted anywhere, so that adding one to a clock cannot overflow.
pub const MAX_DURATION: Duration = Duration::from_secs(100 * 365 * 86_400);

/// Parses a size such as `1048576`, `64MiB`, `64M`, `64 mb` or `1.5GiB` into bytes. Every unit is a
/// power of 1024. The error is a message for the user.
pub fn parse_size(text: &str) -> Result<u64, String> {
    let bad = || format!("{text:?} is not a size: write it like 1048576, 512KiB or 1.5GiB");
    let lower = text.trim().to_ascii_lowercase();
    let number = lower.trim_end_matches(|c: char| c.is_ascii_alphabetic());
    let shift = match &lower[number.len()..] {
        "" | "b" => 0,
        "k" | "kb" | "ki" | "kib" => 10,
        "m" | "mb" | "mi" | "mib" => 20,
        "g" | "gb" | "gi" | "gib" => 30,
        "t" | "tb" | "ti" | "tib" => 40,
        _ => return Err(bad()),
    };
    let number = parse_decimal(number.trim_end()).ok_or_else(bad)?;
    let bytes = number * (1u64 << shift) as f64;
    if shift == 0 && bytes.fract() != 0.0 {
        Err(format!("{text:?} is not a whole number of bytes"))
    } else if bytes < 1.0 {
        Err(format!("{text:?} is too small: a size is at least 1 byte"))
    } else if bytes > (1u64 << 50) as f64 {
        Err(format!("{text:?} is too large: a size is at most 1024TiB"))
    } else {
        Ok(bytes as u64)
    }
}

/// Formats a size exactly, in the largest unit that divides it.
pub fn format_size(bytes: u64) -> String {
    let units = [(30, "GiB"), (20, "MiB"), (10, "KiB")];
    match units.iter().find(|(shift, _)| bytes > 0 && bytes.trailing_zeros() >= *shift) {
        Some((shift, unit)) => format!("{}{unit}", bytes >> shift),
        None => format!("{bytes} bytes"),
    }
}

/// Parses a duration such as `500ms`, `30s`, `5m`, `2h`, `7d` or a bare number of seconds. Zero is
/// allowed. The error is a message for the user.
pub fn parse_duration_or_zero(text: &str) -> Result<Duration, String> {
    let trimmed = text.trim();
    let duration = match parse_decimal(trimmed) {
        Some(seconds) => Duration::try_from_secs_f64(seconds).unwrap_or(Duration::MAX),
        None if trimmed.starts_with('-') => return Err(format!("{text:?} is negative")),
        // humantime panics on some sums of huge numbers.
        None if trimmed.bytes().filter(u8::is_ascii_digit).count() > 14 => Duration::MAX,
        // humantime reads a capital M as months. Whoever writes `5M` most likely means minutes.
        None => humantime::parse_duration(&trimmed.to_ascii_lowercase()).map_err(|_| {
            format!("{text:?} is not a duration: write it like 500ms, 30s, 5m, 2h or 7d")
        })?,
    };
    if duration > MAX_DURATION {
        return Err(format!("{text:?} is too long: a duration is at most 100 years"));
    }
    Ok(duration)
}

/// Parses a duration like [`parse_duration_or_zero`], but refuses one of under a millisecond.
pub fn parse_duration(text: &str) -> Result<Duration, String> {
    let duration = parse_duration_or_zero(text)?;
    if duration < Duration::from_millis(1) {
        return Err(format!("{text:?} is too short: it must be at least 1ms"));
    }
    Ok(duration)
}

/// Parses a number that has only digits and a decimal point. Returns `None` for anything else,
/// including the signs, exponents and names such as `inf` that `f64` would accept.
fn parse_decimal(text: &str) -> Option<f64> {
    let is_plain = text.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.');
    if is_plain { text.parse().ok() } else { None }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_powers_of_1024_in_every_spelling() {
        for text in ["67108864", "64MiB", "64M", "64 mb", " 65536k ", "0.0625G"] {
            assert_eq!(parse_size(text), Ok(64 << 20), "{text}");
        }
        assert_eq!(parse_size("1.5GiB"), Ok(3 << 29));
        for text in ["", "0", "-1", "1.5", "MiB", "1e3", "1,5G", "64XB", "nan", "9999999T", "é"] {
            assert!(parse_size(text).unwrap_err().contains(&format!("{text:?}")));
        }
    }

    #[test]
    fn sizes_print_exactly() {
        assert_eq!([16 << 20, 1536, 0].map(format_size), ["16MiB", "1536 bytes", "0 bytes"]);
    }

    #[test]
    fn durations_are_positive_and_bounded() {
        let cases =
            [("500ms", 500), ("30", 30_000), ("0.25", 250), ("5M", 300_000), ("1.5s", 1500)];
        for (text, millis) in cases {
            assert_eq!(parse_duration(text), Ok(Duration::from_millis(millis)), "{text}");
        }
        for text in [
            "",
            "0",
            "0s",
            "-5",
            "soon",
            "1ns",
            "101y",
            "18446744073709551615s1000ms",
            "999999999999y",
            "99999999999999999999999",
        ] {
            assert!(parse_duration(text).unwrap_err().contains(&format!("{text:?}")));
        }
    }
}
