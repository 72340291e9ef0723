//! Positioned reads from where an image is kept.

use crate::host::{FileKind, Positioned, Status, device, open_without_waiting};
use crate::tree::host_holes::DataMap;
use std::fs::File;
use std::io::{self, ErrorKind, Seek, SeekFrom};
use std::path::Path;
use std::sync::OnceLock;

pub struct Storage {
    medium: Medium,
    pub len: u64,
}

enum Medium {
    File { file: File, start: u64, data: OnceLock<DataMap> },
    Memory(Vec<u8>),
}

impl Storage {
    pub fn open(path: &Path, start: u64) -> io::Result<Self> {
        let mut file = open_without_waiting(path)?;
        let kind = Status::of_file(&file)?.kind;
        device::check_usable(kind)?;
        if !matches!(kind, FileKind::Regular | FileKind::BlockDevice) {
            return Err(io::Error::other("an image is a regular file or a block device"));
        }
        let len = file.seek(SeekFrom::End(0))?.saturating_sub(start);
        Ok(Self { medium: Medium::File { file, start, data: OnceLock::new() }, len })
    }

    pub fn memory(bytes: Vec<u8>) -> Self {
        Self { len: bytes.len() as u64, medium: Medium::Memory(bytes) }
    }

    pub fn read(&self, offset: u64, buf: &mut [u8]) -> io::Result<()> {
        match &self.medium {
            Medium::File { file, start, .. } => file.read_exact_at(buf, start + offset),
            Medium::Memory(bytes) => {
                let found =
                    usize::try_from(offset).ok().and_then(|at| bytes.get(at..)?.get(..buf.len()));
                buf.copy_from_slice(found.ok_or(ErrorKind::UnexpectedEof)?);
                Ok(())
            }
        }
    }

    /// The first offset at or after `offset` that is not in a hole of the host's file.
    pub fn next_data(&self, offset: u64) -> u64 {
        let Medium::File { file, start, data } = &self.medium else { return offset };
        data.get_or_init(|| DataMap::of(file)).next_data(start + offset) - start
    }
}
