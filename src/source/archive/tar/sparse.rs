//! GNU tar's four ways to store a sparse file. Each gives the file's length, and a map with the
//! offset and length of each piece of data. The pieces follow one another in the archive.

use super::BLOCK;
use super::pax::Records;
use crate::codec::tar_number;
use crate::diag::error::input::MAX_HEADER_BYTES;
use crate::source::archive::{Context, Input};
use crate::{ArchiveProblem, Content, Error, Result};
use std::ops::Range;
use tar_core::{GnuExtSparseHeader, GnuSparseHeader, Header};

/// The memory that one piece takes in the tree.
const PIECE_BYTES: u64 = size_of::<(u64, Content)>() as u64;

/// A sparse map: the offset of the first piece, its length, the offset of the second, and so on.
type Map = Vec<u64>;

fn damaged() -> Error {
    ArchiveProblem::Damaged("its sparse map").into()
}

/// If the member is sparse, reads its `stored` bytes of data and returns its content. Otherwise
/// reads nothing and returns `None`.
pub(crate) fn read(
    input: &mut Input,
    header: &Header,
    records: &Records<'_>,
    mut stored: u64,
    context: &Context<'_>,
) -> Result<Option<Content>> {
    let recorded_len = records.get("GNU.sparse.realsize").or(records.get("GNU.sparse.size"));
    let (len, map) = if header.as_old().linkflag == *b"S" {
        (tar_number::parse(&header.as_gnu().realsize), in_headers(input, header)?)
    } else if let Some(len) = recorded_len {
        let map = match records.get("GNU.sparse.major") {
            Some(b"1") => before_data(input, &mut stored)?,
            None | Some(b"0") => in_records(records).ok_or_else(damaged)?,
            Some(_) => {
                return Err(ArchiveProblem::Unsupported("this version of sparse files").into());
            }
        };
        (tar_number::decimal(len), map)
    } else {
        return Ok(None);
    };
    let (pairs, odd) = map.as_chunks();
    if !odd.is_empty()
        || pairs.iter().try_fold(0u64, |sum, &[_, len]| sum.checked_add(len)) != Some(stored)
    {
        return Err(damaged());
    }
    // Small pieces count as metadata. Pieces of a block or more are paid for by their data, and
    // count only against the limit on memory.
    let count =
        |lens: Range<u64>| pairs.iter().filter(|[_, len]| lens.contains(len)).count() as u64;
    context.budget.header_bytes(count(1..BLOCK as u64) * PIECE_BYTES)?;
    context.budget.memory.take(count(BLOCK as u64..u64::MAX) * PIECE_BYTES * 2)?;
    let (data, mut used) = (input.content(stored, &context.spool, None)?, 0);
    let pieces = pairs.iter().map(|&[offset, len]| {
        used += len;
        (offset, Content::of_slice(data.part(used - len, len)))
    });
    Content::of_pieces(len.ok_or_else(damaged)?, pieces).map(Some).map_err(|_| damaged())
}

fn check_length(blocks: u64) -> Result<()> {
    if blocks * BLOCK as u64 > MAX_HEADER_BYTES {
        return Err(ArchiveProblem::TooLong("its sparse map", MAX_HEADER_BYTES).into());
    }
    Ok(())
}

/// Reads a map in the old GNU form. It starts in the header, and goes on in further blocks for as
/// long as each has its `isextended` flag set.
fn in_headers(input: &mut Input, header: &Header) -> Result<Map> {
    let mut map = Map::new();
    let mut add = |entries: &[GnuSparseHeader]| -> Result<()> {
        for entry in entries.iter().take_while(|entry| entry.offset[0] != 0) {
            for field in [&entry.offset, &entry.numbytes] {
                map.push(tar_number::parse(field).ok_or_else(damaged)?);
            }
        }
        Ok(())
    };
    add(&header.as_gnu().sparse)?;
    let (mut more, mut blocks) = (header.as_gnu().isextended, 0);
    while more != [0] {
        blocks += 1;
        check_length(blocks)?;
        let block: GnuExtSparseHeader = zerocopy::transmute!(input.array::<BLOCK>()?);
        add(&block.sparse)?;
        more = block.isextended;
    }
    Ok(map)
}

/// Reads a map from PAX records. Version 0.1 has it in one record, and version 0.0 has a record for
/// each number.
fn in_records(records: &Records<'_>) -> Option<Map> {
    if let Some(list) = records.get("GNU.sparse.map") {
        return list.split(|&byte| byte == b',').map(tar_number::decimal).collect();
    }
    let numbers = records
        .own
        .iter()
        .filter(|(key, _)| matches!(*key, b"GNU.sparse.offset" | b"GNU.sparse.numbytes"));
    numbers.map(|(_, value)| tar_number::decimal(value)).collect()
}

/// Reads a map of version 1.0, which fills whole blocks before the data: the count of pieces and
/// then the numbers, one to a line. Subtracts those blocks from `stored`.
fn before_data(input: &mut Input, stored: &mut u64) -> Result<Map> {
    let (mut numbers, mut line) = (Map::new(), Vec::new());
    for blocks in 1.. {
        check_length(blocks)?;
        *stored = stored.checked_sub(BLOCK as u64).ok_or_else(damaged)?;
        for byte in input.array::<BLOCK>()? {
            if byte != b'\n' {
                line.push(byte);
                continue;
            }
            let text = std::mem::take(&mut line);
            // libarchive allows comments.
            if text.starts_with(b"#") {
                continue;
            }
            numbers.push(tar_number::decimal(&text).ok_or_else(damaged)?);
            if numbers[0].checked_mul(2) == Some(numbers.len() as u64 - 1) {
                return Ok(numbers.split_off(1));
            }
        }
    }
    Err(damaged())
}
