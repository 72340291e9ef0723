//! Checks the superblock and its backups, and the MMP block. Backups go stale, and e2fsck does not
//! read them while the original is sound. So a backup is damaged only if it is broken in itself.

use super::{Census, Findings, Note};
use crate::Feature::{self, *};
use crate::ext::format::geometry::Descriptors;
use crate::ext::format::inode::BASE_SIZE;
use crate::ext::format::mmp::Mmp;
use crate::ext::format::superblock::{self, CHECKSUM_CRC32C, ENCODING_UTF8_12_1, Superblock};
use crate::ext::format::{Block, Group, InodeNumber};
use crate::ext::read::error::{Site, require};
use crate::ext::read::{Image, Result, Structure};
use crate::util::{fit, join64, zero_extended};

/// Each feature on the left requires the one on its right.
const NEEDS: [(Feature, Feature); 3] =
    [(Bit64, Extent), (Bigalloc, Extent), (MetadataCsumSeed, MetadataCsum)];
const CONFLICTS: [(Feature, Feature); 2] = [(MetaBg, ResizeInode), (UninitBg, MetadataCsum)];
/// The largest `s_log_groups_per_flex` that the kernel accepts.
const MAX_LOG_FLEX: u8 = 31;

/// `EXT4_MAX_DESC_SIZE`.
const MAX_DESCRIPTOR: u16 = 1024;

/// What the backups have shown so far.
struct Backups {
    /// Whether a backup may be all zeros, which it may if every backup superblock is.
    may_be_blank: bool,
    /// Whether one is all zeros.
    blank: bool,
    /// Whether one is well formed, and disagrees with the original in a field that seldom changes.
    stale: bool,
}

fn is_blank(block: &[u8]) -> bool {
    block.iter().all(|&byte| byte == 0)
}

impl Census<'_> {
    /// Some tools write no backups at all and leave zeros, which only earns a note. If any backup
    /// superblock exists, however, a backup of zeros must have been wiped, and that is damage.
    pub(super) fn check_backups(&self, findings: &mut Findings) -> Result<Option<Note>> {
        let geometry = &self.image.geometry;
        let mut backups = Backups { may_be_blank: true, blank: false, stale: false };
        for block in geometry.backup_groups().filter_map(|group| geometry.head(group).superblock) {
            if !is_blank(&self.image.block(Site::new(Structure::BackupSuperblock, block))?) {
                backups.may_be_blank = false;
                break;
            }
        }
        let bad = Vec::from_iter(self.claims.iter().filter(|claim| claim.is_bad()));
        for group in geometry.groups().skip(1) {
            let head = geometry.blocks_of(group).start..geometry.head(group).descriptors.end;
            let next = bad.get(bad.partition_point(|claim| claim.blocks.end <= head.start));
            if next.is_none_or(|claim| claim.blocks.start >= head.end) {
                findings.record(self.check_backups_in(group, &mut backups))?;
            }
        }
        Ok(backups.blank.then_some(Note::NoBackups).or(backups.stale.then_some(Note::StaleBackups)))
    }

    fn check_backups_in(&self, group: Group, backups: &mut Backups) -> Result<()> {
        let geometry = &self.image.geometry;
        let head = geometry.head(group);
        match head.superblock {
            Some(_) if backups.may_be_blank => backups.blank = true,
            Some(block) => backups.stale |= !self.backup_superblock_agrees(block)?,
            None => {}
        }
        // Stale descriptors may have another size, or checksums from another seed.
        if backups.stale {
            return Ok(());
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
            self.check_backup_descriptors(head.descriptors.start + n, first, backups)?;
        }
        Ok(())
    }

    fn backup_superblock_agrees(&self, block: Block) -> Result<bool> {
        let (image, site) = (self.image, Site::new(Structure::BackupSuperblock, block));
        let backup: Superblock = zero_extended(&image.block(site)?);
        require!(site, backup.magic == superblock::MAGIC, "it has no magic number");
        site.require_checksum(!backup.features().has(MetadataCsum) || backup.checksum_matches())?;
        let identity = |sb: &Superblock| {
            let layout = [MetadataCsum, UninitBg, Bit64].map(|feature| sb.features().has(feature));
            let sizes = [sb.log_block_size, sb.blocks_per_group, sb.inodes_per_group];
            (sb.uuid, sb.filesystem_seed().0, sb.first_data_block, layout, sizes)
        };
        Ok(identity(&backup) == identity(&image.superblock))
    }

    /// `first` is the number of the group whose descriptor starts the block.
    fn check_backup_descriptors(
        &self,
        block: Block,
        first: u64,
        backups: &mut Backups,
    ) -> Result<()> {
        let (image, site) = (self.image, Site::new(Structure::BackupDescriptor, block));
        let groups = (first..image.geometry.group_count().into()).map(|n| Group(fit(n)));
        let bytes = image.block(site)?;
        if backups.may_be_blank && is_blank(&bytes) {
            backups.blank = true;
            return Ok(());
        }
        for (group, stored) in
            groups.zip(bytes.chunks_exact(image.geometry.descriptor_size as usize))
        {
            let backup = image.decode_descriptor(group, site, stored)?;
            backups.stale |= backup.tables() != self.descriptors[group.index()].tables();
        }
        Ok(())
    }
}

impl Image {
    pub(super) fn check_superblock(&self) -> Result<()> {
        self.check_clusters()?;
        self.check_features()?;
        self.check_named_inodes()?;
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
        let size = sb.descriptor_size.get();
        let possible = size <= MAX_DESCRIPTOR && size.count_ones() <= 1;
        require!(site, possible, "a descriptor cannot have {size} bytes");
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
        let encoding = sb.encoding.get();
        let known = !self.has(Casefold) || encoding == ENCODING_UTF8_12_1;
        require!(site, known, "the encoding of names cannot be {encoding}");
        let (first, most) = (sb.first_meta_bg.get(), self.geometry.descriptor_blocks());
        let possible = !self.has(MetaBg) || u64::from(first) <= most;
        require!(site, possible, "its first meta group cannot be {first}");
        Ok(())
    }

    /// The inodes of the quota files of users, groups and projects. Zero stands for none.
    pub(super) fn quota_files(&self) -> [u32; 3] {
        let sb = &self.superblock;
        [sb.user_quota_inode, sb.group_quota_inode, sb.project_quota_inode].map(|n| n.get())
    }

    fn check_named_inodes(&self) -> Result<()> {
        let (site, sb) = (self.superblock_site(), &self.superblock);
        let (internal, external) = (sb.journal_inode != 0, sb.journal_uuid != [0; 16]);
        require!(site, !(internal && external), "it names an internal and an external journal");
        let agrees = self.has(HasJournal) == (internal || external);
        require!(site, agrees, "its journal inode does not agree with feature has_journal");
        let ordinary = self.first_ordinary_inode()..=self.geometry.inodes();
        for number in self.quota_files() {
            let possible = ordinary.contains(&number)
                || [0, InodeNumber::USER_QUOTA.0, InodeNumber::GROUP_QUOTA.0].contains(&number);
            require!(site, possible, "inode {number} cannot be a quota file");
        }
        let is_root = sb.orphan_file_inode == InodeNumber::ROOT.0;
        require!(site, !is_root, "the root cannot be the orphan file");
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
