//! The state file on the disk.
//!
//! From its start, a node holds `<file>.part` open and locked. That shows that it will be able to
//! write, and keeps other nodes off the path. At the stop it fills that file and renames it.

use super::Circumstances;
use super::format::MAGIC;
use crate::clock::now;
use crate::node::Node;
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
    /// Empty while the node serves.
    part: File,
}

impl StateFile {
    /// Looks for what would stop [`Self::claim`], and leaves nothing changed.
    pub fn check(path: &Path) -> Result<(), Fatal> {
        let trial = with_suffix(path, &format!(".check-{}", std::process::id()));
        let can_write = || File::create_new(&trial).and_then(|_| fs::remove_file(&trial));
        expect_ours(path).and_then(|()| can_write()).map_err(|error| refusal(path, error))
    }

    /// Takes the path for this node.
    pub fn claim(path: &Path) -> Result<Self, Fatal> {
        let part_path = with_suffix(path, ".part");
        let part = expect_ours(path)
            .and_then(|()| expect_ours(&part_path))
            .and_then(|()| lock(&part_path));
        Ok(Self { path: path.into(), part_path, part: part.map_err(|error| refusal(path, error))? })
    }

    /// Makes a node of what the file holds, or an empty one. Either way the file is then gone.
    pub fn load(&self, settings: Settings) -> Result<Node, Fatal> {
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
                node.stats().items,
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
        let _ = self.part.write_all_at(MAGIC, 0);
    }

    /// Writes the entries of `node`, which then takes no request ever again.
    pub fn save(self, node: &Node) -> Result<(), Fatal> {
        let (started, shown) = (Instant::now(), self.path.display());
        let stopped = node.stop();
        let write = || {
            let count =
                stopped.save(&self.part, Circumstances::of(&self.part.metadata()?), now())?;
            self.part.sync_all()?;
            expect_ours(&self.path)?;
            fs::rename(&self.part_path, &self.path)?;
            File::open(std::path::absolute(&self.path)?.with_file_name(""))?.sync_all()?;
            Ok(count)
        };
        let written: io::Result<u64> = write();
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
}

impl Drop for StateFile {
    fn drop(&mut self) {
        if is_at(&self.part, &self.part_path) {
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
    if error.kind() == ErrorKind::ResourceBusy {
        Fatal::Runtime(cause)
    } else {
        Fatal::Usage(cause)
    }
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
        found => found?,
    };
    let mut start = Vec::new();
    File::open(path)?.take(MAGIC.len() as u64).read_to_end(&mut start)?;
    let wrong = start.iter().zip(MAGIC).filter(|(found, ours)| found != ours).count();
    let is_ours = wrong == 0 || start.len() == MAGIC.len() && wrong <= MAX_WRONG_BYTES;
    if is_ours { Ok(()) } else { foreign("a state file of ringcache") }
}

/// Opens the part file, empty and for this process alone.
fn lock(path: &Path) -> io::Result<File> {
    let (deadline, mut has_said) = (Instant::now() + PATIENCE, false);
    loop {
        let part =
            File::options().write(true).create(true).truncate(false).mode(OWNER_ONLY).open(path)?;
        match part.try_lock() {
            Ok(()) if is_at(&part, path) => {
                part.set_permissions(Permissions::from_mode(OWNER_ONLY))?;
                return part.set_len(0).map(|()| part);
            }
            // Its owner has renamed it just now.
            Ok(()) => {}
            Err(TryLockError::WouldBlock)
                if part.metadata()?.len() > 0 && Instant::now() < deadline =>
            {
                if !std::mem::replace(&mut has_said, true) {
                    log::info!("waiting for another node to finish writing {}", path.display());
                }
                std::thread::sleep(Duration::from_millis(20));
            }
            Err(TryLockError::WouldBlock) => {
                return Err(io::Error::new(
                    ErrorKind::ResourceBusy,
                    "another node is using it: give each its own",
                ));
            }
            Err(TryLockError::Error(error)) => return Err(error),
        }
    }
}
