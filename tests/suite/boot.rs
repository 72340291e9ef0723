//! A kernel boots an image as its root filesystem.

use crate::support::*;
use ext4img::{Content, Device, Kind, Node, Tree};

const BOOTED: &str = "booted and written";

fn busybox_root() -> Tree {
    let init = "#!/bin/busybox sh\n\
        /bin/busybox mount -t proc proc /proc && /bin/busybox mount -o remount,rw / &&\n\
        echo written > /file && /bin/busybox sync && echo \"booted and $(/bin/busybox cat /file)\"\n\
        /bin/busybox sleep 100\n";
    let busybox = Content::from_file(judge::find_tool("busybox").unwrap()).unwrap();
    tree_of([
        ("/bin/busybox", Node::file(busybox).with_mode(0o755)),
        ("/sbin/init", Node::file(init).with_mode(0o755)),
        ("/dev/console", Node::new(Kind::CharDevice(Device { major: 5, minor: 1 }))),
        ("/proc", Node::directory()),
    ])
}

#[test]
fn a_busybox_root_filesystem_boots_and_writes() {
    let mut lab = Lab::new();
    let (image, _) = lab.build(&busybox_root(), &options(""));
    assert_mentions(judge::boot(&image, None, BOOTED), &[BOOTED]);
}

#[test]
fn virtual_disks_boot_by_the_partuuid_that_is_printed() {
    let mut lab = Lab::new();
    let image = lab.build(&busybox_root(), &options("")).0.display().to_string();
    for (ours, qemus, kind) in [("qcow2", "qcow2", "root-x86-64"), ("vhd", "vpc", "linux")] {
        let command = format!("build {image} --gpt {kind} --size 20M --format {ours} -o d.{ours}");
        let said = lab.ext4img(&command).ok().stderr;
        let root = said.lines().find(|line| line.starts_with("root=PARTUUID=")).unwrap();
        let console = judge::boot_disk(&lab.path(&format!("d.{ours}")), qemus, root, BOOTED);
        assert!(!said.contains("warning") && !console.contains("GPT:"), "{said}{console}");
    }
}

/// The guest is killed as soon as it has spoken.
#[test]
fn an_overlay_boots_and_is_read_after_its_guest_is_killed() {
    let mut lab = Lab::new();
    let image = lab.build(&busybox_root(), &options("")).0.display().to_string();
    let said =
        lab.ext4img(&format!("build {image} --gpt linux --format qcow2 --compress gzip -o base"));
    let said = said.ok().stderr;
    let root = said.lines().find(|line| line.starts_with("root=PARTUUID=")).unwrap();
    lab.write(
        "init",
        "#!/bin/busybox sh\nset -e; /bin/busybox mount -o remount,rw none /
        echo by the guest >/note; /bin/busybox sync; echo thin and alive; /bin/busybox sleep 99",
    );
    lab.ext4img("edit base --add init:/sbin/init --overlay -o thin").ok();
    judge::boot_and_kill(&lab.path("thin"), "qcow2", root, "thin and alive");
    lab.sh("ext4img extract thin --backing base /note -o out; grep -r guest out
        ! ext4img diff base thin --backing base --replay >differences; grep /note differences
        ext4img edit thin --backing base --add init:/more; qemu-img check thin; qemu-img convert thin raw
        e2fsck -fn 'raw?offset=1048576'; debugfs -R 'cat note' 'raw?offset=1048576' | grep guest")
        .ok();
}
