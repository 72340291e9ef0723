//! What all the steps of one extraction share.

use crate::ext::format::casefold::fold;
use crate::host::{OutputDirectory, path_of};
use crate::job::extract::listing::{Index, Listing};
use crate::job::extract::losses::Losses;
use crate::{Error, ExtractProblem, Progress};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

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
