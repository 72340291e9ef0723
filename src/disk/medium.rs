//! The bytes of a whole disk image, in whatever form they are kept.

use super::android::Chunks;
use super::structure_at;
use crate::block::file::Slice;
use crate::ext::format::{android_sparse, vhd};
use crate::host::{FileKind, Positioned, Status, device, open_without_waiting};
use crate::util::num::fit;
use crate::{ReadAt, Result};
use std::fs::File;
use std::io::{self, ErrorKind, Seek, SeekFrom};
use std::path::Path;
use std::sync::Arc;

/// How the user's file holds the disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Form {
    Raw,
    AndroidSparse,
    /// A fixed VHD.
    Vhd,
    /// The disk has been copied to a temporary file, from a compressed file or a pipe.
    Compressed,
}

/// A disk image or a bare filesystem, which can be read at any offset. Clones share it.
#[derive(Clone)]
pub(crate) struct Disk {
    medium: Medium,
    form: Form,
}

#[derive(Clone)]
enum Medium {
    File(Slice),
    Memory(Arc<Vec<u8>>),
    Sparse(Arc<(Disk, Chunks)>),
}

impl Disk {
    /// A file or a block device, byte for byte.
    pub(crate) fn open(path: &Path) -> io::Result<Self> {
        let mut file = open_without_waiting(path)?;
        let kind = Status::of_file(&file)?.kind;
        device::check_usable(kind)?;
        if !matches!(kind, FileKind::Regular | FileKind::BlockDevice) {
            return Err(io::Error::other("an image is a regular file or a block device"));
        }
        let len = file.seek(SeekFrom::End(0))?;
        let slice = Slice::of_file(file, path.into(), 0).map_err(io::Error::other)?;
        Ok(Self::of_slice(Slice { len, ..slice }, Form::Raw))
    }

    pub(crate) fn of_slice(slice: Slice, form: Form) -> Self {
        Self { medium: Medium::File(slice), form }
    }

    pub(crate) fn in_memory(bytes: Vec<u8>) -> Self {
        Self { medium: Medium::Memory(bytes.into()), form: Form::Raw }
    }

    /// What an Android sparse image expands to. A fixed VHD loses its footer, and any other disk is
    /// returned as it is.
    pub(crate) fn expanded(self) -> Result<Self> {
        if !android_sparse::recognises(&self.head(size_of::<u32>())) {
            return Ok(self.without_vhd_footer().unwrap_or(self));
        }
        let chunks = Chunks::read(&self, self.len())?;
        let form = if self.form == Form::Raw { Form::AndroidSparse } else { self.form };
        Ok(Self { medium: Medium::Sparse((self, chunks).into()), form })
    }

    /// The disk inside, if this is a fixed VHD.
    pub(crate) fn without_vhd_footer(&self) -> Option<Self> {
        let len = self.len().checked_sub(size_of::<vhd::Footer>() as u64)?;
        structure_at::<vhd::Footer>(self, len).filter(|footer| footer.ends_disk_of(len))?;
        let form = if self.form == Form::Raw { Form::Vhd } else { self.form };
        Some(Self::of_slice(self.slice()?.part(0, len), form))
    }

    pub(crate) fn len(&self) -> u64 {
        match &self.medium {
            Medium::File(slice) => slice.len,
            Medium::Memory(bytes) => bytes.len() as u64,
            Medium::Sparse(sparse) => sparse.1.len(),
        }
    }

    /// The part of a file that holds the disk byte for byte, if there is one.
    pub(crate) fn slice(&self) -> Option<&Slice> {
        if let Medium::File(slice) = &self.medium { Some(slice) } else { None }
    }

    /// The user's file, if that is the disk byte for byte.
    pub(crate) fn file(&self) -> Option<&File> {
        let slice = self.slice().filter(|slice| slice.start == 0 && self.form == Form::Raw)?;
        Some(&slice.backing.file)
    }

    /// The first `len` bytes, or as many as there are. It is empty if they cannot be read.
    pub(crate) fn head(&self, len: usize) -> Vec<u8> {
        let mut head = vec![0; fit(self.len().min(len as u64))];
        self.read(0, &mut head).map(|()| head).unwrap_or_default()
    }

    pub(crate) fn read(&self, offset: u64, buf: &mut [u8]) -> io::Result<()> {
        if offset.checked_add(buf.len() as u64).is_none_or(|end| end > self.len()) {
            return Err(ErrorKind::UnexpectedEof.into());
        }
        match &self.medium {
            Medium::File(slice) => {
                Positioned::read_exact_at(&slice.backing.file, buf, slice.start + offset)
            }
            Medium::Memory(bytes) => {
                buf.copy_from_slice(&bytes[fit(offset)..][..buf.len()]);
                Ok(())
            }
            Medium::Sparse(sparse) => sparse.1.expand(&sparse.0, offset, buf),
        }
    }

    /// The first offset, from the one given on, at which there may be a byte that is not zero.
    pub(crate) fn next_data(&self, offset: u64) -> u64 {
        match &self.medium {
            Medium::File(slice) => slice.next_data(offset),
            Medium::Memory(_) => offset,
            Medium::Sparse(sparse) => sparse.1.next_data(offset),
        }
    }

    /// Fails if the file has changed since it was opened.
    pub(crate) fn check_unchanged(&self) -> Result<()> {
        match &self.medium {
            Medium::File(slice) => slice.backing.check(),
            Medium::Memory(_) => Ok(()),
            Medium::Sparse(sparse) => sparse.0.check_unchanged(),
        }
    }

    /// The name that messages give it.
    pub(crate) fn name(&self) -> &Path {
        match &self.medium {
            Medium::File(slice) => &slice.backing.path,
            Medium::Memory(_) => Path::new("the image"),
            Medium::Sparse(sparse) => sparse.0.name(),
        }
    }

    pub(crate) fn form(&self) -> Form {
        self.form
    }
}

impl ReadAt for Disk {
    fn read_exact_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        self.read(offset, buf)
    }
}
