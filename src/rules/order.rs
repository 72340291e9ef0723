//! All that is done to a tree after its sources are read, and the order in which it takes effect.

use super::manifest::disk::Given;
use super::manifest::template::Placeholders;
use super::{Chmod, Chown, DeviceTable, FileContexts, Manifest, added, container_config};
use crate::document::Line;
use crate::source::pattern::spans_directories;
use crate::{Error, Options, Pattern, Result, Size, Source, SourceOptions, Tree};
use std::path::PathBuf;

/// What a [`Job`](crate::Job) does to its tree. The fields take effect in the order in which they
/// stand here.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Rules {
    /// Files of the host to copy in, as by [`Tree::copy_from_host`].
    pub add: Vec<Addition>,
    /// The owner of what those bring. A directory that was there keeps its own.
    pub chown: Option<Chown>,
    /// Their mode, likewise.
    pub chmod: Option<Chmod>,
    /// Paths to remove, as by [`Tree::remove_matching`].
    pub remove: Vec<Pattern>,
    /// The path of a JSON file that gets the configuration of [`Tree::container`], with its user
    /// resolved by the tree's `/etc/passwd` and `/etc/group`.
    pub container_config: Option<Vec<u8>>,
    /// A manifest that is a profile: its options come before those of the other manifests.
    pub profile: Option<Manifest>,
    /// Tables of devices, owners and modes.
    pub device_tables: Vec<DeviceTable>,
    /// SELinux labels. What a manifest adds is labelled too, unless the manifest labels it.
    pub file_contexts: Option<FileContexts>,
    /// Manifests, whose options override the profile's and each other's.
    pub manifests: Vec<Manifest>,
}

/// A file or directory of the host, and where it goes in the image.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Addition {
    /// The path on the host.
    pub path: PathBuf,
    /// The path in the image.
    pub destination: Vec<u8>,
}

impl Rules {
    /// Applies the rules, with the filters that were used for the sources.
    ///
    /// # Errors
    /// Those of each rule. The tree may then have been changed in part.
    pub fn apply(&self, tree: &mut Tree, options: &SourceOptions) -> Result<()> {
        self.all_manifests().try_for_each(Manifest::refuse_disk)?;
        self.apply_with(tree, options, &Placeholders::default())
    }

    pub(crate) fn apply_with(
        &self,
        tree: &mut Tree,
        options: &SourceOptions,
        placeholders: &Placeholders,
    ) -> Result<()> {
        let copies = self.add.iter().map(|it| (&*it.path, &*it.destination));
        let added = tree.copy_all(copies, options)?;
        added::set_attributes(tree, &added, (self.chown.as_ref(), self.chmod.as_ref()))?;
        tree.remove_all_matching(&self.remove)?;
        self.container_config.iter().try_for_each(|path| container_config::write(tree, path))?;
        self.profile.iter().try_for_each(|profile| profile.apply_with(tree, placeholders))?;
        self.device_tables.iter().try_for_each(|table| table.apply(tree))?;
        let manifests = |tree: &mut Tree| {
            self.manifests.iter().try_for_each(|m| m.apply_with(tree, placeholders))
        };
        match &self.file_contexts {
            Some(contexts) => contexts.apply_around(tree, manifests),
            None => manifests(tree),
        }
    }

    /// Whether there is nothing to do, but for what a manifest says of partitions.
    pub(crate) fn is_empty(&self) -> bool {
        (self.add.is_empty() && self.remove.is_empty() && self.device_tables.is_empty())
            && self.file_contexts.is_none()
            && self.container_config.is_none()
            && !self.all_manifests().any(Manifest::has_own_changes)
    }

    /// Whether any rule may look into many directories, and not only along one path.
    pub(crate) fn search_the_tree(&self) -> bool {
        self.file_contexts.is_some()
            || self.remove.iter().any(|it| !it.is_rooted() || spans_directories(it.as_str()))
            || self.all_manifests().any(Manifest::searches_the_tree)
    }

    pub(crate) fn all_manifests(&self) -> impl Iterator<Item = &Manifest> {
        self.profile.iter().chain(&self.manifests)
    }

    /// The one manifest that describes a disk, if there is one.
    pub(crate) fn disk_manifest(&self) -> Result<Option<&Manifest>> {
        let mut found = self.all_manifests().filter(|manifest| manifest.describes_disk());
        let message = "an earlier manifest describes a disk too; keep the disk in one of them";
        match (found.next(), found.next().and_then(Manifest::disk)) {
            (_, Some(second)) => Err(second.line.error(Error::syntax(message))),
            (first, None) => Ok(first),
        }
    }

    /// The sources that the partitions of a disk have for themselves.
    pub(crate) fn sources(&self) -> impl Iterator<Item = &Source> {
        self.all_manifests().filter_map(Manifest::disk).flat_map(|disk| disk.sources())
    }

    /// The keys of every `[filesystem]` table.
    pub(crate) fn keys(&self) -> Result<Vec<(String, Line)>> {
        Ok(self.all_manifests().map(Manifest::keys).collect::<Result<Vec<_>>>()?.concat())
    }

    /// The rule files, and the files that they name.
    pub(crate) fn inputs(&self) -> impl Iterator<Item = PathBuf> {
        let added = self.add.iter().map(|addition| addition.path.clone());
        (added.chain(self.device_tables.iter().map(|table| table.document.path().into())))
            .chain(self.file_contexts.iter().flat_map(|contexts| contexts.inputs.clone()))
            .chain(self.all_manifests().flat_map(Manifest::inputs))
    }

    /// The options that the manifests give. They start from the profile if there is one, and
    /// otherwise from the last profile that a manifest names, or else from those of a base image.
    /// `last` is one more manifest, that of a partition.
    pub(crate) fn options(
        &self,
        mut profile: Option<Options>,
        base: Option<Options>,
        last: Option<&Manifest>,
    ) -> Result<Options> {
        let mut manifests = self.manifests.iter().chain(last);
        if let Some(file) = &self.profile {
            file.configure(profile.get_or_insert_default())?;
        }
        for manifest in manifests.clone().rev() {
            if profile.is_none() {
                profile = manifest.base()?;
            }
        }
        let mut options = match (profile, base) {
            (Some(profile), Some(base)) => under_profile(profile, base),
            (profile, base) => profile.or(base).unwrap_or_default(),
        };
        manifests.try_for_each(|manifest| manifest.amend(&mut options))?;
        Ok(options)
    }
}

impl Manifest {
    /// Adds the sources of one of its partitions to a tree, and applies that partition's rules.
    pub(crate) fn fill_partition(
        &self,
        index: usize,
        tree: &mut Tree,
        how: &SourceOptions,
        placeholders: &Placeholders,
    ) -> Result<()> {
        let Some(files) = self.disk().and_then(|disk| disk.partitions[index].files()) else {
            return Ok(());
        };
        for source in &files.sources {
            read(source, |source| tree.add_sources(std::slice::from_ref(source), how))?;
        }
        let tables = files.device_tables.iter().map(|it| read(it, |path| DeviceTable::read(path)));
        let policies =
            files.file_contexts.iter().map(|it| read(it, |path| FileContexts::read(path)));
        let policies = policies.collect::<Result<Vec<_>>>()?;
        let rules = Rules {
            device_tables: tables.collect::<Result<_>>()?,
            file_contexts: policies.into_iter().reduce(FileContexts::followed_by),
            manifests: vec![self.of_partition(index)],
            ..Rules::default()
        };
        rules.apply_with(tree, how, placeholders)
    }
}

/// Gives an error its line, unless the work was only cancelled.
fn read<T, U>((given, line): &Given<T>, work: impl FnOnce(&T) -> Result<U>) -> Result<U> {
    work(given).map_err(|error| match error {
        Error::Cancelled | Error::Line { .. } => error,
        _ => line.error(error),
    })
}

/// A profile says nothing of the label or the UUID, and seldom of the size, so the base gives those.
fn under_profile(mut profile: Options, base: Options) -> Options {
    if profile.size == Size::Auto {
        profile.size = base.size;
    }
    if profile.label.is_empty() {
        profile.label = base.label;
    }
    let is_chosen = profile.random_uuid || profile.uuid_covers_content;
    profile.uuid = profile.uuid.or(base.uuid.filter(|_| !is_chosen));
    profile
}
