//! Parses the values of `--discover` and `--dns-server`.

use hickory_resolver::proto::rr::Name;
use ringcache_common::text::printable;
use std::net::{IpAddr, SocketAddr};
use std::str::FromStr;

/// What `--discover` looks up, written as `dns:NAME:PORT` or `srv:NAME`. The forms `dns+https:` and
/// `srv+https:` are for nodes that are reached over TLS.
#[derive(Clone, Debug, PartialEq)]
pub struct Source {
    pub(super) name: Name,
    /// For `dns:`, the port of every node, since A and AAAA records give only IP addresses. `None`
    /// for `srv:`, whose records have their own ports.
    pub(super) port: Option<u16>,
    pub(super) uses_tls: bool,
}

impl FromStr for Source {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (kind, rest) = text.split_once(':').unwrap_or_default();
        let (name, port) = match (kind.strip_suffix("+https").unwrap_or(kind), rest.split_once(':'))
        {
            ("srv", None) => (rest, None),
            ("dns", Some((name, port))) => (name, Some(parse_port(port)?)),
            _ => return Err("write dns:NAME:PORT for A and AAAA records, or srv:NAME".into()),
        };
        let parsed = Name::from_ascii(name).ok().filter(|name| name.num_labels() > 0);
        let name = parsed.ok_or_else(|| format!("\"{}\" is not a DNS name", printable(name)))?;
        Ok(Self { name, port, uses_tls: kind.ends_with("+https") })
    }
}

fn parse_port(text: &str) -> Result<u16, &'static str> {
    text.parse().ok().filter(|&port| port != 0).ok_or("it must end in a port from 1 to 65535")
}

/// Parses the address of a DNS server, as `IP:PORT` or as `IP` alone for port 53.
pub fn parse_server(text: &str) -> Result<SocketAddr, String> {
    let with_usual_port = |_| text.parse().map(|ip: IpAddr| SocketAddr::new(ip, 53));
    text.parse()
        .or_else(with_usual_port)
        .map_err(|_| "write an IP address, as in 10.0.0.2 or 127.0.0.1:5353".into())
}
