//! Manifests of disks that are refused. Each error has its line, and each figure in one works.

use super::lab;
use crate::support::*;

/// A manifest with ` | ` between its lines and `P` for `[[partition]]`, the line at fault, and what
/// the error says.
const CASES: &[(&str, usize, &[&str])] = &[
    ("[disk] | table = 'gpt'", 1, &["needs a [[partition]]"]),
    ("[disk] | table = 'dos' | P | mount = '/'", 2, &["dos", "mbr"]),
    ("[disk] | sector_size = 1024 | P | mount = '/'", 2, &["512 or 4096"]),
    ("[disk] | align = 0 | P | mount = '/'", 2, &["one sector"]),
    ("[partition] | mount = '/'", 1, &["[[partition]]"]),
    ("P | mount = '/' | sise = '8M'", 3, &["sise", "size"]),
    ("P | mount = '/' | type = 'rooot-arm64'", 3, &["root-arm64"]),
    ("P | mount = '/' | type = 83", 3, &["0x83"]),
    ("P | mount = '/' | type = '0x05'", 3, &["extended"]),
    ("P | mount = '/' | type = '0xda'", 3, &["a type that a GPT has"]),
    ("P | mount = '/' | flags = ['readonly']", 3, &["read-only"]),
    ("P | mount = '/' | flags = [64]", 3, &["0 to 63"]),
    ("P | mount = '/' | size = '100MB'", 3, &["whole sectors", "100000256"]),
    ("P | mount = '/' | size = '64P'", 3, &["32 PiB"]),
    ("P | mount = 'usr'", 2, &["starts with a slash"]),
    ("P | mount = '/' | P | mount = '/tool'", 4, &["/tool is no directory"]),
    ("P | mount = '/' | image = 'data/d'", 2, &["when there is an `image`"]),
    ("P | mount = '/' | P | image = 'none'", 4, &["none: cannot read it"]),
    ("P | mount = '/' | sources = ['none']", 3, &["none: cannot read it"]),
    ("P | mount = '/' | P | name = 'b'", 3, &["needs a `size`"]),
    ("P | mount = '/' | P | size = 'rest'", 4, &["set `size` in [disk]"]),
    ("P | size = 'rest' | P | size = 'rest'", 4, &["an earlier partition takes the rest"]),
    ("P | name = 'a' | mount = '/' | P | name = 'a'", 5, &["named `a` too"]),
    ("disk.table = 'mbr' | P | mount = '/' | flags = 'no-auto'", 4, &["only \"bootable\""]),
    ("disk.table = 'mbr' | P | mount = '/' | P | size = '2T'", 4, &["an MBR can count", "gpt"]),
    (
        "P | mount = '/usr' | P | mount = '/boot/efi'",
        1,
        &["no partition takes /etc/hostname, nor 1 more"],
    ),
    ("P | mount = '/' | type = 'esp' | filesystem.fs_type = 'ext'", 1, &["only FAT in an ESP"]),
    (
        "P | mount = '/' | type = 'esp' | filesystem.inode_size = 256",
        4,
        &["FAT has no option `inode-size`"],
    ),
    (
        "P | mount = '/' | P | name = 'e' | type = 'esp' | mount = '/efi' \
         | entry = [{ path = '/l', type = 'symlink', target = 'x' }]",
        3,
        &["partition `e`: /efi/l: "],
    ),
    (
        "P | mount = '/' | P | entry = [{ path = '/d', type = 'dir', project = 7 }]",
        3,
        &["partition 2: /d: ", "add project to `features` in its [partition.filesystem]"],
    ),
    ("P | name = 'a' | mount = '/' | dm_verity = 'b'", 4, &["no partition is named `b`; give `a`"]),
    ("P | name = 'a' | mount = '/' | dm_verity = 'a'", 4, &["holds something else"]),
    ("P | size = '1M' | dm_verity = true", 3, &["nothing to hash"]),
    ("P | name = 'a' | mount = '/' | T ${b.uuid}", 4, &["no partition is named `b`"]),
    ("P | name = 'a' | mount = '/' | T ${a.id}", 4, &["partuuid"]),
    ("P | name = 'a' | mount = '/' | T $HOME", 4, &["`$HOME` is no placeholder", "$$"]),
    ("P | name = 'a' | mount = '/' | T ${a.roothash}", 4, &["give it `dm_verity`"]),
    ("T ${a.uuid}", 1, &["for a new disk"]),
    (
        "T ${a.roothash} | P | name = 'a' | mount = '/' | dm_verity = true",
        1,
        &["would depend on itself: partition `a` holds ${a.roothash};"],
    ),
    (
        "P | name = 'a' | mount = '/' | dm_verity = true | T ${v.partuuid} \
         | P | name = 'u' | type = 'usr-arm' | dm_verity = 'v' | T ${a.roothash} | P | name = 'v'",
        5,
        &[
            "`a` holds ${v.partuuid}, which is half of the root hash of partition `u`, and partition `u` holds ${a.roothash}",
        ],
    ),
];

/// Manifests in which `N` is too small a value. The number is the line at fault.
const FIGURES: &[(&str, u64, usize, &str)] = &[
    ("P | mount = '/' | size = N", 4096, 3, "too small for partition 1"),
    (
        "P | mount = '/' | size = N | dm_verity = true | filesystem.free = '9M'",
        1 << 20,
        3,
        "free space",
    ),
    ("P | mount = '/' | size = N | filesystem.size = '9M'", 1 << 20, 3, "too small"),
    ("P | mount = '/' | size = '9M' | filesystem.size = N", 4096, 1, "[partition.filesystem]"),
    ("P | mount = '/' | type = 'esp' | size = N", 512, 4, "too small"),
    ("P | mount = '/' | P | image = 'root/tool' | size = N", 512, 5, "too small for partition 2"),
    ("P | mount = '/' | dm_verity = 'v' | P | name = 'v' | size = N", 4096, 6, "partition `v`"),
    ("disk.size = N | P | mount = '/' | P | size = '9M'", 9 << 20, 1, "the disk needs"),
    (
        "disk.size = N | P | mount = '/' | size = 'rest' | P | size = '9M'",
        9 << 20,
        1,
        "the disk needs",
    ),
    (
        "disk.size = N | P | mount = '/' | size = 'rest' | dm_verity = 'v' | filesystem.free = '200M' | P | name = 'v'",
        9 << 20,
        1,
        "the disk needs",
    ),
    ("P | mount = '/' | offset = N", 1024, 3, "overlaps the partition table"),
    (
        "P | name = 'a' | size = '4M' | P | mount = '/' | offset = N",
        2 << 20,
        6,
        "overlaps partition `a`",
    ),
    (
        "P | mount = '/' | offset = N | [[blob]] | source = 'root/tool' | offset = '1M'",
        1 << 20,
        3,
        "the blob",
    ),
    ("P | mount = '/' | [[blob]] | source = 'root/tool' | offset = N", 0, 5, "the partition table"),
    (
        "disk.table = 'mbr' | P | size = '1M' | P | size = '1M' | P | size = '1M' \
         | P | size = '1M' | offset = N | P | mount = '/'",
        4 << 20,
        10,
        "overlaps partition 3",
    ),
];

fn write(lab: &Lab, lines: &str) {
    let line = |line: &str| match line.strip_prefix("T ") {
        _ if line == "P" => "[[partition]]".into(),
        Some(text) => format!("entry = [{{ path = '/t', type = 'file', template = '{text}' }}]"),
        None => line.to_owned(),
    };
    lab.write("m.toml", Vec::from_iter(lines.split(" | ").map(line)).join("\n"));
}

#[test]
fn each_mistake_is_refused_with_its_line() {
    let lab = lab();
    sweep(CASES.iter(), |&&(lines, line, parts)| {
        write(&lab, lines);
        let at = format!("m.toml:{line}: ");
        lab.ext4img("build root --manifest m.toml -o d")
            .fails(1, &[&[at.as_str()], parts].concat());
        Vec::from_iter(lab.path("d").exists().then(|| format!("{lines}: it was written")))
    });
}

#[test]
fn each_figure_in_an_error_works() {
    let lab = lab();
    sweep(FIGURES.iter(), |&&(lines, value, line, part)| {
        write(&lab, &lines.replace(" N", &format!(" {value}")));
        let refused = lab.ext4img("plan root --manifest m.toml");
        let advice = refused.stderr.split_once("; set ").map(|it| it.1.to_owned());
        refused.fails(1, &[&format!("m.toml:{line}: "), part]);
        let advice = advice.unwrap();
        let figure = advice.split(|c: char| !c.is_ascii_digit()).find(|it| !it.is_empty());
        write(&lab, &lines.replace(" N", &format!(" {}", figure.unwrap())));
        lab.ext4img("plan root --manifest m.toml").ok();
        Vec::new()
    });
}

#[test]
fn options_for_one_filesystem_are_not_ignored() {
    let lab = lab();
    lab.sh("ext4img build -o d --gpt linux; ext4img build -o bare").ok();
    write(&lab, "P | sources = ['data']");
    for (command, status, part) in [
        ("plan --gpt linux", 2, "whole disk"),
        ("plan --dm-verity", 2, "`dm_verity`"),
        ("build -o d --partition 1", 2, "whole output"),
        ("build -o data/../m.toml", 2, "is an input"),
        ("plan -L root", 1, "mount = \"/\""),
        ("plan --size 2M", 1, "use --size"),
        ("plan --manifest disk.toml", 1, "describes a disk too"),
        ("edit bare", 1, "m.toml:1: an edit needs the partition's `name`"),
    ] {
        lab.ext4img(&format!("{command} --manifest m.toml")).fails(status, &[part]);
    }
    for (flags, part) in [
        ("plan --fs-type fat -b 4096", "no option `block-size`"),
        ("plan --fs-type fat --profile readonly", "no profile"),
        ("plan --fs-type fat --base bare", "base"),
        ("plan --fs-type ext3", "the profile ext3"),
        ("plan -U 1234-ABCD", "only FAT"),
        ("edit bare --fs-type fat", "only a new image"),
    ] {
        lab.ext4img(flags).fails(2, &[part]);
    }
}
