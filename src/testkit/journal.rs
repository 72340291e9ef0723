//! Writes transactions into the journal, as a kernel that then lost power would have.

use super::blocks::{Blocks, Change};
use super::editor::{Editor, Structure};
use super::recipe::{Journal, Transaction};
use crate::diag::memory;
use crate::ext::format::features::NEEDS_RECOVERY;
use crate::ext::format::geometry::Descriptors;
use crate::ext::format::journal::{self, LogFormat};
use crate::ext::format::superblock::Superblock;
use crate::ext::format::{Block, Extent, Geometry, InodeNumber};
use crate::util::fit;
use crate::{Error, Feature, Result, SyntaxProblem};
use std::collections::HashSet;
use zerocopy::FromBytes;

/// How many tags or revoked numbers go in one block. This many fit even a block of 1 KiB.
const PER_BLOCK: usize = 60;
/// What a revoked block would become, were it replayed.
const JUNK: u8 = b'!';

pub(crate) struct Log {
    /// Where the journal's superblock and the blocks of its log lie.
    journal_blocks: Vec<Block>,
    /// The blocks of the log so far.
    logged: Vec<Vec<u8>>,
    /// The image as it is after everything logged so far has been replayed.
    replayed: Blocks,
    /// The blocks that a replay changes.
    changed: HashSet<Block>,
    /// The block of the journal that the log wraps around to, and the one that it starts at.
    first: usize,
    start: usize,
    first_sequence: u32,
    sequence: u32,
    block_len: usize,
    format: LogFormat,
}

/// What one transaction holds.
pub(crate) struct Logged {
    pub committed: bool,
    pub blocks: Vec<Block>,
    pub revoked: Vec<Block>,
}

fn blocks_of(editor: &Editor<'_>, number: InodeNumber) -> Vec<Block> {
    editor.fs.placed(number).extents.iter().flat_map(Extent::blocks).collect()
}

/// Whether a block belongs to a backup of the superblock and descriptors, which the kernel never
/// logs. With `meta_bg`, later groups hold originals too, so nothing counts as a backup.
fn is_backup(geometry: &Geometry, block: Block) -> bool {
    let group = geometry.group_of(block);
    let one_table = matches!(geometry.descriptors, Descriptors::Table { .. });
    one_table && group.0 > 0 && block < geometry.head(group).end()
}

fn mark_dirty(editor: &mut Editor<'_>) {
    editor
        .change(Structure::Superblock, |sb: &mut Superblock| sb.feature_incompat |= NEEDS_RECOVERY);
}

impl Log {
    pub(crate) fn new(editor: &mut Editor<'_>, asked: &Journal) -> Result<Self> {
        if !editor.fs.settings.has_internal_journal() {
            return Err(SyntaxProblem::NeedsFeature(crate::Feature::HasJournal)
                .says("a transaction needs feature has_journal, with an internal journal"));
        }
        mark_dirty(editor);
        let journal = editor.fs.inventory.demand(InodeNumber::JOURNAL).end();
        memory::for_fixture(editor.blocks.weight() + 2 * journal.0 * size_of::<Block>() as u64)?;
        let mut journal_blocks = blocks_of(editor, InodeNumber::JOURNAL);
        if let Ok((header, _)) =
            journal::Superblock::ref_from_prefix(editor.blocks.block(journal_blocks[0]))
        {
            // The area for fast commits is no part of the log.
            journal_blocks.truncate(fit(header.blocks.get() - header.fast_commit_blocks.get()));
        }
        let first = asked.first.unwrap_or(1) as usize;
        let (start, sequence) =
            (asked.start.map_or(first, |it| it as usize), asked.sequence.unwrap_or(1));
        // The kernel sizes its transactions by the whole journal, and aborts if the log is far shorter.
        let least = fit::<usize, _>(journal::MIN_BLOCKS);
        if first > journal_blocks.len() / 8
            || first + least > journal_blocks.len() + 1
            || !(first..journal_blocks.len()).contains(&start)
        {
            return Err(Error::syntax(format!(
                "the journal has {} blocks; `first` must lie in the first eighth of them and leave 1024, and \
                 `start` between that and the end, so raise journal_size",
                journal_blocks.len()
            )));
        } else if asked.has_short_checksums && editor.seed().is_none() {
            return Err(SyntaxProblem::NeedsFeature(Feature::MetadataCsum)
                .says("checksums in the journal need feature metadata_csum"));
        }
        let format = LogFormat::new(
            editor.fs.geometry.block_size,
            editor.fs.settings.has(Feature::Bit64),
            editor.seed(),
        );
        Ok(Self {
            journal_blocks,
            first,
            start,
            first_sequence: sequence,
            logged: Vec::new(),
            replayed: editor.blocks.clone(),
            changed: HashSet::new(),
            sequence,
            block_len: editor.fs.geometry.block_size.len(),
            format: if asked.has_short_checksums { format.with_short_checksums() } else { format },
        })
    }

    /// Logs what turns the image so far into `after`.
    pub(crate) fn add(
        &mut self,
        mut after: Editor<'_>,
        transaction: &Transaction,
    ) -> Result<Logged> {
        mark_dirty(&mut after);
        memory::for_fixture(after.blocks.weight())?;
        let mut changes = self.replayed.changes_to(&after.blocks);
        changes.retain(|change| !is_backup(&after.fs.geometry, change.block));
        let blocks: Vec<_> = changes.iter().map(|change| change.block).collect();
        self.changed.extend(&blocks);

        let mut revoked = Vec::new();
        for path in &transaction.revoke {
            revoked.extend(blocks_of(&after, after.lookup(path)?));
        }
        // Each block is copied into the log, into the image as replayed, and into the journal.
        let bytes = (changes.len() + revoked.len() + self.logged.len()) * self.block_len;
        memory::for_fixture(3 * bytes as u64)?;
        if !revoked.is_empty() {
            if !transaction.committed || revoked.iter().any(|block| self.changed.contains(block)) {
                return Err(Error::syntax(
                    "only a committed transaction can revoke, and only files that none has moved or changed",
                ));
            }
            let junk = |&block| Change { block, bytes: vec![JUNK; self.block_len].into() };
            self.describe(&revoked.iter().map(junk).collect::<Vec<_>>());
            self.commit();
            self.revoke(&revoked);
        }
        if transaction.is_stale {
            self.sequence = self.first_sequence.wrapping_sub(1);
        }
        self.describe(&changes);
        if transaction.committed || transaction.is_stale {
            self.commit();
        }
        if self.first + self.logged.len() > self.journal_blocks.len() {
            return Err(Error::syntax(
                "the journal is too short for this transaction; raise journal_size",
            ));
        }
        for Change { block, bytes } in &changes {
            self.replayed.block(*block).copy_from_slice(bytes);
        }
        Ok(Logged { committed: transaction.committed, blocks, revoked })
    }

    /// Logs descriptor blocks, each followed by the blocks that its tags stand for.
    fn describe(&mut self, changes: &[Change]) {
        for changes in changes.chunks(PER_BLOCK) {
            let changes: Vec<_> =
                changes.iter().map(|change| (change.block, &*change.bytes)).collect();
            self.logged.extend(self.format.descriptor_and_copies(self.sequence, &changes));
        }
    }

    fn revoke(&mut self, blocks: &[Block]) {
        for blocks in blocks.chunks(PER_BLOCK) {
            self.logged.push(self.format.revoke_block(self.sequence, blocks));
        }
    }

    fn commit(&mut self) {
        self.logged.push(self.format.commit_block(self.sequence));
        self.sequence = self.sequence.wrapping_add(1);
    }

    pub(crate) fn write(self, editor: &mut Editor<'_>) {
        let ring =
            self.journal_blocks[self.start..].iter().chain(&self.journal_blocks[self.first..]);
        for (&physical, block) in ring.zip(&self.logged) {
            editor.blocks.block(physical).copy_from_slice(block);
        }
        if let Ok((header, _)) =
            journal::Superblock::mut_from_prefix(editor.blocks.block(self.journal_blocks[0]))
        {
            header.first_log_block = fit::<u32, _>(self.first).into();
            header.start_log(self.format, fit(self.start), self.first_sequence);
        }
    }
}
