//! Runs commands on any keys as one update of several keys.

use super::across::Across;
use super::chains::charge;
use super::database::Listing;
use super::reply::{Answer, Refusal};
use super::script::{Invocation, Runs};
use super::several::OnKeys;
use super::step::Step;
use super::{Port, RedisDoor};
use crate::commands::{Drafts, MAX_KEYS, Need, Request, too_many_keys};
use crate::data::{GroupKey, Limits};
use crate::group::Group;
use ringcache_common::budget::Reservation;
use ringcache_common::ids::Timestamp;
use ringcache_common::link::GroupName;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

/// After commands that took this long, the thread serves others first.
const LONG_WORK: Duration = Duration::from_micros(500);

/// The keys that a connection watches, each with the version that its entry had then.
pub type Watched = BTreeMap<GroupKey, Option<Timestamp>>;

/// A command of a transaction that works on keys.
pub enum Work {
    Steps(OnKeys, Vec<(GroupKey, Step)>),
    Script(GroupName, Arc<Invocation>),
    Across(Across),
    Listing(GroupName, Listing),
}

impl Work {
    /// The keys that it is known to use.
    pub fn known_keys(&self) -> Vec<GroupKey> {
        match self {
            Self::Steps(_, steps) => steps.iter().map(|(place, _)| place.clone()).collect(),
            Self::Script(group, script) => {
                script.keys.iter().map(|key| (group.clone(), key.clone())).collect()
            }
            Self::Across(across) => {
                across.keys().into_iter().map(|(place, _)| place.clone()).collect()
            }
            Self::Listing(..) => Vec::new(),
        }
    }
}

/// The commands, with all that it takes to apply them.
struct Editor {
    /// Each with what its runs so far have used up, which matters for a script.
    works: Vec<(Work, Runs)>,
    watched: Watched,
    port: Arc<Port>,
    limits: Limits,
}

/// Their answers, and the room that those take.
struct Applied {
    answers: Vec<Answer>,
    held: Reservation,
    /// The keys that a read has missed, and that no later command has given a value.
    missed: BTreeSet<GroupKey>,
}

/// Runs `works` for a client of `group`. Returns their answers, or `None` if a `watched` key has
/// changed. `held` grows to cover the answers.
pub async fn run(
    door: &RedisDoor,
    group: &Group,
    works: Vec<Work>,
    watched: Watched,
    held: &mut Reservation,
) -> Result<Option<Vec<Answer>>, Refusal> {
    let commands = &door.commands;
    let keys =
        BTreeSet::from_iter(works.iter().flat_map(Work::known_keys).chain(watched.keys().cloned()));
    if keys.len() > MAX_KEYS {
        return Err(too_many_keys().into());
    }
    let (first, groups) =
        (keys.first().cloned(), BTreeSet::from_iter(keys.into_iter().map(|(group, _)| group)));
    for further in groups.iter().skip(1) {
        commands.pass_gates_of(&*commands.group_of(further)?).await?;
    }
    let works = works.into_iter().map(|work| (work, Runs::default())).collect();
    let mut editor =
        Editor { works, watched, port: door.port.clone(), limits: commands.cache.limits.clone() };
    let edit = async move |drafts: &mut Drafts| editor.apply(drafts).await;
    let Some(applied) = commands.update_several(group, first, edit).await?? else {
        return Ok(None);
    };

    // An update's own reads count no miss. Its nodes must have counted these before the client knows.
    let peek = |(group, key): GroupKey| {
        let group = commands.group_of(&group).ok().filter(|group| group.counts_misses())?;
        Some(commands.start::<()>(&group, key, Request::GetAnyKind, None))
    };
    for running in Vec::from_iter(applied.missed.into_iter().filter_map(peek)) {
        // It fails only as the key changes owners, which puts the key in doubt anyway.
        let _ = commands.finish(running).await;
    }
    held.absorb(applied.held);
    Ok(Some(applied.answers))
}

impl Editor {
    async fn apply(&mut self, drafts: &mut Drafts) -> Result<Option<Applied>, Refusal> {
        let mut is_unchanged = true;
        for (place, &version) in &self.watched {
            is_unchanged &=
                drafts.with(place, Need::Description, |draft| draft.is_still(version))?;
        }
        // An incomplete run goes on, in order to name the keys of the commands.
        if !is_unchanged && !drafts.is_incomplete() {
            return Ok(None);
        }
        let (limits, mut missed) = (&self.limits, BTreeSet::new());
        let (mut answers, mut held, mut began) =
            (Vec::new(), limits.budget.charge(0), Instant::now());
        for (work, runs) in &mut self.works {
            answers.push(match work {
                Work::Steps(keys, steps) => {
                    charge(apply_steps(*keys, steps, drafts, &mut missed, limits), &mut held)
                }
                Work::Across(across) => across.apply(drafts, limits),
                Work::Listing(group, listing) => charge(listing.apply(drafts, group), &mut held),
                Work::Script(group, script) => {
                    self.port
                        .scripts
                        .run_on_several(script, group, drafts, runs, limits, &mut held)
                        .await
                }
            });
            if began.elapsed() > LONG_WORK {
                tokio::task::yield_now().await;
                began = Instant::now();
            }
        }
        missed.retain(|place| {
            drafts.with(place, Need::Description, |it| it.content().is_none()) == Ok(true)
        });
        Ok(Some(Applied { answers, held, missed }))
    }
}

fn apply_steps(
    keys: OnKeys,
    steps: &[(GroupKey, Step)],
    drafts: &mut Drafts,
    missed: &mut BTreeSet<GroupKey>,
    limits: &Limits,
) -> Answer {
    let mut answers = Vec::with_capacity(steps.len());
    for (place, step) in steps {
        if step.counts_as_a_read()
            && drafts.with(place, step.need(), |it| it.content().is_none())?
        {
            missed.insert(place.clone());
        }
        answers.push(step.apply_among(drafts, place, limits));
    }
    keys.combine(answers, limits)
}
