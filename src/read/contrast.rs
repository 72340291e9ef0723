//! What differs at one path that both sides have.

use super::difference::Notes;
use super::subject::{Facts, Subject};
use super::{Cause, Difference, FileType, Image, Inode, Result};
use crate::text::Escaped;
use crate::{Flag, Timestamp};
use std::collections::BTreeSet;

/// A path, and what one side has there.
pub struct Name<'a> {
    pub path: Vec<u8>,
    /// The first path of the same file, if this is a later one.
    pub link: Option<Vec<u8>>,
    pub subject: Subject<'a>,
}

pub fn contrast_names(first: &Name<'_>, second: &Name<'_>) -> Result<Vec<Difference>> {
    let mut notes = Notes { path: Some(&first.path), found: Vec::new() };
    notes.contrast(Cause::Attributes, "hard link to", [&first.link, &second.link], |link| {
        Escaped(link.as_deref().unwrap_or(b"nothing")).to_string()
    });
    // The file was compared under its first name.
    if first.link.is_some() && first.link == second.link {
        return Ok(notes.found);
    }
    let (a, b) = (first.subject.facts()?, second.subject.facts()?);
    if a.file_type != b.file_type {
        notes.contrast(Cause::Content, "type", [a.file_type, b.file_type], FileType::name);
        return Ok(notes.found);
    }
    content(&mut notes, &a, &b)?;
    attributes(&mut notes, &a, &b);
    let mtimes = [a.mtime, b.mtime];
    match (&first.subject, &second.subject) {
        (Subject::Stored(left, a), Subject::Stored(right, b)) => {
            times_or_placement(&mut notes, [(left, a), (right, b)])?;
        }
        // An inode with no room for a time of creation has none for nanoseconds.
        (_, Subject::Stored(_, inode)) if inode.crtime.is_none() => {
            notes.contrast(Cause::Times, "mtime", mtimes.map(|time| time.seconds()), |time| time);
        }
        _ => notes.contrast(Cause::Times, "mtime", mtimes, show_time),
    }
    Ok(notes.found)
}

fn content(notes: &mut Notes<'_>, a: &Facts<'_>, b: &Facts<'_>) -> Result<()> {
    notes.contrast(Cause::Content, "target", [&*a.target, &*b.target], Escaped);
    if let (Some(a), Some(b)) = (a.device, b.device) {
        notes.contrast(Cause::Content, "device", [a, b], |d| format!("{}:{}", d.major, d.minor));
    }
    if let (Some(a), Some(b)) = (&a.bytes, &b.bytes) {
        notes.contrast(Cause::Content, "size", [a.len(), b.len()], |len| len);
        if a.len() == b.len()
            && let Some(at) = a.first_difference(b)?
        {
            notes.add(Cause::Content, format_args!("content differs at byte {at}"));
        }
    }
    Ok(())
}

fn attributes(notes: &mut Notes<'_>, a: &Facts<'_>, b: &Facts<'_>) {
    let cause = Cause::Attributes;
    notes.contrast(cause, "mode", [a.mode, b.mode], |mode| format!("{mode:04o}"));
    let owners = [(a.uid, a.gid), (b.uid, b.gid)];
    notes.contrast(cause, "owner", owners, |(uid, gid)| format!("{uid}:{gid}"));
    notes.contrast(cause, "project", [a.project, b.project], |id| id);
    notes.contrast(cause, "flags", [a.flags, b.flags], |flags| {
        format!("[{}]", flags.iter().map(Flag::name).collect::<Vec<_>>().join(" "))
    });
    let names: BTreeSet<_> = a.xattrs.iter().chain(b.xattrs.iter()).map(|(name, _)| name).collect();
    for name in names {
        let change = match (a.xattrs.get(name), b.xattrs.get(name)) {
            (None, _) => "added",
            (_, None) => "removed",
            (a, b) if a != b => "changed",
            _ => continue,
        };
        notes.add(cause, format_args!("xattr {} {change}", Escaped(name)));
    }
}

/// Between two images, a changed file is expected to bring other times and other blocks. So each
/// of these counts only when nothing before it differs.
fn times_or_placement(
    notes: &mut Notes<'_>,
    [(left, a), (right, b)]: [(&Image, &Inode); 2],
) -> Result<()> {
    let times = [
        ("mtime", Some([a.mtime, b.mtime])),
        ("atime", Some([a.atime, b.atime])),
        ("ctime", Some([a.ctime, b.ctime])),
        ("crtime", a.crtime.zip(b.crtime).map(Into::into)),
    ];
    for (name, both) in times {
        if let Some(both) = both
            && notes.found.is_empty()
        {
            notes.contrast(Cause::Times, name, both, show_time);
        }
    }
    if notes.found.is_empty() {
        notes.contrast(Cause::Placement, "inode", [a.number, b.number], |number| number);
    }
    if notes.found.is_empty() && (left.map(a)?, a.xattr_block) != (right.map(b)?, b.xattr_block) {
        notes.add(Cause::Placement, "in other blocks");
    }
    Ok(())
}

/// Decimal seconds. Nanoseconds count forward even before 1970, where the digits count back.
fn show_time(time: Timestamp) -> String {
    const SECOND: u32 = 1_000_000_000;
    match (time.seconds(), time.nanoseconds()) {
        (seconds, 0) => seconds.to_string(),
        (seconds @ ..0, nanos) => format!("-{}.{:09}", -(seconds + 1), SECOND - nanos),
        (seconds, nanos) => format!("{seconds}.{nanos:09}"),
    }
}
