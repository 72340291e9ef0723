//! What follows an archive, and archives that stop early.

use super::{paths, read, warnings};
use crate::support::*;

/// `open.tar` has no end marker.
const SAMPLES: &str =
    "echo 1 > a; echo 2 > b; tar c a > a.tar; tar c b > b.tar; head -c 1024 a.tar > open.tar
    echo a | cpio -o --quiet -H newc > a.cpio; echo b | cpio -o --quiet -H newc > b.cpio";

#[test]
fn an_odd_ending_is_a_warning() {
    let lab = Lab::new();
    lab.sh(SAMPLES).ok();
    let (trailing, open) = ("trailing_bytes=1", "missing_end_marker=1");
    let mut cases: Vec<(String, _, _)> = [
        ("cat a.tar; echo", "/a", trailing),
        ("cat a.cpio; seq 99999", "/a", trailing),
        ("cat a.tar; bsdtar -c --format=zip b", "/a", trailing),
        ("(cat a.tar; seq 999999) | zstd", "/a", trailing),
        ("gzip < a.tar; echo index | gzip", "/a", trailing),
        ("(cat a.cpio; echo) | gzip; cat b.cpio", "/a /b", trailing),
        ("tar c -T /dev/null; echo", "", trailing),
        ("cat open.tar", "/a", open),
        ("cat open.tar; head -c 100 /dev/zero", "/a", open),
        ("xz < open.tar", "/a", open),
        ("gzip < open.tar; echo signature", "/a", "trailing_bytes=1 missing_end_marker=1"),
        ("head -c 1536 a.tar", "/a", ""),
        ("cat a.tar b.tar; head -c 99999 /dev/zero", "/a /b", ""),
        ("gzip < open.tar; gzip < b.tar", "/a /b", ""),
    ]
    .map(|(make, paths, warnings)| (make.into(), paths, warnings))
    .into();
    for tool in ["gzip", "zstd", "xz", "bzip2", "lz4", "lz4 -l", "lzip", "lzop", "xz -F lzma"] {
        cases.push((format!("{tool} < a.tar; echo signature"), "/a", trailing));
    }
    for (make, expected_paths, expected_warnings) in cases {
        lab.sh(&format!("({make}) > odd; cat odd | ext4img plan -")).ok();
        let tree = read(&lab, "odd");
        assert_eq!(
            (&*paths(&tree), &*warnings(&tree)),
            (expected_paths, expected_warnings),
            "{make}"
        );
        assert!(tree.warnings().all(|warning| warning.file == Some(lab.path("odd"))));
    }
}

#[test]
fn damage_does_not_pass_for_an_odd_ending() {
    let lab = Lab::new();
    lab.sh(SAMPLES).ok();
    for (make, part) in [
        ("head -c 513 a.tar", "a: the archive is cut short"),
        ("head -c 1000 a.tar", "a: the archive is cut short"),
        ("cat open.tar; head -c 100 b.tar", "cut short"),
        ("tar c --format=pax a > b; head -c 1024 b", "cut short"),
        ("head -c 116 a.cpio", "cut short"),
        ("cat a.tar; head -c 300 b.tar", "cut short"),
        ("cat a.cpio; head -c 50 b.cpio", "cut short"),
        ("cat a.cpio; gzip < b.cpio > b; head -c 30 b", "cut short"),
        ("head -c 513 a.tar | gzip; seq 9999", "a: the archive is cut short"),
        ("(cat a.tar; echo more) | gzip | head -c -8; printf 12345678", "checksum"),
        ("head -c 32768 /dev/zero; seq 999", "nor a tar or cpio archive"),
    ] {
        lab.sh(&format!("({make}) > bad; ext4img plan bad")).fails(1, &["bad: ", part]);
    }
}
