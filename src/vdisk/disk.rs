//! A disk that is being read, and the steps that take it out of the form that its file has.

use super::{HEAD_BYTES, android, refuse_unread, vhd};
use crate::block::file::Slice;
use crate::block::{BlockDevice, BlockDeviceExt, Shared, Span};
use crate::diag::cancel;
use crate::host::{FileKind, Status, device, open_without_waiting};
use crate::util::{fit, is_zero};
use crate::{Error, Result};
use std::fs::File;
use std::io::{self, Seek, SeekFrom};
use std::ops::Range;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::path::Path;
use std::sync::Arc;

/// Whether the file has the disk, or its virtual disk, byte for byte.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Form {
    Raw,
    /// The disk has been taken out of a compressed file or a pipe.
    Compressed,
    /// It has been taken out of a tar archive, which may be compressed.
    Archived,
}

/// The virtual disk that held a disk, once any compression is undone.
#[derive(Clone)]
pub(crate) enum Container {
    None,
    AndroidSparse {
        block_size: u64,
    },
    /// A fixed VHD.
    Vhd(Box<vhd::Footer>),
}

/// A disk image or a bare filesystem. Clones share it.
///
/// Untrusted structures give the offsets that are read, so each is checked here before the device,
/// which may be the caller's own, sees it.
#[derive(Clone)]
pub(crate) struct Disk {
    device: Shared<'static>,
    pub form: Form,
    pub container: Container,
    /// The name that messages give it.
    pub name: Arc<Path>,
    /// Only a block device knows the size of its sectors.
    pub sector_size: Option<u32>,
    /// Whether other bytes, such as a signature, followed its compressed stream or its archive.
    pub had_trailer: bool,
}

// A device is only read, so one that panics leaves nothing here half changed.
impl UnwindSafe for Disk {}
impl RefUnwindSafe for Disk {}

impl Disk {
    pub(crate) fn new(device: impl BlockDevice + 'static) -> Self {
        let name = Path::new("the image").into();
        let (form, container) = (Form::Raw, Container::None);
        Self {
            device: Arc::new(device),
            form,
            container,
            name,
            sector_size: None,
            had_trailer: false,
        }
    }

    /// A file or a block device, byte for byte.
    pub(crate) fn open(path: &Path) -> io::Result<Self> {
        Self::of_file(open_without_waiting(path)?, path)
    }

    pub(crate) fn of_file(mut file: File, path: &Path) -> io::Result<Self> {
        let kind = Status::of_file(&file)?.kind;
        device::check_usable(kind)?;
        if !matches!(kind, FileKind::Regular | FileKind::BlockDevice) {
            return Err(io::Error::other("an image is a regular file or a block device"));
        }
        let (len, sector_size) = (file.seek(SeekFrom::End(0))?, device::sector_size(&file).ok());
        let slice = Slice { len, ..Slice::of_file(file, path.into(), 0)? };
        Ok(Self { sector_size, ..Self::of_slice(slice, Form::Raw) })
    }

    pub(super) fn of_slice(slice: Slice, form: Form) -> Self {
        Self { form, name: slice.backing.path.as_path().into(), ..Self::new(slice) }
    }

    /// The disk inside an Android sparse image or a fixed VHD. A raw disk is returned as it is.
    pub(crate) fn unpacked(self) -> Result<Self> {
        let disk = match android::recognises(&self.head(size_of::<u32>())) {
            true => {
                let inner = android::Unpacked::new(self.shared())?;
                let block_size = inner.block_size;
                self.holding(inner, Container::AndroidSparse { block_size })
            }
            false => self.without_vhd_footer().unwrap_or(self),
        };
        refuse_unread(&disk.head(HEAD_BYTES))?;
        Ok(disk)
    }

    /// The disk inside, if this is a fixed VHD.
    pub(crate) fn without_vhd_footer(&self) -> Option<Self> {
        let (inner, footer) = vhd::unpack(self.shared())?;
        Some(self.holding(inner, Container::Vhd(footer.into())))
    }

    pub(super) fn holding(&self, inner: impl BlockDevice + 'static, container: Container) -> Self {
        Self { device: Arc::new(inner), container, sector_size: None, ..self.clone() }
    }

    /// The first byte of a range that is not zero. What lies past the end counts as zeros.
    pub(crate) fn first_nonzero(&self, range: Range<u64>) -> Result<Option<u64>> {
        const STEP: u64 = 256 << 10;
        let (mut at, end, mut buf) = (range.start, range.end.min(self.size()), Vec::new());
        while at < end {
            at = self.next_data(at).min(end);
            buf.resize(fit(STEP.min(end - at)), 0);
            self.read_at(at, &mut buf).map_err(|cause| self.read_error(cause))?;
            if !is_zero(&buf) {
                return Ok(buf.iter().position(|&byte| byte != 0).map(|index| at + index as u64));
            }
            at += buf.len() as u64;
        }
        Ok(None)
    }

    pub(crate) fn shared(&self) -> Shared<'static> {
        Arc::new(self.clone())
    }

    /// The error for a failed read. A change to the file explains it, if there was one.
    pub(crate) fn read_error(&self, cause: io::Error) -> Error {
        self.finish().err().unwrap_or_else(|| Error::read(&*self.name, cause))
    }
}

impl BlockDevice for Disk {
    fn size(&self) -> u64 {
        self.device.size()
    }

    fn read_at(&self, offset: u64, buf: &mut [u8]) -> io::Result<()> {
        cancel::check()?;
        self.check_range(offset, buf)?;
        self.device.read_at(offset, buf)
    }

    fn span_at(&self, offset: u64) -> Span {
        self.device.spans_from(offset).next().unwrap_or(Span::unused(offset..offset))
    }

    fn check_unchanged(&self) -> io::Result<()> {
        self.device.check_unchanged()
    }
}
