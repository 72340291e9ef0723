//! The arithmetic of block groups. The known answers are those of dumpe2fs for images made by
//! `mke2fs -t ext4 -b 1024 -g 1024 IMAGE 51201K`.

use super::{kibibytes, seeded};
use crate::ext::format::geometry::{Backups, Descriptors, Geometry};
use crate::ext::format::units::{Block, Group, InodeNumber};
use proptest::prelude::*;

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
