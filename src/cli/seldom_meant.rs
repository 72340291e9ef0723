//! Warnings about command lines that are valid but are probably mistakes.

use super::content::ContentArgs;
use super::warnings::Notice;
use crate::host::bytes_of;
use crate::util::text::{Escaped, HumanSize};
use crate::{Format, Inodes, Options, Summary, Tree};
use std::path::Path;

/// File name extensions of compressed files and virtual disks.
const OTHER_FORMATS: &[&str] =
    &["gz", "xz", "zst", "bz2", "lz4", "qcow2", "vmdk", "vhd", "vhdx", "vdi"];

/// Warns of an `--exclude` that gives a path on the host, where a path in the image is expected.
pub(crate) fn host_pattern(content: &ContentArgs, tree: &Tree) -> Option<Notice> {
    let mut roots = content.sources.iter().filter(|root| tree.get(bytes_of(root)).is_none());
    let message = roots.find_map(|root| {
        content.exclude.iter().find_map(|pattern| {
            let typed = Path::new(pattern.as_str());
            let inside = typed.strip_prefix(root).ok().filter(|rest| *rest != Path::new(""))?;
            let (typed, inside) = (Escaped::path(typed), Escaped::path(inside));
            Some(format!("--exclude takes paths inside the image; for `{typed}`, give `/{inside}`"))
        })
    });
    message.map(|message| Notice::new("host_pattern", message))
}

/// Warns if free space was asked for, and there are too few free inodes to make use of it.
pub(crate) fn few_inodes(options: &Options, summary: &Summary) -> Option<Notice> {
    const BYTES_PER_FILE: u64 = 1 << 20;
    let is_default = options.inodes == Inodes::Auto && options.free_inodes.is_none();
    let few = u64::from(summary.free_inodes) < summary.available_bytes / BYTES_PER_FILE;
    (options.free.is_some() && is_default && few).then(|| {
        let message = format!(
            "{} is free, but only {}; for more files, add --free-inodes N",
            HumanSize(summary.available_bytes),
            super::report::count(summary.free_inodes, "inode"),
        );
        Notice::new("few_inodes", message)
    })
}

/// Warns of an output whose name ends like that of a compressed file or a virtual disk, unless it
/// has that format.
pub(crate) fn misleading_name(output: &Path, format: Format) -> Option<Notice> {
    let ending = output.extension()?.to_str().filter(|ending| OTHER_FORMATS.contains(ending))?;
    let remedy = match ending {
        _ if ending == format.to_string() => return None,
        "qcow2" | "vhd" => format!("use --format {ending}"),
        _ => "convert it, or pipe `-o -` into a compressor".into(),
    };
    let is = match format {
        Format::Raw | Format::AndroidSparse => "a plain image".into(),
        Format::Qcow2 | Format::Vhd => format.to_string(),
    };
    let message = format!("{} is {is}, not {ending}; {remedy}", Escaped::path(output));
    Some(Notice::new("misleading_name", message))
}

/// Warns of a filesystem of another kind at the offset that is to be written. `force` is the flag
/// that confirms that it may be overwritten.
pub(crate) fn other_filesystem(disk: &Path, offset: u64, holds: &str, force: &str) -> Notice {
    let message = format!(
        "{}: the image overwrites {holds} at byte {offset}; {force} says that this is meant",
        Escaped::path(disk)
    );
    Notice::new("other_filesystem", message)
}
