//! Checks that each quota file states what its users, groups or projects own.

use super::Findings;
use crate::ext::format::LogicalBlock;
use crate::ext::format::inode::flag;
use crate::ext::format::quota::{self, Usage};
use crate::ext::read::error::{Site, require};
use crate::ext::read::{File, FileType, Image, Inode, Result, Structure};
use crate::util::fit;
use crate::{Feature, QuotaKind};
use std::collections::{BTreeMap, BTreeSet};

/// The usage of each id, for each quota file that the image has.
pub(crate) struct Ledger(Vec<Account>);

struct Account {
    kind: QuotaKind,
    /// The inode of the quota file.
    file: u32,
    usage: BTreeMap<u32, Owned>,
}

/// What one id owns. e2fsck leaves inline symlinks out of the figures that it writes, and the
/// kernel does not, so a sound quota file may state anything from `undisputed` to `all`.
#[derive(Default)]
struct Owned {
    all: Usage,
    undisputed: Usage,
}

impl Owned {
    fn allows(&self, stated: Usage) -> bool {
        (self.undisputed.bytes..=self.all.bytes).contains(&stated.bytes)
            && (self.undisputed.inodes..=self.all.inodes).contains(&stated.inodes)
    }
}

fn add(total: &mut Usage, cost: Usage) {
    total.bytes = total.bytes.saturating_add(cost.bytes);
    total.inodes += cost.inodes;
}

impl Ledger {
    pub(crate) fn new(image: &Image) -> Self {
        let kinds = [QuotaKind::User, QuotaKind::Group, QuotaKind::Project];
        let files = kinds.into_iter().zip(image.quota_files());
        let kept = files.filter(|&(_, file)| image.has(Feature::Quota) && file != 0);
        Self(kept.map(|(kind, file)| Account { kind, file, usage: BTreeMap::new() }).collect())
    }

    pub(crate) fn charge(&mut self, inode: &Inode, cost: Usage) {
        for account in &mut self.0 {
            let id = match account.kind {
                QuotaKind::User => inode.uid,
                QuotaKind::Group => inode.gid,
                QuotaKind::Project => inode.project,
            };
            let owned = account.usage.entry(id).or_default();
            add(&mut owned.all, cost);
            if !(inode.file_type == FileType::Symlink && inode.has(flag::INLINE_DATA)) {
                add(&mut owned.undisputed, cost);
            }
        }
    }

    pub(crate) fn check(&self, image: &Image, findings: &mut Findings) -> Result<()> {
        self.0.iter().try_for_each(|account| findings.record(account.check(image)).map(drop))
    }
}

impl Account {
    fn check(&self, image: &Image) -> Result<()> {
        let inode = image.inode(self.file)?;
        let file = QuotaFile { image, content: image.content(&inode)?, inode: &inode };
        let (site, header) = file.block(0)?;
        require!(site, quota::has_magic(self.kind, &header), "it has no magic number");
        if quota::has_old_version(&header) {
            return Ok(());
        }
        require!(site, quota::has_known_version(&header), "its version is unknown");
        let blocks = quota::stated_blocks(&header, inode.size);
        let blocks =
            blocks.ok_or_else(|| site.damage("its header does not agree with its size"))?;
        let records = file.records(blocks)?;
        let owner = match self.kind {
            QuotaKind::User => "user",
            QuotaKind::Group => "group",
            QuotaKind::Project => "project",
        };
        let nothing = Owned::default();
        for id in BTreeSet::from_iter(self.usage.keys().chain(records.keys())) {
            let owned = self.usage.get(id).unwrap_or(&nothing);
            let (site, stated) = records.get(id).copied().unwrap_or((site, Usage::default()));
            require!(
                site,
                owned.allows(stated),
                "{owner} {id} is charged {} bytes and {} inodes, and owns {} and {}",
                stated.bytes,
                stated.inodes,
                owned.all.bytes,
                owned.all.inodes
            );
        }
        Ok(())
    }
}

struct QuotaFile<'a> {
    image: &'a Image,
    inode: &'a Inode,
    content: File<'a>,
}

impl QuotaFile<'_> {
    fn block(&self, number: u64) -> Result<(Site, [u8; quota::BLOCK])> {
        let offset = number * quota::BLOCK as u64;
        let logical = LogicalBlock(offset / self.image.geometry.block_size.bytes());
        let physical = self.content.map.physical(logical).unwrap_or(self.inode.site.block);
        let site = self.inode.site_of(Structure::QuotaFile, physical);
        let mut block = [0; quota::BLOCK];
        let whole = self.content.read_at(offset, &mut block)? == block.len();
        require!(site, whole, "it ends before its block {number}");
        Ok((site, block))
    }

    /// What the file states for each id that its tree leads to, and where. The header counts
    /// `blocks` blocks.
    fn records(&self, blocks: u32) -> Result<BTreeMap<u32, (Site, Usage)>> {
        let (mut records, mut nodes) = (BTreeMap::new(), BTreeSet::new());
        // For each block of records, how many of them the tree has not led to yet.
        let mut strays = BTreeMap::new();
        // Each node comes with its level, and the high bytes of the ids that lie below it.
        let mut pending = vec![(fit::<u32, _>(quota::ROOT), 1, 0u32)];
        while let Some((number, level, prefix)) = pending.pop() {
            let (site, node) = self.block(number.into())?;
            require!(site, nodes.insert(number), "its tree leads to block {number} again");
            let children = node.as_chunks().0.iter().map(|&child| u32::from_le_bytes(child));
            for (byte, child) in (0..).zip(children).filter(|&(_, child)| child != 0) {
                require!(site, child < blocks, "its tree leads to block {child} of {blocks}");
                let id = prefix << u8::BITS | byte;
                if level < quota::LEVELS {
                    pending.push((child, level + 1, id));
                    continue;
                }
                let (site, block) = self.block(child.into())?;
                let missing = || site.damage(format_args!("it lacks the record of id {id}"));
                records.insert(id, (site, quota::find_usage(&block, id).ok_or_else(missing)?));
                strays.entry(child).or_insert_with(|| (site, quota::count_records(&block))).1 -= 1;
            }
        }
        for (site, count) in strays.into_values() {
            require!(site, count == 0, "it has a record that its tree does not lead to");
        }
        Ok(records)
    }
}
