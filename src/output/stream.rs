//! Writes an image from its first byte to its last, to something that cannot seek.

use super::{Format, Image, Span, SpanKind, WriteOptions, android, ordered};
use crate::{Error, Result};
use std::io::{self, Write};
use std::path::Path;

/// What messages call a stream that has no path.
pub(crate) const STREAM_NAME: &str = "the output stream";

static ZEROS: [u8; 256 << 10] = [0; 256 << 10];

/// `name` is for messages.
pub(crate) fn write_stream(
    image: &dyn Image,
    to: &mut dyn Write,
    name: &Path,
    options: &WriteOptions,
) -> Result<()> {
    match options.format {
        Format::Raw | Format::Qcow2 | Format::Vhd => write_raw(image, to, name, options)?,
        Format::AndroidSparse => android::write(image, to, name, options)?,
    }
    to.flush().map_err(|cause| Error::write(name, cause))
}

fn write_raw(
    image: &dyn Image,
    to: &mut dyn Write,
    name: &Path,
    options: &WriteOptions,
) -> Result<()> {
    let failed = |cause| Error::write(name, cause);
    let (spans, mut reached) = (image.spans(), 0);
    let ranges = Span::of_kind(&spans, SpanKind::Bytes);
    ordered::for_each(image, ranges, options.progress.as_deref(), |offset, bytes| {
        let gap = offset - std::mem::replace(&mut reached, offset + bytes.len() as u64);
        write_zeros(to, gap).and_then(|()| to.write_all(bytes)).map_err(failed)
    })?;
    write_zeros(to, image.len() - reached).map_err(failed)
}

pub(crate) fn write_zeros(to: &mut dyn Write, len: u64) -> io::Result<()> {
    let piece = |done: u64| &ZEROS[..crate::util::num::fit((len - done).min(ZEROS.len() as u64))];
    (0..len).step_by(ZEROS.len()).try_for_each(|done| to.write_all(piece(done)))
}
