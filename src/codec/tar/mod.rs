//! The framing of tar archives in the v7, ustar, GNU and PAX formats: where each member's headers
//! and data are.
//!
//! `tar-core` gives the layout of the headers. Numbers and PAX records are parsed here, because
//! that crate rejects negative times, and silently stops at a damaged record.

pub(crate) mod pax;
pub(crate) mod sparse;

use super::detect::tar::{BLOCK, checksum_matches, recognises};
use super::input::Input;
use super::tar_number;
use crate::diag::error::input::MAX_HEADER_BYTES;
use crate::util::is_zero;
use crate::{ArchiveProblem, Result};
use pax::{Globals, Record, Records};
use tar_core::Header;

/// How many zeros follow `len` bytes of data, to fill the last block.
pub(crate) fn padding(len: u64) -> u64 {
    len.wrapping_neg() % BLOCK as u64
}

/// What is found between members, and may deserve a warning.
pub(crate) enum Note<'a> {
    /// The input ends where a header or the end marker should be.
    MissingEndMarker,
    /// The records of a global header.
    Globals(&'a [Record<'a>]),
}

/// A member's own header, with what the extension headers before it add.
pub(crate) struct Headers {
    pub header: Header,
    /// The member's own PAX records.
    pub extended: Vec<u8>,
    /// GNU's `L` and `K` headers: a path and a link target that are too long for their fields.
    pub long_name: Option<Vec<u8>>,
    pub long_target: Option<Vec<u8>>,
    /// The content of Solaris's `A` header: a type, a zero byte, and the ACL as text.
    pub solaris_acl: Option<Vec<u8>>,
}

impl Headers {
    /// Reads the headers of the next member, or returns `None` at the end of the archive. If there
    /// are two extension headers of one kind, the later one counts.
    pub(crate) fn read(
        input: &mut Input,
        globals: &mut Globals,
        mut note: impl FnMut(Note<'_>),
    ) -> Result<Option<Self>> {
        let (mut extended, mut long_name, mut long_target) = (Vec::new(), None, None);
        let (mut solaris_acl, mut extension_bytes) = (None, 0u64);
        loop {
            let head = input.peek(BLOCK)?;
            if extension_bytes == 0 && head.len() < BLOCK && is_zero(head) {
                note(Note::MissingEndMarker);
                return Ok(None);
            }
            let header = *Header::from_bytes(&input.array()?);
            if header.is_empty() && extension_bytes == 0 {
                return Ok(None);
            } else if !checksum_matches(&header) {
                return Err(ArchiveProblem::Damaged("a header").into());
            }
            let kind = header.as_old().linkflag[0];
            if !b"xXgLKVA".contains(&kind) {
                return Ok(Some(Self { header, extended, long_name, long_target, solaris_acl }));
            }
            let len: u64 = tar_number::parse(&header.as_old().size)
                .ok_or(ArchiveProblem::Damaged("a size"))?;
            if extension_bytes.saturating_add(len) > MAX_HEADER_BYTES {
                return Err(ArchiveProblem::TooLong("an extended header", MAX_HEADER_BYTES).into());
            }
            let bytes = input.header_bytes("an extended header", len)?;
            input.skip(padding(len))?;
            match kind {
                b'L' => long_name = Some(up_to_zero(&bytes).into()),
                b'K' => long_target = Some(up_to_zero(&bytes).into()),
                b'x' | b'X' => extended = bytes,
                b'A' => solaris_acl = Some(bytes),
                b'g' => {
                    let records = pax::parse(&bytes)?;
                    globals.update(&records)?;
                    note(Note::Globals(&records));
                }
                // A volume's label.
                _ => {}
            }
            if !b"gV".contains(&kind) {
                extension_bytes += len + BLOCK as u64;
            }
        }
    }
}

/// `name` up to its first zero byte. Other tar readers hold names as C strings, and so cut them
/// there.
fn up_to_zero(name: &[u8]) -> &[u8] {
    name.split(|&byte| byte == 0).next().unwrap_or_default()
}

/// A member's headers, with the PAX records that apply to it and the path that they give it.
pub(crate) struct MemberHeaders<'a> {
    pub headers: &'a Headers,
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

    /// How many bytes of data follow the header.
    pub(crate) fn data_len(&self, input: &mut Input) -> Result<u64> {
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

    /// The target of a symlink or a hard link.
    pub(crate) fn target(&self) -> &[u8] {
        let given = self.records.get("linkpath").map(up_to_zero);
        given
            .or(self.headers.long_target.as_deref())
            .unwrap_or(self.headers.header.link_name_bytes())
    }

    /// A number from the PAX record `key`, or else from the header's `field`. `what` names it in
    /// the error.
    pub(crate) fn number<T: TryFrom<i128>>(
        &self,
        key: &str,
        field: &[u8],
        what: &'static str,
    ) -> Result<T> {
        let number =
            self.records.get(key).map_or_else(|| tar_number::parse(field), tar_number::decimal);
        number.ok_or(ArchiveProblem::Damaged(what).into())
    }
}
