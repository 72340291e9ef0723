//! Boots images in QEMU: a root filesystem by itself, or the A/B disk of the templates from its
//! firmware on.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use judge::tool;

use crate::{command, judges};

const JUNK: u8 = 0xA5;
const BOOTED: &str = "the verified root has booted";

/// What the initrd loads, in this order. A kernel that has no such file has the code built in.
const MODULES: [(&str, &str); 8] = [
    ("drivers/md", "dm-mod"),
    ("drivers/md", "dm-bufio"),
    ("lib/reed_solomon", "reed_solomon"),
    ("drivers/md", "dm-verity"),
    ("fs/nls", "nls_cp437"),
    ("fs/nls", "nls_ascii"),
    ("fs/fat", "fat"),
    ("fs/fat", "vfat"),
];

/// As in systemd's initrd, `roothash=` alone finds the root: its halves are the two partitions' UUIDs.
const INITRD_INIT: &str = r#"#!/bin/busybox sh
set -e
export PATH=/tools:/bin DM_DISABLE_UDEV=1
busybox mkdir -p /dev /proc /run /sys /root
busybox mount -t proc proc /proc
busybox --install -s /bin
mount -t sysfs sysfs /sys
mount -t devtmpfs devtmpfs /dev
for module in /modules/*; do insmod "$module"; done
partition() {
    uuid=$(echo "$roothash" | cut -c "$1" | sed -E 's/(.{8})(.{4})(.{4})(.{4})/\1-\2-\3-\4-/')
    for try in $(seq 100); do /tools/findfs "PARTUUID=$uuid" && return; sleep 0.2; done
}
veritysetup open "$(partition 1-32)" root "$(partition 33-64)" "$roothash"
mount -t ext4 -o ro /dev/mapper/root /root
# The root has no udev to make the links that its fstab's names stand for.
mkdir -p /dev/disk
grep -oE '^PART[A-Z]+=[^[:space:]]+' /root/etc/fstab | while read -r name; do
    ln -s "$(/tools/findfs "$name")" "/dev/disk/$name"
done
mount --move /dev /root/dev
exec switch_root /root /sbin/init
"#;

/// Reads every block of the root through dm-verity, the free ones too, and uses the other partitions.
const ROOT_INIT: &str = r#"#!/bin/busybox sh
set -e
busybox mount -t proc proc /proc
busybox cat /dev/mapper/root >/dev/null
busybox grep ^PART /etc/fstab | while read -r name directory type options rest; do
    busybox mount -t "$type" -o "$options" "/dev/disk/$name" "$directory"
done
busybox grep -q "roothash=$roothash" /efi/loader/entries/*.conf
echo booted >/data/state
busybox sync
busybox grep -E ' (ext4|vfat) ' /proc/mounts
echo "the verified root has $(busybox cat /data/state)"
busybox sleep 100
"#;

pub fn root_filesystem(image: &Path, init: Option<&str>, until: &str) -> Result<()> {
    ensure!(image.exists(), "{} does not exist", image.display());
    judges::provide(judges::FOR_BOOT)?;
    let start = Instant::now();
    let console = judge::boot(image, init, until);
    eprintln!("{console}\n");
    println!("{} reached {until:?} in {:.1?}", image.display(), start.elapsed());
    Ok(())
}

pub fn ab_disk() -> Result<()> {
    ensure!(command::is_root(), "bmaptool empties a file, so this takes a loop device, and root");
    judges::provide(judges::FOR_UEFI_BOOT)?;
    let ext4img = crate::native_program()?;
    let scratch = tempfile::tempdir_in(judge::target_dir())?;
    let [root, manifest, image, bmap, card] =
        ["root", "disk.toml", "disk.img", "disk.bmap", "card"]
            .map(|name| scratch.path().join(name));
    stage_root(&root, &scratch.path().join("initrd"))?;

    // Without these arguments, a busy host can make the kernel panic, and a panic would not end QEMU.
    let template = include_str!("../../templates/disks/ab-verity.toml");
    fs::write(&manifest, template.replace("\noptions ", "\noptions no_timer_check panic=-1 "))?;

    let mut build = Command::new(ext4img);
    build.arg("build").arg(&root).args(["--owner", "0:0", "--strict"]);
    // Free blocks and inodes are where junk would stay in the root, if the bmap left them out.
    build.args(["--free", "16M", "--free-inodes", "4096", "--manifest"]);
    command::run(build.arg(manifest).arg("-o").arg(&image).arg("--bmap").arg(&bmap))?;
    flash_over_junk(&image, &bmap, &card)?;

    let start = Instant::now();
    let console = judge::boot_firmware(&card, Path::new(judges::OVMF), BOOTED);
    // The firmware's escape sequences would clear the terminal.
    eprintln!("{}\n", console.replace('\x1b', "^["));
    println!("The A/B disk reached {BOOTED:?} in {:.1?}", start.elapsed());
    Ok(())
}

/// Writes an executable file at an absolute path of a tree.
fn put(tree: &Path, path: impl AsRef<Path>, content: impl AsRef<[u8]>) -> Result<()> {
    let path = tree.join(path.as_ref().strip_prefix("/")?);
    fs::create_dir_all(path.parent().context("a file has a directory")?)?;
    fs::write(&path, content)?;
    Ok(fs::set_permissions(path, fs::Permissions::from_mode(0o755))?)
}

fn program(name: &str) -> Result<PathBuf> {
    judge::find_tool(name).with_context(|| format!("{name} is not installed"))
}

/// Makes the tree that the template expects, with busybox for an operating system.
fn stage_root(root: &Path, initrd: &Path) -> Result<()> {
    let busybox = fs::read(program("busybox")?)?;
    put(initrd, "/init", INITRD_INIT)?;
    put(initrd, "/bin/busybox", &busybox)?;
    for name in ["veritysetup", "findfs"] {
        put(initrd, format!("/tools/{name}"), fs::read(program(name)?)?)?;
        for library in judge::libraries(&program(name)?) {
            put(initrd, &library, fs::read(&library)?)?;
        }
    }
    for (order, (directory, name)) in MODULES.into_iter().enumerate() {
        if let Some(module) = judge::find_guest_module(directory, name) {
            let name = module.file_name().unwrap_or_default().display();
            put(initrd, format!("/modules/{order}-{name}"), fs::read(&module)?)?;
        }
    }

    put(root, "/sbin/init", ROOT_INIT)?;
    put(root, "/bin/busybox", &busybox)?;
    for directory in ["dev", "proc", "data", "etc"] {
        fs::create_dir(root.join(directory))?;
    }
    put(root, "/efi/EFI/BOOT/BOOTX64.EFI", fs::read(judges::SYSTEMD_BOOT)?)?;
    put(root, "/efi/a/vmlinuz", fs::read(judge::find_guest_kernel().context("no kernel")?)?)?;
    let mut cpio = tool("sh");
    cpio.args(["-ec", r#"find . | cpio --quiet -o -H newc >"$0""#]).current_dir(initrd);
    command::run(cpio.arg(root.join("efi/a/initrd")))
}

/// Makes `card` a file of junk, and has bmaptool write the mapped blocks of the image to it.
fn flash_over_junk(image: &Path, bmap: &Path, card: &Path) -> Result<()> {
    let (len, junk) = (fs::metadata(image)?.len(), vec![JUNK; 1 << 20]);
    let mut file = File::options().read(true).write(true).create_new(true).open(card)?;
    (0..len.div_ceil(1 << 20)).try_for_each(|_| file.write_all(&junk))?;
    file.set_len(len)?;

    let device = command::output(tool("losetup").args(["--find", "--show"]).arg(card))?;
    let mut bmaptool = tool("bmaptool");
    let flashed =
        command::run(bmaptool.args(["copy", "--bmap"]).args([bmap, image]).arg(device.trim()));
    command::run(tool("losetup").arg("--detach").arg(device.trim()))?;
    flashed?;

    let mut left = 0;
    for offset in (0..len).step_by(junk.len()) {
        let mut start = [0; 16];
        file.read_exact_at(&mut start, offset)?;
        left += u64::from(start == [JUNK; 16]);
    }
    ensure!(left > 0, "bmaptool overwrote all the junk, so the boot would prove nothing about it");
    eprintln!("About {left} of {} MiB still hold junk.", len >> 20);
    Ok(())
}
