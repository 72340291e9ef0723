//! The planner computes sizes exactly, and `df` shows the free space that was asked for.

use crate::support::*;
use ext4img::{Error, Node, Size, Tree};
use judge::{Job, Kernel, Superblock};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

#[test]
fn plan_gives_what_build_writes() {
    let lab = Lab::new();
    lab.sh("mkdir src; seq 3000 | (cd src; xargs touch); head -c 9M /dev/urandom > src/data").ok();
    for flags in
        ["", "--size min", "--size 100000001", "--free 30% -b 1024", "--profile ext3 -N 9000"]
    {
        let plan = lab.ext4img(&format!("plan src --json {flags}")).json();
        assert_eq!(lab.ext4img(&format!("build src -o out.img --json {flags}")).json(), plan);
        assert_eq!(plan["size_bytes"], lab.path("out.img").metadata().unwrap().len());
        judge::fsck(&lab.path("out.img"));
        let superblock = Superblock::of(&lab.path("out.img"));
        let fields = [
            ("blocks", "Block count"),
            ("free_blocks", "Free blocks"),
            ("reserved_blocks", "Reserved block count"),
            ("inodes", "Inode count"),
            ("free_inodes", "Free inodes"),
            ("blocks_per_group", "Blocks per group"),
        ];
        fields.iter().for_each(|(key, field)| {
            assert_eq!(plan[key], superblock.number(field), "{flags}: {key}")
        });
        assert_eq!(plan["uuid"], superblock.field("Filesystem UUID"));
    }
}

#[test]
fn one_block_too_small_is_refused_with_the_size_needed() {
    let lab = Lab::new();
    lab.sh("mkdir src; head -c 20M /dev/urandom > src/data").ok();
    let plan = lab.ext4img("plan src --size min --json").json();
    let size = plan["size_bytes"].as_u64().unwrap();
    assert_eq!(plan["free_blocks"], 0);
    lab.ext4img(&format!("build src -o out.img --size {}", size - 4096))
        .fails(1, &[&format!("--size {size}")]);
    assert!(!lab.path("out.img").exists());
    lab.ext4img(&format!("build src -o out.img --size {size}")).ok();
    judge::fsck(&lab.path("out.img"));
}

#[test]
fn df_shows_the_free_space_asked_for_and_hardly_more() {
    let tree = awkward(&options("profile=ext3 block-size=1k"));
    let cases = [
        ("free=10M", 10 * MIB, 0, 0),
        ("size=min free=10M", 10 * MIB, 0, 0),
        ("size=min free=300M reserved-percent=20 block-size=2k", 300 * MIB, 0, 0),
        ("size=min free=2G cluster-size=16k", 2 * GIB, 0, 0),
        ("size=min free=60%", 0, 60, 0),
        ("size=min free=5M free-inodes=100000", 5 * MIB, 0, 100_000),
        ("profile=ext3 size=min free=40M", 40 * MIB, 0, 0),
    ];
    let mut lab = Lab::new();
    let built = cases.map(|(words, ..)| lab.build(&tree, &options(words)));
    let jobs = built.each_ref().map(|(image, _)| Job::new(image, "probe statfs $MNT"));
    for (((words, bytes, percent, inodes), (_, summary)), seen) in
        cases.iter().zip(&built).zip(Kernel::available().run(&jobs))
    {
        let seen: Vec<u64> =
            seen.split_whitespace().map(|number| number.parse().unwrap()).collect();
        let [block, blocks, _, available, _, free_inodes] = seen[..] else { panic!("{seen:?}") };
        let wanted = (*bytes).max(blocks * block * percent / 100);
        let slack = if words.contains("min") { 64 * KIB } else { 2 * MIB };
        assert!((wanted..wanted + slack).contains(&(available * block)), "{words}: {seen:?}");
        assert_eq!(available * block, summary.available_bytes, "{words}");
        assert!(free_inodes >= *inodes, "{words}: {seen:?}");
    }
}

#[test]
fn explicit_inode_options_are_kept_or_refused() {
    let tree = tree_of((0..1000).map(|n| (format!("/{n}"), Node::file(""))));
    let inodes =
        |words| ext4img::plan(&tree, &options(words)).map(|layout| layout.summary().inodes);
    assert_eq!(inodes("inodes=2048").unwrap(), 2048);
    assert_eq!(inodes("size=64M bytes-per-inode=4096").unwrap(), 16_384);
    assert_eq!(inodes("size=64M bytes-per-inode=1024").unwrap(), 65_536);
    assert_eq!(inodes("size=1G").unwrap(), 65_536);
    for words in ["inodes=100", "size=64M bytes-per-inode=1M", "inodes=1024 free-inodes=50"] {
        assert_mentions(inodes(words).unwrap_err(), &["are needed", "Options::inodes"]);
    }
}

#[test]
fn more_inodes_than_a_group_holds_make_groups_smaller() {
    let mut lab = Lab::new();
    let (_, summary) = lab.add(&Tree::new(), "size=min free-inodes=200000");
    lab.judge();
    assert!(summary.free_inodes >= 200_000 && summary.blocks_per_group < 32_768, "{summary:?}");
    assert!(summary.size_bytes < 64 * MIB && summary.free_blocks < 64, "{summary:?}");
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 300, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default()
    })]

    /// The files are dense zeros, which cost a plan nothing.
    #[test]
    fn the_size_named_works_and_one_block_less_does_not(
        lens in prop::collection::vec((0u32..27).prop_flat_map(|bits| 0..1u64 << bits), 0..40),
        block in prop::sample::select(&[1024u64, 2048, 4096][..]),
        words in prop::sample::select(&["", "^flex_bg", "profile=ext3", "profile=readonly", "blocks-per-group=1024",
            "^sparse_super,^resize_inode", "free=7%", "meta_bg,^resize_inode"][..]),
        fraction in 1u64..200,
    ) {
        let file = |len| Node::file(ext4img::Content::zeros(len)).with_allocation(ext4img::Allocation::Dense);
        let tree = tree_of(lens.iter().enumerate().map(|(n, &len)| (format!("/{n}"), file(len))));
        let mut options = options(&format!("{words} block-size={block} size=min"));
        let least = ext4img::plan(&tree, &options).unwrap().summary().clone();
        prop_assert!(least.free_blocks <= 64 || words.contains("free"), "{least:?}");
        let mut needed_for = |size| {
            options.size = Size::Exact(size);
            match ext4img::plan(&tree, &options) {
                Ok(_) => None,
                Err(Error::TooSmall { needed, .. }) => Some(needed),
                Err(error) => panic!("{error}"),
            }
        };
        prop_assert_eq!(needed_for(least.size_bytes), None);
        prop_assert_eq!(needed_for(least.size_bytes - block), Some(least.size_bytes));
        if let Some(needed) = needed_for(least.size_bytes * fraction / 100) {
            prop_assert_eq!(needed_for(needed), None);
            prop_assert!(needed_for(needed - block).is_some());
        }
    }
}
