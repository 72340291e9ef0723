//! Chooses an image from an OCI layout.

use super::descriptor::{Descriptor, Document};
use super::{Config, Digest, Image, Layer, Platform, Store, reference};
use crate::diag::warning::ArchiveConcern;
use crate::{ArchiveProblem, Result};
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
pub(crate) fn choose(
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
fn image(store: &Store, manifest: &Digest) -> Result<Image> {
    let manifest: Document = store.json(&manifest.blob_name(), Some(manifest))?;
    let config: Config =
        manifest.config.ok_or(ArchiveProblem::Damaged("a manifest"))?.read(store)?;
    let descriptors = manifest.layers.unwrap_or_default();
    // A blob of another type is still a layer if the configuration counts it as one.
    let all_count = descriptors.len() == config.rootfs.diff_ids.as_ref().map_or(0, Vec::len);
    let (mut layers, mut concerns) = (Vec::new(), Vec::new());
    for descriptor in &descriptors {
        if descriptor.is_encrypted() {
            return Err(ArchiveProblem::NoImage("an encrypted one".into()).into());
        } else if let Some(kind) = descriptor.foreign_layer().filter(|_| !all_count) {
            concerns.push(ArchiveConcern::UnknownLayer { media_type: kind.into() });
        } else {
            let digest = descriptor.known_digest()?;
            layers.push(Layer { name: digest.blob_name(), digest: Some(digest.clone()) });
        }
    }
    Ok(Image { config, layers, concerns })
}
