//! Devices, partitions, pipes, Android sparse images and block maps.

use crate::support::*;
#[cfg(back_end = "linux")]
use ext4img::{Content, Node};
use judge::{Job, Kernel, Listing, Superblock};

/// A tree with zeros that are stored, and its image as a plain file.
fn prepared(flags: &str) -> Lab {
    let lab = Lab::new();
    lab.write("rules.toml", "[[entry]]\npath = '/dense'\nallocation = 'dense'\n");
    lab.sh(&format!(
        "mkdir -p src/d; cd src; head -c 9M /dev/urandom > data; head -c 50000 /dev/zero > zeros; truncate -s 3M dense
        seq 500 | (cd d; xargs touch); cd ..; ext4img build src --manifest rules.toml {flags} -o plain.img
        head -c 100M /dev/zero | tr '\\0' '\\377' > ones"
    ))
    .ok();
    lab
}

#[test]
fn a_pipe_gets_the_bytes_of_the_file() {
    for flags in ["--size 300M", "-b 1024 --size 30000001"] {
        let lab = prepared(flags);
        lab.sh(&format!(
            "build='ext4img build src --manifest rules.toml {flags}'; $build -o - | cmp - plain.img
            $build -o - --threads 1 | zstd -q | zstd -d | cmp - plain.img
            mkfifo fifo; $build -o fifo & cmp fifo plain.img; wait $!; test -p fifo; $build -o /dev/stdout | cmp - plain.img"
        ))
        .ok();
    }
    let lab = Lab::new();
    lab.sh("ext4img build -o - | head -c 10 > /dev/null")
        .fails(1, &["Broken pipe", "what reads it has ended"]);
    lab.ext4img("build -o - --json").fails(2, &["standard output"]);
    assert_mentions(lab.sh("script -qc 'ext4img build -o -' /dev/null").stdout, &["is a terminal"]);
}

/// What a bootloader does with a sparse image: it leaves skipped blocks as they are.
const FLASH: &str = "import struct
image, target = open('sparse.img', 'rb'), open('ones', 'r+b')
_, _, _, _, _, size, _, chunks, _ = struct.unpack('<IHHHHIIII', image.read(28))
for _ in range(chunks):
    kind, _, blocks, total = struct.unpack('<HHII', image.read(12))
    data = image.read(total - 12)
    if kind == 0xCAC3: target.seek(blocks * size, 1)
    else: target.write(data * (blocks * size // len(data)))";

#[test]
fn android_sparse_images_expand_and_flash() {
    for flags in ["--size 100M", "--size 100M --profile ext3 -b 1024"] {
        let mut lab = prepared(flags);
        lab.write("flash.py", FLASH);
        lab.sh(&format!(
            "build='ext4img build src --manifest rules.toml {flags} --format android-sparse'; $build -o sparse.img
            simg2img sparse.img raw.img; cmp raw.img plain.img; $build -o - | cmp - sparse.img
            test $(stat -c %s sparse.img) -lt 11000000; python3 flash.py"
        ))
        .ok();
        lab.expect("ones", Listing::of(&lab.path("src")));
        lab.judge();
    }
    Lab::new()
        .ext4img("build --size 30000001 --format android-sparse -o x")
        .fails(2, &["whole number of blocks"]);
}

#[test]
fn bmaptool_copies_by_the_map_over_old_data() {
    for flags in ["--size 100M", "--size 90000001 -b 1024 -O orphan_file"] {
        let mut lab = prepared(&format!("{flags} --bmap map"));
        // bmaptool empties a file that it is given by name, so its library is given an open one.
        lab.write(
            "copy.py",
            "try: from bmaptools.BmapCopy import BmapCopy
except ImportError: from bmaptool.BmapCopy import BmapCopy
BmapCopy(open('plain.img', 'rb'), open('ones', 'r+b'), open('map', 'r')).copy()",
        );
        lab.sh("bmaptool -q copy --bmap map plain.img copy.img; cmp copy.img plain.img; /usr/bin/python3 copy.py").ok();
        lab.sh("cmp -s ones plain.img").fails(1, &[]);
        lab.expect("ones", Listing::of(&lab.path("src")));
        lab.judge();
    }
}

#[test]
fn a_partition_is_written_with_no_byte_outside_it_touched() {
    let mut lab = prepared("--size 40M");
    for offset in [MIB, 32_256, 1000] {
        let outside = format!("cmp -n {offset} disk ones; cmp -i {} disk ones", offset + 40 * MIB);
        lab.sh(&format!(
            "cp ones disk; before=$(stat -c %i disk); ext4img build src --manifest rules.toml --size 40M --offset {offset} -o disk
            {outside}; test $before = $(stat -c %i disk); cmp -i {offset}:0 -n 40M disk plain.img"
        ))
        .ok();
    }
    let tree = awkward(&options(""));
    for words in ["", "profile=ext3", "lazy-inode-tables=true lazy-journal=true"] {
        let options = options(&format!("{words} size=100M"));
        let tree = if words.contains("ext3") { awkward(&options) } else { tree.clone() };
        let (target, mut write) =
            (lab.path(&format!("{}.img", words.len())), ext4img::WriteOptions::default());
        write.discard = false;
        std::fs::copy(lab.path("ones"), &target).unwrap();
        ext4img::plan(&tree, &options).unwrap().write_in_place(&target, &write).unwrap();
        assert_eq!(
            judge::run(judge::tool("dumpe2fs").arg(&target)).contains("ITABLE_ZEROED"),
            words.is_empty()
        );
        lab.expect(target, listing(&tree));
    }
    lab.judge();
}

#[test]
fn the_partition_table_gives_the_size_and_the_limit() {
    let lab = prepared("");
    for label in ["dos", "gpt"] {
        lab.sh(&format!(
            "cp ones disk; printf 'label: {label}\\n2048,61440\\n63488,20480\\n' | sfdisk -q disk; cp disk before
            ext4img build src --offset 1M -o disk; cmp -n 1M disk before; cmp -i 31M disk before
            tail -c +1048577 disk > part"
        ))
        .ok();
        assert_eq!(Superblock::of(&lab.path("part")).number("Block count"), 7680);
        lab.ext4img("build src --offset 1M --size 31M -o disk")
            .fails(1, &["room for 30 MiB", "31 MiB"]);
    }
}

/// The command runs in QEMU, on a loop device there, so that this needs no root and can harm nothing.
#[test]
#[cfg(back_end = "linux")]
fn devices_are_guarded_wiped_and_filled() {
    let mut lab = prepared("");
    let mut tree = tree_with_command();
    let file = |path| Node::file(Content::from_file(path).unwrap());
    tree.insert("/target", file(lab.path("ones"))).unwrap();
    lab.sh("tar c --format=pax -C src . > src.tar").ok();
    tree.insert("/src.tar", file(lab.path("src.tar"))).unwrap();
    let (image, _) = lab.build(&tree, &options("free=100M"));
    let script = "cd $MNT; mkdir mnt; dev=$(losetup -f); losetup $dev target; trap 'losetup -d $dev' EXIT
        build() { ./ext4img build src.tar -q -o \"$@\" 2>&1 | sed \"s|$dev|DEV|\"; }
        mark() { printf \"$2\" | dd of=$dev bs=1 seek=$1 2>/dev/null; }
        mark 65600 _BHRfS_M; mark 104857088 'EFI PART'; build $dev; build $dev --force --size 50M
        (head -c 70000 $dev; dd if=$dev skip=204799 2>/dev/null) | grep -c 'EFI PART\\|_BHRfS_M' || true
        build $dev; build $dev --force --size 101M
        mount -t ext4 $dev mnt; build $dev --force; build target --offset 0
        ./ext4img mke2fs -qF $dev 2>&1 | grep -q 'mounted or in use'; umount mnt
        ./ext4img mke2fs -q -t ext4 -E nodiscard -d src.tar $dev; mount -t ext4 $dev mnt; test -d mnt/d; umount mnt
        uuid() { build $dev --force; od -j 1128 -N 16 -x $dev; }; test \"$(uuid)\" != \"$(uuid)\"";
    let expected = [
        "DEV: it holds a Btrfs filesystem; use --force to overwrite it\n0",
        "DEV: it holds an ext2, ext3 or ext4 filesystem; use --force to overwrite it",
        "DEV: cannot write it: there is room for 100 MiB there, and the image is 101 MiB; make it smaller",
        "DEV: cannot write it: it is mounted or in use; unmount it first",
        "target: cannot write it: it is mounted or in use; unmount it first",
    ];
    let seen = Kernel::Qemu.run(&[Job::new(&image, script)]);
    assert_eq!(seen, [expected.map(|line| format!("ext4img: {line}\n")).concat()]);
    debugfs(&image, &format!("dump /target {}", lab.path("device.img").display()));
    assert_eq!(Superblock::of(&lab.path("device.img")).number("Block count"), 25_600);
    lab.expect("device.img", Listing::of(&lab.path("src")));
    lab.judge();
}

#[test]
fn a_failed_write_in_place_leaves_no_superblock() {
    let lab = prepared("");
    let tree = ext4img::Tree::from_directory(lab.path("src")).unwrap();
    lab.sh("echo more >> src/data").ok();
    let mut write = ext4img::WriteOptions::default();
    (write.overwrite, write.discard) = (true, false);
    ext4img::plan(&tree, &options(""))
        .unwrap()
        .write_in_place(lab.path("plain.img"), &write)
        .unwrap_err();
    lab.sh("cmp -n 4096 plain.img /dev/zero").ok();
}

#[test]
#[cfg(back_end = "posix")]
fn a_device_is_refused_and_left_as_it_was() {
    let script = "cd $MNT; head -c 9000000 /dev/zero > target; dev=$(losetup -f); losetup $dev target
        for job in 'build --force -o' 'mke2fs -F' ls; do ./ext4img $job $dev 2>&1 | grep -c 'only on Linux'; done
        losetup -d $dev; tr -d '\\0' < target";
    let mut lab = Lab::new();
    let (image, _) = lab.build(&tree_with_command(), &options("free=20M"));
    assert_eq!(Kernel::Qemu.run(&[Job::new(image, script)]), ["1\n1\n1\n"]);
}
