use crate::{eventually, own_ip};
use hickory_resolver::proto::op::Message;
use hickory_resolver::proto::rr::rdata::SRV;
use hickory_resolver::proto::rr::{Name, RData, Record, RecordType};
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

/// A question to a [`MockDns`]. Names have no dot at their end.
pub enum Question<'a> {
    /// For the IPv4 addresses of this name.
    A(&'a str),
    /// For its IPv6 addresses.
    Aaaa(&'a str),
    /// For SRV records.
    Srv,
}

/// A record in an answer.
pub enum Resource {
    /// An A or AAAA record.
    Address(IpAddr),
    /// An SRV record, with its target and port.
    Service(String, u16),
}

/// A DNS server over UDP that answers as a test tells it to, in ways that dnsmasq cannot.
pub struct MockDns {
    /// Where it listens.
    pub address: SocketAddr,
    questions: Arc<AtomicUsize>,
}

impl MockDns {
    /// Where `answer` gives `None`, the question is dropped.
    pub fn new(mut answer: impl FnMut(Question) -> Option<Vec<Resource>> + Send + 'static) -> Self {
        let socket = UdpSocket::bind((own_ip(), 0)).unwrap();
        socket.set_read_timeout(Some(Duration::from_millis(100))).unwrap();
        let dns = Self { address: socket.local_addr().unwrap(), questions: Arc::default() };
        let questions = Arc::downgrade(&dns.questions);
        std::thread::spawn(move || {
            let mut bytes = [0; 4096];
            while let Some(questions) = questions.upgrade() {
                let Ok((length, client)) = socket.recv_from(&mut bytes) else { continue };
                let request = Message::from_vec(&bytes[..length]).unwrap();
                let (name, kind) = (request.queries[0].name(), request.queries[0].query_type());
                let host = name.to_ascii().trim_end_matches('.').to_owned();
                let question = match kind {
                    RecordType::A => Question::A(&host),
                    RecordType::AAAA => Question::Aaaa(&host),
                    _ => Question::Srv,
                };
                let is_a_round =
                    kind == RecordType::SRV || kind == RecordType::AAAA && host == "all";
                questions.fetch_add(is_a_round.into(), Relaxed);
                let Some(resources) = answer(question) else { continue };
                let mut reply = Message::response(request.metadata.id, request.metadata.op_code);
                let record =
                    |resource: Resource| Record::from_rdata(name.clone(), 0, resource.data());
                reply
                    .add_queries(request.queries.clone())
                    .add_answers(resources.into_iter().map(record));
                socket.send_to(&reply.to_vec().unwrap(), client).unwrap();
            }
        });
        dns
    }

    /// Waits until it has been asked `count` more times for SRV records, or for the name `all`.
    #[track_caller]
    pub fn until_asked(&self, count: usize) {
        let enough = self.questions.load(Relaxed) + count;
        eventually("it is asked", || self.questions.load(Relaxed) >= enough);
    }
}

impl Resource {
    fn data(self) -> RData {
        match self {
            Self::Address(ip) => ip.into(),
            Self::Service(target, port) => {
                RData::SRV(SRV::new(0, 0, port, Name::from_ascii(target + ".").unwrap()))
            }
        }
    }
}
