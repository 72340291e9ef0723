//! Makes the files of a listing in a directory of the host.
//!
//! Nothing can be written outside that directory, because every call takes one name and starts from
//! an open directory, none follows a symlink, and a file is only ever made under a name that is
//! free. The last rule also finds two names that the host takes for one.
//!
//! 1. Threads make the directories, and every inode under its first name.
//! 2. The hard links are made.
//! 3. Directories get their attributes, from the bottom up. Until then only this user can enter the
//!    new ones.

mod attributes;
mod making;

use super::listing::{Index, LOST_AND_FOUND, Listing, TOP};
use super::{ExtractOptions, ExtractReport, Losses};
use crate::ext::format::casefold::fold;
use crate::ext::read::FileType;
use crate::host::{FileKind, OutputDirectory, OutputFile, Status, path_of, space};
use crate::util::lock;
use crate::{Error, ExtractProblem, Progress, Result};
use making::{Cursor, Worker};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, OnceLock};
use std::{fs, io};

/// A task makes files of one directory until it has this many, or this many bytes.
const FILES_PER_TASK: usize = 128;
const BYTES_PER_TASK: u64 = 4 << 20;

/// What was at the output's path.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Before {
    Nothing,
    /// An empty directory, or one with only the empty `lost+found` of a new filesystem.
    Empty {
        lost_and_found: bool,
    },
    Files,
}

pub(crate) fn write(
    listing: &Listing<'_>,
    path: &Path,
    options: &ExtractOptions,
) -> Result<ExtractReport> {
    let failed = |cause| Error::write(path, cause);
    for (index, item) in listing.items.iter().enumerate().skip(1) {
        if let Some(objection) = OutputDirectory::objection_to(&item.name) {
            return Err(ExtractProblem::IllegalName(objection.into()).at(listing.path(index)));
        }
    }
    space::check_size_limit(listing.longest).map_err(failed)?;
    let (top, before) = open_top(path).map_err(failed)?;
    if before == Before::Files && !options.overwrite {
        return Err(Error::NotEmpty { path: path.into() });
    }
    let job = Job {
        listing,
        top,
        path,
        losses: Default::default(),
        progress: options.progress.clone().unwrap_or_default(),
        image_file: options
            .image_file
            .as_deref()
            .and_then(|file| Some(Status::of_path(file).ok()?.id)),
        has_old_files: before != Before::Nothing
            && before != Before::Empty { lost_and_found: false },
    };
    job.progress.expect(std::iter::once(0..listing.data_bytes()));
    match make_inodes(&job).and_then(|()| finish(&job)) {
        Ok(()) => Ok(job.losses.report(listing)),
        Err(error) => {
            take_back(listing, path, before);
            Err(error)
        }
    }
}

fn open_top(path: &Path) -> io::Result<(OutputDirectory, Before)> {
    match fs::create_dir(path) {
        Ok(()) => return Ok((OutputDirectory::open(path)?, Before::Nothing)),
        Err(_) if path.is_dir() => {}
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
            return Err(io::Error::other("it is not a directory; remove it, or name another"));
        }
        Err(error) => return Err(error),
    }
    let top = OutputDirectory::open(path)?;
    let is_empty = |name: &[u8]| top.open_directory(name)?.names().map(|names| names.is_empty());
    let before = match &top.names()?[..] {
        [] => Before::Empty { lost_and_found: false },
        [name] if name == LOST_AND_FOUND && is_empty(name).unwrap_or(false) => {
            Before::Empty { lost_and_found: true }
        }
        _ => Before::Files,
    };
    Ok((top, before))
}

/// Removes what a failed extraction has made, unless that is mixed with older files.
fn take_back(listing: &Listing<'_>, path: &Path, before: Before) {
    if before == Before::Files {
        return;
    }
    // Only a name that the host lists, spelt as the image spells it, is surely one that was made.
    if let Ok(top) = OutputDirectory::open(path)
        && let Ok(made) = making::present(listing, &top, TOP)
    {
        for name in made.into_iter().map(|index| &*listing.items[index].name) {
            let Ok(Status { kind, .. }) = top.status_of(name) else { continue };
            match kind {
                _ if name == LOST_AND_FOUND
                    && before == (Before::Empty { lost_and_found: true }) => {}
                FileKind::Directory => drop(fs::remove_dir_all(path.join(path_of(name)))),
                kind => drop(top.remove(name, kind)),
            }
        }
    }
    if before == Before::Nothing {
        fs::remove_dir(path).ok();
    }
}

/// The state of the first step.
struct Tasks<'a> {
    job: &'a Job<'a>,
    /// One for each thread of the pool.
    workers: Vec<Mutex<Worker<'a>>>,
    failure: OnceLock<Error>,
}

fn make_inodes(job: &Job<'_>) -> Result<()> {
    let workers = (0..rayon::current_num_threads()).map(|_| Mutex::new(Worker::new(job))).collect();
    let tasks = Tasks { job, workers, failure: OnceLock::new() };
    rayon::scope(|scope| tasks.spawn_directory(scope, TOP, true));
    tasks.failure.into_inner().map_or(Ok(()), Err)
}

impl<'a> Tasks<'a> {
    fn spawn<'s>(
        &'s self,
        scope: &rayon::Scope<'s>,
        task: impl FnOnce(&rayon::Scope<'s>, &mut Worker<'a>) -> Result<()> + Send + 's,
    ) {
        scope.spawn(move |scope| {
            let worker = &self.workers[rayon::current_thread_index().unwrap_or(0)];
            if self.failure.get().is_none()
                && let Err(error) = task(scope, &mut lock(worker))
            {
                self.failure.set(error).ok();
            }
        });
    }

    /// Fills a directory that exists. An `inherited` one has the host's attributes still, and so may
    /// pass on an ACL, and may have files in it.
    fn spawn_directory<'s>(&'s self, scope: &rayon::Scope<'s>, index: Index, inherited: bool) {
        self.spawn(scope, move |scope, worker| {
            let (job, items) = (self.job, &self.job.listing.items);
            let directory = worker.cursor.go_to(index)?;
            attributes::prepare_directory(job, index, directory)?;
            let kept = match inherited && job.has_old_files {
                true => making::clear(job, directory, index)?,
                false => Vec::new(),
            };
            let (mut files, mut bytes) = (Vec::new(), 0);
            for child in job.listing.children(index) {
                crate::diag::cancel::check()?;
                let item = &items[child];
                if item.file_type == FileType::Directory {
                    let is_kept = kept.binary_search(&child).is_ok();
                    if !is_kept {
                        making::make_directory(job, directory, child, inherited)?;
                    }
                    self.spawn_directory(scope, child, is_kept);
                } else if item.link_to.is_none() {
                    files.push(child);
                    bytes += item.data_bytes;
                }
                if files.len() == FILES_PER_TASK || bytes >= BYTES_PER_TASK {
                    let (files, _) = (std::mem::take(&mut files), std::mem::take(&mut bytes));
                    self.spawn(scope, move |_, worker| worker.make_all(&files, inherited));
                }
            }
            worker.make_all(&files, inherited)
        });
    }
}

/// The second and third steps.
fn finish(job: &Job<'_>) -> Result<()> {
    let (listing, mut worker) = (job.listing, Worker::new(job));
    let mut origin = Cursor::new(job);
    for (index, item) in listing.items.iter().enumerate() {
        if let Some(first) = item.link_to {
            worker.make_link(index, first, origin.go_to(listing.items[first].parent)?)?;
        }
    }
    listing.check_image()?;
    for index in listing.indexes().rev() {
        let item = &listing.items[index];
        if item.file_type == FileType::Directory {
            let (opened, directory) = (listing.open(index)?, worker.cursor.go_to(index)?);
            let file = OutputFile::of_directory(directory);
            attributes::restore(job, index, file, &opened, index == TOP || job.has_old_files)?;
            attributes::restore_flags(job, index, file, &opened.inode);
        } else if item.has_flags {
            attributes::restore_flags_of_file(job, index, worker.cursor.go_to(item.parent)?)?;
        }
    }
    Ok(())
}

pub(crate) struct Job<'a> {
    pub listing: &'a Listing<'a>,
    pub top: OutputDirectory,
    /// The top as the user named it.
    pub path: &'a Path,
    pub losses: Losses,
    pub progress: Arc<Progress>,
    /// The id of the image's own file on the host.
    pub image_file: Option<(u64, u64)>,
    /// Whether the top had anything in it.
    pub has_old_files: bool,
}

impl Job<'_> {
    /// The error for a call on an item's file.
    pub(crate) fn failed(&self, index: Index, cause: io::Error) -> Error {
        let mut path = PathBuf::from(self.path);
        let way = self.listing.way_to(index).into_iter();
        path.extend(way.map(|step| path_of(&self.listing.items[step].name)));
        Error::write(path, cause)
    }

    /// The error for a call that was to make an item's name.
    pub(crate) fn not_made(&self, index: Index, cause: io::Error) -> Error {
        let problem = if cause.kind() == io::ErrorKind::AlreadyExists {
            ExtractProblem::SameName(self.twin_of(index))
        } else if OutputDirectory::rejects_name(&cause) {
            ExtractProblem::IllegalName(format!("the host does not allow this name: {cause}"))
        } else {
            return self.failed(index, cause);
        };
        problem.at(self.listing.path(index))
    }

    /// A name in the same directory that differs only in case or in Unicode normalisation.
    fn twin_of(&self, index: Index) -> Option<Vec<u8>> {
        let items = &self.listing.items;
        let folded = fold(&items[index].name)?;
        let others = self.listing.children(items[index].parent).filter(|&other| other != index);
        let mut names = others.map(|other| &*items[other].name);
        names.find(|name| fold(name).as_ref() == Some(&folded)).map(Vec::from)
    }
}
