//! The steps from a recipe to an image.

use super::definition::{Fixture, FixtureImage};
use super::editor::Editor;
use super::entry::Entry;
use super::expect::{self, Report};
use super::journal::Log;
use super::touch::{self, Touch};
use super::{content, junk};
use crate::diag::memory;
use crate::ext::format::{BlockSize, NameHasher};
use crate::ext::plan::inventory::Overrides;
use crate::ext::plan::inventory::directory::Form;
use crate::ext::plan::{Layout, plan_with_overrides};
use crate::{Error, Feature, Inodes, Kind, Options, Result, Size, Tree, Uuid};

impl Fixture {
    /// Builds the image in memory, where its holes take no room.
    ///
    /// # Errors
    /// A shape that the recipe's options cannot give is reported with its line.
    pub fn build(&self) -> Result<FixtureImage> {
        let mut options = self.recipe.options.clone();
        options.ignores_resize2fs = true;
        options.check()?;
        // Far too many entries are refused before any is made.
        let nodes: u64 = self.recipe.entries.iter().map(Entry::nodes).sum();
        memory::for_fixture(nodes.saturating_mul(expect::ENTRY_BYTES as u64))?;
        let mut draft = Draft::new(&options, self.seed);
        options.hash_seed = Some(draft.hash_seed);
        if let Some(count) = self.recipe.random {
            draft.headroom.take(u64::from(count) * content::RANDOM_ENTRY_BYTES)?;
            content::random_tree(&mut draft.tree, count, draft.seed)?;
        }
        self.add(&mut draft, &self.recipe.entries)?;
        let layout = draft.plan(&options)?;
        let mut editor = Editor::new(&layout)?;
        self.check(&editor, &draft.promises)?;
        self.touch_up(&mut editor, &draft)?;

        let mut report = Report::new(self, &layout);
        report.orphans = touch::apply(&mut editor, &draft.unlinks, &self.document)?;
        report.entries = expect::entries(&editor)?;
        if !self.recipe.transactions.is_empty() {
            memory::for_fixture(draft.weight + expect::weight(&report.entries))?;
            self.log(&mut editor, draft.clone(), &same_geometry(options, &layout), &mut report)?;
        }
        for damage in &self.recipe.damage {
            report.damage.push(damage.apply(&mut editor).map_err(self.at(damage.offset))?);
        }
        Ok(FixtureImage { blocks: editor.blocks, report })
    }

    /// Returns a function that adds to an error the line of the recipe that contains `offset`.
    fn at(&self, offset: usize) -> impl Fn(Error) -> Error {
        move |cause| self.document.error_at(offset, cause)
    }

    fn add(&self, draft: &mut Draft, entries: &[Entry]) -> Result<()> {
        let directory = self.document.directory();
        for entry in entries {
            entry.apply(draft, directory).map_err(self.at(entry.offset()))?;
        }
        Ok(())
    }

    fn check(&self, editor: &Editor<'_>, promises: &[Deferred<Promise>]) -> Result<()> {
        for Deferred { offset, path, action } in promises {
            action.check(editor, path).map_err(self.at(*offset))?;
        }
        Ok(())
    }

    /// Makes the changes that leave the filesystem sound.
    fn touch_up(&self, editor: &mut Editor<'_>, draft: &Draft) -> Result<()> {
        for Deferred { offset, path, action } in &draft.touches {
            // A later entry may have removed it.
            if let Ok(number) = editor.lookup(path) {
                action.apply(editor, number).map_err(self.at(*offset))?;
            }
        }
        self.recipe.new_uuid.into_iter().for_each(|uuid| editor.set_uuid(uuid));
        junk::apply(editor, &self.recipe.junk)
    }

    /// Writes the recipe's transactions into the journal. Each is the difference between the image
    /// before it and an image that is built with its entries added.
    fn log(
        &self,
        editor: &mut Editor<'_>,
        mut draft: Draft,
        options: &Options,
        report: &mut Report,
    ) -> Result<()> {
        let mut log = Log::new(editor).map_err(self.at(self.recipe.transactions[0].offset))?;
        report.before_replay = Some(report.entries.clone());
        for transaction in &self.recipe.transactions {
            let here = self.at(transaction.offset);
            // Earlier promises have been checked, and this transaction may change or remove their
            // entries.
            draft.promises.clear();
            self.add(&mut draft, &transaction.entries)?;
            if !draft.unlinks.is_empty() {
                return Err(here(Error::syntax(
                    "a recipe with transactions cannot have deleted or orphan entries",
                )));
            }
            let layout = draft.plan(options).map_err(|error| {
                here(match error {
                    Error::TooSmall { .. } | Error::TooFewInodes { .. } => Error::syntax(
                        "this transaction needs more room; set `free` and `free_inodes` in [filesystem]",
                    ),
                    other => other,
                })
            })?;
            let mut after = Editor::new(&layout).map_err(&here)?;
            self.check(&after, &draft.promises)?;
            self.touch_up(&mut after, &draft)?;
            if transaction.committed {
                report.entries = expect::entries(&after)?;
            }
            report.transactions.push(log.add(after, transaction).map_err(&here)?);
        }
        log.write(editor);
        Ok(())
    }
}

/// Options under which another tree gets the groups, the journal and the identity of `layout`.
fn same_geometry(mut options: Options, layout: &Layout<'_>) -> Options {
    let summary = layout.summary();
    options.size = Size::Exact(summary.size_bytes);
    options.inodes = Inodes::Count(summary.inodes);
    (options.free, options.free_inodes) = (None, None);
    options.uuid = Some(summary.uuid);
    options.journal_size = layout.journal_superblock.as_ref().map(|journal| {
        let log_blocks = journal.blocks.get() - journal.fast_commit_blocks.get();
        u64::from(log_blocks) * u64::from(summary.block_size)
    });
    options
}

/// The hash seed, unless the recipe gives one. Names collide only under one seed, so it must not be
/// derived from the tree as it usually is.
const HASH_SEED: Uuid = Uuid::from_bytes(*b"ext4img fixtures");

/// The tree so far, and what the recipe asks of its nodes.
#[derive(Clone)]
pub(crate) struct Draft {
    pub tree: Tree,
    pub overrides: Overrides,
    pub promises: Vec<Deferred<Promise>>,
    pub touches: Vec<Deferred<Touch>>,
    pub unlinks: Vec<Deferred<Unlink>>,
    pub seed: u64,
    pub hash_seed: Uuid,
    pub hasher: NameHasher,
    pub block_size: BlockSize,
    pub has_extents: bool,
    /// The bytes of content made so far.
    pub generated: u64,
    /// About how many bytes of memory the entries take, not counting their content.
    pub weight: u64,
    pub headroom: std::sync::Arc<memory::Memory>,
}

/// Something that can be done or checked only once the tree is laid out.
#[derive(Clone)]
pub(crate) struct Deferred<T> {
    /// The byte offset of its entry in the recipe.
    pub offset: usize,
    pub path: String,
    pub action: T,
}

impl Draft {
    pub(crate) fn new(options: &Options, seed: u64) -> Self {
        let hash_seed = options.hash_seed.unwrap_or(HASH_SEED);
        Self {
            tree: Tree::new(),
            overrides: Overrides::new(),
            promises: Vec::new(),
            touches: Vec::new(),
            unlinks: Vec::new(),
            seed,
            hash_seed,
            hasher: NameHasher::new(options.hash, !options.unsigned_hash, hash_seed.into_bytes()),
            block_size: BlockSize::new(options.block_size).expect("the options have been checked"),
            has_extents: options.features.has(Feature::Extent),
            generated: 0,
            weight: 0,
            headroom: memory::Memory::new(memory::Work::Fixture).into(),
        }
    }

    /// Accounts for the memory of a node that has been made at `path`.
    pub(crate) fn weigh(&mut self, path: &str) -> Result<()> {
        const NODE_BYTES: usize = 512;
        let varying = self.tree.get(path).map_or(0, |node| {
            let xattrs =
                node.attributes.xattrs.iter().map(|(name, value)| name.len() + value.len());
            let target = if let Kind::Symlink(target) = &node.kind { target.len() } else { 0 };
            xattrs.sum::<usize>() + target
        });
        let bytes = (NODE_BYTES + 3 * path.len() + varying) as u64;
        self.weight += bytes;
        self.headroom.take(bytes)
    }

    /// Plans the tree, after checking that there is memory for that. It takes about as much as the
    /// entries do.
    pub(crate) fn plan(&self, options: &Options) -> Result<Layout<'_>> {
        memory::for_fixture(self.weight)?;
        plan_with_overrides(&self.tree, options, &self.overrides)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Unlink {
    /// The name is deleted, and the file keeps another name.
    Deleted,
    /// The last name is deleted while the file is open.
    Orphan,
}

/// What a recipe asks for and the planner may be unable to give.
#[derive(Clone, Copy)]
pub(crate) enum Promise {
    Extents(usize),
    Depth(usize),
    Levels(usize),
}

impl Promise {
    pub(crate) fn check(self, editor: &Editor<'_>, path: &str) -> Result<()> {
        let number = editor.lookup(path)?;
        let (key, asked, found) = match self {
            Self::Extents(count) => ("extents", count, editor.fs.placed(number).extents.len()),
            Self::Depth(depth) => ("depth", depth, editor.fs.extent_tree(number).root().depth),
            Self::Levels(levels) => match &editor.directory(number)?.form {
                Form::Indexed(htree) => ("levels", levels, htree.levels + 1),
                Form::Inline | Form::Linear => ("levels", levels, 0),
            },
        };
        if asked == found {
            return Ok(());
        }
        let remedy = match self {
            Self::Levels(_) if editor.directory(number)?.entries.is_empty() => {
                "give the directory entries, as with `repeat`"
            }
            _ => "change one of them",
        };
        Err(Error::syntax(format!(
            "`{key}` is {asked}, and this content and these features give {found}; {remedy}"
        )))
    }
}
