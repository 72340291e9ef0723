//! The jobs on a disk as a distribution publishes it, and the usual route to each result.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;
use judge::tool;

use super::contender::{Contender, OURS, PEER, Work, ext4img, in_turn};
use crate::command;

/// Neither syncs what it makes.
pub const EXTRACTIONS: &[Contender] = &[
    Contender { name: "qemu-img convert", command: |w| flatten(w, &w.image), check: read, ..OURS },
    Contender { name: "ext4img extract", command: |w| ours(w, "extract", "qcow2"), ..OURS },
    Contender { name: "the same, of 100 GiB", command: |w| ours(w, "extract", "large"), ..OURS },
];

pub const EDITS: &[Contender] = &[
    Contender { name: "qemu-img, debugfs, qemu-img -c", command: by_hand, check: read, ..PEER },
    Contender { name: "ext4img edit", command: |w| edit(w, "qcow2"), check: read, ..OURS },
    Contender { name: "the same, of 100 GiB", command: |w| edit(w, "large"), ..OURS },
];

pub const COMPRESSIONS: &[Contender] = &[
    Contender { name: "zstd -T0", command: zstd, check: expand, ..PEER },
    Contender {
        name: "ext4img --compress zstd",
        command: |w| disk(w, &["--compress=zstd"]),
        check: expand,
        ..OURS
    },
    Contender {
        name: "the same, of 100 GiB",
        command: |w| disk(w, &["--compress=zstd", "--size=100G"]),
        ..OURS
    },
];

/// Where the root partition starts.
const ROOT: u64 = 1 << 20;

fn old_disk(work: &Work, form: &str) -> PathBuf {
    work.image.with_file_name("published").with_extension(form)
}

fn disk(work: &Work, flags: &[&str]) -> Command {
    let mut command = ext4img(work, "");
    command.arg("--gpt=root-x86-64").args(flags);
    command
}

fn convert(arguments: &[&str], from: &Path, to: &Path) -> Command {
    let mut command = tool("qemu-img");
    command.arg("convert").args(arguments).arg(from).arg(to);
    command
}

/// Builds the raw disk, and has qemu-img compress it and one of 100 GiB with the same content.
pub fn prepare(work: &Work) -> Result<()> {
    let raw = old_disk(work, "raw");
    for (flags, form) in [(&["--size=100G"][..], "large"), (&[], "qcow2")] {
        command::run(disk(work, flags).args(["--no-sync", "--force", "-o"]).arg(&raw))?;
        command::run(&mut convert(&["-c", "-O", "qcow2"], &raw, &old_disk(work, form)))?;
    }
    Ok(())
}

fn ours(work: &Work, verb: &str, form: &str) -> Command {
    let mut command = Command::new(&work.ext4img);
    command.arg(verb).arg(old_disk(work, form)).arg("-o").arg(&work.image).arg("--quiet");
    command
}

fn added() -> PathBuf {
    crate::workspace().join("README.md")
}

fn edit(work: &Work, form: &str) -> Command {
    let mut command = ours(work, "edit", form);
    command.arg("--add").arg(added());
    command
}

fn flatten(work: &Work, to: &Path) -> Command {
    convert(&["-O", "raw"], &old_disk(work, "qcow2"), to)
}

fn by_hand(work: &Work) -> Command {
    let (raw, mut debugfs) = (work.by_product(), tool("debugfs"));
    debugfs.args(["-w", "-R", &format!("write {} README.md", added().display())]);
    debugfs.arg(format!("{}?offset={ROOT}", raw.display()));
    in_turn(&[flatten(work, &raw), debugfs, convert(&["-c", "-O", "qcow2"], &raw, &work.image)])
}

fn zstd(work: &Work) -> Command {
    let mut command = tool("zstd");
    command.args(["-q", "-T0"]).arg(old_disk(work, "raw")).arg("-o").arg(&work.image);
    command
}

/// Has e2fsck judge the raw disk that `script` makes of `$0`, in `$0.raw`.
fn judge_raw(file: &Path, script: &str) {
    let fsck = tool("e2fsck").get_program().display().to_string();
    let script = format!(r#"{script}; {fsck} -fn "$0.raw?offset={ROOT}"; rm "$0.raw""#);
    judge::run(tool("sh").args(["-ec", &script]).arg(file));
}

fn read(file: &Path) {
    judge_raw(file, r#"qemu-img convert "$0" "$0.raw""#);
}

fn expand(file: &Path) {
    judge_raw(file, r#"zstd -qd <"$0" >"$0.raw""#);
}
