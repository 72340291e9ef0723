//! Planning around inode numbers and blocks that are already taken.
#![expect(clippy::single_range_in_vec_init, reason = "a file may have a single run of blocks")]

use super::support::*;
use crate::plan::{Taken, plan_around};
use crate::{Error, Node, plan};
use proptest::prelude::*;

proptest! {
    #![proptest_config(seeded(150))]

    /// New files sort before the old ones, so they would move them all if nothing were taken.
    #[test]
    fn kept_files_stay_where_they_were(
        mut tree in any_tree(),
        words in any_words(),
        removed in 0..4u8,
        added in 1..20u64,
    ) {
        let options = options(&format!("{words} size=200M"));
        let old_tree = tree.clone();
        let old_layout = plan(&old_tree, &options).unwrap();
        let old = filesystem(&old_layout);
        tree.insert(format!("/{removed}/some"), Node::file("")).unwrap();
        tree.remove(format!("/{removed}")).unwrap();
        (0..added).for_each(|n| tree.insert(format!("/!{n}"), dense(n * 5000)).unwrap());

        let (mut taken, mut kept) = (Taken::default(), Vec::new());
        for (number, _) in old.inventory.nodes() {
            let path = String::from_utf8(old.inventory.path(number)).unwrap();
            if path != "/" && tree.get(&path).is_some() {
                let map = Vec::from_iter(old.placed(number).map_blocks.iter().map(|block| block.0));
                taken.pin_inode(&path, number.0);
                taken.pin_blocks(&path, &data_of(old, number), &map);
                kept.push((path, number));
            }
        }
        let layout = plan_around(&tree, &options, &taken).unwrap();
        assert_sound(&layout);
        let new = filesystem(&layout);
        for (path, number) in kept {
            prop_assert_eq!(lookup(new, &path).0, number);
            prop_assert_eq!(data_of(new, number), data_of(old, number));
            prop_assert_eq!(new.placed(number).map_blocks, old.placed(number).map_blocks);
        }
    }
}

#[test]
fn other_inodes_fill_the_lowest_gaps_and_the_groups_between_stay_unused() {
    let tree = tree_of(["/a", "/b", "/d/far"].map(|path| (path, Node::file("x"))));
    let mut taken = Taken::default();
    [("/b", 11), ("/d", 13), ("/d/far", 3000)]
        .iter()
        .for_each(|(path, n)| taken.pin_inode(path, *n));
    let options = options("size=32M block-size=1k inodes=4096");
    let layout = plan_around(&tree, &options, &taken).unwrap();
    assert_sound(&layout);
    let fs = filesystem(&layout);
    let paths = ["/b", "/lost+found", "/d", "/a", "/d/far"];
    assert_eq!(paths.map(|path| lookup(fs, path).0.0), [11, 12, 13, 14, 3000]);
    assert_eq!(fs.inventory.demand(lookup(fs, "/lost+found").0).clusters, 12);
    let groups = fs.groups.iter().map(|group| (group.initialised_inodes, group.inodes_uninit));
    assert_eq!(Vec::from_iter(groups), [(14, false), (0, true), (952, false), (0, true)]);
}

#[test]
fn a_computed_size_reaches_what_is_taken_and_an_exact_one_must() {
    let tree = tree_of([("/f", dense(8192))]);
    let mut taken = Taken::default();
    taken.pin_inode("/f", 9000);
    taken.pin_blocks("/f", &[20_000..20_002], &[]);
    let layout = plan_around(&tree, &options("size=min"), &taken).unwrap();
    assert_sound(&layout);
    assert!(layout.summary.blocks == 20_002 && layout.summary.inodes >= 9000);
    let refusal = |words| plan_around(&tree, &options(words), &taken).unwrap_err();
    assert!(
        matches!(refusal("size=20M"), Error::TooSmall { needed, .. } if needed == 20_002 * 4096)
    );
    assert!(matches!(refusal("size=100M inodes=500"), Error::TooFewInodes { needed: 9000, .. }));
}

#[test]
fn a_file_gets_what_its_blocks_lack_and_frees_what_it_does_not_need() {
    let tree =
        tree_of([("/grown", dense(5 * 4096)), ("/shrunk", dense(4096)), ("/empty", dense(0))]);
    let mut taken = Taken::default();
    taken.pin_blocks("/grown", &[3000..3002], &[]);
    taken.pin_blocks("/shrunk", &[3100..3110, 3000..3001], &[3200]);
    taken.pin_blocks("/empty", &[3300..3301], &[3301]);
    let options = options("size=16M");
    let layout = plan_around(&tree, &options, &taken).unwrap();
    assert_sound(&layout);
    let fs = filesystem(&layout);
    let [grown, shrunk] = ["/grown", "/shrunk"].map(|path| data_of(fs, lookup(fs, path).0));
    assert_eq!((&grown[0], grown[1].end - grown[1].start), (&(3000..3002), 3));
    assert_eq!(shrunk, [3100..3101]);
    let plain = plan(&tree, &options).unwrap();
    assert_eq!(layout.summary.free_blocks, plain.summary.free_blocks);
    assert_eq!(layout.superblock.overhead_clusters, plain.superblock.overhead_clusters);
}

#[test]
fn what_cannot_be_kept_is_refused_by_path() {
    let mut tree = tree_of([("/a", dense(8192)), ("/b", dense(8192))]);
    tree.hard_link("/a", "/link").unwrap();
    for (path, number, block, expected) in [
        ("/missing", 30, 4000, "not in the tree"),
        ("/link", 30, 4000, "hard link of /a"),
        ("/b", 20, 4000, "/a has taken inode 20 too"),
        ("/b", 8, 4000, "reserved"),
        ("/b", 0, 4000, "reserved"),
        ("/", 30, 4000, "always inode 2"),
        ("/b", 30, 3001, "/a has taken block 3001 too"),
        ("/b", 30, 0, "block 0 is kept for a superblock"),
        ("/b", 30, 32_767, "block 32768 is kept for a superblock"),
    ] {
        let mut taken = Taken::default();
        for (path, number, block) in [("/a", 20, 3000), (path, number, block)] {
            taken.pin_inode(path, number);
            taken.pin_blocks(path, &[block..block + 2], &[]);
        }
        let message = plan_around(&tree, &options("size=200M"), &taken).unwrap_err().to_string();
        assert!(
            message.starts_with(&format!("{path}: ")) && message.contains(expected),
            "{message}"
        );
    }
}
