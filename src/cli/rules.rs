//! The rule files of a command line, and the order in which they take effect.

use super::base::under_profile;
use super::content::ContentArgs;
use crate::{Base, DeviceTable, FileContexts, Manifest, Options, Result, Tree};
use std::path::PathBuf;

pub(crate) struct Rules {
    profile: Option<Manifest>,
    device_tables: Vec<DeviceTable>,
    file_contexts: Option<FileContexts>,
    manifests: Vec<Manifest>,
}

impl Rules {
    pub(crate) fn read(profile: Option<Manifest>, args: &ContentArgs) -> Result<Self> {
        let device_tables =
            args.device_table.iter().map(DeviceTable::read).collect::<Result<_>>()?;
        let policies: Vec<_> =
            args.file_contexts.iter().map(FileContexts::read).collect::<Result<_>>()?;
        let file_contexts = policies.into_iter().reduce(FileContexts::followed_by);
        let manifests = args.manifest.iter().map(Manifest::read).collect::<Result<_>>()?;
        Ok(Self { profile, device_tables, file_contexts, manifests })
    }

    /// The profile, the manifests, and the files that they name.
    pub(crate) fn manifest_inputs(&self) -> impl Iterator<Item = PathBuf> {
        self.profile.iter().chain(&self.manifests).flat_map(Manifest::inputs)
    }

    /// The options that the manifests give. They start from `--profile` if it was given, and
    /// otherwise from the last profile that a manifest names, or else from the base image.
    pub(crate) fn options(
        &self,
        built_in: Option<Options>,
        image: Option<&Base>,
    ) -> Result<Options> {
        let mut base = built_in;
        if let Some(file) = &self.profile {
            file.configure(base.insert(Options::default()))?;
        }
        for manifest in self.manifests.iter().rev() {
            if base.is_none() {
                base = manifest.base()?;
            }
        }
        let mut options = match (base, image.map(Base::options)) {
            (Some(profile), Some(image)) => under_profile(profile, image),
            (profile, image) => profile.or(image).unwrap_or_default(),
        };
        self.manifests.iter().try_for_each(|manifest| manifest.amend(&mut options))?;
        Ok(options)
    }

    pub(crate) fn apply(&self, tree: &mut Tree) -> Result<()> {
        self.profile.iter().try_for_each(|profile| profile.apply(tree))?;
        self.device_tables.iter().try_for_each(|table| table.apply(tree))?;
        let manifests = |tree: &mut Tree| self.manifests.iter().try_for_each(|m| m.apply(tree));
        match &self.file_contexts {
            Some(contexts) => contexts.apply_around(tree, manifests),
            None => manifests(tree),
        }
    }
}
