//! `Listing` and `Digest`.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;

use judge::{Digest, Kind, Listing, run, tool};
use rustix::fs::{Mode, OFlags};

fn digest(runs: &[(u64, &[u8])]) -> u64 {
    let mut digest = Digest::new();
    for (offset, bytes) in runs {
        digest.update(*offset, bytes);
    }
    digest.finish()
}

#[test]
fn a_digest_sees_bytes_and_offsets_but_not_holes() {
    let dense = [&[0; 8192][..], b"data", &[0; 5000]].concat();
    assert_eq!(digest(&[(0, &dense)]), digest(&[(8192, b"data")]));
    assert_ne!(digest(&[(0, &dense)]), digest(&[(4096, b"data")]));
    assert_ne!(digest(&[(0, &dense)]), digest(&[(8192, b"date")]));
}

#[test]
fn a_sparse_terabyte_with_two_odd_names_is_listed() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join(OsStr::from_bytes(b"a\n\xff"));
    let file = File::create(&path).unwrap();
    file.write_all_at(b"data", 1 << 39).unwrap();
    file.set_len(1 << 40).unwrap();
    fs::hard_link(&path, dir.path().join("b")).unwrap();

    let listing = Listing::of(dir.path());
    let entry = &listing.0[&b"/b"[..]];
    assert_eq!(entry.kind, Kind::File { len: 1 << 40, digest: digest(&[(1 << 39, b"data")]) });
    assert_eq!(entry.first_name.as_deref(), Some(&b"/a\n\xff"[..]));
    assert_eq!(entry, &listing.0[&b"/a\n\xff"[..]]);
}

#[test]
fn a_tree_deeper_than_any_path_is_listed() {
    let root = tempfile::tempdir().unwrap();
    let mut dir = rustix::fs::open(root.path(), OFlags::CLOEXEC, Mode::empty()).unwrap();
    for _ in 0..4096 {
        rustix::fs::mkdirat(&dir, "deep", Mode::RWXU).unwrap();
        dir = rustix::fs::openat(&dir, "deep", OFlags::CLOEXEC, Mode::empty()).unwrap();
    }
    drop(dir);
    let listing = Listing::of(root.path());
    // The standard library's removal takes a descriptor for each level.
    run(tool("rm").arg("-r").arg(root.path().join("deep")));
    assert_eq!(listing.0.len(), 4097);
    assert!(listing.0.contains_key("/deep".repeat(4096).as_bytes()));
}
