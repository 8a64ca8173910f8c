//! Single look-ups, in which a failure never passes for an empty answer.

use hickory_resolver::config::{NameServerConfig, ResolveHosts, ResolverConfig, ResolverOpts};
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use hickory_resolver::proto::rr::{Name, Record, RecordType};
use hickory_resolver::{TokioResolver, system_conf};
use std::net::SocketAddr;
use std::time::Duration;

const QUERY_TIMEOUT: Duration = Duration::from_secs(1);

pub struct Resolver {
    inner: TokioResolver,
    /// The search domains. They are tried here, since `inner` would keep only the last one's error.
    domains: Vec<Name>,
    /// A name with at least this many dots is tried by itself first.
    ndots: usize,
}

impl Resolver {
    /// One that asks `server`, or else as the system does.
    pub fn new(server: Option<SocketAddr>) -> Result<Self, String> {
        let (config, options) = match server {
            None => system_conf::read_system_conf().map_err(|error| error.to_string())?,
            Some(server) => (config_for(server), ResolverOpts::default()),
        };
        Self::with(config, options)
    }

    fn with(config: ResolverConfig, mut options: ResolverOpts) -> Result<Self, String> {
        // Each answer must be a new one, or a brief fault would seem to last.
        (options.cache_size, options.use_hosts_file) = (0, ResolveHosts::Never);
        (options.timeout, options.attempts) = (QUERY_TIMEOUT, 1);
        let mut domains = Vec::from_iter(config.domain.iter().chain(&config.search).cloned());
        domains.dedup();
        let ndots = options.ndots;
        let builder = TokioResolver::builder_with_config(config, TokioRuntimeProvider::default());
        let inner = builder.with_options(options).build().map_err(|error| error.to_string())?;
        Ok(Self { inner, domains, ndots })
    }

    /// The records of the first full name for `name` that has any. If none has, a failure for one
    /// of them is the result.
    pub async fn records(&self, name: &Name, kind: RecordType) -> Result<Vec<Record>, String> {
        let mut failure = None;
        for full_name in self.full_names(name) {
            match self.inner.lookup(full_name, kind).await {
                Ok(found) if !found.answers().is_empty() => return Ok(found.answers().to_vec()),
                Err(error) if !error.is_no_records_found() => _ = failure.get_or_insert(error),
                _ => {}
            }
        }
        failure.map_or(Ok(Vec::new()), |error| Err(error.to_string()))
    }

    fn full_names(&self, name: &Name) -> Vec<Name> {
        let domains = self.domains.iter().filter(|_| !name.is_fqdn());
        let within = |domain: &Name| name.clone().append_domain(domain).ok();
        let (mut names, mut alone) = (Vec::from_iter(domains.filter_map(within)), name.clone());
        alone.set_fqdn(true);
        let has_enough_dots = usize::from(name.num_labels()) > self.ndots;
        names.insert(if has_enough_dots { 0 } else { names.len() }, alone);
        names
    }
}

fn config_for(server: SocketAddr) -> ResolverConfig {
    let mut config = NameServerConfig::udp_and_tcp(server.ip());
    config.connections.iter_mut().for_each(|connection| connection.port = server.port());
    ResolverConfig::from_name_servers(vec![config])
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::net::UdpSocket;

    const SERVFAIL: u8 = 2;
    const NO_SUCH_NAME: u8 = 3;

    /// Looks up `cache.test` at a server that gives `code` for it, and knows no name under `corp`.
    fn look_up(code: u8) -> Result<Vec<Record>, String> {
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        let mut config = config_for(socket.local_addr().unwrap());
        config.search = vec![Name::from_ascii("corp.").unwrap()];
        socket.set_read_timeout(Some(10 * QUERY_TIMEOUT)).unwrap();
        std::thread::spawn(move || {
            let mut message = [0; 512];
            while let Ok((length, from)) = socket.recv_from(&mut message) {
                let is_under_corp = message[..length].windows(4).any(|label| label == b"corp");
                // The question comes back as a reply with no records.
                (message[2], message[3]) = (0x81, if is_under_corp { NO_SUCH_NAME } else { code });
                socket.send_to(&message[..length], from).unwrap();
            }
        });
        actix_web::rt::System::new().block_on(async {
            let resolver = Resolver::with(config, ResolverOpts::default()).unwrap();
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
