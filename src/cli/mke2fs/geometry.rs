//! Puts mke2fs's numbers into the planner's options, so that the planner chooses none itself.

use super::arithmetic::{Backups, Reserve, Wish};
use super::journal;
use super::messages::{fail, invalid, reword};
use super::request::Request;
use super::values::{Amount, KIB, number, percentage};
use crate::Feature::*;
use crate::cli::failure::Result;
use crate::format::geometry::MAX_CLUSTERS_PER_GROUP;
use crate::{Inodes, Options, Size};

// What holds when neither the command line nor the configuration speaks.
const CLUSTER_BLOCKS: u64 = 16;
const BYTES_PER_INODE: u64 = 8 * KIB;
const RESERVED_PERCENT: f64 = 5.0;

/// The features must have been chosen.
pub fn choose(request: &Request, options: &mut Options) -> Result {
    options.block_size = request.block_size;
    options.size = Size::Exact(request.blocks * u64::from(request.block_size));
    shapes(request, options)?;
    if options.features.has(JournalDev) {
        return refuse_for_journal_device(request);
    }
    // From 4 KiB blocks on, the resize inode is itself a large file.
    let large_resize_inode = request.block_size >= 4096;
    let mut trial = options.clone();
    if large_resize_inode && trial.features.has(ResizeInode) {
        trial.features.insert(LargeFile);
    }
    // The arithmetic relies on sizes that the planner has found sound.
    trial.check().map_err(reword)?;

    let mut wish = wish(request, options)?;
    if let Some(target) = request.extended.resize {
        resize(request, target, &mut wish, options)?;
    }
    let numbers = wish.solve()?;
    options.blocks = Some(numbers.blocks);
    options.reserved_blocks = Some(numbers.reserved_blocks);
    options.blocks_per_group = numbers.per_group.try_into().ok();
    options.inodes = Inodes::Count(numbers.inodes.try_into().unwrap_or(u32::MAX));
    match numbers.reserved_descriptor_blocks {
        None => {
            options.features.insert(MetaBg);
            options.features.remove(ResizeInode);
        }
        reserve if options.features.has(ResizeInode) => {
            options.reserved_descriptor_blocks = reserve;
            if large_resize_inode {
                options.features.insert(LargeFile);
            }
        }
        Some(_) => {}
    }
    journal::choose(request, numbers.blocks, options)
}

/// A journal device is one log from end to end, on which these would have no effect.
fn refuse_for_journal_device(request: &Request) -> Result {
    let Request { args, extended, .. } = request;
    let flags = [
        ("-g", args.per_group.is_some()),
        ("-i", args.bytes_per_inode.is_some()),
        ("-I", args.inode_size.is_some()),
        ("-j or -J", args.journal.is_given()),
        ("-m", args.reserved_percent.is_some()),
        ("-N", args.inodes.is_some()),
        ("-E hash_seed", extended.hash_seed.is_some()),
        ("-E resize", extended.resize.is_some()),
        ("-E root_owner", extended.root_owner.is_some()),
        ("-E root_perms", extended.root_mode.is_some()),
        ("-E root_selinux", extended.root_label.is_some()),
    ];
    match flags.into_iter().find(|&(_, given)| given) {
        Some((flag, _)) => Err(fail(format!("{flag} has no use with journal_dev; leave it out"))),
        None => Ok(()),
    }
}

/// The sizes of things. The configuration speaks only for features that are on, while a flag that
/// lacks its feature is passed on to be refused.
fn shapes(request: &Request, options: &mut Options) -> Result {
    let Request { args, defaults, extended, .. } = request;
    let features = options.features;
    let configured = |feature, tag| match features.has(feature) {
        true => defaults.get(tag, number::<u32>),
        false => Ok(None),
    };
    options.cluster_size = args.cluster_size.or(configured(Bigalloc, "cluster_size")?);
    options.groups_per_flex = args.groups_per_flex.or(configured(FlexBg, "flex_bg_size")?);
    let backups = configured(SparseSuper2, "num_backup_sb")?;
    options.backups = extended.backups.or(backups.map(|n| n.try_into().unwrap_or(u8::MAX)));
    let packed = features.has(FlexBg) && defaults.switch("packed_meta_blocks", false)?;
    options.packed_metadata = extended.packed_metadata.unwrap_or(packed);
    options.descriptor_size = extended.descriptor_size;
    (options.stride, options.stripe_width) = (extended.stride, extended.stripe_width);
    // mke2fs lowers 65536, which 8 KiB blocks allow, to what a descriptor can count.
    options.blocks_per_group = args.per_group.map(|count| match count <= 8 * request.block_size {
        true => count.min(MAX_CLUSTERS_PER_GROUP),
        false => count,
    });

    let usual = defaults.get("inode_size", number::<u32>)?.filter(|_| !options.revision_0);
    // A project id lies beyond the first 128 bytes.
    let least = if features.has(Project) { 256 } else { 128 };
    options.inode_size = args.inode_size.unwrap_or(usual.unwrap_or(0).max(least));
    options.keeps_idle_features = true;
    Ok(())
}

fn wish(request: &Request, options: &Options) -> Result<Wish> {
    let Request { args, defaults, blocks, .. } = request;
    let has = |feature| options.features.has(feature);
    let block_size = u64::from(request.block_size);
    let cluster_size = match options.cluster_size {
        Some(bytes) => bytes.into(),
        None if has(Bigalloc) => block_size * CLUSTER_BLOCKS,
        None => block_size,
    };
    let ratio = match args.bytes_per_inode {
        Some(bytes) => bytes.into(),
        None => defaults.get("inode_ratio", number)?.unwrap_or(BYTES_PER_INODE).max(cluster_size),
    };
    let inodes = args.inodes.map_or(blocks * block_size / ratio, u64::from);
    if inodes > u32::MAX.into() && !has(Bit64) {
        return Err(fail("there would be 2^32 inodes or more; raise -i"));
    }
    let usual_group = (8 * request.block_size).min(MAX_CLUSTERS_PER_GROUP);
    let configured_percent = defaults.get("reserved_ratio", percentage)?;
    Ok(Wish {
        blocks: *blocks,
        block_size,
        cluster_blocks: cluster_size / block_size,
        per_group: options.blocks_per_group.unwrap_or(usual_group).into(),
        may_shrink: !has(Bigalloc),
        inodes: inodes.min(u32::MAX.into()),
        inode_size: options.inode_size.into(),
        descriptor_size: options.descriptor_size.unwrap_or(if has(Bit64) { 64 } else { 32 }).into(),
        backups: match (has(SparseSuper2), has(SparseSuper)) {
            (true, _) => Backups::Count(options.backups.unwrap_or(2)),
            (false, true) => Backups::Sparse,
            (false, false) => Backups::Every,
        },
        meta_groups: has(MetaBg),
        reserve: if has(ResizeInode) { Reserve::Usual } else { Reserve::None },
        reserved_percent: args.reserved_percent.or(configured_percent).unwrap_or(RESERVED_PERCENT),
    })
}

fn resize(request: &Request, target: Amount, wish: &mut Wish, options: &mut Options) -> Result {
    let target = target.bytes(wish.block_size) / wish.block_size;
    if target <= wish.blocks {
        return Err(invalid("-E resize", target, format!("more than {} blocks", wish.blocks)));
    }
    // mke2fs takes -g for blocks here, even where it counts clusters.
    let per_group = request.args.per_group.map_or(8 * wish.block_size, u64::from);
    if let Some(blocks) = wish.reserve_to_reach(target, per_group) {
        if wish.meta_groups || wish.blocks > u32::MAX.into() {
            return Err(fail(
                "-E resize needs fewer than 2^32 blocks and no meta_bg; leave it out",
            ));
        }
        wish.reserve = Reserve::Exactly(blocks);
        options.features.insert(ResizeInode);
    }
    Ok(())
}
