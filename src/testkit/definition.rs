//! The public [`Fixture`]: a recipe that has been read, with its name and its seed.

use super::recipe::Recipe;
use super::{Mistake, catalogue, entry};
use crate::diag::error::choose;
use crate::document::Document;
use crate::{Features, Result};
use std::fmt::Debug;
use std::path::{Path, PathBuf};

/// What e2fsck and a kernel make of a fixture.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum FixtureState {
    /// There is nothing to repair.
    Clean,
    /// A journal must be replayed, or orphans released.
    NeedsRecovery,
    /// It is damaged on purpose. Do not mount it on a kernel that you care about.
    Corrupt,
}

impl FixtureState {
    /// `clean`, `needs-recovery` or `corrupt`.
    pub fn name(self) -> &'static str {
        match self {
            Self::Clean => "clean",
            Self::NeedsRecovery => "needs-recovery",
            Self::Corrupt => "corrupt",
        }
    }
}

/// The recipe for a test image: a [`Manifest`](crate::Manifest) with more keys, which choose the
/// shapes of files and directories, log transactions and do damage.
///
/// ```
/// let image = ext4img::Fixture::named("htree-2-levels")?.build()?;
/// let bytes = image.to_vec()?;
/// assert!(ext4img::read::Image::from_bytes(bytes).is_ok());
/// assert!(image.expected()?.contains("\"sha256\""));
/// # Ok::<(), ext4img::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Fixture {
    name: String,
    pub(super) document: Document,
    pub(super) recipe: Recipe,
    pub(super) seed: u64,
    is_built_in: bool,
}

impl Fixture {
    /// The highest [`Fixture::edition`].
    pub fn latest_edition() -> u32 {
        crate::util::fit(catalogue::EDITIONS.len())
    }

    /// Every built-in fixture. A release may add some; see [`Fixture::edition`].
    pub fn catalogue() -> impl Iterator<Item = Self> {
        Self::names().map(|name| Self::named(name).expect("built-in recipes are valid"))
    }

    pub(crate) fn names() -> impl Iterator<Item = &'static str> {
        catalogue::recipes().map(|(name, _)| name)
    }

    /// A built-in fixture.
    ///
    /// # Errors
    /// There must be one with this name.
    pub fn named(name: &str) -> Result<Self> {
        let text = choose("fixture", name, catalogue::recipes())?;
        Ok(Self { is_built_in: true, ..Self::parse(name, text)? })
    }

    /// Reads a recipe from a file.
    ///
    /// # Errors
    /// A mistake is reported with its line.
    pub fn read(path: impl AsRef<Path>) -> Result<Self> {
        Self::new(Document::read(path.as_ref())?)
    }

    /// Reads a recipe as if it were the file at `path`.
    ///
    /// # Errors
    /// A mistake is reported with its line.
    pub fn parse(path: impl AsRef<Path>, text: impl Into<String>) -> Result<Self> {
        Self::new(Document::new(path.as_ref(), text.into()))
    }

    fn new(document: Document) -> Result<Self> {
        let name = document.path().file_stem().unwrap_or_default().to_string_lossy().into_owned();
        Ok(Self { name, recipe: Recipe::parse(&document)?, document, seed: 0, is_built_in: false })
    }

    /// Sets the seed for generated content, shuffled extents and the random tree.
    #[must_use]
    pub fn with_seed(self, seed: u64) -> Self {
        Self { seed, ..self }
    }

    /// The recipe's own file, and the files of the host that its entries take content from.
    pub(crate) fn inputs(&self) -> impl Iterator<Item = PathBuf> {
        let logged = self.recipe.transactions.iter().flat_map(|transaction| &transaction.entries);
        let sources = self.recipe.entries.iter().chain(logged).filter_map(entry::Entry::source);
        self.document.inputs(sources)
    }

    /// Its name in the catalogue, or that of its file.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// What it is for, in a line.
    pub fn description(&self) -> &str {
        &self.recipe.description
    }

    /// The mistakes of readers that it is proven to catch. A recipe of your own has none.
    pub fn catches(&self) -> impl Iterator<Item = &'static Mistake> {
        Mistake::all().iter().filter(|it| self.is_built_in && it.fixtures.contains(&self.name))
    }

    /// The edition of the catalogue that added it, from 1. An edition never changes, so a test that
    /// keeps to the fixtures up to one is not failed by a new release. A recipe of your own has 0.
    pub fn edition(&self) -> u32 {
        let has_it = |(_, recipes): &(u32, &[(&str, &str)])| {
            recipes.iter().any(|(name, _)| *name == self.name)
        };
        (1..)
            .zip(catalogue::EDITIONS)
            .find(has_it)
            .filter(|_| self.is_built_in)
            .map_or(0, |it| it.0)
    }

    /// Whether its image is over 1 GiB long. It is then nearly all holes, and needs a sparse file.
    pub fn is_large(&self) -> bool {
        catalogue::is_large(&self.recipe.options)
    }

    /// The features that its recipe asks for.
    pub fn features(&self) -> Features {
        self.recipe.options.features
    }

    /// What sets its filesystem apart from one of the `ext4` profile: features such as `inline_data`
    /// or `^extent`, settings such as `block_size=1024`, and `large-image`.
    pub fn needs(&self) -> Vec<String> {
        catalogue::of(&self.recipe.options)
    }

    /// What e2fsck and a kernel will make of it.
    pub fn state(&self) -> FixtureState {
        if !self.recipe.damage.is_empty() {
            FixtureState::Corrupt
        } else if !self.recipe.transactions.is_empty()
            || self.recipe.entries.iter().any(entry::Entry::is_orphan)
        {
            FixtureState::NeedsRecovery
        } else {
            FixtureState::Clean
        }
    }
}
