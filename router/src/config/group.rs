//! Groups: key spaces with their own budget, default TTL and origin.

use actix_web::http::Uri;
use bytes::Bytes;
use ringcache_common::key::escape;
use ringcache_common::server::Refusal;
use ringcache_common::server::refusal::printable;
use ringcache_common::wire::{DEFAULT_GROUP, GroupBudget, Kind, MAX_GROUP_NAME, Op};
use std::collections::BTreeMap;
use std::str::FromStr;
use std::time::Duration;

/// The longest that an expired value is kept. Nodes store this in 32 bits of milliseconds.
pub const MAX_GRACE: Duration = Duration::from_secs(30 * 86_400);
/// The longest wait for an origin.
pub const MAX_ORIGIN_TIMEOUT: Duration = Duration::from_secs(300);

/// Groups by name. There is always one called `default`.
pub type Groups = BTreeMap<String, Group>;

/// The settings of one group.
#[derive(Clone, Debug, PartialEq)]
pub struct Group {
    /// The name in its URLs.
    pub name: String,
    wire_name: Bytes,
    /// Its budget on each node.
    pub capacity: Option<u64>,
    /// Where a miss is loaded from.
    pub origin: Option<OriginUrl>,
    /// The TTL of a value that is given none.
    pub ttl: Option<Duration>,
    /// How long the origin's 404 is remembered.
    pub negative_ttl: Duration,
    /// How long after expiry a value is served while it is loaded again.
    pub stale_while_revalidate: Duration,
    /// How long after expiry a value is served if the origin fails.
    pub stale_if_error: Duration,
    /// How long a load may take.
    pub origin_timeout: Duration,
    /// The origin's `Cache-Control` decides whether a value is stored, and for how long.
    pub origin_cache_control: bool,
}

impl Group {
    /// A group with no budget, TTL or origin.
    pub fn new(name: &str) -> Result<Self, String> {
        let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte);
        if !(1..=MAX_GROUP_NAME).contains(&name.len())
            || !name.bytes().all(is_plain)
            || name.starts_with('.')
        {
            return Err(format!(
                "bad group name \"{}\": use 1 to {MAX_GROUP_NAME} letters, digits, '-', '_' or inner '.'",
                printable(name)
            ));
        }
        Ok(Self { name: name.into(), wire_name: wire_name(name), ..Self::default() })
    }

    /// How long after expiry a value may still be of use.
    pub fn grace(&self) -> Duration {
        self.stale_while_revalidate.max(self.stale_if_error)
    }

    /// Its budget, as nodes are told of it.
    pub fn budget(&self) -> GroupBudget {
        GroupBudget { group: self.wire_name.clone(), bytes: self.capacity.unwrap_or(0) }
    }

    /// Puts `op` in this group, with the group's budget and defaults.
    #[inline]
    pub fn adopt(&self, op: &mut Op) {
        op.group = self.wire_name.clone();
        if !matches!(op.kind(), Kind::Set | Kind::Incr | Kind::Fill) {
            return;
        }
        op.limit = self.capacity.unwrap_or(0);
        if let (0, Some(ttl)) = (op.ttl_ms, self.ttl) {
            // Up to a tenth shorter, so that keys loaded together do not expire together.
            let ttl_ms = ttl.as_millis() as u64;
            op.ttl_ms = ttl_ms - fastrand::u64(..=ttl_ms / 10);
        }
        if self.origin.is_some() && !op.negative {
            op.grace_ms = self.grace().as_millis() as u32;
        }
    }
}

impl Default for Group {
    fn default() -> Self {
        Self {
            name: DEFAULT_GROUP.into(),
            wire_name: Bytes::new(),
            capacity: None,
            origin: None,
            ttl: None,
            negative_ttl: Duration::ZERO,
            stale_while_revalidate: Duration::ZERO,
            stale_if_error: Duration::ZERO,
            origin_timeout: Duration::from_secs(5),
            origin_cache_control: false,
        }
    }
}

/// What nodes call the group.
pub fn wire_name(name: &str) -> Bytes {
    if name == DEFAULT_GROUP { Bytes::new() } else { Bytes::copy_from_slice(name.as_bytes()) }
}

/// A URL with `{key}` in its path or query.
#[derive(Clone, Debug, PartialEq)]
pub struct OriginUrl {
    template: String,
    server: String,
    key_is_in_path: bool,
}

impl OriginUrl {
    /// Its scheme, host and port.
    pub fn server(&self) -> &str {
        &self.server
    }

    /// Whether it is reached over TLS.
    pub fn is_tls(&self) -> bool {
        self.server.starts_with("https:")
    }

    /// The URL for `key`.
    pub fn for_key(&self, key: &[u8]) -> Result<String, Refusal> {
        if self.key_is_in_path && climbs(key) {
            return Err(Refusal::bad(
                "this key cannot be loaded: its dots would leave the origin's path",
            ));
        }
        Ok(self.template.replace("{key}", &escape(key).to_string()))
    }
}

/// Whether `key`, read as a path, leads to its own directory or above. Escaping is no defence:
/// many servers decode `%2F` and `%2E` before they resolve `..`.
fn climbs(key: &[u8]) -> bool {
    let mut segments = key.split(|byte| b"/\\".contains(byte));
    let depth = segments.try_fold(0u32, |depth, segment| match segment {
        b".." => depth.checked_sub(1),
        b"." | b"" => Some(depth),
        _ => Some(depth + 1),
    });
    depth.is_none_or(|depth| depth == 0 && key.contains(&b'.'))
}

impl FromStr for OriginUrl {
    type Err = String;

    fn from_str(template: &str) -> Result<Self, String> {
        let example = "expected a URL like http://host:port/path/{key}";
        let (before, _) =
            template.split_once("{key}").ok_or(format!("no {{key}} in it: {example}"))?;
        let uri: Uri = template.replace("{key}", "k").parse().map_err(|_| example)?;
        let (Some(scheme @ ("http" | "https")), Some(authority)) =
            (uri.scheme_str(), uri.authority())
        else {
            return Err(example.into());
        };
        let server = format!("{scheme}://{authority}");
        if before.len() <= server.len() || template.contains('#') {
            Err("{key} must be in the path or the query".into())
        } else if authority.as_str().contains('@') {
            Err("a user name or password in the URL is not supported".into())
        } else if authority.host().is_empty()
            || authority.port_u16().is_none() && authority != authority.host()
        {
            Err(example.into())
        } else {
            // `server` has the scheme in lower case.
            let template = format!("{server}{}", &template[server.len()..]);
            Ok(Self { template, server, key_is_in_path: !before.contains('?') })
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_cannot_change_the_host_query_or_parent_path() {
        let origin: OriginUrl = "http://h/a/{key}?v=1".parse().unwrap();
        let url = origin.for_key(b"x/../y?z#@\xff ").unwrap();
        assert_eq!(url, "http://h/a/x%2F..%2Fy%3Fz%23%40%FF%20?v=1");
        for key in [".", "..", "../b", "..\\b", "x/../../b", "x/.."] {
            assert_eq!(origin.for_key(key.as_bytes()).unwrap_err().status, 400, "{key}");
        }
        let in_query: OriginUrl = "http://h/?k={key}".parse().unwrap();
        assert_eq!(in_query.for_key(b"..").unwrap(), "http://h/?k=..");
    }

    #[test]
    fn the_key_must_come_after_the_host() {
        for bad in [
            "http://{key}/a",
            "http://h{key}",
            "http://h/",
            "h/{key}",
            "http://h:x/{key}",
            "http://h/#{key}",
        ] {
            assert!(bad.parse::<OriginUrl>().is_err(), "{bad}");
        }
    }

    #[test]
    fn only_default_ttls_get_jitter() {
        let group = Group { ttl: Some(Duration::from_secs(100)), ..Group::default() };
        let adopted = |ttl_ms| {
            let mut op = Op { ttl_ms, ..Op::new(Kind::Set, Bytes::new(), "k".into()) };
            group.adopt(&mut op);
            op.ttl_ms
        };
        fastrand::seed(1);
        let ttls: std::collections::BTreeSet<_> = (0..100).map(|_| adopted(0)).collect();
        assert!(ttls.len() > 90 && ttls.iter().all(|ttl| (90_000..=100_000).contains(ttl)));
        assert_eq!(adopted(5000), 5000);
    }
}
