//! Trees and their content, against tables of cases and against simple models.

use ext4img::{Content, Flag, Flags, HOLE_SIZE, Kind, Node, Tree, Xattrs};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use std::collections::BTreeMap;

fn fit(number: u64) -> usize {
    number.try_into().unwrap()
}

fn tree_of<const N: usize>(entries: [(&str, Node); N]) -> Tree {
    let mut tree = Tree::new();
    entries.into_iter().for_each(|(path, node)| tree.insert(path, node).unwrap());
    tree
}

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
    for (result, expected) in errors {
        let message = result.unwrap_err().to_string();
        assert!(message.contains(expected), "`{expected}` is not in: {message}");
    }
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
        let whole: Vec<u8> = (0..len).map(|at| u8::from(ones.contains(&at))).collect();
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

#[test]
fn an_overlay_merges_directories_and_replaces_the_rest() {
    let mut lower = tree_of([
        ("/etc", Node::directory().with_mode(0o750)),
        ("/etc/kept", Node::file("")),
        ("/gone/below", Node::file("")),
        ("/lib", Node::symlink("usr/lib")),
        ("/usr/lib", Node::directory().with_mode(0o711)),
        ("/var", Node::directory()),
    ]);
    let mut upper = tree_of([
        ("/etc/new", Node::file("")),
        ("/gone", Node::file("")),
        ("/lib", Node::directory().with_mode(0o700)),
        ("/var", Node::directory().with_mode(0o700)),
    ]);
    upper.hard_link("/etc/new", "/lib/linked").unwrap();
    lower.overlay(upper).unwrap();
    assert_eq!(
        paths(&lower).join(" "),
        "/ /etc /etc/kept /etc/new /gone /lib /usr /usr/lib /usr/lib/linked /var"
    );
    // The first is only implied above, and the second is reached through a symlink.
    let modes = ["/etc", "/usr/lib", "/var"].map(|path| lower.get(path).unwrap().attributes.mode);
    assert_eq!(modes, [0o750, 0o711, 0o700]);
    assert!(std::ptr::eq(lower.get("/etc/new").unwrap(), lower.get("/usr/lib/linked").unwrap()));
}

#[test]
fn each_flag_has_a_bit_of_its_own() {
    for &flag in Flag::ALL {
        let mut flags = Flags::default();
        flags.set(flag, true);
        assert_eq!(flags.iter().collect::<Vec<_>>(), [flag]);
        flags.set(flag, false);
        assert_eq!(flags, Flags::default());
    }
}

#[test]
fn a_failing_reader_is_the_source_of_the_error() {
    let failing = |_: &mut [u8], _| Err(std::io::Error::other("the disc is scratched"));
    let error = Content::from_reader(HOLE_SIZE, failing).unwrap_err();
    assert_eq!(std::error::Error::source(&error).unwrap().to_string(), "the disc is scratched");
}

/// The ranges of data that the documented rule gives, found the slow way.
fn data_by_the_rule(bytes: &[u8]) -> Vec<std::ops::Range<u64>> {
    let mut ranges: Vec<std::ops::Range<u64>> = Vec::new();
    for (start, run) in (0..).step_by(fit(HOLE_SIZE)).zip(bytes.chunks(fit(HOLE_SIZE))) {
        let is_hole = bytes.len() as u64 >= HOLE_SIZE && run.iter().all(|&byte| byte == 0);
        match ranges.last_mut() {
            _ if is_hole => {}
            Some(last) if last.end == start => last.end += run.len() as u64,
            _ => ranges.push(start..start + run.len() as u64),
        }
    }
    ranges
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 64,
        rng_seed: RngSeed::Fixed(0xEF53),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    /// The model maps each path, as a list of names, to whether it is a directory.
    #[test]
    fn inserting_and_removing_agree_with_a_map_of_paths(
        steps in vec((vec(prop::sample::select(["a", "b", "a.b"].as_slice()), 1..4), 0..3), 1..40),
    ) {
        let (mut tree, mut model) = (Tree::new(), BTreeMap::from([(Vec::new(), true)]));
        for (names, action) in steps {
            let parents: Vec<_> = (0..names.len()).map(|len| names[..len].to_vec()).collect();
            let blocked = parents.iter().any(|parent| model.get(parent) == Some(&false));
            let (result, allowed) = match action {
                0 => (tree.insert(names.join("/"), Node::directory()), !blocked),
                1 => (tree.insert(names.join("/"), Node::new(Kind::Fifo)), !blocked),
                _ => (tree.remove(names.join("/")), model.contains_key(&names)),
            };
            prop_assert_eq!(result.is_ok(), allowed);
            if allowed && action != 0 {
                model.retain(|path, _| !path.starts_with(&names));
            }
            if allowed && action != 2 {
                model.extend(parents.into_iter().map(|parent| (parent, true)));
                model.insert(names, action == 0);
            }
        }
        let listed = tree.entries().map(|entry| (entry.path, entry.node.is_directory()));
        let expected = model.iter().map(|(names, &dir)| (format!("/{}", names.join("/")).into(), dir));
        prop_assert_eq!(listed.collect::<Vec<_>>(), expected.collect::<Vec<_>>());
    }

    #[test]
    fn holes_and_bytes_do_not_depend_on_where_content_comes_from(
        len in 1..5 * HOLE_SIZE,
        marks in prop::collection::btree_set(0..5 * HOLE_SIZE, 0..4),
        offset in 0..5 * HOLE_SIZE,
    ) {
        let bytes: Vec<u8> = (0..len).map(|at| u8::from(marks.contains(&at))).collect();
        let own = bytes.clone();
        let reader = move |buf: &mut [u8], at: u64| {
            buf.copy_from_slice(&own[fit(at)..][..buf.len()]);
            Ok(())
        };
        let pieces = marks.range(..len).map(|&at| (at, Content::from(&[1])));
        let forms = [
            Content::from(bytes.as_slice()),
            Content::sparse(len, pieces).unwrap(),
            Content::from_reader(len, reader).unwrap(),
        ];
        let mut expected = bytes.get(fit(offset)..).unwrap_or_default().to_vec();
        expected.resize(fit(2 * HOLE_SIZE), 0);
        for content in forms {
            prop_assert_eq!(content.data_ranges().collect::<Vec<_>>(), data_by_the_rule(&bytes));
            let mut read = vec![0xAA; expected.len()];
            content.read_at(offset, &mut read).unwrap();
            prop_assert!(read == expected);
        }
    }

    #[test]
    fn attributes_agree_with_a_sorted_map(steps in vec(("[ab]{1,3}", any::<Option<u8>>()), 0..30)) {
        let (mut xattrs, mut model) = (Xattrs::default(), BTreeMap::new());
        for (name, value) in steps {
            match value {
                Some(value) => xattrs.set(&name, [value]),
                None => xattrs.remove(&name),
            }
            model.insert(name, value.map(|value| [value]));
        }
        let expected = model.iter().filter_map(|(name, value)| Some((name.as_bytes(), &value.as_ref()?[..])));
        prop_assert!(xattrs.iter().eq(expected));
    }
}
