//! Decides, for an edit, which parts of each old inode stay as they are stored.
//!
//! An inode is written part by part. A part that is still the same comes from the old image, with
//! whatever ext4img does not know of. Any other part is made from the node, as for a new image.

use super::directory::Directory;
use super::node::NamedInode;
use super::{Inventory, Role};
use crate::ext::format::inode::{EXTRA_SIZE, FileType, flag};
use crate::ext::format::{InodeNumber, LogicalBlock, block_map, superblock};
use crate::ext::inode_kind::{disk_flags, file_type};
use crate::ext::old::{OldImage, OldInode, Standing};
use crate::ext::plan::inherit;
use crate::ext::plan::reuse::Reuse;
use crate::ext::plan::settings::Settings;
use crate::ext::survey::{BaseInode, BaseInodeId, Listing};
use crate::{Feature, Features, Flag, Kind, Limit, Result, Timestamp};
use rayon::prelude::*;

/// The old inode that a row is written over.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Carried {
    pub id: BaseInodeId,
    pub same: Same,
}

/// The parts of an inode that an edit leaves alone. A new inode has none.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Same {
    /// The mode, owner, flags and project.
    pub attributes: bool,
    pub times: bool,
    pub links: bool,
    /// What a reader gets: the bytes, the target, the device number or the entries.
    pub content: bool,
    /// How that content is stored, block by block or inside the inode. The blocks may still move.
    pub body: bool,
    /// The extended attributes, and which of them are in the inode.
    pub xattrs: bool,
    /// The size of the slot, and `i_extra_isize`.
    pub fields: bool,
}

impl Same {
    const ALL: Self = Self {
        attributes: true,
        times: true,
        links: true,
        content: true,
        body: true,
        xattrs: true,
        fields: true,
    };
}

/// Whether an old inode's `i_extra_isize` is that of a new one, which the planner reckons with.
pub(super) fn has_usual_fields(settings: &Settings, old: &OldInode) -> bool {
    !settings.has_large_inodes() || old.fields().extra_size == EXTRA_SIZE
}

/// The inode of the base that each row takes over, and whether the row's node was read from it.
pub(super) type Matched = Vec<Option<(BaseInodeId, bool)>>;

/// What the settings allow to stay.
pub(super) struct Judge<'a, 't> {
    settings: &'a Settings,
    old: &'t OldImage,
    had: Features,
    /// Whether every file is placed as in a new image.
    is_anew: bool,
    same_block_size: bool,
    same_inode_size: bool,
    keeps_directories: bool,
    highest_inode: u32,
}

impl<'a, 't> Judge<'a, 't> {
    pub(super) fn new(settings: &'a Settings, old: &'t OldImage, reuse: Reuse<'_>) -> Self {
        let (survey, options) = (&old.survey, &settings.options);
        let before = inherit::options_of(survey);
        let mut it = Self {
            settings,
            old,
            had: before.features,
            is_anew: Reuse::blocks(Some(reuse), settings).is_none(),
            same_block_size: survey.geometry.block_size == settings.block_size,
            same_inode_size: survey.geometry.inode_size == options.inode_size,
            keeps_directories: false,
            highest_inode: reuse.highest_inode,
        };
        let was_strict = survey.superblock.encoding_flags.get() & superblock::ENCODING_STRICT != 0;
        it.keeps_directories = it.same_block_size
            && !it.changes(&[Feature::Filetype, Feature::MetadataCsum])
            && !it.loses(&[Feature::DirIndex, Feature::LargeDir, Feature::DirNlink])
            && (was_strict || !options.casefold_strict)
            && (options.hash, options.unsigned_hash, options.hash_seed)
                == (before.hash, before.unsigned_hash, before.hash_seed);
        it
    }

    fn changes(&self, features: &[Feature]) -> bool {
        features.iter().any(|&it| self.had.has(it) != self.settings.has(it))
    }

    fn loses(&self, features: &[Feature]) -> bool {
        features.iter().any(|&it| self.had.has(it) && !self.settings.has(it))
    }

    /// Whether an inode whose blocks stay where they are can keep its extent tree or block map.
    fn keeps_maps(&self) -> bool {
        !self.is_anew
            && !self.changes(&[Feature::Extent, Feature::MetadataCsum])
            && !self.loses(&[Feature::HugeFile, Feature::Bit64])
    }

    /// Gives rows to the inodes that no path leads to, and judges those and every node.
    pub(super) fn carry_nodes(
        &self,
        inventory: &mut Inventory<'t>,
        matched: &mut Matched,
    ) -> Result<()> {
        inventory.keeps_maps = self.keeps_maps();
        inventory.has_old_limits =
            self.same_block_size && self.same_inode_size && !self.loses(Feature::ALL);
        let (shared, matches) = (&*inventory, &*matched);
        let mut carried = vec![None; shared.roles.len()];
        let rows = shared.roles.par_iter().zip(matches).zip(&mut carried).enumerate();
        let failures = rows.filter_map(|(row, ((role, found), carried))| {
            let (Role::Node(named), Some(found)) = (role, *found) else { return None };
            let number = InodeNumber::from_index(row);
            let mtime = shared.mtime(self.settings, number, named);
            let judged = self.judge_node(named, mtime, found, matches);
            judged.map(|judged| *carried = judged).err().map(|limit| (number, limit))
        });
        if let Some((number, limit)) = failures.min_by_key(|(number, _)| *number) {
            return Err(inventory.error(number, limit));
        }
        inventory.carried = carried;
        self.add_unnamed(inventory, matched)?;
        self.pass_on_flags(inventory);
        Ok(())
    }

    fn judge_node(
        &self,
        named: &NamedInode<'_>,
        mtime: Timestamp,
        (id, is_own): (BaseInodeId, bool),
        matched: &Matched,
    ) -> Result<Option<Carried>, Limit> {
        let (base_inode, old) = (self.old.survey.inode(id), self.old.inode(id));
        // As with `cp`, a file that is written over stays the same file. Nothing else does.
        let is_written_over =
            base_inode.file_type == FileType::Regular && old.names == 1 && !old.is_encrypted();
        if file_type(&named.node.kind) != base_inode.file_type || !(is_own || is_written_over) {
            return Ok(None);
        }
        let (new, was, fields) = (&named.node.attributes, &old.node.attributes, old.fields());
        let content = named.node.kind.is_still(&old.node.kind)
            && match (named.directory(), base_inode.listing.as_deref()) {
                (Some(directory), Some(listing)) => self.lists(directory, listing, old, matched),
                _ => true,
            };
        let mut same = Same {
            attributes: (new.mode, new.uid, new.gid, new.flags, new.project)
                == (was.mode, was.uid, was.gid, was.flags, was.project)
                && (!self.settings.has(Feature::Project) || fields.project == new.project),
            times: mtime == was.mtime && (content || named.directory().is_some()),
            content,
            body: content && self.keeps_body(named, base_inode, old),
            xattrs: new.xattrs == was.xattrs && self.keeps_xattrs(old),
            ..Same::default()
        };
        // An unusual `i_extra_isize` stays unless something after the first 128 bytes changes.
        let keeps_end = same.times
            && same.xattrs
            && (same.attributes || fields.project == new.project)
            && (same.body || !old.is_inline());
        same.fields = self.same_inode_size && (keeps_end || has_usual_fields(self.settings, old));
        same.xattrs &= same.fields;
        // Inline data shares the end of the inode with the attributes.
        same.body &= same.xattrs || !old.is_inline();
        same.links = if named.directory().is_some() { same.body } else { named.links == old.names };
        if old.is_encrypted()
            && (!same.body || self.loses(&[Feature::Encrypt, Feature::StableInodes]))
        {
            return Err(Limit::Encrypted);
        }
        Ok(Some(Carried { id, same }))
    }

    /// Whether a directory has the names that it had, for the same inodes.
    fn lists(
        &self,
        directory: &Directory<'_>,
        listing: &Listing,
        old: &OldInode,
        matched: &Matched,
    ) -> bool {
        // The entries are sorted by name, except that a `lost+found` which the tree lacks is first.
        let Some((first, rest)) = directory.entries.split_first() else {
            return listing.names.is_empty();
        };
        listing.names.len() == directory.entries.len()
            && listing.names.iter().zip(&directory.entries).all(|(listed, in_order)| {
                let found = [in_order, first].into_iter().find(|it| it.name() == &*listed.name);
                let found = found.or_else(|| {
                    Some(&rest[rest.binary_search_by(|it| it.name().cmp(&listed.name)).ok()?])
                });
                found.is_some_and(|entry| {
                    entry.file_type == self.old.survey.inode(listed.inode).file_type
                        && matched[entry.inode.index()].is_some_and(|(id, is_own)| {
                            id == listed.inode && (is_own || !old.is_encrypted())
                        })
                })
            })
    }

    fn keeps_xattrs(&self, old: &OldInode) -> bool {
        old.xattrs.as_ref().is_none_or(|it| {
            !it.lacks_some
                && self.same_block_size
                && !self.loses(&[Feature::ExtAttr, Feature::EaInode])
        })
    }

    /// Whether a node whose content is the same can be stored as it was.
    fn keeps_body(&self, named: &NamedInode<'_>, base_inode: &BaseInode, old: &OldInode) -> bool {
        let (new, was) = (&named.node.attributes, &old.node.attributes);
        let is_set = |flag| new.flags.has(flag) && !was.flags.has(flag);
        let is_toggled = |flag| new.flags.has(flag) != was.flags.has(flag);
        if new.allocation != was.allocation
            || is_toggled(Flag::Verity)
            || is_toggled(Flag::Casefold)
            || !self.can_map(base_inode)
        {
            return false;
        }
        if old.is_inline() {
            let needs_block = matches!(named.node.kind, Kind::Symlink(_))
                && self.settings.has(Feature::Quota)
                && !self.had.has(Feature::Quota);
            if !self.settings.has(Feature::InlineData) || is_set(Flag::Dax) || needs_block {
                return false;
            }
        }
        // Only these cannot be made again from their nodes.
        let is_opaque = old.is_encrypted() || was.flags.has(Flag::Verity);
        if named.directory().is_some() {
            return self.keeps_directories && (is_opaque || !self.is_anew);
        }
        let may_become_inline = self.is_anew
            && self.settings.has(Feature::InlineData)
            && !old.is_inline()
            && base_inode.len <= self.settings.inode_size() as u64;
        is_opaque || !(may_become_inline || self.old.orphans.contains(&base_inode.number.0))
    }

    /// Whether the new filesystem can give an inode the logical blocks that it had.
    fn can_map(&self, base_inode: &BaseInode) -> bool {
        let reach = LogicalBlock(block_map::capacity(self.settings.block_size));
        base_inode.extents.is_empty()
            || self.same_block_size
                && (self.settings.has(Feature::Extent)
                    || base_inode
                        .extents
                        .iter()
                        .all(|it| !it.unwritten && it.logical_end() <= reach))
    }

    fn add_unnamed(&self, inventory: &mut Inventory<'t>, matched: &mut Matched) -> Result<()> {
        let first_ordinary = self.old.survey.superblock.first_inode.get();
        for (id, base_inode, old) in self.old.iter() {
            if matches!(old.standing, Standing::Named | Standing::Special) {
                continue;
            }
            let (number, is_directory) = (base_inode.number, old.node.is_directory());
            let fields = self.same_inode_size;
            let can_stay = self.can_map(base_inode)
                && self.keeps_xattrs(old)
                && (fields || (old.xattrs.is_none() && !old.is_inline()))
                && (self.keeps_directories || !is_directory);
            let row = match old.standing {
                Standing::Nameless
                    if can_stay && !self.loses(&[Feature::InlineData, Feature::Encrypt]) =>
                {
                    None
                }
                Standing::Nameless => {
                    return Err(inventory.error(InodeNumber::ROOT, Limit::Nameless(number.0)));
                }
                _ if !can_stay => continue,
                _ if number < InodeNumber::FIRST_ORDINARY => {
                    match inventory.roles[number.index()] {
                        Role::Unused => Some(number.index()),
                        _ => continue,
                    }
                }
                _ if self.is_anew || self.highest_inode < first_ordinary => continue,
                _ => None,
            };
            let row = row.unwrap_or_else(|| inventory.push(Role::Unused).index());
            let mut named = NamedInode::new(&old.node, InodeNumber::ROOT);
            if is_directory {
                named.make_extra().directory = Some(Directory::new(Vec::new()).into());
            }
            inventory.roles[row] = Role::Node(named);
            matched.resize(inventory.roles.len(), None);
            inventory.carried.resize(inventory.roles.len(), None);
            matched[row] = Some((id, true));
            inventory.carried[row] =
                Some(Carried { id, same: Same { fields, xattrs: fields, ..Same::ALL } });
        }
        Ok(())
    }

    /// Gives each new inode the flags that a kernel would pass on to it, but that a node cannot have.
    fn pass_on_flags(&self, inventory: &mut Inventory<'_>) {
        // A directory is numbered before its entries.
        for row in InodeNumber::FIRST_ORDINARY.index()..inventory.roles.len() {
            let (Role::Node(named), None) = (&inventory.roles[row], inventory.carried[row]) else {
                continue;
            };
            let Role::Node(parent) = &inventory.roles[named.parent.index()] else { continue };
            let flags = match (&named.node.kind, inventory.carried[named.parent.index()]) {
                (Kind::File(_) | Kind::Directory, Some(it)) => {
                    self.old.inode(it.id).flags() & flag::IDLE_INHERITED
                }
                (Kind::File(_) | Kind::Directory, None) => parent.other_flags(),
                _ => disk_flags(parent.node.attributes.flags) & (flag::NO_DUMP | flag::NO_ATIME),
            };
            if let (Role::Node(named), 1..) = (&mut inventory.roles[row], flags) {
                named.make_extra().other_flags = flags;
            }
        }
    }

    /// Judges the journal and the other inodes that the filesystem has for itself.
    pub(super) fn carry_special(&self, inventory: &mut Inventory<'_>, matched: &Matched) {
        let (survey, options) = (&self.old.survey, &self.settings.options);
        let block = self.settings.block_size.bytes();
        inventory.carried.resize(inventory.roles.len(), None);
        for (row, role) in inventory.roles.iter().enumerate() {
            let Some((id, _)) = matched[row].filter(|_| !matches!(role, Role::Node(_))) else {
                continue;
            };
            let (base_inode, old) = (survey.inode(id), self.old.inode(id));
            if old.xattrs.is_some() || old.is_inline() {
                continue;
            }
            let blocks =
                base_inode.solid_blocks().filter(|_| !self.is_anew && self.can_map(base_inode));
            let allows =
                |asked: Option<u64>, blocks: u64| asked.is_none_or(|it| it == blocks * block);
            let body = match role {
                Role::Journal => {
                    blocks.zip(survey.journal).is_some_and(|(blocks, (_, fast_commit))| {
                        let log = blocks.min(base_inode.len / block).saturating_sub(fast_commit);
                        allows(options.journal_size, log)
                            && allows(options.fast_commit_size, fast_commit)
                            && options.journal_location.is_none()
                            && !self.changes(&[Feature::FastCommit])
                    })
                }
                Role::OrphanFile => blocks.is_some_and(|it| allows(options.orphan_file_size, it)),
                // `measure` takes this back if the file needs other records.
                Role::Quota(_) => !self.is_anew && self.can_map(base_inode),
                Role::XattrValue(_) => self.can_map(base_inode),
                Role::Resize | Role::Unused | Role::Node(_) => false,
            };
            let times = self.settings.time() == inherit::date(survey);
            let (fields, content) = (self.same_inode_size, body);
            let same = Same { times, content, body, fields, xattrs: fields, ..Same::ALL };
            inventory.carried[row] = Some(Carried { id, same });
        }
    }
}
