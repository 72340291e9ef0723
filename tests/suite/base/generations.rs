//! Each image is the base of the next, with random changes between. `SEEDS=100..200` runs others.

use crate::random::{random_options, random_tree};
use crate::support::*;
use ext4img::read::{Cause, FileType, Image};
use ext4img::{Content, Error, Feature, Kind, Node, Options, Size, Timestamp, Tree};
use rayon::prelude::*;
use std::collections::HashSet;

/// Changes the tree, and returns the paths of the files that it touched.
fn change(rng: &mut Rng, tree: &mut Tree, options: &Options, generation: u64) -> HashSet<Vec<u8>> {
    let mut touched = HashSet::new();
    for step in 0..=rng.below(6u64) {
        let (mut directories, mut files) = (Vec::new(), Vec::new());
        for entry in tree.entries().filter(|entry| !entry.path.starts_with(b"/lost+found")) {
            if entry.node.is_directory() { &mut directories } else { &mut files }.push(entry.path);
        }
        let parent =
            directories[rng.below(directories.len()).min(rng.below(directories.len()))].clone();
        let parent = parent.strip_suffix(b"/").unwrap_or(&parent);
        let limit = rng.pick(&[4, 60, 230]);
        let name = format!("/{generation}.{step}{}", "n".repeat(rng.below(limit)));
        let fresh = [parent, name.as_bytes()].concat();
        let old = (!files.is_empty()).then(|| files[rng.below(files.len())].clone());
        let len: usize = rng.pick(&[2, 150, 5000, 70_000, 900_000]);
        let len = rng.below(len);
        let mut node = match rng.below(8) {
            0 => Node::symlink("t".repeat(1 + len % 900)),
            1 => Node::file(striped(rng.below(12))),
            2 => Node::file(Content::zeros(len as u64)),
            _ => Node::file(rng.bytes(len)),
        };
        if options.features.has(Feature::ExtAttr) && matches!(node.kind, Kind::File(_)) {
            let most = if options.features.has(Feature::EaInode) { 9000 } else { 600 };
            let len = rng.pick(&[0, 0, 0, 20, 300, most]);
            (len > 0).then(|| node.attributes.xattrs.set("user.a", vec![rng.below(2); len]));
        }
        let node = node
            .with_owner(rng.below(30), 0)
            .with_mtime(Timestamp::new(generation.cast_signed(), 0));
        match (rng.below(12), old) {
            (0, _) => tree.insert(fresh, Node::directory()).unwrap(),
            (1, _) if files.len() < 1500 => {
                for n in 0..rng.below(300) {
                    let path = [&fresh, format!("-{n}").as_bytes()].concat();
                    tree.insert(path, Node::file("")).unwrap();
                }
            }
            (2, _) if !parent.is_empty() => tree.remove(parent).unwrap(),
            (3, _) => {
                let one_in = rng.pick(&[2, 10]);
                files.iter().filter(|_| rng.one_in(one_in)).for_each(|f| tree.remove(f).unwrap());
            }
            (4, Some(old)) => tree.hard_link(old, fresh).unwrap(),
            (5, Some(old)) => tree.remove(old).unwrap(),
            (6, Some(old)) => tree.insert(old, Node::directory()).unwrap(),
            (7..=9, Some(old)) => {
                tree.insert(&old, node).unwrap();
                touched.insert(old);
            }
            _ => tree.insert(fresh, node).unwrap(),
        }
    }
    touched
}

fn run(seed: u64, generations: u64) {
    let (mut rng, mut lab) = (Rng(seed), Lab::new());
    let (words, mut options) = random_options(&mut rng, &["1k", "2k", "4k"]);
    let mut tree = random_tree(&mut rng, &options);
    let (mut old, summary) = lab.build(&tree, &options);
    let (mut size, mut anew) = (summary.size_bytes, 0);
    for generation in 0..generations {
        let name = format!("seed {seed}, generation {generation}: {words}");
        let touched = change(&mut rng, &mut tree, &options, generation);
        let base = base_of(&old);
        let mut asked = base.options();
        if rng.one_in(25) {
            asked.size = rng.pick(&[Size::Min, Size::Auto, Size::Exact(size + size / 3)]);
        }
        let mut planned = base.plan(&tree, &asked);
        if let Err(Error::TooSmall { size, needed, .. }) = planned {
            // A fresh build must not fit either.
            options.size = Size::Exact(size);
            assert!(ext4img::plan(&tree, &options).is_err(), "{name}");
            asked.size = Size::Exact(needed + rng.pick(&[0, 2 * MIB]));
            planned = base.plan(&tree, &asked);
        }
        let layout = planned.unwrap_or_else(|error| panic!("{name}: {error}"));
        let new = lab.new_image();
        write_unsynced(&layout, &new);
        judge::fsck(&new);
        let [before, after] = [&old, &new].map(|image| Image::open(image).unwrap());
        assert_eq!(after.compare(&tree, None).unwrap(), [], "{name}");
        anew += u64::from(is_laid_out_anew(&layout));
        if !is_laid_out_anew(&layout) && layout.summary().size_bytes == size {
            let is_file =
                |path: &Vec<u8>| after.lookup(path).unwrap().file_type != FileType::Directory;
            let differences = before.diff(&after).unwrap().into_iter();
            let moved = differences.filter(|found| found.cause == Cause::Placement);
            let moved = moved.filter_map(|found| found.path).filter(is_file);
            assert_eq!(
                Vec::from_iter(moved.filter(|path| !touched.contains(path))),
                [[0; 0]; 0],
                "{name}"
            );
        }
        if generation % 8 == 0 {
            assert_same_on_itself(&new, &tree, None, &name);
        }
        size = layout.summary().size_bytes;
        std::fs::remove_file(std::mem::replace(&mut old, new)).unwrap();
    }
    assert!(anew <= 3 + generations / 4, "seed {seed}: laid out anew {anew} times: {words}");
    let summary = Image::open(&old).unwrap().summary().unwrap();
    lab.add_built(&format!("seed {seed}: {words}"), old, &tree, &options, &summary);
    lab.judge();
}

#[test]
fn an_image_is_right_after_hundreds_of_generations() {
    run(2, 200);
}

#[test]
fn generations_of_random_features_and_geometries() {
    seeds(10..18).into_par_iter().for_each(|seed| run(seed, 20));
}
