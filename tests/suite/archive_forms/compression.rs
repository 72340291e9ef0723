//! Each compressor, as its own tool writes it.

use super::{paths, read, warnings};
use crate::support::*;

/// Commands that compress standard input, and whose output may be followed by more.
const JOINABLE: &[&str] = &[
    "lz4",
    "lz4 -B4 -BD -BX",
    "lz4 -B5 -BD --no-frame-crc",
    "lz4 -l",
    "lzip -0",
    "lzip -0 -b 100kB -s 52kB",
    "lzop",
    "lzop -7 --crc32",
    "lzop -F",
    "lzop --filter=3",
    "xz -F lzma -0",
    "xz -F lzma --lzma1=preset=0,lc=0,lp=0,pb=0",
    "xz -F lzma --lzma1=preset=0,lc=1,lp=3,pb=4,dict=6KiB",
];
const LZW: &[&str] = &["compress -f", "compress -f -b 10", "compress -f -b 13"];

/// Text, noise, runs and repeats, so that every kind of block and a cleared LZW table occur.
fn mixed(rng: &mut Rng, len: usize) -> Vec<u8> {
    let mut bytes = Vec::new();
    while bytes.len() < len {
        let (piece, back) = (1 + rng.below(len / 4 + 1), rng.below(bytes.len().min(70_000) + 1));
        match rng.below(4) {
            0 => bytes.extend(rng.bytes(piece)),
            1 => bytes.resize(bytes.len() + piece, rng.below(3)),
            2 => bytes.extend_from_within(bytes.len() - back..),
            _ => (0..piece / 4).for_each(|_| bytes.extend(format!("{} ", rng.below(999)).bytes())),
        }
    }
    bytes
}

#[test]
fn what_a_tool_compressed_is_read_back() {
    let lab = Lab::new();
    for seed in seeds(0..3) {
        let mut rng = Rng(seed);
        let len = if seed == 0 { 700_000 } else { 1 << rng.below(20) };
        lab.write("data", mixed(&mut rng, len));
        let split: usize = rng.below(len);
        lab.sh("tar c data > a.tar").ok();
        let expected = listing(&read(&lab, "a.tar")).0;
        let whole = LZW.iter().chain(JOINABLE).map(|tool| format!("{tool} < a.tar"));
        let joined = JOINABLE.iter().map(|tool| {
            let other = rng.pick(JOINABLE);
            format!("head -c {split} a.tar | {tool}; tail -c +{} a.tar | {other}", split + 1)
        });
        for make in whole.chain(joined) {
            lab.sh(&format!("({make}) > packed")).ok();
            let tree = read(&lab, "packed");
            assert!(listing(&tree).0 == expected, "seed {seed}: {make}");
            assert_eq!(warnings(&tree), "", "seed {seed}: {make}");
        }
    }
}

#[test]
fn rarer_framings_come_through_a_pipe() {
    let lab = Lab::new();
    lab.sh("seq 9999 > a; truncate -s 9M zeros; tar c a zeros > a.tar; ext4img build a.tar -o plain.img --no-sync").ok();
    let size = |width| {
        format!(
            "python3 -c 'import os, sys; sys.stdout.buffer.write(os.path.getsize(\"a.tar\").to_bytes({width}, \"little\"))'"
        )
    };
    for make in [
        r"printf '\x50\x2a\x4d\x18\3\0\0\0abc'; lz4 -c --content-size a.tar; printf '\x5f\x2a\x4d\x18\0\0\0\0'".into(),
        // The kernel's build appends the size. The content takes two blocks.
        format!("lz4 -l < a.tar; {}", size(4)),
        format!("xz -F lzma -0 < a.tar > b; head -c 5 b; {}; tail -c +14 b", size(8)),
        "gzip < a.tar | lzop | lz4".into(),
    ] {
        lab.sh(&format!("({make}) | ext4img build - -o out.img --strict --no-sync; cmp plain.img out.img")).ok();
    }
}

#[test]
fn an_initramfs_may_mix_every_form() {
    let lab = Lab::new();
    lab.sh("part() { touch $1; echo $1 | cpio -o --quiet -H ${2:-newc}; }
        (part a; part b | lz4 -l; part c | gzip; part d | lz4 -l; part e; part f | lzop; head -c 7 /dev/zero
        part g | xz -F lzma; part h bin; part i | lz4 -l; head -c 4 /dev/zero; part j | lzip; part k | lz4; part l | compress -f) > initrd
        for n in $(seq 20); do part a; part b | gzip; done > many").ok();
    let tree = read(&lab, "initrd");
    assert_eq!(paths(&tree), "/a /b /c /d /e /f /g /h /i /j /k /l");
    assert_eq!(warnings(&tree), "");
    assert_eq!(paths(&read(&lab, "many")), "/a /b");
}

#[test]
fn a_name_that_starts_like_a_magic_number_is_a_name() {
    let lab = Lab::new();
    for name in [r"BZh9", r"LZIP\x01", r"070701", r"\x1f\x9d\x90", r"\x04\x22\x4d\x18", r"\xc7\x71"]
    {
        lab.sh(&format!("touch first $'{name}'; tar c $'{name}' > alone; (tar c first | gzip; cat alone) > second")).ok();
        assert_eq!(read(&lab, "alone").entries().count(), 2, "{name}");
        assert_eq!(read(&lab, "second").entries().count(), 3, "{name}");
    }
}

#[test]
fn the_output_guard_knows_each_form_and_nothing_else() {
    let lab = Lab::new();
    lab.sh("mkdir src; seq 999 > src/a; tar c src > a.tar").ok();
    for tool in
        ["lz4", "lz4 -l", "lzip", "lzop", "xz -F lzma", "compress", "bsdtar -c --format=bin @-"]
    {
        lab.sh(&format!("{tool} < a.tar > out; ext4img build src -o out"))
            .fails(1, &["an archive"]);
    }
    for start in [&b"\xc7\x71"[..], b"\x71\xc7", b"\x1f\x9d", b"\x5d\0\0"] {
        lab.write("out", [start, &Rng(1).bytes(2000)].concat());
        lab.ext4img("build src -o out --no-sync").ok();
    }
}
