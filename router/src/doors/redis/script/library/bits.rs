//! `bit`: operations on signed numbers of 32 bits.

use mlua::{Lua, Result, Table, Variadic};

type Operation = fn(i32, i32) -> i32;

/// The low 32 bits of `number`, once it is rounded: adding this leaves them at the end of the sum.
fn bits(number: f64) -> i32 {
    (number + (2f64.powi(52) + 2f64.powi(51))).to_bits() as i32
}

pub fn library(lua: &Lua) -> Result<Table> {
    let library = lua.create_table()?;
    for (name, apply) in
        [("tobit", i32::from as fn(i32) -> i32), ("bnot", |a| !a), ("bswap", i32::swap_bytes)]
    {
        library.set(name, lua.create_function(move |_, a: f64| Ok(apply(bits(a))))?)?;
    }
    let of_many: [(&str, Operation); 3] =
        [("band", |a, b| a & b), ("bor", |a, b| a | b), ("bxor", |a, b| a ^ b)];
    for (name, apply) in of_many {
        let fold = move |_: &Lua, (first, rest): (f64, Variadic<f64>)| {
            Ok(rest.into_iter().map(bits).fold(bits(first), apply))
        };
        library.set(name, lua.create_function(fold)?)?;
    }
    let shifts: [(&str, Operation); 5] = [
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

/// So many of its last digits, in upper case if that number is negative.
fn to_hex((number, digits): (f64, Option<f64>)) -> String {
    let (number, digits) = (bits(number), digits.map_or(8, bits));
    let all = if digits < 0 { format!("{number:08X}") } else { format!("{number:08x}") };
    all[8 - digits.unsigned_abs().min(8) as usize..].into()
}
