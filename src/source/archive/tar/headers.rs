//! Gathers the headers of one member: its own, and those before it that add to it.

use super::pax::{self, Globals};
use super::{BLOCK, padding, unknown_keyword};
use crate::Result;
use crate::codec::detect::tar::checksum_matches;
use crate::codec::tar_number;
use crate::diag::error::input::MAX_HEADER_BYTES;
use crate::diag::warning::ArchiveConcern;
use crate::source::archive::{ArchiveProblem, Ending, Input, Members};
use crate::util::bytes::is_zero;
use tar_core::Header;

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
        ending: Ending,
        globals: &mut Globals,
        members: &mut Members,
    ) -> Result<Option<Self>> {
        let (mut extended, mut long_name, mut long_target) = (Vec::new(), None, None);
        let (mut solaris_acl, mut extension_bytes) = (None, 0u64);
        loop {
            let head = input.peek(BLOCK)?;
            if extension_bytes == 0 && head.len() < BLOCK && is_zero(head) {
                if ending == Ending::Marked {
                    members.warn(ArchiveConcern::MissingEndMarker);
                }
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
                    if let Some(concern) = unknown_keyword(&records, members) {
                        members.warn(concern);
                    }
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
pub(crate) fn up_to_zero(name: &[u8]) -> &[u8] {
    name.split(|&byte| byte == 0).next().unwrap_or_default()
}
