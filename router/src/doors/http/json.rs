//! Helpers for the routes that take or return JSON.

use ringcache_common::http::{Exchange, Refusal};
use ringcache_common::text::printable;

/// Refuses the request if it has a query string.
pub fn expect_no_query(exchange: &Exchange) -> Result<(), Refusal> {
    match exchange.request.query_string() {
        "" => Ok(()),
        query => Err(Refusal::bad(format!(
            "unknown parameter {}: this route takes none",
            printable(query)
        ))),
    }
}

/// Parses a JSON body, which may start with the byte-order mark that editors on Windows add. If a
/// field has a bad value, the error names that field.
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
        // Tracking the path of the current field is slow, so that is done only in a second parse,
        // to explain the failure.
        let mut again = serde_json::Deserializer::from_str(text);
        match serde_path_to_error::deserialize::<_, T>(&mut again) {
            Err(in_field) if error.is_data() => bad(&in_field),
            _ => bad(&error),
        }
    })
}
