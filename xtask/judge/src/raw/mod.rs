//! Compares the raw bytes of a disk before and after an edit.
//!
//! | Bytes | After the edit |
//! |---|---|
//! | Outside the filesystem, the superblock, inodes in use and their blocks | The same |
//! | Free blocks, free inodes and the journal's log | Zeros |
//! | Deleted names, slack in directories and clusters, and unwritten extents | The same, or zeros |
//! | Descriptors, bitmaps and backups | Anything, since they follow from the rest. e2fsck judges them |

mod directory;
mod filesystem;

use std::collections::BTreeSet;
use std::fs;
use std::ops::Range;
use std::path::Path;

use crate::tool;
use directory::{Directory, Slack};
use filesystem::{
    BIGALLOC, EXTENTS_FL, Filesystem, INDEX_FL, INLINE_DATA_FL, MMP, Mapped, ORPHAN_PRESENT,
    RECOVER, SUPERBLOCK, le32,
};

const RESIZE_INODE: usize = 7;
/// In the superblock: the counts of free blocks and inodes, and the checksum.
const COUNTS: [Range<usize>; 2] = [0xC..0x14, 0x3FC..0x400];
/// What e2fsck changes in the superblock because it writes: `s_wtime` and `s_kbytes_written`.
const WRITTEN: [Range<usize>; 2] = [0x30..0x34, 0x178..0x180];
/// In the journal's superblock: `s_sequence`, `s_head` and `s_checksum`.
const REPLAYED: [Range<usize>; 3] = [0x18..0x1C, 0x58..0x5C, 0xFC..0x100];
/// What a new name leaves alone in its directory's inode: the mode, owner, atime, links, generation,
/// crtime and project.
const IDENTITY: [Range<usize>; 7] =
    [0..4, 0x8..0xC, 0x18..0x1C, 0x64..0x68, 0x78..0x7C, 0x8C..0x98, 0x9C..0xA0];

/// An edit of a raw image or disk.
#[derive(Clone, Copy, Debug)]
pub struct RawEdit<'a> {
    /// The file before the edit.
    pub before: &'a Path,
    /// The file after it.
    pub after: &'a Path,
    /// The byte at which the filesystem starts in both.
    pub offset: usize,
    /// The name of the one file that was added, which no directory had before.
    pub added: Option<&'a str>,
}

impl RawEdit<'_> {
    /// One line for each change that the edit had no reason to make. A filesystem that needs recovery
    /// is compared as e2fsck recovers it.
    pub fn faults(&self) -> Vec<String> {
        let [mut before, after] = [self.before, self.after].map(read);
        let recovered = needs_recovery(&Filesystem::new(&before[self.offset..]));
        if recovered {
            before = self.recover(&before);
        }
        if before.len() != after.len() {
            return vec![format!("the length was {}, and is {}", before.len(), after.len())];
        }
        let [old, new] = [&before, &after].map(|bytes| Filesystem::new(&bytes[self.offset..]));
        let end = before.len().min(self.offset + old.blocks * old.block_size);
        let mut it =
            Comparison { old, new, recovered, changed: BTreeSet::new(), faults: Vec::new() };
        for (what, range) in [("before", 0..self.offset), ("after", end..before.len())] {
            let what = format_args!("what lies {what} the filesystem");
            it.require_same(what, &before[range.clone()], &after[range], &[]);
        }
        it.compare(self.added);
        it.faults
    }

    fn recover(&self, bytes: &[u8]) -> Vec<u8> {
        let copy = tempfile::NamedTempFile::new().expect("a temporary file for recovery");
        // e2fsck forgets an offset when it opens the filesystem again after a replay.
        let (head, filesystem) = bytes.split_at(self.offset);
        fs::write(&copy, filesystem).expect("the copy can be written");
        let output = tool("e2fsck").args(["-y", "-E", "journal_only"]).arg(copy.path()).output();
        // It releases the orphans of an orphan file, but only a full check clears their flag.
        if Filesystem::new(&read(copy.path())).has(ORPHAN_PRESENT) {
            let mut debugfs = tool("debugfs");
            let cleared = debugfs.args(["-w", "-R", "feature -orphan_present"]).arg(copy.path());
            assert!(cleared.output().is_ok_and(|it| it.status.success()), "debugfs fails");
        }
        let bytes = [head, &read(copy.path())].concat();
        let done = !needs_recovery(&Filesystem::new(&bytes[self.offset..]));
        assert!(done, "e2fsck does not recover {}: {output:?}", self.before.display());
        bytes
    }
}

/// The byte ranges of the blocks that are free in a filesystem that needs no recovery.
pub fn free_blocks(image: &[u8]) -> Vec<Range<usize>> {
    let fs = Filesystem::new(image);
    let free = (0..).zip(roles(&fs)).filter(|(_, role)| matches!(role, Role::Free));
    free.map(|(block, _)| block * fs.block_size..(block + 1) * fs.block_size).collect()
}

fn read(path: &Path) -> Vec<u8> {
    fs::read(path).unwrap_or_else(|error| panic!("{}: {error}", path.display()))
}

fn needs_recovery(fs: &Filesystem) -> bool {
    fs.has(RECOVER) || fs.has(ORPHAN_PRESENT) || fs.field(0xE8) != 0
}

#[derive(Clone)]
enum Role {
    Free,
    Log,
    /// Allocated, but never read.
    Spare,
    /// A descriptor, a bitmap or a backup; or part of an inode table, which is compared by inodes.
    Derived,
    /// In use by the filesystem itself.
    Marked,
    JournalSuperblock,
    Xattrs(usize),
    Owned(usize, Slack),
}

/// What each block is for.
fn roles(fs: &Filesystem) -> Vec<Role> {
    let marked = if fs.has(BIGALLOC) { Role::Spare } else { Role::Marked };
    let mut roles = Vec::from_iter((0..fs.blocks).map(|block| match fs.is_marked(block) {
        true => marked.clone(),
        false => Role::Free,
    }));
    for number in fs.inode_numbers().filter(|&number| fs.is_used(number)) {
        let mut slack = Directory::read(fs, number).unwrap_or_default().in_blocks;
        for (block, mapped) in fs.map(number) {
            roles[block] = match mapped {
                Mapped::Data(0) if number == fs.field(0xE0) => Role::JournalSuperblock,
                Mapped::Data(_) if number == fs.field(0xE0) => Role::Log,
                Mapped::Data(_) if number == RESIZE_INODE => Role::Derived,
                Mapped::Unwritten => Role::Spare,
                _ => Role::Owned(number, slack.remove(&block).unwrap_or_default()),
            };
        }
        if let block @ 1.. = le32(fs.inode(number), 0x68) {
            roles[block] = Role::Xattrs(number);
        }
    }
    for (number, group) in fs.groups.iter().enumerate() {
        for block in fs.head(number).chain(fs.table(group)).chain(group.bitmaps) {
            roles[block] = Role::Derived;
        }
    }
    roles[..fs.head(0).start].fill(Role::Derived);
    if fs.has(MMP) {
        roles[fs.field(0x168)] = Role::Marked;
    }
    roles
}

struct Comparison<'a> {
    old: Filesystem<'a>,
    new: Filesystem<'a>,
    recovered: bool,
    /// The inodes that had a reason to change.
    changed: BTreeSet<usize>,
    faults: Vec<String>,
}

impl Comparison<'_> {
    fn compare(&mut self, added: Option<&str>) {
        let mut free = Vec::new();
        if self.recovered || added.is_some() {
            free.extend(COUNTS);
            // The three quota files.
            self.changed.extend([0x240, 0x244, 0x26C].map(|at| self.old.field(at)));
        }
        if self.recovered {
            free.extend(WRITTEN);
            // This recovery by e2fsck leaves the entries of the orphan file.
            self.changed.insert(self.old.field(0x280));
        }
        let (old, new) = (self.old.bytes, self.new.bytes);
        self.require_same("the superblock", &old[SUPERBLOCK], &new[SUPERBLOCK], &free);
        let head = ..self.old.block_size.max(SUPERBLOCK.end);
        self.require_same("the boot block", &old[head], &new[head], &[SUPERBLOCK]);
        let tables =
            |fs: &Filesystem| Vec::from_iter(fs.groups.iter().map(|it| (it.bitmaps, it.table)));
        if tables(&self.old) != tables(&self.new) || self.old.inode_size != self.new.inode_size {
            return self.faults.push("the bitmaps or inode tables have moved".into());
        }
        if let Some(name) = added {
            self.find_added(name);
        }
        self.compare_inodes();
        self.compare_blocks();
    }

    /// Lets the new file and its directory change, but for the directory's identity and other names.
    fn find_added(&mut self, name: &str) {
        let used = self.new.inode_numbers().filter(|&number| self.new.is_used(number));
        let found = used
            .filter_map(|it| Some((it, Directory::read(&self.new, it)?.names)))
            .find_map(|(parent, mut names)| Some((parent, names.remove(name.as_bytes())?, names)));
        let Some((parent, file, names)) = found else {
            return self.faults.push(format!("no directory has `{name}`"));
        };
        if self.old.is_used(file) {
            self.faults.push(format!("the new file has taken inode {file}"));
        }
        if Directory::read(&self.old, parent).is_none_or(|old| old.names != names) {
            self.faults.push(format!("other names have changed in directory {parent}"));
        }
        let (old, new) = (self.old.inode(parent), self.new.inode(parent));
        let flags = |inode| le32(inode, 0x20) & !(INDEX_FL | EXTENTS_FL | INLINE_DATA_FL);
        let differs = |field: &Range<usize>| old.get(field.clone()) != new.get(field.clone());
        let field =
            IDENTITY.into_iter().find(differs).or((flags(old) != flags(new)).then_some(0x20..0x24));
        if let Some(field) = field {
            self.faults.push(format!("the inode of directory {parent} has changed at {field:#x?}"));
        }
        self.changed.extend([parent, file]);
    }

    fn compare_inodes(&mut self) {
        for number in self.old.inode_numbers() {
            let (old, new) = (self.old.inode(number), self.new.inode(number));
            if self.changed.contains(&number) {
                continue;
            } else if self.old.is_used(number) != self.new.is_used(number) {
                self.faults.push(format!("the bit of inode {number} has changed"));
            } else if !self.old.is_used(number) {
                self.require_zeros(format_args!("free inode {number}"), new);
            } else if old != new {
                let slack = Directory::read(&self.old, number).unwrap_or_default().in_inode;
                self.require_live(format_args!("inode {number}"), old, new, &slack);
            }
        }
    }

    fn compare_blocks(&mut self) {
        for (block, pair) in roles(&self.old).into_iter().zip(roles(&self.new)).enumerate() {
            let (old, new) = (self.old.block(block), self.new.block(block));
            let changed = |number| self.changed.contains(number);
            match &pair {
                (Role::Derived, _) => {}
                (Role::Free | Role::Spare, Role::Owned(number, _) | Role::Xattrs(number))
                | (Role::Owned(number, _), _)
                    if changed(number) => {}
                (Role::Free, _) => self.require_zeros(format_args!("free block {block}"), new),
                (Role::Log, _) => self.require_zeros(format_args!("block {block} of the log"), new),
                (Role::Spare, _) if old == new => {}
                (Role::Spare, _) => self.require_zeros(format_args!("spare block {block}"), new),
                (Role::Marked, _) => {
                    self.require_same(format_args!("block {block}"), old, new, &[])
                }
                (Role::JournalSuperblock, _) => {
                    let free = if self.recovered { &REPLAYED[..] } else { &[] };
                    self.require_same("the journal's superblock", old, new, free);
                }
                (Role::Xattrs(number), _) => {
                    // A new file may share the block, which changes `h_refcount` and `h_checksum`.
                    let shares = |&it: &usize| it != 0 && le32(self.new.inode(it), 0x68) == block;
                    let free =
                        if self.changed.iter().any(shares) { &[4..8, 16..20][..] } else { &[] };
                    self.require_same(
                        format_args!("xattr block {block} of inode {number}"),
                        old,
                        new,
                        free,
                    );
                }
                (Role::Owned(number, slack), _) => {
                    self.require_live(
                        format_args!("block {block} of inode {number}"),
                        old,
                        new,
                        slack,
                    );
                }
            }
        }
    }

    fn require_live(
        &mut self,
        what: impl std::fmt::Display,
        old: &[u8],
        new: &[u8],
        slack: &Slack,
    ) {
        if old != new {
            let erased =
                slack.dead.iter().cloned().flatten().filter(|&at| new[at] == 0 && old[at] != 0);
            let mut free = Vec::from_iter(erased.map(|at| at..at + 1));
            if !free.is_empty() {
                free.extend(slack.checksum.clone());
            }
            self.require_same(what, old, new, &free);
        }
    }

    /// Requires the same bytes outside the ranges in `free`.
    fn require_same(
        &mut self,
        what: impl std::fmt::Display,
        old: &[u8],
        new: &[u8],
        free: &[Range<usize>],
    ) {
        if old == new {
            return;
        }
        let mut expected = old.to_vec();
        free.iter().for_each(|range| expected[range.clone()].copy_from_slice(&new[range.clone()]));
        let wrong = (0..new.len()).filter(|&at| expected[at] != new[at]);
        let shown = Vec::from_iter(
            wrong.take(8).map(|at| format!("{at:#x}: {:02x} to {:02x}", old[at], new[at])),
        );
        if !shown.is_empty() {
            self.faults.push(format!("{what} has changed at {}", shown.join(", ")));
        }
    }

    fn require_zeros(&mut self, what: impl std::fmt::Display, bytes: &[u8]) {
        static ZEROS: [u8; 1 << 16] = [0; 1 << 16];
        if bytes != &ZEROS[..bytes.len()] {
            self.faults.push(format!("{what} is not erased"));
        }
    }
}
