use crate::own_ip;
use socket2::SockRef;
use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Condvar, Mutex};
use std::time::Duration;

#[derive(Default)]
struct State {
    is_cut: bool,
    is_closed: bool,
    /// The pause after each 64 KiB.
    pause: Duration,
    /// Closes the connection in place of the next reply to a request that has these bytes.
    trap: Option<Vec<u8>>,
    accepted: Vec<TcpStream>,
    bytes_carried: usize,
}

/// A TCP relay in front of a server, which can be cut, slowed and reset.
pub struct Relay {
    /// Where it listens.
    pub address: SocketAddr,
    state: Arc<(Mutex<State>, Condvar)>,
}

impl Relay {
    /// Starts one.
    pub fn to(target: SocketAddr) -> Self {
        Self::from((own_ip(), 0).into(), target)
    }

    /// Starts one at `address`.
    pub fn from(address: SocketAddr, target: SocketAddr) -> Self {
        let listener = TcpListener::bind(address).unwrap();
        let relay = Self { address: listener.local_addr().unwrap(), state: Arc::default() };
        let state = relay.state.clone();
        std::thread::spawn(move || {
            for client in
                listener.incoming().flatten().take_while(|_| !state.0.lock().unwrap().is_closed)
            {
                let Ok(server) = TcpStream::connect(target) else { continue };
                state.0.lock().unwrap().accepted.push(client.try_clone().unwrap());
                for (from, to) in [(&client, &server), (&server, &client)] {
                    let (from, to, state) =
                        (from.try_clone().unwrap(), to.try_clone().unwrap(), state.clone());
                    std::thread::spawn(move || pump(from, to, &state));
                }
            }
        });
        relay
    }

    fn change(&self, change: impl FnOnce(&mut State)) {
        change(&mut self.state.0.lock().unwrap());
        self.state.1.notify_all();
    }

    /// Holds back all bytes, in both directions.
    pub fn cut(&self) {
        self.change(|state| state.is_cut = true);
    }

    /// Lets bytes through again, those held back included.
    pub fn restore(&self) {
        self.change(|state| state.is_cut = false);
    }

    /// Limits each direction of each connection to about this many bytes a second.
    pub fn throttle(&self, bytes_a_second: u32) {
        self.change(|state| state.pause = Duration::from_secs(64 * 1024) / bytes_a_second);
    }

    /// Delivers the next request that has `bytes`, and closes its connection before the reply.
    pub fn lose_reply_to(&self, bytes: &str) {
        self.change(|state| state.trap = Some(bytes.into()));
    }

    /// Whether that reply has been lost.
    pub fn has_lost_it(&self) -> bool {
        self.state.0.lock().unwrap().trap.is_none()
    }

    /// The bytes that have passed so far, in both directions.
    pub fn bytes_carried(&self) -> usize {
        self.state.0.lock().unwrap().bytes_carried
    }

    /// Resets every open connection.
    pub fn reset_connections(&self) {
        self.change(|state| {
            for stream in state.accepted.drain(..) {
                let _ = SockRef::from(&stream).set_linger(Some(Duration::ZERO));
                let _ = stream.shutdown(Shutdown::Read);
            }
        });
    }
}

fn pump(mut from: TcpStream, mut to: TcpStream, state: &(Mutex<State>, Condvar)) {
    let mut buffer = vec![0; 64 * 1024];
    let _ = to.set_nodelay(true);
    while let Ok(count @ 1..) = from.read(&mut buffer) {
        let bytes = &buffer[..count];
        let mut state = state.1.wait_while(state.0.lock().unwrap(), |state| state.is_cut).unwrap();
        if state
            .trap
            .take_if(|trap| bytes.windows(trap.len()).any(|window| window == trap))
            .is_some()
        {
            let _ = from.shutdown(Shutdown::Write);
        }
        state.bytes_carried += count;
        let pause = state.pause * count as u32 / (64 * 1024);
        drop(state);
        std::thread::sleep(pause);
        if to.write_all(bytes).is_err() {
            break;
        }
    }
    let _ = to.shutdown(Shutdown::Write);
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.change(|state| (state.is_closed, state.is_cut) = (true, false));
        self.reset_connections();
        // Wakes the thread that accepts.
        let _ = TcpStream::connect(self.address);
    }
}
