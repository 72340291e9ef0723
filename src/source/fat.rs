//! Reads a FAT volume as a source.

use super::SourceOptions;
use super::filter::Filter;
use crate::diag::warning::Warnings;
use crate::{FatImage, Result, SourceConcern, Tree, Warning};
use rayon::prelude::*;

/// The files of a volume, with their holes, and the warnings about it.
pub(super) fn read(image: &FatImage, options: &SourceOptions) -> Result<(Tree, Warnings)> {
    let filter = Filter::new(options)?;
    let (mut tree, _) = image.volume().tree_at(b"/", |path, entry| {
        options.count(1).map(|()| !filter.excludes(path, || entry.is_directory()))
    })?;
    let examined: Vec<_> = tree.all_content().into_par_iter().map(|it| it.examine()).collect();
    examined.into_iter().collect::<Result<()>>()?;
    let mut warnings = Warnings::default();
    warnings.extend(image.covered().disk.had_trailer.then(|| Warning::new(SourceConcern::Trailer)));
    Ok((tree, warnings))
}

impl Tree {
    /// Reads the names and times of a FAT volume. Content stays in the volume, which must not change
    /// until the new image is written.
    ///
    /// Root owns everything. Directories have mode 755, and files 644, or 444 if they are read-only.
    /// Times are taken for UTC, and short names for code page 437.
    ///
    /// # Errors
    /// Damage is an error that names the path, unless that path is excluded.
    pub fn from_fat(image: &FatImage, options: &SourceOptions) -> Result<Self> {
        let (mut tree, warnings) = read(image, options)?;
        warnings.into_iter().for_each(|warning| tree.warn(warning));
        Ok(tree.owned_by(options.owner))
    }
}
