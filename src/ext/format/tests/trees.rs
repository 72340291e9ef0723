//! The trees of the format: extent trees, htrees, block maps, Merkle trees and quota files.

use super::{kibibytes, seeded};
use crate::ext::format::block_map::{self, DIRECT, Indirect};
use crate::ext::format::htree::NodeKind;
use crate::ext::format::quota::{self, QuotaKind, Usage};
use crate::ext::format::units::LogicalBlock;
use crate::ext::format::{extent, verity};
use crate::util::bytes::{Le32, get};
use proptest::collection::{btree_map, vec};
use proptest::prelude::*;
use std::collections::BTreeSet;

#[test]
fn nodes_hold_as_many_entries_as_the_kernel_expects() {
    assert_eq!([1, 4, 64].map(|size| extent::block_capacity(kibibytes(size))), [84, 340, 5460]);
    for (checksums, limits) in [(false, [508, 511]), (true, [507, 510])] {
        let kinds = [NodeKind::Root, NodeKind::Interior];
        assert_eq!(kinds.map(|kind| kind.limit(kibibytes(4), checksums)), limits);
    }
    assert_eq!(block_map::capacity(kibibytes(1)), 12 + 256 + 256 * 256 + 256 * 256 * 256);
}

#[test]
fn extent_trees_deepen_when_the_root_is_full() {
    for (extents, depth, blocks) in
        [(0, 0, 0), (4, 0, 0), (5, 1, 1), (85, 1, 2), (336, 1, 4), (337, 2, 6)]
    {
        let tree = extent::shape(extents, kibibytes(1));
        assert_eq!((tree.root().depth, tree.blocks()), (depth, blocks), "{extents} extents");
    }
}

#[test]
fn a_merkle_tree_follows_the_data_at_the_next_64_kib() {
    for (data_len, levels, blocks) in [
        (0, &[][..], 0..1),
        (4096, &[], 16..17),
        (4097, &[1], 16..18),
        (600_000, &[2, 1], 160..164),
    ] {
        let tree = verity::MerkleTree { data_len, block_size: kibibytes(4) };
        assert_eq!(Vec::from_iter(tree.levels()), levels);
        assert_eq!(tree.blocks(), LogicalBlock(blocks.start)..LogicalBlock(blocks.end));
    }
}

/// The indirect blocks that a reader passes on its way to one block of a file.
fn path_to(block: LogicalBlock) -> Vec<Indirect> {
    let holds = |node: &Indirect| (node.first..node.end(kibibytes(1))).contains(&block);
    let below = |node: &Indirect| (0..256).map(|slot| node.child(slot, kibibytes(1))).find(holds);
    let root = Indirect::roots(kibibytes(1)).into_iter().find(holds);
    std::iter::successors(root, |node| below(node).filter(|child| child.level > 0)).collect()
}

/// Follows the radix tree of a quota file, as the kernel does.
fn look_up(file: &[u8], id: u32) -> Option<Usage> {
    let blocks = file.as_chunks::<{ quota::BLOCK }>().0;
    let records = id.to_be_bytes().into_iter().try_fold(&blocks[quota::ROOT], |node, byte| {
        let child = get::<Le32>(node, 4 * usize::from(byte))?.get();
        (child != 0).then(|| &blocks[child as usize])
    });
    quota::find_usage(records?, id)
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn a_block_map_has_the_indirect_blocks_on_the_paths_to_its_data(
        // Each run starts shortly before a block that needs a new indirect block.
        runs in vec((prop_oneof![0..3u64, 255..260u64, 0..65_000u64], 0..DIRECT, 1..20u64), 1..4),
    ) {
        let runs =
            runs.iter().map(|&(index, skip, len)| 256 * index + skip..256 * index + skip + len);
        let blocks = runs.clone().flatten().map(LogicalBlock);
        let needed = BTreeSet::from_iter(blocks.flat_map(path_to));
        let runs = runs.map(|run| LogicalBlock(run.start)..LogicalBlock(run.end));
        prop_assert_eq!(block_map::indirect_blocks(runs, kibibytes(1)), Vec::from_iter(needed));
    }

    #[test]
    fn a_quota_file_leads_to_the_usage_of_each_id(
        usage in btree_map(
            prop_oneof![0..600u32, 65_000..66_000u32, any::<u32>()],
            (any::<u64>(), 1..1000u64).prop_map(|(bytes, inodes)| Usage { bytes, inodes }),
            0..50,
        ),
    ) {
        let file = quota::file(QuotaKind::Group, &usage, &quota::Limits::default());
        prop_assert!(quota::has_magic(QuotaKind::Group, &file) && quota::has_known_version(&file));
        prop_assert!(!quota::has_magic(QuotaKind::User, &file));
        for id in usage.keys().flat_map(|&id| [id, id ^ 1, id ^ 0x100]) {
            prop_assert_eq!(look_up(&file, id), usage.get(&id).copied());
        }
    }
}
