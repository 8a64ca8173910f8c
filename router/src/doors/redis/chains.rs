//! Runs edits of many keys. All those of one key, its *chain*, become one update.

use super::RedisDoor;
use super::reply::{Answer, Refusal};
use super::run::Running;
use super::script::Invocation;
use super::step::Step;
use crate::commands::Draft;
use crate::group::Group;
use ahash::AHashMap;
use futures_util::future::join_all;
use ringcache_common::budget::Reservation;
use ringcache_common::error::Error;
use ringcache_common::ids::Order;
use ringcache_common::key::Key;
use ringcache_common::link::GroupName;
use ringcache_common::program::metrics::Ending;
use std::cell::RefCell;
use std::rc::Rc;

/// So many keys are worked on at a time.
const WINDOW: usize = 512;

/// A key of a group.
pub type Place = (GroupName, Key);

/// The key that a connection watches, and the entry that it had then.
pub struct Watched {
    pub group: Rc<Group>,
    pub key: Key,
    pub version: Option<Order>,
}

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
        let runner = Runner { door, held: RefCell::new(held) };
        let not_run =
            Error::Unavailable("it was not run, since an earlier key could not be served".into());
        let mut answers = vec![Err(not_run.into()); self.edits];
        for window in self.chains.chunks(WINDOW) {
            let (results, mut is_unavailable) =
                (join_all(window.iter().map(|chain| runner.run(chain))).await, false);
            for ((at, _), answer) in
                window.iter().flat_map(|chain| &chain.edits).zip(results.into_iter().flatten())
            {
                is_unavailable |=
                    answer.as_ref().is_err_and(|refusal| refusal.ending == Ending::Unavailable);
                answers[*at] = answer;
            }
            // Each further window would wait as long again.
            if is_unavailable {
                break;
            }
        }
        answers
    }

    /// The same for edits of the one key that is `watched`, unless that has changed.
    pub async fn run_if_unchanged(
        self,
        door: &RedisDoor,
        watched: Watched,
        held: &mut Reservation,
    ) -> Result<Option<Vec<Answer>>, Refusal> {
        let (runner, Watched { group, key, version }) =
            (Runner { door, held: RefCell::new(held) }, watched);
        let edits = self.chains.first().map_or(&[][..], |chain| &chain.edits);
        let edit =
            async |draft: &mut Draft| match draft.before().map(|entry| entry.version) == version {
                true => Some(runner.apply(edits, draft).await),
                false => None,
            };
        Ok(door.commands.update(&group, key, edit).await?.result)
    }
}

/// Charges a reply, of which there may be very many.
pub fn hold(answer: Answer, held: &mut Reservation) -> Answer {
    let reply = answer?;
    held.grow_by(reply.weight())?;
    Ok(reply)
}

struct Runner<'a> {
    door: &'a RedisDoor,
    held: RefCell<&'a mut Reservation>,
}

impl Runner<'_> {
    async fn run(&self, Chain { group, key, edits }: &Chain) -> Vec<Answer> {
        let (commands, key) = (&self.door.commands, key.clone());
        let edit = async |draft: &mut Draft| self.apply(edits, draft).await;
        let answers = match &edits[..] {
            [(_, Edit::Step(step))] => {
                let answer =
                    Running::start(commands, group, key, step.clone()).finish(commands).await;
                return vec![hold(answer, &mut self.held.borrow_mut())];
            }
            [(_, Edit::Step(first)), ..] if first.replaces_anything() => {
                Box::pin(commands.overwrite(group, key, edit)).await
            }
            _ => Box::pin(commands.update(group, key, edit)).await.map(|updated| updated.result),
        };
        answers.unwrap_or_else(|error| vec![Err(error.into()); edits.len()])
    }

    async fn apply(&self, edits: &[(usize, Edit)], draft: &mut Draft) -> Vec<Answer> {
        let (limits, mut answers) = (&self.door.commands.cache.limits, Vec::new());
        for (_, edit) in edits {
            let answer = match edit {
                Edit::Step(step) => step.apply(draft, limits),
                Edit::Script(script) => self.door.port.scripts.run(script, draft, limits).await,
            };
            answers.push(hold(answer, &mut self.held.borrow_mut()));
            // A long chain of edits to a large value would otherwise keep the thread.
            tokio::task::coop::consume_budget().await;
        }
        answers
    }
}
