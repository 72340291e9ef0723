//! Checks the superblock and its backups, and the journal's superblock, the orphan file and the MMP
//! block. The kernel lets backups go stale, so only the fields that never change are compared.

use super::{Census, Findings};
use crate::Feature::{self, *};
use crate::ext::format::geometry::Descriptors;
use crate::ext::format::inode::BASE_SIZE;
use crate::ext::format::mmp::Mmp;
use crate::ext::format::superblock::{self, CHECKSUM_CRC32C, Superblock};
use crate::ext::format::{Block, Group, orphan};
use crate::ext::read::error::{Site, require};
use crate::ext::read::{Damage, Error, Image, Recovery, Result, Structure};
use crate::util::{fit, join64, zero_extended};

/// Each feature on the left requires the one on its right.
const NEEDS: [(Feature, Feature); 3] =
    [(Bit64, Extent), (Bigalloc, Extent), (MetadataCsumSeed, MetadataCsum)];
const CONFLICTS: [(Feature, Feature); 2] = [(MetaBg, ResizeInode), (UninitBg, MetadataCsum)];
/// The largest `s_log_groups_per_flex` that the kernel accepts.
const MAX_LOG_FLEX: u8 = 31;

/// Tracks backups that are all zeros, because they were never written.
struct Blanks {
    /// Whether such backups are acceptable, which they are if every backup superblock is zeros.
    allowed: bool,
    /// Whether one has been met.
    seen: bool,
}

fn is_blank(block: &[u8]) -> bool {
    block.iter().all(|&byte| byte == 0)
}

impl Census<'_> {
    /// Some tools write no backups at all and leave zeros, which only earns a note. If any backup
    /// superblock exists, however, a backup of zeros must have been wiped, and that is damage.
    pub(super) fn check_backups(&self, findings: &mut Findings) -> Result<Option<Note>> {
        let geometry = &self.image.geometry;
        let mut blanks = Blanks { allowed: true, seen: false };
        for block in geometry.backup_groups().filter_map(|group| geometry.head(group).superblock) {
            if !is_blank(&self.image.block(Site::new(Structure::BackupSuperblock, block))?) {
                blanks.allowed = false;
                break;
            }
        }
        for group in geometry.groups().skip(1) {
            findings.record(self.check_backups_in(group, &mut blanks))?;
        }
        Ok(blanks.seen.then_some(Note::NoBackups))
    }

    fn check_backups_in(&self, group: Group, blanks: &mut Blanks) -> Result<()> {
        let geometry = &self.image.geometry;
        let head = geometry.head(group);
        match head.superblock {
            Some(_) if blanks.allowed => blanks.seen = true,
            Some(block) => self.check_backup_superblock(block)?,
            None => {}
        }
        // When growth turns on meta_bg, the kernel leaves the old table's new backups unwritten.
        if let Descriptors::Converted { table_blocks } = geometry.descriptors
            && head.first_descriptor_block < table_blocks
        {
            return Ok(());
        }
        for n in 0..head.descriptors.end - head.descriptors.start {
            let first =
                (head.first_descriptor_block + n) * u64::from(geometry.descriptors_per_block());
            self.check_backup_descriptors(head.descriptors.start + n, first, blanks)?;
        }
        Ok(())
    }

    fn check_backup_superblock(&self, block: Block) -> Result<()> {
        let (image, site) = (self.image, Site::new(Structure::BackupSuperblock, block));
        let backup: Superblock = zero_extended(&image.block(site)?);
        require!(site, backup.magic == superblock::MAGIC, "it has no magic number");
        site.require_checksum(image.checksums().is_none() || backup.checksum_matches())?;
        let original = &image.superblock;
        let same = backup.uuid == original.uuid
            && backup.first_data_block == original.first_data_block
            && backup.log_block_size == original.log_block_size
            && backup.blocks_per_group == original.blocks_per_group
            && backup.inodes_per_group == original.inodes_per_group;
        require!(site, same, "it describes another filesystem");
        Ok(())
    }

    /// `first` is the number of the group whose descriptor starts the block.
    fn check_backup_descriptors(
        &self,
        block: Block,
        first: u64,
        blanks: &mut Blanks,
    ) -> Result<()> {
        let (image, site) = (self.image, Site::new(Structure::BackupDescriptor, block));
        let groups = (first..image.geometry.group_count().into()).map(|n| Group(fit(n)));
        let bytes = image.block(site)?;
        if blanks.allowed && is_blank(&bytes) {
            blanks.seen = true;
            return Ok(());
        }
        for (group, stored) in
            groups.zip(bytes.chunks_exact(image.geometry.descriptor_size as usize))
        {
            let backup = image.decode_descriptor(group, site, stored)?;
            let same = backup.tables() == self.descriptors[group.index()].tables();
            require!(site, same, "it puts the tables of group {} elsewhere", group.0);
        }
        Ok(())
    }
}

impl Image {
    pub(super) fn check_superblock(&self) -> Result<()> {
        self.check_clusters()?;
        self.check_features()?;
        let (site, sb, geometry) = (self.superblock_site(), &self.superblock, &self.geometry);
        let high = if self.has(Bit64) { sb.reserved_blocks_hi.get() } else { 0 };
        let reserved = join64(sb.reserved_blocks_lo, high);
        require!(
            site,
            reserved <= geometry.blocks / 2,
            "it reserves {reserved} of {} blocks",
            geometry.blocks
        );
        let flex = sb.log_groups_per_flex;
        require!(site, flex <= MAX_LOG_FLEX, "a flex group cannot have 2^{flex} groups");
        let room = geometry.inode_size as usize - BASE_SIZE;
        for extra in [sb.min_extra_isize, sb.want_extra_isize].map(|n| usize::from(n.get())) {
            let fits = room == 0 || (extra <= room && extra.is_multiple_of(4));
            require!(site, fits, "an inode's extra fields cannot take {extra} bytes");
        }
        Ok(())
    }

    fn check_clusters(&self) -> Result<()> {
        let (site, sb, geometry) = (self.superblock_site(), &self.superblock, &self.geometry);
        // `s_first_data_block` is the cluster that holds the superblock.
        let (stated, right) = (geometry.first_block.0, site.block.0 / geometry.cluster_blocks);
        require!(site, stated == right, "its first data block is {stated}, and must be {right}");
        let agree = (self.has(Bigalloc) || sb.log_cluster_size == sb.log_block_size)
            && u64::from(sb.clusters_per_group.get()) == geometry.clusters_per_group();
        require!(site, agree, "its clusters do not agree with its blocks");
        Ok(())
    }

    fn check_features(&self) -> Result<()> {
        let (site, sb) = (self.superblock_site(), &self.superblock);
        for (feature, needed) in NEEDS {
            let sound = !self.has(feature) || self.has(needed);
            require!(site, sound, "it has feature {feature} without {needed}");
        }
        for (a, b) in CONFLICTS {
            require!(site, !(self.has(a) && self.has(b)), "it has both {a} and {b}");
        }
        let known = !self.has(MetadataCsum) || sb.checksum_type == CHECKSUM_CRC32C;
        require!(site, known, "its type of checksum is unknown");
        let owned = self.has(ResizeInode) || sb.reserved_descriptor_blocks == 0;
        require!(site, owned, "it has reserved GDT blocks without feature resize_inode");
        let named = match self.has(HasJournal) {
            true => sb.journal_inode != 0 || sb.journal_uuid != [0; 16],
            false => sb.journal_inode == 0,
        };
        require!(site, named, "its journal inode does not agree with feature has_journal");
        Ok(())
    }

    pub(super) fn check_journal(&self) -> Result<()> {
        let Some(inode) = self.journal()? else { return Ok(()) };
        let (_, sb) = self.journal_superblock(&inode, &self.map(&inode)?)?;
        match sb.start.get() {
            0 => Ok(()),
            _ => Err(Error::NeedsRecovery(Recovery::Journal)),
        }
    }

    pub(super) fn check_orphan_file(&self) -> Result<()> {
        if !self.has(Feature::OrphanFile) {
            return Ok(());
        }
        let inode = self.inode(self.superblock.orphan_file_inode.get())?;
        for (_, physical) in self.map(&inode)?.blocks() {
            let site = inode.site_of(Structure::OrphanBlock, physical);
            let sound = orphan::tail_matches(inode.seed, physical, &self.block(site)?);
            require!(site, sound, "its magic number or checksum is wrong");
        }
        Ok(())
    }

    pub(super) fn mmp_site(&self) -> Site {
        Site::new(Structure::MmpBlock, Block(self.superblock.mmp_block.get()))
    }

    pub(super) fn check_mmp(&self) -> Result<()> {
        if self.has(Feature::Mmp) {
            let mmp: Mmp = zero_extended(&self.block(self.mmp_site())?);
            require!(
                self.mmp_site(),
                mmp.is_sound(self.checksums()),
                "its magic number or checksum is wrong"
            );
        }
        Ok(())
    }
}

/// Something unusual about an image that e2fsck and the kernel accept.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Note {
    /// The blocks for backups of the superblock and descriptors are all zeros.
    #[error("it has no backup superblocks or descriptors; e2image and genext2fs write none")]
    NoBackups,
}

impl Note {
    /// A name for programs to match on, such as `no_backups`. It never changes.
    pub fn kind(self) -> &'static str {
        match self {
            Self::NoBackups => "no_backups",
        }
    }
}

/// All that [`Image::examine`](crate::read::Image::examine) finds.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Examination {
    /// Up to 100 findings; none means that the image is sound.
    pub damage: Vec<Damage>,
    /// What is unusual, but is not damage.
    pub notes: Vec<Note>,
}
