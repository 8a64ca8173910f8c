//! Three peers in front of a slow table, one of which serves `/api?key=Tom`.
//!
//! ```text
//! cargo run -p ringcache --example scores [PORT]
//! for n in 1 2 3; do curl 'localhost:9999/api?key=Tom' & done
//! ```
//!
//! The peers share this process but nothing else: they talk over HTTP, as three would.

use actix_web::{App, HttpResponse, HttpServer, web};
use ringcache::{Bytes, Error, Group, HttpPool, Registry};
use std::collections::HashMap;
use std::net::TcpListener;
use std::time::Duration;

const TABLE: [(&str, &str); 3] = [("Tom", "630"), ("Jack", "589"), ("Sam", "567")];

async fn slow_table(key: String) -> Result<Bytes, Error> {
    println!("[slow table] looking up {key:?}");
    tokio::time::sleep(Duration::from_millis(500)).await;
    let row = TABLE.iter().find(|(name, _)| *name == key);
    row.map(|(_, score)| Bytes::from(*score)).ok_or(Error::NotFound)
}

async fn api(scores: web::Data<Group>, query: web::Query<HashMap<String, String>>) -> HttpResponse {
    match scores.get(query.get("key").map_or("", String::as_str)).await {
        Ok(score) => HttpResponse::Ok().body(score),
        Err(error @ Error::NotFound) => HttpResponse::NotFound().body(error.to_string()),
        Err(error @ Error::InvalidKey) => HttpResponse::BadRequest().body(error.to_string()),
        Err(error) => HttpResponse::InternalServerError().body(error.to_string()),
    }
}

/// Starts the peers, the first on `port` and with the API. Returns its URL and their groups.
pub fn start(port: u16) -> Result<(String, Vec<Group>), Box<dyn std::error::Error>> {
    let (mut listeners, mut urls, mut groups) = (Vec::new(), Vec::new(), Vec::new());
    for port in [port, 0, 0] {
        let listener = TcpListener::bind(("127.0.0.1", port))
            .map_err(|error| format!("port {port}: {error}; give another as the argument"))?;
        urls.push(format!("http://{}", listener.local_addr()?));
        listeners.push(listener);
    }
    for (listener, url) in listeners.into_iter().zip(&urls) {
        let pool = HttpPool::builder(url).build()?;
        pool.set_peers(&urls)?;
        let registry = Registry::new();
        let scores = registry
            .add(Group::builder("scores", slow_table).capacity(2048).peers(pool.clone()).build())?;
        let serves_api = groups.is_empty();
        groups.push(scores.clone());
        let app = move || {
            let app = App::new().service(pool.service(registry.clone()));
            match serves_api {
                true => {
                    app.app_data(web::Data::new(scores.clone())).route("/api", web::get().to(api))
                }
                false => app,
            }
        };
        tokio::spawn(HttpServer::new(app).workers(1).disable_signals().listen(listener)?.run());
    }
    Ok((urls.swap_remove(0), groups))
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let (url, _groups) = start(std::env::args().nth(1).map_or(Ok(9999), |port| port.parse())?)?;
    println!("three peers are up; try: curl '{url}/api?key=Tom'");
    std::future::pending().await
}
