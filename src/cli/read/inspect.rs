//! The `inspect` command.

use super::{ImageLocation, ReplayArg, prefix};
use crate::block::BlockDevice;
use crate::cli::failure::Result;
use crate::cli::output::{TextOutput, is_stdout, share_stdout};
use crate::cli::report::count;
use crate::cli::views::{DiskView, FatView, Overview, show, show_figures};
use crate::ext::read::expand::Tail;
use crate::ext::read::{self, Covered, Damage, Error, Image};
use crate::partition::Table;
use crate::util::hex;
use crate::verity::stored::StoredTree;
use crate::volume::{Content, Opened, Volume, WholeDisk};
use crate::{Artifact, Filesystem, GptPartition, HashTree, Summary};
use clap::Args;
use std::path::PathBuf;

#[derive(Args)]
pub(crate) struct InspectArgs {
    #[command(flatten)]
    location: ImageLocation,
    #[command(flatten)]
    replay: ReplayArg,
    /// Print the figures as JSON
    #[arg(long)]
    json: bool,
    /// Also draw the layout as an SVG picture; - is standard output
    #[arg(long, value_name = "FILE")]
    #[arg(value_parser = crate::cli::filesystem::output_path())]
    svg: Option<PathBuf>,
}

/// A hash tree, with its root hash only if every block matches that. `partition` is for the warning.
fn checked_tree(
    location: &ImageLocation,
    partition: Option<u32>,
    covered: &Covered<'_>,
    stored: &StoredTree,
) -> Result<HashTree> {
    let mut tree = stored.tree.clone();
    if let Some(root_hash) = &stored.tree.root_hash
        && !covered
            .check(stored, root_hash)
            .map_err(|it| location.blame_in(partition, it))?
            .is_empty()
    {
        tree.root_hash = None;
        let remake = ", and `ext4img edit --dm-verity` makes the tree anew";
        location.warn(format_args!(
            "{}the filesystem does not match its dm-verity hash tree; `ext4img verify --root-hash \
             {}` says where{}",
            prefix(partition),
            hex(root_hash),
            if covered.image.is_some() { remake } else { "" },
        ));
    }
    Ok(tree)
}

/// If the filesystem is too damaged to count, the figures are those that it states.
fn ext_figures(image: &Image) -> read::Result<(Summary, Option<Damage>)> {
    match image.summary() {
        Ok(summary) => Ok((summary, None)),
        Err(Error::Damaged(damage)) => Ok((image.stated_summary(), Some(damage))),
        Err(error) => Err(error),
    }
}

fn figures(volume: &Volume) -> read::Result<(Filesystem, Option<Damage>)> {
    match volume {
        Volume::Fat(image) => Ok((Filesystem::Fat(image.summary()?), None)),
        Volume::Ext(image) => {
            let ((summary, damage), label) = (ext_figures(image)?, image.label());
            Ok((Filesystem::Ext { summary, label: String::from_utf8_lossy(label).into() }, damage))
        }
    }
}

/// Describes a disk, and gives the words for all that could not be read. Damage in the main partition
/// is left to the view of its filesystem.
fn describe(location: &ImageLocation, disk: &WholeDisk) -> Result<(Artifact, Vec<String>)> {
    disk.table.require_intact().map_err(|problem| location.blame(Error::of_disk(problem)))?;
    let mut troubles = Vec::from_iter(disk.table_damage().map(|damage| damage.to_string()));
    let mut partitions = Vec::new();
    for content in disk.contents().map_err(|error| location.blame(error))? {
        let number = content.partition.number;
        let check = |stored| checked_tree(location, Some(number), &content.covered(), stored);
        let dm_verity = content.tree.as_ref().map(check).transpose()?;
        let Content { partition, volume, .. } = content;
        let found = match volume {
            Some(volume) => {
                volume.and_then(|it| figures(&it)).map(|(it, damage)| (Some(it), damage))
            }
            None => disk.lost_content(partition).map(|damage| (None, damage)),
        };
        let (filesystem, trouble) = match found {
            Ok((filesystem, damage)) => (filesystem, damage.map(|damage| damage.to_string())),
            Err(error) => (None, Some(error.to_string())),
        };
        let trouble = trouble.filter(|_| disk.main_partition() != Some(partition));
        troubles.extend(trouble.map(|words| prefix(Some(number)) + &words));
        partitions.push(GptPartition {
            filesystem,
            dm_verity,
            ..GptPartition::of(&disk.table, partition)
        });
    }
    let (size_bytes, table) = (disk.disk.size(), disk.table.description());
    Ok((Artifact { size_bytes, table, partitions, ..Artifact::default() }, troubles))
}

/// Of a damaged image, it shows everything that can still be read before it fails.
pub(crate) fn inspect(args: &InspectArgs) -> Result {
    let location = &args.location;
    share_stdout(&[
        ("--json", args.json),
        ("--svg -", args.svg.as_deref().is_some_and(is_stdout)),
    ])?;
    let inputs = &location.inputs();
    let svg = args.svg.as_ref().map(|path| TextOutput::open("--svg", path, inputs)).transpose()?;
    let (opened, disk) = match location.open(args.replay, Tail::KeptInDisk)? {
        Opened::Disk(disk) => {
            let (artifact, troubles) = describe(location, &disk)?;
            troubles.iter().for_each(|trouble| location.warn(trouble));
            if disk.main_partition().is_none() {
                show(&DiskView(&artifact), args.json, svg, None)?;
                return conclude(location, troubles.len(), "some figures may be missing");
            }
            (Opened::Disk(disk), Some(artifact))
        }
        opened => (opened, None),
    };
    let volume = location.volume_of(opened)?;
    let covered = volume.covered();
    let dm_verity = match (&disk, covered.partition) {
        (Some(disk), Some(own)) => {
            let own = disk.partitions.iter().find(|it| it.number == own.number);
            own.and_then(|it| it.dm_verity.clone())
        }
        _ => {
            let stored = covered.stored_tree(&Table::of(covered.disk));
            let stored = stored.map_err(|error| location.blame(error))?;
            stored.map(|stored| checked_tree(location, None, &covered, &stored)).transpose()?
        }
    };
    let artifact = |size_bytes| Artifact { size_bytes, dm_verity, ..Artifact::default() };
    match &volume {
        Volume::Ext(image) => {
            let (map, mut found) = image.survey().map_err(|error| location.blame(error))?;
            let (summary, damage) = ext_figures(image).map_err(|error| location.blame(error))?;
            found.extend(damage.filter(|damage| !found.contains(damage)));
            let artifact = artifact(summary.size_bytes);
            let (label, state) = (image.label(), image.state());
            let caveat = match map {
                Some(map) => {
                    let (label, state) = (label.into(), Some(state));
                    Overview { summary, map, label, state, artifact, disk }
                        .show(args.json, svg, None)?;
                    "the map may show blocks in use as free"
                }
                None => {
                    show_figures(&summary, label, state, disk.as_ref(), args.json)?;
                    "no map can be drawn"
                }
            };
            found.iter().for_each(|damage| location.warn(damage));
            conclude(location, found.len(), caveat)
        }
        Volume::Fat(image) => {
            let summary = &image.summary().map_err(|error| location.blame(error))?;
            let is_dirty =
                image.volume().is_dirty().map_err(|it| location.blame(Error::of_disk(it)))?;
            let state = Some(if is_dirty { "not-unmounted" } else { "clean" });
            show(
                &FatView {
                    summary,
                    state,
                    artifact: &artifact(summary.size_bytes),
                    disk: disk.as_ref(),
                },
                args.json,
                svg,
                None,
            )
        }
    }
}

/// Fails if any damage was found. `caveat` says what that means for the view.
fn conclude(location: &ImageLocation, findings: usize, caveat: &str) -> Result {
    match findings {
        0 => Ok(()),
        n => Err(location.fail(format_args!(
            "it is damaged ({}), so {caveat}; `ext4img verify` checks all of it",
            count(n, "finding")
        ))),
    }
}
