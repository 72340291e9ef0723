//! A disk image in the place of an archive. It must be read at any offset, so one that comes
//! compressed or through a pipe is first copied to a sparse temporary file.

use super::{ArchiveProblem, Input};
use crate::block::spool::{Spool, Writer};
use crate::codec::detect::{self, MAX_NESTING, compression_of};
use crate::disk::{Disk, Form};
use crate::partition::signatures;
use crate::util::bytes::is_zero;
use crate::{Error, Result};
use std::path::Path;

/// Zeros are left as holes in pieces of this many bytes.
const PIECE: usize = 4096;

/// Takes all that is left of `input` as a disk.
pub(crate) fn rest_of(input: &mut Input, spool_folder: Option<&Path>) -> Result<Disk> {
    if let Some(slice) = input.take_rest_in_place() {
        return Ok(Disk::of_slice(slice, Form::Raw));
    }
    let mut slice = Spool::new(spool_folder.map(Into::into)).reserve(0)?;
    let mut writer = Writer::default();
    while let piece @ [_, ..] = input.peek(PIECE)? {
        let (at, len) = (slice.len, piece.len() as u64);
        slice.len += len;
        if !is_zero(piece) {
            writer.write(&slice, at, piece)?;
        }
        input.skip(len)?;
    }
    writer.flush()?;
    let lengthened = crate::host::space::check_size_limit(slice.len)
        .and_then(|()| slice.backing.file.set_len(slice.len));
    lengthened.map_err(|cause| Error::write(&slice.backing.path, cause))?;
    Ok(Disk::of_slice(slice, Form::Compressed))
}

/// Fails if anything but zeros follows the compressed stream of a disk.
pub(crate) fn require_end(input: &mut Input) -> Result<()> {
    input.skip_zeros()?;
    match input.peek(1)? {
        [] => Ok(()),
        _ => Err(ArchiveProblem::Damaged("what follows the compressed image").into()),
    }
}

/// What a compressed file holds. Any other file is returned as it is.
pub(crate) fn decompressed(disk: Disk, spool_folder: Option<&Path>) -> Result<Disk> {
    let is_compressed = compression_of(&disk.head(detect::HEAD_BYTES)).is_some();
    let Some(slice) = disk.slice().filter(|_| is_compressed) else { return Ok(disk) };
    let mut input = Input::in_place(slice.clone());
    for _ in 0..MAX_NESTING {
        if input.is_compressed()? {
            input.enter_compression(None)?;
        }
    }
    // An archive or a virtual disk is refused whatever follows, so its start is enough.
    let head = input.peek(signatures::HEAD_BYTES)?;
    signatures::refuse_virtual_disk(head)?;
    if detect::is_archive(&head[..head.len().min(detect::HEAD_BYTES)]) {
        return Ok(Disk::in_memory(head.into()));
    }
    let disk = rest_of(&mut input, spool_folder)?;
    while input.leave_compression() {
        require_end(&mut input)?;
    }
    Ok(disk)
}
