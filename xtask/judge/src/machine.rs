//! An emulated PC that runs Debian's cloud kernel.

use std::ffi::OsString;
use std::fs::{self, File};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use tempfile::NamedTempFile;

use crate::process::{End, supervise, tethered};
use crate::tools::REMEDY;
use crate::unpacked_dir;

/// `panic=-1` ends QEMU at a panic. `no_timer_check` keeps a busy host from causing one. The rest
/// saves time under emulation. With `norandmaps`, QEMU translates a program once, not at each start.
const KERNEL_ARGS: &str = "console=ttyS0 loglevel=5 panic=-1 no_timer_check mitigations=off \
    cryptomgr.notests norandmaps nokaslr init_on_alloc=0 hardened_usercopy=off audit=0 nowatchdog";

/// The kernel that QEMU boots, once `cargo xtask judges` has unpacked it.
pub fn find_guest_kernel() -> Option<PathBuf> {
    let files = fs::read_dir(unpacked_dir().join("boot")).ok()?.flatten();
    let kernels = files.filter(|file| file.file_name().as_bytes().starts_with(b"vmlinuz-"));
    kernels.map(|file| file.path()).max()
}

pub(crate) fn guest_kernel() -> PathBuf {
    find_guest_kernel().unwrap_or_else(|| {
        panic!("there is no kernel for QEMU in {}; {REMEDY}", unpacked_dir().display())
    })
}

/// A module of that kernel, unless it is built in. Debian 13 moved modules under `/usr` and
/// compressed them.
pub fn find_guest_module(dir: &str, name: &str) -> Option<PathBuf> {
    let kernel = guest_kernel();
    let version = kernel.file_name()?.to_str()?.strip_prefix("vmlinuz-")?;
    [("lib", "ko"), ("usr/lib", "ko"), ("usr/lib", "ko.xz")]
        .map(|(lib, ext)| format!("{lib}/modules/{version}/kernel/{dir}/{name}.{ext}"))
        .into_iter()
        .map(|path| unpacked_dir().join(path))
        .find(|path| path.is_file())
}

/// What becomes of the guest's writes to a drive.
#[derive(Clone, Copy)]
pub(crate) enum Changes {
    Kept,
    Dropped,
}

/// A machine that is not yet running. It needs no privilege and has no network.
pub(crate) struct Machine {
    pub qemu: Command,
    drives: usize,
}

impl Machine {
    /// A machine that starts the kernel directly.
    pub(crate) fn new(kernel_args: &str) -> Self {
        let mut machine = Self::bare();
        machine.qemu.arg("-kernel").arg(guest_kernel());
        machine.qemu.args(["-append", &format!("{KERNEL_ARGS} {kernel_args}")]);
        machine
    }

    /// A machine whose UEFI firmware starts what it finds on its drives.
    pub(crate) fn with_firmware(firmware: &Path) -> Self {
        let mut machine = Self::bare();
        machine.qemu.arg("-bios").arg(firmware);
        machine
    }

    fn bare() -> Self {
        let mut qemu = tethered("qemu-system-x86_64");
        qemu.args(["-nodefaults", "-no-user-config", "-no-reboot", "-display", "none"])
            .args(["-accel", "tcg", "-nic", "none", "-m", "2G", "-serial", "stdio"])
            .args(["-device", "nvme,serial=judge"]);
        Self { qemu, drives: 0 }
    }

    /// Adds a file, in any format that QEMU knows, as the next NVMe namespace.
    pub(crate) fn attach_as(&mut self, file: &Path, format: &str, changes: Changes) {
        self.drives += 1;
        let id = self.drives;
        let snapshot = match changes {
            Changes::Kept => "off",
            Changes::Dropped => "on",
        };
        let mut drive = OsString::from(format!(
            "id=d{id},if=none,format={format},cache=unsafe,discard=unmap,snapshot={snapshot},file="
        ));
        drive.push(escape(file));
        self.qemu.arg("-drive").arg(drive);
        self.qemu.args(["-device", &format!("nvme-ns,drive=d{id},nsid={id}")]);
    }

    /// Runs until the guest powers off, `stop` likes the console, or time is up. Returns the
    /// console, with QEMU's own messages.
    pub(crate) fn run(mut self, limit: Duration, stop: impl Fn(&str) -> bool) -> (End, String) {
        let log = NamedTempFile::new().expect("a temporary file for the console");
        let writer = || File::options().append(true).open(&log).expect("the console's file opens");
        let console = || {
            let bytes = fs::read(&log).expect("the console's file can be read");
            String::from_utf8_lossy(&bytes).replace('\r', "")
        };
        self.qemu.stdout(writer()).stderr(writer());
        let end = supervise(&mut self.qemu, limit, || stop(&console()));
        (end, console())
    }
}

/// In QEMU's options a comma is doubled, and a relative name with a colon would be a protocol.
fn escape(file: &Path) -> OsString {
    let file = std::path::absolute(file).expect("a drive has a name");
    let parts: Vec<_> = file.as_os_str().as_bytes().split(|&byte| byte == b',').collect();
    OsString::from_vec(parts.join(&b",,"[..]))
}
