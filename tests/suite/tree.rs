//! The tree as a library user sees it.

use crate::support::*;
use ext4img::{Content, HOLE_SIZE, Node, Tree};

fn paths(tree: &Tree) -> Vec<String> {
    tree.entries().map(|entry| String::from_utf8(entry.path).unwrap()).collect()
}

#[test]
fn paths_resolve_inside_the_tree() {
    let tree = tree_of([
        ("lib", Node::symlink("usr/lib")),
        ("/usr/out", Node::symlink("../../../etc")),
        ("./lib//x", Node::file("")),
        ("usr/out/passwd", Node::file("")),
        ("../up", Node::file("")),
    ]);
    assert_eq!(
        paths(&tree),
        ["/", "/etc", "/etc/passwd", "/lib", "/up", "/usr", "/usr/lib", "/usr/lib/x", "/usr/out"]
    );
}

#[test]
fn replacing_one_name_leaves_its_hard_links() {
    let mut tree = tree_of([("/a", Node::file("old")), ("/d/kept", Node::file(""))]);
    tree.hard_link("/a", "/b").unwrap();
    tree.insert("/a", Node::file("new").with_mode(0o600)).unwrap();
    tree.insert("/d", Node::directory().with_mode(0o700)).unwrap();
    let modes = ["/a", "/b", "/d", "/d/kept"].map(|path| tree.get(path).unwrap().attributes.mode);
    assert_eq!(modes, [0o600, 0o644, 0o700, 0o644]);
    tree.remove("/d").unwrap();
    assert_eq!(paths(&tree), ["/", "/a", "/b"]);
}

#[test]
fn impossible_paths_are_errors_that_change_nothing() {
    let mut tree = tree_of([("/file", Node::file("")), ("/loop", Node::symlink("loop"))]);
    let before = paths(&tree);
    let errors = [
        (tree.insert("/file/x", Node::file("")), "/file/x: its parent `file` is not a directory"),
        (tree.insert("/loop/x", Node::file("")), "40 symlinks"),
        (tree.insert("/", Node::file("")), "the root must stay a directory"),
        (tree.insert("/a\0b", Node::file("")), "zero byte"),
        (tree.insert("/d".repeat(4097), Node::file("")), "4096 directories deep"),
        (tree.hard_link("/missing", "/x"), "/missing: there is no such entry"),
        (tree.hard_link("/", "/x"), "cannot have hard links"),
        (tree.remove("/"), "the root must stay"),
    ];
    errors
        .into_iter()
        .for_each(|(result, message)| assert_mentions(result.unwrap_err(), &[message]));
    assert_eq!(paths(&tree), before);
}

#[test]
fn holes_are_aligned_runs_of_zeros() {
    const H: u64 = HOLE_SIZE;
    type Case = (u64, &'static [u64], &'static [(u64, u64)]);
    let cases: [Case; 6] = [
        (H - 1, &[], &[(0, H - 1)]),
        (H, &[], &[]),
        (3 * H, &[H - 1, 2 * H], &[(0, H), (2 * H, 3 * H)]),
        (3 * H, &[H + 5000, 2 * H + 70], &[(H, 3 * H)]),
        (H + 9, &[0], &[(0, H)]),
        (H + 9, &[H + 8], &[(H, H + 9)]),
    ];
    for (len, ones, expected) in cases {
        let whole: Vec<u8> = (0..len).map(|at| ones.contains(&at).into()).collect();
        let pieces =
            Content::sparse(len, ones.iter().map(|&at| (at, Content::from(&[1])))).unwrap();
        for content in [Content::from(whole), pieces] {
            let ranges: Vec<_> =
                content.data_ranges().map(|range| (range.start, range.end)).collect();
            assert_eq!(ranges, expected, "{len} bytes with data at {ones:?}");
        }
    }
    assert!(Content::sparse(4, [(0, "abc".into()), (2, "d".into())]).is_err());
    assert!(Content::sparse(4, [(u64::MAX, "abc".into())]).is_err());
}
