//! Container images on disk: OCI layouts, and what `docker save` writes.

pub(crate) mod docker;
mod layers;
pub(crate) mod oci;
mod platform;
pub(crate) mod reference;
mod store;

pub(crate) use layers::WHITEOUT;
pub(super) use layers::{is_whiteout, read_over};
pub use platform::Platform;
use store::Store;
pub(crate) use store::{Digest, Hasher};

use super::archive::{Context, Input};
use crate::block::file::Slice;
use crate::diag::warning::{ArchiveConcern, Warning};
use crate::util::Json;
use crate::{ArchiveProblem, ContainerImage, Error, Result, Tree};
use serde::Deserialize;
use std::path::Path;

/// One image, chosen from those in a store.
pub(super) struct Image {
    config: Config,
    /// The digest of its manifest, where the format has one.
    digest: Option<Digest>,
    /// The layers, from the lowest to the topmost.
    layers: Vec<Layer>,
    /// Warnings about blobs that the manifest lists and that are left out.
    concerns: Vec<ArchiveConcern>,
}

pub(crate) struct Layer {
    /// Its path in the store.
    name: String,
    /// The digest of its bytes as stored, where the format records one.
    pub digest: Option<Digest>,
    /// The annotations that the manifest gives it.
    pub annotations: Json,
}

/// The layers of an image that has been read and checked, from the lowest to the topmost.
pub(crate) struct StoredLayers {
    store: Store,
    layers: Vec<Layer>,
}

impl StoredLayers {
    /// Each layer with its bytes as they are stored.
    pub(crate) fn open(&self) -> impl Iterator<Item = Result<(&Layer, Slice)>> {
        self.layers.iter().map(|layer| Ok((layer, self.store.open(&layer.name)?)))
    }
}

/// The files of an image, and where they came from.
pub(crate) type Flattened = (Tree, StoredLayers);

/// The parts of an image's configuration that are needed here.
#[derive(Deserialize)]
struct Config {
    #[serde(flatten)]
    platform: Platform,
    rootfs: RootFs,
    /// All of it, as it is stored.
    #[serde(skip)]
    bytes: Vec<u8>,
}

impl Config {
    fn read(store: &Store, name: &str, digest: Option<&Digest>) -> Result<Self> {
        store.json_and_bytes(name, digest).map(|(config, bytes)| Self { bytes, ..config })
    }
}

#[derive(Deserialize)]
struct RootFs {
    /// The digest of each layer once decompressed.
    diff_ids: Option<Vec<Digest>>,
}

/// Chooses an image from a store by tag and platform. Each format has its own way.
type Choose = fn(&Store, Option<&str>, Option<&Platform>) -> Result<Image>;

/// Reads an image from the OCI layout in the directory `path`.
pub(crate) fn read_oci(path: &Path, tag: Option<&str>, context: &Context<'_>) -> Result<Flattened> {
    let store = if path.is_file() {
        Err(ArchiveProblem::OtherKind("oci-archive").into())
    } else {
        std::fs::read_dir(path).map_err(|cause| Error::read(path, cause))?;
        Ok(Store::Directory(path.into()))
    };
    read(path, store, oci::choose, tag, context)
}

pub(crate) fn read_oci_archive(
    path: &Path,
    tag: Option<&str>,
    context: &Context<'_>,
) -> Result<Flattened> {
    read_archive(path, oci::INDEX, oci::choose, tag, context)
}

pub(crate) fn read_docker_archive(
    path: &Path,
    tag: Option<&str>,
    context: &Context<'_>,
) -> Result<Flattened> {
    read_archive(path, docker::INDEX, docker::choose, tag, context)
}

/// Reads an image from an archive that lists its images in the file `index`. The path `-` stands
/// for standard input.
fn read_archive(
    path: &Path,
    index: &str,
    choose: Choose,
    tag: Option<&str>,
    context: &Context<'_>,
) -> Result<Flattened> {
    let input = if path.as_os_str() == "-" { Input::stdin()? } else { Input::open(path)? };
    let name = input.name().to_owned();
    read(&name, open_archive(input, index, context), choose, tag, context)
}

/// Opens an archive that should list its images in the file `index`. If the input is a container
/// image of another kind, the error says which prefix to use.
fn open_archive(input: Input, index: &str, context: &Context<'_>) -> Result<Store> {
    if input.name().join(oci::INDEX).is_file() {
        return Err(ArchiveProblem::OtherKind("oci").into());
    }
    let store = Store::of_archive(input, context)?;
    let kinds = [(oci::INDEX, "oci-archive"), (docker::INDEX, "docker-archive")];
    match kinds.into_iter().find(|(index, _)| store.open(index).is_ok()) {
        Some((_, other)) if store.open(index).is_err() => {
            Err(ArchiveProblem::OtherKind(other).into())
        }
        _ => Ok(store),
    }
}

/// Chooses an image from `store` and flattens it. Errors and warnings name `path`.
fn read(
    path: &Path,
    store: Result<Store>,
    choose: Choose,
    tag: Option<&str>,
    context: &Context<'_>,
) -> Result<Flattened> {
    let flattened = store.and_then(|mut store| {
        let image = choose(&store, tag, context.options.platform.as_ref())?;
        let mut assembly = layers::flatten(&store, &image, context)?;
        assembly.warnings.extend(image.concerns.into_iter().map(Warning::new));
        assembly.warnings.extend(store.take_warnings());
        let (mut tree, id) = (assembly.finish(path, context)?, Digest::of(&image.config.bytes));
        tree.set_container(ContainerImage {
            digest: image.digest.as_ref().unwrap_or(&id).as_str().into(),
            id: id.as_str().into(),
            configuration: String::from_utf8_lossy(&image.config.bytes).into(),
        });
        Ok((tree, StoredLayers { store, layers: image.layers }))
    });
    flattened.map_err(|error| error.inside(path.as_os_str().as_encoded_bytes()))
}
