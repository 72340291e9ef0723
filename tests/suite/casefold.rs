//! Directories that ignore case, with Unicode 12.1.

use crate::support::*;
use ext4img::{Flag, Node, Tree};
use judge::{Job, Kernel};

fn folded<N: AsRef<[u8]>>(names: impl IntoIterator<Item = N>) -> Tree {
    let mut tree = tree_of([
        ("/d", Node::directory().with_flag(Flag::Casefold)),
        ("/file", Node::file("found\n")),
    ]);
    for name in names {
        tree.hard_link("/file", [b"/d/", name.as_ref()].concat()).unwrap();
    }
    tree
}

#[test]
fn the_kernel_finds_names_by_another_case() {
    let names = ["ReadMe.TXT", "Straße", "Éclair", "ΟΔΟΣ", "soft\u{ad}hyphen"].map(String::from);
    let tree = folded(names.into_iter().chain((0..2000).map(|n| format!("Filler-{n}"))));
    let mut lab = Lab::new();
    let jobs = ["casefold", "casefold casefold-strict=true hash=tea"].map(|words| {
        let script = "cd $MNT/d; cat readme.txt STRASSE e\u{301}CLAIR οδος SOFTHYPHEN fILLER-1999";
        Job::new(lab.build(&tree, &options(words)).0, script)
    });
    assert_eq!(Kernel::Qemu.run(&jobs), ["found\n".repeat(6), "found\n".repeat(6)]);
}

/// e2fsck and the kernel hash each name themselves, and fail if it is not where they expect it.
#[test]
fn every_code_point_folds_as_the_kernel_folds_it() {
    let runs_of = |all: Vec<char>| {
        let runs = all.chunks(60).enumerate();
        Vec::from_iter(runs.map(|(n, run)| format!("{n}-{}", String::from_iter(run))))
    };
    let (used, empty) =
        ('\u{80}'..=char::MAX).partition(|&c| matches!(u32::from(c) >> 16, 0..=2 | 14));
    let (runs, unassigned) = (runs_of(used).into_iter(), runs_of(empty));
    // Marks are sorted after folding, and never across a character that is dropped.
    let marks = [
        "\u{345}", "\u{301}", "\u{323}", "\u{34f}", "\u{200d}", "\u{1ac0}", "\u{1f80}", "\u{1e9b}",
        "\u{f73}", "İ",
    ];
    let mut rng = Rng(1);
    let mixed = (0..3000).map(|n| format!("m{n}{}", [(); 5].map(|()| rng.pick(&marks)).concat()));
    let invalid = [b"Latin\xe9".to_vec(), b"LATIN\xe9".to_vec(), b"\xed\xa0\x80".to_vec()];
    let mut lab = Lab::new();
    lab.add(&folded(runs.chain(mixed).map(String::into_bytes).chain(invalid)), "casefold");
    lab.judge();
    // The planes that Unicode 12.1 leaves empty have most of the names, so each is looked up once.
    let (image, _) = lab.build(&folded(&unassigned), &options("casefold"));
    judge::fsck(&image);
    let found = Kernel::Qemu.run(&[Job::new(image, "find $MNT/d -size 6c | wc -l")]);
    assert_eq!(found[0].trim(), unassigned.len().to_string());
}

#[test]
fn names_that_collide_are_refused() {
    let refusal =
        |names: &[&[u8]], words| ext4img::plan(&folded(names), &options(words)).unwrap_err();
    for pair in
        [["Makefile", "makefile"], ["Maße", "MASSE"], ["é", "e\u{301}"], ["ab", "a\u{200b}b"]]
    {
        assert_mentions(
            refusal(&pair.map(str::as_bytes), "casefold"),
            &["/d: ", pair[0], pair[1], "rename one"],
        );
    }
    assert_mentions(
        refusal(&[b"caf\xe9"], "casefold casefold-strict=true"),
        &["caf\\xe9", "not UTF-8"],
    );
    // U+A7C7 got its lower case in Unicode 13.
    assert!(ext4img::plan(&folded(["\u{a7c7}", "\u{a7c8}"]), &options("casefold")).is_ok());
}
