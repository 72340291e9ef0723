//! What a command line may ask for, and seldom means.

use super::content::ContentArgs;
use crate::text::{Escaped, HumanSize};
use crate::{Inodes, Options, Source, Summary, Tree};
use std::fmt::Display;
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

/// Endings of names that promise another format than the one written.
const OTHER_FORMATS: &[&str] =
    &["gz", "xz", "zst", "bz2", "lz4", "qcow2", "vmdk", "vhd", "vhdx", "vdi"];

pub fn warn(message: impl Display) {
    // A warning that cannot be shown is no reason to stop.
    writeln!(std::io::stderr(), "ext4img: warning: {message}").ok();
}

/// A saved container image that was read as plain files.
pub fn unopened_container(sources: &[Source], tree: &Tree) -> Option<String> {
    let has = |name: &str| tree.get(name).is_some();
    let docker = has("manifest.json") && (has("repositories") || has("oci-layout"));
    let oci = has("oci-layout") && has("index.json");
    let (prefix, path) = match sources.first()? {
        Source::Archive(path) if docker => ("docker-archive", path),
        Source::Archive(path) if oci => ("oci-archive", path),
        Source::Directory(path) if oci && path.join("oci-layout").exists() => ("oci", path),
        _ => return None,
    };
    let path = Escaped::path(path);
    Some(format!("{path} is a container image; for the files inside it, give {prefix}:{path}"))
}

/// An `--exclude` that names a file as the host does.
pub fn host_pattern(content: &ContentArgs, tree: &Tree) -> Option<String> {
    let mut roots =
        content.sources.iter().filter(|root| tree.get(root.as_os_str().as_bytes()).is_none());
    roots.find_map(|root| {
        content.exclude.iter().find_map(|pattern| {
            let typed = Path::new(pattern.as_str());
            let inside = typed.strip_prefix(root).ok().filter(|rest| *rest != Path::new(""))?;
            let (typed, inside) = (Escaped::path(typed), Escaped::path(inside));
            Some(format!("--exclude takes paths inside the image; for `{typed}`, give `/{inside}`"))
        })
    })
}

/// Free space that could hold only a few files.
pub fn few_inodes(options: &Options, summary: &Summary) -> Option<String> {
    const BYTES_PER_FILE: u64 = 1 << 20;
    let left_to_us = options.inodes == Inodes::Auto && options.free_inodes.is_none();
    let few = u64::from(summary.free_inodes) < summary.available_bytes / BYTES_PER_FILE;
    (options.free.is_some() && left_to_us && few).then(|| {
        format!(
            "{} is free, but only {} inodes; for more files, add --free-inodes N",
            HumanSize(summary.available_bytes),
            summary.free_inodes
        )
    })
}

/// A name that ends like that of a compressed file or a virtual disk.
pub fn misleading_name(output: &Path) -> Option<String> {
    let ending = output.extension()?.to_str().filter(|ending| OTHER_FORMATS.contains(ending))?;
    Some(format!(
        "{} is a plain image, not {ending}; convert it, or pipe `-o -` into a compressor",
        Escaped::path(output)
    ))
}
