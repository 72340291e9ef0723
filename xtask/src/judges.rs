//! Which outside programs each task needs, and where they come from.

use std::collections::BTreeSet;

use anyhow::{Result, ensure};

use crate::apt;

/// Something that a task needs, and the Debian package that has it.
#[derive(Clone, Copy)]
pub enum Need {
    /// A program, whose package is installed.
    Program(&'static str, &'static str),
    /// A file, whose package is installed.
    File(&'static str, &'static str),
    /// A static program. Its package would displace the dynamic one, so it is only unpacked.
    Static(&'static str, &'static str),
    /// The kernel for QEMU, by the package that depends on the current one. It is only unpacked.
    Kernel(&'static str),
}

use Need::{File, Kernel, Program, Static};

const QEMU: Need = Program("qemu-system-x86_64", "qemu-system-x86");
const GUEST_KERNEL: Need = Kernel("linux-image-cloud-amd64");

pub const FOR_TESTS: &[Need] = &[
    Program("bmaptool", "bmap-tools"),
    Program("sfdisk", "fdisk"),
    Program("simg2img", "android-sdk-libsparse-utils"),
    Program("qemu-img", "qemu-utils"),
    Program("bsdtar", "libarchive-tools"),
    Program("bzip2", "bzip2"),
    Program("cc", "gcc"),
    Program("compress", "ncompress"),
    Program("cpio", "cpio"),
    Program("lz4", "lz4"),
    Program("lzip", "lzip"),
    Program("lzop", "lzop"),
    Program("python3", "python3"),
    Program("skopeo", "skopeo"),
    Program("umoci", "umoci"),
    Program("xz", "xz-utils"),
    Program("zstd", "zstd"),
    Program("e2fsck", "e2fsprogs"),
    Program("fakeroot", "fakeroot"),
    Program("fsverity", "fsverity"),
    Program("genext2fs", "genext2fs"),
    Program("genimage", "genimage"),
    Program("getcap", "libcap2-bin"),
    Program("getfacl", "acl"),
    Program("getfattr", "attr"),
    Program("grub-fstest", "grub-common"),
    Program("losetup", "mount"),
    Program("matchpathcon", "selinux-utils"),
    Program("mkfs.fat", "dosfstools"),
    Program("mkfs.xfs", "xfsprogs"),
    Program("sgdisk", "gdisk"),
    Program("setfiles", "policycoreutils"),
    Program("pseudo", "pseudo"),
    Program("repquota", "quota"),
    Program("script", "bsdutils"),
    Program("time", "time"),
    Program("veritysetup", "cryptsetup-bin"),
    Program("dmsetup", "dmsetup"),
    Program("mcopy", "mtools"),
    Static("busybox", "busybox-static"),
    QEMU,
    GUEST_KERNEL,
];

pub const FOR_BOOT: &[Need] = &[QEMU, GUEST_KERNEL];

pub const OVMF: &str = "/usr/share/ovmf/OVMF.fd";
pub const SYSTEMD_BOOT: &str = "/usr/lib/systemd/boot/efi/systemd-bootx64.efi";

pub const FOR_UEFI_BOOT: &[Need] = &[
    File(OVMF, "ovmf"),
    File(SYSTEMD_BOOT, "systemd-boot-efi"),
    Program("bmaptool", "bmap-tools"),
    Program("cpio", "cpio"),
    Program("losetup", "mount"),
    Program("veritysetup", "cryptsetup-bin"),
    Static("busybox", "busybox-static"),
    QEMU,
    GUEST_KERNEL,
];

/// What makes the first inputs.
pub const FOR_FUZZ: &[Need] = &[
    Program("bsdtar", "libarchive-tools"),
    Program("bzip2", "bzip2"),
    Program("compress", "ncompress"),
    Program("cpio", "cpio"),
    Program("lz4", "lz4"),
    Program("lzip", "lzip"),
    Program("lzop", "lzop"),
    Program("mcopy", "mtools"),
    Program("mke2fs", "e2fsprogs"),
    Program("mkfs.fat", "dosfstools"),
    Program("qemu-img", "qemu-utils"),
    Program("img2simg", "android-sdk-libsparse-utils"),
    Program("simg2simg", "android-sdk-libsparse-utils"),
    Program("sfdisk", "fdisk"),
    Program("setfacl", "acl"),
    Program("setfattr", "attr"),
    Program("xz", "xz-utils"),
    Program("zstd", "zstd"),
];

pub const FOR_BENCH: &[Need] = &[
    Program("mke2fs", "e2fsprogs"),
    Program("genimage", "genimage"),
    Program("igzip", "isal"),
    Program("mcopy", "mtools"),
    Program("mkfs.fat", "dosfstools"),
    Program("sgdisk", "gdisk"),
    Program("mkfs.btrfs", "btrfs-progs"),
    Program("mkfs.xfs", "xfsprogs"),
    Program("qemu-img", "qemu-utils"),
    Program("time", "time"),
    Program("umoci", "umoci"),
    Program("veritysetup", "cryptsetup-bin"),
    Program("zstd", "zstd"),
];

pub const FOR_READERS: &[Need] = &[
    Program("7zz", "7zip"),
    Program("debugfs", "e2fsprogs"),
    Program("fls", "sleuthkit"),
    Program("pip3", "python3-pip"),
];

pub const FOR_DEBIAN_CORPUS: &[Need] = &[Program("mmdebstrap", "mmdebstrap")];

impl Need {
    fn is_met(self) -> bool {
        match self {
            Program(name, _) => judge::find_tool(name).is_some(),
            File(path, _) => std::path::Path::new(path).exists(),
            Static(name, _) => judge::find_tool(name).is_some_and(|path| judge::is_static(&path)),
            Kernel(_) => judge::find_guest_kernel().is_some(),
        }
    }

    fn describe(self) -> String {
        let unpacked = judge::unpacked_dir();
        let unpacked = unpacked.display();
        match self {
            Program(name, package) | File(name, package) => format!("{name}: install {package}"),
            Static(name, package) => format!("a static {name}: unpack {package} in {unpacked}"),
            Kernel(package) => format!("a kernel for QEMU: unpack {package}'s in {unpacked}"),
        }
    }
}

/// Gets whatever is missing, saying first what that takes.
pub fn provide(needs: &[Need]) -> Result<()> {
    // On Debian 12, installing qemu-system-x86 removes a backported qemu-utils.
    get_missing(needs).and_then(|()| get_missing(needs))
}

fn get_missing(needs: &[Need]) -> Result<()> {
    let missing: Vec<_> = needs.iter().copied().filter(|need| !need.is_met()).collect();
    if missing.is_empty() {
        return Ok(());
    }
    eprintln!("These are missing, and will come from Debian's packages:");
    for need in &missing {
        eprintln!("  {}", need.describe());
    }
    let to_install: BTreeSet<_> = missing
        .iter()
        .filter_map(|need| match need {
            Program(_, package) | File(_, package) => Some(*package),
            Static(..) | Kernel(_) => None,
        })
        .collect();
    if to_install.contains("qemu-system-x86") {
        eprintln!("On Debian 12, installing qemu-system-x86 replaces a backported qemu-utils.");
    }
    ensure!(
        judge::find_tool("apt-get").is_some(),
        "there is no apt-get here; get them by other means, or use a Debian container"
    );

    if !to_install.is_empty() {
        apt::install(&Vec::from_iter(to_install))?;
    }
    let root = judge::unpacked_dir();
    for need in missing {
        match need {
            Program(..) | File(..) => {}
            Static(_, package) => apt::unpack(&root, || Ok(vec![package.into()]))?,
            Kernel(package) => apt::unpack(&root, || apt::dependencies(package, false))?,
        }
        ensure!(need.is_met(), "this did not help: {}", need.describe());
    }
    Ok(())
}
