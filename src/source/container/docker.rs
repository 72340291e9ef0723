//! Chooses an image from what `docker save` writes.

use super::{Config, Digest, Image, Layer, Platform, Store, reference};
use crate::Result;
use crate::util::Json;
use serde::Deserialize;
use std::collections::HashMap;

pub(crate) const INDEX: &str = "manifest.json";

/// One image in `manifest.json`. `config` and `layers` are paths in the archive.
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

    /// Reads the image's configuration. If its file is named after a digest, that digest is
    /// checked.
    fn config(&self, store: &Store) -> Result<Config> {
        let name = self.config.rsplit(['/', ':']).next().unwrap_or_default();
        let digest = Digest::try_from(format!("sha256:{}", name.trim_end_matches(".json")));
        Config::read(store, &self.config, digest.ok().as_ref())
    }
}

/// Chooses the image that has this name or tag and suits this platform.
pub(super) fn choose(
    store: &Store,
    tag: Option<&str>,
    platform: Option<&Platform>,
) -> Result<Image> {
    let entries: Vec<Entry> = store.json(INDEX, None)?;
    let wrong_tag = |tag| reference::wrong_tag(tag, available(&entries));
    let (named, is_exact) = named(&entries, tag);
    if named.is_empty() {
        return Err(wrong_tag(tag));
    }
    let chosen = if platform.is_some() { for_platform(store, named, platform)? } else { named };
    // If several images have exactly the name that was asked for, the first is taken.
    if chosen.len() > 1 && !is_exact {
        return Err(wrong_tag(None));
    }
    let layer = |name: &String| Layer { name: name.clone(), digest: None, annotations: Json::Null };
    let layers = chosen[0].layers.iter().flatten().map(layer).collect();
    Ok(Image { config: chosen[0].config(store)?, digest: None, layers, concerns: Vec::new() })
}

/// The entries that `tag` names, or all of them if there is no tag. The flag is true if `tag`
/// matched a whole name or an index, and not just the part after the colon.
fn named<'a>(entries: &'a [Entry], tag: Option<&str>) -> (Vec<&'a Entry>, bool) {
    let Some(tag) = tag else { return (entries.iter().collect(), false) };
    if let Some(Ok(index)) = tag.strip_prefix('@').map(str::parse::<usize>) {
        return (entries.get(index).into_iter().collect(), true);
    }
    let by = |matches: fn(&str, &str) -> bool| -> Vec<_> {
        entries.iter().filter(|entry| entry.names().any(|name| matches(tag, name))).collect()
    };
    match by(reference::is_same) {
        none if none.is_empty() => (by(reference::is_tag_of), false),
        exact => (exact, true),
    }
}

/// Those of `entries` that suit the `wanted` platform best.
fn for_platform<'a>(
    store: &Store,
    entries: Vec<&'a Entry>,
    wanted: Option<&Platform>,
) -> Result<Vec<&'a Entry>> {
    let (mut platforms, mut images) = (HashMap::new(), Vec::new());
    for entry in entries {
        if !platforms.contains_key(&entry.config) {
            platforms.insert(&entry.config, entry.config(store)?.platform);
        }
        images.push((platforms[&entry.config].clone(), entry));
    }
    Platform::choose(wanted, images)
}

/// The names to offer in an error. An image without a name goes by its index, as in `@0`.
fn available(entries: &[Entry]) -> Vec<String> {
    let names = |(index, entry): (usize, &Entry)| match entry.names().next() {
        Some(_) => entry.names().cloned().collect(),
        None => vec![format!("@{index}")],
    };
    entries.iter().enumerate().flat_map(names).collect()
}
