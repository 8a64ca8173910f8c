//! The state file on the disk.
//!
//! From its start, a node holds `<file>.part` open and locked. That shows that it will be able to
//! write, and keeps other nodes off the path. At the stop it fills that file and renames it.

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

const OWNER_ONLY: u32 = 0o600;
/// How long to wait for a node that is still saving to the same path.
const PATIENCE: Duration = Duration::from_secs(600);
/// A file whose magic has more wrong bytes is someone else's, and not a damaged one of ours.
const MAX_WRONG_BYTES: usize = 2;

pub struct StateFile {
    path: PathBuf,
    part_path: PathBuf,
    /// Empty while the node serves. `None` for as long as the disk has no room for it.
    part: Option<File>,
}

impl StateFile {
    /// Looks for what would stop [`Self::claim`], and leaves nothing changed.
    pub fn check(path: &Path) -> Result<(), Fatal> {
        let trial = with_suffix(path, &format!(".check-{}", std::process::id()));
        let can_write = || File::create_new(&trial).and_then(|_| fs::remove_file(&trial));
        expect_ours(path)
            .and_then(|()| unless_disk_is_full(can_write()))
            .map_err(|error| refusal(path, error))?
            .unwrap_or_else(|| warn_of_full_disk(path));
        Ok(())
    }

    /// Takes the path for this node. If another is saving to it, this waits until that is done.
    pub async fn claim(path: &Path) -> Result<Self, Fatal> {
        let (part_path, refuse) = (with_suffix(path, ".part"), |error| refusal(path, error));
        expect_ours(path).and_then(|()| expect_ours(&part_path)).map_err(refuse)?;
        let (deadline, mut has_said) = (Instant::now() + PATIENCE, false);
        loop {
            match unless_disk_is_full(lock(&part_path)) {
                Err(error)
                    if error.kind() == ErrorKind::WouldBlock && Instant::now() < deadline => {}
                part => {
                    return Ok(Self { path: path.into(), part: part.map_err(refuse)?, part_path });
                }
            }
            if !std::mem::replace(&mut has_said, true) {
                log::info!("waiting for another node to finish writing {}", part_path.display());
            }
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    }

    /// Makes a node of what the file holds, or an empty one. Either way the file is then gone.
    pub fn load(&mut self, settings: Settings) -> Result<Node, Fatal> {
        let node = self.use_up(settings)?;
        // That may have made room.
        if self.part().is_err() {
            warn_of_full_disk(&self.path);
        }
        Ok(node)
    }

    fn part(&mut self) -> io::Result<&File> {
        let part = self.part.take().map_or_else(|| lock(&self.part_path), Ok)?;
        Ok(self.part.insert(part))
    }

    fn use_up(&self, settings: Settings) -> Result<Node, Fatal> {
        let (started, shown) = (Instant::now(), self.path.display());
        let file = match File::options().read(true).write(true).open(&self.path) {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                log::info!("there is no state in {shown}, so this node starts empty");
                return Ok(Node::new(settings));
            }
            opened => opened.map_err(|error| refusal(&self.path, error))?,
        };
        let node = Node::resume(settings, &file, &Circumstances::of(&file.metadata()?), now());
        // Emptied too, since it may have a second name.
        let removed = file
            .set_len(0)
            .and_then(|()| file.sync_all())
            .and_then(|()| fs::remove_file(&self.path));
        removed.map_err(|error| refusal(&self.path, error))?;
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

    /// Has a node that starts on this path from now on wait for the file.
    pub fn announce_stop(&self) {
        let _ = self.part.as_ref().map(|part| part.write_all_at(MAGIC, 0));
    }

    /// Writes the entries of `node`, which then takes no request ever again.
    pub fn save(mut self, node: &Node) -> Result<(), Fatal> {
        let (started, stopped) = (Instant::now(), node.stop());
        let (written, shown) = (self.write(&stopped), self.path.display());
        // A request that outlasted the shutdown must not change what has been saved.
        std::mem::forget(stopped);
        let count = written.map_err(|error| {
            Fatal::Runtime(format!(
                "the entries could not be saved to {shown}, and are lost: {error}"
            ))
        })?;
        log::info!("wrote {count} entries to {shown} in {:.2?}", started.elapsed());
        Ok(())
    }

    fn write(&mut self, node: &Stopped) -> io::Result<u64> {
        let part = self.part()?;
        let count = node.save(part, Circumstances::of(&part.metadata()?), now())?;
        part.sync_all()?;
        expect_ours(&self.path)?;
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

fn refusal(path: &Path, error: io::Error) -> Fatal {
    let cause = format!("--state-file {}: {error}", path.display());
    if matches!(error.kind(), ErrorKind::ResourceBusy | ErrorKind::WouldBlock) {
        Fatal::Runtime(cause)
    } else {
        Fatal::Usage(cause)
    }
}

/// A full disk is no reason not to serve: it may have room again by the stop.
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

/// Whether something is mounted at `path` itself. That cannot be removed or replaced.
fn is_mounted(path: &Path) -> bool {
    let (Ok(path), Ok(mounts)) = (path.canonicalize(), fs::read("/proc/self/mountinfo")) else {
        return false;
    };
    let escapes = [("\\", "\\134"), (" ", "\\040"), ("\t", "\\011"), ("\n", "\\012")];
    let escape = |text: String, (plain, escaped): (&str, &str)| text.replace(plain, escaped);
    let path = escapes.into_iter().fold(path.to_string_lossy().into_owned(), escape);
    String::from_utf8_lossy(&mounts).lines().any(|mount| mount.split(' ').nth(4) == Some(&path))
}

fn is_at(file: &File, path: &Path) -> bool {
    let both = file.metadata().ok().zip(fs::symlink_metadata(path).ok());
    both.is_some_and(|(open, named)| open.ino() == named.ino())
}

/// Fails unless there is nothing at `path`, or a state file, or the start of one.
fn expect_ours(path: &Path) -> io::Result<()> {
    let foreign = |what| {
        Err(io::Error::other(format!("{} is not {what}, and is left as it is", path.display())))
    };
    match fs::symlink_metadata(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
        Ok(found) if !found.is_file() => return foreign("a plain file"),
        Ok(_) if is_mounted(path) => {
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

/// Opens the part file, empty and for this process alone. Fails with `WouldBlock` if another node is
/// saving to it, or has just done so.
fn lock(path: &Path) -> io::Result<File> {
    let part =
        File::options().write(true).create(true).truncate(false).mode(OWNER_ONLY).open(path)?;
    let is_saving = match part.try_lock() {
        Ok(()) if is_at(&part, path) => {
            part.set_permissions(Permissions::from_mode(OWNER_ONLY))?;
            return part.set_len(0).map(|()| part);
        }
        // Its owner has renamed it just now.
        Ok(()) => true,
        Err(TryLockError::WouldBlock) => part.metadata()?.len() > 0,
        Err(TryLockError::Error(error)) => return Err(error),
    };
    let kind = if is_saving { ErrorKind::WouldBlock } else { ErrorKind::ResourceBusy };
    Err(io::Error::new(kind, "another node is using it: give each its own"))
}
