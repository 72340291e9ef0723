//! Where things lie: the fields of each structure, as the C declarations give them; the parts of
//! block groups; and the nodes of extent trees, htrees, block maps, Merkle trees and quota files.
//!
//! The known answers for block groups are those of dumpe2fs for images made by `mke2fs -t ext4 -b
//! 1024 -g 1024 IMAGE 51201K`.

use super::{kibibytes, seeded};
use crate::ext::format::block_map::{self, DIRECT, Indirect};
use crate::ext::format::geometry::{Backups, Descriptors, Geometry};
use crate::ext::format::htree::{self, NodeKind};
use crate::ext::format::quota::{self, QuotaKind, Usage};
use crate::ext::format::units::{Block, Group, InodeNumber, LogicalBlock};
use crate::ext::format::{dirent, extent, group, inode, journal, superblock, verity, xattr};
use crate::util::{Le32, get};
use proptest::collection::{btree_map, vec};
use proptest::prelude::*;
use std::collections::BTreeSet;

macro_rules! check {
    ($type:ty, $size:literal, { $($field:ident: $offset:literal,)* }) => {
        assert_eq!(size_of::<$type>(), $size, stringify!($type));
        $(assert_eq!(std::mem::offset_of!($type, $field), $offset, stringify!($type, $field));)*
    };
}

#[test]
fn every_field_is_at_its_documented_offset() {
    check!(superblock::Superblock, 1024, {
        inodes_count: 0x0, blocks_count_lo: 0x4, reserved_blocks_lo: 0x8, free_blocks_lo: 0xC,
        free_inodes: 0x10, first_data_block: 0x14, log_block_size: 0x18, log_cluster_size: 0x1C,
        blocks_per_group: 0x20, clusters_per_group: 0x24, inodes_per_group: 0x28,
        mount_time: 0x2C, write_time: 0x30, mount_count: 0x34, max_mount_count: 0x36,
        magic: 0x38, state: 0x3A, errors: 0x3C, minor_revision: 0x3E, check_time: 0x40,
        check_interval: 0x44, creator_os: 0x48, revision: 0x4C, reserved_uid_lo: 0x50,
        reserved_gid_lo: 0x52, first_inode: 0x54, inode_size: 0x58, group_number: 0x5A,
        feature_compat: 0x5C, feature_incompat: 0x60, feature_ro_compat: 0x64, uuid: 0x68,
        label: 0x78, last_mounted: 0x88, compression_algorithms: 0xC8, preallocation: 0xCC,
        reserved_descriptor_blocks: 0xCE, journal_uuid: 0xD0, journal_inode: 0xE0,
        journal_device: 0xE4, last_orphan: 0xE8, hash_seed: 0xEC, default_hash: 0xFC,
        journal_backup_type: 0xFD, descriptor_size: 0xFE, default_mount_options: 0x100,
        first_meta_bg: 0x104, mkfs_time: 0x108, journal_block_map: 0x10C,
        journal_size_hi: 0x148, journal_size_lo: 0x14C, blocks_count_hi: 0x150,
        reserved_blocks_hi: 0x154, free_blocks_hi: 0x158, min_extra_isize: 0x15C,
        want_extra_isize: 0x15E, flags: 0x160, raid_stride: 0x164, mmp_interval: 0x166,
        mmp_block: 0x168, raid_stripe_width: 0x170, log_groups_per_flex: 0x174,
        checksum_type: 0x175, padding: 0x176, kibibytes_written: 0x178, snapshot: 0x180,
        error_log: 0x194, mount_options: 0x200, user_quota_inode: 0x240,
        group_quota_inode: 0x244, overhead_clusters: 0x248, backup_groups: 0x24C,
        encryption_algorithms: 0x254, encryption_salt: 0x258, lost_found_inode: 0x268,
        project_quota_inode: 0x26C, checksum_seed: 0x270, write_time_hi: 0x274,
        mount_time_hi: 0x275, mkfs_time_hi: 0x276, check_time_hi: 0x277, error_log_hi: 0x278,
        encoding: 0x27C, encoding_flags: 0x27E, orphan_file_inode: 0x280, reserved: 0x284,
        checksum: 0x3FC,
    });
    check!(group::Descriptor, 64, {
        block_bitmap_lo: 0x0, inode_bitmap_lo: 0x4, inode_table_lo: 0x8, free_clusters_lo: 0xC,
        free_inodes_lo: 0xE, directories_lo: 0x10, flags: 0x12, exclude_bitmap_lo: 0x14,
        block_bitmap_checksum_lo: 0x18, inode_bitmap_checksum_lo: 0x1A, unused_inodes_lo: 0x1C,
        checksum: 0x1E, block_bitmap_hi: 0x20, inode_bitmap_hi: 0x24, inode_table_hi: 0x28,
        free_clusters_hi: 0x2C, free_inodes_hi: 0x2E, directories_hi: 0x30,
        unused_inodes_hi: 0x32, exclude_bitmap_hi: 0x34, block_bitmap_checksum_hi: 0x38,
        inode_bitmap_checksum_hi: 0x3A, reserved: 0x3C,
    });
    check!(inode::Inode, 160, {
        mode: 0x0, uid_lo: 0x2, size_lo: 0x4, atime: 0x8, ctime: 0xC, mtime: 0x10, dtime: 0x14,
        gid_lo: 0x18, links: 0x1A, sectors_lo: 0x1C, flags: 0x20, version_lo: 0x24, map: 0x28,
        generation: 0x64, xattr_block_lo: 0x68, size_hi: 0x6C, fragment: 0x70, sectors_hi: 0x74,
        xattr_block_hi: 0x76, uid_hi: 0x78, gid_hi: 0x7A, checksum_lo: 0x7C, reserved: 0x7E,
        extra_size: 0x80, checksum_hi: 0x82, ctime_extra: 0x84, mtime_extra: 0x88,
        atime_extra: 0x8C, crtime: 0x90, crtime_extra: 0x94, version_hi: 0x98, project: 0x9C,
    });
    check!(extent::Header, 12, {
        magic: 0x0, entries: 0x2, capacity: 0x4, depth: 0x6, generation: 0x8,
    });
    check!(extent::Leaf, 12, {
        logical: 0x0, len: 0x4, physical_hi: 0x6, physical_lo: 0x8,
    });
    check!(extent::Index, 12, {
        logical: 0x0, child_lo: 0x4, child_hi: 0x8, unused: 0xA,
    });
    check!(dirent::Header, 8, {
        inode: 0x0, record_len: 0x4, name_len: 0x6, file_type: 0x7,
    });
    check!(htree::RootInfo, 8, {
        reserved: 0x0, hash_version: 0x4, info_len: 0x5, levels: 0x6, flags: 0x7,
    });
    check!(htree::Entry, 8, {
        hash: 0x0, block: 0x4,
    });
    check!(htree::Counts, 4, {
        limit: 0x0, count: 0x2,
    });
    check!(xattr::BlockHeader, 32, {
        magic: 0x0, references: 0x4, blocks: 0x8, hash: 0xC, checksum: 0x10, reserved: 0x14,
    });
    check!(xattr::Entry, 16, {
        name_len: 0x0, namespace: 0x1, value_offset: 0x2, value_inode: 0x4, value_len: 0x8,
        hash: 0xC,
    });
    check!(journal::Superblock, 1024, {
        magic: 0x0, block_type: 0x4, header_sequence: 0x8, block_size: 0xC, blocks: 0x10,
        first_log_block: 0x14, sequence: 0x18, start: 0x1C, errno: 0x20, feature_compat: 0x24,
        feature_incompat: 0x28, feature_ro_compat: 0x2C, uuid: 0x30, user_count: 0x40,
        unused: 0x44, checksum_type: 0x50, padding: 0x51, fast_commit_blocks: 0x54,
        reserved: 0x58, checksum: 0xFC, users: 0x100,
    });
    check!(journal::Tag, 12, {
        block_lo: 0x0, checksum: 0x4, flags: 0x6, block_hi: 0x8,
    });
    check!(journal::Tag3, 16, {
        block_lo: 0x0, flags: 0x4, block_hi: 0x8, checksum: 0xC,
    });
    check!(journal::CommitHeader, 60, {
        header: 0x0, checksum_type: 0xC, checksum_size: 0xD, padding: 0xE, checksum: 0x10,
        seconds: 0x30, nanoseconds: 0x38,
    });
    check!(verity::Descriptor, 256, {
        version: 0x0, hash_algorithm: 0x1, log_block_size: 0x2, salt_len: 0x3,
        signature_len: 0x4, data_len: 0x8, root_hash: 0x10, salt: 0x50, reserved: 0x70,
    });
}

fn geometry(backups: Backups, descriptors: Descriptors) -> Geometry {
    Geometry {
        block_size: kibibytes(1),
        cluster_blocks: 1,
        blocks: 51_201,
        first_block: Block(1),
        blocks_per_group: 1024,
        inodes_per_group: 24,
        inode_size: 256,
        descriptor_size: 64,
        backups,
        descriptors,
    }
}

const TABLE: Descriptors = Descriptors::Table { reserved_blocks: 256 };

#[test]
fn backups_are_where_mke2fs_puts_them() {
    let superblocks = |backups| {
        let geometry = geometry(backups, TABLE);
        Vec::from_iter(
            geometry.groups().filter_map(|group| Some(geometry.head(group).superblock?.0)),
        )
    };
    assert_eq!(
        superblocks(Backups::Sparse),
        [1, 1025, 3073, 5121, 7169, 9217, 25601, 27649, 50177]
    );
    assert_eq!(superblocks(Backups::Listed([Group(1), Group(49)])), [1, 1025, 50177]);
    assert_eq!(superblocks(Backups::Listed([Group(0), Group(0)])), [1]);
    assert_eq!(superblocks(Backups::Every).len(), 50);
    let head = geometry(Backups::Sparse, TABLE).head(Group(3));
    assert_eq!(
        (head.descriptors, head.reserved),
        (Block(3074)..Block(3078), Block(3078)..Block(3334))
    );
}

#[test]
fn meta_groups_keep_their_descriptors_where_mke2fs_puts_them() {
    let geometry = geometry(Backups::Sparse, Descriptors::MetaGroups);
    let copies = geometry.groups().map(|group| geometry.head(group).descriptors);
    assert_eq!(
        Vec::from_iter(copies.flat_map(|blocks| blocks.start.0..blocks.end.0)),
        [2, 1026, 15361, 16385, 17409, 31745, 32769, 33793, 48129, 49153, 50178]
    );
}

#[test]
fn descriptors_and_inodes_are_found_inside_their_blocks() {
    let converted = Descriptors::Converted { table_blocks: 2 };
    for (descriptors, blocks) in
        [(TABLE, [3, 4]), (Descriptors::MetaGroups, [16385, 32769]), (converted, [3, 32769])]
    {
        let found = [17, 33]
            .map(|group| geometry(Backups::Sparse, descriptors).descriptor_place(Group(group)));
        assert_eq!(found.map(|at| (at.block.0, at.offset)), blocks.map(|block| (block, 64)));
    }
    let geometry = geometry(Backups::Sparse, TABLE);
    let slots = [1, 24, 25].map(|number| geometry.slot_of(InodeNumber(number)));
    assert_eq!(slots, [(Group(0), 0), (Group(0), 23), (Group(1), 0)]);
    let inode = geometry.inode_place(Block(98), 5);
    assert_eq!((inode.block, inode.offset), (Block(99), 256));
}

#[test]
fn sparse_backups_are_the_powers_of_3_5_and_7() {
    let geometry = geometry(Backups::Sparse, TABLE);
    let powers = [3u32, 5, 7].map(|base| Vec::from_iter((0..).map_while(|n| base.checked_pow(n))));
    let powers = powers.concat();
    for group in (1..20_000).chain(powers.iter().flat_map(|&power| power..power + 3)) {
        assert_eq!(geometry.has_superblock(Group(group)), powers.contains(&group), "{group}");
    }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn groups_cover_every_block_once(blocks in 2..100_000u64, bitmap_bytes in 32..=1024u64) {
        let blocks_per_group = 8 * bitmap_bytes;
        let geometry = Geometry { blocks, blocks_per_group, ..geometry(Backups::Sparse, TABLE) };
        let mut next = geometry.first_block;
        for group in geometry.groups() {
            let own = geometry.blocks_of(group);
            prop_assert!(own.start == next && own.start < own.end);
            let ends = [own.start, Block(own.end.0 - 1)];
            prop_assert_eq!(ends.map(|block| geometry.group_of(block)), [group; 2]);
            next = own.end;
        }
        prop_assert_eq!(next, Block(blocks));
    }
}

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
