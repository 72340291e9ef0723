//! GPT disks, qcow2 and VHD, judged by sgdisk, sfdisk and qemu-img; and `-U content`.

use crate::support::*;
use serde_json::Value;

fn lab_with_source() -> Lab {
    let lab = Lab::new();
    lab.sh("mkdir src; seq 700000 > src/numbers; echo hello > src/hello").ok();
    lab
}

#[test]
fn partition_tables_are_what_the_json_says() {
    let lab = lab_with_source();
    for (flags, types) in [
        ("linux", &["Linux filesystem"][..]),
        ("home -L données --size 100000256", &["Linux home"]),
        ("0FC63DAF-8483-4772-8E79-3D69D8477DE4 --size min --dm-verity", &["Linux filesystem"]),
        ("root-x86_64 --size 64M --dm-verity", &["root (x86-64)", "root verity (x86-64)"]),
        ("usr-arm64 --dm-verity", &["/usr (ARM-64)", "/usr verity (ARM-64)"]),
        ("root-riscv64 --dm-verity-file tree", &["root (RISC-V-64)"]),
    ] {
        // It replaces the disk of the case before without `--force`.
        let built = lab.ext4img(&format!("build src --gpt {flags} -o disk --json")).json();
        let len = lab.path("disk").metadata().unwrap().len();
        assert_eq!(built["size_bytes"], len);
        assert_eq!(flags.contains("64M"), len == 64 * MIB);
        assert_eq!(flags.contains("100000256"), len == 100_000_256);
        let verdict = lab.sh("sgdisk -v disk; sfdisk -V disk; sfdisk -lo Type disk").ok();
        assert_mentions(&verdict.stdout, &[types, &["No problems", "No errors"]].concat());
        assert!(verdict.stderr.is_empty() && !verdict.stdout.contains("Caution"), "{flags}");

        let theirs = lab.sh("LC_ALL=C.UTF-8 sfdisk --json disk").json();
        let theirs = theirs["partitiontable"]["partitions"].as_array().unwrap();
        let (ours, mut uuids) = (built["partitions"].as_array().unwrap(), String::new());
        assert_eq!([ours.len(), theirs.len()], [types.len(); 2]);
        for (ours, theirs) in ours.iter().zip(theirs) {
            let bytes = |key: &str| theirs[key].as_u64().unwrap() * 512;
            let lower = |key: &str| theirs[key].as_str().unwrap().to_lowercase();
            assert_eq!(
                [&ours["offset"], &ours["size_bytes"]],
                [bytes("start"), bytes("size")].map(Value::from).each_ref()
            );
            assert_eq!(
                [&ours["type"], &ours["uuid"]],
                [lower("type"), lower("uuid")].map(Value::from).each_ref()
            );
            assert_eq!((&ours["name"], bytes("start") % MIB), (&theirs["name"], 0));
            uuids += &lower("uuid").replace('-', "");
        }
        assert_eq!(types.len() == 2, built["dm_verity"]["root_hash"] == uuids);
        lab.sh(&format!(
            "e2fsck -fn 'disk?offset=1048576'; ext4img verify disk src
            ext4img build src --gpt {flags} -o - | cmp - disk"
        ))
        .ok();
    }
    lab.sh("sgdisk -G disk").ok();
    lab.ext4img("build src --gpt linux -o disk").fails(1, &["a partition table", "--force"]);
}

#[test]
fn a_size_that_is_too_small_is_refused_with_that_of_the_whole_disk() {
    let lab = lab_with_source();
    for small in ["4M", "1M"] {
        let plan = "plan src --gpt root-arm64 --dm-verity --size";
        let said = lab.ext4img(&format!("{plan} {small}")).stderr;
        let needed = said.split("--size ").nth(1).expect(&said).split(',').next().unwrap();
        lab.ext4img(&format!("{plan} {needed}")).ok();
    }
}

#[test]
fn virtual_disks_hold_the_raw_image() {
    let lab = lab_with_source();
    for flags in ["", "--size 20000001 -b 1024", "--size 70G", "--gpt root-x86-64 --dm-verity"] {
        let build = format!("ext4img build src --no-sync {flags}");
        lab.sh(&format!(
            "{build} -o raw; {build} -o a.qcow2 --format qcow2 --strict; {build} -o a.vhd --format vhd
            qemu-img check a.qcow2; qemu-img compare -f raw raw a.qcow2; qemu-img compare -f raw -F vpc raw a.vhd
            {build} -o - --format qcow2 | cmp - a.qcow2
            test '{flags}' = '--size 70G' || {build} -o - --format vhd | cmp - a.vhd"
        ))
        .ok();
        let info = lab.sh("qemu-img info --output json a.qcow2").json();
        assert_eq!(info["format-specific"]["data"]["compat"], "1.1");
        let size =
            lab.sh("qemu-img info -f vpc --output json a.vhd").json()["virtual-size"].clone();
        let len = lab.path("a.vhd").metadata().unwrap().len();
        assert_eq!((size, len % MIB), ((len - 512).into(), 512));
        // The journal and the inode tables alone would take more.
        assert!(
            lab.path("a.qcow2").metadata().unwrap().len()
                < if flags.contains("70G") { 24 } else { 6 } * MIB
        );
    }
    lab.sh("qemu-io -c 'write 0 9M' a.qcow2; qemu-img check a.qcow2").ok();
    assert_mentions(lab.ext4img("build src -o b.qcow2").ok().stderr, &["--format qcow2"]);
}

#[test]
fn an_edit_keeps_a_vhd_what_it_is() {
    let lab = lab_with_source();
    let own = "ext4img build src -o a.vhd --format vhd --size 20M";
    let qemus = "ext4img build src -o raw --size 20M
        qemu-img convert -O vpc -o subformat=fixed,force_size raw a.vhd";
    for (make, edit, start) in [
        (own.into(), "", 0),
        (own.into(), "--size 30000K", 0),
        (format!("{own} --dm-verity"), "--size 30000K", 0),
        (format!("{own} --gpt linux"), "--size 30000K", MIB),
        (format!("{own} --gpt linux"), "--size 30000K --offset 1M", MIB),
        (qemus.into(), "--size 30000K", 0),
    ] {
        lab.sh(&format!(
            "rm -f raw a.vhd; {make}; ext4img edit a.vhd -L new {edit} --strict
            qemu-img convert -f vpc a.vhd raw; e2fsck -fn 'raw?offset={start}'; ext4img verify raw src
            test {start} = 0 || sgdisk -v raw | grep 'No problems'
            test $(($(stat -c %s a.vhd) % 1048576)) = 512"
        ))
        .ok();
    }
    lab.sh(&format!(
        "{own}; ext4img build src --base a.vhd --format vhd -o b.vhd; cmp a.vhd b.vhd"
    ))
    .ok();
}

#[test]
fn combinations_that_make_no_sense_are_refused() {
    let lab = lab_with_source();
    for (flags, reason) in [
        ("--gpt linux --offset 1M", "whole disk"),
        ("--gpt root", "root-x86-64"),
        ("--gpt root-x68-64", "did you mean `root-x86-64`"),
        ("--gpt 00000000-0000-0000-0000-000000000000", "unused entry"),
        ("--gpt linux --size 20000001", "whole sectors"),
        ("--gpt linux --size 20000K --format vhd", "whole MiB"),
        ("--format vhd --size 3T", "2040 GiB"),
        ("--format qcow2 --offset 1M", "raw, for a device or a partition"),
        ("--format vhd --bmap map", "raw image"),
        ("--dm-verity --external-journal j", "would not cover"),
        ("--dm-verity-salt 00", "--dm-verity"),
        ("--dm-verity --dm-verity-salt xyz", "hexadecimal"),
        (&format!("--dm-verity --dm-verity-salt {}", "00".repeat(257)), "256 bytes"),
        ("--dm-verity-file out", "another file"),
        ("--dm-verity-file - --json", "share standard output"),
    ] {
        lab.ext4img(&format!("build src -o out {flags}")).fails(2, &[reason]);
        assert_eq!(lab.sh("ls -A").stdout, "src\n", "{flags}");
    }
}

#[test]
fn nothing_is_written_at_an_offset_of_a_disk_that_is_not_raw() {
    let lab = lab_with_source();
    for (format, remedy) in [("qcow2", "qemu-img convert"), ("android-sparse", "simg2img")] {
        lab.sh(&format!("ext4img build src --gpt linux --format {format} -o a; cp a before")).ok();
        lab.ext4img("build src -o a --offset 1M").fails(1, &[remedy, "--force"]);
        lab.sh("cmp a before").ok();
    }
}

#[test]
fn a_uuid_can_cover_the_content() {
    let lab = Lab::new();
    lab.sh("mkdir a; seq 900000 > a/long; truncate -s 9M a/long; echo one > a/short; ln a/short a/twin
        for copy in b c d; do cp -a a $copy; done; echo two > b/short
        printf x | dd of=c/long bs=1 seek=5000000 conv=notrunc; printf x | dd of=d/long bs=1 seek=9000000 conv=notrunc
        touch -d @9 {a,b,c,d}/* a b c d; tar -C a -czf a.tgz .")
        .ok();
    let uuid = |words: &str| lab.ext4img(&format!("{words} --json")).json()["uuid"].to_string();
    assert_eq!(uuid("plan a"), uuid("plan b"));
    let all = ["a", "b", "c", "d"].map(|source| uuid(&format!("plan {source} -U content")));
    assert_eq!(std::collections::BTreeSet::from_iter(&all).len(), 4);
    assert_eq!(uuid("build a.tgz -U content -o old --threads 1"), all[0]);
    assert_eq!(uuid("plan b --base old"), all[0]);
    assert_ne!(uuid("build b --base old -U content -o new"), all[0]);
    assert_ne!(uuid("edit old --add b -U content"), all[0]);
    ["old", "new"].iter().for_each(|image| judge::fsck(&lab.path(image)));
}

#[test]
fn every_write_method_gives_the_same_bytes_or_is_refused() {
    let lab = Lab::new();
    lab.sh("mkdir root; seq 1500000 > root/file
        for method in auto map write direct; do
            ext4img build root -o $method.img --gpt linux --dm-verity --write-method $method
            cmp auto.img $method.img
            ext4img build root -o sparse --gpt linux --dm-verity --write-method $method --format android-sparse
            simg2img sparse expanded; cmp auto.img expanded
        done")
        .ok();
    for (arguments, reason) in [
        ("-o - --write-method direct", "in order"),
        ("-o auto.img --partition 1 --write-method map", "never mapped"),
    ] {
        let ran = lab.sh(&format!("ext4img build root {arguments}"));
        assert_eq!(ran.status, Some(2), "{arguments}");
        assert_mentions(&ran.stderr, &[reason, "leave out --write-method"]);
    }
}
