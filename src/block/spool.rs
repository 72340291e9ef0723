//! The spool: one sparse temporary file, without a name, that holds the content of the members of
//! compressed or piped archives.

use super::file::{Backing, Slice};
use crate::diag::error::TEMPORARY_FILE;
use crate::host::space::{check_size_limit, free_bytes};
use crate::host::{Positioned, holes, scratch_file};
use crate::util::{is_zero, lock};
use crate::{Error, Result};
use std::io;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};

const BUFFER: usize = 1 << 20;
/// A run of zeros is left as a hole if at least this many come in one write.
const LEAST_HOLE: usize = 4096;

/// Hands out parts of the temporary file, which is created when it is first needed.
pub(crate) struct Spool {
    directory: Option<PathBuf>,
    /// The file, once it exists, and how many of its bytes have been reserved.
    state: Mutex<Option<(Arc<Backing>, u64)>>,
}

impl Spool {
    pub(crate) fn new(directory: Option<PathBuf>) -> Self {
        Self { directory, state: Mutex::new(None) }
    }

    /// Reserves `len` bytes of the file. Several threads may fill their own slices at once.
    pub(crate) fn reserve(&self, len: u64) -> Result<Slice> {
        let mut state = lock(&self.state);
        let (backing, end) = match &mut *state {
            Some(open) => open,
            None => state.insert((self.create()?, 0)),
        };
        let start = std::mem::replace(end, end.saturating_add(len));
        Ok(Slice { backing: backing.clone(), start, len })
    }

    fn create(&self) -> Result<Arc<Backing>> {
        match scratch_file(self.directory.as_deref()) {
            (directory, Ok(file)) => Ok(Backing::private(file, directory.join(TEMPORARY_FILE))),
            (directory, Err(cause)) => Err(Error::write(directory, cause)),
        }
    }
}

/// Joins one stream's small writes into large ones.
#[derive(Default)]
pub(crate) struct Writer {
    pending: Vec<u8>,
    /// The file and the offset at which `pending` is to be written.
    destination: Option<(Arc<Backing>, u64)>,
    /// How many bytes have been written since the free space was last looked at.
    unchecked: usize,
}

impl Writer {
    /// Writes `bytes` at `offset` in `slice`. They may stay buffered until [`flush`](Self::flush).
    pub(crate) fn write(&mut self, slice: &Slice, offset: u64, bytes: &[u8]) -> Result<()> {
        let (mut start, mut bytes) = (slice.start.saturating_add(offset), bytes);
        if bytes.len() >= LEAST_HOLE && is_zero(bytes) {
            // The last byte of a slice is always written, so that the file is long enough to read
            // it.
            if offset + (bytes.len() as u64) < slice.len {
                return Ok(());
            }
            (start, bytes) = (start.saturating_add(bytes.len() as u64 - 1), &bytes[..1]);
        }
        let follows = self
            .destination
            .as_ref()
            .is_some_and(|(_, at)| start.checked_sub(*at) == Some(self.pending.len() as u64));
        if !follows || self.pending.len() >= BUFFER {
            self.flush()?;
            self.destination = Some((slice.backing.clone(), start));
        }
        self.pending.extend(bytes);
        Ok(())
    }

    pub(crate) fn flush(&mut self) -> Result<()> {
        if let Some((backing, at)) = self.destination.take() {
            let end = at.saturating_add(self.pending.len() as u64);
            let result =
                check_size_limit(end).and_then(|()| backing.file.write_all_at(&self.pending, at));
            result.map_err(|cause| Error::write(&backing.path, cause))?;
            self.unchecked += self.pending.len();
            self.pending.clear();
            if self.unchecked >= BUFFER {
                self.unchecked = 0;
                leave_room(&backing).map_err(|cause| Error::write(&backing.path, cause))?;
            }
        }
        Ok(())
    }
}

/// Fails if a temporary file has taken over nine tenths of the space that would be free without it.
/// A small input can expand without end, and other programs need that disk too.
fn leave_room(backing: &Backing) -> io::Result<()> {
    match (holes::allocated_bytes(&backing.file), backing.path.parent().and_then(free_bytes)) {
        (Some(taken), Some(free)) if taken / 9 > free => Err(io::Error::new(
            io::ErrorKind::StorageFull,
            "it would pass its limit of nine tenths of the free space",
        )),
        _ => Ok(()),
    }
}
