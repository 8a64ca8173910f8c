//! The HTTP door. This module routes each request, checks its token, and serves `/cache/<key>`,
//! `/groups/<group>/<key>` and `/health`.
//!
//! | module | job |
//! |---|---|
//! | `batch` | `/batch` |
//! | `admin` | routes `/admin/…`, and serves most of it |
//! | `on_call` | `/admin/clients`, `/admin/slow` and `/admin/usage` |
//! | `import` | `/admin/import` |
//! | `stats` | `/stats` and `/metrics` |
//! | `page` | the status page at `/` |
//! | `json` | parses JSON bodies |
//! | `stopwatch` | adds slow requests to the slow log |

mod admin;
mod batch;
mod import;
mod json;
mod on_call;
mod page;
mod stats;
mod stopwatch;

use super::records::Records;
use crate::commands::{Commands, Leased, Request, Running};
use actix_web::HttpResponse;
use actix_web::http::StatusCode;
use actix_web::http::header::{HeaderName, HeaderValue};
use futures_util::future::LocalBoxFuture;
use ringcache_common::command::{Lookup, Write};
use ringcache_common::http::keys::{Intent, ReadConditions, read_response, write_response};
use ringcache_common::http::{Exchange, Handler, Refusal, admit, leases, method_name, response};
use ringcache_common::key::unescape;
use ringcache_common::link::DEFAULT_GROUP;
use ringcache_common::program::Shared;
use ringcache_common::program::token::Token;
use std::rc::Rc;
use std::sync::Arc;
use stopwatch::Stopwatch;

const MISS: HeaderValue = HeaderValue::from_static("miss");

/// The HTTP door of one thread.
pub struct HttpDoor {
    pub commands: Rc<Commands>,
    pub shared: Arc<Shared>,
    /// The token that the routes under `/admin/` need, or `None` if they need none.
    pub admin_token: Option<Token>,
    pub records: Arc<Records>,
}

/// The work that remains for a request once its head has been read.
///
/// By the time a node answers, the memory of the waiting request has left the CPU's cache. So a
/// read keeps as little state as it can. Any other request is boxed, so that its state does not
/// make the future of every request larger.
enum Task<'a> {
    Read(Running, ReadConditions),
    Other(LocalBoxFuture<'a, Result<HttpResponse, Refusal>>),
}

impl Handler for HttpDoor {
    async fn handle(&self, exchange: &mut Exchange<'_>) -> Result<HttpResponse, Refusal> {
        let mut stopwatch = Stopwatch {
            door: self,
            client: exchange.client,
            began: exchange.started,
            command: None,
            group_and_key: None,
        };
        match self.begin(exchange, &mut stopwatch)? {
            Task::Read(running, conditions) => {
                Ok(answer_read(self.commands.finish(running).await?.into_lookup()?, conditions))
            }
            Task::Other(task) => task.await,
        }
    }
}

/// Builds the response to a read. Its `X-Cache` header says whether the cache had the answer, so a
/// value that has just been loaded from the origin is a `miss`.
fn answer_read(lookup: Lookup, conditions: ReadConditions) -> HttpResponse {
    let source = match lookup {
        Lookup::Hit(_) | Lookup::NotAtOrigin { was_cached: true } => {
            const { HeaderValue::from_static("hit") }
        }
        Lookup::Stale(_) => const { HeaderValue::from_static("stale") },
        _ => MISS,
    };
    with_x_cache(read_response(lookup, conditions).unwrap_or_else(Refusal::into_response), source)
}

/// Whether a request was refused for its size or for overload, and not for being malformed.
fn is_size_or_overload(refusal: &Refusal) -> bool {
    [StatusCode::PAYLOAD_TOO_LARGE, StatusCode::SERVICE_UNAVAILABLE].contains(&refusal.status)
}

/// Adds `X-Cache` to the response to a read.
#[inline]
fn with_x_cache(mut response: HttpResponse, source: HeaderValue) -> HttpResponse {
    response.headers_mut().insert(const { HeaderName::from_static("x-cache") }, source);
    response
}

impl HttpDoor {
    /// Routes a request by its head. A plain read is started at once, and any other request becomes
    /// a future. `stopwatch` is told what the request is.
    fn begin<'a>(
        &'a self,
        exchange: &'a mut Exchange<'_>,
        stopwatch: &mut Stopwatch,
    ) -> Result<Task<'a>, Refusal> {
        let request = exchange.request.clone();
        let path = request.uri().path();
        let (group, key) = if let Some(key) = path.strip_prefix("/cache/") {
            (DEFAULT_GROUP, key)
        } else if let Some(rest) = path.strip_prefix("/groups/") {
            rest.split_once('/').unwrap_or((rest, ""))
        } else {
            stopwatch.command = (path == "/batch").then_some("batch");
            return Ok(Task::Other(Box::pin(async move {
                self.answer_other_route(request.uri().path(), exchange).await
            })));
        };
        admit(self.shared.token.as_ref(), &request)?;
        // The name is first tried as it was sent, since decoding it would allocate.
        let group = match self.commands.group(group.as_bytes()) {
            Ok(group) => group,
            Err(_) => self.commands.group(&unescape(group)?)?,
        };
        let (key, intent) = exchange.intent(key)?;
        stopwatch.command = Some(method_name(request.method()));
        stopwatch.group_and_key = Some((group.clone(), key.clone()));
        exchange.release_head();
        Ok(match intent {
            Intent::Read(conditions) => {
                Task::Read(self.commands.start(&group, key, Request::Get, None), conditions)
            }
            Intent::Lease(duration, conditions) => Task::Other(Box::pin(async move {
                Ok(match self.commands.lease(&group, key, duration).await? {
                    Leased::Found(lookup) => answer_read(lookup, conditions),
                    Leased::Granted(permit) => with_x_cache(leases::granted(permit), MISS),
                })
            })),
            Intent::Write(mut write, condition) => Task::Other(Box::pin(async move {
                let read = exchange.read_value(&mut write, group.capacity).await;
                let is_a_fill = matches!(write, Write::Fill { .. });
                let request = Request::Write(write, condition);
                if let Err(refusal) = read {
                    // The write never reaches the commands, so the door must tell them if a
                    // protected group has missed a write of an index.
                    if is_size_or_overload(&refusal) && request.may_write_an_index(&group, &key) {
                        self.commands.note_refused_index(&group, &refusal);
                    }
                    return Err(refusal);
                }
                let written = self.commands.run(&group, key, request).await?.into_written()?;
                write_response(written, exchange.operation, is_a_fill)
            })),
        })
    }

    /// Answers a request whose path names no key. The status page and `/health` need no token.
    async fn answer_other_route(
        &self,
        path: &str,
        exchange: &mut Exchange<'_>,
    ) -> Result<HttpResponse, Refusal> {
        let Self { commands, shared, admin_token, .. } = self;
        if let Some(asset) = page::asset(path) {
            return exchange.expect_read().map(|()| asset);
        } else if path == "/health" {
            exchange.expect_read()?;
            return if commands.cache.cluster.snapshot().is_healthy() {
                Ok(response(StatusCode::OK, "text/plain; charset=utf-8", "ok"))
            } else {
                Err(Refusal::unavailable("no node is up"))
            };
        } else if let Some(rest) = path.strip_prefix("/admin/") {
            admit(admin_token.as_ref(), &exchange.request)?;
            return admin::answer(self, rest, exchange).await;
        }
        admit(shared.token.as_ref(), &exchange.request)?;
        match path {
            "/batch" => batch::answer(commands, exchange).await,
            "/stats" => {
                exchange.expect_read()?;
                Ok(HttpResponse::Ok().json(stats::summary(shared, &commands.poll_nodes().await)))
            }
            "/metrics" => {
                exchange.expect_read()?;
                stats::metrics(self).await
            }
            _ => Err(Refusal::no_route(path)),
        }
    }
}
