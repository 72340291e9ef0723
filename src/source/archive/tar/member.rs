//! Makes a member from its headers, and reads its data.

use super::pax::{self, Records};
use super::{BLOCK, Headers, padding, sparse, up_to_zero};
use crate::codec::detect::tar::recognises;
use crate::codec::tar_number;
use crate::diag::warning::ArchiveConcern;
use crate::source::archive::{self, ArchiveProblem, Body, Context, Ending, Input, Members};
use crate::util::{fit, is_zero};
use crate::{Content, Device, Kind, Result, Timestamp};

/// A member's headers, with the PAX records that apply to it and the path that they give it.
pub(crate) struct MemberHeaders<'a> {
    headers: &'a Headers,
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

    /// Reads the member's data, and makes its body. Returns `None` for a member that stands for no
    /// file, such as a Solaris attribute.
    pub(crate) fn body(
        &self,
        input: &mut Input,
        ending: Ending,
        context: &Context<'_>,
        members: &mut Members,
    ) -> Result<Option<Body>> {
        let header = &self.headers.header;
        let (flag, len) = (header.as_old().linkflag[0], self.data_len(input)?);
        let kind = match flag {
            b'1' => {
                input.skip(len).and_then(|()| input.skip(padding(len)))?;
                return Ok(Some(Body::Link(self.target().into())));
            }
            b'E' => {
                input.skip(len).and_then(|()| input.skip(padding(len)))?;
                members.warn(ArchiveConcern::SolarisAttribute);
                return Ok(None);
            }
            b'2' => Kind::Symlink(self.target().into()),
            b'3' => Kind::CharDevice(self.device()?),
            b'4' => Kind::BlockDevice(self.device()?),
            b'5' => Kind::Directory,
            b'6' => Kind::Fifo,
            0 | b'0' if self.path.ends_with(b"/") && len == 0 => Kind::Directory,
            // A directory in an incremental archive, with a list of its names.
            b'D' => input.skip(len).map(|()| Kind::Directory)?,
            b'M' => return Err(ArchiveProblem::Unsupported("one volume of several").into()),
            _ => {
                // POSIX has a member of an unknown type read as a regular file.
                if !matches!(flag, 0 | b'0' | b'7' | b'S') {
                    members.warn_at(ArchiveConcern::UnknownMemberType { flag }, &self.path);
                }
                Kind::File(match sparse::read(input, header, &self.records, len, context)? {
                    Some(content) => content,
                    None => Content::of_slice(input.content(len, &context.spool, None)?),
                })
            }
        };
        if ending == Ending::Marked || !input.peek(1)?.is_empty() {
            input.skip(padding(len))?;
        }
        self.node(kind, members).map(Some)
    }

    /// How many bytes of data follow the header.
    fn data_len(&self, input: &mut Input) -> Result<u64> {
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

    /// Makes the member's node, with the attributes that its headers give.
    fn node(&self, kind: Kind, members: &mut Members) -> Result<Body> {
        let fields = self.headers.header.as_old();
        let mode: u32 =
            tar_number::parse(&fields.mode).ok_or(ArchiveProblem::Damaged("its mode"))?;
        let mut node = archive::node(kind, fit(mode & 0o7777))?
            .with_owner(
                self.number("uid", &fields.uid, "its owner")?,
                self.number("gid", &fields.gid, "its group")?,
            )
            .with_mtime(self.mtime(members)?);
        let acls = pax::read(&self.records, &mut node.attributes.xattrs)?;
        match self.headers.solaris_acl.as_deref() {
            // The first digit is the type of the ACL.
            Some(acl @ [b'3', ..]) => node.attributes.xattrs.set(pax::NFS4_ACL, acl),
            Some(_) => members.warn_at(ArchiveConcern::SolarisAcl, &self.path),
            None => {}
        }
        // star records that a file has extents, which is for the filesystem to decide.
        let flags = self.records.get("SCHILY.fflags").unwrap_or_default();
        if flags.split(|&byte| byte == b',').any(|flag| !matches!(flag, b"" | b"extent")) {
            members.warn_at(ArchiveConcern::InodeFlags, &self.path);
        }
        Ok(Body::Node(node, acls))
    }

    /// The target of a symlink or a hard link.
    fn target(&self) -> &[u8] {
        let given = self.records.get("linkpath").map(up_to_zero);
        given
            .or(self.headers.long_target.as_deref())
            .unwrap_or(self.headers.header.link_name_bytes())
    }

    /// A number from the PAX record `key`, or else from the header's `field`. `what` names it in
    /// the error.
    fn number<T: TryFrom<i128>>(&self, key: &str, field: &[u8], what: &'static str) -> Result<T> {
        let number =
            self.records.get(key).map_or_else(|| tar_number::parse(field), tar_number::decimal);
        number.ok_or(ArchiveProblem::Damaged(what).into())
    }

    fn device(&self) -> Result<Device> {
        let fields = self.headers.header.as_ustar();
        let [major, minor] =
            match self.records.get("SUN.devmajor").or(self.records.get("SUN.devminor")) {
                Some(_) => ["SUN.devmajor", "SUN.devminor"],
                None => ["SCHILY.devmajor", "SCHILY.devminor"],
            };
        Ok(Device {
            major: self.number(major, &fields.dev_major, "its device number")?,
            minor: self.number(minor, &fields.dev_minor, "its device number")?,
        })
    }

    fn mtime(&self, members: &mut Members) -> Result<Timestamp> {
        if let Some(text) = self.records.get("mtime") {
            let parse = |text| str::from_utf8(text).ok().and_then(Timestamp::parse);
            if let Some(mtime) = parse(text) {
                return Ok(mtime);
            }
            members.warn_at(ArchiveConcern::MalformedTime, &self.path);
            // GNU tar and bsdtar take the number that it starts with.
            let mut parts = text.split(|byte| !matches!(byte, b'0'..=b'9' | b'.' | b'-'));
            if let Some(mtime) = parts.next().and_then(parse) {
                return Ok(mtime);
            }
        }
        let seconds = tar_number::parse(&self.headers.header.as_old().mtime);
        Ok(Timestamp::new(seconds.ok_or(ArchiveProblem::Damaged("its time"))?, 0))
    }
}
