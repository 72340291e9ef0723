//! `inspect`, `verify` and `diff` of whole disks that sfdisk, sgdisk, mkfs.fat, mke2fs and veritysetup
//! have made.

use crate::support::*;

/// `place FILE DISK MIB` copies a file into a disk, and `where DISK TEXT` finds an offset.
const TOOLS: &str = r#"place() { dd if=$1 of=$2 bs=1M seek=$3 conv=notrunc,sparse status=none; }
    where() { grep -abo -m1 -F "$2" $1 | head -1 | cut -d: -f1; }
    M=$((1 << 20))
"#;

fn sh(lab: &Lab, script: &str) -> Outcome {
    lab.sh(&format!("{TOOLS}{script}"))
}

/// `one` has an ESP and a root. `ab` has an ESP, a root and its hash tree, a data partition, an image
/// of an unknown kind with its tree appended, and an empty slot. `mbr` has logical partitions.
fn lab_with_disks() -> Lab {
    let lab = Lab::new();
    sh(
        &lab,
        "mkdir t; echo in the root > t/file; echo in the ESP > loader; seq 100000 | head -c 512K > blob || true
        mkfs.fat -C -n ESP esp 2048; mcopy -i esp loader ::; mke2fs -q -t ext2 -b 4096 -L root -d t root 2M
        mke2fs -q -t ext4 -O ^has_journal data 2M
        hash() { veritysetup format \"$@\" | sed -n 's/^Root hash:\\s*//p'; }
        hash root tree > root.hash; hash blob blob --hash-offset 524288 > blob.hash
        truncate -s 6M one; sgdisk -n 1:1M:+2M -t 1:ef00 -c 1:boot -n 2:0:+2M -t 2:8304 -A 2:set:60 one
        place esp one 1; place root one 3
        truncate -s 12M ab mbr; printf '%s\\n' 1M,2M,U 3M,2M 5M,1M 6M,2M 8M,1M 9M,2M | sfdisk -q --label gpt ab
        place esp ab 1; place root ab 3; place tree ab 5; place data ab 6; place blob ab 8
        printf '%s\\n' '1M,2M,c,*' 3M,8M,E 4M,2M 7M,2M | sfdisk -q mbr
        place esp mbr 1; place root mbr 4; place data mbr 7; cp one hybrid; sgdisk -h 1 hybrid",
    )
    .ok();
    lab
}

#[test]
fn inspect_shows_what_sfdisk_and_blkid_do() {
    let lab = lab_with_disks();
    for (disk, kind) in [("one", "gpt"), ("ab", "gpt"), ("mbr", "mbr"), ("hybrid", "hybrid")] {
        let shown = lab.ext4img(&format!("inspect {disk} --json --svg picture")).json();
        let table = &lab.sh(&format!("sfdisk --json {disk}")).json()["partitiontable"];
        let text = |value: &serde_json::Value| value.as_str().unwrap_or_default().to_lowercase();
        assert_eq!((&shown["table"], &shown["sector_size"]), (&kind.into(), &table["sectorsize"]));
        assert_eq!(text(&shown["disk_id"]), text(&table["id"]).replace("0x", ""));
        let rows = table["partitions"].as_array().unwrap().iter().filter(|row| row["type"] != "5");
        let partitions = shown["partitions"].as_array().unwrap();
        assert_eq!(partitions.len(), rows.clone().count());
        for (own, row) in partitions.iter().zip(rows) {
            let [start, len] = ["start", "size"].map(|key| row[key].as_u64().unwrap() * 512);
            assert_eq!([&own["offset"], &own["size_bytes"]], [start, len]);
            assert_eq!(
                text(&own["type"]).trim_start_matches("0x").trim_start_matches('0'),
                text(&row["type"]).trim_start_matches('0')
            );
            assert_eq!(own["bootable"], row["bootable"] == true);
            let ask = |command: String| {
                lab.sh(&format!("{command} || true")).stdout.trim().to_lowercase()
            };
            assert_eq!(own["uuid"], ask(format!("partx -go UUID -n {} {disk}", own["number"])));
            if !own["filesystem"].is_null() {
                let blkid = |tag| ask(format!("blkid -p -O {start} -o value -s {tag} {disk}"));
                let found = ["uuid", "label"].map(|key| text(&own["filesystem"][key]));
                assert_eq!(found, ["UUID", "LABEL"].map(blkid));
                assert_eq!(
                    text(&own["filesystem"]["type"]).replace("fat12", "vfat"),
                    blkid("TYPE")
                );
            }
        }
        lab.sh("python3 -c 'import xml.dom.minidom as x; x.parse(\"picture\")'; grep 'FAT12 labelled' picture").ok();
    }
    let (one, ab) =
        (lab.ext4img("inspect one --json").json(), lab.ext4img("inspect ab --json").json());
    assert_eq!(
        [&one["size_bytes"], &one["disk_size_bytes"], &ab["size_bytes"]],
        [2 * MIB, 6 * MIB, 12 * MIB]
    );
    assert_eq!(
        (&one["label"], &one["partitions"][1]["attributes"][0]),
        (&"root".into(), &60.into())
    );
    let [root, tree, blob] = [1, 2, 4].map(|index| &ab["partitions"][index]);
    for (partition, file) in [(root, "root.hash"), (blob, "blob.hash")] {
        let expected = std::fs::read_to_string(lab.path(file)).unwrap();
        assert_eq!(partition["dm_verity"]["root_hash"], expected.trim());
    }
    let devices = [root, tree].map(|it| format!("PARTUUID={}", it["uuid"].as_str().unwrap()));
    assert_mentions(root["dm_verity"]["table"].as_str().unwrap(), &[&devices.join(" ")]);
    assert!(lab.ext4img("inspect ab --partition 4 --json").json()["partitions"].is_null());
    assert_mentions(
        &lab.ext4img("inspect one").ok().stdout,
        &["1 `boot`, 2 MiB at byte 1048576", "Type     esp", "Inodes"],
    );
}

#[test]
fn verify_checks_the_table_and_every_partition() {
    let lab = lab_with_disks();
    sh(
        &lab,
        "for disk in one ab mbr hybrid; do test \"$(ext4img verify $disk)\" = \"$disk is sound\"; done
        ext4img verify one disk:mbr:root; zstd -q ab; for tree in root blob; do ext4img verify ab.zst --root-hash $(cat $tree.hash); done
        ext4img verify mbr --root-hash $(cat root.hash) --dm-verity-file tree
        cp one long; truncate -s 9M long; ext4img verify long | grep 'not at its end'",
    )
    .ok();
    // The disk, a change to its copy `d`, what verify says, and whether that is about the table.
    for (disk, change, words, is_table) in [
        ("one", "flip d 1024", "the first copy of its GPT is damaged", true),
        ("one", "flip d '6 * M - 500'", "the backup of its GPT is damaged", true),
        ("one", "flip d 1024; flip d '6 * M - 500'", "each copy of its GPT is damaged", true),
        (
            "one",
            "sgdisk -c 1:other d; dd if=one of=d bs=1M count=1 conv=notrunc",
            "two copies of its GPT differ",
            true,
        ),
        ("one", "truncate -s 5M d", "ends before the backup", true),
        ("one", "flip d 510", "no protective MBR", false),
        ("hybrid", "flip d 474", "that its GPT has not", true),
        ("mbr", "flip d 459", "partitions 1 and 5 overlap", false),
        ("mbr", "truncate -s 8M d", "partition 6 ends at byte 9437184", false),
        ("one", "flip d 'M + 600 + 2048'", "partition 1: FAT at sector", false),
        (
            "one",
            "dd if=/dev/zero of=d seek=2048 count=1 conv=notrunc",
            "partition 1: boot sector",
            false,
        ),
        ("ab", "flip d '6 * M + 1100'", "partition 4: superblock", false),
        ("ab", "flip d $(where d 'in the root')", "partition 2: data of inode 12", false),
        ("ab", "flip d '3 * M + 1072'", "partition 2: data at block 0", false),
        ("ab", "flip d '5 * M + 8192'", "partition 2: hash tree at block 1", false),
        ("ab", "flip d '5 * M + 64'", "partition 3: hash tree", false),
        ("ab", "flip d '8 * M + 9000'", "partition 5: data at block 2", false),
    ] {
        let verified = sh(&lab, &format!("cp {disk} d; {change}; ext4img verify d"));
        assert_mentions(&verified.stdout, &[words]);
        verified.fails(1, &["it is damaged"]);
        if is_table {
            let said = lab.sh("sgdisk -v d 2>&1").stdout;
            assert!(["Warning", "Problem", "Caution"].iter().any(|it| said.contains(it)), "{said}");
        }
    }
    sh(&lab, "cp one d; flip d 'M + 2648'; ext4img verify d --partition 2; ext4img cat d file")
        .ok();
    let report = lab.sh("ext4img verify d --json || true").json();
    assert_eq!((&report["ok"], &report["damage"][0]["partition"]), (&false.into(), &1.into()));
    assert_mentions(
        &lab.ext4img("verify ab --root-hash $(printf %064d 0)").stdout,
        &["root hashes are"],
    );
    lab.write("disk.toml", "[[partition]]\nname = 'root'\ntype = 'linux'\nmount = '/'\n");
    lab.ext4img("verify one t --manifest disk.toml").fails(2, &["whole disk", "ext4img diff"]);
    lab.ext4img("verify ab t").fails(1, &["2 partitions with ext", "--partition"]);
}

#[test]
fn diff_passes_only_the_same_bytes() {
    let lab = lab_with_disks();
    lab.sh("xz -k0 ab; img2simg mbr sparse; ext4img diff ab ab.xz; ext4img diff sparse mbr; ext4img diff one root").ok();
    for (disk, change, parts) in [
        ("one", "mcopy -i d@@1M loader ::new", &["Paths added, in partition 1", "/new"][..]),
        (
            "one",
            "flip d $(where d 'in the root')",
            &["Content, in partition 2", "/file: content differs"],
        ),
        ("one", "flip d 'M + 13'", &["in partition 1", "differs at byte 13"]),
        (
            "one",
            "sgdisk -c 1:other -t 2:8300 d",
            &["name `boot` -> `other`", "type root-x86-64 -> linux"],
        ),
        ("one", "sgdisk -G d", &["disk GUID", "PARTUUID"]),
        ("one", "flip d 32768", &["outside the partitions, the first is byte 32768"]),
        ("one", "flip d 100", &["outside the partitions, the first is byte 100"]),
        ("one", "flip d 447", &["the partition tables differ at byte 447"]),
        ("one", "truncate -s +1 d", &["disk size in bytes 6291456 -> 6291457"]),
        ("ab", "sgdisk -d 6 d", &["only the first has partition 6"]),
        ("ab", "veritysetup format root tree; place tree d 5", &["in partition 3", "root hash"]),
        ("ab", "flip d '8 * M + 7'", &["Content, in partition 5", "differs at byte 7"]),
        ("mbr", "sfdisk -qA d -", &["bootable on -> off"]),
    ] {
        let outcome = sh(&lab, &format!("cp {disk} d; {change}; ext4img diff {disk} d"));
        assert_mentions(&outcome.stdout, parts);
        outcome.fails(1, &["differ"]);
    }
    lab.sh("cp one d; mcopy -i d@@1M loader ::new; ext4img diff one d --partition 2").ok();

    // Most structures start at a whole MiB, so half of the changes are made soon after one.
    sweep(seeds(0..40), |&seed| {
        let mut rng = Rng(seed);
        let (disk, len) = rng.pick(&[("one", 6), ("ab", 12), ("mbr", 12), ("hybrid", 6)]);
        let within = rng.pick(&[600, 20_000, MIB, MIB]);
        let at = rng.below::<u64>(len) * MIB
            + if rng.one_in(4) { MIB - 1 - rng.below(within) } else { rng.below(within) };
        let script = format!(
            "d=d{seed}; cp {disk} $d; flip $d {at}; trap 'rm $d' EXIT; ext4img diff {disk} $d"
        );
        let outcome = sh(&lab, &script);
        Vec::from_iter(
            (outcome.status != Some(1)).then(|| format!("{disk}, byte {at}: {}", outcome.stderr)),
        )
    });
}
