//! Reads the extended attributes of a file of the host.

use super::filter::Filter;
use super::foreign::is_foreign;
use crate::host::xattr;
use crate::tree::host_file::read_error;
use crate::{Error, Result, Xattrs};
use std::io::ErrorKind;
use std::path::Path;

/// Reads the extended attributes of `path` that `filter` keeps, without following a symlink.
/// `shown` names the same file, for messages.
///
/// An attribute of another system gets an empty value, since only its name is of any use.
pub fn read(path: &Path, shown: &Path, filter: &Filter<'_>) -> Result<Xattrs> {
    let mut xattrs = Xattrs::default();
    let names = xattr::Names::of(path).map_err(|cause| read_error(shown.into(), cause))?;
    for name in names.iter().filter(|name| !filter.drops(name)) {
        let value = if is_foreign(name) { Ok(Vec::new()) } else { xattr::value(path, name) };
        let value = value.map_err(|cause| match cause.kind() {
            ErrorKind::NotFound | ErrorKind::PermissionDenied => read_error(shown.into(), cause),
            _ => Error::ReadXattr { path: shown.into(), name: name.into(), cause },
        })?;
        xattrs.set(name, value);
    }
    Ok(xattrs)
}
