//! Checks that the directories form one tree, that link counts and file types are right, and that
//! each htree leads to its names.

use super::{Census, Findings, Link, References, UsedInode};
use crate::ext::format::casefold::fold;
use crate::ext::format::htree::{CONTINUED, Entry, NodeKind, RootInfo};
use crate::ext::format::inode::{MAX_LINKS, flag};
use crate::ext::format::superblock::{ENCODING_STRICT, FLAG_UNSIGNED_HASH};
use crate::ext::format::{InodeNumber, LogicalBlock, NameHasher, dirent};
use crate::ext::read::error::{Site, require};
use crate::ext::read::map::Map;
use crate::ext::read::{FileType, Image, Inode, Result, Structure};
use crate::util::{Escaped, zero_extended};
use crate::{Feature, HashAlgorithm};
use std::collections::{HashMap, HashSet};
use std::ops::Range;

const ROOT: u32 = InodeNumber::ROOT.0;
/// `FSCRYPT_FNAME_MIN_MSG_LEN`: a name is padded to this length before it is encrypted.
const MIN_ENCRYPTED_NAME: usize = 16;
/// `EXT4_HASH_FLAG_INCOMPAT`, in the `unused_flags` of an htree's root.
const INCOMPATIBLE_HTREE: u8 = 1;

/// What the entries of all directories add up to.
#[derive(Default)]
struct Tally {
    /// How many entries lead to each inode, `.` and `..` among them.
    links: HashMap<u32, u64>,
    subdirectories: HashMap<u32, Vec<u32>>,
    /// The directories that an entry has named. A directory may have only one name.
    named: HashSet<u32>,
}

impl Census<'_> {
    /// Records the entries of a directory, and returns the inode number of its `..`.
    pub(super) fn add_directory(&mut self, dir: &Inode, map: &Map) -> Result<u32> {
        let mut names = Vec::new();
        let parent = self.image.scan(dir, map, &mut |record| {
            let (site, inode, file_type) = (record.site, record.inode, record.file_type);
            self.links.push(Link { site, directory: dir.number, inode, file_type });
            names.push((record.name.to_vec(), record.logical));
        })?;
        if !dir.has(flag::INLINE_DATA) {
            self.image.check_directory_blocks(dir, map)?;
        }
        names.iter().try_for_each(|(name, _)| self.image.check_name(dir, name))?;
        names.sort_unstable();
        if let Some(pair) = names.windows(2).find(|pair| pair[0].0 == pair[1].0) {
            return Err(dir.site.damage(format_args!("it lists `{}` twice", Escaped(&pair[0].0))));
        }
        if self.image.is_indexed(dir) {
            self.image.check_index(dir, map, &names)?;
        }
        Ok(parent)
    }

    pub(super) fn check_references(&self, findings: &mut Findings) -> Result<()> {
        let root = self
            .inodes
            .get(&ROOT)
            .filter(|root| (root.file_type, root.parent) == (FileType::Directory, ROOT));
        let geometry = &self.image.geometry;

        let (group, slot) = geometry.slot_of(InodeNumber::ROOT);
        let table = self.descriptors[group.index()].inode_table;
        let site = Site::of_inode(ROOT, geometry.inode_place(table, slot).block);
        require!(site, root.is_some(), "the root is not a directory that is its own parent");
        let mut tally =
            Tally { links: [(ROOT, 2)].into(), named: [ROOT].into(), ..Tally::default() };
        for link in &self.links {
            findings.record(self.count(link, &mut tally))?;
        }
        let (mut reached, mut pending) = (HashSet::new(), vec![ROOT]);
        while let Some(directory) = pending.pop() {
            reached.insert(directory);
            pending.extend(tally.subdirectories.remove(&directory).unwrap_or_default());
        }
        for (number, used) in &self.inodes {
            let links = tally.links.get(number).copied().unwrap_or(0);
            findings.record(self.check_count(*number, used, links, reached.contains(number)))?;
        }
        for shared in self.xattr_blocks.values().filter(|shared| shared.stated != shared.found) {
            let problem = format!("it counts {} users, and has {}", shared.stated, shared.found);
            findings.add(shared.site, problem)?;
        }
        Ok(())
    }

    fn count(&self, link: &Link, tally: &mut Tally) -> Result<()> {
        let Link { site, directory, inode, file_type } = *link;
        let used =
            self.inodes.get(&inode).filter(|used| matches!(used.references, References::Names(_)));
        let used = used.ok_or_else(|| {
            site.damage(format_args!("it names inode {inode}, which is free or reserved"))
        })?;
        if used.file_type == FileType::Directory {
            require!(
                site,
                tally.named.insert(inode),
                "it names directory {inode} again, in a loop or by a second name"
            );
            tally.subdirectories.entry(directory).or_default().push(inode);
            // Its name and its `.` lead to it, and its `..` to the directory that holds it.
            *tally.links.entry(inode).or_default() += 2;
            *tally.links.entry(directory).or_default() += 1;
            require!(
                site,
                used.parent == directory,
                "it holds directory {inode}, whose `..` is {}",
                used.parent
            );
        } else {
            *tally.links.entry(inode).or_default() += 1;
        }
        let suits = self.image.type_suits(file_type, used.file_type);
        require!(site, suits, "it gives inode {inode} the wrong type");
        if let Some(policy) = self.inodes.get(&directory).and_then(|it| it.policy.as_ref())
            && matches!(used.file_type, FileType::Regular | FileType::Directory | FileType::Symlink)
        {
            let same = used.policy.as_ref() == Some(policy);
            require!(site, same, "it names inode {inode}, which is not encrypted as it is");
        }
        Ok(())
    }

    fn check_count(&self, number: u32, used: &UsedInode, links: u64, reached: bool) -> Result<()> {
        match used.references {
            References::Names(stated) => {
                let directory = used.file_type == FileType::Directory;
                require!(used.site, reached || !directory, "no path leads to this directory");
                // A directory that has ever had too many links keeps a count of 1, and has an htree
                // unless it still has them.
                let overflows = links > MAX_LINKS.into();
                let uncounted = directory
                    && stated == 1
                    && if overflows { self.image.has(Feature::DirNlink) } else { used.is_indexed };
                require!(
                    used.site,
                    uncounted || links == u64::from(stated),
                    "its link count is {stated}, and it has {links}"
                );
            }
            References::Xattrs(stated) => {
                let found = self.values.get(&number).copied().unwrap_or(0);
                require!(
                    used.site,
                    stated == found,
                    "its value counts {stated} users, and has {found}"
                );
            }
            References::Superblock | References::Deleted => {}
        }
        Ok(())
    }
}

/// For each leaf block, the htree node that lists it and the range of hashes that belong in it.
type Leaves = HashMap<LogicalBlock, (Site, Range<u64>)>;

const ALL_HASHES: Range<u64> = 0..1 << u32::BITS;

/// The site of the directory's block `logical`, to which the node at `parent` points.
fn follow(dir: &Inode, map: &Map, parent: Site, logical: LogicalBlock) -> Result<Site> {
    let n = logical.0;
    let block = map.physical(logical).ok_or_else(|| {
        parent
            .damage(format_args!("it leads to block {n} of the directory, which has no such block"))
    })?;
    Ok(dir.site_of(Structure::DirectoryIndex, block))
}

impl Image {
    /// Whether an entry may give this `file_type` for an inode of type `actual`.
    fn type_suits(&self, file_type: u8, actual: FileType) -> bool {
        file_type == 0 || (file_type == actual as u8 && self.has(Feature::Filetype))
    }

    fn check_directory_blocks(&self, dir: &Inode, map: &Map) -> Result<()> {
        let (blocks, end) = (self.geometry.block_size.blocks_for(dir.size), map.end().0);
        require!(dir.site, end <= blocks, "it has blocks past its size");
        require!(dir.site, end == blocks, "it has {} bytes, and {end} blocks", dir.size);
        let may_have_holes = self.has(Feature::LargeDir)
            && !self.has(Feature::InlineData)
            && !dir.has(flag::EXTENTS);
        let whole = may_have_holes || map.blocks().count() as u64 == blocks;
        require!(dir.site, whole, "the directory has a hole");

        let first = follow(dir, map, dir.site, LogicalBlock(0))?;
        let site = Site { structure: Structure::DirectoryBlock, ..first };
        let (block, mut at) = (self.block(site)?, 0);
        for name in [".", ".."] {
            let record = block.get(at..).unwrap_or_default();
            let header: dirent::Header = zero_extended(record);
            let stored = record.get(size_of::<dirent::Header>()..).unwrap_or_default();
            let ends = stored.strip_prefix(name.as_bytes()).is_some_and(|it| it.starts_with(&[0]));
            require!(site, ends, "its entry `{name}` is out of place, or does not end in NUL");
            let suits = self.type_suits(header.file_type, FileType::Directory);
            require!(site, suits, "it gives `{name}` the wrong type");
            at += header.len();
        }
        Ok(())
    }

    fn check_name(&self, dir: &Inode, name: &[u8]) -> Result<()> {
        if dir.has(flag::ENCRYPTED) {
            let padded = name.len() >= MIN_ENCRYPTED_NAME;
            require!(dir.site, padded, "`{}` is too short for an encrypted name", Escaped(name));
        } else if dir.has(flag::CASEFOLD) {
            let strict = self.superblock.encoding_flags.get() & ENCODING_STRICT != 0;
            let allowed = !strict || str::from_utf8(name).is_ok();
            require!(dir.site, allowed, "`{}` is not UTF-8, under strict casefold", Escaped(name));
        }
        Ok(())
    }

    /// Each of `names` comes with the block of the directory that holds it.
    fn check_index(&self, dir: &Inode, map: &Map, names: &[(Vec<u8>, LogicalBlock)]) -> Result<()> {
        let root = follow(dir, map, dir.site, LogicalBlock(0))?;
        let info: RootInfo = zero_extended(&self.block(root)?[dirent::DOTS_SIZE..]);
        let most_levels = if self.has(Feature::LargeDir) { 2 } else { 1 };
        let sound = info.levels <= most_levels
            && usize::from(info.info_len) == size_of::<RootInfo>()
            && info.reserved == 0
            && info.flags & INCOMPATIBLE_HTREE == 0;
        require!(root, sound, "its header is wrong");
        let leaves = self.index_leaves(dir, map, root, info.levels)?;

        let casefold = dir.has(flag::CASEFOLD);
        if casefold && dir.has(flag::ENCRYPTED) {
            // Such names are hashed with SipHash under the encryption key, which is not known here.
            return Ok(());
        }
        let algorithm = [HashAlgorithm::Legacy, HashAlgorithm::HalfMd4, HashAlgorithm::Tea]
            .into_iter()
            .find(|&algorithm| algorithm as u8 == info.hash_version)
            .ok_or_else(|| root.damage("its hash function is unknown"))?;
        let signed = self.superblock.flags.get() & FLAG_UNSIGNED_HASH == 0;
        let hasher = NameHasher::new(algorithm, signed, self.superblock.hash_seed);
        for (name, logical) in names {
            let folded = casefold.then(|| fold(name)).flatten();
            let hash = u64::from(hasher.hash(folded.as_ref().unwrap_or(name)));
            let (site, span) = leaves.get(logical).cloned().unwrap_or((root, 0..0));
            let found = (span.start & !u64::from(CONTINUED)..span.end).contains(&hash);
            require!(site, found, "it does not lead to `{}`", Escaped(name));
        }
        Ok(())
    }

    /// Walks the htree and collects its leaves. `levels` is the root's `indirect_levels`.
    fn index_leaves(&self, dir: &Inode, map: &Map, root: Site, levels: u8) -> Result<Leaves> {
        let (mut leaves, mut seen) = (Leaves::new(), HashSet::from([LogicalBlock(0)]));
        let mut pending = vec![(root, NodeKind::Root, levels, ALL_HASHES)];
        while let Some((site, kind, levels, hashes)) = pending.pop() {
            let block = self.block(site)?;
            let count = self.index_count(site, kind, &block)?;
            let entry =
                |n: usize| zero_extended::<Entry>(&block[kind.offset() + n * size_of::<Entry>()..]);
            // The first entry stores no hash, so the node's own range bounds both ends.
            let bound = |n| match n {
                0 => hashes.start,
                _ if n == count => hashes.end,
                _ => entry(n).hash.get().into(),
            };
            for n in 0..count {
                let logical = LogicalBlock(entry(n).block.get().into());
                let (child, span) = (follow(dir, map, site, logical)?, bound(n)..bound(n + 1));
                require!(site, span.start <= span.end, "its hashes are out of order");
                let new = seen.insert(logical);
                require!(site, new, "it leads to block {} of the directory again", logical.0);
                if levels == 0 {
                    leaves.insert(logical, (site, span));
                } else {
                    pending.push((child, NodeKind::Interior, levels - 1, span));
                }
            }
        }
        if let Some((lost, _)) = map.blocks().find(|(logical, _)| !seen.contains(logical)) {
            let n = lost.0;
            return Err(root.damage(format_args!("it does not lead to block {n} of the directory")));
        }
        Ok(leaves)
    }
}
