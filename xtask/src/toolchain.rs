//! The compiler and the linker for another host.
//!
//! A target that rustup has installed is used as it is. Otherwise its standard library is compiled,
//! by Debian's `rustc-web`, which comes with the source of it.

use std::env;
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use judge::tool;

use crate::judges::{self, Need::Program};
use crate::target::Target;
use crate::{apt, command};

/// These decide the bytes of a release, so their versions are fixed.
const PYTHON_TOOLS: [&str; 3] = ["ziglang==0.15.2", "cargo-zigbuild==0.24.1", "maturin==1.16.0"];

pub struct Toolchain {
    target: Target,
    /// The compiler that builds the standard library too, if rustup has none for the target.
    own_rustc: Option<PathBuf>,
}

/// Where cargo puts everything that is built for other hosts.
pub fn build_dir() -> PathBuf {
    judge::target_dir().join("cross")
}

impl Toolchain {
    pub fn get(target: Target) -> Result<Self> {
        let mut rustc = tool("rustc");
        rustc.args(["--print=target-libdir", "--target"]).arg(target.to_string());
        let is_installed = Path::new(command::output(&mut rustc)?.trim()).exists();
        if target == Target::Windows && !is_installed {
            // Its standard library makes import libraries as it is compiled, even for a check.
            let dlltool = Program("x86_64-w64-mingw32-dlltool", "binutils-mingw-w64-x86-64");
            judges::provide(&[dlltool])?;
        }
        Ok(Self { target, own_rustc: (!is_installed).then(debian_rustc).transpose()? })
    }

    /// `cargo check` of the package, which needs neither a linker nor a C compiler.
    pub fn check(&self) -> Command {
        let mut cargo = judge::cargo();
        // With this key set, cargo does not run the build script that compiles zstd.
        let no_zstd = format!("target.{}.zstd.rustc-link-lib=['zstd']", self.target);
        cargo.args(["check", "--config", &no_zstd]);
        self.aim(&mut cargo, &["-Dwarnings".into()]);
        cargo
    }

    /// `cargo build` or `cargo test` of the package.
    pub fn cargo(&self, verb: &str) -> Result<Command> {
        let mut cargo = match self.target.links_with_zig() {
            true => python_tool("cargo-zigbuild")?,
            false => judge::cargo(),
        };
        cargo.arg(verb);
        self.aim_to_link(&mut cargo, Vec::new())?;
        Ok(cargo)
    }

    /// `maturin build`, with more flags for the compiler.
    pub fn maturin(&self, flags: Vec<String>) -> Result<Command> {
        let mut maturin = python_tool("maturin")?;
        maturin.arg("build").args(self.target.links_with_zig().then_some("--zig"));
        self.aim_to_link(&mut maturin, flags)?;
        Ok(maturin)
    }

    fn aim_to_link(&self, command: &mut Command, mut flags: Vec<String>) -> Result<()> {
        const POWERPC_GCC: &str = "powerpc-linux-gnu-gcc";
        match self.target {
            Target::Windows => {
                judges::provide(&[Program(
                    "x86_64-w64-mingw32-gcc",
                    "gcc-mingw-w64-x86-64-win32",
                )])?;
            }
            Target::PowerPc => {
                let libc = judges::Need::File(
                    "/usr/powerpc-linux-gnu/lib/crt1.o",
                    "libc6-dev-powerpc-cross",
                );
                judges::provide(&[Program(POWERPC_GCC, "gcc-powerpc-linux-gnu"), libc])?;
                command.env(self.target.variable("LINKER"), POWERPC_GCC);
            }
            _ => {}
        }
        // Only rustup's targets come with musl's start-up objects. zig has its own.
        if self.target.is_static() && self.own_rustc.is_some() {
            flags.push("-Clink-self-contained=no".into());
        }
        self.aim(command, &flags);
        Ok(())
    }

    fn aim(&self, command: &mut Command, flags: &[String]) {
        command.current_dir(crate::workspace());
        command.arg("--locked").arg("--target").arg(self.target.to_string());
        command.env("CARGO_TARGET_DIR", build_dir());
        // A test build is seldom repeated or debugged, and is quicker without these.
        command.env("CARGO_PROFILE_DEV_DEBUG", "false").env("CARGO_INCREMENTAL", "0");
        command.env("CARGO_ENCODED_RUSTFLAGS", flags.join("\x1f"));
        if let Some(rustc) = &self.own_rustc {
            command.env("RUSTC", rustc).env("RUSTC_BOOTSTRAP", "1").arg("-Zbuild-std");
        }
    }
}

/// Where programs that the tasks fetch are kept.
pub fn tools_dir() -> PathBuf {
    judge::target_dir().join("tools")
}

/// Debian's compiler. Its packages conflict with rustup's, so they are only unpacked.
fn debian_rustc() -> Result<PathBuf> {
    let root = tools_dir().join("rustc-web");
    let starter = root.join("rustc");
    if starter.exists() {
        return Ok(starter);
    }
    eprintln!("rustup lacks the target, so Debian's rustc-web is unpacked in {}.", root.display());
    let needed = |name: &String| name.starts_with("libstd-rust") || name.starts_with("libllvm");
    apt::unpack(&root, || {
        let libraries = apt::dependencies("rustc-web", true)?.into_iter().filter(needed);
        Ok(libraries.chain(["rustc-web".into(), "rust-web-src".into()]).collect())
    })
    .context("add the target with `rustup target add`, or use Debian 12")?;
    // Programs for macOS are stripped by this tool, which Debian leaves out and rustup has.
    let sysroot = command::output(tool("rustc").arg("--print=sysroot"))?;
    let (lib, tools) = (format!("{}/lib", sysroot.trim()), "rustlib/x86_64-unknown-linux-gnu/bin");
    let objcopy =
        format!("#!/bin/sh\nLD_LIBRARY_PATH='{lib}' exec '{lib}/{tools}/rust-objcopy' \"$@\"\n");
    write_script(&root.join("usr/lib").join(tools).join("rust-objcopy"), &objcopy)?;
    let script = r#"#!/bin/sh
usr=${0%/*}/usr
export LD_LIBRARY_PATH="$usr/lib:$usr/lib/x86_64-linux-gnu"
exec "$usr/bin/rustc" --sysroot "$usr" "$@"
"#;
    write_script(&starter, script).map(|()| starter)
}

fn write_script(path: &Path, script: &str) -> Result<()> {
    fs::create_dir_all(path.parent().expect("it is a file"))?;
    fs::write(path, script)?;
    Ok(fs::set_permissions(path, PermissionsExt::from_mode(0o755))?)
}

/// A command for one of the tools from PyPI, which can find the others.
fn python_tool(name: &str) -> Result<Command> {
    let venv = tools_dir().join("python");
    let (bin, record, wanted) = (venv.join("bin"), venv.join("versions"), PYTHON_TOOLS.join("\n"));
    if fs::read_to_string(&record).ok().as_ref() != Some(&wanted) {
        judges::provide(&[Program("python3", "python3-venv")])?;
        command::run(tool("python3").args(["-m", "venv"]).arg(&venv))
            .context("Debian has Python's venv module in python3-venv")?;
        command::run(Command::new(bin.join("pip")).args(["install", "-q"]).args(PYTHON_TOOLS))?;
        fs::write(record, wanted)?;
    }
    let (mut command, path) =
        (Command::new(bin.join(name)), env::var_os("PATH").unwrap_or_default());
    command.env("PATH", env::join_paths([bin].into_iter().chain(env::split_paths(&path)))?);
    Ok(command)
}
