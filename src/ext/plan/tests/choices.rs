//! The choices of `policy`, as tables of cases.

use super::support::*;
use crate::plan;
use crate::{Node, Tree};

const MIB: u64 = 1 << 20;

#[test]
fn a_directory_is_numbered_before_its_subdirectories_and_placed_before_files() {
    let tree = tree_of(["/a/x/deep", "/a/y", "/b/z", "/c"].map(|path| (path, Node::file("data"))));
    let layout = plan(&tree, &options("")).unwrap();
    let fs = filesystem(&layout);
    let by_number = ["/lost+found", "/a", "/b", "/c", "/a/x", "/a/y", "/a/x/deep", "/b/z"];
    assert_eq!(by_number.map(|path| lookup(fs, path).0.0), [11, 12, 13, 14, 15, 16, 17, 18]);
    let on_disk = ["/", "/lost+found", "/a", "/b", "/a/x", "/c", "/a/y", "/a/x/deep", "/b/z"];
    assert!(on_disk.map(|path| data_of(fs, lookup(fs, path).0)[0].start).is_sorted());
}

#[test]
fn a_small_file_fills_the_gap_that_a_large_one_passes_over() {
    let tree = tree_of([("/1-large", dense(200 * MIB)), ("/2-small", dense(MIB))]);
    let layout = plan(&tree, &options("size=1G")).unwrap();
    let fs = filesystem(&layout);
    let [large, small] = ["/1-large", "/2-small"].map(|path| data_of(fs, lookup(fs, path).0));
    assert!(large.windows(2).all(|pair| pair[0].end == pair[1].start), "{large:?}");
    assert!(small[0].end <= large[0].start, "{small:?} {large:?}");
}

#[test]
fn the_journal_follows_the_size() {
    for (words, bytes) in [
        // Growing while mounted takes a log four times as long as the blocks that it changes.
        ("size=127M", 4 * 4096 * (255 + 1 + 16)),
        ("size=127M ^resize_inode", 4 * MIB),
        ("size=128M", 16 * MIB),
        ("size=1G", 32 * MIB),
        ("size=2G", 64 * MIB),
        ("size=16G", 128 * MIB),
        ("size=128G", 1024 * MIB),
        ("size=2G block-size=1k", 16 * MIB),
        ("size=1G fast_commit", 32 * MIB + MIB / 2),
        ("size=1G journal-size=5M", 5 * MIB),
        ("size=1G ^has_journal", 0),
    ] {
        let summary = plan(&Tree::new(), &options(words)).unwrap().summary;
        assert_eq!(summary.journal_bytes, bytes, "{words}");
    }
}

#[test]
fn in_a_tight_size_the_journal_gives_way_before_the_spare_inodes() {
    let summary = |mib| {
        plan(&tree_of([("/f", dense(mib * MIB))]), &options("size=135M"))
            .map(|layout| layout.summary)
    };
    let [roomy, tight, tighter] = [100, 120, 127].map(|mib| summary(mib).unwrap());
    assert!(tight.journal_bytes < roomy.journal_bytes && tight.inodes == roomy.inodes);
    assert!(tighter.journal_bytes >= tight.journal_bytes && tighter.inodes < tight.inodes);
}

#[test]
fn an_automatic_size_leaves_a_tenth_free_and_at_least_4_mib() {
    for (content, free) in [(0, 4 * MIB), (30 * MIB, 4 * MIB), (500 * MIB, 50 * MIB)] {
        let summary = plan(&tree_of([("/f", dense(content))]), &options("")).unwrap().summary;
        assert_eq!(summary.size_bytes % MIB, 0);
        assert!((free..free + MIB).contains(&summary.available_bytes), "{summary:?}");
    }
}

#[test]
fn reserved_gdt_blocks_allow_the_usual_growth() {
    // With 4 KiB blocks, a block of descriptors covers 8 GiB.
    for (words, blocks) in [
        ("size=15M", 1),
        ("size=16M", 255),
        ("size=2T", 256),
        ("size=64M blocks-per-group=1024", 128),
        ("size=64M ^resize_inode", 0),
    ] {
        let summary = plan(&Tree::new(), &options(words)).unwrap().summary;
        assert_eq!(summary.reserved_descriptor_blocks, blocks, "{words}");
    }
}
