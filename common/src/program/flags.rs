//! The flags that the node and the router both take.

use crate::units::{parse_duration, parse_duration_or_zero, parse_size};
use clap::builder::BoolishValueParser;
use clap::value_parser;
use std::net::IpAddr;
use std::path::PathBuf;
use std::time::Duration;

/// The idle timeout of HTTP connections if `--idle-timeout` is not given.
const HTTP_IDLE_TIMEOUT: Duration = Duration::from_secs(300);

/// How a program serves HTTP. Each adds its own `--port`.
#[derive(Clone, Debug, PartialEq, clap::Args)]
pub struct ServerFlags {
    /// IPv4 or IPv6 address to listen on; :: for all addresses of both
    #[arg(long, env = "RINGCACHE_BIND", value_name = "ADDR", default_value = "127.0.0.1", value_parser = parse_ip)]
    pub bind: IpAddr,

    /// Worker threads [default: the cores available]
    #[arg(long, env = "RINGCACHE_THREADS", value_name = "N", value_parser = value_parser!(u16).range(1..=512))]
    threads: Option<u16>,

    /// The largest value accepted, up to 1GiB
    #[arg(long, env = "RINGCACHE_MAX_VALUE", value_name = "SIZE", default_value = "16MiB", value_parser = parse_max_value)]
    pub max_value: u64,

    /// Connections past this many are refused; a low open-file limit lowers it
    #[arg(long, env = "RINGCACHE_MAX_CONNECTIONS", value_name = "N", default_value = "16384", value_parser = value_parser!(u32).range(1..))]
    pub(super) max_connections: u32,

    /// Memory for the bodies of requests and replies; past it, large ones get 503
    #[arg(long, env = "RINGCACHE_MAX_IN_FLIGHT", value_name = "SIZE", default_value = "256MiB", value_parser = parse_size)]
    pub max_in_flight: u64,

    /// Time for a client to send a request's head, to send its body, and to read a reply
    #[arg(long, env = "RINGCACHE_CLIENT_TIMEOUT", value_name = "D", default_value = "30s", value_parser = parse_duration)]
    pub client_timeout: Duration,

    /// Time after which an unused connection is closed; 0 or "off" for never [default: 5m for HTTP, and else never]
    #[arg(long, env = "RINGCACHE_IDLE_TIMEOUT", value_name = "D", value_parser = parse_idle_timeout)]
    idle_timeout: Option<Duration>,

    /// Callers must send the token in this file, as "Authorization: Bearer <token>" or as a password
    #[arg(long, env = "RINGCACHE_TOKEN_FILE", value_name = "FILE")]
    pub token_file: Option<PathBuf>,

    /// Allow listening beyond loopback without a token
    #[arg(long, env = "RINGCACHE_NO_AUTH", value_parser = BoolishValueParser::new())]
    pub no_auth: bool,

    /// Serve HTTPS with this PEM certificate chain
    #[arg(long, env = "RINGCACHE_TLS_CERT", value_name = "FILE")]
    pub tls_cert: Option<PathBuf>,

    /// The PEM private key for --tls-cert
    #[arg(long, env = "RINGCACHE_TLS_KEY", value_name = "FILE")]
    pub tls_key: Option<PathBuf>,
}

impl ServerFlags {
    /// Returns the number of worker threads.
    pub fn threads(&self) -> usize {
        let cores = || std::thread::available_parallelism().map_or(1, usize::from).min(512);
        self.threads.map_or_else(cores, usize::from)
    }

    /// Returns the time after which an unused connection that is not HTTP is closed, or `None` for
    /// never. The default is never, since Redis and memcached clients do not expect a server to
    /// close a connection, and may silently lose their next command.
    pub fn idle_timeout(&self) -> Option<Duration> {
        self.idle_timeout.filter(|timeout| !timeout.is_zero())
    }

    /// Returns the time after which an unused HTTP connection is closed, or `None` for never.
    pub fn http_idle_timeout(&self) -> Option<Duration> {
        if self.idle_timeout.is_some() { self.idle_timeout() } else { Some(HTTP_IDLE_TIMEOUT) }
    }

    /// Returns a warning for each flag that is valid, but has no effect or is probably a mistake.
    pub fn warnings(&self, matches: &clap::ArgMatches) -> Vec<String> {
        let mut warnings = super::units_left_out::in_flags(matches);
        if self.no_auth && self.token_file.is_some() {
            warnings.push("--no-auth does nothing, since --token-file is set: remove one".into());
        }
        warnings
    }
}

/// Parses the value of `--bind`. An IPv6 address may be in brackets.
pub fn parse_ip(text: &str) -> Result<IpAddr, String> {
    let bare = text.strip_prefix('[').and_then(|text| text.strip_suffix(']')).unwrap_or(text);
    bare.parse().map_err(|_| "expected an IP address such as 127.0.0.1, 0.0.0.0 or ::1".into())
}

/// Parses the value of `--idle-timeout`. A result of zero stands for never.
fn parse_idle_timeout(text: &str) -> Result<Duration, String> {
    let is_off = text.trim().eq_ignore_ascii_case("off");
    if is_off || parse_duration_or_zero(text) == Ok(Duration::ZERO) {
        return Ok(Duration::ZERO);
    }
    parse_duration(text).map_err(|cause| format!("{cause}; or write 0 or off for never"))
}

fn parse_max_value(text: &str) -> Result<u64, String> {
    let size = parse_size(text)?;
    if size <= crate::link::MAX_VALUE { Ok(size) } else { Err("the most is 1GiB".into()) }
}
