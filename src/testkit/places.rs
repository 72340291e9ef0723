//! The keys of a recipe that say where things lie: inode numbers, blocks and the tables of groups.
//!
//! A place is a byte offset in the image. The image may be sparse and many TiB long.

use super::count::count;
use super::editor::Editor;
use crate::document::{Field, Fields};
use crate::ext::format::geometry::Tables;
use crate::ext::format::{Block, BlockSize, InodeNumber};
use crate::ext::plan::inventory::{Goals, Override};
use crate::{Error, Result, Size};

pub(crate) const KEYS: [&str; 5] = ["inode", "value_inode", "at", "map_at", "xattrs_at"];
const TABLE_KEYS: [&str; 3] = ["block_bitmap_at", "inode_bitmap_at", "inode_table_at"];
/// The planner allows no more groups.
const MAX_GROUP: usize = (1 << 22) - 1;

/// The size of the image, and that of its blocks.
#[derive(Clone, Copy)]
pub(crate) struct Disk {
    pub size: Size,
    pub block_size: BlockSize,
}

impl Disk {
    fn block_at(self, offset: u64) -> Result<Block> {
        let block = self.block_size.bytes();
        match self.size {
            Size::Exact(size) if offset < size && offset > 0 && offset.is_multiple_of(block) => {
                Ok(Block(offset / block))
            }
            _ => Err(Error::syntax(format!(
                "byte {offset} is no place for a block; give a multiple of {block}, and a larger \
                 `size` in [filesystem]"
            ))),
        }
    }
}

/// Where one entry lies.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Places {
    inode: Option<u32>,
    value_inode: Option<u32>,
    data: Vec<u64>,
    map: Option<u64>,
    xattrs: Option<u64>,
}

impl Places {
    pub(crate) fn parse(fields: &mut Fields<'_, '_>) -> Result<Self> {
        // The first ordinary inode is `lost+found`.
        let number = |field: &Field<'_>| count(field, InodeNumber::FIRST_ORDINARY.0 + 1, u32::MAX);
        let offsets = |field: &Field<'_>| match field.items("") {
            Ok(items) => items.map(|item| item.size()).collect(),
            Err(_) => field.size().map(|offset| vec![offset]),
        };
        Ok(Self {
            inode: fields.optional("inode", number)?,
            value_inode: fields.optional("value_inode", number)?,
            data: fields.optional("at", offsets)?.unwrap_or_default(),
            map: fields.optional("map_at", Field::size)?,
            xattrs: fields.optional("xattrs_at", Field::size)?,
        })
    }

    pub(crate) fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    /// Completes the override of the entry's `n`th repetition.
    pub(crate) fn add_to(&self, forced: Override, n: u32, disk: Disk) -> Result<Override> {
        let block_at = |offset: &u64| disk.block_at(*offset);
        let goals = Goals {
            data: self.data.iter().map(block_at).collect::<Result<_>>()?,
            map: self.map.as_ref().map(block_at).transpose()?,
            xattrs: self.xattrs.as_ref().map(block_at).transpose()?,
        };
        let inode = self.inode.map(|first| InodeNumber(first.saturating_add(n)));
        Ok(Override { goals, inode, value_inode: self.value_inode.map(InodeNumber), ..forced })
    }
}

/// Fails if a node has not got the inode that it asked for, or asked for a place that nothing takes.
pub(crate) fn check(editor: &Editor<'_>, number: InodeNumber) -> Result<()> {
    let (named, placed) = (editor.named(number), editor.fs.placed(number));
    let Some(Override { inode, value_inode, goals, .. }) = named.forced() else { return Ok(()) };
    let xattrs = named.xattrs();
    let problem = if inode.is_some_and(|asked| asked != number) {
        "`inode` is another entry's, or this entry's own is fixed; give another number"
    } else if placed.extents.len() < goals.data.len() {
        "`at` has more places than the entry has blocks; give it more content"
    } else if goals.map.is_some() && placed.map_blocks.is_empty() {
        "`map_at` needs an extent tree or indirect blocks; set `depth`, `extents` or `indirect`"
    } else if goals.xattrs.is_some() && xattrs.is_none_or(|it| it.block.is_none()) {
        "`xattrs_at` needs an xattr block; give attributes, and xattrs_in = \"block\""
    } else if value_inode.is_some_and(|it| !editor.fs.inventory.value_inodes.contains(&it)) {
        "`value_inode` needs a free number and a value; give attributes, and xattrs_in = \"own-inode\""
    } else {
        return Ok(());
    };
    Err(Error::syntax(problem))
}

/// One of the `[[tables]]` of a recipe.
#[derive(Clone, Debug)]
pub(crate) struct GroupTables {
    /// Its byte offset in the recipe.
    pub offset: usize,
    group: usize,
    /// The places, in the order of [`TABLE_KEYS`].
    places: [Option<u64>; 3],
}

impl GroupTables {
    pub(crate) fn parse(table: &Field<'_>) -> Result<Self> {
        let mut fields = table.fields(TABLE_KEYS.into_iter().chain(["group"]))?;
        let group = fields.optional("group", |field| count(field, 0, MAX_GROUP))?;
        let group = group.ok_or_else(|| table.error(Error::syntax("give the `group`, from 0")))?;
        let [a, b, c] = TABLE_KEYS.map(|key| fields.optional(key, Field::size));
        Ok(Self { offset: table.offset(), group, places: [a?, b?, c?] })
    }

    /// Adds its places to those of all groups.
    pub(crate) fn add_to(&self, all: &mut Vec<Tables>, disk: Disk) -> Result<()> {
        let [a, b, c] = self.places.map(|it| it.map_or(Ok(Block(0)), |at| disk.block_at(at)));
        all.resize(all.len().max(self.group + 1), Tables::default());
        all[self.group] = Tables { block_bitmap: a?, inode_bitmap: b?, inode_table: c? };
        Ok(())
    }

    pub(crate) fn check(&self, editor: &Editor<'_>) -> Result<()> {
        let (groups, geometry) = (&editor.fs.groups, &editor.fs.geometry);
        let Some(Tables { block_bitmap, inode_bitmap, inode_table }) =
            groups.get(self.group).map(|it| it.tables)
        else {
            return Err(Error::syntax(format!(
                "the last group is {}; raise `size`",
                groups.len() - 1
            )));
        };
        let found = [block_bitmap, inode_bitmap, inode_table].map(|it| geometry.offset_of(it));
        match (0..found.len()).find(|&n| self.places[n].is_some_and(|asked| asked != found[n])) {
            Some(n) => Err(Error::syntax(format!(
                "`{}` is taken by other metadata, or lies outside the group without flex_bg; \
                 give another place",
                TABLE_KEYS[n]
            ))),
            None => Ok(()),
        }
    }
}
