//! `cjson.encode` and `cjson.decode`.

use super::convert::Allowance;
use mlua::{Lua, Table, Value};
use serde::de::{DeserializeSeed, Deserializer, Error, MapAccess, SeqAccess, Visitor};

/// Roughly what encoding any value costs, in bytes of the allowance.
const VALUE_BYTES: u64 = 16;

/// Gives up beyond about `limit` bytes.
pub fn encode(lua: &Lua, value: &Value, limit: u64) -> mlua::Result<mlua::String> {
    let mut json = Vec::new();
    write(value, &mut json, &mut Allowance::new(limit))?;
    lua.create_string(json)
}

fn write(value: &Value, json: &mut Vec<u8>, allowance: &mut Allowance) -> mlua::Result<()> {
    allowance.spend(VALUE_BYTES)?;
    match value {
        Value::Nil | Value::LightUserData(_) => json.extend(b"null"),
        Value::Boolean(yes) => json.extend(yes.to_string().bytes()),
        Value::Integer(number) => json.extend(number.to_string().bytes()),
        Value::Number(number) if number.is_finite() => json.extend(number.to_string().bytes()),
        Value::String(text) => write_string(&text.as_bytes(), json, allowance)?,
        Value::Table(table) => allowance.inside(|allowance| write_table(table, json, allowance))?,
        other => {
            return Err(mlua::Error::runtime(format!(
                "JSON cannot hold this {}",
                other.type_name()
            )));
        }
    }
    Ok(())
}

fn write_string(text: &[u8], json: &mut Vec<u8>, allowance: &mut Allowance) -> mlua::Result<()> {
    json.push(b'"');
    for &byte in text {
        let before = json.len();
        match byte {
            b'"' | b'\\' | b'/' => json.extend([b'\\', byte]),
            b'\n' | b'\r' | b'\t' => json.extend(byte.escape_ascii()),
            ..b' ' | 0x7f => json.extend(format!("\\u{byte:04x}").bytes()),
            _ => json.push(byte),
        }
        allowance.spend((json.len() - before) as u64)?;
    }
    json.push(b'"');
    Ok(())
}

/// A table whose keys are 1 to n is an array, and any other an object.
fn write_table(table: &Table, json: &mut Vec<u8>, allowance: &mut Allowance) -> mlua::Result<()> {
    let count = table.pairs::<Value, Value>().count();
    allowance.spend(count as u64)?;
    if count > 0 && table.sequence_values::<Value>().count() == count {
        for (n, item) in table.sequence_values().enumerate() {
            json.push(if n == 0 { b'[' } else { b',' });
            write(&item?, json, allowance)?;
        }
        json.push(b']');
        return Ok(());
    }
    json.push(b'{');
    for (n, pair) in table.pairs::<mlua::String, Value>().enumerate() {
        let (name, item) = pair?;
        json.extend((n > 0).then_some(b','));
        write_string(&name.as_bytes(), json, allowance)?;
        json.push(b':');
        write(&item, json, allowance)?;
    }
    json.push(b'}');
    Ok(())
}

pub fn decode(lua: &Lua, json: &[u8]) -> mlua::Result<Value> {
    let mut reader = serde_json::Deserializer::from_slice(json);
    let value = InLua(lua).deserialize(&mut reader);
    value.and_then(|value| reader.end().map(|()| value)).map_err(mlua::Error::runtime)
}

/// Builds the value in Lua's own memory, so that the script's limit holds.
#[derive(Clone, Copy)]
struct InLua<'a>(&'a Lua);

impl<'de> DeserializeSeed<'de> for InLua<'_> {
    type Value = Value;

    fn deserialize<D: Deserializer<'de>>(self, reader: D) -> Result<Value, D::Error> {
        reader.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for InLua<'_> {
    type Value = Value;

    fn expecting(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        formatter.write_str("JSON")
    }

    fn visit_unit<E>(self) -> Result<Value, E> {
        Ok(Value::NULL)
    }

    fn visit_bool<E>(self, yes: bool) -> Result<Value, E> {
        Ok(Value::Boolean(yes))
    }

    fn visit_i64<E>(self, number: i64) -> Result<Value, E> {
        Ok(Value::Number(number as f64))
    }

    fn visit_u64<E>(self, number: u64) -> Result<Value, E> {
        Ok(Value::Number(number as f64))
    }

    fn visit_f64<E>(self, number: f64) -> Result<Value, E> {
        Ok(Value::Number(number))
    }

    fn visit_str<E: Error>(self, text: &str) -> Result<Value, E> {
        self.0.create_string(text).map(Value::String).map_err(E::custom)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Value, A::Error> {
        let table = self.0.create_table().map_err(Error::custom)?;
        while let Some(item) = items.next_element_seed(self)? {
            table.raw_push(item).map_err(Error::custom)?;
        }
        Ok(Value::Table(table))
    }

    fn visit_map<A: MapAccess<'de>>(self, mut pairs: A) -> Result<Value, A::Error> {
        let table = self.0.create_table().map_err(Error::custom)?;
        while let Some((name, item)) = pairs.next_entry_seed(self, self)? {
            table.raw_set(name, item).map_err(Error::custom)?;
        }
        Ok(Value::Table(table))
    }
}
