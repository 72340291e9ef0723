//! Compares what a reader gave with a fixture's answers.

use crate::answers::{Entry, Kind as Expected};
use crate::ext::format::xattr::{ACCESS_ACL_NAME, DEFAULT_ACL_NAME};
use crate::ext::inode_kind::file_type;
use crate::ext::read::as_read_back;
use crate::testkit::Answer;
use crate::tree::NodeId;
use crate::tree::host_file::Reader;
use crate::util::{Escaped, fit, hex, merged};
use crate::{Content, Kind, Node, Result, Tree};
use clap::ValueEnum;
use std::collections::{BTreeMap, BTreeSet, HashMap};

const LOST_FOUND: &[u8] = b"/lost+found";

/// What a reader may not offer at all.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, ValueEnum)]
pub(crate) enum Ignorable {
    Mode,
    Owner,
    Mtime,
    Nanoseconds,
    Xattrs,
    Acls,
    HardLinks,
    Symlinks,
    SymlinkAttributes,
    SpecialFiles,
}

impl Ignorable {
    pub(crate) fn name(self) -> String {
        self.to_possible_value().expect("none is hidden").get_name().into()
    }
}

/// One way in which a path is not as it should be.
#[derive(Clone)]
pub(crate) struct Difference {
    pub path: Vec<u8>,
    /// `missing`, `extra`, `type`, `size`, `content`, `target`, `device`, or an attribute's name as
    /// `--ignore` takes it.
    pub what: String,
    /// The extended attribute that it is about.
    pub xattr: Option<String>,
    pub detail: String,
    /// The `--ignore` under which it does not count.
    pub excuse: Option<Ignorable>,
    /// The `--ignore` that covers the whole entry, by its type.
    of_type: Option<Ignorable>,
}

impl Difference {
    pub(crate) fn is_ignored(&self, ignored: &[Ignorable]) -> bool {
        let wider = match self.excuse {
            Some(Ignorable::Nanoseconds) => Some(Ignorable::Mtime),
            Some(Ignorable::Acls) => Some(Ignorable::Xattrs),
            _ => None,
        };
        let of_link = (self.of_type == Some(Ignorable::Symlinks) && self.excuse != self.of_type)
            .then_some(Ignorable::SymlinkAttributes);
        [self.excuse, wider, self.of_type, of_link].iter().flatten().any(|it| ignored.contains(it))
    }
}

/// The differences at one path.
struct Notes<'a> {
    path: &'a [u8],
    all: &'a mut Vec<Difference>,
}

impl Notes<'_> {
    fn add(&mut self, what: &str, excuse: Option<Ignorable>, detail: String) -> &mut Difference {
        let (path, what) = (self.path.into(), what.into());
        self.all.push(Difference { path, what, xattr: None, detail, excuse, of_type: None });
        self.all.last_mut().expect("one has been added")
    }

    fn attribute(&mut self, which: Ignorable, found: String, right: String) {
        if found != right {
            self.add(
                &which.name(),
                Some(which),
                format!("its {} is {found}, not {right}", which.name()),
            );
        }
    }
}

/// Every difference, with those of names and content first. The root and `lost+found` are not
/// compared themselves, since few readers set the attributes of one, and some leave out the other.
pub(crate) fn differences(answers: &[Answer], tree: &Tree) -> Result<Vec<Difference>> {
    let mut found: BTreeMap<_, _> = tree.entries().map(|it| (it.path, (it.id, it.node))).collect();
    let (mut all, mut nodes, mut inodes) = (Vec::new(), HashMap::new(), HashMap::new());
    for Answer { entry, content } in answers {
        let path = entry.path_bytes();
        let mut notes = Notes { path: &path, all: &mut all };
        let excuse = match entry.kind {
            Expected::File | Expected::Dir => None,
            Expected::Symlink => Some(Ignorable::Symlinks),
            _ => Some(Ignorable::SpecialFiles),
        };
        let (start, right_type) = (notes.all.len(), type_name(entry.kind));
        match found.remove(&path) {
            _ if path == b"/" || path == LOST_FOUND => {}
            None => drop(notes.add("missing", excuse, format!("the {right_type} is missing"))),
            Some((_, node)) if file_type(&node.kind).words() != right_type => {
                let found = file_type(&node.kind).words();
                notes.add("type", excuse, format!("it is a {found}, not a {right_type}"));
            }
            Some((id, node)) => {
                substance(&mut notes, entry, content.as_ref(), node)?;
                attributes(&mut notes, entry, node);
                links(&mut notes, (entry.inode, id), &mut nodes, &mut inodes);
                // A reader that does not offer a type of file is not judged on it at all.
                for difference in &mut all[start..] {
                    (difference.excuse, difference.of_type) =
                        (difference.excuse.or(excuse), excuse);
                }
            }
        }
    }
    for path in found.keys() {
        Notes { path, all: &mut all }.add("extra", None, "it should not be there".into());
    }
    all.sort_by_key(|difference| difference.excuse.is_some());
    Ok(all)
}

fn type_name(kind: Expected) -> &'static str {
    use crate::ext::read::FileType;
    let file_type = match kind {
        Expected::File => FileType::Regular,
        Expected::Dir => FileType::Directory,
        Expected::Symlink => FileType::Symlink,
        Expected::Char => FileType::Char,
        Expected::Block => FileType::Block,
        Expected::Fifo => FileType::Fifo,
        Expected::Socket => FileType::Socket,
    };
    file_type.words()
}

fn substance(
    notes: &mut Notes<'_>,
    entry: &Entry,
    right: Option<&Content>,
    node: &Node,
) -> Result<()> {
    match (&node.kind, right) {
        (Kind::File(found), Some(right)) if found.len() != right.len() => {
            notes.add("size", None, format!("it has {} bytes, not {}", found.len(), right.len()));
        }
        (Kind::File(found), Some(right)) => {
            if let Some((at, found, right)) = first_other_byte(found, right)? {
                notes.add("content", None, format!("byte {at} is {found:#04x}, not {right:#04x}"));
            }
        }
        (Kind::Symlink(target), _) if entry.target_bytes().as_deref() != Some(target) => {
            let right = entry.target_bytes().unwrap_or_default();
            notes.add(
                "target",
                None,
                format!("it leads to {}, not {}", short(target), short(&right)),
            );
        }
        (Kind::CharDevice(device) | Kind::BlockDevice(device), _) => {
            let (major, minor) = entry.major.zip(entry.minor).unwrap_or_default();
            if (device.major, device.minor) != (major, minor) {
                let found = format!("{}:{}", device.major, device.minor);
                notes.add("device", None, format!("its number is {found}, not {major}:{minor}"));
            }
        }
        _ => {}
    }
    Ok(())
}

/// The start of some bytes, in quotes, and how many there are if that is not all.
fn short(bytes: &[u8]) -> String {
    const SHOWN: usize = 24;
    match bytes.get(..SHOWN).filter(|_| bytes.len() > SHOWN) {
        Some(start) => format!("`{}...` ({} bytes)", Escaped(start), bytes.len()),
        None => format!("`{}`", Escaped(bytes)),
    }
}

/// What is a hole in both is not read.
fn first_other_byte(found: &Content, right: &Content) -> Result<Option<(u64, u8, u8)>> {
    const PIECE: u64 = 1 << 20;
    let (mut reader, mut buffers) = (Reader::default(), [Vec::new(), Vec::new()]);
    for range in merged(found.data_ranges().chain(right.data_ranges())) {
        for offset in range.clone().step_by(fit(PIECE)) {
            for (content, buf) in [found, right].into_iter().zip(&mut buffers) {
                buf.resize(fit(PIECE.min(range.end - offset)), 0);
                content.read(&mut reader, offset, buf)?;
            }
            let [found, right] = &buffers;
            if found != right {
                let bytes = (offset..).zip(found.iter().zip(right));
                return Ok(bytes.map(|(at, (a, b))| (at, *a, *b)).find(|(_, a, b)| a != b));
            }
        }
    }
    Ok(None)
}

fn attributes(notes: &mut Notes<'_>, entry: &Entry, node: &Node) {
    let found = &node.attributes;
    if entry.kind != Expected::Symlink {
        notes.attribute(
            Ignorable::Mode,
            format!("{:04o}", found.mode),
            format!("{:04o}", entry.mode),
        );
    }
    let owner = |uid, gid| format!("{uid}:{gid}");
    notes.attribute(Ignorable::Owner, owner(found.uid, found.gid), owner(entry.uid, entry.gid));
    let (seconds, nanoseconds) = (found.mtime.seconds(), found.mtime.nanoseconds());
    notes.attribute(Ignorable::Mtime, seconds.to_string(), entry.mtime.seconds.to_string());
    if seconds == entry.mtime.seconds && nanoseconds != entry.mtime.nanoseconds {
        let detail =
            format!("its mtime has {nanoseconds} nanoseconds, not {}", entry.mtime.nanoseconds);
        notes.add("nanoseconds", Some(Ignorable::Nanoseconds), detail);
    }
    let xattrs = as_read_back(&found.xattrs);
    let found: BTreeMap<_, _> = xattrs
        .iter()
        .map(|(name, value)| (String::from_utf8_lossy(name).into_owned(), hex(value)))
        .collect();
    for name in BTreeSet::from_iter(found.keys().chain(entry.xattrs.keys())) {
        let problem = match (found.get(name), entry.xattrs.get(name)) {
            (found, right) if found == right => continue,
            (None, _) => "is missing",
            (_, None) => "should not be there",
            _ => "has another value",
        };
        let is_acl = [ACCESS_ACL_NAME, DEFAULT_ACL_NAME].contains(&name.as_bytes());
        let which = if is_acl { Ignorable::Acls } else { Ignorable::Xattrs };
        let detail = format!("its xattr {} {problem}", Escaped(name.as_bytes()));
        notes.add(&which.name(), Some(which), detail).xattr = Some(name.clone());
    }
}

/// Names must share a file exactly if they share an inode. The maps hold the first of each so far.
fn links(
    notes: &mut Notes<'_>,
    (inode, id): (u32, NodeId),
    nodes: &mut HashMap<u32, (NodeId, Vec<u8>)>,
    inodes: &mut HashMap<NodeId, (u32, Vec<u8>)>,
) {
    let (first_id, sibling) = nodes.entry(inode).or_insert_with(|| (id, notes.path.into()));
    let (first_inode, stranger) = inodes.entry(id).or_insert_with(|| (inode, notes.path.into()));
    let detail = match (*first_id == id, *first_inode == inode) {
        (true, true) => return,
        (false, _) => format!("it is not a hard link to {}", Escaped(sibling)),
        (_, false) => format!("it should not be a hard link to {}", Escaped(stranger)),
    };
    notes.add("hard-links", Some(Ignorable::HardLinks), detail);
}
