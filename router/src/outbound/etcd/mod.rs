//! Implements [`Etcd`]: keeps the view in etcd, and tracks which routers are alive.
//!
//! Each router has a *registration*: a key under an etcd lease, which the router keeps renewing. If
//! the router dies, the lease runs out and etcd deletes the key.
//!
//! | key under `/ringcache/<cluster>/` | value |
//! |---|---|
//! | `view` | the view, as JSON |
//! | `epoch` | the view's epoch in decimal, which transactions compare |
//! | `routers/<id>` | that router's [`Profile`] as JSON; a router of version 0.1 writes none |

mod gateway;

use crate::cluster::etcd::{Etcd, OtherRouters, Registration, Stored, Swap};
use crate::cluster::view::View;
use crate::config::flags::EtcdFlags;
use futures_util::StreamExt;
use futures_util::future::LocalBoxFuture;
use gateway::{CALL_TIMEOUT, Gateway, decode, encode, number};
use ringcache_common::ids::{Epoch, RouterId};
use ringcache_common::link::Level;
use ringcache_common::program::Fatal;
use ringcache_common::program::secrets::Secrets;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, timeout};

/// The TTL of a registration's lease, which is how long a dead router still counts as live.
const REGISTRATION_SECONDS: u32 = 5;
/// The shortest time between two renewals of the lease.
const RENEW_EVERY: Duration = Duration::from_secs(1);
/// A watch that stays silent for this long is opened again, in case it has died unnoticed.
const WATCH_SILENCE: Duration = Duration::from_secs(30);
/// The pause before a watch is opened again.
const WATCH_RETRY: Duration = Duration::from_millis(250);

/// One router's access to its cluster's keys in etcd.
pub struct EtcdClient {
    gateway: Gateway,
    /// `/ringcache/<cluster>/`, with which all of the cluster's keys start.
    prefix: String,
    /// This router's id.
    router: RouterId,
    /// This router's registration, or `None` if it has none or has found that it has lapsed.
    registered: RefCell<Option<Registered>>,
    /// Notified by [`Self::watch`] when something may have changed in etcd.
    changed: Notify,
    /// The profile that this router's registration should have.
    profile: RefCell<Profile>,
}

/// What a router tells the other routers about itself. Routers of different releases read each
/// other's profiles, so fields may be added, but never renamed or removed.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
struct Profile {
    /// The router's release, such as "0.3.0".
    version: String,
    /// A checksum of the groups in the router's config.
    groups: u32,
    /// Whether the router has `--discover`.
    discovers: bool,
    /// Whether the router has protocol level [`Level::Hashes`].
    knows_hashes: bool,
    /// Whether the router has protocol level [`Level::Tables`], which brought the rules of groups.
    knows_rules: bool,
}

/// A router whose registration was read from etcd.
struct LiveRouter {
    id: RouterId,
    /// `None` if the registration has no readable profile, as with version 0.1.
    profile: Option<Profile>,
}

impl LiveRouter {
    /// Returns the protocol level that the router's profile shows.
    fn level(&self) -> Level {
        match self.profile {
            None => Level::Basic,
            Some(Profile { knows_hashes: false, .. }) => Level::Full,
            Some(Profile { knows_rules: false, .. }) => Level::Hashes,
            Some(Profile { knows_rules: true, .. }) => Level::Tables,
        }
    }
}

/// This router's registration, as it was last written to etcd.
#[derive(Clone)]
struct Registered {
    /// The id of the etcd lease that this router's key is under.
    lease: Value,
    /// When the latest successful renewal began.
    renewed: Instant,
    profile: Profile,
}

impl EtcdClient {
    /// Creates the client, or returns `None` without `--etcd`. This reads the certificate and
    /// password files, but sends nothing.
    pub fn new(
        flags: &EtcdFlags,
        secrets: &Secrets,
        router: RouterId,
    ) -> Result<Option<Rc<Self>>, Fatal> {
        let Some(addresses) = flags.etcd.clone() else { return Ok(None) };
        Ok(Some(Rc::new(Self {
            gateway: Gateway::new(addresses, flags, secrets)?,
            prefix: format!("/ringcache/{}/", flags.cluster),
            router,
            registered: RefCell::default(),
            changed: Notify::new(),
            profile: RefCell::default(),
        })))
    }

    /// Sets what the other routers are told about this one. The next renewal of the registration
    /// writes it to etcd.
    pub fn set_profile(&self, groups_checksum: u32, discovers: bool) {
        self.profile.replace(Profile {
            version: env!("CARGO_PKG_VERSION").into(),
            groups: groups_checksum,
            discovers,
            knows_hashes: true,
            knows_rules: true,
        });
    }

    /// Watches the cluster's keys, and wakes [`Etcd::changed`] at each message. Never returns.
    ///
    /// Each new watch starts at etcd's current revision, so compaction cannot break it. Changes
    /// between two watches are not lost: etcd confirms a new watch with a message, and that message
    /// makes the caller read again.
    pub async fn watch(self: Rc<Self>) {
        loop {
            let request = self.gateway.streaming_request("/v3/watch");
            let opened = timeout(
                CALL_TIMEOUT,
                request.send_json(&json!({"create_request": self.range("")})),
            )
            .await;
            if let Ok(Ok(mut messages)) = opened
                && messages.status().is_success()
            {
                while let Ok(Some(Ok(message))) = timeout(WATCH_SILENCE, messages.next()).await {
                    self.changed.notify_one();
                    // etcd has ended the watch, though it may leave the stream open.
                    if message.windows(10).any(|word| word == b"\"canceled\"") {
                        break;
                    }
                }
            }
            sleep(WATCH_RETRY).await;
        }
    }

    /// Ends this router's registration, so that the other routers need not wait for it to run out.
    pub async fn leave(&self) {
        if let Some(Registered { lease, .. }) = self.registered.take() {
            let _ =
                timeout(CALL_TIMEOUT, self.gateway.call("/v3/lease/revoke", &json!({"ID": lease})))
                    .await;
        }
    }

    /// Returns the full key for `name`, in base64.
    fn key(&self, name: &str) -> String {
        encode(format!("{}{name}", self.prefix))
    }

    /// Returns the range of all keys in `folder`, which is empty or ends in a slash. The range's
    /// end has `0` in place of the last slash, since `0` is the next byte after `/`.
    fn range(&self, folder: &str) -> Value {
        let start = format!("{}{folder}", self.prefix);
        json!({"key": encode(&start), "range_end": encode(format!("{}0", start.trim_end_matches('/')))})
    }

    /// Returns a transaction's condition that the stored epoch is the given one. Epoch 0 stands for
    /// "no view has been stored".
    fn epoch_is(&self, Epoch(epoch): Epoch) -> Value {
        match epoch {
            0 => json!([{"key": self.key("epoch"), "target": "CREATE", "create_revision": "0"}]),
            _ => {
                json!([{"key": self.key("epoch"), "target": "VALUE", "value": encode(epoch.to_string())}])
            }
        }
    }

    /// Renews this router's registration if that is due, or registers anew if the lease has run
    /// out. Also writes the profile if it has changed.
    async fn stay_registered(&self) -> Result<(), String> {
        let now = Instant::now();
        let registered = self.registered.borrow().clone();
        let profile = self.profile.borrow().clone();
        let is_profile_stored =
            registered.as_ref().is_some_and(|registered| registered.profile == profile);
        let live_lease = match registered {
            Some(Registered { renewed, .. })
                if is_profile_stored && now < renewed + RENEW_EVERY =>
            {
                return Ok(());
            }
            Some(Registered { lease, .. }) => self.renew_lease(lease).await?,
            None => None,
        };
        let must_put = live_lease.is_none() || !is_profile_stored;
        let lease = match live_lease {
            Some(lease) => lease,
            None => self.grant_lease().await?,
        };
        if must_put {
            let key = self.key(&format!("routers/{}", self.router.0));
            let value = encode(json!(profile).to_string());
            let put = json!({"key": key, "value": value, "lease": lease});
            self.gateway.call("/v3/kv/put", &put).await?;
        }
        self.registered.replace(Some(Registered { lease, renewed: now, profile }));
        Ok(())
    }

    /// Renews `lease` and returns it, or returns `None` if it has run out already.
    async fn renew_lease(&self, lease: Value) -> Result<Option<Value>, String> {
        let reply = self.gateway.call("/v3/lease/keepalive", &json!({"ID": lease})).await?;
        Ok((number(&reply["TTL"]) > 0).then_some(lease))
    }

    /// Returns the id of a new lease.
    async fn grant_lease(&self) -> Result<Value, String> {
        let request = json!({"TTL": REGISTRATION_SECONDS});
        Ok(self.gateway.call("/v3/lease/grant", &request).await?["ID"].take())
    }

    /// Interprets the reply to the transaction of [`Etcd::read`], whose condition was that the
    /// stored epoch is `known`. An error means that the stored view is unreadable.
    fn parse_stored(&self, reply: &Value, known: Epoch) -> Result<Stored, String> {
        let mut stored = Stored {
            epoch: if reply["succeeded"] == true { known } else { Epoch::default() },
            ..Stored::default()
        };
        // Sorted by the revision that created each registration, which puts the oldest first.
        let mut routers = BTreeMap::new();
        for pair in reply["responses"][0]["response_range"]["kvs"].as_array().into_iter().flatten()
        {
            let key = decode(&pair["key"]).unwrap_or_default();
            let name = key.strip_prefix(&self.prefix).unwrap_or_default();
            if name == "view" {
                let view = View::decode(decode(&pair["value"]).unwrap_or_default().as_bytes())?;
                stored.epoch = view.epoch;
                stored.view = Some(view);
            } else if let Some(Ok(id)) = name.strip_prefix("routers/").map(str::parse::<u64>) {
                let id = RouterId(id);
                let profile =
                    decode(&pair["value"]).and_then(|text| serde_json::from_str(&text).ok());
                routers.insert((number(&pair["create_revision"]), id), LiveRouter { id, profile });
            }
        }
        let routers = Vec::from_iter(routers.into_values());
        stored.other_routers = self.other_routers(&routers);
        stored.routers = routers.iter().map(|router| router.id).collect();
        Ok(stored)
    }

    /// Sums up the profiles of the other routers. `routers` must be sorted oldest first. If this
    /// router is not among them, they all count as older.
    fn other_routers(&self, routers: &[LiveRouter]) -> OtherRouters {
        let mut other_routers = OtherRouters::default();
        let mut is_older = true;
        for router in routers {
            if router.id == self.router {
                is_older = false;
                continue;
            }
            let level = router.level();
            other_routers.lowest_level =
                Some(other_routers.lowest_level.unwrap_or(level).min(level));
            if let Some(Profile { groups, discovers, .. }) = &router.profile {
                other_routers.one_has_other_groups |= *groups != self.profile.borrow().groups;
                other_routers.an_older_one_discovers |= *discovers && is_older;
            }
        }
        other_routers
    }
}

impl Etcd for EtcdClient {
    fn read(
        &self,
        known: Epoch,
        registration: Registration,
    ) -> LocalBoxFuture<'_, Result<Stored, String>> {
        Box::pin(async move {
            if registration == Registration::Renew {
                self.stay_registered().await?;
            }
            // One transaction reads the registrations, and the view too unless the caller has it.
            let routers = json!({"request_range": self.range("routers/")});
            let all = json!({"request_range": self.range("")});
            let if_known = if known == Epoch::default() { &all } else { &routers };
            let read =
                json!({"compare": self.epoch_is(known), "success": [if_known], "failure": [all]});
            let reply = self.gateway.call("/v3/kv/txn", &read).await?;
            let stored = self.parse_stored(&reply, known)?;
            if !stored.routers.contains(&self.router) {
                // This router's key is gone, so the next renewal must register it anew.
                self.registered.take();
            }
            Ok(stored)
        })
    }

    fn swap<'a>(
        &'a self,
        expected: Epoch,
        view: &'a View,
    ) -> LocalBoxFuture<'a, Result<Swap, String>> {
        Box::pin(async move {
            let put = |name, value: &[u8]| json!({"request_put": {"key": self.key(name), "value": encode(value)}});
            let puts =
                [put("epoch", view.epoch.0.to_string().as_bytes()), put("view", &view.encode())];
            let reply = self
                .gateway
                .call("/v3/kv/txn", &json!({"compare": self.epoch_is(expected), "success": puts}))
                .await?;
            Ok(if reply["succeeded"] == true { Swap::Won } else { Swap::Lost })
        })
    }

    fn changed(&self) -> LocalBoxFuture<'_, ()> {
        Box::pin(self.changed.notified())
    }
}
