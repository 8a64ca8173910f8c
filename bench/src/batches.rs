//! A node's CPU time for a random read among ten million entries, when reads come in batches.
//!
//! It speaks `/link/v1/` to the node as a router would, so any build can be measured.

use crate::load::move_to_load_core;
use crate::servers::{SERVER_CORE, cpu_time, start, this_build};
use crate::store::{op, set};
use crate::{heading, median};
use bytes::Bytes;
use ringcache_common::ids::Epoch;
use ringcache_common::key::Key;
use ringcache_common::link::{
    Action, Assignment, BatchHead, BatchWriter, Control, Message, Outcome, Reply, Route, Status,
};
use ringcache_tests::{Client, Program};
use std::path::Path;

const ENTRIES: u64 = 10_000_000;
const BATCH: u64 = 1000;
const READS: u64 = 500_000;

struct Link {
    node: Program,
    client: Client,
    head: BatchHead,
}

impl Link {
    fn to_a_full_node(build: &Path) -> Self {
        let node = start(build, SERVER_CORE, "node", "--capacity 2GiB");
        let mut link = Self {
            client: node.client(),
            node,
            head: BatchHead { epoch: Epoch(1), ..BatchHead::default() },
        };
        link.head.boot = Status::decode(&link.call(Route::Control, Vec::new())).unwrap().boot;
        let assign = Control {
            epoch: link.head.epoch,
            boot: Some(link.head.boot),
            assignment: Some(Assignment::default()),
            ..Control::default()
        };
        link.call(Route::Control, assign.encode());
        let set = set(Bytes::from_static(&[0; 32]));
        (0..ENTRIES).step_by(BATCH as usize).for_each(|first| link.run(&set, first..first + BATCH));
        link
    }

    fn call(&mut self, route: Route, message: Vec<u8>) -> Bytes {
        self.client.post(route.path(), message).body.into()
    }

    fn run(&mut self, action: &Action, keys: impl Iterator<Item = u64>) {
        self.head.number += 1;
        let mut batch = BatchWriter::new(&self.head, 0);
        keys.for_each(|key| {
            batch.push(&op(Key::new(format!("{key:016}")).unwrap(), action.clone()))
        });
        let reply =
            Reply::decode(&self.call(Route::Batch, batch.finish()), std::iter::repeat(action))
                .unwrap();
        let succeeded = reply
            .outcomes
            .iter()
            .filter(|outcome| matches!(outcome, Outcome::Found(_) | Outcome::Stored { .. }));
        assert_eq!(succeeded.count() as u64, BATCH);
    }

    /// Nanoseconds for each.
    fn time_reads(&mut self) -> f64 {
        let before = cpu_time(&self.node);
        (0..READS / BATCH)
            .for_each(|_| self.run(&Action::GET, (0..BATCH).map(|_| fastrand::u64(..ENTRIES))));
        (cpu_time(&self.node) - before) * 1000.0 / READS as f64
    }
}

pub fn run(beside: Option<&Path>) {
    move_to_load_core();
    let mut links =
        Vec::from_iter([&*this_build()].into_iter().chain(beside).map(Link::to_a_full_node));
    let rounds =
        Vec::from_iter((0..9).map(|_| Vec::from_iter(links.iter_mut().map(Link::time_reads))));
    heading("build | node CPU ns per read");
    for (at, name) in ["this one", "the other"].into_iter().enumerate().take(links.len()) {
        println!("| {name} | {:.0} |", median(rounds.iter().map(|round| round[at])));
    }
}
