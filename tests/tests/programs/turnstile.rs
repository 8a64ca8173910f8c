//! A relay before a node that lets batches through only when it is told to, and so counts round trips.

use bytes::Bytes;
use ringcache_common::link::frames::{HEADER, Header, PATH};
use ringcache_common::link::{Batch, Message};
use ringcache_tests::{eventually, own_ip};
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};

struct Frame {
    bytes: Vec<u8>,
    ops: usize,
    to: TcpStream,
}

/// Clones share the frames that they hold. While there is no list, they hold none.
#[derive(Clone, Default)]
pub struct Turnstile(Arc<Mutex<Option<Vec<Frame>>>>);

impl Turnstile {
    /// Starts a relay to `node`, and returns its address.
    pub fn before(&self, node: SocketAddr) -> SocketAddr {
        let listener = TcpListener::bind((own_ip(), 0)).unwrap();
        let (address, turnstile) = (listener.local_addr().unwrap(), self.clone());
        std::thread::spawn(move || {
            for router in listener.incoming().flatten() {
                let Ok(node) = TcpStream::connect(node) else { return };
                let [mut from, mut to] = [&node, &router].map(|stream| stream.try_clone().unwrap());
                [&from, &to].iter().for_each(|stream| stream.set_nodelay(true).unwrap());
                std::thread::spawn(move || {
                    io::copy(&mut from, &mut to).and(to.shutdown(Shutdown::Both))
                });
                let turnstile = turnstile.clone();
                std::thread::spawn(move || {
                    turnstile.carry(router, &node).and(node.shutdown(Shutdown::Both))
                });
            }
        });
        address
    }

    fn carry(&self, router: TcpStream, mut node: &TcpStream) -> io::Result<()> {
        let (mut router, mut head) = (BufReader::new(router), String::new());
        while !head.ends_with("\r\n\r\n") && router.read_line(&mut head)? > 0 {}
        node.write_all(head.as_bytes())?;
        if !head.starts_with(&format!("GET {PATH}")) {
            return io::copy(&mut router, &mut node).map(drop);
        }
        loop {
            let mut header = [0; HEADER];
            router.read_exact(&mut header)?;
            let mut batch = vec![0; Header::decode(header).unwrap().length as usize];
            router.read_exact(&mut batch)?;
            let bytes = [&header[..], &batch].concat();
            let ops = Batch::decode(&Bytes::from(batch)).unwrap().ops.len();
            match &mut *self.0.lock().unwrap() {
                Some(held) => held.push(Frame { bytes, ops, to: node.try_clone()? }),
                None => node.write_all(&bytes)?,
            }
        }
    }

    /// From now on, batches wait.
    pub fn close(&self) {
        *self.0.lock().unwrap() = Some(Vec::new());
    }

    /// Waits until just so many ops have come.
    #[track_caller]
    pub fn until_holding(&self, ops: usize) {
        let held = || self.0.lock().unwrap().iter().flatten().map(|frame| frame.ops).sum::<usize>();
        eventually(&format!("{ops} ops are on their way at once"), || held() >= ops);
        assert_eq!(held(), ops);
    }

    /// One round trip, which must have this many ops.
    #[track_caller]
    pub fn pass(&self, ops: usize) {
        self.until_holding(ops);
        for mut frame in self.0.lock().unwrap().iter_mut().flat_map(std::mem::take) {
            frame.to.write_all(&frame.bytes).unwrap();
        }
    }

    /// Waits for a batch of under 1 KiB, and lets through only those.
    pub fn pass_small_batches(&self) {
        eventually("a small batch has come", || {
            let mut held = self.0.lock().unwrap();
            let small =
                held.iter_mut().flat_map(|held| held.extract_if(.., |it| it.bytes.len() < 1024));
            small.map(|mut frame| frame.to.write_all(&frame.bytes).unwrap()).count() > 0
        });
    }

    /// Lets through the waiting batches for `node`, and loses the others. From now on all batches pass.
    pub fn deliver_only_to(&self, node: SocketAddr) {
        for mut frame in self.0.lock().unwrap().take().into_iter().flatten() {
            if frame.to.peer_addr().is_ok_and(|to| to == node) {
                frame.to.write_all(&frame.bytes).unwrap();
            }
        }
    }

    /// From now on all batches pass.
    pub fn lose_waiting_batches(&self) {
        *self.0.lock().unwrap() = None;
    }

    /// Lets the waiting batches go, and all later ones.
    pub fn release(&self) {
        for mut frame in self.0.lock().unwrap().take().into_iter().flatten() {
            frame.to.write_all(&frame.bytes).unwrap();
        }
    }

    /// No batch may be waiting. From now on they all pass.
    #[track_caller]
    pub fn open(&self) {
        self.until_holding(0);
        *self.0.lock().unwrap() = None;
    }
}
