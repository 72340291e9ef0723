//! cpio, in the newc, crc and odc formats.

use super::{ArchiveProblem, Body, Context, Input, Member, Members, TextAcls};
use crate::num::fit;
use crate::{Content, Device, Kind, Node, Result, Timestamp};
use rustix::fs::FileType;
use std::collections::HashMap;

const NEWC: &[u8] = b"070701";
const CRC: &[u8] = b"070702";
const ODC: &[u8] = b"070707";
const TRAILER: &[u8] = b"TRAILER!!!";

pub fn recognises(head: &[u8]) -> bool {
    [NEWC, CRC, ODC].iter().any(|magic| head.starts_with(magic))
}

struct Header {
    /// The device and inode numbers.
    identity: [u64; 3],
    mode: u32,
    owner: (u32, u32),
    links: u64,
    mtime: i64,
    len: u64,
    device: Device,
    name: Vec<u8>,
    /// The sum of a regular file's bytes.
    checksum: Option<u32>,
    /// What the data is padded to.
    alignment: u64,
}

/// Reads up to and including a trailer.
pub fn read(input: &mut Input, context: &Context<'_>, members: &mut Members) -> Result<()> {
    // The first member of each file that has several names. odc cuts inode numbers short, so more
    // than those must agree.
    let mut linked = HashMap::new();
    loop {
        let header = header(input).map_err(|error| members.after_last(error))?;
        if header.name == TRAILER {
            return input.skip(header.len);
        }
        let node = node(input, &header, context).map_err(|error| error.inside(&*header.name))?;
        let place = members.list.len();
        let first = match header.links > 1 && !node.is_directory() {
            true => *linked
                .entry((header.identity, header.mode, header.owner, header.mtime))
                .or_insert(place),
            false => place,
        };
        let body = if first == place {
            Body::Node(node, TextAcls::default())
        } else {
            // Writers differ in which of the names comes with the data.
            if header.len > 0 {
                members.list[first].body = Body::Node(node, TextAcls::default());
            }
            Body::Same(first)
        };
        members.push(Member { path: header.name, body }, context)?;
    }
}

/// Reads numbers of these widths, which must not pass 63 bits.
fn fields<const N: usize>(input: &mut Input, widths: [u64; N], radix: u32) -> Result<[u64; N]> {
    let text = input.header_bytes("a header", widths.iter().sum())?;
    let (mut numbers, mut rest) = ([0; N], text.as_slice());
    for (number, width) in numbers.iter_mut().zip(widths) {
        let (digits, after) = rest.split_at(fit(width));
        let parsed =
            str::from_utf8(digits).ok().and_then(|digits| u64::from_str_radix(digits, radix).ok());
        (*number, rest) = (parsed.ok_or(ArchiveProblem::Damaged("a header"))?, after);
    }
    Ok(numbers)
}

fn header(input: &mut Input) -> Result<Header> {
    const NEWC_SIZE: u64 = 110;
    let magic: [u8; 6] = input.array()?;
    let numbers = match &magic[..] {
        NEWC | CRC => fields(input, [8; 13], 16)?,
        ODC => {
            let [dev, inode, mode, uid, gid, links, rdev, mtime, name_len, len] =
                fields(input, [6, 6, 6, 6, 6, 6, 6, 11, 6, 11], 8)?;
            [inode, mode, uid, gid, links, mtime, len, dev, 0, rdev >> 8, rdev & 0xFF, name_len, 0]
        }
        _ => return Err(ArchiveProblem::Damaged("a header").into()),
    };
    let [
        inode,
        mode,
        uid,
        gid,
        links,
        mtime,
        len,
        dev_major,
        dev_minor,
        major,
        minor,
        name_len,
        sum,
    ] = numbers;
    let alignment = if magic == ODC { 1 } else { 4 };
    let mut name = input.header_bytes("a name", name_len)?;
    name.truncate(
        name.iter().position(|&byte| byte == 0).ok_or(ArchiveProblem::Damaged("a name"))?,
    );
    input.skip((NEWC_SIZE + name_len).wrapping_neg() % alignment)?;
    Ok(Header {
        identity: [dev_major, dev_minor, inode],
        mode: fit(mode),
        owner: (fit(uid), fit(gid)),
        links,
        mtime: fit(mtime),
        len,
        device: Device { major: fit(major), minor: fit(minor) },
        name,
        checksum: (magic == CRC).then(|| fit(sum)),
        alignment,
    })
}

fn node(input: &mut Input, header: &Header, context: &Context<'_>) -> Result<Node> {
    let mut unread = header.len;
    let kind = match FileType::from_raw_mode(header.mode) {
        FileType::RegularFile => {
            Kind::File(content(input, std::mem::take(&mut unread), header.checksum, context)?)
        }
        FileType::Symlink => {
            let target = input.header_bytes("a link target", std::mem::take(&mut unread))?;
            // The kernel's own archiver stores the zero that ends the target.
            Kind::Symlink(target.strip_suffix(b"\0").unwrap_or(&target).into())
        }
        FileType::Directory => Kind::Directory,
        FileType::CharacterDevice => Kind::CharDevice(header.device),
        FileType::BlockDevice => Kind::BlockDevice(header.device),
        FileType::Fifo => Kind::Fifo,
        FileType::Socket => Kind::Socket,
        FileType::Unknown => return Err(ArchiveProblem::Damaged("its mode").into()),
    };
    input.skip(unread + header.len.wrapping_neg() % header.alignment)?;
    let node = super::node(kind, fit(header.mode & 0o7777));
    Ok(node.with_owner(header.owner.0, header.owner.1).with_mtime(Timestamp::new(header.mtime, 0)))
}

fn content(
    input: &mut Input,
    len: u64,
    checksum: Option<u32>,
    context: &Context<'_>,
) -> Result<Content> {
    let mut sum = 0u32;
    let mut add =
        |bytes: &[u8]| sum = bytes.iter().fold(sum, |sum, &byte| sum.wrapping_add(byte.into()));
    let slice = input.content(len, context, checksum.and(Some(&mut add)))?;
    if len > 0 && checksum.is_some_and(|expected| expected != sum) {
        return Err(ArchiveProblem::Damaged("its content, by its checksum,").into());
    }
    Ok(Content::of_slice(slice))
}
