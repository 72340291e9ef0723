//! What the chosen features cannot hold is an error that names the path, the limit and the remedy.

use crate::support::*;
use ext4img::{Allocation, Content, Device, Flag, Kind, Node, Timestamp};

/// Each of these is a few lines that ask for more than 2 GiB of memory.
#[test]
fn great_lengths_and_counts_are_refused_within_2_gib_of_memory() {
    let lab = Lab::new();
    let files = |count: u32, keys: &str| -> String {
        (0..count).map(|n| format!("[[entry]]\npath = '/{n}'\ntype = 'file'\n{keys}\n")).collect()
    };
    let cases = [
        (
            "plan --profile ext3 --manifest",
            files(1000, "size = '1T'\nallocation = 'dense'"),
            "4194304",
        ),
        (
            "plan -b 64k -C 512M --manifest",
            files(9999, "size = '99T'\nallocation = 'unwritten'"),
            "4194304",
        ),
        ("plan -O verity --manifest", files(1, "size = '15T'\nverity = true"), "4 TiB"),
        (
            "fixture -o a",
            "[[entry]]\npath = '/{n}'\ntype = 'file'\nrepeat = 1000000".into(),
            "memory",
        ),
        ("fixture -o a", files(1, "size = '1G'\nseed = 1"), "memory"),
    ];
    for (command, text, limit) in cases {
        lab.write("m.toml", text);
        lab.sh(&format!("ulimit -v 2097152; ext4img {command} m.toml")).fails(1, &[limit]);
    }
}

#[test]
fn nothing_is_dropped_silently() {
    let file = || Node::file("x");
    let dated = |seconds| file().with_mtime(Timestamp::new(seconds, 0));
    let cases: Vec<(Node, &str, &[&str])> = vec![
        (
            Node::symlink("t".repeat(1400)),
            "block-size=1k",
            &[
                "link target is 1400 bytes, and 1 KiB blocks hold 1023; set Options::block_size to 2048",
            ],
        ),
        (Node::symlink("t".repeat(4096)), "block-size=8k", &["1 to 4095 bytes"]),
        (Node::symlink(""), "", &["1 to 4095 bytes"]),
        (dated(1 << 31), "inode-size=128", &["2038", "Options::inode_size to 256"]),
        (dated(15_032_385_536), "", &["2446", "Options::source_date_epoch"]),
        (dated(-(1 << 31) - 1), "", &["1901", "a later one"]),
        (
            file().with_xattr("user.big", [1; 5000]),
            "",
            &[
                "user.big",
                "add ea_inode to Options::features",
                "user.big to SourceOptions::drop_xattrs",
            ],
        ),
        (file().with_xattr("user.big", vec![1; 65_537]), "ea_inode", &["64 KiB"]),
        (file().with_xattr("user.a", ""), "^ext_attr", &["add ext_attr to Options::features"]),
        (
            file().with_xattr("btrfs.compression", "zstd"),
            "",
            &["btrfs.compression to SourceOptions::drop_xattrs"],
        ),
        (file().with_xattr("system.posix_acl_access", "u::rw"), "", &["binary form"]),
        (file().with_xattr("system.posix_acl_default", acl(1)), "", &["only a directory"]),
        (Node::symlink("t").with_xattr("user.a", ""), "", &["regular files and directories"]),
        (
            Node::new(Kind::CharDevice(Device { major: 4096, minor: 0 })),
            "",
            &["major number is 4096"],
        ),
        (file().with_owner(u32::MAX, 0), "", &["uid is 4294967295"]),
        (file().with_mode(0o100644), "", &["its mode is 33188"]),
        (
            Node::file(Content::zeros(2 * GIB)),
            "^large_file,^resize_inode",
            &["add large_file to Options::features"],
        ),
        (
            Node::file(Content::zeros(17 * GIB)),
            "profile=ext2 block-size=1k",
            &["add extent to Options::features"],
        ),
        (Node::file(Content::zeros(u64::MAX)), "", &["a larger Options::block_size"]),
        (file().with_project(1), "", &["add project to Options::features"]),
        (file().with_flag(Flag::Verity), "", &["add verity to Options::features"]),
        (
            file().with_allocation(Allocation::Unwritten),
            "profile=ext3",
            &["add extent to Options::features"],
        ),
        (Node::directory().with_flag(Flag::Casefold), "", &["add casefold to Options::features"]),
        (Node::symlink("t").with_flag(Flag::Immutable), "", &["immutable cannot be set"]),
    ];
    for (node, words, parts) in cases {
        let error = ext4img::plan(&tree_of([("/usr/lib/x", node)]), &options(words))
            .unwrap_err()
            .to_string();
        assert!(error.starts_with("/usr/lib/x: "), "{error}");
        assert_mentions(error, parts);
    }
}

#[test]
fn names_and_links_have_limits() {
    let refusal = |tree| ext4img::plan(&tree, &options("")).unwrap_err().to_string();
    let long = format!("/{}", "n".repeat(256));
    assert_mentions(
        refusal(tree_of([(&long, Node::file(""))])),
        &[&format!("{long}: the name is 256 bytes")],
    );
    assert_mentions(
        refusal(tree_of([("/lost+found", Node::file(""))])),
        &["/lost+found: ", "SourceOptions::exclude"],
    );
    assert_mentions(refusal(tree_of([("/\x1b[2J", Node::symlink(""))])), &["/\\u{1b}[2J: "]);
    let mut tree = tree_of([("/a", Node::file(""))]);
    (0..65_000).for_each(|n| tree.hard_link("/a", format!("/d/{n}")).unwrap());
    assert_mentions(refusal(tree), &["/a: it has 65001 names"]);
}
