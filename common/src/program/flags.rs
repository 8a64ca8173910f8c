//! The flags of both programs.

use crate::units::{parse_duration, parse_size};
use clap::builder::BoolishValueParser;
use clap::value_parser;
use std::net::IpAddr;
use std::path::PathBuf;
use std::time::Duration;

/// How a program serves HTTP. Each adds its own `--port`.
#[derive(Clone, Debug, PartialEq, clap::Args)]
pub struct ServerFlags {
    /// IPv4 or IPv6 address to listen on
    #[arg(long, env = "RINGCACHE_BIND", value_name = "ADDR", default_value = "127.0.0.1", value_parser = parse_ip)]
    pub bind: IpAddr,

    /// Worker threads [default: the cores available]
    #[arg(long, env = "RINGCACHE_THREADS", value_name = "N", value_parser = value_parser!(u16).range(1..=512))]
    pub threads: Option<u16>,

    /// The largest value accepted, up to 1GiB
    #[arg(long, env = "RINGCACHE_MAX_VALUE", value_name = "SIZE", default_value = "16MiB", value_parser = parse_max_value)]
    pub max_value: u64,

    /// Connections past this many get 503
    #[arg(long, env = "RINGCACHE_MAX_CONNECTIONS", value_name = "N", default_value = "16384", value_parser = value_parser!(u32).range(1..))]
    pub max_connections: u32,

    /// Memory for the bodies of requests and replies; past it, large ones get 503
    #[arg(long, env = "RINGCACHE_MAX_IN_FLIGHT", value_name = "SIZE", default_value = "256MiB", value_parser = parse_size)]
    pub max_in_flight: u64,

    /// Time for a client to send a request's head, to send its body, and to read a reply
    #[arg(long, env = "RINGCACHE_CLIENT_TIMEOUT", value_name = "D", default_value = "30s", value_parser = parse_duration)]
    pub client_timeout: Duration,

    /// Time after which an unused connection is closed
    #[arg(long, env = "RINGCACHE_IDLE_TIMEOUT", value_name = "D", default_value = "5m", value_parser = parse_duration)]
    pub idle_timeout: Duration,

    /// Callers must send "Authorization: Bearer <the token in this file>"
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
    /// What is accepted, but does nothing or surely not what was meant.
    pub fn warnings(&self, matches: &clap::ArgMatches) -> Vec<String> {
        let mut warnings = super::units_left_out::in_flags(matches);
        if self.no_auth && self.token_file.is_some() {
            warnings.push("--no-auth does nothing, since --token-file is set: remove one".into());
        }
        warnings
    }
}

fn parse_ip(text: &str) -> Result<IpAddr, String> {
    let bare = text.strip_prefix('[').and_then(|text| text.strip_suffix(']')).unwrap_or(text);
    bare.parse().map_err(|_| "expected an IP address such as 127.0.0.1, 0.0.0.0 or ::1".into())
}

fn parse_max_value(text: &str) -> Result<u64, String> {
    Some(parse_size(text)?)
        .filter(|&size| size <= crate::link::MAX_VALUE)
        .ok_or("the most is 1GiB".into())
}
