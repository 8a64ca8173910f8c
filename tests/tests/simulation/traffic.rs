//! Clients, and the origin behind some of their keys.

use crate::history::{Effect, Ending, Read};
use crate::pipelines::write_for;
use crate::router::Deployment;
use crate::world::{World, millis};
use futures_util::future::LocalBoxFuture;
use ringcache_common::command::{Value, Write, Written};
use ringcache_common::error::Error;
use ringcache_common::ids::RouterId;
use ringcache_common::key::Key;
use ringcache_common::link::{Condition, Entry, Flags};
use ringcache_router::commands::{Commands, Draft, Pattern, Request, Response};
use ringcache_router::group::Group;
use ringcache_router::net::{FetchError, Fetched, Lifetime, Origins};
use ringcache_router::origin_url::OriginUrl;
use std::cell::Cell;
use std::ops::Range;
use std::rc::Rc;
use std::time::Duration;
use tokio::time::sleep;

pub const PLAIN: Range<usize> = 0..7;
pub const COUNTERS: Range<usize> = 7..10;
/// In some runs, these get hashes and strings in turn.
const MIXED: Range<usize> = 4..7;
const LOADED: Range<usize> = 10..12;
pub const KEYS: Range<usize> = 0..12;
/// Base-4 digits in a positive 64-bit integer.
pub const MAX_INCREMENTS: u32 = 31;

/// What the clients do.
pub struct Mix {
    pub is_running: Cell<bool>,
    /// Whether they use increments and conditions, which may fail when a node dies.
    pub has_unrepeatable_writes: bool,
    /// The longest pause between a client's requests.
    pub pause_ms: u64,
}

pub fn named(key: usize) -> Key {
    Key::new(key.to_string()).unwrap()
}

pub fn number(bytes: &[u8]) -> u64 {
    str::from_utf8(bytes).unwrap().parse().unwrap()
}

impl World {
    /// Whether `key` may have a hash, which a plain read does not show.
    pub fn is_mixed(&self, key: usize) -> bool {
        self.has_hashes.get() && MIXED.contains(&key)
    }

    /// Those that `key` has with this value. To the layers below the doors, a hash is any bytes.
    pub fn flags_of(&self, key: usize, value: u64) -> Flags {
        if self.is_mixed(key) && value.is_multiple_of(2) { Flags::HASH } else { Flags::NONE }
    }

    /// Checks what has come with a value, and returns that as a number.
    pub fn saw(&self, key: usize, Value { bytes, tag, flags, .. }: &Value) -> u64 {
        let value = number(bytes);
        self.history.saw_tag(key, *tag, value);
        if *flags != self.flags_of(key, value) {
            self.history.wrong_kinds.borrow_mut().push(format!("{key} had {value} with {flags:?}"));
        }
        value
    }
}

/// An entry of any kind.
pub fn as_value(Entry { value, tag, ttl, flags, .. }: Entry) -> Value {
    Value { bytes: value, tag: Some(tag), ttl, flags }
}

/// The group `default`, with an origin.
fn loading_group() -> Rc<Group> {
    let mut group = Group::default();
    group.origin = Some("http://origin/{key}".parse().unwrap());
    group.ttl = Some(Duration::from_millis(700));
    group.stale_while_revalidate = Duration::from_millis(300);
    group.stale_if_error = Duration::from_secs(5);
    group.origin_cache_control = true;
    Rc::new(group)
}

/// A client of one router, whose every request goes into the history.
pub struct User {
    pub world: Rc<World>,
    pub commands: Rc<Commands>,
    pub router: RouterId,
}

impl User {
    pub async fn run(self, deployment: Rc<Deployment>) {
        let (mix, plain, loading) = (&deployment.traffic, Rc::default(), loading_group());
        while mix.is_running.get() {
            let key = fastrand::usize(KEYS);
            let group = if LOADED.contains(&key) { &loading } else { &plain };
            let digit = self.world.history.increments(key);
            match fastrand::u8(..10) {
                0 if fastrand::u8(..12) == 0 => self.list_and_delete().await,
                1 if !LOADED.contains(&key) && fastrand::bool() => self.persist(key).await,
                2 if !LOADED.contains(&key) => self.pipeline(key, mix).await,
                ..6 => drop(self.read(group, key).await),
                _ if COUNTERS.contains(&key) => {
                    if mix.has_unrepeatable_writes && digit < MAX_INCREMENTS {
                        match fastrand::bool() {
                            true => self.write(key, Effect::Adds(digit), Condition::Always).await,
                            false => self.add_by_update(key, digit).await,
                        }
                    }
                }
                6 => self.write(key, Effect::Deletes, Condition::Always).await,
                7 if mix.has_unrepeatable_writes && PLAIN.contains(&key) => {
                    let tag = self.read(group, key).await.and_then(|value| value.tag);
                    if !mix.is_running.get() {
                        return;
                    }
                    let condition =
                        tag.map_or(Condition::Absent, |tag| Condition::Matches(vec![tag]));
                    self.write(key, Effect::Stores, condition).await;
                }
                _ => self.write(key, Effect::Stores, Condition::Always).await,
            }
            sleep(millis(0..mix.pause_ms)).await;
        }
    }

    /// Returns the value, if it was a hit.
    pub async fn read(&self, group: &Rc<Group>, key: usize) -> Option<Value> {
        let (history, start) = (&self.world.history, self.world.history.now());
        let request = if self.world.is_mixed(key) { Request::GetAnyKind } else { Request::Get };
        let result = self.commands.run(group, named(key), request).await.map(|found| match found {
            Response::Entry(entry) => entry.map(as_value),
            lookup => lookup.into_lookup().unwrap().into_value(),
        });
        self.world.note(format_args!("read of {key} from #{start}: {result:?}"));
        match result {
            Ok(found) => {
                let value = found.as_ref().map(|found| self.world.saw(key, found));
                history.reads.borrow_mut().push(Read {
                    key,
                    start,
                    end: history.now(),
                    router: self.router,
                    value,
                    turn: None,
                });
                found
            }
            Err(Error::OriginFailed(_)) => None,
            Err(error) => {
                history.errors.borrow_mut().push(format!("read of {key}: {error}"));
                None
            }
        }
    }

    /// A stored value is the write's own number.
    pub async fn write(&self, key: usize, effect: Effect, condition: Condition) {
        let history = &self.world.history;
        let number = history.begin(Some(key), effect, self.router);
        self.world.note(format_args!("write {number} of {key} begins: {effect:?}"));
        let write = write_for(effect, number as u64, self.world.flags_of(key, number as u64));
        let result = self.run_write(named(key), write, condition).await;
        match result {
            Ok(Written::Stored { tag, .. }) => history.saw_tag(key, Some(tag), number as u64),
            Ok(Written::Counted { sum, tag, .. }) => history.saw_tag(key, Some(tag), sum as u64),
            _ => {}
        }
        self.end(
            number,
            result.map(|written| !matches!(written, Written::ConditionFailed | Written::NoValue)),
        );
    }

    async fn run_write(
        &self,
        key: Key,
        write: Write,
        only_if: Condition,
    ) -> Result<Written, Error> {
        self.commands.run(&Rc::default(), key, Request::Write(write, only_if)).await?.into_written()
    }

    /// An increment by the mechanism of appends, transactions and scripts.
    async fn add_by_update(&self, key: usize, digit: u32) {
        let write = self.world.history.begin(Some(key), Effect::Adds(digit), self.router);
        self.world
            .note(format_args!("write {write} of {key} begins: an update that adds digit {digit}"));
        let add = async move |draft: &mut Draft| {
            let sum = draft.value().map_or(0, |sum| number(sum)) + (1 << (2 * digit));
            draft.modify(sum.to_string().into());
            sum
        };
        let running = self.commands.start(&Rc::default(), named(key), Request::update(add), None);
        let result = self.commands.finish(running).await.and_then(Response::into_updated);
        self.end(
            write,
            result.map(|sum| self.world.history.saw_tag(key, sum.tag, sum.result)).map(|()| true),
        );
    }

    /// A change of expiry. If it finds no value, none from before may turn up later.
    async fn persist(&self, key: usize) {
        let write = self.world.history.begin(Some(key), Effect::Deletes, self.router);
        self.world.note(format_args!("write {write} of {key} begins: a change of expiry"));
        let result =
            self.run_write(named(key), Write::Expire { ttl: None }, Condition::Always).await;
        self.end(write, result.map(|written| written == Written::NoValue));
    }

    /// Clears the plain keys as frameworks do. One that the scan misses is then read stale.
    async fn list_and_delete(&self) {
        let writes = Vec::from_iter(
            PLAIN.map(|key| self.world.history.begin(Some(key), Effect::Sweeps, self.router)),
        );
        self.world.note(format_args!("writes {writes:?} begin: a scan and delete"));
        let (group, pattern, mut cursor) = (Group::default(), Pattern::new(b"[0-6]").unwrap(), 0);
        let sweep = async {
            loop {
                let page =
                    self.commands.scan(&group, cursor, &pattern, fastrand::u32(1..8)).await?;
                for key in page.keys {
                    self.run_write(key, Write::Delete, Condition::Always).await?;
                }
                cursor = page.cursor;
                if cursor == 0 {
                    return Ok(true);
                }
            }
        };
        let result = sweep.await;
        writes.into_iter().for_each(|write| self.end(write, result.clone()));
    }

    /// `result` says whether the write was applied.
    pub fn end(&self, number: usize, result: Result<bool, Error>) {
        let ending = match result {
            Ok(true) => Ending::Acknowledged,
            Ok(false) => Ending::Declined,
            Err(error) => {
                self.world.history.errors.borrow_mut().push(format!("write {number}: {error}"));
                Ending::Failed
            }
        };
        self.world.note(format_args!("write {number}: {ending:?}"));
        self.world.history.end(number, ending);
    }
}

pub struct Origin(pub Rc<World>);

impl Origins for Origin {
    fn fetch<'a>(
        &'a self,
        _: &'a OriginUrl,
        url: &'a str,
    ) -> LocalBoxFuture<'a, Result<Fetched, FetchError>> {
        Box::pin(async move {
            let history = &self.0.history;
            let number = history.begin(
                url.rsplit('/').next().unwrap().parse().ok(),
                Effect::Loaded,
                RouterId::default(),
            );
            history.end(number, Ending::Acknowledged);
            sleep(millis(0..400)).await;
            match fastrand::u8(..6) {
                0 => Err(Error::OriginFailed("by chance".into()).into()),
                choice => Ok(Fetched {
                    value: Some(number.to_string().into()),
                    lifetime: if choice == 1 { Lifetime::DoNotStore } else { Lifetime::Unstated },
                }),
            }
        })
    }
}
