//! The address of a server, and the description of a node as an operator or DNS gives it.

use ringcache_common::text::printable;
use serde::{Deserialize, Serialize};
use std::fmt;
use std::net::Ipv6Addr;
use std::str::FromStr;

/// The highest weight of a node.
pub const MAX_WEIGHT: u32 = 100;
/// A node with a longer name is refused.
const MAX_NAME_BYTES: usize = 300;

/// The address of a server, written as `[http[s]://]host:port`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Address {
    tls: bool,
    /// `host:port`, with brackets around an IPv6 address.
    authority: String,
}

impl Address {
    /// Returns the URL of `path` on this server. `path` must start with a slash.
    pub fn url(&self, path: &str) -> String {
        format!("http{}://{}{path}", if self.tls { "s" } else { "" }, self.authority)
    }

    /// Returns the host's name or IP address. An IPv6 address keeps its brackets.
    pub fn host(&self) -> &str {
        self.authority.rsplit_once(':').map_or(&self.authority, |(host, _)| host)
    }

    /// Returns whether the server is reached over TLS.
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

/// A node that should be a member, as an operator or DNS gives it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NodeSpec {
    /// The node's name. The name and the weight decide which keys the node owns, so a named node
    /// keeps its keys when its address changes.
    pub name: String,
    /// Where the node listens.
    pub address: Address,
    /// The node's share of the ring, relative to the weights of the other nodes.
    pub weight: u32,
    /// Whether the node was found by `--discover`, which may then also drain it.
    pub is_discovered: bool,
}

impl NodeSpec {
    /// Describes a node that was given by hand. The name defaults to `host:port`, and the weight to
    /// 1. Returns an error if either is invalid.
    pub fn new(
        address: Address,
        name: Option<String>,
        weight: Option<u32>,
    ) -> Result<Self, String> {
        let name = name.unwrap_or_else(|| address.authority.clone());
        let weight = weight.unwrap_or(1);
        Self::check(&name, weight)?;
        Ok(Self { name, address, weight, is_discovered: false })
    }

    /// Returns an error for the operator if `name` or `weight` is not valid for a node.
    pub(crate) fn check(name: &str, weight: u32) -> Result<(), String> {
        if !(1..=MAX_NAME_BYTES).contains(&name.len()) || name.contains(char::is_control) {
            let name = printable(name);
            Err(format!(
                "bad node name \"{name}\": use 1 to {MAX_NAME_BYTES} bytes and no control characters"
            ))
        } else if !(1..=MAX_WEIGHT).contains(&weight) {
            Err(format!("bad weight {weight}: use a whole number from 1 to {MAX_WEIGHT}"))
        } else {
            Ok(())
        }
    }

    /// Parses a list of `[name=]address` items, separated by spaces or commas.
    pub fn parse_list(text: &str) -> Result<Vec<Self>, String> {
        items(text).map(str::parse).collect()
    }

    /// Returns an error if two of `nodes` have the same name or the same address.
    pub fn check_distinct(nodes: &[Self]) -> Result<(), String> {
        for (index, node) in nodes.iter().enumerate() {
            if nodes[..index].iter().any(|other| other.name == node.name) {
                return Err(format!("the node name {} is repeated", node.name));
            } else if nodes[..index].iter().any(|other| other.address == node.address) {
                return Err(format!("the node address {} is repeated", node.address));
            }
        }
        Ok(())
    }
}

/// Splits a list at spaces and commas, and skips empty items.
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
