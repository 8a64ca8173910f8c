//! Puts the router together, and runs it until it has to stop.

use crate::api::{Access, Api, App};
use crate::cluster::{self, CensusTaker, Clock, Settings};
use crate::config::Config;
use crate::config::flags::Flags;
use crate::data::{Client, Limits};
use crate::memory;
use crate::metrics::Counters;
use crate::net::Registry;
use crate::net::client::Credentials;
use crate::net::etcd::Etcd;
use crate::net::origin::Turns;
use crate::reload::Reloader;
use ringcache_common::server::guard::{Guard, Token};
use ringcache_common::server::process::{self, StopSignals};
use ringcache_common::server::{Fatal, Shared};
use std::process::ExitCode;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;
use tokio::task::spawn_local;

/// How long to put off serving, so that the first requests find every node ready.
const SETTLING: Duration = Duration::from_secs(2);

/// Runs a router, or one of its admin commands, with the process's command line.
pub fn main() -> ExitCode {
    process::run(async {
        let config = Config::load()?;
        if let Some(command) = &config.flags.ctl {
            return command.run().await;
        }
        let id = ringcache_common::random_id();
        let shared = Shared::new(config.flags.server.clone())?;
        let access = access(&config.flags, &shared)?;
        let etcd = Etcd::new(&config.flags.etcd, &shared.secrets, id)?;
        config.log_warnings();
        if config.flags.check {
            process::say(format_args!("config ok: {}", config.summary()));
            return Ok(());
        }
        let result = serve(config, id, shared, access, etcd.clone()).await;
        if let Some(etcd) = etcd {
            etcd.leave().await;
        }
        result
    })
}

fn access(flags: &Flags, shared: &Shared) -> Result<Access, Fatal> {
    let secrets = &shared.secrets;
    let admin_token =
        Token::load(secrets, "--admin-token-file", flags.admin_token_file.as_deref())?;
    let node_token = Token::load(secrets, "--node-token-file", flags.node_token_file.as_deref())?;
    Ok(Access {
        admins: admin_token.map_or_else(|| shared.guard.clone(), |token| Guard::new(Some(token))),
        nodes: Credentials::new(secrets, "--node-ca", flags.node_ca.as_deref())?
            .with_token(node_token),
        origins: Credentials::new(secrets, "--origin-ca", flags.origin_ca.as_deref())?,
    })
}

async fn serve(
    config: Config,
    id: u64,
    shared: Arc<Shared>,
    access: Access,
    etcd: Option<Rc<Etcd>>,
) -> Result<(), Fatal> {
    let (mut signals, hangups) = (StopSignals::catch()?, process::hangups()?);
    let flags = &config.flags;
    let listener = shared.bind(flags.port)?;
    let settings = Settings {
        id,
        nodes: config.nodes.clone(),
        vnodes: flags.vnodes,
        copies: flags.copies,
        strict: flags.strict,
        cluster: etcd.is_some().then(|| flags.etcd.cluster.clone()),
        timeout: flags.timeout,
        startup_timeout: flags.startup_timeout,
        probe_interval: flags.probe_interval,
        require_all: flags.require_all,
        keep_running: flags.keep_running,
        clock: Clock::system(),
    };
    let counters = Counters::new(&shared.metrics.registry)
        .map_err(|error| Fatal::Runtime(error.to_string()))?;
    let network = Rc::new(access.nodes.clone());
    let registry = etcd.map(|etcd| {
        spawn_local(etcd.clone().watch());
        etcd as Rc<dyn Registry>
    });
    let coordinator = tokio::select! {
        started = cluster::start(settings, counters, network.clone(), registry) => started?,
        () = signals.received() => return Ok(()),
    };

    let cluster = coordinator.cluster.clone();
    let coordinator = spawn_local(coordinator.run());
    let limits = Limits {
        max_queue: flags.max_queue as usize,
        max_value: flags.server.max_value,
        budget: shared.budget.clone(),
    };
    spawn_local(Client::new(cluster.clone(), network.clone(), limits.clone()).move_data());
    spawn_local(memory::keep_releasing());
    spawn_local(memory::release_eagerly_when_busy(shared.budget.clone()));
    let _ = tokio::time::timeout(SETTLING, cluster.settled(0)).await;

    let turns = Turns::new(flags.origin_concurrency.into());
    let app = Arc::new(App::new(shared.clone(), cluster.clone(), access, limits, turns));
    app.set_groups(config.groups.clone());
    let census = CensusTaker::new(cluster.clone(), network);
    let reloader = Reloader { config, shared: shared.clone(), cluster, census, app: app.clone() };
    spawn_local(reloader.run(hangups));
    let stop = async {
        tokio::select! {
            fatal = coordinator => Err(fatal.unwrap_or_else(|error| Fatal::Runtime(error.to_string()))),
            () = signals.received() => Ok(()),
        }
    };
    shared.serve(listener, move || Api::new(app.clone()), stop).await
}
