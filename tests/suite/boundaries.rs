//! Symlinks, inline data and extended attributes at the sizes where their form changes. e2fsck
//! judges each image, and the checker must reach the same verdict.

use crate::support::*;
use ext4img::read::Image;
use ext4img::{Error, Feature, Limit, Node, Options, Tree, WriteOptions};
use rayon::prelude::*;
use std::path::Path;

/// The bytes of `i_block`, which holds a short symlink or the start of inline data.
const MAP: usize = 60;

/// What e2fsck says, unless it finds the image clean.
fn e2fsck_objection(image: &Path) -> Option<String> {
    let mut e2fsck = judge::tool("e2fsck");
    let output = e2fsck.env("E2FSCK_CONFIG", "/dev/null").arg("-fn").arg(image).output().unwrap();
    let text = String::from_utf8_lossy(&output.stdout);
    (!output.status.success() || text.contains("? no")).then(|| text.into())
}

fn labelled_symlink() -> Tree {
    tree_of([("/l", Node::symlink("t".repeat(70)).with_xattr("security.selinux", [b'c'; 72]))])
}

#[test]
fn a_symlink_with_an_xattr_block_is_not_inline() {
    let mut lab = Lab::new();
    let (image, _) = lab.add(&labelled_symlink(), "inline_data");
    lab.judge();
    assert_mentions(debugfs(&image, "stat /l"), &["Flags: 0x80000", "Blockcount: 16"]);
}

#[test]
fn verify_rejects_an_inline_symlink_with_an_xattr_block() {
    let lab = Lab::new();
    lab.sh("mkdir t; ln -s $(printf %070d 0) t/l; ext4img build t -o a -O inline_data
        ext4img verify a; debugfs -w -R \"ea_set /l security.selinux $(printf %072d 0)\" a")
        .ok();
    assert!(e2fsck_objection(&lab.path("a")).is_some());
    let outcome = lab.ext4img("verify a");
    assert_mentions(&outcome.stdout, &["inline symlink with an xattr block"]);
    outcome.fails(1, &["damaged"]);
}

#[test]
fn clusters_of_one_1k_block_start_at_block_1() {
    let mut lab = Lab::new();
    let words = "block-size=1k cluster-size=1k size=20M";
    let (image, _) = lab.add(&awkward(&options(words)), words);
    lab.judge();
    assert_eq!(judge::Superblock::of(&image).number("First block"), 1);
    assert_eq!(Image::open(&image).unwrap().check().unwrap(), []);

    lab.sh("ext4img build -o a -b 1k -C 1k --size 6M; debugfs -w -R 'ssv first_data_block 0' a")
        .ok();
    assert!(e2fsck_objection(&lab.path("a")).is_some());
    let outcome = lab.ext4img("verify a");
    assert_mentions(&outcome.stdout, &["first data block is 0, and must be 1"]);
    outcome.fails(1, &["damaged"]);
}

#[test]
fn an_empty_acl_is_no_acl() {
    let mut lab = Lab::new();
    let plain = tree_of([("/d", Node::directory()), ("/f", Node::file("x"))]);
    let with_empty = tree_of([
        ("/d", Node::directory().with_xattr("system.posix_acl_default", "")),
        ("/f", Node::file("x").with_xattr("system.posix_acl_access", 2u32.to_le_bytes())),
    ]);
    let [a, b] = [&plain, &with_empty].map(|tree| lab.build(tree, &options("")).0);
    assert_eq!(sha256_of(&a), sha256_of(&b));
    assert_eq!(Image::open(b).unwrap().compare(&with_empty, None).unwrap(), []);
}

fn words(rng: &mut Rng) -> String {
    let block = rng.pick(&[1024, 1024, 2048, 4096, 4096]);
    let profile = rng.pick(&["ext4", "ext4", "ext4", "ext2"]);
    let inode = rng.pick(&[128, 256, 256, 256, 512, 1024]);
    let mut words = format!("profile={profile} ^has_journal block-size={block} inode-size={inode}");
    let extras = [
        (inode > 128 && !rng.one_in(4), "inline_data".into()),
        (rng.one_in(2), "ea_inode".into()),
        (rng.one_in(6), "quota".into()),
        (rng.one_in(6), "^metadata_csum".into()),
        (profile == "ext4" && rng.one_in(4), format!("cluster-size={}", block << rng.below(3u32))),
    ];
    extras.into_iter().filter(|(on, _)| *on).for_each(|(_, word)| words += &format!(" {word}"));
    words
}

/// A length at, or a few bytes to either side of, one of `edges`.
fn near(rng: &mut Rng, edges: &[usize]) -> usize {
    let reach = rng.pick(&[1, 1, 4, 24]);
    (rng.pick(edges) + rng.below(2 * reach + 1)).saturating_sub(reach)
}

/// Gives a node attributes that just fill, or just overflow, its inode or a block.
fn with_xattrs(rng: &mut Rng, options: &Options, mut node: Node, names: &[&str]) -> Node {
    let (in_inode, block) = (room_in_inode(options), options.block_size as usize);
    for _ in 0..rng.pick(&[0, 1, 1, 1, 2, 3]) {
        // An xattr entry takes 20 to 24 bytes, and that of `system.data` takes 20. A block's header
        // and terminator take 36.
        let edges =
            [0, 24, in_inode.saturating_sub(44), in_inode.saturating_sub(24), block - 60, block];
        let len = near(rng, &edges);
        // Equal values share blocks and inodes.
        node = node.with_xattr(rng.pick(names), vec![rng.pick(b"ab"); len]);
    }
    node
}

/// The bytes of an inode that are left for attributes, besides its fields, their magic number and
/// their terminator.
fn room_in_inode(options: &Options) -> usize {
    (options.inode_size as usize).saturating_sub(168)
}

fn tree(rng: &mut Rng, options: &Options) -> Tree {
    const FOR_ALL: [&str; 3] = ["security.selinux", "trusted.a", "security.ima"];
    const FOR_FILES: [&str; 3] = ["security.selinux", "trusted.a", "user.note"];
    let (block, inline) =
        (options.block_size as usize, MAP + room_in_inode(options).saturating_sub(20));
    let edges = [1, MAP, MAP + 12, inline.saturating_sub(48), inline, block];
    let (mut tree, mut with_attributes) = (Tree::new(), 0);
    for n in 0..24 {
        let (path, len) = (format!("/{n}"), near(rng, &edges));
        let (node, names) = match n % 4 {
            0 | 1 => (Node::symlink("t".repeat(len.clamp(1, block - 1))), FOR_ALL),
            2 => (Node::file(rng.bytes(len)), FOR_FILES),
            _ => (Node::directory(), FOR_FILES),
        };
        let node = with_xattrs(rng, options, node, &names);
        // What the options cannot hold is refused by name, and is not tried here.
        match ext4img::plan(&tree_of([("/x", node.clone())]), options) {
            Err(Error::Entry { limit: Limit::Xattr { .. }, .. }) => continue,
            planned => drop(planned.unwrap()),
        }
        with_attributes += usize::from(node.attributes.xattrs.iter().next().is_some());
        let is_directory = node.is_directory();
        tree.insert(&path, node).unwrap();
        // A directory entry takes 8 bytes besides its name. An inline directory starts with 4 bytes
        // for its parent's inode number.
        let (mut left, mut count) = (if is_directory { len.saturating_sub(4) } else { 0 }, 0);
        while left >= 12 {
            let name_len = (left - 8).min(rng.pick(&[4, 20, 48, 255]));
            tree.insert(format!("{path}/{count:x<name_len$}"), Node::file("")).unwrap();
            (left, count) = (left - 8 - name_len, count + 1);
        }
    }
    assert!(with_attributes > 0, "every attribute was refused: {options:?}");
    tree
}

#[test]
fn seeded_trees_pass_e2fsck_and_the_checker() {
    let lab = Lab::new();
    let try_seed = |seed: u64| {
        let rng = &mut Rng(seed);
        let words = words(rng);
        let options = options(&words);
        let tree = tree(rng, &options);
        let (path, mut how) = (lab.path(&format!("{seed}.img")), WriteOptions::default());
        how.sync = false;
        ext4img::plan(&tree, &options).unwrap().write_file(&path, &how).unwrap();
        let image = Image::open(&path).unwrap();
        let found =
            (e2fsck_objection(&path), image.check().unwrap(), image.compare(&tree, None).unwrap());
        std::fs::remove_file(path).unwrap();
        (found != (None, vec![], vec![])).then(|| format!("seed {seed}: {words}: {found:?}"))
    };
    let faults: Vec<_> = seeds(0..200).into_par_iter().filter_map(try_seed).collect();
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}

#[test]
fn a_kernel_reads_a_sample_of_them() {
    let mut lab = Lab::new();
    for seed in seeds(0..200).step_by(25) {
        let rng = &mut Rng(seed);
        let words = words(rng);
        let options = options(&words);
        // Quota takes a kernel in QEMU, which is slow to start.
        if !options.features.has(Feature::Quota) {
            let tree = tree(rng, &options);
            let (image, _) = lab.build(&tree, &options);
            // A file whose attributes fill their block has no room for another.
            lab.expect(image, listing(&tree)).writes = judge::Writes::AsSpaceAllows;
        }
    }
    lab.judge();
}
