//! Builds on a base, and measures what that changes.

use ext4img::read::{Image, OpenOptions};
use ext4img::{Base, Layout, Options, Tree, WriteOptions};
use std::fs::File;
use std::io::{BufReader, Read};
use std::path::Path;

pub fn base_of(image: &Path) -> Base {
    Base::open(image, &OpenOptions::default()).unwrap()
}

pub fn write_unsynced(layout: &Layout<'_>, path: &Path) {
    let mut write = WriteOptions::default();
    write.sync = false;
    layout.write_file(path, &write).unwrap();
}

pub fn is_laid_out_anew(layout: &Layout<'_>) -> bool {
    layout.warnings().iter().any(|warning| warning.concern.kind() == "laid_out_anew")
}

/// An image of `tree` must be the same bytes when it is built again on itself, both with the options
/// that it has and with those that it was built with.
#[track_caller]
pub fn assert_same_on_itself(image: &Path, tree: &Tree, built_with: Option<&Options>, name: &str) {
    let (base, again) = (base_of(image), image.with_extension("again"));
    for options in [&base.options()].into_iter().chain(built_with) {
        let layout = base.plan(tree, options).unwrap_or_else(|error| panic!("{name}: {error}"));
        assert!(!is_laid_out_anew(&layout), "{name}: {:?}", layout.warnings());
        write_unsynced(&layout, &again);
        let differences = Image::open(image).unwrap().diff(&Image::open(&again).unwrap());
        assert_eq!(differences.unwrap(), [], "{name}");
    }
    std::fs::remove_file(again).unwrap();
}

/// How many blocks of 4 KiB differ between two files of one length.
pub fn changed_blocks(old: &Path, new: &Path) -> u64 {
    let len = old.metadata().unwrap().len();
    assert_eq!(len, new.metadata().unwrap().len());
    let open = |path| BufReader::with_capacity(1 << 20, File::open(path).unwrap());
    let (mut files, mut blocks) = ([old, new].map(open), [[0; 4096]; 2]);
    let differs = |_: &u64| {
        files.iter_mut().zip(&mut blocks).for_each(|(file, block)| file.read_exact(block).unwrap());
        blocks[0] != blocks[1]
    };
    (0..len / 4096).filter(differs).count() as u64
}

/// What debugfs says of each path: its inode number, and each logical block with its physical one.
pub fn locations(image: &Path, paths: &[&str]) -> Vec<(u32, Vec<(u64, u64)>)> {
    let location = |path: &&str| {
        let stat = super::debugfs(image, &format!("stat \"{path}\""));
        let number = stat.split_whitespace().nth(1).unwrap().parse().unwrap();
        let list = stat.split_once("\nEXTENTS:\n").or(stat.split_once("\nBLOCKS:\n"));
        let list = list.and_then(|(_, list)| list.lines().next()).unwrap_or_default();
        // An item is `(0-2):40-42` or `(3[u]):50` for data, and `(ETB0):43` or `(IND):43` otherwise.
        let span = |text: &str| {
            let text = text.trim_matches(['(', ')', '[', 'u', ']']);
            let (first, last) = text.split_once('-').unwrap_or((text, text));
            Some(first.parse::<u64>().ok()?..=last.parse().ok()?)
        };
        let items = list.split(", ").filter_map(|item| item.split_once(':'));
        let runs =
            items.filter_map(|(logical, physical)| Some(span(logical)?.zip(span(physical)?)));
        (number, runs.flatten().collect())
    };
    paths.iter().map(location).collect()
}
