//! What an image on a base has lost or made stale, once it is planned.

use super::filesystem::Filesystem;
use super::inventory::NamedInode;
use super::inventory::carry::Same;
use super::layout::Layout;
use crate::diag::warning::Warnings;
use crate::ext::format::features::foreign_name;
use crate::ext::format::superblock::{STATE_ERRORS, Superblock};
use crate::ext::format::{Extent, InodeNumber, Word};
use crate::ext::old::{OldImage, OldInode, Standing};
use crate::ext::survey::{BaseInode, BaseInodeId, Survey};
use crate::{BaseConcern, Concern, Feature, Flag, OptionError, Result, SourceConcern, Warning};
use std::collections::HashSet;

/// The files that Syslinux and GRUB read by lists of blocks, which their installers write.
const BOOT_FILES: [&[u8]; 5] =
    [b"ldlinux.sys", b"extlinux.sys", b"core.img", b"core.elf", b"stage2"];

/// The warnings of a build on a base, which carries nothing over.
pub(super) fn of_build(survey: &Survey) -> impl Iterator<Item = Warning> {
    let sb = &survey.superblock;
    let dropped = dropped_features([0, sb.other_flags(Word::RoCompat)]);
    let errors = (sb.state.get() & STATE_ERRORS != 0).then_some(BaseConcern::HadErrors);
    dropped.into_iter().chain(errors).map(Warning::new)
}

/// One concern for these compatible and read-only bits.
fn dropped_features(bits: [u32; 2]) -> Option<BaseConcern> {
    let words = [(Word::Compat, 'c'), (Word::RoCompat, 'r')].into_iter().zip(bits);
    let names = Vec::from_iter(words.flat_map(|((word, letter), bits)| {
        (0..u32::BITS).filter(move |bit| bits >> bit & 1 == 1).map(move |bit| {
            foreign_name(word, 1 << bit)
                .map_or_else(|| format!("feature_{letter}{bit}"), String::from)
        })
    }));
    (!names.is_empty()).then(|| BaseConcern::DroppedFeature(names.join(", ")))
}

/// The warnings of an edit. It is an error if the edit breaks the promise of `stable_inodes`.
pub(super) fn of_edit(layout: &Layout<'_>, old: &OldImage) -> Result<Warnings> {
    let (mut warnings, Some(fs)) = (Warnings::default(), &layout.filesystem) else {
        return Ok(Warnings::default());
    };
    let (sb, was) = (&layout.superblock, &old.survey.superblock);
    check_stable_inodes(fs, sb, old)?;
    let lost =
        [Word::Compat, Word::RoCompat].map(|word| was.other_flags(word) & !sb.other_flags(word));
    warnings.extend(dropped_features(lost).map(Warning::new));
    let journal_failed = old.journal_superblock.as_ref().is_some_and(|it| it.errno != 0);
    if journal_failed || was.state.get() & STATE_ERRORS != 0 {
        warnings.add(Warning::new(BaseConcern::KeptErrors));
    }
    for (id, base_inode, inode) in old.iter() {
        if inode.standing == Standing::Reserved && !base_inode.extents.is_empty() {
            let row = fs.inventory.carried.get(base_inode.number.index()).copied().flatten();
            if row.is_none_or(|carried| carried.id != id) {
                warnings.add(Warning::new(BaseConcern::LostReservedInode(base_inode.number.0)));
            }
        }
    }

    let listings = old.survey.inodes.iter().filter_map(|it| it.listing.as_deref());
    let names = listings.flat_map(|listing| &listing.names);
    let boot_files: HashSet<BaseInodeId> =
        names.filter(|it| BOOT_FILES.contains(&&*it.name)).map(|it| it.inode).collect();
    for (number, named) in fs.inventory.nodes() {
        let row = fs.inventory.row(number);
        let Some((carried, (same, base_inode, inode))) =
            fs.inventory.carried[row].zip(fs.inventory.carried(row))
        else {
            continue;
        };
        let mut note = |concern: Concern| {
            // Finding a path takes time, so it is done only for the first.
            let has_path = inode.standing == Standing::Named && !warnings.has(&concern);
            let warning = Warning::new(concern);
            warnings.add(if has_path {
                warning.at_path(&fs.inventory.path(number))
            } else {
                warning
            });
        };
        let is_renumbered = base_inode.number != number;
        if is_renumbered && inode.standing == Standing::Named {
            note(BaseConcern::Renumbered.into());
        }
        let is_listed = inode.standing == Standing::Reserved
            || named.node.attributes.flags.has(Flag::Immutable) && !named.node.is_directory()
            || boot_files.contains(&carried.id);
        if is_listed && same.content && has_moved(fs, number, base_inode, old) {
            note(BaseConcern::StaleBlockList.into());
        }
        let is_elsewhere = is_renumbered || sb.uuid != was.uuid;
        stale_xattrs(named, inode, same, is_elsewhere)
            .for_each(|name| note(BaseConcern::StaleXattr(name).into()));
        for loss in inode.losses.concerns().filter(|_| !same.body) {
            let applies = match loss {
                SourceConcern::ChangedVerity => named.node.attributes.flags.has(Flag::Verity),
                _ => {
                    same.content
                        && named.node.attributes.allocation == inode.node.attributes.allocation
                }
            };
            if applies {
                note(loss.into());
            }
        }
    }
    Ok(warnings)
}

/// resize2fs and tune2fs refuse the same.
fn check_stable_inodes(
    fs: &Filesystem<'_>,
    sb: &Superblock,
    old: &OldImage,
) -> Result<(), OptionError> {
    let (was, geometry) = (&old.survey.superblock, &old.survey.geometry);
    let bytes = |it: &crate::ext::format::Geometry| it.blocks * it.block_size.bytes();
    let change = match () {
        () if !was.features().has(Feature::StableInodes)
            || !fs.settings.has(Feature::StableInodes) =>
        {
            return Ok(());
        }
        () if sb.uuid != was.uuid => "change the UUID",
        () if bytes(&fs.geometry) < bytes(geometry) => "shrink the filesystem",
        () if !fs.inventory.renumbered.is_empty() => "give files other inode numbers",
        () => return Ok(()),
    };
    Err(OptionError::StableInodes(change))
}

/// Whether any of a file's data lies at another byte of the filesystem than before.
fn has_moved(
    fs: &Filesystem<'_>,
    number: InodeNumber,
    base_inode: &BaseInode,
    old: &OldImage,
) -> bool {
    let starts = |extents: &[Extent], block: u64| {
        let mut runs =
            Vec::from_iter(extents.iter().map(|it| (it.logical.0 * block, it.physical.0 * block)));
        runs.dedup_by(|next, first| next.0.wrapping_sub(next.1) == first.0.wrapping_sub(first.1));
        runs
    };
    starts(&fs.placed(number).extents, fs.geometry.block_size.bytes())
        != starts(&base_inode.extents, old.survey.geometry.block_size.bytes())
}

/// The signatures that a file keeps although what they cover has changed. IMA covers the content.
/// EVM covers the attributes too, and may cover the inode's number and the filesystem's UUID.
fn stale_xattrs(
    named: &NamedInode<'_>,
    old: &OldInode,
    same: Same,
    is_elsewhere: bool,
) -> impl Iterator<Item = &'static str> {
    let (new, was) = (&named.node.attributes, &old.node.attributes);
    let has_new_content = !same.content && !named.node.is_directory();
    let security = |it: &(&[u8], &[u8])| it.0.starts_with(b"security.");
    let has_new_attributes = || {
        (new.mode, new.uid, new.gid) != (was.mode, was.uid, was.gid)
            || !new.xattrs.iter().filter(security).eq(was.xattrs.iter().filter(security))
    };
    let stays =
        |name| was.xattrs.get(name).is_some_and(|value| new.xattrs.get(name) == Some(value));
    let (ima, evm) = ("security.ima", "security.evm");
    let is_evm_stale = stays(evm) && (has_new_content || is_elsewhere || has_new_attributes());
    (stays(ima) && has_new_content).then_some(ima).into_iter().chain(is_evm_stale.then_some(evm))
}
