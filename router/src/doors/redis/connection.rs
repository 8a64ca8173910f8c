//! What a connection has chosen, and the commands that need no node.

use super::args::{Args, integer, wrong_count};
use super::reply::{Answer, Refusal, Reply, Resp};
use super::{REDIS_VERSION, RedisDoor};
use crate::doors::access::Rights;
use crate::doors::words::unix_time;
use crate::group::Group;
use ringcache_common::program::clients::{Choices, Client};
use std::rc::Rc;
use std::sync::Arc;

const MAX_NAME: usize = 1024;

#[derive(Clone)]
pub struct Connection {
    pub client: Arc<Client>,
    pub rights: Rights,
    /// Other connections see these once they are [published](Self::publish).
    pub choices: Choices,
}

impl Connection {
    pub fn new(door: &RedisDoor, client: Arc<Client>) -> Self {
        Self { client, rights: door.port.access.initial_rights(), choices: Choices::default() }
    }

    #[inline]
    pub fn resp(&self) -> Resp {
        if self.choices.speaks_resp3 { Resp::Three } else { Resp::Two }
    }

    /// Shows its choices in the list of clients.
    pub fn publish(&self) {
        self.client.set_choices(self.choices.clone());
    }

    /// Refuses `what` unless the client has shown the admin token.
    pub fn expect_admin(&self, what: &str) -> Result<(), Refusal> {
        match self.rights {
            Rights::Admin => Ok(()),
            _ => Err(Refusal::coded(format!("NOPERM {what} needs the admin token: AUTH with it"))),
        }
    }

    /// The group of its database. A reload of the config may have taken that away.
    #[inline]
    pub fn group(&self, door: &RedisDoor) -> Result<Rc<Group>, Refusal> {
        door.commands.database(self.choices.database).ok_or_else(no_such_database)
    }

    fn sign_in(&mut self, door: &RedisDoor, token: &[u8]) -> Answer {
        if door.port.access.has_tokens() {
            let wrong =
                || Refusal::coded("WRONGPASS the password is not one of this router's tokens");
            self.rights = door.port.access.sign_in(token).ok_or_else(wrong)?;
        }
        Ok(Reply::OK)
    }

    pub fn set_name(&mut self, name: &[u8]) -> Answer {
        if !name.iter().all(u8::is_ascii_graphic) {
            return Err(Refusal::new(
                "Client names cannot contain spaces, newlines or special characters.",
            ));
        } else if name.len() > MAX_NAME {
            return Err(Refusal::unsupported(format!(
                "a client's name may have {MAX_NAME} bytes at most"
            )));
        }
        self.choices.name = String::from_utf8_lossy(name).into();
        Ok(Reply::OK)
    }
}

fn no_such_database() -> Refusal {
    Refusal::new("DB index is out of range")
}

pub fn not_signed_in() -> Refusal {
    Refusal::coded("NOAUTH Authentication required.")
}

pub fn ping(args: &mut Args) -> Answer {
    match args.rest() {
        [] => Ok(Reply::status("PONG")),
        [_] => echo(args),
        _ => Err(wrong_count(args.name)),
    }
}

pub fn echo(args: &mut Args) -> Answer {
    Ok(Reply::Bulk(args.word()?))
}

pub fn time(_: &mut Args) -> Answer {
    Ok(time_reply(unix_time()))
}

/// The reply of `TIME`, for this time since 1970.
pub fn time_reply(now: std::time::Duration) -> Reply {
    let parts = [now.as_secs(), now.subsec_micros().into()];
    Reply::Array(parts.map(|part| Reply::bulk(part.to_string())).into())
}

/// `AUTH [user] token`
pub fn auth(door: &RedisDoor, connection: &mut Connection, args: &mut Args) -> Answer {
    match args.rest() {
        // Clients know this text, and go on without a password.
        [_] if !door.port.access.has_tokens() => Err(Refusal::new(
            "AUTH <password> called without any password configured for the default user. \
             Are you sure your configuration is correct?",
        )),
        [token] | [_, token] => connection.sign_in(door, token),
        _ => Err(Refusal::syntax()),
    }
}

/// `HELLO [version [AUTH user token] [SETNAME name]]`
pub fn hello(door: &RedisDoor, connection: &mut Connection, args: &mut Args) -> Answer {
    let resp = match args.optional().map(|word| integer(&word)) {
        None => connection.resp(),
        Some(Some(2)) => Resp::Two,
        Some(Some(3)) => Resp::Three,
        Some(Some(_)) => return Err(Refusal::coded("NOPROTO unsupported protocol version")),
        Some(None) => {
            return Err(Refusal::new("Protocol version is not an integer or out of range"));
        }
    };
    while let Some(option) = args.option() {
        match (option.as_str(), args.optional()) {
            ("AUTH", Some(_user)) => connection.sign_in(door, &args.word()?)?,
            ("SETNAME", Some(name)) => connection.set_name(&name)?,
            _ => return Err(Refusal::new(format!("Syntax error in HELLO option '{option}'"))),
        };
    }
    if connection.rights == Rights::None {
        return Err(Refusal::coded(
            "NOAUTH sign in first, or say HELLO <version> AUTH <user> <token>",
        ));
    }
    connection.choices.speaks_resp3 = resp == Resp::Three;
    Ok(Reply::fields([
        ("server", Reply::bulk("redis")),
        ("version", Reply::bulk(REDIS_VERSION)),
        ("proto", Reply::Integer(resp as i64)),
        ("id", Reply::Integer(connection.client.id as i64)),
        ("mode", Reply::bulk("standalone")),
        ("role", Reply::bulk("master")),
        ("modules", Reply::Array(Vec::new())),
    ]))
}

pub fn select(door: &RedisDoor, connection: &mut Connection, args: &mut Args) -> Answer {
    let number = u32::try_from(args.integer()?)
        .ok()
        .filter(|&number| door.commands.database(number).is_some());
    connection.choices.database = number.ok_or_else(no_such_database)?;
    Ok(Reply::OK)
}

/// There are no functions, so flushing them has nothing to do.
pub fn function(_: &RedisDoor, _: &mut Connection, args: &mut Args) -> Answer {
    match args.option().unwrap_or_default().as_str() {
        "FLUSH" => args.flush_mode().map(|()| Reply::OK),
        other => Err(args.unknown_subcommand(other)),
    }
}
