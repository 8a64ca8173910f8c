//! The status page, in a real browser. `SCREENSHOTS=folder` keeps pictures of it.

use crate::doors::DOORS;
use crate::setup::{Cluster, Etcd, Files, node, three_nodes};
use base64::prelude::{BASE64_STANDARD, Engine};
use ringcache_tests::{Client, Program, eventually};
use serde_json::{Value, json};
use std::process::Command;

struct Browser {
    driver: Program,
    session: String,
}

impl Browser {
    fn open(url: &str) -> Self {
        let mut driver = Program::spawn(Command::new("chromedriver").arg("--port=0"));
        let port = |stdout: String| {
            stdout.split_once("successfully on port ")?.1.split('.').next()?.parse().ok()
        };
        eventually("chromedriver listens", || port(driver.stdout()).is_some());
        driver.address.set_port(port(driver.stdout()).unwrap());
        let quiet = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-component-update --disable-sync";
        let sandbox = nix::unistd::geteuid().is_root().then_some("--no-sandbox");
        let options = json!({"goog:chromeOptions": {"args": Vec::from_iter(quiet.split(' ').chain(sandbox))}, "acceptInsecureCerts": true});
        let made = driver
            .client()
            .post("/session", json!({"capabilities": {"alwaysMatch": options}}).to_string())
            .json();
        let browser = Self {
            session: format!("/session/{}", made["value"]["sessionId"].as_str().unwrap()),
            driver,
        };
        browser.post("url", json!({"url": url}));
        browser
    }

    fn post(&self, command: &str, body: Value) -> Value {
        let response =
            self.driver.client().post(&format!("{}/{command}", self.session), body.to_string());
        assert_eq!(response.status, 200, "{}", response.text());
        response.json()["value"].take()
    }

    fn evaluate(&self, expression: &str) -> Value {
        self.post("execute/sync", json!({"script": format!("return {expression}"), "args": []}))
    }

    #[track_caller]
    fn until_shown(&self, text: &str) {
        eventually(&format!("the page shows {text:?}"), || {
            self.evaluate("document.body.innerText").as_str().unwrap().contains(text)
        });
    }

    /// The text of the element that `selector` picks.
    fn text_of(&self, selector: &str) -> String {
        let text = self.evaluate(&format!("document.querySelector('{selector}')?.innerText"));
        text.as_str().unwrap_or_default().into()
    }

    /// The colour of each node in the table.
    fn colours(&self) -> Vec<Value> {
        let colours = "[...document.querySelectorAll('.swatch')].map(it => it.style.background)";
        serde_json::from_value(self.evaluate(colours)).unwrap()
    }

    /// Replaces the text of a field, and presses Enter.
    fn submit(&self, id: &str, text: &str) {
        let found =
            self.post("element", json!({"using": "css selector", "value": format!("#{id}")}));
        let element = found.as_object().unwrap().values().next().unwrap().as_str().unwrap();
        self.post(&format!("element/{element}/clear"), json!({}));
        self.post(&format!("element/{element}/value"), json!({"text": format!("{text}\u{e007}")}));
    }

    /// Checks that nothing sticks out at this size.
    fn view(&self, name: &str, width: u32, height: u32) {
        let metrics =
            json!({"width": width, "height": height, "deviceScaleFactor": 1, "mobile": false});
        self.post(
            "goog/cdp/execute",
            json!({"cmd": "Emulation.setDeviceMetricsOverride", "params": metrics}),
        );
        assert!(
            self.evaluate("document.documentElement.scrollWidth").as_u64().unwrap() <= width.into()
        );
        if let Ok(folder) = std::env::var("SCREENSHOTS") {
            let picture = self.driver.client().get(&format!("{}/screenshot", self.session)).json();
            std::fs::write(
                format!("{folder}/{name}.png"),
                BASE64_STANDARD.decode(picture["value"].as_str().unwrap()).unwrap(),
            )
            .unwrap();
        }
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        let _ = self.driver.client().try_call("DELETE", &self.session, &[], b"");
    }
}

#[test]
#[ignore = "needs Chromium (Debian: chromium, chromium-driver)"]
fn the_page_asks_for_the_token_shows_a_death_and_keeps_markup_as_text() {
    let files = Files::new();
    let mut cluster =
        Cluster::new(3, &format!("--admin-token-file {}", files.write("token", "sesame")));
    let (mut client, extra) = (cluster.client(), node(""));
    let hostile = json!({"name": "<b id=injected>", "address": extra.address}).to_string();
    assert_eq!(
        client.call("POST", "/admin/nodes", &[("authorization", "Bearer sesame")], hostile).status,
        202
    );
    (0..300).for_each(|_| client.set(&format!("%3Cimg%20id=injected%3E{}", "x".repeat(300)), "v"));

    let browser = Browser::open(&format!("http://{}/", cluster.router.address));
    browser.until_shown("needs its admin token");
    browser.submit("token", "wrong");
    browser.until_shown("That token was refused");
    browser.submit("token", "sesame");
    for text in ["4 of 4", "<b id=injected>", "<img id=injected>", "/s"] {
        browser.until_shown(text);
    }
    let owners = client
        .call("GET", "/admin/locate/%3Ci%3Ea%2Fb%3F", &[("authorization", "Bearer sesame")], "")
        .json();
    browser.submit("key", "<i>a/b?");
    browser.until_shown(&format!("<i>a/b? → {}", owners["nodes"][0].as_str().unwrap()));

    cluster.nodes[1].kill();
    browser.until_shown("node b was ejected");
    browser.until_shown("3 of 4");
    assert_eq!(browser.evaluate("document.querySelectorAll('#injected, output i').length"), 0);
    assert_eq!(browser.evaluate("new Set([...document.querySelectorAll('#ring path')].map(p => p.getAttribute('stroke'))).size"), 3);
    assert_eq!(browser.evaluate("performance.getEntriesByType('resource').every(r => r.name.startsWith(location.origin))"), true);
    browser.view("hostile-desktop", 1200, 900);
    browser.view("hostile-phone", 375, 1700);
    cluster.router.kill();
    browser.until_shown("The router does not answer");
}

#[test]
#[ignore = "needs Chromium (Debian: chromium, chromium-driver)"]
fn the_plots_follow_the_traffic() {
    let mut cluster = Cluster::of((0..4).map(|_| node("--capacity 1MiB")).collect(), DOORS);
    let (mut client, mut redis) = (cluster.client(), cluster.router.redis());
    redis.call("CLIENT SETNAME shop");
    let browser = Browser::open(&format!("http://{}/", cluster.router.address));
    let samples = if std::env::var("SCREENSHOTS").is_ok() { 50 } else { 4 };
    let mut random = fastrand::Rng::with_seed(1);
    let mut read_until = |client: &mut Client, samples: u64| {
        let drawn =
            "(document.querySelector('#hits path')?.getAttribute('d') ?? '').split('L').length";
        eventually("the plots are drawn", || {
            for _ in 0..1000 {
                let key = format!("page:{}", 200_000f64.powf(random.f64()) as u32);
                if redis.call(&format!("GET {key}")) == "$-1" {
                    client.set(&key, "x".repeat(1000));
                }
            }
            browser.evaluate(drawn).as_u64() > Some(samples)
        });
    };
    read_until(&mut client, samples);
    cluster.nodes[2].kill();
    read_until(&mut client, 2 * samples);
    browser.until_shown("Four times");
    browser.until_shown("shop at 127.");
    browser.view("status", 1200, 1080);
    let shown = browser.evaluate("parseFloat(document.getElementById('hits-now').textContent)");
    assert!((20.0..95.0).contains(&shown.as_f64().unwrap()), "{shown}");
    eventually("the key stands out", || {
        (0..2000).for_each(|_| drop(client.value("hottest")));
        browser.text_of("#hot").contains("hottest")
    });
}

#[test]
#[ignore = "needs Chromium (Debian: chromium, chromium-driver)"]
fn the_page_tells_of_outages_of_a_node_of_all_nodes_and_of_the_router() {
    let mut cluster = Cluster::relayed(3, "--keep-running --probe-interval 50ms");
    let (browser, mut client) =
        (Browser::open(&format!("http://{}/", cluster.router.address)), cluster.client());
    let key = client.key_on(&["b"]);
    browser.until_shown("3 of 3");
    browser.submit("key", &key);
    browser.until_shown(&format!("{key} → b"));
    cluster.nodes[1].kill();
    client.until_state("b", "down");
    eventually("the owner is updated", || {
        [format!("{key} → a"), format!("{key} → c")].contains(&browser.text_of("#owners"))
    });
    (0..11).for_each(|_| assert_eq!(client.delete("/admin/groups/default").status, 200));
    eventually("the ejection is pushed out", || !browser.text_of("#events").contains("ejected"));
    let reason = client.get("/admin/nodes").json()["nodes"][1]["error"].take();
    eventually("the reason stands", || {
        browser.text_of("#nodes").contains(reason.as_str().unwrap())
    });

    [0, 2].iter().for_each(|&at| cluster.relays[at].cut());
    browser.until_shown("Every node is down: clients get errors");
    browser.until_shown("(down)");
    let strokes = "[...new Set([...document.querySelectorAll('#ring path')].map(it => it.getAttribute('stroke')))]";
    assert_eq!(browser.evaluate(strokes), json!(["gray"]));
    browser.until_shown("no node is available");
    browser.view("all-down", 1200, 1100);
    [0, 2].iter().for_each(|&at| cluster.relays[at].restore());
    browser.until_shown("a node is available again");
    eventually("the header is calm", || browser.text_of("#trouble").is_empty());

    let pieces = || {
        browser.evaluate(
            "document.querySelector('#rate path').getAttribute('d').split('M').length - 1",
        )
    };
    eventually("the rate is plotted", || browser.text_of("#rate-now").ends_with("/s"));
    let before = pieces().as_u64().unwrap();
    cluster.router.signal(ringcache_tests::Signal::SIGSTOP);
    browser.until_shown("The router does not answer");
    assert!(browser.text_of("#summary").ends_with(" s ago."));
    browser.view("router-away", 1200, 1100);
    cluster.router.signal(ringcache_tests::Signal::SIGCONT);
    eventually("the plot goes on after a gap", || pieces().as_u64().unwrap() > before);
}

#[test]
#[ignore = "needs Chromium (Debian: chromium, chromium-driver)"]
fn in_a_drain_the_colours_stay_and_keys_are_told_from_copies() {
    let cluster = Cluster::relayed(3, "--copies 2 --timeout 1m");
    let (browser, mut client) =
        (Browser::open(&format!("http://{}/", cluster.router.address)), cluster.client());
    client.until_synced();
    client.fill(0..5000, |_| "x".repeat(1000));
    browser.until_shown("5,000 keys · 2 copies of each, 10,000 entries in all");
    let colours = browser.colours();
    cluster.relays[0].throttle(200_000);
    client.delete("/admin/nodes/a");
    browser.until_shown("leaving");
    browser.until_shown("3 of 3");
    cluster.relays[0].throttle(u32::MAX);
    browser.until_shown("2 of 2");
    assert_eq!(browser.colours(), colours[1..]);
}

#[test]
#[ignore = "needs Chromium (Debian: chromium, chromium-driver)"]
fn one_request_a_second_gives_steady_figures() {
    let cluster = Cluster::new(1, "");
    let browser = Browser::open(&format!("http://{}/", cluster.router.address));
    browser.until_shown("1 of 1");
    // The plots get a minute of made-up readings, twice a second, with every other read a hit.
    let script = "
        const [done, plots] = [arguments[0], import('./plots.js?own')];
        plots.then(({ addReading, drawPlots }) => {
          const shown = [];
          for (let step = 0; step < 120; step++) {
            performance.now = () => 500 * step + 7 * (step % 3);
            const [requests, hits] = [step >> 1, step >> 2];
            addReading({ router: 'r', stats: { requests, hits, misses: requests - hits, latency: [[1, requests]] } });
            drawPlots();
            shown.push(['rate-now', 'hits-now'].map((id) => parseFloat(document.getElementById(id).textContent)));
          }
          done(shown.slice(20));
        });";
    let shown: Vec<[f64; 2]> = serde_json::from_value(
        browser.post("execute/async", json!({"script": script, "args": []})),
    )
    .unwrap();
    let is_steady =
        |[rate, hits]: &[f64; 2]| (0.9..=1.1).contains(rate) && (44.0..=56.0).contains(hits);
    assert!(shown.len() == 100 && shown.iter().all(is_steady), "{shown:?}");
}

#[test]
#[ignore = "needs Chromium (Debian: chromium, chromium-driver), and etcd"]
fn on_a_phone_over_tls_and_with_several_routers_all_is_readable() {
    let (files, etcd, (_nodes, list)) = (Files::new(), Etcd::start(), three_nodes());
    let group = "a-group-with-a-name-that-is-as-long-as-a-line-on-a-phone";
    let config = files.write("c.toml", format!("[groups.{group}]\ndatabase = 20"));
    let flags = format!("{DOORS} --config {config} --memcached-group {group} --slow-after 0");
    let plain = etcd.router(&format!("{list} {flags}"));
    let (certificate, key) = files.certificate("localhost");
    let secure = etcd.router(&format!("{flags} --tls-cert {certificate} --tls-key {key}"));
    let (mut redis, key) =
        (plain.redis(), "views.decorators.cache.cache_page.GET.d41d8cd98f00b204e9800998");
    redis.call(&format!("CLIENT SETNAME <i>{}; SELECT 20; GET {key}", "n".repeat(90)));
    plain.memcached().call(&format!("get {key}·"));
    plain.client().get(&format!("/groups/{group}/{key}"));

    let browser = Browser::open(&format!("http://{}/", plain.address));
    for text in ["1 of 2 routers", "http, memcached, redis", "<i>n", &format!("GET {key}")] {
        browser.until_shown(text);
    }
    browser.view("phone", 375, 2600);
    let narrowest = "Math.min(...[...document.querySelectorAll('#hot .main, #slow .main, #clients .main')].map(it => it.offsetWidth))";
    assert!(browser.evaluate(narrowest).as_u64().unwrap() >= 150);
    assert_eq!(browser.evaluate("document.querySelectorAll('main i').length"), 0);

    browser.post("url", json!({"url": format!("https://{}/", secure.address)}));
    for text in ["3 of 3", "No key stands out", "too little traffic"] {
        browser.until_shown(text);
    }
    browser.view("tls", 900, 1200);
}
