use super::*;
use crate::data::link::Delivery;
use futures_util::FutureExt;
use ringcache_common::key::Key;
use ringcache_common::link::{Condition, GroupName};

const DELETE: Action = Action::Delete { condition: Condition::Always };

fn push(window: &mut Window, key: u8, action: Action, earlier: Option<&Pending>) -> Pending {
    let op = Op::new(GroupName::default(), Key::new(vec![key]).unwrap(), action);
    let (queued_op, pending) = QueuedOp::new(op, key.into(), Epoch(1));
    match earlier {
        Some(earlier) => window.push_behind(earlier, queued_op),
        None => window.push(queued_op),
    }
    pending
}

/// Starts a batch of up to `max_ops` ops in one of two slots. Returns the slot, and the keys of the
/// ops that are sent.
fn send(window: &mut Window, max_ops: usize) -> Option<(usize, String)> {
    let slot = window.reserve_slot(2)?;
    window.start_batch(max_ops)?;
    Some((slot, window.ops(slot).map(|op| char::from(op.key.as_bytes()[0])).collect()))
}

fn complete_batch(window: &mut Window, slot: usize, outcomes: &[Outcome]) {
    window.complete_batch(slot, outcomes.into(), |_, _| Ok(()));
}

fn status(pending: Pending) -> &'static str {
    let has_failed = pending.failed_at().is_some();
    match pending.delivery().now_or_never() {
        None => "open",
        Some(Delivery::Answered { .. }) => "answered",
        Some(Delivery::NotRun(_)) if has_failed => "not run",
        Some(Delivery::NotRun(_)) => "postponed",
        Some(Delivery::Unknown(_)) => "unknown",
        Some(Delivery::Refused(_)) => "refused",
    }
}

/// Queues a read of `a`, a write of `b` and a write of `a` as one sequence, then a write of `c`.
fn push_sequence_and_one_more(window: &mut Window) -> [Pending; 4] {
    let first = push(window, b'a', Action::GET, None);
    let between = push(window, b'b', DELETE, None);
    let last = push(window, b'a', DELETE, Some(&first));
    [first, between, last, push(window, b'c', DELETE, None)]
}

#[test]
fn batches_take_the_lowest_free_slot_until_there_is_none() {
    let window = &mut Window::default();
    let _ops = [b'a', b'b', b'c'].map(|key| push(window, key, DELETE, None));
    let sent = [(); 3].map(|()| send(window, 1));
    assert_eq!(sent, [Some((0, "a".into())), Some((1, "b".into())), None]);
    complete_batch(window, 0, &[Outcome::Done]);
    assert_eq!((send(window, 1), window.batches_in_flight()), (Some((0, "c".into())), 2));
}

#[test]
fn equal_reads_become_one_unless_a_write_must_come_between() {
    let window = &mut Window::default();
    let [first, second] = [(); 2].map(|()| push(window, b'a', Action::GET, None));
    let write = push(window, b'a', DELETE, Some(&second));
    let last = push(window, b'a', Action::GET, Some(&write));
    assert_eq!(send(window, 9), Some((0, "aaa".into())));
    complete_batch(window, 0, &[Outcome::Miss, Outcome::Done, Outcome::Miss]);
    assert_eq!([first, second, write, last].map(status), ["answered"; 4]);
}

#[test]
fn the_rest_of_a_sequence_waits_for_its_first_part_while_other_ops_go_on() {
    let window = &mut Window::default();
    let _ops = push_sequence_and_one_more(window);
    assert_eq!([send(window, 2), send(window, 9)], [Some((0, "ab".into())), Some((1, "c".into()))]);
    // The reply was full after one outcome.
    complete_batch(window, 0, &[Outcome::Miss]);
    assert_eq!(send(window, 9), Some((0, "ba".into())));
}

#[test]
fn no_op_runs_behind_one_that_has_not_ended_well() {
    type Mishap = fn(&mut Window);
    let cases: [(Mishap, [&str; 4]); 3] = [
        (
            |window| complete_batch(window, 0, &[Outcome::OverReplyLimit { size: 1 }]),
            ["answered", "postponed", "postponed", "open"],
        ),
        (|window| window.refuse(0, &Error::InDoubt), ["refused", "refused", "postponed", "open"]),
        (|window| window.fail(0), ["unknown", "unknown", "not run", "open"]),
    ];
    for (mishap, fates) in cases {
        let window = &mut Window::default();
        let ops = push_sequence_and_one_more(window);
        send(window, 2);
        window.set_may_have_run(0, true);
        mishap(window);
        assert_eq!(ops.map(status), fates);
    }
}

#[test]
fn an_op_cannot_follow_one_that_has_left_or_is_of_another_key() {
    let window = &mut Window::default();
    let first = push(window, b'a', DELETE, None);
    assert_eq!(status(push(window, b'b', DELETE, Some(&first))), "postponed");
    send(window, 1);
    assert_eq!(status(push(window, b'a', DELETE, Some(&first))), "postponed");
}
