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

/// A user, with its group, the groups that list it as a member, and its home directory.
pub(crate) struct Login {
    /// It has none if `/etc/passwd` does not list it.
    pub name: Option<String>,
    pub uid: u32,
    pub gid: u32,
    pub groups: Vec<u32>,
    pub home: String,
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
        let (file, path) = (self.file(account, tree)?, account.path());
        let id = file.id(name).or((name == "root").then_some(0)).ok_or_else(|| {
            let (what, name) = (account.noun(), name.escape_debug());
            SyntaxProblem::UnknownAccount(name.to_string()).says(format!(
                "the image's {path} has no {what} `{name}`; add it there, or give a number"
            ))
        })?;
        account.checked(id)
    }

    /// What a process of `user`, a name or a number, gets when it logs in. One that the tree does not
    /// list has group 0 and the home `/`, as in Docker.
    pub(crate) fn login(&mut self, user: &str, tree: &Tree) -> Result<Login> {
        let uid = self.id(Account::User, user, tree)?;
        let is_number = user.parse::<u32>().is_ok();
        let line = self.file(Account::User, tree)?.lines().find(|fields| {
            fields.get(2).and_then(|id| id.parse().ok()) == Some(uid)
                && (is_number || fields[0] == user)
        });
        let field = |index: usize| line.as_ref()?.get(index).map(|text| text.to_string());
        let (name, gid) = (field(0), field(3).and_then(|gid| gid.parse().ok()).unwrap_or(0));
        let home = field(5).filter(|home| !home.is_empty()).unwrap_or("/".into());
        let has_member = |fields: &Vec<&str>| {
            fields
                .get(3)
                .zip(name.as_ref())
                .is_some_and(|(all, name)| all.split(',').any(|it| it == name))
        };
        let groups = self.file(Account::Group, tree)?.lines().filter(has_member);
        let groups = groups.filter_map(|fields| fields[2].parse().ok()).collect();
        Ok(Login { name, uid, gid, groups, home })
    }

    fn file(&mut self, account: Account, tree: &Tree) -> Result<&AccountFile> {
        let (file, path) = (&mut self.0[account as usize], account.path());
        let node = tree.locate(path.as_bytes(), Follow::All).ok().and_then(|located| located.node);
        if file.node != node {
            *file = AccountFile::read(tree, node)?;
        }
        Ok(file)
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

    /// The fields of each line that is no comment.
    fn lines(&self) -> impl Iterator<Item = Vec<&str>> {
        let lines = self.text.lines().map(str::trim).filter(|line| !line.starts_with('#'));
        lines.map(|line| line.split(':').collect())
    }

    fn id(&self, name: &str) -> Option<u32> {
        let first = self.rows.partition_point(|(other, _)| &self.text[other.clone()] < name);
        let (found, id) = self.rows.get(first)?;
        (&self.text[found.clone()] == name).then_some(*id)
    }
}
