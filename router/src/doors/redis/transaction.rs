//! Runs a list of commands: those of a transaction, or a single one that needs the same care.
//!
//! What they do to one key is atomic. Different keys change at different instants.

use super::RedisDoor;
use super::args::Args;
use super::catalogue;
use super::chains::{Chains, Edit, Place, Watched};
use super::connection::Connection;
use super::database::OnDatabase;
use super::rename::OnTwoKeys;
use super::reply::{Answer, Refusal, Reply};
use super::script::Invocation;
use super::several::OnKeys;
use super::table::{Call, Kind};
use crate::commands::{Draft, Transfer};
use crate::group::Group;
use ahash::AHashSet;
use ringcache_common::budget::Reservation;

/// Where a command's reply comes from.
enum Source {
    Known(Answer),
    /// From the next `steps` answers of the chains.
    Steps {
        keys: OnKeys,
        steps: usize,
    },
    /// It is the next answer of the chains.
    ScriptOnKey,
    ScriptAlone(Box<Invocation>),
    TwoKeys(OnTwoKeys, Box<Transfer>),
    Database(OnDatabase, Box<(Connection, Args)>),
}

/// Commands that may run at once, and then at most one that must wait for them.
#[derive(Default)]
struct Stage {
    chains: Chains,
    sources: Vec<Source>,
}

impl Stage {
    /// The keys of its renames and copies. Those of one command differ.
    fn transferred_places(&self) -> Vec<Place> {
        let mut places = Vec::new();
        for source in &self.sources {
            let Source::TwoKeys(_, transfer) = source else { continue };
            let [from, to] = [&transfer.from, &transfer.to]
                .map(|at| (at.group.name_on_nodes().clone(), at.key.clone()));
            places.extend((from != to).then_some(from));
            places.push(to);
        }
        places
    }
}

/// Commands that have been read, and of which none has touched the cache yet.
pub struct Plan<'a> {
    door: &'a RedisDoor,
    /// As the commands leave it.
    pub connection: Connection,
    earlier: Vec<Stage>,
    last: Stage,
}

impl<'a> Plan<'a> {
    pub fn new(
        door: &'a RedisDoor,
        connection: Connection,
        calls: impl IntoIterator<Item = Call>,
    ) -> Self {
        let mut plan = Self { door, connection, earlier: Vec::new(), last: Stage::default() };
        for call in calls {
            let source = plan.read(call).unwrap_or_else(|refusal| Source::Known(Err(refusal)));
            let ends_stage = matches!(source, Source::Database(..));
            plan.last.sources.push(source);
            if ends_stage {
                plan.earlier.push(std::mem::take(&mut plan.last));
            }
        }
        plan
    }

    fn read(&mut self, Call { kind, mut args }: Call) -> Result<Source, Refusal> {
        let (door, chains) = (self.door, &mut self.last.chains);
        let script = match kind {
            Kind::Plain(run) => return Ok(Source::Known(run(&mut args))),
            Kind::Catalogue => return Ok(Source::Known(catalogue::command(&mut args))),
            Kind::Local(run) | Kind::SignIn(run) => {
                return Ok(Source::Known(run(door, &mut self.connection, &mut args)));
            }
            // Only `UNWATCH` is ever queued, and `EXEC` does that anyway.
            Kind::Control(_) => return Ok(Source::Known(Ok(Reply::OK))),
            Kind::Database(command) => {
                if command == OnDatabase::Script {
                    door.port.scripts.expect_load(&args);
                }
                return Ok(Source::Database(command, Box::new((self.connection.clone(), args))));
            }
            Kind::TwoKeys(command) => {
                let transfer = command.read(door, &self.connection, &mut args)?;
                return Ok(Source::TwoKeys(command, Box::new(transfer)));
            }
            Kind::Reads(keys) | Kind::Writes(keys) => {
                let (group, steps) = (
                    self.connection.group(door)?,
                    keys.steps(&mut args, &door.commands.cache.limits)?,
                );
                let source = Source::Steps { keys, steps: steps.len() };
                steps.into_iter().for_each(|(key, step)| chains.add(&group, key, Edit::Step(step)));
                return Ok(source);
            }
            Kind::Script(eval) => Box::new(door.port.scripts.invocation(eval, &mut args)?),
        };
        let Some(key) = script.key.clone() else { return Ok(Source::ScriptAlone(script)) };
        chains.add(&self.connection.group(door)?, key, Edit::Script(script));
        Ok(Source::ScriptOnKey)
    }

    /// Refuses what cannot be kept atomic.
    pub fn check(&self, watched: Option<&Watched>) -> Result<(), Refusal> {
        let stages = || self.earlier.iter().chain([&self.last]);
        let mut places = stages().flat_map(|stage| stage.chains.places());
        let transferred = Vec::from_iter(stages().flat_map(Stage::transferred_places));
        if !transferred.is_empty() {
            let mut used = AHashSet::from_iter(places.clone());
            if watched.is_some() || !transferred.iter().all(|place| used.insert(place)) {
                return Err(Refusal::not_atomic(
                    "a RENAME or COPY after a WATCH, or of a key that its transaction also uses,",
                ));
            }
        }
        if let Some(Watched { group, key, .. }) = watched {
            let watched: Place = (group.name_on_nodes().clone(), key.clone());
            if !self.earlier.is_empty() || places.any(|place| *place != watched) {
                return Err(Refusal::not_atomic(
                    "a transaction that uses more than the one key that it watches",
                ));
            }
        } else if !self.earlier.is_empty() {
            let mut seen = AHashSet::new();
            if !places.all(|place| seen.insert(place)) {
                return Err(Refusal::not_atomic(
                    "the use of a key both before and after a command on the whole database",
                ));
            }
        }
        Ok(())
    }

    /// The commands' replies. `held` grows to cover them.
    pub async fn run(self, held: &mut Reservation) -> Vec<Reply> {
        let mut replies = Vec::new();
        for Stage { chains, sources } in self.earlier.into_iter().chain([self.last]) {
            let answers = chains.run(self.door, held).await;
            replies.extend(gather(self.door, sources, answers, held).await);
        }
        replies
    }

    /// The same, or `None` if the key has changed since it was watched.
    pub async fn run_watched(
        self,
        watched: Watched,
        held: &mut Reservation,
    ) -> Result<Option<Vec<Reply>>, Refusal> {
        let Stage { chains, sources } = self.last;
        Ok(match chains.run_if_unchanged(self.door, watched, held).await? {
            Some(answers) => Some(gather(self.door, sources, answers, held).await),
            None => None,
        })
    }
}

/// Makes the replies of a stage whose chains have given `answers`.
async fn gather(
    door: &RedisDoor,
    sources: Vec<Source>,
    answers: Vec<Answer>,
    held: &mut Reservation,
) -> Vec<Reply> {
    let (mut answers, mut replies) = (answers.into_iter(), Vec::new());
    for source in sources {
        replies.push(Reply::from(match source {
            Source::Known(answer) => answer,
            Source::Steps { keys, steps } => keys
                .combine(Vec::from_iter(answers.by_ref().take(steps)), &door.commands.cache.limits),
            Source::ScriptOnKey => answers.next().unwrap_or(Ok(Reply::Null)),
            Source::ScriptAlone(script) => {
                let mut nothing = Draft::new(None, &Group::default());
                let limits = &door.commands.cache.limits;
                door.port.scripts.run(&script, &mut nothing, limits, held).await
            }
            Source::TwoKeys(command, transfer) => command.run(&door.commands, &transfer).await,
            Source::Database(command, call) => {
                let (connection, args) = *call;
                command.run(door, &connection, args, held).await
            }
        }));
    }
    replies
}
