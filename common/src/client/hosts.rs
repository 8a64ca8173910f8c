//! Host names whose addresses come from elsewhere than the system's resolver.

use parking_lot::Mutex;
use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

/// Addresses by host name. Clones share them.
#[derive(Clone, Default)]
pub struct KnownHosts(Arc<Mutex<BTreeMap<String, Vec<IpAddr>>>>);

impl KnownHosts {
    /// From now on, `host` is at these addresses.
    pub fn insert(&self, host: &str, addresses: Vec<IpAddr>) {
        self.0.lock().insert(host.into(), addresses);
    }

    /// Forgets the hosts that are not to be kept.
    pub fn retain(&self, keep: impl Fn(&str) -> bool) {
        self.0.lock().retain(|host, _| keep(host));
    }

    /// The addresses of `host`, if it is known or is itself an address.
    pub(super) fn addresses(&self, host: &str) -> Option<Vec<IpAddr>> {
        host.parse().ok().map(|ip| vec![ip]).or_else(|| self.0.lock().get(host).cloned())
    }
}
