//! Runs a list of commands: the queue of a transaction, or a single command that runs alone.
//!
//! There are two ways to run the list:
//!
//! - *Key by key* (`chains.rs`). If no command needs two keys at once, each key gets an update of
//!   its own, and those updates run side by side. Nothing is locked, so the commands are atomic for
//!   each key, but not across keys.
//! - *At once* (`atomic.rs`). Any other list runs as one update of several keys, which locks them
//!   all.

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

/// A command whose arguments have been parsed as far as possible without the cache.
enum Planned {
    /// The command needs no node and has run already, or its arguments were refused.
    Answered(Answer),
    OnKeys(Work),
    /// A command on a whole database, with its unparsed arguments and the connection's settings as
    /// they were at that point of the list.
    Database(OnDatabase, Box<(Connection, Args)>),
}

/// A list of commands that is ready to run. None of them has touched the cache yet.
pub struct Plan<'a> {
    door: &'a RedisDoor,
    /// The connection's settings after all the commands, such as `SELECT`, have changed them. The
    /// caller decides whether to adopt these settings.
    pub connection: Connection,
    commands: Vec<Planned>,
}

impl<'a> Plan<'a> {
    /// Parses `calls` in order. Commands that need no node run now, on `connection`, so that a
    /// `SELECT` decides the group of the keys after it.
    pub fn new(
        door: &'a RedisDoor,
        connection: Connection,
        calls: impl IntoIterator<Item = Call>,
    ) -> Self {
        let mut plan = Self { door, connection, commands: Vec::new() };
        for call in calls {
            let command =
                plan.prepare(call).unwrap_or_else(|refusal| Planned::Answered(Err(refusal)));
            plan.commands.push(command);
        }
        plan
    }

    /// Parses one call, or runs it if it needs no node.
    fn prepare(&mut self, Call { kind, mut args }: Call) -> Result<Planned, Refusal> {
        let door = self.door;
        let limits = &door.commands.cache.limits;
        let group = self.connection.group(door).map(|group| group.name_on_nodes().clone());
        Ok(match kind {
            Kind::Stateless(run) => Planned::Answered(run(&mut args)),
            Kind::Catalogue => Planned::Answered(catalogue::command(&mut args)),
            Kind::Connection(run) | Kind::SignIn(run) => {
                Planned::Answered(run(door, &mut self.connection, &mut args))
            }
            // The only control command that is ever queued is `UNWATCH`. It has nothing to do,
            // since `EXEC` forgets the watched keys anyway.
            Kind::Control(_) => Planned::Answered(Ok(Reply::OK)),
            Kind::Database(command) => {
                if command == OnDatabase::Script {
                    door.port.scripts.load_early(&args);
                }
                Planned::Database(command, Box::new((self.connection.clone(), args)))
            }
            Kind::Across(command) => {
                let caller = Some((door, &self.connection));
                Planned::OnKeys(Work::Across(command.parse(&mut args, &group?, caller, limits)?))
            }
            Kind::Reads(on_keys) | Kind::Writes(on_keys) => {
                let actions = on_keys.parse_in_group(&group?, &mut args, limits)?;
                Planned::OnKeys(Work::Actions(on_keys, actions))
            }
            Kind::Script(eval) => Planned::OnKeys(Work::Script(
                group?,
                door.port.scripts.invocation(eval, &mut args)?,
            )),
        })
    }

    /// Runs the commands, and returns one reply for each. Returns `None`, and changes no key, if a
    /// `watched` key has changed. An error is a failure of the list as a whole. `reservation` grows
    /// to cover the replies.
    pub async fn run(
        self,
        watched: Watched,
        reservation: &mut Reservation,
    ) -> Result<Option<Vec<Reply>>, Refusal> {
        let lock_support = self.door.commands.check_lock_support();
        if self.can_go_key_by_key(&watched, lock_support.is_ok()) {
            return self.run_key_by_key(watched, reservation).await;
        }
        lock_support?;
        self.run_at_once(watched, reservation).await
    }

    /// Whether a separate update for each key gives the commands all the guarantees that they need.
    ///
    /// Locks are not supported while a node or a router of version 0.3 is running. Renames, copies
    /// and scripts with at most one declared key then go key by key too, as in that version, since
    /// they could not run at all otherwise.
    fn can_go_key_by_key(&self, watched: &Watched, has_lock_support: bool) -> bool {
        // All the commands on one key must fit into a single update. A command on a whole database
        // ends the updates before it, and a rename or a copy runs outside them. `finished_keys` are
        // the keys that no later command may use for those reasons. `open_keys` are the keys whose
        // updates can still take further commands.
        let mut finished_keys = AHashSet::new();
        let mut open_keys = AHashSet::new();
        for command in &self.commands {
            let work = match command {
                Planned::Answered(_) => continue,
                Planned::Database(..) if !watched.is_empty() => return false,
                Planned::Database(..) => {
                    finished_keys.extend(open_keys.drain());
                    continue;
                }
                Planned::OnKeys(work) => work,
            };
            let keys = work.known_keys();
            let can_run_without_locks = match work {
                Work::Actions(..) => true,
                Work::Script(_, script) => {
                    script.stays_on_one_key() || !has_lock_support && keys.len() <= 1
                }
                Work::Across(Across::Transfer(..)) => {
                    !has_lock_support
                        && watched.is_empty()
                        && !keys.iter().any(|key| open_keys.contains(key))
                }
                Work::Across(_) | Work::Listing(..) => false,
            };
            // A watched key is checked within its own update, which cannot guard any other key.
            let may_use = |key| {
                !finished_keys.contains(key) && (watched.is_empty() || watched.contains_key(key))
            };
            if !can_run_without_locks || !keys.iter().all(may_use) {
                return false;
            }
            if matches!(work, Work::Across(_)) {
                finished_keys.extend(keys);
            } else {
                open_keys.extend(keys);
            }
        }
        watched.len() <= 1
    }

    /// Runs the commands with one update for each key. A command on a whole database runs after the
    /// updates of the commands before it, and before the updates of the commands after it.
    async fn run_key_by_key(
        self,
        mut watched: Watched,
        reservation: &mut Reservation,
    ) -> Result<Option<Vec<Reply>>, Refusal> {
        let door = self.door;
        let mut replies = Vec::new();
        for part in split_into_parts(self.commands, |_| true) {
            let mut chains = Chains::default();
            for command in &part {
                add_to_chains(door, command, &mut chains)?;
            }
            let answers = match watched.pop_first() {
                Some((group_key, version)) => {
                    chains.run_if_unchanged(door, group_key, version, reservation).await?
                }
                None => Some(chains.run(door, reservation).await),
            };
            let Some(mut answers) = answers.map(Vec::into_iter) else { return Ok(None) };
            for command in part {
                replies.push(finish_command(door, command, &mut answers, reservation).await.into());
            }
        }
        Ok(Some(replies))
    }

    /// Runs the commands as one update of several keys. A flush cannot be part of an update, so the
    /// commands before a flush and those after it form separate updates. Only the first update
    /// checks the `watched` keys.
    async fn run_at_once(
        self,
        mut watched: Watched,
        reservation: &mut Reservation,
    ) -> Result<Option<Vec<Reply>>, Refusal> {
        let door = self.door;
        let group = self.connection.group(door)?;
        let mut replies = Vec::new();
        for part in split_into_parts(self.commands, OnDatabase::is_a_flush) {
            let SeparatedPart { works, slots } = separate_works(door, part);
            let count = works.len();
            let answers =
                match atomic::run(door, &group, works, std::mem::take(&mut watched), reservation)
                    .await
                {
                    // The earlier parts have taken effect, so the client must get their replies.
                    // Only the commands of this part fail.
                    Err(refusal) if !replies.is_empty() => Some(vec![Err(refusal); count]),
                    result => result?,
                };
            let Some(mut answers) = answers.map(Vec::into_iter) else { return Ok(None) };
            for slot in slots {
                replies.push(Reply::from(match slot {
                    Some(command) => finish_command(door, command, &mut answers, reservation).await,
                    None => answers.next().unwrap_or(Ok(Reply::Null)),
                }));
            }
        }
        Ok(Some(replies))
    }
}

/// One part of a list, sorted into what runs within the update of several keys and what does not.
struct SeparatedPart {
    /// The commands that run within the update.
    works: Vec<Work>,
    /// One slot for each command of the part, in order. `None` stands for the next of `works`. Any
    /// other command is finished after the update.
    slots: Vec<Option<Planned>>,
}

fn separate_works(door: &RedisDoor, part: Vec<Planned>) -> SeparatedPart {
    let mut works = Vec::new();
    let mut slots = Vec::new();
    let last_on_keys = part.iter().rposition(|command| matches!(command, Planned::OnKeys(_)));
    for (index, command) in part.into_iter().enumerate() {
        // A listing that no command on keys follows can simply run after the update.
        let precedes_a_work = last_on_keys.is_some_and(|last| index < last);
        let command = if precedes_a_work { as_listing(door, command) } else { command };
        match command {
            Planned::OnKeys(work) => {
                works.push(work);
                slots.push(None);
            }
            other => slots.push(Some(other)),
        }
    }
    SeparatedPart { works, slots }
}

/// Splits `commands` after each database command for which `ends_a_part` is true. The result has at
/// least one part, and its last part may be empty.
fn split_into_parts(
    commands: Vec<Planned>,
    ends_a_part: impl Fn(OnDatabase) -> bool,
) -> Vec<Vec<Planned>> {
    let mut parts = Vec::new();
    let mut part = Vec::new();
    for command in commands {
        let is_last = matches!(command, Planned::Database(kind, _) if ends_a_part(kind));
        part.push(command);
        if is_last {
            parts.push(std::mem::take(&mut part));
        }
    }
    parts.push(part);
    parts
}

/// Turns `KEYS`, `SCAN` or `DBSIZE` into work within the update, so that it sees the effects of the
/// commands before it and not of those after it. Any other command is returned unchanged.
fn as_listing(door: &RedisDoor, command: Planned) -> Planned {
    let Planned::Database(kind, mut call) = command else { return command };
    let (connection, args) = &mut *call;
    match (Listing::parse(kind, args), connection.group(door)) {
        (Ok(None), _) => Planned::Database(kind, call),
        (Ok(Some(listing)), Ok(group)) => {
            Planned::OnKeys(Work::Listing(group.name_on_nodes().clone(), listing))
        }
        (Err(refusal), _) | (_, Err(refusal)) => Planned::Answered(Err(refusal)),
    }
}

/// Adds the actions or the script of `command` to the chains of their keys. Other commands add
/// nothing, and [`finish_command`] runs them. Fails if a key's group does not exist any more.
fn add_to_chains(door: &RedisDoor, command: &Planned, chains: &mut Chains) -> Result<(), Refusal> {
    match command {
        Planned::OnKeys(Work::Actions(_, actions)) => {
            for ((group, key), action) in actions {
                chains.add(
                    &door.commands.group_of(group)?,
                    key.clone(),
                    Edit::Action(action.clone()),
                );
            }
        }
        Planned::OnKeys(Work::Script(group, script)) => {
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

/// Returns the answer of `command`. A command that [`add_to_chains`] has put into chains takes its
/// share of `answers`. Any other command that has not run yet runs now.
async fn finish_command(
    door: &RedisDoor,
    command: Planned,
    answers: &mut impl Iterator<Item = Answer>,
    reservation: &mut Reservation,
) -> Answer {
    match command {
        Planned::Answered(answer) => answer,
        Planned::Database(kind, call) => {
            let (connection, args) = *call;
            kind.run(door, &connection, args, reservation).await
        }
        Planned::OnKeys(Work::Actions(on_keys, actions)) => on_keys
            .combine(Vec::from_iter(answers.take(actions.len())), &door.commands.cache.limits),
        Planned::OnKeys(Work::Script(_, script)) if !script.keys.is_empty() => match answers.next()
        {
            // The later commands of the list may have run already, so it is too late to run the
            // script again with locks.
            Some(Err(refusal)) if refusal == Invocation::needs_other_keys() => {
                door.commands.check_lock_support()?;
                Err(Refusal::unsupported(
                    "only this script has not run, since it was not expected to use an undeclared key: send it again",
                ))
            }
            answer => answer.unwrap_or(Ok(Reply::Null)),
        },
        Planned::OnKeys(Work::Script(group, script)) => {
            run_script(door, &group, script, reservation).await
        }
        Planned::OnKeys(Work::Across(Across::Transfer(kind, transfer))) => {
            kind.answer(door.commands.transfer_without_locks(&transfer).await?)
        }
        // This cannot happen: such work always runs within an update of several keys.
        Planned::OnKeys(Work::Across(_) | Work::Listing(..)) => Err(Refusal::syntax()),
    }
}

/// Runs one script as an update of several keys.
pub async fn run_script(
    door: &RedisDoor,
    group: &GroupName,
    script: Arc<Invocation>,
    reservation: &mut Reservation,
) -> Answer {
    let works = vec![Work::Script(group.clone(), script)];
    let group = door.commands.group_of(group)?;
    let answers = atomic::run(door, &group, works, Watched::new(), reservation).await?;
    answers.and_then(|mut answers| answers.pop()).unwrap_or(Ok(Reply::Null))
}
