use crate::Client;
use std::io::{BufRead, Read};
use std::net::SocketAddr;

/// A connection to a memcached port.
pub struct Memcached(pub Client);

/// A request or a response of the binary dialect.
#[derive(Clone, Debug, Default, PartialEq)]
#[allow(missing_docs, reason = "they are the protocol's own fields")]
pub struct Packet {
    pub opcode: u8,
    pub status: u16,
    pub opaque: u32,
    pub cas: u64,
    pub extras: Vec<u8>,
    pub key: String,
    pub value: Vec<u8>,
}

impl Packet {
    /// A request.
    pub fn new(opcode: u8, key: &str, extras: &[u8], value: impl AsRef<[u8]>) -> Self {
        Self {
            opcode,
            key: key.into(),
            extras: extras.into(),
            value: value.as_ref().into(),
            ..Self::default()
        }
    }

    /// Its bytes, as a request.
    pub fn encode(&self) -> Vec<u8> {
        let body = [&self.extras, self.key.as_bytes(), &self.value].concat();
        let [high, low] = (self.key.len() as u16).to_be_bytes();
        let start = [0x80, self.opcode, high, low, self.extras.len() as u8, 0, 0, 0];
        [
            &start[..],
            &(body.len() as u32).to_be_bytes(),
            &self.opaque.to_be_bytes(),
            &self.cas.to_be_bytes(),
            &body,
        ]
        .concat()
    }
}

impl Memcached {
    /// A client that has not connected yet.
    pub fn new(address: SocketAddr) -> Self {
        Self(Client::new(address))
    }

    /// Sends text, and returns all that it brings. In both, `·` stands for the end of a line.
    #[track_caller]
    pub fn call(&mut self, text: &str) -> String {
        self.0.send_raw(format!("{text}mn·").replace('·', "\r\n")).unwrap();
        let mut reply = String::new();
        while !reply.ends_with("MN\r\n") {
            assert!(
                self.0.stream().unwrap().read_line(&mut reply).unwrap() > 0,
                "closed after {reply:?}"
            );
        }
        reply[..reply.len() - 4].replace("\r\n", "·")
    }

    /// Sends packets together, and returns all that they bring.
    #[track_caller]
    pub fn exchange(&mut self, requests: &[Packet]) -> Vec<Packet> {
        let end = Packet { opcode: 0x0a, opaque: u32::MAX, ..Packet::default() };
        self.0
            .send_raw(Vec::from_iter(requests.iter().chain([&end]).flat_map(Packet::encode)))
            .unwrap();
        std::iter::repeat_with(|| self.receive()).take_while(|packet| *packet != end).collect()
    }

    /// Reads one packet.
    #[track_caller]
    pub fn receive(&mut self) -> Packet {
        let mut take = |count: u64| {
            let mut bytes = vec![0; count as usize];
            self.0.stream().unwrap().read_exact(&mut bytes).unwrap();
            bytes
        };
        let number =
            |bytes: Vec<u8>| bytes.iter().fold(0, |number, &byte| number << 8 | u64::from(byte));
        let [magic, opcode, key, extras, _, status, body, opaque, cas] =
            [1, 1, 2, 1, 1, 2, 4, 4, 8].map(&mut take).map(number);
        assert_eq!(magic, 0x81);
        let [extras, key, value] = [extras, key, body - extras - key].map(take);
        Packet {
            opcode: opcode as u8,
            status: status as u16,
            opaque: opaque as u32,
            cas,
            extras,
            key: String::from_utf8(key).unwrap(),
            value,
        }
    }
}
