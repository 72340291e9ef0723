//! Reads and writes at an offset.

use super::paths::device_kind;
use crate::host::Positioned;
use crate::host::lacking::device::check_usable;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::windows::fs::FileExt;
use std::path::Path;

impl Positioned for File {
    fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<usize> {
        self.seek_read(buf, checked(offset)?)
    }

    fn read_exact_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        let mut done = 0;
        while done < buf.len() {
            match self.read_at(&mut buf[done..], offset + done as u64)? {
                0 => return Err(ErrorKind::UnexpectedEof.into()),
                len => done += len,
            }
        }
        Ok(())
    }

    fn write_all_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        let mut done = 0;
        while done < bytes.len() {
            match self.seek_write(&bytes[done..], checked(offset + done as u64)?)? {
                0 => return Err(ErrorKind::WriteZero.into()),
                len => done += len,
            }
        }
        Ok(())
    }
}

/// Windows takes the two highest offsets to mean the end of the file and the current position.
fn checked(offset: u64) -> io::Result<u64> {
    i64::try_from(offset).map(|_| offset).or(Err(ErrorKind::InvalidInput.into()))
}

/// Opens a path for reading. On Windows that never waits.
pub(crate) fn open_without_waiting(path: &Path) -> io::Result<File> {
    device_kind(path).map_or(Ok(()), check_usable)?;
    File::open(path)
}
