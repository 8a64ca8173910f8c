//! `SLOWLOG`, which shows the slow requests of every door.

use super::RedisDoor;
use super::args::{Args, integer};
use super::connection::Connection;
use super::reply::{Answer, Refusal, Reply};
use crate::doors::records::SlowRequest;
use crate::text::counted;

/// How many requests `SLOWLOG GET` returns if the client gives no count.
const DEFAULT_COUNT: usize = 10;

/// `SLOWLOG GET [count] | LEN | RESET`
pub fn slowlog(door: &RedisDoor, connection: &Connection, args: &mut Args) -> Answer {
    let log = &door.port.records.slow;
    match args.option().unwrap_or_default().as_str() {
        "GET" => {
            args.expect("get", ..=1)?;
            connection.expect_admin("SLOWLOG GET")?;
            let count = match args.optional().map(|word| integer(&word)) {
                None => DEFAULT_COUNT,
                Some(Some(count @ -1..)) => usize::try_from(count).unwrap_or(usize::MAX),
                Some(_) => return Err(Refusal::new("count should be greater than or equal to -1")),
            };
            Ok(Reply::Array(log.latest(count).into_iter().map(entry).collect()))
        }
        "LEN" => args.expect("len", ..1).map(|()| Reply::Integer(log.count() as i64)),
        "RESET" => {
            args.expect("reset", ..1)?;
            connection.expect_admin("SLOWLOG RESET")?;
            log.clear();
            Ok(Reply::OK)
        }
        other => Err(args.unknown_subcommand(other)),
    }
}

/// Returns one entry of the reply of `SLOWLOG GET`.
///
/// Clients expect exactly the six fields of Redis. The facts that Redis does not have, the nodes
/// and the protocol, are therefore added in parentheses to the command's words. Redis uses the same
/// place to say how many arguments it has left out.
fn entry(request: SlowRequest) -> Reply {
    let SlowRequest { id, time_ms, duration_us, protocol, other_keys, nodes, .. } = request;
    let notes = [
        (other_keys > 0).then(|| format!("... ({})", counted(other_keys, "more key"))),
        (!nodes.is_empty()).then(|| format!("(node {})", nodes.join(", "))),
        (protocol != "redis").then(|| format!("(by {protocol})")),
    ];
    let words = [Some(request.command.to_ascii_uppercase().replace('|', " ")), request.key];
    Reply::Array(vec![
        Reply::Integer(id as i64),
        Reply::Integer((time_ms / 1000) as i64),
        Reply::Integer(duration_us as i64),
        Reply::Array(words.into_iter().chain(notes).flatten().map(Reply::bulk).collect()),
        Reply::bulk(request.client),
        Reply::bulk(request.client_name),
    ])
}
