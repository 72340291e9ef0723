//! The users and groups of the image itself. The host's are never asked.

use crate::num::fit;
use crate::tree::resolve::Follow;
use crate::{Error, Kind, Result, Tree};

/// The most of an account file that is read.
const MAX_BYTES: u64 = 64 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Account {
    User,
    Group,
}

impl Account {
    /// The id that `name` spells, or else the one that the tree's account file gives it.
    pub fn id(self, name: &str, tree: &Tree) -> Result<u32> {
        if let Ok(id) = name.parse() {
            return Ok(id);
        }
        let (what, path) = match self {
            Self::User => ("user", "/etc/passwd"),
            Self::Group => ("group", "/etc/group"),
        };
        let mut text = Vec::new();
        let file = tree.locate(path.as_bytes(), Follow::All).ok().and_then(|place| place.node);
        if let Some(Kind::File(content)) = file.map(|id| &tree.node(id).kind) {
            text.resize(fit(content.len().min(MAX_BYTES)), 0);
            content.read_at(0, &mut text)?;
        }
        let listed = String::from_utf8_lossy(&text).lines().find_map(|line| {
            let mut fields = line.split(':');
            (fields.next() == Some(name)).then(|| fields.nth(1)?.parse().ok()).flatten()
        });
        listed.or((name == "root").then_some(0)).ok_or_else(|| {
            let name = name.escape_debug();
            Error::syntax(format!(
                "the image's {path} has no {what} `{name}`; add it there, or give a number"
            ))
        })
    }
}
