//! The builders that are compared, and how each is told to make the same image.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use super::peers;
use crate::command;

/// One image to build, edit or extract. Its size and inode count are what ext4img chooses by default.
#[derive(Clone)]
pub struct Work {
    pub ext4img: PathBuf,
    pub source: PathBuf,
    /// The output, which for an extraction is a directory.
    pub image: PathBuf,
    pub size_bytes: u64,
    pub inodes: u64,
}

impl Work {
    pub fn plan(ext4img: &Path, source: PathBuf, image: PathBuf) -> Result<Self> {
        let json = command::output(Command::new(ext4img).arg("plan").arg(&source).arg("--json"))?;
        let plan: serde_json::Value = serde_json::from_str(&json)?;
        let number = |key| plan[key].as_u64().with_context(|| format!("the plan has no `{key}`"));
        let (size_bytes, inodes) = (number("size_bytes")?, number("inodes")?);
        Ok(Self { ext4img: ext4img.into(), source, image, size_bytes, inodes })
    }

    /// A file or directory that a contender may make on its way to the output.
    pub fn by_product(&self) -> PathBuf {
        self.image.with_extension("other")
    }
}

pub struct Contender {
    pub name: &'static str,
    pub command: fn(&Work) -> Command,
    /// Panics unless an output that is a file is sound.
    pub check: fn(&Path),
    /// Whether its output is synced by itself, or need not be. If not, that is done within the timing.
    pub syncs: bool,
    /// Whether it is stopped at the time limit.
    pub capped: bool,
    /// Whether it reads the archives of the tree, which only the Debian corpus has.
    pub archives: bool,
}

/// The first is the one that the others are compared with.
pub const CONTENDERS: &[Contender] = &[
    OURS,
    Contender { name: "ext4img, from tar", command: |w| ext4img(w, "tar"), archives: true, ..OURS },
    Contender {
        name: "ext4img, from tar.zst",
        command: |w| ext4img(w, "tar.zst"),
        archives: true,
        ..OURS
    },
    Contender { name: "mke2fs", command: |w| mke2fs(w, &w.source, &w.image), ..PEER },
    Contender { name: "mkext4", command: mkext4, ..PEER },
    Contender { name: "tar cf", command: tar, ..PEER },
    Contender { name: "floor", command: floor, ..OURS },
];

pub const OURS: Contender = Contender {
    name: "ext4img",
    command: |w| ext4img(w, ""),
    check: judge::fsck,
    syncs: true,
    capped: false,
    archives: false,
};

pub const PEER: Contender = Contender { syncs: false, capped: true, ..OURS };

/// Has e2fsck judge what qemu-img reads from a qcow2 file.
pub fn check_qcow2(qcow2: &Path) {
    let raw = qcow2.with_extension("raw");
    judge::run(judge::tool("qemu-img").arg("convert").arg(qcow2).arg(&raw));
    judge::fsck(&raw);
    std::fs::remove_file(raw).expect("it has just been made");
}

pub fn ext4img(work: &Work, extension: &str) -> Command {
    build(work, work.source.with_extension(extension))
}

pub fn build(work: &Work, source: impl AsRef<OsStr>) -> Command {
    let mut command = Command::new(&work.ext4img);
    command.arg("build").arg(source).arg("-o").arg(&work.image).arg("--quiet");
    command
}

pub fn mke2fs(work: &Work, source: &Path, image: &Path) -> Command {
    let mut command = judge::tool("mke2fs");
    command.args(["-q", "-t", "ext4", "-b", "4096", "-N", &work.inodes.to_string(), "-d"]);
    command.arg(source).arg(image).arg(format!("{}k", work.size_bytes / 1024));
    command
}

/// A command that runs these, each once the one before has succeeded.
pub fn in_turn(commands: &[Command]) -> Command {
    let (mut script, mut words) = (String::new(), Vec::new());
    for command in commands {
        for word in [command.get_program()].into_iter().chain(command.get_args()) {
            words.push(word);
            script += &format!(r#""${{{}}}" "#, words.len());
        }
        script += "\n";
    }
    let mut shell = judge::tool("sh");
    shell.args(["-ec", &script, "sh"]).args(words);
    shell
}

fn mkext4(work: &Work) -> Command {
    let mut command = Command::new(peers::program("mkfs"));
    command.arg(&work.source).arg(&work.image).arg(work.size_bytes.to_string());
    command.env("MKEXT4_INODES", work.inodes.to_string());
    command
}

fn tar(work: &Work) -> Command {
    let mut command = judge::tool("tar");
    command.arg("cf").arg(&work.image).arg("-C").arg(&work.source).arg(".");
    command
}

fn floor(work: &Work) -> Command {
    let mut command = Command::new(judge::target_dir().join("release/examples/xtask"));
    command.arg("floor").arg(&work.source).arg(&work.image);
    command
}
