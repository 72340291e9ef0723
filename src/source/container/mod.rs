//! Container images on disk: OCI layouts, and what `docker save` writes.

mod digest;
mod docker;
mod layers;
mod oci;
mod platform;
mod store;

pub use platform::Platform;

use super::archive::{ArchiveProblem, Context, Input};
use crate::{Error, Result, Tree};
use digest::Digest;
use serde::Deserialize;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use store::Store;

/// One image, chosen from those in a store.
struct Image {
    config: Config,
    /// Lowest first.
    layers: Vec<Layer>,
}

struct Layer {
    /// Its path in the store.
    name: String,
    /// The digest of its bytes as stored, where the format records one.
    digest: Option<Digest>,
}

#[derive(Deserialize)]
struct Config {
    #[serde(flatten)]
    platform: Platform,
    rootfs: RootFs,
}

#[derive(Deserialize)]
struct RootFs {
    /// The digest of each layer once decompressed.
    diff_ids: Option<Vec<Digest>>,
}

type Choose = fn(&Store, Option<&str>, Option<&Platform>) -> Result<Image>;

pub fn read_oci(path: &Path, tag: Option<&str>, context: &Context<'_>) -> Result<Tree> {
    let store = if path.is_file() {
        Err(ArchiveProblem::OtherKind("oci-archive").into())
    } else {
        std::fs::read_dir(path).map_err(|cause| Error::read(path, cause))?;
        Ok(Store::Directory(path.into()))
    };
    read(path, store, oci::choose, tag, context)
}

pub fn read_oci_archive(path: &Path, tag: Option<&str>, context: &Context<'_>) -> Result<Tree> {
    let store = open_archive(Input::open(path)?, path, oci::INDEX, context);
    read(path, store, oci::choose, tag, context)
}

pub fn read_docker_archive(path: &Path, tag: Option<&str>, context: &Context<'_>) -> Result<Tree> {
    let store = open_archive(Input::open(path)?, path, docker::INDEX, context);
    read(path, store, docker::choose, tag, context)
}

/// Opens an archive that should list its images in the file `index`.
fn open_archive(input: Input, path: &Path, index: &str, context: &Context<'_>) -> Result<Store> {
    if path.join(oci::INDEX).is_file() {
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

fn read(
    path: &Path,
    store: Result<Store>,
    choose: Choose,
    tag: Option<&str>,
    context: &Context<'_>,
) -> Result<Tree> {
    let tree = store.and_then(|store| {
        let image = choose(&store, tag, context.options.platform.as_ref())?;
        layers::flatten(&store, &image, context)
    });
    tree.map_err(|error| error.inside(path.as_os_str().as_bytes()))
}

/// The error for a tag that picks no image, or for no tag where there are several.
fn wrong_tag(tag: Option<&str>, mut available: Vec<String>) -> Error {
    let request = match tag {
        Some(tag) => format!("no image has the tag `{}`", tag.escape_debug()),
        None => "add `:TAG` to choose an image".into(),
    };
    available.dedup();
    if available.is_empty() {
        available.push("no tags".into());
    }
    ArchiveProblem::Choice { request, available }.into()
}

/// Whether `tag` is a full name such as `docker.io/library/debian:12`, or an end of it that starts
/// after a slash or a colon. A name without a version means `latest`.
fn names(tag: &str, full: &str) -> bool {
    let is_end = |full: &str| {
        full.strip_suffix(tag).is_some_and(|rest| rest.is_empty() || rest.ends_with(['/', ':']))
    };
    is_end(full) || full.strip_suffix(":latest").is_some_and(is_end)
}
