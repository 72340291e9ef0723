//! Looks at what is in the place of an output, for what a slip of the user's would destroy.

use crate::block::BlockDeviceExt;
use crate::codec::detect::{self, is_archive};
use crate::host::{FileKind, Status, device, process};
use crate::partition::{Table, mbr, signatures};
use crate::util::overlaps;
use crate::vdisk::{self, Disk};
use crate::{Error, Hazard, Partition, Remedy, Result};
use std::path::{Path, PathBuf};

/// Stands for standard input in a list of inputs. No file has an empty path.
pub(crate) const STDIN_PATH: &str = "";

fn identity(path: &Path) -> Option<(u64, u64)> {
    let status = match path == Path::new(STDIN_PATH) {
        true => Status::of_file(&process::stdin_file().ok()?).ok()?,
        false => Status::of_path(path).ok()?,
    };
    (status.kind == FileKind::Regular).then_some(status.id)
}

/// Whether two paths lead to one regular file.
pub(crate) fn is_same_file(a: &Path, b: &Path) -> bool {
    identity(a).is_some_and(|id| identity(b) == Some(id))
}

/// Refuses an output that is one of the inputs, or is a disk that this host cannot write to safely.
pub(crate) fn refuse_inputs(inputs: &[PathBuf], output: &Path) -> Result<()> {
    let kind = match device::is_raw_disk(output) {
        true => Some(FileKind::BlockDevice),
        false => FileKind::of_path(output),
    };
    kind.map_or(Ok(()), device::check_usable).map_err(|cause| Error::write(output, cause))?;
    match inputs.iter().any(|input| is_same_file(output, input)) {
        true => Err(Error::IsInput { path: output.into() }),
        false => Ok(()),
    }
}

/// Enough of the disk that a compressed file holds to read its partition table.
fn disk_inside(file: &Disk) -> Option<Disk> {
    let start = vdisk::Skimmed::of(file)?;
    let head = start.head(vdisk::HEAD_BYTES);
    // Only the records of logical partitions lie further on.
    let goes_on = mbr::has_extended(&head);
    signatures::starts_disk(&head).then(|| Disk::new(if goes_on { start } else { start.cut() }))
}

/// What is written, which decides what could be an earlier output.
#[derive(Clone, Copy)]
pub(crate) enum Payload<'a> {
    /// An image, or a file that describes one.
    Image,
    /// The same, for what `signatures` has this name for, if that is not ext.
    Other(&'static str),
    Archive,
    /// A new version of the disk that has this table.
    VersionOf(&'a Table),
    /// A new version of the very file that it replaces.
    Successor,
}

/// How the bytes reach a place.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum PlaceKind {
    /// A new file takes the name.
    File,
    Stream,
    /// They are written over a device or a file.
    InPlace,
    /// They are written over one part of a disk, whose other parts must stay.
    Within,
}

/// Where the bytes of a target go.
pub(crate) struct Place {
    pub path: PathBuf,
    pub kind: PlaceKind,
    pub offset: u64,
    pub is_device: bool,
    /// The partition, if it was chosen as one and not by its offset.
    pub(super) partition: Option<Partition>,
    /// What `signatures` calls the payload. An earlier output there is called the same.
    pub own_kind: &'static str,
}

impl Place {
    pub(crate) fn is_in_place(&self) -> bool {
        matches!(self.kind, PlaceKind::InPlace | PlaceKind::Within)
    }

    /// The path, if that is a regular file or will be one.
    pub(crate) fn regular_file(&self) -> Option<&Path> {
        (self.kind != PlaceKind::Stream && !self.is_device).then_some(&self.path)
    }

    fn disk(&self) -> Option<Disk> {
        let is_disk = self.kind != PlaceKind::Stream && (self.is_device || self.path.is_file());
        is_disk.then(|| Disk::open(&self.path).ok()).flatten()
    }

    /// The size of the sectors of a block device that is written in place.
    pub(crate) fn sector_size(&self) -> Option<u32> {
        self.is_in_place().then(|| self.disk()?.sector_size).flatten()
    }

    /// The disk of which a part is written, as it is before that.
    pub(crate) fn surrounding_disk(&self) -> Option<Disk> {
        (self.is_in_place() && self.offset > 0).then(|| self.disk())?
    }

    /// The room that is set apart for an image: the partition that starts at the offset, or else
    /// what is free of a block device from there on. A plain file sets none apart.
    pub(crate) fn room(&self) -> Option<u64> {
        let (disk, offset) = (self.is_in_place().then(|| self.disk())??, self.offset);
        let table = Table::of(&disk);
        // An image at the very start takes the place of the table.
        let next = table.next_after(offset).filter(|_| offset > 0).map(|next| next - offset);
        table.room_at(offset, self.is_device).map(|room| room.min(next.unwrap_or(room)))
    }

    /// What would be lost, whatever the size of the payload. If that `is_compressed`, a compressed
    /// disk is judged as the disk itself would be.
    pub(super) fn hazard(&self, payload: Payload<'_>, is_compressed: bool) -> Option<Hazard> {
        if let Some(partition) = &self.partition
            && let Some(holds) = partition.holds.filter(|&holds| holds != self.own_kind)
        {
            return Some(Hazard::Partition(partition.number, holds));
        }
        let disk = (self.kind != PlaceKind::InPlace && !self.is_device).then(|| self.disk())??;
        let disk = is_compressed.then(|| disk_inside(&disk)).flatten().unwrap_or(disk);
        let head = disk.head(vdisk::HEAD_BYTES);
        if is_archive(&head[..head.len().min(detect::HEAD_BYTES)]) {
            return (!matches!(payload, Payload::Archive | Payload::Successor))
                .then_some(Hazard::Archive);
        } else if self.kind == PlaceKind::Within {
            let sparse = vdisk::android::recognises(&head).then_some(Hazard::AndroidSparse);
            return vdisk::refuse_virtual(&head).err().map(|_| Hazard::VirtualDisk).or(sparse);
        }
        let table = Table::of(&disk);
        let is_earlier_output = match payload {
            Payload::Image | Payload::Other(_) => table.is_own(),
            Payload::Archive => false,
            Payload::Successor => true,
            Payload::VersionOf(source) => table.is_own() || table.is_version_of(source),
        };
        (!table.partitions.is_empty() && !is_earlier_output).then_some(Hazard::PartitionTable)
    }

    /// What else would be lost to `size` bytes.
    pub(super) fn hazards_of_size(&self, size: u64) -> Vec<Hazard> {
        let is_at_offset = self.kind == PlaceKind::Within && self.partition.is_none();
        let Some(disk) = is_at_offset.then(|| self.disk()).flatten() else { return Vec::new() };
        let (table, range) = (Table::of(&disk), self.offset..self.offset.saturating_add(size));
        let across = if table.partition_at(self.offset).is_some() {
            None
        } else if table.partitions.iter().any(|it| overlaps(&it.range, &range)) {
            Some(Hazard::AcrossPartition(self.offset))
        } else {
            let hits = table.records.iter().any(|record| overlaps(record, &range));
            hits.then_some(Hazard::AcrossTable(self.offset))
        };
        across.into_iter().chain(self.other_filesystem()).collect()
    }

    /// What a part of a regular file holds, if that is known and is not of the payload's kind.
    pub(crate) fn other_filesystem(&self) -> Option<Hazard> {
        let disk = (self.kind == PlaceKind::Within && !self.is_device).then(|| self.disk())??;
        let holds = signatures::find(&disk, self.offset).filter(|&it| it != self.own_kind)?;
        Some(Hazard::Filesystem(self.offset, holds))
    }

    /// What the user probably meant instead.
    pub(super) fn way_around(&self, hazard: &Hazard) -> Remedy {
        Remedy::other(match hazard {
            Hazard::Archive => "give another output",
            Hazard::PartitionTable => return Remedy::FillPartition,
            Hazard::VirtualDisk => "make a raw disk of it with `qemu-img convert -O raw`",
            Hazard::AndroidSparse => "expand it with simg2img",
            Hazard::Partition(..) => "choose another",
            Hazard::Filesystem(..) => "check the offset",
            Hazard::AcrossPartition(_) | Hazard::AcrossTable(_) => {
                let table = self.disk().map(|disk| Table::of(&disk)).unwrap_or_default();
                match Vec::from_iter(table.partitions.iter().map(|it| it.range.start)) {
                    starts if starts.is_empty() => "make a partition first",
                    starts => return Remedy::StartAt(starts),
                }
            }
        })
    }
}
