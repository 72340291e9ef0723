//! Puts the wrappers that the options ask for around a layout's image.

use super::refusals;
use crate::ext::format::dm_verity;
use crate::output::resolve_output;
use crate::wrap::{self, Seal, Shared};
use crate::{Artifact, Layout, OptionConcern, Result, TreePlace, Warning, WriteOptions};
use std::path::{Path, PathBuf};
use std::sync::Arc;

impl Layout<'_> {
    /// What writing with these options would give, but for the root hash and the partition UUIDs
    /// that are made of it. Nothing is read or written.
    ///
    /// # Errors
    /// The hash tree, the GPT and the format must suit each other and the layout.
    pub fn artifact(&self, options: &WriteOptions) -> Result<Artifact> {
        let (summary, label) = (self.summary(), &self.superblock.label);
        refusals::check_wrappers(options, summary.features, self.external_journal().is_some())?;
        refusals::check_disk_size(options, summary.size_bytes)?;
        let label = String::from_utf8_lossy(label.split(|&byte| byte == 0).next().unwrap_or(&[]));
        let artifact = wrap::artifact(options, summary.size_bytes, summary.uuid, &label);
        wrap::check_size(options.format, artifact.size_bytes)?;
        Ok(artifact)
    }

    /// [`Layout::warnings`], and those about what lies around the filesystem.
    pub fn warnings_for(&self, artifact: &Artifact) -> Vec<Warning> {
        let block_size = self.summary().block_size;
        let is_unmountable =
            artifact.dm_verity.is_some() && u64::from(block_size) < dm_verity::BLOCK;
        let own =
            is_unmountable.then(|| Warning::new(OptionConcern::SmallerThanVerity(block_size)));
        self.warnings().into_iter().chain(own).collect()
    }
}

/// The disk that `artifact` describes, and its seal.
pub(crate) fn wrapped<'a>(
    filesystem: Shared<'a>,
    artifact: &Artifact,
    scratch: Option<&Path>,
) -> Result<(Shared<'a>, Option<Arc<Seal<'a>>>)> {
    let seal = |tree| Seal::new(filesystem.clone(), tree, scratch);
    let seal = artifact.dm_verity.as_ref().map(seal).transpose()?;
    let mut image = seal.as_ref().map_or(filesystem, Seal::sealed);
    if !artifact.partitions.is_empty() {
        image = Arc::new(wrap::partitioned(artifact, image, seal.as_ref()));
    }
    Ok((image, seal))
}

/// Fills in what is known only once the image has been hashed.
pub(crate) fn with_root_hash(mut artifact: Artifact, seal: Option<&Seal<'_>>) -> Result<Artifact> {
    if let (Some(tree), Some(seal)) = (&mut artifact.dm_verity, seal) {
        let root_hash = seal.root_hash()?;
        if let TreePlace::Partition(_) = tree.place {
            let partitions = artifact.partitions.iter_mut().zip(wrap::halves_of(&root_hash));
            partitions.for_each(|(partition, guid)| partition.uuid = Some(guid));
        }
        tree.root_hash = Some(root_hash.into());
    }
    Ok(artifact)
}

/// Where temporary files go: where the options say, or else beside the output file.
pub(crate) fn scratch_directory(options: &WriteOptions, file: Option<&Path>) -> Option<PathBuf> {
    let beside = || Some(resolve_output(file?).ok()?.parent()?.into());
    options.scratch_directory.clone().or_else(beside)
}
