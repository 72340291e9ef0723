//! Makes a release archive: the command, its mkfs links, manual pages, completions and docs.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result};

use crate::command;

const LINKS: [&str; 4] = ["mke2fs", "mkfs.ext2", "mkfs.ext3", "mkfs.ext4"];
/// Each shell, with the directory and the name of its file.
const COMPLETIONS: [(&str, &str, &str); 3] = [
    ("bash", "share/bash-completion/completions", "ext4img"),
    ("zsh", "share/zsh/site-functions", "_ext4img"),
    ("fish", "share/fish/vendor_completions.d", "ext4img.fish"),
];
const DOCUMENTS: [&str; 6] =
    ["README.md", "LICENSE-APACHE", "LICENSE-MIT", "docs", "examples", "templates"];
/// Keeps the builder's name, clock and umask out of the archive.
const TAR_OPTIONS: [&str; 6] = [
    "--sort=name",
    "--owner=0",
    "--group=0",
    "--numeric-owner",
    "--mode=u=rwX,go=rX",
    "--mtime=2000-01-01Z",
];

pub fn run() -> Result<()> {
    command::run(judge::cargo().args(["build", "--release", "--locked", "--package=ext4img"]))?;
    let program = judge::target_dir().join("release/ext4img");
    let version = command::output(Command::new(&program).arg("--version"))?;
    let name = format!("{}-{}-linux", version.trim().replace(' ', "-"), std::env::consts::ARCH);
    let scratch = tempfile::tempdir()?;
    install(&program, &scratch.path().join(&name))?;

    let archive = judge::target_dir().join(format!("{name}.tar.gz"));
    let mut tar = judge::tool("tar");
    tar.args(TAR_OPTIONS).arg("-czf").arg(&archive);
    command::run(tar.arg("-C").arg(scratch.path()).arg(name))?;
    println!("{}", archive.display());
    Ok(())
}

/// Lays the release out under `root`, as under `/usr/local`.
fn install(program: &Path, root: &Path) -> Result<()> {
    let directory = |place: &str| {
        let path = root.join(place);
        fs::create_dir_all(&path).with_context(|| path.display().to_string()).map(|()| path)
    };
    fs::copy(program, directory("bin")?.join("ext4img"))?;
    // The links stand apart, so that they shadow e2fsprogs only where their directory is put on PATH.
    for link in LINKS {
        symlink("../../bin/ext4img", directory("libexec/ext4img")?.join(link))?;
    }
    command::run(Command::new(program).arg("man").arg(root.join("share/man/man1")))?;
    for (shell, place, name) in COMPLETIONS {
        let script = command::output(Command::new(program).args(["completions", shell]))?;
        fs::write(directory(place)?.join(name), script)?;
    }
    let mut copy = Command::new("cp");
    copy.current_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join(".."));
    command::run(copy.arg("-r").args(DOCUMENTS).arg(directory("share/doc/ext4img")?))
}
