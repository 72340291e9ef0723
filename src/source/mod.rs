//! Everything that fills a [`Tree`].

pub(crate) mod accounts;
pub(crate) mod acl;
mod archive;
pub(crate) mod container;
pub(crate) mod copy;
mod directory;
pub(crate) mod edited;
mod fat;
mod filter;
mod hard_links;
mod image;
pub(crate) mod pattern;
mod warnings;

pub use container::Platform;
pub(crate) use filter::Filter;
pub use pattern::Pattern;
pub(crate) use pattern::PatternSet;

use crate::block::BlockDeviceExt;
use crate::diag::warning::Warnings;
use crate::ext::read::OpenOptions;
use crate::host::{AtomicU64, FileKind, bytes_of, path_of, paths};
use crate::vdisk::Disk;
use crate::{Location, Result, Tree};
use archive::{Context, Found, Input};
use container::StoredLayers;
use directory::Purpose;
use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering;

/// Where files come from.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Source {
    /// A directory of the host, with whatever is mounted below it. Symlinks in it are not followed.
    Directory(PathBuf),
    /// A tar or cpio archive in a file or a pipe, plain or compressed. If the file turns out to be
    /// an ext2, ext3 or ext4 image, a disk with one such partition, or a FAT volume, that is read.
    Archive(PathBuf),
    /// Like [`Archive`](Self::Archive), on standard input.
    Stdin,
    /// A container image in the directory of an OCI layout. The tag may be left out if there is
    /// only one image.
    Oci(PathBuf, Option<String>),
    /// Like [`Oci`](Self::Oci), with the layout in a tar archive. The path `-` is standard input.
    OciArchive(PathBuf, Option<String>),
    /// A container image in an archive that `docker save` wrote. The name may be left out if there
    /// is only one image. The path `-` is standard input.
    DockerArchive(PathBuf, Option<String>),
    /// An ext2, ext3, ext4 or FAT filesystem in a file or on a block device, in any form that
    /// [`Image::open_with`](crate::read::Image::open_with) takes. Its journal is replayed in memory.
    Image(PathBuf, Location),
    /// One layer of a container image, plain or compressed. Its whiteouts remove what the earlier
    /// sources have, and its hard links may lead to their files. The path `-` is standard input.
    Layer(PathBuf),
}

impl Source {
    /// Reads a source as the command takes it: `-`, `oci:DIR[:TAG]`, `oci-archive:FILE[:TAG]`,
    /// `docker-archive:FILE[:NAME]`, `disk:FILE[:PARTITION]`, `layer:FILE`, or the path of a
    /// directory, an archive or an image.
    pub fn parse(argument: impl AsRef<OsStr>) -> Self {
        let path = Path::new(argument.as_ref());
        let (scheme, rest) = split_at_colon(bytes_of(path), 0);
        let parts = rest.map(|rest| split_at_colon(rest, paths::drive_len(rest)));
        let location = parts.map(|(location, _)| path_of(location).into_owned());
        let tag = parts.and_then(|(_, tag)| Some(String::from_utf8_lossy(tag?).into_owned()));
        match (scheme, location) {
            (b"-", None) => Self::Stdin,
            (b"oci", Some(location)) => Self::Oci(location, tag),
            (b"oci-archive", Some(location)) => Self::OciArchive(location, tag),
            (b"docker-archive", Some(location)) => Self::DockerArchive(location, tag),
            (b"disk", Some(location)) if !path.exists() => Self::Image(
                location,
                tag.as_deref().map(Location::of_partition).unwrap_or_default(),
            ),
            (b"layer", Some(_)) if !path.exists() => {
                Self::Layer(path_of(rest.unwrap_or_default()).into_owned())
            }
            _ if path.is_dir() => Self::Directory(path.into()),
            _ => Self::Archive(path.into()),
        }
    }

    /// As [`Source::parse`], for a source that a file in `directory` names.
    pub(crate) fn parse_in(directory: &Path, text: &str) -> Self {
        // A file of the name `-` is no standard input here.
        let within = |path: &Path| match directory.join(path) {
            path if path == Path::new("-") => Path::new(".").join(path),
            path => path,
        };
        match Self::parse(text) {
            Self::Oci(path, tag) => Self::Oci(within(&path), tag),
            Self::OciArchive(path, tag) => Self::OciArchive(within(&path), tag),
            Self::DockerArchive(path, name) => Self::DockerArchive(within(&path), name),
            Self::Image(path, location) => Self::Image(within(&path), location),
            Self::Layer(path) => Self::Layer(within(&path)),
            Self::Directory(_) | Self::Archive(_) | Self::Stdin => match within(text.as_ref()) {
                path if path.is_dir() => Self::Directory(path),
                path => Self::Archive(path),
            },
        }
    }

    /// Whether it is a container image.
    pub(crate) fn is_container(&self) -> bool {
        matches!(self, Self::Oci(..) | Self::OciArchive(..) | Self::DockerArchive(..))
    }

    /// The directory or file as it was given, which is `-` for standard input.
    pub(crate) fn path(&self) -> &Path {
        match self {
            Self::Stdin => Path::new("-"),
            Self::Directory(path)
            | Self::Archive(path)
            | Self::Image(path, _)
            | Self::Layer(path)
            | Self::Oci(path, _)
            | Self::OciArchive(path, _)
            | Self::DockerArchive(path, _) => path,
        }
    }

    /// The files that reading it opens. Those inside a directory are not listed.
    pub(crate) fn files(&self) -> Vec<PathBuf> {
        match self {
            Self::Directory(_) => Vec::new(),
            Self::Stdin
            | Self::Archive(_)
            | Self::Image(..)
            | Self::Layer(_)
            | Self::OciArchive(..)
            | Self::DockerArchive(..) => {
                vec![if self.is_stdin() {
                    crate::target::STDIN_PATH.into()
                } else {
                    self.path().into()
                }]
            }
            Self::Oci(layout, _) => {
                let list = |directory: PathBuf| {
                    std::fs::read_dir(directory)
                        .into_iter()
                        .flatten()
                        .flatten()
                        .map(|entry| entry.path())
                };
                let blobs = list(layout.join("blobs")).flat_map(list);
                blobs.chain([layout.join("index.json"), layout.join("oci-layout")]).collect()
            }
        }
    }

    /// Whether it is read from standard input.
    pub(crate) fn is_stdin(&self) -> bool {
        matches!(
            self,
            Self::Stdin | Self::OciArchive(..) | Self::DockerArchive(..) | Self::Layer(_)
        ) && self.path() == Path::new("-")
    }

    /// The name that messages give it.
    pub(crate) fn name(&self) -> &Path {
        if self.is_stdin() { Path::new("standard input") } else { self.path() }
    }

    /// Lays the source over `tree`, without what has no meaning in ext4. `owner` replaces its owners.
    /// A container image also gives its layers.
    fn add_to(
        &self,
        tree: &mut Tree,
        options: &SourceOptions,
        owner: Option<(u32, u32)>,
    ) -> Result<Option<StoredLayers>> {
        let (name, context) = (self.name(), &Context::new(options)?);
        let (mut layers, mut links) = (None, None);
        let mut of_container = |(upper, stored)| {
            layers = Some(stored);
            upper
        };
        let mut upper = match self {
            Self::Directory(path) => directory::read(path, Purpose::Source, options)?,
            Self::Archive(path) if is_device_with_disk(path) => {
                image::read_file(path, &Location::Auto, context)?
            }
            Self::Archive(path) => {
                let found = archive::read(Input::open(path)?, context);
                let found = found.map_err(|error| image::explained(error, path, context))?;
                tree_of(found, path, context)?
            }
            Self::Stdin => tree_of(archive::read(Input::stdin()?, context)?, name, context)?,
            Self::Image(path, location) => image::read_file(path, location, context)?,
            Self::Oci(path, tag) => {
                of_container(container::read_oci(path, tag.as_deref(), context)?)
            }
            Self::OciArchive(path, tag) => {
                of_container(container::read_oci_archive(path, tag.as_deref(), context)?)
            }
            Self::DockerArchive(path, tag) => {
                of_container(container::read_docker_archive(path, tag.as_deref(), context)?)
            }
            Self::Layer(path) => {
                let input = if self.is_stdin() { Input::stdin()? } else { Input::open(path)? };
                let (upper, lower_links) = container::read_over(tree, input, context)?;
                links = Some(lower_links);
                upper
            }
        };
        leave_out_foreign(&mut upper, name)?;
        let mut warnings = Warnings::default();
        warnings.extend(warnings::unopened_image(self, &upper));
        if matches!(self, Self::Directory(_)) && options.owner.is_none() {
            warnings.extend(warnings::unmapped_owners(&upper));
            warnings.extend(warnings::changed_owners(tree, &upper));
        }
        warnings.into_iter().for_each(|warning| upper.warn(warning.in_file(name)));
        let upper = upper.owned_by(owner);
        match links {
            Some(links) => tree.without_old_xattrs(|tree| tree.overlay_linked(upper, links))?,
            None => tree.overlay(upper)?,
        }
        Ok(layers)
    }

    /// Reads the source by itself. A container image also gives its layers.
    pub(crate) fn read_with_layers(
        &self,
        options: &SourceOptions,
    ) -> Result<(Tree, Option<StoredLayers>)> {
        let mut tree = Tree::new();
        self.add_to(&mut tree, options, options.owner).map(|layers| (tree, layers))
    }
}

fn tree_of(found: Found, name: &Path, context: &Context<'_>) -> Result<Tree> {
    match found {
        Found::Archives(mut tree) => {
            warnings::whiteouts(&tree).into_iter().for_each(|it| tree.warn(it.in_file(name)));
            Ok(tree)
        }
        Found::Disk(disk) => image::read_disk(disk, name, context),
    }
}

/// An archive on a block device is read as a stream, but a filesystem on one is read in place.
fn is_device_with_disk(path: &Path) -> bool {
    FileKind::of_path(path) == Some(FileKind::BlockDevice)
        && Disk::open(path).is_ok_and(|disk| archive::is_disk(&disk.head(crate::vdisk::HEAD_BYTES)))
}

/// What stands before the first colon that is not among the first `skip` bytes, and what follows it.
fn split_at_colon(text: &[u8], skip: usize) -> (&[u8], Option<&[u8]>) {
    match memchr::memchr(b':', &text[skip..]) {
        Some(at) => (&text[..skip + at], Some(&text[skip + at + 1..])),
        None => (text, None),
    }
}

/// Leaves out the extended attributes that ext4 has no use for, with warnings that name the source.
fn leave_out_foreign(tree: &mut Tree, source: &Path) -> Result<()> {
    let warnings = filter::leave_out(tree).map_err(|error| error.inside(bytes_of(source)))?;
    warnings.into_iter().for_each(|warning| tree.warn(warning.in_file(source)));
    Ok(())
}

/// What is left out of sources, or changed in them, as they are read.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct SourceOptions {
    /// Paths to leave out, with everything below them; see [`Pattern::path`].
    pub exclude: Vec<Pattern>,
    /// Extended attributes to leave out; see [`Pattern::name`].
    pub drop_xattrs: Vec<Pattern>,
    /// The user and group that own everything.
    pub owner: Option<(u32, u32)>,
    /// Files of the host that the build will write. They are left out if they lie inside a source.
    pub outputs: Vec<PathBuf>,
    /// The platform to choose from a container image that was built for several. There is no
    /// default, because the result must not depend on the machine that builds it.
    pub platform: Option<Platform>,
    /// The directory for the temporary file that holds the content of compressed or piped archives.
    /// The file has no name. If this is `None` or cannot be used, `/var/tmp` or `/tmp` is used.
    pub spool_folder: Option<PathBuf>,
    /// The files that a qcow2 source may read; see [`OpenOptions::backing`]. In a [`Job`](crate::Job),
    /// they also serve the image that is edited.
    ///
    /// [`OpenOptions::backing`]: crate::read::OpenOptions::backing
    pub backing: Vec<PathBuf>,
    /// Counts the entries as they are found, for a display of progress.
    pub found: Option<Arc<AtomicU64>>,
}

impl SourceOptions {
    /// How an image is opened for its files.
    pub(crate) fn for_image(&self, location: Location) -> OpenOptions {
        let (spool_folder, backing) = (self.spool_folder.clone(), self.backing.clone());
        OpenOptions { location, replay: true, spool_folder, backing }
    }

    /// Counts entries that have been found. It fails if the work has been cancelled.
    fn count(&self, entries: usize) -> Result<()> {
        if let Some(found) = &self.found {
            found.fetch_add(entries as u64, Ordering::Relaxed);
        }
        crate::diag::cancel::check()
    }
}

impl Tree {
    /// Reads the names and attributes below a directory, on the current `rayon` pool. Content is
    /// read when the image is written, and must not change until then.
    ///
    /// # Errors
    /// Everything in the directory must be readable.
    pub fn from_directory(path: impl AsRef<Path>) -> Result<Self> {
        Self::from_sources(&[Source::Directory(path.as_ref().into())], &SourceOptions::default())
    }

    /// Reads sources and lays each over those before it, as [`Tree::overlay`] does. What has
    /// no meaning in ext4 is left out, and [`Tree::warnings`] tells of it.
    ///
    /// # Errors
    /// Every source must be readable.
    pub fn from_sources(sources: &[Source], options: &SourceOptions) -> Result<Self> {
        let mut tree = Self::new();
        for source in sources {
            source.add_to(&mut tree, options, None)?;
        }
        Ok(tree.owned_by(options.owner))
    }

    /// Lays sources over this tree, as [`Tree::from_sources`] lays them over each other. The
    /// `options` apply to the sources, and not to what the tree has already.
    ///
    /// # Errors
    /// Every source must be readable.
    pub fn add_sources(&mut self, sources: &[Source], options: &SourceOptions) -> Result<()> {
        sources.iter().try_for_each(|it| it.add_to(self, options, options.owner).map(drop))
    }

    /// Reads a tar or cpio archive, plain or compressed, from any reader, to its end. The content of
    /// its files is kept in a temporary file; see [`SourceOptions::spool_folder`].
    ///
    /// ```no_run
    /// use ext4img::{SourceOptions, Tree};
    /// use std::process::{Command, Stdio};
    ///
    /// let mut export = Command::new("docker").args(["export", "web"]).stdout(Stdio::piped()).spawn()?;
    /// let tree = Tree::from_archive(export.stdout.as_mut().unwrap(), &SourceOptions::default())?;
    /// assert!(export.wait()?.success() && tree.get("/etc").is_some());
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    /// The reader must not fail, and the archive must be whole.
    pub fn from_archive(reader: impl std::io::Read, options: &SourceOptions) -> Result<Self> {
        const NAME: &str = "the archive";
        let context = &Context::new(options)?;
        let found = archive::read_stream(reader, NAME, context)?;
        let mut tree = tree_of(found, Path::new(NAME), context)?;
        leave_out_foreign(&mut tree, Path::new(NAME))?;
        Ok(tree.owned_by(options.owner))
    }

    fn owned_by(mut self, owner: Option<(u32, u32)>) -> Self {
        if let Some(owner) = owner {
            self.all_attributes().for_each(|node| (node.uid, node.gid) = owner);
        }
        self
    }
}
