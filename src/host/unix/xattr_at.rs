//! `listxattrat`, which Linux has since 6.13 and libc does not wrap. It starts from a directory, so
//! the kernel need not walk the whole path of each file.
#![allow(unsafe_code)]

use rustix::io::Errno;
use rustix::path::Arg;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicBool, Ordering};

/// The call has this number on the processors that [`IS_USABLE`] lists.
const LISTXATTRAT: libc::c_long = 465;

/// `fakeroot`, `pseudo` and their like see only what goes through libc, so the call is not used if
/// any library is preloaded.
static IS_USABLE: LazyLock<AtomicBool> = LazyLock::new(|| {
    let is_known = cfg!(any(
        all(target_arch = "x86_64", target_pointer_width = "64"),
        target_arch = "aarch64",
        target_arch = "riscv64",
    ));
    let is_preloaded = std::env::var_os("LD_PRELOAD").is_some_and(|list| !list.is_empty());
    AtomicBool::new(is_known && !is_preloaded)
});

/// The names of the extended attributes of an entry of a directory, each followed by a zero. If
/// there is no answer, the ordinary call gives one, or says what is wrong.
pub(crate) fn list(directory: BorrowedFd<'_>, name: &[u8]) -> Option<Vec<u8>> {
    IS_USABLE.load(Ordering::Relaxed).then_some(())?;
    let mut list = [0u8; 256];
    let len = name.into_with_c_str(|name| {
        let (from, flags) = (directory.as_raw_fd(), libc::AT_SYMLINK_NOFOLLOW);
        // SAFETY: the name ends in a zero and outlives the call, the descriptor is open, and the
        // list has as many bytes as the call is told.
        let len = unsafe {
            libc::syscall(LISTXATTRAT, from, name.as_ptr(), flags, list.as_mut_ptr(), list.len())
        };
        let failure = || Errno::from_io_error(&std::io::Error::last_os_error());
        usize::try_from(len).map_err(|_| failure().unwrap_or(Errno::NOSYS))
    });
    // An older kernel lacks the call, and an older sandbox forbids it.
    if matches!(len, Err(Errno::NOSYS | Errno::PERM)) {
        IS_USABLE.store(false, Ordering::Relaxed);
    }
    Some(list.get(..len.ok()?)?.into())
}
