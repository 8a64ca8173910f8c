//! The node's only port. A connection speaks HTTP, unless its first request is a router's request
//! to upgrade the connection to [frames](crate::frames).

use crate::frames::{FrameConnection, is_admitted};
use crate::node::Node;
use ringcache_common::link::frames;
use ringcache_common::pipeline;
use ringcache_common::program::metrics::{Protocol, Tally};
use ringcache_common::program::server::{Accepted, Context, Door};
use std::sync::Arc;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::timeout;

/// The most bytes that are read in search of an upgrade request. A longer request is left to the
/// HTTP door.
const MAX_HEAD: usize = 8 * 1024;

/// The door that serves upgraded connections itself, and passes all others to the HTTP door `D`.
pub struct Port<D> {
    node: Arc<Node>,
    context: Context,
    tally: Tally,
    http: D,
}

impl<D: Door> Port<D> {
    pub fn new(node: Arc<Node>, context: Context, http: D) -> Self {
        Self { node, tally: context.shared.metrics.tally(Protocol::Http), context, http }
    }

    /// Upgrades the connection if the client's first request asks for frames and is authorized.
    /// Returns the client's bearer token, which is empty if the client sent none.
    ///
    /// Returns `None` for any other request, and if the connection fails. The bytes of another
    /// request stay in `client.unread`, so that the HTTP door can answer it.
    async fn upgrade(&self, client: &mut Accepted) -> Option<Vec<u8>> {
        let start = format!("GET {} ", frames::PATH);
        loop {
            client.unread.reserve(1024);
            client.stream.read_buf(&mut client.unread).await.ok().filter(|&count| count > 0)?;
            let agrees_so_far =
                start.bytes().zip(&client.unread).all(|(ours, &theirs)| ours == theirs);
            if !agrees_so_far || client.unread.len() > MAX_HEAD {
                return None;
            }
            let mut headers = [httparse::EMPTY_HEADER; 32];
            let mut request = httparse::Request::new(&mut headers);
            let httparse::Status::Complete(length) = request.parse(&client.unread).ok()? else {
                continue;
            };
            let token = self.authorize_upgrade(&request)?;
            let _ = client.unread.split_to(length);
            let reply = format!(
                "HTTP/1.1 101 Switching Protocols\r\nconnection: upgrade\r\nupgrade: {}\r\n\r\n",
                frames::PROTOCOL
            );
            client.stream.write_all(reply.as_bytes()).await.ok()?;
            return client.stream.flush().await.ok().map(|()| token);
        }
    }

    /// Returns the bearer token of `request`, or `None` if the request does not ask for frames or
    /// the node does not accept the token.
    fn authorize_upgrade(&self, request: &httparse::Request) -> Option<Vec<u8>> {
        let header = |name: &str| {
            Some(request.headers.iter().find(|line| line.name.eq_ignore_ascii_case(name))?.value)
        };
        let token = header("authorization")
            .and_then(|value| value.strip_prefix(b"Bearer "))
            .unwrap_or_default()
            .to_vec();
        let asks_for_frames = header("upgrade")? == frames::PROTOCOL.as_bytes();
        (asks_for_frames && is_admitted(&self.context.shared, &token)).then_some(token)
    }
}

impl<D: Door> Door for Port<D> {
    const PROTOCOL: Protocol = Protocol::Http;

    async fn serve(&self, mut client: Accepted) {
        let shared = &self.context.shared;
        // A client over the connection limit goes straight to the HTTP door, which refuses it.
        let upgraded = if client.is_surplus {
            Ok(None)
        } else {
            timeout(shared.flags.client_timeout, self.upgrade(&mut client)).await
        };
        match upgraded {
            Ok(Some(token)) => {
                let connection = FrameConnection::new(&self.node, shared, token);
                Box::pin(pipeline::serve(connection, client, &self.context, &self.tally)).await
            }
            Ok(None) => self.http.serve(client).await,
            Err(_timed_out) => {}
        }
    }
}
