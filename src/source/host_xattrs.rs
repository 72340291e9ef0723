//! Reads the extended attributes of a file of the host.

use super::filter::Filter;
use super::foreign::is_foreign;
use crate::host::xattr;
use crate::tree::host_file::read_error;
use crate::{Error, Result, Xattrs};
use std::io::ErrorKind;
use std::path::Path;

/// Reads the extended attributes of a file that `filter` keeps. `shown` names it in messages.
///
/// An attribute of another system gets an empty value, since only its name is of any use.
pub(crate) fn read(file: &xattr::Handle<'_>, shown: &Path, filter: &Filter<'_>) -> Result<Xattrs> {
    let mut xattrs = Xattrs::default();
    let names = file.names().map_err(|cause| read_error(shown.into(), cause))?;
    for name in names.iter().filter(|name| !filter.drops(name)) {
        let value = if is_foreign(name) { Ok(Vec::new()) } else { file.value(name) };
        let value = value.map_err(|cause| match cause.kind() {
            ErrorKind::NotFound | ErrorKind::PermissionDenied => read_error(shown.into(), cause),
            _ => Error::ReadXattr { path: shown.into(), name: name.into(), cause },
        })?;
        xattrs.set(name, value);
    }
    Ok(xattrs)
}
