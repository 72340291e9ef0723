//! A cut, corrupt or oversized archive is an error that names the source and the member.

use crate::support::*;
use ext4img::{Error, Source, SourceOptions, Tree, WriteOptions};

fn read(lab: &Lab, name: &str) -> ext4img::Result<Tree> {
    Tree::from_sources(&[Source::Archive(lab.path(name))], &SourceOptions::default())
}

const SAMPLE: &str =
    "mkdir src; cd src; seq 3000 > first; head -c 60000 /dev/urandom > second; ln -s first third
    tar c --format=pax first second third > ../a.tar; ls | cpio -o -H crc > ../a.cpio; cd ..
    (cd src; ls | cpio -o -H bin) > a.bin; gzip -k a.tar; zstd -q a.tar; xz -k a.tar; bzip2 -k a.tar
    lz4 -q -B4 a.tar a.tar.lz4; lz4 -ql a.tar a.tar.legacy; lzip -k a.tar; lzop a.tar; xz -k -F lzma a.tar";

#[test]
fn a_cut_is_an_error_unless_it_falls_between_the_members_of_a_tar() {
    let lab = Lab::new();
    lab.sh(SAMPLE).ok();
    // Where GNU tar finds the second and the third member's headers, less their PAX headers.
    let blocks = lab.sh("tar tRf a.tar | sed -n 's/^block \\([0-9]*\\): [st].*/\\1/p'").ok().stdout;
    let between: Vec<_> = blocks.lines().map(|n| (n.parse::<usize>().unwrap() - 2) * 512).collect();
    assert_eq!(between.len(), 2);
    let compressed = ["gz", "zst", "xz", "bz2", "lz4", "legacy", "lz", "lzo", "lzma"];
    let plain = ["a.tar", "a.cpio", "a.bin"].map(String::from);
    for name in plain.into_iter().chain(compressed.map(|ending| format!("a.tar.{ending}"))) {
        let name = name.as_str();
        let whole = std::fs::read(lab.path(name)).unwrap();
        let end = if name.len() < 7 {
            whole.iter().rposition(|&byte| byte != 0).unwrap()
        } else {
            whole.len() - 1
        };
        for len in (0..end).step_by(512).chain([1, 100, end]) {
            lab.write("cut", &whole[..len]);
            if name == "a.tar" && between.contains(&len) {
                let tree = read(&lab, "cut").unwrap();
                let kinds: Vec<_> = tree.warnings().map(|warning| warning.concern.kind()).collect();
                assert_eq!(kinds, ["missing_end_marker"]);
                continue;
            }
            assert_mentions(
                read(&lab, "cut").expect_err(&format!("{name} cut at {len}")),
                &["cut: "],
            );
        }
    }
}

#[test]
fn damage_is_named_and_leaves_no_image() {
    let lab = Lab::new();
    lab.sh(SAMPLE).ok();
    let spoil = "spoil() { cp $1 bad; flip bad $2; }";
    let cases: [(&str, &[&str]); 23] = [
        ("head -c 30000 a.tar > bad", &["bad: second: ", "cut short"]),
        ("head -c 30000 a.tar.gz > bad", &["bad: second: ", "cut short"]),
        ("spoil a.tar 3", &["bad: the first header is damaged"]),
        ("spoil a.tar 512", &["bad: an extended header is damaged"]),
        ("spoil a.tar 15900", &["bad: after member first: a header is damaged"]),
        ("spoil a.cpio 20000", &["bad: second: its content, by its checksum, is damaged"]),
        ("spoil a.tar.gz $(($(stat -c %s a.tar.gz) - 6))", &["bad: ", "checksum"]),
        ("spoil a.tar.gz $(($(stat -c %s a.tar.gz) - 2))", &["bad: ", "gzip length"]),
        ("head -c -3 a.tar.gz > bad", &["bad: ", "cut short"]),
        ("spoil a.tar.zst 30000", &["bad: ", "checksum"]),
        ("spoil a.tar.zst $(($(stat -c %s a.tar.zst) - 1))", &["bad: ", "zstd checksum"]),
        (
            "head -c 999 a.tar | zstd >part; spoil part $(($(stat -c %s part) - 4))
                tail -c +1000 a.tar | zstd --no-check >>bad",
            &["bad: ", "zstd checksum"],
        ),
        ("spoil a.tar.xz 30000", &["bad: ", "fetch or make it again"]),
        (
            "spoil a.tar 3; cat a.tar bad > both; mv both bad",
            &["bad: after member third: the next archive's first header is damaged"],
        ),
        ("spoil a.tar.lz4 30000", &["bad: ", "checksum of an lz4 frame"]),
        (
            "lz4 -q -BX --no-frame-crc a.tar b; spoil b 30000",
            &["bad: ", "checksum of an lz4 block"],
        ),
        (
            "spoil a.tar.lz $(($(stat -c %s a.tar.lz) - 19))",
            &["bad: ", "checksum of an lzip member"],
        ),
        ("spoil a.tar.lzo 30000", &["bad: ", "checksum of an lzop block"]),
        ("spoil a.tar.lzo 26", &["bad: ", "checksum of an lzop header"]),
        ("compress < a.tar | head -c 30000 > bad || true", &["bad: second: ", "cut short"]),
        ("seq 1000 > bad", &["bad: it is not a directory, nor a tar or cpio archive"]),
        ("bsdtar -c --format=zip src > bad", &["zip is not supported"]),
        ("cat a.tar | zstd -q --long=31 > bad", &["window of more than 1 GiB"]),
    ];
    for (make, parts) in cases {
        lab.sh(&format!("{spoil}; {make}; ext4img build bad -o out.img")).fails(1, parts);
        assert!(!lab.path("out.img").exists());
    }
}

#[test]
fn members_that_make_no_sense_or_pass_a_limit_are_refused() {
    let sparse =
        |map| format!("file('s', 'abcd', {{'GNU.sparse.size': '10', 'GNU.sparse.map': '{map}'}})");
    let cases: [(&str, &[&str]); 12] = [
        ("link('l', '/etc/passwd')", &["hard link l: /etc/passwd: there is no such entry"]),
        ("link('a', 'b'); link('b', 'a')", &["no such entry"]),
        ("file('f', ''); file('f/x', '')", &["f/x: its parent `f` is not a directory"]),
        ("symlink('l', 'l'); file('l/\\x1b[2J', '')", &["l/\\u{1b}[2J: ", "40 symlinks"]),
        ("file('..', '')", &["root must stay a directory"]),
        ("file('d/' * 5000 + 'f', '')", &["4096 directories deep"]),
        ("file('f', '', {'comment': 'x' * (17 << 20)})", &["longer than the limit of 16 MiB"]),
        ("file('f', '', {'uid': '4294967296'})", &["f: its owner is damaged"]),
        ("file('f', '', {'size': '9' * 18})", &["f: ", "cut short"]),
        (
            "file('f', '', {'SCHILY.acl.access': 'user:ada:r--'})",
            &["f: its ACL names `ada`", "--drop-xattr"],
        ),
        (&sparse("0,2,1,2"), &["s: its sparse map is damaged"]),
        (&sparse("18446744073709551615,4"), &["s: its sparse map is damaged"]),
    ];
    let lab = Lab::new();
    for (members, parts) in cases {
        write_tar(&lab, "bad.tar", members);
        lab.ext4img("plan bad.tar").fails(1, &[&["bad.tar: "], parts].concat());
        lab.sh("cat bad.tar | ext4img plan -").fails(1, &[&["standard input: "], parts].concat());
    }
    lab.ext4img("plan /dev/urandom").fails(1, &["/dev/urandom: "]);
    lab.ext4img("plan /dev/zero").fails(1, &["/dev/zero: ", "256 MiB of padding"]);
}

#[test]
fn an_archive_that_changes_during_the_build_is_named() {
    let lab = Lab::new();
    lab.sh(SAMPLE).ok();
    let tree = read(&lab, "a.tar").unwrap();
    lab.sh("truncate -s 20000 a.tar").ok();
    let written = ext4img::plan(&tree, &options(""))
        .unwrap()
        .write_file(lab.path("out.img"), &WriteOptions::default());
    assert!(matches!(written, Err(Error::Changed { path, .. }) if path.ends_with("a.tar")));
}
