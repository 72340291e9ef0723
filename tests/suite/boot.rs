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
