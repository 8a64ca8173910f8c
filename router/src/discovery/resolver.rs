//! Runs one DNS query, and tells a failed query from a name that has no records.
//!
//! The difference matters: if a failed AAAA query passed for an empty answer, the nodes at IPv6
//! addresses would count as removed, and would be drained.

use hickory_resolver::config::{NameServerConfig, ResolveHosts, ResolverConfig, ResolverOpts};
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use hickory_resolver::proto::rr::{Name, Record, RecordType};
use hickory_resolver::{TokioResolver, system_conf};
use std::net::SocketAddr;
use std::time::Duration;

/// How long a DNS server has to answer one query.
const QUERY_TIMEOUT: Duration = Duration::from_secs(1);

/// A DNS client that has no cache and ignores `/etc/hosts`.
pub struct Resolver {
    inner: TokioResolver,
    /// The search domains. [`Self::records`] tries them itself, because `inner` reports only the
    /// error for the last name that it tried. A "no such name" there would hide an earlier failure.
    domains: Vec<Name>,
    /// As in `resolv.conf`: a name with at least this many dots is tried as it is before it is
    /// tried under the search domains. A name with fewer dots is tried as it is last.
    ndots: usize,
}

impl Resolver {
    /// Creates a resolver that asks `server`, or that follows the system's DNS settings if `server`
    /// is `None`.
    pub fn new(server: Option<SocketAddr>) -> Result<Self, String> {
        let (config, options) = match server {
            None => system_conf::read_system_conf().map_err(|error| error.to_string())?,
            Some(server) => (config_for(server), ResolverOpts::default()),
        };
        Self::from_config(config, options)
    }

    fn from_config(config: ResolverConfig, mut options: ResolverOpts) -> Result<Self, String> {
        // Discovery counts answers, so each must be fresh. A cache would repeat one bad answer, and
        // make a brief fault look like a lasting one.
        options.cache_size = 0;
        options.use_hosts_file = ResolveHosts::Never;
        options.timeout = QUERY_TIMEOUT;
        options.attempts = 1;
        let mut domains = Vec::from_iter(config.domain.iter().chain(&config.search).cloned());
        domains.dedup();
        let ndots = options.ndots;
        let builder = TokioResolver::builder_with_config(config, TokioRuntimeProvider::default());
        let inner = builder.with_options(options).build().map_err(|error| error.to_string())?;
        Ok(Self { inner, domains, ndots })
    }

    /// Tries each of the [full names](Self::full_names) for `name`, and returns the records of the
    /// first one that has any. If none has, the result is the first failure among those queries. It
    /// is an empty list only if every query was answered with "no records".
    pub async fn records(&self, name: &Name, kind: RecordType) -> Result<Vec<Record>, String> {
        let mut failure = None;
        for full_name in self.full_names(name) {
            match self.inner.lookup(full_name, kind).await {
                Ok(found) if !found.answers().is_empty() => return Ok(found.answers().to_vec()),
                Err(error) if !error.is_no_records_found() => {
                    failure.get_or_insert(error);
                }
                _ => {}
            }
        }
        failure.map_or(Ok(Vec::new()), |error| Err(error.to_string()))
    }

    /// Returns the fully qualified names that `name` may stand for, in the order to try them.
    fn full_names(&self, name: &Name) -> Vec<Name> {
        let domains = self.domains.iter().filter(|_| !name.is_fqdn());
        let within = |domain: &Name| name.clone().append_domain(domain).ok();
        let mut names = Vec::from_iter(domains.filter_map(within));
        let mut absolute = name.clone();
        absolute.set_fqdn(true);
        let has_enough_dots = usize::from(name.num_labels()) > self.ndots;
        names.insert(if has_enough_dots { 0 } else { names.len() }, absolute);
        names
    }
}

fn config_for(server: SocketAddr) -> ResolverConfig {
    let mut config = NameServerConfig::udp_and_tcp(server.ip());
    for connection in &mut config.connections {
        connection.port = server.port();
    }
    ResolverConfig::from_name_servers(vec![config])
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::net::UdpSocket;

    const SERVFAIL: u8 = 2;
    const NO_SUCH_NAME: u8 = 3;

    /// Looks up `cache.test` with the search domain `corp`. The server answers with the response
    /// code `code` for `cache.test` itself, and with "no such name" for `cache.test.corp`.
    fn look_up(code: u8) -> Result<Vec<Record>, String> {
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        let mut config = config_for(socket.local_addr().unwrap());
        config.search = vec![Name::from_ascii("corp.").unwrap()];
        socket.set_read_timeout(Some(10 * QUERY_TIMEOUT)).unwrap();
        std::thread::spawn(move || {
            let mut message = [0; 512];
            while let Ok((length, from)) = socket.recv_from(&mut message) {
                let is_under_corp = message[..length].windows(4).any(|label| label == b"corp");
                // Setting the header's flags turns the query into a reply with no records.
                (message[2], message[3]) = (0x81, if is_under_corp { NO_SUCH_NAME } else { code });
                socket.send_to(&message[..length], from).unwrap();
            }
        });
        actix_web::rt::System::new().block_on(async {
            let resolver = Resolver::from_config(config, ResolverOpts::default()).unwrap();
            resolver.records(&Name::from_ascii("cache.test").unwrap(), RecordType::A).await
        })
    }

    #[test]
    fn a_failure_is_not_hidden_by_no_such_name_under_a_search_domain() {
        assert_eq!(look_up(NO_SUCH_NAME), Ok(Vec::new()));
        let cause = look_up(SERVFAIL).unwrap_err();
        assert!(cause.contains("Server Failure"), "{cause}");
    }
}
