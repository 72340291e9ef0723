//! Chooses an image from what `docker save` writes.

use super::{Config, Digest, Image, Layer, Platform, Store};
use crate::Result;
use serde::Deserialize;

pub const INDEX: &str = "manifest.json";

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Entry {
    config: String,
    repo_tags: Option<Vec<String>>,
    layers: Option<Vec<String>>,
}

impl Entry {
    fn names(&self) -> impl Iterator<Item = &String> {
        self.repo_tags.iter().flatten()
    }
}

pub fn choose(store: &Store, tag: Option<&str>, platform: Option<&Platform>) -> Result<Image> {
    let mut entries: Vec<Entry> = store.json(INDEX, None)?;
    let available = entries.iter().flat_map(Entry::names).cloned().collect();
    entries.retain(|entry| tag.is_none_or(|tag| entry.names().any(|name| super::names(tag, name))));
    if entries.is_empty() {
        return Err(super::wrong_tag(tag, available));
    } else if entries.len() > 1 && platform.is_none() {
        return Err(super::wrong_tag(None, available));
    }
    let image = |entry: Entry| {
        // The configuration is named by its digest, and lists those of the layers.
        let stem =
            entry.config.rsplit(['/', ':']).next().unwrap_or_default().trim_end_matches(".json");
        let config: Config =
            store.json(&entry.config, Digest::try_from(format!("sha256:{stem}")).ok().as_ref())?;
        let layers =
            entry.layers.into_iter().flatten().map(|name| Layer { name, digest: None }).collect();
        Ok((config.platform.clone(), Image { config, layers }))
    };
    Platform::choose(platform, entries.into_iter().map(image).collect::<Result<_>>()?)
}
