//! Converts Lua's numbers to integers exactly as the C code of Redis casts them.

use mlua::Value;

/// Returns the number in `value`, or `None` for any other type. A string is not converted, even if
/// it has digits.
#[inline]
pub fn of(value: &Value) -> Option<f64> {
    match *value {
        Value::Integer(number) => Some(number as f64),
        Value::Number(number) => Some(number),
        _ => None,
    }
}

/// Truncates `number` as C's `(long) number` does on x86-64: NaN, and any number that does not fit,
/// become `i64::MIN`.
#[inline]
pub fn to_long(number: f64) -> i64 {
    if number.abs() < 2f64.powi(63) { number as i64 } else { i64::MIN }
}

/// Converts `number` as Lua's `luaL_checkint` does: to a `long`, of which the low 32 bits are kept.
#[inline]
pub fn to_int(number: f64) -> i32 {
    to_long(number) as i32
}
