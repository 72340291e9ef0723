//! dm-verity hash trees, judged by veritysetup and by a kernel's device mapper.

use crate::support::*;
use ext4img::{Content, Destination, DmVerity, Format, Node, WriteOptions};
use judge::{Job, Kernel};
use serde_json::Value;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

/// `spoil FILE TEXT` changes the first byte of `TEXT` in a file. `part DISK N` prints a partition.
const HELPERS: &str = r#"
spoil() { flip $1 $(grep -abom1 "$2" $1 | head -1 | cut -d: -f1); }
part() { set -- $1 $(partx -go START,SECTORS -n $2 $1); dd if=$1 bs=1M iflag=skip_bytes,count_bytes skip=$(($2*512)) count=$(($3*512)) status=none; }
"#;

fn lab_with_source() -> Lab {
    let lab = Lab::new();
    lab.sh("mkdir -p src/etc; echo 'a marked file' > src/etc/marked; seq 900000 > src/numbers
        truncate -s 9M src/sparse; echo end >> src/sparse")
        .ok();
    lab
}

fn sh(lab: &Lab, script: &str) -> Outcome {
    lab.sh(&format!("{HELPERS}{script}"))
}

fn text<'a>(built: &'a Value, key: &str) -> &'a str {
    built["dm_verity"][key].as_str().unwrap()
}

/// Has veritysetup make the same tree from `data`, byte for byte, and check ours.
fn judge(lab: &Lab, built: &Value, data: &str, hashes: &str) {
    let [root, salt, uuid] = ["root_hash", "salt", "uuid"].map(|key| text(built, key));
    let [offset, blocks, len] =
        ["hash_offset", "data_blocks", "hash_bytes"].map(|key| &built["dm_verity"][key]);
    let salt = if salt.is_empty() { "-" } else { salt };
    let script = format!(
        "veritysetup verify --hash-offset {offset} {data} {hashes} {root}; rm -f theirs
        veritysetup format --salt={salt} --uuid {uuid} --data-blocks {blocks} {data} theirs
        test $(stat -c %s theirs) = {len}; cmp -n {len} theirs {hashes} 0 {offset}; e2fsck -fn {data}"
    );
    assert_mentions(lab.sh(&script).ok().stdout, &[root]);
}

#[test]
fn trees_are_those_of_veritysetup() {
    let lab = lab_with_source();
    let long_salt = format!("--dm-verity-salt {}", "ab".repeat(256));
    for flags in [
        "src",
        // Trees of one block, of a full block of leaves, and of one leaf more.
        "--profile readonly --size 256K",
        "--profile readonly --size 512K --dm-verity-salt -",
        "--profile readonly --size 516K",
        &format!("src --size 64M {long_salt}"),
        // The leaves go to a temporary file, and the filesystem ends before its image does.
        "src --size 513M --lazy-inode-tables --lazy-journal",
        "src --size 30000001 -b 1024 --dm-verity-uuid 0b6fe4a1-52d3-4c4e-9a57-3f1c2d8e7b90",
        "src -b 65536",
    ] {
        let built = lab.ext4img(&format!("build {flags} --dm-verity -o a --json")).json();
        judge(&lab, &built, "a", "a");
        assert_eq!(built["size_bytes"], lab.path("a").metadata().unwrap().len());
        assert_eq!(lab.ext4img("inspect a --json").json()["dm_verity"], built["dm_verity"]);
        lab.ext4img(&format!("verify a --root-hash {}", text(&built, "root_hash"))).ok();

        let mut planned = lab.ext4img(&format!("plan {flags} --dm-verity --json")).json();
        let root = text(&built, "root_hash");
        planned["dm_verity"]["table"] = text(&planned, "table").replace("ROOT_HASH", root).into();
        assert!(std::mem::replace(&mut planned["dm_verity"]["root_hash"], root.into()).is_null());
        assert_eq!(planned, built);
        assert_eq!(built["warnings"].to_string().contains("smaller_than"), flags.contains("1024"));
    }
    let built = lab.ext4img("build src --dm-verity-file tree -o a --json").json();
    judge(&lab, &built, "a", "tree");
    let root = text(&built, "root_hash");
    lab.sh(&format!(
        "ext4img build src -o plain; cmp a plain; ext4img verify a --root-hash {root} --dm-verity-file tree
        ext4img build src -o a --dm-verity-file - | cmp - tree
        ext4img build src -o - --dm-verity 2>said | cmp - <(cat a tree); grep -x 'Root hash {root}' said"
    ))
    .ok();
    lab.ext4img(&format!("verify a --root-hash {root}")).fails(1, &["--dm-verity-file"]);
}

#[test]
fn unused_blocks_become_zeros_over_old_data() {
    let lab = lab_with_source();
    let build = "ext4img build src --size 40M --lazy-inode-tables --lazy-journal --dm-verity";
    lab.sh(&format!(
        "{build} -o a --bmap map; {build} -o sparse --format android-sparse
        old() {{ head -c $(stat -c %s a) /dev/zero | tr '\\0' x > b; }}
        old; {build} -o b --offset 0; cmp a b
        old; python3 -c \"import re, sys
a, b = open('a', 'rb'), open('b', 'r+b')
for first, last in re.findall(r'>(\\d+)-(\\d+)<', open('map').read()):
    a.seek(int(first) * 4096); b.seek(a.tell()); b.write(a.read((int(last) - int(first) + 1) * 4096))\"
        cmp a b; bmaptool copy --bmap map a c; cmp a c; simg2img sparse c; cmp a c"
    ))
    .ok();
    // No chunk of the sparse image says that blocks may be left as they are.
    let sparse = std::fs::read(lab.path("sparse")).unwrap();
    let mut rest = &sparse[28..];
    while !rest.is_empty() {
        assert_ne!(rest[..2], [0xC3, 0xCA]);
        rest = &rest[u32::from_le_bytes(rest[8..12].try_into().unwrap()) as usize..];
    }
}

#[test]
fn the_source_is_read_once() {
    const LEN: u64 = 21 * MIB;
    let (lab, read) = (Lab::new(), Arc::new(AtomicU64::new(0)));
    let counter = read.clone();
    let reader = move |buf: &mut [u8], _| {
        counter.fetch_add(buf.len() as u64, Ordering::Relaxed);
        buf.fill(7);
        Ok(())
    };
    let tree = tree_of([("/file", Node::file(Content::from_reader(LEN, reader).unwrap()))]);
    let layout = ext4img::plan(&tree, &options("")).unwrap();
    for (kind, format, is_file, readings) in [
        (None, Format::Raw, false, 1),
        (Some("linux"), Format::Qcow2, false, 1),
        (Some("root-arm64"), Format::Raw, true, 1),
        (Some("root-arm64"), Format::Qcow2, true, 1),
        (Some("root-arm64"), Format::Vhd, true, 1),
        // The GPT comes first, and holds the root hash.
        (Some("root-arm64"), Format::Raw, false, 2),
    ] {
        let mut write = WriteOptions::default();
        (write.dm_verity, write.format) = (Some(DmVerity::default()), format);
        write.gpt = kind.map(|name| name.parse().unwrap());
        write.bmap = (format == Format::Raw).then(|| lab.path("map"));
        read.store(0, Ordering::Relaxed);
        let (path, mut sink) = (lab.path("image"), std::io::sink());
        let to = if is_file { Destination::File(&path) } else { Destination::Stream(&mut sink) };
        layout.write(to, &write).unwrap();
        // What is written while the first reading goes on is not read again.
        let read = read.load(Ordering::Relaxed);
        assert!((LEN..=readings * LEN).contains(&read), "{kind:?} {format:?}: {read}");
    }
}

#[test]
fn verify_names_what_is_damaged() {
    let lab = lab_with_source();
    let built = lab.ext4img("build src --size 80M --dm-verity -o good --json").json();
    let (root, offset) = (text(&built, "root_hash"), &built["dm_verity"]["hash_offset"]);
    let poke = |at: String| format!("flip a '{at}'");
    for (harm, finding) in [
        ("spoil a 'a marked file'".into(), "belongs to /etc/marked"),
        (
            poke(format!("{offset} - 1")),
            "block 20479: it does not match the hash tree, and belongs to nothing",
        ),
        (poke("5".into()), "belongs to the superblocks"),
        (poke(format!("{offset} + 4096")), "hash tree at block 0: its root hash is"),
        (poke(format!("{offset} + 88")), "hash tree at block 0: its root hash is"),
        (poke(format!("{offset} + 3 * 4096 + 4000")), "hash tree at block 2: it does not match"),
        (poke(format!("{offset} + 9 * 4096")), "hash tree at block 8: it does not match"),
    ] {
        sh(&lab, &format!("cp good a; {harm}")).ok();
        let theirs = lab.sh(&format!("veritysetup verify --hash-offset {offset} a a {root}"));
        let ours = lab.ext4img(&format!("verify a --root-hash {root}"));
        assert_ne!(theirs.status, Some(0), "{harm}");
        assert_mentions(&ours.stdout, &[finding]);
        ours.fails(1, &["1 finding"]);
    }
    // Trees that mke2fs and veritysetup make, with other parameters.
    for flags in ["", "-h sha512", "--data-block-size 1024 --hash-block-size 512 --salt=-"] {
        let script = format!(
            "rm a; mke2fs -q -t ext4 -d src a 20M
            veritysetup format {flags} --hash-offset 20971520 --root-hash-file root a a
            ext4img verify a --root-hash $(cat root); spoil a 'a marked file'
            ext4img verify a --root-hash $(cat root)"
        );
        let outcome = sh(&lab, &script);
        assert_mentions(&outcome.stdout, &["matches the root hash", "/etc/marked"]);
    }
}

#[test]
fn an_edit_makes_the_tree_anew() {
    let lab = lab_with_source();
    lab.write("new", "new");
    for (build, edit) in [
        ("ext4img build src --dm-verity --dm-verity-salt 0102 -o a", ""),
        ("ext4img build src --dm-verity -o a", "--free 70M"),
        ("ext4img build src --dm-verity --size 90M -o a", "--size min"),
        ("ext4img build src -o a", "--dm-verity"),
    ] {
        lab.sh(&format!("rm -f a; {build}")).ok();
        let before = lab.ext4img("inspect a --json").json();
        let edited = lab.ext4img(&format!("edit a --add new {edit} --json")).json();
        judge(&lab, &edited, "a", "a");
        assert_eq!(edited["size_bytes"], lab.path("a").metadata().unwrap().len());
        let salt = &before["dm_verity"]["salt"];
        assert!(salt.is_null() || *salt == edited["dm_verity"]["salt"]);
        assert!(!edited["warnings"].to_string().contains("dropped_tail"));
    }
    lab.sh(
        "ext4img build src --dm-verity -o a; ext4img build src --dm-verity --base a -o b; cmp a b
        ext4img edit b; cmp a b",
    )
    .ok();

    for (kind, hashes, edit) in [("linux", "1", "--free 50M"), ("usr-x86-64", "2", "")] {
        lab.sh(&format!("ext4img build src --gpt {kind} --dm-verity -o - | zstd -qfo a.zst")).ok();
        let edited = lab.ext4img(&format!("edit a.zst --add new {edit} -o a --json")).json();
        let table =
            sh(&lab, &format!("part a 1 > 1; part a {hashes} > h; sgdisk -v a; sfdisk -d a"));
        judge(&lab, &edited, "1", "h");
        let (table, root) = (table.ok().stdout.to_lowercase(), text(&edited, "root_hash"));
        assert_mentions(&table, &["no problems found"]);
        let has_half = |half| table.replace('-', "").contains(half);
        assert_eq!([&root[..32], &root[32..]].map(has_half), [hashes == "2"; 2], "{table}");
        lab.ext4img(&format!("verify a --root-hash {root}")).ok();
    }
    lab.ext4img("edit a --size 200M").fails(1, &["cannot be resized"]);
}

#[test]
fn an_edit_leaves_the_tree_of_another_partition_alone() {
    let lab = lab_with_source();
    for (fill, flags) in [
        ("ext4img build src --size 20M -L other -o data", "--data-block-size 512"),
        ("seq 9999 > data; truncate -s 20M data", ""),
        ("seq 9999 > data; truncate -s 8M data", "--hash sha1"),
    ] {
        let script = format!(
            "rm -f disk tree new; {fill}; veritysetup format {flags} data tree; truncate -s 50M disk
            printf ',20M\\n,4M\\n,20M\\n' | sfdisk -q --label gpt disk
            dd if=tree of=disk bs=1M seek=21 conv=notrunc; dd if=data of=disk bs=1M seek=25 conv=notrunc
            ext4img build src -o disk --partition 1; ext4img edit disk --partition 1 -L new -o new
            cmp -i 21M disk new"
        );
        lab.sh(&script).ok();
    }
}

#[test]
fn a_kernel_reads_it_all_and_refuses_a_changed_byte() {
    let mut lab = lab_with_source();
    let appended = lab.ext4img("build src --dm-verity -o a --json").json();
    let disk = lab.ext4img("build src --dm-verity --gpt root-x86-64 -o disk --json").json();
    sh(&lab, "cp a bad; spoil bad 'a marked file'").ok();
    let mut carrier = ext4img::Tree::from_directory(lab.dir()).unwrap();
    for program in ["veritysetup", "dmsetup"] {
        add_program(&mut carrier, &judge::find_tool(program).unwrap());
    }
    let md = "drivers/md";
    let modules =
        [(md, "dm-mod"), (md, "dm-bufio"), ("lib/reed_solomon", "reed_solomon"), (md, "dm-verity")];
    for (order, (directory, name)) in modules.into_iter().enumerate() {
        if let Some(module) = judge::find_guest_module(directory, name) {
            let path = format!("/modules/{order}-{}", module.file_name().unwrap().display());
            carrier.insert(path, Node::file(Content::from_file(module).unwrap())).unwrap();
        }
    }
    let (root, offset) = (text(&appended, "root_hash"), &appended["dm_verity"]["hash_offset"]);
    let table = text(&appended, "table").replace("DEVICE", "/dev/loop1");
    let by_partuuid = text(&disk, "table");
    let script = format!(
        "cd $MNT; export DM_DISABLE_UDEV=1; for m in modules/*; do insmod $m; done; mkdir -p /tmp/m /run
        same() {{ mount -o ro /dev/mapper/v /tmp/m; diff -r src /tmp/m | grep -v lost+found || true
            cat /dev/mapper/v | wc -c; umount /tmp/m; ./dmsetup status v | cut -d' ' -f4; ./dmsetup remove v; }}
        losetup -r /dev/loop0 a; ./veritysetup open --hash-offset {offset} /dev/loop0 v /dev/loop0 {root}; same
        losetup -rP /dev/loop2 disk; ./dmsetup create v -r --table '{by_partuuid}'; same
        losetup -r /dev/loop1 bad; ./dmsetup create v -r --table '{table}'; mount -o ro /dev/mapper/v /tmp/m
        cmp src/numbers /tmp/m/numbers; cat /tmp/m/etc/marked 2>&1 || true
        umount /tmp/m; ./dmsetup remove v; for n in 0 1 2; do losetup -d /dev/loop$n; done"
    );
    let (image, _) = lab.build(&carrier, &options(""));
    let said = Kernel::Qemu.run(&[Job::new(image, script)]).concat();
    let lines: Vec<_> = said.lines().collect();
    let offset = offset.to_string();
    assert_eq!(lines[..4], [&offset, "V", &offset, "V"], "{said}");
    assert_mentions(lines[4], &["Input/output error"]);
}
