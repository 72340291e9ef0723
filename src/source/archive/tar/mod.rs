//! Reads tar archives in the v7, ustar, GNU and PAX formats.
//!
//! `tar-core` gives the layout of the headers. Numbers and PAX records are parsed here, because
//! that crate rejects negative times, and silently stops at a damaged record.
//!
//! Where GNU tar and bsdtar differ, this follows GNU tar in applying global PAX records to every
//! later member, leaving out Solaris ACLs, storing `RHT.security.selinux` with a final zero byte
//! and, as with `--ignore-zeros`, reading an archive that follows the end marker. It follows bsdtar
//! in reading `LIBARCHIVE.xattr`, and in taking the number from an ACL entry that also has a name.

mod member;
mod pax;

use super::member::abridged;
use super::{ArchiveProblem, Body, Context, Ending, Input, Member, Members};
use crate::Result;
use crate::codec::detect::tar::{BLOCK, checksum_matches};
use crate::codec::tar_number;
use crate::diag::error::input::MAX_HEADER_BYTES;
use crate::diag::warning::ArchiveConcern;
use crate::source::accounts::Account;
use crate::util::is_zero;
use member::MemberHeaders;
use pax::{Globals, Record, Records};
use tar_core::Header;

/// How many zeros follow `len` bytes of data, to fill the last block.
fn padding(len: u64) -> u64 {
    len.wrapping_neg() % BLOCK as u64
}

/// Reads one archive into `members`, up to and including the first block of its end marker, or to
/// the end of the input.
pub(crate) fn read(
    input: &mut Input,
    ending: Ending,
    context: &Context<'_>,
    members: &mut Members,
) -> Result<()> {
    let mut globals = Globals::default();
    loop {
        let headers = Headers::read(input, ending, &mut globals, members);
        let Some(headers) = headers.map_err(|error| members.after_last(error))? else {
            return Ok(());
        };
        let own = pax::parse(&headers.extended).map_err(|error| members.after_last(error))?;
        let member = MemberHeaders::new(&headers, Records { globals: &globals, own });
        let body = member.body(input, ending, context, members);
        let Some(body) = body.map_err(|error| error.inside(abridged(&member.path)))? else {
            continue;
        };
        if let Some(concern) = unknown_keyword(&member.records.own, members) {
            members.warn_at(concern, &member.path);
        }
        if let Body::Node(node, _) = &body {
            let (header, records) = (&headers.header, &member.records);
            for (account, name, id) in [
                (Account::User, records.get("uname").or(header.username()), node.attributes.uid),
                (Account::Group, records.get("gname").or(header.groupname()), node.attributes.gid),
            ] {
                let name = name.unwrap_or_default();
                if members.names.note(account, name, id) {
                    context.budget.header_bytes(name.len() as u64)?;
                }
            }
        }
        members.push(Member { path: member.path, body }, context)?;
    }
}

/// The warning to give if any of `records` has an unknown keyword.
fn unknown_keyword(records: &[Record<'_>], members: &mut Members) -> Option<ArchiveConcern> {
    let (key, _) = records.iter().find(|(key, _)| !pax::is_known(key))?;
    let first = members.unknown_keyword.get_or_insert_with(|| abridged(key));
    Some(ArchiveConcern::UnknownPaxRecord { keyword: first.clone() })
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
