//! `bit`: bitwise operations on signed 32-bit numbers.

use mlua::{Lua, Result, Table, Variadic};

type UnaryOperation = fn(i32) -> i32;
type BinaryOperation = fn(i32, i32) -> i32;

/// Rounds `number` to an integer, and returns the low 32 bits of that integer.
///
/// This is the method of Redis's `bit` library. Adding 2^52 + 2^51 gives a float whose last bit
/// stands for 1, so the low bits of that float are the low bits of the integer.
fn bits(number: f64) -> i32 {
    (number + (2f64.powi(52) + 2f64.powi(51))).to_bits() as i32
}

/// Returns the table that scripts know as `bit`.
pub fn library(lua: &Lua) -> Result<Table> {
    let library = lua.create_table()?;
    let unary: [(&str, UnaryOperation); 3] =
        [("tobit", |a| a), ("bnot", |a| !a), ("bswap", i32::swap_bytes)];
    for (name, apply) in unary {
        library.set(name, lua.create_function(move |_, a: f64| Ok(apply(bits(a))))?)?;
    }
    let variadic: [(&str, BinaryOperation); 3] =
        [("band", |a, b| a & b), ("bor", |a, b| a | b), ("bxor", |a, b| a ^ b)];
    for (name, apply) in variadic {
        let fold = move |_: &Lua, (first, rest): (f64, Variadic<f64>)| {
            Ok(rest.into_iter().map(bits).fold(bits(first), apply))
        };
        library.set(name, lua.create_function(fold)?)?;
    }
    let shifts: [(&str, BinaryOperation); 5] = [
        ("lshift", |a, by| a << by),
        ("rshift", |a, by| (a as u32 >> by) as i32),
        ("arshift", |a, by| a >> by),
        ("rol", |a, by| a.rotate_left(by as u32)),
        ("ror", |a, by| a.rotate_right(by as u32)),
    ];
    for (name, apply) in shifts {
        let shift = move |_: &Lua, (a, by): (f64, f64)| Ok(apply(bits(a), bits(by) & 31));
        library.set(name, lua.create_function(shift)?)?;
    }
    library.set("tohex", lua.create_function(|_, arguments| Ok(to_hex(arguments)))?)?;
    Ok(library)
}

/// `bit.tohex`: returns the last `digits` hex digits of `number`, or all 8 by default. A negative
/// `digits` asks for upper case.
fn to_hex((number, digits): (f64, Option<f64>)) -> String {
    let (number, digits) = (bits(number), digits.map_or(8, bits));
    let all = if digits < 0 { format!("{number:08X}") } else { format!("{number:08x}") };
    all[8 - digits.unsigned_abs().min(8) as usize..].into()
}
