//! Opens what a file holds: an ext filesystem, a FAT volume, or a whole disk of those.

mod diff;
mod disk;
mod fat;
mod stat;

pub(crate) use disk::{Content, Findings, Remark, RootHash, WholeDisk};
pub use fat::FatImage;
pub(crate) use stat::Stat;

use crate::block::BlockDevice;
use crate::ext::read::expand::Tail;
use crate::ext::read::{
    Covered, Difference, Error, Examination, Field, Image, OpenOptions, Order, Result,
};
use crate::partition::{Table, signatures};
use crate::vdisk::Disk;
use crate::{Location, Tree};

/// A filesystem of either family.
#[expect(clippy::large_enum_variant, reason = "only one or two are open at a time")]
pub(crate) enum Volume {
    Ext(Image),
    Fat(FatImage),
}

/// What a location in a file leads to.
#[expect(clippy::large_enum_variant, reason = "only one or two are open at a time")]
pub(crate) enum Opened {
    Volume(Volume),
    /// A disk with a partition table, of which no part was asked for.
    Disk(WholeDisk),
}

impl Opened {
    /// Opens a file in any form that [`Image::open_with`] takes.
    pub(crate) fn new(file: Disk, options: &OpenOptions, tail: Tail) -> Result<Self> {
        if let Some(image) = Image::in_place(&file, &options.location) {
            return Volume::of_image(image, options.replay).map(Self::Volume);
        }
        Self::of_disk(unwrapped(file, options, tail)?, options)
    }

    /// Opens a disk, which is taken byte for byte.
    pub(crate) fn of_disk(disk: Disk, options: &OpenOptions) -> Result<Self> {
        let (table, location) = (table_of(&disk), &options.location);
        let is_bare = !table.exists()
            || signatures::find(&disk, 0) == Some(signatures::EXT)
            || is_bare_fat(&disk, &table);
        if *location == Location::Auto && !is_bare {
            return Ok(Self::Disk(WholeDisk { disk, table, replay: options.replay }));
        }
        Volume::in_disk(&disk, &table, location, options.replay).map(Self::Volume)
    }

    /// The filesystem, which for a disk is [the one that stands for it](WholeDisk::main_partition).
    pub(crate) fn into_volume(self) -> Result<Volume> {
        match self {
            Self::Volume(volume) => Ok(volume),
            Self::Disk(disk) => disk.main_volume(),
        }
    }
}

/// The disk in a file that may be compressed, an archive or a virtual disk.
fn unwrapped(file: Disk, options: &OpenOptions, tail: Tail) -> Result<Disk> {
    let start = if let Location::Offset(offset) = options.location { offset } else { 0 };
    let Some(len) = crate::fat::read::stated_len(&file, start) else {
        return options.unwrapped(file, tail);
    };
    // What looks like the footer of a VHD may be the last sector of a file in the volume.
    let inner = file.without_vhd_footer().filter(|disk| disk.size() >= start.saturating_add(len));
    Ok(inner.unwrap_or(file))
}

/// Whether a FAT volume starts at this byte. Its boot sector need not name its type.
fn is_fat(disk: &Disk, start: u64) -> bool {
    match signatures::find(disk, start) {
        None | Some(signatures::TABLE) => crate::fat::read::stated_len(disk, start).is_some(),
        found => found == Some(signatures::FAT),
    }
}

/// An MBR may keep the boot sector of an older volume, and a volume's boot code may look like one.
fn is_bare_fat(disk: &Disk, table: &Table) -> bool {
    is_fat(disk, 0) && table.partitions.iter().all(|partition| partition.holds.is_none())
}

/// The partition table, with all that the FAT reader can tell of its partitions.
fn table_of(disk: &Disk) -> Table {
    let mut table = Table::of(disk);
    let partitions = table.partitions.iter_mut().take(disk::MAX_PARTITIONS);
    for partition in partitions.filter(|it| is_fat(disk, it.range.start)) {
        partition.holds = Some(signatures::FAT);
        if let Ok(image) = FatImage::in_partition(disk, partition) {
            partition.label = image.volume().label();
        }
    }
    table
}

impl Volume {
    fn of_image(image: Image, replay: bool) -> Result<Self> {
        if replay { image.replayed() } else { Ok(image) }.map(Self::Ext)
    }

    fn in_disk(disk: &Disk, table: &Table, location: &Location, replay: bool) -> Result<Self> {
        let partition = match *location {
            Location::Offset(offset) if is_fat(disk, offset) => {
                return FatImage::at(disk, offset, table.partition_at(offset)).map(Self::Fat);
            }
            Location::Auto if is_bare_fat(disk, table) => {
                return FatImage::at(disk, 0, None).map(Self::Fat);
            }
            _ => table.choose(location).ok(),
        };
        match partition.filter(|partition| partition.holds_fat()) {
            Some(partition) => FatImage::in_partition(disk, partition).map(Self::Fat),
            None => Self::of_image(Image::in_unpacked(disk, location)?, replay),
        }
    }

    /// The bytes that a hash tree of it would cover.
    pub(crate) fn covered(&self) -> Covered<'_> {
        match self {
            Self::Ext(image) => image.covered(),
            Self::Fat(image) => image.covered(),
        }
    }

    /// Checks it against its hash tree if a root hash is given, and then by itself.
    pub(crate) fn verify(&self, root_hash: Option<RootHash<'_>>) -> Result<Findings> {
        let mut findings = Findings::default();
        if let Some(RootHash { hash, file }) = root_hash {
            findings.add(None, self.covered().check_root_hash(hash, file)?);
        }
        if findings.damage.is_empty() {
            findings.add_examination(None, self.examine()?);
        }
        Ok(findings)
    }

    fn examine(&self) -> Result<Examination> {
        match self {
            Self::Ext(image) => image.examine(),
            Self::Fat(image) => image.examine(),
        }
    }

    /// See [`Image::compare`] and [`FatImage::compare`].
    pub(crate) fn compare(
        &self,
        tree: (&Tree, Order),
        epoch: Option<u64>,
        ignored: &[Field],
    ) -> Result<Vec<Difference>> {
        match self {
            Self::Ext(image) => image.compare_in_order(tree, epoch, ignored),
            Self::Fat(image) => image.compare_in_order(tree, epoch, ignored),
        }
    }

    /// The error that [`Volume::diff`] would meet in this one. It tells which of two is at fault.
    pub(crate) fn obstacle_to_diff(&self) -> Option<Error> {
        match self {
            Self::Ext(image) => image.obstacle_to_diff(),
            Self::Fat(image) => image.files().err(),
        }
    }
}
