//! Writes a listing as a PAX archive, in the forms that both GNU tar and bsdtar read.

mod header;

use super::listing::{Body, Index, Listing, Opened, data_ranges, total_len};
use super::{ExtractOptions, ExtractReport, Losses};
use crate::ext::format::acl;
use crate::ext::format::xattr::{ACCESS_ACL_NAME, DEFAULT_ACL_NAME, split_name};
use crate::ext::read::FileType;
use crate::{Error, Result, Warning};
use header::{BLOCK, Header};
use std::io::{BufWriter, Write};
use std::ops::Range;
use std::path::Path;

/// tar reads and writes records of 20 blocks, and an archive is a whole number of them.
const RECORD: u64 = 20 * BLOCK;
const NO_PLACE: &str = "a tar archive cannot hold it";

/// `name` is for messages.
pub(crate) fn write(
    listing: &Listing<'_>,
    to: &mut dyn Write,
    name: &Path,
    options: &ExtractOptions,
) -> Result<ExtractReport> {
    let progress = options.progress.clone().unwrap_or_default();
    progress.expect(std::iter::once(0..listing.data_bytes()));
    let mut archive = Archive { to: BufWriter::with_capacity(128 << 10, to), name, len: 0 };
    let (losses, mut buffer) = (Losses::default(), Vec::new());
    for index in listing.indexes() {
        let opened = listing.open(index)?;
        let Some(header) = header(listing, index, &opened, &losses) else { continue };
        let (Body::File(file), None) = (&opened.body, listing.items[index].link_to) else {
            archive.write(&header.into_bytes())?;
            continue;
        };
        let ranges = data_ranges(file, opened.inode.size);
        archive.write(&before_content(header, opened.inode.size, &ranges))?;
        listing.read_content((index, file), &ranges, &mut buffer, |_, bytes| {
            archive.write(bytes).map(|()| progress.advance(bytes.len() as u64))
        })?;
        archive.pad_to(archive.len.next_multiple_of(BLOCK))?;
    }
    listing.check_image()?;
    archive.pad_to((archive.len + 2 * BLOCK).next_multiple_of(RECORD))?;
    archive.to.flush().map_err(|cause| Error::write(name, cause))?;
    Ok(losses.report(listing))
}

/// What [`write`] would report, without reading any content.
pub(crate) fn warnings(listing: &Listing<'_>) -> Result<Vec<Warning>> {
    let losses = Losses::default();
    for index in listing.indexes() {
        header(listing, index, &listing.open(index)?, &losses);
    }
    Ok(losses.report(listing).warnings)
}

struct Archive<'a> {
    to: BufWriter<&'a mut dyn Write>,
    name: &'a Path,
    len: u64,
}

impl Archive<'_> {
    fn write(&mut self, bytes: &[u8]) -> Result<()> {
        self.len += bytes.len() as u64;
        self.to.write_all(bytes).map_err(|cause| Error::write(self.name, cause))
    }

    fn pad_to(&mut self, len: u64) -> Result<()> {
        self.write(&vec![0; crate::util::num::fit(len - self.len)])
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
