//! Lua's numbers, as the C code of Redis casts and prints them.

use mlua::Value;

/// The number that `value` is, without reading one from a string.
#[inline]
pub fn of(value: &Value) -> Option<f64> {
    match *value {
        Value::Integer(number) => Some(number as f64),
        Value::Number(number) => Some(number),
        _ => None,
    }
}

/// `(long) number` on x86-64, where whatever does not fit becomes the least one.
#[inline]
pub fn to_long(number: f64) -> i64 {
    if number.abs() < 2f64.powi(63) { number as i64 } else { i64::MIN }
}

/// As `luaL_checkint` reads an argument.
#[inline]
pub fn to_int(number: f64) -> i32 {
    to_long(number) as i32
}

/// `printf("%.*g", digits, number)`.
pub fn format(number: f64, digits: usize) -> String {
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
        without_last_zeros(&format!("{number:.decimals$}")).into()
    } else {
        format!("{}e{exponent:+03}", without_last_zeros(mantissa))
    }
}

fn without_last_zeros(text: &str) -> &str {
    if text.contains('.') { text.trim_end_matches('0').trim_end_matches('.') } else { text }
}
