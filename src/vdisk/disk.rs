//! A disk that is being read, and the steps that take it out of the form that its file has.

use super::{HEAD_BYTES, android, qcow2, refuse_unread, vhd, vhdx};
use crate::block::file::Slice;
use crate::block::{BlockDevice, BlockDeviceExt, Shared, Span};
use crate::diag::cancel;
use crate::host::{FileKind, Status, bytes_of, device, open_without_waiting, path_of, real_path};
use crate::util::{fit, is_zero};
use crate::{DiskProblem, Error, Result};
use std::fs::File;
use std::io::{self, Seek, SeekFrom};
use std::ops::Range;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::path::{Component, Path, PathBuf};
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
    Vhdx(Arc<vhdx::Unpacked>),
    Qcow2 {
        file: Arc<qcow2::Unpacked>,
        /// The path that was given for its backing file.
        backing: Option<PathBuf>,
    },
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

    /// The disk inside a virtual disk. A raw disk is returned as it is. `backing` are the only other
    /// files that may be read.
    pub(crate) fn unpacked(self, backing: &[PathBuf]) -> Result<Self> {
        if qcow2::recognises(&self.head(HEAD_BYTES)) {
            return self.in_qcow2(backing.into());
        } else if self.head(vhdx::MAGIC.len()) == vhdx::MAGIC {
            let file = Arc::new(vhdx::Unpacked::new(self.shared())?);
            return Ok(self.holding(file.clone(), Container::Vhdx(file)));
        }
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

    /// Each of `allowed` serves once, so a chain cannot be a circle.
    fn in_qcow2(&self, mut allowed: Vec<PathBuf>) -> Result<Self> {
        let (mut file, mut backing) = (qcow2::Unpacked::new(self.shared())?, None);
        if let Some(qcow2::BackingName { name, format }) = file.shape.backing.clone() {
            let index = self.choose_backing(&name, &allowed).ok_or(DiskProblem::Backing(name))?;
            let path = allowed.remove(index);
            let below = Self::open(&path).map_err(|cause| Error::read(&path, cause))?;
            let below = match (format.as_deref(), qcow2::recognises(&below.head(HEAD_BYTES))) {
                // Whatever a guest has written at its start, a raw disk stays one.
                (Some(b"raw" | b"file" | b"host_device"), _) => Ok(below),
                (Some(b"qcow2"), false) => Err(DiskProblem::Damaged("its qcow2 header").into()),
                _ => below.unpacked(&allowed),
            };
            file = file.over(below.map_err(|error| error.inside(bytes_of(&path)))?.shared());
            backing = Some(path);
        }
        let file = Arc::new(file);
        Ok(self.holding(file.clone(), Container::Qcow2 { file, backing }))
    }

    /// The one of `allowed` that a header means by `name`: the one at that path, or else the first with
    /// its last component. The name is only compared, since even to look it up could reach a server.
    fn choose_backing(&self, name: &[u8], allowed: &[PathBuf]) -> Option<usize> {
        let last = name.rsplit(|byte| b"/\\".contains(byte)).next()?;
        let own = real_path(&self.name).ok();
        let meant =
            own.as_deref().and_then(Path::parent).map(|dir| tidied(&dir.join(path_of(name))));
        let reals = allowed.iter().map(|path| real_path(path).ok()).enumerate();
        let mut others = reals.filter(|(_, real)| real.is_none() || *real != own);
        let is_so_named = |path: &Path| path.file_name().is_some_and(|it| bytes_of(it) == last);
        let exact = others.clone().find(|(_, real)| real.is_some() && *real == meant);
        let named =
            others.find(|(at, real)| real.iter().chain([&allowed[*at]]).any(|it| is_so_named(it)));
        exact.or(named).map(|(index, _)| index)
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

/// A path without `.` and `..`, by its spelling alone.
fn tidied(path: &Path) -> PathBuf {
    path.components().fold(PathBuf::new(), |mut tidy, component| {
        if component != Component::ParentDir || !tidy.pop() {
            tidy.push(component);
        }
        tidy
    })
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
