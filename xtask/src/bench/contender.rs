//! The builders that are compared, and how each is told to make the same image.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use crate::command;

/// One image to build, edit or extract. Its size and inode count are what ext4img chooses by default.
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
}

pub struct Contender {
    pub name: &'static str,
    pub command: fn(&Work) -> Command,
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
    Contender { name: "mke2fs", command: mke2fs, ..PEER },
    Contender { name: "mkext4", command: mkext4, ..PEER },
    Contender { name: "tar cf", command: tar, ..PEER },
    Contender { name: "floor", command: floor, ..OURS },
];

pub const OURS: Contender = Contender {
    name: "ext4img",
    command: |w| ext4img(w, ""),
    syncs: true,
    capped: false,
    archives: false,
};

pub const PEER: Contender = Contender { syncs: false, capped: true, ..OURS };

pub fn ext4img(work: &Work, extension: &str) -> Command {
    let mut command = Command::new(&work.ext4img);
    command.arg("build").arg(work.source.with_extension(extension));
    command.arg("-o").arg(&work.image).arg("--quiet");
    command
}

fn mke2fs(work: &Work) -> Command {
    let mut command = judge::tool("mke2fs");
    command.args(["-q", "-t", "ext4", "-b", "4096", "-N", &work.inodes.to_string(), "-d"]);
    command.arg(&work.source).arg(&work.image).arg(format!("{}k", work.size_bytes / 1024));
    command
}

/// Where the `mkfs` example of the `mkext4` crate is installed.
pub fn mkext4_root() -> PathBuf {
    judge::target_dir().join("bench/mkext4")
}

fn mkext4(work: &Work) -> Command {
    let mut command = Command::new(mkext4_root().join("bin/mkfs"));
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
