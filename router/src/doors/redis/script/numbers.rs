//! Lua's numbers, as the C code of Redis casts them.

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
