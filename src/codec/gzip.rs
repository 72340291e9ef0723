//! One member of a gzip file, read or written.

use super::inflate::inflate;
use super::piece::{Packed, Plain};
use super::{Raw, Sink, ensure};
use crate::util::fit;
use crate::{Error, Result};
use flate2::bufread::GzDecoder;
use flate2::{Compress, FlushCompress};
use std::io::{self, Read};

pub(crate) fn member(raw: &mut Raw, sink: &mut Sink) -> io::Result<()> {
    skip_header(raw)?;
    let (mut crc, mut len) = (crc32fast::Hasher::new(), 0);
    inflate(raw, |piece| {
        crc.update(piece);
        len += piece.len() as u64;
        sink.write(piece)
    })?;
    let [stored_crc, stored_len] = [raw.array()?, raw.array()?].map(u32::from_le_bytes);
    ensure(stored_crc == crc.finalize(), "a gzip checksum")?;
    ensure(u64::from(stored_len) == len % (1 << 32), "a gzip length")
}

fn skip_header(raw: &mut Raw) -> io::Result<()> {
    let mut decoder = GzDecoder::new(raw);
    if decoder.header().is_some() {
        return Ok(());
    }
    // The decoder tells what is wrong only when it is read.
    decoder.read_exact(&mut [0]).and(ensure(false, "a gzip header"))
}

/// The header that is written: deflate, with no name, no time and an unknown system.
pub(super) const HEADER: [u8; 10] = [0x1F, 0x8B, 8, 0, 0, 0, 0, 0, 0, 0xFF];
pub(super) const PIECE: u64 = 1 << 20;

/// Deflate blocks that end on a byte and are not final, so that the pieces make one member. Some
/// tools stop after the first member of a file.
pub(super) fn piece(plain: &Plain<'_>, level: u8, buffer: &mut Vec<u8>) -> Result<Packed> {
    let mut deflater = Compress::new(flate2::Compression::new(level.into()), false);
    let mut packed = Packed { len: plain.len(), ..Packed::default() };
    plain.each_part(fit(PIECE), buffer, |whole| {
        packed.crc32 = crc32fast::hash(whole);
        // A flush is complete once it has left room in the output.
        while packed.bytes.len() == packed.bytes.capacity() {
            packed.bytes.reserve(whole.len() + whole.len() / 4 + 64);
            let rest = &whole[fit(deflater.total_in())..];
            let status = deflater.compress_vec(rest, &mut packed.bytes, FlushCompress::Sync);
            status.map_err(|cause| Error::write("memory", cause))?;
        }
        Ok(())
    })?;
    Ok(packed)
}

/// The checksum and the length of the pieces that have been written.
#[derive(Default)]
pub(super) struct Trailer(crc32fast::Hasher, u64);

impl Trailer {
    pub(super) fn add(&mut self, piece: &Packed) {
        self.0.combine(&crc32fast::Hasher::new_with_initial_len(piece.crc32, piece.len));
        self.1 += piece.len;
    }

    pub(super) fn finish(&self) -> Vec<u8> {
        const EMPTY_FINAL_BLOCK: [u8; 2] = [3, 0];
        let crc = self.0.clone().finalize().to_le_bytes();
        [&EMPTY_FINAL_BLOCK[..], &crc, &self.1.to_le_bytes()[..4]].concat()
    }
}
