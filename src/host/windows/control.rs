//! Requests to a file's filesystem, through `DeviceIoControl`.
#![allow(unsafe_code)]

use crate::util::num::fit;
use std::fs::File;
use std::io;
use std::os::windows::io::AsRawHandle;
use windows_sys::Win32::Foundation::ERROR_MORE_DATA;
use windows_sys::Win32::System::IO::DeviceIoControl;

/// Sends a request whose argument and answers are pairs of 64-bit numbers, as the requests about
/// ranges are. Returns how many answers there are. If `answers` is filled, there may be more.
pub(crate) fn request(
    file: &File,
    code: u32,
    argument: Option<[u64; 2]>,
    answers: &mut [[u64; 2]],
) -> io::Result<usize> {
    let (argument, mut written) = (argument.as_slice(), 0);
    let input = argument.first().map_or(std::ptr::null(), std::ptr::from_ref);
    let room = size_of_val(answers);
    let output = if room > 0 { answers.as_mut_ptr() } else { std::ptr::null_mut() };
    // SAFETY: each buffer is as long as is said, and any bytes are valid in `answers`. The file was
    // not opened for overlapped calls, so no pointer is used after the call returns.
    let succeeded = unsafe {
        DeviceIoControl(
            file.as_raw_handle(),
            code,
            input.cast(),
            fit(size_of_val(argument)),
            output.cast(),
            fit(room),
            &raw mut written,
            std::ptr::null_mut(),
        )
    };
    let error = io::Error::last_os_error();
    if succeeded == 0 && error.raw_os_error() != Some(ERROR_MORE_DATA.cast_signed()) {
        return Err(error);
    }
    Ok(written as usize / size_of::<[u64; 2]>())
}
