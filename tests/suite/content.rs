//! The shapes that content takes on disk: extent trees, block maps, indexes and xattr blocks.

use crate::support::*;
use ext4img::{Allocation, Content, Feature, Kind, Node, Timestamp, Tree};
use judge::{Job, Kernel};

fn names(count: usize, len: usize) -> impl Iterator<Item = String> {
    (0..count).map(move |n| format!("/d/{n:0len$}"))
}

/// A directory of many names for few inodes.
fn linked(names: impl Iterator<Item = String>) -> Tree {
    let mut tree = Tree::new();
    for (n, name) in names.enumerate() {
        let target = format!("/targets/{}", n / 60_000);
        if tree.get(&target).is_none() {
            tree.insert(&target, Node::file("")).unwrap();
        }
        tree.hard_link(target, name).unwrap();
    }
    tree
}

#[test]
fn extent_trees_grow_at_the_right_counts() {
    // A block of 1 KiB holds 84 entries, and the inode 4.
    let counts = [(4, 0), (5, 1), (84, 1), (85, 1), (336, 1), (337, 2)];
    let tree = tree_of(counts.map(|(count, _)| (format!("/{count}"), Node::file(striped(count)))));
    let mut lab = Lab::new();
    let (image, _) = lab.add(&tree, "block-size=1k size=128M");
    lab.judge();
    for (count, depth) in counts {
        let root = debugfs(&image, &format!("extents /{count}"));
        assert!(
            root.lines().nth(1).unwrap().starts_with(&format!(" 0/ {depth}")),
            "{count}: {root}"
        );
    }
}

#[test]
fn an_extent_tree_of_three_levels() {
    // Small groups with a backup in each cut a long file into more than 4 * 84 * 84 extents.
    let content =
        Content::sparse(7 * GIB, [(0, "first".into()), (7 * GIB - 4, "last".into())]).unwrap();
    let tree = tree_of([("/long", Node::file(content).with_allocation(Allocation::Unwritten))]);
    let mut lab = Lab::new();
    let (image, _) = lab.add(
        &tree,
        "block-size=1k blocks-per-group=256 ^flex_bg,^resize_inode,meta_bg journal-size=1M",
    );
    lab.judge();
    assert!(debugfs(&image, "extents /long").lines().nth(1).unwrap().starts_with(" 0/ 3"));
}

#[test]
fn block_maps_have_data_and_holes_at_every_level() {
    let firsts =
        [0, 12, 12 + 256, 12 + 256 + 256 * 256, 12 + 256 + 256 * 256 + 256 * 256 * 256 - 1];
    let file = |block: u64| {
        Node::file(Content::sparse((block + 1) * KIB, [(block * KIB, "data".into())]).unwrap())
    };
    let mut tree = tree_of(firsts.map(|block| (format!("/{block}"), file(block))));
    tree.insert("/solid", Node::file(Rng(1).bytes(700_000))).unwrap();
    let mut lab = Lab::new();
    let (image, _) = lab.add(&tree, "profile=ext2 block-size=1k");
    lab.judge();
    assert_mentions(debugfs(&image, "stat /65804"), &["(TIND)", "(DIND)", "(IND)"]);
}

#[test]
fn directories_are_indexed_from_their_second_block() {
    // A block of 1 KiB holds 82 names of 4 bytes beside the dots, and 3 of 255. The root of an index
    // lists 123 blocks, and the blocks below it 126 each.
    let cases = [
        (82, 4, None),
        (83, 4, Some(0)),
        (369, 255, Some(0)),
        (370, 255, Some(1)),
        (46_495, 255, Some(2)),
    ];
    let mut lab = Lab::new();
    for (count, len, levels) in cases {
        let words = if levels == Some(2) { "block-size=1k large_dir" } else { "block-size=1k" };
        let (image, _) = lab.add(&linked(names(count, len)), words);
        let script = format!("debugfs -R 'htree_dump /d' {} 2>&1 | head", image.display());
        let expected = match levels {
            Some(levels) => format!("Indirect levels: {levels}\n"),
            None => "Not a hash-indexed directory".into(),
        };
        assert_mentions(lab.sh(&script).stdout, &[&expected]);
    }
    lab.judge();
    let error = ext4img::plan(&linked(names(46_495, 255)), &options("block-size=1k")).unwrap_err();
    assert_mentions(error, &["/d: ", "add large_dir to Options::features"]);
}

#[test]
fn every_hash_agrees_with_debugfs() {
    let seed = "0b6fe4a1-52d3-4c4e-9a57-3f1c2d8e7b90";
    let names: Vec<_> = (1..=120).map(|n| "é".repeat(n / 2) + &"x".repeat(n)).collect();
    let tree = tree_of(names.iter().map(|name| (format!("/d/{name}"), Node::new(Kind::Fifo))));
    let mut lab = Lab::new();
    for (number, hash) in ["legacy", "half_md4", "tea"].into_iter().enumerate() {
        for unsigned in [false, true] {
            let words =
                format!("block-size=1k hash={hash} unsigned-hash={unsigned} hash-seed={seed}");
            let (image, _) = lab.add(&tree, &words);
            let version = number + 3 * usize::from(unsigned);
            let requests: String = names
                .iter()
                .map(|name| format!("dx_hash -h {version} -s {seed} {name}\n"))
                .collect();
            lab.write("requests", requests);
            let hashes = lab.sh("debugfs -f requests").ok().stdout;
            let dump = debugfs(&image, "htree_dump /d");
            let listed = dump
                .lines()
                .filter_map(|line| line.strip_prefix("Entry #")?.split("Hash 0x").nth(1));
            let listed: Vec<_> = listed
                .map(|rest| u32::from_str_radix(&rest[..8], 16).unwrap())
                .filter(|&h| h != 0)
                .collect();
            assert!(listed.len() > 10, "{dump}");
            listed.iter().for_each(|hash| assert_mentions(&hashes, &[&format!("is {hash:#x} ")]));
        }
    }
    lab.judge();
}

#[test]
fn names_of_one_hash_may_span_leaves() {
    // TEA ignores flipping the top bits of two key words at once, so these names have one hash.
    let colliding = (0..256).map(|flips: u32| {
        let word = |n: u32| [b'a' | u8::from(flips >> (n / 2) & 1 == 1) << 7, b'b', b'c', b'd'];
        (0..16).flat_map(word).collect()
    });
    let names = colliding.chain((0..300).map(|n| format!("{n:064}").into_bytes()));
    let tree =
        tree_of(names.map(|name: Vec<u8>| ([b"/d/", &name[..]].concat(), Node::new(Kind::Fifo))));
    let mut lab = Lab::new();
    let (image, _) = lab.add(&tree, "block-size=1k hash=tea unsigned-hash=true");
    lab.judge();
    assert!(debugfs(&image, "htree_dump /d").matches("(**)").count() >= 18);
}

#[test]
fn a_directory_may_have_more_subdirectories_than_links() {
    let tree = tree_of(names(64_999, 5).map(|name| (name, Node::directory())));
    let mut lab = Lab::new();
    let (image, _) = lab.add(&tree, "inline_data");
    lab.judge();
    assert_mentions(debugfs(&image, "stat /d"), &["Links: 1 "]);
    assert_mentions(
        ext4img::plan(&tree, &options("^dir_nlink")).unwrap_err(),
        &["/d: ", "add dir_nlink to Options::features"],
    );
}

#[test]
fn equal_xattrs_share_blocks() {
    let labelled = |name| (name, Node::file("").with_xattr("user.long", [7; 2000]));
    let (plain, labelled) = (
        tree_of(names(2049, 4).map(|n| (n, Node::file("")))),
        tree_of(names(2049, 4).map(labelled)),
    );
    let mut lab = Lab::new();
    let used = [&plain, &labelled].map(|tree| lab.add(tree, "size=64M").1.used_bytes);
    lab.judge();
    assert_eq!(used[1] - used[0], 3 * 4096, "a block serves 1024 inodes");
}

#[test]
fn inline_data_takes_no_blocks() {
    let tree = tree_of([
        ("/d/file", Node::file(vec![7; 128])),
        ("/d/link", Node::symlink("t".repeat(128))),
    ]);
    let mut lab = Lab::new();
    let used = [&Tree::new(), &tree].map(|tree| lab.add(tree, "size=16M inline_data").1.used_bytes);
    lab.judge();
    assert_eq!(used[0], used[1]);
}

#[test]
fn files_of_terabytes_and_the_longest_file() {
    let file = |len: u64| {
        tree_of([("/f", Node::file(Content::sparse(len, [(len - 3, "end".into())]).unwrap()))])
    };
    let mut lab = Lab::new();
    for (words, max) in [
        ("", 17_592_186_040_320),
        ("^huge_file", 2_199_023_251_456),
        ("profile=ext2", 2_196_873_658_368),
    ] {
        lab.add(&file(max), words);
        assert_mentions(
            ext4img::plan(&file(max + 1), &options(words)).unwrap_err(),
            &["/f: ", &format!("hold {max};")],
        );
    }
    lab.judge();
}

#[test]
fn zeros_may_be_holes_data_or_unwritten_space() {
    let file = |allocation| Node::file(Content::zeros(200 * MIB)).with_allocation(allocation);
    let kinds = [
        ("/sparse", Allocation::Sparse),
        ("/dense", Allocation::Dense),
        ("/unwritten", Allocation::Unwritten),
    ];
    let mut lab = Lab::new();
    let (image, _) =
        lab.add(&tree_of(kinds.map(|(path, allocation)| (path, file(allocation)))), "");
    lab.judge();
    let script = "cd $MNT; stat -c %b sparse dense unwritten
        for f in dense unwritten; do filefrag -v $f | grep -q ' unwritten,\\?\\(eof\\)\\?$' && echo yes || echo no; done
        mkswap dense >/dev/null; swapon dense; swapoff dense";
    let seen = Kernel::Qemu.run(&[Job::new(image, script)]);
    assert_eq!(seen, ["0\n409600\n409600\nno\nyes\n"]);
}

#[test]
fn small_inodes_lose_nanoseconds_and_nothing_else() {
    let file =
        |nanoseconds| tree_of([("/f", Node::file("x").with_mtime(Timestamp::new(5, nanoseconds)))]);
    let mut lab = Lab::new();
    let (image, summary) = lab.build(&file(123), &options("inode-size=128"));
    lab.expect(image, listing(&file(0)));
    lab.judge();
    assert!(!summary.features.has(Feature::ExtraIsize));
}

#[test]
fn an_independent_reader_agrees() {
    for words in ["", "profile=ext2 block-size=1k", "profile=readonly"] {
        let options = options(words);
        let tree = awkward(&options);
        let image = ext4img::plan(&tree, &options).unwrap().to_vec().unwrap();
        let fs = ext4_view::Ext4::load(Box::new(image)).unwrap();
        // ext4-view 1.0 refuses times whose stored second is negative, and missing indirect blocks.
        let skipped: &[&[u8]] =
            if words.contains("ext2") { &[b"/times", b"/sparse"] } else { &[b"/times"] };
        let mut compared = 0;
        for entry in
            tree.entries().filter(|entry| !skipped.iter().any(|s| entry.path.starts_with(s)))
        {
            if let Kind::File(content) = &entry.node.kind
                && content.len() < 8 * MIB
            {
                let mut bytes = vec![0; content.len().try_into().unwrap()];
                content.read_at(0, &mut bytes).unwrap();
                assert!(
                    fs.read(entry.path.as_slice()).unwrap() == bytes,
                    "{}",
                    entry.path.escape_ascii()
                );
                compared += 1;
            }
        }
        assert!(compared >= 10, "{words}: only {compared} files were compared");
    }
}
