//! A disk that is being read, and the steps that take it out of the form that its file has.

use super::{HEAD_BYTES, android, refuse_unread, vhd};
use crate::block::file::Slice;
use crate::block::spool::{Spool, Writer};
use crate::block::{BlockDevice, BlockDeviceExt, Shared, Span};
use crate::codec::detect::{self, MAX_NESTING, compression_of};
use crate::codec::input::Input;
use crate::diag::cancel;
use crate::host::{FileKind, Status, device, open_without_waiting, space};
use crate::util::{fit, is_zero};
use crate::{ArchiveProblem, Error, Result};
use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::ops::Range;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::path::Path;
use std::sync::Arc;

/// Whether the disk is read where it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Form {
    Raw,
    /// The disk has been copied to a temporary file, from a compressed file or a pipe.
    Compressed,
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
}

// A device is only read, so one that panics leaves nothing here half changed.
impl UnwindSafe for Disk {}
impl RefUnwindSafe for Disk {}

impl Disk {
    pub(crate) fn new(device: impl BlockDevice + 'static) -> Self {
        let name = Path::new("the image").into();
        let (form, container) = (Form::Raw, Container::None);
        Self { device: Arc::new(device), form, container, name, sector_size: None }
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

    fn of_slice(slice: Slice, form: Form) -> Self {
        Self { form, name: slice.backing.path.as_path().into(), ..Self::new(slice) }
    }

    /// Takes all that is left of `input`. A disk must be read at any offset, so one that comes
    /// compressed or through a pipe is first copied to a sparse temporary file.
    pub(crate) fn rest_of(input: &mut Input, spool_folder: Option<&Path>) -> Result<Self> {
        /// Zeros are left as holes in pieces of this many bytes.
        const PIECE: usize = 4096;
        if let Some(slice) = input.take_rest_in_place() {
            return Ok(Self::of_slice(slice, Form::Raw));
        }
        let mut slice = Spool::new(spool_folder.map(Into::into)).reserve(0)?;
        let mut writer = Writer::default();
        while let piece @ [_, ..] = input.peek(PIECE)? {
            let (at, len) = (slice.len, piece.len() as u64);
            slice.len += len;
            if !is_zero(piece) {
                writer.write(&slice, at, piece)?;
            }
            input.skip(len)?;
        }
        writer.flush()?;
        let lengthened =
            space::check_size_limit(slice.len).and_then(|()| slice.backing.file.set_len(slice.len));
        lengthened.map_err(|cause| Error::write(&slice.backing.path, cause))?;
        Ok(Self::of_slice(slice, Form::Compressed))
    }

    /// What a compressed disk holds. Any other disk is returned as it is.
    pub(crate) fn decompressed(self, spool_folder: Option<&Path>) -> Result<Self> {
        if compression_of(&self.head(detect::HEAD_BYTES)).is_none() {
            return Ok(self);
        }
        let (name, cursor) = (self.name.to_path_buf(), Cursor { disk: self, offset: 0 });
        let mut input = Input::of_stream(name, Box::new(cursor));
        for _ in 0..MAX_NESTING {
            if input.is_compressed()? {
                input.enter_compression(None)?;
            }
        }
        // An archive or a virtual disk is refused whatever follows, so its start is enough.
        let head = input.peek(HEAD_BYTES)?;
        refuse_unread(head)?;
        if detect::is_archive(&head[..head.len().min(detect::HEAD_BYTES)]) {
            return Ok(Self::new(head.to_vec()));
        }
        let disk = Self::rest_of(&mut input, spool_folder)?;
        while input.leave_compression() {
            require_end(&mut input)?;
        }
        Ok(disk)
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

    fn holding(&self, inner: impl BlockDevice + 'static, container: Container) -> Self {
        Self { form: self.form, container, name: self.name.clone(), ..Self::new(inner) }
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

/// Reads a disk from its start to its end.
struct Cursor {
    disk: Disk,
    offset: u64,
}

impl Read for Cursor {
    fn read(&mut self, buf: &mut [u8]) -> io::Result<usize> {
        let len = fit((self.disk.size() - self.offset).min(buf.len() as u64));
        self.disk.read_at(self.offset, &mut buf[..len])?;
        self.offset += len as u64;
        Ok(len)
    }
}

/// Fails if anything but zeros follows the compressed stream of a disk.
pub(crate) fn require_end(input: &mut Input) -> Result<()> {
    input.skip_zeros()?;
    match input.peek(1)? {
        [] => Ok(()),
        _ => Err(ArchiveProblem::Damaged("what follows the compressed image").into()),
    }
}
