//! Chooses an image from an OCI layout, by its JSON documents.

use super::store::AnyDigest;
use super::{Config, Digest, Image, Layer, Platform, Store, reference};
use crate::diag::warning::ArchiveConcern;
use crate::util::Json;
use crate::{ArchiveProblem, Result};
use serde::Deserialize;
use std::collections::{BTreeSet, HashMap, HashSet};

pub(crate) const INDEX: &str = "index.json";
/// The most indexes and manifests that one tag may lead to.
const MAX_DOCUMENTS: usize = 4096;

/// A manifest that describes an image. One that cannot be read counts too, since it might.
struct Candidate {
    /// The index of the entry in `index.json` that leads to the manifest.
    entry: usize,
    digest: Digest,
    /// The platform that its descriptor gives, or else that of an index above it.
    platform: Option<Platform>,
}

/// Chooses the image that has this name or tag and suits this platform.
pub(super) fn choose(
    store: &Store,
    tag: Option<&str>,
    platform: Option<&Platform>,
) -> Result<Image> {
    let index: Document = store.json(INDEX, None)?;
    let entries = index.manifests.unwrap_or_default();
    let names = || entries.iter().filter_map(Descriptor::name).map(String::from).collect();
    let named = named(&entries, tag);
    if named.is_empty() {
        return Err(reference::wrong_tag(tag, names()));
    }
    let mut search = Search::new(store);
    for &entry in &named {
        search.visit(entry, &entries[entry])?;
    }
    let Search { mut found, foreign, .. } = search;
    if found.is_empty() {
        return Err(match foreign.is_empty() {
            true => ArchiveProblem::Missing,
            false => ArchiveProblem::NoImage(Vec::from_iter(foreign).join(", ")),
        }
        .into());
    }
    // Only entries that lead to images are compared, so a signature with a tag of its own does not
    // make the choice ambiguous.
    let differ = |pair: &[Candidate]| {
        let [a, b] = [0, 1].map(|n| &entries[pair[n].entry]);
        a.name() != b.name() && a.digest != b.digest
    };
    if found.windows(2).any(differ) {
        let names = found.iter().filter_map(|candidate| entries[candidate.entry].name());
        return Err(reference::wrong_tag(None, names.map(String::from).collect()));
    }
    // A layout may list platforms whose manifests were never copied into it.
    let is_there = |candidate: &Candidate| store.open(&candidate.digest.blob_name()).is_ok();
    if platform.is_none() && found.iter().any(is_there) {
        found.retain(|candidate| candidate.platform.is_none() || is_there(candidate));
    }
    // Entries of `index.json` that have no name may be unrelated images, and not one image for
    // several platforms.
    let first = &found[0];
    let is_one_image = entries[first.entry].name().is_some()
        || found.iter().all(|candidate| candidate.entry == first.entry);
    let is_one_manifest = found.iter().all(|candidate| candidate.digest == first.digest);

    let mut images = Vec::new();
    for Candidate { digest, platform, .. } in found {
        let platform =
            platform.map_or_else(|| image(store, &digest).map(|i| i.config.platform), Ok);
        images.push((platform?, digest));
    }
    let is_one_platform = images.iter().all(|(platform, _)| platform.is_same(&images[0].0));
    if platform.is_none() && (is_one_manifest || is_one_image && is_one_platform) {
        images.truncate(1);
    }
    image(store, &Platform::choose(platform, images)?.swap_remove(0))
}

/// The indexes of the entries that `tag` names, or of all entries if there is no tag. An exact tag
/// is preferred, then a full name, and then the part of a name after its colon.
fn named(entries: &[Descriptor], tag: Option<&str>) -> Vec<usize> {
    let Some(tag) = tag else { return (0..entries.len()).collect() };
    let ways: [&dyn Fn(&Descriptor) -> bool; 3] = [
        &|entry| entry.tag() == Some(tag),
        &|entry| entry.name().is_some_and(|name| reference::is_same(tag, name)),
        &|entry| entry.name().is_some_and(|name| reference::is_tag_of(tag, name)),
    ];
    let matches = ways.iter().map(|way| (0..entries.len()).filter(|&n| way(&entries[n])).collect());
    matches.into_iter().find(|indexes: &Vec<_>| !indexes.is_empty()).unwrap_or_default()
}

/// Walks nested indexes depth first, so that manifests are found in the order of the layout.
struct Search<'a> {
    store: &'a Store,
    found: Vec<Candidate>,
    /// The kinds of artifact that were skipped. The error names them if no image is found.
    foreign: BTreeSet<String>,
    /// The platforms under which each document has been met.
    seen: HashMap<Digest, HashSet<Option<Platform>>>,
    /// How many descriptors have been queued.
    queued: usize,
}

impl<'a> Search<'a> {
    fn new(store: &'a Store) -> Self {
        Self { store, found: Vec::new(), foreign: BTreeSet::new(), seen: HashMap::new(), queued: 0 }
    }

    /// Finds the manifests that `top` leads to. It is the entry of `index.json` at index `entry`.
    fn visit(&mut self, entry: usize, top: &Descriptor) -> Result<()> {
        let mut pending = Vec::from_iter(self.admit(top, None)?);
        while let Some((digest, platform)) = pending.pop() {
            // What is missing or damaged is an error only if it is chosen.
            let document = self.store.json::<Document>(&digest.blob_name(), Some(&digest)).ok();
            if let Some(kind) = document.as_ref().and_then(Document::foreign_kind) {
                self.pass_over(kind.into());
            } else if let Some(children) = document.and_then(|document| document.manifests) {
                let first = pending.len();
                for child in &children {
                    pending.extend(self.admit(child, platform.as_ref())?);
                }
                pending[first..].reverse();
            } else {
                self.found.push(Candidate { entry, digest, platform });
            }
        }
        Ok(())
    }

    /// The digest and platform of the document that `descriptor` refers to. Returns `None` if it is
    /// no image, or has already been visited for that platform.
    fn admit(
        &mut self,
        descriptor: &Descriptor,
        inherited: Option<&Platform>,
    ) -> Result<Option<(Digest, Option<Platform>)>> {
        if let Some(kind) = descriptor.foreign_kind() {
            self.pass_over(kind);
            return Ok(None);
        }
        let digest = descriptor.known_digest()?;
        let platform = descriptor.platform().or(inherited).cloned();
        if !self.seen.entry(digest.clone()).or_default().insert(platform.clone()) {
            return Ok(None);
        }
        self.queued += 1;
        if self.queued > MAX_DOCUMENTS {
            return Err(ArchiveProblem::TooManyParts("manifests", MAX_DOCUMENTS).into());
        }
        Ok(Some((digest.clone(), platform)))
    }

    fn pass_over(&mut self, kind: String) {
        const MOST_NAMED: usize = 8;
        if self.foreign.len() < MOST_NAMED {
            self.foreign.insert(kind);
        }
    }
}

/// Reads a manifest and its configuration.
fn image(store: &Store, digest: &Digest) -> Result<Image> {
    let (manifest, bytes): (Document, _) =
        store.json_and_bytes(&digest.blob_name(), Some(digest))?;
    let whole: Json = serde_json::from_slice(&bytes).unwrap_or_default();
    let config = manifest.config.ok_or(ArchiveProblem::Damaged("a manifest"))?;
    let config =
        config.known_digest().and_then(|it| Config::read(store, &it.blob_name(), Some(it)))?;
    let descriptors = manifest.layers.unwrap_or_default();
    // A blob of another type is still a layer if the configuration counts it as one.
    let all_count = descriptors.len() == config.rootfs.diff_ids.as_ref().map_or(0, Vec::len);
    let (mut layers, mut concerns) = (Vec::new(), Vec::new());
    for (index, descriptor) in descriptors.iter().enumerate() {
        if descriptor.is_encrypted() {
            return Err(ArchiveProblem::NoImage("an encrypted one".into()).into());
        } else if let Some(kind) = descriptor.foreign_layer().filter(|_| !all_count) {
            concerns.push(ArchiveConcern::UnknownLayer { media_type: kind.into() });
        } else {
            let digest = descriptor.known_digest()?;
            let stored = whole.get("layers").items().get(index);
            let annotations = stored.map(|it| it.get("annotations").clone()).unwrap_or_default();
            layers.push(Layer {
                name: digest.blob_name(),
                digest: Some(digest.clone()),
                annotations,
            });
        }
    }
    Ok(Image { config, digest: Some(digest.clone()), layers, concerns })
}

pub(crate) const INDEX_TYPE: &str = "application/vnd.oci.image.index.v1+json";
pub(crate) const MANIFEST_TYPE: &str = "application/vnd.oci.image.manifest.v1+json";
pub(crate) const CONFIG_TYPE: &str = "application/vnd.oci.image.config.v1+json";
const DOCUMENT_TYPES: &[&str] = &[
    INDEX_TYPE,
    MANIFEST_TYPE,
    "application/vnd.docker.distribution.manifest.list.v2+json",
    "application/vnd.docker.distribution.manifest.v2+json",
];
const CONFIG_TYPES: &[&str] = &[CONFIG_TYPE, "application/vnd.docker.container.image.v1+json"];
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
    fn foreign_kind(&self) -> Option<String> {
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
    fn foreign_layer(&self) -> Option<&str> {
        other_than(&self.media_type, &[])
            .filter(|kind| !LAYER_TYPES.iter().any(|start| kind.starts_with(start)))
    }

    fn is_encrypted(&self) -> bool {
        self.media_type.as_ref().is_some_and(|kind| kind.ends_with("+encrypted"))
    }

    fn known_digest(&self) -> Result<&Digest> {
        match &self.digest {
            AnyDigest::Known(digest) => Ok(digest),
            AnyDigest::Other(algorithm) => {
                Err(ArchiveProblem::NoImage(format!("one with a {algorithm} digest")).into())
            }
        }
    }
}

impl Document {
    /// If the document describes an artifact such as a signature or an SBOM, the artifact's media
    /// type. cosign gives its artifacts an image's configuration, so only their layers show what
    /// they are.
    fn foreign_kind(&self) -> Option<&str> {
        let layers = self.layers.as_deref().unwrap_or_default();
        let no_files = layers.iter().all(|layer| layer.foreign_layer().is_some());
        other_than(&self.artifact_type, CONFIG_TYPES)
            .or_else(|| other_than(&self.config.as_ref()?.media_type, CONFIG_TYPES))
            .or_else(|| layers.first().filter(|_| no_files)?.foreign_layer())
    }
}
