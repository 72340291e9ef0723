//! Reads the extended attributes of a file of the host.

use crate::Xattrs;
use rustix::fs::{lgetxattr, llistxattr};
use rustix::io::{Errno, Result};
use std::path::Path;

/// Linux's limit on a value, and on a list of names.
const MAX_SIZE: usize = 65_536;

/// Reads those that `wanted` accepts. A symlink is not followed.
pub fn read(path: &Path, wanted: impl Fn(&[u8]) -> bool) -> Result<Xattrs> {
    let mut xattrs = Xattrs::default();
    let names = match fetch(|buf| llistxattr(path, buf)) {
        Err(Errno::NOTSUP) => return Ok(xattrs),
        names => names?,
    };
    for name in names.split(|&byte| byte == 0).filter(|name| !name.is_empty() && wanted(name)) {
        xattrs.set(name, fetch(|buf| lgetxattr(path, name, buf))?);
    }
    Ok(xattrs)
}

/// The kernel allocates as much as it is offered, so the first offer is small.
fn fetch(call: impl Fn(&mut [u8]) -> Result<usize>) -> Result<Vec<u8>> {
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
