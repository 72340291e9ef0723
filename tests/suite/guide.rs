//! The guide's commands work as they are written, without root, and print what it shows.

use crate::support::*;
use judge::{Job, Kernel};

const GUIDE: &str = include_str!("../../docs/guide.md");

/// The words of some output, with `#` for each that has a digit.
fn shape(text: &str) -> Vec<&str> {
    let has_digit = |word: &str| word.contains(|c: char| c.is_ascii_digit());
    text.split_whitespace().map(|word| if has_digit(word) { "#" } else { word }).collect()
}

#[test]
fn the_guide_works_as_written() {
    let (lab, busybox) = (Lab::new(), judge::find_tool("busybox").unwrap());
    lab.sh(&format!("BUSYBOX={}\n{}", busybox.display(), include_str!("guide.sh"))).ok();
    let parts = Vec::from_iter(GUIDE.split("```"));
    let mut commands = 0;
    for [prose, block] in parts.as_chunks().0 {
        if let Some(manifest) = block.strip_prefix("toml") {
            let name = prose.split('`').rfind(|word| word.ends_with(".toml")).unwrap();
            // As an editor on Windows would save it.
            lab.write(name, manifest.replace('\n', "\r\n"));
            continue;
        }
        // Each command is followed by its status, which must be 1 just where the guide shows a failure.
        let (mut script, mut shown) =
            (String::from("PATH=$PWD:$PATH; git() { echo 1700000000; }\n"), String::new());
        for step in block.split("\n$ ").skip(1) {
            let (command, output) = step.split_once('\n').unwrap_or((step, ""));
            let fails = output.lines().any(|line| line.starts_with("ext4img: "));
            script += &format!("{{ {command}; }} 2>&1 && echo done || echo failed\n");
            shown += &format!("{output}\n{}\n", if fails { "failed" } else { "done" });
            commands += 1;
        }
        let printed = as_ordinary_user(lab.dir(), &script).ok().stdout;
        assert!(
            shape(&printed) == shape(&shown) && !printed.contains("warning"),
            "{block}\n{printed}"
        );
    }
    assert_eq!(commands, GUIDE.matches("\n$ ").count());

    lab.sh("cmp first.ext4 second.ext4
        SOURCE_DATE_EPOCH=1700000000 ext4img verify first.ext4 rootfs --owner 0:0
        qemu-img check 7.qcow2; qemu-img convert 7.qcow2 custom.raw; xz -dk pi.img.xz; mdir -i pi.img@@1M ::ssh
        debugfs -R 'cat etc/hostname' 'pi.img?offset=35651584' | grep pi-1
        for disk in disk.img custom.raw; do sgdisk -v $disk | grep 'No problems'; done
        ext4img verify disk.img rootfs; e2fsck -fn 'disk.img?offset=135266304'
        mtype -i disk.img@@1M ::EFI/BOOT/BOOTX64.EFI | grep loader; qemu-img check sealed.qcow2
        cmp -i 1M -n 33M custom.raw debian.raw; tar -xOf etc.tar ./hostname | grep -x web-1
        dd if=custom.raw of=root.img bs=1M skip=34 conv=sparse")
        .ok();
    for image in
        ["rootfs.ext4", "small.ext4", "debian.ext4", "v2.ext4", "buildroot.ext4", "root.img"]
    {
        judge::fsck(&lab.path(image));
    }
    let script = "cd $MNT; stat -c '%u %a' usr/local/bin/app home/debian/.ssh home/debian/.ssh/authorized_keys
        ls usr/share/doc; cat etc/hostname; echo $(($(stat -fc '%a * %S' .) >> 20))";
    let seen = Kernel::available().run(&[Job::new(lab.path("root.img"), script)]).remove(0);
    let (files, free) = seen.trim().rsplit_once('\n').unwrap();
    assert_eq!(files, "0 755\n1000 700\n1000 600\nweb-1");
    assert!((500..510).contains(&free.parse::<u32>().unwrap()), "{free} MiB");
    let console = judge::boot(&lab.path("vm.ext4"), Some("/init"), "The machine is up.");
    assert!(!console.contains("mount: "), "{console}");
}
