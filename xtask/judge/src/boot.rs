//! Boots an image as a machine's root filesystem, or as its disk.

use std::path::Path;
use std::time::Duration;

use crate::machine::{Changes, Machine};
use crate::process::End;

const LIMIT: Duration = Duration::from_secs(240);

/// Without udev, systemd waits in vain for the serial port's device unit. The console's getty
/// needs none. Other init programs never see these arguments.
const SYSTEMD_ARGS: &str =
    "systemd.mask=serial-getty@ttyS0.service systemd.wants=console-getty.service";

/// Boots `image` in QEMU, with no initrd, until the console shows `success`. Returns the console.
///
/// `init` replaces `/sbin/init`. The root is mounted read-write, but the file is never changed.
#[track_caller]
pub fn boot(image: &Path, init: Option<&str>, success: &str) -> String {
    let init = init.map(|path| format!("init={path}")).unwrap_or_default();
    boot_disk(image, "raw", &format!("root=/dev/nvme0n1 {init}"), success)
}

/// As [`boot`], for a disk in a format that QEMU knows. The kernel's `arguments` name the root.
#[track_caller]
pub fn boot_disk(image: &Path, format: &str, arguments: &str, success: &str) -> String {
    boot_with(image, (format, Changes::Dropped), arguments, success)
}

/// As [`boot_disk`], but the guest writes to the file, and is killed once it has spoken.
#[track_caller]
pub fn boot_and_kill(image: &Path, format: &str, arguments: &str, success: &str) -> String {
    boot_with(image, (format, Changes::Kept), arguments, success)
}

#[track_caller]
fn boot_with(
    image: &Path,
    (format, changes): (&str, Changes),
    arguments: &str,
    success: &str,
) -> String {
    let mut machine =
        Machine::new(&format!("rootfstype=ext4 rootwait rw {SYSTEMD_ARGS} {arguments}"));
    machine.attach_as(image, format, changes);
    run_until(machine, image, success)
}

/// As [`boot`], for a raw disk with a boot loader and a kernel of its own, from UEFI `firmware` on.
#[track_caller]
pub fn boot_firmware(disk: &Path, firmware: &Path, success: &str) -> String {
    let mut machine = Machine::with_firmware(firmware);
    machine.attach_as(disk, "raw", Changes::Dropped);
    run_until(machine, disk, success)
}

#[track_caller]
fn run_until(machine: Machine, image: &Path, success: &str) -> String {
    let (end, console) = machine.run(LIMIT, |console| console.contains(success));

    // A panic's message may quote the very words that were hoped for.
    let (before_panic, panicked) = match console.split_once("Kernel panic") {
        Some((before, _)) => (before, true),
        None => (console.as_str(), false),
    };
    let reason = match end {
        _ if before_panic.contains("EXT4-fs error") => "the kernel found an error".into(),
        _ if before_panic.contains(success) => return console,
        _ if panicked => "the kernel panicked".into(),
        End::Exited(status) => format!("QEMU ended ({status})"),
        End::Stopped | End::TimedOut => format!("{LIMIT:?} passed"),
    };
    panic!("booting {} until {success:?}: {reason}\n--- console\n{console}", image.display());
}
