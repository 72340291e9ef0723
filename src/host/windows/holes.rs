//! What the host says about the holes of a file. Callers decide how far to believe it.
#![allow(unsafe_code)]

use super::control::request;
pub(crate) use crate::host::lacking::extents;
use crate::util::num::fit;
use std::fs::File;
use std::ops::Range;
use std::os::windows::fs::MetadataExt;
use std::os::windows::io::AsRawHandle;
use windows_sys::Win32::Storage::FileSystem::{
    FILE_ATTRIBUTE_REPARSE_POINT, FILE_ATTRIBUTE_SPARSE_FILE, FILE_COMPRESSION_INFO,
    FileCompressionInfo, GetFileInformationByHandleEx,
};
use windows_sys::Win32::System::Ioctl::FSCTL_QUERY_ALLOCATED_RANGES;

/// The bytes that a sparse file takes on its disk.
pub(crate) fn allocated_bytes(file: &File) -> Option<u64> {
    let mut info = FILE_COMPRESSION_INFO::default();
    let (handle, len) = (file.as_raw_handle(), fit(size_of_val(&info)));
    // SAFETY: the call writes at most `len` bytes, which `info` has room for.
    let succeeded = unsafe {
        GetFileInformationByHandleEx(handle, FileCompressionInfo, (&raw mut info).cast(), len)
    };
    info.CompressedFileSize.try_into().ok().filter(|_| succeeded != 0)
}

/// Whether a file may have holes. One that is deduplicated, or is still in the cloud, is marked as
/// sparse too, but it is a reparse point, and its data lies elsewhere.
pub(super) fn is_sparse(file: &File) -> bool {
    const BOTH: u32 = FILE_ATTRIBUTE_SPARSE_FILE | FILE_ATTRIBUTE_REPARSE_POINT;
    file.metadata().is_ok_and(|found| found.file_attributes() & BOTH == FILE_ATTRIBUTE_SPARSE_FILE)
}

/// The ranges of data in a sparse file of `len` bytes. There is no answer if they go backwards.
pub(crate) fn reported_data(file: &File, len: u64) -> Option<Vec<Range<u64>>> {
    let (mut data, mut offset, mut answers) = (Vec::new(), 0, [[0; 2]; 256]);
    is_sparse(file).then_some(())?;
    while offset < len {
        let rest = Some([offset, len - offset]);
        let count = request(file, FSCTL_QUERY_ALLOCATED_RANGES, rest, &mut answers).ok()?;
        if count == 0 {
            break;
        }
        for &[start, length] in answers.get(..count)? {
            offset = start.checked_add(length).filter(|&end| start >= offset && end > start)?;
            data.push(start.min(len)..offset.min(len));
        }
    }
    Some(data)
}
