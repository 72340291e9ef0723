//! The hashes of names, case folding, and the names of attributes and features.

use super::seeded;
use crate::ext::format::casefold::fold;
use crate::ext::format::features::{Feature, Features, Word, numbered_name};
use crate::ext::format::hash::HashAlgorithm::{HalfMd4, Legacy, Tea};
use crate::ext::format::hash::NameHasher;
use crate::ext::format::superblock::Superblock;
use crate::ext::format::xattr::{Namespace, join_name, split_name};
use crate::util::bytes::zero_extended;
use proptest::prelude::*;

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
