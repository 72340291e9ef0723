//! Each checksum, and the blocks of the journal's log, against structures that e2fsprogs wrote.

use super::samples::{self, Sample, UUID, filesystem_seed, from_hex, inode_seed};
use super::{kibibytes, seeded};
use crate::ext::format::features::{Feature, Features};
use crate::ext::format::group::{Descriptor, DescriptorChecksum, bitmap_checksum};
use crate::ext::format::journal::log::{LogBlock, LogFault};
use crate::ext::format::journal::{
    self, FEATURE_64BIT as WIDE, FEATURE_CHECKSUM_V2 as V2, FEATURE_CHECKSUM_V3 as V3, LogFormat,
};
use crate::ext::format::mmp::Mmp;
use crate::ext::format::superblock::Superblock;
use crate::ext::format::units::{Block, Group};
use crate::ext::format::{dirent, extent, inode, orphan, verity, xattr};
use crate::util::{Be32, put, zero_extended};
use proptest::collection::vec;
use proptest::prelude::*;
use sha2::{Digest, Sha256, Sha512};
use zerocopy::IntoBytes;

/// The sample must match, no byte of it may change unnoticed, and `set` must restore the checksum
/// that is stored at `field`.
#[track_caller]
fn check(sample: Sample, field: usize, set: impl Fn(&mut [u8]), matches: impl Fn(&[u8]) -> bool) {
    let original = sample.bytes();
    assert!(matches(&original));
    for offset in 0..original.len() {
        let mut changed = original.clone();
        changed[offset] ^= 0x10;
        assert!(!matches(&changed), "byte {offset} is not covered");
        if offset == field {
            set(&mut changed);
            assert_eq!(changed, original);
        }
    }
}

#[test]
fn superblock() {
    let set = |bytes: &mut [u8]| {
        let mut superblock: Superblock = zero_extended(bytes);
        superblock.set_checksum();
        put(bytes, 0, &superblock);
    };
    check(samples::SUPERBLOCK, 0x3FC, set, |bytes| {
        zero_extended::<Superblock>(bytes).checksum_matches()
    });
    let mut without_feature = [0; 1024];
    set(&mut without_feature);
    assert_eq!(without_feature, [0; 1024]);
}

#[test]
fn group_descriptors() {
    for (sample, feature) in [
        (samples::DESCRIPTOR, Feature::MetadataCsum),
        (samples::CRC16_DESCRIPTOR, Feature::UninitBg),
    ] {
        let kind = DescriptorChecksum::new(Features::from_iter([feature]), UUID, filesystem_seed());
        assert!(!kind.matches(Group(1), &sample.bytes()));
        check(
            sample,
            0x1E,
            |bytes| kind.set(Group(0), bytes),
            |bytes| kind.matches(Group(0), bytes),
        );
    }
}

#[test]
fn bitmaps() {
    let stored: Descriptor = zero_extended(&samples::DESCRIPTOR.bytes());
    assert_eq!(
        bitmap_checksum(filesystem_seed(), &samples::BLOCK_BITMAP.bytes(), 8192),
        [stored.block_bitmap_checksum_lo, stored.block_bitmap_checksum_hi]
    );
    assert_eq!(
        bitmap_checksum(filesystem_seed(), &samples::INODE_BITMAP.bytes(), 64),
        [stored.inode_bitmap_checksum_lo, stored.inode_bitmap_checksum_hi]
    );
}

#[test]
fn inodes_and_their_blocks() {
    let (root, orphans, file) = (inode_seed(2), Some(inode_seed(12)), inode_seed(13));
    for half in [0x7C, 0x82] {
        let set = |bytes: &mut [u8]| inode::set_checksum(root, bytes);
        check(samples::ROOT_INODE, half, set, |bytes| inode::checksum_matches(root, bytes));
    }
    let set = |bytes: &mut [u8]| dirent::set_checksum(root, bytes);
    check(samples::ROOT_DIRECTORY, 0x3FC, set, |bytes| dirent::checksum_matches(root, bytes));
    let set = |bytes: &mut [u8]| extent::set_checksum(file, bytes);
    check(samples::EXTENT_BLOCK, 0x3FC, set, |bytes| extent::checksum_matches(file, bytes));
    let set = |bytes: &mut [u8]| orphan::set_checksum(orphans, Block(1123), bytes);
    check(samples::ORPHAN_BLOCK, 0x3FC, set, |bytes| {
        orphan::tail_matches(orphans, Block(1123), bytes)
    });
}

#[test]
fn xattr_blocks() {
    let (seed, number) = (filesystem_seed(), Block(1161));
    let set = |bytes: &mut [u8]| xattr::set_checksum(seed, number, bytes);
    check(samples::XATTR_BLOCK, 0x10, set, |bytes| xattr::checksum_matches(seed, number, bytes));
    let entry: xattr::Entry = zero_extended(&samples::XATTR_BLOCK.bytes()[32..]);
    assert_eq!(xattr::entry_hash(b"name", &[b'v'; 200]), entry.hash.get());
}

#[test]
fn mmp_blocks() {
    let seed = Some(filesystem_seed());
    let mut bytes = samples::MMP_BLOCK.bytes();
    assert!(zero_extended::<Mmp>(&bytes).is_sound(seed));
    bytes[0x10] ^= 1;
    assert!(!zero_extended::<Mmp>(&bytes).is_sound(seed));
    assert!(Mmp::unmounted(7, 5, seed).is_sound(seed));
}

/// The answers are those of `fsverity digest` for a file of 4096 times `a`.
#[test]
fn verity_hashes() {
    let (data, mut block) = ([b'a'; 4096], [0; 4096]);
    let tree = verity::MerkleTree { data_len: 4096, block_size: super::kibibytes(4) };
    tree.write_descriptor(&verity::hash_block(&data), &mut block);
    assert_eq!(
        Sha256::digest(&block[..256])[..],
        from_hex("a2a808ddaced77f0b6b3068f47b14b5a1fb3fc43674993ab11b8e7e6f2d089e2")
    );
    let salted = verity::salted_hash::<Sha512>(&[0xAB, 0xCD], &data);
    assert_eq!(salted[..16], from_hex("49cb4fe4dc95ab4b24551be6cb677293"));
}

fn journal_superblock() -> journal::Superblock {
    zero_extended(&samples::JOURNAL_SUPERBLOCK.bytes())
}

fn format_with(features: u32) -> LogFormat {
    LogFormat::of(&journal::Superblock {
        feature_incompat: features.into(),
        ..journal_superblock()
    })
    .unwrap()
}

#[test]
fn the_superblock_announces_the_format() {
    let format = LogFormat::new(kibibytes(1), true, Some(filesystem_seed()));
    assert_eq!(LogFormat::of(&journal_superblock()), Some(format));
    assert!(journal_superblock().checksum_matches());
    let mut clean =
        journal::Superblock { start: Be32::ZERO, checksum_type: 0, ..journal_superblock() };
    assert!(!clean.checksum_matches());
    clean.feature_incompat = Be32::ZERO;
    clean.start_log(format, 1, 1);
    assert_eq!(clean.as_bytes(), samples::JOURNAL_SUPERBLOCK.bytes());
}

#[test]
fn the_transactions_of_debugfs_are_read() {
    let format = LogFormat::of(&journal_superblock()).unwrap();
    let Ok(LogBlock::Descriptor(tags)) = format.decode(1, &samples::JOURNAL_DESCRIPTOR.bytes())
    else {
        panic!("the block is a descriptor")
    };
    assert_eq!(Vec::from_iter(tags.iter().map(|tag| tag.target)), [Block(300)]);
    assert!(format.copy_matches(1, tags[0], &[b'j'; 1024]));
    assert!(!format.copy_matches(1, tags[0], &[b'k'; 1024]));
    assert_eq!(format.decode(1, &samples::JOURNAL_COMMIT.bytes()), Ok(LogBlock::Commit));
    let revoke = samples::JOURNAL_REVOKE.bytes();
    assert_eq!(format.decode(2, &revoke), Ok(LogBlock::Revoke(vec![Block(301)])));
    assert_eq!(format.revoke_block(2, &[Block(301)]), revoke);
}

#[test]
fn stale_and_damaged_blocks_are_told_apart() {
    let format = LogFormat::of(&journal_superblock()).unwrap();
    let damaged = || Err(LogFault::Checksum);
    // The header of a commit block has 60 bytes. Linux accepts old bytes after it.
    for (sequence, sample, flipped, expected) in [
        (1, samples::JOURNAL_DESCRIPTOR, 500, damaged()),
        (2, samples::JOURNAL_REVOKE, 500, damaged()),
        (1, samples::JOURNAL_COMMIT, 16, damaged()),
        (1, samples::JOURNAL_COMMIT, 59, damaged()),
        (1, samples::JOURNAL_COMMIT, 60, Ok(LogBlock::Commit)),
        (1, samples::JOURNAL_COMMIT, 1023, Ok(LogBlock::Commit)),
    ] {
        let mut block = sample.bytes();
        assert_eq!(format.decode(3, &block), Err(LogFault::EndOfLog));
        block[flipped] ^= 1;
        assert_eq!(format.decode(sequence, &block), expected, "byte {flipped}");
    }
    for used_bytes in [15, 1025, u32::MAX] {
        let mut block = samples::JOURNAL_REVOKE.bytes();
        put(&mut block, 12, &Be32::new(used_bytes));
        assert_eq!(format_with(0).decode(2, &block), Err(LogFault::RevokeCount));
    }
}

#[test]
fn a_tag_is_as_long_as_the_features_need() {
    for (features, size) in
        [(0, 8), (WIDE, 12), (V2, 10), (V2 | WIDE, 14), (V3, 16), (V3 | WIDE, 16)]
    {
        let changes = [1, 0x0A0B_0C0D].map(|number| (Block(number), &[0; 1024][..]));
        let blocks = format_with(features).descriptor_and_copies(1, &changes);
        // The header, the first tag and a UUID come before the second tag.
        assert_eq!(blocks[0][12 + size + 16..][..4], [10, 11, 12, 13], "features {features:#x}");
    }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn what_is_logged_is_read_back(
        checksums in prop::sample::select(&[0, V2, V3]),
        wide: bool,
        sequence: u32,
        logged in vec((0..1u64 << 48, prop_oneof![Just(journal::MAGIC), any::<u32>()]), 1..60),
    ) {
        let format = format_with(checksums | if wide { WIDE } else { 0 });
        let shift = if wide { 0 } else { 16 };
        let targets = Vec::from_iter(logged.iter().map(|(number, _)| Block(number >> shift)));
        let contents =
            Vec::from_iter(logged.iter().map(|(_, word)| word.to_be_bytes().repeat(256)));
        let changes =
            Vec::from_iter(targets.iter().copied().zip(contents.iter().map(Vec::as_slice)));

        let mut copies = format.descriptor_and_copies(sequence, &changes);
        let Ok(LogBlock::Descriptor(tags)) = format.decode(sequence, &copies.remove(0)) else {
            panic!("the first block is a descriptor")
        };
        prop_assert_eq!(&Vec::from_iter(tags.iter().map(|tag| tag.target)), &targets);
        for (tag, copy) in tags.into_iter().zip(&mut copies) {
            prop_assert!(!copy.starts_with(&journal::MAGIC.to_be_bytes()));
            prop_assert!(format.copy_matches(sequence, tag, copy));
            if tag.is_escaped() {
                copy[..4].copy_from_slice(&journal::MAGIC.to_be_bytes());
            }
        }
        prop_assert!(copies == contents);
        let revoke = format.revoke_block(sequence, &targets);
        prop_assert_eq!(format.decode(sequence, &revoke), Ok(LogBlock::Revoke(targets)));
        let commit = format.commit_block(sequence);
        prop_assert_eq!(format.decode(sequence, &commit), Ok(LogBlock::Commit));
    }
}
