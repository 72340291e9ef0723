//! tar, as v7, ustar, GNU and PAX writers make it. `tar-core` gives the layout of headers; numbers
//! and records are read here, since it takes no negative times and ends a damaged list of records
//! without a word.

mod number;
mod pax;
mod sparse;
mod xattrs;

use super::problem::MAX_HEADER_BYTES;
use super::{ArchiveProblem, Body, Context, Ending, Input, Member, Members};
use crate::source::accounts::Account;
use crate::tree::holes::is_zero;
use crate::{Content, Device, Kind, Result, Timestamp};
use pax::Records;
use tar_core::Header;

pub const BLOCK: usize = 512;

/// Whether this is a sound header, or the zeros that end an archive.
pub fn recognises(head: &[u8]) -> bool {
    head.try_into().is_ok_and(|block| is_zero(head) || is_sound(Header::from_bytes(block)))
}

/// Whether this starts like a header, sound or not.
pub fn resembles(head: &[u8]) -> bool {
    head.get(257..262) == Some(b"ustar")
}

/// Some old writers summed the bytes as signed.
fn is_sound(header: &Header) -> bool {
    let sum = |bytes: &[u8]| bytes.iter().map(|&byte| u32::from(byte)).sum::<u32>();
    let (bytes, field) = (header.as_bytes(), &header.as_old().cksum);
    let Some(stored) = number::parse::<u32>(field) else { return false };
    // The field itself counts as spaces.
    let unsigned = sum(bytes) - sum(field) + sum(b"        ");
    let negative = || bytes.iter().map(|byte| u32::from(!byte.is_ascii())).sum::<u32>();
    stored == unsigned || Some(stored) == unsigned.checked_sub(256 * negative())
}

fn padding(len: u64) -> u64 {
    len.wrapping_neg() % BLOCK as u64
}

/// A member's header, with what the headers before it add.
struct Described<'a> {
    header: Header,
    records: Records<'a>,
    long_name: Option<Vec<u8>>,
    long_target: Option<Vec<u8>>,
}

/// Reads up to the first block of the end marker.
pub fn read(
    input: &mut Input,
    ending: Ending,
    context: &Context<'_>,
    members: &mut Members,
) -> Result<()> {
    let mut globals = pax::Globals::default();
    loop {
        let described =
            describe(input, ending, &mut globals).map_err(|error| members.after_last(error))?;
        let Some(described) = described else { return Ok(()) };
        let path = described.path();
        let body =
            described.body(input, ending, &path, context).map_err(|error| error.inside(&*path))?;
        if let Body::Node(node, _) = &body {
            let (header, attributes) = (&described.header, &node.attributes);
            let user = described.records.get("uname").or(header.username());
            let group = described.records.get("gname").or(header.groupname());
            members.names.note(Account::User, user.unwrap_or_default(), attributes.uid);
            members.names.note(Account::Group, group.unwrap_or_default(), attributes.gid);
        }
        members.push(Member { path, body }, context)?;
    }
}

/// Reads the headers of the next member, if there is one.
fn describe<'a>(
    input: &mut Input,
    ending: Ending,
    globals: &'a mut pax::Globals,
) -> Result<Option<Described<'a>>> {
    let (mut extended, mut long_name, mut long_target) = (Vec::new(), None, None);
    let mut held = 0u64;
    loop {
        if ending == Ending::Digested && held == 0 && input.peek(1)?.is_empty() {
            return Ok(None);
        }
        let header = *Header::from_bytes(&input.array()?);
        if header.is_empty() && held == 0 {
            return Ok(None);
        } else if !is_sound(&header) {
            return Err(ArchiveProblem::Damaged("a header").into());
        }
        let kind = header.as_old().linkflag[0];
        if !b"xXgLKV".contains(&kind) {
            let records = Records::new(globals, &extended)?;
            return Ok(Some(Described { header, records, long_name, long_target }));
        }
        let len: u64 =
            number::parse(&header.as_old().size).ok_or(ArchiveProblem::Damaged("a size"))?;
        if held.saturating_add(len) > MAX_HEADER_BYTES {
            return Err(ArchiveProblem::TooLong("an extended header", MAX_HEADER_BYTES).into());
        }
        let bytes = input.header_bytes("an extended header", len)?;
        input.skip(padding(len))?;
        let name = || bytes.split(|&byte| byte == 0).next().map(Vec::from);
        match kind {
            b'L' => long_name = name(),
            b'K' => long_target = name(),
            b'x' | b'X' => extended.extend(&bytes),
            b'g' => globals.update(&bytes)?,
            // A volume's label.
            _ => {}
        }
        if !b"gV".contains(&kind) {
            held += len + BLOCK as u64;
        }
    }
}

impl Described<'_> {
    fn path(&self) -> Vec<u8> {
        let given = self.records.get("GNU.sparse.name").or(self.records.get("path"));
        let name = self.header.path_bytes();
        match (given.or(self.long_name.as_deref()), self.header.prefix()) {
            (Some(path), _) => path.into(),
            (None, Some(prefix @ [_, ..])) => [prefix, name].join(&b'/'),
            (None, _) => name.into(),
        }
    }

    fn target(&self) -> &[u8] {
        self.records
            .get("linkpath")
            .or(self.long_target.as_deref())
            .unwrap_or(self.header.link_name_bytes())
    }

    /// A number from its record, or else from its field.
    fn number<T: TryFrom<i128>>(&self, key: &str, field: &[u8], what: &'static str) -> Result<T> {
        let number = self.records.get(key).map_or_else(|| number::parse(field), number::decimal);
        number.ok_or(ArchiveProblem::Damaged(what).into())
    }

    fn device(&self) -> Result<Device> {
        let fields = self.header.as_ustar();
        Ok(Device {
            major: self.number("SCHILY.devmajor", &fields.dev_major, "its device number")?,
            minor: self.number("SCHILY.devminor", &fields.dev_minor, "its device number")?,
        })
    }

    fn mtime(&self) -> Result<Timestamp> {
        let mtime = match self.records.get("mtime") {
            Some(text) => str::from_utf8(text).ok().and_then(Timestamp::parse),
            None => {
                number::parse(&self.header.as_old().mtime).map(|seconds| Timestamp::new(seconds, 0))
            }
        };
        mtime.ok_or(ArchiveProblem::Damaged("its time").into())
    }

    fn body(
        &self,
        input: &mut Input,
        ending: Ending,
        path: &[u8],
        context: &Context<'_>,
    ) -> Result<Body> {
        let fields = self.header.as_old();
        // Only these kinds are followed by data, whatever the size of the others says.
        let len = match fields.linkflag[0] {
            0 | b'0' | b'7' | b'S' | b'D' => self.number("size", &fields.size, "its size")?,
            _ => 0,
        };
        let kind = match fields.linkflag[0] {
            b'1' => return Ok(Body::Link(self.target().into())),
            b'2' => Kind::Symlink(self.target().into()),
            b'3' => Kind::CharDevice(self.device()?),
            b'4' => Kind::BlockDevice(self.device()?),
            b'5' => Kind::Directory,
            b'6' => Kind::Fifo,
            0 | b'0' if path.ends_with(b"/") && len == 0 => Kind::Directory,
            // A directory in an incremental archive, with a list of its names.
            b'D' => input.skip(len).map(|()| Kind::Directory)?,
            0 | b'0' | b'7' | b'S' => {
                Kind::File(match sparse::read(input, &self.header, &self.records, len, context)? {
                    Some(content) => content,
                    None => Content::of_slice(input.content(len, context, None)?),
                })
            }
            b'M' => return Err(ArchiveProblem::Unsupported("one volume of several").into()),
            _ => return Err(ArchiveProblem::Unsupported("this type of member").into()),
        };
        if ending == Ending::Marked || !input.peek(1)?.is_empty() {
            input.skip(padding(len))?;
        }
        let mode: u32 = number::parse(&fields.mode).ok_or(ArchiveProblem::Damaged("its mode"))?;
        let mut node = super::node(kind, crate::num::fit(mode & 0o7777))
            .with_owner(
                self.number("uid", &fields.uid, "its owner")?,
                self.number("gid", &fields.gid, "its group")?,
            )
            .with_mtime(self.mtime()?);
        let acls = xattrs::read(&self.records, &mut node.attributes.xattrs)?;
        Ok(Body::Node(node, acls))
    }
}
