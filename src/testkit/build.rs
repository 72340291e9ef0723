//! The steps from a recipe to an image, and the ways to get at that image.

use super::answers::Answers;
use super::blocks::Blocks;
use super::definition::Fixture;
use super::draft::{Draft, Promise};
use super::editor::Editor;
use super::entry::Entry;
use super::expect::{self, Answer, Report, typed};
use super::journal::Log;
use super::touch::{self, Deferred};
use super::{content, junk};
use crate::block::{BlockDevice, Span, batches};
use crate::diag::memory;
use crate::ext::plan::Layout;
use crate::target::Payload;
use crate::{Destination, Error, Inodes, Options, Result, Size, Target};
use std::fmt::Debug;
use std::path::Path;
use tempfile::TempPath;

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
        for tables in &self.recipe.tables {
            tables
                .add_to(&mut draft.overrides.tables, draft.disk)
                .map_err(self.at(tables.offset))?;
        }
        let layout = draft.plan(&options)?;
        let mut editor = Editor::new(&layout)?;
        self.recipe
            .tables
            .iter()
            .try_for_each(|it| it.check(&editor).map_err(self.at(it.offset)))?;
        self.check(&editor, &draft.promises)?;
        self.touch_up(&mut editor, &draft)?;

        let mut report = Report::new(self, &layout);
        report.orphans = touch::apply(&mut editor, &draft.unlinks, &self.document)?;
        report.entries = expect::entries(&editor, &draft.unhashed)?;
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
        if let Some(uuid) = self.recipe.new_uuid {
            editor.change_superblocks(|it| it.uuid = uuid.into_bytes());
        }
        if self.recipe.has_short_superblock {
            editor.change_superblocks(|it| (it.first_inode, it.inode_size) = Default::default());
        }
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
        let mut log = Log::new(editor, &self.recipe.journal)
            .map_err(self.at(self.recipe.transactions[0].offset))?;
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
                report.entries = expect::entries(&after, &draft.unhashed)?;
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

/// A fixture that has been built.
pub struct FixtureImage {
    pub(crate) blocks: Blocks,
    pub(super) report: Report,
}

impl FixtureImage {
    /// The image's bytes.
    ///
    /// # Errors
    /// They must fit in memory, holes included. Those of a fixture that [`is large`](Fixture::is_large)
    /// may not, so read that as a [`BlockDevice`].
    pub fn to_vec(&self) -> Result<Vec<u8>> {
        batches::to_vec(&self.blocks)
    }

    /// Writes the image as a sparse file, which replaces `path` in one step.
    ///
    /// # Errors
    /// `path` must be writable, on a filesystem that allows a file of this length.
    pub fn write_file(&self, path: impl AsRef<Path>) -> Result<()> {
        let target = Target::unguarded(Destination::File(path.as_ref()));
        target.open(0, &[], Payload::Image)?.put(&self.blocks)
    }

    /// Writes the image to a temporary file, which is deleted when the result is dropped.
    ///
    /// # Errors
    /// The temporary directory must be writable.
    pub fn to_temp_file(&self) -> Result<impl AsRef<Path> + Debug + Send + Sync + use<>> {
        let file = tempfile::NamedTempFile::with_suffix(".img");
        let path: TempPath =
            file.map_err(|cause| Error::write(std::env::temp_dir(), cause))?.into_temp_path();
        self.write_file(&path).map(|()| path)
    }

    /// The right answers, as JSON: geometry, entries, and what was damaged.
    ///
    /// # Errors
    /// Content that comes from the host must still be readable.
    pub fn expected(&self) -> Result<String> {
        self.report.to_json().map(|json| format!("{json:#}\n"))
    }

    /// The same answers, as types.
    ///
    /// # Errors
    /// Content that comes from the host must still be readable.
    pub fn answers(&self) -> Result<Answers> {
        self.report.to_json().map(|json| typed(&json))
    }

    /// The length of its longest file, holes included.
    pub(crate) fn longest_file(&self) -> u64 {
        self.report.entries.iter().map(expect::Listed::len).max().unwrap_or(0)
    }

    /// The entries after recovery, and those before it if there is a journal to replay.
    pub(crate) fn listings(&self) -> (Vec<Answer>, Option<Vec<Answer>>) {
        let list = |entries: &Vec<_>| entries.iter().map(Answer::of).collect();
        (list(&self.report.entries), self.report.before_replay.as_ref().map(list))
    }
}

/// Its bytes, for a reader that takes them by offset. This is the way to read a large fixture
/// without a file.
impl BlockDevice for FixtureImage {
    fn size(&self) -> u64 {
        self.blocks.size()
    }

    fn read_at(&self, offset: u64, buf: &mut [u8]) -> std::io::Result<()> {
        self.blocks.read_at(offset, buf)
    }

    fn span_at(&self, offset: u64) -> Span {
        self.blocks.span_at(offset)
    }
}

impl Debug for FixtureImage {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("FixtureImage").finish_non_exhaustive()
    }
}
