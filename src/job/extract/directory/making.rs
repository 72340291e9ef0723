//! Makes one name of each type, in a directory that is reached one name at a time. With
//! `overwrite`, it first frees that name.

use super::Job;
use super::attributes::{self, make_writable};
use crate::ext::read::FileType;
use crate::host::{FileKind, OutputDirectory, OutputFile, Positioned, space};
use crate::job::extract::listing::{Body, Bytes, Index, Listing, Opened, TOP, data_ranges};
use crate::target::punch_gaps;
use crate::util::total_len;
use crate::{ExtractProblem, Result};
use std::io::{self, ErrorKind};

/// What one thread keeps between files.
pub(crate) struct Worker<'a> {
    job: &'a Job<'a>,
    pub cursor: Cursor<'a>,
    buffer: Vec<u8>,
}

/// `inherits` says that `directory` may have a default ACL of the host's.
pub(crate) fn make_directory(
    job: &Job<'_>,
    directory: &OutputDirectory,
    index: Index,
    inherits: bool,
) -> Result<()> {
    let name = &job.listing.items[index].name;
    directory.make_directory(name).map_err(|cause| job.not_made(index, cause))?;
    if inherits {
        attributes::remove_acls(OutputFile::Named(directory, name));
    }
    Ok(())
}

/// Whether a failure is more than the host's refusal of one kind of file or link.
fn is_fatal(cause: &io::Error) -> bool {
    use ErrorKind::*;
    matches!(cause.kind(), AlreadyExists | StorageFull | QuotaExceeded | ReadOnlyFilesystem)
}

impl<'a> Worker<'a> {
    pub(crate) fn new(job: &'a Job<'a>) -> Self {
        Self { job, cursor: Cursor::new(job), buffer: Vec::new() }
    }

    /// Makes items that are not directories. `inherits` is as for [`make_directory`].
    pub(crate) fn make_all(&mut self, items: &[Index], inherits: bool) -> Result<()> {
        items.iter().try_for_each(|&index| self.make(index, inherits))
    }

    /// Gives the item `first`, which is in `origin`, another name. Failing that, it makes a copy.
    pub(crate) fn make_link(
        &mut self,
        index: Index,
        first: Index,
        origin: &OutputDirectory,
    ) -> Result<()> {
        let (job, items) = (self.job, &self.job.listing.items);
        if !job.losses.is_left_out(first) {
            let directory = self.cursor.go_to(items[index].parent)?;
            match directory.make_link(&items[index].name, origin, &items[first].name) {
                Ok(()) => return Ok(()),
                Err(cause) if is_fatal(&cause) => return Err(job.not_made(index, cause)),
                Err(cause) => job.losses.link(index, cause),
            }
        }
        self.make(index, true)
    }

    fn make(&mut self, index: Index, inherits: bool) -> Result<()> {
        let (job, item) = (self.job, &self.job.listing.items[index]);
        let (opened, directory) = (job.listing.open(index)?, self.cursor.go_to(item.parent)?);
        let made = match &opened.body {
            Body::File(content) => {
                let file = directory.make_file(&item.name, first_mode(&opened));
                let file = file.map_err(|cause| job.not_made(index, cause))?;
                write_content(job, (index, content), opened.inode.size, &file, &mut self.buffer)?;
                return attributes::restore(job, index, OutputFile::Open(&file), &opened, inherits);
            }
            Body::Symlink(target) => {
                directory.make_symlink(&item.name, target, || job.listing.leads_to_directory(index))
            }
            Body::Empty => {
                let kind = match item.file_type {
                    FileType::Char => FileKind::CharDevice,
                    FileType::Block => FileKind::BlockDevice,
                    FileType::Fifo => FileKind::Fifo,
                    _ => FileKind::Socket,
                };
                let device = opened.inode.device.map_or((0, 0), |d| (d.major, d.minor));
                directory.make_special(&item.name, kind, device)
            }
        };
        match made {
            Ok(()) => {
                let file = OutputFile::Named(directory, &item.name);
                attributes::restore(job, index, file, &opened, inherits)
            }
            Err(cause) if is_fatal(&cause) => Err(job.not_made(index, cause)),
            Err(cause) => {
                job.losses.entry(index, item.file_type, cause);
                Ok(())
            }
        }
    }
}

/// The mode that a regular file is made with. For most files it is the last one too, which saves a
/// call. It never lets others write, nor read what they may not read in the end.
fn first_mode(Opened { inode, xattrs, .. }: &Opened<'_>) -> u16 {
    const PRIVATE: u16 = 0o600;
    let is_public = inode.mode & 0o044 == 0o044 && xattrs.is_empty();
    if is_public { inode.mode & 0o755 | PRIVATE } else { PRIVATE }
}

fn write_content(
    job: &Job<'_>,
    (index, content): (Index, &Bytes<'_>),
    len: u64,
    file: &std::fs::File,
    buffer: &mut Vec<u8>,
) -> Result<()> {
    let (ranges, failed) = (data_ranges(content, len), |cause| job.failed(index, cause));
    let has_holes = total_len(&ranges) < len;
    if has_holes {
        space::allow_holes(file);
        file.set_len(len).map_err(failed)?;
    }
    job.listing.read_content((index, content), &ranges, buffer, |offset, bytes| {
        file.write_all_at(bytes, offset).map_err(failed)?;
        job.progress.advance(bytes.len() as u64);
        Ok(())
    })?;
    if has_holes && space::FILLS_SMALL_GAPS {
        punch_gaps(file, ranges.into_iter(), len);
    }
    Ok(())
}

/// How many of the last directories on its way a thread keeps open.
const KEPT_OPEN: usize = 4;

pub(crate) struct Cursor<'a> {
    job: &'a Job<'a>,
    /// Some of the directories on the way from the top to the current one, each with its depth. They
    /// thin out towards the top, so that 13 descriptors serve the deepest tree, and a walk up it
    /// seldom has to start far above. macOS allows a process 256.
    open: Vec<(Index, usize, OutputDirectory)>,
}

impl<'a> Cursor<'a> {
    pub(crate) fn new(job: &'a Job<'a>) -> Self {
        Self { job, open: Vec::new() }
    }

    pub(crate) fn go_to(&mut self, target: Index) -> Result<&OutputDirectory> {
        let listing = self.job.listing;
        while self.open.pop_if(|(index, ..)| !listing.holds(*index, target)).is_some() {}
        let (reached, depth) = self.open.last().map_or((TOP, 0), |open| (open.0, open.1));
        for (index, depth) in listing.way_between(reached, target).into_iter().zip(depth + 1..) {
            let next = self.current().open_directory(&listing.items[index].name);
            self.open.push((index, depth, next.map_err(|cause| self.job.failed(index, cause))?));
            self.open.retain(|(_, own, _)| depth - own < KEPT_OPEN.max(2 << own.trailing_zeros()));
        }
        Ok(self.current())
    }

    fn current(&self) -> &OutputDirectory {
        self.open.last().map_or(&self.job.top, |(.., directory)| directory)
    }
}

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
