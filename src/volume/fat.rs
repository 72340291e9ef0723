//! A FAT volume in a disk of any form, with the checks and comparisons that an ext image has.

use crate::block::BlockDevice;
use crate::block::concat::Window;
use crate::ext::read::expand::Tail;
use crate::ext::read::{
    Covered, Damage, Difference, Differences, Error, Examination, Field, Note, OpenOptions, Order,
    Result, Structure, compare_as_fat, first_other_byte,
};
use crate::fat::Settings;
use crate::fat::format::{DateTime, FIRST_CLUSTER};
use crate::fat::read::{self, Fault, Oddity, Part};
use crate::util::Escaped;
use crate::vdisk::Disk;
use crate::{Attributes, FatSummary, Location, Partition, Timestamp, Tree};
use std::path::Path;

/// An open FAT12, FAT16 or FAT32 volume. It is only ever read, and is untrusted.
///
/// [`Tree::from_fat`] gives its files. So does a [`Source`](crate::Source) that names it.
///
/// ```no_run
/// use ext4img::read::OpenOptions;
/// use ext4img::{FatImage, SourceOptions, Tree};
///
/// let esp = FatImage::open_with("disk.img.xz", &OpenOptions::default())?;
/// assert!(esp.examine()?.damage.is_empty());
/// let tree = Tree::from_fat(&esp, &SourceOptions::default())?;
/// assert!(tree.get("/EFI/BOOT/BOOTX64.EFI").is_some());
/// # Ok::<(), ext4img::Error>(())
/// ```
pub struct FatImage {
    volume: read::Volume,
    disk: Disk,
    start: u64,
    partition: Option<Partition>,
}

fn damage(fault: &Fault) -> Damage {
    let structure = match fault.part {
        Part::BootSector => Structure::BootSector,
        Part::FsInfo => Structure::FsInfo,
        Part::Fat => Structure::Fat,
        Part::Directory => Structure::FatDirectory,
    };
    Damage { structure, block: fault.sector, inode: None, problem: fault.to_string() }
}

/// An error of the FAT reader, as one of an image.
fn of_fat(error: crate::Error) -> Error {
    Fault::of(error).map_or_else(Error::of_disk, |fault| damage(&fault).into())
}

impl FatImage {
    /// Opens a file or a block device, in any form that [`Image::open_with`] takes. Unless the
    /// options give a location, the volume is at the start, or in the only partition that holds FAT.
    ///
    /// # Errors
    /// The location must mean exactly one FAT volume, whose boot sector must be sound.
    ///
    /// [`Image::open_with`]: crate::read::Image::open_with
    pub fn open_with(path: impl AsRef<Path>, options: &OpenOptions) -> Result<Self> {
        Self::in_any_form(Disk::open(path.as_ref())?, options)
    }

    /// As [`FatImage::open_with`], for bytes that the caller reads; see [`BlockDevice`].
    ///
    /// # Errors
    /// As for [`FatImage::open_with`].
    pub fn from_device(device: impl BlockDevice + 'static, options: &OpenOptions) -> Result<Self> {
        Self::in_any_form(Disk::new(device), options)
    }

    fn in_any_form(file: Disk, options: &OpenOptions) -> Result<Self> {
        let disk = super::unwrapped(file, options, Tail::Dropped)?;
        let table = super::table_of(&disk);
        match options.location {
            Location::Offset(offset) => Self::at(&disk, offset, table.partition_at(offset)),
            Location::Auto if !table.exists() || super::is_bare_fat(&disk, &table) => {
                Self::at(&disk, 0, None)
            }
            _ => Self::in_partition(
                &disk,
                table.choose_fat(&options.location).map_err(Error::of_disk)?,
            ),
        }
    }

    pub(super) fn in_partition(disk: &Disk, partition: &Partition) -> Result<Self> {
        Self::at(disk, partition.range.start, Some(partition))
    }

    pub(super) fn at(disk: &Disk, start: u64, partition: Option<&Partition>) -> Result<Self> {
        let end = partition.map_or(u64::MAX, |it| it.range.end).min(disk.size()).max(start);
        let window = Disk::new(Window { device: disk.shared(), range: start..end });
        let volume = read::Volume::new(window).map_err(of_fat)?;
        Ok(Self { volume, disk: disk.clone(), start, partition: partition.cloned() })
    }

    pub(crate) fn volume(&self) -> &read::Volume {
        &self.volume
    }

    pub(crate) fn covered(&self) -> Covered<'_> {
        let (len, room) = (self.volume.geometry().size(), self.volume.device().size());
        let (disk, partition) = (&self.disk, self.partition.as_ref());
        Covered { disk, start: self.start, len, room, partition, image: None }
    }

    /// Its figures.
    ///
    /// # Errors
    /// The volume must be readable.
    pub fn summary(&self) -> Result<FatSummary> {
        self.volume.summary().map_err(of_fat)
    }

    /// Checks all of it. It finds damage where `fsck.fat -n` does, and also in a name that no path
    /// can hold. The [`block`](Damage::block) of a finding is a sector.
    ///
    /// # Errors
    /// The volume must be readable, and no deeper than [`MAX_DEPTH`](crate::MAX_DEPTH).
    pub fn examine(&self) -> Result<Examination> {
        let (faults, oddities) = self.volume.check().map_err(of_fat)?;
        let note = |oddity: &Oddity| match oddity {
            Oddity::FewClusters => Note::FewClusters,
            Oddity::StaleBackup => Note::StaleBootSector,
            Oddity::StaleLongName => Note::StaleLongName,
        };
        let (damage, notes) = (faults.iter().map(damage), oddities.iter().map(note));
        Ok(Examination { damage: damage.collect(), notes: notes.collect() })
    }

    pub(super) fn files(&self) -> Result<Tree> {
        Ok(self.volume.tree_at(b"/", |_, _| Ok(true)).map_err(of_fat)?.0)
    }

    /// Compares every name, mtime and byte, in parallel, with the tree as the first side.
    ///
    /// What a build does to a tree is no difference: times are clamped to `source_date_epoch` and
    /// rounded, a hard link is a copy, and all other attributes are left out.
    ///
    /// # Errors
    /// Fails if the volume is damaged, or a file of the tree cannot be read.
    pub fn compare(&self, tree: &Tree, source_date_epoch: Option<u64>) -> Result<Vec<Difference>> {
        self.compare_in_order((tree, Order::TreeFirst), source_date_epoch, &[])
    }

    pub(super) fn compare_in_order(
        &self,
        (tree, order): (&Tree, Order),
        source_date_epoch: Option<u64>,
        ignored: &[Field],
    ) -> Result<Vec<Difference>> {
        let settings = Settings { source_date_epoch, ..Settings::default() };
        let as_stored = |attributes: &Attributes| {
            let seconds = DateTime::of(settings.time_of(attributes)).seconds();
            Attributes { mtime: Timestamp::new(seconds, 0), ..Attributes::default() }
        };
        let own = |it: &Attributes| Attributes { mtime: it.mtime, ..Attributes::default() };
        let files = self.files()?;
        match order {
            Order::TreeFirst => compare_as_fat([(tree, &as_stored), (&files, &own)], ignored),
            Order::TreeSecond => compare_as_fat([(&files, &own), (tree, &as_stored)], ignored),
        }
    }

    /// The reasons why `other` is not the same bytes, sorted by cause.
    pub(super) fn diff(&self, other: &Self, ignored: &[Field]) -> Result<Vec<Difference>> {
        let [a, b] = [self, other].map(Self::bytes);
        let Some(at) = first_other_byte(&a, &b)? else { return Ok(Vec::new()) };
        let mut differences = Differences { path: None, found: Vec::new() };
        let (a, b) = (self.summary()?, other.summary()?);
        let figures = |image: &Self| {
            let it = image.volume.geometry();
            [
                ("FAT width", it.width.bits().into()),
                ("size in bytes", it.size()),
                ("sector size", it.sector_size.into()),
                ("cluster size", it.cluster_size()),
                ("reserved sectors", it.reserved_sectors.into()),
                ("FATs", it.fats.into()),
                ("root entries", it.root_entries.into()),
            ]
        };
        for ((name, a), (_, b)) in figures(self).into_iter().zip(figures(other)) {
            differences.contrast(Field::Geometry, name, [a, b], |number| number);
        }
        differences.contrast(Field::Label, "label", [&a.label, &b.label], |label| {
            format!("`{}`", Escaped(label.as_bytes()))
        });
        differences.contrast(Field::Uuid, "UUID", [a.uuid(), b.uuid()], |uuid| uuid);
        let trees = [self.files()?, other.files()?];
        differences.found.extend(compare_as_fat(
            trees.each_ref().map(|it| (it, &Attributes::clone as _)),
            ignored,
        )?);
        if differences.found.is_empty() {
            differences.add(
                Field::Bytes,
                format_args!("the first is byte {at}, in {}", self.place_of(at)),
            );
        }
        differences.found.retain(|difference| !ignored.contains(&difference.field));
        differences.found.sort_by_key(|difference| difference.cause);
        Ok(differences.found)
    }

    /// A bare volume is all of its file. Otherwise what follows it is no part of it.
    fn bytes(&self) -> Window<'static> {
        let device = self.volume.device();
        let len = if self.start == 0 { u64::MAX } else { self.volume.geometry().size() };
        Window { device: device.shared(), range: 0..len.min(device.size()) }
    }

    fn place_of(&self, at: u64) -> String {
        let geometry = self.volume.geometry();
        match at.checked_sub(geometry.data_start()) {
            _ if at >= geometry.size() => "what follows the volume".into(),
            Some(at) => {
                format!("cluster {}", u64::from(FIRST_CLUSTER) + at / geometry.cluster_size())
            }
            None if at < geometry.fat(0).start => "the reserved sectors".into(),
            None if at < geometry.root().start => "a FAT".into(),
            None => "the root directory".into(),
        }
    }
}

impl std::fmt::Debug for FatImage {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("FatImage").field("geometry", self.volume.geometry()).finish_non_exhaustive()
    }
}
