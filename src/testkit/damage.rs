//! A `[[damage]]` of a recipe, and the usual harm that each kind does to its structure.

use super::editor::{Editor, Structure};
use crate::document::Field;
use crate::ext::format::group::Descriptor;
use crate::ext::format::htree::{self, NodeKind};
use crate::ext::format::inode::{Inode, TYPE_MASK};
use crate::ext::format::superblock::Superblock;
use crate::ext::format::{Block, Group, InodeNumber, dirent, extent, xattr};
use crate::ext::plan::inventory::directory::Form;
use crate::rules::manifest::change;
use crate::util::{Json, Le16, Le32, fit, hex, object, put, split64, zero_extended};
use crate::{Error, Feature, Result, SyntaxProblem};
use std::mem::offset_of;
use zerocopy::{Immutable, IntoBytes};

#[derive(Clone, Debug)]
pub(crate) struct Damage {
    /// Its byte offset in the recipe.
    pub offset: usize,
    name: String,
    kind: Kind,
    path: Option<String>,
    /// For `shared-block`, the other file, whose first block this one gets too.
    with: Option<String>,
    group: Group,
    /// Whether the checksum is made right afterwards.
    checksum_is_right: bool,
    /// An offset in the structure and the bytes for it, in place of the usual harm.
    given: Option<(usize, Vec<u8>)>,
}

impl Damage {
    pub(crate) fn parse(table: &Field<'_>) -> Result<Self> {
        let mut fields = table
            .fields(["kind", "path", "with", "group", "checksum", "offset", "bytes"].into_iter())?;
        let name = fields.need("kind")?;
        let kind = name.choice(KINDS)?;
        let mut text = |wanted: bool, key| {
            wanted.then(|| fields.need(key)?.string().map(String::from)).transpose()
        };
        let path = text(!matches!(kind, Kind::Superblock | Kind::Descriptor), "path")?;
        let with = text(kind == Kind::SharedBlock, "with")?;
        let group = if kind == Kind::Descriptor {
            fields.optional("group", |f| f.integer("a group's number"))?
        } else {
            None
        };
        let checksum_is_right = fields
            .optional("checksum", |field| field.choice(&[("right", true), ("wrong", false)]))?;
        let given = match fields.take("bytes") {
            Some(bytes) => {
                Some((fields.need("offset")?.integer("a number of bytes")?, change::bytes(&bytes)?))
            }
            None => None,
        };
        if let Some(field) = fields.left.first() {
            return Err(field.expected("left out of this damage"));
        }
        let (name, group) = (name.string()?.into(), Group(group.unwrap_or(0)));
        Ok(Self {
            offset: table.offset(),
            name,
            kind,
            path,
            with,
            group,
            checksum_is_right: checksum_is_right.unwrap_or(true),
            given,
        })
    }

    /// Does the damage, and says what was done where.
    pub(crate) fn apply(&self, editor: &mut Editor<'_>) -> Result<Json> {
        let lookup =
            |path: &Option<String>| path.as_deref().map(|path| editor.lookup(path)).transpose();
        let (number, with) = (lookup(&self.path)?, lookup(&self.with)?);
        let mut target = Target {
            editor,
            group: self.group,
            path: self.path.as_deref().unwrap_or("/"),
            inode: number.unwrap_or(InodeNumber::ROOT),
            with: with.unwrap_or(InodeNumber::ROOT),
        };
        let mut harm = target.usual_harm(self.kind)?;
        if let Some((offset, bytes)) = self.given.clone() {
            harm = Harm { offset, bytes, effect: "the recipe's bytes", ..harm };
        }
        let Harm { structure, offset: at, bytes, effect } = harm;
        if !self.checksum_is_right && !editor.has_checksum(structure) {
            return Err(SyntaxProblem::NeedsFeature(crate::Feature::MetadataCsum)
                .says("a wrong checksum needs feature metadata_csum"));
        }
        let (start, len) = editor.locate(structure);
        let old = match editor.bytes(structure).get(at..at.saturating_add(bytes.len())) {
            None => {
                return Err(Error::syntax(format!(
                    "the structure has {len} bytes; lower `offset`, or give fewer"
                )));
            }
            Some(old) if *old == *bytes => {
                return Err(Error::syntax("the structure already holds these bytes; give others"));
            }
            Some(old) => hex(old),
        };
        put(editor.bytes(structure), at, &*bytes);
        if self.checksum_is_right {
            editor.repair_checksum(structure);
        }
        let offset = start + at as u64;
        Ok(object! {
            "kind": self.name.as_str(),
            "description": effect,
            "checksum": if self.checksum_is_right { "right" } else { "wrong" },
            "path": self.path.as_deref(),
            "inode": number.map(|number| number.0),
            "block": offset / editor.fs.geometry.block_size.bytes(),
            "offset": offset,
            "old_hex": old,
            "new_hex": hex(&bytes),
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Superblock,
    Descriptor,
    BlockBitmap,
    InodeBitmap,
    Inode,
    ExtentNode,
    DirectoryBlock,
    HtreeNode,
    XattrBlock,
    DirectoryLoop,
    ExtentLoop,
    SharedBlock,
    LinkCount,
}

pub(crate) const KINDS: &[(&str, Kind)] = &[
    ("superblock", Kind::Superblock),
    ("descriptor", Kind::Descriptor),
    ("block-bitmap", Kind::BlockBitmap),
    ("inode-bitmap", Kind::InodeBitmap),
    ("inode", Kind::Inode),
    ("extent-node", Kind::ExtentNode),
    ("directory-block", Kind::DirectoryBlock),
    ("htree-node", Kind::HtreeNode),
    ("xattr-block", Kind::XattrBlock),
    ("directory-loop", Kind::DirectoryLoop),
    ("extent-loop", Kind::ExtentLoop),
    ("shared-block", Kind::SharedBlock),
    ("link-count", Kind::LinkCount),
];

/// In an extent node, the header comes first.
const FIRST_ENTRY: usize = extent::ENTRY_SIZE;

/// The bytes to put at an offset in a structure, and a description of their effect.
pub(crate) struct Harm {
    pub structure: Structure,
    pub offset: usize,
    pub bytes: Vec<u8>,
    pub effect: &'static str,
}

fn harm(
    structure: Structure,
    offset: usize,
    value: impl IntoBytes + Immutable,
    effect: &'static str,
) -> Harm {
    Harm { structure, offset, bytes: value.as_bytes().into(), effect }
}

/// The low 32 bits of a block number, as a `_lo` field holds them.
fn low(block: Block) -> Le32 {
    split64(block.0).0.into()
}

/// What a recipe's damage applies to. Each kind of damage uses only some of the fields.
pub(crate) struct Target<'e, 'a> {
    pub editor: &'e mut Editor<'a>,
    pub group: Group,
    pub path: &'e str,
    /// What `path` leads to.
    pub inode: InodeNumber,
    /// For `shared-block`, the other file, whose first block this one gets too.
    pub with: InodeNumber,
}

impl Target<'_, '_> {
    fn usual_harm(&mut self, kind: Kind) -> Result<Harm> {
        match kind {
            Kind::Superblock => Ok(self.superblock()),
            Kind::Descriptor => self.descriptor(),
            Kind::BlockBitmap => self.block_bitmap(),
            Kind::InodeBitmap => {
                let (group, slot) = self.editor.fs.geometry.slot_of(self.inode);
                Ok(self.clear_bit(
                    Structure::InodeBitmap(group),
                    fit(slot),
                    "the inode is marked free",
                ))
            }
            Kind::Inode => Ok(self.mode()),
            Kind::LinkCount => Ok(self.link_count()),
            Kind::ExtentNode => self.extent_node(),
            Kind::ExtentLoop => self.extent_loop(),
            Kind::SharedBlock => self.shared_block(),
            Kind::DirectoryBlock => self.directory_block(),
            Kind::DirectoryLoop => self.directory_loop(),
            Kind::HtreeNode => self.htree_node(),
            Kind::XattrBlock => self.xattr_block(),
        }
    }

    /// The error for an entry that lacks the structure to be damaged. `key` is the recipe key that
    /// would give it one.
    fn lacks(&self, what: &str, key: &str) -> Error {
        Error::syntax(format!("`{}` has no {what}; give its entry {key}", self.path.escape_debug()))
    }

    /// A block of the extent tree, as [`Fanout`](crate::ext::format::fanout::Fanout) numbers them.
    fn tree_block(&self, number: usize) -> Option<Block> {
        let fs = self.editor.fs;
        let block = fs.placed(self.inode).map_blocks.get(number).copied();
        block.filter(|_| fs.settings.has(Feature::Extent))
    }

    fn clear_bit(&mut self, bitmap: Structure, bit: usize, effect: &'static str) -> Harm {
        let byte = self.editor.bytes(bitmap)[bit / 8];
        harm(bitmap, bit / 8, byte & !(1 << (bit % 8)), effect)
    }

    fn superblock(&self) -> Harm {
        let count = Le32::new(self.editor.fs.geometry.inodes().wrapping_add(8));
        let at = offset_of!(Superblock, inodes_count);
        harm(Structure::Superblock, at, count, "the count of inodes is wrong")
    }

    fn descriptor(&self) -> Result<Harm> {
        let geometry = &self.editor.fs.geometry;
        if self.group > geometry.last_group() {
            let (asked, last) = (self.group.0, geometry.last_group().0);
            return Err(Error::syntax(format!(
                "the image has no group {asked}; its last is {last}"
            )));
        }
        let (at, past) = (offset_of!(Descriptor, inode_table_lo), low(Block(geometry.blocks + 1)));
        Ok(harm(Structure::Descriptor(self.group), at, past, "the inode table lies past the end"))
    }

    fn block_bitmap(&mut self) -> Result<Harm> {
        let (geometry, block) = (&self.editor.fs.geometry, self.editor.first_block(self.inode)?);
        let group = geometry.group_of(block);
        let bit = (block - geometry.blocks_of(group).start) / geometry.cluster_blocks;
        Ok(self.clear_bit(
            Structure::BlockBitmap(group),
            fit(bit),
            "the first block is marked free",
        ))
    }

    fn mode(&self) -> Harm {
        let (at, mode) = (offset_of!(Inode, mode), Le16::new(TYPE_MASK | 0o644));
        harm(Structure::Inode(self.inode), at, mode, "the mode has no valid type")
    }

    /// The count is read from the image, since names may have been deleted since it was planned.
    fn link_count(&mut self) -> Harm {
        let structure = Structure::Inode(self.inode);
        let stored: Inode = zero_extended(self.editor.bytes(structure));
        let links = Le16::new(stored.links.get().wrapping_add(1));
        harm(structure, offset_of!(Inode, links), links, "there is one link too many")
    }

    fn extent_node(&self) -> Result<Harm> {
        let block = self
            .tree_block(0)
            .ok_or_else(|| self.lacks("extent tree of depth 1 or more", "`depth = 1`"))?;
        let node = Structure::ExtentNode(self.inode, block);
        let at = FIRST_ENTRY + offset_of!(extent::Leaf, physical_hi);
        Ok(harm(node, at, Le16::MAX_VALUE, "the first extent lies past the end"))
    }

    fn extent_loop(&self) -> Result<Harm> {
        let root = self.editor.fs.extent_tree(self.inode).root();
        let block = self.tree_block(root.children.start).filter(|_| root.depth > 1);
        let block =
            block.ok_or_else(|| self.lacks("extent tree of depth 2 or more", "`depth = 2`"))?;
        let node = Structure::ExtentNode(self.inode, block);
        let at = FIRST_ENTRY + offset_of!(extent::Index, child_lo);
        Ok(harm(node, at, low(block), "an index block is its own first child"))
    }

    fn shared_block(&self) -> Result<Harm> {
        let other = self.editor.first_block(self.with)?;
        // The file must have a first block of its own, or there is no pointer to change.
        self.editor.first_block(self.inode)?;
        let pointer = match (self.editor.fs.settings.has(Feature::Extent), self.tree_block(0)) {
            (false, _) => 0,
            (true, None) => FIRST_ENTRY + offset_of!(extent::Leaf, physical_lo),
            (true, Some(_)) => return Err(self.lacks("extent tree of depth 0", "fewer `extents`")),
        };
        let at = offset_of!(Inode, map) + pointer;
        Ok(harm(
            Structure::Inode(self.inode),
            at,
            low(other),
            "it starts with another file's block",
        ))
    }

    fn directory_block(&self) -> Result<Harm> {
        let (leaf, at) = (self.editor.leaf(self.inode, 0)?, offset_of!(dirent::Header, record_len));
        Ok(harm(leaf, at, Le16::new(3), "the first record is 3 bytes long"))
    }

    fn directory_loop(&mut self) -> Result<Harm> {
        self.editor.directory(self.inode)?;
        let record = self.editor.record(self.path)?;
        let at = record.offset + offset_of!(dirent::Header, inode);
        Ok(harm(
            record.block,
            at,
            Le32::new(record.directory.0),
            "its name leads back to its parent",
        ))
    }

    fn htree_node(&self) -> Result<Harm> {
        const FAR: Le32 = Le32::new(0x00FF_FFFF);
        if !matches!(self.editor.directory(self.inode)?.form, Form::Indexed(_)) {
            return Err(self.lacks("index", "`levels`"));
        }
        let root = Structure::IndexRoot(self.inode, self.editor.first_block(self.inode)?);
        let at = NodeKind::Root.offset() + offset_of!(htree::Entry, block);
        Ok(harm(root, at, FAR, "the root's first child lies past the directory's end"))
    }

    fn xattr_block(&self) -> Result<Harm> {
        const LONG: Le32 = Le32::new(1 << 20);
        let index = self.editor.named(self.inode).xattrs().and_then(|xattrs| xattrs.block);
        let index = index
            .ok_or_else(|| self.lacks("xattr block", "xattrs, and `xattrs_in = \"block\"`"))?;
        let block = Structure::XattrBlock(self.editor.fs.placement.xattr_blocks[index as usize]);
        let at = size_of::<xattr::BlockHeader>() + offset_of!(xattr::Entry, value_len);
        Ok(harm(block, at, LONG, "the first value is longer than the block"))
    }
}
