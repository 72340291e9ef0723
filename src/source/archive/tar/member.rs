//! Makes a member's node from its headers, and reads its data.

use super::xattrs;
use crate::codec::detect::tar::BLOCK;
use crate::codec::tar::sparse::Sparse;
use crate::codec::tar::{MemberHeaders, padding};
use crate::codec::tar_number;
use crate::diag::warning::ArchiveConcern;
use crate::source::archive::{self, ArchiveProblem, Body, Context, Ending, Input, Members};
use crate::util::fit;
use crate::{Content, Device, Kind, Result, Timestamp};
use std::ops::Range;

/// Reads the member's data, and makes its body. Returns `None` for a member that stands for no
/// file, such as a Solaris attribute.
pub(crate) fn body(
    member: &MemberHeaders<'_>,
    input: &mut Input,
    ending: Ending,
    context: &Context<'_>,
    members: &mut Members,
) -> Result<Option<Body>> {
    let header = &member.headers.header;
    let (flag, len) = (header.as_old().linkflag[0], member.data_len(input)?);
    let kind = match flag {
        b'1' => {
            input.skip(len).and_then(|()| input.skip(padding(len)))?;
            return Ok(Some(Body::Link(member.target().into())));
        }
        b'E' => {
            input.skip(len).and_then(|()| input.skip(padding(len)))?;
            members.warn(ArchiveConcern::SolarisAttribute);
            return Ok(None);
        }
        b'2' => Kind::Symlink(member.target().into()),
        b'3' => Kind::CharDevice(device(member)?),
        b'4' => Kind::BlockDevice(device(member)?),
        b'5' => Kind::Directory,
        b'6' => Kind::Fifo,
        0 | b'0' if member.path.ends_with(b"/") && len == 0 => Kind::Directory,
        // A directory in an incremental archive, with a list of its names.
        b'D' => input.skip(len).map(|()| Kind::Directory)?,
        b'M' => return Err(ArchiveProblem::Unsupported("one volume of several").into()),
        _ => {
            // POSIX has a member of an unknown type read as a regular file.
            if !matches!(flag, 0 | b'0' | b'7' | b'S') {
                members.warn_at(ArchiveConcern::UnknownMemberType { flag }, &member.path);
            }
            Kind::File(match Sparse::read(input, header, &member.records, len)? {
                Some(sparse) => sparse_content(input, &sparse, context)?,
                None => Content::of_slice(input.content(len, &context.spool, None)?),
            })
        }
    };
    if ending == Ending::Marked || !input.peek(1)?.is_empty() {
        input.skip(padding(len))?;
    }
    node(member, kind, members).map(Some)
}

/// Makes the member's node, with the attributes that its headers give.
fn node(member: &MemberHeaders<'_>, kind: Kind, members: &mut Members) -> Result<Body> {
    let fields = member.headers.header.as_old();
    let mode: u32 = tar_number::parse(&fields.mode).ok_or(ArchiveProblem::Damaged("its mode"))?;
    let mut node = archive::node(kind, fit(mode & 0o7777))?
        .with_owner(
            member.number("uid", &fields.uid, "its owner")?,
            member.number("gid", &fields.gid, "its group")?,
        )
        .with_mtime(mtime(member, members)?);
    let acls = xattrs::read(&member.records, &mut node.attributes.xattrs)?;
    match member.headers.solaris_acl.as_deref() {
        // The first digit is the type of the ACL.
        Some(acl @ [b'3', ..]) => node.attributes.xattrs.set(xattrs::NFS4_ACL, acl),
        Some(_) => members.warn_at(ArchiveConcern::SolarisAcl, &member.path),
        None => {}
    }
    // star records that a file has extents, which is for the filesystem to decide.
    let flags = member.records.get("SCHILY.fflags").unwrap_or_default();
    if flags.split(|&byte| byte == b',').any(|flag| !matches!(flag, b"" | b"extent")) {
        members.warn_at(ArchiveConcern::InodeFlags, &member.path);
    }
    Ok(Body::Node(node, acls))
}

fn device(member: &MemberHeaders<'_>) -> Result<Device> {
    let fields = member.headers.header.as_ustar();
    let [major, minor] =
        match member.records.get("SUN.devmajor").or(member.records.get("SUN.devminor")) {
            Some(_) => ["SUN.devmajor", "SUN.devminor"],
            None => ["SCHILY.devmajor", "SCHILY.devminor"],
        };
    Ok(Device {
        major: member.number(major, &fields.dev_major, "its device number")?,
        minor: member.number(minor, &fields.dev_minor, "its device number")?,
    })
}

fn mtime(member: &MemberHeaders<'_>, members: &mut Members) -> Result<Timestamp> {
    if let Some(text) = member.records.get("mtime") {
        let parse = |text| str::from_utf8(text).ok().and_then(Timestamp::parse);
        if let Some(mtime) = parse(text) {
            return Ok(mtime);
        }
        members.warn_at(ArchiveConcern::MalformedTime, &member.path);
        // GNU tar and bsdtar take the number that it starts with.
        let mut parts = text.split(|byte| !matches!(byte, b'0'..=b'9' | b'.' | b'-'));
        if let Some(mtime) = parts.next().and_then(parse) {
            return Ok(mtime);
        }
    }
    let seconds = tar_number::parse(&member.headers.header.as_old().mtime);
    Ok(Timestamp::new(seconds.ok_or(ArchiveProblem::Damaged("its time"))?, 0))
}

/// The memory that one piece takes in the tree.
const PIECE_BYTES: u64 = size_of::<(u64, Content)>() as u64;

/// Reads the data of a sparse member, and returns its content.
fn sparse_content(input: &mut Input, sparse: &Sparse, context: &Context<'_>) -> Result<Content> {
    let pairs = sparse.pieces();
    // Small pieces count as metadata. Pieces of a block or more are paid for by their data, and
    // count only against the limit on memory.
    let count =
        |lens: Range<u64>| pairs.iter().filter(|[_, len]| lens.contains(len)).count() as u64;
    context.budget.header_bytes(count(1..BLOCK as u64) * PIECE_BYTES)?;
    context.budget.memory.take(count(BLOCK as u64..u64::MAX) * PIECE_BYTES * 2)?;
    let (data, mut used) = (input.content(sparse.stored, &context.spool, None)?, 0);
    let pieces = pairs.iter().map(|&[offset, len]| {
        used += len;
        (offset, Content::of_slice(data.part(used - len, len)))
    });
    Content::of_pieces(sparse.len, pieces)
}
