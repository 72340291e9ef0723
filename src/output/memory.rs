//! Writes an image into memory.

use super::Image;
use crate::{Error, Result};
use rayon::prelude::*;
use std::io;

/// How much one task fills.
const CHUNK: usize = 1 << 20;

pub(crate) fn to_vec(image: &dyn Image) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let len = usize::try_from(image.len()).unwrap_or(usize::MAX);
    bytes.try_reserve_exact(len).map_err(|_| Error::write("memory", io::ErrorKind::OutOfMemory))?;
    bytes.resize(len, 0);
    let chunks = bytes.par_chunks_mut(CHUNK).enumerate();
    chunks.try_for_each_init(Default::default, |reader, (n, chunk)| {
        image.fill(reader, (n * CHUNK) as u64, chunk)
    })?;
    image.finish()?;
    Ok(bytes)
}
