//! Extents, times, devices, ACLs, record lengths and names: known encodings and hashes, and round
//! trips.

use super::samples::{self, from_hex};
use super::seeded;
use crate::ext::format::casefold::fold;
use crate::ext::format::extent::{Extent, Index, Leaf};
use crate::ext::format::features::{Feature, Features, Word, numbered_name};
use crate::ext::format::hash::HashAlgorithm::{HalfMd4, Legacy, Tea};
use crate::ext::format::hash::NameHasher;
use crate::ext::format::inode::{MAX_DEVICE_MAJOR, MAX_DEVICE_MINOR, decode_device, encode_device};
use crate::ext::format::superblock::Superblock;
use crate::ext::format::units::{Block, InodeNumber, LogicalBlock};
use crate::ext::format::xattr::{Namespace, join_name, split_name};
use crate::ext::format::{acl, dirent, time};
use crate::util::{Le32, zero_extended};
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

/// The answers are those of `dx_hash -h N -s SEED NAME` in debugfs, for N from 0 to 5.
#[test]
fn hashes_agree_with_debugfs() {
    let seed = uuid::uuid!("0b6fe4a1-52d3-4c4e-9a57-3f1c2d8e7b90").into_bytes();
    for (name, signed, unsigned) in [
        ("a", [0xE74B53E2, 0xC2584AB2, 0x3E4D6AC2], [0xE74B53E2, 0xC2584AB2, 0x3E4D6AC2]),
        ("lost+found", [0x5E2ABA24, 0x7B127856, 0xAB9FF780], [0x5E2ABA24, 0x7B127856, 0xAB9FF780]),
        ("café", [0x96CA5A2C, 0x81734A66, 0x80D5133A], [0x6DDE4230, 0x459B5146, 0xC14543FC]),
        (
            "a-name-that-is-longer-than-thirty-two-bytes-é",
            [0x5951441E, 0x2883BCE4, 0xAF4DCDB2],
            [0x6778E01A, 0x39D4C39C, 0x5D629700],
        ),
    ] {
        let hashes = |signed| {
            [Legacy, HalfMd4, Tea]
                .map(|kind| NameHasher::new(kind, signed, seed).hash(name.as_bytes()))
        };
        assert_eq!((hashes(true), hashes(false)), (signed, unsigned), "{name}");
    }
    let unseeded = [HalfMd4, Tea].map(|kind| NameHasher::new(kind, true, [0; 16]).hash(b"a"));
    assert_eq!(unseeded, [0xD5FA7D7A, 0x6D0EA4C0]);
}

#[test]
fn names_fold_as_in_unicode_12_1() {
    for (name, folded) in [
        ("ReadMe.TXT", "readme.txt"),
        ("Straße", "strasse"),
        ("Éclair", "e\u{301}clair"),
        ("ΟΔΟΣ-οδος", "οδοσ-οδοσ"),
        ("soft\u{ad}hyphen", "softhyphen"),
        // Combining marks are sorted by class, but not across a character that is dropped.
        ("a\u{301}\u{323}", "a\u{323}\u{301}"),
        ("a\u{301}\u{200d}\u{323}", "a\u{301}\u{323}"),
        // This letter was assigned in Unicode 13, together with its lower case.
        ("\u{a7c7}", "\u{a7c7}"),
    ] {
        assert_eq!(fold(name.as_bytes()).as_deref(), Some(folded.as_bytes()), "{name}");
    }
    assert_eq!(fold(b"Latin\xe9"), None);
}

#[test]
fn attribute_names_split_at_their_prefix() {
    for (name, namespace, rest) in [
        ("user.a.b", Namespace::User, "a.b"),
        ("security.selinux", Namespace::Security, "selinux"),
        ("system.posix_acl_default", Namespace::DefaultAcl, ""),
    ] {
        assert_eq!(split_name(name.as_bytes()), Some((namespace, rest.as_bytes())));
        assert_eq!(join_name(namespace as u8, rest.as_bytes()), Some(name.into()));
    }
    for name in ["user.", "user.a\0", "system.data", "system.posix_acl_access2", "other.a"] {
        assert_eq!(split_name(name.as_bytes()), None, "{name}");
    }
}

#[test]
fn features_have_the_names_that_dumpe2fs_prints() {
    let superblock: Superblock = zero_extended(&super::samples::SUPERBLOCK.bytes());
    assert_eq!(
        Vec::from_iter(superblock.features().iter().map(Feature::name)).join(" "),
        "has_journal ext_attr resize_inode dir_index orphan_file filetype extent 64bit mmp flex_bg \
         sparse_super large_file huge_file dir_nlink extra_isize metadata_csum"
    );
    assert_eq!(
        superblock.other_flags(Word::Incompat),
        crate::ext::format::features::NEEDS_RECOVERY
    );
    assert_eq!(numbered_name("feature_c12"), Some("orphan_file"));
    for &feature in Feature::ALL {
        assert_eq!(Feature::from_name(feature.name()), Some(feature));
        assert_eq!(Vec::from_iter(Features::from_iter([feature]).iter()), [feature]);
    }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn folding_ignores_case(name in "[a-zà-öα-ωа-я0-9.]{1,20}") {
        let folded = fold(name.as_bytes()).unwrap();
        prop_assert_eq!(&fold(name.to_uppercase().as_bytes()).unwrap(), &folded);
        prop_assert_eq!(fold(&folded).unwrap(), folded);
    }
}
