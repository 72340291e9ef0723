//! cpio, in the newc, crc, odc and binary formats.

mod header;

use super::member::abridged;
use super::{ArchiveProblem, Body, Context, Input, Member, Members, TextAcls};
use crate::codec::detect::cpio::{Format, TRAILER};
use crate::ext::format::inode::FileType;
use crate::util::num::fit;
use crate::{Content, Kind, Node, Result, Timestamp};
use header::Header;
use std::collections::HashMap;

/// Reads one archive into `members`, up to and including its trailer.
pub(crate) fn read(input: &mut Input, context: &Context<'_>, members: &mut Members) -> Result<()> {
    let mut links = HardLinks::default();
    loop {
        let header = Header::read(input).map_err(|error| members.after_last(error))?;
        if header.name == TRAILER {
            return input.skip(header.len);
        }
        let node =
            node(input, &header, context).map_err(|error| error.inside(abridged(&header.name)))?;
        let index = members.list.len();
        let first = match header.links > 1 && !node.is_directory() {
            true => links.first(&header, index),
            false => index,
        };
        let body = Body::Node(node, TextAcls::default());
        members.push(Member { path: header.name, body }, context)?;
        if first != index {
            let body = std::mem::replace(&mut members.list[index].body, Body::Same(first));
            // Writers differ in which of a file's hard links carries the data.
            if header.len > 0 {
                members.list[first].body = body;
            }
        }
    }
}

/// What the hard links to one file have in common: device and inode numbers, mode, owner and time.
/// The old formats truncate inode numbers, so those alone are not enough.
type Identity = ([u64; 3], u32, (u32, u32), i64);

/// Finds the members that are hard links to one file.
#[derive(Default)]
struct HardLinks {
    /// For each file, the index of its first member, and the longest length given for it.
    files: HashMap<Identity, (usize, u64)>,
    /// The index of the first member of each further file that has the identity of one in `files`,
    /// but another length.
    others: HashMap<(Identity, u64), usize>,
}

impl HardLinks {
    /// The index of the first member that names the same file as the member at `index`.
    fn first(&mut self, header: &Header, index: usize) -> usize {
        let identity = (header.identity, header.mode, header.owner, header.mtime);
        let (first, len) = self.files.entry(identity).or_insert((index, header.len));
        let is_old = matches!(header.format, Format::Odc | Format::Binary { .. });
        if is_old && *len > 0 && header.len > 0 && *len != header.len {
            return *self.others.entry((identity, header.len)).or_insert(index);
        }
        *len = header.len.max(*len);
        *first
    }
}

/// Reads the data that follows `header`, and makes the member's node.
fn node(input: &mut Input, header: &Header, context: &Context<'_>) -> Result<Node> {
    let mut unread = header.len;
    // cpio numbers the types of files as ext4 and Linux do.
    let file_type = FileType::of_mode(fit(header.mode & 0xFFFF));
    let kind = match file_type.ok_or(ArchiveProblem::Damaged("its mode"))? {
        FileType::Regular => {
            Kind::File(content(input, std::mem::take(&mut unread), header.checksum, context)?)
        }
        FileType::Symlink => {
            let target = input.header_bytes("a link target", std::mem::take(&mut unread))?;
            // The kernel's own archiver stores the zero that ends the target.
            Kind::Symlink(target.strip_suffix(b"\0").unwrap_or(&target).into())
        }
        FileType::Directory => Kind::Directory,
        FileType::Char => Kind::CharDevice(header.device),
        FileType::Block => Kind::BlockDevice(header.device),
        FileType::Fifo => Kind::Fifo,
        FileType::Socket => Kind::Socket,
    };
    input.skip(unread + header.len.wrapping_neg() % header.format.alignment())?;
    let node = super::node(kind, fit(header.mode & 0o7777))?;
    Ok(node.with_owner(header.owner.0, header.owner.1).with_mtime(Timestamp::new(header.mtime, 0)))
}

/// Reads a regular file's content, and checks its checksum if it has one.
fn content(
    input: &mut Input,
    len: u64,
    checksum: Option<u32>,
    context: &Context<'_>,
) -> Result<Content> {
    let mut sum = 0u32;
    let mut add =
        |bytes: &[u8]| sum = bytes.iter().fold(sum, |sum, &byte| sum.wrapping_add(byte.into()));
    let slice = input.content(len, &context.spool, checksum.and(Some(&mut add)))?;
    if len > 0 && checksum.is_some_and(|expected| expected != sum) {
        return Err(ArchiveProblem::Damaged("its content, by its checksum,").into());
    }
    Ok(Content::of_slice(slice))
}
