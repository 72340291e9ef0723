//! The extended attributes of a file. A symlink is never followed.

use rustix::fs::{fgetxattr, flistxattr, lgetxattr, llistxattr};
use rustix::io::Errno;
use std::borrow::Cow;
use std::fs::File;
use std::io;
use std::path::Path;

/// Linux's limit on a value, and on a list of names.
const MAX_SIZE: usize = 65_536;

/// The way to one file's attributes.
#[expect(dead_code, reason = "Linux has a short path to every file, and only it lists early")]
pub(crate) enum Handle<'a> {
    Path(Cow<'a, Path>),
    /// The file's path is too long for a system call, so it has been opened.
    Open(File),
    /// Its path is too long, and it is of a type that cannot be opened. It is taken to have none.
    OutOfReach,
    /// Its path, and the names of its attributes, which are known already.
    Listed(&'a Path, Vec<u8>),
}

impl<'a> Handle<'a> {
    pub(crate) fn of_path(path: &'a Path) -> Self {
        Self::Path(path.into())
    }

    /// A filesystem that has no attributes gives an empty list.
    pub(crate) fn names(&self) -> io::Result<Names> {
        let listed = match self {
            Self::Listed(_, names) => Ok(names.clone()),
            Self::Path(path) => fetch(|buf| llistxattr(&**path, buf)),
            Self::Open(file) => fetch(|buf| flistxattr(file, buf)),
            Self::OutOfReach => Err(Errno::NOTSUP),
        };
        match listed {
            Err(Errno::NOTSUP | Errno::NOSYS) => Ok(Names(Vec::new())),
            names => Ok(Names(names?)),
        }
    }

    pub(crate) fn value(&self, name: &[u8]) -> io::Result<Vec<u8>> {
        Ok(match self {
            Self::Listed(path, _) => fetch(|buf| lgetxattr(*path, name, buf)),
            Self::Path(path) => fetch(|buf| lgetxattr(&**path, name, buf)),
            Self::Open(file) => fetch(|buf| fgetxattr(file, name, buf)),
            Self::OutOfReach => Err(Errno::NOTSUP),
        }?)
    }
}

/// The names of a file's attributes.
pub(crate) struct Names(Vec<u8>);

impl Names {
    pub(crate) fn iter(&self) -> impl Iterator<Item = &[u8]> {
        self.0.split(|&byte| byte == 0).filter(|name| !name.is_empty())
    }
}

/// Whether this is the error for a capability that was set in another user namespace.
pub(crate) fn is_from_another_namespace(error: &io::Error) -> bool {
    Errno::from_io_error(error) == Some(Errno::OVERFLOW)
}

/// The kernel allocates as much as it is offered, so the first offer is small.
fn fetch(call: impl Fn(&mut [u8]) -> Result<usize, Errno>) -> Result<Vec<u8>, Errno> {
    let mut small = [0; 256];
    match call(&mut small) {
        Ok(len) if len <= small.len() => Ok(small[..len].to_vec()),
        Ok(_) | Err(Errno::RANGE) => {
            let mut large = vec![0; MAX_SIZE];
            let len = call(&mut large)?;
            large.truncate(len);
            Ok(large)
        }
        Err(errno) => Err(errno),
    }
}
