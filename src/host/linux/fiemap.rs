//! Asks Linux for the extents of a file, with `FS_IOC_FIEMAP`.
#![allow(unsafe_code)]

use crate::host::Extent;
use std::fs::File;
use std::os::fd::AsRawFd;
use zerocopy::FromZeros;

const EXTENTS_PER_CALL: u32 = 128;
/// `FIEMAP_FLAG_SYNC`. Without it, data that is only in the page cache shows as unwritten.
const WRITE_BACK_FIRST: u32 = 0x1;
/// `FIEMAP_EXTENT_LAST`.
const LAST: u32 = 0x1;
/// `FIEMAP_EXTENT_UNWRITTEN`.
const UNWRITTEN: u32 = 0x800;

/// `struct fiemap`, without the extents that follow it.
#[derive(FromZeros)]
#[repr(C)]
struct Header {
    start: u64,
    length: u64,
    flags: u32,
    mapped_extents: u32,
    extent_count: u32,
    reserved: u32,
}

/// `struct fiemap_extent`.
#[derive(FromZeros)]
#[repr(C)]
struct Record {
    logical: u64,
    physical: u64,
    length: u64,
    reserved64: [u64; 2],
    flags: u32,
    reserved: [u32; 3],
}

#[derive(FromZeros)]
#[repr(C)]
struct Request {
    header: Header,
    records: [Record; EXTENTS_PER_CALL as usize],
}

/// Every extent, in order, or `None` if the filesystem does not list them.
pub(crate) fn extents(file: &File) -> Option<Vec<Extent>> {
    const FS_IOC_FIEMAP: libc::Ioctl = libc::_IOWR::<Header>(b'f' as u32, 11);
    let (mut extents, mut start) = (Vec::new(), 0);
    loop {
        let mut request = Request::new_zeroed();
        request.header.start = start;
        request.header.length = u64::MAX - start;
        request.header.flags = WRITE_BACK_FIRST;
        request.header.extent_count = EXTENTS_PER_CALL;
        // SAFETY: the kernel writes the header and at most `extent_count` records after it, which is
        // what `request` holds, and keeps no pointer. Any bytes are valid for these fields.
        if unsafe { libc::ioctl(file.as_raw_fd(), FS_IOC_FIEMAP, &raw mut request) } != 0 {
            return None;
        }
        let records = request.records.get(..request.header.mapped_extents as usize)?;
        for record in records {
            let end = record.logical.checked_add(record.length);
            start = end.filter(|&end| end > start && end <= i64::MAX.cast_unsigned())?;
            let written = record.flags & UNWRITTEN == 0;
            extents.push(Extent { range: record.logical..start, written });
        }
        if records.last().is_none_or(|record| record.flags & LAST != 0) {
            return Some(extents);
        }
    }
}
