//! `CLIENT`, with which a connection describes itself, and lists or closes the connections of every
//! door.

use super::RedisDoor;
use super::args::{Args, integer};
use super::connection::Connection;
use super::reply::{Answer, Refusal, Reply};
use crate::doors::records::clients_to_list;
use bytes::Bytes;
use ringcache_common::program::clients::{Choices, Client};
use ringcache_common::text::printable;
use std::collections::BTreeSet;
use std::sync::Arc;

/// A client library's name and version are each cut off after this many bytes.
const MAX_LIBRARY_BYTES: usize = 128;
/// Fields of a client's line that have no meaning in ringcache. The parsers of some client
/// libraries fail without them.
const FIXED_FIELDS: &str = "sub=0 psub=0 ssub=0 multi=-1 qbuf=0 qbuf-free=0 argv-mem=0 \
    multi-mem=0 obl=0 oll=0 omem=0 tot-mem=0 events=r";

/// Runs any subcommand of `CLIENT` except `KILL`, which the table sends to [`kill`].
pub fn client(door: &RedisDoor, connection: &mut Connection, args: &mut Args) -> Answer {
    match args.option().unwrap_or_default().as_str() {
        "ID" => args.expect("id", ..1).map(|()| Reply::Integer(connection.client.id as i64)),
        "GETNAME" => {
            args.expect("getname", ..1)?;
            let name = Some(&connection.choices.name).filter(|name| !name.is_empty());
            Ok(Reply::value(name.map(|name| name.to_string().into())))
        }
        "SETNAME" => {
            args.expect("setname", 1..=1)?;
            connection.set_name(&args.word()?)
        }
        "SETINFO" => {
            args.expect("setinfo", 2..=2)?;
            set_info(&mut connection.choices, args)
        }
        "INFO" => {
            args.expect("info", ..1)?;
            connection.publish();
            let line = describe(&connection.client, Some("client|info"));
            Ok(Reply::Verbatim(*b"txt", format!("{line}\n").into()))
        }
        "LIST" => list(door, connection, args),
        other => Err(args.unknown_subcommand(other)),
    }
}

/// `CLIENT SETINFO attribute value`. Libraries send this without being asked to, so nothing is
/// refused: an unknown attribute is ignored, and an unprintable byte becomes `_`.
fn set_info(choices: &mut Choices, args: &mut Args) -> Answer {
    let (attribute, value) = (args.option().unwrap_or_default(), args.word()?);
    let shown = |&byte: &u8| if byte.is_ascii_graphic() { char::from(byte) } else { '_' };
    let value = String::from_iter(value.iter().take(MAX_LIBRARY_BYTES).map(shown)).into();
    match attribute.as_str() {
        "LIB-NAME" => choices.library = value,
        "LIB-VER" => choices.library_version = value,
        _ => {}
    }
    Ok(Reply::OK)
}

/// Returns the line that `CLIENT INFO` and `CLIENT LIST` show for `client`, without a line end. If
/// `client` is the caller, `running` is the command that it is running now.
fn describe(client: &Client, running: Option<&str>) -> String {
    let Choices { name, library, library_version, database, speaks_resp3 } = client.choices();
    let activity = client.activity();
    let transferred = client.transferred();
    let endpoints = &client.endpoints;
    let age = client.opened.elapsed().as_secs();
    let idle = if running.is_some() { 0 } else { activity.last_at.elapsed().as_secs() };
    let command = running.unwrap_or(activity.last_command);
    format!(
        "id={} addr={} laddr={} fd={} name={name} age={age} idle={idle} flags={} db={database} \
        {FIXED_FIELDS} cmd={} user=default redir=-1 resp={} lib-name={library} \
        lib-ver={library_version} tot-net-in={} tot-net-out={} tot-cmds={}",
        client.id,
        endpoints.peer,
        endpoints.local,
        endpoints.file,
        if endpoints.is_unix { "U" } else { "N" },
        if command.is_empty() { "NULL" } else { command },
        if speaks_resp3 { 3 } else { 2 },
        transferred.received,
        transferred.sent,
        activity.requests,
    )
}

/// Whether `client_type` is `normal`, the type of every client of ringcache. Fails for a type that
/// Redis does not have either.
fn is_normal(client_type: &[u8]) -> Result<bool, Refusal> {
    match &client_type.to_ascii_lowercase()[..] {
        b"normal" => Ok(true),
        b"master" | b"replica" | b"slave" | b"pubsub" => Ok(false),
        _ => Err(Refusal::new(format!("Unknown client type '{}'", printable(client_type)))),
    }
}

/// `CLIENT LIST [TYPE type | ID id ...]`
fn list(door: &RedisDoor, connection: &Connection, args: &mut Args) -> Answer {
    connection.expect_admin("CLIENT LIST")?;
    connection.publish();
    let mut clients = door.context.shared.clients.open();
    match (args.option().as_deref(), args.rest()) {
        (None, _) => {}
        (Some("TYPE"), [client_type]) if is_normal(client_type)? => {}
        (Some("TYPE"), [_]) => clients.clear(),
        (Some("ID"), ids @ [_, ..]) => {
            let ids: Option<BTreeSet<_>> = ids.iter().map(|id| integer(id)).collect();
            let ids = ids.ok_or_else(|| Refusal::new("Invalid client ID"))?;
            clients.retain(|client| ids.contains(&(client.id as i64)));
        }
        _ => return Err(Refusal::syntax()),
    }
    let mut text = String::new();
    let mut reservation = door.commands.cache.limits.budget.charge(0);
    for client in clients_to_list(clients) {
        let running = Arc::ptr_eq(&client, &connection.client).then_some("client|list");
        text += &format!("{} protocol={}\n", describe(&client, running), client.protocol.name());
        reservation.grow_to(text.capacity() as u64)?;
    }
    Ok(Reply::Verbatim(*b"txt", reservation.attach(Bytes::from(text))))
}

/// `CLIENT KILL address`, or `CLIENT KILL filter value ...`. The second form closes the clients
/// that match all the filters, and spares the caller unless `SKIPME no` is given.
pub fn kill(door: &RedisDoor, connection: &Connection, args: &mut Args) -> Answer {
    let _subcommand = args.word()?;
    args.expect("kill", 1..)?;
    connection.expect_admin("CLIENT KILL")?;
    let mut clients = door.context.shared.clients.open();
    if let [address] = args.rest() {
        clients.retain(|client| client.endpoints.peer == *address);
        for client in &clients {
            client.kill();
        }
        return if clients.is_empty() {
            Err(Refusal::new("No such client"))
        } else {
            Ok(Reply::OK)
        };
    }
    let mut spares_caller = true;
    while let Some(filter) = args.option() {
        let value = args.word()?;
        match filter.as_str() {
            "ID" => {
                let id = integer(&value).filter(|&id| id > 0);
                let id = id.ok_or_else(|| Refusal::new("client-id should be greater than 0"))?;
                clients.retain(|client| client.id == id as u64);
            }
            "ADDR" => clients.retain(|client| client.endpoints.peer == value),
            "LADDR" => clients.retain(|client| client.endpoints.local == value),
            "TYPE" if is_normal(&value)? => {}
            "TYPE" => clients.clear(),
            "USER" if value == "default" => {}
            "USER" => return Err(Refusal::new(format!("No such user '{}'", printable(value)))),
            "SKIPME" if value.eq_ignore_ascii_case(b"yes") => spares_caller = true,
            "SKIPME" if value.eq_ignore_ascii_case(b"no") => spares_caller = false,
            _ => return Err(Refusal::syntax()),
        }
    }
    clients.retain(|client| !(spares_caller && Arc::ptr_eq(client, &connection.client)));
    for client in &clients {
        client.kill();
    }
    Ok(Reply::Integer(clients.len() as i64))
}
