//! Opens an image by its superblock, refusing features that are not known, and gives its state and
//! figures.

use super::error::{CUT_SHORT, Recovery, Site, require};
use super::map::Map;
use super::storage::Storage;
use super::{Error, Image, Inode, NotExt, Result, Structure, Unsupported, geometry};
use crate::ext::format::features::{NEEDS_RECOVERY, ORPHAN_PRESENT};
use crate::ext::format::superblock::{self, STATE_CLEAN, STATE_ERRORS, Superblock};
use crate::ext::format::{Block, LogicalBlock, Word, journal};
use crate::util::{join64, zero_extended};
use crate::vdisk::android;
use crate::{Feature, Purpose, Summary};
use std::sync::OnceLock;
use uuid::Uuid;
use zerocopy::{FromZeros, IntoBytes};

/// How many groups have the place of their inode table cached. That is 2 TiB of the usual groups.
const CACHED_GROUPS: usize = 1 << 14;

fn lowest_bit(bits: u32) -> Option<u32> {
    (bits != 0).then(|| 1 << bits.trailing_zeros())
}

/// How a filesystem was left, according to its superblock. [`Image::check`] examines the rest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum State {
    /// It was unmounted, or never mounted.
    Clean,
    /// It is mounted or was not unmounted, but has no journal to replay and no orphans.
    NotUnmounted,
    /// The kernel or e2fsck must recover it. It is read as it is before recovery, unless it is
    /// [replayed](Image::replayed).
    NeedsRecovery(Recovery),
    /// A kernel has recorded errors, in the filesystem's superblock or in the journal's.
    HasErrors,
}

impl State {
    /// `clean`, `not-unmounted`, `needs-recovery` or `has-errors`.
    pub fn name(self) -> &'static str {
        match self {
            Self::Clean => "clean",
            Self::NotUnmounted => "not-unmounted",
            Self::NeedsRecovery(_) => "needs-recovery",
            Self::HasErrors => "has-errors",
        }
    }
}

impl Image {
    pub(super) fn new(mut storage: Storage) -> Result<Self> {
        let mut sb = Box::new(Superblock::new_zeroed());
        if storage.len < superblock::OFFSET + size_of::<Superblock>() as u64 {
            return Err(Error::NotExt(NotExt::TooShort));
        }
        storage.read(superblock::OFFSET, sb.as_mut_bytes())?;
        if sb.magic != superblock::MAGIC {
            let mut start = [0; 4];
            storage.read(0, &mut start)?;
            return Err(Error::NotExt(match android::recognises(&start) {
                true => NotExt::AndroidSparse,
                false => NotExt::NoMagic,
            }));
        }
        // Only blocks of 1 KiB put the superblock past block 0.
        let site = Site::new(Structure::Superblock, Block((sb.log_block_size == 0).into()));
        let features = sb.features();
        site.require_checksum(!features.has(Feature::MetadataCsum) || sb.checksum_matches())?;
        if sb.revision.get() > 1 {
            return Err(Error::Unsupported(Unsupported::Revision(sb.revision.get())));
        }
        if let Some(bit) = lowest_bit(sb.other_flags(Word::Incompat) & !NEEDS_RECOVERY) {
            return Err(Error::Unsupported(Unsupported::IncompatibleFeature(bit)));
        }
        if features.has(Feature::JournalDev) {
            return Err(Error::Unsupported(Unsupported::JournalDevice));
        }
        let geometry = geometry::decode(&sb, site)?;
        let blocks = geometry.blocks;
        let bytes = blocks.checked_mul(geometry.block_size.bytes()).filter(|&len| len < 1 << 63);
        let impossible = || site.damage(format_args!("a filesystem cannot have {blocks} blocks"));
        storage.len = storage.len.max(bytes.ok_or_else(impossible)?);
        let seed = sb.filesystem_seed();
        let inode_tables = geometry.groups().take(CACHED_GROUPS).map(|_| OnceLock::new()).collect();
        let (partition, orphans) = Default::default();
        let image = Self {
            leaves_files_unread: false,
            storage,
            superblock: sb,
            geometry,
            features,
            seed,
            inode_tables,
            partition,
            orphans,
        };
        image.require_blocks_in_use()?;
        Ok(image)
    }

    /// How many bytes at the end of the filesystem its file or partition lacks. They are in free
    /// blocks, and read as zeros.
    pub(crate) fn missing_bytes(&self) -> u64 {
        self.filesystem_bytes().saturating_sub(self.storage.room)
    }

    /// Fails if the image ends before a block that is in use. The inodes are asked, and not the
    /// bitmaps, so that no file can read zeros in the place of its data.
    fn require_blocks_in_use(&self) -> Result<()> {
        if self.missing_bytes() == 0 {
            return Ok(());
        }
        let (blocks, present) =
            (self.geometry.blocks, self.storage.room / self.geometry.block_size.bytes());
        let last = self.survey()?.0.and_then(|map| map.runs().last());
        require!(
            self.superblock_site(),
            last.is_some_and(|(run, purpose)| purpose == Purpose::Free && run.start <= present),
            "it counts {blocks} blocks, and {CUT_SHORT} at block {present}"
        );
        Ok(())
    }

    pub(super) fn superblock_site(&self) -> Site {
        Site::new(
            Structure::Superblock,
            Block(superblock::OFFSET / self.geometry.block_size.bytes()),
        )
    }

    pub(super) fn first_ordinary_inode(&self) -> u32 {
        geometry::first_ordinary_inode(&self.superblock)
    }

    /// The lowest bit of `s_feature_ro_compat` that this reader does not know. Files can still be
    /// read, but such a feature may change the rules for who owns a block, as `shared_blocks` does.
    pub(super) fn unknown_read_only_feature(&self) -> Option<u32> {
        lowest_bit(self.superblock.other_flags(Word::RoCompat) & !ORPHAN_PRESENT)
    }

    /// The label; empty if there is none.
    pub fn label(&self) -> &[u8] {
        self.superblock.label.split(|&byte| byte == 0).next().unwrap_or_default()
    }

    /// The inode of the internal journal, if there is one.
    pub(super) fn journal(&self) -> Result<Option<Inode>> {
        let number = self.superblock.journal_inode.get();
        (self.has(Feature::HasJournal) && number != 0).then(|| self.inode(number)).transpose()
    }

    /// The superblock of the internal journal, whose inode has the blocks in `map`.
    pub(super) fn journal_superblock(
        &self,
        inode: &Inode,
        map: &Map,
    ) -> Result<(Site, journal::Superblock)> {
        let first = map.physical(LogicalBlock(0));
        let first = first.ok_or_else(|| inode.site.damage("the journal is empty"))?;
        let site = inode.site_of(Structure::JournalSuperblock, first);
        let sb: journal::Superblock = zero_extended(&self.block(site)?);
        require!(site, sb.magic == journal::MAGIC, "it has no magic number");
        site.require_checksum(sb.checksum_matches())?;
        let (block, blocks) = (u64::from(sb.block_size.get()), u64::from(sb.blocks.get()));
        require!(
            site,
            block == self.geometry.block_size.bytes() && block * blocks <= inode.size,
            "the journal cannot have {blocks} blocks of {block} bytes"
        );
        Ok((site, sb))
    }

    /// Whether a kernel has aborted the journal. It records that in `s_errno`, and the next mount or
    /// e2fsck moves the mark to the filesystem's superblock.
    fn journal_has_error(&self) -> bool {
        let Ok(Some(inode)) = self.journal() else { return false };
        let found = self.map(&inode).and_then(|map| self.journal_superblock(&inode, &map));
        found.is_ok_and(|(_, sb)| sb.errno != 0)
    }

    /// How the filesystem was left.
    pub fn state(&self) -> State {
        let sb = &self.superblock;
        if sb.feature_incompat.get() & NEEDS_RECOVERY != 0 {
            State::NeedsRecovery(Recovery::Journal)
        } else if sb.last_orphan != 0 || sb.feature_ro_compat.get() & ORPHAN_PRESENT != 0 {
            State::NeedsRecovery(Recovery::Orphans)
        } else if sb.state.get() & STATE_ERRORS != 0 || self.journal_has_error() {
            State::HasErrors
        } else if sb.state.get() & STATE_CLEAN == 0 {
            State::NotUnmounted
        } else {
            State::Clean
        }
    }

    /// The figures of the image. The free counts are summed over the groups, as the kernel does.
    ///
    /// # Errors
    /// Fails if a group descriptor or the journal's inode is damaged.
    pub fn summary(&self) -> Result<Summary> {
        let geometry = &self.geometry;
        let (mut free_blocks, mut free_inodes) = (0u64, 0);
        for group in geometry.groups() {
            let descriptor = self.descriptor(group)?;
            let free = u64::from(descriptor.free_clusters) * geometry.cluster_blocks;
            free_blocks = free_blocks.saturating_add(free);
            free_inodes += descriptor.free_inodes;
        }
        let (blocks, inodes) = self.freed_with_orphans()?;
        let (free_blocks, free_inodes) =
            (free_blocks.saturating_add(blocks), free_inodes.saturating_add(inodes));
        let journal_bytes = self.journal()?.map_or(0, |journal| journal.size);
        Ok(self.summary_with(free_blocks, free_inodes, journal_bytes))
    }

    /// The figures that the superblock alone gives. Its free counts may be stale.
    pub(crate) fn stated_summary(&self) -> Summary {
        let sb = &self.superblock;
        let high = if self.has(Feature::Bit64) { sb.free_blocks_hi.get() } else { 0 };
        let journal_bytes = match self.has(Feature::HasJournal) {
            true => join64(sb.journal_size_lo, sb.journal_size_hi),
            false => 0,
        };
        self.summary_with(join64(sb.free_blocks_lo, high), sb.free_inodes.get(), journal_bytes)
    }

    fn summary_with(&self, free_blocks: u64, free_inodes: u32, journal_bytes: u64) -> Summary {
        let (geometry, sb) = (&self.geometry, &self.superblock);
        let (free_blocks, free_inodes) =
            (free_blocks.min(geometry.blocks), free_inodes.min(geometry.inodes()));
        let high = if self.has(Feature::Bit64) { sb.reserved_blocks_hi.get() } else { 0 };
        let reserved_blocks = join64(sb.reserved_blocks_lo, high);
        Summary {
            size_bytes: self.storage.len,
            journal_bytes,
            uuid: Uuid::from_bytes(sb.uuid),
            hash_seed: Uuid::from_bytes(sb.hash_seed),
            ..Summary::of_filesystem(
                geometry,
                self.features,
                free_blocks,
                reserved_blocks,
                free_inodes,
            )
        }
    }
}
