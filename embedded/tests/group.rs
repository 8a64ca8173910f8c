//! A group on its own, and with peers that are stand-ins.

use futures_util::future::join_all;
use parking_lot::Mutex;
use ringcache::{
    BoxFuture, Bytes, Error, Group, Loader, NameTaken, Peer, PeerError, PeerPicker, Registry,
};
use std::sync::Arc;
use tokio::sync::Semaphore;

async fn echo(key: String) -> Result<Bytes, Error> {
    Ok(key.into())
}

/// Loads when it is let through, and does what the permits' order says.
struct Gated(Arc<Semaphore>, Mutex<Vec<&'static str>>);

impl Loader for Gated {
    async fn load(&self, _: String) -> Result<Bytes, Error> {
        self.0.acquire().await.unwrap().forget();
        let script = self.1.lock().remove(0);
        match script {
            "panic" => panic!("the loader panics, as the test asks"),
            "fail" => Err(Error::failed("the table is locked")),
            value => Ok(value.into()),
        }
    }
}

fn gated(script: &[&'static str]) -> (Group, Arc<Semaphore>) {
    let gate = Arc::new(Semaphore::new(0));
    (Group::builder("g", Gated(gate.clone(), script.to_vec().into())).build(), gate)
}

/// The callers are polled before the gate opens, so all of them are waiting by then.
async fn crowd(group: &Group, gate: &Semaphore) -> Vec<String> {
    let (results, ()) = tokio::join!(biased; join_all((0..20).map(|_| group.get("k"))), async { gate.add_permits(1) });
    results
        .into_iter()
        .map(|result| result.map_or_else(|error| error.to_string(), |value| format!("{value:?}")))
        .collect()
}

#[tokio::test]
async fn a_failure_or_panic_reaches_all_twenty_callers_and_the_next_read_loads_afresh() {
    let (group, gate) = gated(&["fail", "panic", "630"]);
    assert_eq!(crowd(&group, &gate).await, ["the load failed: the table is locked"; 20]);
    assert_eq!(
        crowd(&group, &gate).await,
        ["the load failed: it panicked, or its runtime shut down"; 20]
    );
    assert_eq!(crowd(&group, &gate).await, ["b\"630\""; 20]);
    assert_eq!(group.get("k").await.unwrap(), "630");
    assert_eq!((group.stats().loads, group.stats().hits), (3, 1));
}

#[tokio::test]
async fn a_load_outlives_the_caller_that_started_it() {
    let (group, gate) = gated(&["630"]);
    assert!(futures_util::FutureExt::now_or_never(group.get("k")).is_none());
    assert_eq!(crowd(&group, &gate).await, ["b\"630\""; 20]);
    assert_eq!(group.stats().loads, 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn tasks_on_many_threads_load_each_key_once() {
    let group = Group::builder("g", echo).build();
    let reader = |_| {
        let group = group.clone();
        tokio::spawn(async move {
            for key in (0..500).map(|n| n.to_string()) {
                assert_eq!(group.get(&key).await.unwrap(), key);
            }
        })
    };
    join_all((0..16).map(reader)).await.into_iter().for_each(Result::unwrap);
    assert_eq!((group.stats().loads, group.stats().items), (500, 500));
}

#[tokio::test]
async fn the_least_recently_used_entry_is_evicted_and_shown_to_the_callback() {
    let evicted = Arc::new(Mutex::new(Vec::new()));
    let log = evicted.clone();
    let group = Group::builder("g", echo)
        .capacity(250)
        .on_evict(move |key, value| log.lock().push((key.to_owned(), value)))
        .build();
    for key in ["a", "b", "a", "c", &"too large".repeat(50)] {
        assert_eq!(group.get(key).await.unwrap(), *key);
    }
    assert_eq!(*evicted.lock(), [("b".into(), "b".into())]);
    assert_eq!((group.stats().items, group.stats().used_bytes), (2, 234));
    assert_eq!(group.get("a").await.unwrap().as_ptr(), group.get("a").await.unwrap().as_ptr());
    assert!(matches!(group.get("").await, Err(Error::InvalidKey)));
}

#[tokio::test]
async fn a_group_with_many_shards_evicts_like_one_list_and_keeps_a_value_of_most_of_its_size() {
    const CAPACITY: usize = 16 << 20;
    static VALUE: [u8; CAPACITY] = [0; CAPACITY];
    // In MiB. Ten spare KiB in each cover the overhead.
    let size = |key: &str| if key == "0" { 15 } else { 1 };
    let value = move |key: &str| Bytes::from_static(&VALUE[..size(key) * (1014 << 10)]);
    let evicted = Arc::new(Mutex::new(Vec::new()));
    let log = evicted.clone();
    let group = Group::builder("g", move |key: String| async move { Ok(value(&key)) })
        .capacity(CAPACITY as u64)
        .on_evict(move |key, _| log.lock().push(key.to_owned()))
        .build();

    let (mut random, mut list, mut expected) = (fastrand::Rng::with_seed(1), vec![], vec![]);
    for key in std::iter::repeat_with(|| random.u8(..40).to_string()).take(3000) {
        group.get(&key).await.unwrap();
        list.retain(|other| *other != key);
        list.push(key);
        while list.iter().map(|key| size(key)).sum::<usize>() > 16 {
            expected.push(list.remove(0));
        }
    }
    assert_eq!(*evicted.lock(), expected);
    let stats = group.stats();
    assert_eq!((stats.items, stats.evictions), (list.len() as u64, expected.len() as u64));
    assert_eq!((stats.hits + stats.misses, stats.misses), (3000, stats.loads));
}

#[test]
fn registries_are_separate_and_refuse_a_name_twice() {
    let (first, second, group) =
        (Registry::new(), Registry::new(), Group::builder("g", echo).build());
    first.add(group.clone()).unwrap();
    assert_eq!(first.add(group).unwrap_err(), NameTaken("g".into()));
    assert!(first.get("g").is_some() && second.get("g").is_none());
}

/// Owns every key, and answers by what the key says.
struct Scripted;

impl PeerPicker for Scripted {
    fn pick(&self, _: &str) -> Option<Arc<dyn Peer>> {
        Some(Arc::new(Scripted))
    }
}

impl Peer for Scripted {
    fn get<'a>(&'a self, _: &'a str, key: &'a str) -> BoxFuture<'a, Result<Bytes, PeerError>> {
        Box::pin(std::future::ready(match key {
            "absent" => Err(Error::NotFound.into()),
            "down" => Err(PeerError::Unreachable("refused".into())),
            _ => Ok("theirs".into()),
        }))
    }
}

#[tokio::test]
async fn only_an_unreachable_peer_makes_the_group_load() {
    let group = Group::builder("g", echo).peers(Scripted).build();
    assert_eq!(group.get("k").await.unwrap(), "theirs");
    assert!(matches!(group.get("absent").await, Err(Error::NotFound)));
    assert_eq!(group.get("down").await.unwrap(), "down");
    let stats = group.stats();
    assert_eq!((stats.loads, stats.peer_loads, stats.peer_errors, stats.items), (1, 2, 1, 1));
}

#[tokio::test]
async fn hot_copies_spare_the_owner_within_an_eighth_of_the_capacity() {
    let group = Group::builder("g", echo).capacity(8000).peers(Scripted).hot_copies(true).build();
    for _ in 0..100 {
        group.get("hot").await.unwrap();
    }
    assert_eq!((group.stats().peer_loads, group.stats().hits), (10, 90));
    for key in (0..1000).map(|n| n.to_string()) {
        group.get(&key).await.unwrap();
    }
    assert!((800..=1000).contains(&group.stats().used_bytes));
}

#[tokio::test]
async fn a_hot_copy_is_counted_beside_a_value_that_was_loaded_here() {
    let group = Group::builder("g", echo).capacity(8000).peers(Scripted).hot_copies(true).build();
    group.get("down").await.unwrap();
    let loaded_bytes = group.stats().used_bytes;
    for _ in 0..20 {
        group.get("hot").await.unwrap();
    }
    assert!(loaded_bytes > 0 && group.stats().used_bytes > loaded_bytes);
}
