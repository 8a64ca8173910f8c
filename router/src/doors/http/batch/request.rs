//! Parses the body of `POST /batch`. The whole body is checked before any op runs.

use crate::commands::Commands;
use crate::data::{Limits, UNCHARGED_VALUE};
use crate::doors::http::json::parse_json;
use crate::group::Group;
use actix_web::http::StatusCode;
use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use ringcache_common::command::{Ttl, Write};
use ringcache_common::http::Refusal;
use ringcache_common::http::conditions::{Conditions, Tags};
use ringcache_common::key::Key;
use ringcache_common::link::{Condition, DEFAULT_GROUP, Digits};
use ringcache_common::text::printable;
use ringcache_common::units::parse_duration;
use serde::Deserialize;
use serde::de::{Deserializer, Error, SeqAccess, Visitor};
use std::borrow::Cow;
use std::fmt;
use std::rc::Rc;

/// The most ops in a batch. A batch with more is refused with 413.
const MAX_OPS: usize = 10_000;

/// An op that has passed all checks, and is ready to run.
pub struct Job {
    pub group: Rc<Group>,
    pub key: Key,
    /// The write and its condition, or `None` for a get.
    pub write: Option<(Write, Condition)>,
}

/// An op whose fields suit each other. Its key has not been checked, and may be empty or too long.
struct WellFormedOp {
    key: Bytes,
    write: Option<(Write, Condition)>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "an object with a list of \"ops\"")]
struct Body<'a> {
    #[serde(borrow, deserialize_with = "bounded_ops")]
    ops: Vec<Fields<'a>>,
}

#[derive(Clone, Copy, Deserialize, PartialEq)]
#[serde(rename_all = "lowercase")]
enum Verb {
    Get,
    Set,
    Delete,
    Incr,
    Touch,
}

/// A JSON string, which borrows from the body unless it has escapes.
#[derive(Deserialize)]
struct Text<'a>(#[serde(borrow)] Cow<'a, str>);

/// One op as JSON has it, before its fields have been checked against each other.
#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "an op")]
struct Fields<'a> {
    op: Verb,
    #[serde(borrow)]
    group: Option<Text<'a>>,
    key: Option<Text<'a>>,
    key_base64: Option<Text<'a>>,
    value: Option<Text<'a>>,
    value_base64: Option<Text<'a>>,
    #[serde(default, deserialize_with = "duration")]
    ttl: Option<Ttl>,
    #[serde(default, deserialize_with = "whole_number")]
    flags: Option<i64>,
    #[serde(default, deserialize_with = "whole_number")]
    by: Option<i64>,
    if_match: Option<Text<'a>>,
    if_none_match: Option<Text<'a>>,
}

/// Deserializes the list of ops. It fails as soon as there are over [`MAX_OPS`], so that a body
/// cannot fill the memory with millions of them.
fn bounded_ops<'a, 'de: 'a, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<Vec<Fields<'a>>, D::Error> {
    struct Ops;
    impl<'de> Visitor<'de> for Ops {
        type Value = Vec<Fields<'de>>;

        fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
            f.write_str("a list of ops")
        }

        fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<Self::Value, A::Error> {
            let mut ops = Vec::with_capacity(128);
            while let Some(op) = list.next_element()? {
                if ops.len() == MAX_OPS {
                    return Err(A::Error::custom(TOO_MANY));
                }
                ops.push(op);
            }
            Ok(ops)
        }
    }
    deserializer.deserialize_seq(Ops)
}

/// The error of [`bounded_ops`]. [`parse`] recognises this text, and answers 413 in place of 400.
const TOO_MANY: &str = "too many ops";

/// Deserializes a TTL: a duration such as "30s", a number of seconds, or "none".
fn duration<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Ttl>, D::Error> {
    struct Reader;
    impl Visitor<'_> for Reader {
        type Value = Option<Ttl>;

        fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
            f.write_str("a ttl such as \"30s\"")
        }

        fn visit_str<E: Error>(self, text: &str) -> Result<Self::Value, E> {
            if text == "none" {
                return Ok(Some(Ttl::Unlimited));
            }
            let ttl = parse_duration(text).map_err(|cause| E::custom(format!("ttl {cause}")))?;
            Ok(Some(Ttl::For(ttl)))
        }

        fn visit_f64<E: Error>(self, seconds: f64) -> Result<Self::Value, E> {
            self.visit_str(&seconds.to_string())
        }

        fn visit_i64<E: Error>(self, seconds: i64) -> Result<Self::Value, E> {
            self.visit_f64(seconds as f64)
        }

        fn visit_u64<E: Error>(self, seconds: u64) -> Result<Self::Value, E> {
            self.visit_f64(seconds as f64)
        }

        fn visit_unit<E: Error>(self) -> Result<Self::Value, E> {
            Ok(None)
        }
    }
    deserializer.deserialize_any(Reader)
}

/// Deserializes an integer. Some JSON libraries write 2 as `2.0`, so that form is accepted too.
fn whole_number<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<i64>, D::Error> {
    /// From this size on, a float may have been rounded from the number that the client wrote.
    const EXACT: f64 = (1u64 << 53) as f64;
    let Some(number) = Option::<serde_json::Number>::deserialize(deserializer)? else {
        return Ok(None);
    };
    let float = number.as_f64().filter(|float| float.fract() == 0.0 && float.abs() < EXACT);
    match number.as_i64().or(float.map(|float| float as i64)) {
        Some(whole) => Ok(Some(whole)),
        None => Err(D::Error::custom(format!("{number} is not a signed 64-bit integer"))),
    }
}

/// Parses `body` into one item for each op. If any op is malformed, the whole batch is refused.
///
/// An op that is well formed but cannot run, for example because its group does not exist, becomes
/// an `Err` item with the refusal that it would get as a request of its own.
pub fn parse(body: &Bytes, commands: &Commands) -> Result<Vec<Result<Job, Refusal>>, Refusal> {
    if body.trim_ascii_start().starts_with(b"[") {
        return Err(Refusal::bad("bad JSON: this is a bare list; send {\"ops\": [...]}"));
    }
    let Body { ops } = parse_json(body).map_err(|refusal| {
        if refusal.cause.starts_with(&format!("bad JSON: ops: {TOO_MANY}")) {
            Refusal::new(
                StatusCode::PAYLOAD_TOO_LARGE,
                format!("{TOO_MANY}: the limit is {MAX_OPS}"),
            )
        } else {
            refusal
        }
    })?;
    let default_group = commands.group(DEFAULT_GROUP.as_bytes())?;
    let mut items = Vec::with_capacity(ops.len());
    for (index, mut fields) in ops.into_iter().enumerate() {
        let group = match fields.group.take() {
            Some(name) => commands.group(name.0.as_bytes()).map_err(Refusal::from),
            None => Ok(default_group.clone()),
        };
        let op =
            fields.into_op(body).map_err(|cause| Refusal::bad(format!("ops[{index}]: {cause}")))?;
        items.push(group.and_then(|group| op.into_job(group, body, &commands.cache.limits)));
    }
    Ok(items)
}

impl WellFormedOp {
    /// Checks the key. A value that had to be decoded is a copy outside `body`, and is charged to
    /// the budget here.
    fn into_job(mut self, group: Rc<Group>, body: &[u8], limits: &Limits) -> Result<Job, Refusal> {
        let key = Key::new(self.key)?;
        if let Some((Write::Set { value, .. }, _)) = &mut self.write {
            let was_decoded = !body.as_ptr_range().contains(&value.as_ptr());
            if was_decoded && value.len() > UNCHARGED_VALUE {
                // This charge cannot be refused, since the memory is in use already. All such
                // copies together are no larger than the body, which the budget has allowed.
                *value = limits.budget.charge(value.len() as u64).attach(std::mem::take(value));
            }
        }
        Ok(Job { group, key, write: self.write })
    }
}

impl Fields<'_> {
    /// Checks that the fields suit the op's verb. The error says what is wrong.
    fn into_op(self, body: &Bytes) -> Result<WellFormedOp, String> {
        let key = text_or_base64("key", self.key, self.key_base64, body)?.ok_or("it has no key")?;
        let value = text_or_base64("value", self.value, self.value_base64, body)?;
        let has_condition = self.if_match.is_some() || self.if_none_match.is_some();
        let ttl = if let Some(Ttl::For(ttl)) = self.ttl { Some(ttl) } else { None };
        let write = match (self.op, value) {
            (Verb::Set, None) => return Err("a set needs a value".into()),
            (verb, Some(_)) if verb != Verb::Set => return Err("only a set takes a value".into()),
            (verb, _) if verb != Verb::Incr && self.by.is_some() => {
                return Err("only an incr takes by".into());
            }
            (Verb::Get | Verb::Delete, _) if self.ttl.is_some() => {
                return Err("only a set, an incr or a touch takes a ttl".into());
            }
            (verb, _) if verb != Verb::Set && self.flags.is_some() => {
                return Err("only a set takes flags".into());
            }
            (verb, _) if verb != Verb::Touch && self.ttl == Some(Ttl::Unlimited) => {
                return Err("only a touch takes the ttl \"none\"".into());
            }
            (Verb::Touch, _) if self.ttl.is_none() => {
                return Err("a touch needs a ttl, or \"none\"".into());
            }
            (Verb::Touch, _) => Write::Expire { ttl },
            (Verb::Get, _) if has_condition => return Err("a get takes no condition".into()),
            (Verb::Get, _) => return Ok(WellFormedOp { key, write: None }),
            (Verb::Set, Some(value)) => {
                let flags = u32::try_from(self.flags.unwrap_or(0))
                    .map_err(|_| "flags go from 0 to 4294967295")?;
                Write::Set { value, ttl: ttl.into(), flags: flags.into() }
            }
            (Verb::Delete, _) => Write::Delete,
            (Verb::Incr, _) => {
                Write::Increment { by: self.by.unwrap_or(1), digits: Digits::Loose, ttl }
            }
        };
        let condition =
            condition(self.if_match, self.if_none_match).map_err(|refusal| refusal.cause)?;
        Ok(WellFormedOp { key, write: Some((write, condition)) })
    }
}

fn condition(if_match: Option<Text>, if_none_match: Option<Text>) -> Result<Condition, Refusal> {
    let tags = |list: Option<Text>| list.map(|list| Tags::parse(list.0.as_bytes())).transpose();
    Conditions { matching: tags(if_match)?, none_matching: tags(if_none_match)? }.for_write()
}

/// Returns the bytes of a field that may be given as text in `<name>` or as base64 in
/// `<name>_base64`, or `None` if neither is given. Text without escapes is a slice of `body`.
fn text_or_base64(
    name: &str,
    text: Option<Text>,
    encoded: Option<Text>,
    body: &Bytes,
) -> Result<Option<Bytes>, String> {
    match (text, encoded) {
        (None, None) => Ok(None),
        (Some(Text(Cow::Borrowed(text))), None) => Ok(Some(body.slice_ref(text.as_bytes()))),
        (Some(Text(Cow::Owned(text))), None) => Ok(Some(text.into())),
        (None, Some(encoded)) => match BASE64_STANDARD.decode(&*encoded.0) {
            Ok(bytes) => Ok(Some(bytes.into())),
            Err(error) => {
                Err(format!("{name}_base64 is not base64: {}", printable(error.to_string())))
            }
        },
        (Some(_), Some(_)) => Err(format!("give {name} or {name}_base64, not both")),
    }
}
