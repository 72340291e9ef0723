//! The jobs that start from an existing image, and what each is compared with.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;
use judge::tool;

use super::contender::{Contender, OURS, Work, check_qcow2, ext4img};
use crate::command;

/// An edit is written beside its image, so that all the space that it takes is new.
pub const EDITS: &[Contender] = &[
    Contender { name: "ext4img build", ..OURS },
    Contender { name: "ext4img edit", command: |w| edit(w, &[]), ..OURS },
    Contender {
        name: "ext4img edit --overlay",
        command: |w| edit(w, &["--overlay"]),
        check: check_qcow2,
        ..OURS
    },
];

/// None of these syncs the files that it makes.
pub const EXTRACTIONS: &[Contender] = &[
    Contender { name: "tar xf", command: tar, ..OURS },
    Contender { name: "ext4img extract", command: extract, ..OURS },
    Contender { name: "debugfs rdump", command: rdump, capped: true, ..OURS },
];

/// The image that the jobs start from.
pub fn old_image(work: &Work) -> PathBuf {
    work.image.with_file_name("old")
}

/// Builds that image. It is not synced, so it is left in the cache, as the tree is.
pub fn prepare(work: &Work) -> Result<()> {
    command::run(ext4img(work, "").arg("--no-sync").arg("-o").arg(old_image(work)))
}

fn on_old_image(work: &Work, verb: &str) -> Command {
    let mut command = Command::new(&work.ext4img);
    command.arg(verb).arg(old_image(work)).arg("-o").arg(&work.image).arg("--quiet");
    command
}

fn edit(work: &Work, flags: &[&str]) -> Command {
    let mut command = on_old_image(work, "edit");
    command.args(flags).arg("--add").arg(crate::workspace().join("README.md"));
    command
}

fn extract(work: &Work) -> Command {
    on_old_image(work, "extract")
}

/// Runs a script in the new output directory, with its input in `$1`.
fn in_output(work: &Work, script: &str, input: &Path) -> Command {
    let mut command = tool("sh");
    command.args(["-ec", &format!(r#"mkdir "$0"; cd "$0"; exec {script}"#)]);
    command.arg(&work.image).arg(input);
    command
}

fn tar(work: &Work) -> Command {
    in_output(work, r#"tar xf "$1""#, &work.source.with_extension("tar"))
}

fn rdump(work: &Work) -> Command {
    let script = format!(r#"{} -R 'rdump / .' "$1""#, tool("debugfs").get_program().display());
    in_output(work, &script, &old_image(work))
}
