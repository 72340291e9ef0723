//! Makes a member from its headers, and reads its data, which may be in one of GNU tar's four sparse
//! forms. Each gives the file's length, and the offset and length of each piece of data that
//! follows.

use super::pax::{self, Records};
use super::{BLOCK, Headers, padding, up_to_zero};
use crate::codec::detect::tar::recognises;
use crate::codec::tar_number;
use crate::diag::error::input::MAX_HEADER_BYTES;
use crate::diag::warning::ArchiveConcern;
use crate::source::archive::{self, ArchiveProblem, Body, Context, Ending, Input, Members};
use crate::util::{fit, is_zero};
use crate::{Content, Device, Error, Kind, Result, Timestamp};
use std::ops::Range;
use tar_core::{GnuExtSparseHeader, GnuSparseHeader, Header};

/// A member's headers, with the PAX records that apply to it and the path that they give it.
pub(crate) struct MemberHeaders<'a> {
    headers: &'a Headers,
    pub records: Records<'a>,
    pub path: Vec<u8>,
}

impl<'a> MemberHeaders<'a> {
    pub(crate) fn new(headers: &'a Headers, records: Records<'a>) -> Self {
        let given = records.get("GNU.sparse.name").or(records.get("path")).map(up_to_zero);
        let name = headers.header.path_bytes();
        let path = match (given.or(headers.long_name.as_deref()), headers.header.prefix()) {
            (Some(path), _) => path.into(),
            (None, Some(prefix @ [_, ..])) => [prefix, name].join(&b'/'),
            (None, _) => name.into(),
        };
        Self { headers, records, path }
    }

    /// Reads the member's data, and makes its body. Returns `None` for a member that stands for no
    /// file, such as a Solaris attribute.
    pub(crate) fn body(
        &self,
        input: &mut Input,
        ending: Ending,
        context: &Context<'_>,
        members: &mut Members,
    ) -> Result<Option<Body>> {
        let header = &self.headers.header;
        let (flag, len) = (header.as_old().linkflag[0], self.data_len(input)?);
        let kind = match flag {
            b'1' => {
                input.skip(len).and_then(|()| input.skip(padding(len)))?;
                return Ok(Some(Body::Link(self.target().into())));
            }
            b'E' => {
                input.skip(len).and_then(|()| input.skip(padding(len)))?;
                members.warn(ArchiveConcern::SolarisAttribute);
                return Ok(None);
            }
            b'2' => Kind::Symlink(self.target().into()),
            b'3' => Kind::CharDevice(self.device()?),
            b'4' => Kind::BlockDevice(self.device()?),
            b'5' => Kind::Directory,
            b'6' => Kind::Fifo,
            0 | b'0' if self.path.ends_with(b"/") && len == 0 => Kind::Directory,
            // A directory in an incremental archive, with a list of its names.
            b'D' => input.skip(len).map(|()| Kind::Directory)?,
            b'M' => return Err(ArchiveProblem::Unsupported("one volume of several").into()),
            _ => {
                // POSIX has a member of an unknown type read as a regular file.
                if !matches!(flag, 0 | b'0' | b'7' | b'S') {
                    members.warn_at(ArchiveConcern::UnknownMemberType { flag }, &self.path);
                }
                Kind::File(match read(input, header, &self.records, len, context)? {
                    Some(content) => content,
                    None => Content::of_slice(input.content(len, &context.spool, None)?),
                })
            }
        };
        if ending == Ending::Marked || !input.peek(1)?.is_empty() {
            input.skip(padding(len))?;
        }
        self.node(kind, members).map(Some)
    }

    /// How many bytes of data follow the header.
    fn data_len(&self, input: &mut Input) -> Result<u64> {
        let fields = self.headers.header.as_old();
        let size = || self.number("size", &fields.size, "its size");
        // Some writers give a size for a hard link, or for a directory in the form of a file whose
        // name ends in a slash. Most then write no data, but `pax -o linkdata` does.
        let mut unless_absent = |size: u64| -> Result<u64> {
            let next = input.peek(BLOCK)?;
            let is_absent = recognises(next) || next.len() < BLOCK && is_zero(next);
            Ok(if is_absent { 0 } else { size })
        };
        match fields.linkflag[0] {
            b'1' => unless_absent(size().unwrap_or(0)),
            b'2'..=b'6' => Ok(0),
            0 | b'0' if self.path.ends_with(b"/") => unless_absent(size()?),
            _ => size(),
        }
    }

    /// Makes the member's node, with the attributes that its headers give.
    fn node(&self, kind: Kind, members: &mut Members) -> Result<Body> {
        let fields = self.headers.header.as_old();
        let mode: u32 =
            tar_number::parse(&fields.mode).ok_or(ArchiveProblem::Damaged("its mode"))?;
        let mut node = archive::node(kind, fit(mode & 0o7777))?
            .with_owner(
                self.number("uid", &fields.uid, "its owner")?,
                self.number("gid", &fields.gid, "its group")?,
            )
            .with_mtime(self.mtime(members)?);
        let acls = pax::read(&self.records, &mut node.attributes.xattrs)?;
        match self.headers.solaris_acl.as_deref() {
            // The first digit is the type of the ACL.
            Some(acl @ [b'3', ..]) => node.attributes.xattrs.set(pax::NFS4_ACL, acl),
            Some(_) => members.warn_at(ArchiveConcern::SolarisAcl, &self.path),
            None => {}
        }
        // star records that a file has extents, which is for the filesystem to decide.
        let flags = self.records.get("SCHILY.fflags").unwrap_or_default();
        if flags.split(|&byte| byte == b',').any(|flag| !matches!(flag, b"" | b"extent")) {
            members.warn_at(ArchiveConcern::InodeFlags, &self.path);
        }
        Ok(Body::Node(node, acls))
    }

    /// The target of a symlink or a hard link.
    fn target(&self) -> &[u8] {
        let given = self.records.get("linkpath").map(up_to_zero);
        given
            .or(self.headers.long_target.as_deref())
            .unwrap_or(self.headers.header.link_name_bytes())
    }

    /// A number from the PAX record `key`, or else from the header's `field`. `what` names it in
    /// the error.
    fn number<T: TryFrom<i128>>(&self, key: &str, field: &[u8], what: &'static str) -> Result<T> {
        let number =
            self.records.get(key).map_or_else(|| tar_number::parse(field), tar_number::decimal);
        number.ok_or(ArchiveProblem::Damaged(what).into())
    }

    fn device(&self) -> Result<Device> {
        let fields = self.headers.header.as_ustar();
        let [major, minor] =
            match self.records.get("SUN.devmajor").or(self.records.get("SUN.devminor")) {
                Some(_) => ["SUN.devmajor", "SUN.devminor"],
                None => ["SCHILY.devmajor", "SCHILY.devminor"],
            };
        Ok(Device {
            major: self.number(major, &fields.dev_major, "its device number")?,
            minor: self.number(minor, &fields.dev_minor, "its device number")?,
        })
    }

    fn mtime(&self, members: &mut Members) -> Result<Timestamp> {
        if let Some(text) = self.records.get("mtime") {
            let parse = |text| str::from_utf8(text).ok().and_then(Timestamp::parse);
            if let Some(mtime) = parse(text) {
                return Ok(mtime);
            }
            members.warn_at(ArchiveConcern::MalformedTime, &self.path);
            // GNU tar and bsdtar take the number that it starts with.
            let mut parts = text.split(|byte| !matches!(byte, b'0'..=b'9' | b'.' | b'-'));
            if let Some(mtime) = parts.next().and_then(parse) {
                return Ok(mtime);
            }
        }
        let seconds = tar_number::parse(&self.headers.header.as_old().mtime);
        Ok(Timestamp::new(seconds.ok_or(ArchiveProblem::Damaged("its time"))?, 0))
    }
}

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
