//! Listens on a Unix socket, and removes the socket's file afterwards.

use nix::unistd::{AccessFlags, access};
use socket2::{Domain, SockAddr, Socket, Type};
use std::fs::{self, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt};
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};

/// A listening Unix socket. Connections wait in its backlog until the server runs.
pub struct UnixSocket {
    pub(super) listener: UnixListener,
    pub(super) file: SocketFile,
}

/// The file of a Unix socket. Dropping this removes the file, unless another file has taken its
/// path.
pub(super) struct SocketFile {
    pub path: PathBuf,
    inode: u64,
}

impl Drop for SocketFile {
    fn drop(&mut self) {
        if fs::symlink_metadata(&self.path).is_ok_and(|file| file.ino() == self.inode) {
            let _ = fs::remove_file(&self.path);
        }
    }
}

impl UnixSocket {
    /// Checks, without changing anything, for faults that would make [`Self::bind`] fail however
    /// often it is tried. A socket that is in use passes, since a config may be checked before a
    /// reload, while the router that owns the socket is running.
    pub fn check(path: &Path) -> io::Result<()> {
        SockAddr::unix(path)?;
        let folder =
            path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(".".as_ref());
        access(folder, AccessFlags::W_OK | AccessFlags::X_OK).map_err(|errno| {
            let (folder, cause) = (folder.display(), errno.desc());
            io::Error::other(format!("cannot create a file in the folder {folder}: {cause}"))
        })?;
        has_socket(path).map(drop)
    }

    /// Listens at `path`, and gives the file the permissions `mode`. A socket that a dead process
    /// has left at `path` is replaced.
    pub fn bind(path: &Path, mode: u32) -> io::Result<Self> {
        let address = SockAddr::unix(path)?;
        remove_stale_socket(path, &address)?;
        let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
        socket.bind(&address)?;
        let file = SocketFile { path: path.into(), inode: fs::symlink_metadata(path)?.ino() };
        // The mode is set before the socket listens, so that nobody can connect under the mode that
        // the umask gave.
        fs::set_permissions(path, Permissions::from_mode(mode))?;
        socket.listen(4096)?;
        Ok(Self { listener: socket.into(), file })
    }
}

/// Returns whether there is a socket at `path`. Any other kind of file there is an error.
fn has_socket(path: &Path) -> io::Result<bool> {
    match fs::symlink_metadata(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(false),
        Err(error) => Err(error),
        Ok(file) if file.file_type().is_socket() => Ok(true),
        Ok(_) => Err(io::Error::other("a file that is no socket is there")),
    }
}

/// Removes the socket at `path`, if there is one. Fails if a process is still listening on it.
fn remove_stale_socket(path: &Path, address: &SockAddr) -> io::Result<()> {
    if !has_socket(path)? {
        return Ok(());
    }
    let probe = Socket::new(Domain::UNIX, Type::STREAM, None)?;
    // A blocking connect would hang if the socket belongs to a server whose backlog is full.
    probe.set_nonblocking(true)?;
    match probe.connect(address) {
        Err(error) if error.kind() == ErrorKind::ConnectionRefused => fs::remove_file(path),
        Err(error) if error.kind() != ErrorKind::WouldBlock => Err(error),
        _ => Err(io::Error::other("the socket is in use")),
    }
}
