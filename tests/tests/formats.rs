//! The formats that later releases must keep reading. Add to these; never change them.

use ringcache_common::ids::{BootId, Tag, Timestamp};
use ringcache_common::key::Key;
use ringcache_common::link::{
    Action, Entry, EntryKind, Flags, GroupName, Message, Op, Outcome, Route, Status,
};
use ringcache_node::{Circumstances, Node, Now, Settings, Unusable};
use ringcache_router::cluster::view::View;
use std::time::Duration;

#[test]
fn a_view_of_format_1_opens_whole() {
    let stored = include_str!("../formats/view-1.json").trim_end();
    assert_eq!(View::decode(stored.as_bytes()).unwrap().encode(), stored.as_bytes());
    let newer = stored.replace("\"format\":1", "\"format\":4");
    assert!(View::decode(newer.as_bytes()).unwrap_err().contains("format 4"));
}

#[test]
fn a_strict_view_of_format_2_opens_whole() {
    let stored = include_str!("../formats/view-2.json").trim_end();
    let view = View::decode(stored.as_bytes()).unwrap();
    assert_eq!(
        (view.strict, view.former_weight("gone"), &view.encode()[..]),
        (true, 3, stored.as_bytes())
    );
}

#[test]
fn a_view_of_format_3_opens_with_its_rules_and_losses() {
    let stored = include_str!("../formats/view-3.json").trim_end();
    let view = View::decode(stored.as_bytes()).unwrap();
    assert_eq!(view.encode(), stored.as_bytes());
    assert_eq!(
        (&view.rules["pages"].index_keys[..], view.spare_copies),
        (&["gen:*".into()][..], 1)
    );
    assert_eq!(view.losses["pages"].loss.kind.name(), "node_lost");
    let later = View::decode(stored.replace("node_lost", "something_new").as_bytes()).unwrap();
    assert_eq!(later.losses["pages"].loss.kind.name(), "other");
}

// Protobuf by hand, so that renumbering a field in the code cannot go unnoticed.
fn small(field: u8, value: u8) -> Vec<u8> {
    vec![field << 3, value]
}

fn fixed(field: u8, value: u64) -> Vec<u8> {
    [&[field << 3 | 1], &value.to_le_bytes()[..]].concat()
}

fn bytes(field: u8, value: impl AsRef<[u8]>) -> Vec<u8> {
    [&[field << 3 | 2, value.as_ref().len() as u8], value.as_ref()].concat()
}

fn nested(field: u8, fields: &[Vec<u8>]) -> Vec<u8> {
    bytes(field, fields.concat())
}

#[test]
fn a_node_speaks_version_1_of_the_link_protocol() {
    assert_eq!(
        Route::ALL.map(Route::path),
        ["/link/v1/batch", "/link/v1/control", "/link/v1/scan", "/link/v1/keys"]
    );
    let node =
        Node::new(Settings { capacity: 1000, max_value: 100, boot: BootId(7), hash_seed: 1 });
    let call = |route, fields: &[Vec<u8>]| {
        node.handle(route, &fields.concat().into(), Now { ms: 0, wall_ns: 50 }).unwrap()
    };
    let whole_ring = [[0; 4], [255; 4]].concat();

    let assignment =
        nested(4, &[bytes(2, "view"), bytes(3, &whole_ring), bytes(5, 9u64.to_le_bytes())]);
    let status = call(Route::Control, &[fixed(1, 8), fixed(2, 3), fixed(3, 7), assignment]);
    assert_eq!(
        status,
        [bytes(1, "ringcache-node"), fixed(2, 7), fixed(3, 3), small(5, 1)].concat()
    );
    let status =
        call(Route::Control, &[fixed(1, 9), fixed(2, 3), fixed(3, 7), nested(5, &[small(2, 1)])]);
    assert_eq!(
        status,
        [bytes(1, "ringcache-node"), fixed(2, 7), fixed(3, 3), fixed(7, 8), small(10, 1)].concat()
    );

    let op = |kind, rest: &[Vec<u8>]| {
        nested(8, &[small(1, kind), bytes(2, "g"), bytes(3, "k"), rest.concat()])
    };
    let outcome = |code, rest: &[Vec<u8>]| nested(2, &[small(1, code), rest.concat()]);
    let exchanges = [
        (op(0, &[]), outcome(2, &[])),
        (
            op(1, &[bytes(4, "4"), small(5, 90), small(8, 1)]),
            outcome(1, &[fixed(3, 61), small(4, 90)]),
        ),
        (op(3, &[small(10, 2)]), outcome(1, &[bytes(2, "5"), fixed(3, 62), small(4, 90)])),
        (op(2, &[small(8, 3), bytes(9, 61u64.to_le_bytes())]), outcome(6, &[])),
        (op(2, &[]), outcome(1, &[fixed(5, 63)])),
        (op(9, &[fixed(11, 62), fixed(12, 62)]), outcome(13, &[])),
        (op(5, &[small(5, 90)]), outcome(11, &[fixed(3, 64)])),
        (
            op(6, &[bytes(4, "v"), small(5, 90), small(6, 9), small(7, 99), fixed(11, 64)]),
            outcome(1, &[fixed(3, 65), small(4, 90)]),
        ),
        (op(99, &[]), nested(2, &[])),
    ];
    let (ops, outcomes): (Vec<_>, Vec<_>) = exchanges.into_iter().unzip();
    let reply = call(
        Route::Batch,
        &[fixed(1, 3), fixed(2, 7), fixed(3, 9), small(6, 1), fixed(7, 60), ops.concat()],
    );
    assert_eq!(reply, [fixed(1, 65), outcomes.concat()].concat());

    let scanned = call(
        Route::Scan,
        &[fixed(1, 3), fixed(2, 7), bytes(4, &whole_ring), nested(5, &[bytes(1, "g")])],
    );
    let copy = [
        small(1, 9),
        bytes(2, "g"),
        bytes(3, "k"),
        bytes(4, "v"),
        small(5, 90),
        small(6, 9),
        small(7, 99),
        fixed(11, 65),
        fixed(12, 66),
    ];
    // The last field is the count of the ops above. A router that does not know it skips it.
    assert_eq!(scanned, [small(1, 1), nested(2, &copy), small(4, 9)].concat());
    assert_eq!(Status::decode(&call(Route::Control, &[]).into()).unwrap().view, "view");
}

const STATE: &[u8] = include_bytes!("../formats/state-1.bin");
const WRITTEN: Circumstances = Circumstances {
    inode: 1,
    created_ns: 2,
    wall_ms: 1_000_000,
    machine_boot: 3,
    since_boot_ms: 4000,
};

fn resume(state: &[u8], read: Circumstances) -> Result<Node, Unusable> {
    let settings = Settings { capacity: 1000, max_value: 100, boot: BootId(8), hash_seed: 1 };
    Node::resume(settings, state, &read, Now { ms: 1 << 32, wall_ns: 0 })
}

/// What a read of `k` in the group `g` finds, so many milliseconds after `node` has started.
fn read(node: &Node, later_ms: u64) -> Outcome {
    let op = Op::new(GroupName::new("g"), Key::new("k").unwrap(), Action::GET);
    node.run_direct(op, Now { ms: (1 << 32) + later_ms, wall_ns: 0 })
}

#[test]
fn a_state_file_of_format_1_opens_whole() {
    let (node, now) = (resume(STATE, WRITTEN).unwrap(), Now { ms: 1 << 32, wall_ns: 0 });
    let mut again = Vec::new();
    assert_eq!(node.stop().save(&mut again, WRITTEN, now).unwrap(), 4);
    // All of it but the number of the format and the checksum.
    assert_eq!(again[20..again.len() - 4], STATE[20..STATE.len() - 4]);
    let status =
        Status::decode(&node.handle(Route::Control, &Default::default(), now).unwrap().into())
            .unwrap();
    assert_eq!(
        (status.resumes, status.epoch.0, status.clock.0, &status.view[..]),
        (Some(BootId(7)), 5, 99, &b"view"[..])
    );
    let (ttl, flags) = (Some(Duration::from_secs(60)), 9.into());
    assert_eq!(
        read(&node, 0),
        Outcome::Found(Entry {
            value: "value".into(),
            tag: Tag(11),
            version: Timestamp(12),
            ttl,
            flags
        })
    );
}

#[test]
fn a_state_file_of_format_2_opens_with_its_hash_and_is_written_alike() {
    let stored = include_bytes!("../formats/state-2.bin");
    let (node, mut again) = (resume(stored, WRITTEN).unwrap(), Vec::new());
    node.stop().save(&mut again, WRITTEN, Now { ms: 1 << 32, wall_ns: 0 }).unwrap();
    assert_eq!(again, stored);
    let Outcome::Found(Entry { value, flags, .. }) = read(&node, 0) else { panic!("it is lost") };
    assert_eq!((&value[..], flags), (&b"\x01\x01f\x01v"[..], Flags::HASH));
}

#[test]
fn a_state_file_of_format_3_opens_with_its_index_and_its_sets_and_is_written_alike() {
    let stored = include_bytes!("../formats/state-3.bin");
    let (node, mut again) = (resume(stored, WRITTEN).unwrap(), Vec::new());
    node.stop().save(&mut again, WRITTEN, Now { ms: 1 << 32, wall_ns: 0 }).unwrap();
    assert_eq!(again, stored);
    assert!(matches!(read(&node, 0), Outcome::Found(_)));
    for (key, kind) in [("s", EntryKind::Set), ("z", EntryKind::SortedSet)] {
        let op = Op::new(GroupName::new("g"), Key::new(key).unwrap(), Action::GET);
        let found = node.run_direct(op, Now { ms: 1 << 32, wall_ns: 0 });
        assert!(matches!(found, Outcome::Found(entry) if entry.flags == Flags::of(kind)));
    }
}

#[test]
fn no_cut_or_changed_bit_of_a_state_file_goes_unnoticed() {
    for at in 0..STATE.len() {
        assert!(matches!(resume(&STATE[..at], WRITTEN), Err(Unusable::Cut)), "cut at {at}");
        for bit in 0..8 {
            let mut changed = STATE.to_vec();
            changed[at] ^= 1 << bit;
            assert!(resume(&changed, WRITTEN).is_err(), "bit {bit} of byte {at}");
        }
    }
}

#[test]
fn the_time_of_a_stop_counts_and_a_clock_that_went_back_gives_nothing() {
    let after = |machine_boot, since_boot_ms, wall_ms| {
        resume(STATE, Circumstances { machine_boot, since_boot_ms, wall_ms, ..WRITTEN })
    };
    // On the same boot, after a reboot, and on a machine that has been running for long: 50 of the
    // entry's 60 seconds have passed.
    let same_boot = [after(3, 54_000, 1_050_000), after(3, 54_000, 1_049_500)];
    let other_boot = [after(4, 20_000, 1_050_000), after(4, 9_000_000, 1_050_000)];
    for node in same_boot.into_iter().chain(other_boot).map(Result::unwrap) {
        assert!(matches!(
            (read(&node, 9999), read(&node, 10_000)),
            (Outcome::Found(_), Outcome::Miss)
        ));
    }
    for result in [after(3, 5000, 999_999), after(3, 54_000, 1_010_000), after(4, 20_000, 999_999)]
    {
        assert!(matches!(result, Err(Unusable::ClockWentBack)));
    }
}

#[test]
fn a_state_file_that_has_a_group_twice_is_damaged() {
    let with_group = |name: &[u8]| {
        let mut file = STATE[..STATE.len() - 5].to_vec();
        file.extend([&[1][..], &[0; 16], &[name.len() as u8], name, &[0]].concat());
        file.extend(crc32fast::hash(&file).to_le_bytes());
        resume(&file, WRITTEN)
    };
    assert!(with_group(b"zzz").is_ok());
    assert!(matches!(with_group(b""), Err(Unusable::Damaged)));
}
