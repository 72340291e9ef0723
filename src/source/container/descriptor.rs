//! The JSON documents of an OCI layout, and how to tell an image from the signatures, attestations
//! and other artifacts that are stored beside it.

use super::store::AnyDigest;
use super::{Digest, Platform, Store};
use crate::{ArchiveProblem, Result};
use serde::Deserialize;
use serde::de::DeserializeOwned;

const DOCUMENT_TYPES: &[&str] = &[
    "application/vnd.oci.image.index.v1+json",
    "application/vnd.oci.image.manifest.v1+json",
    "application/vnd.docker.distribution.manifest.list.v2+json",
    "application/vnd.docker.distribution.manifest.v2+json",
];
const CONFIG_TYPES: &[&str] =
    &["application/vnd.oci.image.config.v1+json", "application/vnd.docker.container.image.v1+json"];
/// The prefixes of the media types of layers. The rest of a type names the compression, which is
/// recognised from the content instead.
const LAYER_TYPES: &[&str] =
    &["application/vnd.oci.image.layer.", "application/vnd.docker.image.rootfs."];

#[derive(Default, Deserialize)]
struct Annotations {
    #[serde(rename = "org.opencontainers.image.ref.name")]
    tag: Option<String>,
    #[serde(rename = "io.containerd.image.name")]
    full_name: Option<String>,
}

/// An OCI descriptor: a reference to a blob by its digest, with what is known about the blob.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Descriptor {
    media_type: Option<String>,
    artifact_type: Option<String>,
    pub digest: AnyDigest,
    platform: Option<Platform>,
    annotations: Option<Annotations>,
}

/// An index, which lists manifests, or a manifest, which has a configuration and layers.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Document {
    artifact_type: Option<String>,
    pub manifests: Option<Vec<Descriptor>>,
    pub config: Option<Descriptor>,
    pub layers: Option<Vec<Descriptor>>,
}

/// The media type in `given`, unless it is missing, empty or one of `known`.
fn other_than<'a>(given: &'a Option<String>, known: &[&str]) -> Option<&'a str> {
    given.as_deref().filter(|given| !given.is_empty() && !known.contains(given))
}

impl Descriptor {
    pub(crate) fn tag(&self) -> Option<&str> {
        self.annotations.as_ref()?.tag.as_deref()
    }

    /// The image's full name if containerd recorded one, or else its tag.
    pub(crate) fn name(&self) -> Option<&str> {
        self.annotations.as_ref()?.full_name.as_deref().or(self.tag())
    }

    pub(crate) fn platform(&self) -> Option<&Platform> {
        self.platform.as_ref().filter(|platform| !platform.is_blank())
    }

    /// If this entry of an index shows by itself that it is no image, a description of what it is.
    pub(crate) fn foreign_kind(&self) -> Option<String> {
        let other = other_than(&self.media_type, DOCUMENT_TYPES)
            .or(other_than(&self.artifact_type, CONFIG_TYPES));
        match (other, &self.digest) {
            (Some(kind), _) => Some(kind.into()),
            (None, AnyDigest::Other(algorithm)) => {
                Some(format!("a manifest with a {algorithm} digest"))
            }
            _ => self.platform().filter(|p| p.is_unknown()).map(|_| "an attestation".into()),
        }
    }

    /// The media type of this entry in a manifest's list of layers, if it is not an archive of
    /// files.
    pub(crate) fn foreign_layer(&self) -> Option<&str> {
        other_than(&self.media_type, &[])
            .filter(|kind| !LAYER_TYPES.iter().any(|start| kind.starts_with(start)))
    }

    pub(crate) fn is_encrypted(&self) -> bool {
        self.media_type.as_ref().is_some_and(|kind| kind.ends_with("+encrypted"))
    }

    pub(crate) fn known_digest(&self) -> Result<&Digest> {
        match &self.digest {
            AnyDigest::Known(digest) => Ok(digest),
            AnyDigest::Other(algorithm) => {
                Err(ArchiveProblem::NoImage(format!("one with a {algorithm} digest")).into())
            }
        }
    }

    /// Reads the JSON document that this refers to, and checks its digest.
    pub(crate) fn read<T: DeserializeOwned>(&self, store: &Store) -> Result<T> {
        let digest = self.known_digest()?;
        store.json(&digest.blob_name(), Some(digest))
    }
}

impl Document {
    /// If the document describes an artifact such as a signature or an SBOM, the artifact's media
    /// type. cosign gives its artifacts an image's configuration, so only their layers show what
    /// they are.
    pub(crate) fn foreign_kind(&self) -> Option<&str> {
        let layers = self.layers.as_deref().unwrap_or_default();
        let no_files = layers.iter().all(|layer| layer.foreign_layer().is_some());
        other_than(&self.artifact_type, CONFIG_TYPES)
            .or_else(|| other_than(&self.config.as_ref()?.media_type, CONFIG_TYPES))
            .or_else(|| layers.first().filter(|_| no_files)?.foreign_layer())
    }
}
