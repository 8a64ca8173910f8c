//! Host names whose addresses do not come from the system's resolver.
//!
//! With `--dns-server`, the router looks up its nodes at that server, and keeps the answers here.

use parking_lot::Mutex;
use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

/// The addresses of each known host name. All clones share one table.
#[derive(Clone, Default)]
pub struct KnownHosts(Arc<Mutex<BTreeMap<String, Vec<IpAddr>>>>);

impl KnownHosts {
    /// Sets the addresses of `host`, in place of any earlier ones.
    pub fn insert(&self, host: &str, addresses: Vec<IpAddr>) {
        self.0.lock().insert(host.into(), addresses);
    }

    /// Forgets each host for which `keep` returns false.
    pub fn retain(&self, keep: impl Fn(&str) -> bool) {
        self.0.lock().retain(|host, _| keep(host));
    }

    /// Returns the addresses of `host`, or `host` itself if it is an IP address. `None` means that
    /// the system's resolver must be asked.
    pub(super) fn addresses(&self, host: &str) -> Option<Vec<IpAddr>> {
        host.parse().ok().map(|ip| vec![ip]).or_else(|| self.0.lock().get(host).cloned())
    }
}
