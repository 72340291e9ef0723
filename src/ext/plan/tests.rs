//! Tests of the planner that write no image and need no outside tool: the choices of `policy`, the
//! forms of directories and extended attributes on both sides of each limit, and what holds for any
//! tree, options and size.

use super::geometry::choose_geometry;
use super::inventory::directory::Form;
use super::inventory::{NamedInode, Role};
use super::policy::first_fit::Space;
use super::policy::{self, InodeCount};
use super::stages::checked_settings;
use super::{Filesystem, Layout};
use crate::ext::format::{Block, Cluster, InodeNumber, dirent};
use crate::util::fit;
use crate::{Allocation, Content, Error, Node, Options, Size, Tree, plan};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use std::ops::Range;

pub(crate) fn seeded(cases: u32) -> ProptestConfig {
    let rng_seed = RngSeed::Fixed(1);
    ProptestConfig { cases, rng_seed, failure_persistence: None, ..ProptestConfig::default() }
}

/// Options from words such as `block-size=1k ^flex_bg`. A word without `=` is a list of features.
pub(crate) fn options(words: &str) -> Options {
    let mut options = Options::default();
    for word in words.split_whitespace() {
        let (key, value) = word.split_once('=').unwrap_or(("features", word));
        options.set(key, value).unwrap();
    }
    options
}

pub(crate) fn tree_of<P: AsRef<[u8]>>(entries: impl IntoIterator<Item = (P, Node)>) -> Tree {
    let mut tree = Tree::new();
    entries.into_iter().for_each(|(path, node)| tree.insert(path, node).unwrap());
    tree
}

/// A file that has all its blocks, and takes no memory.
pub(crate) fn dense(len: u64) -> Node {
    Node::file(Content::zeros(len)).with_allocation(Allocation::Dense)
}

fn any_words() -> impl Strategy<Value = String> {
    let blocks = prop::sample::select(&["1k", "2k", "4k"][..]);
    let groups = prop::sample::select(&["", "blocks-per-group=1024", "blocks-per-group=4096"][..]);
    let others = prop::sample::select(
        &[
            "",
            "^flex_bg",
            "^extent,^64bit",
            "^has_journal,^metadata_csum",
            "meta_bg,^resize_inode",
            "sparse_super2",
            "cluster-size=16k",
            "inline_data,ea_inode",
            "quota,project,orphan_file,mmp,ea_inode",
        ][..],
    );
    (blocks, groups, others).prop_map(|(a, b, c)| format!("block-size={a} {b} {c}"))
}

fn any_tree() -> impl Strategy<Value = Tree> {
    let len = (0u32..24).prop_flat_map(|bits| 0..1u64 << bits);
    let node = (0..6u8, len, 0..700usize).prop_map(|(kind, len, other)| match kind {
        0 => Node::directory(),
        1 => Node::symlink("t".repeat(1 + other)),
        2 => dense(len).with_xattr("user.a", vec![7; other]),
        3 => {
            let pieces = (0..other as u64 % 9).map(|n| (n << 18, Content::from("x")));
            Node::file(Content::sparse(4 << 20, pieces).unwrap())
        }
        _ => dense(len),
    });
    vec((0..4u8, node), 0..40).prop_map(|nodes| {
        tree_of(nodes.into_iter().enumerate().map(|(n, (d, node))| (format!("/{d}/{n}"), node)))
    })
}

pub(crate) fn filesystem<'a>(layout: &'a Layout<'_>) -> &'a Filesystem<'a> {
    layout.filesystem.as_ref().unwrap()
}

pub(crate) fn lookup<'a>(fs: &'a Filesystem<'_>, path: &str) -> (InodeNumber, &'a NamedInode<'a>) {
    let mut nodes = fs.inventory.nodes();
    nodes.find(|(number, _)| fs.inventory.path(*number) == path.as_bytes()).unwrap()
}

/// The blocks of an inode's extents.
fn data_of(fs: &Filesystem<'_>, number: InodeNumber) -> Vec<Range<u64>> {
    let extents = fs.placed(number).extents.to_vec().into_iter();
    extents.map(|extent| extent.physical.0..extent.physical.0 + u64::from(extent.len)).collect()
}

#[track_caller]
fn assert_sound(layout: &Layout<'_>) {
    let fs = filesystem(layout);
    assert_each_cluster_is_free_or_has_one_owner(fs);
    assert_counts_add_up(layout, fs);
    let regions = &layout.regions;
    assert!(regions.iter().all(|region| region.len > 0));
    assert!(regions.windows(2).all(|pair| pair[0].end() <= pair[1].start));
    assert!(regions[regions.len() - 1].end().0 <= fs.geometry.blocks);
    assert!(fs.geometry.offset_of(Block(fs.geometry.blocks)) <= layout.summary.size_bytes);
    for region in regions {
        let clusters = fs.geometry.covering(&(region.start..region.end()));
        assert!(fs.placement.space.free_in(clusters).all(|free| free.is_empty()), "{region:?}");
    }
}

fn assert_each_cluster_is_free_or_has_one_owner(fs: &Filesystem<'_>) {
    let (geometry, placement) = (&fs.geometry, &fs.placement);
    let one = |block: Block| block..block + 1;
    // With `bigalloc` the metadata of groups shares clusters, so it counts as a single owner.
    let mut metadata = vec![Block(0)..geometry.head(crate::ext::format::units::Group(0)).end()];
    for (group, plan) in geometry.groups().zip(&fs.groups) {
        let (tables, start) = (plan.tables, geometry.blocks_of(group).start);
        metadata.extend((group.0 > 0).then(|| start..geometry.head(group).end()));
        metadata.extend([one(tables.block_bitmap), one(tables.inode_bitmap)]);
        metadata.push(tables.inode_table..tables.inode_table + geometry.inode_table_blocks());
    }
    metadata.retain(|run| !run.is_empty());
    metadata.sort_by_key(|run| run.start);
    assert!(metadata.windows(2).all(|pair| pair[0].end <= pair[1].start), "{metadata:?}");

    let mut owners = vec![metadata];
    let singles = placement.xattr_blocks.iter().chain(&placement.resize_block);
    owners.extend(singles.chain(&placement.mmp_block).map(|&block| vec![one(block)]));
    for (number, _) in fs.inventory.iter() {
        owners
            .push(data_of(fs, number).iter().map(|run| Block(run.start)..Block(run.end)).collect());
        owners.extend(fs.placed(number).map_blocks.iter().map(|&block| vec![one(block)]));
    }
    let end = Cluster(geometry.blocks / geometry.cluster_blocks);
    let blocks = |cluster: Cluster| Block(cluster.0 * geometry.cluster_blocks);
    let free = placement.space.free_in(Cluster(0)..end).filter(|run| !run.is_empty());
    owners.extend(free.map(|run| vec![blocks(run.start)..blocks(run.end)]));

    let mut runs = Vec::new();
    for (owner, blocks) in owners.iter().enumerate() {
        runs.extend(blocks.iter().map(|run| (geometry.covering(run), owner)));
    }
    runs.sort_by_key(|(run, _)| (run.start, run.end));
    let (mut reached, mut last_owner) = (Cluster(0), None);
    for (run, owner) in runs {
        let shares = last_owner == Some(owner) && run.start + 1 == reached;
        assert!(run.start == reached || shares, "{run:?} follows {reached:?}");
        (reached, last_owner) = (run.end, Some(owner));
    }
    assert_eq!(reached, end);
}

fn assert_counts_add_up(layout: &Layout<'_>, fs: &Filesystem<'_>) {
    let (geometry, summary) = (&fs.geometry, &layout.summary);
    let free: u64 = fs.groups.iter().map(|group| u64::from(group.free_clusters)).sum();
    assert_eq!(free * geometry.cluster_blocks, summary.free_blocks);
    let mut expected = vec![(0, 0, 0); fit(geometry.group_count())];
    for (number, role) in fs.inventory.iter() {
        let (group, slot) = geometry.slot_of(number);
        let (used, directories, initialised) = &mut expected[group.index()];
        *used += 1;
        *directories += u32::from(matches!(role, Role::Node(named) if named.node.is_directory()));
        *initialised = slot + 1;
    }
    let found = fs.groups.iter().map(|g| (g.used_inodes, g.directories, g.initialised_inodes));
    assert_eq!(found.collect::<Vec<_>>(), expected);
    let used: u32 = expected.iter().map(|(used, ..)| used).sum();
    assert_eq!(used + summary.free_inodes, summary.inodes);
}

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

#[test]
fn a_directory_takes_the_smallest_form_that_holds_it() {
    // A name of 248 bytes takes 256, so three fit a leaf of 1 KiB with its checksum. The root of
    // the htree then lists up to 123 leaves, and an interior node 126.
    for (words, names, name_len, levels, blocks) in [
        ("inline_data", 4, 4, 0, 0),
        ("inline_data", 1, 248, 0, 1),
        ("", 3, 248, 0, 1),
        ("", 4, 248, 1, 1 + 2),
        ("^dir_index", 4, 248, 0, 2),
        ("", 3 * 123, 248, 1, 1 + 123),
        ("", 3 * 123 + 1, 248, 2, 1 + 124 + 1),
        ("", 3 * 126 + 1, 248, 2, 1 + 127 + 2),
    ] {
        let tree = tree_of((0..names).map(|n| (format!("/d/{n:0name_len$}"), Node::file(""))));
        let layout = plan(&tree, &options(&format!("block-size=1k {words}"))).unwrap();
        let directory = lookup(filesystem(&layout), "/d").1.directory().unwrap();
        let found = match &directory.form {
            Form::Indexed(htree) => htree.levels + 1,
            Form::Inline | Form::Linear | Form::Kept => 0,
        };
        assert_eq!((found, directory.blocks()), (levels, blocks), "{words} {names}");
    }
}

#[test]
fn the_leaves_of_an_htree_are_full_and_in_order_of_hash() {
    let tree = tree_of((0..3000).map(|n| (format!("/d/{n:0len$}", len = n % 90), Node::file(""))));
    let layout = plan(&tree, &options("block-size=1k")).unwrap();
    let directory = lookup(filesystem(&layout), "/d").1.directory().unwrap();
    let Form::Indexed(htree) = &directory.form else { panic!("{:?}", directory.form) };
    let leaves: Vec<_> = (1..=fit::<usize, _>(directory.blocks()) - htree.nodes.len())
        .map(|leaf| directory.leaf(leaf))
        .collect();
    assert_eq!(leaves.concat().len(), 3000);
    assert!(leaves.concat().is_sorted_by_key(|entry| entry.hash));
    for pair in leaves.windows(2) {
        let used: usize = pair[0].iter().map(|entry| dirent::record_len(entry.name())).sum();
        let left = (1024 - dirent::TAIL_SIZE).checked_sub(used).unwrap();
        assert!(left < dirent::record_len(pair[1][0].name()));
    }
    assert!(htree.nodes.values().all(|children| children.is_sorted_by(|a, b| a.hash < b.hash)));
}

#[test]
fn an_xattr_goes_in_the_inode_then_in_a_shared_block_then_in_an_inode_of_its_own() {
    // An inode of 256 bytes has room for 88, a block for 4060, and this entry takes 20.
    for (len, blocks, value_inodes) in [(68, 0, 0), (69, 1, 0), (4040, 1, 0), (4041, 0, 1)] {
        let file = Node::file("").with_xattr("user.a", vec![1; len]);
        let tree = tree_of([("/a", file.clone()), ("/b", file)]);
        let layout = plan(&tree, &options("ea_inode")).unwrap();
        let store = &filesystem(&layout).inventory.xattrs;
        assert_eq!((store.blocks.len(), store.values.len()), (blocks, value_inodes), "{len}");
        assert!(store.blocks.iter().all(|block| block.references == 2));
        assert!(store.values.iter().all(|value| value.references == 2));
    }
}

#[test]
fn an_xattr_block_is_copied_after_1024_references() {
    let file = Node::file("").with_xattr("user.a", [1; 200]);
    let tree = tree_of((0..1030).map(|n| (format!("/{n}"), file.clone())));
    let layout = plan(&tree, &options("")).unwrap();
    let blocks = &filesystem(&layout).inventory.xattrs.blocks;
    assert_eq!(Vec::from_iter(blocks.iter().map(|block| block.references)), [1024, 6]);
}

proptest! {
    #![proptest_config(seeded(200))]

    #[test]
    fn every_layout_is_sound(
        tree in any_tree(),
        words in any_words(),
        size in prop::sample::select(&["min", "auto", "300000001"][..]),
    ) {
        assert_sound(&plan(&tree, &options(&format!("{words} size={size}"))).unwrap());
    }

    #[test]
    fn the_least_size_works_and_the_sizes_just_below_it_do_not(
        tree in any_tree(),
        words in any_words(),
    ) {
        let mut options = options(&format!("{words} size=min"));
        let least = plan(&tree, &options).unwrap().summary.size_bytes;
        options.size = Size::Exact(least);
        prop_assert!(plan(&tree, &options).is_ok());
        options.size = Size::Exact(least - 1);
        let refusal = plan(&tree, &options);
        let names_least = matches!(refusal, Err(Error::TooSmall { needed, .. }) if needed == least);
        prop_assert!(names_least, "{least}: {refusal:?}");
    }

    #[test]
    fn a_geometry_has_its_inodes_and_drops_less_than_a_group(
        words in any_words(),
        room in 20_000u64..3_000_000,
        least in 12u64..5000,
        extra in 0u64..100_000,
    ) {
        let settings = checked_settings(&options(&words), None).unwrap();
        let count = InodeCount { least, wanted: least + extra };
        let geometry = choose_geometry(&settings, room, count).unwrap();
        prop_assert!(geometry.blocks <= room && room - geometry.blocks < geometry.blocks_per_group);
        prop_assert!(u64::from(geometry.inodes()) >= least);
        prop_assert_eq!(geometry.blocks % geometry.cluster_blocks, 0);
        prop_assert_eq!(geometry.inodes_per_group % geometry.inodes_per_block().max(8), 0);
        prop_assert!(geometry.inodes_per_group <= geometry.block_size.bits());
        for group in geometry.groups() {
            prop_assert!(geometry.head(group).end() <= geometry.blocks_of(group).end);
        }
    }

    /// The model scans a plain list for the first gap that is long enough, or else the longest.
    #[test]
    fn first_fit_agrees_with_a_linear_search(
        lens in vec(0u64..30, 1..20),
        requests in vec(1u64..40, 0..30),
    ) {
        let gap = |(n, len): (u64, &u64)| Cluster(100 * n)..Cluster(100 * n + len);
        let mut model: Vec<_> = (0..).zip(&lens).map(gap).collect();
        let mut space = Space::new(model.clone(), None);
        for mut count in requests {
            let (mut found, mut expected) = (Vec::new(), Vec::new());
            let free: u64 = model.iter().map(|gap| gap.end - gap.start).sum();
            prop_assert_eq!(space.free(), free);
            prop_assert_eq!(space.take(count, &mut found).is_some(), count <= free);
            while (1..=free).contains(&count) {
                let len = count.min(model.iter().map(|gap| gap.end - gap.start).max().unwrap());
                let gap = model.iter_mut().find(|gap| gap.end - gap.start >= len).unwrap();
                expected.push(gap.start..gap.start + len);
                (gap.start, count) = (gap.start + len, count - len);
            }
            prop_assert_eq!(found, expected);
        }
    }

    #[test]
    fn xattrs_are_packed_whenever_some_split_fits(
        sizes in vec(16usize..90, 0..9),
        inode_room in 0usize..150,
        slack in 0usize..12,
    ) {
        let total: usize = sizes.iter().sum();
        let block_room = (total + slack).saturating_sub(inode_room);
        let fits = |is_inside: &dyn Fn(usize) -> bool| {
            let inside: usize = (0..sizes.len()).filter(|&n| is_inside(n)).map(|n| sizes[n]).sum();
            inside <= inode_room && total - inside <= block_room
        };
        match policy::choose(&sizes, inode_room, block_room) {
            Some(chosen) => prop_assert!(fits(&|n| chosen[n])),
            None => prop_assert!(!(0..1 << sizes.len()).any(|set| fits(&|n| set >> n & 1 == 1))),
        }
    }
}
