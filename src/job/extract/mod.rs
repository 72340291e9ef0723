//! Gets the files out of an image, into a tar archive, a container image or a directory of the host.
//!
//! An ext image does not go through a [`Tree`](crate::Tree), whose holes follow from a file's bytes. The holes
//! that come out are the ones that the image has.

mod changes;
mod container;
mod directory;
mod listing;
mod tar;

pub use container::ContainerOutput;
pub(crate) use container::Sink;

use crate::codec::encode;
use crate::diag::progress::Progress;
use crate::ext::format::xattr::{ACCESS_ACL_NAME, DEFAULT_ACL_NAME};
use crate::ext::read::{FileType, Image};
use crate::source::PatternSet;
use crate::source::container::StoredLayers;
use crate::target::{Output, Payload, STREAM_NAME, WriteOptions, commit};
use crate::util::{Escaped, lock};
use crate::{
    Compression, Concern, ContainerImage, Destination, ExtractConcern, FatImage, Flag, OptionError,
    OptionName, Overwrite, Pattern, Platform, Result, Source, SourceConcern, SourceOptions, Target,
    Timestamp, Tree, Warning,
};
use changes::{Changes, Earlier};
use listing::{Index, Listing, TOP, from_root};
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
pub struct Extraction<'image> {
    listing: Listing<'image>,
    exclude: Vec<Pattern>,
    /// What the files are compared with, and how they differ from that.
    since: Option<(&'image Baseline, Changes)>,
}

/// The earlier files that [`Extraction::since`] compares with.
pub struct Baseline {
    tree: Tree,
    /// The layers that they came from, if the source is a container image.
    layers: Option<StoredLayers>,
    /// The files that are read for it.
    inputs: Vec<PathBuf>,
}

impl Baseline {
    /// Reads the names and attributes of any source. Its content must not change until the
    /// extraction is written.
    ///
    /// # Errors
    /// The source must be readable.
    pub fn open(source: &Source, options: &SourceOptions) -> Result<Self> {
        let (tree, layers) = source.read_with_layers(options)?;
        Ok(Self { tree, layers, inputs: [source.files(), options.backing.clone()].concat() })
    }

    /// The warnings from reading it, without those about what only a new filesystem would lose.
    fn warnings(&self) -> impl Iterator<Item = Warning> {
        use SourceConcern::{UnopenedImage, Whiteout};
        let matters = |it: &&Warning| {
            matches!(it.concern, Concern::Archive(_) | Concern::Source(UnopenedImage(_) | Whiteout))
        };
        self.tree.warnings().filter(matters).cloned()
    }
}

impl std::fmt::Debug for Baseline {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Baseline").field("inputs", &self.inputs).finish_non_exhaustive()
    }
}

/// How files are extracted.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct ExtractOptions {
    /// Allows a directory that is not empty. Directories are then merged, and anything else that has
    /// a name from the image is replaced. A symlink is replaced, never followed.
    pub overwrite: bool,
    /// A counter of the bytes of content, which is kept up to date while they are written.
    pub progress: Option<Arc<Progress>>,
    /// Compresses an archive, or the new layers of a container image, which are otherwise gzip. A
    /// directory refuses it.
    pub compress: Option<Compression>,
    /// The platform of a container image that takes its configuration from no other. By default it
    /// is Linux on the processor that the programs among the files are for, or else on amd64.
    pub platform: Option<Platform>,
    /// The date of a container image. By default it is the time of the newest file in the new layer.
    pub source_date_epoch: Option<u64>,
    /// The directory in which new layers wait for their place in the archive of a container image.
    /// By default it is that of the archive.
    pub spool_folder: Option<PathBuf>,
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
    /// The whiteouts that were written. Each removes a name, with all below it.
    pub removed: u64,
    /// The container image that was written.
    pub container: Option<ContainerImage>,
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
        Self::listed(exclude, |exclude| Listing::read(image, path.as_ref(), exclude))
    }

    fn listed(
        exclude: &[Pattern],
        list: impl FnOnce(&PatternSet) -> Result<Listing<'image>>,
    ) -> Result<Self> {
        Ok(Self {
            listing: list(&PatternSet::new(exclude)?)?,
            exclude: exclude.into(),
            since: None,
        })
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
        Self::listed(exclude, |exclude| Listing::read_fat(image, path.as_ref(), exclude))
    }

    /// As [`Extraction::excluding`], for the files of a tree, and so for those of any [`Source`].
    ///
    /// # Errors
    /// The path must exist.
    pub fn of_tree(
        tree: &'image Tree,
        path: impl AsRef<[u8]>,
        exclude: &[Pattern],
    ) -> Result<Self> {
        Self::listed(exclude, |exclude| Listing::of_tree(tree, path.as_ref(), exclude))
    }

    /// Keeps only what differs from the same path of `old`. An archive is then a container layer,
    /// with a whiteout for each name that is gone. What is excluded is neither added nor removed.
    ///
    /// A difference is one of type, content, mode, owner, extended attributes, hard links or mtime.
    /// All content that could be the same is compared, on the current `rayon` pool. A time that a
    /// build has clamped to `source_date_epoch` counts as the same.
    ///
    /// ```no_run
    /// use ext4img::read::Image;
    /// use ext4img::{Baseline, ContainerOutput, ExtractOptions, Extraction, Source, SourceOptions};
    ///
    /// let disk = Image::open("vm.img")?.replayed()?;
    /// let old = Baseline::open(&Source::parse("oci:app:v1"), &SourceOptions::default())?;
    /// let changes = Extraction::new(&disk, "/")?.since(&old, None)?;
    /// let new = ContainerOutput::Oci("app".into(), Some("v2".into()));
    /// let report = changes.write_container(&new, &ExtractOptions::default())?;
    /// println!("{} entries, and {} removed", report.entries, report.removed);
    /// # Ok::<(), ext4img::Error>(())
    /// ```
    ///
    /// # Errors
    /// Both must be readable. No name that starts with `.wh.` may have been added, changed or removed.
    pub fn since(self, old: &'image Baseline, source_date_epoch: Option<u64>) -> Result<Self> {
        let latest = source_date_epoch.and_then(|it| Some(Timestamp::new(it.try_into().ok()?, 0)));
        let earlier = Earlier { tree: &old.tree, latest };
        let changes = Changes::since(&self.listing, earlier, &PatternSet::new(&self.exclude)?)?;
        Ok(Self { since: Some((old, changes)), ..self })
    }

    fn changes(&self) -> Option<&Changes> {
        self.since.as_ref().map(|(_, changes)| changes)
    }

    /// Adds the warnings about the baseline.
    fn complete(&self, mut report: ExtractReport) -> ExtractReport {
        report.warnings.extend(self.since.iter().flat_map(|(old, _)| old.warnings()));
        report
    }

    /// Writes a container image, whose bytes depend only on the files and the options.
    ///
    /// After [`Extraction::since`], it has the layers, configuration and history of the baseline, and
    /// one new layer. A baseline that is no container image becomes the layer below. Otherwise the
    /// image has one layer. A tree that was read from a container image gives its own configuration.
    ///
    /// After an error, or if the process is killed, the output has the images that it had.
    ///
    /// # Errors
    /// No name in a new layer may start with `.wh.`. Without [`ExtractOptions::overwrite`], a
    /// directory must be missing, empty or an OCI layout. With a baseline, the path must be the root.
    pub fn write_container(
        &self,
        to: &ContainerOutput,
        options: &ExtractOptions,
    ) -> Result<ExtractReport> {
        let inputs = self.since.as_ref().map_or(&[][..], |(old, _)| &old.inputs);
        self.write_container_to(options.open_container(to, None, inputs)?, options)
    }

    pub(crate) fn write_container_to(
        &self,
        sink: (Sink<'_>, Compression),
        options: &ExtractOptions,
    ) -> Result<ExtractReport> {
        let listing = &self.listing;
        let Some((old, changes)) = &self.since else {
            return container::write(
                (listing, &Changes::everything(listing)?),
                None,
                sink,
                options,
            );
        };
        if !from_root(&listing.path(TOP)).is_empty() || !listing.has_own_top {
            let reason = "a layer over the old image must start at its root; extract the directory \
                to a tar archive first, and then make the image from that";
            return Err(OptionError::unsuitable(OptionName::Since, reason).into());
        }
        container::write((listing, changes), Some(old), sink, options).map(|it| self.complete(it))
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
        let write =
            |to: &mut dyn io::Write| tar::write((&self.listing, self.changes()), to, name, options);
        let report = match options.compress {
            Some(compression) => encode::stream(compression, (to, name), write),
            None => write(to),
        };
        report.map(|report| self.complete(report))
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
        } else if self.since.is_some() {
            let reason = "a directory cannot say what was removed, as an archive or an image can";
            return Err(OptionError::unsuitable(OptionName::Since, reason).into());
        }
        directory::write(&self.listing, path.as_ref(), options)
    }

    /// The warnings that writing an archive would report.
    pub(crate) fn tar_warnings(&self) -> Result<Vec<Warning>> {
        let of_old = self.since.iter().flat_map(|(old, _)| old.warnings());
        Ok(tar::warnings(&self.listing, self.changes())?.into_iter().chain(of_old).collect())
    }
}

impl ExtractOptions {
    /// Runs the guards of a container image's output, and gives the compression of its new layers.
    pub(crate) fn open_container<'a>(
        &self,
        to: &'a ContainerOutput,
        stream: Option<&'a mut dyn io::Write>,
        inputs: &[PathBuf],
    ) -> Result<(Sink<'a>, Compression)> {
        let compression = container::compression(to, self)?;
        let overwrite = if self.overwrite { Overwrite::Anything } else { Overwrite::OwnKind };
        Ok((Sink::open(to, stream, (overwrite, inputs), self.spool_folder.clone())?, compression))
    }
}

impl std::fmt::Debug for Extraction<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Extraction")
            .field("entries", &self.listing.entries())
            .finish_non_exhaustive()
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
        self.report_of(listing, None)
    }

    /// The report for a layer with these `changes`, or else for the whole listing.
    fn report_of(&self, listing: &Listing<'_>, changes: Option<&Changes>) -> ExtractReport {
        let items = || tar::members(listing, changes).filter(|&index| index != TOP);
        let removed = changes.iter().flat_map(|it| it.removed.values());
        let tally = lock(&self.0);
        let warnings = tally.concerns.iter().map(|(concern, &(first, count))| Warning {
            count,
            ..Warning::new(concern.clone()).at_path(&listing.path(first))
        });
        ExtractReport {
            entries: (items().count() - tally.left_out.len()) as u64,
            data_bytes: items().fold(0, |sum, it| sum.saturating_add(listing.items[it].data_bytes)),
            removed: removed.map(|names| names.len() as u64).sum(),
            container: None,
            warnings: warnings.collect(),
        }
    }
}
