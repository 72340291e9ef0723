//! This process's standard streams, its limits, and who it runs as.

pub(crate) use super::interposer::unseen_interposer;
use rustix::io::Errno;
use rustix::process::{Resource, getrlimit};
use std::fs::{File, read_to_string};
use std::io;
use std::os::fd::AsFd;

/// Standard input as a file of bytes, with no buffer.
pub(crate) fn stdin_file() -> io::Result<File> {
    Ok(io::stdin().as_fd().try_clone_to_owned()?.into())
}

/// Standard output as a file of bytes, with no buffer.
pub(crate) fn stdout_file() -> io::Result<File> {
    Ok(io::stdout().as_fd().try_clone_to_owned()?.into())
}

/// The real user and group ids, which under `fakeroot` and `pseudo` are root's.
pub(crate) fn user_and_group() -> (u32, u32) {
    match unseen_interposer() {
        Some(_) => (0, 0),
        None => (rustix::process::getuid().as_raw(), rustix::process::getgid().as_raw()),
    }
}

/// Writes to standard error and ends with status 1, without allocating or taking a lock.
#[cfg(feature = "cli")]
pub(crate) fn fail_at_once(message: &[u8]) -> ! {
    rustix::io::write(io::stderr(), message).ok();
    signal_hook::low_level::exit(1)
}

/// Fails if this process may not make a file so long. Trying would be a fatal signal.
pub(crate) fn check_size_limit(len: u64) -> io::Result<()> {
    let limit = getrlimit(Resource::Fsize).current.unwrap_or(i64::MAX.cast_unsigned());
    if len > limit { Err(Errno::FBIG.into()) } else { Ok(()) }
}

/// How much this process may still write to a directory's filesystem, if that says so. Some that are
/// in memory or in user space give a size of zero.
pub(crate) fn free_bytes(directory: &std::path::Path) -> Option<u64> {
    let found = rustix::fs::statvfs(directory).ok().filter(|found| found.f_blocks > 0)?;
    found.f_bavail.checked_mul(found.f_frsize)
}

/// How many files this process may have open.
pub(crate) fn descriptor_limit() -> usize {
    getrlimit(Resource::Nofile).current.and_then(|it| it.try_into().ok()).unwrap_or(usize::MAX)
}

/// The lower of `ulimit -v` and `ulimit -d`, in bytes.
pub(crate) fn memory_limit() -> Option<u64> {
    [Resource::As, Resource::Data].into_iter().filter_map(|kind| getrlimit(kind).current).min()
}

/// The user id and the group id that can only mean "not mapped in this user namespace".
///
/// Inside a namespace, `stat` shows every id that is not mapped as the kernel's overflow id, which is
/// nobody's. Where the overflow id is itself mapped, it may be a real owner, and there is no such id.
pub(crate) fn unmapped_ids() -> [Option<u32>; 2] {
    const USUAL_OVERFLOW_ID: u32 = 65_534;
    ["uid", "gid"].map(|class| {
        let map = read_to_string(format!("/proc/self/{class}_map")).ok()?;
        let configured = read_to_string(format!("/proc/sys/kernel/overflow{class}")).ok();
        let id = configured.and_then(|text| text.trim().parse().ok()).unwrap_or(USUAL_OVERFLOW_ID);
        (!maps(&map, id)).then_some(id)
    })
}

/// Each line of a map has the first id inside the namespace, the first outside, and a count.
fn maps(map: &str, id: u32) -> bool {
    map.lines().any(|line| {
        let numbers: Vec<u64> = line.split_whitespace().flat_map(str::parse).collect();
        matches!(numbers[..], [first, _, count] if (first..first + count).contains(&id.into()))
    })
}
