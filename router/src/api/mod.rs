//! The router's routes.

mod admin;
mod batch;
mod hot;
mod page;
mod stats;

use crate::cluster::{CensusTaker, Cluster};
use crate::config::group::{Group, Groups};
use crate::data::{Client, Limits, Loader, Loads, Reading, Source, without_origin};
use crate::net::client::Credentials;
use crate::net::origin::{HttpOrigins, Turns};
use actix_web::HttpResponse;
use actix_web::http::StatusCode;
use actix_web::http::header::{HeaderName, HeaderValue};
use futures_util::future::LocalBoxFuture;
use hot::{HotKeys, Sampler};
use parking_lot::Mutex;
use ringcache_common::key::unescape;
use ringcache_common::server::command::Responder;
use ringcache_common::server::guard::Guard;
use ringcache_common::server::refusal::{printable, response};
use ringcache_common::server::{Exchange, Handler, Refusal, Shared};
use ringcache_common::wire::{DEFAULT_GROUP, Kind, Outcome};
use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Acquire, Ordering::Release};

/// Who may call `/admin`, and how to call others.
pub struct Access {
    pub admins: Guard,
    pub nodes: Credentials,
    pub origins: Credentials,
}

/// What all worker threads share.
pub struct App {
    shared: Arc<Shared>,
    cluster: Arc<Cluster>,
    access: Access,
    limits: Limits,
    turns: Arc<Turns>,
    loads: Loads,
    hot: HotKeys,
    groups: Mutex<Groups>,
    /// Rises when `groups` changes.
    reloads: AtomicU64,
}

impl App {
    pub fn new(
        shared: Arc<Shared>,
        cluster: Arc<Cluster>,
        access: Access,
        limits: Limits,
        turns: Turns,
    ) -> Self {
        let (loads, hot, groups, reloads) = Default::default();
        Self {
            shared,
            cluster,
            access,
            limits,
            turns: Arc::new(turns),
            loads,
            hot,
            groups,
            reloads,
        }
    }

    pub fn set_groups(&self, groups: Groups) {
        *self.cluster.budgets.lock() = groups.values().map(Group::budget).collect();
        for group in groups.values().filter(|group| group.origin.is_some()) {
            self.cluster.counters.expect_loads(&group.name);
        }
        *self.groups.lock() = groups;
        self.reloads.fetch_add(1, Release);
    }
}

/// The handler of one thread.
pub struct Api {
    app: Arc<App>,
    loader: Loader,
    sampler: Rc<Sampler>,
    /// This thread's copy of the groups, as of that many reloads.
    groups: RefCell<(u64, Rc<Groups>)>,
    census: CensusTaker,
}

/// What is left of a request once its head has been read.
///
/// A waiting request's memory is cold by the time its answer comes, so a plain read keeps little,
/// and anything else is boxed to keep it from making every request's future larger.
enum Task<'a> {
    Read(Reading, Responder),
    Other(LocalBoxFuture<'a, Result<HttpResponse, Refusal>>),
}

impl Handler for Api {
    async fn handle(&self, exchange: &mut Exchange<'_>) -> Result<HttpResponse, Refusal> {
        match self.begin(exchange)? {
            Task::Read(reading, responder) => Ok(answer_read(
                responder,
                without_origin(self.loader.client.finish_read(reading).await?),
            )),
            Task::Other(task) => task.await,
        }
    }
}

fn answer_read(responder: Responder, (outcome, source): (Outcome, Source)) -> HttpResponse {
    let mut response = responder.respond(outcome).unwrap_or_else(Refusal::into_response);
    let source = match source {
        Source::Hit => const { HeaderValue::from_static("hit") },
        Source::Miss => const { HeaderValue::from_static("miss") },
        Source::Stale => const { HeaderValue::from_static("stale") },
    };
    response.headers_mut().insert(const { HeaderName::from_static("x-cache") }, source);
    response
}

impl Api {
    pub fn new(app: Arc<App>) -> Self {
        let network = Rc::new(app.access.nodes.clone());
        let loader = Loader {
            client: Client::new(app.cluster.clone(), network.clone(), app.limits.clone()),
            origins: Rc::new(HttpOrigins::new(
                &app.access.origins,
                app.turns.clone(),
                app.shared.clone(),
            )),
            loads: app.loads.clone(),
        };
        let groups = RefCell::new((u64::MAX, Rc::default()));
        let (sampler, census) =
            (Rc::<Sampler>::default(), CensusTaker::new(app.cluster.clone(), network));
        tokio::task::spawn_local(sampler.clone().keep_time());
        tokio::task::spawn_local(crate::memory::keep_releasing());
        Self { app, loader, sampler, groups, census }
    }

    fn begin<'a>(&'a self, exchange: &'a mut Exchange<'_>) -> Result<Task<'a>, Refusal> {
        let request = exchange.request.clone();
        let path = request.uri().path();
        let (group, key) = if let Some(key) = path.strip_prefix("/cache/") {
            (DEFAULT_GROUP, key)
        } else if let Some(rest) = path.strip_prefix("/groups/") {
            rest.split_once('/').unwrap_or((rest, ""))
        } else {
            return Ok(Task::Other(Box::pin(async move {
                self.other(request.uri().path(), exchange).await
            })));
        };
        self.app.shared.guard.check(&request)?;
        let groups = self.groups();
        let group = match groups.get(group) {
            Some(group) => group,
            None => find_group(&groups, &unescape(group)?)?,
        };
        let (mut op, responder) = exchange.command(key)?;
        exchange.release_head();
        group.adopt(&mut op);
        self.sampler.see(&self.app.hot, group, &op.key);
        Ok(match op.kind() {
            Kind::Get if group.origin.is_none() => {
                Task::Read(self.loader.client.start_read(op), responder)
            }
            Kind::Get => {
                let name = group.name.clone();
                Task::Other(Box::pin(async move {
                    Ok(answer_read(responder, self.loader.read(&groups[&name], op).await?))
                }))
            }
            _ => Task::Other(Box::pin(async move {
                exchange.read_value(&mut op).await?;
                responder.respond(self.loader.client.write(op).await?)
            })),
        })
    }

    #[inline]
    fn groups(&self) -> Rc<Groups> {
        let (reloads, mut copy) = (self.app.reloads.load(Acquire), self.groups.borrow_mut());
        if copy.0 != reloads {
            *copy = (reloads, Rc::new(self.app.groups.lock().clone()));
        }
        copy.1.clone()
    }

    async fn other(
        &self,
        path: &str,
        exchange: &mut Exchange<'_>,
    ) -> Result<HttpResponse, Refusal> {
        if let Some(asset) = page::asset(path) {
            return exchange.expect_read().map(|()| asset);
        } else if path == "/health" {
            exchange.expect_read()?;
            return match self.app.cluster.snapshot().is_healthy() {
                true => Ok(response(StatusCode::OK, "text/plain; charset=utf-8", "ok")),
                false => Err(Refusal::unavailable("no node is up")),
            };
        } else if let Some(rest) = path.strip_prefix("/admin/") {
            self.app.access.admins.check(&exchange.request)?;
            return self.admin(rest, exchange).await;
        }
        self.app.shared.guard.check(&exchange.request)?;
        match path {
            "/batch" => self.batch(exchange).await,
            "/stats" => {
                exchange.expect_read()?;
                Ok(HttpResponse::Ok().json(self.stats(&self.census.take().await)))
            }
            "/metrics" => {
                exchange.expect_read()?;
                self.metrics().await
            }
            _ => Err(Refusal::no_route(path)),
        }
    }
}

fn find_group<'a>(groups: &'a Groups, name: &[u8]) -> Result<&'a Group, Refusal> {
    let group = str::from_utf8(name).ok().and_then(|name| groups.get(name));
    group.ok_or_else(|| Refusal::not_found(format!("no such group: {}", printable(name))))
}

/// Refuses a query on a route that takes none.
fn expect_no_query(exchange: &Exchange) -> Result<(), Refusal> {
    match exchange.request.query_string() {
        "" => Ok(()),
        query => Err(Refusal::bad(format!(
            "unknown parameter {}: this route takes none",
            printable(query)
        ))),
    }
}

/// Reads a JSON body, which editors on Windows may have given a byte-order mark.
fn parse_json<'a, T: serde::Deserialize<'a>>(body: &'a [u8]) -> Result<T, Refusal> {
    if let [0xff, 0xfe, ..] | [0xfe, 0xff, ..] | [0, _, ..] | [_, 0, ..] = body {
        return Err(Refusal::bad("bad JSON: it looks like UTF-16; send it as UTF-8"));
    }
    let bad = |cause: &dyn std::fmt::Display| {
        Refusal::bad(format!("bad JSON: {}", printable(cause.to_string())))
    };
    let text = str::from_utf8(body).map_err(|error| bad(&error))?;
    let text = text.trim_start_matches('\u{feff}');
    serde_json::from_str(text).map_err(|error| {
        // Keeping track of the field is slow, so it is done only to explain a failure.
        let mut again = serde_json::Deserializer::from_str(text);
        match serde_path_to_error::deserialize::<_, T>(&mut again) {
            Err(in_field) if error.is_data() => bad(&in_field),
            _ => bad(&error),
        }
    })
}
