use super::sweep::SWEEP_STEP;
use super::*;
use bytes::Bytes;
use proptest::prelude::*;
use std::collections::HashSet;

/// Meta data that is a due time. Its encoded size varies with the time.
#[derive(Clone, Copy, Debug, PartialEq)]
struct Due(u8);

impl Meta for Due {
    fn size(self) -> usize {
        1 + usize::from(self.0 % 7)
    }
    fn write(self, bytes: &mut [u8]) {
        bytes[0] = self.0;
    }
    fn read(bytes: &[u8]) -> Self {
        Self(bytes[0])
    }
    fn due(self) -> u64 {
        self.0.into()
    }
}

const LIST: ListId = ListId(0);

fn lru<M: Meta>(capacity: u64) -> Lru<M> {
    let mut lru = Lru::new(Options { seed: 1, ..Options::default() });
    assert_eq!(lru.add_list(capacity), Some(LIST));
    lru
}

/// Stores a value of `length` zero bytes.
fn put(lru: &mut Lru<()>, key: u32, length: usize) {
    lru.insert(LIST, &key.to_le_bytes(), &vec![0; length].into(), (), |_| ()).unwrap();
}

#[derive(Clone, Debug)]
enum Step {
    Insert(u8, usize, u8),
    Get(u8),
    Remove(u8),
    Sweep(u8),
}

fn step() -> impl Strategy<Value = Step> {
    let length = prop_oneof![6 => 0..40usize, 3 => 4000..4100usize, 1 => 8100..30_000usize];
    prop_oneof![
        12 => (0..80u8, length, any::<u8>()).prop_map(|(k, n, due)| Step::Insert(k, n, due)),
        6 => (0..80u8).prop_map(Step::Get),
        3 => (0..80u8).prop_map(Step::Remove),
        1 => any::<u8>().prop_map(Step::Sweep),
    ]
}

proptest! {
    #![proptest_config(crate::seeded(200))]

    #[test]
    fn behaves_as_a_list_in_order_of_use(
        capacity in prop_oneof![0..600u64, 10_000..150_000u64],
        steps in prop::collection::vec(step(), 1..400),
    ) {
        let mut lru = lru::<Due>(capacity);
        // The entries of a second list share the pages, so removals in one list move the other's.
        let other = lru.add_list(20_000).unwrap();
        // This LRU stays empty, and only works out charges for the model.
        let sizes = self::lru::<Due>(0);
        let mut model: Vec<(u8, Bytes, Due)> = Vec::new();
        let used = |model: &[(u8, Bytes, Due)]| -> u64 {
            model.iter().map(|entry| sizes.charge(1, entry.1.len(), entry.2)).sum()
        };
        let own = |entry: Entry<Due>| (entry.key[0], entry.to_bytes(), entry.meta);
        for (step_number, step) in steps.into_iter().enumerate() {
            match step {
                Step::Insert(key, length, due) => {
                    let value: Bytes = (0..length).map(|n| (n + step_number) as u8).collect();
                    let _ = lru.insert(other, &[key / 2], &value, Due(due), |_| ());
                    let (mut evicted, mut expected) = (Vec::new(), Vec::new());
                    let result = lru.insert(LIST, &[key], &value, Due(due), |e| evicted.push(own(e)));
                    prop_assert_eq!(result.is_ok(), sizes.charge(1, length, Due(due)) <= capacity);
                    if result.is_ok() {
                        model.retain(|entry| entry.0 != key);
                        model.push((key, value, Due(due)));
                        while used(&model) > capacity {
                            expected.push(model.remove(0));
                        }
                    }
                    prop_assert_eq!(evicted, expected);
                }
                Step::Get(key) => {
                    let found = model.iter().position(|e| e.0 == key).map(|at| model.remove(at));
                    prop_assert_eq!(&lru.get(LIST, &[key]).map(own), &found);
                    model.extend(found);
                }
                Step::Remove(key) => {
                    if let Some(handle) = lru.find(LIST, &[key]) {
                        lru.remove(handle);
                    }
                    model.retain(|entry| entry.0 != key);
                }
                Step::Sweep(now) => {
                    while lru.sweep(now.into(), |entry| entry.meta.0 > now) {}
                    model.retain(|entry| entry.2.0 > now);
                }
            }
            prop_assert_eq!((lru.list(LIST).len(), lru.list(LIST).used()), (model.len(), used(&model)));
            let due_sum: u64 = model.iter().map(|entry| entry.2.due()).sum();
            let mean = due_sum.checked_div(model.len() as u64).unwrap_or(0);
            prop_assert_eq!(lru.list(LIST).timed(), (model.len(), mean));
        }
        let mut rest = Vec::new();
        while lru.evict(LIST, |entry| rest.push(own(entry))) {}
        prop_assert_eq!(rest, model);
        while lru.evict(other, |entry| assert_eq!(entry.list, other)) {}
        prop_assert_eq!((lru.slab.allocated(), lru.used(), lru.is_due(u64::MAX)), (0, 0, false));
    }
}

#[test]
fn pinned_entries_outlast_any_eviction_and_are_moved_about_like_others() {
    let mut lru = lru::<()>(20_000);
    let mut random = fastrand::Rng::with_seed(1);
    let mut pinned = HashSet::new();
    for _ in 0..10_000 {
        let key = [random.u8(..)];
        let value = vec![0; random.usize(..3) * 100].into();
        match random.u8(..10) {
            0 => {
                if let Some(handle) = lru.find(LIST, &key) {
                    lru.remove(handle);
                }
            }
            1..4 => {
                lru.get(LIST, &key);
                continue;
            }
            choice => {
                let on_evict = |evicted: Entry<()>| assert!(!pinned.contains(&[evicted.key[0]]));
                let handle = lru.insert(LIST, &key, &value, (), on_evict);
                if choice == 4 {
                    lru.pin(handle.unwrap());
                    pinned.insert(key);
                    continue;
                }
            }
        }
        pinned.remove(&key);
        let kept = Vec::from_iter(lru.pinned_in(LIST));
        assert_eq!(HashSet::from_iter(kept.iter().map(|entry| [entry.key[0]])), pinned);
        let bytes: u64 = kept.iter().map(|entry| lru.charge(1, entry.value().len(), ())).sum();
        assert_eq!((lru.pinned(), lru.list(LIST).pinned()), (bytes, bytes));
        assert_eq!(lru.oldest_first(LIST).count() + kept.len(), lru.list(LIST).len());
        assert!(lru.used() <= 20_000);
    }
}

#[test]
fn a_charge_is_the_entry_plus_a_small_overhead() {
    let lru = lru::<()>(0);
    for length in 0..20_000 {
        let (charge, payload) = (lru.charge(16, length, ()), 16 + length as u64);
        assert!((payload + 20..=payload + payload / 32 + 28).contains(&charge), "{length}");
    }
}

#[test]
fn scattered_survivors_keep_no_extra_pages_alive() {
    let mut lru = lru(1 << 30);
    (0..100_000).for_each(|key| put(&mut lru, key, 20));
    for key in (0..100_000u32).filter(|key| key % 100 != 0) {
        lru.remove(lru.find(LIST, &key.to_le_bytes()).unwrap());
    }
    assert_eq!(lru.list(LIST).len(), 1000);
    assert!(lru.slab.allocated() as u64 <= lru.used() + 16 * 1024);
    assert!(lru.list(LIST).buckets.len() < 1300);
}

#[test]
fn a_scan_sees_every_lasting_entry_while_the_table_grows_and_shrinks() {
    let mut lru = lru(1 << 30);
    (0..500).for_each(|key| put(&mut lru, key, 0));
    let mut seen = HashSet::new();
    let mut cursor = 0;
    for round in 0.. {
        cursor = lru.scan(LIST, cursor, |entry| seen.extend([read_u32(entry.key, 0)]));
        if cursor == 0 {
            break;
        }
        for key in 1000..3000u32 {
            match round % 40 {
                0 => put(&mut lru, key, 0),
                20 => lru.remove(lru.find(LIST, &key.to_le_bytes()).unwrap()),
                _ => break,
            }
        }
    }
    assert!((0..500).all(|key| seen.contains(&key)));
}

#[test]
fn marking_all_due_shows_the_sweep_every_entry() {
    let mut lru = lru(1 << 30);
    (0..5000).for_each(|key| put(&mut lru, key, 0));
    assert!(!lru.sweep(0, |_| false));
    lru.mark_all_due();
    while lru.sweep(0, |entry| read_u32(entry.key, 0).is_multiple_of(3)) {}
    assert_eq!(lru.list(LIST).len(), 1667);
}

#[test]
fn a_sweep_step_is_short_even_when_every_entry_is_dead() {
    let mut lru = lru(1 << 30);
    (0..50_000).for_each(|key| put(&mut lru, key, 0));
    lru.mark_all_due();
    assert!(lru.sweep(0, |_| false));
    assert_eq!(lru.list(LIST).len(), 50_000 - SWEEP_STEP);
    while lru.sweep(0, |_| false) {}
    assert!(lru.list(LIST).is_empty());
}

#[test]
fn usage_over_a_lowered_capacity_does_not_grow() {
    let mut lru = lru(10_000);
    (0..100).for_each(|key| put(&mut lru, key, 12));
    let used = lru.used();
    lru.set_capacity(LIST, 100);
    put(&mut lru, 100, 12);
    assert_eq!((lru.list(LIST).len(), lru.used()), (100, used));
}

#[test]
fn many_lists_with_many_sizes_waste_no_more_than_one() {
    let mut lru = lru(1 << 30);
    let lists: Vec<_> = std::iter::from_fn(|| lru.add_list(1 << 30)).collect();
    assert_eq!(lists.len(), MAX_LISTS - 1);
    let value = |n: usize| Bytes::from(vec![n as u8; n * 7919 % MAX_INLINE]);
    for n in 0..4000 {
        lru.insert(lists[n % lists.len()], &n.to_le_bytes(), &value(n), (), |_| ()).unwrap();
    }
    assert!((lru.slab.allocated() as u64) < lru.used() + (4 << 20));
    for n in 0..4000 {
        assert_eq!(lru.get(lists[n % lists.len()], &n.to_le_bytes()).unwrap().value(), value(n));
    }
}
