//! The subcommands that list, add, drain and wait for the nodes of a running router, and
//! that ask whether a program is healthy.

mod health;

use crate::address::{Address, NodeSpec};
use crate::net::CallError;
use crate::outbound::client::{Credentials, read_success};
use actix_web::http::Method;
use clap::builder::BoolishValueParser;
use indicatif::{ProgressBar, ProgressStyle};
use ringcache_common::client::HttpClient;
use ringcache_common::key::escape;
use ringcache_common::program::Fatal;
use ringcache_common::program::process::say;
use ringcache_common::program::secrets::Secrets;
use ringcache_common::program::token::Token;
use ringcache_common::text::printable;
use ringcache_common::units::parse_duration;
use serde::Deserialize;
use serde_json::{Value, json};
use std::path::PathBuf;
use std::time::Duration;
use tokio::time::{Instant, sleep, timeout};

const CALL_TIMEOUT: Duration = Duration::from_secs(10);
const POLL: Duration = Duration::from_millis(100);
/// How long `add` gives a node that is still starting.
const START_UP: Duration = Duration::from_secs(3);
/// How long `wait --synced` goes on while the router does not answer.
const ROUTER_RESTART: Duration = Duration::from_secs(120);
const MAX_REPLY: usize = 4 << 20;

#[derive(Clone, Debug, PartialEq, clap::Subcommand)]
pub enum Ctl {
    /// List the nodes of a running router
    #[command(visible_alias = "list")]
    Nodes(Remote),
    /// Add a node, and wait until it has its keys
    Add {
        /// [name=][http[s]://]host:port
        node: NodeSpec,
        /// Its share of the ring, relative to the others [default: what it had when drained, or 1]
        #[arg(long, value_name = "N")]
        weight: Option<u32>,
        #[command(flatten)]
        remote: Remote,
    },
    /// Wait until every node is up and has its keys
    Wait {
        /// Wait only for this node to be up, and for every key to have its copies. The first part of a DNS name will do
        #[arg(long, env = "RINGCACHE_NODE", value_name = "NAME")]
        node: Option<String>,
        /// Wait only for every key to have its copies, whichever nodes are down
        #[arg(long, env = "RINGCACHE_SYNCED", value_parser = BoolishValueParser::new())]
        synced: bool,
        #[command(flatten)]
        remote: Remote,
    },
    /// Hand a node's keys over, and wait until it has left
    Drain {
        /// The node's name
        name: String,
        /// Eject it at once. With --etcd, only for a node that is known to be stopped
        #[arg(long, env = "RINGCACHE_FORCE", value_parser = BoolishValueParser::new())]
        force: bool,
        #[command(flatten)]
        remote: Remote,
    },
    /// Exit with 0 if a router or a node is healthy, and else with 1
    Health(health::Check),
}

#[derive(Clone, Debug, PartialEq, clap::Args)]
pub struct Remote {
    /// The router to ask
    #[arg(long, env = "RINGCACHE_ROUTER", value_name = "URL", default_value = "127.0.0.1:8000")]
    router: Address,
    /// The token that its /admin needs
    #[arg(long, env = "RINGCACHE_ADMIN_TOKEN_FILE", value_name = "FILE")]
    admin_token_file: Option<PathBuf>,
    /// PEM certificates to trust for an https router [default: the system's]
    #[arg(long, env = "RINGCACHE_ROUTER_CA", value_name = "FILE")]
    router_ca: Option<PathBuf>,
    /// How long to wait for data to move; the move goes on regardless
    #[arg(long, env = "RINGCACHE_WAIT", value_name = "D", default_value = "1h", value_parser = parse_duration)]
    wait: Duration,
}

#[derive(Deserialize)]
struct Listing {
    nodes: Vec<Listed>,
    synced: bool,
    moving: Option<Moving>,
    warning: Option<String>,
}

#[derive(Deserialize)]
struct Listed {
    name: String,
    address: String,
    weight: u32,
    state: String,
    error: Option<String>,
    evictions: Option<u64>,
}

#[derive(Deserialize)]
struct Moving {
    entries: u64,
    done: f64,
}

struct Session<'a> {
    remote: &'a Remote,
    credentials: Credentials,
    client: HttpClient,
}

impl Ctl {
    pub async fn run(&self) -> Result<(), Fatal> {
        let listing = match self {
            Self::Nodes(remote) => Session::new(remote)?.list().await?,
            Self::Wait { synced: true, remote, .. } => {
                Session::new(remote)?.wait_until_synced().await?
            }
            Self::Wait { node, remote, .. } => {
                Session::new(remote)?.wait_for(node.as_deref()).await?
            }
            Self::Add { node, weight, remote } => Session::new(remote)?.add(node, *weight).await?,
            Self::Drain { name, force, remote } => {
                Session::new(remote)?.drain(name, *force).await?
            }
            Self::Health(check) => return check.run().await,
        };
        print_table(&listing.nodes);
        Ok(())
    }
}

impl Listed {
    fn is_called(&self, name: &str) -> bool {
        self.name.strip_prefix(name).is_some_and(|rest| rest.is_empty() || rest.starts_with('.'))
    }
}

impl Listing {
    fn find(&self, name: &str) -> Option<&Listed> {
        self.nodes.iter().find(|node| node.name == name)
    }

    fn state(&self, name: &str) -> Option<&str> {
        self.find(name).map(|node| &*node.state)
    }

    fn evictions_since(&self, before: &Self) -> u64 {
        let rise = |node: &Listed| node.evictions?.checked_sub(before.find(&node.name)?.evictions?);
        self.nodes.iter().filter_map(rise).fold(0, u64::saturating_add)
    }
}

impl<'a> Session<'a> {
    fn new(remote: &'a Remote) -> Result<Self, Fatal> {
        let secrets = Secrets::default();
        let token =
            Token::load(&secrets, "--admin-token-file", remote.admin_token_file.as_deref())?;
        let credentials = Credentials::new(&secrets, "--router-ca", remote.router_ca.as_deref())?
            .with_token(token);
        Ok(Self { remote, client: credentials.client(remote.router.is_tls()), credentials })
    }

    async fn list(&self) -> Result<Listing, Fatal> {
        self.call(Method::GET, "", None).await
    }

    /// A node that cannot join is taken out again, so that a typing error leaves nothing behind.
    async fn add(&self, node: &NodeSpec, weight: Option<u32>) -> Result<Listing, Fatal> {
        let NodeSpec { name, address, .. } = node;
        let body = json!({"address": address, "name": name, "weight": weight});
        self.call(Method::POST, "", Some(body)).await?;
        let deadline = Instant::now() + START_UP;
        loop {
            let listing = self.wait_while(name, "joining").await?;
            if listing.state(name) == Some("up") {
                return Ok(listing);
            } else if Instant::now() >= deadline {
                let cause = listing.find(name).and_then(|node| node.error.as_ref());
                let cause = cause.map_or("it is not up".into(), printable);
                if listing.state(name).is_some() {
                    self.drain(name, false).await?;
                }
                return Err(Fatal::Runtime(format!(
                    "{name} was not added, since it cannot join: {cause}"
                )));
            }
            sleep(POLL).await;
        }
    }

    async fn drain(&self, name: &str, force: bool) -> Result<Listing, Fatal> {
        let before = self.list().await?;
        let query = if force { "?force=true" } else { "" };
        let path = format!("/{}{query}", escape(name.as_bytes()));
        let warning = self.call(Method::DELETE, &path, None).await?.warning;
        warning.inspect(|warning| log::warn!("{}", printable(warning)));
        let after = self.wait_while(name, "leaving").await?;
        if let evicted @ 1.. = after.evictions_since(&before) {
            log::warn!("{evicted} entries were evicted from the other nodes during the drain");
        }
        Ok(after)
    }

    async fn call(
        &self,
        method: Method,
        path: &str,
        body: Option<Value>,
    ) -> Result<Listing, Fatal> {
        let url = self.remote.router.url(&format!("/admin/nodes{path}"));
        let request = self.credentials.sign(self.client.request(method, &url));
        let sent = request.send_body(body.map(|body| body.to_string()).unwrap_or_default());
        let reply =
            timeout(CALL_TIMEOUT, async { read_success(sent.await?, MAX_REPLY, &|| ()).await })
                .await;
        let reply = reply.unwrap_or_else(|_| {
            Err(CallError::Broken(format!("no answer in {CALL_TIMEOUT:?}")).into())
        });
        let failed = |cause: &dyn std::fmt::Display| {
            Fatal::Runtime(format!("router {}: {cause}", self.remote.router))
        };
        serde_json::from_slice(&reply.map_err(|error| failed(&error))?)
            .map_err(|_| failed(&"it is not a ringcache router"))
    }

    /// Until the cluster is synced, with the node called `name` up, or else with all of them up.
    async fn wait_for(&self, name: Option<&str>) -> Result<Listing, Fatal> {
        let is_up = |node: &Listed| node.state == "up";
        let is_done = |Listing { nodes, synced, .. }: &Listing| match name {
            Some(name) => *synced && nodes.iter().any(|node| node.is_called(name) && is_up(node)),
            None => *synced && nodes.iter().all(is_up),
        };
        let subject = name.map_or("the cluster".into(), |name| format!("{name}, or its cluster,"));
        self.wait_until(&subject, "recovering", is_done).await
    }

    /// A node is stopped once this ends, however it ends. So it outlasts a restart of the router.
    async fn wait_until_synced(&self) -> Result<Listing, Fatal> {
        let began = Instant::now();
        let mut last_answer = began;
        loop {
            match self.list().await {
                Ok(listing) if listing.synced => return Ok(listing),
                Ok(_) => last_answer = Instant::now(),
                Err(error) if last_answer.elapsed() >= ROUTER_RESTART.min(self.remote.wait) => {
                    return Err(error);
                }
                Err(_) => {}
            }
            if began.elapsed() >= self.remote.wait && last_answer > began {
                let wait = self.remote.wait;
                return Err(Fatal::Runtime(format!(
                    "the cluster is not synced after {wait:?} (--wait)"
                )));
            }
            sleep(POLL).await;
        }
    }

    async fn wait_while(&self, name: &str, state: &str) -> Result<Listing, Fatal> {
        self.wait_until(name, state, |listing| listing.state(name) != Some(state)).await
    }

    /// Until `is_done`, shows on a terminal that `name` is in `state`, and the progress.
    async fn wait_until(
        &self,
        name: &str,
        state: &str,
        is_done: impl Fn(&Listing) -> bool,
    ) -> Result<Listing, Fatal> {
        let style =
            ProgressStyle::with_template("{prefix} [{bar:30}] {percent:>3}% {msg} {elapsed}");
        let style = style.map_err(|error| Fatal::Runtime(error.to_string()))?.progress_chars("=> ");
        let bar = ProgressBar::new(1000)
            .with_style(style)
            .with_prefix(format!("{} is {state}", printable(name)));
        let deadline = Instant::now() + self.remote.wait;
        while Instant::now() < deadline {
            let listing = self.list().await?;
            if is_done(&listing) {
                bar.finish();
                return Ok(listing);
            } else if let Some(Moving { entries, done }) = listing.moving {
                bar.set_position((done * 1000.0) as u64);
                bar.set_message(format!("{entries} entries"));
            }
            bar.tick();
            sleep(POLL).await;
        }
        bar.abandon();
        Err(Fatal::Runtime(format!(
            "{name} is still {state} after {:?} (--wait)",
            self.remote.wait
        )))
    }
}

fn print_table(nodes: &[Listed]) {
    let heading = ["NAME", "ADDRESS", "WEIGHT", "STATE"].map(String::from);
    let rows = nodes.iter().map(|node| {
        [&node.name, &node.address, &node.weight.to_string(), &node.state].map(printable)
    });
    let rows: Vec<_> = [heading].into_iter().chain(rows).collect();
    let [a, b] =
        [0, 1].map(|column| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0));
    for [name, address, weight, state] in rows {
        say(format_args!("{name:a$}  {address:b$}  {weight:6}  {state}"));
    }
}
