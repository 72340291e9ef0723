//! Plans a volume: `inventory` lists the files and names them, `sizing` chooses the geometry, and
//! then each directory and file gets one run of clusters.

pub(super) mod inventory;
pub(super) mod names;
pub(super) mod settings;
mod sizing;
#[cfg(test)]
mod tests;

use super::format::{FIRST_CLUSTER, Geometry, Width};
use crate::diag::warning::Warnings;
use crate::util::{derived, fit, padded};
use crate::{FatSummary, Result, Tree, Uuid, Warning};
use inventory::{Inventory, Item};
use settings::Settings;
use sha2::{Digest, Sha256};
use zerocopy::IntoBytes;

/// A FAT volume in which everything has its place.
pub(crate) struct Layout<'t> {
    pub(super) geometry: Geometry,
    /// The root comes first.
    pub(super) items: Vec<Item<'t>>,
    /// The indices of the items that have clusters, in the order of those. There are no gaps.
    pub(super) chains: Vec<u32>,
    pub(super) label: Option<[u8; 11]>,
    summary: FatSummary,
    identity: Uuid,
    warnings: Warnings,
}

/// Plans a volume that holds a tree. It reads no file, unless the serial number covers their content.
pub(crate) fn plan<'t>(tree: &'t Tree, settings: &Settings) -> Result<Layout<'t>> {
    settings.check()?;
    let Inventory { mut items, warnings } = Inventory::of(tree, settings)?;
    let (size_bytes, geometry) = sizing::choose(settings, &items)?;

    // Directories come first, so that a walk of the volume reads one region.
    let first = u32::from(geometry.width != Width::Fat32);
    let mut chains: Vec<u32> = (first..fit(items.len())).collect();
    chains.retain(|&index| items[index as usize].len() > 0);
    chains.sort_by_key(|&index| !items[index as usize].is_directory());
    let mut next = FIRST_CLUSTER;
    for &index in &chains {
        let item = &mut items[index as usize];
        item.cluster = next;
        next += fit::<u32, _>(item.len().div_ceil(geometry.cluster_size()));
    }

    let identity = identity(tree, settings, &geometry, &items)?;
    let derived = u32::from_be_bytes(padded(&identity.as_bytes()[..4]));
    let figures = FatSummary::of(&geometry, geometry.clusters() - (next - FIRST_CLUSTER));
    let summary = FatSummary {
        size_bytes,
        used_bytes: size_bytes - figures.available_bytes,
        label: settings.label.clone(),
        // blkid shows no UUID for a serial number of 0.
        serial: settings.serial.unwrap_or(derived.max(1)),
        ..figures
    };
    Ok(Layout {
        geometry,
        items,
        chains,
        label: settings.padded_label(),
        summary,
        identity,
        warnings,
    })
}

/// A digest of all that the volume stores, but for the bytes of its files unless the settings ask
/// for those. `docs/reproducibility.md` gives the rule.
fn identity(
    tree: &Tree,
    settings: &Settings,
    geometry: &Geometry,
    items: &[Item<'_>],
) -> Result<Uuid> {
    let mut digest = Sha256::new();
    let mut record = |numbers: &[u64], text: &str| {
        numbers.iter().for_each(|number| digest.update(number.to_le_bytes()));
        digest.update((text.len() as u64).to_le_bytes());
        digest.update(text);
    };
    let Geometry { width, sector_size, sectors_per_cluster, sectors, .. } = *geometry;
    let shape = [width.bits().into(), sector_size, sectors_per_cluster, sectors];
    record(&shape.map(u64::from), &settings.label);
    for item in items {
        let time = u64::from_le_bytes(padded(item.time.as_bytes()));
        record(&[item.parent.into(), item.is_directory().into(), item.len(), time], item.name);
    }
    let extra = match settings.serial {
        Some(serial) => serial.to_le_bytes().to_vec(),
        None if settings.covers_content => tree.content_digest()?.to_vec(),
        None => Vec::new(),
    };
    Ok(derived::uuid(&[b"ext4img fat", &digest.finalize(), &extra]))
}

impl Layout<'_> {
    pub(crate) fn summary(&self) -> &FatSummary {
        &self.summary
    }

    /// What the identifiers around the volume derive from, as they do from the UUID of an ext
    /// filesystem. A derived serial number is its first four bytes.
    pub(crate) fn identity(&self) -> Uuid {
        self.identity
    }

    /// Gives it another identity, and a serial number from that. The number has no letters, so it is
    /// spelt the same in lower case as in the capitals that blkid uses.
    pub(crate) fn set_identity(&mut self, identity: Uuid) {
        let number = identity.as_u128() % 99_999_999 + 1;
        let digit = |place: u32| fit::<u32, _>(number / 10u128.pow(place) % 10) << (4 * place);
        (self.identity, self.summary.serial) = (identity, (0..8).map(digit).sum());
    }

    /// The tree's warnings, and those about what FAT has no place for.
    pub(crate) fn warnings(&self) -> Vec<Warning> {
        self.warnings.iter().cloned().collect()
    }

    /// The first cluster that is free. All later ones are free too.
    pub(super) fn next_free(&self) -> u32 {
        FIRST_CLUSTER + self.summary.clusters - self.summary.free_clusters
    }
}
