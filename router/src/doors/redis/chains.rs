//! Runs edits of many keys. All those of one key, its *chain*, become one update.

use super::reply::{Answer, Refusal};
use super::run::OnKey;
use super::script::Invocation;
use super::step::Step;
use super::{Port, RedisDoor};
use crate::commands::{Commands, Draft, Request, Update};
use crate::data::{GroupKey, Limits};
use crate::group::Group;
use ahash::AHashMap;
use futures_util::future::join_all;
use ringcache_common::budget::Reservation;
use ringcache_common::error::Error;
use ringcache_common::ids::Timestamp;
use ringcache_common::key::Key;
use ringcache_common::program::metrics::Ending;
use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// So many keys are worked on at a time.
const WINDOW: usize = 512;
/// After a step that took this long, as one on a whole collection can, the thread serves others first.
const LONG_STEP: Duration = Duration::from_micros(100);

pub enum Edit {
    Step(Step),
    Script(Arc<Invocation>),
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
    places: AHashMap<GroupKey, usize>,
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

    /// The answers, in the order in which the edits were added. `held` grows to cover them.
    pub async fn run(self, door: &RedisDoor, held: &mut Reservation) -> Vec<Answer> {
        let not_run =
            Error::Unavailable("it was not run, since an earlier key could not be served".into());
        let (mut answers, held) = (vec![Err(not_run.into()); self.edits], RefCell::new(held));
        let mut chains = self.chains.into_iter().peekable();
        while chains.peek().is_some() {
            let window = chains.by_ref().take(WINDOW).map(|chain| chain.run(door, &held));
            let mut is_unavailable = false;
            for (at, answer) in join_all(window).await.into_iter().flatten() {
                is_unavailable |=
                    answer.as_ref().is_err_and(|refusal| refusal.ending == Ending::Unavailable);
                answers[at] = answer;
            }
            // Each further window would wait as long again.
            if is_unavailable {
                break;
            }
        }
        answers
    }

    /// The same for edits of the one key that is watched, unless its entry has left `version`.
    pub async fn run_if_unchanged(
        mut self,
        door: &RedisDoor,
        (group, key): GroupKey,
        version: Option<Timestamp>,
        held: &mut Reservation,
    ) -> Result<Option<Vec<Answer>>, Refusal> {
        let group = door.commands.group_of(&group)?;
        let editor =
            Editor::new(door, self.chains.pop().map(|chain| chain.edits).unwrap_or_default());
        let needs_value = editor.needs_value();
        let edit = async move |draft: &mut Draft| match draft.is_still(version) {
            true => Some(editor.apply(draft).await),
            false => None,
        };
        let update = Update::new(edit).needing_value(needs_value);
        let applied = run_update(&door.commands, &group, key.clone(), update).await?;
        let Some(applied) = applied else { return Ok(None) };
        applied.count_miss(&door.commands, &group, key).await;
        Ok(Some(applied.charge_to(held)))
    }
}

async fn run_update<T: 'static>(
    commands: &Commands,
    group: &Rc<Group>,
    key: Key,
    update: Update<T>,
) -> Result<T, Error> {
    let running = commands.start(group, key, Request::Update(update), None);
    Ok(commands.finish(running).await?.into_updated()?.result)
}

/// Charges a reply, of which there may be very many.
pub fn charge(answer: Answer, held: &mut Reservation) -> Answer {
    let reply = answer?;
    held.grow_by(reply.weight())?;
    Ok(reply)
}

impl Chain {
    /// Its answers, each with its number.
    async fn run(self, door: &RedisDoor, held: &RefCell<&mut Reservation>) -> Vec<(usize, Answer)> {
        let (commands, Self { group, key, edits }) = (&door.commands, self);
        let numbers = Vec::from_iter(edits.iter().map(|(number, _)| *number));
        if let [(number, Edit::Step(step))] = &edits[..] {
            let step = OnKey::step(key, step.clone(), &commands.cache.limits);
            let answer = step.start(commands, &group, None).finish(commands).await;
            return vec![(*number, charge(answer, &mut held.borrow_mut()))];
        }
        let needs_no_read =
            matches!(&edits[..], [(_, Edit::Step(first)), ..] if first.replaces_anything());
        let editor = Editor::new(door, edits);
        let needs_value = editor.needs_value();
        let edit = async move |draft: &mut Draft| editor.apply(draft).await;
        let applied = match needs_no_read {
            true => Box::pin(commands.overwrite(&group, key.clone(), edit)).await,
            false => {
                run_update(
                    commands,
                    &group,
                    key.clone(),
                    Update::new(edit).needing_value(needs_value),
                )
                .await
            }
        };
        let answers = match applied {
            Ok(applied) => {
                applied.count_miss(commands, &group, key).await;
                applied.charge_to(&mut held.borrow_mut())
            }
            Err(error) => vec![Err(error.into()); numbers.len()],
        };
        numbers.into_iter().zip(answers).collect()
    }
}

/// The edits of a chain, with all that it takes to apply them.
struct Editor {
    edits: Vec<(usize, Edit)>,
    port: Arc<Port>,
    limits: Limits,
}

/// Their answers, and the room that those take.
struct Applied {
    answers: Vec<Answer>,
    held: Reservation,
    /// A read has missed the key, and no later edit has given the key a value.
    has_missed: bool,
}

impl Applied {
    fn charge_to(self, held: &mut Reservation) -> Vec<Answer> {
        held.absorb(self.held);
        self.answers
    }

    /// Has the key's node count the miss, before the client learns of it. An update's own reads are
    /// not counted.
    async fn count_miss(&self, commands: &Commands, group: &Rc<Group>, key: Key) {
        if self.has_missed && group.counts_misses() {
            let read = commands.start::<()>(group, key, Request::GetAnyKind, None);
            // It fails only as the key changes owners, which puts the key in doubt anyway.
            let _ = commands.finish(read).await;
        }
    }
}

impl Editor {
    fn new(door: &RedisDoor, edits: Vec<(usize, Edit)>) -> Self {
        Self { edits, port: door.port.clone(), limits: door.commands.cache.limits.clone() }
    }

    fn needs_value(&self) -> bool {
        self.edits.iter().any(|(_, edit)| !matches!(edit, Edit::Step(step) if !step.needs_value()))
    }

    async fn apply(&self, draft: &mut Draft) -> Applied {
        let (mut answers, mut held) = (Vec::new(), self.limits.budget.charge(0));
        let mut has_missed = false;
        for (_, edit) in &self.edits {
            let began = Instant::now();
            has_missed |= matches!(edit, Edit::Step(step) if step.counts_as_a_read())
                && draft.content().is_none();
            answers.push(match edit {
                Edit::Step(step) => charge(step.apply(draft, &self.limits), &mut held),
                Edit::Script(script) => {
                    self.port.scripts.run(script, draft, &self.limits, &mut held).await
                }
            });
            if began.elapsed() > LONG_STEP {
                tokio::task::yield_now().await;
            }
            // A long chain of short edits would otherwise keep the thread.
            tokio::task::coop::consume_budget().await;
        }
        Applied { answers, held, has_missed: has_missed && draft.content().is_none() }
    }
}
