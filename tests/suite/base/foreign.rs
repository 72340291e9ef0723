//! Bases that mke2fs, resize2fs, genext2fs and a kernel wrote.

use super::{holds, rebuild};
use crate::support::*;
use ext4img::read::OpenOptions;
use ext4img::{Edit, Node, Tree, WriteOptions};
use judge::{Job, Kernel, Superblock};

const FILES: &str = "mkdir -p d/many d/etc; seq 200000 > d/large; seq 9 > d/etc/small
    for n in $(seq 300); do echo $n > d/many/a-rather-long-name-$n; done
    (seq 2000; head -c 20000 /dev/zero; seq 2000) > d/gap; ln d/large d/etc/link; ln -s large d/symlink";

/// What a kernel adds: interleaved files, an htree, written zeros, and a file that it deletes.
const CHURN: &str = "cd $MNT; mkdir later
    for n in $(seq 150); do echo $n > later/another-long-name-$n; done
    for n in 1 2 3 4 5 6; do seq 9000 >> later/a; sync; seq 9000 >> later/b; sync; done
    (seq 99; head -c 200000 /dev/zero) > later/zeros; echo end | dd of=later/zeros bs=1k seek=900 2>&1
    seq 9000 | sed s/^/SECRET/ > later/SECRET; sync; rm later/SECRET many/*-1?";

const KEPT: &[&str] = &["/large", "/gap", "/etc/small", "/later/a", "/later/zeros"];

#[test]
fn data_stays_where_mke2fs_resize2fs_and_the_kernel_put_it() {
    let mut lab = Lab::new();
    lab.sh(FILES).ok();
    let grow = "truncate -s 90M $i; resize2fs $i";
    let cases = [
        ("-t ext4 -b 4096", "", ""),
        ("-t ext4 -b 1024 -G 2 -J location=30000", "", ""),
        (
            "-t ext4 -b 1024 -O ^flex_bg,inline_data,orphan_file,metadata_csum_seed",
            "tune2fs -U random $i",
            "",
        ),
        ("-t ext4 -b 1024 -E packed_meta_blocks=1,lazy_itable_init=1 -O sparse_super2", grow, ""),
        ("-t ext4 -b 4096 -C 16384 -O bigalloc", "", ""),
        ("-t ext4 -b 1024 -g 2048", "resize2fs $i 20M; truncate -s 20M $i", ""),
        (
            "-t ext3 -b 2048 -I 128 -E stride=5",
            "tune2fs -O extent,uninit_bg $i; e2fsck -fy $i || [ $? = 1 ]",
            "",
        ),
        ("-t ext2 -b 1024 -O ^resize_inode", grow, ""),
        // Growing while mounted, with no reserved GDT blocks, turns `meta_bg` on part of the way.
        ("-t ext4 -b 1024 -g 2048 -O ^resize_inode", "truncate -s 90M $i", "resize2fs $DEV 2>&1"),
    ];
    let mut jobs = Vec::new();
    for (case, (flags, then, mounted)) in cases.iter().enumerate() {
        lab.sh(&format!("i={case}.old; mke2fs -q {flags} -d d $i 48M; {then}")).ok();
        jobs.push(Job::new(lab.path(&format!("{case}.old")), format!("{mounted}\n{CHURN}")));
    }
    let (last, others) = jobs.split_last().unwrap();
    Kernel::available().run(others);
    Kernel::Qemu.run(std::slice::from_ref(last));
    assert!(Superblock::of(&last.image).number("First meta block group") > 0);

    for (Job { image: old, .. }, (flags, ..)) in jobs.iter().zip(cases) {
        let (new, mut edit) = (lab.new_image(), Edit::open(old, &OpenOptions::default()).unwrap());
        edit.tree.insert("/later/new", Node::file(Rng(1).bytes(70_000))).unwrap();
        edit.tree.insert("/many/new", Node::directory()).unwrap();
        edit.tree.remove("/later/b").unwrap();
        assert_eq!(edit.plan().unwrap().warnings(), [], "{flags}");
        let (tree, mut write) = (edit.tree.clone(), WriteOptions::default());
        write.sync = false;
        edit.write(&new, &write).unwrap();

        assert_eq!(locations(&new, KEPT), locations(old, KEPT), "{flags}");
        let journals = [old, &new].map(|image| locations(image, &["<8>"]));
        assert_eq!(journals[0], journals[1], "{flags}");
        let [before, after] = [old, &new].map(|image| Superblock::of(image));
        assert_eq!(before.features(), after.features(), "{flags}");
        for field in [
            "Filesystem UUID",
            "Block count",
            "Inode count",
            "Reserved block count",
            "Mount count",
            "Flex block group size",
            "Directory Hash Seed",
            "Default mount options",
        ] {
            assert_eq!(before.get(field), after.get(field), "{flags}: {field}");
        }
        assert_eq!([old, &new].map(|image| holds(image, "SECRET")), [true, false], "{flags}");
        // A build takes no times from its base.
        let (rebuilt, _) = rebuild(&mut lab, &new, &tree, "");
        assert_same_on_itself(&rebuilt, &tree, None, flags);
        let (smaller, _) = rebuild(&mut lab, &new, &tree, "size=16M");
        judge::fsck(&smaller);
        let case = lab.expect(new, listing(&tree));
        (case.name, case.has_own_times) = (flags.into(), true);
    }
    lab.judge();
}

#[test]
fn a_directory_source_keeps_the_blocks_that_other_tools_gave_it() {
    let mut lab = Lab::new();
    lab.sh(FILES).ok();
    let tree = Tree::from_directory(lab.path("d")).unwrap();
    for script in ["mke2fs -q -t ext4 -d d old.img 16M", "genext2fs -z -b 8000 -N 512 -d d old.img"]
    {
        lab.sh(&format!(
            "rm -f old.img; {script}; printf 'boot code' | dd of=old.img conv=notrunc"
        ))
        .ok();
        let old = lab.path("old.img");
        let (new, anew) = rebuild(&mut lab, &old, &tree, "");
        assert!(!anew && locations(&new, &KEPT[..3]) == locations(&old, &KEPT[..3]), "{script}");
        assert!(std::fs::read(&new).unwrap().starts_with(b"boot code"));
        judge::fsck(&new);
    }
}

#[test]
fn files_that_share_blocks_get_their_own_in_a_build() {
    let lab = Lab::new();
    lab.sh("mkdir d; seq 700 > d/a; cp d/a d/b; mke2fs -q -t ext4 -b 4096 -d d old.img 16M
        a=$(debugfs -R 'bmap a 0' old.img); b=$(debugfs -R 'bmap b 0' old.img)
        printf 'sif b block[5] %s\\nfreeb %s\\nfeature shared_blocks\\n' $a $b | debugfs -w old.img")
        .ok();
    let warnings =
        lab.ext4img("build old.img --base old.img -o new.img --json").json()["warnings"].clone();
    assert_eq!(warnings[0]["kind"], "dropped_feature");
    judge::fsck(&lab.path("new.img"));
    lab.sh("debugfs -R 'cat b' new.img | cmp - d/b; debugfs -R 'cat a' new.img | cmp - d/a").ok();
}

#[test]
fn quota_limits_are_kept() {
    let lab = Lab::new();
    // The record of user 0 is the first of its file: its hard limit on space is at byte 32.
    lab.sh("mkdir d; seq 9000 > d/a; mke2fs -q -t ext4 -b 1024 -O quota,^metadata_csum old.img 16M
        at=$(debugfs -R 'bmap <3> 5' old.img)
        printf '\\071\\060' | dd of=old.img bs=1 seek=$((at * 1024 + 16 + 32)) conv=notrunc
        ext4img edit old.img --add d -o new.img")
        .ok();
    for image in ["old.img", "new.img"] {
        judge::fsck(&lab.path(image));
        let shown = lab.sh(&format!("debugfs -R 'get_quota user 0' {image}")).ok();
        assert_mentions(shown.stdout, &[" 12345 "]);
    }
}
