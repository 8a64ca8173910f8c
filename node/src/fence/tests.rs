use super::*;
use ringcache_common::ids::{Tag, Timestamp};
use ringcache_common::link::{Entry, Flags};

const STORED: Outcome = Outcome::Stored { tag: Tag(1), ttl: None };

/// What the fence did with a batch.
#[derive(Debug, PartialEq)]
enum Passed {
    Ran,
    Repeated(Vec<Outcome>),
    Refused,
    /// The batch has run before, and its record has been evicted.
    Forgotten,
    TooManyLinks,
}

fn fence_at(epoch: u64) -> Fence {
    Fence::at_epoch(Epoch(epoch), Bytes::new())
}

fn advance(fence: &mut Fence, reporters: &[u64], now_ms: u64) {
    let reporters = reporters.iter().copied().map(RouterId).collect();
    let assignment = Assignment { from: fence.epoch, reporters, ..Assignment::default() };
    assert!(fence.advance(Epoch(fence.epoch.0 + 1), &assignment, now_ms));
}

fn head(epoch: u64, router: u64, link: u64, number: u64) -> BatchHead {
    BatchHead { epoch: Epoch(epoch), router: RouterId(router), link, number, ..Default::default() }
}

/// Offers the fence a batch whose ops have the outcomes `ops`. `None` stands for a read, whose
/// outcome is not recorded.
fn offer(fence: &mut Fence, head: BatchHead, ops: &[Option<Outcome>], now_ms: u64) -> Passed {
    let batch = Batch { head, ops: vec![None; ops.len()], ..Batch::default() };
    let mut reply = Reply::default();
    let mut has_run = false;
    let result = fence.pass(&batch, now_ms, &mut reply, |record, _| {
        has_run = true;
        ops.iter().for_each(|outcome| record.note(outcome.as_ref()));
    });
    match result {
        Err(TooManyLinks) => Passed::TooManyLinks,
        Ok(()) if has_run => Passed::Ran,
        Ok(()) if reply.has_run_before => Passed::Forgotten,
        Ok(()) if reply.outcomes.is_empty() => Passed::Refused,
        Ok(()) => Passed::Repeated(reply.outcomes),
    }
}

fn write(fence: &mut Fence, head: BatchHead, now_ms: u64) -> Passed {
    offer(fence, head, &[Some(STORED)], now_ms)
}

#[test]
fn a_batch_runs_once_and_a_repeat_gets_the_outcomes_of_its_writes_at_any_epoch() {
    let mut fence = fence_at(1);
    let ops = [None, Some(STORED)];
    assert_eq!(offer(&mut fence, head(1, 1, 1, 1), &ops, 0), Passed::Ran);
    advance(&mut fence, &[], 0);
    let repeat = offer(&mut fence, head(1, 1, 1, 1), &ops, 0);
    assert_eq!(repeat, Passed::Repeated(vec![Outcome::Again, STORED]));
    assert_eq!(offer(&mut fence, head(2, 1, 1, 2), &[None], 0), Passed::Ran);
    let repeat = offer(&mut fence, head(2, 1, 1, 2), &[None], 0);
    assert_eq!((repeat, fence.records.bytes()), (Passed::Repeated(vec![Outcome::Again]), 0));
}

#[test]
fn a_batch_that_is_late_or_of_another_epoch_is_refused() {
    let mut fence = fence_at(2);
    let in_session = |session, link| BatchHead { session: Session(session), ..head(2, 1, link, 5) };
    assert_eq!(write(&mut fence, in_session(1, 1), 0), Passed::Ran);
    let earlier_number = BatchHead { number: 4, ..in_session(1, 1) };
    for refused in [earlier_number, in_session(0, 2), head(1, 2, 1, 1), head(3, 2, 1, 1)] {
        assert_eq!(write(&mut fence, refused, 0), Passed::Refused, "{refused:?}");
    }
    assert_eq!(write(&mut Fence::default(), head(0, 1, 1, 1), 0), Passed::Refused);
}

#[test]
fn a_returning_node_serves_once_every_router_has_reported_or_the_reports_are_overdue() {
    let mut fence = fence_at(1);
    advance(&mut fence, &[1, 2], 0);
    fence.reported(RouterId(1));
    assert_eq!(write(&mut fence, head(2, 1, 1, 1), 0), Passed::Refused);
    fence.reported(RouterId(2));
    assert_eq!(write(&mut fence, head(2, 1, 1, 1), 0), Passed::Ran);

    advance(&mut fence, &[1], 1000);
    assert_eq!([1499, 1500, 1501].map(|ms| fence.give_up_waiting(ms)), [false, true, false]);
    assert_eq!(write(&mut fence, head(3, 1, 1, 2), 1501), Passed::Ran);
}

#[test]
fn a_hundred_large_routers_fit_and_a_link_past_the_limit_is_told_so() {
    let mut fence = fence_at(1);
    let of_100_routers = 100 * 64 * 2 * 16;
    for link in 0..MAX_LINKS as u64 {
        assert_eq!(write(&mut fence, head(1, link % 100, link, 1), 0), Passed::Ran);
    }
    assert!(fence.links.len() >= of_100_routers);
    assert_eq!(write(&mut fence, head(1, 101, 0, 1), 0), Passed::TooManyLinks);
    assert_eq!(write(&mut fence, head(1, 0, 0, 2), 1), Passed::Ran);

    fence.forget_idle_links(LINK_MEMORY_MS);
    assert_eq!(write(&mut fence, head(1, 101, 0, 1), LINK_MEMORY_MS), Passed::Ran);
    assert_eq!(fence.links.len(), 2);
}

#[test]
fn the_links_of_routers_that_come_and_go_give_way_from_the_oldest_on() {
    let mut fence = fence_at(1);
    for router in 1..=200 {
        for link in 0..2048 {
            assert_eq!(write(&mut fence, head(router, router, link, 1), router), Passed::Ran);
        }
        advance(&mut fence, &[], router);
    }
    assert_eq!(fence.links.len(), LINKS_KEPT_ACROSS_EPOCHS);
    assert_eq!(write(&mut fence, head(200, 200, 0, 1), 200), Passed::Repeated(vec![STORED]));
    assert_eq!(write(&mut fence, head(1, 1, 0, 1), 200), Passed::Refused);
}

#[test]
fn records_keep_to_their_memory_and_a_repeat_whose_record_is_gone_does_not_run() {
    let mut fence = fence_at(1);
    let many_writes = vec![Some(STORED); 1000];
    let value = Bytes::from(vec![0; 250_000]);
    let entry = Entry { value, tag: Tag(1), version: Timestamp(1), ttl: None, flags: Flags::NONE };
    assert_eq!(write(&mut fence, head(1, 1, 0, 1), 0), Passed::Ran);
    for link in 0..100 {
        offer(&mut fence, head(1, 2, link, 1), &[Some(Outcome::Found(entry.clone()))], 0);
    }
    let repeat = write(&mut fence, head(1, 1, 0, 1), 0);
    assert_eq!(repeat, Passed::Repeated(vec![STORED]), "large values push out only each other");

    for link in 0..100 {
        offer(&mut fence, head(1, 3, link, 1), &many_writes, 0);
    }
    assert!((5 << 20..=6 << 20).contains(&fence.records.bytes()));
    assert_eq!(write(&mut fence, head(1, 1, 0, 1), 0), Passed::Forgotten);
}
