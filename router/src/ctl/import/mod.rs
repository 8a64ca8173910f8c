//! `ringcache-router import`: copies the keys of a running Redis into a ringcache cluster.
//!
//! The import saves no progress. It never replaces a key that has a value in ringcache, so an
//! import that was interrupted can simply be run again.
//!
//! | module | job |
//! |---|---|
//! | `url` | parses a `redis://` URL |
//! | `connection` | sends commands to the Redis, and reads its replies with limits on their size |
//! | `reading` | scans the keys of the Redis, and reads each into an entry |
//! | `sending` | posts the entries to the router, and counts what becomes of each key |

mod connection;
mod reading;
mod sending;
mod url;

use super::admin::{Admin, RouterFlags};
use super::progress::progress_bar;
use crate::outbound::client::Credentials;
use connection::Connection;
use reading::Reader;
use ringcache_common::key::escape;
use ringcache_common::program::Fatal;
use ringcache_common::program::secrets::Secrets;
use ringcache_common::units::parse_duration;
use sending::Sender;
use std::path::PathBuf;
use std::time::Duration;
use url::RedisUrl;

#[derive(Clone, Debug, PartialEq, clap::Args)]
pub struct ImportArgs {
    /// The Redis to copy from, as redis[s]://[[user]:password@]host[:port][/database]
    // A plain string, because clap's error for a bad value would print the URL with its password.
    #[arg(value_name = "URL")]
    source: String,
    /// The group to copy into [default: the one that has the database's number]
    #[arg(long, env = "RINGCACHE_GROUP", value_name = "NAME")]
    group: Option<String>,
    /// Keep no copy for longer than this, since a copy misses later deletes. It spares the indexes of a protected group
    #[arg(long, env = "RINGCACHE_MAX_TTL", value_name = "D", value_parser = parse_duration)]
    max_ttl: Option<Duration>,
    /// The password of the Redis. In the URL, other users of this machine could see it
    #[arg(long, env = "RINGCACHE_PASSWORD_FILE", value_name = "FILE")]
    password_file: Option<PathBuf>,
    /// PEM certificates to trust for rediss:// [default: the system's]
    #[arg(long, env = "RINGCACHE_REDIS_CA", value_name = "FILE")]
    redis_ca: Option<PathBuf>,
    #[command(flatten)]
    router: RouterFlags,
}

impl ImportArgs {
    /// Runs the import. Once copying has begun, the counts are printed even if the import fails.
    pub async fn run(&self) -> Result<(), Fatal> {
        let source = self.source()?;
        let credentials =
            Credentials::new(&Secrets::default(), "--redis-ca", self.redis_ca.as_deref())?;
        let mut sender =
            Sender::new(Admin::new(&self.router)?, self.import_path(source.database)).await?;
        if sender.is_protected() && self.max_ttl.is_some() {
            log::warn!(
                "the group is protected, so --max-ttl leaves its indexes alone: collections, \
                index_keys, and keys with no expiry"
            );
        }
        let mut reader = Reader::new(Connection::open(&source, &credentials).await?);
        let bar = progress_bar("importing".into(), reader.count_keys().await?)?;
        let copy_all = async {
            while let Some(keys) = reader.next_keys(&mut sender).await? {
                reader.copy(&keys, &mut sender).await?;
                bar.inc(keys.len() as u64);
                bar.set_message(format!("{} keys", bar.position()));
            }
            sender.finish().await
        };
        let result = copy_all.await;
        if result.is_ok() {
            bar.finish()
        } else {
            bar.abandon()
        }
        sender.report();
        result.map_err(|cause| {
            Fatal::Runtime(format!("{cause}; the import is not complete, and can be run again"))
        })
    }

    /// Parses the URL of the Redis. The first line of `--password-file` overrides a password in it.
    fn source(&self) -> Result<RedisUrl, Fatal> {
        let mut source = RedisUrl::parse(&self.source, self.password_file.is_some())
            .map_err(|cause| Fatal::Usage(format!("bad URL of the Redis: {cause}")))?;
        if let Some(path) = &self.password_file {
            let bad =
                |cause: &str| Fatal::Usage(format!("--password-file {}: {cause}", path.display()));
            let text = std::fs::read_to_string(path).map_err(|error| bad(&error.to_string()))?;
            let line = text.trim_start_matches('\u{feff}').lines().next();
            let line = line
                .filter(|line| !line.is_empty())
                .ok_or_else(|| bad("its first line is empty"))?;
            source.password = Some(line.into());
        }
        Ok(source)
    }

    /// Returns the path and query to post entries to. The target is `--group`, or else the group
    /// that has the number `database`.
    fn import_path(&self, database: u32) -> String {
        let group = match &self.group {
            Some(name) => format!("group={}", escape(name.as_bytes())),
            None => format!("database={database}"),
        };
        let max_ttl = self.max_ttl.map(|ttl| format!("&max_ttl={}ms", ttl.as_millis()));
        format!("/admin/import?{group}{}", max_ttl.unwrap_or_default())
    }
}
