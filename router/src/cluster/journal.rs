//! Tells the operator what changed: in the log, and on the status page.

use super::membership::Membership;
use super::snapshot::Snapshot;
use super::view::{Member, Role, View};
use crate::metrics::Counters;
use log::Level;
use parking_lot::Mutex;
use ringcache_common::ids::{Epoch, Serial};
use ringcache_common::link::{Assignment, GroupName, MAX_MISSED, Report};
use std::collections::{BTreeMap, VecDeque};
use std::sync::Once;
use std::time::{Duration, Instant, SystemTime};

const ENTRIES: usize = 50;
const ORIGIN_WARNINGS: Duration = Duration::from_secs(60);

/// One change.
#[derive(Clone, Debug, serde::Serialize)]
pub struct Entry {
    /// When, in milliseconds since 1970.
    pub time_ms: u64,
    /// What.
    pub text: String,
}

pub struct Journal {
    entries: Mutex<VecDeque<Entry>>,
    /// When each member was last ejected.
    ejections: Mutex<BTreeMap<String, Instant>>,
    other_router: Once,
    origin_warning: Mutex<Option<Instant>>,
}

impl Journal {
    pub fn new() -> Self {
        Self {
            entries: Mutex::default(),
            ejections: Mutex::default(),
            other_router: Once::new(),
            origin_warning: Mutex::default(),
        }
    }

    /// The latest changes of membership, oldest first.
    pub fn entries(&self) -> Vec<Entry> {
        self.entries.lock().iter().cloned().collect()
    }

    pub fn was_ejected_since(&self, node: &str, since: Instant) -> bool {
        self.ejections.lock().get(node).is_some_and(|&at| at >= since)
    }

    pub fn note(&self, level: Level, text: String) {
        log::log!(level, "{text}");
        let time_ms = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64;
        let mut entries = self.entries.lock();
        if entries.len() == ENTRIES {
            entries.pop_front();
        }
        entries.push_back(Entry { time_ms, text });
    }

    pub fn warn_of_other_router(&self, node: &str) {
        self.other_router.call_once(|| {
            let risk = "without --etcd, one router can serve values that another has replaced";
            self.note(Level::Warn, format!("another router is using node {node}: {risk}"));
        });
    }

    /// Notes what no change of the view will show: why a member that was never in the ring cannot
    /// join, and where a member has moved.
    pub fn compare_nodes(&self, old: &Snapshot, new: &Snapshot) {
        for (member, node) in new.placement.view.members.iter().zip(&new.nodes) {
            let before = old.placement.view.position(&member.name).map(|at| &old.nodes[at]);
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

    /// Says why a node's view has every node emptied.
    pub fn note_fork(&self, node: &str) {
        let cause =
            "has a view that this router never saw, so other nodes may hold replaced values";
        self.note(Level::Warn, format!("node {node} {cause}: all nodes start empty"));
    }

    /// Says why member `at` has lost more than the keys that it missed writes of, if it has.
    pub fn note_what_is_forgotten(
        &self,
        snapshot: &Snapshot,
        at: usize,
        assignment: Option<&Assignment>,
        report: &Report,
    ) {
        let (placement, name) = (&snapshot.placement, &snapshot.placement.view.members[at].name);
        let empty =
            |cause: &str| self.note(Level::Warn, format!("node {name} starts empty: {cause}"));
        match (assignment, report) {
            // It is a new process, and has nothing to lose.
            (Some(assignment), _) if assignment.from == Epoch::default() => {}
            (Some(assignment), _) if assignment.keep.as_slice().is_empty() => empty(
                placement
                    .reason_to_start_empty(at, assignment.from)
                    .unwrap_or("the ring has changed in ways that it was not told of"),
            ),
            (_, Report::Anything) => {
                empty(&format!("it has missed writes of over {MAX_MISSED} keys"))
            }
            (_, Report::Known { groups, .. }) => {
                for group in groups.iter().map(GroupName::label) {
                    let cause = "its keys were listed while the node was out";
                    self.note(Level::Warn, format!("node {name} forgets group {group}: {cause}"));
                }
            }
        }
    }

    /// Logs a failed load, unless one was logged a short while ago.
    pub fn warn_of_origin(&self, group: &str, cause: &str) {
        let mut last = self.origin_warning.lock();
        if last.is_none_or(|last| last.elapsed() >= ORIGIN_WARNINGS) {
            *last = Some(Instant::now());
            log::warn!("group {group}: {cause} (logged at most once in {ORIGIN_WARNINGS:?})");
        }
    }

    /// Notes how the current view differs from `old`.
    pub fn compare(&self, old: &View, membership: &Membership, counters: &Counters) {
        let view = membership.view();
        for member in &view.members {
            let name = &member.name;
            let Some(before) = old.member(name) else {
                self.note(Level::Info, format!("node {name} was added at {}", member.address));
                continue;
            };
            let state = match member.role {
                Role::Serving => "up",
                Role::Joining => "joining",
                Role::Leaving => "leaving",
            };
            if member.down && !before.down {
                counters.ejections.with_label_values(&[name]).inc();
                self.ejections.lock().insert(name.clone(), Instant::now());
                let health = membership.roster.find(name).map(|row| row.health);
                let cause = health
                    .and_then(|health| health.failure())
                    .map_or("another router cannot reach it", |failure| &failure.cause);
                let readmission_delay = health
                    .map(|health| health.readmission_delay())
                    .filter(|readmission_delay| !readmission_delay.is_zero());
                let readmission_delay = readmission_delay.map(|readmission_delay| {
                    format!(
                        "; it is flapping, so it must answer for {readmission_delay:?} to return"
                    )
                });
                self.note(
                    Level::Warn,
                    format!(
                        "node {name} was ejected: {cause}{}",
                        readmission_delay.unwrap_or_default()
                    ),
                );
            } else if before.boot.is_some() && member.boot != before.boot {
                let how =
                    if member.voided_at == before.voided_at { " from its state file" } else { "" };
                self.note(Level::Info, format!("node {name} restarted{how}, and is {state}"));
            } else if (member.down, member.role) != (before.down, before.role) {
                self.note(Level::Info, format!("node {name} is {state}"));
            }
        }
        for gone in old.members.iter().filter(|member| view.member(&member.name).is_none()) {
            let _ = counters.ejections.remove_label_values(&[&gone.name]);
            self.ejections.lock().remove(&gone.name);
            self.note(Level::Info, format!("node {} has left", gone.name));
        }
        self.note_emptied_groups(old, view);
        self.note_losses(view, |at| at > old.serial(), counters);
        if view.routers != old.routers {
            self.note(Level::Info, format!("routers sharing the view: {}", view.routers.len()));
        }
        let was_voided = |member: &Member| {
            member.voided_at > old.serial()
                && old.member(&member.name).is_some_and(|before| before.boot == member.boot)
        };
        if view.members.iter().all(was_voided) {
            self.note(
                Level::Warn,
                "two routers changed the view in different ways, so every node was emptied".into(),
            );
        }
        if shortfall(old).is_none() {
            self.note_shortfall(view);
        }
    }

    /// Notes the groups that were emptied on request, or because their indexes are others now.
    fn note_emptied_groups(&self, old: &View, view: &View) {
        let mut with_new_indexes = Vec::new();
        for (group, &at) in view.emptied_at.iter().filter(|&(_, &at)| at > old.serial()) {
            let [before, after] =
                [old, view].map(|it| it.rules.get(group).cloned().unwrap_or_default());
            if !before.have_same_indexes(&after) {
                with_new_indexes.push(group.as_str());
            } else if view.losses.get(group).is_none_or(|latest| latest.at != at) {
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

    /// Says why protected groups were emptied, for the losses whose serial `is_news`. Groups with the
    /// same cause share a line.
    pub fn note_losses(&self, view: &View, is_news: impl Fn(Serial) -> bool, counters: &Counters) {
        let mut groups_by_cause = BTreeMap::<_, Vec<_>>::new();
        for (group, latest) in view.losses.iter().filter(|(_, latest)| is_news(latest.at)) {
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

/// The number of live nodes, if that is too few.
fn shortfall(view: &View) -> Option<usize> {
    Some(view.members.iter().filter(|member| !member.down).count())
        .filter(|&live| live < view.copies as usize)
}
