//! Finds out whether a file is in use by a mounted loop device, which opening it does not tell.

use std::ops::Range;
use std::path::Path;

/// The unit of sizes in sysfs, whatever a device's own sectors are.
const SECTOR: u64 = 512;

/// Whether a mounted loop device lies over this part of a file.
pub(crate) fn covers(path: &Path, place: &Range<u64>) -> bool {
    let Ok(path) = path.canonicalize() else { return false };
    let mounts = std::fs::read("/proc/self/mounts").unwrap_or_default();
    let mounts = String::from_utf8_lossy(&mounts);
    let devices = mounts.lines().filter_map(|line| line.split(' ').next()?.strip_prefix("/dev/"));
    let mut parts = devices.filter(|name| name.starts_with("loop")).filter_map(backing);
    parts.any(|(file, part)| {
        Path::new(&file) == path && part.start < place.end && place.start < part.end
    })
}

/// The file behind a loop device or one of its partitions, and the part of it that is shown.
fn backing(device: &str) -> Option<(String, Range<u64>)> {
    let read =
        |file: &str| std::fs::read_to_string(format!("/sys/class/block/{device}/{file}")).ok();
    let number = |file: &str| read(file)?.trim().parse::<u64>().ok();
    // A partition has a start, and its disk has the rest.
    let (disk, start) = number("start").map_or((".", 0), |sector| ("..", sector * SECTOR));
    let start = start + number(&format!("{disk}/loop/offset"))?;
    let file = read(&format!("{disk}/loop/backing_file"))?.strip_suffix('\n')?.into();
    Some((file, start..start + number("size")? * SECTOR))
}
