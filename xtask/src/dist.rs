//! Makes a release archive: the command, its mkfs links, manual pages, completions and docs.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result};

use crate::command;

const LINKS: [&str; 4] = ["mke2fs", "mkfs.ext2", "mkfs.ext3", "mkfs.ext4"];
const COMPLETIONS: [(&str, &str); 3] = [
    ("bash", "share/bash-completion/completions/ext4img"),
    ("zsh", "share/zsh/site-functions/_ext4img"),
    ("fish", "share/fish/vendor_completions.d/ext4img.fish"),
];

pub fn run() -> Result<()> {
    command::run(judge::cargo().args(["build", "--release", "--locked", "--package=ext4img"]))?;
    let program = judge::target_dir().join("release/ext4img");
    let version = command::output(Command::new(&program).arg("--version"))?;
    let name = format!("{}-{}-linux", version.trim().replace(' ', "-"), std::env::consts::ARCH);
    let scratch = tempfile::tempdir()?;
    let root = scratch.path().join(&name);

    // The links stand apart, so that they shadow e2fsprogs only where their folder is put on PATH.
    for folder in ["bin", "libexec/ext4img", "share/doc/ext4img"] {
        fs::create_dir_all(root.join(folder))?;
    }
    fs::copy(&program, root.join("bin/ext4img"))?;
    for link in LINKS {
        symlink("../../bin/ext4img", root.join("libexec/ext4img").join(link))?;
    }
    command::run(Command::new(&program).arg("man").arg(root.join("share/man/man1")))?;
    for (shell, place) in COMPLETIONS {
        let place = root.join(place);
        fs::create_dir_all(place.parent().context("it has a folder")?)?;
        fs::write(place, command::output(Command::new(&program).args(["completions", shell]))?)?;
    }
    let mut copy = Command::new("cp");
    copy.current_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join(".."));
    copy.args([
        "-r",
        "README.md",
        "LICENSE-APACHE",
        "LICENSE-MIT",
        "docs",
        "examples",
        "templates",
    ]);
    command::run(copy.arg(root.join("share/doc/ext4img")))?;

    let archive = judge::target_dir().join(format!("{name}.tar.gz"));
    let mut tar = judge::tool("tar");
    tar.args([
        "--sort=name",
        "--owner=0",
        "--group=0",
        "--numeric-owner",
        "--mtime=2000-01-01Z",
        "-czf",
    ]);
    command::run(tar.arg(&archive).arg("-C").arg(scratch.path()).arg(name))?;
    println!("{}", archive.display());
    Ok(())
}
