//! The extended attributes of a file. A symlink is never followed.

use rustix::fs::{lgetxattr, llistxattr};
use rustix::io::Errno;
use std::io;
use std::path::Path;

/// Linux's limit on a value, and on a list of names.
const MAX_SIZE: usize = 65_536;

/// The names of a file's attributes.
pub struct Names(Vec<u8>);

impl Names {
    /// A filesystem that has no attributes gives an empty list.
    pub fn of(path: &Path) -> io::Result<Self> {
        match fetch(|buf| llistxattr(path, buf)) {
            Err(Errno::NOTSUP | Errno::NOSYS) => Ok(Self(Vec::new())),
            names => Ok(Self(names?)),
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = &[u8]> {
        self.0.split(|&byte| byte == 0).filter(|name| !name.is_empty())
    }
}

pub fn value(path: &Path, name: &[u8]) -> io::Result<Vec<u8>> {
    Ok(fetch(|buf| lgetxattr(path, name, buf))?)
}

/// Whether this is the error for a capability that was set in another user namespace.
pub fn is_from_another_namespace(error: &io::Error) -> bool {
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
