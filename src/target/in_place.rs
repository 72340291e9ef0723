//! Writes an image onto a device, or into a file that keeps its identity, over whatever is there.

use super::WriteOptions;
use super::writer::{Writer, write_zeros};
use crate::block::concat::Writes;
use crate::block::{BlockDevice, BlockDeviceExt, SpanKind};
use crate::diag::cancel;
use crate::diag::error::SectorsTooLarge;
use crate::host::device::{self, is_block_device};
use crate::host::{FileKind, Positioned, space};
use crate::partition::{Table, signatures};
use crate::util::{HumanSize, inside};
use crate::vdisk::Disk;
use crate::{Error, Result};
use std::fs::File;
use std::io::{self, Seek, SeekFrom};
use std::ops::Range;
use std::path::Path;

pub(super) fn write(image: &dyn BlockDevice, path: &Path, options: &WriteOptions) -> Result<()> {
    let failed = |cause| Error::write(path, cause);
    let target = Site::open(image, path, options.offset).map_err(failed)?;
    if let Some(holds) = signatures::find(&target.old, options.offset)
        && !options.overwrite
    {
        return Err(Error::Occupied { path: path.into(), holds });
    }
    cancel::check()?;
    target.lengthen().map_err(failed)?;
    let sync = || if options.sync { space::sync(&target.file).map_err(failed) } else { Ok(()) };
    let signature_len = image.hints().signature_len;
    target.clear(image, signature_len, options).map_err(failed)?;
    sync()?;
    let (writer, data) =
        (Writer::in_place(&target.file, path, options), image.ranges(SpanKind::Data));
    writer.write(image, inside(signature_len..u64::MAX, &data))?;
    image.finish()?;
    sync()?;
    writer.write(image, std::iter::once(0..signature_len))?;
    sync()
}

/// Changes a few bytes of a disk.
pub(super) fn patch(path: &Path, writes: &Writes, options: &WriteOptions) -> io::Result<()> {
    for (at, bytes) in writes {
        let file = device::open_unless_in_use(path, &(*at..at + bytes.size()))?;
        file.write_all_at(bytes, *at)?;
        if options.sync {
            space::sync(&file)?;
        }
    }
    Ok(())
}

struct Site {
    file: File,
    /// The same file, to be read.
    old: Disk,
    /// The image's place in it.
    place: Range<u64>,
}

fn refuse<T>(reason: impl Into<String>) -> io::Result<T> {
    Err(io::Error::other(reason.into()))
}

impl Site {
    /// Checks that the image can go there, and changes nothing.
    fn open(image: &dyn BlockDevice, path: &Path, offset: u64) -> io::Result<Self> {
        if !matches!(
            FileKind::of_path(path),
            None | Some(FileKind::Regular | FileKind::BlockDevice)
        ) {
            return refuse("it is neither a regular file nor a block device");
        }
        let place = offset..offset.checked_add(image.size()).ok_or(io::ErrorKind::FileTooLarge)?;
        let file = device::open_unless_in_use(path, &place)?;
        let old = Disk::of_file(file.try_clone()?, path)?;
        let room = Table::of(&old).room_at(offset, is_block_device(&file));
        if let Some(room) = room.filter(|&room| room < image.size()) {
            let (room, len) = (HumanSize(room), HumanSize(image.size()));
            return refuse(format!(
                "there is room for {room} there, and the image is {len}; make it smaller"
            ));
        }
        if is_block_device(&file) {
            let sector = device::sector_size(&file)?;
            if u64::from(sector) > image.hints().block_size {
                return Err(io::Error::other(SectorsTooLarge(sector.into())));
            }
        } else {
            space::check_size_limit(place.end)?;
        }
        Ok(Self { file, old, place })
    }

    fn lengthen(&self) -> io::Result<()> {
        let len = self.file.metadata()?.len();
        if !is_block_device(&self.file) && len < self.place.end {
            if len == 0 {
                space::allow_holes(&self.file);
            }
            self.file.set_len(self.place.end)?;
        }
        Ok(())
    }

    /// Makes the old content unrecognisable, and zeros what must read as zeros.
    fn clear(
        &self,
        image: &dyn BlockDevice,
        signature_len: u64,
        options: &WriteOptions,
    ) -> io::Result<()> {
        let (start, len) = (self.place.start, self.place.end - self.place.start);
        if is_block_device(&self.file) && start == 0 {
            signatures::at_end(&self.old).try_for_each(|mark| self.zero(mark))?;
        }
        if options.prezeroed {
            return self.zero(0..signature_len);
        }
        if options.discard {
            // A punched hole reads as zeros, on a device too. What is merely discarded may not.
            if space::punch_hole(&self.file, &self.place).is_ok() {
                return Ok(());
            } else if is_block_device(&self.file) {
                device::discard(&self.file, &self.place);
            }
        }
        let zeros = image.ranges(SpanKind::Zeros);
        signatures::places(len).chain(zeros).try_for_each(|range| self.zero(range))
    }

    fn zero(&self, range: Range<u64>) -> io::Result<()> {
        let (start, len) = (self.place.start + range.start, range.end - range.start);
        if space::zero_range(&self.file, &(start..start + len)).is_ok() {
            return Ok(());
        }
        (&self.file).seek(SeekFrom::Start(start))?;
        write_zeros(&mut &self.file, len)
    }
}
