//! Warns the operator when a client of another protocol connects to the HTTP port.

use crate::program::process::RateLimitedWarning;

/// The words with which a client of memcached's text protocol is likely to begin.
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
enum OtherProtocol {
    Redis,
    Memcached,
    Tls,
}

/// Logs a warning if the first bytes of a connection look like Redis, memcached or TLS.
pub(super) fn warn_if_not_http(first_bytes: &[u8]) {
    static WARNINGS: [RateLimitedWarning; 3] = [const { RateLimitedWarning::new() }; 3];
    let Some(protocol) = recognise(first_bytes) else { return };
    WARNINGS[protocol as usize].warn(|| match protocol {
        OtherProtocol::Redis => {
            "a Redis client came to --port, which is for HTTP: use a router's --redis-port".into()
        }
        OtherProtocol::Memcached => {
            "a memcached client came to --port, which is for HTTP: use a router's --memcached-port"
                .into()
        }
        OtherProtocol::Tls => "a client tried TLS on --port: use http://, or set --tls-cert".into(),
    });
}

fn recognise(bytes: &[u8]) -> Option<OtherProtocol> {
    let line = bytes.split(|byte| b"\r\n".contains(byte)).next()?;
    let word = line.split(|&byte| byte == b' ').next()?;
    let is_http = line.windows(6).any(|part| part == b" HTTP/");
    match bytes {
        // A TLS handshake record.
        [0x16, 3, ..] => Some(OtherProtocol::Tls),
        // The magic byte of memcached's binary protocol.
        [0x80, ..] => Some(OtherProtocol::Memcached),
        [b'*', b'0'..=b'9', ..] => Some(OtherProtocol::Redis),
        _ if word.eq_ignore_ascii_case(b"PING") => Some(OtherProtocol::Redis),
        _ if !is_http && MEMCACHED_COMMANDS.iter().any(|name| name.as_bytes() == word) => {
            Some(OtherProtocol::Memcached)
        }
        _ => None,
    }
}
