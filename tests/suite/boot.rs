//! A kernel boots an image as its root filesystem.

use crate::support::*;
use ext4img::{Content, Device, Kind, Node};

#[test]
fn a_busybox_root_filesystem_boots_and_writes() {
    let init = "#!/bin/busybox sh\n\
        /bin/busybox mount -t proc proc /proc && /bin/busybox mount -o remount,rw / &&\n\
        echo written > /file && /bin/busybox sync && echo \"booted and $(/bin/busybox cat /file)\"\n\
        /bin/busybox sleep 100\n";
    let busybox = Content::from_file(judge::find_tool("busybox").unwrap()).unwrap();
    let tree = tree_of([
        ("/bin/busybox", Node::file(busybox).with_mode(0o755)),
        ("/sbin/init", Node::file(init).with_mode(0o755)),
        ("/dev/console", Node::new(Kind::CharDevice(Device { major: 5, minor: 1 }))),
        ("/proc", Node::directory()),
    ]);
    let mut lab = Lab::new();
    let (image, _) = lab.build(&tree, &options(""));
    assert_mentions(judge::boot(&image, None, "booted and written"), &["booted and written"]);
}
