use super::*;
use ringcache_common::command::{Ttl, Write};
use ringcache_common::ids::{BootId, Tag, Timestamp};
use ringcache_common::key::Key;
use ringcache_common::link::{
    Action, Condition, Content, EditCopy, EntryCopy, EntryKind, Flags, LOCK_TERM, Level, Lock,
    LockId, Outcome, Rules, Terms,
};
use ringcache_common::ranges::Ranges;
use ringcache_common::table::{Member, Put, Results, Step, Table, Target, Undo, pack};

const LOCK: Action = Action::Lock(Lock { reply_limit: 100, is_spare: false, is_overdue: false });

/// A store, with a clock that the test advances and an assignment that keeps the whole ring.
struct Fixture {
    store: Store,
    now: Now,
    assignment: Assignment,
}

impl Fixture {
    fn new(protects_indexes: bool) -> Self {
        let settings =
            Settings { capacity: 1 << 20, max_value: 1 << 10, boot: BootId(1), hash_seed: 1 };
        let mut store = Store::new(settings);
        let now = Now { ms: 0, wall_ns: 0 };
        let rules = [("default".into(), Rules { protects_indexes, ..Rules::default() })].into();
        let assignment = Assignment { rules, keep: Ranges::all(), ..Assignment::default() };
        store.replace_rules(&assignment, false, now);
        Self { store, now, assignment }
    }

    /// Runs `action` on `key` under the lock whose id is `lock`, or under no lock if `lock` is 0.
    fn run_on(&mut self, key: String, lock: u64, action: Action) -> Outcome {
        let lock = std::num::NonZeroU64::new(lock).map(LockId);
        let op = Op { group: GroupName::default(), key: Key::new(key).unwrap(), action, lock };
        self.store.run(
            &op,
            Caller { via: Via::Router, level: Level::LATEST, reply_limit: 100 },
            self.now,
        )
    }

    /// Runs `action` on the key `k`. See [`Self::run_on`].
    fn run(&mut self, lock: u64, action: Action) -> Outcome {
        self.run_on("k".into(), lock, action)
    }

    /// Asks for a lock on the key `k` with the id `number`, and returns whether it was granted.
    fn lock(&mut self, number: u64) -> bool {
        matches!(self.run(number, LOCK), Outcome::LockGrant(_))
    }

    /// Takes a new assignment that empties `group`.
    fn flush(&mut self, group: &str) {
        self.store.begin_generation(&self.assignment);
        self.store.forget(Forget::groups(&[GroupName::new(group)]), self.now);
    }

    fn let_locks_lapse(&mut self) {
        self.now.ms += LOCK_TERM.as_millis() as u64;
    }
}

fn set() -> Action {
    Write::set("1".into(), Ttl::Unlimited).into_action(Condition::Always, |_| Terms::default())
}

fn copy(value: &'static str, version: u64, timestamp: u64) -> Action {
    Action::PutCopy(EntryCopy {
        content: Content::Value(value.into()),
        tag: Tag(version),
        version: Timestamp(version),
        timestamp: Timestamp(timestamp),
        terms: Terms::default(),
    })
}

#[test]
fn an_index_outlasts_more_flushes_of_other_groups_than_one_sweep_can_remember() {
    let mut fixture = Fixture::new(true);
    fixture.run(0, set());
    for other in 0..1000 {
        fixture.flush(&format!("other-{other}"));
    }
    assert_eq!(fixture.run(0, Action::Exists), Outcome::Done);
}

#[test]
fn an_index_outlasts_those_flushes_also_if_writes_have_done_the_sweeping() {
    let mut fixture = Fixture::new(true);
    fixture.run(0, set());
    for other in 0..1000 {
        fixture.flush(&format!("other-{other}"));
        while fixture.store.sweep_page(fixture.now) {}
    }
    assert_eq!(fixture.run(0, Action::Exists), Outcome::Done);
}

#[test]
fn a_group_that_was_replaced_while_empty_takes_no_copy_older_than_its_expired_entry() {
    let mut fixture = Fixture::new(false);
    let mut run_in = |group: &str, action: Action, ms: u64| {
        let op = Op::new(GroupName::new(group), Key::new("k").unwrap(), action);
        let caller = Caller { via: Via::Router, level: Level::LATEST, reply_limit: 100 };
        fixture.store.run(&op, caller, Now { ms, wall_ns: 0 })
    };
    let Action::PutCopy(mut expiring) = copy("new", 2000, 2000) else { unreachable!() };
    expiring.terms.ttl = Some(std::time::Duration::from_millis(1));
    run_in("a", Action::PutCopy(expiring), 0);
    assert_eq!(run_in("a", Action::GET, 5), Outcome::Miss);
    for other in 0..1000 {
        run_in(&format!("other-{other}"), Action::GET, 5);
    }
    assert_eq!(run_in("a", copy("old", 1000, 1000), 5), Outcome::Unsure);
}

#[test]
fn a_copy_that_was_fetched_late_does_not_replace_a_later_version() {
    let mut fixture = Fixture::new(false);
    fixture.run(0, copy("new", 2000, 2000));
    assert_eq!(fixture.run(0, copy("old", 1000, 3000)), Outcome::Superseded);
    assert_eq!(fixture.run(0, Action::GET).into_entry().unwrap().unwrap().value, "new");
}

#[test]
fn a_copy_that_was_fetched_late_does_not_undo_a_delete_that_is_later_than_its_version() {
    let mut fixture = Fixture::new(false);
    fixture.run(0, Action::DropCopy { timestamp: Timestamp(7000) });
    assert_eq!(fixture.run(0, copy("old", 5000, 9000)), Outcome::Unsure);
    assert_eq!(fixture.run(0, Action::Exists), Outcome::Miss);
    assert!(fixture.run(0, copy("new", 8000, 9000)).is_written());
}

/// The copies of two edits of a set, which make the versions 1000 and 2000.
fn two_edits() -> (Action, Action) {
    let mut table = Table::new(EntryKind::Set.sorting());
    let mut add_member = |base: u64, version: u64| {
        let members = pack([Member::named(version.to_string().as_bytes())].into_iter()).into();
        let step = Step::on(Target::Put(Put::only_new(members)));
        table.run(&step, &mut Results::with_limit(0), &mut Undo::default());
        Action::EditCopy(EditCopy {
            steps: Step::encode_all([&step].into_iter()),
            base: Timestamp(base),
            tag: Tag(version),
            version: Timestamp(version),
            terms: Terms { flags: Flags::of(EntryKind::Set), ..Terms::default() },
            size: table.size() as u32,
        })
    };
    (add_member(0, 1000), add_member(1000, 2000))
}

#[test]
fn an_early_edit_is_acknowledged_if_a_whole_copy_has_included_it_before_the_nodes_own_write() {
    for (version_of_whole_copy, expected) in [(1500, Outcome::Overtaken), (2000, Outcome::Done)] {
        let (_, second) = two_edits();
        let mut fixture = Fixture::new(false);
        assert_eq!(fixture.run(0, second.clone()), Outcome::Early);
        fixture.run(0, copy("whole", version_of_whole_copy, 3000));
        assert!(fixture.run(0, set()).is_written());
        assert_eq!(fixture.run(0, second), expected);
    }
}

/// An update's change of expiry, which has turned version 1000 into 2000 at the former primary.
fn carried_expiry() -> Action {
    let terms = Terms { ttl: Some(LOCK_TERM), ..Terms::default() };
    Action::Expire {
        terms,
        condition: Condition::Unchanged(Timestamp(1000)),
        carried_version: Some(Timestamp(2000)),
    }
}

#[test]
fn a_carried_expiry_does_not_overtake_a_later_write_of_the_former_primary() {
    let mut fixture = Fixture::new(false);
    fixture.run(0, copy("5", 1000, 5000));
    let changed = Outcome::ExpiryChanged {
        tag: Tag(1000),
        ttl: Some(LOCK_TERM),
        version: Some(Timestamp(2000)),
    };
    assert_eq!(fixture.run(0, carried_expiry()), changed);
    let stored = Outcome::Stored { tag: Tag(3000), ttl: None };
    assert_eq!(fixture.run(0, copy("6", 3000, 3000)), stored);
}

#[test]
fn a_carried_expiry_is_superseded_by_a_later_copy_and_overtaken_by_the_nodes_own_write() {
    let mut fixture = Fixture::new(false);
    fixture.run(0, copy("6", 3000, 3000));
    assert_eq!(fixture.run(0, carried_expiry()), Outcome::Superseded);
    fixture.run(0, set());
    assert_eq!(fixture.run(0, carried_expiry()), Outcome::Overtaken);
}

#[test]
fn an_early_edit_that_has_run_is_acknowledged_although_the_node_has_written_since() {
    let (first, second) = two_edits();
    let mut fixture = Fixture::new(false);
    assert_eq!(fixture.run(0, second.clone()), Outcome::Early);
    assert_eq!(fixture.run(0, first.clone()), Outcome::Done);
    assert!(fixture.run(0, set()).is_written());
    assert_eq!(
        [fixture.run(0, second), fixture.run(0, first)],
        [Outcome::Done, Outcome::Overtaken]
    );
}

#[test]
fn a_lock_keeps_other_ops_off_until_its_one_write_its_release_or_its_lapse() {
    let mut fixture = Fixture::new(false);
    assert!(fixture.lock(1));
    for (lock, action) in [(0, Action::GET), (0, set()), (0, copy("v", 9, 9)), (2, LOCK)] {
        assert_eq!(fixture.run(lock, action), Outcome::Locked);
    }
    fixture.run(2, Action::Release);
    assert_eq!(
        [fixture.run(2, set()), fixture.run(1, Action::GET)],
        [Outcome::LockLost, Outcome::Miss]
    );
    assert!(fixture.run(1, set()).is_written());
    assert_eq!(fixture.run(1, set()), Outcome::LockLost);

    assert!(fixture.lock(2));
    fixture.run(2, Action::Release);
    assert!(fixture.lock(3));
    fixture.let_locks_lapse();
    assert_eq!(fixture.run(3, set()), Outcome::LockLost);
    assert!(fixture.run(0, set()).is_written());
}

#[test]
fn a_renewal_extends_a_lock_but_does_not_revive_an_ended_lock() {
    let mut fixture = Fixture::new(false);
    assert!(fixture.lock(1));
    for _ in 0..3 {
        fixture.now.ms += 1000;
        assert_eq!(fixture.run(1, Action::Renew), Outcome::Done);
    }
    assert!(fixture.run(1, set()).is_written());
    assert_eq!(
        [fixture.run(1, Action::Renew), fixture.run(0, Action::Exists)],
        [Outcome::LockLost, Outcome::Done]
    );
}

#[test]
fn after_a_long_lock_the_ops_that_have_waited_go_first() {
    let mut fixture = Fixture::new(false);
    let overdue = Action::Lock(Lock { is_overdue: true, ..Lock::default() });
    fixture.now.ms = 1;
    assert!(fixture.lock(1) && fixture.run(0, Action::GET) == Outcome::Locked);
    fixture.now.ms += 200;
    fixture.run(1, Action::Release);
    assert_eq!(
        [fixture.run(2, overdue.clone()), fixture.run(0, Action::GET)],
        [Outcome::Locked, Outcome::Miss]
    );
    fixture.now.ms += 12;
    assert!(!fixture.lock(3) && matches!(fixture.run(2, overdue), Outcome::LockGrant(_)));
    fixture.run(2, Action::Release);
    fixture.now.ms += 12;
    assert!(fixture.lock(3));
}

#[test]
fn copies_pass_a_spare_lock_and_a_forgotten_key_takes_no_write_under_its_lock() {
    let mut fixture = Fixture::new(false);
    fixture.run(1, Action::Lock(Lock { is_spare: true, ..Lock::default() }));
    assert!(fixture.run(0, copy("v", 9, 9)).is_written());
    assert_eq!(fixture.run(0, Action::GET), Outcome::Locked);
    fixture.store.forget(Forget::Outside(Ranges::default()), fixture.now);
    assert_eq!(fixture.run(1, set()), Outcome::LockLost);
}

#[test]
fn in_a_protected_group_a_lapsed_lock_blocks_its_key_until_the_group_is_emptied() {
    let mut fixture = Fixture::new(true);
    assert!(fixture.lock(1));
    assert_eq!(fixture.store.groups_with_abandoned_locks(fixture.now), []);
    fixture.let_locks_lapse();
    while fixture.store.sweep(fixture.now) {}
    assert_eq!(
        [fixture.run(0, Action::GET), fixture.run(1, set())],
        [Outcome::Locked, Outcome::LockLost]
    );
    let abandoned = fixture.store.groups_with_abandoned_locks(fixture.now);
    assert_eq!(abandoned, [GroupName::default()]);
    fixture.store.forget(Forget::groups(&abandoned), fixture.now);
    assert_eq!(fixture.run(0, Action::GET), Outcome::Miss);
}

#[test]
fn the_number_of_locks_is_bounded_and_the_sweep_frees_lapsed_locks() {
    let mut fixture = Fixture::new(false);
    let is_granted =
        |n: &u32| matches!(fixture.run_on(n.to_string(), 1, LOCK), Outcome::LockGrant(_));
    assert_eq!((0..200_000).take_while(is_granted).count(), 114_688);
    fixture.let_locks_lapse();
    while fixture.store.sweep(fixture.now) {}
    assert!(fixture.lock(2));
}
