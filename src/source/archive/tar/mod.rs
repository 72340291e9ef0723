//! tar, as v7, ustar, GNU and PAX writers make it. `tar-core` gives the layout of headers; numbers
//! and records are read here, since it takes no negative times and ends a damaged list of records
//! without a word.

mod headers;
mod member;
mod number;
mod pax;
mod sparse;
mod xattrs;

use super::member::abridged;
use super::{Body, Context, Ending, Input, Member, Members};
use crate::Result;
use crate::source::accounts::Account;
use crate::tree::holes::is_zero;
use crate::warning::ArchiveConcern;
use headers::Headers;
use member::Described;
use pax::{Globals, Record, Records};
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

/// Reads up to the first block of the end marker, or to the end of the input.
pub fn read(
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
        let described = Described::new(&headers, Records { globals: &globals, own });
        let body = described.body(input, ending, context, members);
        let Some(body) = body.map_err(|error| error.inside(abridged(&described.path)))? else {
            continue;
        };
        if let Some(concern) = unknown_keyword(&described.records.own, members) {
            members.warn_at(concern, &described.path);
        }
        if let Body::Node(node, _) = &body {
            let (header, records) = (&headers.header, &described.records);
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
        members.push(Member { path: described.path, body }, context)?;
    }
}

/// The concern to raise if any of `records` is not understood.
fn unknown_keyword(records: &[Record<'_>], members: &mut Members) -> Option<ArchiveConcern> {
    let (key, _) = records.iter().find(|(key, _)| !pax::is_known(key))?;
    let first = members.unknown_keyword.get_or_insert_with(|| abridged(key));
    Some(ArchiveConcern::UnknownPaxRecord { keyword: first.clone() })
}
