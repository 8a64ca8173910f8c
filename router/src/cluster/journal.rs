//! Tells the operator about changes in the cluster.
//!
//! The *journal* writes each message to the log, and keeps the latest messages for the status page.

use super::membership::{Health, Roster};
use super::snapshot::Snapshot;
use super::view::{Member, Role, View};
use crate::metrics::Counters;
use log::Level;
use parking_lot::Mutex;
use ringcache_common::ids::{Epoch, Serial};
use ringcache_common::link::{Assignment, GroupName, MAX_REPORTED_KEYS, Report};
use std::collections::{BTreeMap, VecDeque};
use std::sync::Once;
use std::time::{Duration, Instant, SystemTime};

/// The most messages kept for the status page. At the limit, the oldest is dropped.
const MAX_ENTRIES: usize = 50;
/// The least time between two warnings about failed loads. Failures in between are not logged.
const ORIGIN_WARNING_INTERVAL: Duration = Duration::from_secs(60);

/// One message, as the status page shows it.
#[derive(Clone, Debug, serde::Serialize)]
pub struct Entry {
    /// When the message was logged, in milliseconds since 1970.
    pub time_ms: u64,
    /// The message.
    pub text: String,
}

pub struct Journal {
    entries: Mutex<VecDeque<Entry>>,
    /// When each member was last ejected, by its name.
    ejections: Mutex<BTreeMap<String, Instant>>,
    other_router_warning: Once,
    last_origin_warning: Mutex<Option<Instant>>,
}

impl Journal {
    pub fn new() -> Self {
        Self {
            entries: Mutex::default(),
            ejections: Mutex::default(),
            other_router_warning: Once::new(),
            last_origin_warning: Mutex::default(),
        }
    }

    /// The latest messages, oldest first.
    pub fn entries(&self) -> Vec<Entry> {
        self.entries.lock().iter().cloned().collect()
    }

    pub fn was_ejected_since(&self, node: &str, since: Instant) -> bool {
        self.ejections.lock().get(node).is_some_and(|&ejected| ejected >= since)
    }

    /// Logs `text`, and keeps it for the status page.
    pub fn note(&self, level: Level, text: String) {
        log::log!(level, "{text}");
        let time_ms = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64;
        let mut entries = self.entries.lock();
        if entries.len() == MAX_ENTRIES {
            entries.pop_front();
        }
        entries.push_back(Entry { time_ms, text });
    }

    /// Warns that another router is using `node` without etcd. Only the first call logs anything.
    pub fn warn_of_other_router(&self, node: &str) {
        self.other_router_warning.call_once(|| {
            let risk = "without --etcd, one router can serve values that another has replaced";
            self.note(Level::Warn, format!("another router is using node {node}: {risk}"));
        });
    }

    /// Logs the differences between two snapshots that no view shows: that a member is looked for
    /// at a new address, and why a member that has never been in the ring cannot join.
    pub fn note_node_changes(&self, old: &Snapshot, new: &Snapshot) {
        for (member, node) in new.placement.view.members.iter().zip(&new.nodes) {
            let before = old.placement.view.position(&member.name).map(|index| &old.nodes[index]);
            let (name, address) = (&member.name, &node.address);
            if before.is_some_and(|before| before.address != *address) {
                self.note(Level::Info, format!("node {name} is looked for at {address} now"));
            }
            if let (None, Some(cause)) = (member.boot, &node.cause)
                && before.is_none_or(|before| before.cause.is_none())
            {
                self.note(Level::Warn, format!("node {name} cannot join yet: {cause}"));
            }
        }
    }

    /// Warns that all nodes start empty, because `node` had a view that has diverged from this
    /// router's.
    pub fn note_fork(&self, node: &str) {
        let cause =
            "has a view that this router never saw, so other nodes may hold replaced values";
        self.note(Level::Warn, format!("node {node} {cause}: all nodes start empty"));
    }

    /// Logs why the node of member `index`, which has applied `assignment` and `report`, has
    /// forgotten all its entries or whole groups. Forgetting single keys or ranges is normal, and
    /// is not logged.
    pub fn note_what_is_forgotten(
        &self,
        snapshot: &Snapshot,
        index: usize,
        assignment: Option<&Assignment>,
        report: &Report,
    ) {
        let placement = &snapshot.placement;
        let name = &placement.view.members[index].name;
        let note_empty =
            |cause: &str| self.note(Level::Warn, format!("node {name} starts empty: {cause}"));
        match (assignment, report) {
            // A node that had no view is a new process, and has nothing to lose.
            (Some(assignment), _) if assignment.from == Epoch::default() => {}
            (Some(assignment), _) if assignment.keep.as_slice().is_empty() => note_empty(
                placement
                    .reason_to_start_empty(index, assignment.from)
                    .unwrap_or("the ring has changed in ways that it was not told of"),
            ),
            (_, Report::Anything) => {
                note_empty(&format!("it has missed writes of over {MAX_REPORTED_KEYS} keys"))
            }
            (_, Report::Known { groups, .. }) => {
                for group in groups.iter().map(GroupName::label) {
                    let cause = "its keys were listed while the node was out";
                    self.note(Level::Warn, format!("node {name} forgets group {group}: {cause}"));
                }
            }
        }
    }

    /// Logs a failed load from the origin of `group`, unless any failed load was logged within
    /// [`ORIGIN_WARNING_INTERVAL`].
    pub fn warn_of_origin(&self, group: &str, cause: &str) {
        let mut last = self.last_origin_warning.lock();
        if last.is_none_or(|last| last.elapsed() >= ORIGIN_WARNING_INTERVAL) {
            *last = Some(Instant::now());
            log::warn!(
                "group {group}: {cause} (logged at most once in {ORIGIN_WARNING_INTERVAL:?})"
            );
        }
    }

    /// Logs how the view in `roster` differs from the view `old`, and updates the metrics of
    /// ejections and lost indexes.
    pub fn note_view_change(&self, old: &View, roster: &Roster, counters: &Counters) {
        let view = roster.view();
        for row in roster.rows() {
            let (member, name) = (row.member, &row.member.name);
            match old.member(name) {
                None => {
                    self.note(Level::Info, format!("node {name} was added at {}", member.address))
                }
                Some(before) if member.down && !before.down => {
                    self.note_ejection(name, row.health, counters)
                }
                Some(before) => self.note_member_change(before, member),
            }
        }
        for removed in old.members.iter().filter(|member| view.member(&member.name).is_none()) {
            self.note_removal(&removed.name, counters);
        }
        self.note_emptied_groups(old, view);
        self.note_losses(view, |serial| serial > old.serial(), counters);
        if view.routers != old.routers {
            self.note(Level::Info, format!("routers sharing the view: {}", view.routers.len()));
        }
        self.note_if_all_nodes_were_emptied(old, view);
        if shortfall(old).is_none() {
            self.note_shortfall(view);
        }
    }

    /// Counts an ejection of the node called `name`, and logs its cause.
    fn note_ejection(&self, name: &str, health: &Health, counters: &Counters) {
        counters.ejections.with_label_values(&[name]).inc();
        self.ejections.lock().insert(name.into(), Instant::now());
        let cause = health.failure().map_or(
            "an operator has forced it out, or another router cannot reach it",
            |failure| &failure.cause,
        );
        let mut text = format!("node {name} was ejected: {cause}");
        let delay = health.readmission_delay();
        if !delay.is_zero() {
            text += &format!("; it is flapping, so it must answer for {delay:?} to return");
        }
        self.note(Level::Warn, text);
    }

    /// Logs a member's restart, its return or its new role, if there is any.
    fn note_member_change(&self, before: &Member, member: &Member) {
        let name = &member.name;
        let state = match member.role {
            Role::Leaving => "leaving",
            _ if member.down => "down",
            Role::Serving => "up",
            Role::Joining => "joining",
        };
        if before.boot.is_some() && member.boot != before.boot {
            let how =
                if member.voided_at == before.voided_at { " from its state file" } else { "" };
            self.note(Level::Info, format!("node {name} restarted{how}, and is {state}"));
        } else if member.down != before.down || member.role != before.role {
            self.note(Level::Info, format!("node {name} is {state}"));
        }
    }

    /// Logs that the node called `name` has left the view, and drops the records of its ejections.
    fn note_removal(&self, name: &str, counters: &Counters) {
        let _ = counters.ejections.remove_label_values(&[name]);
        self.ejections.lock().remove(name);
        self.note(Level::Info, format!("node {name} has left"));
    }

    /// Warns if every member's entries were invalidated although no member has restarted, which is
    /// what resolving a fork does.
    fn note_if_all_nodes_were_emptied(&self, old: &View, view: &View) {
        let was_emptied = |member: &Member| {
            member.voided_at > old.serial()
                && old.member(&member.name).is_some_and(|before| before.boot == member.boot)
        };
        if view.members.iter().all(was_emptied) {
            self.note(
                Level::Warn,
                "two routers changed the view in different ways, so every node was emptied".into(),
            );
        }
    }

    /// Logs the groups that were emptied since the view `old`, either on request or because new
    /// rules have changed which entries are indexes. [`Self::note_losses`] logs those that were
    /// emptied for a lost index.
    fn note_emptied_groups(&self, old: &View, view: &View) {
        let mut with_new_indexes = Vec::new();
        for (group, &serial) in view.emptied_at.iter().filter(|&(_, &serial)| serial > old.serial())
        {
            let before = old.rules.get(group).cloned().unwrap_or_default();
            let after = view.rules.get(group).cloned().unwrap_or_default();
            if !before.have_same_indexes(&after) {
                with_new_indexes.push(group.as_str());
            } else if view.losses.get(group).is_none_or(|latest| latest.at != serial) {
                self.note(Level::Info, format!("group {group} was emptied"));
            }
        }
        if !with_new_indexes.is_empty() {
            let groups = with_new_indexes.join(", ");
            let text = format!(
                "these groups start empty, since their protect_indexes or index_keys is new: {groups}"
            );
            self.note(Level::Info, text);
        }
    }

    /// Logs and counts the lost indexes for which `view` records that protected groups were
    /// emptied. `is_new` picks the losses to report, by their serial numbers. Groups with the same
    /// cause share a line.
    pub fn note_losses(&self, view: &View, is_new: impl Fn(Serial) -> bool, counters: &Counters) {
        let mut groups_by_cause = BTreeMap::<_, Vec<_>>::new();
        for (group, latest) in view.losses.iter().filter(|(_, latest)| is_new(latest.at)) {
            counters.index_losses.with_label_values(&[group, latest.loss.kind.name()]).inc();
            groups_by_cause.entry(&latest.loss.cause).or_default().push(group.as_str());
        }
        for (cause, groups) in groups_by_cause {
            let subject = if groups.len() == 1 { "group" } else { "groups" };
            let groups = groups.join(", ");
            let text = format!("emptied {subject} {groups}, since an index may be lost: {cause}");
            self.note(Level::Warn, text.replace(char::is_control, " "));
        }
    }

    /// Warns if `view` has fewer live nodes than `--copies`.
    pub fn note_shortfall(&self, view: &View) {
        if let Some(live) = shortfall(view) {
            let copies = view.copies;
            self.note(
                Level::Warn,
                format!(
                    "fewer live nodes ({live}) than --copies ({copies}): keys have fewer copies"
                ),
            );
        }
    }
}

/// The number of members in the ring if that is less than `--copies`, and otherwise `None`.
fn shortfall(view: &View) -> Option<usize> {
    let live = view.members.iter().filter(|member| !member.down).count();
    (live < view.copies as usize).then_some(live)
}
