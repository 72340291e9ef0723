//! The owner and the mode that are asked for the files that a job copies in.

use super::manifest::change::{Change, parse_mode};
use crate::source::accounts::{Account, Accounts};
use crate::{Error, NodeId, Result, SyntaxProblem, Tree};
use std::str::FromStr;

/// An owner as `chown` takes it: `USER`, `USER:GROUP`, `:GROUP`, or `USER:` for the user's own group.
/// Each is a number, or a name from the image's `/etc/passwd` or `/etc/group`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Chown {
    /// It is empty if only the group changes.
    user: String,
    /// It is empty for the user's own group.
    group: Option<String>,
}

impl FromStr for Chown {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let (user, group) = text.split_once(':').map_or((text, None), |(a, b)| (a, Some(b)));
        if matches!(text, "" | ":") || group.is_some_and(|group| group.contains(':')) {
            return Err(SyntaxProblem::Malformed(text.into())
                .says("give USER, USER:GROUP or :GROUP, by name or by number"));
        }
        Ok(Self { user: user.into(), group: group.map(String::from) })
    }
}

impl Chown {
    fn changes(&self, tree: &Tree) -> Result<Vec<Change>> {
        let (mut accounts, mut changes) = (Accounts::default(), Vec::new());
        if !self.user.is_empty() {
            changes.push(Change::Id(Account::User, accounts.id(Account::User, &self.user, tree)?));
        }
        let gid = match self.group.as_deref() {
            None => return Ok(changes),
            Some("") => match accounts.login(&self.user, tree)? {
                login if login.name.is_some() || login.uid == 0 => login.gid,
                login => {
                    return Err(SyntaxProblem::UnknownAccount(self.user.clone()).says(format!(
                        "the image's /etc/passwd has no user {}; give a group after the colon",
                        login.uid
                    )));
                }
            },
            Some(group) => accounts.id(Account::Group, group, tree)?,
        };
        changes.push(Change::Id(Account::Group, gid));
        Ok(changes)
    }
}

/// A mode as `chmod` takes it, in octal or in letters such as `u=rwX,go=`.
#[derive(Clone, Debug)]
pub struct Chmod(Change);

impl FromStr for Chmod {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        parse_mode(text).map(Self).ok_or_else(|| {
            SyntaxProblem::Malformed(text.into())
                .says("give up to four octal digits, such as 600, or letters such as u=rwX,go=")
        })
    }
}

/// Gives nodes an owner and a mode. A symlink has no mode to change.
pub(super) fn set_attributes(
    tree: &mut Tree,
    nodes: &[NodeId],
    (owner, mode): (Option<&Chown>, Option<&Chmod>),
) -> Result<()> {
    let mut changes = owner.map_or(Ok(Vec::new()), |owner| owner.changes(tree))?;
    changes.extend(mode.map(|mode| mode.0.clone()));
    for change in changes {
        for &id in nodes {
            let is_directory = tree.node(id).is_directory();
            if change.suits(&tree.node(id).kind) {
                change.apply(tree.attributes_of(id), is_directory);
            }
        }
    }
    Ok(())
}
