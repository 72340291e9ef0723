//! GNU tar's four sparse forms. Each gives the file's length, and the offset and length of each
//! piece of data that follows.

use super::pax::Records;
use crate::codec::detect::tar::BLOCK;
use crate::codec::input::Input;
use crate::codec::tar_number;
use crate::diag::error::input::MAX_HEADER_BYTES;
use crate::{ArchiveProblem, Error, Result};
use tar_core::{GnuExtSparseHeader, GnuSparseHeader, Header};

/// A sparse map: the offset of the first piece, its length, the offset of the second, and so on.
type Map = Vec<u64>;

fn damaged() -> Error {
    ArchiveProblem::Damaged("its sparse map").into()
}

/// Where the data of a sparse member belongs in its file.
pub(crate) struct Sparse {
    /// The length of the file, holes included.
    pub len: u64,
    /// The length of all pieces together. They follow the map, with nothing between them.
    pub stored: u64,
    map: Map,
}

impl Sparse {
    /// If the member, which has `stored` bytes of data, is sparse, reads its map. Otherwise reads
    /// nothing and returns `None`.
    pub(crate) fn read(
        input: &mut Input,
        header: &Header,
        records: &Records<'_>,
        mut stored: u64,
    ) -> Result<Option<Self>> {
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
        let sparse = Self { len: len.ok_or_else(damaged)?, stored, map };
        if sparse.is_sound() { Ok(Some(sparse)) } else { Err(damaged()) }
    }

    /// The offset and the length of each piece. Those that are not empty are in order, do not
    /// overlap, and lie inside the file.
    pub(crate) fn pieces(&self) -> &[[u64; 2]] {
        self.map.as_chunks().0
    }

    fn is_sound(&self) -> bool {
        let mut pieces = self.pieces().iter().filter(|[_, len]| *len > 0);
        let totals = pieces.try_fold((0, 0), |(end, sum), &[offset, len]| {
            Some((offset.checked_add(len).filter(|_| offset >= end)?, sum + len))
        });
        self.map.len().is_multiple_of(2)
            && totals.is_some_and(|(end, sum)| end <= self.len && sum == self.stored)
    }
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
