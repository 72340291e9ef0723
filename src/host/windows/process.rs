//! This process's standard streams. Windows has none of the limits and ids that Unix has.
#![allow(unsafe_code)]

use std::fs::File;
use std::io::{self, Write};
use std::os::windows::io::AsHandle;
use windows_sys::Win32::System::Threading::{GetCurrentProcess, TerminateProcess};

/// Standard input as a file of bytes, with no buffer and no change of line endings.
pub(crate) fn stdin_file() -> io::Result<File> {
    Ok(io::stdin().as_handle().try_clone_to_owned()?.into())
}

/// Standard output as a file of bytes, with no buffer and no change of line endings.
pub(crate) fn stdout_file() -> io::Result<File> {
    Ok(io::stdout().as_handle().try_clone_to_owned()?.into())
}

/// Root's, since every file is root's too.
pub(crate) fn user_and_group() -> (u32, u32) {
    (0, 0)
}

pub(crate) fn memory_limit() -> Option<u64> {
    None
}

pub(crate) fn unmapped_ids() -> [Option<u32>; 2] {
    [None; 2]
}

pub(crate) fn unseen_interposer() -> Option<&'static str> {
    None
}

/// Writes to standard error and ends with status 1, without allocating or taking a lock.
pub(crate) fn fail_at_once(message: &[u8]) -> ! {
    if let Ok(handle) = io::stderr().as_handle().try_clone_to_owned() {
        File::from(handle).write_all(message).ok();
    }
    // SAFETY: neither call takes a pointer.
    unsafe { TerminateProcess(GetCurrentProcess(), 1) };
    std::process::abort()
}

/// How many files this process may have open.
pub(crate) fn descriptor_limit() -> usize {
    usize::MAX
}
