//! Growing and shrinking on a base, and what happens when the tree does not fit.

use super::{amended, rebuild, system};
use crate::support::*;
use ext4img::{BaseConcern, Concern, Error, Node, Size};
use judge::Superblock;

#[test]
fn groups_are_added_and_removed_at_the_end_as_resize2fs_would() {
    let mut lab = Lab::new();
    let tree = system();
    let small = "block-size=1k blocks-per-group=2048";
    for words in [
        "",
        small,
        &format!("{small} ^flex_bg,sparse_super2"),
        &format!("{small} meta_bg,^resize_inode"),
        // With no reserved GDT blocks, the longer table pushes bitmaps and inode tables aside.
        &format!("{small} ^resize_inode,^flex_bg"),
        &format!("{small} ^resize_inode"),
        "cluster-size=8k blocks-per-group=1024",
    ] {
        let (old, _) = lab.build(&tree, &options(&format!("{words} size=60M")));
        let (large, anew) = rebuild(&mut lab, &old, &tree, "size=385M");
        let kept = ["/usr/lib/39/lib.so", "/var/sparse"];
        let stayed = locations(&large, &kept) == locations(&old, &kept);
        assert!(!anew && (stayed || words.contains("^resize_inode")), "{words}");
        judge::fsck(&large);

        let (back, anew) = rebuild(&mut lab, &large, &tree, "size=60M");
        assert!(!anew, "{words}");
        assert!(words.contains("^resize_inode") || changed_blocks(&old, &back) == 0, "{words}");
        let resized = lab.sh(&format!("resize2fs {} 2>&1", large.display())).ok();
        assert_mentions(resized.stdout, &["Nothing to do"]);
        // resize2fs 1.47 damages a filesystem with `sparse_super2` here, one from mke2fs too.
        let size = if words.contains("sparse_super2") { "60M" } else { "200M" };
        let name = back.display();
        lab.sh(&format!("e2fsck -fn {name}; resize2fs -f {name} {size}; tune2fs -U random {name}"))
            .ok();
        lab.expect(back, listing(&tree));
    }
    lab.judge();
}

#[test]
fn a_smaller_size_moves_only_what_lies_beyond_it() {
    let mut lab = Lab::new();
    let mut tree = tree_of((0..900).map(|n| (format!("/a/{n}"), Node::file(Rng(n).bytes(20_000)))));
    tree.insert("/0", Node::file("first")).unwrap();
    tree.insert("/z/last", Node::file(Rng(1).bytes(50_000))).unwrap();
    let words = "size=24M block-size=1k blocks-per-group=4096 inodes=960 ^has_journal";
    let (old, _) = lab.build(&tree, &options(words));
    tree.remove("/a").unwrap();
    let (new, anew) = rebuild(&mut lab, &old, &tree, "size=4M");
    let [before, after] = [&old, &new].map(|image| locations(image, &["/0", "/z/last"]));
    assert!(!anew && before[0] == after[0], "{before:?} {after:?}");
    assert!(before[1].0 > 160 && after[1].0 <= 160 && before[1].1[0].1 > 4096);
    lab.expect(new, listing(&tree));
    lab.judge();
}

#[test]
fn a_refusal_names_a_size_that_works_and_keeps_the_geometry() {
    let mut lab = Lab::new();
    let mut tree = system();
    let (old, summary) = lab.build(&tree, &options(""));
    tree.insert("/large", Node::file(Rng(1).bytes(9 << 20))).unwrap();
    let base = base_of(&old);
    let Err(Error::TooSmall { size, needed, .. }) = base.plan(&tree, &base.options()) else {
        panic!("it fits")
    };
    assert_eq!(size, summary.size_bytes);
    for (words, sizes) in [
        (&*format!("size={needed}"), needed..=needed),
        ("size=min", needed..=needed),
        ("size=auto", needed + 4 * MIB..=needed + 8 * MIB),
    ] {
        let (new, anew) = rebuild(&mut lab, &old, &tree, words);
        assert!(!anew && sizes.contains(&new.metadata().unwrap().len()), "{words}");
        assert_eq!(locations(&new, &["/var/sparse"]), locations(&old, &["/var/sparse"]));
        judge::fsck(&new);
    }
}

#[test]
fn what_a_fresh_build_fits_is_laid_out_anew_with_the_reason() {
    let mut lab = Lab::new();
    let many = tree_of((0..2000).map(|n| (format!("/{n}"), Node::file(""))));
    let large = tree_of([("/large", Node::file(Rng(1).bytes(9 << 20)))]);
    for (before, tree, words, reason) in [
        ("size=16M", &many, "", BaseConcern::TooFewInodes),
        ("size=16M inodes=16000", &large, "", BaseConcern::TooLittleRoom),
        ("size=16M journal-size=10M", &large, "", BaseConcern::TooLittleRoom),
        ("size=2G", &large, "size=min", BaseConcern::TooLittleRoom),
    ] {
        let first = tree_of([("/kept", Node::file("k"))]);
        let (old, summary) = lab.build(&first, &options(&format!("{before} label=old")));
        let base = base_of(&old);
        let asked = amended(base.options(), words);
        let layout = base.plan(tree, &asked).unwrap_or_else(|error| panic!("{before}: {error}"));
        let concerns = Vec::from_iter(layout.warnings().into_iter().map(|warning| warning.concern));
        assert_eq!(concerns, [Concern::Base(reason)], "{before}");
        let size = layout.summary().size_bytes;
        assert!(if asked.size == Size::Min { size < 16 * MIB } else { size == 16 * MIB });
        let new = lab.new_image();
        write_unsynced(&layout, &new);
        judge::fsck(&new);
        let found = Superblock::of(&new);
        assert_eq!(found.field("Filesystem UUID"), summary.uuid.to_string());
        assert_eq!(found.field("Filesystem volume name"), "old");
    }
}
