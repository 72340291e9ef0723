//! Reads the extended attributes of a file of the host.

use super::filter::Filter;
use super::foreign::is_foreign;
use crate::tree::host::read_error;
use crate::{Error, Result, Xattrs};
use rustix::fs::{lgetxattr, llistxattr};
use rustix::io::Errno;
use std::path::Path;

/// Linux's limit on a value, and on a list of names.
const MAX_SIZE: usize = 65_536;

/// Reads those that the filter keeps. A symlink is not followed. `shown` names the same file as
/// `path`, for messages.
///
/// An attribute of another system gets an empty value, since only its name is of any use.
pub fn read(path: &Path, shown: &Path, filter: &Filter<'_>) -> Result<Xattrs> {
    let mut xattrs = Xattrs::default();
    let names = match fetch(|buf| llistxattr(path, buf)) {
        Err(Errno::NOTSUP | Errno::NOSYS) => return Ok(xattrs),
        names => names.map_err(|errno| read_error(shown.into(), errno))?,
    };
    for name in names.split(|&byte| byte == 0) {
        if name.is_empty() || filter.drops(name) {
            continue;
        }
        let value =
            if is_foreign(name) { Ok(Vec::new()) } else { fetch(|buf| lgetxattr(path, name, buf)) };
        let value = value.map_err(|errno| match errno {
            Errno::NOENT | Errno::ACCESS => read_error(shown.into(), errno),
            _ => Error::ReadXattr { path: shown.into(), name: name.into(), cause: errno.into() },
        })?;
        xattrs.set(name, value);
    }
    Ok(xattrs)
}

/// The kernel allocates as much as it is offered, so the first offer is small.
fn fetch(call: impl Fn(&mut [u8]) -> rustix::io::Result<usize>) -> rustix::io::Result<Vec<u8>> {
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
