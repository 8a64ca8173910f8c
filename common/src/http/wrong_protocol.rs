//! Tells the operator when a client of another protocol comes to the HTTP port.

use crate::program::process::Rarely;

const MEMCACHED_COMMANDS: [&str; 21] = [
    "get",
    "gets",
    "gat",
    "gats",
    "set",
    "add",
    "replace",
    "append",
    "prepend",
    "cas",
    "delete",
    "incr",
    "decr",
    "touch",
    "flush_all",
    "version",
    "stats",
    "mg",
    "ms",
    "md",
    "mn",
];

#[derive(Clone, Copy, Debug, PartialEq)]
enum Stranger {
    Redis,
    Memcached,
    Tls,
}

/// Looks at the first bytes of a connection.
pub(super) fn notice(first_bytes: &[u8]) {
    static LINES: [Rarely; 3] = [const { Rarely::new() }; 3];
    let Some(stranger) = recognise(first_bytes) else { return };
    LINES[stranger as usize].warn(|| match stranger {
        Stranger::Redis => {
            "a Redis client came to --port, which is for HTTP: use a router's --redis-port".into()
        }
        Stranger::Memcached => {
            "a memcached client came to --port, which is for HTTP: use a router's --memcached-port"
                .into()
        }
        Stranger::Tls => "a client tried TLS on --port: use http://, or set --tls-cert".into(),
    });
}

fn recognise(bytes: &[u8]) -> Option<Stranger> {
    let line = bytes.split(|byte| b"\r\n".contains(byte)).next()?;
    let word = line.split(|&byte| byte == b' ').next()?;
    let is_http = line.windows(6).any(|part| part == b" HTTP/");
    match bytes {
        [0x16, 3, ..] => Some(Stranger::Tls),
        [0x80, ..] => Some(Stranger::Memcached),
        [b'*', b'0'..=b'9', ..] => Some(Stranger::Redis),
        _ if word.eq_ignore_ascii_case(b"PING") => Some(Stranger::Redis),
        _ if !is_http && MEMCACHED_COMMANDS.iter().any(|name| name.as_bytes() == word) => {
            Some(Stranger::Memcached)
        }
        _ => None,
    }
}
