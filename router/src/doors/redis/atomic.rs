//! Runs a list of commands as one update of several keys, which locks all the keys that they use.
//!
//! The commands may be applied several times. A run that uses a key which is not locked yet is
//! *incomplete*: its results are dropped, the key is locked, and the commands are applied again.

use super::across::Across;
use super::action::KeyAction;
use super::chains::charge;
use super::database::Listing;
use super::reply::{Answer, Refusal};
use super::script::{Invocation, TimeUsed};
use super::several::OnKeys;
use super::{Port, RedisDoor};
use crate::commands::{Commands, Drafts, MAX_KEYS, Need, Request, too_many_keys};
use crate::data::{GroupKey, Limits};
use crate::group::Group;
use ringcache_common::budget::Reservation;
use ringcache_common::ids::Timestamp;
use ringcache_common::link::GroupName;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

/// Once commands have run for longer than this without a pause, the task yields so that the thread
/// serves other connections.
const LONG_WORK: Duration = Duration::from_micros(500);

/// The keys that a connection watches. Each has the version of its entry at the time of the
/// `WATCH`, or `None` if the key was missing then.
pub type Watched = BTreeMap<GroupKey, Option<Timestamp>>;

/// A parsed command that works on keys.
pub enum Work {
    /// One action for each key, and the way to combine their replies.
    Actions(OnKeys, Vec<(GroupKey, KeyAction)>),
    Script(GroupName, Arc<Invocation>),
    Across(Across),
    Listing(GroupName, Listing),
}

impl Work {
    /// Returns the keys that the command names. A script may use further keys when it runs.
    pub fn known_keys(&self) -> Vec<GroupKey> {
        match self {
            Self::Actions(_, actions) => {
                actions.iter().map(|(group_key, _)| group_key.clone()).collect()
            }
            Self::Script(group, script) => {
                script.keys.iter().map(|key| (group.clone(), key.clone())).collect()
            }
            Self::Across(across) => {
                across.keys().into_iter().map(|(group_key, _)| group_key.clone()).collect()
            }
            Self::Listing(..) => Vec::new(),
        }
    }
}

/// The commands, with everything needed to apply them. An update's edit must own its data, so it
/// cannot borrow the door.
struct Editor {
    /// The commands in order. Each has the time that its runs have taken so far, which only a
    /// script uses.
    works: Vec<(Work, TimeUsed)>,
    watched: Watched,
    port: Arc<Port>,
    limits: Limits,
}

/// The result of applying the commands to the drafts.
struct Applied {
    answers: Vec<Answer>,
    /// Covers `answers` in the budget.
    reservation: Reservation,
    /// The keys that a read found missing, and that are still missing after the last command.
    missed: BTreeSet<GroupKey>,
}

/// Runs `works` for a client of `group`, and returns one answer for each. Returns `None`, and
/// changes nothing, if a `watched` key has changed. `reservation` grows to cover the answers.
pub async fn run(
    door: &RedisDoor,
    group: &Group,
    works: Vec<Work>,
    watched: Watched,
    reservation: &mut Reservation,
) -> Result<Option<Vec<Answer>>, Refusal> {
    let commands = &door.commands;
    let keys =
        BTreeSet::from_iter(works.iter().flat_map(Work::known_keys).chain(watched.keys().cloned()));
    if keys.len() > MAX_KEYS {
        return Err(too_many_keys().into());
    }
    let lowest_key = keys.first().cloned();
    let groups = BTreeSet::from_iter(keys.into_iter().map(|(group, _)| group));
    // `update_several` itself waits at the gates of the lowest key, which is in the first group.
    for further in groups.iter().skip(1) {
        commands.pass_gates_of(&*commands.group_of(further)?).await?;
    }
    let works = works.into_iter().map(|work| (work, TimeUsed::default())).collect();
    let mut editor =
        Editor { works, watched, port: door.port.clone(), limits: commands.cache.limits.clone() };
    let edit = async move |drafts: &mut Drafts| editor.apply(drafts).await;
    let Some(applied) = commands.update_several(group, lowest_key, edit).await?? else {
        return Ok(None);
    };
    count_misses(commands, applied.missed).await;
    reservation.absorb(applied.reservation);
    Ok(Some(applied.answers))
}

/// Tells the nodes of the `missed` keys, in groups with a `refill_window`. A node must have counted
/// a miss before the client learns of it and stores a value. The reads of an update are not
/// counted, so this sends plain reads and ignores their results.
async fn count_misses(commands: &Commands, missed: BTreeSet<GroupKey>) {
    let start_read = |(group, key): GroupKey| {
        let group = commands.group_of(&group).ok().filter(|group| group.counts_misses())?;
        Some(commands.start::<()>(&group, key, Request::GetAnyKind, None))
    };
    for read in Vec::from_iter(missed.into_iter().filter_map(start_read)) {
        // The read fails only while the key changes owners. The new owner then treats the key as in
        // doubt anyway.
        let _ = commands.finish(read).await;
    }
}

impl Editor {
    /// Checks the watched keys, and applies the commands to `drafts` in order. Returns `None` if a
    /// watched key has changed. A command that fails does not stop the later ones.
    async fn apply(&mut self, drafts: &mut Drafts) -> Result<Option<Applied>, Refusal> {
        let mut is_unchanged = true;
        for (group_key, &version) in &self.watched {
            is_unchanged &= drafts
                .with(group_key, Need::Description, |draft| draft.is_unchanged_since(version))?;
        }
        // In an incomplete run, a watched key may not be locked yet, so the check means nothing.
        // The run goes on, so that the commands' keys are found and locked together with the
        // watched keys.
        if !is_unchanged && !drafts.is_incomplete() {
            return Ok(None);
        }
        let limits = &self.limits;
        let mut missed = BTreeSet::new();
        let mut answers = Vec::new();
        let mut reservation = limits.budget.charge(0);
        let mut began = Instant::now();
        for (work, time_used) in &mut self.works {
            answers.push(match work {
                Work::Actions(on_keys, actions) => {
                    let answer = apply_actions(*on_keys, actions, drafts, &mut missed, limits);
                    charge(answer, &mut reservation)
                }
                Work::Across(across) => across.apply(drafts, limits),
                Work::Listing(group, listing) => {
                    charge(listing.apply(drafts, group), &mut reservation)
                }
                Work::Script(group, script) => {
                    self.port
                        .scripts
                        .run_on_several(script, group, drafts, time_used, limits, &mut reservation)
                        .await
                }
            });
            if began.elapsed() > LONG_WORK {
                tokio::task::yield_now().await;
                began = Instant::now();
            }
        }
        missed.retain(|group_key| {
            drafts.with(group_key, Need::Description, |draft| draft.content().is_none()) == Ok(true)
        });
        Ok(Some(Applied { answers, reservation, missed }))
    }
}

/// Applies the actions of one command, and returns the command's answer. Each key that a read finds
/// missing is added to `missed`.
fn apply_actions(
    on_keys: OnKeys,
    actions: &[(GroupKey, KeyAction)],
    drafts: &mut Drafts,
    missed: &mut BTreeSet<GroupKey>,
    limits: &Limits,
) -> Answer {
    let mut answers = Vec::with_capacity(actions.len());
    for (group_key, action) in actions {
        if action.can_count_as_a_miss()
            && drafts.with(group_key, action.need(), |draft| draft.content().is_none())?
        {
            missed.insert(group_key.clone());
        }
        answers.push(action.apply_to_drafts(drafts, group_key, limits));
    }
    on_keys.combine(answers, limits)
}
