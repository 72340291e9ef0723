//! Runs another host's programs, under wine or qemu-user.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use anyhow::Result;
use judge::tool;

use crate::judges::Need::{File, Program};
use crate::target::Target;
use crate::toolchain::tools_dir;
use crate::{command, judges};

pub struct Runner {
    pub target: Target,
    words: String,
}

impl Runner {
    /// There is none for macOS.
    pub fn get(target: Target) -> Result<Option<Self>> {
        let Some(words) = target.runner() else { return Ok(None) };
        let runner = Self { target, words: words.join(" ") };
        match (target, words) {
            (Target::Windows, _) => runner.prepare_wine()?,
            (Target::ArmGnu, _) => judges::provide(&[
                Program(words[0], "qemu-user"),
                File("/usr/aarch64-linux-gnu/lib/libc.so.6", "libc6-arm64-cross"),
            ])?,
            (_, [emulator, ..]) => judges::provide(&[Program(emulator, "qemu-user")])?,
            (_, []) => {}
        }
        Ok(Some(runner))
    }

    /// Lets cargo, the tests and scripts below `command` run the target's programs.
    pub fn serve(&self, command: &mut Command) {
        if !self.words.is_empty() {
            command.env(self.target.variable("RUNNER"), &self.words);
        }
        command.env("EMULATOR", &self.words);
        if self.target == Target::Windows {
            // Wine takes the encoding of file names from the locale.
            command
                .env("WINEPREFIX", wine_prefix())
                .env("WINEDEBUG", "-all")
                .env("LC_ALL", "C.UTF-8");
        } else {
            // A Windows program starts another by itself, but a program under qemu-user does not.
            command.env("EXT4IMG_RUNNER", &self.words);
        }
    }

    /// Rust's standard library gets random numbers from `ProcessPrng`, which wine 8 lacks. A library
    /// of no code forwards it to `RtlGenRandom`, which takes the same arguments.
    fn prepare_wine(&self) -> Result<()> {
        const MINGW: &str = "x86_64-w64-mingw32-gcc";
        let wine64 = File("/usr/lib/wine/wine64", "wine64");
        judges::provide(&[
            Program("wine", "wine"),
            wine64,
            Program(MINGW, "gcc-mingw-w64-x86-64-win32"),
        ])?;
        let library = wine_prefix().join("drive_c/windows/system32/bcryptprimitives.dll");
        if !library.exists() {
            fs::create_dir_all(wine_prefix())?;
            let mut boot = tool("wine");
            self.serve(boot.args(["wineboot", "--init"]));
            command::run(&mut boot)?;
        }
        if !library.exists() {
            let exports = wine_prefix().join("forward.def");
            fs::write(&exports, "EXPORTS\nProcessPrng = advapi32.SystemFunction036\n")?;
            command::run(tool(MINGW).arg("-shared").arg(exports).arg("-o").arg(library))?;
        }
        Ok(())
    }
}

fn wine_prefix() -> PathBuf {
    tools_dir().join("wine")
}
