//! The entries of one directory, with their long names put together.

use super::{Fault, Part, Volume};
use crate::fat::format::{DateTime, DirEntry, LongEntry, Width, attribute, checksum};
use crate::util::{Escaped, join32, zero_extended};
use crate::{Kind, Node, Timestamp};
use zerocopy::FromZeros;

/// The upper half of code page 437.
const CP437: &str = "ÇüéâäàåçêëèïîìÄÅÉæÆôöòûùÿÖÜ¢£¥₧ƒáíóúñÑªº¿⌐¬½¼¡«»░▒▓│┤╡╢╖╕╣║╗╝╜╛┐\
                     └┴┬├─┼╞╟╚╔╩╦╠═╬╧╨╤╥╙╘╒╓╫╪┘┌█▄▌▐▀αßΓπΣσµτΦΘΩδ∞φε∩≡±≥≤⌠⌡÷≈°∙·√ⁿ²■\u{A0}";

/// The most entries of one long name.
const MAX_PARTS: usize = 20;

/// A field that is padded with spaces, without those.
pub(super) fn text(field: &[u8]) -> String {
    let len = field.iter().rposition(|&byte| byte != b' ').map_or(0, |last| last + 1);
    let decode = |&byte: &u8| match byte.checked_sub(0x80) {
        Some(index) => CP437.chars().nth(index.into()).unwrap_or(char::REPLACEMENT_CHARACTER),
        None => byte.into(),
    };
    field[..len].iter().map(decode).collect()
}

/// A short name as `NAME.EXT`, with the parts that `case` names in lower case.
fn short_name(mut name: [u8; 11], case: u8) -> String {
    if name[0] == 5 {
        name[0] = DirEntry::DELETED;
    }
    let lower =
        |c: char| c.to_lowercase().find(|&it| it.is_ascii() || CP437.contains(it)).unwrap_or(c);
    let part = |field: &[u8], flag: u8| match case & flag {
        0 => text(field),
        _ => text(field).chars().map(lower).collect(),
    };
    let base = part(&name[..8], DirEntry::LOWER_BASE);
    match part(&name[8..], DirEntry::LOWER_EXTENSION) {
        extension if extension.is_empty() => base,
        extension => format!("{base}.{extension}"),
    }
}

/// UTF-16 as UTF-8. Half of a surrogate pair gets the three bytes of its number, so that two names
/// never become one.
fn utf8(units: impl Iterator<Item = u16>) -> Vec<u8> {
    let mut bytes = Vec::new();
    for decoded in char::decode_utf16(units) {
        match decoded.map_err(|half| half.unpaired_surrogate().to_be_bytes()) {
            Ok(c) => bytes.extend(c.encode_utf8(&mut [0; 4]).bytes()),
            Err([high, low]) => {
                bytes.extend([0xED, 0x80 | (high & 15) << 2 | low >> 6, 0x80 | low & 63]);
            }
        }
    }
    bytes
}

/// A file or a directory.
#[derive(Clone, Debug)]
pub(crate) struct Entry {
    /// Its long name if it has one, in UTF-8. It is empty for the root.
    pub name: Vec<u8>,
    /// Where its short entry is in the volume. It is 0 for the root, which has none.
    pub offset: u64,
    /// Its first cluster, or 0 for an empty file and the root of FAT12 or FAT16.
    pub cluster: u32,
    pub(in crate::fat) stored: DirEntry,
    pub(in crate::fat) has_long_name: bool,
}

impl Entry {
    pub(crate) fn is_root(&self) -> bool {
        self.offset == 0
    }

    pub(crate) fn is_directory(&self) -> bool {
        self.stored.attributes & attribute::DIRECTORY != 0
    }

    /// The length of a file, or 0 for a directory.
    pub(crate) fn size(&self) -> u64 {
        if self.is_directory() { 0 } else { self.stored.size.get().into() }
    }

    pub(crate) fn short_name(&self) -> String {
        if self.is_root() { String::new() } else { short_name(self.stored.name, 0) }
    }

    /// The names of its attributes, other than being a directory.
    pub(crate) fn attributes(&self) -> impl Iterator<Item = &'static str> {
        let names = [(0, "read_only"), (1, "hidden"), (2, "system"), (5, "archive")].into_iter();
        names.filter(|(bit, _)| self.stored.attributes >> bit & 1 != 0).map(|(_, name)| name)
    }

    /// FAT has no modes. As in Linux, only a file's being read-only shows in one.
    pub(crate) fn mode(&self) -> u16 {
        match self.stored.attributes & attribute::READ_ONLY {
            _ if self.is_directory() => 0o755,
            0 => 0o644,
            _ => 0o444,
        }
    }

    pub(crate) fn mtime(&self) -> Timestamp {
        Timestamp::new(self.stored.modified.seconds(), 0)
    }

    /// The start of the day on which it was last read.
    pub(crate) fn atime(&self) -> Timestamp {
        Timestamp::new(DateTime { time: 0.into(), date: self.stored.accessed }.seconds(), 0)
    }

    /// When it was created, if the system that did so recorded that.
    pub(crate) fn crtime(&self) -> Option<Timestamp> {
        let (created, hundredths) = (self.stored.created, self.stored.created_hundredths);
        let seconds = created.seconds() + i64::from(hundredths / 100);
        let nanoseconds = u32::from(hundredths % 100) * 10_000_000;
        (created.date.get() != 0).then(|| Timestamp::new(seconds, nanoseconds))
    }

    /// A node of this kind with its attributes.
    pub(crate) fn node(&self, kind: Kind) -> Node {
        Node::new(kind).with_mode(self.mode()).with_mtime(self.mtime())
    }

    /// Whether Linux would find it by this name, which is given in lower case.
    pub(super) fn is_called(&self, lower: &str) -> bool {
        str::from_utf8(&self.name).is_ok_and(|name| name.to_lowercase() == lower)
            || self.short_name().to_lowercase() == lower
    }
}

impl Volume {
    pub(crate) fn root(&self) -> Entry {
        let stored = DirEntry { attributes: attribute::DIRECTORY, ..DirEntry::new_zeroed() };
        let cluster = self.bpb32().map_or(0, |bpb| bpb.root_cluster.get());
        Entry { name: Vec::new(), offset: 0, cluster, stored, has_long_name: false }
    }

    pub(super) fn first_cluster(&self, stored: &DirEntry) -> u32 {
        let is_wide = self.geometry.width == Width::Fat32;
        join32(stored.cluster_lo, if is_wide { stored.cluster_hi.get() } else { 0 })
    }
}

/// What a directory holds.
#[derive(Default)]
pub(super) struct Directory {
    /// Sorted by name. No name is there twice, and none is empty, `.` or `..`, or has a slash or a
    /// zero byte.
    pub entries: Vec<Entry>,
    /// Its first two entries, whatever they are. Outside the root they must be `.` and `..`.
    pub first_two: Vec<DirEntry>,
    /// The first entry that is a volume label.
    pub label: Option<[u8; 11]>,
    /// A name that is left out of `entries`, since no path could hold it or tell it from another.
    pub unusable: Option<Fault>,
    /// The first fault that does not keep the directory from being read.
    pub blemish: Option<Fault>,
    /// Whether a long name was ignored, because its parts do not fit each other or its short name.
    pub has_stale_name: bool,
}

/// Reads a directory one entry at a time.
pub(super) struct Parser<'a> {
    volume: &'a Volume,
    found: Directory,
    /// The long entries since one that started a name, as they are stored.
    long: Vec<LongEntry>,
    last_offset: u64,
}

impl<'a> Parser<'a> {
    pub(super) fn new(volume: &'a Volume) -> Self {
        Self { volume, found: Directory::default(), long: Vec::new(), last_offset: 0 }
    }

    fn fault(&self, problem: impl std::fmt::Display) -> Fault {
        self.volume.fault(Part::Directory, self.last_offset, problem)
    }

    fn blemish(&mut self, problem: &str) {
        if self.found.blemish.is_none() {
            self.found.blemish = Some(self.fault(problem));
        }
    }

    fn drop_long_name(&mut self) {
        if !std::mem::take(&mut self.long).is_empty() {
            self.blemish("it has part of a long name that belongs to no file");
        }
    }

    pub(super) fn add(&mut self, offset: u64, bytes: &[u8]) {
        let stored: DirEntry = zero_extended(bytes);
        self.last_offset = offset;
        let is_early = self.found.first_two.len() < 2;
        self.found.first_two.extend(is_early.then_some(stored));
        if matches!(stored.name[0], 0 | DirEntry::DELETED) {
            self.drop_long_name();
        } else if stored.attributes == attribute::LONG_NAME {
            self.add_long(zero_extended(bytes));
        } else if stored.attributes & attribute::VOLUME_ID != 0 {
            self.long_name(&stored);
            if self.volume.first_cluster(&stored) != 0 || stored.size.get() != 0 {
                self.blemish("it has a volume label with a cluster or a size");
            }
            self.found.label.get_or_insert(stored.name);
        } else if matches!(stored.name, DirEntry::DOT | DirEntry::DOT_DOT) {
            self.long_name(&stored);
            if !is_early {
                self.blemish("it has `.` or `..` after its first two entries");
            }
        } else {
            self.add_short(stored);
        }
    }

    fn add_long(&mut self, entry: LongEntry) {
        if entry.order & LongEntry::LAST != 0 && entry.order & 0x1F != 0 {
            self.found.has_stale_name |= !self.long.is_empty();
            self.long.clear();
        } else if self.long.is_empty() {
            self.found.has_stale_name = true;
            return;
        }
        self.long.push(entry);
        if entry.kind != 0 || entry.cluster.get() != 0 {
            self.blemish("a reserved field in one of its long names is not zero");
        }
    }

    /// The long name that belongs to this short entry.
    fn long_name(&mut self, stored: &DirEntry) -> Option<Vec<u8>> {
        let parts = Some(std::mem::take(&mut self.long)).filter(|parts| !parts.is_empty())?;
        let sum = checksum(&stored.name);
        let fits = |(number, part): (u8, &LongEntry)| {
            part.order & !LongEntry::LAST == number && part.checksum == sum
        };
        let is_whole = parts.len() <= MAX_PARTS && (1..).zip(parts.iter().rev()).all(fits);
        self.found.has_stale_name |= !is_whole;
        let units = parts.iter().rev().flat_map(LongEntry::units).take_while(|&unit| unit != 0);
        is_whole.then(|| utf8(units)).filter(|name| !name.is_empty())
    }

    fn add_short(&mut self, stored: DirEntry) {
        let long = self.long_name(&stored);
        let has_long_name = long.is_some();
        let name = long.unwrap_or_else(|| short_name(stored.name, stored.case).into());
        if matches!(&*name, b"" | b"." | b"..") || name.iter().any(|byte| matches!(byte, 0 | b'/'))
        {
            let fault = self.fault(format_args!("`{}` cannot be a name", Escaped(&name)));
            self.found.unusable.get_or_insert(fault);
        } else {
            let (offset, cluster) = (self.last_offset, self.volume.first_cluster(&stored));
            self.found.entries.push(Entry { name, offset, cluster, stored, has_long_name });
        }
    }

    pub(super) fn finish(mut self) -> Directory {
        self.drop_long_name();
        let Directory { entries, unusable, .. } = &mut self.found;
        entries.sort_by(|a, b| a.name.cmp(&b.name));
        entries.dedup_by(|again, first| {
            let is_twice = again.name == first.name;
            if is_twice && unusable.is_none() {
                let problem = format!("it lists `{}` twice", Escaped(&again.name));
                *unusable = Some(self.volume.fault(Part::Directory, again.offset, problem));
            }
            is_twice
        });
        self.found
    }
}
