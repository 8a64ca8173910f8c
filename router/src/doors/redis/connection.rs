//! A connection's settings, and the commands that need no node, such as `AUTH`, `SELECT` and
//! `PING`.

use super::args::{Args, integer, wrong_count};
use super::reply::{Answer, Refusal, Reply, Resp};
use super::{REDIS_VERSION, RedisDoor};
use crate::doors::access::Rights;
use crate::doors::words::unix_time;
use crate::group::Group;
use ringcache_common::program::clients::{Choices, Client};
use std::rc::Rc;
use std::sync::Arc;

/// The most bytes in a client's name. A longer name is refused.
const MAX_NAME: usize = 1024;

/// A connection's settings. A transaction works on a clone, which is dropped if the transaction
/// does not run.
#[derive(Clone)]
pub struct Connection {
    /// The connection's entry in the router's list of clients.
    pub client: Arc<Client>,
    pub rights: Rights,
    /// The name, database and protocol version that the client has chosen. Other connections see
    /// them only after [`Self::publish`].
    pub choices: Choices,
}

impl Connection {
    pub fn new(door: &RedisDoor, client: Arc<Client>) -> Self {
        Self { client, rights: door.port.access.initial_rights(), choices: Choices::default() }
    }

    /// Returns the version of the protocol in which replies are written.
    #[inline]
    pub fn resp(&self) -> Resp {
        if self.choices.speaks_resp3 { Resp::Three } else { Resp::Two }
    }

    /// Copies the connection's choices to the list of clients, where `CLIENT LIST` finds them.
    pub fn publish(&self) {
        self.client.set_choices(self.choices.clone());
    }

    /// Fails with `NOPERM` unless the client has admin rights. `what` names the refused action in
    /// the error.
    pub fn expect_admin(&self, what: &str) -> Result<(), Refusal> {
        match self.rights {
            Rights::Admin => Ok(()),
            _ => Err(Refusal::coded(format!("NOPERM {what} needs the admin token: AUTH with it"))),
        }
    }

    /// Returns the group behind the selected database. Fails if a reload of the config has removed
    /// that database.
    #[inline]
    pub fn group(&self, door: &RedisDoor) -> Result<Rc<Group>, Refusal> {
        door.commands.database(self.choices.database).ok_or_else(no_such_database)
    }

    /// Gives the connection the rights of `token`. A router with no tokens accepts any password.
    fn sign_in(&mut self, door: &RedisDoor, token: &[u8]) -> Answer {
        if door.port.access.has_tokens() {
            let wrong =
                || Refusal::coded("WRONGPASS the password is not one of this router's tokens");
            self.rights = door.port.access.sign_in(token).ok_or_else(wrong)?;
        }
        Ok(Reply::OK)
    }

    /// Sets the client's name, which may have only printable ASCII characters other than space.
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

pub fn no_such_database() -> Refusal {
    Refusal::new("DB index is out of range")
}

/// Returns the refusal for a command from a client that must sign in first.
pub fn not_signed_in() -> Refusal {
    Refusal::coded("NOAUTH Authentication required.")
}

/// `PING [message]`
pub fn ping(args: &mut Args) -> Answer {
    match args.rest() {
        [] => Ok(Reply::status("PONG")),
        [_] => echo(args),
        _ => Err(wrong_count(args.name)),
    }
}

/// `ECHO message`
pub fn echo(args: &mut Args) -> Answer {
    Ok(Reply::Bulk(args.word()?))
}

/// `TIME`
pub fn time(_: &mut Args) -> Answer {
    Ok(time_reply(unix_time()))
}

/// Returns the reply of `TIME`, given the time since the Unix epoch.
pub fn time_reply(now: std::time::Duration) -> Reply {
    let parts = [now.as_secs(), now.subsec_micros().into()];
    Reply::Array(parts.map(|part| Reply::bulk(part.to_string())).into())
}

/// `AUTH [user] token`. The user name is ignored.
pub fn auth(door: &RedisDoor, connection: &mut Connection, args: &mut Args) -> Answer {
    match args.rest() {
        // Clients recognize this exact text of Redis, and then go on without a password.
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

/// `SELECT database`
pub fn select(door: &RedisDoor, connection: &mut Connection, args: &mut Args) -> Answer {
    let number = u32::try_from(args.integer()?)
        .ok()
        .filter(|&number| door.commands.database(number).is_some());
    connection.choices.database = number.ok_or_else(no_such_database)?;
    Ok(Reply::OK)
}

/// `FUNCTION FLUSH`. ringcache has no Redis functions, so the flush succeeds with nothing to do.
pub fn function(_: &RedisDoor, _: &mut Connection, args: &mut Args) -> Answer {
    match args.option().unwrap_or_default().as_str() {
        "FLUSH" => args.flush_mode().map(|()| Reply::OK),
        other => Err(args.unknown_subcommand(other)),
    }
}
