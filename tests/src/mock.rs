use crate::http::{read_body, read_head};
use crate::{eventually, own_ip};
use std::io::{self, BufReader, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Condvar, Mutex};

/// What a [`Mock`] was asked.
pub struct Request {
    /// The path and query, as sent.
    pub target: String,
    /// The body.
    pub body: Vec<u8>,
    /// How many requests came before it.
    pub number: usize,
    /// None of them came on its connection.
    pub is_on_new_connection: bool,
}

#[derive(Default)]
struct State {
    targets: Vec<String>,
    is_held: bool,
    is_closed: bool,
}

/// An HTTP server that answers as a test tells it to.
pub struct Mock {
    /// Where it listens.
    pub address: SocketAddr,
    state: Arc<(Mutex<State>, Condvar)>,
}

impl Mock {
    /// Answers each request with the status and body from `answer`.
    pub fn new<B: AsRef<[u8]>>(
        answer: impl Fn(Request) -> (u16, B) + Send + Sync + 'static,
    ) -> Self {
        Self::raw(move |request, stream| {
            let (status, body) = answer(request);
            let length = body.as_ref().len();
            let head = format!(
                "HTTP/1.1 {status} -\r\ncontent-length: {length}\r\nlocation: /moved\r\n\r\n"
            );
            stream.write_all(&[head.as_bytes(), body.as_ref()].concat())
        })
    }

    /// Lets `answer` write any bytes in reply. If it fails, the connection is closed.
    pub fn raw(
        answer: impl Fn(Request, &mut TcpStream) -> io::Result<()> + Send + Sync + 'static,
    ) -> Self {
        let listener = TcpListener::bind((own_ip(), 0)).unwrap();
        let mock = Self { address: listener.local_addr().unwrap(), state: Arc::default() };
        let (state, answer) = (mock.state.clone(), Arc::new(answer));
        std::thread::spawn(move || {
            for stream in
                listener.incoming().flatten().take_while(|_| !state.0.lock().unwrap().is_closed)
            {
                let (state, answer, mut stream) =
                    (state.clone(), answer.clone(), BufReader::new(stream));
                std::thread::spawn(move || {
                    let mut is_on_new_connection = true;
                    while let Ok((first, headers)) = read_head(&mut stream) {
                        let (target, body) = (
                            first.split(' ').nth(1)?.to_owned(),
                            read_body(&mut stream, &headers).ok()?,
                        );
                        let mut seen = state.0.lock().unwrap();
                        let number = seen.targets.len();
                        seen.targets.push(target.clone());
                        drop(state.1.wait_while(seen, |state| state.is_held));
                        let request = Request { target, body, number, is_on_new_connection };
                        answer(request, stream.get_mut()).ok()?;
                        is_on_new_connection = false;
                    }
                    Some(())
                });
            }
        });
        mock
    }

    /// The targets of all requests so far.
    pub fn targets(&self) -> Vec<String> {
        self.state.0.lock().unwrap().targets.clone()
    }

    /// Waits until there have been `count` requests.
    #[track_caller]
    pub fn until_asked(&self, count: usize) {
        eventually("the mock is asked", || self.targets().len() >= count);
    }

    /// Makes answers wait, or lets them go.
    pub fn hold(&self, is_held: bool) {
        self.state.0.lock().unwrap().is_held = is_held;
        self.state.1.notify_all();
    }
}

impl Drop for Mock {
    fn drop(&mut self) {
        self.state.0.lock().unwrap().is_closed = true;
        self.hold(false);
        // Wakes the thread that accepts.
        let _ = TcpStream::connect(self.address);
    }
}
