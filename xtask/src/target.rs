//! The hosts that ext4img is built for.

use std::fmt;

use clap::ValueEnum;

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Target {
    #[value(name = "x86_64-unknown-linux-gnu")]
    X86Gnu,
    #[value(name = "aarch64-unknown-linux-gnu")]
    ArmGnu,
    #[value(name = "x86_64-unknown-linux-musl")]
    X86Musl,
    #[value(name = "aarch64-unknown-linux-musl")]
    ArmMusl,
    /// 32 bits, big-endian
    #[value(name = "powerpc-unknown-linux-gnu")]
    PowerPc,
    #[value(name = "x86_64-pc-windows-gnu")]
    Windows,
    #[value(name = "x86_64-apple-darwin")]
    X86Mac,
    #[value(name = "aarch64-apple-darwin")]
    ArmMac,
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.to_possible_value().expect("no target is hidden").get_name())
    }
}

impl Target {
    pub fn is_static(self) -> bool {
        matches!(self, Self::X86Musl | Self::ArmMusl)
    }

    /// zig links for every target that Debian has no compiler for, and for an old glibc.
    pub fn links_with_zig(self) -> bool {
        !matches!(self, Self::PowerPc | Self::Windows)
    }

    /// The file name of the command.
    pub fn program(self) -> &'static str {
        if self == Self::Windows { "ext4img.exe" } else { "ext4img" }
    }

    /// The words that run one of this target's programs on x86-64 Linux. Nothing runs those of macOS.
    pub fn runner(self) -> Option<&'static [&'static str]> {
        Some(match self {
            Self::X86Gnu | Self::X86Musl => &[],
            Self::ArmGnu => &["qemu-aarch64", "-L", "/usr/aarch64-linux-gnu"],
            Self::ArmMusl => &["qemu-aarch64"],
            Self::PowerPc => &["qemu-ppc", "-L", "/usr/powerpc-linux-gnu"],
            Self::Windows => &["wine"],
            Self::X86Mac | Self::ArmMac => return None,
        })
    }

    /// The name of the variable that sets one of cargo's keys for this target.
    pub fn variable(self, key: &str) -> String {
        format!("CARGO_TARGET_{self}_{key}").replace('-', "_").to_uppercase()
    }
}
