//! Checks that each quota file states what its users, groups or projects own.

use super::Findings;
use crate::ext::format::LogicalBlock;
use crate::ext::format::inode::flag;
use crate::ext::format::quota::{self, Usage};
use crate::ext::read::error::{Site, require};
use crate::ext::read::{File, FileType, Image, Inode, Result, Structure};
use crate::util::{Le32, zero_extended};
use crate::{Feature, QuotaKind};
use std::collections::BTreeMap;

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
        let sb = &image.superblock;
        let files = [
            (QuotaKind::User, sb.user_quota_inode.get()),
            (QuotaKind::Group, sb.group_quota_inode.get()),
            (QuotaKind::Project, sb.project_quota_inode.get()),
        ];
        let kept = files.into_iter().filter(|&(_, file)| image.has(Feature::Quota) && file != 0);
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
        if !quota::has_known_version(&header) {
            return Ok(());
        }
        let owner = match self.kind {
            QuotaKind::User => "user",
            QuotaKind::Group => "group",
            QuotaKind::Project => "project",
        };
        for (&id, owned) in &self.usage {
            let (site, stated) = file.usage(id)?;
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

    /// What the file states for `id`, and the site of the last block that was read to find it. An
    /// id without a record has no usage.
    fn usage(&self, id: u32) -> Result<(Site, Usage)> {
        let (mut site, mut block) = self.block(quota::ROOT as u64)?;
        for byte in id.to_be_bytes() {
            match zero_extended::<Le32>(&block[usize::from(byte) * size_of::<Le32>()..]).get() {
                0 => return Ok((site, Usage::default())),
                child => (site, block) = self.block(child.into())?,
            }
        }
        Ok((site, quota::find_usage(&block, id).unwrap_or_default()))
    }
}
