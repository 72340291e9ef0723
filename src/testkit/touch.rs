//! Gives an inode or a name a form that a kernel may leave and the planner does not write.

use super::count::count;
use super::editor::{Editor, Structure};
use crate::document::{Document, Field, Fields};
use crate::ext::format::block_map::DIRECT;
use crate::ext::format::features::ORPHAN_PRESENT;
use crate::ext::format::inode::{BASE_SIZE, EXTRA_SIZE, Inode, MAP_SIZE, flag};
use crate::ext::format::superblock::Superblock;
use crate::ext::format::{InodeNumber, LogicalBlock, dirent, orphan, time, xattr};
use crate::rules::manifest::change;
use crate::util::{Le32, fit, get, put, zero_extended};
use crate::{Error, Feature, Result, Timestamp};
use std::mem::offset_of;

pub(crate) const KEYS: [&str; 5] = ["atime", "ctime", "crtime", "extra_isize", "block_map"];

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Touch {
    atime: Option<Timestamp>,
    ctime: Option<Timestamp>,
    crtime: Option<Timestamp>,
    extra_size: Option<u16>,
    block_map: bool,
}

/// The four times of an inode, as a reader finds them.
pub(crate) struct Times {
    pub atime: Timestamp,
    pub mtime: Timestamp,
    pub ctime: Timestamp,
    pub crtime: Option<Timestamp>,
}

impl Times {
    /// A field counts only if it lies within `i_extra_isize`.
    pub(crate) fn of(inode: &Inode) -> Self {
        let has = |field: usize| field < BASE_SIZE + usize::from(inode.extra_size.get());
        let read = |base: Le32, extra: Le32, field| {
            let (seconds, nanoseconds) =
                time::decode(base.get(), u32::from(has(field)) * extra.get());
            Timestamp::new(seconds, nanoseconds)
        };
        let crtime = read(inode.crtime, inode.crtime_extra, offset_of!(Inode, crtime_extra));
        Self {
            atime: read(inode.atime, inode.atime_extra, offset_of!(Inode, atime_extra)),
            mtime: read(inode.mtime, inode.mtime_extra, offset_of!(Inode, mtime_extra)),
            ctime: read(inode.ctime, inode.ctime_extra, offset_of!(Inode, ctime_extra)),
            crtime: has(offset_of!(Inode, crtime)).then_some(crtime),
        }
    }
}

impl Touch {
    /// There is none if the entry has none of the keys.
    pub(crate) fn parse(fields: &mut Fields<'_, '_>) -> Result<Option<Self>> {
        let extra_size = |field: &Field<'_>| {
            let size = Some(count(field, 4, u16::MAX)?).filter(|size| size % 4 == 0);
            size.ok_or_else(|| field.expected("a multiple of 4"))
        };
        let touch = Self {
            atime: fields.optional("atime", change::mtime)?,
            ctime: fields.optional("ctime", change::mtime)?,
            crtime: fields.optional("crtime", change::mtime)?,
            extra_size: fields.optional("extra_isize", extra_size)?,
            block_map: fields.switch("block_map")?,
        };
        Ok(Some(touch).filter(|touch| *touch != Self::default()))
    }

    pub(crate) fn apply(&self, editor: &mut Editor<'_>, number: InodeNumber) -> Result<()> {
        let settings = &editor.fs.settings;
        let times = [self.atime, self.ctime, self.crtime];
        if times.iter().flatten().any(|time| !settings.time_range().contains(&time.seconds())) {
            return Err(Error::syntax(
                "a time must lie from 1901 to 2446, or to 2038 in 128 bytes",
            ));
        } else if !settings.has_large_inodes()
            && (self.crtime.is_some() || self.extra_size.is_some())
        {
            return Err(Error::syntax("`crtime` and `extra_isize` need inodes of over 128 bytes"));
        }
        let map = self.block_map.then(|| direct_pointers(editor, number)).transpose()?;
        editor.change(Structure::Inode(number), |inode: &mut Inode| {
            let fields = [
                (&mut inode.atime, &mut inode.atime_extra),
                (&mut inode.ctime, &mut inode.ctime_extra),
                (&mut inode.crtime, &mut inode.crtime_extra),
            ];
            for (time, (base, extra)) in times.into_iter().zip(fields) {
                let Some(time) = time else { continue };
                let encoded = time::encode(time.seconds(), time.nanoseconds());
                (*base, *extra) = (encoded.0.into(), encoded.1.into());
            }
            if let Some(map) = map {
                (inode.map, inode.flags) = (map, inode.flags & !flag::EXTENTS);
            }
        });
        if let Some(size) = self.extra_size {
            if editor.named(number).node.attributes.project != 0 && size < EXTRA_SIZE {
                return Err(Error::syntax("a project id needs an `extra_isize` of 32"));
            }
            resize_fields(editor.bytes(Structure::Inode(number)), size)?;
            editor.repair_checksum(Structure::Inode(number));
        }
        Ok(())
    }
}

/// The `i_block` of a file that was made before the filesystem had extents.
fn direct_pointers(editor: &Editor<'_>, number: InodeNumber) -> Result<[u8; MAP_SIZE]> {
    let (placed, mut map) = (editor.fs.placed(number), [0; MAP_SIZE]);
    let is_direct = placed.extents.iter().all(|it| !it.unwritten && it.logical_end().0 <= DIRECT);
    let settings = &editor.fs.settings;
    if placed.extents.is_empty() || !is_direct || !placed.map_blocks.is_empty() {
        return Err(Error::syntax(
            "`block_map` needs 1 to 12 blocks in four written extents at most",
        ));
    } else if !settings.has(Feature::Extent) || settings.has(Feature::Bigalloc) {
        return Err(Error::syntax("`block_map` needs feature extent, without bigalloc"));
    }
    for extent in placed.extents.iter() {
        for (slot, block) in (fit::<usize, _>(extent.logical.0)..).zip(extent.blocks()) {
            put(&mut map, slot * size_of::<Le32>(), &Le32::new(fit(block.0)));
        }
    }
    Ok(map)
}

/// Sets `i_extra_isize`. The entries of the attributes move to follow the last field, and their values
/// stay where they are.
fn resize_fields(stored: &mut [u8], size: u16) -> Result<()> {
    let old: Inode = crate::util::bytes::zero_extended(stored);
    let (from, to) = (BASE_SIZE + usize::from(old.extra_size.get()), BASE_SIZE + usize::from(size));
    let (mut end, mut values) = (from + size_of::<Le32>(), stored.len());
    while let Some(mut entry) =
        get::<xattr::Entry>(stored, end).filter(|it| it.name_len != 0 || it.namespace != 0)
    {
        if entry.value_offset != 0 {
            values = values.min(from + size_of::<Le32>() + usize::from(entry.value_offset.get()));
            entry.value_offset =
                (entry.value_offset + old.extra_size).get().saturating_sub(size).into();
        }
        put(stored, end, &entry);
        end += xattr::entry_size(&[0; xattr::MAX_NAME][..entry.name_len.into()]);
    }
    if to > from && to + (end - from) + xattr::TERMINATOR_SIZE > values {
        return Err(Error::syntax(
            "the inode has no room for this `extra_isize`; raise inode_size",
        ));
    }
    let moved = stored[from..end].to_vec();
    stored[from.min(to)..end].fill(0);
    put(stored, to, &*moved);
    put(stored, offset_of!(Inode, extra_size), &crate::util::bytes::Le16::new(size));
    Ok(())
}

/// Deletes each of the names, and returns the inodes that became orphans.
pub(crate) fn apply(
    editor: &mut Editor<'_>,
    unlinks: &[Deferred<Unlink>],
    recipe: &Document,
) -> Result<Vec<InodeNumber>> {
    let mut orphans = Vec::new();
    for Deferred { offset, path, action } in unlinks {
        unlink(editor, path, *action, &mut orphans)
            .map_err(|cause| recipe.error_at(*offset, cause))?;
    }
    Ok(orphans)
}

fn unlink(
    editor: &mut Editor<'_>,
    path: &str,
    how: Unlink,
    orphans: &mut Vec<InodeNumber>,
) -> Result<()> {
    let number = editor.lookup(path)?;
    if editor.named(number).directory().is_some() {
        return Err(Error::syntax("a later entry puts a directory here, which cannot be unlinked"));
    }
    let record = editor.record(path)?;
    let block = editor.bytes(record.block);
    let header = |offset: usize| zero_extended::<dirent::Header>(&block[offset..]);
    match record.before {
        // The `rec_len` of the record before it grows to cover it.
        Some(start) => {
            let (kept, gone) = (header(start), header(record.offset));
            let (inode, len) = (InodeNumber(kept.inode.get()), kept.len() + gone.len());
            put(
                block,
                start,
                &dirent::Header::new(inode, len, kept.name_len.into(), kept.file_type),
            );
        }
        // The first record of a block has none before it, so its inode number is set to zero
        // instead.
        None => put(block, record.offset + offset_of!(dirent::Header, inode), &Le32::ZERO),
    }
    editor.repair_checksum(record.block);
    editor.unlinked.insert((record.directory, record.name));
    let mut links = 0;
    editor.change(Structure::Inode(number), |inode: &mut Inode| {
        inode.links -= 1;
        links = inode.links.get();
    });
    match (how, links) {
        (Unlink::Deleted, 1..) => Ok(()),
        (Unlink::Orphan, 0) => add_orphan(editor, number, orphans),
        (Unlink::Deleted, 0) => {
            Err(Error::syntax("a deleted name must leave its file another; make it a hardlink"))
        }
        (Unlink::Orphan, 1..) => Err(Error::syntax("an orphan can have no other name")),
    }
}

/// Records an orphan in the orphan file if there is one. Otherwise it goes in the list that starts
/// at `s_last_orphan` and continues through `i_dtime`.
fn add_orphan(
    editor: &mut Editor<'_>,
    number: InodeNumber,
    orphans: &mut Vec<InodeNumber>,
) -> Result<()> {
    if let Some(file) = editor.fs.inventory.orphan_file {
        let per_block = orphan::slots(editor.fs.geometry.block_size);
        let at = editor.physical(file, LogicalBlock((orphans.len() / per_block) as u64))?;
        let seed = editor.inode_seed(file);
        let block = editor.blocks.block(at);
        put(block, orphans.len() % per_block * size_of::<Le32>(), &Le32::new(number.0));
        orphan::set_checksum(seed, at, block);
        editor.change(Structure::Superblock, |sb: &mut Superblock| {
            sb.feature_ro_compat |= ORPHAN_PRESENT
        });
    } else {
        let next = orphans.last().map_or(0, |last| last.0);
        editor.change(Structure::Inode(number), |inode: &mut Inode| inode.dtime = next.into());
        editor
            .change(Structure::Superblock, |sb: &mut Superblock| sb.last_orphan = number.0.into());
    }
    orphans.push(number);
    Ok(())
}

/// Something that can be done or checked only once the tree is laid out.
#[derive(Clone)]
pub(crate) struct Deferred<T> {
    /// The byte offset of its entry in the recipe.
    pub offset: usize,
    pub path: String,
    pub action: T,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Unlink {
    /// The name is deleted, and the file keeps another name.
    Deleted,
    /// The last name is deleted while the file is open.
    Orphan,
}
