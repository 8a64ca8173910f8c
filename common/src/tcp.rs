//! The options of every TCP connection, accepted or opened.

use socket2::{SockRef, TcpKeepalive};
use std::io;
use std::os::fd::AsFd;
use std::time::Duration;

/// With these settings, a peer that has vanished is noticed within two minutes. The probes begin
/// before a NAT or a load balancer would forget a quiet connection.
const KEEPALIVE: TcpKeepalive = TcpKeepalive::new()
    .with_time(Duration::from_secs(55))
    .with_interval(Duration::from_secs(10))
    .with_retries(6);

/// Turns off Nagle's algorithm, so that small writes are sent at once, and turns on keepalive.
pub fn prepare(connection: &impl AsFd) -> io::Result<()> {
    let socket = SockRef::from(connection);
    socket.set_tcp_nodelay(true)?;
    socket.set_tcp_keepalive(&KEEPALIVE)
}

/// Has the kernel close the connection if the client vanishes before it acknowledges a reply. Linux
/// sends no keepalive probes then, and would retransmit the reply for about 15 minutes.
///
/// This sets `TCP_USER_TIMEOUT`, which has two more effects. It replaces the count of keepalive
/// probes, so it cannot be raised without keeping vanished idle clients for longer. And it closes
/// the connection of a live client that reads nothing for that long while a reply waits. So the
/// option is left unset if `client_timeout` gives a client more time than that to read.
///
/// Outgoing connections do not need the option, since each call on them has a deadline.
#[cfg(all(feature = "server", target_os = "linux"))]
pub fn limit_retransmission(client: &impl AsFd, client_timeout: Duration) {
    /// How long sent data may stay unacknowledged. The time runs out between the last keepalive
    /// probe (105 s) and the next check, so a vanished idle client is still dropped after 115 s.
    const UNACKNOWLEDGED: Duration = Duration::from_secs(110);

    if client_timeout <= UNACKNOWLEDGED {
        // Some sandboxes lack the option, and their clients must still be served.
        let _ = SockRef::from(client).set_tcp_user_timeout(Some(UNACKNOWLEDGED));
    }
}

/// Does nothing. Systems other than Linux keep their own limit on retransmissions.
#[cfg(all(feature = "server", not(target_os = "linux")))]
pub fn limit_retransmission(_client: &impl AsFd, _client_timeout: Duration) {}
