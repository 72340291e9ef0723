//! The forms that directories and extended attributes take, on both sides of each limit.

use super::support::*;
use crate::Node;
use crate::ext::format::dirent;
use crate::ext::plan::inventory::directory::Form;
use crate::plan;
use crate::util::num::fit;

#[test]
fn a_directory_takes_the_smallest_form_that_holds_it() {
    // A name of 248 bytes takes 256, so three fit a leaf of 1 KiB with its checksum. The root of
    // the htree then lists up to 123 leaves, and an interior node 126.
    for (words, names, name_len, levels, blocks) in [
        ("inline_data", 4, 4, 0, 0),
        ("inline_data", 1, 248, 0, 1),
        ("", 3, 248, 0, 1),
        ("", 4, 248, 1, 1 + 2),
        ("^dir_index", 4, 248, 0, 2),
        ("", 3 * 123, 248, 1, 1 + 123),
        ("", 3 * 123 + 1, 248, 2, 1 + 124 + 1),
        ("", 3 * 126 + 1, 248, 2, 1 + 127 + 2),
    ] {
        let tree = tree_of((0..names).map(|n| (format!("/d/{n:0name_len$}"), Node::file(""))));
        let layout = plan(&tree, &options(&format!("block-size=1k {words}"))).unwrap();
        let directory = lookup(filesystem(&layout), "/d").1.directory().unwrap();
        let found = match &directory.form {
            Form::Indexed(htree) => htree.levels + 1,
            Form::Inline | Form::Linear => 0,
        };
        assert_eq!((found, directory.blocks()), (levels, blocks), "{words} {names}");
    }
}

#[test]
fn the_leaves_of_an_htree_are_full_and_in_order_of_hash() {
    let tree = tree_of((0..3000).map(|n| (format!("/d/{n:0len$}", len = n % 90), Node::file(""))));
    let layout = plan(&tree, &options("block-size=1k")).unwrap();
    let directory = lookup(filesystem(&layout), "/d").1.directory().unwrap();
    let Form::Indexed(htree) = &directory.form else { panic!("{:?}", directory.form) };
    let leaves: Vec<_> = (1..=fit::<usize, _>(directory.blocks()) - htree.nodes.len())
        .map(|leaf| directory.leaf(leaf))
        .collect();
    assert_eq!(leaves.concat().len(), 3000);
    assert!(leaves.concat().is_sorted_by_key(|entry| entry.hash));
    for pair in leaves.windows(2) {
        let used: usize = pair[0].iter().map(|entry| dirent::record_len(entry.name())).sum();
        let left = (1024 - dirent::TAIL_SIZE).checked_sub(used).unwrap();
        assert!(left < dirent::record_len(pair[1][0].name()));
    }
    assert!(htree.nodes.values().all(|children| children.is_sorted_by(|a, b| a.hash < b.hash)));
}

#[test]
fn an_xattr_goes_in_the_inode_then_in_a_shared_block_then_in_an_inode_of_its_own() {
    // An inode of 256 bytes has room for 88, a block for 4060, and this entry takes 20.
    for (len, blocks, value_inodes) in [(68, 0, 0), (69, 1, 0), (4040, 1, 0), (4041, 0, 1)] {
        let file = Node::file("").with_xattr("user.a", vec![1; len]);
        let tree = tree_of([("/a", file.clone()), ("/b", file)]);
        let layout = plan(&tree, &options("ea_inode")).unwrap();
        let store = &filesystem(&layout).inventory.xattrs;
        assert_eq!((store.blocks.len(), store.values.len()), (blocks, value_inodes), "{len}");
        assert!(store.blocks.iter().all(|block| block.references == 2));
        assert!(store.values.iter().all(|value| value.references == 2));
    }
}

#[test]
fn an_xattr_block_is_copied_after_1024_references() {
    let file = Node::file("").with_xattr("user.a", [1; 200]);
    let tree = tree_of((0..1030).map(|n| (format!("/{n}"), file.clone())));
    let layout = plan(&tree, &options("")).unwrap();
    let blocks = &filesystem(&layout).inventory.xattrs.blocks;
    assert_eq!(Vec::from_iter(blocks.iter().map(|block| block.references)), [1024, 6]);
}
