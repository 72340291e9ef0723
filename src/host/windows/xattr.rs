//! Files on Windows have no extended attributes of the kind that Linux has.

use std::io;
use std::marker::PhantomData;
use std::path::Path;

pub(crate) struct Handle<'a>(PhantomData<&'a Path>);

impl Handle<'_> {
    pub(crate) fn of_path(_path: &Path) -> Self {
        Self(PhantomData)
    }

    pub(crate) fn names(&self) -> io::Result<Names> {
        Ok(Names)
    }

    pub(crate) fn value(&self, _name: &[u8]) -> io::Result<Vec<u8>> {
        Err(io::ErrorKind::Unsupported.into())
    }
}

pub(crate) struct Names;

impl Names {
    pub(crate) fn iter(&self) -> impl Iterator<Item = &[u8]> {
        std::iter::empty()
    }
}

pub(crate) fn is_from_another_namespace(_error: &io::Error) -> bool {
    false
}
