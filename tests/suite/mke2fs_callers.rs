//! The command lines of real build systems, with what they do before and after.

use crate::support::{Lab, MIB, assert_mentions, debugfs};
use judge::{Kernel, Listing, Superblock};

pub const UUID: &str = "0b6fe4a1-52d3-4c4e-9a57-3f1c2d8e7b90";

/// A lab with a tree in `src`, and links to the command in `bin`.
pub fn staged() -> Lab {
    let lab = Lab::new();
    lab.sh("mkdir bin; for name in mke2fs mkfs.ext{2,3,4}; do ln -s $(command -v ext4img) bin/$name; done
        mkdir -m 755 src; cd src; mkdir etc many; seq 100000 > etc/big; ln etc/big twin; ln -s etc/big link
        setfattr -n user.note -v kept etc/big; (cd many; seq 500 | xargs touch)
        find . -exec touch -h -d @1500000000 {} +").ok();
    lab
}

/// Runs a script in which mke2fs is the command under test. e2fsck exits with 1 after `-D`.
#[track_caller]
fn call(lab: &Lab, script: &str) {
    let prelude = "PATH=$PWD/bin:$PATH; optimise() { e2fsck -pvfD $1 || [ $? = 1 ]; }";
    lab.write("caller", format!("{prelude}\n{script}"));
    lab.sh("bash -e caller").ok();
}

/// The source as it must be found, whoever runs the test.
pub fn expected(lab: &Lab) -> Listing {
    let mut listing = Listing::of(&lab.path("src"));
    let root = listing.0.values_mut().next().unwrap();
    (root.uid, root.gid) = (0, 0);
    listing
}

/// The real mke2fs would pass most of these tests too, but it indexes no directory.
#[track_caller]
fn assert_ours(lab: &Lab, image: &str) {
    assert_mentions(debugfs(&lab.path(image), "htree /many"), &["Root node dump"]);
}

/// The source after `chown -R 7:8` in a faked root.
fn expected_when_faked(lab: &Lab) -> Listing {
    let mut listing = expected(lab);
    listing.0.values_mut().skip(1).for_each(|entry| (entry.uid, entry.gid) = (7, 8));
    listing
}

#[test]
fn yocto_under_pseudo() {
    let mut lab = staged();
    call(
        &lab,
        "truncate -s 24M img
        PSEUDO_LOCALSTATEDIR=$PWD/state pseudo -P /usr bash -ec '
            cp -a src root; chown -hR 7:8 root; setfattr -n user.note -v kept root/twin
            mkfs.ext4 -F -i 4096 img -d root'",
    );
    assert_ours(&lab, "img");
    call(&lab, "debugfs -w -R 'sif /twin mode 0100600' img; optimise img");
    assert_eq!(Superblock::of(&lab.path("img")).number("Inode count"), 24 * MIB / 4096);
    let mut listing = expected_when_faked(&lab);
    listing.0.values_mut().filter(|entry| entry.first_name.is_some()).for_each(|e| e.mode = 0o600);
    lab.expect("img", listing);
    lab.judge();
}

#[test]
fn buildroot_and_nixos_under_fakeroot() {
    let mut lab = staged();
    call(
        &lab,
        &format!(
            "truncate -s 64M nixos; fakeroot bash -ec 'chown -hR 7:8 src
        setfattr -n user.note -v kept src/twin
        mkfs.ext2 -d src -r 1 -N 0 -m 5 -L rootfs -O ^64bit buildroot 60M
        mkfs.ext4 -L l -U {UUID} -d src nixos'
        resize2fs -M nixos; [ $(stat -c %s nixos) -lt $((32 << 20)) ]; resize2fs nixos 40M"
        ),
    );
    let buildroot = Superblock::of(&lab.path("buildroot"));
    assert_eq!(buildroot.field("Filesystem volume name"), "rootfs");
    assert!(!buildroot.features().contains("has_journal"));
    assert_eq!(Superblock::of(&lab.path("nixos")).field("Filesystem UUID"), UUID);
    for image in ["buildroot", "nixos"] {
        assert_ours(&lab, image);
        lab.expect(image, expected_when_faked(&lab));
    }
    lab.judge();
}

#[test]
fn genimage() {
    let mut lab = staged();
    lab.write("own.conf", include_str!("../../templates/mke2fs.conf").replace("= 256", "= 128"));
    lab.write(
        "genimage.cfg",
        "image root.ext4 {\n ext4 {\n use-mke2fs = true\n label = root\n mke2fs-conf = own.conf\n }\n size = 64M\n}",
    );
    lab.write("logged", "#!/bin/sh\necho \"$@\" >> calls; exec bin/mke2fs \"$@\"");
    call(&lab, "chmod +x logged; genimage --rootpath src --outputpath . --mke2fs $PWD/logged
        MKE2FS_CONFIG=own.conf mke2fs -t ext4 -I 256 -E root_owner=0:0,lazy_itable_init=0,lazy_journal_init=0 \\
            -O ^large_file -O ^huge_file -d src img 65536k
        optimise img");
    assert_mentions(std::fs::read_to_string(lab.path("calls")).unwrap(), &["-t ext4", "root.ext4"]);
    for image in ["root.ext4", "img"] {
        let features = Superblock::of(&lab.path(image)).features();
        assert!(
            features.contains("orphan_file") && !features.contains("huge_file"),
            "{features:?}"
        );
        lab.expect(image, expected(&lab));
    }
    lab.judge();
}

/// systemd-repart 252 formats through a loop device, so the program itself is not run.
#[test]
fn the_command_line_of_systemd_repart() {
    let mut lab = staged();
    call(&lab, &format!("truncate -s 32M img
        E2FSPROGS_FAKE_TIME=1000000000 MKE2FS_DEVICE_SECTSIZE=4096 mkfs.ext4 -L l -U {UUID} -I 256 -m 0 \\
            -E discard,lazy_itable_init=1,hash_seed={UUID} -b 4096 -T default -d src -q -O verity img"));
    let superblock = Superblock::of(&lab.path("img"));
    assert_eq!(superblock.field("Filesystem created"), "Sun Sep  9 01:46:40 2001");
    assert_eq!(superblock.field("Directory Hash Seed"), UUID);
    lab.expect("img", expected(&lab)).kernel = Kernel::Qemu;
    lab.judge();
}

#[test]
fn mmdebstrap_android_and_firecracker() {
    let mut lab = staged();
    call(&lab, "ones() { head -c 1M /dev/zero | tr '\\0' '\\377'; }
        (ones; head -c 16M /dev/zero; ones) > disk
        mkfs.ext4 -d src -E offset=1048576,assume_storage_prezeroed=1 disk 16384
        cmp <(ones) <(head -c 1M disk); cmp <(ones) <(tail -c +$(((17 << 20) + 1)) disk)
        dd if=disk of=partition bs=1M skip=1 count=16
        mke2fs -J size=8 -M /data -E android_sparse,stride=8,stripe_width=16 -t ext4 -b 4096 -d src sparse 10000
        simg2img sparse android
        truncate -s 20M firecracker; mkfs.ext4 -qF -d src firecracker");
    let android = Superblock::of(&lab.path("android"));
    assert_eq!(android.field("Last mounted on"), "/data");
    assert_eq!(["Block count", "Total journal blocks"].map(|f| android.number(f)), [10_000, 2048]);
    for image in ["partition", "android", "firecracker"] {
        assert_ours(&lab, image);
        lab.expect(image, expected(&lab));
    }
    lab.judge();
}

#[test]
fn images_survive_tune2fs() {
    let mut lab = staged();
    lab.write("seeded.conf", include_str!("../../templates/mke2fs.conf"));
    call(&lab, &format!("export MKE2FS_CONFIG=seeded.conf
        mkfs.ext4 -d src -O ^metadata_csum_seed,^orphan_file plain 20M; cp plain renamed; mkfs.ext4 -d src seeded 20M
        tune2fs -O ^metadata_csum plain; optimise plain
        tune2fs -U {UUID} renamed; tune2fs -U {UUID} seeded"));
    assert!(!Superblock::of(&lab.path("plain")).features().contains("metadata_csum"));
    for image in ["renamed", "seeded"] {
        assert_eq!(Superblock::of(&lab.path(image)).field("Filesystem UUID"), UUID);
    }
    for image in ["plain", "renamed", "seeded"] {
        lab.expect(image, expected(&lab));
    }
    lab.judge();
}
