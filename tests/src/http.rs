use crate::DEADLINE;
use serde_json::{Value, json};
use std::collections::BTreeMap;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};

/// An HTTP response.
#[derive(Clone, Debug)]
pub struct Response {
    /// Its status.
    pub status: u16,
    /// Its headers, by lower-case name.
    pub headers: BTreeMap<String, String>,
    /// Its body.
    pub body: Vec<u8>,
}

impl Response {
    /// The body as text.
    pub fn text(&self) -> &str {
        str::from_utf8(&self.body).unwrap()
    }

    /// The status and the body.
    pub fn brief(&self) -> (u16, &str) {
        (self.status, self.text())
    }

    /// A header, or the empty string.
    pub fn header(&self, name: &str) -> &str {
        self.headers.get(name).map_or("", String::as_str)
    }

    /// The body as JSON.
    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.body)
            .unwrap_or_else(|_| panic!("not JSON: {:?}", self.brief()))
    }

    /// Asserts that this is an error with `status`, in one line of text that has `cause`.
    #[track_caller]
    pub fn assert_refused(&self, status: u16, cause: &str) {
        let is_line =
            self.header("content-type").starts_with("text/plain") && !self.text().contains('\n');
        assert!(
            self.status == status && is_line && self.text().contains(cause),
            "{:?}",
            self.brief()
        );
    }
}

/// Reads a first line and the headers after it.
pub(crate) fn read_head(
    stream: &mut impl BufRead,
) -> io::Result<(String, BTreeMap<String, String>)> {
    let mut lines = stream.lines();
    let mut next = || lines.next().unwrap_or_else(|| Err(io::ErrorKind::UnexpectedEof.into()));
    let (first, mut headers) = (next()?, BTreeMap::new());
    while let Some((name, value)) = next()?.split_once(':') {
        headers.insert(name.to_ascii_lowercase(), value.trim().to_owned());
    }
    Ok((first, headers))
}

pub(crate) fn read_body(
    stream: &mut impl Read,
    headers: &BTreeMap<String, String>,
) -> io::Result<Vec<u8>> {
    let mut body =
        vec![0; headers.get("content-length").map_or(0, |length| length.parse().unwrap())];
    stream.read_exact(&mut body).map(|()| body)
}

/// One keep-alive connection, which is opened again after the server says that it will close.
pub struct Client {
    address: SocketAddr,
    stream: Option<BufReader<TcpStream>>,
}

impl Client {
    /// A client that has not connected yet.
    pub fn new(address: SocketAddr) -> Self {
        Self { address, stream: None }
    }

    /// The connection.
    pub fn stream(&mut self) -> io::Result<&mut BufReader<TcpStream>> {
        if self.stream.is_none() {
            let stream = TcpStream::connect_timeout(&self.address, DEADLINE)?;
            stream.set_nodelay(true)?;
            stream.set_read_timeout(Some(DEADLINE))?;
            stream.set_write_timeout(Some(DEADLINE))?;
            self.stream = Some(BufReader::new(stream));
        }
        Ok(self.stream.as_mut().unwrap())
    }

    /// Sends any bytes.
    pub fn send_raw(&mut self, bytes: impl AsRef<[u8]>) -> io::Result<()> {
        self.stream()?.get_mut().write_all(bytes.as_ref())
    }

    /// Reads until the server closes the connection.
    #[track_caller]
    pub fn rest(&mut self) -> String {
        let mut bytes = Vec::new();
        if let Err(error) = self.stream().unwrap().read_to_end(&mut bytes) {
            assert_eq!(error.kind(), io::ErrorKind::ConnectionReset);
        }
        String::from_utf8_lossy(&bytes).into()
    }

    /// Sends a whole request, with the path exactly as given.
    pub fn send(
        &mut self,
        method: &str,
        path: &str,
        headers: &[(&str, &str)],
        body: &[u8],
    ) -> io::Result<()> {
        let mut head = format!("{method} {path} HTTP/1.1\r\ncontent-length: {}\r\n", body.len());
        if headers.iter().all(|(name, _)| *name != "host") {
            head += &format!("host: {}\r\n", self.address);
        }
        headers.iter().for_each(|(name, value)| head += &format!("{name}: {value}\r\n"));
        self.send_raw([head.as_bytes(), b"\r\n", body].concat())
    }

    /// Reads the response to a request of `method`.
    pub fn receive(&mut self, method: &str) -> io::Result<Response> {
        let stream = self.stream()?;
        let (first, headers) = read_head(stream)?;
        let status = first
            .split(' ')
            .nth(1)
            .and_then(|status| status.parse().ok())
            .ok_or(io::ErrorKind::InvalidData)?;
        let body = if method == "HEAD" || status == 304 {
            Vec::new()
        } else {
            read_body(stream, &headers)?
        };
        if headers.get("connection").is_some_and(|connection| connection == "close") {
            self.stream = None;
        }
        Ok(Response { status, headers, body })
    }

    /// One exchange that may fail.
    pub fn try_call(
        &mut self,
        method: &str,
        path: &str,
        headers: &[(&str, &str)],
        body: &[u8],
    ) -> io::Result<Response> {
        self.send(method, path, headers, body)
            .and_then(|()| self.receive(method))
            .inspect_err(|_| self.stream = None)
    }

    /// One exchange.
    #[track_caller]
    pub fn call(
        &mut self,
        method: &str,
        path: &str,
        headers: &[(&str, &str)],
        body: impl AsRef<[u8]>,
    ) -> Response {
        self.try_call(method, path, headers, body.as_ref()).unwrap()
    }

    /// A GET.
    #[track_caller]
    pub fn get(&mut self, path: &str) -> Response {
        self.call("GET", path, &[], "")
    }

    /// A POST.
    #[track_caller]
    pub fn post(&mut self, path: &str, body: impl AsRef<[u8]>) -> Response {
        self.call("POST", path, &[], body)
    }

    /// A DELETE.
    #[track_caller]
    pub fn delete(&mut self, path: &str) -> Response {
        self.call("DELETE", path, &[], "")
    }

    /// Stores a value, which must succeed.
    #[track_caller]
    pub fn set(&mut self, key: &str, value: impl AsRef<[u8]>) {
        assert_eq!(self.post(&format!("/cache/{key}"), value).brief(), (200, ""));
    }

    /// Reads a value, which must be a hit or a miss.
    #[track_caller]
    pub fn value(&mut self, key: &str) -> Option<String> {
        match self.get(&format!("/cache/{key}")).brief() {
            (200, value) => Some(value.into()),
            (404, "cache miss") => None,
            other => panic!("reading {key} gave {other:?}"),
        }
    }

    /// Runs ops through `/batch`, as many requests as it takes, and returns their results.
    #[track_caller]
    pub fn batch(&mut self, ops: impl IntoIterator<Item = Value>) -> Vec<Value> {
        let (mut ops, mut results) = (ops.into_iter().peekable(), Vec::new());
        while ops.peek().is_some() {
            let body = json!({"ops": ops.by_ref().take(5000).collect::<Vec<_>>()}).to_string();
            results.append(self.post("/batch", body).json()["results"].as_array_mut().unwrap());
        }
        results
    }

    /// Stores `key-N` with `value(N)` for each N, all of which must succeed.
    #[track_caller]
    pub fn fill(&mut self, keys: std::ops::Range<usize>, value: impl Fn(usize) -> String) {
        for start in keys.clone().step_by(5000) {
            let set = |n| json!({"op": "set", "key": format!("key-{n}"), "value": value(n)});
            let results = self.batch((start..keys.end.min(start + 5000)).map(set));
            assert_eq!(results.iter().find(|result| result["status"] != 200), None);
        }
    }

    /// Reads `key-N` for each N, all of which must be hits or misses.
    #[track_caller]
    pub fn values(&mut self, keys: std::ops::Range<usize>) -> Vec<Option<String>> {
        let results = self.batch(keys.map(|n| json!({"op": "get", "key": format!("key-{n}")})));
        assert_eq!(
            results.iter().find(|result| result["status"] != 200 && result["status"] != 404),
            None
        );
        results.iter().map(|result| result["value"].as_str().map(String::from)).collect()
    }

    /// A field of `/stats`.
    #[track_caller]
    pub fn stat(&mut self, name: &str) -> u64 {
        self.get("/stats").json()[name].as_u64().unwrap()
    }

    /// The sum of the samples in `/metrics` whose lines start with `ringcache_<prefix>`.
    #[track_caller]
    pub fn metric(&mut self, prefix: &str) -> f64 {
        let (response, prefix) = (self.get("/metrics"), format!("ringcache_{prefix}"));
        let samples = response.text().lines().filter(|line| line.starts_with(&prefix));
        samples.map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap()).sum()
    }

    /// The state of each node, by name.
    #[track_caller]
    pub fn states(&mut self) -> BTreeMap<String, String> {
        let listing = self.get("/admin/nodes").json();
        let text = |node: &Value, field| node[field].as_str().unwrap().to_owned();
        listing["nodes"]
            .as_array()
            .unwrap()
            .iter()
            .map(|node| (text(node, "name"), text(node, "state")))
            .collect()
    }

    /// Waits until node `name` is in `state`, or with the empty string until it is gone.
    #[track_caller]
    pub fn until_state(&mut self, name: &str, state: &str) {
        crate::eventually(&format!("{name} is {state:?}"), || {
            self.states().get(name).map_or("", String::as_str) == state
        });
    }

    /// Waits until every owner has all its keys.
    #[track_caller]
    pub fn until_synced(&mut self) {
        crate::eventually("the copies are made", || {
            self.get("/admin/nodes").json()["synced"] == true
        });
    }

    /// The names of a key's owners.
    #[track_caller]
    pub fn owners(&mut self, key: &str) -> Vec<String> {
        serde_json::from_value(self.get(&format!("/admin/locate/{key}")).json()["nodes"].take())
            .unwrap()
    }

    /// A key whose primaries are `names`.
    #[track_caller]
    pub fn key_on(&mut self, names: &[&str]) -> String {
        let mut keys = (0..10_000).map(|n| format!("on-{n}"));
        keys.find(|key| self.owners(key).iter().take(names.len()).eq(names)).unwrap()
    }
}
