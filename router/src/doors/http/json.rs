//! What the routes that take JSON have in common.

use ringcache_common::http::{Exchange, Refusal};
use ringcache_common::text::printable;

/// Refuses a query on a route that takes none.
pub fn expect_no_query(exchange: &Exchange) -> Result<(), Refusal> {
    match exchange.request.query_string() {
        "" => Ok(()),
        query => Err(Refusal::bad(format!(
            "unknown parameter {}: this route takes none",
            printable(query)
        ))),
    }
}

/// Reads a JSON body, which editors on Windows may have given a byte-order mark.
pub fn parse_json<'a, T: serde::Deserialize<'a>>(body: &'a [u8]) -> Result<T, Refusal> {
    if let [0xff, 0xfe, ..] | [0xfe, 0xff, ..] | [0, _, ..] | [_, 0, ..] = body {
        return Err(Refusal::bad("bad JSON: it looks like UTF-16; send it as UTF-8"));
    }
    let bad = |cause: &dyn std::fmt::Display| {
        Refusal::bad(format!("bad JSON: {}", printable(cause.to_string())))
    };
    let text = str::from_utf8(body).map_err(|error| bad(&error))?;
    let text = text.trim_start_matches('\u{feff}');
    serde_json::from_str(text).map_err(|error| {
        // Keeping track of the field is slow, so it is done only to explain a failure.
        let mut again = serde_json::Deserializer::from_str(text);
        match serde_path_to_error::deserialize::<_, T>(&mut again) {
            Err(in_field) if error.is_data() => bad(&in_field),
            _ => bad(&error),
        }
    })
}
