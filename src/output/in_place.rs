//! Writes an image onto a device, or into a file that keeps its identity, over whatever is there.

use super::writer::Writer;
use super::{Image, Span, SpanKind, WriteOptions, stream};
use crate::diag::error::SectorsTooLarge;
use crate::disk::Table;
use crate::host::device::{self, is_block_device};
use crate::host::{FileKind, open_without_waiting, space};
use crate::partition::signatures;
use crate::util::text::HumanSize;
use crate::{Error, Result};
use std::fs::File;
use std::io::{self, Seek, SeekFrom};
use std::ops::Range;
use std::path::Path;

/// The length of a file, or the size of a block device.
///
/// # Errors
/// It must be readable.
pub(crate) fn target_size(path: impl AsRef<Path>) -> Result<u64> {
    let size = open_without_waiting(path.as_ref()).and_then(|mut file| file.seek(SeekFrom::End(0)));
    size.map_err(|cause| Error::read(path.as_ref(), cause))
}

/// The room that is set apart for an image at `offset`: the partition that starts there, or else
/// what is free of a block device from there on. A plain file sets none apart.
pub(crate) fn target_room(path: impl AsRef<Path>, offset: u64) -> Option<u64> {
    let file = open_without_waiting(path.as_ref()).ok()?;
    let table = Table::read(&file);
    // An image at the very start takes the place of the table.
    let next = table.next_after(offset).filter(|_| offset > 0);
    room(&file, &table, offset).map(|room| next.map_or(room, |next| room.min(next - offset)))
}

/// The size of a block device's sectors.
pub(crate) fn target_sector_size(path: &Path) -> Option<u32> {
    let file = open_without_waiting(path).ok().filter(is_block_device)?;
    device::sector_size(&file).ok()
}

fn room(mut file: &File, table: &Table, offset: u64) -> Option<u64> {
    let device_end = is_block_device(file).then(|| file.seek(SeekFrom::End(0)).ok()).flatten();
    let partition_end = table.partition_at(offset).map(|part| part.range.end);
    partition_end.into_iter().chain(device_end).min().map(|end| end.saturating_sub(offset))
}

pub(crate) fn write_in_place(image: &dyn Image, path: &Path, options: &WriteOptions) -> Result<()> {
    let failed = |cause| Error::write(path, cause);
    let target = Target::open(image, path, options.offset).map_err(failed)?;
    if let Some(holds) = signatures::find(&target.file, options.offset)
        && !options.overwrite
    {
        return Err(Error::Occupied { path: path.into(), holds });
    }
    target.lengthen().map_err(failed)?;
    let sync = || if options.sync { space::sync(&target.file).map_err(failed) } else { Ok(()) };
    let (spans, signature_len) = (image.spans(), image.signature_len());
    target.clear(&spans, signature_len, options).map_err(failed)?;
    sync()?;
    let writer = Writer::in_place(&target.file, path, options);
    let bytes = Span::of_kind(&spans, SpanKind::Bytes);
    writer.write(
        image,
        bytes
            .map(|range| range.start.max(signature_len)..range.end)
            .filter(|range| !range.is_empty()),
    )?;
    image.finish()?;
    sync()?;
    writer.write(image, std::iter::once(0..signature_len))?;
    sync()
}

struct Target {
    file: File,
    /// The image's place in it.
    place: Range<u64>,
}

fn refuse<T>(reason: impl Into<String>) -> io::Result<T> {
    Err(io::Error::other(reason.into()))
}

impl Target {
    /// Checks that the image can go there, and changes nothing.
    fn open(image: &dyn Image, path: &Path, offset: u64) -> io::Result<Self> {
        if !matches!(
            FileKind::of_path(path),
            None | Some(FileKind::Regular | FileKind::BlockDevice)
        ) {
            return refuse("it is neither a regular file nor a block device");
        }
        let place = offset..offset.checked_add(image.len()).ok_or(io::ErrorKind::FileTooLarge)?;
        let file = device::open_unless_in_use(path, &place)?;
        let room = room(&file, &Table::read(&file), offset);
        if let Some(room) = room.filter(|&room| room < image.len()) {
            let (room, len) = (HumanSize(room), HumanSize(image.len()));
            return refuse(format!(
                "there is room for {room} there, and the image is {len}; make it smaller"
            ));
        }
        if is_block_device(&file) {
            let sector = device::sector_size(&file)?;
            if u64::from(sector) > image.block_size() {
                return Err(io::Error::other(SectorsTooLarge(sector.into())));
            }
        } else {
            space::check_size_limit(place.end)?;
        }
        Ok(Self { file, place })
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
    fn clear(&self, spans: &[Span], signature_len: u64, options: &WriteOptions) -> io::Result<()> {
        let (start, len) = (self.place.start, self.place.end - self.place.start);
        if is_block_device(&self.file) && start == 0 {
            let device_len = (&self.file).seek(SeekFrom::End(0))?;
            signatures::at_end(&self.file, device_len).try_for_each(|mark| self.zero(mark))?;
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
        let zeros = Span::of_kind(spans, SpanKind::Zeros);
        signatures::places(len).chain(zeros).try_for_each(|range| self.zero(range))
    }

    fn zero(&self, range: Range<u64>) -> io::Result<()> {
        let (start, len) = (self.place.start + range.start, range.end - range.start);
        if space::zero_range(&self.file, &(start..start + len)).is_ok() {
            return Ok(());
        }
        (&self.file).seek(SeekFrom::Start(start))?;
        stream::write_zeros(&mut &self.file, len)
    }
}
