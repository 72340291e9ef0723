//! Seeded random layouts. fdisk, sfdisk, sgdisk and a kernel must find the partitions that were asked
//! for, and each filesystem must pass its judges. `SEEDS=0..300` runs more.

use crate::support::*;
use ext4img::{Content, Node, Tree};
use judge::{FatCase, Job, Kernel, Listing};
use serde_json::Value;
use std::fmt::Write;

/// This many disks share one start of a kernel.
const BATCH: u64 = 8;

#[derive(Clone, Copy, PartialEq)]
enum Holds {
    Nothing,
    Ext,
    Fat,
    Image,
}

struct Asked {
    holds: Holds,
    offset: Option<u64>,
    size: Option<u64>,
    bootable: bool,
}

struct Disk {
    table: &'static str,
    sector: u64,
    align: u64,
    /// The offset of the file `blob`.
    blob: Option<u64>,
    partitions: Vec<Asked>,
    manifest: String,
}

fn draw(rng: &mut Rng) -> Disk {
    let (table, sector) = (rng.pick(&["gpt", "mbr", "mbr", "hybrid"]), rng.pick(&[512, 512, 4096]));
    let align = rng.pick(&[sector, 4096, 3 << 12, 1 << 20, 1 << 20, 4 << 20]);
    let mut manifest =
        format!("[disk]\ntable = '{table}'\nsector_size = {sector}\nalign = {align}\n");
    let count = 1 + rng.below(7u64);
    let rest = rng.one_in(2).then(|| rng.below(count));
    if rest.is_some() || rng.one_in(3) {
        writeln!(manifest, "size = {}", (400 << 20) + sector * rng.below(5000u64)).unwrap();
    }
    let mut partitions = Vec::new();
    for index in 0..count {
        let holds = rng.pick(&[Holds::Nothing, Holds::Ext, Holds::Ext, Holds::Fat, Holds::Image]);
        let is_rest = rest == Some(index);
        // The offsets leave room for all that comes before them.
        let offset = (rest.is_none() && rng.one_in(4))
            .then(|| (index + 1) * (48 << 20) + sector * rng.below(99u64));
        let least = if holds == Holds::Ext { 5 << 20 } else { 1 << 20 };
        let size = (!is_rest && (holds == Holds::Nothing || rng.one_in(2)))
            .then(|| least + sector * rng.below((6 << 20) / sector));
        let bootable = rng.one_in(4);
        let keys = match holds {
            Holds::Nothing => rng.pick(&["type = 'swap'", "type = 'usr-s390x-verity-sig'"]),
            Holds::Ext => {
                rng.pick(&["sources = ['files']", "sources = ['files']\ndm_verity = true"])
            }
            // The rest of the disk is too much for FAT12.
            Holds::Fat if is_rest => "sources = ['files']\nfilesystem.fs_type = 'fat'",
            Holds::Fat => rng.pick(&[
                "sources = ['files']\nfilesystem.fs_type = 'fat'",
                "sources = ['files']\ntype = '0x01'\nfilesystem.label = 'BOOT'",
                "sources = ['files']\ntype = 'esp'\nfilesystem.fs_type = 'fat12'",
            ]),
            Holds::Image => "image = 'blob'",
        };
        writeln!(manifest, "[[partition]]\nname = 'p{index}'\n{keys}").unwrap();
        manifest.extend(offset.map(|offset| format!("offset = {offset}\n")));
        manifest.extend(size.map(|size| format!("size = {size}\n")));
        manifest.extend(is_rest.then_some("size = 'rest'\n"));
        manifest.extend(bootable.then_some("flags = ['bootable']\n"));
        partitions.push(Asked { holds, offset, size, bootable });
    }
    let blob = rng.one_in(2).then(|| rng.pick(&[2 * sector, 8192, 33_000, 1_000_000]));
    manifest.extend(blob.map(|at| format!("[[blob]]\nsource = 'blob'\noffset = {at}\n")));
    Disk { table, sector, align, blob, partitions, manifest }
}

fn number(value: &Value) -> u64 {
    value.as_u64().unwrap()
}

/// Has the tools of the host judge a disk. Returns what a kernel must say of it.
fn judge_on_host(lab: &Lab, name: &str, disk: &Disk, report: &Value) -> String {
    let Disk { table, sector, align, .. } = *disk;
    let (mut script, mut places, mut kernel) =
        (String::from("set -x\n"), String::new(), String::new());
    script.extend(disk.blob.map(|at| format!("cmp -i {at}:0 -n $(wc -c <blob) {name} blob\n")));
    let found = report["partitions"].as_array().unwrap();
    assert_eq!(found.len(), disk.partitions.len());
    for (asked, found) in disk.partitions.iter().zip(found) {
        let [n, start, len] = ["number", "offset", "size_bytes"].map(|key| number(&found[key]));
        assert!(asked.offset.map_or(start % align == 0, |offset| offset == start));
        assert!(asked.size.is_none_or(|size| size == len));
        writeln!(places, "{} {}", start / sector, len / sector).unwrap();
        writeln!(kernel, "{n} {} {}", start / 512, len / 512).unwrap();
        let copy = format!(
            "dd if={name} of=p bs=1M iflag=skip_bytes,count_bytes conv=sparse skip={start} count={len}"
        );
        match asked.holds {
            Holds::Nothing => {}
            Holds::Image => {
                writeln!(script, "cmp -i {start}:0 -n $(wc -c <blob) {name} blob").unwrap()
            }
            Holds::Ext => writeln!(script, "{copy}; e2fsck -fn p >&2").unwrap(),
            Holds::Fat => {
                let case = FatCase::new(name, lab.path(name), Listing::of(&lab.path("files")));
                let case = FatCase { range: Some(start..start + len), is_mounted: false, ..case };
                let figures = judge::check_fat(&[case])[0];
                assert_eq!((figures.sector_size, figures.hidden_sectors), (sector, start / sector));
            }
        }
        kernel.extend(matches!(asked.holds, Holds::Ext | Holds::Fat).then_some("3000\n"));
        if let Value::Object(tree) = &found["dm_verity"] {
            let (hash, offset) = (&tree["root_hash"], &tree["hash_offset"]);
            writeln!(script, "veritysetup verify p p {hash} --hash-offset {offset}").unwrap();
        }
        let line = format!("sfdisk -d {name} | grep '^{name}{n} :'");
        if sector == 512 {
            let (kind, flag) = (found["type"].as_str().unwrap(), u8::from(asked.bootable));
            let kind = kind.strip_prefix("0x").map_or(kind, |hex| hex.trim_start_matches('0'));
            writeln!(
                script,
                "{line} | grep -iw type={kind} >&2; [ $({line} | grep -ci bootable) = {flag} ]"
            )
            .unwrap();
            writeln!(script, "[ $(partx -go UUID -n {n} {name}) = {} ]", found["uuid"]).unwrap();
        }
    }
    if sector == 512 {
        writeln!(script, "sfdisk -V {name} | grep 'No errors' >&2").unwrap();
        script.extend(
            (table != "mbr").then(|| format!("sgdisk -v {name} | grep 'No problems' >&2\n")),
        );
    }
    let list = |label: &str| {
        format!(
            "fdisk -b {sector} -t {label} -l -o Start,Sectors,Type {name} 2>&1 | grep -v \"Ext'd\\|GPT$\" \
            | awk '/corrupt|mismatch/ {{ print }} /^ *[0-9]/ {{ print $1, $2 }}'"
        )
    };
    script += &list(if table == "mbr" { "dos" } else { "gpt" });
    assert_eq!(lab.sh(&script).ok().stdout, places);
    if table == "hybrid" {
        let mirrored = String::from_iter(places.split_inclusive('\n').take(3));
        assert_eq!(lab.sh(&list("dos")).ok().stdout, mirrored);
    }
    kernel
}

/// Lists the partitions of the disk `$1`, whose sectors have `$2` bytes, and reads a file of each.
const IN_THE_KERNEL: &str = r#"cd $MNT; mkdir /tmp/m
look() {
    ./losetup -rP -b $2 /dev/loop0 $1
    for p in /sys/block/loop0/loop0p*; do
        n=$(cat $p/partition)
        # An extended partition shows only its first record.
        [ $(cat $p/size) -gt 8 ] || continue
        echo $n $(cat $p/start $p/size)
        if mount -r -t ext4 /dev/loop0p$n /tmp/m 2>/dev/null || mount -r -t vfat /dev/loop0p$n /tmp/m 2>/dev/null; then
            tail -n 1 '/tmp/m/A long name'; umount /tmp/m
        fi
    done
    ./losetup -d /dev/loop0; echo
}"#;

#[test]
fn outside_judges_find_what_a_manifest_asks_for() {
    let seeds = seeds(0..BATCH);
    sweep(seeds.clone().step_by(BATCH.try_into().unwrap()), |&first| {
        let (mut lab, mut carrier, mut script) =
            (Lab::new(), Tree::new(), IN_THE_KERNEL.to_owned());
        lab.sh("mkdir -p files/dir; seq 3000 >'files/A long name'; seq 20000 >blob").ok();
        let mut expected = Vec::new();
        for seed in first..seeds.end.min(first + BATCH) {
            let (disk, name) = (draw(&mut Rng(seed)), format!("disk{seed}x"));
            println!("seed {seed}:\n{}", disk.manifest);
            lab.write("m.toml", &disk.manifest);
            let report =
                lab.ext4img(&format!("build --manifest m.toml -o {name} --no-sync --json")).json();
            expected.push((judge_on_host(&lab, &name, &disk, &report), disk.manifest));
            carrier
                .insert(&name, Node::file(Content::from_file(lab.path(&name)).unwrap()))
                .unwrap();
            write!(script, "\nlook {name} {}", disk.sector).unwrap();
        }
        add_program(&mut carrier, &judge::find_tool("losetup").unwrap());
        let (image, _) = lab.build(&carrier, &options(""));
        let said = Kernel::Qemu.run(&[Job::new(image, script)]).concat();
        let found = Vec::from_iter(said.split_inclusive("\n\n"));
        assert_eq!(found.len(), expected.len(), "{said}");
        let wrong =
            expected.iter().zip(found).filter(|((own, _), found)| own.trim() != found.trim());
        wrong
            .map(|((own, manifest), found)| format!("{manifest}\n{own}\nthe kernel says\n{found}"))
            .collect()
    });
}
