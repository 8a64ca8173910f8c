//! What `--discover` and `--dns-server` are given.

use hickory_resolver::proto::rr::Name;
use ringcache_common::text::printable;
use std::net::{IpAddr, SocketAddr};
use std::str::FromStr;

/// `dns:NAME:PORT` or `srv:NAME`, or either with `+https` before its first colon.
#[derive(Clone, Debug, PartialEq)]
pub struct Source {
    pub(super) name: Name,
    /// With one, the nodes come from A and AAAA records, and without, from SRV records.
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
            ("dns", Some((name, port))) => (
                name,
                Some(
                    port.parse()
                        .ok()
                        .filter(|&port| port != 0)
                        .ok_or("it must end in a port from 1 to 65535")?,
                ),
            ),
            _ => return Err("write dns:NAME:PORT for A and AAAA records, or srv:NAME".into()),
        };
        let parsed = Name::from_ascii(name).ok().filter(|name| name.num_labels() > 0);
        let name = parsed.ok_or_else(|| format!("\"{}\" is not a DNS name", printable(name)))?;
        Ok(Self { name, port, uses_tls: kind.ends_with("+https") })
    }
}

/// Reads an IP address, with a port if that is not 53.
pub fn parse_server(text: &str) -> Result<SocketAddr, String> {
    let with_usual_port = |_| text.parse().map(|ip: IpAddr| SocketAddr::new(ip, 53));
    text.parse()
        .or_else(with_usual_port)
        .map_err(|_| "write an IP address, as in 10.0.0.2 or 127.0.0.1:5353".into())
}
