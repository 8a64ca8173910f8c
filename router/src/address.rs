//! Where a server is, and how a node is named on the command line.

use ringcache_common::text::printable;
use serde::{Deserialize, Serialize};
use std::fmt;
use std::net::Ipv6Addr;
use std::str::FromStr;

/// The highest weight of a node.
pub const MAX_WEIGHT: u32 = 100;
const MAX_NAME: usize = 300;

/// `[http[s]://]host:port`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Address {
    tls: bool,
    authority: String,
}

impl Address {
    /// The URL of `path` there.
    pub fn url(&self, path: &str) -> String {
        format!("http{}://{}{path}", if self.tls { "s" } else { "" }, self.authority)
    }

    /// Its name or IP address, as in a URL.
    pub fn host(&self) -> &str {
        self.authority.rsplit_once(':').map_or(&self.authority, |(host, _)| host)
    }

    /// Whether it is reached over TLS.
    pub fn is_tls(&self) -> bool {
        self.tls
    }
}

impl FromStr for Address {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let bad = |cause| format!("bad address \"{}\": {cause}", printable(text));
        let (tls, rest) = match text.split_once("://") {
            None => (false, text),
            Some((scheme, rest)) if scheme.eq_ignore_ascii_case("http") => (false, rest),
            Some((scheme, rest)) if scheme.eq_ignore_ascii_case("https") => (true, rest),
            Some(_) => return Err(bad("the scheme must be http or https")),
        };
        let rest = rest.strip_suffix('/').unwrap_or(rest);
        let (host, port) = rest.rsplit_once(':').ok_or_else(|| bad("expected host:port"))?;
        let port = port.parse::<u16>().ok().filter(|&port| port != 0);
        let port = port.ok_or_else(|| bad("it must end in a port from 1 to 65535"))?;
        let is_host = match host.strip_prefix('[').and_then(|host| host.strip_suffix(']')) {
            Some(literal) => literal.parse::<Ipv6Addr>().is_ok(),
            None => {
                (1..=253).contains(&host.len())
                    && host
                        .bytes()
                        .all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(&byte))
            }
        };
        if !is_host {
            return Err(bad("the host must be a name, an IPv4 address or an [IPv6] address"));
        }
        Ok(Self { tls, authority: format!("{host}:{port}") })
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}{}", if self.tls { "https://" } else { "" }, self.authority)
    }
}

impl TryFrom<String> for Address {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl From<Address> for String {
    fn from(address: Address) -> Self {
        address.to_string()
    }
}

/// A node as an operator gives it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NodeSpec {
    /// With the weight, what decides its place on the ring.
    pub name: String,
    /// Where it listens.
    pub address: Address,
    /// Its share of the ring, relative to the others.
    pub weight: u32,
    /// It comes from `--discover`.
    pub is_discovered: bool,
}

impl NodeSpec {
    /// Checks the name and the weight. They default to `host:port` and 1.
    pub fn new(
        address: Address,
        name: Option<String>,
        weight: Option<u32>,
    ) -> Result<Self, String> {
        let (name, weight) =
            (name.unwrap_or_else(|| address.authority.clone()), weight.unwrap_or(1));
        Self::check(&name, weight)?;
        Ok(Self { name, address, weight, is_discovered: false })
    }

    pub(crate) fn check(name: &str, weight: u32) -> Result<(), String> {
        if !(1..=MAX_NAME).contains(&name.len()) || name.contains(char::is_control) {
            let name = printable(name);
            Err(format!(
                "bad node name \"{name}\": use 1 to {MAX_NAME} bytes and no control characters"
            ))
        } else if !(1..=MAX_WEIGHT).contains(&weight) {
            Err(format!("bad weight {weight}: use a whole number from 1 to {MAX_WEIGHT}"))
        } else {
            Ok(())
        }
    }

    /// Reads `[name=]address` items, separated by spaces or commas.
    pub fn parse_list(text: &str) -> Result<Vec<Self>, String> {
        items(text).map(str::parse).collect()
    }

    /// Refuses a list in which a name or an address comes twice.
    pub fn check_distinct(nodes: &[Self]) -> Result<(), String> {
        for (at, node) in nodes.iter().enumerate() {
            if nodes[..at].iter().any(|other| other.name == node.name) {
                return Err(format!("the node name {} is repeated", node.name));
            } else if nodes[..at].iter().any(|other| other.address == node.address) {
                return Err(format!("the node address {} is repeated", node.address));
            }
        }
        Ok(())
    }
}

/// The items of a list that is separated by spaces or commas.
pub fn items(text: &str) -> impl Iterator<Item = &str> {
    text.split(|c: char| c == ',' || c.is_whitespace()).filter(|item| !item.is_empty())
}

impl FromStr for NodeSpec {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.split_once('=') {
            Some((name, address)) => Self::new(address.parse()?, Some(name.into()), None),
            None => Self::new(text.parse()?, None, None),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_defaults_to_host_and_port() {
        let nodes = NodeSpec::parse_list("h:1, a=https://[::1]:2/ http://10.0.0.1:3").unwrap();
        let seen: Vec<_> = nodes.iter().map(|node| (&*node.name, node.address.url("/x"))).collect();
        assert_eq!(
            seen,
            [
                ("h:1", "http://h:1/x".into()),
                ("a", "https://[::1]:2/x".into()),
                ("10.0.0.1:3", "http://10.0.0.1:3/x".into())
            ]
        );
    }

    #[test]
    fn bad_addresses_name_the_cause() {
        let cases = [
            ("8001", "host:port"),
            ("h:0", "port"),
            ("h:65536", "port"),
            ("h:1/cache", "port"),
            (":1", "host"),
            ("::1:8001", "[IPv6]"),
            ("user@h:1", "host"),
            ("ftp://h:1", "scheme"),
            ("=h:1", "name"),
        ];
        for (text, cause) in cases {
            assert!(text.parse::<NodeSpec>().unwrap_err().contains(cause), "{text}");
        }
    }
}
