//! Finds the filesystem in a disk of any form, and gives the bytes around and inside it.

use super::expand::{self, Tail};
use super::storage::Storage;
use super::{Error, Image, NotExt, Result, absent};
use crate::block::{BlockDevice, BlockDeviceExt, Span};
use crate::partition::{Table, signatures};
use crate::vdisk::Disk;
use crate::{Location, Partition};
use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};

/// How [`Image::open_with`] opens an image.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct OpenOptions {
    /// Where the filesystem is. An offset counts in the disk as it is once expanded.
    pub location: Location,
    /// Whether to see the image as after its recovery; see [`Image::replayed`].
    pub replay: bool,
    /// The directory for the temporary file that a compressed image is expanded into. The file is
    /// sparse and has no name. If this is `None` or cannot be used, `/var/tmp` or `/tmp` is used.
    pub spool_folder: Option<PathBuf>,
    /// The files that a qcow2 image may have as its backing file, and so on down its chain. Each is
    /// known by the last component of the name that a header records. No other file is opened.
    pub backing: Vec<PathBuf>,
}

impl OpenOptions {
    /// The disk in a file that may be compressed, an archive or a virtual disk.
    pub(crate) fn unwrapped(&self, file: Disk, tail: Tail) -> Result<Disk> {
        let disk = expand::file(file, &self.location, tail, self.spool_folder.as_deref());
        let disk = disk.map_err(Error::of_disk)?.ok_or(Error::NotExt(NotExt::Archive))?;
        disk.unpacked(&self.backing).map_err(Error::of_disk)
    }
}

/// The bytes of the filesystem, without the rest of its disk, as they are after any replay.
impl BlockDevice for Image {
    fn size(&self) -> u64 {
        self.storage.len
    }

    fn read_at(&self, offset: u64, buf: &mut [u8]) -> io::Result<()> {
        self.check_range(offset, buf)?;
        Ok(self.storage.read(offset, buf).map_err(|cause| self.disk().read_error(cause))?)
    }

    fn span_at(&self, offset: u64) -> Span {
        let (start, size) = (self.start(), self.size());
        match self.storage.next_data(offset) {
            data if data > offset => Span::zeros(offset..data.min(size)),
            _ if offset >= self.storage.room => Span::data(offset..size),
            _ => Span::data(
                offset..(self.disk().span_at(start + offset).range.end - start).min(size),
            ),
        }
    }

    fn check_unchanged(&self) -> io::Result<()> {
        self.disk().check_unchanged()
    }
}

impl Image {
    /// Opens the filesystem at a location of a disk, which is taken byte for byte.
    pub(crate) fn in_disk(disk: Disk, location: &Location) -> Result<Self> {
        if let Location::Offset(offset) = *location {
            let partition = Table::of(&disk).partition_at(offset).cloned();
            return Self::within(disk, offset..u64::MAX, partition);
        }
        let no_filesystem = match Self::new(Storage::whole(disk.clone())) {
            _ if *location != Location::Auto => None,
            Err(Error::NotExt(NotExt::NoMagic)) => Some(NotExt::NoMagic),
            Ok(image) => {
                let alone = Table::of(&disk).require_none_within(image.filesystem_bytes());
                return alone.map(|()| image).map_err(Error::of_disk);
            }
            Err(error) => return Err(error),
        };
        let table = Table::of(&disk);
        match no_filesystem {
            Some(found) if !table.exists() => Err(Error::NotExt(found)),
            _ => {
                let partition = table.choose_ext(location).map_err(Error::of_disk)?;
                Self::within(disk, partition.range.clone(), Some(partition.clone()))
            }
        }
    }

    /// As [`Image::in_disk`], with errors that say what is there in the place of a filesystem.
    pub(crate) fn in_unpacked(disk: &Disk, location: &Location) -> Result<Self> {
        let image = Self::in_disk(disk.clone(), location);
        let image = image.map_err(|error| absent::explained(error, disk, location))?;
        image.require_all_pieces().map(|()| image)
    }

    fn within(disk: Disk, range: Range<u64>, partition: Option<Partition>) -> Result<Self> {
        let mut image = Self::new(Storage::new(disk, range))?;
        image.storage.len = image.filesystem_bytes();
        Ok(Self { partition, ..image })
    }

    /// The partition that the filesystem is in, if it is in one.
    pub fn partition(&self) -> Option<&Partition> {
        self.partition.as_ref()
    }

    /// The whole disk.
    pub(crate) fn disk(&self) -> &Disk {
        &self.storage.disk
    }

    /// Where the filesystem starts in its disk.
    pub(crate) fn start(&self) -> u64 {
        self.storage.start
    }

    /// The blocks, as ranges of bytes in order, that a replay has made different from the disk's.
    pub(crate) fn replayed_ranges(&self) -> impl Iterator<Item = Range<u64>> {
        self.storage.patched(0).map(|(block, _)| block)
    }

    /// Opens a file or a block device that holds a filesystem or a partitioned disk. It may be a
    /// qcow2, a fixed VHD or an Android sparse image, and may be compressed in any format that an archive may be.
    /// It may also be the one disk in a tar archive, as `disk.raw` is in a cloud's image.
    ///
    /// A compressed disk is copied to a temporary file, as far as its filesystem or its last
    /// partition reaches. Of what follows, 4 MiB and a quarter of that length are kept, not counting
    /// zeros. At most 256 MiB more is read in search of the stream's checksum. If either limit is
    /// reached, the image ends there. Bytes after the stream, such as a signature, are ignored.
    ///
    /// ```no_run
    /// use ext4img::Location;
    /// use ext4img::read::{Image, OpenOptions};
    ///
    /// let mut options = OpenOptions::default();
    /// options.location = Location::Partition(2);
    /// options.replay = true;
    /// let image = Image::open_with("disk.img.xz", &options)?;
    /// # Ok::<(), ext4img::read::Error>(())
    /// ```
    ///
    /// # Errors
    /// As for [`Image::open`] and [`Image::replayed`]. The location must mean exactly one partition,
    /// or else the error lists them all.
    pub fn open_with(path: impl AsRef<Path>, options: &OpenOptions) -> Result<Self> {
        Self::in_any_form(Disk::open(path.as_ref())?, options).map_err(absent::for_programs)
    }

    /// As [`Image::open_with`], for bytes that the caller reads; see [`BlockDevice`]. Only the
    /// ranges that are needed are read, unless the image is compressed. Nothing is cached.
    ///
    /// # Errors
    /// As for [`Image::open_with`]. An error of the device is an [`Error::Io`].
    pub fn from_device(device: impl BlockDevice + 'static, options: &OpenOptions) -> Result<Self> {
        Self::in_any_form(Disk::new(device), options).map_err(absent::for_programs)
    }

    fn in_any_form(disk: Disk, options: &OpenOptions) -> Result<Self> {
        let image = match Self::in_place(&disk, &options.location) {
            Some(image) => image,
            None => Self::in_unpacked(&options.unwrapped(disk, Tail::Dropped)?, &options.location)?,
        };
        if options.replay { image.replayed() } else { Ok(image) }
    }

    /// The filesystem at the start of a file or at an offset in it, whatever the file looks like.
    /// Firmware may start with a compressed kernel, and have a filesystem further on.
    pub(crate) fn in_place(file: &Disk, location: &Location) -> Option<Self> {
        let stated = if let Location::Offset(offset) = *location { offset } else { 0 };
        signatures::find(file, stated).filter(|&found| found == signatures::EXT)?;
        // What looks like the footer of a VHD may be the last block of a file in the filesystem.
        let forms = file.without_vhd_footer().into_iter().chain([file.clone()]);
        let found = forms.filter_map(|disk| Self::in_disk(disk, location).ok());
        found.min_by_key(|image| image.missing_bytes() > 0)
    }
}
