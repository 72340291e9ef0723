//! Where the blobs of a new container image go: into an OCI layout, or into one archive.

use super::Digesting;
use super::documents::{self, Descriptor};
use crate::block::file::{Backing, Slice};
use crate::diag::error::input::MAX_HEADER_BYTES;
use crate::host::{bytes_of, scratch_file};
use crate::job::extract::tar::Archive;
use crate::source::container::{Digest, docker, oci, reference};
use crate::target::{Form, Output, OutputDirectory, Payload, commit};
use crate::util::Json;
use crate::{
    ArchiveProblem, Destination, Error, OptionError, OptionName, Overwrite, Result, Source, Target,
    WriteOptions,
};
use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsStr;
use std::fs::File;
use std::io::{BufReader, Read, Write};
use std::path::{Path, PathBuf};

const LAYOUT: Form = Form {
    marker: ("oci-layout", r#"{"imageLayoutVersion":"1.0.0"}"#),
    index: oci::INDEX,
    files: "blobs/sha256",
};
const DEFAULT_TAG: &str = "latest";

/// Where [`Extraction::write_container`](crate::Extraction::write_container) puts an image.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ContainerOutput {
    /// The directory of an OCI layout, which is made if it is missing and keeps its other tags. The
    /// tag is `latest` unless one is given.
    Oci(PathBuf, Option<String>),
    /// A new layout in a tar archive.
    OciArchive(PathBuf, Option<String>),
    /// An archive for `docker load`, and the image's name in it.
    DockerArchive(PathBuf, Option<String>),
}

impl ContainerOutput {
    /// Reads `oci:DIR[:TAG]`, `oci-archive:FILE[:TAG]` or `docker-archive:FILE[:NAME]`.
    pub fn parse(argument: impl AsRef<OsStr>) -> Option<Self> {
        match Source::parse(argument) {
            Source::Oci(path, tag) => Some(Self::Oci(path, tag)),
            Source::OciArchive(path, tag) => Some(Self::OciArchive(path, tag)),
            Source::DockerArchive(path, name) => Some(Self::DockerArchive(path, name)),
            _ => None,
        }
    }

    pub(crate) fn path(&self) -> &Path {
        let (Self::Oci(path, _) | Self::OciArchive(path, _) | Self::DockerArchive(path, _)) = self;
        path
    }

    /// The tag in the index, and the name for Docker. Other tools would refuse any other.
    fn names(&self) -> Result<(String, Option<String>)> {
        let refuse =
            |name, expected| OptionError::invalid(OptionName::Output, name, expected).into();
        match self {
            Self::Oci(_, Some(tag)) | Self::OciArchive(_, Some(tag))
                if !reference::is_valid_tag(tag) =>
            {
                Err(refuse(tag, "a tag of letters and digits, with one of -._:@+/ between them"))
            }
            Self::Oci(_, Some(tag)) | Self::OciArchive(_, Some(tag)) => Ok((tag.clone(), None)),
            Self::DockerArchive(_, Some(name)) => match reference::split_name(name) {
                Some((repository, tag)) => {
                    let tag = tag.unwrap_or(DEFAULT_TAG);
                    Ok((tag.into(), Some(format!("{repository}:{tag}"))))
                }
                None => Err(refuse(name, "a name in lower case and a tag, such as app:v2")),
            },
            _ => Ok((DEFAULT_TAG.into(), None)),
        }
    }
}

/// An output that has passed its guards.
pub(crate) struct Sink<'a> {
    store: Store<'a>,
    path: PathBuf,
    tag: String,
    docker_name: Option<String>,
}

enum Store<'a> {
    Layout(OutputDirectory),
    /// A member's header has its length, so new blobs wait in temporary files in this directory.
    Archive {
        output: Box<Output<'a>>,
        blobs: BTreeMap<String, Slice>,
        spool_folder: Option<PathBuf>,
    },
}

impl<'a> Sink<'a> {
    /// An archive goes to `stream` if there is one. `inputs` are the files that are read.
    pub(crate) fn open(
        to: &'a ContainerOutput,
        stream: Option<&'a mut dyn Write>,
        (overwrite, inputs): (Overwrite, &[PathBuf]),
        spool_folder: Option<PathBuf>,
    ) -> Result<Self> {
        let ((tag, docker_name), path) = (to.names()?, to.path());
        let store = if let ContainerOutput::Oci(..) = to {
            let layout = OutputDirectory::open(path, LAYOUT, overwrite)?;
            read_index(layout.index()?, path)?;
            Store::Layout(layout)
        } else {
            let beside = || crate::job::write::directory_of(path);
            let spool_folder = spool_folder.or_else(|| stream.is_none().then(beside)?);
            let target =
                Target::new(stream.map_or(Destination::Auto(path), Destination::Stream), overwrite);
            let output = target.open(0, inputs, Payload::Archive)?.into();
            Store::Archive { output, blobs: BTreeMap::new(), spool_folder }
        };
        Ok(Self { store, path: path.into(), tag, docker_name })
    }

    /// Has `fill` write a blob. It is also given a name for messages.
    pub(super) fn add_new<T>(
        &mut self,
        fill: impl FnOnce(&mut dyn Write, &Path) -> Result<T>,
    ) -> Result<(Descriptor, T)> {
        let fill = |to: &mut dyn Write, name: &Path| {
            let mut to = Digesting::new(to);
            let result = fill(&mut to, name)?;
            let descriptor = Descriptor::new(to.hasher.finish(), to.len);
            Ok((descriptor.digest.blob_name(), (descriptor, result)))
        };
        match &mut self.store {
            Store::Layout(layout) => layout.add(fill),
            Store::Archive { blobs, spool_folder, .. } => {
                let (directory, file) = scratch_file(spool_folder.as_deref());
                let mut file = file.map_err(|cause| Error::write(&directory, cause))?;
                let (name, (descriptor, result)) = fill(&mut file, &directory)?;
                let backing = Backing::private(file, directory);
                blobs.insert(name, Slice { backing, start: 0, len: descriptor.size });
                Ok((descriptor, result))
            }
        }
    }

    pub(super) fn add_document(&mut self, text: &str) -> Result<Descriptor> {
        let write = |to: &mut dyn Write, name: &Path| {
            to.write_all(text.as_bytes()).map_err(|cause| Error::write(name, cause))
        };
        self.add_new(write).map(|(descriptor, ())| descriptor)
    }

    /// Adds a blob whose digest has been checked.
    pub(super) fn add_stored(&mut self, digest: Digest, blob: Slice) -> Result<Descriptor> {
        let (name, descriptor) = (digest.blob_name(), Descriptor::new(digest, blob.len));
        match &mut self.store {
            Store::Layout(layout) if layout.has(&name, blob.len) => {}
            Store::Layout(layout) => layout.add(|to, path| {
                blob.each_piece(|bytes| to.write_all(bytes).map_err(|it| Error::write(path, it)))?;
                Ok((name, ()))
            })?,
            Store::Archive { blobs, .. } => drop(blobs.insert(name, blob)),
        }
        Ok(descriptor)
    }

    /// Gives the image its name, and puts all in place. An archive is both an OCI layout and what
    /// `docker save` writes.
    pub(super) fn finish(
        self,
        manifest: &Descriptor,
        (config, layers): (&Descriptor, &[Descriptor]),
        platform: Json,
    ) -> Result<()> {
        let index = |old| documents::index(old, manifest, &self.tag, platform).to_string();
        let (output, blobs) = match self.store {
            Store::Layout(layout) => {
                return layout.commit(|old| read_index(old, &self.path).map(index));
            }
            Store::Archive { output, blobs, .. } => (output, blobs),
        };
        let listed = documents::docker_manifest(config, layers, self.docker_name.as_deref());
        let (index, listed) = (index(None), listed.to_string());
        commit(output.write_in_order(&WriteOptions::default(), |to, name| {
            let mut archive = Archive::new(to, name);
            for (path, text) in [LAYOUT.marker, (oci::INDEX, &index), (docker::INDEX, &listed)] {
                archive.start_file(path, text.len() as u64)?;
                archive.write(text.as_bytes())?;
            }
            // skopeo makes no directory that is only implied.
            let parents =
                blobs.keys().flat_map(|path| path.match_indices('/').map(|(at, _)| &path[..=at]));
            BTreeSet::from_iter(parents)
                .into_iter()
                .try_for_each(|it| archive.add_directory(it))?;
            for (path, blob) in &blobs {
                archive.start_file(path, blob.len)?;
                blob.each_piece(|bytes| archive.write(bytes))?;
            }
            archive.finish()
        })?)
    }
}

fn read_index(file: Option<File>, layout: &Path) -> Result<Option<Json>> {
    let read =
        |file: File| match serde_json::from_reader(BufReader::new(file.take(MAX_HEADER_BYTES))) {
            Ok(index @ Json::Object(_))
                if matches!(index.get("manifests"), Json::Array(_) | Json::Null) =>
            {
                Ok(index)
            }
            _ => Err(Error::from(ArchiveProblem::Damaged(oci::INDEX)).inside(bytes_of(layout))),
        };
    file.map(read).transpose()
}
