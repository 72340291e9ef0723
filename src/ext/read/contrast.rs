//! What differs at one path that both sides have.

use super::difference::Differences;
use super::subject::{Facts, Subject};
use super::{Cause, Difference, FileType, Image, Inode, Result};
use crate::util::text::Escaped;
use crate::{Flag, Timestamp};
use std::collections::BTreeSet;

/// A path, and what one side has there.
pub(crate) struct Name<'a> {
    pub path: Vec<u8>,
    /// If the path is a hard link to a file that was seen earlier, the first path of that file.
    pub link: Option<Vec<u8>>,
    pub subject: Subject<'a>,
}

pub(crate) fn contrast_names(first: &Name<'_>, second: &Name<'_>) -> Result<Vec<Difference>> {
    let mut differences = Differences { path: Some(&first.path), found: Vec::new() };
    differences.contrast(Cause::Attributes, "hard link to", [&first.link, &second.link], |link| {
        Escaped(link.as_deref().unwrap_or(b"nothing")).to_string()
    });
    // The file was compared under its first name.
    if first.link.is_some() && first.link == second.link {
        return Ok(differences.found);
    }
    let (a, b) = (first.subject.facts()?, second.subject.facts()?);
    if a.file_type != b.file_type {
        differences.contrast(Cause::Content, "type", [a.file_type, b.file_type], FileType::name);
        return Ok(differences.found);
    }
    content(&mut differences, &a, &b)?;
    attributes(&mut differences, &a, &b);
    let mtimes = [a.mtime, b.mtime];
    match (&first.subject, &second.subject) {
        (Subject::Stored(left, a), Subject::Stored(right, b)) => {
            times_or_placement(&mut differences, [(left, a), (right, b)])?;
        }
        // An inode that has no room for `i_crtime` has none for nanoseconds either.
        (_, Subject::Stored(_, inode)) if inode.crtime.is_none() => {
            differences.contrast(
                Cause::Times,
                "mtime",
                mtimes.map(|time| time.seconds()),
                |time| time,
            );
        }
        _ => differences.contrast(Cause::Times, "mtime", mtimes, show_time),
    }
    Ok(differences.found)
}

fn content(differences: &mut Differences<'_>, a: &Facts<'_>, b: &Facts<'_>) -> Result<()> {
    differences.contrast(Cause::Content, "target", [&*a.target, &*b.target], Escaped);
    if let (Some(a), Some(b)) = (a.device, b.device) {
        differences.contrast(Cause::Content, "device", [a, b], |device| {
            format!("{}:{}", device.major, device.minor)
        });
    }
    if let (Some(a), Some(b)) = (&a.bytes, &b.bytes) {
        differences.contrast(Cause::Content, "size", [a.len(), b.len()], |len| len);
        if a.len() == b.len()
            && let Some(at) = a.first_difference(b)?
        {
            differences.add(Cause::Content, format_args!("content differs at byte {at}"));
        }
    }
    Ok(())
}

fn attributes(differences: &mut Differences<'_>, a: &Facts<'_>, b: &Facts<'_>) {
    let cause = Cause::Attributes;
    differences.contrast(cause, "mode", [a.mode, b.mode], |mode| format!("{mode:04o}"));
    let owners = [(a.uid, a.gid), (b.uid, b.gid)];
    differences.contrast(cause, "owner", owners, |(uid, gid)| format!("{uid}:{gid}"));
    differences.contrast(cause, "project", [a.project, b.project], |id| id);
    differences.contrast(cause, "flags", [a.flags, b.flags], |flags| {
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
        differences.add(cause, format_args!("xattr {} {change}", Escaped(name)));
    }
}

/// Compares the times, inode numbers and blocks of two stored inodes. A file that changed is
/// expected to differ in these too, so each is reported only if nothing else differs so far.
fn times_or_placement(
    differences: &mut Differences<'_>,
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
            && differences.found.is_empty()
        {
            differences.contrast(Cause::Times, name, both, show_time);
        }
    }
    if differences.found.is_empty() {
        differences.contrast(Cause::Placement, "inode", [a.number, b.number], |number| number);
    }
    if differences.found.is_empty()
        && (left.map(a)?, a.xattr_block) != (right.map(b)?, b.xattr_block)
    {
        differences.add(Cause::Placement, "in other blocks");
    }
    Ok(())
}

/// A time as decimal seconds. Before 1970 the nanoseconds still count forward from a negative
/// second, so -2 seconds and 250,000,000 nanoseconds is shown as -1.750000000.
fn show_time(time: Timestamp) -> String {
    const SECOND: u32 = 1_000_000_000;
    match (time.seconds(), time.nanoseconds()) {
        (seconds, 0) => seconds.to_string(),
        (seconds @ ..0, nanos) => format!("-{}.{:09}", -(seconds + 1), SECOND - nanos),
        (seconds, nanos) => format!("{seconds}.{nanos:09}"),
    }
}
