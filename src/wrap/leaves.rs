//! Keeps the lowest level of a hash tree until it is written. That level is a 128th of the data,
//! so for a large image it is kept in a temporary file.

use crate::diag::error::TEMPORARY_FILE;
use crate::host::{Positioned, scratch_file, space};
use crate::util::num::fit;
use crate::{Error, Result};
use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};

/// The level of an image of up to 512 MiB is kept in memory.
const MOST_IN_MEMORY: u64 = 4 << 20;

/// Bytes that are zeros until they are written.
pub(crate) struct Leaves(Mutex<Store>);

enum Store {
    Memory(Vec<u8>),
    File(File, PathBuf),
}

impl Leaves {
    pub(crate) fn new(len: u64, directory: Option<&Path>) -> Result<Self> {
        if len <= MOST_IN_MEMORY {
            return Ok(Self(Store::Memory(vec![0; fit(len)]).into()));
        }
        let (directory, file) = scratch_file(directory);
        let name = directory.join(TEMPORARY_FILE);
        let file = space::check_size_limit(len).and(file);
        let file = file.and_then(|file| file.set_len(len).map(|()| file));
        Ok(Self(Store::File(file.map_err(|cause| Error::write(&name, cause))?, name).into()))
    }

    pub(crate) fn write(&self, offset: u64, bytes: &[u8]) -> Result<()> {
        match &mut *self.0.lock().unwrap_or_else(PoisonError::into_inner) {
            Store::Memory(all) => all[fit(offset)..][..bytes.len()].copy_from_slice(bytes),
            Store::File(file, name) => {
                file.write_all_at(bytes, offset).map_err(|cause| Error::write(&*name, cause))?;
            }
        }
        Ok(())
    }

    pub(crate) fn read(&self, offset: u64, buf: &mut [u8]) -> Result<()> {
        match &*self.0.lock().unwrap_or_else(PoisonError::into_inner) {
            Store::Memory(all) => buf.copy_from_slice(&all[fit(offset)..][..buf.len()]),
            Store::File(file, name) => {
                file.read_exact_at(buf, offset).map_err(|cause| Error::read(name, cause))?;
            }
        }
        Ok(())
    }
}
