//! Content that the caller reads for us.

use std::io;
use std::sync::Arc;

/// A source of bytes that can be read at any offset, by several threads at once; see
/// [`Content::from_reader`](super::Content::from_reader).
///
/// It is implemented for [`File`](std::fs::File), for closures with the arguments of
/// [`read_exact_at`](ReadAt::read_exact_at), and for an [`Arc`] of any other implementation.
pub trait ReadAt: Send + Sync {
    /// Fills all of `buf` with the bytes from `offset` on.
    ///
    /// # Errors
    /// Any error ends the build, and is the cause of its [`Error::Reader`](crate::Error::Reader).
    fn read_exact_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()>;
}

impl ReadAt for std::fs::File {
    fn read_exact_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        crate::host::Positioned::read_exact_at(self, buf, offset)
    }
}

impl<R: ReadAt + ?Sized> ReadAt for Arc<R> {
    fn read_exact_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        (**self).read_exact_at(buf, offset)
    }
}

impl<F: Fn(&mut [u8], u64) -> io::Result<()> + Send + Sync> ReadAt for F {
    fn read_exact_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        self(buf, offset)
    }
}
