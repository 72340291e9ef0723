//! Builds the disk that a manifest describes.
//!
//! `trees` splits the files over the partitions, `sizes` plans each filesystem and places the
//! partitions, `identity` derives the identifiers, and `sealing` orders the hash trees by the root
//! hashes that their files hold. Then the disk is one device, which is written like any other.

mod identity;
mod sealing;
mod sizes;
mod trees;
mod wording;

use super::artifact::concerns;
use super::surroundings::small_vhd;
use super::volume::{Family, Setting};
use super::write::Site;
use super::{Job, few_inodes};
use crate::block::{BlockDevice, BlockDeviceExt, Shared};
use crate::document::Line;
use crate::partition::mbr;
use crate::rules::manifest::disk::{DiskSpec, Given, Holding, Length, MAX_BYTES};
use crate::target::{Place, commit};
use crate::util::{clipped, fit, is_zero, shifted};
use crate::vdisk::{Disk, Identity, vhd};
use crate::{
    Artifact, DiskConcern, Error, Filesystem, Format, FsType, Manifest, OptionError, OptionName,
    Options, Result, Rules, Size, Warning, WriteReport,
};
use sizes::{Filled, Placed};
use std::ops::Range;
use std::path::{Path, PathBuf};

/// A disk whose options have been found sound, and whose blobs and images are open.
pub(super) struct DiskJob {
    manifest: Manifest,
    spec: DiskSpec,
    /// The length of the disk, unless it fits its partitions. It has a line if the manifest gives it.
    size: Option<(u64, Option<Line>)>,
    /// The length of the disk is a multiple of this.
    unit: u64,
    /// One for each partition.
    contents: Vec<Content>,
    blobs: Vec<Disk>,
}

/// What a partition is filled from.
enum Content {
    /// It is empty, or holds the hash tree of another.
    Nothing,
    Image(Disk),
    Files(Family),
}

fn open((path, line): &Given<PathBuf>) -> Result<Disk> {
    match Disk::open(path).map_err(|cause| line.error(Error::read(path, cause)))? {
        disk if disk.size() == 0 => {
            Err(line.error(Error::read(path, std::io::Error::other("it is empty"))))
        }
        disk => Ok(disk),
    }
}

impl DiskJob {
    /// There is none unless a manifest describes a disk. It takes the size out of the job's settings.
    pub(super) fn new(job: &mut Job, place: Option<&Place>) -> Result<Option<Self>> {
        let Some(manifest) = job.rules.disk_manifest()?.cloned() else { return Ok(None) };
        let spec = manifest.disk().expect("it describes a disk").clone();
        let unit = if job.write.format == Format::Vhd { vhd::UNIT } else { spec.sector };
        let blobs = spec.blobs.iter().map(|blob| open(&blob.source)).collect::<Result<_>>()?;
        let mut disk = Self { manifest, spec, size: None, unit, contents: Vec::new(), blobs };
        disk.check_writing(job, place)?;
        disk.choose_size(job, place)?;
        let root = disk.root();
        let has_options = job.options.is_some() || job.base.is_some() || !job.keys()?.is_empty();
        if has_options && root.is_none() {
            let message = "options of a filesystem are for the partition with mount = \"/\", and \
                           this disk has none; give them in a [partition.filesystem]";
            return Err(disk.spec.line.error(Error::syntax(message)));
        }
        for (index, partition) in disk.spec.partitions.iter().enumerate() {
            disk.contents.push(match &partition.holding {
                Holding::Nothing | Holding::TreeOf(_) => Content::Nothing,
                Holding::Image(image) => Content::Image(open(image)?),
                Holding::Files(_) => {
                    Content::Files(disk.family(job, index).map_err(|it| disk.blame(index, it))?)
                }
            });
        }
        Ok(Some(disk))
    }

    /// The first partition that is mounted at `/`.
    fn root(&self) -> Option<usize> {
        self.spec.partitions.iter().position(|it| it.mount() == Some(""))
    }

    /// Refuses options and places that are for one filesystem.
    fn check_writing(&self, job: &Job, place: Option<&Place>) -> Result<()> {
        let (write, sector) = (&job.write, self.spec.sector);
        let is_external = job.options.as_ref().is_some_and(|it| it.external_journal);
        let unsuitable = [
            (write.gpt.is_some(), OptionName::Gpt, "give each partition its `type`"),
            (write.dm_verity.is_some(), OptionName::DmVerity, "give a partition `dm_verity`"),
            (write.dm_verity_partition.is_some(), OptionName::DmVerity, "use `dm_verity`"),
            (
                write.journal.is_some() || is_external,
                OptionName::JournalOutput,
                "use `journal_device`",
            ),
            (place.is_some_and(|it| it.offset != 0), OptionName::Output, "give it a whole output"),
        ];
        if let Some((_, name, advice)) = unsuitable.into_iter().find(|(is_given, ..)| *is_given) {
            let reason = format!("the manifest describes the whole disk; {advice}");
            return Err(OptionError::unsuitable(name, reason).into());
        }
        match place.and_then(Place::sector_size).filter(|&own| u64::from(own) != sector) {
            Some(own) => Err(self.spec.line.error(Error::syntax(format!(
                "the device has sectors of {own} bytes, not {sector}; set sector_size = {own} in [disk]"
            )))),
            None => Ok(()),
        }
    }

    /// The job's size comes first, then the manifest's, and then that of a device.
    fn choose_size(&mut self, job: &mut Job, place: Option<&Place>) -> Result<()> {
        let mut asked = Options::default();
        let mut given = job.settings.iter().filter(|(key, _)| key == "size");
        given.try_for_each(|(key, value)| asked.set(key, value))?;
        let fits = job.sets("size") && !matches!(asked.size, Size::Exact(_));
        let room = place.filter(|it| it.is_device).and_then(Place::room);
        self.size = match (asked.size, job.write.disk_size, self.spec.size.clone()) {
            (Size::Exact(size), ..) | (_, Some(size), _) => Some((size, None)),
            _ if fits => None,
            (.., Some((size, line))) => Some((size, Some(line))),
            _ => room.map(|room| (room, None)),
        };
        // `min` and `auto` also say how much room the root filesystem has.
        let keeps = fits && self.root().is_some();
        job.settings.retain(|(key, _)| key != "size" || keeps);
        let rest = self.spec.partitions.iter_mut().find(|it| it.length.0 == Length::Rest);
        match (&self.size, rest) {
            (Some((size, line)), _) if !size.is_multiple_of(self.unit) || *size > MAX_BYTES => {
                let expected = match self.unit {
                    vhd::UNIT => "whole MiB, since a VHD has those".into(),
                    sector => format!("whole sectors of {sector} bytes, and 32 PiB at most"),
                };
                let error = OptionError::invalid(OptionName::Size, size, &expected);
                Err(line.as_ref().map_or(error.clone().into(), |line| line.error(error)))
            }
            (None, Some(rest)) if !matches!(rest.holding, Holding::Nothing) => {
                rest.length.0 = Length::OfContent;
                Ok(())
            }
            (None, Some(rest)) => Err(rest.length.1.error(Error::syntax(
                "the rest is what the size of the disk leaves; set `size` in [disk]",
            ))),
            _ => Ok(()),
        }
    }

    /// The options of a partition's filesystem. Those of the job are for each one at `/`.
    fn family(&self, job: &Job, index: usize) -> Result<Family> {
        let (partition, own) = (&self.spec.partitions[index], self.manifest.of_partition(index));
        let mut keys = Vec::from_iter(own.keys()?.into_iter().map(|(key, line)| (key, Some(line))));
        let mut options = if partition.mount() == Some("") {
            keys.extend(job.keys()?);
            let base = job.base.as_ref().filter(|_| self.root() == Some(index));
            job.options_over(base.map(|base| base.options()), true, Some(&own))?
        } else {
            let mut options = Rules::default().options(None, None, Some(&own))?;
            job.random.into_iter().for_each(|random| options.draw_random(random));
            let given = job.options.as_ref().and_then(|options| options.source_date_epoch);
            options.source_date_epoch = job.source_date_epoch.or(given);
            options
        };
        let setting = Setting {
            usual: partition.usual_filesystem(),
            prefers_fat32: partition.is_esp() || matches!(partition.mbr_type, Some(0x0B | 0x0C)),
            sector: self.spec.sector,
        };
        match options.fs_type.unwrap_or(setting.usual) {
            FsType::Ext if partition.is_esp() => {
                let message =
                    "firmware reads only FAT in an ESP; leave out `fs_type`, or change `type`";
                return Err(Error::syntax(message));
            }
            FsType::Ext if options.hash_seed.is_none() => {
                options.hash_seed = self.seed().map(|id| self.derived(id, "hash seed", index));
            }
            _ => {}
        }
        Family::new(options, keys, setting)
    }

    fn blob_ranges(&self) -> Vec<Range<u64>> {
        let blobs = self.spec.blobs.iter().zip(&self.blobs);
        blobs.map(|(spec, blob)| shifted(0..blob.size(), spec.offset.0)).collect()
    }

    /// Plans the disk, and writes it if the site has outputs.
    pub(super) fn run(&self, mut job: Job, site: Site<'_>) -> Result<WriteReport> {
        let placeholders = self.placeholders();
        let split = self.trees(&job, &placeholders)?;
        let awaited = self.sealing_order(&split.trees, &placeholders)?;
        // The base is closed after this, since the output may replace it.
        let mut placed = self.place(&split.trees, job.base.take().as_ref())?;
        let id = self.identify(&mut placed, &job.rules)?;
        let mut artifact = self.describe(&placed, id);
        self.fill_blanks(&artifact, &placeholders);
        job.write.format.check_size(artifact.size_bytes)?;

        let of_target = site.check_size(artifact.size_bytes)?;
        let small = small_vhd(job.write.format, artifact.size_bytes, true).map(Warning::new);
        let mut warnings = [split.warnings, self.warnings(&placed, &artifact)?].concat();
        warnings.extend(small);
        let warnings = job.warnings(warnings, [split.concern], site.file(), of_target)?;

        let (write, described) = (&job.write, artifact.clone());
        let table = described.table.expect("a manifest's disk has a table");
        let blobs = Vec::from_iter(self.blobs.iter().map(Disk::shared));
        let disk = |stacks: &[_]| described.disk(table, stacks, &blobs);
        let content = |index: usize| -> Option<Shared<'_>> {
            match (&placed.partitions[index].volume, &self.contents[index]) {
                (Some(volume), _) => {
                    Some(volume.device_at(described.partitions[index].range.start))
                }
                (None, Content::Image(image)) => Some(image.shared()),
                (None, _) => None,
            }
        };
        let mut stacks = Vec::new();
        match site.outputs {
            Some(outputs) => {
                let stack = |scratch: Option<&Path>| {
                    stacks = awaited.seal(&described, content, scratch)?;
                    Ok((
                        write.pack(
                            disk(&stacks),
                            Identity { id, sector: self.spec.sector },
                            scratch,
                        )?,
                        None,
                    ))
                };
                let staged =
                    outputs.write_all(None, &mut artifact, write, stack, |output, file| {
                        output.write(file, write)
                    })?;
                for (index, (_, hasher)) in &stacks {
                    if let Some(hasher) = hasher {
                        artifact.set_root_hash(*index, &hasher.root_hash()?);
                    }
                }
                commit(staged)?;
            }
            // A plan makes no temporary file, so it counts its bytes without the hash trees.
            None => stacks
                .extend((0..self.contents.len()).filter_map(|at| Some((at, (content(at)?, None))))),
        }
        let root = self.root().and_then(|index| artifact.partitions[index].filesystem.clone());
        let report = WriteReport::of_device(&*disk(&stacks), root, artifact);
        Ok(WriteReport { warnings, fat: None, container: split.container.clone(), ..report })
    }

    /// The warnings about each partition and blob, with its line.
    fn warnings(&self, placed: &Placed<'_>, artifact: &Artifact) -> Result<Vec<Warning>> {
        let mut all = Vec::new();
        for (index, Filled { volume, .. }) in placed.partitions.iter().enumerate() {
            let (spec, described) = (&self.spec.partitions[index], &artifact.partitions[index]);
            let (Some(volume), Some(filesystem)) = (volume, &described.filesystem) else {
                continue;
            };
            // A UUID that is given for a var partition is taken to be the keyed one.
            let kind = spec.uuid.is_none().then_some(described.type_guid);
            let mut own = volume.own_warnings();
            own.extend(concerns(filesystem, described.dm_verity.as_ref(), kind));
            let (block, sector) = (filesystem.block_size(), fit(self.spec.sector));
            own.extend(
                (block < sector)
                    .then(|| Warning::new(DiskConcern::SmallerThanSector(block, sector))),
            );
            if let (Content::Files(Family::Ext(options)), Filesystem::Ext { summary, .. }) =
                (&self.contents[index], filesystem)
            {
                own.extend(few_inodes(options, summary).map(Warning::new));
            }
            all.extend(own.into_iter().map(|warning| self.locate(index, warning)));
        }
        for ((spec, blob), range) in self.spec.blobs.iter().zip(&self.blobs).zip(&artifact.blobs) {
            // Boot code ends in the same two bytes as the table.
            let covered = clipped(mbr::TABLE.start..mbr::TABLE.end - 2, range);
            let mut bytes = vec![0; fit(covered.end.saturating_sub(covered.start))];
            blob.fill(covered.start.saturating_sub(range.start), &mut bytes)?;
            if !is_zero(&bytes) {
                all.push(spec.source.1.locate(Warning::new(DiskConcern::CoveredBlob)));
            }
        }
        Ok(all)
    }
}
