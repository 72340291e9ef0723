//! Extents, times, devices, ACLs and record lengths: known encodings, and round trips.

use super::samples::{self, from_hex};
use super::seeded;
use crate::ext::format::extent::{Extent, Index, Leaf};
use crate::ext::format::inode::{MAX_DEVICE_MAJOR, MAX_DEVICE_MINOR, decode_device, encode_device};
use crate::ext::format::units::{Block, InodeNumber, LogicalBlock};
use crate::ext::format::{acl, dirent, time};
use crate::util::bytes::{Le32, zero_extended};
use proptest::collection::btree_set;
use proptest::prelude::*;
use zerocopy::IntoBytes;

#[test]
fn the_longest_extents_differ_in_one_stored_length() {
    let extent = |len, unwritten| Extent {
        logical: LogicalBlock(2),
        physical: Block(0x0102_0304_0506),
        len,
        unwritten,
    };
    for (extent, stored) in [
        (extent(32_768, false), "020000000080020106050403"),
        (extent(1, true), "020000000180020106050403"),
        (extent(32_767, true), "02000000ffff020106050403"),
    ] {
        assert_eq!(Leaf::new(&extent).as_bytes(), from_hex(stored));
        assert_eq!(zero_extended::<Leaf>(&from_hex(stored)).extent(), extent);
    }
}

#[test]
fn small_device_numbers_use_the_old_encoding() {
    assert_eq!(encode_device(255, 1).map(Le32::get), [0xFF01, 0]);
    assert_eq!(encode_device(256, 1).map(Le32::get), [0, 0x1_0001]);
    assert_eq!(encode_device(0xABC, 0x12345).map(Le32::get), [0, 0x123A_BC45]);
}

#[test]
fn records_cover_a_directory_block() {
    let (block, mut offset, mut found) = (samples::ROOT_DIRECTORY.bytes(), 0, Vec::new());
    while offset < block.len() {
        let header: dirent::Header = zero_extended(&block[offset..]);
        let name = &block[offset + 8..][..header.name_len.into()];
        found.push((header.len(), dirent::record_len(name)));
        offset += header.len();
    }
    // These are `.`, `..`, `lost+found`, `f` with the rest of the block, and the tail.
    assert_eq!(found, [(12, 12), (12, 12), (20, 20), (968, 12), (12, 8)]);
    let whole = dirent::Header::unused(65_536);
    assert_eq!((whole.record_len.get(), whole.len()), (65_535, 65_536));
}

/// An ACL as `getxattr` gives it, from the tag and the id of each entry.
fn syscall_acl(entries: impl IntoIterator<Item = (u32, u32)>, permissions: u32) -> Vec<u8> {
    let words = entries.into_iter().flat_map(|(tag, id)| [permissions << 16 | tag, id]);
    [2].into_iter().chain(words).flat_map(u32::to_le_bytes).collect()
}

#[test]
fn acls_keep_ids_only_for_named_entries() {
    let value = syscall_acl([(1, !0), (2, 1000), (4, !0), (0x10, !0), (0x20, !0)], 6);
    let stored = from_hex("010000000100060002000600e8030000040006001000060020000600");
    assert_eq!(acl::to_disk(&value), Ok(stored.clone()));
    assert_eq!(acl::from_disk(&stored[..14]), None);
    for (tags, permissions, problem) in [
        (&[1, 4][..], 7, "one entry each"),
        (&[1, 2, 4, 0x20], 7, "mask"),
        (&[1, 4, 0x20, 0x40], 7, "unknown"),
        (&[1, 4, 0x20], 8, "unknown"),
        (&[4, 1, 0x20], 7, "order"),
    ] {
        let value = syscall_acl(tags.iter().map(|&tag| (tag, 0)), permissions);
        assert!(acl::to_disk(&value).unwrap_err().contains(problem), "{tags:?}");
    }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn extents_round_trip(
        logical: u32,
        physical in 0..1u64 << 48,
        len in 1..32_768u32,
        unwritten: bool,
    ) {
        let (logical, physical) = (LogicalBlock(logical.into()), Block(physical));
        let extent = Extent { logical, physical, len, unwritten };
        prop_assert_eq!(Leaf::new(&extent).extent(), extent);
        prop_assert_eq!(Index::new(logical, physical).child(), physical);
    }

    #[test]
    fn times_round_trip(seconds in time::LONG_RANGE, nanoseconds in 0..1_000_000_000u32) {
        let (base, extra) = time::encode(seconds, nanoseconds);
        prop_assert_eq!(time::decode(base, extra), (seconds, nanoseconds));
        // A 128-byte inode has no extra field.
        prop_assert_eq!(time::decode(base, 0).0 == seconds, time::SHORT_RANGE.contains(&seconds));
    }

    #[test]
    fn devices_round_trip(
        major in prop_oneof![0..300u32, 0..=MAX_DEVICE_MAJOR],
        minor in prop_oneof![0..300u32, 0..=MAX_DEVICE_MINOR],
    ) {
        prop_assert_eq!(decode_device(encode_device(major, minor)), (major, minor));
    }

    #[test]
    fn record_lengths_round_trip(name_len in 1..=dirent::MAX_NAME, free_words in 0..16_000usize) {
        let least = dirent::record_len(&vec![b'a'; name_len]);
        prop_assert!(least.is_multiple_of(4) && (8..12).contains(&(least - name_len)));
        let len = least + 4 * free_words;
        prop_assert_eq!(dirent::Header::new(InodeNumber(11), len, name_len, 1).len(), len);
    }

    #[test]
    fn acls_round_trip(
        users in btree_set(any::<u32>(), 0..5),
        groups in btree_set(any::<u32>(), 0..5),
        permissions in 0..8u32,
    ) {
        let mut entries = Vec::from([1, 4, 0x10, 0x20].map(|tag| (tag, !0)));
        entries.extend(users.iter().map(|&id| (2, id)).chain(groups.iter().map(|&id| (8, id))));
        entries.sort_unstable();
        let value = syscall_acl(entries, permissions);
        let stored = acl::to_disk(&value).unwrap();
        prop_assert_eq!(stored.len(), 4 + 4 * 4 + 8 * (users.len() + groups.len()));
        prop_assert_eq!(acl::from_disk(&stored), Some(value));
    }
}
