//! The jobs that make a whole disk: a GPT, an ESP of 64 MiB, and the tree as its root filesystem.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;
use fastrand::Rng;
use judge::tool;

use super::contender::{Contender, OURS, PEER, Work, ext4img, in_turn};
use super::corpus::noise;

const DISK: Contender = Contender { name: "ext4img, disk", command: ours, check, ..OURS };

pub const AGAINST_BARE: &[Contender] = &[Contender { name: "ext4img, bare", ..OURS }, DISK];

pub const AGAINST_GENIMAGE: &[Contender] =
    &[DISK, Contender { name: "genimage", command: genimage, check, ..PEER }];

/// The files of the ESP, about as long as systemd-boot, an entry and Debian's kernel.
const ESP_FILES: [(&str, usize); 3] = [
    ("EFI/BOOT/BOOTX64.EFI", 140 << 10),
    ("loader/entries/debian.conf", 100),
    ("vmlinuz", 8 << 20),
];

const MANIFEST: &str = r#"
[disk]
table = "gpt"

[[partition]]
name = "esp"
type = "esp"
size = "64M"
sources = ["esp/"]

[[partition]]
name = "root"
type = "root-x86-64"
mount = "/"
"#;

/// The directory of the ESP's files and of both descriptions of the disk.
fn inputs(work: &Work) -> PathBuf {
    work.image.with_file_name("disk-inputs")
}

pub fn prepare(work: &Work) -> Result<()> {
    let (inputs, rng) = (inputs(work), &mut Rng::with_seed(0));
    for (name, len) in ESP_FILES {
        let path = inputs.join("esp").join(name);
        fs::create_dir_all(path.parent().expect("it is in the ESP"))?;
        fs::write(path, noise(rng, len))?;
    }
    fs::write(inputs.join("disk.toml"), MANIFEST)?;
    let Work { size_bytes, inodes, .. } = work;
    let config = format!(
        r#"
image esp.vfat {{
    vfat {{
        extraargs = "-F 32"
        files = {{ "EFI", "loader", "vmlinuz" }}
    }}
    size = 64M
}}
image root.ext4 {{
    ext4 {{
        use-mke2fs = true
        extraargs = "-b 4096 -N {inodes}"
    }}
    size = {size_bytes}
}}
image disk.img {{
    hdimage {{
        partition-table-type = "gpt"
        align = 1M
    }}
    partition esp {{
        image = "esp.vfat"
        partition-type-uuid = "U"
    }}
    partition root {{
        image = "root.ext4"
        partition-type-uuid = "4f68bce3-e8cd-4db1-96e7-fbcaf984b709"
    }}
}}
"#
    );
    Ok(fs::write(inputs.join("genimage.cfg"), config)?)
}

fn ours(work: &Work) -> Command {
    let mut command = ext4img(work, "");
    command.arg("--manifest").arg(inputs(work).join("disk.toml"));
    command
}

fn genimage(work: &Work) -> Command {
    let (mut genimage, mut rename, outputs) = (tool("genimage"), tool("mv"), work.by_product());
    genimage.arg("--config").arg(inputs(work).join("genimage.cfg"));
    genimage.arg("--inputpath").arg(inputs(work).join("esp")).arg("--rootpath").arg(&work.source);
    genimage.arg("--tmppath").arg(outputs.join("tmp")).arg("--outputpath").arg(&outputs);
    rename.arg(outputs.join("disk.img")).arg(&work.image);
    in_turn(&[genimage, rename])
}

/// Has the table and both filesystems judged.
fn check(disk: &Path) {
    let script = r#"
        PATH=$PATH:/usr/sbin:/sbin; part=$0.partition
        cut_out() {
            set -- $(partx -go START,SECTORS -n "$1" "$0")
            dd if="$0" of="$part" bs=1M iflag=skip_bytes,count_bytes skip=$(($1 * 512)) \
                count=$(($2 * 512)) conv=sparse
        }
        sgdisk -v "$0" | grep 'No problems found'
        cut_out 1; fsck.fat -n "$part"; cut_out 2; e2fsck -fn "$part"; rm "$part""#;
    judge::run(tool("sh").args(["-ec", script]).arg(disk));
}
