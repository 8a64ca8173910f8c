//! Runs edits of many keys. All those of one key, its *chain*, become one update.

use super::RedisDoor;
use super::reply::{Answer, Refusal, Reply};
use super::run::Running;
use super::script::Invocation;
use super::step::Step;
use crate::commands::Draft;
use crate::group::Group;
use ahash::AHashMap;
use futures_util::future::join_all;
use ringcache_common::budget::{Reservation, SMALL};
use ringcache_common::ids::Order;
use ringcache_common::key::Key;
use ringcache_common::link::GroupName;
use std::rc::Rc;

/// So many keys are worked on at a time.
const WINDOW: usize = 512;

/// A key of a group.
pub type Place = (GroupName, Key);

pub enum Edit {
    Step(Step),
    Script(Box<Invocation>),
}

struct Chain {
    group: Rc<Group>,
    key: Key,
    /// Each with the number of its answer.
    edits: Vec<(usize, Edit)>,
}

#[derive(Default)]
pub struct Chains {
    chains: Vec<Chain>,
    /// The index of each key's chain.
    places: AHashMap<Place, usize>,
    edits: usize,
}

impl Chains {
    pub fn add(&mut self, group: &Rc<Group>, key: Key, edit: Edit) {
        let at = *self
            .places
            .entry((group.name_on_nodes().clone(), key.clone()))
            .or_insert(self.chains.len());
        if at == self.chains.len() {
            self.chains.push(Chain { group: group.clone(), key, edits: Vec::with_capacity(1) });
        }
        self.chains[at].edits.push((self.edits, edit));
        self.edits += 1;
    }

    pub fn places(&self) -> impl Iterator<Item = &Place> {
        self.places.keys()
    }

    /// The answers, in the order in which the edits were added. `held` grows to cover them.
    pub async fn run(self, door: &RedisDoor, held: &mut Reservation) -> Vec<Answer> {
        let mut answers = vec![Ok(Reply::Null); self.edits];
        for window in self.chains.chunks(WINDOW) {
            for (chain, results) in
                window.iter().zip(join_all(window.iter().map(|chain| chain.run(door))).await)
            {
                for ((at, _), answer) in chain.edits.iter().zip(results) {
                    answers[*at] = answer.and_then(|reply| hold(reply, held));
                }
            }
        }
        answers
    }

    /// The same for edits of the one key `watched`, unless its entry is no longer `version`.
    pub async fn run_if_unchanged(
        self,
        door: &RedisDoor,
        group: &Group,
        watched: Key,
        version: Option<Order>,
    ) -> Result<Option<Vec<Answer>>, Refusal> {
        let edits = self.chains.first().map_or(&[][..], |chain| &chain.edits);
        let edit =
            async |draft: &mut Draft| match draft.before().map(|entry| entry.version) == version {
                true => Some(apply(edits, door, draft).await),
                false => None,
            };
        Ok(door.commands.update(group, watched, edit).await?.result)
    }
}

/// Charges a small value, of which there may be very many. A larger one is charged already.
fn hold(reply: Reply, held: &mut Reservation) -> Answer {
    if let Reply::Bulk(value) = &reply {
        held.grow_by(2 * (value.len() as u64).min(SMALL))?;
    }
    Ok(reply)
}

impl Chain {
    async fn run(&self, door: &RedisDoor) -> Vec<Answer> {
        let (commands, key) = (&door.commands, self.key.clone());
        let edit = async |draft: &mut Draft| apply(&self.edits, door, draft).await;
        let answers = match &self.edits[..] {
            [(_, Edit::Step(step))] => {
                return vec![
                    Running::start(commands, &self.group, key, step.clone()).finish(commands).await,
                ];
            }
            [(_, Edit::Step(first)), ..] if first.replaces_anything() => {
                Box::pin(commands.overwrite(&self.group, key, edit)).await
            }
            _ => Box::pin(commands.update(&self.group, key, edit))
                .await
                .map(|updated| updated.result),
        };
        answers.unwrap_or_else(|error| vec![Err(error.into()); self.edits.len()])
    }
}

async fn apply(edits: &[(usize, Edit)], door: &RedisDoor, draft: &mut Draft) -> Vec<Answer> {
    let (limits, mut answers) = (&door.commands.cache.limits, Vec::new());
    for (_, edit) in edits {
        answers.push(match edit {
            Edit::Step(step) => step.apply(draft, limits),
            Edit::Script(script) => door.port.scripts.run(script, draft, limits).await,
        });
        // A long chain of edits to a large value would otherwise keep the thread.
        tokio::task::coop::consume_budget().await;
    }
    answers
}
