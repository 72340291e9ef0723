//! Puts mke2fs's numbers for groups, inodes and the journal into the planner's options, so that the
//! planner has nothing left to choose.

use super::arithmetic::{Backups, Parameters, ReservedGdt};
use super::messages::{fail, invalid, reword, warn};
use super::request::Request;
use super::values::{Amount, KIB, number, percentage};
use crate::Feature::{FastCommit, HasJournal, LargeFile, OrphanFile, *};
use crate::cli::failure::Result;
use crate::ext::format::geometry::MAX_CLUSTERS_PER_GROUP;
use crate::ext::format::inode::LARGE_FILE;
use crate::ext::format::journal::FAST_COMMIT_RATIO;
use crate::ext::plan::journal::usual_log;
use crate::util::HumanSize;
use crate::{Inodes, Options, Size};

// The defaults for what neither the command line nor mke2fs.conf gives.
const CLUSTER_BLOCKS: u64 = 16;
const BYTES_PER_INODE: u64 = 8 * KIB;
const RESERVED_PERCENT: f64 = 5.0;

/// The features must have been chosen.
pub(crate) fn choose(request: &Request, options: &mut Options) -> Result {
    options.block_size = request.block_size;
    options.size = Size::Exact(request.blocks * u64::from(request.block_size));
    structure_sizes(request, options)?;
    if options.features.has(JournalDev) {
        return refuse_for_journal_device(request);
    }
    // From 4 KiB blocks on, the resize inode is itself a large file.
    let large_resize_inode = request.block_size >= 4096;
    let mut trial = options.clone();
    if large_resize_inode && trial.features.has(ResizeInode) {
        trial.features.insert(LargeFile);
    }
    // The arithmetic below divides by these sizes, so the planner checks them first.
    trial.check().map_err(reword)?;

    let mut parameters = parameters(request, options)?;
    if let Some(target) = request.extended.resize {
        resize(request, target, &mut parameters, options)?;
    }
    let solution = parameters.solve()?;
    options.blocks = Some(solution.blocks);
    options.reserved_blocks = Some(solution.reserved_blocks);
    options.blocks_per_group = solution.per_group.try_into().ok();
    options.inodes = Inodes::Count(solution.inodes.try_into().unwrap_or(u32::MAX));
    match solution.reserved_descriptor_blocks {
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
    choose_journal(request, solution.blocks, options)
}

/// A journal device holds nothing but the journal, so these flags would have no effect on it.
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

/// Sets the sizes of clusters, groups, descriptors and inodes. A value in mke2fs.conf counts only if
/// its feature is on, whereas a flag whose feature is off is passed on for the planner to refuse.
fn structure_sizes(request: &Request, options: &mut Options) -> Result {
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
    // `i_projid` lies beyond the first 128 bytes of an inode.
    let least = if features.has(Project) { 256 } else { 128 };
    options.inode_size = args.inode_size.unwrap_or(usual.unwrap_or(0).max(least));
    options.keeps_idle_features = true;
    Ok(())
}

fn parameters(request: &Request, options: &Options) -> Result<Parameters> {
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
    Ok(Parameters {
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
        reserve: if has(ResizeInode) { ReservedGdt::Usual } else { ReservedGdt::None },
        reserved_percent: args.reserved_percent.or(configured_percent).unwrap_or(RESERVED_PERCENT),
    })
}

fn resize(
    request: &Request,
    target: Amount,
    parameters: &mut Parameters,
    options: &mut Options,
) -> Result {
    let target = target.bytes(parameters.block_size) / parameters.block_size;
    if target <= parameters.blocks {
        return Err(invalid(
            "-E resize",
            target,
            format!("more than {} blocks", parameters.blocks),
        ));
    }
    // mke2fs takes -g for blocks here, even where it counts clusters.
    let per_group = request.args.per_group.map_or(8 * parameters.block_size, u64::from);
    if let Some(blocks) = parameters.reserve_to_reach(target, per_group) {
        if parameters.meta_groups || parameters.blocks > u32::MAX.into() {
            return Err(fail(
                "-E resize needs fewer than 2^32 blocks and no meta_bg; leave it out",
            ));
        }
        parameters.reserve = ReservedGdt::Exactly(blocks);
        options.features.insert(ResizeInode);
    }
    Ok(())
}

/// mke2fs gives a smaller filesystem no journal.
const MIN_BLOCKS: u64 = 2048;

/// Sizes and places the journal of a filesystem of `blocks`.
fn choose_journal(request: &Request, blocks: u64, options: &mut Options) -> Result {
    let (asked, block) = (request.args.journal, u64::from(request.block_size));
    let asked_area = asked.fast_commit_bytes.map(|bytes| (bytes - bytes % block).max(block));
    if !options.features.has(HasJournal) {
        // The planner refuses these for lack of a journal, and names the feature.
        options.fast_commit_size = asked_area;
        options.journal_location = asked.location.map(|location| location.bytes(block));
        return Ok(());
    }
    if blocks < MIN_BLOCKS {
        warn("the filesystem is too small for a journal, and has none");
        for feature in [HasJournal, OrphanFile, FastCommit] {
            options.features.remove(feature);
        }
        return Ok(());
    }

    let usual = usual_log(blocks);
    let log = asked.log_bytes.unwrap_or(usual * block);
    // The default area for fast commits is a share of the default journal, whatever -J size says.
    let usual_area = options.features.has(FastCommit).then_some(usual / FAST_COMMIT_RATIO * block);
    options.journal_size = Some(log);
    options.fast_commit_size = asked_area.or(usual_area);
    let total = log + options.fast_commit_size.unwrap_or(0);
    if (asked.log_bytes.is_some() || asked_area.is_some()) && total / block > blocks / 2 {
        return Err(fail("the journal would take more than half of the filesystem; lower -J size"));
    }
    if total >= LARGE_FILE {
        options.features.insert(LargeFile);
    }

    let location = asked.location.or(request.defaults.get("journal_location", Amount::parse)?);
    options.journal_location = location.map(|location| location.bytes(block));
    match options.journal_location {
        Some(start) if start.saturating_add(total) > blocks * block => Err(fail(format!(
            "a journal of {} does not fit between {} and the end of the filesystem; \
             give a lower -J location",
            HumanSize(total),
            HumanSize(start),
        ))),
        _ => Ok(()),
    }
}
