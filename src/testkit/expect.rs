//! The right answers about a fixture, as JSON. The types in `answers` describe each key.

use super::answers;
use super::definition::Fixture;
use super::editor::Editor;
use super::journal::Logged;
use super::touch::Times;
use crate::diag::memory;
use crate::ext::format::inode::MAP_SIZE;
use crate::ext::format::{Block, Extent, InodeNumber};
use crate::ext::inode_kind::file_type;
use crate::ext::plan::Layout;
use crate::ext::plan::inventory::NamedInode;
use crate::ext::read::as_read_back;
use crate::util::{Json, fit, hex, inside, object};
use crate::{Content, Feature, Kind, Result, Timestamp};
use sha2::{Digest, Sha256};
use std::collections::{HashMap, HashSet};
use std::ops::Range;

const VERSION: u32 = 1;
/// About how many bytes of memory the report on a plain entry takes.
pub(crate) const ENTRY_BYTES: usize = 6 << 10;

/// The report on one entry. The digest of its content is computed only when the report is asked
/// for.
#[derive(Clone)]
pub(crate) struct Listed {
    facts: Json,
    content: Option<Content>,
    /// The bytes that are hashed, if that is not all of the content.
    hashed: Option<Vec<Range<u64>>>,
    /// About how many bytes the facts take.
    weight: u64,
}

/// An entry with its content, in place of a digest that may take seconds.
pub(crate) struct Answer {
    pub entry: answers::Entry,
    pub content: Option<Content>,
}

impl Answer {
    pub(super) fn of(listed: &Listed) -> Self {
        Self { entry: typed(&listed.facts), content: listed.content.clone() }
    }
}

pub(crate) fn typed<T: serde::de::DeserializeOwned>(json: &Json) -> T {
    serde_json::to_value(json).and_then(serde_json::from_value).expect("the types have every key")
}

/// About how many bytes of memory a copy of these entries takes.
pub(crate) fn weight(entries: &[Listed]) -> u64 {
    entries.iter().map(|entry| entry.weight).sum()
}

pub(crate) struct Report {
    head: Json,
    pub entries: Vec<Listed>,
    pub before_replay: Option<Vec<Listed>>,
    pub transactions: Vec<Logged>,
    pub orphans: Vec<InodeNumber>,
    pub damage: Vec<Json>,
}

impl Report {
    pub(crate) fn new(fixture: &Fixture, layout: &Layout<'_>) -> Self {
        let summary = layout.summary();
        let head = object! {
            "version": VERSION,
            "name": fixture.name(),
            "description": fixture.description(),
            "state": fixture.state().name(),
            "uuid": fixture.recipe.new_uuid.unwrap_or(summary.uuid).to_string(),
            "hash_seed": summary.hash_seed.to_string(),
            "geometry": object! {
                "size_bytes": summary.size_bytes,
                "block_size": summary.block_size,
                "blocks": summary.blocks,
                "groups": summary.groups,
                "blocks_per_group": summary.blocks_per_group,
                "inode_size": summary.inode_size,
                "inodes": summary.inodes,
                "inodes_per_group": summary.inodes_per_group,
            },
            "features": summary.features.iter().map(Feature::name).collect::<Vec<_>>(),
        };
        Self {
            head,
            entries: Vec::new(),
            before_replay: None,
            transactions: Vec::new(),
            orphans: Vec::new(),
            damage: Vec::new(),
        }
    }

    pub(crate) fn to_json(&self) -> Result<Json> {
        // The facts are copied, and then written as text.
        let before = self.before_replay.as_deref().unwrap_or_default();
        memory::for_fixture((weight(&self.entries) + weight(before)) * 3 / 2)?;
        let list =
            |entries: &[Listed]| entries.iter().map(Listed::to_json).collect::<Result<Json>>();
        let mut report = self.head.clone();
        report.set("damage", self.damage.clone());
        report.set("orphans", self.orphans.iter().map(|number| number.0).collect::<Json>());
        report
            .set("transactions", self.transactions.iter().map(transaction_json).collect::<Json>());
        report.set("entries", list(&self.entries)?);
        if let Some(before) = &self.before_replay {
            report.set("entries_before_replay", list(before)?);
        }
        Ok(report)
    }
}

fn transaction_json(logged: &Logged) -> Json {
    let Logged { committed, blocks, revoked } = logged;
    object! { "committed": *committed, "blocks": numbers(blocks), "revoked": numbers(revoked) }
}

impl Listed {
    /// The length of a regular file. Anything else has none.
    pub(crate) fn len(&self) -> u64 {
        self.content.as_ref().map_or(0, Content::len)
    }

    fn to_json(&self) -> Result<Json> {
        const PIECE: usize = 1 << 20;
        let mut facts = self.facts.clone();
        let (mut digest, mut buffer) = (Sha256::new(), Vec::new());
        if let Some((content, ranges)) = self.content.as_ref().zip(self.hashed.as_ref()) {
            for range in ranges {
                buffer.resize(fit(range.end - range.start), 0);
                content.read_at(range.start, &mut buffer)?;
                digest.update(&buffer);
            }
            facts.set("data_sha256", hex(&digest.finalize()));
        } else if let Some(content) = &self.content {
            let (data, mut has_data) = (Vec::from_iter(content.data_ranges()), false);
            for offset in (0..content.len()).step_by(PIECE) {
                buffer.resize(fit((content.len() - offset).min(PIECE as u64)), 0);
                // From one hole to the next, the buffer has its zeros already.
                let piece = offset..offset + buffer.len() as u64;
                let had_data =
                    std::mem::replace(&mut has_data, inside(piece, &data).next().is_some());
                if had_data || has_data {
                    content.read_at(offset, &mut buffer)?;
                }
                digest.update(&buffer);
            }
            facts.set("sha256", hex(&digest.finalize()));
        }
        Ok(facts)
    }
}

/// Sets `key` to the bytes as text. If they are not UTF-8, `key_hex` is set too.
fn set_text(facts: &mut Json, key: &str, bytes: &[u8]) {
    facts.set(key.to_owned(), String::from_utf8_lossy(bytes));
    if str::from_utf8(bytes).is_err() {
        facts.set(format!("{key}_hex"), hex(bytes));
    }
}

/// Every name, sorted by path. Of the files at the `unhashed` paths, only the data is hashed.
pub(crate) fn entries(editor: &Editor<'_>, unhashed: &[String]) -> Result<Vec<Listed>> {
    let unhashed: HashSet<_> =
        unhashed.iter().filter_map(|path| editor.lookup(path).ok()).collect();
    let headroom = memory::Memory::new(memory::Work::Fixture);
    let mut names = vec![(b"/".to_vec(), InodeNumber::ROOT)];
    let mut pending = vec![(Vec::new(), InodeNumber::ROOT)];
    while let Some((parent, number)) = pending.pop() {
        let Some(directory) = editor.named(number).directory() else { continue };
        for entry in &directory.entries {
            if !editor.unlinked.contains(&(number, entry.name().into())) {
                let path = [&parent, b"/".as_slice(), entry.name()].concat();
                headroom.take(2 * path.len() as u64)?;
                names.push((path.clone(), entry.inode));
                pending.push((path, entry.inode));
            }
        }
    }
    names.sort();
    let mut counts = HashMap::new();
    for (_, number) in &names {
        *counts.entry(*number).or_insert(0) += 1;
    }
    let list = |(path, number): &(Vec<u8>, InodeNumber)| {
        let weight = weight_of(editor, path, *number);
        headroom.take(weight)?;
        let (facts, content) = facts(editor, path, *number, counts[number]);
        let len = content.as_ref().map(Content::len).filter(|_| unhashed.contains(number));
        let hashed = len.map(|len| written_ranges(editor, *number, len));
        Ok(Listed { facts, content, hashed, weight })
    };
    names.iter().map(list).collect()
}

/// The bytes of a file of `len` bytes that lie in written extents.
fn written_ranges(editor: &Editor<'_>, number: InodeNumber, len: u64) -> Vec<Range<u64>> {
    let (block, placed) = (editor.fs.geometry.block_size.bytes(), editor.fs.placed(number));
    let written = placed.extents.iter().filter(|extent| !extent.unwritten);
    written.map(|it| len.min(it.logical.0 * block)..len.min(it.logical_end().0 * block)).collect()
}

fn weight_of(editor: &Editor<'_>, path: &[u8], number: InodeNumber) -> u64 {
    const EXTENT_BYTES: usize = 1 << 10;
    let (node, placed) = (editor.named(number).node, editor.fs.placed(number));
    let xattrs: usize =
        node.attributes.xattrs.iter().map(|(name, value)| name.len() + 2 * value.len()).sum();
    let target = if let Kind::Symlink(target) = &node.kind { target.len() } else { 0 };
    let map = placed.extents.len() * EXTENT_BYTES + placed.map_blocks.len() * size_of::<Json>();
    (ENTRY_BYTES + map + 2 * (path.len() + xattrs + target)) as u64
}

fn size(editor: &Editor<'_>, named: &NamedInode<'_>) -> u64 {
    match (&named.node.kind, named.directory()) {
        (Kind::File(content), _) => content.len(),
        (Kind::Symlink(target), _) => target.len() as u64,
        (_, Some(directory)) if named.inline => (MAP_SIZE + directory.inline_overflow()) as u64,
        (_, Some(directory)) => directory.blocks() * editor.fs.geometry.block_size.bytes(),
        (_, None) => 0,
    }
}

fn extent_json(extent: &Extent) -> Json {
    object! {
        "logical": extent.logical.0,
        "physical": extent.physical.0,
        "length": extent.len,
        "unwritten": extent.unwritten,
    }
}

fn numbers(blocks: &[Block]) -> Json {
    blocks.iter().map(|block| block.0).collect()
}

/// The report on one entry, and its content if it is a file. `names` is how many names the inode
/// still has.
fn facts(
    editor: &Editor<'_>,
    path: &[u8],
    number: InodeNumber,
    names: u32,
) -> (Json, Option<Content>) {
    let (named, placed) = (editor.named(number), editor.fs.placed(number));
    let attributes = &named.node.attributes;
    let times = Times::of(&editor.inode(number));
    let time = |it: Timestamp| object! { "seconds": it.seconds(), "nanoseconds": it.nanoseconds() };
    let xattrs = as_read_back(&attributes.xattrs);
    let xattrs = Json::object(
        xattrs.iter().map(|(name, value)| (String::from_utf8_lossy(name).into_owned(), hex(value))),
    );
    let mut facts = object! {
        "path": Json::Null,
        "type": file_type(&named.node.kind).name(),
        "inode": number.0,
        "mode": format!("{:04o}", attributes.mode),
        "uid": attributes.uid,
        "gid": attributes.gid,
        "links": if named.directory().is_some() { named.links } else { names },
        "atime": time(times.atime),
        "mtime": time(times.mtime),
        "ctime": time(times.ctime),
        "crtime": times.crtime.map(time),
        "size": size(editor, named),
        "xattrs": xattrs,
        "inline": named.inline,
        "extents": placed.extents.iter().map(extent_json).collect::<Json>(),
        "map_blocks": numbers(placed.map_blocks),
    };
    set_text(&mut facts, "path", path);
    let mut content = None;
    match &named.node.kind {
        Kind::File(bytes) => content = Some(bytes.clone()),
        Kind::Symlink(target) => set_text(&mut facts, "target", target),
        Kind::CharDevice(device) | Kind::BlockDevice(device) => {
            facts.set("major", device.major);
            facts.set("minor", device.minor);
        }
        Kind::Directory | Kind::Fifo | Kind::Socket => {}
    }
    (facts, content)
}
