//! Each checksum, against a structure that e2fsprogs wrote.

use super::samples::{self, Sample, UUID, filesystem_seed, from_hex, inode_seed};
use crate::ext::format::features::{Feature, Features};
use crate::ext::format::group::{Descriptor, DescriptorChecksum, bitmap_checksum};
use crate::ext::format::mmp::Mmp;
use crate::ext::format::superblock::Superblock;
use crate::ext::format::units::{Block, Group};
use crate::ext::format::{dirent, extent, inode, orphan, verity, xattr};
use crate::util::bytes::{put, zero_extended};
use sha2::{Digest, Sha256, Sha512};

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
