//! Parses a `redis://` URL. Errors never quote the URL, since it may contain a password.

use crate::address::Address;
use ringcache_common::key::unescape;

const DEFAULT_PORT: u16 = 6379;

#[derive(Debug, PartialEq)]
pub struct RedisUrl {
    /// The host and port. [`Address`] knows only HTTP's schemes, so `rediss` is stored as `https`.
    pub address: Address,
    pub user: Option<Vec<u8>>,
    pub password: Option<Vec<u8>>,
    pub database: u32,
}

impl RedisUrl {
    /// Parses `redis[s]://[[user]:password@]host[:port][/database]`.
    ///
    /// In `redis://word@host`, the word is the password, as it is for redis-cli. But if
    /// `has_password_elsewhere` is set, the word is the user.
    pub fn parse(text: &str, has_password_elsewhere: bool) -> Result<Self, &'static str> {
        let (scheme, rest) =
            text.split_once("://").ok_or("it must start with redis:// or rediss://")?;
        let scheme = match &*scheme.to_ascii_lowercase() {
            "redis" | "valkey" => "http",
            "rediss" | "valkeys" => "https",
            _ => return Err("it must start with redis:// or rediss://"),
        };
        // Split at the last `@`, so that a password may contain an unescaped `@` or `/`.
        let (login, rest) = rest.rsplit_once('@').unwrap_or(("", rest));
        let single_word = if has_password_elsewhere { (login, "") } else { ("", login) };
        let (user, password) = login.split_once(':').unwrap_or(single_word);
        let decoded = |part: &str| {
            let part =
                unescape(part).map_err(|_| "write a % in the user or the password as %25")?;
            Ok::<_, &str>(Some(part).filter(|part| !part.is_empty()))
        };
        if rest.contains(['?', '#']) {
            return Err("it takes no options: see --help for those");
        }
        let (authority, database) = rest.split_once('/').unwrap_or((rest, ""));
        // The colons within the brackets of an IPv6 address do not start a port.
        let has_port = authority.rsplit(']').next().is_some_and(|end| end.contains(':'));
        let port = if has_port { String::new() } else { format!(":{DEFAULT_PORT}") };
        let address = format!("{scheme}://{authority}{port}").parse();
        Ok(Self {
            address: address.map_err(|_| "it needs a host, and may have a port from 1 to 65535")?,
            user: decoded(user)?,
            password: decoded(password)?,
            database: match database {
                "" => 0,
                number => {
                    number.parse().map_err(|_| "its path must be the number of a database")?
                }
            },
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_usual_forms_are_read() {
        for (text, address, user, password, database) in [
            ("redis://cache", "cache:6379", "", "", 0),
            ("redis://:p%40ss@[::1]/", "[::1]:6379", "", "p@ss", 0),
            ("REDISS://app:a@b/c:d@[::1]:6380/3", "https://[::1]:6380", "app", "a@b/c:d", 3),
            ("redis://secret@10.0.0.1:1", "10.0.0.1:1", "", "secret", 0),
        ] {
            let given = |part: &str| Some(part.as_bytes().to_vec()).filter(|part| !part.is_empty());
            let (address, user, password) =
                (address.parse().unwrap(), given(user), given(password));
            assert_eq!(
                RedisUrl::parse(text, false),
                Ok(RedisUrl { address, user, password, database })
            );
        }
        assert_eq!(RedisUrl::parse("redis://app@cache", true).unwrap().user, Some(b"app".into()));
        for bad in
            ["cache:6379", "http://a", "redis://", "redis://a:0", "redis://a/x", "redis://a?db=1"]
        {
            assert!(RedisUrl::parse(bad, false).is_err(), "{bad}");
        }
    }
}
