//! Makes the files of a release: an archive, a wheel and their checksums. Two runs give the same bytes.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use clap::Args;
use judge::tool;

use crate::judges::Need::Program;
use crate::target::Target;
use crate::toolchain::{Toolchain, build_dir, tools_dir};
use crate::{command, judges};

const LINKS: [&str; 4] = ["mke2fs", "mkfs.ext2", "mkfs.ext3", "mkfs.ext4"];
/// Each shell, with the directory and the name of its file.
const COMPLETIONS: [(&str, &str, &str); 4] = [
    ("bash", "share/bash-completion/completions", "ext4img"),
    ("zsh", "share/zsh/site-functions", "_ext4img"),
    ("fish", "share/fish/vendor_completions.d", "ext4img.fish"),
    ("powershell", "share/powershell", "ext4img.ps1"),
];
const DOCUMENTS: [&str; 7] =
    ["README.md", "CHANGELOG.md", "LICENSE-APACHE", "LICENSE-MIT", "docs", "examples", "templates"];
/// The time of every file: the start of 2000.
const TIME: &str = "946684800";

#[derive(Args)]
pub struct Options {
    /// The host to release for; may be repeated
    #[arg(long, default_values_t = [Target::X86Gnu])]
    target: Vec<Target>,
}

pub fn run(options: &Options) -> Result<()> {
    // Manual pages and completions are the same for every target, and not every target can run here.
    let native = crate::native_program()?;
    let version = command::output(Command::new(&native).arg("--version"))?;
    let dist = judge::target_dir().join("dist");
    fs::create_dir_all(&dist)?;
    for &target in &options.target {
        let name = format!("{}-{target}", version.trim().replace(' ', "-"));
        let scratch = tempfile::tempdir_in(judge::target_dir())?;
        let wheel = build_wheel(target, &scratch.path().join("wheel"))?;
        install(target, &native, &scratch.path().join(&name))?;
        let archive = pack(target, scratch.path(), &name)?;

        let mut sums = tool("sha256sum");
        for file in [archive, wheel] {
            let name = file.file_name().expect("it is a file");
            fs::rename(&file, dist.join(name))?;
            println!("{}", dist.join(name).display());
            sums.arg(name);
        }
        let list = dist.join(format!("{name}.sha256"));
        fs::write(&list, command::output(sums.current_dir(&dist))?)?;
        println!("{}", list.display());
    }
    Ok(())
}

/// Builds the command and its wheel, which is the only file in the new directory `into`.
fn build_wheel(target: Target, into: &Path) -> Result<PathBuf> {
    // Paths of source files are in the messages of panics, and must not depend on the builder.
    let cargo_home = std::env::var_os("CARGO_HOME").map(PathBuf::from);
    let cargo_home = cargo_home.or(std::env::home_dir().map(|home| home.join(".cargo")));
    let roots =
        [(cargo_home.context("there is no home directory")?, "/cargo"), (tools_dir(), "/tools")];
    let flags = roots.map(|(from, to)| format!("--remap-path-prefix={}={to}", from.display()));

    let mut maturin = Toolchain::get(target)?.maturin(flags.into())?;
    maturin.args(["--release", "--strip", "--out"]).arg(into).env("SOURCE_DATE_EPOCH", TIME);
    match target {
        Target::X86Gnu | Target::ArmGnu => maturin.arg("--compatibility=manylinux2014"),
        Target::X86Musl | Target::ArmMusl => maturin.arg("--compatibility=musllinux_1_1"),
        Target::PowerPc => maturin.arg("--compatibility=linux"),
        Target::Windows | Target::X86Mac | Target::ArmMac => &mut maturin,
    };
    command::run(&mut maturin)?;
    Ok(fs::read_dir(into)?.next().context("maturin made no wheel")??.path())
}

/// Lays the release out under `root`, as under `/usr/local`.
fn install(target: Target, native: &Path, root: &Path) -> Result<()> {
    let directory = |place: &str| {
        let path = root.join(place);
        fs::create_dir_all(&path).with_context(|| path.display().to_string()).map(|()| path)
    };
    let program = build_dir().join(target.to_string()).join("release").join(target.program());
    fs::copy(program, directory("bin")?.join(target.program()))?;
    if target != Target::Windows {
        // The links stand apart, so that they shadow e2fsprogs only where their directory is on PATH.
        for link in LINKS {
            symlink("../../bin/ext4img", directory("libexec/ext4img")?.join(link))?;
        }
        command::run(Command::new(native).arg("man").arg(root.join("share/man/man1")))?;
    }
    for (shell, place, name) in COMPLETIONS {
        let script = command::output(Command::new(native).args(["completions", shell]))?;
        fs::write(directory(place)?.join(name), script)?;
    }
    let mut copy = tool("cp");
    copy.current_dir(crate::workspace());
    command::run(copy.arg("-r").args(DOCUMENTS).arg(directory("share/doc/ext4img")?))
}

/// Packs `name`, a directory in `parent`, leaving out the builder's name, clock and umask.
fn pack(target: Target, parent: &Path, name: &str) -> Result<PathBuf> {
    let (suffix, packer) = if target == Target::Windows {
        judges::provide(&[Program("zip", "zip")])?;
        ("zip", r#"find "$1" | sort | zip -q -9 -X -@ "$2""#)
    } else {
        (
            "tar.gz",
            r#"tar --sort=name --owner=0 --group=0 --numeric-owner -c "$1" | gzip -9n >"$2""#,
        )
    };
    let archive = parent.join(format!("{name}.{suffix}"));
    let script = format!(
        r#"chmod -R u=rwX,go=rX,a-s "$1"; find "$1" -exec touch -h -d @{TIME} {{}} +; {packer}"#
    );
    let mut bash = tool("bash");
    bash.args(["-e", "-o", "pipefail", "-c", &script, "pack", name]).arg(&archive);
    command::run(bash.current_dir(parent).env("TZ", "UTC"))?;
    Ok(archive)
}
