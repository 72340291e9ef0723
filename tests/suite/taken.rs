//! Images in which paths keep inode numbers and blocks that they already had.

use crate::support::*;
use ext4img::{Feature, Node, Taken, Tree, WriteOptions};
use judge::Kernel;
use std::ops::Range;
use std::path::{Path, PathBuf};

/// Writes an image over a file full of other bytes, to be judged against its tree.
fn add(lab: &mut Lab, name: &str, tree: &Tree, words: &str, taken: &Taken) -> PathBuf {
    let layout = ext4img::plan_around(tree, &options(words), taken)
        .unwrap_or_else(|error| panic!("{words}: {error}"));
    lab.write(name, vec![0xAA; layout.summary().size_bytes.try_into().unwrap()]);
    let mut write = WriteOptions::default();
    write.sync = false;
    layout.write_in_place(lab.path(name), &write).unwrap();
    let case = lab.expect(name, listing(tree));
    case.name = words.into();
    if layout.summary().features.has(Feature::Quota) {
        case.kernel = Kernel::Qemu;
    }
    lab.path(name)
}

/// What debugfs says of a path: its inode number, its runs of data, and the blocks that map them.
fn location(image: &Path, path: &str) -> (u32, Vec<Range<u64>>, Vec<u64>) {
    let stat = debugfs(image, &format!("stat {path}"));
    let number = stat.split_whitespace().nth(1).unwrap().parse().unwrap();
    let (_, list) = stat.split_once("\nEXTENTS:\n").or(stat.split_once("\nBLOCKS:\n")).unwrap();
    let (mut data, mut map) = (Vec::new(), Vec::new());
    // An item is `(0-2):40-42` or `(3):50` for data, and `(ETB0):43` or `(IND):43` for the map.
    for (what, blocks) in
        list.lines().next().unwrap().split(", ").flat_map(|item| item.split_once(':'))
    {
        let (first, last) = blocks.split_once('-').unwrap_or((blocks, blocks));
        let [first, last] = [first, last].map(|block| block.parse::<u64>().unwrap());
        match what.as_bytes()[1] {
            b'0'..=b'9' => data.push(first..last + 1),
            _ => map.push(first),
        }
    }
    (number, data, map)
}

#[test]
fn inode_numbers_may_leave_gaps_and_whole_groups_unused() {
    let mut lab = Lab::new();
    let cases = [
        "",
        "lazy-inode-tables=true",
        "^metadata_csum,uninit_bg,^flex_bg",
        "^metadata_csum,^extent,^64bit,^flex_bg inode-size=128",
        "quota,project,orphan_file,ea_inode,inline_data",
    ];
    for (case, words) in cases.into_iter().enumerate() {
        // Six groups of 1024 inodes, of which groups 1, 3 and 4 get none.
        let words = format!("block-size=1k size=48M inodes=6144 {words}");
        let mut tree = awkward(&options(&words));
        tree.insert("/far/file", Node::file("x").with_owner(77, 77)).unwrap();
        let pins = [
            ("/hard/a", 11),
            ("/wide", 2049),
            ("/far", 2500),
            ("/lost+found", 1000),
            ("/far/file", 6144),
        ];
        let mut taken = Taken::default();
        pins.iter().for_each(|&(path, number)| taken.pin_inode(path, number));
        let image = add(&mut lab, &format!("{case}.img"), &tree, &words, &taken);
        for (path, number) in pins {
            assert_mentions(
                debugfs(&image, &format!("stat {path}")),
                &[&format!("Inode: {number} ")],
            );
        }
        if !words.contains("^extent") {
            let dump = judge::run(judge::tool("dumpe2fs").arg(&image));
            let groups: Vec<_> =
                dump.split("\nGroup ").filter(|text| text.contains("(Blocks")).collect();
            let is_unused = groups.iter().map(|group| group.contains("INODE_UNINIT"));
            assert_eq!(
                Vec::from_iter(is_unused),
                [false, true, false, true, true, false],
                "{words}"
            );
            assert_mentions(groups[2], &["1022 free inodes, 2 directories, 572 unused inodes"]);
        }
    }
    lab.judge();
}

#[test]
fn unchanged_files_keep_the_inodes_and_blocks_of_an_older_image() {
    let mut lab = Lab::new();
    let cases = ["", "block-size=1k ^flex_bg", "profile=ext3", "cluster-size=16k", "quota"];
    for (case, words) in cases.into_iter().enumerate() {
        // Under another hash seed, the same names may need another number of htree leaves.
        let words = format!("{words} size=48M hash-seed=11111111-52d3-4c4e-9a57-3f1c2d8e7b90");
        let mut tree = awkward(&options(&words));
        let (old, _) = lab.build(&tree, &options(&words));
        let kept = ["/sizes/300000", "/sparse/stripes", "/hard/a", "/wide", "/lost+found"];
        let mut taken = Taken::default();
        for path in kept {
            let (number, data, map) = location(&old, path);
            taken.pin_inode(path, number);
            taken.pin_blocks(path, &data, &map);
        }
        assert!(!location(&old, "/sparse/stripes").2.is_empty(), "{words}: no file has a map");
        for n in 0..30 {
            tree.insert(format!("/0-first/{n}"), Node::file(Rng(n).bytes(20_000))).unwrap();
            tree.insert(format!("/0-{n}"), Node::directory()).unwrap();
        }
        let new = add(&mut lab, &format!("new-{case}.img"), &tree, &words, &taken);
        let (fresh, _) = lab.build(&tree, &options(&words));
        assert_ne!(location(&fresh, kept[0]), location(&old, kept[0]), "{words}");
        for path in kept {
            assert_eq!(location(&new, path), location(&old, path), "{words}: {path}");
        }
    }
    lab.judge();
}

#[test]
fn inode_tables_and_the_journal_go_around_taken_blocks() {
    let mut lab = Lab::new();
    let tree = tree_of([("/f", Node::file(Rng(1).bytes(40 << 10)))]);
    // Where the first bitmaps would lie, where the journal would, and in groups that are otherwise
    // empty, out of order and up to the last block.
    let data = [3..13, 36_000..36_005, 3000..3010, 20_000..20_010, 49_147..49_152];
    for (case, words) in ["", "^flex_bg", "^extent,^64bit"].into_iter().enumerate() {
        let mut taken = Taken::default();
        taken.pin_blocks("/f", &data, &[30_000]);
        let words = format!("block-size=1k size=48M ^resize_inode {words}");
        let image = add(&mut lab, &format!("{case}.img"), &tree, &words, &taken);
        let (_, runs, map) = location(&image, "/f");
        assert!(runs.into_iter().flatten().eq(data.iter().cloned().flatten()), "{words}");
        assert_eq!(map, [30_000], "{words}");
    }
    lab.judge();
}
