//! Runs a list of commands: those of a transaction, or a single one that needs the same care.
//!
//! Where only the commands of each key depend on each other, each key gets an update of its own, and
//! all of those take one round trip. Any other list is one update of all its keys.

use super::RedisDoor;
use super::across::Across;
use super::args::Args;
use super::atomic::{self, Watched, Work};
use super::catalogue;
use super::chains::{Chains, Edit};
use super::connection::Connection;
use super::database::{Listing, OnDatabase};
use super::reply::{Answer, Refusal, Reply};
use super::script::Invocation;
use super::table::{Call, Kind};
use ahash::AHashSet;
use ringcache_common::budget::Reservation;
use ringcache_common::link::GroupName;
use std::sync::Arc;

/// A command that has been read.
enum Command {
    Answered(Answer),
    OnKeys(Work),
    Database(OnDatabase, Box<(Connection, Args)>),
}

/// Commands that have been read, and of which none has touched the cache yet.
pub struct Plan<'a> {
    door: &'a RedisDoor,
    /// As the commands leave it.
    pub connection: Connection,
    commands: Vec<Command>,
}

impl<'a> Plan<'a> {
    pub fn new(
        door: &'a RedisDoor,
        connection: Connection,
        calls: impl IntoIterator<Item = Call>,
    ) -> Self {
        let mut plan = Self { door, connection, commands: Vec::new() };
        for call in calls {
            let command = plan.read(call).unwrap_or_else(|refusal| Command::Answered(Err(refusal)));
            plan.commands.push(command);
        }
        plan
    }

    fn read(&mut self, Call { kind, mut args }: Call) -> Result<Command, Refusal> {
        let (door, limits) = (self.door, &self.door.commands.cache.limits);
        let group = self.connection.group(door).map(|group| group.name_on_nodes().clone());
        Ok(match kind {
            Kind::Plain(run) => Command::Answered(run(&mut args)),
            Kind::Catalogue => Command::Answered(catalogue::command(&mut args)),
            Kind::Local(run) | Kind::SignIn(run) => {
                Command::Answered(run(door, &mut self.connection, &mut args))
            }
            // Only `UNWATCH` is ever queued, and `EXEC` does that anyway.
            Kind::Control(_) => Command::Answered(Ok(Reply::OK)),
            Kind::Database(command) => {
                if command == OnDatabase::Script {
                    door.port.scripts.expect_load(&args);
                }
                Command::Database(command, Box::new((self.connection.clone(), args)))
            }
            Kind::Across(command) => {
                let caller = Some((door, &self.connection));
                Command::OnKeys(Work::Across(command.read(&mut args, &group?, caller, limits)?))
            }
            Kind::Reads(keys) | Kind::Writes(keys) => {
                Command::OnKeys(Work::Steps(keys, keys.steps_in(&group?, &mut args, limits)?))
            }
            Kind::Script(eval) => Command::OnKeys(Work::Script(
                group?,
                door.port.scripts.invocation(eval, &mut args)?,
            )),
        })
    }

    /// The commands' replies, or `None` if a `watched` key has changed. `held` grows to cover them.
    pub async fn run(
        self,
        watched: Watched,
        held: &mut Reservation,
    ) -> Result<Option<Vec<Reply>>, Refusal> {
        let supports_locks = self.door.commands.check_lock_support();
        if self.can_go_key_by_key(&watched, supports_locks.is_ok()) {
            return self.run_key_by_key(watched, held).await;
        }
        supports_locks?;
        self.run_at_once(watched, held).await
    }

    /// Whether an update for each key gives all that the commands are promised. Without holds, what
    /// version 0.3 has served goes that way too, since there is no other.
    fn can_go_key_by_key(&self, watched: &Watched, has_lock_support: bool) -> bool {
        // The keys of the commands before the last one on a whole database, or of renames.
        let (mut closed, mut open) = (AHashSet::new(), AHashSet::new());
        for command in &self.commands {
            let work = match command {
                Command::Answered(_) => continue,
                Command::Database(..) if !watched.is_empty() => return false,
                Command::Database(..) => {
                    closed.extend(open.drain());
                    continue;
                }
                Command::OnKeys(work) => work,
            };
            let keys = work.known_keys();
            let fits = match work {
                Work::Steps(..) => true,
                Work::Script(_, script) => {
                    script.stays_on_one_key() || !has_lock_support && keys.len() <= 1
                }
                Work::Across(Across::Transfer(..)) => {
                    !has_lock_support
                        && watched.is_empty()
                        && !keys.iter().any(|key| open.contains(key))
                }
                Work::Across(_) | Work::Listing(..) => false,
            };
            let is_free =
                |key| !closed.contains(key) && (watched.is_empty() || watched.contains_key(key));
            if !fits || !keys.iter().all(is_free) {
                return false;
            }
            if matches!(work, Work::Across(_)) { &mut closed } else { &mut open }.extend(keys);
        }
        watched.len() <= 1
    }

    async fn run_key_by_key(
        self,
        mut watched: Watched,
        held: &mut Reservation,
    ) -> Result<Option<Vec<Reply>>, Refusal> {
        let (door, mut replies) = (self.door, Vec::new());
        for part in parts(self.commands, |_| true) {
            let mut chains = Chains::default();
            for command in &part {
                add_to_chains(door, command, &mut chains)?;
            }
            let answers = match watched.pop_first() {
                Some((place, version)) => {
                    chains.run_if_unchanged(door, place, version, held).await?
                }
                None => Some(chains.run(door, held).await),
            };
            let Some(mut answers) = answers.map(Vec::into_iter) else { return Ok(None) };
            for command in part {
                replies.push(answer_from_chains(door, command, &mut answers, held).await.into());
            }
        }
        Ok(Some(replies))
    }

    /// A flush cannot be a part of an update, so the commands before it and after it are one each.
    async fn run_at_once(
        self,
        mut watched: Watched,
        held: &mut Reservation,
    ) -> Result<Option<Vec<Reply>>, Refusal> {
        let (door, group) = (self.door, self.connection.group(self.door)?);
        let mut replies = Vec::new();
        for part in parts(self.commands, OnDatabase::is_a_flush) {
            // The other commands leave a gap where the answer of each of `works` belongs.
            let (mut works, mut others) = (Vec::new(), Vec::new());
            let last_on_keys = part.iter().rposition(|it| matches!(it, Command::OnKeys(_)));
            for (at, command) in part.into_iter().enumerate() {
                // After the last command on keys, a listing can just as well follow the update.
                let is_within = last_on_keys.is_some_and(|last| at < last);
                others.push(match if is_within { as_listing(door, command) } else { command } {
                    Command::OnKeys(work) => {
                        works.push(work);
                        None
                    }
                    other => Some(other),
                });
            }
            let count = works.len();
            let answers =
                match atomic::run(door, &group, works, std::mem::take(&mut watched), held).await {
                    // The commands up to a flush have run, and must have their replies.
                    Err(refusal) if !replies.is_empty() => Some(vec![Err(refusal); count]),
                    result => result?,
                };
            let Some(mut answers) = answers.map(Vec::into_iter) else { return Ok(None) };
            for other in others {
                replies.push(Reply::from(match other {
                    Some(command) => answer_from_chains(door, command, &mut answers, held).await,
                    None => answers.next().unwrap_or(Ok(Reply::Null)),
                }));
            }
        }
        Ok(Some(replies))
    }
}

/// Cuts `commands` after each one on a whole database that `ends_a_part` picks. There is at least one part.
fn parts(commands: Vec<Command>, ends_a_part: impl Fn(OnDatabase) -> bool) -> Vec<Vec<Command>> {
    let (mut parts, mut part) = (Vec::new(), Vec::new());
    for command in commands {
        let is_last = matches!(command, Command::Database(kind, _) if ends_a_part(kind));
        part.push(command);
        if is_last {
            parts.push(std::mem::take(&mut part));
        }
    }
    parts.push(part);
    parts
}

/// Within an update, `KEYS`, `SCAN` and `DBSIZE` must show what the commands before them have done.
fn as_listing(door: &RedisDoor, command: Command) -> Command {
    let Command::Database(kind, mut call) = command else { return command };
    let (connection, args) = &mut *call;
    match (Listing::read(kind, args), connection.group(door)) {
        (Ok(None), _) => Command::Database(kind, call),
        (Ok(Some(listing)), Ok(group)) => {
            Command::OnKeys(Work::Listing(group.name_on_nodes().clone(), listing))
        }
        (Err(refusal), _) | (_, Err(refusal)) => Command::Answered(Err(refusal)),
    }
}

fn add_to_chains(door: &RedisDoor, command: &Command, chains: &mut Chains) -> Result<(), Refusal> {
    match command {
        Command::OnKeys(Work::Steps(_, steps)) => {
            for ((group, key), step) in steps {
                chains.add(&door.commands.group_of(group)?, key.clone(), Edit::Step(step.clone()));
            }
        }
        Command::OnKeys(Work::Script(group, script)) => {
            for key in &script.keys {
                chains.add(
                    &door.commands.group_of(group)?,
                    key.clone(),
                    Edit::Script(script.clone()),
                );
            }
        }
        _ => {}
    }
    Ok(())
}

/// Makes the answer of `command` from the next `answers` of the chains, or runs it if it is in no chain.
async fn answer_from_chains(
    door: &RedisDoor,
    command: Command,
    answers: &mut impl Iterator<Item = Answer>,
    held: &mut Reservation,
) -> Answer {
    match command {
        Command::Answered(answer) => answer,
        Command::Database(kind, call) => {
            let (connection, args) = *call;
            kind.run(door, &connection, args, held).await
        }
        Command::OnKeys(Work::Steps(keys, steps)) => {
            keys.combine(Vec::from_iter(answers.take(steps.len())), &door.commands.cache.limits)
        }
        Command::OnKeys(Work::Script(_, script)) if !script.keys.is_empty() => match answers.next()
        {
            Some(Err(refusal)) if refusal == Invocation::strays() => {
                door.commands.check_lock_support()?;
                Err(Refusal::unsupported(
                    "only this script has not run, since it was not expected to use an undeclared key: send it again",
                ))
            }
            answer => answer.unwrap_or(Ok(Reply::Null)),
        },
        Command::OnKeys(Work::Script(group, script)) => {
            run_script(door, &group, script, held).await
        }
        Command::OnKeys(Work::Across(Across::Transfer(kind, transfer))) => {
            kind.answer(door.commands.transfer_without_locks(&transfer).await?)
        }
        Command::OnKeys(Work::Across(_) | Work::Listing(..)) => Err(Refusal::syntax()),
    }
}

/// Runs one script as an update of several keys.
pub async fn run_script(
    door: &RedisDoor,
    group: &GroupName,
    script: Arc<Invocation>,
    held: &mut Reservation,
) -> Answer {
    let (works, group) =
        (vec![Work::Script(group.clone(), script)], door.commands.group_of(group)?);
    let answers = atomic::run(door, &group, works, Watched::new(), held).await?;
    answers.and_then(|mut answers| answers.pop()).unwrap_or(Ok(Reply::Null))
}
