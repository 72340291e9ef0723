//! Building on a base that ext4img made. `features` and `random` check that the same tree gives the
//! same bytes.

mod foreign;
mod generations;
mod sizes;

use crate::support::*;
use ext4img::{Node, Options, Tree};
use judge::Superblock;
use std::path::{Path, PathBuf};

/// Builds on `old` with its options as `words` change them, and says whether it was laid out anew.
#[track_caller]
fn rebuild(lab: &mut Lab, old: &Path, tree: &Tree, words: &str) -> (PathBuf, bool) {
    let base = base_of(old);
    let layout = base.plan(tree, &amended(base.options(), words));
    let layout = layout.unwrap_or_else(|error| panic!("{words}: {error}"));
    let new = lab.new_image();
    write_unsynced(&layout, &new);
    (new, is_laid_out_anew(&layout))
}

fn amended(mut options: Options, words: &str) -> Options {
    for word in words.split_whitespace() {
        let (key, value) = word.split_once('=').unwrap_or(("features", word));
        options.set(key, value).unwrap();
    }
    options
}

/// A directory of 3000 names among smaller ones, and files that sort after most new ones.
fn system() -> Tree {
    let mut rng = Rng(1);
    let small = (0..3000).map(|n| (format!("/usr/share/page-{n}"), Node::file(rng.bytes(n % 90))));
    let mut tree = tree_of(small);
    for n in 0..40 {
        tree.insert(format!("/usr/lib/{n}/lib.so"), Node::file(rng.bytes(n * 9000))).unwrap();
    }
    tree.insert("/var/sparse", Node::file(striped(9))).unwrap();
    tree
}

#[test]
fn three_changed_files_change_few_blocks_and_move_nothing() {
    let mut lab = Lab::new();
    for words in ["", "profile=ext3", "profile=modern", "cluster-size=8k", "block-size=1k ^flex_bg"]
    {
        let mut tree = system();
        let (old, _) = lab.build(&tree, &options(&format!("{words} size=72M")));
        tree.insert("/usr/share/added", Node::file(Rng(2).bytes(5000))).unwrap();
        let mut longer = Rng(3).bytes(9000);
        tree.insert("/usr/lib/1/lib.so", Node::file(longer.repeat(2))).unwrap();
        tree.remove("/usr/share/page-77").unwrap();
        let (new, anew) = rebuild(&mut lab, &old, &tree, "");
        let changed = changed_blocks(&old, &new);
        assert!(!anew && changed <= 32, "{words}: {changed}");

        let kept = ["/usr/lib/39/lib.so", "/var/sparse", "/usr/share/page-999", "/lost+found"];
        assert_eq!(locations(&new, &kept), locations(&old, &kept), "{words}");
        let [before, after] = [&old, &new].map(|image| locations(image, &["/usr/lib/1/lib.so"]));
        assert!(before[0].0 == after[0].0 && after[0].1.starts_with(&before[0].1), "{words}");
        assert_same_on_itself(&new, &tree, None, words);

        // A file that shrinks gives the rest of its blocks back.
        longer.truncate(10);
        tree.insert("/usr/lib/39/lib.so", Node::file(longer)).unwrap();
        let (newer, _) = rebuild(&mut lab, &new, &tree, "");
        let free = [&new, &newer].map(|image| Superblock::of(image).number("Free blocks"));
        assert!(free[1] > free[0] + 80, "{words}: {free:?}");
        lab.expect(newer, listing(&tree));
    }
    lab.judge();
}

#[test]
fn a_directory_changes_only_in_the_blocks_that_gain_or_lose_a_name() {
    let name = |n: usize| format!("/d/{n:060}");
    let mut lab = Lab::new();
    for words in ["", "^dir_index"] {
        // With 1 KiB blocks, the htree has interior nodes.
        let mut tree = tree_of((0..2000).map(|n| (name(n), Node::file(""))));
        let (mut old, _) =
            lab.build(&tree, &options(&format!("block-size=1k inodes=9000 {words}")));
        // A new leaf changes itself, the leaf that it was split from, their parent, and if that
        // splits too, a new node and the root.
        for (added, removed, most) in [(0..0, 7..8, 1), (7..8, 0..0, 1), (2000..2001, 0..0, 5)] {
            added.for_each(|n| tree.insert(name(n), Node::file("")).unwrap());
            removed.for_each(|n| tree.remove(name(n)).unwrap());
            let (new, _) = rebuild(&mut lab, &old, &tree, "");
            let bytes = [&old, &new].map(|image| std::fs::read(image).unwrap());
            let differs = |&&(_, block): &&(u64, u64)| {
                let at = usize::try_from(block).unwrap() * 1024;
                bytes[0][at..at + 1024] != bytes[1][at..at + 1024]
            };
            let changed = locations(&new, &["/d"])[0].1.iter().filter(differs).count();
            assert!((1..=most).contains(&changed), "{words}: {changed}");
            old = new;
        }
        lab.expect(old, listing(&tree));
    }
    lab.judge();
}

#[test]
fn an_htree_grows_level_by_level_and_shrinks_again() {
    let name = |n: usize| format!("/d/{n:0250}");
    let mut lab = Lab::new();
    let mut tree = tree_of([("/d", Node::directory()), ("/f", Node::file(""))]);
    let words = "block-size=1k size=32M large_dir ^has_journal hash=legacy";
    let (mut image, _) = lab.build(&tree, &options(words));
    let (mut count, mut levels) = (0, Vec::new());
    for next in [3, 4, 200, 370, 9000, 48_000] {
        (count..next).for_each(|n| tree.hard_link("/f", name(n)).unwrap());
        (image, count) = (rebuild(&mut lab, &image, &tree, "").0, next);
        judge::fsck(&image);
        let dump = debugfs(&image, "htree /d");
        let found = dump.split_once("Indirect levels: ").map(|(_, rest)| rest.as_bytes()[0] - b'0');
        levels.push(found);
    }
    assert_eq!(levels, [None, Some(0), Some(0), Some(1), Some(1), Some(2)]);
    assert_same_on_itself(&image, &tree, None, words);
    (1..count).for_each(|n| tree.remove(name(n)).unwrap());
    let (image, _) = rebuild(&mut lab, &image, &tree, "");
    assert_eq!(locations(&image, &["/d"])[0].1.len(), 1);
    lab.expect(image, listing(&tree));
    lab.judge();
}

#[test]
fn nothing_of_a_removed_file_survives() {
    let mut lab = Lab::new();
    for words in ["", "inline_data,ea_inode", "cluster-size=16k", "profile=ext2 block-size=1k"] {
        let mut tree = system();
        let secret =
            |times| Node::file("SECRET".repeat(times)).with_xattr("user.a", "SECRET".repeat(90));
        let paths = ["/usr/share/SECRET", "/SECRET", "/var/SECRET/SECRET", "/usr/lib/1/SECRET"];
        paths
            .iter()
            .zip([1, 9, 900, 90_000])
            .for_each(|(path, n)| tree.insert(path, secret(n)).unwrap());
        tree.insert("/link", Node::symlink("SECRET".repeat(20))).unwrap();
        tree.insert("/shortened", secret(3000)).unwrap();
        let (old, _) = lab.build(&tree, &options(words));
        tree.remove_matching(&ext4img::Pattern::path("{SECRET,link}").unwrap()).unwrap();
        tree.insert("/shortened", Node::file("x".repeat(200))).unwrap();
        let (new, _) = rebuild(&mut lab, &old, &tree, "");
        let found = [old, new].map(|image| holds(&image, "SECRET"));
        assert_eq!(found, [true, false], "{words}");
    }
}

fn holds(image: &Path, text: &str) -> bool {
    judge::tool("grep").args(["-qaF", text]).arg(image).status().unwrap().success()
}

#[test]
fn hard_links_and_shared_xattrs_stay_with_the_file_that_is_unchanged() {
    let mut lab = Lab::new();
    let labelled = |label: u8| Node::file("x").with_xattr("user.label", [label; 300]);
    let mut tree = tree_of((0..1100).map(|n| (format!("/m/{n}"), labelled(1))));
    tree.insert("/z", Node::file(Rng(1).bytes(9000))).unwrap();
    tree.hard_link("/z", "/a").unwrap();
    let (old, _) = lab.build(&tree, &options(""));
    tree.insert("/a", Node::file("another")).unwrap();
    tree.insert("/m/0", labelled(2)).unwrap();
    tree.insert("/b", labelled(1)).unwrap();
    let (new, _) = rebuild(&mut lab, &old, &tree, "");
    assert_eq!(locations(&new, &["/z"]), locations(&old, &["/z"]));
    assert!(changed_blocks(&old, &new) <= 13, "{}", changed_blocks(&old, &new));
    lab.expect(new, listing(&tree));
    lab.judge();
}

#[test]
fn an_option_overrides_the_base_and_only_another_geometry_is_laid_out_anew() {
    let mut lab = Lab::new();
    let tree = system();
    let (old, _) = lab.build(&tree, &options("size=64M label=old journal-size=6M errors=panic"));
    let uuid = "11111111-52d3-4c4e-9a57-3f1c2d8e7b90";
    for (words, anew, field, value) in [
        ("label=new", false, "Filesystem volume name", "new"),
        (&format!("uuid={uuid}"), false, "Filesystem UUID", uuid),
        (&format!("hash-seed={uuid} hash=tea"), false, "Directory Hash Seed", uuid),
        ("reserved-percent=0", false, "Reserved block count", "0"),
        ("journal-size=8M", false, "Total journal size", "8M"),
        ("^metadata_csum,^dir_index,quota,orphan_file", false, "Total journal size", "6144k"),
        ("^has_journal,inline_data", false, "Filesystem volume name", "old"),
        ("grow-to=4T", false, "Reserved GDT blocks", "511"),
        ("inodes=8192", true, "Inode count", "8192"),
        ("inode-size=512", true, "Inode count", "4096"),
        ("block-size=1k", true, "Block size", "1024"),
        ("^flex_bg", true, "Total journal size", "6144k"),
    ] {
        let (new, found) = rebuild(&mut lab, &old, &tree, words);
        let [before, after] = [&old, &new].map(|image| Superblock::of(image));
        assert_eq!((found, after.field(field)), (anew, value), "{words}");
        for kept in ["Filesystem UUID", "Errors behavior", "Filesystem created"] {
            assert!(kept == field || before.field(kept) == after.field(kept), "{words}: {kept}");
        }
        let last = ["/usr/lib/9/lib.so"];
        assert!(anew || locations(&new, &last) == locations(&old, &last), "{words}");
        judge::fsck(&new);
        assert_same_on_itself(&new, &tree, None, words);
    }
}

#[test]
fn the_command_takes_a_base_for_build_and_plan() {
    let lab = Lab::new();
    lab.sh("mkdir d; seq 99999 > d/z
        SOURCE_DATE_EPOCH=1500000000 ext4img build d -o old.img --size 20M -L old -U random -b 2k
        SOURCE_DATE_EPOCH=1500000000 ext4img build d -o same.img --base old.img; cmp old.img same.img
        echo 1 > d/a; cp old.img new.img; ext4img build d -o new.img --base new.img --strict").ok();
    assert_eq!(locations(&lab.path("new.img"), &["/z"]), locations(&lab.path("old.img"), &["/z"]));
    let planned = lab.ext4img("plan d --base old.img --json").json();
    let built = lab.ext4img("inspect new.img --json").json();
    for key in ["uuid", "label", "size_bytes", "free_blocks", "block_size"] {
        assert_eq!(planned[key], built[key], "{key}");
    }
    // A profile gives the features and the geometry, and the base the rest.
    let other = lab.ext4img("plan d --base old.img --profile ext2 --json").json();
    assert_eq!(other["warnings"][0]["kind"], "laid_out_anew");
    assert!(["uuid", "label", "size_bytes"].iter().all(|&key| other[key] == built[key]), "{other}");
    let roomy = lab.ext4img("plan d --base old.img --free 50M --json").json();
    assert!((50 * MIB..51 * MIB).contains(&roomy["available_bytes"].as_u64().unwrap()), "{roomy}");
    lab.ext4img("plan d --base old.img -b 4k --strict").fails(1, &["laid out anew"]);
    lab.ext4img("plan d --base d/z").fails(1, &["d/z: not an ext2"]);
    lab.ext4img("build d --base old.img -o x --bmap old.img").fails(2, &["an input too"]);
}
