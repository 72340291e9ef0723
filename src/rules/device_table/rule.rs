//! Reads one line of a device table, and carries it out.

use crate::diag::warning::RuleConcern;
use crate::rules::capabilities;
use crate::rules::growth::Growth;
use crate::rules::manifest::mode::octal;
use crate::source::accounts::{Account, Accounts};
use crate::source::acl;
use crate::tree::path::Follow;
use crate::util::Escaped;
use crate::{Device, Error, Kind, Node, NodeId, PathProblem, Remedy, Result, SyntaxProblem, Tree};

const FORM: &str = "name type mode uid gid major minor start inc count";
const FIELDS: usize = 10;
/// Linux has 12 bits for a major number and 20 for a minor one.
const MAX_DEVICE: Device = Device { major: 0xFFF, minor: 0xF_FFFF };
/// The longest name in a path. A range copies its path for every entry, so a name that no image can
/// hold is refused before that.
const MAX_NAME: usize = 255;

/// One line of a device table.
pub(crate) enum Line<'a> {
    Rule(Rule<'a>),
    /// An `|xattr` line, with its `setcap` clauses. They apply to the files of the rule above it.
    Capabilities(String),
}

impl<'a> Line<'a> {
    pub(crate) fn parse(words: &[&'a str]) -> Result<Self> {
        let ["|xattr", clauses @ ..] = words else { return Rule::parse(words).map(Self::Rule) };
        Ok(Self::Capabilities(clauses.join(" ")))
    }
}

/// A line that makes or changes entries.
pub(crate) struct Rule<'a> {
    pub path: &'a str,
    pub action: Action,
    /// `None` leaves the mode alone.
    pub mode: Option<u16>,
    pub user: &'a str,
    pub group: &'a str,
    pub range: Option<Range>,
    /// Whether the count is 1. Some tools then add a number to the name; makedevs and we do not.
    pub counts_one: bool,
}

/// What a line does, by its type: `f` or `F`, `d`, `r`, or one that makes a special file.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Action {
    File { optional: bool },
    Directory,
    Recursive,
    Special(Special),
}

/// The types `c`, `b`, `p` and `s`. A device's number is that of the first entry of its range.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Special {
    Char(Device),
    Block(Device),
    Fifo,
    Socket,
}

/// `count` names that end in the numbers from `start`, with minor numbers `increment` apart.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Range {
    pub start: u32,
    pub increment: u32,
    pub count: u32,
}

impl Range {
    /// The number that ends the name of an entry.
    pub(crate) fn number(self, index: u32) -> u64 {
        u64::from(self.start) + u64::from(index)
    }
}

impl<'a> Rule<'a> {
    fn parse(words: &[&'a str]) -> Result<Self> {
        if !(3..=FIELDS).contains(&words.len()) {
            return Err(SyntaxProblem::Fields(words.len()).says(format!(
                "a line has 3 to {FIELDS} fields, and this has {}; write `{FORM}`, with spaces or \
                 tabs between them and none inside",
                words.len()
            )));
        }
        let mut fields = ["-"; FIELDS];
        fields[..words.len()].copy_from_slice(words);
        let [path, kind, mode, user, group, major, minor, start, increment, count] = fields;
        let (major, minor) = (number("major", major)?, number("minor", minor)?);
        let (start, increment) = (number("start", start)?, number("inc", increment)?);
        let count = number("count", count)?;
        let range = match (major, minor, start, increment, count) {
            (.., None | Some(0 | 1)) => None,
            (Some(_), Some(_), Some(start), Some(increment), Some(count)) => {
                Some(Range { start, increment, count })
            }
            // makedevs and genext2fs stop reading numbers at a `-`, and so silently make one entry
            // where many were meant.
            _ => return Err(Error::syntax("a range needs all five numbers; write 0 for each `-`")),
        };
        let action = match kind {
            "f" => Action::File { optional: false },
            "F" => Action::File { optional: true },
            "d" => Action::Directory,
            "r" => Action::Recursive,
            "c" => Action::Special(Special::Char(device(major, minor, range)?)),
            "b" => Action::Special(Special::Block(device(major, minor, range)?)),
            "p" => Action::Special(Special::Fifo),
            "s" => Action::Special(Special::Socket),
            _ => return Err(expected("type", kind, "f, F, d, r, c, b, p or s")),
        };
        // Text that was copied from a terminal may start with the codes of its colours.
        if path.starts_with(char::is_control) {
            return Err(expected("name", path, "one that starts with no control character"));
        }
        if path.split('/').any(|name| name.len() > MAX_NAME) {
            return Err(SyntaxProblem::TooLarge
                .says(format!("a name may have {MAX_NAME} bytes; shorten it")));
        }
        Ok(Self {
            path,
            action,
            mode: permissions(mode, action)?,
            user: given(user).unwrap_or("0"),
            group: given(group).unwrap_or("0"),
            range,
            counts_one: count == Some(1),
        })
    }

    pub(crate) fn is_for_files(&self) -> bool {
        matches!(self.action, Action::File { .. })
    }
}

fn expected(field: &str, word: &str, form: &str) -> Error {
    SyntaxProblem::Malformed(word.to_string())
        .says(format!("the {field} cannot be `{}`; give {form}", Escaped(word.as_bytes())))
}

/// The word, unless it is `-`, which leaves a field out.
fn given(word: &str) -> Option<&str> {
    (word != "-").then_some(word)
}

fn number(field: &str, word: &str) -> Result<Option<u32>> {
    let form = "a decimal number up to 4294967295, or -";
    given(word).map(|word| word.parse().map_err(|_| expected(field, word, form))).transpose()
}

/// Reads the mode field. `-1` gives `None`, which leaves the mode alone.
fn permissions(word: &str, action: Action) -> Result<Option<u16>> {
    match (word, action) {
        ("-1", Action::Special(_)) => {
            Err(expected("mode", word, "octal digits, since only f, F, d and r can keep a mode"))
        }
        ("-1", _) => Ok(None),
        _ => match octal(word) {
            Some(mode) => Ok(Some(mode)),
            None => Err(expected("mode", word, "up to four octal digits, such as 755")),
        },
    }
}

/// The first device of a line. Checks that Linux allows the last one of its range too.
fn device(major: Option<u32>, minor: Option<u32>, range: Option<Range>) -> Result<Device> {
    let (Some(major), Some(minor)) = (major, minor) else {
        return Err(Error::syntax(format!("a device needs a major and a minor; write `{FORM}`")));
    };
    let span = range.map_or(0, |range| u64::from(range.count - 1) * u64::from(range.increment));
    let last = u64::from(minor) + span;
    if major > MAX_DEVICE.major || last > MAX_DEVICE.minor.into() {
        return Err(Error::syntax(format!(
            "this line reaches device {major}:{last}, and Linux stops at {}:{}; lower its numbers",
            MAX_DEVICE.major, MAX_DEVICE.minor
        )));
    }
    Ok(Device { major, minor })
}

impl Rule<'_> {
    /// The warning that this line deserves, if any, given the tree before the line is applied.
    pub(crate) fn concern(&self, tree: &Tree) -> Option<RuleConcern> {
        if self.path.contains(['*', '?']) && tree.get(self.path).is_none() {
            return Some(RuleConcern::WildcardInDeviceTable);
        }
        self.counts_one.then_some(RuleConcern::CountOfOne)
    }

    /// Applies the line, and returns the nodes that it added or changed.
    pub(crate) fn apply(
        &self,
        tree: &mut Tree,
        accounts: &mut Accounts,
        growth: &mut Growth,
    ) -> Result<Vec<NodeId>> {
        let uid = accounts.id(Account::User, self.user, tree)?;
        let gid = accounts.id(Account::Group, self.group, tree)?;
        let mut nodes = Vec::new();
        for index in 0..self.range.map_or(1, |range| range.count) {
            let path = match self.range {
                Some(range) => format!("{}{}", self.path, range.number(index)),
                None => self.path.to_owned(),
            };
            let path = path.as_bytes();
            match self.action {
                Action::File { optional } => nodes.extend(file(tree, path, optional)?),
                Action::Directory => nodes.push(directory(tree, path)?),
                Action::Recursive => nodes.extend(subtree(tree, path)?),
                Action::Special(special) => {
                    let increment = self.range.map_or(0, |range| range.increment);
                    nodes.push(make(tree, path, special.kind(index, increment))?);
                }
            }
            growth.count_entries(tree, path)?;
        }
        for &id in &nodes {
            let mode = self.mode.filter(|_| !matches!(tree.node(id).kind, Kind::Symlink(_)));
            let attributes = tree.attributes_of(id);
            (attributes.uid, attributes.gid) = (uid, gid);
            if let Some(mode) = mode {
                acl::chmod(attributes, mode);
            }
        }
        Ok(nodes)
    }
}

impl Special {
    /// The kind of node for the entry at `index` in a range. Parsing has checked that the range's
    /// last minor number fits.
    fn kind(self, index: u32, increment: u32) -> Kind {
        let nth = |first: Device| Device { minor: first.minor + index * increment, ..first };
        match self {
            Self::Char(first) => Kind::CharDevice(nth(first)),
            Self::Block(first) => Kind::BlockDevice(nth(first)),
            Self::Fifo => Kind::Fifo,
            Self::Socket => Kind::Socket,
        }
    }
}

/// Applies the `clauses` of an `|xattr` line to the capabilities that `files` have so far.
pub(crate) fn amend_capabilities(tree: &mut Tree, files: &[NodeId], clauses: &str) -> Result<()> {
    for &id in files {
        let xattrs = &mut tree.attributes_of(id).xattrs;
        let value = capabilities::amend(xattrs.get(crate::tree::CAPABILITY_XATTR), clauses)?;
        xattrs.set(crate::tree::CAPABILITY_XATTR, value);
    }
    Ok(())
}

fn refuse(path: &[u8], problem: &str) -> Error {
    SyntaxProblem::Path(path.into()).says(format!("`{}` {problem}", Escaped(path)))
}

/// The line's type does not suit the entry that the tree already has.
fn wrong_type(path: &[u8], problem: &str) -> Error {
    let remedies = [Remedy::other("correct the type"), Remedy::Exclude];
    SyntaxProblem::Path(path.into()).says_with(format!("`{}` {problem}", Escaped(path)), remedies)
}

/// Finds the regular file for a line of type `f`, or of type `F` if it is `optional`.
fn file(tree: &Tree, path: &[u8], optional: bool) -> Result<Option<NodeId>> {
    match tree.locate(path, Follow::All).map(|located| located.node) {
        Ok(Some(id)) if matches!(tree.node(id).kind, Kind::File(_)) => Ok(Some(id)),
        _ if optional => Ok(None),
        Ok(Some(_)) => Err(refuse(path, "is not a regular file; correct the type")),
        Ok(None) => Err(refuse(path, "matches nothing; correct it, or use type F to pass over it")),
        Err(error) => Err(error),
    }
}

/// Finds or makes the directory for a line of type `d`.
fn directory(tree: &mut Tree, path: &[u8]) -> Result<NodeId> {
    if tree.find(path).is_none() {
        tree.insert(path, Node::directory())?;
    }
    tree.directory_at(path).ok_or_else(|| wrong_type(path, "is not a directory"))
}

/// The nodes that a line of type `r` changes. As in a walk on the host, a symlink at `path` is
/// followed only if `path` ends in a slash.
fn subtree(tree: &Tree, path: &[u8]) -> Result<Vec<NodeId>> {
    let follow = if path.ends_with(b"/") { Follow::All } else { Follow::Parents };
    let top = tree.locate(path, follow)?.node.ok_or_else(|| {
        refuse(path, "matches nothing; correct it, or make it with a line of type d")
    })?;
    Ok(tree.nodes_from(&[top]))
}

/// Adds a device, FIFO or socket. If an identical one is already at `path`, returns that one.
fn make(tree: &mut Tree, path: &[u8], kind: Kind) -> Result<NodeId> {
    let located = tree.locate(path, Follow::Parents)?;
    if let Some(id) = located.node {
        match (&tree.node(id).kind, &kind) {
            (Kind::Directory, _) => {
                return Err(wrong_type(path, "is a directory"));
            }
            (Kind::CharDevice(old), Kind::CharDevice(new))
            | (Kind::BlockDevice(old), Kind::BlockDevice(new))
                if old == new =>
            {
                return Ok(id);
            }
            (Kind::Fifo, Kind::Fifo) | (Kind::Socket, Kind::Socket) => return Ok(id),
            _ => {}
        }
    }
    match &located.names[..] {
        [] => Err(PathProblem::Root.at(path)),
        [_] => tree.put(path, Node::new(kind)),
        _ => Err(refuse(path, "has no parent directory; make that first, with a line of type d")),
    }
}
