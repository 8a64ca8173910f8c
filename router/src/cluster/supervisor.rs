//! Probes one node, and brings it up to date with the view.
//!
//! Only a probe finds a node dead. Probes have their own connection and their own thread, so a
//! long queue or a large value cannot be mistaken for a failure.

use super::coordinator::Event;
use super::health::{Answer, Failure};
use super::membership::Probe;
use super::view::View;
use super::{Cluster, Peer, Snapshot};
use crate::config::address::Address;
use crate::net::{CallError, Connection, Network};
use crate::patience::{Progress, patiently, time_to_send};
use prost::Message;
use ringcache_common::wire::{CONTROL_BYTES, Control, GroupBudget, PRODUCT, Route, Status};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;
use tokio::time::timeout;

/// The time between probes of a node that is about to be ready.
const EAGER: Duration = Duration::from_millis(10);

/// With a registry, probes keep the lease alive while it is away, so they come at least this often.
pub const MAX_SHARED_PROBE_INTERVAL: Duration = Duration::from_millis(250);

/// Sends `control`, and checks that a ringcache node answered within `limit` of its last sign of
/// life.
pub async fn ask(
    connection: &dyn Connection,
    control: &Control,
    limit: Duration,
    heard: &Progress,
) -> Result<Status, CallError> {
    let body = crate::net::Message::from(control.encode_to_vec());
    let call = || connection.call(Route::Control, body.clone(), CONTROL_BYTES, &|| ());
    let attempts = async {
        match call().await {
            // An idle connection may have been reset, which says nothing about the node.
            Err(CallError::Broken(_)) => call().await,
            result => result,
        }
    };
    let silent = || CallError::Broken(format!("no answer in {limit:?}"));
    let stranger = || CallError::Broken("it is not a ringcache node".into());
    let reply = match patiently(limit, heard, attempts).await.ok_or_else(silent)? {
        Err(CallError::Refused(refusal)) if [404, 405, 501].contains(&refusal.status.as_u16()) => {
            Err(stranger())
        }
        Err(CallError::Refused(refusal)) if refusal.status == 401 => {
            Err(CallError::Broken("HTTP 401: it needs its token in --node-token-file".into()))
        }
        result => result,
    };
    Status::decode(reply?)
        .ok()
        .filter(|status| status.product == PRODUCT && status.boot != 0)
        .ok_or_else(stranger)
}

/// The view that came with `status`.
pub fn view_in(status: &Status) -> Result<View, String> {
    let view = View::decode(&status.view)?;
    if view.epoch == status.epoch {
        Ok(view)
    } else {
        Err("its view is not that of its epoch".into())
    }
}

pub struct Supervisor {
    cluster: Arc<Cluster>,
    network: Rc<dyn Network>,
    name: String,
    peer: Arc<Peer>,
    connection: Option<(Address, Box<dyn Connection>)>,
    /// The node's boot and epoch when it last answered.
    last: Option<(u64, u64)>,
    /// The boot and epoch that it has this router's report for.
    reported: (u64, u64),
    /// The boot that has been given the groups' budgets, and what they were.
    budgeted: (u64, Arc<[GroupBudget]>),
}

impl Supervisor {
    pub fn new(
        cluster: Arc<Cluster>,
        network: Rc<dyn Network>,
        name: String,
        peer: Arc<Peer>,
    ) -> Self {
        Self {
            cluster,
            network,
            name,
            peer,
            connection: None,
            last: None,
            reported: (0, 0),
            budgeted: Default::default(),
        }
    }

    /// Runs for as long as the node is a member.
    pub async fn run(mut self) {
        let mut interval = self.cluster.settings.probe_interval;
        if self.cluster.settings.cluster.is_some() {
            interval = interval.min(MAX_SHARED_PROBE_INTERVAL);
        }
        loop {
            let snapshot = self.cluster.snapshot();
            let view = &snapshot.placement.view;
            let Some(at) =
                view.position(&self.name).filter(|&at| snapshot.nodes[at].peer == self.peer)
            else {
                return;
            };
            let (asked, before) = (self.cluster.settings.clock.now(), self.last);
            let complaint = self.peer.complaint.lock().take();
            let result = match complaint {
                Some(cause) => Some(Err(cause.into())),
                None => self.probe(&snapshot, at).await,
            };
            let member = &view.members[at];
            let is_behind = |answer: &Answer| {
                !member.down
                    && answer.boot == member.boot
                    && answer.epoch <= view.epoch
                    && !answer.is_ready
            };
            let pause = match &result {
                Some(Ok((answer, _))) if is_behind(answer) && self.last != before => Duration::ZERO,
                Some(Ok((answer, _))) if is_behind(answer) => EAGER,
                _ => interval,
            };
            if let Some(result) = result {
                let probe = Probe { name: self.name.clone(), asked, serial: view.serial(), result };
                if self.cluster.events.send(Event::Probed(probe)).await.is_err() {
                    return;
                }
            }
            drop(snapshot);
            if !pause.is_zero() {
                let _ = timeout(pause, self.peer.poked.notified()).await;
            }
        }
    }

    /// `None` if the probe showed nothing about the node.
    async fn probe(
        &mut self,
        snapshot: &Snapshot,
        at: usize,
    ) -> Option<Result<(Answer, Option<View>), Failure>> {
        let (view, address) = (&snapshot.placement.view, &snapshot.nodes[at].address);
        let (settings, member) = (&self.cluster.settings, &view.members[at]);
        let current = (member.boot, view.epoch);
        let mut control = Control {
            router: settings.id,
            epoch: view.epoch,
            boot: member.boot,
            ..Control::default()
        };
        if let Some((boot, epoch)) = self.last
            && boot == member.boot
            && !member.down
            && self.reported != current
        {
            control.assignment =
                (epoch < view.epoch).then(|| snapshot.placement.assignment(at, epoch));
            control.report = Some(self.cluster.while_at(view.epoch, || self.peer.take_report())?);
        }

        let budgets = (member.boot, self.cluster.budgets.lock().clone());
        if budgets != self.budgeted {
            control.budgets = budgets.1.to_vec();
        }

        self.connection.take_if(|(connected, _)| connected != address);
        let (_, connection) =
            self.connection.get_or_insert_with(|| (address.clone(), self.network.connect(address)));
        let limit = settings.timeout
            + time_to_send(control.report.as_ref().map_or(0, Message::encoded_len));
        let status = ask(&**connection, &control, limit, &self.peer.heard).await;
        if let Some(report) = control.report {
            match &status {
                Ok(status) if (status.boot, status.epoch) == current => self.reported = current,
                _ => self.peer.restore(report),
            }
        }
        let status = match status {
            Ok(status) => status,
            Err(error) if error.is_overload() => return None,
            Err(error) => {
                return Some(Err(Failure {
                    cause: error.to_string(),
                    is_gone: matches!(error, CallError::Gone),
                }));
            }
        };

        self.cluster.observe(status.clock);
        self.budgeted = budgets;
        let is_same_node = self
            .last
            .replace((status.boot, status.epoch))
            .is_some_and(|(boot, _)| boot == status.boot);
        if is_same_node
            && settings.cluster.is_none()
            && ![0, settings.id].contains(&status.previous_router)
        {
            self.cluster.journal.warn_of_other_router(&self.name);
        }
        let is_ready =
            (status.boot, status.epoch) == current && self.reported == current && !status.awaiting;
        let answer = Answer { boot: status.boot, epoch: status.epoch, is_ready };
        let theirs = (status.epoch > view.epoch).then(|| view_in(&status)).transpose();
        Some(theirs.map(|theirs| (answer, theirs)).map_err(Failure::from))
    }
}
