//! Chooses an image from an OCI layout.

use super::{Config, Digest, Image, Layer, Platform, Store};
use crate::Result;
use crate::source::ArchiveProblem;
use serde::Deserialize;
use std::collections::{BTreeMap, HashSet};

pub const INDEX: &str = "index.json";
/// The most indexes and manifests that one tag may lead to.
const MAX_DOCUMENTS: usize = 4096;
const TAG: &str = "org.opencontainers.image.ref.name";
const FULL_NAME: &str = "io.containerd.image.name";

#[derive(Deserialize)]
struct Descriptor {
    digest: Digest,
    platform: Option<Platform>,
    annotations: Option<BTreeMap<String, String>>,
}

/// An index, which lists manifests, or a manifest, which has a configuration and layers.
#[derive(Deserialize)]
struct Document {
    manifests: Option<Vec<Descriptor>>,
    config: Option<Descriptor>,
    layers: Option<Vec<Descriptor>>,
}

impl Descriptor {
    fn annotation(&self, key: &str) -> Option<&str> {
        self.annotations.as_ref()?.get(key).map(String::as_str)
    }

    fn name(&self) -> Option<&str> {
        self.annotation(FULL_NAME).or(self.annotation(TAG))
    }

    fn read<T: serde::de::DeserializeOwned>(&self, store: &Store) -> Result<T> {
        store.json(&self.digest.blob_name(), Some(&self.digest))
    }
}

pub fn choose(store: &Store, tag: Option<&str>, platform: Option<&Platform>) -> Result<Image> {
    let index: Document = store.json(INDEX, None)?;
    let mut pending = tagged(index.manifests.unwrap_or_default(), tag)?;
    let (mut images, mut seen) = (Vec::new(), HashSet::new());
    pending.reverse();
    while let Some(descriptor) = pending.pop() {
        if descriptor.platform.as_ref().is_some_and(Platform::is_unknown)
            || !seen.insert(descriptor.digest.clone())
        {
            continue;
        } else if seen.len() > MAX_DOCUMENTS {
            return Err(
                ArchiveProblem::Damaged("the index, which leads to over 4096 documents,").into()
            );
        }
        match &descriptor.platform {
            // A layout may list platforms whose manifests were never copied into it.
            Some(platform) => images.push((platform.clone(), descriptor)),
            None => match descriptor.read(store)? {
                Document { manifests: Some(more), .. } => pending.extend(more.into_iter().rev()),
                manifest => images.push((image(store, manifest)?.config.platform, descriptor)),
            },
        }
    }
    let is_there =
        |(_, manifest): &(_, Descriptor)| store.open(&manifest.digest.blob_name()).is_ok();
    if platform.is_none() && images.iter().any(is_there) {
        images.retain(is_there);
    }
    image(store, Platform::choose(platform, images)?.read(store)?)
}

/// The entries that `tag` names, or all if they name one image only.
fn tagged(mut entries: Vec<Descriptor>, tag: Option<&str>) -> Result<Vec<Descriptor>> {
    let available = entries.iter().filter_map(Descriptor::name).map(String::from).collect();
    if let Some(tag) = tag {
        let exact = entries.iter().any(|entry| entry.annotation(TAG) == Some(tag));
        entries.retain(|entry| match exact {
            true => entry.annotation(TAG) == Some(tag),
            false => entry.name().is_some_and(|name| super::names(tag, name)),
        });
    }
    let same =
        |pair: &[Descriptor]| pair[0].name() == pair[1].name() || pair[0].digest == pair[1].digest;
    match entries.windows(2).all(same) {
        _ if entries.is_empty() => Err(super::wrong_tag(tag, available)),
        true => Ok(entries),
        false => Err(super::wrong_tag(None, available)),
    }
}

fn image(store: &Store, manifest: Document) -> Result<Image> {
    let config: Config =
        manifest.config.ok_or(ArchiveProblem::Damaged("a manifest"))?.read(store)?;
    let layer =
        |layer: Descriptor| Layer { name: layer.digest.blob_name(), digest: Some(layer.digest) };
    Ok(Image { config, layers: manifest.layers.into_iter().flatten().map(layer).collect() })
}
