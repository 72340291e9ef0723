//! Reads the members of tar archives.
//!
//! Where GNU tar and bsdtar differ, this follows GNU tar in applying global PAX records to every
//! later member, leaving out Solaris ACLs, storing `RHT.security.selinux` with a final zero byte
//! and, as with `--ignore-zeros`, reading an archive that follows the end marker. It follows bsdtar
//! in reading `LIBARCHIVE.xattr`, and in taking the number from an ACL entry that also has a name.

mod member;
mod xattrs;

use super::member::abridged;
use super::{Body, Context, Ending, Input, Member, Members};
use crate::Result;
use crate::codec::tar::pax::{self, Globals, Record, Records};
use crate::codec::tar::{Headers, MemberHeaders, Note};
use crate::diag::warning::ArchiveConcern;
use crate::source::accounts::Account;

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
        let headers = Headers::read(input, &mut globals, |note| {
            let concern = match note {
                Note::MissingEndMarker => {
                    (ending != Ending::Digested).then_some(ArchiveConcern::MissingEndMarker)
                }
                Note::Globals(records) => unknown_keyword(records, members),
            };
            concern.into_iter().for_each(|concern| members.warn(concern));
        });
        let Some(headers) = headers.map_err(|error| members.after_last(error))? else {
            return Ok(());
        };
        let own = pax::parse(&headers.extended).map_err(|error| members.after_last(error))?;
        let member = MemberHeaders::new(&headers, Records { globals: &globals, own });
        let body = member::body(&member, input, ending, context, members);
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
