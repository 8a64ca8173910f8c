//! Manages the state file in the file system.
//!
//! From startup on, a node keeps `<file>.part`, the *part file*, open and locked. That proves that
//! the node can write to the directory, and keeps other nodes from using the same path. At shutdown
//! the node fills the part file and renames it, so the state file is either complete or absent.

use super::Circumstances;
use super::format::MAGIC;
use crate::clock::now;
use crate::node::{Node, Stopped};
use crate::settings::Settings;
use ringcache_common::program::Fatal;
use std::fs::{self, File, Permissions, TryLockError};
use std::io::{self, ErrorKind, Read};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

/// The permissions of a state file: only its owner may read or write it.
const OWNER_ONLY: u32 = 0o600;
/// How long a starting node waits for another node that is still saving to the same path. After
/// this time, the start fails.
const CLAIM_TIMEOUT: Duration = Duration::from_secs(600);
/// A file whose first bytes differ from [`MAGIC`] in at most this many places counts as a damaged
/// state file, which the node may delete. A file that differs more is left alone.
const MAX_WRONG_BYTES: usize = 2;

/// A node's exclusive claim on the path of its state file.
pub struct StateFile {
    path: PathBuf,
    part_path: PathBuf,
    /// The locked part file, which is empty while the node serves. It is `None` for as long as the
    /// disk is too full to create it.
    part: Option<File>,
}

impl StateFile {
    /// Checks, for `--check`, that the node could use `path`, and leaves the file system as it was.
    /// A full disk causes only a warning.
    pub fn check(path: &Path) -> Result<(), Fatal> {
        let trial = with_suffix(path, &format!(".check-{}", std::process::id()));
        let can_write = || File::create_new(&trial).and_then(|_| fs::remove_file(&trial));
        let refuse = |error| to_fatal(path, error);
        expect_state_file_or_nothing(path).map_err(refuse)?;
        if unless_disk_is_full(can_write()).map_err(refuse)?.is_none() {
            warn_of_full_disk(path);
        }
        Ok(())
    }

    /// Claims `path` for this node by locking the part file. If another node is saving to the path,
    /// this waits until that node is done. Fails if another node is serving with the path, or if
    /// the path holds anything but a state file.
    pub async fn claim(path: &Path) -> Result<Self, Fatal> {
        let part_path = with_suffix(path, ".part");
        let refuse = |error| to_fatal(path, error);
        expect_state_file_or_nothing(path)
            .and_then(|()| expect_state_file_or_nothing(&part_path))
            .map_err(refuse)?;
        let deadline = Instant::now() + CLAIM_TIMEOUT;
        let mut has_logged = false;
        loop {
            match unless_disk_is_full(open_and_lock_part(&part_path)) {
                Err(error)
                    if error.kind() == ErrorKind::WouldBlock && Instant::now() < deadline => {}
                part => {
                    return Ok(Self { path: path.into(), part: part.map_err(refuse)?, part_path });
                }
            }
            if !has_logged {
                has_logged = true;
                log::info!("waiting for another node to finish writing {}", part_path.display());
            }
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    }

    /// Returns a node with the entries of the state file, or an empty node if the file is missing
    /// or unusable. In either case, no state file exists afterwards.
    pub fn load(&mut self, settings: Settings) -> Result<Node, Fatal> {
        let node = self.load_and_delete(settings)?;
        // If the disk was too full for the part file, deleting the state file may have freed enough
        // space.
        if self.ensure_part().is_err() {
            warn_of_full_disk(&self.path);
        }
        Ok(node)
    }

    /// Returns the part file, first creating and locking it if that has not been possible so far.
    fn ensure_part(&mut self) -> io::Result<&File> {
        let part = self.part.take().map_or_else(|| open_and_lock_part(&self.part_path), Ok)?;
        Ok(self.part.insert(part))
    }

    /// Builds a node from the state file, deletes the file, and logs the result. Fails if the file
    /// exists but cannot be opened or deleted.
    fn load_and_delete(&self, settings: Settings) -> Result<Node, Fatal> {
        let started = Instant::now();
        let shown = self.path.display();
        let file = match File::options().read(true).write(true).open(&self.path) {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                log::info!("there is no state in {shown}, so this node starts empty");
                return Ok(Node::new(settings));
            }
            opened => opened.map_err(|error| to_fatal(&self.path, error))?,
        };
        let node = Node::resume(settings, &file, &Circumstances::of(&file.metadata()?), now());
        // The file is truncated before it is deleted, so that its contents cannot be loaded again
        // through a hard link.
        let removed = file
            .set_len(0)
            .and_then(|()| file.sync_all())
            .and_then(|()| fs::remove_file(&self.path));
        removed.map_err(|error| to_fatal(&self.path, error))?;
        match &node {
            Ok(node) => log::info!(
                "read {} entries from {shown} in {:.2?}",
                node.stats(now()).items,
                started.elapsed()
            ),
            Err(cause) => log::warn!(
                "the state file {shown} is not used, and this node starts empty: {cause}"
            ),
        }
        Ok(node.unwrap_or_else(|_| Node::new(settings)))
    }

    /// Marks the part file as being saved, by making it non-empty. Another node that starts on this
    /// path then waits for the state file instead of failing.
    pub fn announce_stop(&self) {
        if let Some(part) = &self.part {
            let _ = part.write_all_at(MAGIC, 0);
        }
    }

    /// Writes the entries of `node` to the state file. The node stays locked for good, and never
    /// answers another request.
    pub fn save(mut self, node: &Node) -> Result<(), Fatal> {
        let started = Instant::now();
        let stopped = node.stop();
        let written = self.write(&stopped);
        let shown = self.path.display();
        // The guard is leaked to keep the node locked. A write that outlasted the shutdown would
        // otherwise be acknowledged, and be missing from the file.
        std::mem::forget(stopped);
        let count = written.map_err(|error| {
            Fatal::Runtime(format!(
                "the entries could not be saved to {shown}, and are lost: {error}"
            ))
        })?;
        log::info!("wrote {count} entries to {shown} in {:.2?}", started.elapsed());
        Ok(())
    }

    /// Fills and syncs the part file, renames it to the state file, and syncs the directory.
    /// Returns the number of entries written.
    fn write(&mut self, node: &Stopped) -> io::Result<u64> {
        let part = self.ensure_part()?;
        let count = node.save(part, Circumstances::of(&part.metadata()?), now())?;
        part.sync_all()?;
        expect_state_file_or_nothing(&self.path)?;
        fs::rename(&self.part_path, &self.path)?;
        File::open(std::path::absolute(&self.path)?.with_file_name(""))?.sync_all()?;
        Ok(count)
    }
}

impl Drop for StateFile {
    fn drop(&mut self) {
        if self.part.as_ref().is_some_and(|part| is_at(part, &self.part_path)) {
            let _ = fs::remove_file(&self.part_path);
        }
    }
}

fn with_suffix(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}

/// Converts an I/O error on `path` into the error that ends the program. A path that another node
/// is using is a runtime error, and anything else is a mistake in the flags.
fn to_fatal(path: &Path, error: io::Error) -> Fatal {
    let cause = format!("--state-file {}: {error}", path.display());
    if matches!(error.kind(), ErrorKind::ResourceBusy | ErrorKind::WouldBlock) {
        Fatal::Runtime(cause)
    } else {
        Fatal::Usage(cause)
    }
}

/// Turns the error of a full disk into `Ok(None)`. A full disk is no reason not to serve, since it
/// may have space again by the time the node stops.
fn unless_disk_is_full<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result.as_ref().map_err(io::Error::kind) {
        Err(ErrorKind::StorageFull | ErrorKind::QuotaExceeded) => Ok(None),
        _ => result.map(Some),
    }
}

fn warn_of_full_disk(path: &Path) {
    let effect = "the entries will be lost at the stop unless it has room by then";
    log::warn!(
        "--state-file {}: the disk has no space or no inodes left, and {effect}",
        path.display()
    );
}

/// Returns whether `path` itself is a mount point. A mounted file cannot be deleted or replaced.
fn is_mount_point(path: &Path) -> bool {
    let (Ok(path), Ok(mounts)) = (path.canonicalize(), fs::read("/proc/self/mountinfo")) else {
        return false;
    };
    let escapes = [("\\", "\\134"), (" ", "\\040"), ("\t", "\\011"), ("\n", "\\012")];
    let escape = |text: String, (plain, escaped): (&str, &str)| text.replace(plain, escaped);
    let path = escapes.into_iter().fold(path.to_string_lossy().into_owned(), escape);
    String::from_utf8_lossy(&mounts).lines().any(|mount| mount.split(' ').nth(4) == Some(&path))
}

/// Returns whether the open `file` is the file that `path` currently names.
fn is_at(file: &File, path: &Path) -> bool {
    let both = file.metadata().ok().zip(fs::symlink_metadata(path).ok());
    both.is_some_and(|(open, named)| open.ino() == named.ino())
}

/// Fails unless `path` names nothing, a state file, or the beginning of a state file. This keeps
/// the node from deleting or overwriting an unrelated file.
fn expect_state_file_or_nothing(path: &Path) -> io::Result<()> {
    let foreign = |what| {
        Err(io::Error::other(format!("{} is not {what}, and is left as it is", path.display())))
    };
    match fs::symlink_metadata(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
        Ok(found) if !found.is_file() => return foreign("a plain file"),
        Ok(_) if is_mount_point(path) => {
            let advice = "mount a directory instead, and name a file in it";
            return Err(io::Error::other(format!("a mounted file cannot be replaced: {advice}")));
        }
        found => found?,
    };
    let mut start = Vec::new();
    File::open(path)?.take(MAGIC.len() as u64).read_to_end(&mut start)?;
    let wrong = start.iter().zip(MAGIC).filter(|(found, ours)| found != ours).count();
    let is_ours = wrong == 0 || start.len() == MAGIC.len() && wrong <= MAX_WRONG_BYTES;
    if is_ours { Ok(()) } else { foreign("a state file of ringcache") }
}

/// Opens the part file at `path`, locks it for this process, and truncates it.
///
/// Fails with `WouldBlock` if another node is saving to the file or has just finished, in which
/// case the caller should try again. Fails with `ResourceBusy` if another node has locked the file
/// and is still serving.
fn open_and_lock_part(path: &Path) -> io::Result<File> {
    let part =
        File::options().write(true).create(true).truncate(false).mode(OWNER_ONLY).open(path)?;
    let is_saving = match part.try_lock() {
        Ok(()) if is_at(&part, path) => {
            part.set_permissions(Permissions::from_mode(OWNER_ONLY))?;
            return part.set_len(0).map(|()| part);
        }
        // Between the open and the lock, another node has finished saving and renamed the file.
        Ok(()) => true,
        Err(TryLockError::WouldBlock) => part.metadata()?.len() > 0,
        Err(TryLockError::Error(error)) => return Err(error),
    };
    let kind = if is_saving { ErrorKind::WouldBlock } else { ErrorKind::ResourceBusy };
    Err(io::Error::new(kind, "another node is using it: give each its own"))
}
