//! The way back from a disk to a container image, for a tree in which ten files have changed.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use anyhow::Result;
use judge::tool;

use super::containers::{self, tagged};
use super::contender::{Contender, OURS, PEER, Work, build, in_turn};
use super::existing::old_image;
use crate::command;

const LAYER: Contender = Contender { check: is_short_layer, ..OURS };

pub const SINCE_IMAGE: &[Contender] = &[
    Contender { name: "ext4img build", ..OURS },
    Contender { name: "extract --since", command: |w| since_image(w, "changed"), ..LAYER },
    Contender { name: "the same, of 100 GiB", command: |w| since_image(w, "large"), ..LAYER },
];

/// umoci adds its layer to the layout that has the old ones. ext4img copies those to a new layout too.
pub const SINCE_CONTAINER: &[Contender] = &[
    Contender { name: "ext4img build", ..containers::GZIP[0] },
    Contender { name: "extract --since", command: since_container, ..OURS },
    Contender { name: "umoci repack", command: repack, syncs: true, ..PEER },
];

fn beside(work: &Work, name: &str) -> PathBuf {
    work.image.with_file_name(name)
}

fn is_short_layer(layer: &std::path::Path) {
    let names = judge::run(tool("tar").arg("-tf").arg(layer));
    assert_eq!(names.lines().filter(|name| !name.ends_with('/')).count(), 10, "{names}");
}

/// Changes ten files in a bundle that umoci has unpacked, and in two disks. It needs the old image.
pub fn prepare(work: &Work) -> Result<()> {
    const SCRIPT: &str = r#"cd "$0"; rm -rf bundle layout changes; cp -r "$1.oci" layout
        umoci unpack $2 --image layout:gzip-1 bundle; mkdir changes; cd bundle/rootfs
        for file in $(find etc -type f -links 1 | sort | head -n 10); do
            echo changed >>"$file"; cp -a --parents "$file" ../../changes
        done"#;
    let rootless = if command::is_root() { "" } else { "--rootless" };
    command::run(
        tool("sh").args(["-ec", SCRIPT]).arg(beside(work, "")).arg(&work.source).arg(rootless),
    )?;
    for (name, size) in [("changed", "auto"), ("large", "100G")] {
        let mut disk = build(work, &work.source);
        disk.arg("--add").arg(beside(work, "changes")).args(["--no-sync", "--size", size]);
        command::run(disk.arg("-o").arg(beside(work, name)))?;
    }
    Ok(fs::remove_dir_all(beside(work, "changes"))?)
}

fn extract(work: &Work, disk: &str) -> Command {
    let mut command = Command::new(&work.ext4img);
    command.arg("extract").arg(beside(work, disk)).args(["--quiet", "--since"]);
    command
}

fn since_image(work: &Work, disk: &str) -> Command {
    let (mut extract, mut rename) = (extract(work, disk), tool("mv"));
    let archive = work.image.with_extension("tar");
    extract.arg(old_image(work)).arg("-o").arg(&archive);
    rename.arg(archive).arg(&work.image);
    in_turn(&[extract, rename])
}

fn since_container(work: &Work) -> Command {
    let mut command = extract(work, "changed");
    command
        .arg(tagged("oci:", work, "gzip-1"))
        .arg("-o")
        .arg(format!("oci:{}", work.image.display()));
    command
}

fn repack(work: &Work) -> Command {
    let mut command = tool("umoci");
    command.args(["repack", "--image"]).arg(beside(work, "layout:new")).arg(beside(work, "bundle"));
    command
}
