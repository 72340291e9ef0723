//! One member of a gzip file, read or written.
//!
//! Inflating is the serial part of a build, so its thread does as little else as it can. `flate2`
//! reads the header and inflates. Its own reader would also zero each chunk first, and takes four
//! times as long over the CRC as `crc32fast` does on a processor with AVX-512.

use super::piece::{Packed, Plain};
use super::{CHUNK, Raw, Sink, ensure};
use crate::util::fit;
use crate::{Error, Result};
use flate2::bufread::GzDecoder;
use flate2::{Compress, Decompress, FlushCompress, FlushDecompress, Status};
use std::io::{self, BufRead, Read};

pub(crate) fn member(raw: &mut Raw, sink: &mut Sink) -> io::Result<()> {
    skip_header(raw)?;
    let (mut inflater, mut crc) = (Decompress::new(false), crc32fast::Hasher::new());
    loop {
        let mut chunk = Vec::with_capacity(CHUNK);
        // The bytes before an error are still sent, so that the parser can name the damaged member.
        let has_ended = inflate(&mut inflater, raw, &mut chunk);
        crc.update(&chunk);
        sink.send(chunk)?;
        if has_ended? {
            break;
        }
    }
    let [stored_crc, stored_len] = [raw.array()?, raw.array()?].map(u32::from_le_bytes);
    ensure(stored_crc == crc.finalize(), "a gzip checksum")?;
    ensure(u64::from(stored_len) == inflater.total_out() % (1 << 32), "a gzip length")
}

fn skip_header(raw: &mut Raw) -> io::Result<()> {
    let mut decoder = GzDecoder::new(raw);
    if decoder.header().is_some() {
        return Ok(());
    }
    // The decoder tells what is wrong only when it is read.
    decoder.read_exact(&mut [0]).and(ensure(false, "a gzip header"))
}

/// Fills `chunk` to its capacity, or to the end of the stream. The result says whether that is reached.
fn inflate(inflater: &mut Decompress, raw: &mut Raw, chunk: &mut Vec<u8>) -> io::Result<bool> {
    while chunk.len() < chunk.capacity() {
        let (read_before, len_before) = (inflater.total_in(), chunk.len());
        let status = inflater.decompress_vec(raw.fill_buf()?, chunk, FlushDecompress::None);
        let read = inflater.total_in() - read_before;
        raw.consume(fit(read));
        match status.map_err(|_| super::invalid("the deflate stream"))? {
            Status::StreamEnd => return Ok(true),
            _ if read == 0 && chunk.len() == len_before => {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
            Status::Ok | Status::BufError => {}
        }
    }
    Ok(false)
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
