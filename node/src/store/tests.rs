use super::*;
use ringcache_common::command::{Ttl, Write};
use ringcache_common::ids::{BootId, Tag, Timestamp};
use ringcache_common::key::Key;
use ringcache_common::link::{
    Action, Condition, Content, LOCK_TERM, Level, Lock, LockId, Outcome, Replica, Rules, Terms,
};
use ringcache_common::ranges::Ranges;

const LOCK: Action = Action::Lock(Lock { room: 100, is_spare: false, is_overdue: false });

/// A store, and its clock.
struct Bench {
    store: Store,
    now: Now,
    assignment: Assignment,
}

impl Bench {
    fn new(protects_indexes: bool) -> Self {
        let settings =
            Settings { capacity: 1 << 20, max_value: 1 << 10, boot: BootId(1), hash_seed: 1 };
        let (mut store, now) = (Store::new(settings), Now { ms: 0, wall_ns: 0 });
        let rules = [("default".into(), Rules { protects_indexes, ..Rules::default() })].into();
        let assignment = Assignment { rules, keep: Ranges::all(), ..Assignment::default() };
        store.take_rules(&assignment, false, now);
        Self { store, now, assignment }
    }

    /// Runs `action` on `key`, under the hold with this number unless that is 0.
    fn run_on(&mut self, key: String, lock: u64, action: Action) -> Outcome {
        let lock = std::num::NonZeroU64::new(lock).map(LockId);
        let op = Op { group: GroupName::default(), key: Key::new(key).unwrap(), action, lock };
        self.store.run(&op, Caller { via: Via::Router, level: Level::LATEST, room: 100 }, self.now)
    }

    fn run(&mut self, lock: u64, action: Action) -> Outcome {
        self.run_on("k".into(), lock, action)
    }

    fn lock(&mut self, number: u64) -> bool {
        matches!(self.run(number, LOCK), Outcome::LockGrant(_))
    }

    fn let_locks_lapse(&mut self) {
        self.now.ms += LOCK_TERM.as_millis() as u64;
    }
}

fn set() -> Action {
    Write::set("1".into(), Ttl::Unlimited).into_action(Condition::Always, |_| Terms::default())
}

fn copy(value: &'static str, version: u64, timestamp: u64) -> Action {
    let (content, terms) = (Content::Value(value.into()), Terms::default());
    Action::PutCopy(Replica {
        content,
        tag: Tag(version),
        version: Timestamp(version),
        timestamp: Timestamp(timestamp),
        terms,
    })
}

#[test]
fn an_index_outlasts_more_flushes_of_other_groups_than_one_sweep_can_remember() {
    let mut bench = Bench::new(true);
    bench.run(0, set());
    for other in 0..1000 {
        bench.store.begin_generation(&bench.assignment);
        bench.store.forget(Forget::groups(&[GroupName::new(&format!("other-{other}"))]), bench.now);
    }
    assert_eq!(bench.run(0, Action::Exists), Outcome::Done);
}

#[test]
fn a_copy_that_was_fetched_late_does_not_replace_a_later_version() {
    let mut bench = Bench::new(false);
    bench.run(0, copy("new", 2000, 2000));
    assert_eq!(bench.run(0, copy("old", 1000, 3000)), Outcome::Superseded);
    assert_eq!(bench.run(0, Action::GET).into_entry().unwrap().unwrap().value, "new");
}

#[test]
fn a_hold_keeps_other_ops_off_until_its_one_write_its_release_or_its_lapse() {
    let mut bench = Bench::new(false);
    assert!(bench.lock(1));
    for (lock, action) in [(0, Action::GET), (0, set()), (0, copy("v", 9, 9)), (2, LOCK)] {
        assert_eq!(bench.run(lock, action), Outcome::Locked);
    }
    bench.run(2, Action::Release);
    assert_eq!(
        [bench.run(2, set()), bench.run(1, Action::GET)],
        [Outcome::LockLost, Outcome::Miss]
    );
    assert!(bench.run(1, set()).is_written());
    assert_eq!(bench.run(1, set()), Outcome::LockLost);

    assert!(bench.lock(2));
    bench.run(2, Action::Release);
    assert!(bench.lock(3));
    bench.let_locks_lapse();
    assert_eq!(bench.run(3, set()), Outcome::LockLost);
    assert!(bench.run(0, set()).is_written());
}

#[test]
fn a_renewal_extends_a_hold_and_takes_none_that_has_ended() {
    let mut bench = Bench::new(false);
    assert!(bench.lock(1));
    for _ in 0..3 {
        bench.now.ms += 1000;
        assert_eq!(bench.run(1, Action::Renew), Outcome::Done);
    }
    assert!(bench.run(1, set()).is_written());
    assert_eq!(
        [bench.run(1, Action::Renew), bench.run(0, Action::Exists)],
        [Outcome::LockLost, Outcome::Done]
    );
}

#[test]
fn after_a_long_hold_the_ops_that_have_waited_go_first() {
    let mut bench = Bench::new(false);
    let overdue = Action::Lock(Lock { is_overdue: true, ..Lock::default() });
    bench.now.ms = 1;
    assert!(bench.lock(1) && bench.run(0, Action::GET) == Outcome::Locked);
    bench.now.ms += 200;
    bench.run(1, Action::Release);
    assert_eq!(
        [bench.run(2, overdue.clone()), bench.run(0, Action::GET)],
        [Outcome::Locked, Outcome::Miss]
    );
    bench.now.ms += 12;
    assert!(!bench.lock(3) && matches!(bench.run(2, overdue), Outcome::LockGrant(_)));
    bench.run(2, Action::Release);
    bench.now.ms += 12;
    assert!(bench.lock(3));
}

#[test]
fn copies_pass_a_spare_hold_and_a_forgotten_key_takes_no_write_under_its_hold() {
    let mut bench = Bench::new(false);
    bench.run(1, Action::Lock(Lock { is_spare: true, ..Lock::default() }));
    assert!(bench.run(0, copy("v", 9, 9)).is_written());
    assert_eq!(bench.run(0, Action::GET), Outcome::Locked);
    bench.store.forget(Forget::Outside(Ranges::default()), bench.now);
    assert_eq!(bench.run(1, set()), Outcome::LockLost);
}

#[test]
fn in_a_protected_group_a_lapsed_hold_blocks_its_key_until_the_group_is_emptied() {
    let mut bench = Bench::new(true);
    assert!(bench.lock(1));
    assert_eq!(bench.store.groups_with_abandoned_locks(bench.now), []);
    bench.let_locks_lapse();
    while bench.store.sweep(bench.now) {}
    assert_eq!(
        [bench.run(0, Action::GET), bench.run(1, set())],
        [Outcome::Locked, Outcome::LockLost]
    );
    let abandoned = bench.store.groups_with_abandoned_locks(bench.now);
    assert_eq!(abandoned, [GroupName::default()]);
    bench.store.forget(Forget::groups(&abandoned), bench.now);
    assert_eq!(bench.run(0, Action::GET), Outcome::Miss);
}

#[test]
fn the_number_of_holds_is_bounded_and_lapsed_ones_give_way() {
    let mut bench = Bench::new(false);
    let is_granted =
        |n: &u32| matches!(bench.run_on(n.to_string(), 1, LOCK), Outcome::LockGrant(_));
    assert_eq!((0..200_000).take_while(is_granted).count(), 114_688);
    bench.let_locks_lapse();
    while bench.store.sweep(bench.now) {}
    assert!(bench.lock(2));
}
