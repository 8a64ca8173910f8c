//! The node's HTTP routes: the calls of routers, `/cache/<key>` for clients that use the node
//! without a router, and the routes for monitoring.

use crate::clock::now;
use crate::node::Node;
use actix_web::HttpResponse;
use actix_web::http::StatusCode;
use bytes::Bytes;
use ringcache_common::command::{Lookup, Write, Written};
use ringcache_common::http::keys::{Intent, read_response, write_response};
use ringcache_common::http::{
    Exchange, Handler, Refusal, admit, leases, metrics_response, response,
};
use ringcache_common::lease::{Leased, Waiting};
use ringcache_common::link::{
    Action, BATCH_BYTES, CONTROL_BYTES, GroupName, LARGE_VALUE, Op, Outcome, Route, Terms,
};
use ringcache_common::program::Shared;
use ringcache_common::program::metrics::{Operation, group_metrics};
use std::sync::Arc;
use std::time::Duration;

/// The body of `GET /`.
const GREETING: &str = "This is a ringcache storage node. It holds keys for a ringcache-router, \
    whose own port has the status page. Here there are /cache/<key>, /stats, /metrics and /health.\n";

/// The handler of all the node's HTTP routes.
pub struct Api {
    pub node: Arc<Node>,
    pub shared: Arc<Shared>,
    /// The node's `--capacity`, in bytes.
    pub capacity: u64,
}

impl Handler for Api {
    async fn handle(&self, exchange: &mut Exchange<'_>) -> Result<HttpResponse, Refusal> {
        let request = &exchange.request.clone();
        let path = request.uri().path();
        if path == "/health" {
            exchange.expect_read()?;
            return Ok(response(StatusCode::OK, "text/plain; charset=utf-8", "ok"));
        }
        if path == "/" {
            exchange.expect_read()?;
            return Ok(response(StatusCode::OK, "text/plain; charset=utf-8", GREETING));
        }
        admit(self.shared.token.as_ref(), request)?;
        if let Some(route) = Route::ALL.into_iter().find(|route| route.path() == path) {
            return self.serve_router(route, exchange).await;
        } else if let Some(key) = path.strip_prefix("/cache/") {
            return self.serve_client(key, exchange).await;
        }
        match path {
            "/stats" => {
                exchange.expect_read()?;
                Ok(HttpResponse::Ok().json(self.node.stats(now())))
            }
            "/metrics" => {
                exchange.expect_read()?;
                let groups = |registry: &_| group_metrics(registry, &self.node.group_stats(now()));
                metrics_response(self.shared.scrape(groups))
            }
            _ if ["/batch", "/groups/", "/admin/"].iter().any(|route| path.starts_with(route)) => {
                Err(Refusal::not_found("no such route on a node: ask the router"))
            }
            _ => Err(Refusal::no_route(path)),
        }
    }
}

impl Api {
    /// Answers a router's call on one of the routes of the link protocol.
    async fn serve_router(
        &self,
        route: Route,
        exchange: &mut Exchange<'_>,
    ) -> Result<HttpResponse, Refusal> {
        exchange.expect("POST")?;
        let body = if route == Route::Batch {
            exchange.operation = Operation::Batch;
            let limit = self.shared.flags.max_value + BATCH_BYTES as u64;
            exchange.body(limit, "the node's --max-value, and room for a batch").await?
        } else {
            exchange.body(CONTROL_BYTES as u64, "a control message").await?
        };
        let reply = self.node.handle(route, &body, now())?;
        // The ops have run, so it is too late to refuse the request. The reply is charged to the
        // memory budget even if it does not fit, which holds back other requests until it is sent.
        let reply = self.shared.budget.charge(reply.len() as u64).attach(reply);
        Ok(HttpResponse::with_body(StatusCode::OK, reply).map_into_boxed_body())
    }

    /// Answers a client's request for `/cache/<key>`, which always uses the default group.
    async fn serve_client(
        &self,
        key: &str,
        exchange: &mut Exchange<'_>,
    ) -> Result<HttpResponse, Refusal> {
        let (key, intent) = exchange.intent(key)?;
        let get =
            Action::Get { reply_limit: Some(u64::MAX), counts_miss: false, wants_whole: false };
        let get = Op::new(GroupName::default(), key, get);
        match intent {
            Intent::Read(conditions) => read_response(self.read(&get)?, conditions),
            Intent::Lease(term, conditions) => match self.lease(&get, term).await? {
                Leased::Found(lookup) => read_response(lookup, conditions),
                Leased::Granted(permit) => Ok(leases::granted(permit)),
            },
            Intent::Write(mut write, condition) => {
                exchange.read_value(&mut write, Some(self.capacity)).await?;
                let is_a_fill = matches!(write, Write::Fill { .. });
                let action = write.into_action(condition, |ttl| Terms { ttl, ..Terms::default() });
                let outcome = self.node.run_direct(Op { action, ..get }, now());
                write_response(Written::try_from(outcome)?, exchange.operation, is_a_fill)
            }
        }
    }

    /// Runs the read `get`. Fails if the value is large and does not fit in the memory budget.
    fn read(&self, get: &Op) -> Result<Lookup, Refusal> {
        let mut outcome = self.node.run_direct(get.clone(), now());
        if let Some(value) = outcome.value_mut() {
            *value = self.reserve_in_budget(std::mem::take(value))?;
        }
        Ok(Lookup::without_origin(outcome)?)
    }

    /// Returns the key's value or, if the key has none, a permit to fill it that lasts for `term`.
    /// While another client has the permit, this polls until the value arrives or that permit ends.
    /// It fails if the wait takes too long.
    async fn lease(&self, get: &Op, term: Duration) -> Result<Leased, Refusal> {
        let mut waiting = Waiting::begin();
        loop {
            match self.node.run_direct(get.with(Action::AskToLoad { term }), now()) {
                Outcome::PermitGranted(permit) => return Ok(Leased::Granted(permit)),
                Outcome::PermitHeld(_) => {}
                _ => match self.read(get)? {
                    Lookup::Miss => {}
                    found => return Ok(Leased::Found(found)),
                },
            }
            waiting.pause().await?;
        }
    }

    /// Reserves memory in the budget for a large value, for as long as the returned bytes live. A
    /// slow client keeps the value in memory even after the LRU has evicted it, so the node's
    /// capacity does not cover it.
    fn reserve_in_budget(&self, value: Bytes) -> Result<Bytes, Refusal> {
        if value.len() <= LARGE_VALUE {
            return Ok(value);
        }
        Ok(self.shared.budget.reserve(value.len() as u64)?.attach(value))
    }
}
