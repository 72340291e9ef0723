//! What a command line may ask for, and seldom means.

use super::content::ContentArgs;
use super::warnings::Notice;
use crate::host::bytes_of;
use crate::text::{Escaped, HumanSize};
use crate::{Inodes, Options, Summary, Tree};
use std::path::Path;

/// Endings of names that promise another format than the one written.
const OTHER_FORMATS: &[&str] =
    &["gz", "xz", "zst", "bz2", "lz4", "qcow2", "vmdk", "vhd", "vhdx", "vdi"];

/// An `--exclude` that names a file as the host does.
pub fn host_pattern(content: &ContentArgs, tree: &Tree) -> Option<Notice> {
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

/// Free space that could hold only a few files.
pub fn few_inodes(options: &Options, summary: &Summary) -> Option<Notice> {
    const BYTES_PER_FILE: u64 = 1 << 20;
    let left_to_us = options.inodes == Inodes::Auto && options.free_inodes.is_none();
    let few = u64::from(summary.free_inodes) < summary.available_bytes / BYTES_PER_FILE;
    (options.free.is_some() && left_to_us && few).then(|| {
        let message = format!(
            "{} is free, but only {}; for more files, add --free-inodes N",
            HumanSize(summary.available_bytes),
            super::report::count(summary.free_inodes, "inode"),
        );
        Notice::new("few_inodes", message)
    })
}

/// A name that ends like that of a compressed file or a virtual disk.
pub fn misleading_name(output: &Path) -> Option<Notice> {
    let ending = output.extension()?.to_str().filter(|ending| OTHER_FORMATS.contains(ending))?;
    let message = format!(
        "{} is a plain image, not {ending}; convert it, or pipe `-o -` into a compressor",
        Escaped::path(output)
    );
    Some(Notice::new("misleading_name", message))
}

/// A filesystem of another kind at the offset that is to be written. `force` is the flag that says
/// that it is to go.
pub fn other_filesystem(disk: &Path, offset: u64, holds: &str, force: &str) -> Notice {
    let message = format!(
        "{}: the image overwrites {holds} at byte {offset}; {force} says that this is meant",
        Escaped::path(disk)
    );
    Notice::new("other_filesystem", message)
}
