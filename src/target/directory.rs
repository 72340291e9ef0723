//! A directory that gains several files at once, and an index that names them.
//!
//! The files have no names until all are whole. The index is replaced last, so after a failure or a
//! kill it names only what it named before.

use super::{Lock, Overwrite, Staged, WriteOptions, commit, refuse_inputs, writer};
use crate::{Error, Result};
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

/// How such a directory is laid out.
#[derive(Clone, Copy)]
pub(crate) struct Form {
    /// The name and the content of a file that marks it. Runs take turns by a lock on that file.
    pub marker: (&'static str, &'static str),
    pub index: &'static str,
    /// The directory in it that holds most of the files.
    pub files: &'static str,
}

/// A directory that has passed its guards, with the files that are waiting to be put into it.
pub(crate) struct OutputDirectory {
    root: PathBuf,
    form: Form,
    files: Vec<(PathBuf, Staged)>,
}

impl OutputDirectory {
    /// It changes nothing. Unless anything may be overwritten, `root` must be missing, empty or marked.
    pub(crate) fn open(root: &Path, form: Form, overwrite: Overwrite) -> Result<Self> {
        refuse_inputs(&[], root)?;
        let is_empty = match fs::read_dir(root) {
            Ok(mut entries) => entries.next().is_none(),
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => {
                let parent =
                    std::path::absolute(root).ok().and_then(|it| Some(it.parent()?.is_dir()));
                parent.filter(|&exists| exists).ok_or_else(|| Error::write(root, cause))?
            }
            Err(cause) => return Err(Error::write(root, cause)),
        };
        if !is_empty && !root.join(form.marker.0).is_file() && overwrite == Overwrite::OwnKind {
            return Err(Error::NotEmpty { path: root.into() });
        }
        Ok(Self { root: root.into(), form, files: Vec::new() })
    }

    /// Whether it has a file of this name and length, or is going to.
    pub(crate) fn has(&self, name: &str, len: u64) -> bool {
        let path = self.root.join(name);
        self.files.iter().any(|(waiting, _)| *waiting == path)
            || path.metadata().is_ok_and(|found| found.is_file() && found.len() == len)
    }

    /// The index as it is now, if there is one.
    pub(crate) fn index(&self) -> Result<Option<File>> {
        let path = self.root.join(self.form.index);
        let file =
            path.symlink_metadata().is_ok().then(|| crate::host::open_without_waiting(&path));
        file.transpose().map_err(|cause| Error::read(&path, cause))
    }

    /// Has `fill` write a file, and then give its name. It is also given a name for messages.
    pub(crate) fn add<T>(
        &mut self,
        fill: impl FnOnce(&mut dyn Write, &Path) -> Result<(String, T)>,
    ) -> Result<T> {
        // The file is made on the filesystem that it will stay on.
        let files = std::path::absolute(self.root.join(self.form.files));
        let files = files.map_err(|cause| Error::write(&self.root, cause))?;
        let nearest = files.ancestors().find(|it| it.is_dir()).unwrap_or(&files);
        let (mut filled, root) = (None, &self.root);
        let staged =
            stage(&nearest.join(".new"), root, |to| fill(to, root).map(|it| filled = Some(it)))?;
        let (name, result) = filled.expect("the file was written");
        let path = self.root.join(name);
        if !self.files.iter().any(|(waiting, _)| *waiting == path) {
            self.files.push((path, staged));
        }
        Ok(result)
    }

    /// Puts the files in place, and then the index that `revise` makes of the one that is there.
    pub(crate) fn commit(self, revise: impl FnOnce(Option<File>) -> Result<String>) -> Result<()> {
        let mut made = Vec::new();
        let result = self.place(revise, &mut made);
        for path in made.iter().rev().filter(|_| result.is_err()) {
            fs::remove_file(path).or_else(|_| fs::remove_dir(path)).ok();
        }
        result
    }

    /// `made` gets the paths that did not exist before.
    fn place(
        mut self,
        revise: impl FnOnce(Option<File>) -> Result<String>,
        made: &mut Vec<PathBuf>,
    ) -> Result<()> {
        let (marker, mark) = (self.root.join(self.form.marker.0), self.form.marker.1);
        make_directories(&self.root, made)?;
        match File::create_new(&marker) {
            Err(cause) if cause.kind() == io::ErrorKind::AlreadyExists => Ok(()),
            file => file.and_then(|mut file| {
                made.push(marker.clone());
                file.write_all(mark.as_bytes())
            }),
        }
        .map_err(|cause| Error::write(&marker, cause))?;
        let _turn = Lock::take(&marker)?;
        let (text, path) = (revise(self.index()?)?, self.root.join(self.form.index));
        let index = stage(&path, &path, |to| {
            to.write_all(text.as_bytes()).map_err(|cause| Error::write(&path, cause))
        })?;
        let mut files = Vec::new();
        for (path, staged) in std::mem::take(&mut self.files) {
            make_directories(path.parent().unwrap_or(&path), made)?;
            made.extend(path.symlink_metadata().is_err().then(|| path.clone()));
            files.push(staged.renamed(path));
        }
        commit(files.into_iter().chain([index]))
    }
}

/// `name` is for messages.
fn stage(
    path: &Path,
    name: &Path,
    fill: impl FnOnce(&mut dyn Write) -> Result<()>,
) -> Result<Staged> {
    let options = &WriteOptions::default();
    let staged = Staged::new(path, None, options).map_err(|cause| Error::write(name, cause))?;
    writer::write_in_order(staged, options, fill)
}

fn make_directories(path: &Path, made: &mut Vec<PathBuf>) -> Result<()> {
    let is_missing = |it: &&Path| !it.as_os_str().is_empty() && !it.exists();
    let missing = Vec::from_iter(path.ancestors().take_while(is_missing));
    made.extend(missing.into_iter().rev().map(PathBuf::from));
    fs::create_dir_all(path).map_err(|cause| Error::write(path, cause))
}
