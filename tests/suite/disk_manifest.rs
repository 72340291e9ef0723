//! Whole disks from a manifest. `random` has outside judges try many layouts, and `mistakes` has what
//! is refused.

mod mistakes;
mod random;

use crate::support::*;
use serde_json::Value;

/// `part DISK N` copies a partition into the file `pN`, by what sfdisk says. `uuid FILE` is blkid's.
const FUNCTIONS: &str = r#"field() { sfdisk -d $1 | sed -n "s/^$1$2 :.*$3= *\([^,]*\).*/\1/p"; }
    part() { dd if=$1 of=p$2 bs=1M iflag=skip_bytes,count_bytes conv=sparse status=none \
        skip=$(($(field $1 $2 start) * 512)) count=$(($(field $1 $2 size) * 512)); }
    partuuid() { field $1 $2 uuid | tr A-F a-f; }
    uuid() { blkid -p -o value -s UUID $1; }
    get() { debugfs -R "cat $2" $1 2>/dev/null; }
"#;

const APPLIANCE: &str = r#"
[disk]
size = "48M"

[[entry]]
path = "/etc/fstab"
type = "file"
template = "UUID=${root.uuid} PARTUUID=${data.partuuid} UUID=${esp.uuid} $$5\n"

[[partition]]
name = "esp"
type = "esp"
size = "3M"
mount = "/boot/efi"

[[partition.entry]]
path = "/a.conf"
type = "file"
template = "roothash=${root.roothash} PARTUUID=${root.partuuid} ${usr.roothash}\n"

[[partition]]
name = "root"
type = "root-x86-64"
mount = "/"
dm_verity = "root-verity"
filesystem = { profile = "readonly" }
entry = [{ path = "/usrhash", type = "file", template = "${usr.roothash}" }]

[[partition]]
name = "root-verity"

[[partition]]
name = "usr"
mount = "/usr"
dm_verity = true
filesystem = { profile = "modern", size = "8M" }

[[partition]]
name = "_empty"
type = "root-x86-64"
size = "8M"

[[partition]]
name = "_empty"
type = "root-x86-64-verity"
size = "1M"

[[partition]]
name = "data"
sources = ["data"]
size = "rest"
"#;

fn lab() -> Lab {
    let lab = Lab::new();
    lab.sh("mkdir -p root/{etc,boot/efi/EFI,usr/bin} data; echo a >root/etc/hostname; echo d >data/d
        seq 9000 >root/usr/bin/tool; ln root/usr/bin/tool root/usr/bin/alias; ln root/usr/bin/tool root/tool
        echo efi >root/boot/efi/EFI/boot.efi; chmod 751 root/usr; find root data -exec touch -d @1700000000 {} +")
        .ok();
    lab.write("disk.toml", APPLIANCE);
    lab
}

fn sh(lab: &Lab, script: &str) -> String {
    lab.sh(&format!("{FUNCTIONS}set -x; {script}")).ok().stdout
}

fn build(lab: &Lab, flags: &str) -> Value {
    lab.ext4img(&format!("build root --manifest disk.toml --no-sync --strict --json {flags}"))
        .json()
}

fn tree_of<'a>(report: &'a Value, index: usize, key: &str) -> &'a Value {
    &report["partitions"][index]["dm_verity"][key]
}

#[test]
fn an_appliance_verifies_after_it_is_flashed_over_junk() {
    let lab = lab();
    let report = build(&lab, "-o built --bmap map");
    let [root, usr] = [1, 3].map(|index| tree_of(&report, index, "root_hash").as_str().unwrap());
    let offset = tree_of(&report, 3, "hash_offset");
    // The card has had a filesystem where the spare slot is.
    sh(
        &lab,
        &format!(
            r#"head -c 48M /dev/zero | tr '\0' '\252' >d
        mke2fs -qF -E nodiscard,offset=$(($(field built 5 start) * 512)) d 8M
        for range in $(sed -n 's/.*">\([0-9]*-[0-9]*\)<.*/\1/p' map); do first=${{range%-*}}
            dd if=built of=d bs=4K skip=$first seek=$first count=$((${{range#*-}} + 1 - first)) conv=notrunc status=none
        done
        bmaptool -q copy --bmap map built copy; cmp copy built; if cmp -s d built; then false; fi
        sgdisk -v d | grep 'No problems'; for n in 1 2 3 4 5 7; do part d $n; done
        veritysetup verify p2 p3 {root}; veritysetup verify p4 p4 {usr} --hash-offset {offset}
        fsck.fat -n p1; for n in 2 4 7; do e2fsck -fn p$n; done; [ -z "$(uuid p5)" ]
        [ $(partuuid d 2 | tr -d -)$(partuuid d 3 | tr -d -) = {root} ]
        sfdisk -d d | grep -c 'GUID:60' | grep -x 2; sgdisk -i 3 d | grep -i 2c7357ed-ebd2
        [ "$(mtype -i p1 ::/a.conf)" = "roothash={root} PARTUUID=$(partuuid d 2) {usr}" ]
        [ "$(get p2 etc/fstab)" = "UUID=$(uuid p2) PARTUUID=$(partuuid d 7) UUID=$(uuid p1) \$5" ]
        [ $(get p2 usrhash) = {usr} ]; [ $(uuid p1) = $(uuid p1 | tr A-F a-f) ]
        # Each partition has its part of the tree, and a link across the split is two files.
        mtype -i p1 ::/EFI/boot.efi | grep efi; get p7 d | grep d
        get p2 tool | cmp - root/tool; get p4 bin/alias | cmp - root/tool
        debugfs -R 'stat tool' p2 | grep 'Links: 1'; debugfs -R 'stat bin/tool' p4 | grep 'Links: 2'
        for it in 'p2 usr' 'p4 /'; do debugfs -R "stat ${{it#* }}" ${{it% *}} | grep 0751; done
        for it in usr boot/efi; do debugfs -R "ls -p $it" p2 | grep -c / | grep -x 2; done"#
        ),
    );
}

#[test]
fn every_form_and_target_gets_the_same_disk() {
    let lab = lab();
    let mut built = build(&lab, "-o raw");
    sh(&lab, "b() { ext4img build root --manifest disk.toml -q --no-sync \"$@\"; }
        b -o - --threads 1 | cmp - raw; TZ=Asia/Tokyo b -o again; b -o again; cmp again raw
        tar -cf root.tar -C root .; ext4img build root.tar --manifest disk.toml -qo again; cmp again raw
        b -o d.qcow2 --format qcow2; qemu-img check d.qcow2; qemu-img compare d.qcow2 raw
        b -o - --format vhd >d.vhd; qemu-img compare -f vpc d.vhd raw
        b -o sparse --format android-sparse; simg2img sparse expanded; cmp expanded raw
        head -c 48M /dev/zero | tr '\\0' x >used; b -o used --offset 0; cmp used raw");
    let planned = lab.ext4img("plan root --manifest disk.toml --json").json();
    for (index, key) in [(1, "uuid"), (2, "uuid")] {
        built["partitions"][index][key] = Value::Null;
    }
    for index in [1, 3] {
        for key in ["root_hash", "table"] {
            built["partitions"][index]["dm_verity"][key] = tree_of(&planned, index, key).clone();
        }
    }
    assert_eq!((&planned, tree_of(&planned, 1, "root_hash")), (&built, &Value::Null));
}

/// The identifiers of a disk, apart from those that are halves of a root hash.
fn identifiers(report: &Value) -> Vec<String> {
    let partitions = report["partitions"].as_array().unwrap().iter();
    let own = partitions
        .flat_map(|it| [&it["uuid"], &it["filesystem"]["uuid"], &it["dm_verity"]["uuid"]]);
    own.chain([&report["disk_id"]]).filter_map(|it| Some(it.as_str()?.to_owned())).collect()
}

#[test]
fn different_disks_share_no_identifier_unless_they_have_one_seed() {
    for table in ["gpt", "mbr"] {
        let (lab, mut all, mut seeded) = (lab(), Vec::new(), Vec::new());
        let manifest = APPLIANCE.replace("[disk]", &format!("[disk]\ntable = '{table}'"));
        for (change, from, to) in [
            (":", "", ""),
            ("echo >>data/d", "", ""),
            ("touch root/boot/efi/new", "", ""),
            ("chmod 600 root/tool", "", ""),
            (":", "$$5", "$$6"),
            (":", "\"48M\"", "\"49M\""),
            (":", "\"modern\"", "\"ext4\""),
        ] {
            sh(&lab, change);
            let manifest = manifest.replace(from, to);
            for (seed, found) in [("", &mut all), ("seed = 'box'", &mut seeded)] {
                lab.write("disk.toml", manifest.replace("[disk]", &format!("[disk]\n{seed}")));
                found.push(identifiers(
                    &lab.ext4img("plan root --manifest disk.toml --json").json(),
                ));
            }
        }
        assert!(seeded.iter().all(|it| *it == seeded[0]), "{seeded:?}");
        let all = [all.concat(), seeded.remove(0)].concat();
        assert!(all.len() >= 8 * 12, "{all:?}");
        assert_eq!(std::collections::BTreeSet::from_iter(&all).len(), all.len(), "{all:?}");
    }
}

#[test]
fn a_filesystem_in_a_partition_is_the_one_that_it_would_be_alone() {
    let lab = lab();
    lab.write("disk.toml", "[filesystem]\nlabel = 'first'\nerrors = 'panic'\n[[partition]]\nmount = '/'
        [partition.filesystem]\nprofile = 'modern'\nlabel = 'second'\ninode_size = 512\nblock_size = 1024");
    let report = build(&lab, "-o d -I 256 -O mmp,quota");
    let own = |key: &str| report["partitions"][0]["filesystem"][key].as_str().unwrap();
    sh(
        &lab,
        &format!(
            "part d 1; ext4img build root -qo alone --profile modern -L second -b 1024 \
        --errors panic -O mmp,quota -U {}; cmp p1 alone",
            own("uuid")
        ),
    );
    // A base is for the root, whose size and UUID it keeps.
    sh(
        &lab,
        "echo b >root/new; ext4img build root --manifest disk.toml --base d -qo next; part next 1
        [ $(uuid p1) = $(uuid alone) ]; get p1 new | grep b; e2fsck -fn p1",
    );
}

#[test]
fn labels_and_device_tables_reach_every_partition() {
    let lab = lab();
    lab.write("labels", "/.* u:r:any:s0\n/usr(/.*)? u:r:usr:s0\n/usr/lost\\+found u:r:lost:s0\n");
    lab.write("own", "/.* u:r:own:s0\n");
    lab.write("table", "/null c 666 0 0 1 3\n");
    let own = "device_table = 'table'\nfile_contexts = ['own']\n";
    lab.write(
        "disk.toml",
        APPLIANCE.replace("mount = \"/usr\"", "mount = \"/usr\"\nsources = 'data'") + own,
    );
    build(&lab, "-o d --file-contexts labels");
    let labels = sh(
        &lab,
        "for n in 2 4 7; do part d $n; done
        for it in p2/usrhash p4/bin p4/d p4/lost+found p7/null; do
            debugfs -R \"ea_get ${it#*/} security.selinux\" ${it%/*} | grep -o 'r:[a-z]*'; done",
    );
    assert_eq!(labels, "r:any\nr:usr\nr:usr\nr:lost\nr:own\n");
}

#[test]
fn blobs_leave_the_table_whole() {
    let lab = lab();
    lab.write("code", [vec![0xEB; 510], vec![0x55, 0xAA]].concat());
    lab.write("loader", Rng(1).bytes(1_500_000));
    for (table, offset) in [("gpt", 1024), ("hybrid", 8192), ("mbr", 512)] {
        lab.write(
            "disk.toml",
            format!(
                "disk.table = '{table}'
            blob = [{{ source = 'code', offset = 0 }}, {{ source = 'loader', offset = {offset} }}]
            partition = [{{ image = 'loader', flags = 'bootable', dm_verity = true }}]"
            ),
        );
        let report = lab.ext4img("build --manifest disk.toml -o d --force --json").json();
        assert_eq!(report["warnings"][0]["kind"], "covered_blob");
        let (id, hash) = (report["disk_id"].as_str().unwrap(), tree_of(&report, 0, "root_hash"));
        let checked = sh(&lab, &format!("cmp -n 440 d code; cmp -i {offset}:0 -n 1500000 d loader
            sfdisk -d d | grep -i {id}; [ $(field d 1 start) = 4096 ]; part d 1; cmp -n 1500000 p1 loader
            veritysetup verify p1 p1 {hash} --hash-offset 1503232; sfdisk -V d 2>&1; sfdisk -Y dos -d d
            [ {table} = mbr ] || sgdisk -v d | grep 'No problems'"));
        assert_mentions(&checked, &["No errors"]);
        assert_eq!(checked.contains("type=83, bootable"), table != "gpt", "{checked}");
    }
}

#[test]
fn only_an_earlier_output_is_replaced_without_force() {
    let lab = lab();
    for table in ["gpt", "mbr", "hybrid"] {
        lab.write(
            "disk.toml",
            format!("disk = {{ table = '{table}', size = '9M' }}\n[[partition]]\nsize = '2M'"),
        );
        sh(&lab, "rm -f d; ext4img build --manifest disk.toml -o d; ext4img build --manifest disk.toml --size 8M -o d
            echo ,1M | sfdisk -qa d");
        lab.ext4img("build --manifest disk.toml -o d").fails(1, &["partition table", "--force"]);
    }
}

#[test]
fn a_spare_slot_is_filled_later_with_its_hash_tree() {
    let lab = lab();
    build(&lab, "-o d");
    for name in ["first", "second"] {
        let command =
            format!("build data -o d --partition 5 --dm-verity-file disk:d:6 -L {name} --json");
        let report = lab.ext4img(&command).json();
        assert_eq!(report["warnings"].as_array().unwrap().len(), 1);
        assert_eq!(report["warnings"][0]["kind"], "changed_partition_uuids");
        let hash = report["dm_verity"]["root_hash"].as_str().unwrap();
        sh(&lab, &format!("part d 5; part d 6; veritysetup verify p5 p6 {hash}; e2fsck -fn p5
            [ $(partuuid d 5 | tr -d -)$(partuuid d 6 | tr -d -) = {hash} ]; sgdisk -v d | grep 'No problems'"));
    }
    sh(
        &lab,
        "cp d before; truncate -s 3M small; printf 'label: gpt\\n1M,8KiB\\n' | sfdisk -q small",
    );
    for (flags, status, part) in [
        ("--dm-verity-file disk:d:5", 2, "two different partitions"),
        ("--dm-verity-file disk:d:data", 1, "holds an ext2"),
        ("--dm-verity-file disk:small:1", 1, "has 8192 bytes, and the hash tree needs 73728"),
        ("--fs-type fat", 1, "holds an ext2"),
    ] {
        lab.ext4img(&format!("build data -o d --partition 5 {flags}")).fails(status, &[part]);
    }
    sh(
        &lab,
        "cmp d before; ext4img build data -o d --partition esp --fs-type fat -L NEW --strict
        part d 1; fsck.fat -nv p1 | grep '2048 hidden'; mtype -i p1 ::/d; cmp -i 4M d before",
    );
    lab.ext4img("build data -o d --partition esp").fails(1, &["FAT", "--force"]);
}

#[test]
fn an_esp_by_name_is_fat_and_by_its_guid_stays_ext() {
    sh(&lab(), "ext4img build data -o d --gpt esp; part d 1; blkid -p p1 | grep FAT32; sfdisk -d d | grep '\"esp\"'
        ext4img build data -o d --gpt c12a7328-f81f-11d2-ba4b-00a0c93ec93b; part d 1; e2fsck -fn p1
        [ -z \"$(field d 1 name)\" ]");
}
