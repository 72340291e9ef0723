//! cpio, in the newc, crc, odc and binary formats.

use super::member::abridged;
use super::{ArchiveProblem, Body, Context, Input, Member, Members, TextAcls};
use crate::codec::detect::cpio::{BINARY_SIZE, Format, TRAILER, binary_word};
use crate::ext::format::inode::FileType;
use crate::util::{fit, join32};
use crate::{Content, Device, Kind, Node, Result, Timestamp};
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

/// The numeric fields of a header, whatever its format.
struct Numbers {
    /// The major and minor numbers of the filesystem that the file was on, and its inode number.
    identity: [u64; 3],
    mode: u64,
    owner: [u64; 2],
    links: u64,
    mtime: u64,
    len: u64,
    device: [u64; 2],
    name_len: u64,
    sum: u64,
}

impl Numbers {
    /// Takes the fields of a newc or crc header, in their order.
    fn newc(fields: [u64; 13]) -> Self {
        let [inode, mode, uid, gid, links, mtime, len, rest @ ..] = fields;
        let [dev_major, dev_minor, major, minor, name_len, sum] = rest;
        let (identity, device) = ([dev_major, dev_minor, inode], [major, minor]);
        Self { identity, mode, owner: [uid, gid], links, mtime, len, device, name_len, sum }
    }

    /// Takes the fields of an odc or binary header, which are the same and in the same order.
    fn old([dev, inode, mode, uid, gid, links, rdev, mtime, name_len, len]: [u64; 10]) -> Self {
        let (identity, device) = ([dev, 0, inode], [rdev >> 8, rdev & 0xFF]);
        Self { identity, mode, owner: [uid, gid], links, mtime, len, device, name_len, sum: 0 }
    }

    /// Reads a binary header. The time and the length take two words each, and the high word comes
    /// first in both byte orders.
    fn binary(bytes: &[u8; BINARY_SIZE], big_endian: bool) -> Self {
        let word = |n: usize| binary_word(bytes, n, big_endian);
        let long = |n: usize| u64::from(join32(word(n + 1), word(n)));
        let [dev, inode, mode, uid, gid, links, rdev, name_len] =
            [1, 2, 3, 4, 5, 6, 7, 10].map(|n| u64::from(word(n)));
        Self::old([dev, inode, mode, uid, gid, links, rdev, long(8), name_len, long(11)])
    }
}

/// Reads a header in text: skips the magic number, and parses fields with these numbers of digits.
/// No field may be wide enough to exceed 63 bits.
fn text_fields<const N: usize>(
    input: &mut Input,
    widths: [u64; N],
    radix: u32,
) -> Result<[u64; N]> {
    input.array::<6>()?;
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

/// A parsed header, with the member's name.
pub(crate) struct Header {
    pub format: Format,
    /// The device and inode numbers that the file had. The names of one file share them.
    pub identity: [u64; 3],
    pub mode: u32,
    pub owner: (u32, u32),
    pub links: u64,
    pub mtime: i64,
    pub len: u64,
    pub device: Device,
    pub name: Vec<u8>,
    /// In the crc format, the sum of a regular file's bytes.
    pub checksum: Option<u32>,
}

impl Header {
    pub(crate) fn read(input: &mut Input) -> Result<Self> {
        let magic = input.peek(6)?;
        let format = Format::of(magic).ok_or(match magic.len() {
            6 => ArchiveProblem::Damaged("a header"),
            _ => ArchiveProblem::Cut,
        })?;
        let (numbers, size) = match format {
            Format::Newc | Format::Crc => (Numbers::newc(text_fields(input, [8; 13], 16)?), 110),
            Format::Odc => {
                (Numbers::old(text_fields(input, [6, 6, 6, 6, 6, 6, 6, 11, 6, 11], 8)?), 76)
            }
            Format::Binary { big_endian } => {
                (Numbers::binary(&input.array()?, big_endian), BINARY_SIZE as u64)
            }
        };
        let Numbers { identity, mode, owner, links, mtime, mut len, mut device, name_len, sum } =
            numbers;
        let mut name = input.header_bytes("a name", name_len)?;
        let end = name.iter().position(|&byte| byte == 0);
        name.truncate(end.ok_or(ArchiveProblem::Damaged("a name"))?);
        name.shrink_to(name.len() + 1);
        input.skip((size + name_len).wrapping_neg() % format.alignment())?;
        // HP-UX's variants of the old formats keep a device's number in the field for the length.
        if format.alignment() < 4 && matches!(mode >> 12, 2 | 6) && device == [0, 1] && len > 0 {
            (device, len) = ([len >> 8, len & 0xFF], 0);
        }
        Ok(Self {
            format,
            identity,
            mode: fit(mode),
            owner: (fit(owner[0]), fit(owner[1])),
            links,
            mtime: fit(mtime),
            len,
            device: Device { major: fit(device[0]), minor: fit(device[1]) },
            name,
            checksum: (format == Format::Crc).then(|| fit(sum)),
        })
    }
}
