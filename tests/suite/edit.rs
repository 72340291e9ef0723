//! The `edit` command. `base` tests what it keeps of a filesystem.

use crate::support::*;
use ext4img::{Content, Node};
use judge::{Job, Kernel};

/// `old.img` holds `/etc/shadow`, `/usr/lib/{a.a,b.a,c.so}` and the link `/lib`.
fn lab() -> Lab {
    let lab = Lab::new();
    lab.sh("mkdir -p d/etc d/usr/lib extra/lib; echo old > d/etc/shadow; chmod 640 d/etc/shadow
        for name in a.a b.a c.so; do seq 9000 > d/usr/lib/$name; done; ln -s usr/lib d/lib
        echo new > shadow; echo more > extra/lib/more; head -c 9M /dev/urandom > large
        ext4img build d --owner 7:7 -o old.img --size 12M")
        .ok();
    lab
}

/// `disk.img` has noise before and between its two partitions, and a copy of `old.img` in each.
fn disk(lab: &Lab, label: &str) {
    lab.sh(&format!(
        "head -c 28M /dev/urandom > disk.img
        printf 'label: {label}\\nstart=2048,size=24576\\nstart=28673,size=24576\\n' | sfdisk -q disk.img
        for at in 2048 28673; do dd if=old.img of=disk.img bs=1M seek=$((at * 512)) oflag=seek_bytes conv=notrunc; done"
    ))
    .ok();
}

const SECOND: u64 = 28_673 * 512;

#[test]
fn sources_additions_removals_and_rules_take_effect_in_order() {
    let lab = lab();
    lab.write("rules.toml", "[[entry]]\npath = \"/usr/lib/more\"\nmode = \"700\"\n");
    lab.sh("chmod 604 old.img; cp -p old.img before.img
        ext4img edit old.img --strict -q; cmp old.img before.img
        ext4img edit old.img extra --owner 3:3 --add shadow:/etc/ --remove '/lib/*.a' --manifest rules.toml -L new
        [ $(stat -c %a old.img) = 604 ]")
        .ok();
    let image = lab.path("old.img");
    judge::fsck(&image);
    assert_eq!(debugfs(&image, "cat /etc/shadow"), "new\n");
    assert_mentions(debugfs(&image, "ls -p /etc"), &["/100640/7/7/shadow/"]);
    let listed = debugfs(&image, "ls -p /usr/lib");
    assert_mentions(&listed, &["/100700/3/3/more/", "/7/7/c.so/"]);
    assert!(!listed.contains(".a/"), "{listed}");
    assert_eq!(judge::Superblock::of(&image).field("Filesystem volume name"), "new");

    // It is the same as a build with the image as source and base.
    lab.sh("ext4img edit before.img --add shadow -o edited.img
        ext4img build before.img --base before.img --add shadow -o built.img; cmp edited.img built.img")
        .ok();
}

#[test]
fn a_refused_edit_leaves_the_image_as_it_was() {
    let lab = lab();
    lab.sh("cp old.img before.img; tar cf a.tar d; gzip -k1 old.img").ok();
    for (arguments, status, parts) in [
        ("old.img --add large", 1, &["12 MiB is too small", "use --size"][..]),
        ("old.img --remove /etc/shadw", 1, &["`/etc/shadw` matches nothing"]),
        ("old.img --remove /", 1, &["root"]),
        ("old.img --owner 0:0", 2, &["--owner applies to each SOURCE"]),
        ("old.img --exclude '*.a'", 2, &["--remove"]),
        ("old.img -o - --json", 2, &["share standard output"]),
        ("old.img -o a.tar", 1, &["an archive"]),
        ("old.img --add shadow -o shadow", 2, &["an input too"]),
        ("old.img -b 1k --strict", 1, &["laid out anew"]),
        ("old.img.gz --add shadow", 1, &["compressed", "give another output"]),
        ("shadow", 1, &["shadow: not an ext2"]),
        ("missing", 1, &["missing: cannot read it"]),
    ] {
        lab.ext4img(&format!("edit {arguments}")).fails(status, parts);
    }
    lab.sh("cmp old.img before.img").ok();
    let refusal = lab.ext4img("edit old.img --add large").stderr;
    let size = refusal.split_once("--size ").unwrap().1.split(',').next().unwrap();
    lab.ext4img(&format!("edit old.img --add large --size {size} --strict")).ok();
    judge::fsck(&lab.path("old.img"));
}

#[test]
fn in_a_disk_only_the_partition_changes() {
    let lab = lab();
    disk(&lab, "dos");
    lab.ext4img("edit disk.img --add shadow").fails(1, &["2 partitions", "--partition"]);
    lab.ext4img("edit disk.img --partition 1 --size 20M").fails(1, &["not the last"]);
    lab.ext4img("edit disk.img --partition 1 --add large")
        .fails(1, &["needs", "cannot grow past 12 MiB"]);
    lab.sh(&format!(
        "ext4img edit old.img --add shadow -o bare.img; cp disk.img expected.img
        dd if=bare.img of=expected.img bs=1M seek={SECOND} oflag=seek_bytes conv=notrunc
        gzip -k1 disk.img; img2simg disk.img disk.simg
        for how in 'disk.img --partition 2' 'disk.img --offset {SECOND}' 'disk.img.gz --partition 2' \\
            'disk.simg --partition 2 --format raw'; do
            ext4img edit $how --add shadow -o new.img --no-sync; cmp new.img expected.img
        done
        ext4img edit disk.simg --partition 2 --add shadow; simg2img disk.simg new.img; cmp new.img expected.img"
    ))
    .ok();
}

#[test]
fn the_last_partition_grows_and_shrinks_with_its_table() {
    let lab = lab();
    for label in ["gpt", "dos"] {
        disk(&lab, label);
        lab.sh("cp disk.img before.img; gzip -kf1 disk.img; rm -f new.img").ok();
        for change in ["--add large --free 5M", "--remove /large --size min", "--size 40M"] {
            let figures =
                lab.ext4img(&format!("edit disk.img --partition 2 {change} --json")).json();
            let size = figures["size_bytes"].as_u64().unwrap();
            let table = lab.sh("sfdisk --json disk.img").json();
            assert_eq!(table["partitiontable"]["partitions"][1]["size"], size / 512, "{change}");
            let verified = lab.sh("sfdisk --verify disk.img").ok();
            assert!(
                verified.stdout.contains("No errors") && verified.stderr.is_empty(),
                "{change}"
            );
            assert_eq!(lab.path("disk.img").metadata().unwrap().len(), 16 * MIB + size);
            lab.sh(&format!(
                "cmp -i 20K -n $(({SECOND} - 20480)) disk.img before.img; e2fsck -fn 'disk.img?offset={SECOND}'"
            ))
            .ok();
        }
        lab.sh("ext4img edit before.img --partition 2 --size 40M
            ext4img edit disk.img.gz --partition 2 --size 40M -o new.img; cmp new.img before.img")
            .ok();
    }
}

#[test]
fn a_killed_edit_leaves_the_old_image_or_a_whole_new_one() {
    let lab = Lab::new();
    let script = r#"mkdir d out; head -c 80M /dev/urandom > d/data; echo new > new
        ext4img build d -o old.img; ext4img edit old.img --add new -o whole.img
        for signal in KILL TERM; do for delay in 0.005 0.02 0.05; do
            cp old.img out/image
            timeout -s $signal $delay ext4img edit out/image --add new || echo killed
            cmp -s out/image old.img || cmp out/image whole.img
            find out -empty -type f -delete; ext4img build -o out/image; test "$(ls -A out)" = image
        done; done"#;
    assert_mentions(lab.sh(script).ok().stdout, &["killed"]);
}

#[test]
fn memory_does_not_follow_the_data() {
    let lab = Lab::new();
    lab.sh("mkdir d; head -c 100M /dev/urandom > a; cat a a a > d/b; ext4img build d -o big.img --size 1T").ok();
    for job in ["edit big.img --add a", "extract big.img -o out", "extract big.img -o a.tar"] {
        let script = format!("env time -f %M ext4img {job} --quiet --threads 2");
        let kibibytes: u64 = lab.sh(&script).ok().stderr.trim().parse().unwrap();
        assert!(kibibytes < 48 * KIB, "{job}: {kibibytes} KiB");
    }
}

/// Has a kernel run a script, beside the command and these files.
fn with_mounts(kernel: Kernel, lab: &mut Lab, files: &[&str], script: &str) -> String {
    let mut tree = tree_with_command();
    for name in files {
        tree.insert(name, Node::file(Content::from_file(lab.path(name)).unwrap())).unwrap();
    }
    let (image, _) = lab.build(&tree, &options("free=100M"));
    kernel.run(&[Job::new(image, format!("cd $MNT; mkdir mnt; {script}"))]).remove(0)
}

#[test]
#[cfg(back_end = "linux")]
fn a_mounted_image_is_refused() {
    let mut lab = lab();
    disk(&lab, "gpt");
    let script =
        "try() { ./ext4img edit -q \"$@\" 2>&1 | grep -c 'it is mounted; unmount it first'; }
        mount -t ext4 -o loop old.img mnt; ln -s old.img link; try old.img; try link -o new.img
        try disk.img --partition 1 -o old.img; umount mnt
        dev=$(losetup -f); losetup -o 1048576 $dev disk.img; mount -t ext4 $dev mnt
        try disk.img --partition 2; umount mnt; losetup -d $dev; ./ext4img edit -q old.img";
    assert_eq!(
        with_mounts(Kernel::Qemu, &mut lab, &["old.img", "disk.img"], script),
        "1\n".repeat(4)
    );
}

/// Runs a script with a new XFS at `mnt`. `taken` runs a command, and prints how many blocks that took.
fn on_xfs(lab: &mut Lab, files: &[&str], script: &str) -> Vec<i64> {
    lab.sh("truncate -s 300M xfs; mkfs.xfs -q xfs").ok();
    let mut files = [&["xfs"], files].concat();
    for (directory, name, copy) in [("lib", "libcrc32c", "1.ko"), ("fs/xfs", "xfs", "2.ko")] {
        if let Some(module) = judge::find_guest_module(directory, name) {
            lab.sh(&format!("xz -dcf {} > {copy}", module.display())).ok();
            files.push(copy);
        }
    }
    let script = format!(
        "grep -q xfs /proc/filesystems || for module in *.ko; do insmod $module; done
        mount -t xfs -o loop xfs mnt; free() {{ sync; stat -fc %f mnt; }}
        taken() {{ before=$(free); \"$@\"; echo $((before - $(free))); }}
        {script}; umount mnt"
    );
    let has_xfs = std::fs::read_to_string("/proc/filesystems").unwrap().contains("xfs");
    let kernel = if has_xfs { Kernel::available() } else { Kernel::Qemu };
    with_mounts(kernel, lab, &files, &script).lines().map(|line| line.parse().unwrap()).collect()
}

#[test]
fn on_xfs_unchanged_blocks_are_cloned() {
    let mut lab = lab();
    lab.sh("ext4img edit old.img --add large --size 30M").ok();
    let script =
        "./ext4img edit -q old.img --add shadow --remove '*.a' -o expected.img; cp old.img mnt
        taken ./ext4img edit -q mnt/old.img --add shadow --remove '*.a' -o mnt/new.img
        cmp mnt/new.img expected.img; cmp mnt/old.img old.img";
    let taken = on_xfs(&mut lab, &["old.img", "shadow"], script);
    assert!(matches!(taken[..], [blocks] if blocks < 256), "{taken:?} new blocks");
}

/// The files have 2,300 blocks. One has a hole, and ends inside a block. An output outside the mount
/// cannot be cloned, and so has the bytes that are right.
#[test]
fn on_xfs_large_files_are_cloned_from_a_source() {
    let mut lab = lab();
    lab.sh("ext4img edit old.img --size 30M").ok();
    let script = "mkdir mnt/d; cp old.img mnt; head -c 4194304 /dev/urandom > mnt/d/a; echo b > mnt/d/b
        (head -c 2097152 /dev/urandom; head -c 1048576 /dev/zero; head -c 3146000 /dev/urandom) > mnt/d/c
        both() {
            rm -f copied; new=mnt/$(ls mnt | wc -l); ./ext4img \"$@\" -q -o copied
            taken ./ext4img \"$@\" -q -o $new; cmp copied $new
        }
        both build mnt/d --block-size 1024; both build mnt/d --write-method direct
        both build mnt/d --gpt root-x86-64 --dm-verity; both edit mnt/old.img --add mnt/d
        both build mnt/d --format vhd; both build mnt/d
        echo changed | dd of=mnt/d/a conv=notrunc 2>/dev/null; cmp copied $new";
    let taken = on_xfs(&mut lab, &["old.img"], script);
    // With blocks of 1 KiB, only a file that happens to start on a block of XFS can be cloned.
    let (copied, cloned) = (taken[1], &taken[2..]);
    assert!(copied > 2300 && cloned.len() == 4 && cloned.iter().all(|&it| it < 512), "{taken:?}");
}
