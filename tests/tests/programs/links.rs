//! What a node remembers of its routers' links, with more routers than a test can start.
//!
//! The tests send the batches of those routers themselves, under the view of a real one.

use crate::setup::{Cluster, node};
use bytes::Bytes;
use ringcache_common::ids::RouterId;
use ringcache_common::key::Key;
use ringcache_common::link::frames::{HEADER, Header, Kind, PATH, PROTOCOL};
use ringcache_common::link::{
    Action, Batch, BatchHead, Condition, GroupName, Level, Message, Op, Reply, Route, Status, Terms,
};
use ringcache_tests::{Client, Program, eventually};
use std::io::Read;

/// A router of 64 threads has two connections to a node on each, with 16 slots.
const LINKS_OF_A_LARGE_ROUTER: u64 = 64 * 2 * 16;

/// A connection on which the test plays routers.
struct Routers {
    connection: Client,
    status: Status,
}

impl Routers {
    fn of(node: &Program) -> Self {
        let mut connection = node.client();
        let status =
            Status::decode(&connection.post(Route::Control.path(), "").body.into()).unwrap();
        let upgrade = format!("connection: upgrade\r\nupgrade: {PROTOCOL}");
        let mut connection = node.client();
        connection
            .send_raw(format!("GET {PATH} HTTP/1.1\r\nhost: h\r\n{upgrade}\r\n\r\n"))
            .unwrap();
        assert_eq!(connection.receive("GET").unwrap().status, 101);
        Self { connection, status }
    }

    /// Sends a batch of `sets` writes on each of a router's links. Returns the first refusal.
    fn send(&mut self, router: u64, links: u64, sets: usize) -> Result<(), String> {
        let set = |n: usize| {
            let (value, terms) = (Bytes::from_static(b"v"), Terms::default());
            let action =
                Action::Set { value, terms, keeps_ttl: false, condition: Condition::Always };
            Some(Op::new(GroupName::default(), Key::new(n.to_string()).unwrap(), action))
        };
        let (Status { epoch, boot, .. }, router) = (self.status.clone(), RouterId(router));
        let head = BatchHead {
            epoch,
            boot,
            router,
            number: 1,
            level: Level::LATEST,
            ..BatchHead::default()
        };
        let mut batch = Batch { head, ops: (0..sets).map(set).collect(), ..Batch::default() };
        let mut frames = Vec::new();
        for link in 0..links {
            batch.head.link = link;
            let message = batch.encode();
            frames.extend(Header { kind: Kind::Message, length: message.len() as u32 }.encode());
            frames.extend(message);
        }
        self.connection.send_raw(frames).unwrap();
        let answers = Vec::from_iter((0..links).map(|_| self.receive(&batch)));
        answers.into_iter().collect()
    }

    fn receive(&mut self, batch: &Batch) -> Result<(), String> {
        let (stream, mut header) = (self.connection.stream().unwrap(), [0; HEADER]);
        stream.read_exact(&mut header).unwrap();
        let Header { kind, length } = Header::decode(header).unwrap();
        let mut message = vec![0; length as usize];
        stream.read_exact(&mut message).unwrap();
        if kind != Kind::Message {
            return Err(String::from_utf8(message).unwrap());
        }
        let reply = Reply::decode(&message.into(), batch.ops.iter().flatten().map(|op| &op.action));
        let has_run = reply.unwrap().outcomes.len() == batch.ops.len();
        if has_run { Ok(()) } else { Err("refused with no reason".into()) }
    }
}

#[track_caller]
fn assert_keeps_its_bound(node: &Program, capacity: u64) {
    eventually("the node is within its bound", || {
        node.resident() <= capacity * 115 / 100 + (16 << 20)
    });
}

#[test]
fn the_outcomes_of_long_batches_stay_within_the_nodes_bound() {
    let cluster = Cluster::of(vec![node("--capacity 1MiB")], "");
    let mut routers = Routers::of(&cluster.nodes[0]);
    (1..=12).for_each(|router| assert_eq!(routers.send(router, 64, 1000), Ok(())));
    assert_keeps_its_bound(&cluster.nodes[0], 1 << 20);
}

#[test]
fn a_hundred_large_routers_fit_and_beyond_that_the_node_says_why_until_the_view_changes() {
    let mut cluster = Cluster::of(vec![node("--capacity 1MiB")], "--timeout 10s");
    let mut routers = Routers::of(&cluster.nodes[0]);
    for router in 1..=100 {
        assert_eq!(routers.send(router, LINKS_OF_A_LARGE_ROUTER, 1), Ok(()), "router {router}");
    }
    let refusal =
        (101..120).find_map(|router| routers.send(router, LINKS_OF_A_LARGE_ROUTER, 1).err());
    assert!(refusal.unwrap().contains("links"));
    cluster.client().post("/cache/k", "v").assert_refused(503, "links");
    cluster.nodes[0].until_logged("links");

    // Every start of a router changes the view, and the links of the dead ones then give way.
    cluster.restart_router();
    cluster.client().set("k", "v");
    assert_keeps_its_bound(&cluster.nodes[0], 1 << 20);
}
