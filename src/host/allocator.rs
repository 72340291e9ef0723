//! Ends the command with a message, and not with an abort, when memory runs out.
#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::io::{Cursor, Write};
use std::sync::atomic::{AtomicBool, Ordering};

/// The system's allocator, except that the process ends with status 1 when it has no more to give.
pub struct ReportingAllocator;

// SAFETY: every call goes to `System` with its arguments unchanged, and so does every result that
// is returned. Nothing here unwinds.
unsafe impl GlobalAlloc for ReportingAllocator {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller keeps the contract of this same method.
        granted(unsafe { System.alloc(layout) })
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller keeps the contract of this same method.
        granted(unsafe { System.alloc_zeroed(layout) })
    }

    #[inline]
    unsafe fn realloc(&self, old: *mut u8, layout: Layout, len: usize) -> *mut u8 {
        // SAFETY: the caller keeps the contract of this same method.
        granted(unsafe { System.realloc(old, layout, len) })
    }

    #[inline]
    unsafe fn dealloc(&self, old: *mut u8, layout: Layout) {
        // SAFETY: the caller keeps the contract of this same method.
        unsafe { System.dealloc(old, layout) }
    }
}

#[inline]
fn granted(memory: *mut u8) -> *mut u8 {
    if memory.is_null() { end_for_lack_of_memory() } else { memory }
}

/// It must neither allocate nor take a lock, since this thread may hold any.
#[cold]
fn end_for_lack_of_memory() -> ! {
    static ENDING: AtomicBool = AtomicBool::new(false);
    while ENDING.swap(true, Ordering::Relaxed) {
        // Another thread is writing the message, and will end the process.
        std::thread::sleep(std::time::Duration::from_secs(1));
    }
    let mut message = Cursor::new([0; 256]);
    write!(message, "ext4img: out of memory").ok();
    if let Some(bytes) = super::process::memory_limit() {
        write!(
            message,
            " at the limit of {} that ulimit sets",
            crate::util::text::HumanSize(bytes)
        )
        .ok();
    }
    let remedy = "allow more, or give it less to do: a build takes about 300 bytes for each entry";
    writeln!(message, "; {remedy}").ok();
    let len = crate::util::num::fit(message.position());
    super::process::fail_at_once(&message.get_ref()[..len])
}

/// glibc sets 64 MiB of address space aside for each thread that allocates. Under `ulimit -v` that
/// would soon be all there is, so there the threads share.
pub(crate) fn share_arenas_if_limited() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    if rustix::process::getrlimit(rustix::process::Resource::As).current.is_some() {
        // SAFETY: the call takes no pointers, and no other thread has been started yet.
        unsafe { libc::mallopt(libc::M_ARENA_MAX, 2) };
    }
}
