//! Frees the image's names in a directory that already has files.

use super::job::Job;
use crate::ext::read::FileType;
use crate::host::{FileKind, OutputDirectory, OutputFile};
use crate::job::extract::listing::{Index, Listing};
use crate::{ExtractProblem, Result};
use std::io;

/// The entries of an item whose names the host lists in `directory`, byte for byte. A file that the
/// host would find under another spelling is not among them, and so is never touched.
pub(crate) fn present(
    listing: &Listing<'_>,
    directory: &OutputDirectory,
    index: Index,
) -> io::Result<Vec<Index>> {
    let mut names = directory.names()?;
    names.sort_unstable();
    let is_listed = |&child: &Index| {
        names.binary_search_by(|name| name[..].cmp(&listing.items[child].name)).is_ok()
    };
    Ok(listing.children(index).filter(is_listed).collect())
}

/// Removes what is in the way of an item's entries. Returns, in order, those that are directories on
/// both sides, which stay.
pub(crate) fn clear(
    job: &Job<'_>,
    directory: &OutputDirectory,
    index: Index,
) -> Result<Vec<Index>> {
    let mut kept = Vec::new();
    for child in present(job.listing, directory, index).map_err(|cause| job.failed(index, cause))? {
        let (item, failed) = (&job.listing.items[child], |cause| job.failed(child, cause));
        let old = directory.status_of(&item.name).map_err(failed)?;
        if old.kind == FileKind::Directory && item.file_type == FileType::Directory {
            make_writable(OutputFile::Named(directory, &item.name));
            kept.push(child);
        } else if Some(old.id) == job.image_file {
            return Err(ExtractProblem::ImageInTheWay.at(job.listing.path(child)));
        } else {
            directory.remove(&item.name, old.kind).map_err(|cause| match cause.kind() {
                io::ErrorKind::DirectoryNotEmpty => {
                    ExtractProblem::DirectoryInTheWay.at(job.listing.path(child))
                }
                _ => failed(cause),
            })?;
        }
    }
    Ok(kept)
}

/// Opens up a directory that an earlier extraction has left read-only. It gets its mode at the end.
pub(crate) fn make_writable(directory: OutputFile<'_>) {
    const OWNER: u16 = 0o700;
    if let Some(status) = directory.status().ok().filter(|status| status.mode & OWNER != OWNER) {
        directory.set_mode(status.mode | OWNER).ok();
    }
}
