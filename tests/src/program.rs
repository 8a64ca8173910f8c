use crate::{Client, Memcached, Redis, eventually};
pub use nix::sys::signal::Signal;
use nix::unistd::Pid;
use std::io::{BufRead, BufReader, Read};
use std::net::SocketAddr;
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, Mutex};

/// A child process whose output is kept. It is killed when dropped.
pub struct Program {
    child: Child,
    /// Standard output, then standard error. Each is shared with its reader until it ends.
    output: [Arc<Mutex<String>>; 2],
    /// Where it listens, once that is known.
    pub address: SocketAddr,
}

fn collect(stream: impl Read + Send + 'static) -> Arc<Mutex<String>> {
    let text = Arc::new(Mutex::new(String::new()));
    let kept = text.clone();
    std::thread::spawn(move || {
        for line in BufReader::new(stream).split(b'\n').map_while(Result::ok) {
            *kept.lock().unwrap() += &format!("{}\n", String::from_utf8_lossy(&line));
        }
    });
    text
}

impl Program {
    /// Starts a process.
    #[track_caller]
    pub fn spawn(command: &mut Command) -> Self {
        let spawned =
            command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn();
        let mut child = spawned
            .unwrap_or_else(|error| panic!("cannot run {:?}: {error}", command.get_program()));
        let output = [collect(child.stdout.take().unwrap()), collect(child.stderr.take().unwrap())];
        Self { child, output, address: ([127, 0, 0, 1], 0).into() }
    }

    /// Starts a process, and waits until it says where it listens.
    #[track_caller]
    pub fn serve(command: &mut Command) -> Self {
        let mut program = Self::spawn(command);
        eventually("the program listens", || {
            assert!(program.is_running(), "it exited at start");
            program.stdout().contains('\n')
        });
        assert!(program.stdout().starts_with("listening on "));
        program.address = program.door("listening");
        program
    }

    /// Starts a process, and waits until `address` takes connections.
    #[track_caller]
    pub fn serve_at(command: &mut Command, address: SocketAddr) -> Self {
        let mut program = Self::spawn(command);
        program.address = address;
        eventually("the program listens", || {
            assert!(program.is_running(), "it exited at start");
            std::net::TcpStream::connect(address).is_ok()
        });
        program
    }

    /// A new connection to it.
    pub fn client(&self) -> Client {
        Client::new(self.address)
    }

    /// Waits until it says `<word> on <address>`, and returns the address.
    #[track_caller]
    pub fn door(&self, word: &str) -> SocketAddr {
        let start = format!("{word} on ");
        let address =
            || self.stdout().lines().find_map(|line| line.strip_prefix(&start)?.parse().ok());
        eventually(&format!("it says {start:?}"), || address().is_some());
        address().unwrap()
    }

    /// A new connection to its Redis port.
    #[track_caller]
    pub fn redis(&self) -> Redis {
        Redis::new(self.door("redis"))
    }

    /// A new connection to its memcached port.
    #[track_caller]
    pub fn memcached(&self) -> Memcached {
        Memcached::new(self.door("memcached"))
    }

    /// Its process id.
    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// Its standard output so far.
    pub fn stdout(&self) -> String {
        self.output[0].lock().unwrap().clone()
    }

    /// Its standard error so far.
    pub fn log(&self) -> String {
        self.output[1].lock().unwrap().clone()
    }

    /// Waits until its log has `text`.
    #[track_caller]
    pub fn until_logged(&self, text: &str) {
        eventually(&format!("the log has {text:?}"), || self.log().contains(text));
    }

    /// Whether it has not exited.
    pub fn is_running(&mut self) -> bool {
        self.child.try_wait().unwrap().is_none()
    }

    /// Sends it a signal. After SIGSTOP, waits until it has stopped.
    pub fn signal(&self, signal: Signal) {
        let pid = Pid::from_raw(self.id() as i32);
        nix::sys::signal::kill(pid, signal).unwrap();
        if signal == Signal::SIGSTOP {
            nix::sys::wait::waitpid(pid, Some(nix::sys::wait::WaitPidFlag::WUNTRACED)).unwrap();
        }
    }

    /// Sends it SIGTERM, and waits until it has exited with status 0.
    #[track_caller]
    pub fn stop(&mut self) {
        self.signal(Signal::SIGTERM);
        assert_eq!(self.exit().0, 0);
    }

    /// Kills it, and waits until it is gone.
    pub fn kill(&mut self) {
        let _ = self.child.kill().and_then(|()| self.child.wait());
    }

    /// Waits for its exit, and returns the status and the last line of its log.
    #[track_caller]
    pub fn exit(&mut self) -> (i32, String) {
        eventually("the program exits", || {
            !self.is_running() && self.output.iter().all(|text| Arc::strong_count(text) == 1)
        });
        (
            self.child.wait().unwrap().code().unwrap_or(-1),
            self.log().lines().last().unwrap_or_default().into(),
        )
    }

    /// Its resident memory in bytes. Linux only.
    pub fn resident(&self) -> u64 {
        self.memory("VmRSS:")
    }

    /// The most resident memory that it has had. Linux only.
    pub fn peak_resident(&self) -> u64 {
        self.memory("VmHWM:")
    }

    fn memory(&self, field: &str) -> u64 {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.id())).unwrap();
        let line = status.lines().find(|line| line.starts_with(field)).unwrap();
        line.split_whitespace().nth(1).unwrap().parse::<u64>().unwrap() * 1024
    }

    /// How many files it has open. Linux only.
    pub fn open_files(&self) -> usize {
        std::fs::read_dir(format!("/proc/{}/fd", self.id())).unwrap().count()
    }
}

impl Drop for Program {
    fn drop(&mut self) {
        self.kill();
        let log = self.log();
        if std::thread::panicking() {
            eprintln!("--- the log of {} ---\n{log}", self.address);
        } else {
            assert!(!log.contains("panicked at"), "{log}");
        }
    }
}
