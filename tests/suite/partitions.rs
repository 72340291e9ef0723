//! `--partition`, on disks that sfdisk and fdisk made.

use crate::support::*;
use ext4img::{Location, Partition};

/// `disk NAME LABEL LINE...` makes a disk, and `mark DISK MIB LABEL` a filesystem of 4 MiB in it.
const TOOLS: &str = "disk() { truncate -s 40M $1; printf '%s\\n' \"${@:3}\" | sfdisk -q --label $2 $1; }
    mark() { mkdir -p $3; echo $3 > $3/name; mke2fs -qF -t ext2 -L $3 -d $3 -E offset=$(($2 << 20)) $1 4M; }
";

fn lab_with_disks() -> Lab {
    let lab = Lab::new();
    lab.sh(&format!(
        "{TOOLS} disk gpt gpt 1M,8M,U 9M,8M 17M,8M 25M,8M; sfdisk -q --delete gpt 2
        sfdisk -q --part-label gpt 1 esp; sfdisk -q --part-label gpt 3 'räksmörgås'
        mkfs.fat --offset 2048 gpt 8192; mark gpt 17 three; mark gpt 25 four
        disk mbr dos 1M,4M 5M,30M,E 6M,4M 12M,4M 18M,4M; mark mbr 1 one; mark mbr 12 six; mark mbr 18 seven
        for label in g o; do
            truncate -s 40M 4k$label; [ $label = g ] || primary='p\\n'
            printf \"$label\\nn\\n${{primary}}2\\n512\\n+8M\\nw\\n\" | fdisk -b 4096 4k$label; mark 4k$label 2 two
        done"
    ))
    .ok();
    lab
}

#[test]
fn a_partition_is_found_by_number_name_or_label_or_as_the_only_one() {
    let lab = lab_with_disks();
    for disk in ["gpt", "mbr"] {
        let table = lab.sh(&format!("sfdisk --json {disk}")).json();
        let listed = table["partitiontable"]["partitions"].as_array().unwrap().iter();
        let expected = listed.filter(|row| row["type"] != "5").map(|row| {
            let [start, len] = ["start", "size"].map(|key| row[key].as_u64().unwrap() * 512);
            (row["node"].as_str().unwrap().to_owned(), start..start + len)
        });
        let found = Partition::list(lab.path(disk)).unwrap();
        let found = found.into_iter().map(|it| (format!("{disk}{}", it.number), it.range));
        assert_eq!(Vec::from_iter(found), Vec::from_iter(expected));
    }
    let named = Partition::find(lab.path("gpt"), &Location::PartitionNamed("esp".into())).unwrap();
    assert_eq!((named.number, named.holds), (1, Some("a FAT filesystem")));

    lab.sh("cp gpt backup; dd if=/dev/zero of=backup seek=2 count=1 conv=notrunc
        cp backup lost; truncate -s -512 lost")
        .ok();
    for (arguments, name) in [
        ("gpt --partition 3", "three"),
        ("gpt --partition räksmörgås", "three"),
        ("gpt --partition four", "four"),
        ("backup --partition 4", "four"),
        ("mbr --partition 1", "one"),
        ("mbr --partition 7", "seven"),
        ("mbr --partition six", "six"),
        ("4kg", "two"),
        ("4ko", "two"),
        ("4ko --partition 2", "two"),
    ] {
        assert_eq!(lab.ext4img(&format!("cat {arguments} /name")).ok().stdout.trim(), name);
    }
    lab.sh("ext4img inspect gpt --partition 3; ext4img verify mbr --partition 6
        ext4img diff gpt backup --partition 3; dd if=mbr of=bare bs=1M skip=12 count=4
        ext4img diff mbr bare --partition 6,
        ext4img build -q disk:mbr:six -o six.img; ext4img cat six.img /name | grep six")
        .ok();
    let listing = "1 `esp` (8 MiB, a FAT filesystem), 3 `räksmörgås` (8 MiB, an ext filesystem labelled `three`), 4 (";
    for (arguments, parts) in [
        ("ls gpt", &["it has 2 partitions with ext", listing, "--partition"][..]),
        ("build gpt -o out", &[listing, "disk:FILE:N"]),
        ("build gpt --partition 3 -o out", &["disk:gpt:N"]),
        ("ls gpt --partition 2", &["no partition 2", listing]),
        ("ls gpt --partition home", &["no partition named `home`", listing]),
        ("ls mbr --partition 5", &["partition 5 does not hold an ext"]),
        ("ls mbr --partition 2", &["no partition 2", "5 (4 MiB, nothing known)"]),
        ("ls lost --partition 3", &["GPT is damaged"]),
        ("ls bare --partition 1", &["no partition table"]),
        ("diff gpt gpt --partition 3,4", &["differ"]),
    ] {
        lab.ext4img(arguments).fails(1, parts);
    }
    lab.ext4img("ls gpt --partition 3 --offset 1M").fails(2, &["cannot be used with"]);
}

#[test]
fn a_build_fills_its_partition_and_nothing_else() {
    let lab = lab_with_disks();
    for (disk, partition, start, len) in
        [("gpt", "räksmörgås", 17, 8), ("mbr", "5", 6, 4), ("4kg", "2", 2, 8), ("4ko", "2", 2, 8)]
    {
        let target = format!("one -o {disk} --partition {partition} -O ^has_journal");
        assert_eq!(lab.ext4img(&format!("plan {target} --json")).json()["size_bytes"], len * MIB);
        lab.sh(&format!(
            "cp {disk} before; ext4img build {target}; cmp -n {start}M {disk} before
            cmp -i $(({start} + {len}))M {disk} before; dd if={disk} of=part bs=1M skip={start} count={len}
            debugfs -R 'cat name' part | grep one"
        ))
        .ok();
        judge::fsck(&lab.path("part"));
    }
    lab.sh("cp gpt before").ok();
    for (arguments, status, part) in [
        (
            "-o gpt --partition esp",
            1,
            "partition 1 holds a FAT filesystem; choose another, or use --force",
        ),
        ("-o gpt --partition 2 --force", 1, "no partition 2"),
        ("-o gpt --partition 3 --size 9M --force", 1, "there is room for 8 MiB"),
        ("-o gpt", 1, "--partition"),
        ("-o missing --partition 1", 1, "missing"),
        ("-o - --partition 1", 2, "needs a file"),
    ] {
        lab.ext4img(&format!("build one {arguments}")).fails(status, &[part]);
    }
    lab.sh("cmp gpt before; test ! -e missing; ext4img build one -o gpt --partition esp --force
        ext4img cat gpt --partition 1 /name | grep one")
        .ok();
}
