//! `link.proto` describes what the codec does: `protoc` reads our bytes, and we read its.

use bytes::Bytes;
use ringcache_common::ids::*;
use ringcache_common::key::Key;
use ringcache_common::link::*;
use std::fmt::Debug;
use std::io::Write;
use std::process::{Command, Stdio};
use std::time::Duration;

/// What `protoc` makes of a message in text form.
fn protoc(message: &str, text: &str) -> Bytes {
    let mut protoc = Command::new("protoc")
        .args([&format!("--encode=ringcache.link.v1.{message}"), "link.proto"])
        .current_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/../common"))
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    protoc.stdin.take().unwrap().write_all(text.as_bytes()).unwrap();
    let output = protoc.wait_with_output().unwrap();
    assert!(output.status.success(), "{text}");
    output.stdout.into()
}

#[track_caller]
fn assert_agree<M: Message + PartialEq + Debug>(name: &str, ours: M, text: &str) {
    let theirs = protoc(name, text);
    assert_eq!((Bytes::from(ours.encode()), M::decode(&theirs)), (theirs, Ok(ours)), "{text}");
}

const TTL: Option<Duration> = Some(Duration::from_millis(5));
const TERMS: Terms = Terms {
    ttl: TTL,
    grace: Duration::from_millis(6),
    budget: Some(7),
    flags: Flags::NONE,
    is_a_repeat: false,
};
const FLAGS: Flags = Flags { bits: 3, is_placeholder: true, ..Flags::NONE };
const TERMS_TEXT: &str = "ttl_ms: 5 grace_ms: 6 limit: 7";
const VALUE: Bytes = Bytes::from_static(b"v");

fn op(action: Action) -> Op {
    Op::new(GroupName::new("g"), Key::new("k").unwrap(), action)
}

fn set() -> Action {
    Action::Set {
        value: VALUE,
        terms: TERMS,
        keeps_ttl: false,
        condition: Condition::Matches(vec![Tag(1), Tag(2)]),
    }
}

fn increment() -> Action {
    Action::Increment { by: -3, digits: Digits::Loose, terms: TERMS, condition: Condition::Absent }
}

fn edit() -> Action {
    Action::Edit(Edit {
        steps: VALUE,
        terms: Terms { flags: Flags::of(EntryKind::SortedSet), is_a_repeat: true, ..TERMS },
        keeps_ttl: true,
        reply_limit: Some(9),
        max_size: 8,
        expects: Some(Expectation { digest: std::num::NonZeroU64::MIN, version: Timestamp(2) }),
        is_repeatable: false,
    })
}

#[test]
#[ignore = "needs protoc (Debian: protobuf-compiler)"]
fn every_step() {
    use ringcache_common::table::{Put, RankOf, Ranks, Sample, Scan, Step, Target, Values};
    let values =
        Values { from: "a".into(), below: "b".into(), is_reversed: true, skip: 1, limit: Some(0) };
    for (target, text) in [
        (
            Target::Put(Put { skips_new: true, ..Put::only_new(VALUE) }),
            "put { members: 'v' skips_new: true skips_lower: true skips_equal: true skips_higher: true }",
        ),
        (Target::Names(VALUE), "names: 'v'"),
        (Target::All(()), "all {}"),
        (
            Target::Ranks(Ranks { first: 1, last: -2, is_reversed: true }),
            "ranks { first: 1 last: -2 is_reversed: true }",
        ),
        (
            Target::Values(values),
            "values { from: 'a' below: 'b' is_reversed: true skip: 1 limit: 0 }",
        ),
        (
            Target::RankOf(RankOf { name: VALUE, is_reversed: true }),
            "rank_of { name: 'v' is_reversed: true }",
        ),
        (
            Target::Scan(Scan {
                cursor: 1,
                count: 2,
                whole_up_to_members: 3,
                whole_up_to_bytes: 4,
            }),
            "scan { cursor: 1 count: 2 whole_up_to_members: 3 whole_up_to_bytes: 4 }",
        ),
        (
            Target::Sample(Sample { count: 1, may_repeat: true, seed: 2 }),
            "sample { count: 1 may_repeat: true seed: 2 }",
        ),
    ] {
        let ours = Step::on(target).with_names().with_values().removing();
        let theirs = protoc(
            "Step",
            &format!("{text} returns_names: true returns_values: true removes: true"),
        );
        assert_eq!(
            Step::encode_all([&ours].into_iter()),
            [&[theirs.len() as u8], &theirs[..]].concat()
        );
    }
}

fn copy() -> Action {
    Action::PutCopy(EntryCopy {
        content: Content::Value(VALUE),
        tag: Tag(8),
        version: Timestamp(8),
        timestamp: Timestamp(9),
        terms: TERMS,
    })
}

#[test]
#[ignore = "needs protoc (Debian: protobuf-compiler)"]
fn every_op() {
    let cases = [
        (
            Action::Get { reply_limit: Some(70_000), counts_miss: true, wants_whole: true },
            "kind: GET limit: 70000 counts_miss: true wants_whole: true",
        ),
        (
            Action::Query(Query {
                kind: EntryKind::Set,
                steps: VALUE,
                reply_limit: Some(9),
                counts_miss: true,
            }),
            "kind: QUERY value: 'v' flags: 0x600000000 size: 9 counts_miss: true",
        ),
        (
            edit(),
            "kind: EDIT value: 'v' TERMS flags: 0xa00000000 keeps_ttl: true size: 9 max_size: 8 \
            tag: 1 version: 2 is_a_repeat: true",
        ),
        (
            Action::EditCopy(EditCopy {
                steps: VALUE,
                base: Timestamp(1),
                tag: Tag(2),
                version: Timestamp(3),
                terms: Terms { flags: Flags::HASH, ..TERMS },
                size: 4,
            }),
            "kind: EDIT_COPY value: 'v' order: 1 tag: 2 version: 3 TERMS flags: 0x200000000 size: 4",
        ),
        (set(), "kind: SET value: 'v' TERMS condition: MATCHES tags: [1, 2]"),
        (Action::Delete { condition: Condition::Present }, "kind: DELETE condition: PRESENT"),
        (increment(), "kind: INCREMENT delta: -3 TERMS condition: ABSENT"),
        (Action::MarkUsed, "kind: MARK_USED"),
        (Action::AskToLoad { term: Duration::from_secs(1) }, "kind: ASK_TO_LOAD ttl_ms: 1000"),
        (
            Action::Fill { permit: Permit(4), content: Content::Absence, terms: TERMS },
            "kind: FILL tag: 4 negative: true TERMS",
        ),
        (Action::GiveUpLoad { permit: Permit(4) }, "kind: GIVE_UP_LOAD tag: 4"),
        (Action::Fetch { reply_limit: 9 }, "kind: FETCH limit: 9"),
        (copy(), "kind: PUT_COPY value: 'v' tag: 8 order: 9 TERMS"),
        (Action::DropCopy { timestamp: Timestamp(9) }, "kind: DROP_COPY order: 9"),
        (
            Action::Set {
                value: VALUE,
                terms: Terms { flags: Flags::HASH, ..TERMS },
                keeps_ttl: false,
                condition: Condition::NoString,
            },
            "kind: SET value: 'v' TERMS flags: 0x200000000 condition: ABSENT strings_only: true",
        ),
        (
            Action::Delete { condition: Condition::AString },
            "kind: DELETE condition: PRESENT strings_only: true",
        ),
        (Action::Exists, "kind: EXISTS"),
        (
            Action::Lock(Lock { reply_limit: 9, is_spare: true, is_overdue: true }),
            "kind: LOCK size: 9 is_spare: true is_overdue: true lock: 1",
        ),
        (Action::Renew, "kind: RENEW lock: 1"),
        (Action::Release, "kind: RELEASE lock: 1"),
        (Action::Describe, "kind: GET omits_value: true"),
        (Action::GetAndDelete, "kind: GET_AND_DELETE"),
        (Action::GetAndExpire { terms: TERMS }, "kind: GET_AND_EXPIRE TERMS"),
        (
            Action::Expire {
                terms: TERMS,
                condition: Condition::Unchanged(Timestamp(4)),
                carried_version: Some(Timestamp(5)),
            },
            "kind: EXPIRE TERMS condition: UNCHANGED order: 5 version: 4",
        ),
        (
            Action::Set {
                value: VALUE,
                terms: Terms { flags: FLAGS, ..TERMS },
                keeps_ttl: true,
                condition: Condition::Always,
            },
            "kind: SET value: 'v' TERMS flags: 0x100000003 keeps_ttl: true",
        ),
        (
            Action::Increment {
                by: 1,
                digits: Digits::Canonical,
                terms: TERMS,
                condition: Condition::Always,
            },
            "kind: INCREMENT delta: 1 TERMS canonical: true",
        ),
    ];
    let head = BatchHead {
        epoch: Epoch(1),
        boot: BootId(2),
        router: RouterId(3),
        session: Session(4),
        link: 5,
        number: 6,
        clock: Timestamp(7),
        level: Level::Hashes,
        reply_limit: 8,
        is_ordered: true,
    };
    for (action, fields) in cases {
        let fields = fields.replace("TERMS", TERMS_TEXT);
        let text = format!(
            "epoch: 1 boot: 2 router: 3 session: 4 link: 5 number: 6 clock: 7 level: 3 room: 8 is_ordered: true
            shared_reads: [1, 1]
            ops {{ group: 'g' key: 'k' {fields} }}"
        );
        // Not byte for byte, since the ops come last in ours.
        let lock = fields.contains("lock:").then_some(LockId(std::num::NonZeroU64::MIN));
        let ours =
            Batch { head, ops: vec![Some(Op { lock, ..op(action) })], shared_reads: vec![0, 0] };
        let (encoded, theirs) = (Bytes::from(ours.encode()), protoc("Batch", &text));
        assert_eq!(
            (Batch::decode(&theirs), Batch::decode(&encoded), theirs.len()),
            (Ok(ours.clone()), Ok(ours), encoded.len()),
            "{text}"
        );
    }
}

#[test]
#[ignore = "needs protoc (Debian: protobuf-compiler)"]
fn every_outcome() {
    let (tag, timestamp) = (Tag(3), Timestamp(4));
    let entry = Entry { value: VALUE, tag, version: tag.timestamp(), ttl: TTL, flags: Flags::NONE };
    let (delete, fetch) =
        (Action::Delete { condition: Condition::Always }, Action::Fetch { reply_limit: 1 });
    let cases = [
        (Action::GET, Outcome::Found(entry.clone()), "code: OK value: 'v' tag: 3 ttl_ms: 5"),
        (
            Action::GET,
            Outcome::Expired { value: VALUE, tag, flags: Flags::NONE, ago: Duration::ZERO },
            "code: EXPIRED value: 'v' tag: 3",
        ),
        (Action::GET, Outcome::Miss, "code: MISS"),
        (
            Action::Describe,
            Outcome::Described((&entry).into()),
            "code: OK tag: 3 ttl_ms: 5 size: 1",
        ),
        (Action::GET, Outcome::KnownAbsent, "code: KNOWN_ABSENT"),
        (Action::GET, Outcome::OverReplyLimit { size: 6 }, "code: NEEDS_ROOM size: 6"),
        (Action::GET, Outcome::Again, "code: AGAIN"),
        (Action::GET, Outcome::Unsupported, "code: UNSUPPORTED"),
        (Action::GET, Outcome::PermitGranted(Permit(3)), "code: PERMIT_GRANTED tag: 3"),
        (Action::GET, Outcome::PermitHeld(Permit(3)), "code: PERMIT_HELD tag: 3"),
        (set(), Outcome::Stored { tag, ttl: TTL }, "code: OK tag: 3 ttl_ms: 5"),
        (set(), Outcome::ConditionFailed, "code: CONDITION_FAILED"),
        (set(), Outcome::OverMaxValue { limit: 6 }, "code: OVER_MAX_VALUE size: 6"),
        (set(), Outcome::OverCapacity { limit: 6 }, "code: OVER_CAPACITY size: 6"),
        (set(), Outcome::OverIndexShare { limit: 6 }, "code: OVER_INDEX_SHARE size: 6"),
        (
            increment(),
            Outcome::Counted { sum: -2, tag, ttl: None, flags: Flags::NONE },
            "code: OK value: '-2' tag: 3",
        ),
        (
            set(),
            Outcome::Changed(entry.clone()),
            "code: CONDITION_FAILED value: 'v' tag: 3 ttl_ms: 5 presence: VALUE",
        ),
        (
            Action::GetAndDelete,
            Outcome::Taken { entry: entry.clone(), timestamp },
            "code: OK value: 'v' tag: 3 ttl_ms: 5 order: 4 presence: VALUE",
        ),
        (
            edit(),
            Outcome::Edited(Edited { entry: entry.clone(), base: timestamp, size: 6 }),
            "code: EDITED value: 'v' tag: 3 ttl_ms: 5 order: 4 size: 6",
        ),
        (edit(), Outcome::OverResults { limit: 6 }, "code: OVER_RESULTS size: 6"),
        (copy(), Outcome::Early, "code: EARLY"),
        (
            Action::Lock(Lock::default()),
            Outcome::LockGrant(LockGrant { entry: Some(entry.clone()), size: 6, max_size: 4 }),
            "code: LOCK_GRANTED value: 'v' tag: 3 ttl_ms: 5 order: 4 size: 6 presence: VALUE",
        ),
        (
            Action::Lock(Lock::default()),
            Outcome::LockGrant(LockGrant { entry: None, size: 0, max_size: 4 }),
            "code: LOCK_GRANTED order: 4 presence: NO_VALUE",
        ),
        (set(), Outcome::Locked, "code: LOCKED"),
        (set(), Outcome::LockLost, "code: LOCK_LOST"),
        (increment(), Outcome::NotANumber, "code: NOT_A_NUMBER"),
        (increment(), Outcome::WrongKind, "code: WRONG_KIND"),
        (increment(), Outcome::Overflow, "code: OVERFLOW"),
        (delete.clone(), Outcome::Removed { timestamp, had_value: None }, "code: OK order: 4"),
        (
            delete,
            Outcome::Removed { timestamp, had_value: Some(true) },
            "code: OK order: 4 presence: VALUE",
        ),
        (
            set(),
            Outcome::NoValue { timestamp: Some(timestamp) },
            "code: CONDITION_FAILED order: 4 presence: NO_VALUE",
        ),
        (
            Action::GET,
            Outcome::Found(Entry { version: timestamp, flags: FLAGS, ..entry.clone() }),
            "code: OK value: 'v' tag: 3 ttl_ms: 5 flags: 0x100000003 version: 4",
        ),
        (
            fetch.clone(),
            Outcome::Fetched { entry: Some(entry), timestamp },
            "code: OK value: 'v' tag: 3 ttl_ms: 5 order: 4",
        ),
        (fetch, Outcome::Fetched { entry: None, timestamp }, "code: MISS order: 4"),
        (copy(), Outcome::Done, "code: OK"),
        (copy(), Outcome::Superseded, "code: SUPERSEDED"),
        (
            Action::Expire { terms: TERMS, condition: Condition::Always, carried_version: None },
            Outcome::ExpiryChanged { tag, ttl: None, version: Some(Timestamp(5)) },
            "code: OK tag: 3 order: 5",
        ),
        (copy(), Outcome::Overtaken, "code: OVERTAKEN"),
        (copy(), Outcome::Unsure, "code: UNSURE"),
    ];
    for (action, outcome, fields) in cases {
        let ours = Reply { clock: Timestamp(1), outcomes: vec![outcome], ..Reply::default() };
        let theirs = protoc("Reply", &format!("clock: 1 outcomes {{ {fields} }}"));
        assert_eq!(Reply::decode(&theirs, [&action].into_iter()).as_ref(), Ok(&ours));
        assert_eq!(ours.encode(0), theirs, "{fields}");
    }
    let repeat = Reply { clock: Timestamp(1), has_run_before: true, ..Reply::default() };
    let theirs = protoc("Reply", "clock: 1 has_run_before: true");
    assert_eq!(Reply::decode(&theirs, [&Action::GET].into_iter()).as_ref(), Ok(&repeat));
    assert_eq!(repeat.encode(0), theirs);
    let refusal = Reply { is_from_another_process: true, ..Reply::default() };
    let theirs = protoc("Reply", "is_from_another_process: true");
    assert_eq!(Reply::decode(&theirs, [&Action::GET].into_iter()).as_ref(), Ok(&refusal));
    assert_eq!(refusal.encode(0), theirs);
}

#[test]
#[ignore = "needs protoc (Debian: protobuf-compiler)"]
fn probes_and_scans() {
    let (group, ranges) = (GroupName::new("g"), || [(1, 2)].into_iter().collect());
    let assignment = Assignment {
        from: Epoch(4),
        view: VALUE,
        keep: ranges(),
        emptied: vec![group.clone()],
        reporters: vec![RouterId(5)],
        serial: Some(Serial(0)),
        rules: [(
            "g".into(),
            Rules { protects_indexes: true, index_keys: vec!["t*".into()], refill_window_ms: 8 },
        )]
        .into(),
        without_indexes: vec![group.clone()],
        lease_ms: 9,
        gained: ranges(),
        keeps_permits: true,
    };
    let control = Control {
        router: Some(RouterId(1)),
        epoch: Epoch(2),
        boot: Some(BootId(3)),
        assignment: Some(assignment),
        report: Some(Report::Known { keys: vec![6], groups: Vec::new() }),
        wants_stats: true,
        budgets: vec![GroupBudget { group: group.clone(), bytes: Some(7) }],
        level: Level::Full,
    };
    let text = "level: 1 router: 1 epoch: 2 boot: 3 report { missed: 6 } wants_stats: true budgets { group: 'g' bytes: 7 }
        assignment { from_epoch: 4 view: 'v' keep: [1, 2] emptied: 'g' reporters: 5 serial: 0
        rules { key: 'g' value { protects_indexes: true index_keys: 't*' refill_window_ms: 8 } }
        without_indexes: 'g' lease_ms: 9 gained: [1, 2] keeps_permits: true }";
    assert_agree("Control", control, text);
    let anything = Control { report: Some(Report::Anything), ..Control::default() };
    assert_agree("Control", anything, "report { anything: true }");
    let report = Some(Report::Known { keys: vec![6], groups: vec![group.clone()] });
    let text = "report { missed: 6 anything: true only_groups: 'g' }";
    assert_agree("Control", Control { report, ..Control::default() }, text);

    let stats = Stats {
        items: 1,
        used_bytes: 2,
        capacity_bytes: 3,
        hits: 4,
        misses: 5,
        evictions: 6,
        expired: 7,
        expiring: 8,
        time_left_ms: 9,
        shared_hits: 10,
        shared_misses: 11,
    };
    let status = Status {
        abandoned: vec![group.clone()],
        boot: BootId(1),
        epoch: Epoch(2),
        view: VALUE,
        awaits_reports: true,
        clock: Timestamp(3),
        previous_router: Some(RouterId(4)),
        is_in_use: true,
        level: Level::Full,
        is_forgetting: true,
        resumes: Some(BootId(5)),
        stats: Some(stats),
        groups: [("g".into(), stats)].into(),
        uptime_ms: Some(7),
        sizing: Some(Sizing {
            reads: 1,
            hits: 2,
            sampled_reads: 3,
            lost_at_half: 4,
            gained_at_twice: 5,
            gained_at_four_times: 6,
        }),
    };
    let stats =
        "{ items: 1 used_bytes: 2 capacity_bytes: 3 hits: 4 misses: 5 evictions: 6 expired: 7
        expiring: 8 time_left_ms: 9 shared_hits: 10 shared_misses: 11 }";
    let text = format!(
        "product: 'ringcache-node' boot: 1 epoch: 2 view: 'v' awaits_reports: true clock: 3 previous_router: 4
        is_in_use: true level: 1 is_forgetting: true resumes: 5 abandoned: 'g' stats {stats} groups {{ key: 'g' value {stats} }}
        uptime_ms: 7 sizing {{ reads: 1 hits: 2 sampled_reads: 3 lost_at_half: 4 gained_at_twice: 5 gained_at_four_times: 6 }}"
    );
    assert_agree("Status", status, &text);

    let cursor = Cursor { group, position: 4 };
    let scan = Scan {
        epoch: Epoch(1),
        boot: BootId(2),
        clock: Timestamp(3),
        ranges: ranges(),
        cursor: cursor.clone(),
        level: Level::Full,
    };
    let list = ListKeys {
        epoch: Epoch(1),
        boot: BootId(2),
        cursor: cursor.clone(),
        count: 5,
        kind: Some(EntryKind::Hash),
        least_size: Some(0),
    };
    assert_agree(
        "ListKeys",
        list,
        "epoch: 1 boot: 2 cursor { group: 'g' position: 4 } count: 5 kind: 2 least_size: 0",
    );
    let keys = KeyList { keys: vec![Key::new("k").unwrap()], sizes: vec![7], next: Some(6) };
    assert_agree("KeyList", Some(keys), "accepted: true keys: 'k' next: 6 sizes: 7");
    assert_agree(
        "Scan",
        scan,
        "level: 1 epoch: 1 boot: 2 clock: 3 ranges: [1, 2] cursor { group: 'g' position: 4 }",
    );
    let text = format!(
        "accepted: true client_work: 5 millionths_done: 7 next {{ group: 'g' position: 4 }}
        copies {{ kind: PUT_COPY group: 'g' key: 'k' value: 'v' tag: 8 order: 9 {TERMS_TEXT} }}"
    );
    let chunk =
        Chunk { copies: vec![op(copy())], next: Some(cursor), client_work: 5, millionths_done: 7 };
    assert_agree("Chunk", Some(chunk), &text);
}
