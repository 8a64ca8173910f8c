//! Groups: key spaces with their own budget, default TTL, origin and rules.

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
    name_on_nodes: GroupName,
    /// The number by which Redis clients select it.
    pub database: Option<u32>,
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
    rules: Rules,
    /// Those of `rules`.
    index_keys: IndexKeys,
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
        Ok(Self { name: name.into(), name_on_nodes: GroupName::new(name), ..Self::default() })
    }

    /// How long after expiry a value may still be of use.
    pub fn grace(&self) -> Duration {
        self.stale_while_revalidate.max(self.stale_if_error)
    }

    /// Its budget, as nodes are told of it.
    pub fn budget(&self) -> GroupBudget {
        GroupBudget { group: self.name_on_nodes.clone(), bytes: self.capacity }
    }

    /// What nodes call it.
    pub fn name_on_nodes(&self) -> &GroupName {
        &self.name_on_nodes
    }

    /// An op on one of its keys.
    #[inline]
    pub fn op(&self, key: Key, action: Action) -> Op {
        Op::new(self.name_on_nodes.clone(), key, action)
    }

    /// Gives it `protect_indexes`, `index_keys` and `refill_window`.
    pub fn set_rules(&mut self, rules: Rules) -> Result<(), Error> {
        (self.index_keys, self.rules) = (IndexKeys::of(&rules)?, rules);
        Ok(())
    }

    /// Whether it has `protect_indexes`.
    #[inline]
    pub fn is_protected(&self) -> bool {
        self.rules.protects_indexes
    }

    /// Whether `index_keys` matches `key`.
    #[inline]
    pub fn names_as_index(&self, key: &[u8]) -> bool {
        self.index_keys.include(key)
    }

    /// A client's read, after whose miss the client may store the value.
    #[inline]
    pub fn lookup(&self) -> Action {
        Action::Get { room: None, counts_miss: self.counts_misses(), wants_whole: false }
    }

    /// Whether it has a `refill_window`.
    #[inline]
    pub fn counts_misses(&self) -> bool {
        self.rules.refill_window_ms > 0
    }

    /// How to keep a collection that was given no expiry.
    #[inline]
    pub fn terms_of_collection(&self, kind: EntryKind) -> Terms {
        let terms = if self.is_protected() { self.terms_of_index(None) } else { self.terms(None) };
        Terms { flags: Flags::of(kind), ..terms }
    }

    /// An index does not get the group's TTL, with which it would expire before the entries that it lists.
    #[inline]
    fn terms_of_index(&self, ttl: Option<Duration>) -> Terms {
        Terms { ttl, ..self.terms(ttl) }
    }

    /// The op for a write of `key`.
    #[inline(always)]
    pub fn write_op(&self, key: Key, write: Write, condition: Condition) -> Op {
        let is_spared = self.ttl.is_some()
            && self.is_protected()
            && (matches!(&write, Write::Set { flags, .. } if flags.is_collection())
                || self.names_as_index(key.as_bytes()));
        let terms = |ttl| if is_spared { self.terms_of_index(ttl) } else { self.terms(ttl) };
        self.op(key, write.into_action(condition, terms))
    }

    /// How to keep a value that was given `ttl`, or none.
    #[inline]
    pub fn terms(&self, ttl: Option<Duration>) -> Terms {
        // Up to a tenth shorter, so that keys loaded together do not expire together.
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

/// The rules of those `groups` that have any.
pub fn rules(groups: &Groups) -> RulesByGroup {
    let with_rules = groups.values().filter(|group| group.rules.are_any());
    with_rules.map(|group| (group.name.clone(), group.rules.clone())).collect()
}

/// Equal for routers whose groups are, however their configs are written. Later versions must give
/// the same for the settings that exist now.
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
