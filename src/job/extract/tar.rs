//! Writes a listing as a PAX archive, in the forms that both GNU tar and bsdtar read.

use super::changes::Changes;
use super::listing::{Body, Index, Listing, Opened, data_ranges};
use super::{ExtractOptions, ExtractReport, Losses};
use crate::diag::cancel;
use crate::ext::format::acl;
use crate::ext::format::xattr::{ACCESS_ACL_NAME, DEFAULT_ACL_NAME, split_name};
use crate::ext::read::FileType;
use crate::source::container::WHITEOUT;
use crate::util::{fit, total_len};
use crate::volume::Stat;
use crate::{Error, Node, Result, Timestamp, Warning};
use std::io::{BufWriter, Write};
use std::ops::Range;
use std::path::Path;
use tar_core::UstarHeader;
use zerocopy::{FromZeros, IntoBytes};

/// tar reads and writes records of 20 blocks, and an archive is a whole number of them.
const RECORD: u64 = 20 * BLOCK;
const NO_PLACE: &str = "a tar archive cannot hold it";

/// A layer holds a file's holes as zeros, as the OCI specification advises, unless they are longer than
/// this in all.
const LONGEST_FILLED: u64 = 1 << 30;

/// Writes all of the listing, or a container layer with these `changes`. `name` is for messages.
pub(crate) fn write(
    (listing, changes): (&Listing<'_>, Option<&Changes>),
    to: &mut dyn Write,
    name: &Path,
    options: &ExtractOptions,
) -> Result<ExtractReport> {
    let progress = options.progress.clone().unwrap_or_default();
    progress.expect(std::iter::once(0..Losses::default().report_of(listing, changes).data_bytes));
    let (mut archive, losses, mut buffer) = (Archive::new(to, name), Losses::default(), Vec::new());
    for index in members(listing, changes) {
        let opened = listing.open(index)?;
        let Some(header) = header(listing, index, &opened, &losses) else { continue };
        let (Body::File(file), None) = (&opened.body, listing.items[index].link_to) else {
            archive.write(&header.into_bytes())?;
            for name in changes.and_then(|it| it.removed.get(&index)).into_iter().flatten() {
                let path = [&listing.path_below(b".", index), &b"/"[..], WHITEOUT, name].concat();
                archive.write(&Header::of_plain_file(path, 0).into_bytes())?;
            }
            continue;
        };
        let (len, ranges) = (opened.inode.size, data_ranges(file, opened.inode.size));
        let is_filled = changes.is_some() && len - total_len(&ranges) <= LONGEST_FILLED;
        let whole = 0..len;
        let stored = if is_filled { std::slice::from_ref(&whole) } else { &ranges };
        archive.write(&before_content(header, len, stored))?;
        let start = archive.len;
        listing.read_content((index, file), &ranges, &mut buffer, |offset, bytes| {
            if is_filled {
                archive.pad_to(start + offset)?;
            }
            archive.write(bytes).map(|()| progress.advance(bytes.len() as u64))
        })?;
        archive
            .pad_to(if is_filled { start + len } else { archive.len }.next_multiple_of(BLOCK))?;
    }
    listing.check_image()?;
    archive.finish().map(|()| losses.report_of(listing, changes))
}

pub(crate) fn members(
    listing: &Listing<'_>,
    changes: Option<&Changes>,
) -> impl Iterator<Item = Index> {
    listing.indexes().filter(move |&index| changes.is_none_or(|it| it.is_member[index]))
}

/// What [`write`] would report, without reading any content.
pub(crate) fn warnings(listing: &Listing<'_>, changes: Option<&Changes>) -> Result<Vec<Warning>> {
    let losses = Losses::default();
    for index in members(listing, changes) {
        header(listing, index, &listing.open(index)?, &losses);
    }
    Ok(losses.report(listing).warnings)
}

pub(crate) struct Archive<'a> {
    to: BufWriter<&'a mut dyn Write>,
    name: &'a Path,
    len: u64,
}

impl<'a> Archive<'a> {
    pub(crate) fn new(to: &'a mut dyn Write, name: &'a Path) -> Self {
        Self { to: BufWriter::with_capacity(128 << 10, to), name, len: 0 }
    }

    pub(crate) fn write(&mut self, bytes: &[u8]) -> Result<()> {
        self.len += bytes.len() as u64;
        self.to.write_all(bytes).map_err(|cause| Error::write(self.name, cause))
    }

    fn pad_to(&mut self, len: u64) -> Result<()> {
        static ZEROS: [u8; 64 << 10] = [0; _];
        while self.len < len {
            cancel::check()?;
            self.write(&ZEROS[..fit((len - self.len).min(ZEROS.len() as u64))])?;
        }
        Ok(())
    }

    /// Starts a file that root owns, dated 1970. Its `len` bytes are to be written next.
    pub(crate) fn start_file(&mut self, path: &str, len: u64) -> Result<()> {
        self.pad_to(self.len.next_multiple_of(BLOCK))?;
        self.write(&Header::of_plain_file(path.into(), len).into_bytes())
    }

    /// Adds a directory that root owns, dated 1970. Its path ends in a slash.
    pub(crate) fn add_directory(&mut self, path: &str) -> Result<()> {
        self.pad_to(self.len.next_multiple_of(BLOCK))?;
        self.write(&Header::new(b'5', path.into(), &Stat::of_node(&Node::directory())).into_bytes())
    }

    pub(crate) fn finish(mut self) -> Result<()> {
        self.pad_to((self.len.next_multiple_of(BLOCK) + 2 * BLOCK).next_multiple_of(RECORD))?;
        self.to.flush().map_err(|cause| Error::write(self.name, cause))
    }
}

/// The header of an item, but for the size of its content. A socket has none.
fn header(
    listing: &Listing<'_>,
    index: Index,
    Opened { inode, xattrs, body }: &Opened<'_>,
    losses: &Losses,
) -> Option<Header> {
    let mut path = listing.path_below(b".", index);
    let type_flag = match inode.file_type {
        FileType::Regular => b'0',
        FileType::Symlink => b'2',
        FileType::Char => b'3',
        FileType::Block => b'4',
        FileType::Directory => {
            path.push(b'/');
            b'5'
        }
        FileType::Fifo => b'6',
        FileType::Socket => {
            losses.entry(index, inode.file_type, NO_PLACE);
            return None;
        }
    };
    if let Some(first) = listing.items[index].link_to {
        let mut header = Header::new(b'1', path, inode);
        header.target = listing.path_below(b".", first);
        return Some(header);
    }
    let mut header = Header::new(type_flag, path, inode);
    if let Body::Symlink(target) = body {
        header.target.clone_from(target);
    }
    for (name, value) in xattrs.iter().filter(|(name, value)| !acl::is_empty(name, value)) {
        let acl_key = match name {
            ACCESS_ACL_NAME => Some("SCHILY.acl.access"),
            DEFAULT_ACL_NAME => Some("SCHILY.acl.default"),
            _ => None,
        };
        match acl_key.map(|key| (key, acl::to_text(value))) {
            // bsdtar reads an ACL only as text. So does GNU tar, if it is given `--acls` alone.
            Some((key, Ok(text))) => header.record(key, text),
            Some((_, Err(fault))) => {
                losses.xattr(index, name, fault);
                continue;
            }
            None if split_name(name).is_none() => {
                losses.xattr(index, name, "Linux allows no such name");
                continue;
            }
            None => {}
        }
        header.record([b"SCHILY.xattr.", &*escaped(name)].concat(), value);
    }
    inode.flags.iter().for_each(|flag| losses.flag(index, flag, NO_PLACE));
    if inode.project != 0 {
        losses.attribute(index, "project id", NO_PLACE);
    }
    Some(header)
}

/// An attribute's name as part of a key, which ends at `=`. GNU tar decodes `%3D` and `%25`, and
/// bsdtar decodes nothing, so a `%` is encoded only where GNU tar would misread it.
fn escaped(name: &[u8]) -> Vec<u8> {
    let spelling = |at: usize| match name[at..] {
        [b'=', ..] => b"%3D",
        [b'%', b'3', b'D', ..] | [b'%', b'2', b'5', ..] => b"%25",
        _ => &name[at..=at],
    };
    (0..name.len()).flat_map(spelling).copied().collect()
}

/// All that comes before the stored ranges of a file of `len` bytes.
///
/// A file with holes is in GNU's sparse format 1.0. Its content starts with whole blocks of decimal
/// lines: the number of ranges, and then the offset and the length of each.
fn before_content(mut header: Header, len: u64, ranges: &[Range<u64>]) -> Vec<u8> {
    header.size = total_len(ranges);
    if header.size == len {
        return header.into_bytes();
    }
    // An empty range at the end makes a reader lengthen the file.
    let last = ranges.last().is_none_or(|last| last.end < len).then_some(len..len);
    let mut map = format!("{}\n", ranges.len() + last.iter().len()).into_bytes();
    for range in ranges.iter().chain(&last) {
        map.extend(format!("{}\n{}\n", range.start, range.end - range.start).bytes());
    }
    map.resize(map.len().next_multiple_of(crate::util::num::fit(BLOCK)), 0);
    header.size += map.len() as u64;
    header.mark_sparse(len);
    [header.into_bytes(), map].concat()
}

pub(crate) const BLOCK: u64 = 512;

pub(crate) struct Header {
    /// The bytes of data that follow.
    pub size: u64,
    /// The target of a symlink or a hard link.
    pub target: Vec<u8>,
    path: Vec<u8>,
    ustar: UstarHeader,
    records: Vec<u8>,
    /// Whether a record holds a path that is not ASCII.
    has_raw_path: bool,
}

impl Header {
    /// The names of the owner and the group stay empty, so that no reader maps them to other ids.
    pub(crate) fn new(type_flag: u8, path: Vec<u8>, inode: &Stat) -> Self {
        let mut header = Self {
            size: 0,
            target: Vec::new(),
            path,
            ustar: blank(type_flag),
            records: Vec::new(),
            has_raw_path: false,
        };
        set_octal(&mut header.ustar.mode, inode.mode.into());
        if !set_octal(&mut header.ustar.uid, inode.uid.into()) {
            header.record("uid", inode.uid.to_string());
        }
        if !set_octal(&mut header.ustar.gid, inode.gid.into()) {
            header.record("gid", inode.gid.to_string());
        }
        let seconds = u64::try_from(inode.mtime.seconds());
        let fits = seconds.is_ok_and(|seconds| set_octal(&mut header.ustar.mtime, seconds));
        if !fits || inode.mtime.nanoseconds() != 0 {
            header.record("mtime", decimal(inode.mtime));
        }
        // ext4 has 12 and 20 bits for these, and the fields hold 21.
        if let Some(device) = inode.device {
            set_octal(&mut header.ustar.dev_major, device.major.into());
            set_octal(&mut header.ustar.dev_minor, device.minor.into());
        }
        header
    }

    fn of_plain_file(path: Vec<u8>, size: u64) -> Self {
        Self { size, ..Self::new(b'0', path, &Stat::of_node(&Node::file(""))) }
    }

    /// Adds the record `LENGTH KEY=VALUE\n`, whose length counts its own digits.
    pub(crate) fn record(&mut self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) {
        let rest = [b" ", key.as_ref(), b"=", value.as_ref(), b"\n"].concat();
        let digits = |number: usize| number.ilog10() as usize + 1;
        let len = rest.len() + digits(rest.len() + digits(rest.len()));
        self.records.extend(len.to_string().bytes().chain(rest));
    }

    fn path_record(&mut self, key: &str, path: &[u8]) {
        self.has_raw_path |= !path.is_ascii();
        self.record(key, path);
    }

    /// Says that the data starts with a sparse map. A reader that does not know the format puts that
    /// data under another name than the file's.
    fn mark_sparse(&mut self, len: u64) {
        let slash = self.path.iter().rposition(|&byte| byte == b'/').unwrap_or(0);
        let (directory, name) = self.path.split_at(slash);
        let mut stand_in = [directory, b"/GNUSparseFile.0", name].concat();
        if split_path(&stand_in).is_none() {
            stand_in = b"./GNUSparseFile.0/file".into();
        }
        let path = std::mem::replace(&mut self.path, stand_in);
        self.record("GNU.sparse.major", "1");
        self.record("GNU.sparse.minor", "0");
        self.path_record("GNU.sparse.name", &path);
        self.record("GNU.sparse.realsize", len.to_string());
    }

    pub(crate) fn into_bytes(mut self) -> Vec<u8> {
        let (path, target) = (std::mem::take(&mut self.path), std::mem::take(&mut self.target));
        // A path goes in the ustar header if it can, since no reader converts its bytes there.
        let (prefix, name) = split_path(&path).unwrap_or_else(|| {
            self.path_record("path", &path);
            (&[], &path)
        });
        set_text(&mut self.ustar.prefix, prefix);
        set_text(&mut self.ustar.name, name);
        if !set_text(&mut self.ustar.linkname, &target) {
            self.path_record("linkpath", &target);
        }
        if !set_octal(&mut self.ustar.size, self.size) {
            self.record("size", self.size.to_string());
        }
        // Without this, bsdtar converts paths from UTF-8 to its locale's encoding, or fails to.
        if self.has_raw_path {
            let later = std::mem::take(&mut self.records);
            self.record("hdrcharset", "BINARY");
            self.records.extend(later);
        }
        let mut bytes = Vec::new();
        if !self.records.is_empty() {
            let mut extended = blank(b'x');
            set_text(&mut extended.name, b"./PaxHeaders/member");
            set_octal(&mut extended.mode, 0o644);
            set_octal(&mut extended.size, self.records.len() as u64);
            bytes.extend(sealed(&mut extended).iter().chain(&self.records));
            bytes.resize(bytes.len().next_multiple_of(fit(BLOCK)), 0);
        }
        bytes.extend(sealed(&mut self.ustar));
        bytes
    }
}

/// A header in which every number is zero.
fn blank(type_flag: u8) -> UstarHeader {
    let mut header = UstarHeader::new_zeroed();
    (header.magic, header.version, header.typeflag) = (*b"ustar\0", *b"00", [type_flag]);
    let UstarHeader { mode, uid, gid, size, mtime, dev_major, dev_minor, .. } = &mut header;
    for field in [&mut mode[..], uid, gid, size, mtime, dev_major, dev_minor] {
        set_octal(field, 0);
    }
    header
}

/// Sets the checksum, which is the sum of all bytes with spaces in its own place.
fn sealed(header: &mut UstarHeader) -> &[u8] {
    header.cksum.fill(b' ');
    let sum = header.as_bytes().iter().copied().map(u64::from).sum();
    set_octal(&mut header.cksum[..7], sum);
    header.as_bytes()
}

/// Stores octal digits and a zero byte, and says whether the number fits.
fn set_octal(field: &mut [u8], number: u64) -> bool {
    let text = format!("{number:0digits$o}\0", digits = field.len() - 1);
    text.len() == field.len() && set_text(field, text.as_bytes())
}

/// Stores as much as fits, and says whether that is all.
fn set_text(field: &mut [u8], text: &[u8]) -> bool {
    let len = text.len().min(field.len());
    field[..len].copy_from_slice(&text[..len]);
    len == text.len()
}

/// The `prefix` and the `name` that spell a path, if it has a slash in a place where both fit.
fn split_path(path: &[u8]) -> Option<(&[u8], &[u8])> {
    const NAME: usize = 100;
    const PREFIX: usize = 155;
    if path.len() <= NAME {
        return Some((&[], path));
    }
    let places = (path.len() - NAME - 1).max(1)..(path.len() - 1).min(PREFIX + 1);
    let slash = places.into_iter().find(|&at| path[at] == b'/')?;
    Some((&path[..slash], &path[slash + 1..]))
}

/// A time as a decimal number of seconds, such as `-1.25`.
fn decimal(time: Timestamp) -> String {
    const SECOND: u128 = 1_000_000_000;
    let total = i128::from(time.seconds()) * SECOND.cast_signed() + i128::from(time.nanoseconds());
    let (sign, size) = (if total < 0 { "-" } else { "" }, total.unsigned_abs());
    let text = format!("{sign}{}.{:09}", size / SECOND, size % SECOND);
    text.trim_end_matches('0').trim_end_matches('.').into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_are_exact_decimals() {
        for (seconds, nanoseconds, text) in [
            (100, 0, "100"),
            (0, 5, "0.000000005"),
            (-2, 750_000_000, "-1.25"),
            (-1, 500_000_000, "-0.5"),
        ] {
            assert_eq!(decimal(Timestamp::new(seconds, nanoseconds)), text);
        }
    }
}
