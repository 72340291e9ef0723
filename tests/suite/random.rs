//! Seeded random trees, features, geometries and sizes. `SEEDS=1000..11000` runs others.

use crate::support::*;
use ext4img::{Allocation, Content, Error, Feature, Kind, Node, Options, Size, Timestamp, Tree};

/// Draws options until they agree with each other.
pub fn random_options(rng: &mut Rng, blocks: &[&str]) -> (String, Options) {
    const CHOICES: &[&str] = &[
        "^has_journal",
        "^ext_attr",
        "^resize_inode",
        "^dir_index",
        "sparse_super2",
        "sparse_super2 backups=1",
        "fast_commit",
        "orphan_file",
        "^filetype",
        "meta_bg,^resize_inode",
        "^extent,^64bit",
        "^64bit",
        "^flex_bg",
        "ea_inode",
        "metadata_csum_seed",
        "large_dir",
        "inline_data",
        "^sparse_super,^resize_inode",
        "^huge_file",
        "^metadata_csum",
        "^metadata_csum,uninit_bg",
        "quota",
        "project",
        "casefold",
        "verity",
        "encrypt",
        "cluster-size=8k",
        "cluster-size=64k",
        "inode-size=128",
        "inode-size=1k",
        "descriptor-size=256",
        "groups-per-flex=2",
        "packed-metadata=true",
        "stride=7",
        "hash=tea",
        "hash=legacy",
        "unsigned-hash=true",
        "free-inodes=3000",
        "reserved-percent=0",
        "grow-to=1G",
        "journal-location=3M",
    ];
    loop {
        let mut words = vec![format!("block-size={}", rng.pick(blocks))];
        if !rng.one_in(4) {
            words.push(format!("blocks-per-group={}", 256 + 8 * rng.below(200)));
        }
        words.extend(CHOICES.iter().filter(|_| rng.one_in(7)).map(|word| word.to_string()));
        let words = words.join(" ");
        let options = options(&words);
        if options.check().is_ok() && ext4img::plan(&Tree::new(), &options).is_ok() {
            return (words, options);
        }
    }
}

pub fn random_tree(rng: &mut Rng, options: &Options) -> Tree {
    let (mut tree, mut directories, mut files) = (Tree::new(), vec![Vec::new()], Vec::new());
    let count = 1 << rng.below(10);
    for n in 0..count {
        let limit = rng.pick(&[4, 20, 240]);
        let name = format!("/{n}{}", "é".repeat(rng.below(limit) / 2));
        let parent = &directories[rng.below(directories.len()).min(rng.below(directories.len()))];
        let path = [parent, name.as_bytes()].concat();
        let len: usize = rng.pick(&[1, 200, 5000, 5000, 70_000, 3_000_000 / count]);
        let len = rng.below(len);
        let mut node = match rng.below(12) {
            0 | 1 => Node::directory(),
            2 => Node::symlink("t".repeat(1 + len % 1000)),
            3 => Node::file(striped(rng.below(8))),
            4 => Node::file(Content::zeros(len as u64)).with_allocation(Allocation::Dense),
            5 if !files.is_empty() => {
                tree.hard_link(&files[rng.below(files.len())], &path).unwrap();
                continue;
            }
            _ => Node::file(rng.bytes(len)),
        };
        if options.features.has(Feature::ExtAttr)
            && !matches!(node.kind, Kind::Symlink(_))
            && rng.one_in(4)
        {
            for n in 0..rng.below(4) {
                let most = if options.features.has(Feature::EaInode) {
                    rng.pick(&[60, 9000])
                } else {
                    rng.pick(&[9, 250])
                };
                node.attributes.xattrs.set(format!("user.{n}"), vec![b'v'; rng.below(most)]);
            }
        }
        if node.is_directory() { &mut directories } else { &mut files }.push(path.clone());
        let node = node
            .with_owner(rng.below(40), rng.below(70_000))
            .with_mtime(Timestamp::new(rng.below(1 << 31), 0));
        tree.insert(path, node).unwrap();
    }
    tree
}

/// The least size, the usual one, or one near the end of a group.
fn random_size(rng: &mut Rng, tree: &Tree, options: &mut Options) {
    options.size = rng.pick(&[Size::Min, Size::Auto]);
    if rng.one_in(3) {
        return;
    }
    let fits = ext4img::plan(tree, options).unwrap().summary().clone();
    let near = rng.pick(&[4, 40, 400]);
    let blocks =
        (u64::from(fits.groups) + rng.below(4)) * fits.blocks_per_group + rng.below(near) - 1;
    options.size = Size::Exact(blocks * u64::from(fits.block_size));
    if let Err(Error::TooSmall { needed, .. }) = ext4img::plan(tree, options) {
        options.size = Size::Exact(needed);
    }
}

#[test]
fn random_images_pass_e2fsck() {
    for seed in seeds(0..250) {
        let mut rng = Rng(seed);
        let (words, mut options) =
            random_options(&mut rng, &["1k", "1k", "2k", "4k", "4k", "8k", "64k"]);
        let tree = random_tree(&mut rng, &options);
        random_size(&mut rng, &tree, &mut options);
        println!("seed {seed}: {words} {:?}", options.size);
        let mut lab = Lab::new();
        let (image, _) = lab.build(&tree, &options);
        judge::fsck(&image);
        if seed % 3 == 0 {
            assert_same_on_itself(&image, &tree, Some(&options), &words);
        }
    }
}

#[test]
fn random_images_satisfy_the_kernel() {
    for seeds in Vec::from_iter(seeds(1000..1032)).chunks(48) {
        let mut lab = Lab::new();
        for &seed in seeds {
            let mut rng = Rng(seed);
            let (words, mut options) = random_options(&mut rng, &["1k", "2k", "4k"]);
            let tree =
                if seed % 2 == 0 { awkward(&options) } else { random_tree(&mut rng, &options) };
            random_size(&mut rng, &tree, &mut options);
            lab.add_with(&format!("seed {seed}: {words} {:?}", options.size), &tree, &options);
        }
        lab.judge();
    }
}
