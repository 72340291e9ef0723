//! The edit of one FAT volume, and the disk around it.

use super::new_disk::kept;
use super::slot::{Room, Slot};
use crate::block::concat::Concat;
use crate::block::{BlockDevice, BlockDeviceExt, Shared, SpanKind};
use crate::fat::Settings;
use crate::fat::edit::{OldVolume, Revised};
use crate::host::bytes_of;
use crate::job::volume::{Family, Setting};
use crate::util::{merged, outside, shifted};
use crate::vdisk::Container;
use crate::{
    DiskConcern, Error, FatImage, Format, FsType, Job, Manifest, OptionError, OptionName, Result,
    Size, Tree, Warning, WriteOptions,
};
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

pub(super) struct FatEdit {
    pub tree: Tree,
    image: FatImage,
    old: OldVolume,
    slot: Slot,
    settings: Settings,
    sets_label: bool,
}

pub(super) struct FatPlan<'t> {
    edit: &'t FatEdit,
    pub volume: Arc<Revised<'t>>,
    pub room: Room,
    pub warnings: Vec<Warning>,
    /// Whether it has a hash tree that stays true, so that even its free clusters stay.
    stays_whole: bool,
}

impl FatEdit {
    /// `path` is the name of its file.
    pub(super) fn new(image: FatImage, path: &Path) -> Result<Self> {
        let read = OldVolume::read(image.volume().clone());
        let (old, tree) = read.map_err(|error| error.inside(bytes_of(path)))?;
        let covered = image.covered();
        let slot = Slot::new(&covered, covered.len.min(covered.room));
        Ok(Self { tree, image, old, slot, settings: Settings::default(), sets_label: false })
    }

    /// Takes the options that the job and the manifest of its partition give.
    pub(super) fn configure(&mut self, job: &Job, partition: Option<&Manifest>) -> Result<()> {
        let mut keys = job.keys()?;
        let own = partition.map_or(Ok(Vec::new()), Manifest::keys)?;
        keys.extend(own.into_iter().map(|(key, line)| (key, Some(line))));
        let geometry = self.image.volume().geometry();
        let sector = geometry.sector_size.into();
        let setting = Setting { usual: FsType::Fat, prefers_fat32: false, sector };
        let line_of = |key: &str| keys.iter().find(|it| it.0 == key).map(|it| it.1.clone());
        let refuse = |key: &str, name: OptionName, reason: &'static str| {
            let error = Error::from(OptionError::unsuitable(name, reason));
            Err(line_of(key).flatten().into_iter().fold(error, |error, line| line.error(error)))
        };
        let fixed = "an edit keeps the size and geometry of a FAT volume; build a new one, with this \
                     one as the first source";
        let options = job.options_over(None, false, partition)?;
        let Family::Fat(settings) = Family::new(options, keys.clone(), setting)? else {
            return refuse("fs-type", OptionName::FsType, fixed);
        };
        if settings.width.is_some_and(|width| width != geometry.width) {
            return refuse("fs-type", OptionName::FsType, fixed);
        } else if settings.size != Size::Exact(geometry.size())
            && (settings.size != Size::Auto || line_of("size").is_some())
        {
            return refuse("size", OptionName::Size, fixed);
        } else if settings.free.is_some() {
            return refuse("free", OptionName::Free, fixed);
        } else if settings.cluster_size.is_some_and(|it| u64::from(it) != geometry.cluster_size()) {
            return refuse("cluster-size", OptionName::ClusterSize, fixed);
        } else if settings.serial.is_none()
            && (settings.covers_content || line_of("uuid").is_some())
        {
            let reason = "an edit derives no serial number; give one, such as 1234-ABCD, or random";
            return refuse("uuid", OptionName::Uuid, reason);
        }
        self.sets_label = line_of("label").is_some() || !settings.label.is_empty();
        self.settings = settings;
        Ok(())
    }

    pub(super) fn plan(&self, write: &WriteOptions) -> Result<FatPlan<'_>> {
        if write.dm_verity.is_some() {
            let reason = "an edit makes a hash tree only for ext2, ext3 or ext4; use veritysetup";
            return Err(OptionError::unsuitable(OptionName::DmVerity, reason).into());
        }
        let volume = self.old.revised(&self.tree, &self.settings, self.sets_label)?;
        let sealed = self.image.covered().stored_tree(&self.slot.table)?;
        let stale = sealed.as_ref().filter(|_| volume.changes_anything()).map(|tree| {
            Warning::new(DiskConcern::StaleHashTree {
                partition: tree.partition(),
                is_found: false,
            })
        });
        Ok(FatPlan {
            edit: self,
            room: self.slot.unchanged(volume.size(), write.format)?,
            stays_whole: sealed.is_some() && stale.is_none(),
            warnings: volume.warnings.iter().cloned().chain(stale).collect(),
            volume: volume.into(),
        })
    }
}

impl FatPlan<'_> {
    /// The ranges of the disk, in order, in which the volume stays as it is.
    pub(super) fn unchanged(&self) -> Vec<Range<u64>> {
        let start = self.room.place.start;
        self.volume.unchanged().into_iter().map(|range| shifted(range, start)).collect()
    }

    /// The new disk, for a file of this format, and the ranges outside the volume that stay as they are.
    pub(super) fn disk(&self, format: Format) -> Result<(Shared<'_>, Vec<Range<u64>>)> {
        let (Room { place, disk_len, changes, .. }, slot) = (&self.room, &self.edit.slot);
        let (old, patches) =
            (self.edit.image.covered().disk, self.room.patches(&slot.table, changes)?);
        let place = if self.stays_whole { 0..0 } else { place.clone() };
        // As for ext, free clusters may hold anything unless they are flashed with a disk.
        let mut unused = match (&old.container, format) {
            (Container::AndroidSparse { .. }, _) => old.ranges(SpanKind::Unused),
            (_, Format::AndroidSparse) if !slot.is_bare() => Vec::new(),
            _ => vec![place.clone()],
        };
        unused.retain(|range| !range.is_empty());
        let mut disk =
            outside(0..*disk_len, &unused).fold(Concat::new(*disk_len), Concat::with_zeros);
        let around = [0..place.start, place.end..old.size()];
        for range in around.clone() {
            disk = disk.with(range.start, kept(old, range));
        }
        if !self.stays_whole {
            disk = disk.with(place.start, self.volume.clone());
        }
        let written = merged(patches.iter().map(|(at, bytes)| shifted(0..bytes.size(), *at)));
        let around = around.into_iter().flat_map(|range| outside(range, &written)).collect();
        Ok((Arc::new(disk.with_writes(patches)), around))
    }
}
