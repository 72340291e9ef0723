//! Makes trees and options, and checks what must hold for every layout.

use crate::ext::format::units::{Block, Cluster, InodeNumber};
use crate::ext::plan::inventory::{NamedInode, Role};
use crate::ext::plan::{Filesystem, Layout};
use crate::util::num::fit;
use crate::{Allocation, Content, Node, Options, Tree};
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

pub(crate) fn any_words() -> impl Strategy<Value = String> {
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

pub(crate) fn any_tree() -> impl Strategy<Value = Tree> {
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
pub(crate) fn data_of(fs: &Filesystem<'_>, number: InodeNumber) -> Vec<Range<u64>> {
    let extents = fs.placed(number).extents.to_vec().into_iter();
    extents.map(|extent| extent.physical.0..extent.physical.0 + u64::from(extent.len)).collect()
}

#[track_caller]
pub(crate) fn assert_sound(layout: &Layout<'_>) {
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
