//! Sums up the bytes that pass, and logs the progress of a long read or write.

use ringcache_common::units::format_size;
use std::io::{self, Read, Write};
use std::time::{Duration, Instant};

const BETWEEN_LOGS: Duration = Duration::from_secs(2);

/// It belongs beneath a buffer, since a checksum is only fast on long pieces.
pub struct Metered<T> {
    inner: T,
    checksum: crc32fast::Hasher,
    bytes: u64,
    logged: Instant,
}

impl<T> Metered<T> {
    pub fn new(inner: T) -> Self {
        Self { inner, checksum: crc32fast::Hasher::new(), bytes: 0, logged: Instant::now() }
    }

    /// The CRC32 of all bytes so far.
    pub fn checksum(&self) -> u32 {
        self.checksum.clone().finalize()
    }

    fn note(&mut self, bytes: &[u8], done: &str) -> usize {
        self.checksum.update(bytes);
        self.bytes += bytes.len() as u64;
        if self.logged.elapsed() >= BETWEEN_LOGS {
            self.logged = Instant::now();
            log::info!("state file: {} {done} so far", format_size(self.bytes >> 20 << 20));
        }
        bytes.len()
    }
}

impl<T: Read> Read for Metered<T> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.inner.read(buffer)?;
        Ok(self.note(&buffer[..count], "read"))
    }
}

impl<T: Write> Write for Metered<T> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let count = self.inner.write(bytes)?;
        Ok(self.note(&bytes[..count], "written"))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.inner.flush()
    }
}
