//! A wrapper for a reader or a writer that computes a checksum of the bytes that pass through it,
//! and logs the progress of a long transfer.

use ringcache_common::units::format_size;
use std::io::{self, Read, Write};
use std::time::{Duration, Instant};

const LOG_INTERVAL: Duration = Duration::from_secs(2);

/// Checksums and counts the bytes that are read from or written to `inner`. Put it between the
/// buffer and the file, because the checksum is fast only on long slices.
pub struct Metered<T> {
    inner: T,
    checksum: crc32fast::Hasher,
    /// How many bytes have passed through.
    bytes: u64,
    logged_at: Instant,
}

impl<T> Metered<T> {
    pub fn new(inner: T) -> Self {
        Self { inner, checksum: crc32fast::Hasher::new(), bytes: 0, logged_at: Instant::now() }
    }

    /// Returns the CRC32 of all the bytes that have passed through.
    pub fn checksum(&self) -> u32 {
        self.checksum.clone().finalize()
    }

    /// Adds `bytes` to the checksum and the count, and logs the progress if that is due. `verb` is
    /// "read" or "written".
    fn note(&mut self, bytes: &[u8], verb: &str) {
        self.checksum.update(bytes);
        self.bytes += bytes.len() as u64;
        if self.logged_at.elapsed() >= LOG_INTERVAL {
            self.logged_at = Instant::now();
            let rounded_to_mib = self.bytes >> 20 << 20;
            log::info!("state file: {} {verb} so far", format_size(rounded_to_mib));
        }
    }
}

impl<T: Read> Read for Metered<T> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.inner.read(buffer)?;
        self.note(&buffer[..count], "read");
        Ok(count)
    }
}

impl<T: Write> Write for Metered<T> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let count = self.inner.write(bytes)?;
        self.note(&bytes[..count], "written");
        Ok(count)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.inner.flush()
    }
}
