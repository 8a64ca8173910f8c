//! Runs a list of commands key by key, without locks.
//!
//! The edits of one key, in the order of their commands, are that key's *chain*. Each chain runs as
//! one update, and the chains of different keys run side by side.

use super::action::KeyAction;
use super::reply::{Answer, Refusal};
use super::run::KeyRequest;
use super::script::Invocation;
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

/// The most chains that run at the same time. The next chains start when all of these have ended.
const CHAINS_AT_ONCE: usize = 512;
/// After an edit that took longer than this, as an edit of a whole collection can, the task yields
/// so that the thread serves other connections.
const LONG_EDIT: Duration = Duration::from_micros(100);

/// One command's share of a chain.
pub enum Edit {
    Action(KeyAction),
    Script(Arc<Invocation>),
}

struct Chain {
    group: Rc<Group>,
    key: Key,
    /// The key's edits in order, each with the index of its answer among the answers of all chains.
    edits: Vec<(usize, Edit)>,
}

/// The chains of a list of commands.
#[derive(Default)]
pub struct Chains {
    chains: Vec<Chain>,
    /// The index in `chains` of each key's chain.
    chain_indexes: AHashMap<GroupKey, usize>,
    /// The number of edits in all chains together.
    edit_count: usize,
}

impl Chains {
    /// Appends `edit` to the chain of `key`.
    pub fn add(&mut self, group: &Rc<Group>, key: Key, edit: Edit) {
        let index = *self
            .chain_indexes
            .entry((group.name_on_nodes().clone(), key.clone()))
            .or_insert(self.chains.len());
        if index == self.chains.len() {
            self.chains.push(Chain { group: group.clone(), key, edits: Vec::with_capacity(1) });
        }
        self.chains[index].edits.push((self.edit_count, edit));
        self.edit_count += 1;
    }

    /// Runs all the chains, and returns one answer for each edit, in the order in which the edits
    /// were added. `reservation` grows to cover the answers.
    pub async fn run(self, door: &RedisDoor, reservation: &mut Reservation) -> Vec<Answer> {
        let not_run =
            Error::Unavailable("it was not run, since an earlier key could not be served".into());
        let mut answers = vec![Err(not_run.into()); self.edit_count];
        let reservation = RefCell::new(reservation);
        let mut chains = self.chains.into_iter().peekable();
        while chains.peek().is_some() {
            let window =
                chains.by_ref().take(CHAINS_AT_ONCE).map(|chain| chain.run(door, &reservation));
            let mut is_unavailable = false;
            for (index, answer) in join_all(window).await.into_iter().flatten() {
                is_unavailable |=
                    answer.as_ref().is_err_and(|refusal| refusal.ending == Ending::Unavailable);
                answers[index] = answer;
            }
            // An unavailable key may have cost a whole timeout, and each further window of chains
            // could cost another. The remaining edits fail without being tried.
            if is_unavailable {
                break;
            }
        }
        answers
    }

    /// Runs the chain of the one watched key, and returns its answers. Returns `None`, and applies
    /// no edit, if the key's entry is not at `version` any more. The caller must not have added
    /// edits of any other key.
    pub async fn run_if_unchanged(
        mut self,
        door: &RedisDoor,
        (group, key): GroupKey,
        version: Option<Timestamp>,
        reservation: &mut Reservation,
    ) -> Result<Option<Vec<Answer>>, Refusal> {
        let group = door.commands.group_of(&group)?;
        let editor =
            Editor::new(door, self.chains.pop().map(|chain| chain.edits).unwrap_or_default());
        let needs_value = editor.needs_value();
        let edit = async move |draft: &mut Draft| {
            if draft.is_unchanged_since(version) { Some(editor.apply(draft).await) } else { None }
        };
        let update = Update::new(edit).needing_value(needs_value);
        let applied = run_update(&door.commands, &group, key.clone(), update).await?;
        let Some(applied) = applied else { return Ok(None) };
        applied.count_miss(&door.commands, &group, key).await;
        Ok(Some(applied.charge_to(reservation)))
    }
}

/// Runs `update` on `key`, and returns the result of its edit.
async fn run_update<T: 'static>(
    commands: &Commands,
    group: &Rc<Group>,
    key: Key,
    update: Update<T>,
) -> Result<T, Error> {
    let running = commands.start(group, key, Request::Update(update), None);
    Ok(commands.finish(running).await?.into_updated()?.result)
}

/// Grows `reservation` to cover the reply in `answer`. If the budget is full, the answer becomes a
/// refusal. A transaction keeps all its replies until the end, so each must be charged.
pub fn charge(answer: Answer, reservation: &mut Reservation) -> Answer {
    let reply = answer?;
    reservation.grow_by(reply.weight())?;
    Ok(reply)
}

impl Chain {
    /// Runs the chain, and returns each edit's answer together with the index of that answer.
    async fn run(
        self,
        door: &RedisDoor,
        reservation: &RefCell<&mut Reservation>,
    ) -> Vec<(usize, Answer)> {
        let commands = &door.commands;
        let Self { group, key, edits } = self;
        let indexes = Vec::from_iter(edits.iter().map(|(index, _)| *index));
        // A single action is atomic by itself, and may need only one op.
        if let [(index, Edit::Action(action))] = &edits[..] {
            let request = KeyRequest::for_action(key, action.clone(), &commands.cache.limits);
            let answer = request.start(commands, &group, None).finish(commands).await;
            return vec![(*index, charge(answer, &mut reservation.borrow_mut()))];
        }
        let needs_no_read =
            matches!(&edits[..], [(_, Edit::Action(first)), ..] if first.replaces_anything());
        let editor = Editor::new(door, edits);
        let needs_value = editor.needs_value();
        let edit = async move |draft: &mut Draft| editor.apply(draft).await;
        let applied = if needs_no_read {
            Box::pin(commands.overwrite(&group, key.clone(), edit)).await
        } else {
            let update = Update::new(edit).needing_value(needs_value);
            run_update(commands, &group, key.clone(), update).await
        };
        let answers = match applied {
            Ok(applied) => {
                applied.count_miss(commands, &group, key).await;
                applied.charge_to(&mut reservation.borrow_mut())
            }
            Err(error) => vec![Err(error.into()); indexes.len()],
        };
        indexes.into_iter().zip(answers).collect()
    }
}

/// The edits of one chain, with everything needed to apply them. An update's edit must own its
/// data, so it cannot borrow the door.
struct Editor {
    edits: Vec<(usize, Edit)>,
    port: Arc<Port>,
    limits: Limits,
}

/// The result of applying a chain to a draft.
struct Applied {
    answers: Vec<Answer>,
    /// Covers `answers` in the budget.
    reservation: Reservation,
    /// A read found the key missing, and the key is still missing after the last edit.
    has_missed: bool,
}

impl Applied {
    /// Returns the answers, and moves their share of the budget into `reservation`.
    fn charge_to(self, reservation: &mut Reservation) -> Vec<Answer> {
        reservation.absorb(self.reservation);
        self.answers
    }

    /// Tells the key's node of a miss, in a group with a `refill_window`. The node must have
    /// counted the miss before the client learns of it and stores a value. The reads of an update
    /// are not counted, so this sends a plain read and ignores the result.
    async fn count_miss(&self, commands: &Commands, group: &Rc<Group>, key: Key) {
        if self.has_missed && group.counts_misses() {
            let read = commands.start::<()>(group, key, Request::GetAnyKind, None);
            // The read fails only while the key changes owners. The new owner then treats the key
            // as in doubt anyway.
            let _ = commands.finish(read).await;
        }
    }
}

impl Editor {
    fn new(door: &RedisDoor, edits: Vec<(usize, Edit)>) -> Self {
        Self { edits, port: door.port.clone(), limits: door.commands.cache.limits.clone() }
    }

    /// Whether any edit looks at the bytes of the value. A script is always assumed to.
    fn needs_value(&self) -> bool {
        self.edits.iter().any(|(_, edit)| match edit {
            Edit::Action(action) => action.needs_value(),
            Edit::Script(_) => true,
        })
    }

    /// Applies the edits to `draft` in order. An edit that fails does not stop the later ones.
    async fn apply(&self, draft: &mut Draft) -> Applied {
        let mut answers = Vec::new();
        let mut reservation = self.limits.budget.charge(0);
        let mut has_missed = false;
        for (_, edit) in &self.edits {
            let began = Instant::now();
            has_missed |= matches!(edit, Edit::Action(action) if action.can_count_as_a_miss())
                && draft.content().is_none();
            answers.push(match edit {
                Edit::Action(action) => charge(action.apply(draft, &self.limits), &mut reservation),
                Edit::Script(script) => {
                    self.port.scripts.run(script, draft, &self.limits, &mut reservation).await
                }
            });
            if began.elapsed() > LONG_EDIT {
                tokio::task::yield_now().await;
            }
            // A long chain of short edits must let other tasks run too.
            tokio::task::coop::consume_budget().await;
        }
        Applied { answers, reservation, has_missed: has_missed && draft.content().is_none() }
    }
}
