//! Groups, backups and growth.

use crate::support::*;
use ext4img::{Allocation, Content, Feature, Node, Tree};
use judge::{Job, Kernel, Superblock};
use std::os::unix::fs::MetadataExt;

#[test]
fn the_last_group_may_be_any_length() {
    let tree = tree_of([("/file", Node::file(Rng(1).bytes(100_000)))]);
    let mut lab = Lab::new();
    for (block, words) in [(1024, ""), (2048, "^64bit"), (4096, ""), (1024, "profile=ext2")] {
        // Groups 1 and 3 start with a backup, and group 2 does not.
        for groups in 1..=3 {
            for extra in [-1, 0, 1, 2, 3, 257, 258, 259, 260, 800] {
                let blocks = u64::wrapping_add_signed(groups * 8 * block, extra);
                let words = format!("{words} block-size={block} size={}", blocks * block);
                if groups == 1 && extra % 2 == 1 {
                    lab.add(&tree, &words);
                } else {
                    judge::fsck(&lab.build(&tree, &options(&words)).0);
                }
            }
        }
    }
    lab.judge();
}

#[test]
fn every_backup_superblock_passes_e2fsck() {
    let mut lab = Lab::new();
    for (words, groups) in [
        ("size=1300M", [1, 3, 5, 7, 9].as_slice()),
        ("size=256M block-size=1k ^64bit", &[1, 25, 27]),
        ("size=100M block-size=2k ^sparse_super,^resize_inode", &[1, 2, 3]),
        ("size=300M block-size=1k meta_bg,^resize_inode", &[1]),
        ("size=640M sparse_super2", &[1, 4]),
    ] {
        let options = options(words);
        let (image, summary) = lab.build(&awkward(&options), &options);
        for group in groups {
            let block = group * summary.blocks_per_group + u64::from(summary.block_size == 1024);
            judge::fsck_with(
                &image,
                &["-b", &block.to_string(), "-B", &summary.block_size.to_string()],
            );
        }
    }
}

#[test]
fn a_lost_superblock_of_a_large_image_is_restored_from_a_backup() {
    let tree = awkward(&options(""));
    let mut lab = Lab::new();
    let (image, _) = lab.build(&tree, &options("size=40G"));
    lab.sh("dd if=/dev/zero of=1.img bs=4k count=2 conv=notrunc; e2fsck -fy -b 32768 -B 4096 1.img || test $? = 1").ok();
    lab.expect(image, listing(&tree));
    lab.judge();
}

#[test]
fn resize2fs_grows_images_offline() {
    let mut lab = Lab::new();
    for (words, mib) in [
        ("", 40 << 10),
        ("size=min", 1 << 10),
        ("block-size=1k grow-to=2G", 2 << 10),
        ("profile=ext2", 700),
    ] {
        let options = options(words);
        let tree = awkward(&options);
        let (image, _) = lab.build(&tree, &options);
        lab.sh(&format!("resize2fs {} {mib}M", image.display())).ok();
        let superblock = Superblock::of(&image);
        let size = superblock.number("Block count") * superblock.number("Block size");
        assert_eq!(size, mib << 20);
        lab.expect(image, listing(&tree));
    }
    lab.judge();
}

/// This runs in QEMU, because root on the host may lack the capability to resize a filesystem.
#[test]
fn the_kernel_grows_mounted_images_within_their_reserve() {
    let mut lab = Lab::new();
    let cases = [
        ("size=16M", 20 * GIB),
        ("size=min grow-to=20G", 20 * GIB),
        ("block-size=1k grow-to=1G", GIB),
        ("block-size=2k size=20M", 10 * GIB),
    ];
    let tree = awkward(&options("block-size=1k"));
    let jobs = cases.map(|(words, size)| {
        let (image, _) = lab.build(&tree, &options(words));
        std::fs::File::options().write(true).open(&image).unwrap().set_len(size).unwrap();
        Job::new(image, "resize2fs $DEV")
    });
    Kernel::Qemu.run(&jobs);
    for (job, (_, size)) in jobs.iter().zip(cases) {
        let superblock = Superblock::of(&job.image);
        assert_eq!(superblock.number("Block count") * superblock.number("Block size"), size);
        assert!(superblock.features().contains("resize_inode"), "the reserve ran out");
        lab.expect(&job.image, listing(&tree));
    }
    lab.judge();
}

#[test]
fn the_reserve_is_what_the_target_needs() {
    let reserve = |words| {
        ext4img::plan(&Tree::new(), &options(words)).map(|l| l.summary().reserved_descriptor_blocks)
    };
    // A block of descriptors covers 8 GiB.
    assert_eq!(reserve("size=16M").unwrap(), 255);
    assert_eq!(reserve("size=8M").unwrap(), 0);
    assert_eq!(reserve("size=16M grow-to=80G").unwrap(), 9);
    assert_eq!(reserve("size=16M grow-to=81G").unwrap(), 10);
    assert_mentions(
        reserve("size=16M block-size=1k grow-to=1T").unwrap_err(),
        &["32.1 GiB", "meta_bg"],
    );
}

#[test]
fn an_empty_terabyte_costs_next_to_nothing() {
    let mut lab = Lab::new();
    let (image, _) = lab.add(&Tree::new(), "size=1T");
    assert_eq!(Superblock::of(&image).number("Block count") * 4096, 1024 * GIB);
    assert!(image.metadata().unwrap().blocks() * 512 < 20 * MIB);
    lab.judge();
}

#[test]
fn blocks_may_number_more_than_32_bits() {
    let mut lab = Lab::new();
    // The journal goes past block 2^32, and so do the tables of the last groups.
    let words = "block-size=2k cluster-size=256k size=8200G inodes=200000 journal-location=8193G journal-size=4M";
    let (image, summary) = lab.add(&awkward(&options(words)), words);
    lab.judge();
    assert!(!summary.features.has(Feature::ResizeInode));
    assert_mentions(debugfs(&image, "extents <8>"), &[" 42954"]);
    assert_mentions(
        ext4img::plan(&Tree::new(), &options(&format!("{words} ^64bit"))).unwrap_err(),
        &["add 64bit to Options::features"],
    );
}

#[test]
fn meta_bg_is_chosen_when_descriptors_outgrow_a_group() {
    let mut lab = Lab::new();
    for (size, meta_bg) in [("700M", false), ("800M", true)] {
        let (_, summary) =
            lab.add(&Tree::new(), &format!("block-size=1k blocks-per-group=256 size={size}"));
        assert_eq!(summary.features.has(Feature::MetaBg), meta_bg);
        assert_eq!(summary.features.has(Feature::ResizeInode), !meta_bg);
    }
    lab.judge();
}

#[test]
fn files_are_contiguous_wherever_metadata_allows() {
    let mut rng = Rng(7);
    let mut file = |n| {
        Node::file(Content::zeros(1 + rng.below(if n % 9 == 0 { 40 * MIB } else { MIB })))
            .with_allocation(Allocation::Dense)
    };
    let tree = tree_of((0..400).map(|n| (format!("/{n}"), file(n))));
    let mut lab = Lab::new();
    lab.build(&tree, &options(""));
    assert_mentions(lab.sh("e2fsck -fn 1.img").ok().stdout, &["(0.0% non-contiguous)"]);
}

#[test]
fn metadata_is_placed_as_asked() {
    let mut lab = Lab::new();
    let mut bitmaps = |words: &str| -> Vec<u64> {
        let (image, _) = lab.add(&Tree::new(), &format!("size=256M block-size=1k {words}"));
        let dump = judge::run(judge::tool("dumpe2fs").arg(image));
        let places = dump
            .lines()
            .filter_map(|line| line.trim().strip_prefix("Block bitmap at ")?.split(' ').next());
        places.map(|block| block.parse().unwrap()).collect()
    };
    let homes = |bitmaps: Vec<u64>| bitmaps.iter().map(|block| block / 8192).collect::<Vec<_>>();
    assert_eq!(
        homes(bitmaps("groups-per-flex=4")),
        Vec::from_iter((0..32).map(|group| group / 4 * 4))
    );
    assert_eq!(homes(bitmaps("^flex_bg")), Vec::from_iter(0..32));
    assert_eq!(homes(bitmaps("packed-metadata=true")), [0; 32]);
    let staggered = bitmaps("^flex_bg stride=16 stripe-width=64");
    assert_eq!(staggered[12] - staggered[11], 8192 + 16);
    lab.judge();
}
