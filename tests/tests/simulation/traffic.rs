//! Clients, and the origin behind some of their keys.

use crate::history::{Effect, Ending, Read};
use crate::router::Deployment;
use crate::world::{World, millis};
use bytes::Bytes;
use futures_util::future::LocalBoxFuture;
use ringcache_common::server::Refusal;
use ringcache_common::wire::{Code, Condition, Kind, Op, Outcome};
use ringcache_router::config::group::{Group, OriginUrl};
use ringcache_router::data::Loader;
use ringcache_router::net::{FetchError, Fetched, Lifetime, Origins};
use std::cell::Cell;
use std::ops::Range;
use std::rc::Rc;
use std::time::Duration;
use tokio::time::sleep;

pub const PLAIN: Range<usize> = 0..7;
const COUNTERS: Range<usize> = 7..10;
const LOADED: Range<usize> = 10..12;
pub const KEYS: Range<usize> = 0..12;
/// Base-4 digits in a positive 64-bit integer.
const MAX_INCREMENTS: u32 = 31;

/// What the clients do.
pub struct Mix {
    pub is_running: Cell<bool>,
    /// Whether they use increments and conditions, which may fail when a node dies.
    pub has_unrepeatable_writes: bool,
    /// The longest pause between a client's requests.
    pub pause_ms: u64,
}

pub fn op(kind: Kind, key: usize) -> Op {
    Op::new(kind, Bytes::new(), key.to_string().into())
}

fn number(outcome: &Outcome) -> Option<u64> {
    (matches!(outcome.code(), Code::Ok | Code::Stale) && !outcome.value.is_empty())
        .then(|| str::from_utf8(&outcome.value).unwrap().parse().unwrap())
}

pub async fn client(deployment: Rc<Deployment>, router: u64, loader: Loader) {
    let (world, mix) = (&deployment.world, &deployment.traffic);
    let (plain, mut loaded) = (Group::default(), Group::default());
    loaded.origin = Some("http://origin/{key}".parse().unwrap());
    loaded.ttl = Some(Duration::from_millis(700));
    loaded.stale_while_revalidate = Duration::from_millis(300);
    loaded.stale_if_error = Duration::from_secs(5);
    loaded.origin_cache_control = true;
    while mix.is_running.get() {
        let key = fastrand::usize(KEYS);
        let group = if LOADED.contains(&key) { &loaded } else { &plain };
        let digit = world.history.increments(key);
        match fastrand::u8(..10) {
            ..6 => drop(read(world, &loader, group, key).await),
            _ if COUNTERS.contains(&key) => {
                if mix.has_unrepeatable_writes && digit < MAX_INCREMENTS {
                    let add = Op { delta: 1 << (2 * digit), ..op(Kind::Incr, key) };
                    write(world, &loader, router, key, Effect::Adds(digit), add).await;
                }
            }
            6 => write(world, &loader, router, key, Effect::Deletes, op(Kind::Delete, key)).await,
            7 if mix.has_unrepeatable_writes && PLAIN.contains(&key) => {
                let mut swap = op(Kind::Set, key);
                swap.tags.extend(read(world, &loader, group, key).await.map(|outcome| outcome.tag));
                swap.set_condition(if swap.tags.is_empty() {
                    Condition::Absent
                } else {
                    Condition::Matches
                });
                write(world, &loader, router, key, Effect::Stores, swap).await;
            }
            _ => write(world, &loader, router, key, Effect::Stores, op(Kind::Set, key)).await,
        }
        sleep(millis(0..mix.pause_ms)).await;
    }
}

/// Records a read, and returns it if it was a hit.
pub async fn read(world: &World, loader: &Loader, group: &Group, key: usize) -> Option<Outcome> {
    let start = world.history.now();
    let result = loader.read(group, op(Kind::Get, key)).await;
    world.note(format_args!(
        "read of {key} from #{start}: {:?}",
        result.as_ref().map(|(outcome, _)| number(outcome))
    ));
    match result {
        Ok((outcome, _)) => {
            let read = Read { key, start, end: world.history.now(), value: number(&outcome) };
            world.history.reads.borrow_mut().push(read);
            number(&outcome).inspect(|&value| world.history.saw_tag(key, outcome.tag, value));
            number(&outcome).map(|_| outcome)
        }
        Err(refusal) if refusal.cause == ORIGIN_FAILED => None,
        Err(refusal) => {
            world.history.errors.borrow_mut().push(format!("read of {key}: {refusal}"));
            None
        }
    }
}

/// Records a write. A stored value is the write's own number.
pub async fn write(
    world: &World,
    loader: &Loader,
    router: u64,
    key: usize,
    effect: Effect,
    mut op: Op,
) {
    let number = world.history.begin(Some(key), effect, router);
    world.note(format_args!("write {number} of {key} begins: {effect:?}"));
    if effect == Effect::Stores {
        op.value = number.to_string().into();
    }
    let ending = match loader.client.write(op).await {
        Ok(outcome) if outcome.code() == Code::Ok => {
            world.history.saw_tag(
                key,
                outcome.tag,
                self::number(&outcome).unwrap_or(number as u64),
            );
            Ending::Acknowledged
        }
        Ok(_) => Ending::Declined,
        Err(refusal) => {
            world.history.errors.borrow_mut().push(format!("write {number} of {key}: {refusal}"));
            Ending::Failed
        }
    };
    world.note(format_args!("write {number} of {key}: {ending:?}"));
    world.history.end(number, ending);
}

const ORIGIN_FAILED: &str = "the origin failed";

pub struct Origin(pub Rc<World>);

impl Origins for Origin {
    fn fetch<'a>(
        &'a self,
        _: &'a OriginUrl,
        url: &'a str,
    ) -> LocalBoxFuture<'a, Result<Fetched, FetchError>> {
        Box::pin(async move {
            let history = &self.0.history;
            let number =
                history.begin(url.rsplit('/').next().unwrap().parse().ok(), Effect::Loaded, 0);
            history.end(number, Ending::Acknowledged);
            sleep(millis(0..400)).await;
            match fastrand::u8(..6) {
                0 => Err(Refusal::unavailable(ORIGIN_FAILED).into()),
                choice => Ok(Fetched {
                    value: Some(number.to_string().into()),
                    lifetime: if choice == 1 { Lifetime::DoNotStore } else { Lifetime::Unstated },
                }),
            }
        })
    }
}
