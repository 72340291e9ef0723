//! Gets the files out of an image, into a tar archive or a directory of the host.
//!
//! An ext image does not go through a [`Tree`](crate::Tree), whose holes follow from a file's bytes. The holes
//! that come out are the ones that the image has.

mod directory;
mod listing;
mod tar;

use crate::codec::encode;
use crate::diag::progress::Progress;
use crate::ext::format::xattr::{ACCESS_ACL_NAME, DEFAULT_ACL_NAME};
use crate::ext::read::{FileType, Image};
use crate::source::PatternSet;
use crate::target::{Output, Payload, STREAM_NAME, WriteOptions, commit};
use crate::util::{Escaped, lock};
use crate::{
    Compression, Destination, ExtractConcern, FatImage, Flag, OptionError, OptionName, Pattern,
    Result, Target, Warning,
};
use listing::{Index, Listing};
use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Display;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

/// The files at one path of an image, ready to be written out.
///
/// ```
/// use ext4img::read::Image;
/// use ext4img::{ExtractOptions, Extraction, Node, Options, Tree};
///
/// let mut tree = Tree::new();
/// tree.insert("/etc/hostname", Node::file("demo\n"))?;
/// let image = Image::from_bytes(ext4img::plan(&tree, &Options::default())?.to_vec()?)?;
///
/// let etc = Extraction::new(&image, "/etc")?;
/// # let scratch = tempfile::tempdir()?;
/// # let directory = scratch.path().join("etc");
/// let report = etc.write_directory(&directory, &ExtractOptions::default())?;
/// assert_eq!(std::fs::read_to_string(directory.join("hostname"))?, "demo\n");
/// for warning in &report.warnings {
///     eprintln!("{warning}"); // such as owners that only root can set
/// }
///
/// let mut archive = Vec::new();
/// etc.write_tar(&mut archive, &ExtractOptions::default())?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Extraction<'image>(Listing<'image>);

/// How files are extracted.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct ExtractOptions {
    /// Allows a directory that is not empty. Directories are then merged, and anything else that has
    /// a name from the image is replaced. A symlink is replaced, never followed.
    pub overwrite: bool,
    /// A counter of the bytes of content, which is kept up to date while they are written.
    pub progress: Option<Arc<Progress>>,
    /// Compresses an archive. A directory refuses it.
    pub compress: Option<Compression>,
    /// The image's own file, which is never replaced.
    pub(crate) image_file: Option<PathBuf>,
}

/// What an [`Extraction`] has written.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ExtractReport {
    /// The names that were written, apart from the top directory.
    pub entries: u64,
    /// The bytes of regular files, without their holes. Hard links count once.
    pub data_bytes: u64,
    /// What the archive cannot hold, or the host did not allow.
    pub warnings: Vec<Warning>,
}

impl<'image> Extraction<'image> {
    /// Lists what `path` names, and reads every structure that it needs, so that damage is found
    /// before anything is written.
    ///
    /// A directory becomes the top of the output. Anything else becomes the one entry in it. A
    /// symlink at the end of `path` is followed only before a trailing slash. The image's
    /// `/lost+found` is left out if it is empty.
    ///
    /// # Errors
    /// The image must not need recovery; see [`Image::replayed`]. The path must exist, and nothing
    /// below it may be damaged or encrypted.
    pub fn new(image: &'image Image, path: impl AsRef<[u8]>) -> Result<Self> {
        Self::excluding(image, path, &[])
    }

    /// As [`Extraction::new`], without the names below `path` that match one of the patterns from
    /// [`Pattern::path`], and without all below those. They are not read, so they may be damaged or
    /// encrypted. The patterns see whole paths, from the root of the image.
    ///
    /// # Errors
    /// As for [`Extraction::new`].
    pub fn excluding(
        image: &'image Image,
        path: impl AsRef<[u8]>,
        exclude: &[Pattern],
    ) -> Result<Self> {
        Listing::read(image, path.as_ref(), &PatternSet::new(exclude)?).map(Self)
    }

    /// As [`Extraction::excluding`], for a FAT volume. `path` matches whatever its case. Files have the
    /// modes that [`Tree::from_fat`](crate::Tree::from_fat) gives them, and no holes. In a directory,
    /// they belong to the user who extracts them.
    ///
    /// # Errors
    /// The path must exist, and nothing below it may be damaged.
    pub fn of_fat(
        image: &'image FatImage,
        path: impl AsRef<[u8]>,
        exclude: &[Pattern],
    ) -> Result<Self> {
        Listing::read_fat(image, path.as_ref(), &PatternSet::new(exclude)?).map(Self)
    }

    /// Writes a PAX archive, whose bytes depend only on the files.
    ///
    /// # Errors
    /// The image must stay readable and unchanged. After an error the archive is incomplete.
    pub fn write_tar(
        &self,
        mut stream: impl io::Write,
        options: &ExtractOptions,
    ) -> Result<ExtractReport> {
        self.archive(&mut stream, Path::new(STREAM_NAME), options)
    }

    fn archive(
        &self,
        to: &mut dyn io::Write,
        name: &Path,
        options: &ExtractOptions,
    ) -> Result<ExtractReport> {
        let Some(compression) = options.compress else {
            return tar::write(&self.0, to, name, options);
        };
        encode::stream(compression, (to, name), |to| tar::write(&self.0, to, name, options))
    }

    /// Writes the same archive to a file, which is replaced only when the new one is whole.
    ///
    /// # Errors
    /// The image must stay readable and unchanged, and the disk must have room.
    pub fn write_tar_file(
        &self,
        path: impl AsRef<Path>,
        options: &ExtractOptions,
    ) -> Result<ExtractReport> {
        let target = Target::unguarded(Destination::File(path.as_ref()));
        self.write_tar_to(target.open(0, &[], Payload::Archive)?, options)
    }

    pub(crate) fn write_tar_to(
        &self,
        output: Output<'_>,
        options: &ExtractOptions,
    ) -> Result<ExtractReport> {
        let mut report = None;
        let staged = output.write_in_order(&WriteOptions::default(), |to, name| {
            self.archive(to, name, options).map(|written| report = Some(written))
        })?;
        commit(staged).map(|()| report.expect("the archive was written"))
    }

    /// Makes the files in a directory of the host, with the threads of the current `rayon` pool.
    /// The directory is made if it is missing. Nothing in the image can lead to a write outside it.
    ///
    /// Whatever the host does not allow, such as an ordinary user's making a device, is a warning in
    /// the report.
    ///
    /// # Errors
    /// Without [`ExtractOptions::overwrite`], the directory must be empty. The host must allow every
    /// name, and tell it from the others. After an error, a directory that was missing or empty is so
    /// again.
    pub fn write_directory(
        &self,
        path: impl AsRef<Path>,
        options: &ExtractOptions,
    ) -> Result<ExtractReport> {
        if let Some(compression) = options.compress {
            let expected = "none, for a directory";
            return Err(OptionError::invalid(OptionName::Compress, compression, expected).into());
        }
        directory::write(&self.0, path.as_ref(), options)
    }

    /// The warnings that writing an archive would report.
    pub(crate) fn tar_warnings(&self) -> Result<Vec<Warning>> {
        tar::warnings(&self.0)
    }
}

impl std::fmt::Debug for Extraction<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Extraction").field("entries", &self.0.entries()).finish_non_exhaustive()
    }
}

/// What an extraction could not keep. Threads may note losses in any order, and the sums are the same.
#[derive(Default)]
pub(crate) struct Losses(Mutex<Tally>);

#[derive(Default)]
struct Tally {
    /// For each concern, its first item and how often it has occurred.
    concerns: BTreeMap<ExtractConcern, (Index, u64)>,
    left_out: BTreeSet<Index>,
}

impl Losses {
    fn note(&self, index: Index, concern: ExtractConcern) {
        let mut tally = lock(&self.0);
        let (first, count) = tally.concerns.entry(concern).or_insert((index, 0));
        (*first, *count) = (index.min(*first), *count + 1);
    }

    pub(crate) fn entry(&self, index: Index, file_type: FileType, reason: impl Display) {
        lock(&self.0).left_out.insert(index);
        let (file_type, reason) = (file_type.words(), reason.to_string());
        self.note(index, ExtractConcern::LeftOut { file_type, reason });
    }

    pub(crate) fn is_left_out(&self, index: Index) -> bool {
        lock(&self.0).left_out.contains(&index)
    }

    pub(crate) fn attribute(
        &self,
        index: Index,
        attribute: impl Into<String>,
        reason: impl Display,
    ) {
        let (attribute, reason) = (attribute.into(), reason.to_string());
        self.note(index, ExtractConcern::NotKept { attribute, reason });
    }

    /// An image may have any number of names of attributes, so most are counted by their namespace.
    pub(crate) fn xattr(&self, index: Index, name: &[u8], reason: impl Display) {
        let attribute = match name {
            ACCESS_ACL_NAME | DEFAULT_ACL_NAME => "ACL".into(),
            b"security.capability" | b"security.selinux" => format!("xattr {}", Escaped(name)),
            _ => format!("xattr {}.*", Escaped(name.split(|&b| b == b'.').next().unwrap_or(name))),
        };
        self.attribute(index, attribute, reason);
    }

    pub(crate) fn flag(&self, index: Index, flag: Flag, reason: impl Display) {
        self.attribute(index, format!("flag {}", flag.name()), reason);
    }

    pub(crate) fn link(&self, index: Index, reason: impl Display) {
        self.note(index, ExtractConcern::CopiedLink { reason: reason.to_string() });
    }

    pub(crate) fn report(&self, listing: &Listing<'_>) -> ExtractReport {
        let tally = lock(&self.0);
        let warnings = tally.concerns.iter().map(|(concern, &(first, count))| Warning {
            count,
            ..Warning::new(concern.clone()).at_path(&listing.path(first))
        });
        ExtractReport {
            entries: listing.entries() - tally.left_out.len() as u64,
            data_bytes: listing.data_bytes(),
            warnings: warnings.collect(),
        }
    }
}
