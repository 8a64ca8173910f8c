//! The options of every TCP connection, accepted or opened.

use socket2::{SockRef, TcpKeepalive};
use std::io;
use std::os::fd::AsFd;
use std::time::Duration;

/// A peer that has vanished is noticed within two minutes. Probes begin before a NAT or a load
/// balancer would forget a quiet connection.
const KEEPALIVE: TcpKeepalive = TcpKeepalive::new()
    .with_time(Duration::from_secs(55))
    .with_interval(Duration::from_secs(10))
    .with_retries(6);

/// Has small writes sent at once, and a quiet connection probed.
pub fn prepare(connection: &impl AsFd) -> io::Result<()> {
    let socket = SockRef::from(connection);
    socket.set_tcp_nodelay(true)?;
    socket.set_tcp_keepalive(&KEEPALIVE)
}
