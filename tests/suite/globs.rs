//! Globs in `--exclude` and in manifests, judged by bash.

use crate::support::*;
use ext4img::{Manifest, Node, Pattern, Source, SourceOptions, Tree};
use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

type Paths = BTreeSet<Vec<u8>>;

#[rustfmt::skip]
const LETTERS: [&[u8]; 18] = [
    b"a", b"a", b"a", b"b", b"b", b"B", b"1", b"2", b".c", b"-", b"]", b"*", b" ", b"{a}",
    "é".as_bytes(), "日".as_bytes(), b"\xe9", b"\\",
];
#[rustfmt::skip]
const PIECES: [&str; 38] = [
    "*", "*", "*", "*", "*", "?", "?", "a", "a", "b", "1", ".c", "é", "日", r"\*", r"\ ", r"\\", "[*]",
    "[ab]", "[!a]", "[^a-b]", "[é日]", "[!é]", "[]a]", "[a-]", r"[\]1]", "[[:alpha:]]",
    "[![:lower:]]", "[[:digit:][:upper:]]", "[[:punct:]]", "[[:space:]]", "{a,b}", "{,a}",
    "{?,{1,é}b}", "{1..2}", "{a..b}", "{a}", "{a/,b}a",
];

fn random_tree(rng: &mut Rng, dir: &std::path::Path, depth: u32) {
    std::fs::create_dir(dir).unwrap();
    let name = |rng: &mut Rng| -> Vec<u8> {
        (0..=rng.below(2)).flat_map(|_| rng.pick(&LETTERS)).copied().collect()
    };
    for name in (0..14 - 3 * depth).map(|_| name(rng)).collect::<Paths>() {
        let path = dir.join(OsStr::from_bytes(&name));
        match depth < 3 && rng.one_in(3) {
            true => random_tree(rng, &path, depth + 1),
            false => std::fs::write(path, "").unwrap(),
        }
    }
}

fn random_glob(rng: &mut Rng) -> String {
    let mut glob = rng.pick(&["", "", "./", "**/", "**/"]).to_owned();
    for depth in 0..=rng.below(3) / 2 + rng.below(2) {
        if depth > 0 {
            glob += rng.pick(&["/", "/", "/", "/**/", "//", "/./"]);
        }
        let name: String = (0..=rng.below(2)).map(|_| rng.pick(&PIECES)).collect();
        // At its end, bash's `**` also matches the directory before it.
        glob +=
            &name.replace("**", "*").replace("{,a}", if name.len() > 4 { "{,a}?" } else { "a" });
    }
    glob + rng.pick(&["", "", "", "/"])
}

/// What bash finds for each glob, from the directory `src`. Walking the tree is what takes the time,
/// so a glob that is given twice is expanded once.
fn expand(lab: &Lab, globs: &[String]) -> Vec<Paths> {
    let distinct = BTreeSet::from_iter(globs);
    let each = distinct.iter().map(|glob| {
        format!(
            "for p in {glob}; do if [ -e \"$p\" ]; then printf '%s\\0' \"$p\"; fi; done; echo\n"
        )
    });
    lab.write("script", each.collect::<String>());
    let settings = "LC_ALL=C.UTF-8; shopt -s globstar dotglob nullglob globasciiranges";
    lab.sh(&format!("cd src; {settings}; . ../script > ../found")).ok();
    let plain = |path: &[u8]| -> Vec<u8> {
        let names = path.split(|&byte| byte == b'/').filter(|name| !matches!(*name, b"" | b"."));
        names.flat_map(|name| [b"/", name].concat()).collect()
    };
    let paths =
        |line: &[u8]| line.split(|&b| b == 0).map(plain).filter(|p| !p.is_empty()).collect();
    let lines = std::fs::read(lab.path("found")).unwrap();
    let found: BTreeMap<_, Paths> =
        distinct.into_iter().zip(lines.split(|&byte| byte == b'\n').map(paths)).collect();
    globs.iter().map(|glob| found[glob].clone()).collect()
}

fn paths(tree: &Tree, wanted: impl Fn(&ext4img::Entry<'_>) -> bool) -> Vec<String> {
    tree.entries().filter(wanted).map(|entry| entry.path.escape_ascii().to_string()).collect()
}

/// Paths in a form that reads well in a failed assertion.
fn shown<'a>(paths: impl IntoIterator<Item = &'a Vec<u8>>) -> Vec<String> {
    paths.into_iter().map(|path| path.escape_ascii().to_string()).collect()
}

/// Whether `path`, or a directory above it, is one of `tops`.
fn is_at_or_below(path: &[u8], tops: &Paths) -> bool {
    let mut ends = (1..=path.len()).filter(|&end| path.get(end).is_none_or(|&byte| byte == b'/'));
    !tops.is_empty() && ends.any(|end| tops.contains(&path[..end]))
}

#[test]
fn random_globs_match_what_bash_finds() {
    let mut matched = 0;
    for seed in seeds(0..12) {
        let (lab, rng) = (Lab::new(), &mut Rng(seed));
        random_tree(rng, &lab.path("src"), 0);
        let globs: Vec<_> = (0..40).map(|_| random_glob(rng)).collect();
        let anywhere = |glob: &String| match glob.trim_end_matches('/').contains('/') {
            true => glob.clone(),
            false => format!("**/{glob}"),
        };
        let found = expand(&lab, &[globs.clone(), globs.iter().map(anywhere).collect()].concat());
        let (from_root, excluded) = found.split_at(globs.len());
        let whole = Tree::from_directory(lab.path("src")).unwrap();

        // In one manifest, so that the later rules go by the index of names.
        let rules = globs.iter().enumerate().map(|(n, glob)| {
            format!("[[entry]]\npath = '{glob}'\noptional = true\nxattrs.user.n{n} = ''\n")
        });
        let mut marked = whole.clone();
        Manifest::parse("m.toml", rules.collect::<String>()).unwrap().apply(&mut marked).unwrap();
        let marked: Vec<_> = marked.entries().collect();
        let all = || marked.iter().map(|entry| &entry.path);
        for (n, (glob, theirs)) in globs.iter().zip(from_root).enumerate() {
            // A path that exists as written is no glob.
            if whole.get(glob).is_none() {
                let name = format!("user.n{n}");
                let ours = marked.iter().filter(|e| e.node.attributes.xattrs.get(&name).is_some());
                let ours: Paths = ours.map(|entry| entry.path.clone()).collect();
                assert_eq!(shown(&ours), shown(theirs), "{seed}: {glob}");
                matched += ours.len();
            }
        }

        // Each alone, and then together all that leave most of the tree.
        lab.sh("tar cf src.tar -C src .").ok();
        let narrow: Vec<_> = (0..globs.len()).filter(|&n| excluded[n].len() < 4).collect();
        for chosen in (0..globs.len()).map(|n| vec![n]).chain([narrow]) {
            let mut options = SourceOptions::default();
            options.exclude = chosen.iter().map(|&n| Pattern::path(&globs[n]).unwrap()).collect();
            let source = Source::parse(lab.path(rng.pick(&["src", "src.tar"])));
            let tree = Tree::from_sources(&[source], &options).unwrap();
            let ours: Vec<_> = tree.entries().map(|entry| entry.path).collect();
            let gone: Paths = chosen.iter().flat_map(|&n| &excluded[n]).cloned().collect();
            let theirs = || all().filter(|path| !is_at_or_below(path, &gone));
            if !ours.iter().eq(theirs()) {
                assert_eq!(shown(&ours), shown(theirs()), "{seed}: {:?}", options.exclude);
            }
        }
    }
    assert!(matched > 0);
}

#[test]
fn later_globs_see_what_earlier_rules_added_and_removed() {
    let mut tree = tree_of((0..300).map(|n| (format!("/d{}/e/f{n}", n % 3), Node::file(""))));
    let mut text = "[[entry]]\npath = '**/f1'\nuid = 1\n".repeat(10);
    text += "[[entry]]\npath = '/d1'\nremove = true
        [[entry]]\npath = '/link'\ntype = 'symlink'\ntarget = 'd2'
        [[entry]]\npath = '/link/new/e/f4'\ntype = 'fifo'
        [[entry]]\npath = '**/e/f{4,5}'\nuid = 2
        [[entry]]\npath = '/{link,d2}/**/f8'\nmode = 'o=g,g=u'
        [[entry]]\npath = '**/f7'\nuid = 3";
    let result = Manifest::parse("m.toml", text).unwrap().apply(&mut tree);
    assert_mentions(result.unwrap_err(), &["`**/f7` matches nothing"]);
    assert_eq!(paths(&tree, |e| e.node.attributes.uid == 2), ["/d2/e/f5", "/d2/new/e/f4"]);
    assert_eq!(tree.get("/d2/e/f8").unwrap().attributes.mode, 0o664);
}

#[test]
fn a_slash_after_a_plain_path_asks_for_a_directory() {
    let tree =
        tree_of([("/f", Node::file("")), ("/d", Node::directory()), ("/l", Node::symlink("d"))]);
    let apply = |path: &str, key: &str| {
        let (text, mut tree) = (format!("[[entry]]\npath = '{path}'\n{key}"), tree.clone());
        Manifest::parse("m.toml", text).unwrap().apply(&mut tree).map(|()| tree)
    };
    assert_eq!(paths(&apply("/l/", "uid = 5").unwrap(), |e| e.node.attributes.uid == 5), ["/d"]);
    assert!(apply("/d/", "remove = true").unwrap().get("/d").is_none());
    for (path, key) in [("/f/", "uid = 5"), ("/f/", "remove = true"), ("/l/", "remove = true")] {
        assert_mentions(apply(path, key).unwrap_err(), &["remove the slash"]);
    }
}

#[test]
fn what_is_no_glob_is_refused_with_the_reason() {
    let cases = [
        ("[a", "unclosed `[`"),
        ("{a,b", "unclosed `{`"),
        ("a\\", "backslash"),
        ("[z-a]", "backward"),
        ("[[:letter:]]", "unknown class"),
        (&"{a,b}".repeat(64), "262144 alternatives"),
        ("{1..999999999}", "262144 alternatives"),
        (&"{a,".repeat(100_000), "nest 100 deep"),
    ];
    for (glob, message) in cases {
        assert_mentions(Pattern::path(glob).unwrap_err(), &[message]);
    }
}
