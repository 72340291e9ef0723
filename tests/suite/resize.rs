//! `resize2fs IMAGE` finds nothing to do on an image as it was built.

use crate::support::*;
use ext4img::{Allocation, Content, Error, Node, Options, Size, Tree, WriteOptions};
use rayon::prelude::*;
use std::path::Path;

/// What resize2fs says, unless that is "Nothing to do".
fn complaint(image: &Path) -> Option<String> {
    let output = judge::tool("resize2fs").arg(image).output().unwrap();
    let text = String::from_utf8_lossy(&output.stderr) + String::from_utf8_lossy(&output.stdout);
    (!output.status.success() || !text.contains("Nothing to do")).then(|| text.into())
}

#[test]
fn a_short_last_group_is_left_off_and_the_image_keeps_its_size() {
    let mut lab = Lab::new();
    let cases = [
        ("size=513M", 513 * MIB, 512 * MIB),
        ("size=513M ^flex_bg", 513 * MIB, 512 * MIB),
        ("size=515M", 515 * MIB, 515 * MIB),
        // resize2fs counts whole pages.
        ("size=6147K block-size=1k", 6147 * KIB, 6144 * KIB),
        ("size=8196K block-size=1k", 8196 * KIB, 8193 * KIB),
    ];
    for (words, size, filesystem) in cases {
        let (image, summary) = lab.build(&Tree::new(), &options(words));
        assert_eq!(image.metadata().unwrap().len(), size, "{words}");
        assert_eq!(summary.blocks * u64::from(summary.block_size), filesystem, "{words}");
        judge::fsck(&image);
        assert_eq!(complaint(&image), None, "{words}");
    }
}

/// Without the last group there is a backup fewer, so that resize2fs would add the group again.
#[test]
fn a_last_group_that_is_too_short_only_with_its_backup() {
    let mut lab = Lab::new();
    for words in ["", "blocks-per-group=8192", "blocks-per-group=8192 grow-to=400G"] {
        let group = if words.is_empty() { 128 * MIB } else { 32 * MIB };
        let size = group + 100 * 4096;
        let words = format!("sparse_super2 inodes=64 size={size} {words}");
        let (image, _) = lab.build(&Tree::new(), &options(&words));
        judge::fsck(&image);
        assert_eq!(complaint(&image), None, "{words}");
    }
}

/// The files are dense zeros, which cost nothing to write.
fn tree_of_bytes(len: u64) -> Tree {
    tree_of([("/data", Node::file(Content::zeros(len)).with_allocation(Allocation::Dense))])
}

#[test]
fn computed_sizes_round_up_past_a_short_last_group() {
    for size in ["min", "auto"] {
        let mut rounded_up = false;
        for len in (100 * MIB..130 * MIB).step_by(256 << 10) {
            let tree = tree_of_bytes(len);
            let layout = ext4img::plan(&tree, &options(&format!("size={size}"))).unwrap();
            let summary = layout.summary();
            assert_eq!(summary.blocks * 4096, summary.size_bytes, "{size} for {len}");
            rounded_up |= summary.groups == 2;
        }
        assert!(rounded_up, "no {size} size reached a second group");
    }
}

/// Draws options, and gives them with the number of bytes in a group.
fn case(rng: &mut Rng) -> (String, u64) {
    let block = rng.pick(&[1, 1, 2, 4, 4, 4, 8, 64]) * KIB;
    let profile = rng.pick(&["ext4", "ext4", "ext4", "modern", "readonly", "ext3", "ext2"]);
    let mut words = format!("profile={profile} block-size={block}");
    let mut group = block * (8 * block).min(65_528);
    if block > 4 * KIB || rng.one_in(4) {
        let count = rng.pick(&[1024, 2048, 4104, 8192]);
        words += &format!(" blocks-per-group={count}");
        group = block * count;
    }
    if !matches!(profile, "ext2" | "ext3") && rng.one_in(5) {
        let ratio = rng.pick(&[1, 2, 4, 16]);
        words += &format!(" cluster-size={}", ratio * block);
        group *= ratio;
    }
    let rows: [&[&str]; 5] = [
        &["meta_bg,^resize_inode", "^resize_inode", "^sparse_super,^resize_inode", "grow-to=40G"],
        &["sparse_super2", "sparse_super2 backups=1", "sparse_super2 backups=0"],
        &[
            "inodes=64",
            "inodes=3000",
            "bytes-per-inode=4k",
            "bytes-per-inode=1M",
            "free-inodes=70000",
        ],
        &["inode-size=128", "inode-size=1024"],
        &["^flex_bg", "^has_journal,^orphan_file", "free=3%"],
    ];
    for choices in rows {
        if rng.one_in(3) {
            words += &format!(" {}", rng.pick(choices));
        }
    }
    (words, group)
}

/// Draws a size and a tree. If that size is too small, the one that the error names is used.
fn sized(rng: &mut Rng, options: &mut Options, group: u64) -> Tree {
    let block = u64::from(options.block_size);
    let most = rng.pick(&[3, 3, 10, 30]);
    let whole = group * (1 + rng.below::<u64>(most));
    // Most sizes end just past a whole group.
    let reach = rng.pick(&[60 * block, 600 * block, 2000 * block, group]);
    let (near, far) = (whole + rng.below(reach), whole - rng.below(group / 6));
    options.size = rng.pick(&[Size::Exact(near), Size::Exact(near), Size::Min, Size::Auto]);
    let exact = options.size == Size::Exact(near);
    let tree = tree_of_bytes(if exact && !rng.one_in(4) { 0 } else { far.min(8 * GIB) });
    if let Err(Error::TooSmall { needed, .. }) = ext4img::plan(&tree, options) {
        options.size = Size::Exact(needed);
    }
    tree
}

#[test]
fn seeded_sizes_and_options() {
    let lab = Lab::new();
    let try_seed = |seed: u64| {
        let rng = &mut Rng(seed);
        let (words, group) = case(rng);
        let mut options = options(&words);
        let tree = sized(rng, &mut options, group);
        let layout = match ext4img::plan(&tree, &options) {
            Err(Error::Option(_) | Error::TooFewInodes { .. }) => return None,
            planned => planned.unwrap_or_else(|error| panic!("seed {seed}: {words}: {error}")),
        };
        let (image, mut how) = (lab.path(&format!("{seed}.img")), WriteOptions::default());
        how.sync = false;
        layout.write_file(&image, &how).unwrap();
        let size = layout.summary().size_bytes;
        let found =
            complaint(&image).map(|text| format!("seed {seed}: {words} size={size}: {text}"));
        std::fs::remove_file(image).unwrap();
        Some(found)
    };
    let seeds = seeds(0..200);
    let judged: Vec<_> = seeds.clone().into_par_iter().filter_map(try_seed).collect();
    println!("{} images were judged", judged.len());
    assert!(judged.len() >= seeds.count() / 2, "only {} images were judged", judged.len());
    let complaints: Vec<_> = judged.into_iter().flatten().collect();
    assert!(complaints.is_empty(), "{}", complaints.join("\n"));
}
