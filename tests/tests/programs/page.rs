//! The status page, in a real browser. `SCREENSHOTS=folder` keeps pictures of it.

use crate::setup::{Cluster, Files, node};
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
        let options = json!({"goog:chromeOptions": {"args": Vec::from_iter(quiet.split(' ').chain(sandbox))}});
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
    let mut cluster = Cluster::of((0..4).map(|_| node("--capacity 8MiB")).collect(), "");
    let mut client = cluster.client();
    client.fill(0..90_000, |_| "x".repeat(100));
    let browser = Browser::open(&format!("http://{}/", cluster.router.address));
    let samples = if std::env::var("SCREENSHOTS").is_ok() { 55 } else { 2 };
    let mut random = fastrand::Rng::with_seed(1);
    let mut read_until = |client: &mut Client, samples: u64| {
        let drawn =
            "(document.querySelector('#hits path')?.getAttribute('d') ?? '').split('L').length";
        eventually("the plots are drawn", || {
            (0..1000).for_each(|_| {
                drop(client.value(&format!("key-{}", 200_000f64.powf(random.f64()) as u32)))
            });
            browser.evaluate(drawn).as_u64() > Some(samples)
        });
    };
    read_until(&mut client, samples);
    cluster.nodes[2].kill();
    read_until(&mut client, 2 * samples);
    browser.view("status", 1200, 980);
    let shown = browser.evaluate("parseFloat(document.getElementById('hits-now').textContent)");
    assert!((50.0..95.0).contains(&shown.as_f64().unwrap()), "{shown}");
    (0..2000).for_each(|_| drop(client.value("hottest")));
    browser.until_shown("hottest");
}
