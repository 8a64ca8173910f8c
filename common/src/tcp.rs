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

/// Closes the connection of a client that vanishes before it acknowledges a reply. Linux sends no
/// keepalive probes then, and would retransmit the reply for about 15 minutes.
///
/// `TCP_USER_TIMEOUT` has two more effects. It replaces the count of keepalive probes, so it cannot
/// be raised without keeping vanished idle clients for longer. And it closes the connection of a
/// live client that reads nothing for that long while a reply waits. So the option is left unset if
/// `client_timeout` gives a client more time than that to read.
///
/// Connections that a program opens do not need this, since each call on them has a deadline.
#[cfg(all(feature = "server", target_os = "linux"))]
pub fn limit_retransmission(client: &impl AsFd, client_timeout: Duration) {
    /// Runs out between two keepalive probes, so that an idle connection still ends after 115 s.
    const UNACKNOWLEDGED: Duration = Duration::from_secs(110);

    if client_timeout <= UNACKNOWLEDGED {
        // Some sandboxes lack the option, and their clients must still be served.
        let _ = SockRef::from(client).set_tcp_user_timeout(Some(UNACKNOWLEDGED));
    }
}

/// Other systems keep their own limit on retransmissions.
#[cfg(all(feature = "server", not(target_os = "linux")))]
pub fn limit_retransmission(_client: &impl AsFd, _client_timeout: Duration) {}
