//! Follows the advice of each error that reading an image can end in, and sees that it works.

use crate::support::*;

/// A script that makes `b`, a command that fails on it, words of the advice, and a script that follows
/// the advice and prints the file `f`. In that script, `ADVISED` stands for the command that the
/// message quotes.
type Case<'a> = (&'a str, &'a str, &'a str, &'a str);

/// `a` is mke2fs's image of `t`, and `disk` has a copy of it in each of two partitions.
fn follow(cases: &[Case<'_>]) {
    let lab = Lab::new();
    lab.sh("mkdir -p t/d; seq 99999 >t/f; echo x >t/d/x; mke2fs -q -t ext4 -b 1024 -d t a 9M
        truncate -s 20M disk; printf '2048,18432\n20480,18432\n' | sfdisk -q disk
        for at in 1 10; do dd if=a of=disk bs=1M seek=$at conv=notrunc,sparse; done")
        .ok();
    // e2fsck ends with 1 when it has repaired something, and asks nothing only with -y.
    let helpers = r#"e2fsck() { command e2fsck -y "$@" >&2 || [ $? = 1 ]; }
        zero() { dd if=/dev/zero of=b bs=1k seek=$1 count=2 conv=notrunc status=none; }"#;
    for (make, command, advice, remedy) in cases {
        lab.sh(&format!("{helpers}\nrm -rf b b.* out disk.img; {make}")).ok();
        let failed = lab.sh(command);
        let quoted = failed.stderr.rsplit('`').nth(1).unwrap_or_default().to_owned();
        failed.fails(1, &[advice]);
        let names = [("FILE", "b"), ("IMAGE", "b"), ("JOURNAL", "b.j"), ("PIECE...", "b.[0-9]")];
        let quoted = names.iter().fold(quoted, |text, (name, file)| text.replace(name, file));
        let remedy = remedy.replace("ADVISED", &quoted);
        let followed = lab.sh(&format!("{helpers}\n({remedy}) | cmp - t/f"));
        assert_eq!(followed.status, Some(0), "{make}\n{remedy}\n{}", followed.stderr);
    }
}

const LS: &str = "ext4img ls b";
const BUILD: &str = "ext4img build b -o out";

#[test]
fn a_filesystem_that_is_not_found_can_be_reached() {
    let converted = "ADVISED; ext4img cat disk.img f";
    let formats = ["qcow", "vmdk", "vpc", "vdi"];
    let makes = formats.map(|format| format!("qemu-img convert -O {format} a b"));
    follow(&makes.each_ref().map(|make| (&**make, LS, "qemu-img convert", converted)));
    let both = "cp disk b; dd if=a of=b bs=1k skip=1 seek=1 count=999 conv=notrunc";
    follow(&[
        ("seq 999 | head -c 1000 | cat - a >b", LS, "--offset", "ext4img cat b f --offset 1000"),
        ("cp disk b", LS, "--partition", "ext4img cat b f --partition 2"),
        (both, LS, "--partition", "ext4img cat b f --partition 1"),
        ("cp disk b", BUILD, "disk:FILE:N", "ext4img build disk:b:2 -o out; ext4img cat out f"),
        ("tar -cf b disk", LS, "--partition", "ext4img cat b f --partition 2"),
        (
            "tar -C t -czf b .",
            "ext4img inspect b",
            "build an image from it",
            "ext4img build b -o out; ext4img cat out f",
        ),
        ("img2simg a s; simg2simg s b 400000; cp b.0 b", LS, "simg2img", converted),
        (
            "gzip -1 <a >b",
            "ext4img edit b",
            "another output",
            "ext4img edit b -o out; ext4img cat out f",
        ),
        (
            "gzip -1 <a >b",
            "ulimit -f 99; ext4img ls b",
            "raise `ulimit -f`",
            "ulimit -f 9999; ext4img cat b f",
        ),
        (
            "zstd --long=31 <a >b",
            LS,
            "decompress it first",
            "zstd -d --long=31 <b >out; ext4img cat out f",
        ),
    ]);
}

#[test]
fn a_lost_superblock_is_restored_from_its_backup() {
    let repaired = "ADVISED; ext4img verify b >&2; ext4img cat b f";
    let shapes = ["-b 4096 b 140M", "-b 2048 -g 4096 b 20M", "-b 1024 -O bigalloc -C 4096 b 40M"];
    let makes =
        shapes.map(|shape| format!("mke2fs -q -t ext4 -O ^has_journal -d t {shape}; zero 0"));
    follow(&makes.each_ref().map(|make| (&**make, LS, "has a backup", repaired)));
    let (first, second) = ("ADVISED; ext4img cat b f", "ADVISED; ext4img cat b f --partition 2");
    follow(&[
        ("cp a b; zero 0", "ext4img verify b", "e2fsck -b 8193 -B 1024", repaired),
        ("cp a b; zero 0", "ext4img edit b", "has a backup", repaired),
        ("cp a b; zero 0", BUILD, "has a backup", repaired),
        (
            "cp a b; zero 0; gzip -1 b; mv b.gz b",
            LS,
            "expand it",
            &format!("mv b b.gz; gunzip b.gz; {first}"),
        ),
        ("cp disk b; zero 10240", "ext4img ls b --partition 2", "?offset=10485760", second),
        ("cp disk b; zero 10240", "ext4img ls b --offset 10M", "?offset=10485760", second),
        ("cp disk b; sfdisk -q --delete b 1; zero 10240", LS, "?offset=10485760", first),
    ]);
}

#[test]
fn damage_is_repaired_or_left_out() {
    let damaged = "cp a b; debugfs -w -R 'zap_block -f d -o 40 -l 1 -p 7 0' b";
    let encrypted = "cp a b; printf '%s\n' 'feature encrypt' 'sif d flags 0x80800' | debugfs -w b";
    let (extract, edit) = ("ext4img extract b -o out", "ext4img edit b --add t/f:/d/x");
    let mut cases = vec![
        (
            "head -c 999K a >b",
            BUILD,
            "fetch or make",
            "cp a b; ext4img build b -o out; ext4img cat out f",
        ),
        (damaged, BUILD, "with e2fsck", "e2fsck -f b; ext4img build b -o out; ext4img cat out f"),
        (damaged, extract, "with e2fsck", "e2fsck -f b; ext4img extract b -o out; cat out/f"),
        (
            damaged,
            edit,
            "with e2fsck",
            "e2fsck -f b; ext4img edit b --add t/f:/d/x; ext4img cat b d/x",
        ),
    ];
    for make in [damaged, encrypted] {
        cases.extend([
            (make, BUILD, "--exclude it", "ext4img build b --exclude /d -o out; ext4img cat out f"),
            (make, extract, "--exclude it", "ext4img extract b --exclude /d -o out; cat out/f"),
        ]);
    }
    follow(&cases);
}

#[test]
fn a_journal_is_replayed_and_a_hash_tree_is_checked() {
    let log = "printf '%s\n' jo 'jw -b 9000 /dev/zero' jc | debugfs -w b";
    let (dirty, verify) = (&format!("cp a b; {log}"), "ext4img verify b");
    // mke2fs wants an external journal on a block device.
    let external =
        "ext4img build t --external-journal b.j -o b; debugfs -w -R 'feature needs_recovery' b";
    let format = |flags: &str| {
        format!("cp a b; veritysetup format b {flags} --data-blocks 2304 --root-hash-file b.root")
    };
    let check = "ext4img verify b --root-hash $(cat b.root)";
    follow(&[
        (dirty, verify, "use --replay", "ext4img verify b --replay >&2; ext4img cat b f --replay"),
        (dirty, verify, "run e2fsck", "e2fsck b; ext4img verify b >&2; ext4img cat b f"),
        (external, "ext4img ls b --replay", "e2fsck -j", "ADVISED; ext4img cat b f --replay"),
        (
            &format("b.tree"),
            check,
            "--dm-verity-file",
            &format!("{check} --dm-verity-file b.tree >&2; cat t/f"),
        ),
        (
            &format("b.tree --hash ripemd160"),
            &format!("{check} --dm-verity-file b.tree"),
            "veritysetup verify",
            "ADVISED b b.tree $(cat b.root); cat t/f",
        ),
    ]);
}

/// The command runs in a kernel that can mount a small filesystem, so that this needs no root.
#[test]
fn a_temporary_file_leaves_room_on_its_disk_and_can_be_moved() {
    let mut lab = Lab::new();
    lab.sh("mkdir t; seq 5000000 >t/f; ext4img build t --size min -o - | zstd -1 >b").ok();
    let mut tree = tree_with_command();
    tree.insert("/b", ext4img::Node::file(std::fs::read(lab.path("b")).unwrap())).unwrap();
    let script = "cd $MNT; mkdir small; mount -t tmpfs -o size=30m tmpfs small
        TMPDIR=small ./ext4img ls b 2>&1 || echo status $?; umount small; TMPDIR=. ./ext4img ls b";
    let job = judge::Job::new(lab.build(&tree, &options("free=50M")).0, script);
    let said = judge::Kernel::available().run(&[job]).remove(0);
    assert_mentions(said, &["nine tenths of the free space", "move it with TMPDIR\nstatus 1\nf\n"]);
}
