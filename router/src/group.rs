//! Groups: separate key spaces, each with its own capacity, default TTL, origin and rules.
//!
//! A group's *origin* is the HTTP server from which the router loads the keys that the group lacks.
//! Its *rules* are the settings that nodes enforce: `protect_indexes`, `index_keys` and
//! `refill_window`. A group with `protect_indexes` is called *protected*.

use crate::cluster::rules::RulesByGroup;
use crate::origin_url::OriginUrl;
use ringcache_common::command::Write;
use ringcache_common::error::Error;
use ringcache_common::key::Key;
use ringcache_common::link::{
    Action, Condition, DEFAULT_GROUP, EntryKind, Flags, GroupBudget, GroupName, IndexKeys,
    MAX_GROUP_NAME, Op, Rules, Terms,
};
use ringcache_common::text::printable;
use std::collections::BTreeMap;
use std::time::Duration;

/// The longest [grace](Group::grace) that a group may be configured with. Nodes store the grace in
/// 32 bits of milliseconds.
pub const MAX_GRACE: Duration = Duration::from_secs(30 * 86_400);
/// The longest `origin_timeout` that a group may be configured with.
pub const MAX_ORIGIN_TIMEOUT: Duration = Duration::from_secs(300);

/// A router's groups, by name. There is always a group called `default`.
pub type Groups = BTreeMap<String, Group>;

/// The settings of one group.
#[derive(Clone, Debug, PartialEq)]
pub struct Group {
    /// The name that users know the group by, as in its URLs.
    pub name: String,
    name_on_nodes: GroupName,
    /// The database number by which Redis clients select the group.
    pub database: Option<u32>,
    /// The bytes of memory that the group may take on each node, if that is limited.
    pub capacity: Option<u64>,
    /// The server from which a key is loaded after a miss.
    pub origin: Option<OriginUrl>,
    /// The TTL of a value that is written without one.
    pub ttl: Option<Duration>,
    /// How long a 404 from the origin is cached.
    pub negative_ttl: Duration,
    /// How long after its expiry a value is still served, while a load in the background replaces
    /// it.
    pub stale_while_revalidate: Duration,
    /// How long after its expiry a value is still served if the origin fails.
    pub stale_if_error: Duration,
    /// How long a request to the origin may take.
    pub origin_timeout: Duration,
    /// Whether the origin's `Cache-Control` header decides if a value is stored, and for how long.
    pub origin_cache_control: bool,
    rules: Rules,
    /// The `index_keys` patterns of `rules`, prepared for matching.
    index_keys: IndexKeys,
}

impl Group {
    /// Creates a group with no capacity, TTL, origin or rules. Fails with a message for the
    /// operator if `name` is not a valid group name.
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
        Ok(Self { name: name.into(), name_on_nodes: GroupName::new(name), ..Self::default() })
    }

    /// The *grace*: how long nodes keep a value after its expiry, because it may still be served
    /// stale.
    pub fn grace(&self) -> Duration {
        self.stale_while_revalidate.max(self.stale_if_error)
    }

    /// The group's capacity, in the form that is sent to nodes.
    pub fn budget(&self) -> GroupBudget {
        GroupBudget { group: self.name_on_nodes.clone(), bytes: self.capacity }
    }

    /// The group's name as it travels on the link.
    pub fn name_on_nodes(&self) -> &GroupName {
        &self.name_on_nodes
    }

    /// Builds the op that runs `action` on a key of this group.
    #[inline(always)]
    pub fn op(&self, key: Key, action: Action) -> Op {
        // Most ops are for the default group, whose name is empty and needs no call of `clone`.
        let name = if self.name_on_nodes.0.is_empty() {
            GroupName::default()
        } else {
            self.name_on_nodes.clone()
        };
        Op::new(name, key, action)
    }

    /// The group's `protect_indexes`, `index_keys` and `refill_window`.
    pub fn rules(&self) -> &Rules {
        &self.rules
    }

    /// Sets the group's `protect_indexes`, `index_keys` and `refill_window`. Fails, and changes
    /// nothing, if the patterns of `index_keys` are not valid.
    pub fn set_rules(&mut self, rules: Rules) -> Result<(), Error> {
        self.index_keys = IndexKeys::of(&rules)?;
        self.rules = rules;
        Ok(())
    }

    /// Whether the group has `protect_indexes`.
    #[inline]
    pub fn is_protected(&self) -> bool {
        self.rules.protects_indexes
    }

    /// Whether `key` matches one of the group's `index_keys` patterns.
    #[inline]
    pub fn matches_index_keys(&self, key: &[u8]) -> bool {
        self.index_keys.include(key)
    }

    /// The action for a client's read. A client that misses may go on to store the value, so the
    /// node counts the miss if the group has a `refill_window`.
    #[inline]
    pub fn read_action(&self) -> Action {
        Action::Get { reply_limit: None, counts_miss: self.counts_misses(), wants_whole: false }
    }

    /// Whether the group has a `refill_window`, for which nodes count the misses of each key.
    #[inline]
    pub fn counts_misses(&self) -> bool {
        self.rules.refill_window_ms > 0
    }

    /// The terms for storing a collection that was given no expiry. In a protected group, such a
    /// collection is an index.
    #[inline]
    pub fn terms_of_collection(&self, kind: EntryKind) -> Terms {
        let terms = if self.is_protected() { self.terms_of_index(None) } else { self.terms(None) };
        Terms { flags: Flags::of(kind), ..terms }
    }

    /// The terms for storing an index. An index never gets the group's default TTL, with which it
    /// would expire before the entries that it lists.
    #[inline]
    fn terms_of_index(&self, ttl: Option<Duration>) -> Terms {
        Terms { ttl, ..self.terms(ttl) }
    }

    /// Builds the op for a client's write of `key`, with the terms that the group gives that write.
    #[inline(always)]
    pub fn write_op(&self, key: Key, write: Write, condition: Condition) -> Op {
        let skips_default_ttl = self.ttl.is_some()
            && self.is_protected()
            && (matches!(&write, Write::Set { flags, .. } if flags.is_collection())
                || self.matches_index_keys(key.as_bytes()));
        let terms =
            |ttl| if skips_default_ttl { self.terms_of_index(ttl) } else { self.terms(ttl) };
        self.op(key, write.into_action(condition, terms))
    }

    /// The terms for storing a value. Without a `ttl`, the value gets the group's default TTL.
    #[inline]
    pub fn terms(&self, ttl: Option<Duration>) -> Terms {
        // The default TTL is cut by up to a tenth at random, so that keys which were loaded
        // together do not expire together.
        let shortened = |ttl: Duration| {
            ttl - Duration::from_millis(fastrand::u64(..=ttl.as_millis() as u64 / 10))
        };
        Terms {
            ttl: ttl.or_else(|| self.ttl.map(shortened)),
            grace: if self.origin.is_some() { self.grace() } else { Duration::ZERO },
            budget: self.capacity,
            ..Terms::default()
        }
    }
}

/// Collects the rules of `groups`, leaving out each group that has none.
pub fn rules(groups: &Groups) -> RulesByGroup {
    let with_rules = groups.values().filter(|group| group.rules.has_any());
    with_rules.map(|group| (group.name.clone(), group.rules.clone())).collect()
}

/// A checksum of the groups' settings, which routers compare to find out that their configs differ.
///
/// Equal settings give equal checksums, however the config files are written. Routers of different
/// releases compare checksums too, so the result for the existing settings must never change.
pub fn checksum(groups: &Groups) -> u32 {
    let describe = |group: &Group| {
        let times = [
            group.ttl.unwrap_or_default(),
            group.negative_ttl,
            group.stale_while_revalidate,
            group.stale_if_error,
            group.origin_timeout,
        ];
        let origin = group.origin.as_ref().map(OriginUrl::template);
        serde_json::json!([
            group.name,
            group.database,
            group.capacity,
            origin,
            times.map(|time| time.as_millis()),
            group.origin_cache_control
        ])
        .to_string()
    };
    let mut text = String::from_iter(groups.values().map(describe));
    text.extend(rules(groups).iter().map(|rules| serde_json::json!(rules).to_string()));
    crc32fast::hash(text.as_bytes())
}

impl Default for Group {
    fn default() -> Self {
        Self {
            name: DEFAULT_GROUP.into(),
            name_on_nodes: GroupName::default(),
            database: None,
            capacity: None,
            origin: None,
            ttl: None,
            negative_ttl: Duration::ZERO,
            stale_while_revalidate: Duration::ZERO,
            stale_if_error: Duration::ZERO,
            origin_timeout: Duration::from_secs(5),
            origin_cache_control: false,
            rules: Rules::default(),
            index_keys: IndexKeys::default(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_default_ttls_get_jitter() {
        let group = Group { ttl: Some(Duration::from_secs(100)), ..Group::default() };
        let ttl_ms = |given| group.terms(given).ttl.unwrap().as_millis();
        fastrand::seed(1);
        let ttls: std::collections::BTreeSet<_> = (0..100).map(|_| ttl_ms(None)).collect();
        assert!(ttls.len() > 90 && ttls.iter().all(|ttl| (90_000..=100_000).contains(ttl)));
        assert_eq!(ttl_ms(Some(Duration::from_secs(5))), 5000);
    }
}
