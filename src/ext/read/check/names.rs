//! Checks that the directories form one tree, and that link counts and reference counts are right.

use super::{Census, Findings, Link, References, UsedInode};
use crate::Feature;
use crate::ext::format::units::InodeNumber;
use crate::ext::read::map::Map;
use crate::ext::read::site::{Site, require};
use crate::ext::read::{FileType, Inode, Result};
use crate::util::text::Escaped;
use std::collections::{HashMap, HashSet};

const ROOT: u32 = InodeNumber::ROOT.0;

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
        let blocks = self.image.geometry.block_size.blocks_for(dir.size);
        require!(
            dir.site,
            map.blocks().all(|(logical, _)| logical.0 < blocks),
            "it has blocks past its size"
        );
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
        require!(
            site,
            file_type == 0
                || (file_type == used.file_type as u8 && self.image.has(Feature::Filetype)),
            "it gives inode {inode} the wrong type"
        );
        Ok(())
    }

    fn check_count(&self, number: u32, used: &UsedInode, links: u64, reached: bool) -> Result<()> {
        match used.references {
            References::Names(stated) => {
                let directory = used.file_type == FileType::Directory;
                require!(used.site, reached || !directory, "no path leads to this directory");
                // With `dir_nlink`, a directory that has ever had too many links keeps a count of
                // 1.
                let uncounted = directory && stated == 1 && self.image.has(Feature::DirNlink);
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
