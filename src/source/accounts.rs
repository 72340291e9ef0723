//! Looks up users and groups in the image's own `/etc/passwd` and `/etc/group`, never in the
//! host's.

use crate::tree::path::Follow;
use crate::util::fit;
use crate::{Error, Kind, NodeId, Result, SyntaxProblem, Tree};
use std::ops::Range;

/// Only this many bytes of an account file are read.
const MAX_BYTES: u64 = 64 << 20;

/// Which kind of name or id is meant.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Account {
    User,
    Group,
}

impl Account {
    /// Returns `id`, unless it is the value that system calls take as -1, which no account can
    /// have.
    pub(crate) fn checked(self, id: u32) -> Result<u32> {
        if id == u32::MAX {
            let what = self.noun();
            return Err(Error::syntax(format!(
                "{id} means \"no {what}\" to Linux; give an id up to 4294967294"
            )));
        }
        Ok(id)
    }

    fn noun(self) -> &'static str {
        match self {
            Self::User => "user",
            Self::Group => "group",
        }
    }

    fn path(self) -> &'static str {
        match self {
            Self::User => "/etc/passwd",
            Self::Group => "/etc/group",
        }
    }
}

/// Looks up names in one tree. Each account file is parsed once, and again only if it is replaced.
#[derive(Default)]
pub(crate) struct Accounts([AccountFile; 2]);

impl Accounts {
    /// The id of `name`: the number itself if it is one, or else the id in the tree's account file.
    /// `root` is 0 if the file does not list it.
    pub(crate) fn id(&mut self, account: Account, name: &str, tree: &Tree) -> Result<u32> {
        if let Ok(id) = name.parse() {
            return account.checked(id);
        }
        let (file, path) = (&mut self.0[account as usize], account.path());
        let node = tree.locate(path.as_bytes(), Follow::All).ok().and_then(|located| located.node);
        if file.node != node {
            *file = AccountFile::read(tree, node)?;
        }
        let id = file.id(name).or((name == "root").then_some(0)).ok_or_else(|| {
            let (what, name) = (account.noun(), name.escape_debug());
            SyntaxProblem::UnknownAccount(name.to_string()).says(format!(
                "the image's {path} has no {what} `{name}`; add it there, or give a number"
            ))
        })?;
        account.checked(id)
    }

    /// Drops what was parsed from `node`. Call this when the node gets new content.
    pub(crate) fn forget(&mut self, node: NodeId) {
        for file in self.0.iter_mut().filter(|file| file.node == Some(node)) {
            *file = AccountFile::default();
        }
    }
}

/// A parsed `/etc/passwd` or `/etc/group`.
#[derive(Default)]
struct AccountFile {
    node: Option<NodeId>,
    text: String,
    /// For each line, the range of its name in `text`, and its id. Sorted by name, then by line.
    rows: Vec<(Range<usize>, u32)>,
}

impl AccountFile {
    fn read(tree: &Tree, node: Option<NodeId>) -> Result<Self> {
        let mut bytes = Vec::new();
        if let Some(Kind::File(content)) = node.map(|id| &tree.node(id).kind) {
            bytes.resize(fit(content.len().min(MAX_BYTES)), 0);
            content.read_at(0, &mut bytes)?;
        }
        let text = String::from_utf8_lossy(&bytes).into_owned();
        let (mut rows, mut start) = (Vec::new(), 0);
        for line in text.split_inclusive('\n') {
            let mut fields = line.trim_end_matches(['\n', '\r']).split(':');
            let name = fields.next().unwrap_or_default();
            if let Some(id) = fields.nth(1).and_then(|id| id.parse().ok()) {
                rows.push((start..start + name.len(), id));
            }
            start += line.len();
        }
        rows.sort_by_key(|(name, _)| &text[name.clone()]);
        Ok(Self { node, text, rows })
    }

    fn id(&self, name: &str) -> Option<u32> {
        let first = self.rows.partition_point(|(other, _)| &self.text[other.clone()] < name);
        let (found, id) = self.rows.get(first)?;
        (&self.text[found.clone()] == name).then_some(*id)
    }
}
