//! Puts a server at a distance: delays its bytes in each direction, however many are under way.

use bytes::BytesMut;
use nix::sys::time::TimeSpec;
use nix::sys::timerfd::{ClockId, Expiration, TimerFd, TimerFlags, TimerSetTimeFlags};
use std::io;
use std::net::SocketAddr;
use std::os::fd::AsFd;
use std::time::{Duration, Instant};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::unix::pipe;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc;

const READ: usize = 256 * 1024;

/// Relays from `address` to `target` for ever. Each direction takes half of `round_trip`.
pub fn serve(address: SocketAddr, target: SocketAddr, round_trip: Duration) {
    actix_web::rt::System::new().block_on(async {
        let listener = TcpListener::bind(address).await.unwrap();
        loop {
            let client = listener.accept().await.unwrap().0;
            let Ok(server) = TcpStream::connect(target).await else { continue };
            client.set_nodelay(true).and_then(|()| server.set_nodelay(true)).unwrap();
            let (client, server) = (client.into_split(), server.into_split());
            actix_web::rt::spawn(carry(client.0, server.1, round_trip / 2));
            actix_web::rt::spawn(carry(server.0, client.1, round_trip / 2));
        }
    })
}

async fn carry(mut from: OwnedReadHalf, mut to: OwnedWriteHalf, delay: Duration) -> io::Result<()> {
    let (sender, mut under_way) = mpsc::unbounded_channel();
    actix_web::rt::spawn(async move {
        let mut buffer = BytesMut::with_capacity(READ);
        while let Ok(1..) = from.read_buf(&mut buffer).await {
            if sender.send((Instant::now() + delay, buffer.split())).is_err() {
                break;
            }
            if buffer.capacity() < READ / 4 {
                buffer.reserve(READ);
            }
        }
    });
    // tokio's own timers have whole milliseconds.
    let timer = TimerFd::new(ClockId::CLOCK_MONOTONIC, TimerFlags::TFD_NONBLOCK)?;
    let mut rings = pipe::Receiver::from_owned_fd_unchecked(timer.as_fd().try_clone_to_owned()?)?;
    while let Some((due, bytes)) = under_way.recv().await {
        while let Some(left) = due.checked_duration_since(Instant::now()).filter(|it| !it.is_zero())
        {
            let left = Expiration::OneShot(TimeSpec::from_duration(left));
            timer.set(left, TimerSetTimeFlags::empty())?;
            // A short read tells tokio that there is no more, and so saves it a further one.
            let _ = rings.read(&mut [0; 16]).await?;
        }
        to.write_all(&bytes).await?;
    }
    Ok(())
}
