//! Carries out one `[[entry]]`.

use super::change::Change;
use super::rule::{Action, FileData, Rule};
use crate::text::Escaped;
use crate::tree::NodeId;
use crate::tree::resolve::Follow;
use crate::{Content, Error, Flag, Kind, Node, Pattern, Result, Tree};
use std::path::Path;

const WILDCARDS: [char; 5] = ['*', '?', '[', '{', '\\'];

impl Rule {
    /// `folder` is where the paths of host files start.
    pub fn apply(&self, tree: &mut Tree, folder: &Path) -> Result<()> {
        self.check_replaced(tree)?;
        match &self.action {
            Action::Change => {}
            Action::Remove => {
                // Backwards, what is inside a directory goes before it.
                return self
                    .matches(tree)?
                    .iter()
                    .rev()
                    .try_for_each(|(path, _)| tree.remove(path));
            }
            // A directory that is there, even behind a symlink, keeps all that the rule leaves unsaid.
            Action::Add(Kind::Directory) => match tree.directory_at(self.path.as_bytes()) {
                Some(id) => return self.change(tree, &[id]),
                None => tree.insert(&self.path, Node::directory())?,
            },
            Action::Add(kind) => tree.insert(&self.path, Node::new(kind.clone()))?,
            Action::AddFile { data, size } => {
                tree.insert(&self.path, Node::file(content(data, *size, folder)?))?
            }
            Action::HardLink(target) => tree.hard_link(target, &self.path)?,
        }
        let nodes: Vec<_> = self.matches(tree)?.into_iter().map(|(_, id)| id).collect();
        self.change(tree, &nodes)
    }

    /// Refuses to put something else than a directory in place of one that has entries.
    fn check_replaced(&self, tree: &Tree) -> Result<()> {
        let replaces =
            !matches!(self.action, Action::Change | Action::Remove | Action::Add(Kind::Directory));
        if replaces && tree.find(self.path.as_bytes()).is_some_and(|id| tree.children(id).len() > 0)
        {
            return Err(Error::syntax(format!(
                "`{}` is a directory with entries; to replace it, first give it an entry with remove = true",
                Escaped(self.path.as_bytes())
            )));
        }
        Ok(())
    }

    /// A path that exists as written is no pattern, so `/usr/bin/[` needs no escape.
    fn matches(&self, tree: &Tree) -> Result<Vec<(Vec<u8>, NodeId)>> {
        if let Some(id) = tree.find(self.path.as_bytes()) {
            return Ok(vec![(self.path.clone().into(), id)]);
        }
        let mut found = Vec::new();
        if let Some(wild) = self.path.find(WILDCARDS) {
            let pattern = Pattern::rooted(&self.path)?;
            let fixed = self.path[..wild].rsplit_once('/').map_or("", |(fixed, _)| fixed);
            let top = format!("/{}", fixed.trim_start_matches("./").trim_start_matches('/'));
            if let Some(id) = tree.locate(top.as_bytes(), Follow::All)?.node {
                let below = tree.entries_from(top.into(), id).skip(1);
                found.extend(below.filter(|e| pattern.matches(&e.path)).map(|e| (e.path, e.id)));
            }
        }
        if found.is_empty() && !self.optional {
            let path = Escaped(self.path.as_bytes());
            let remedy = match self.path.contains(WILDCARDS) && !self.path.contains('/') {
                true => format!("write `**/{path}` to look below the root"),
                false => "correct it, give a `type` to add it".into(),
            };
            return Err(Error::syntax(format!(
                "`{path}` matches nothing; {remedy}, or set optional = true"
            )));
        }
        Ok(found)
    }

    /// Each change goes to those of the nodes that can have it, and there must be one.
    fn change(&self, tree: &mut Tree, matched: &[NodeId]) -> Result<()> {
        for change in &self.changes {
            let change = change.resolve(tree)?;
            // The kernel hands these two down to what is made in a directory, and so does a rule.
            let inherited = matches!(change, Change::Flag(Flag::Casefold, _) | Change::Project(_));
            let mut nodes = match self.recursive || inherited {
                true => matched
                    .iter()
                    .flat_map(|&id| tree.entries_from(Vec::new(), id))
                    .map(|e| e.id)
                    .collect(),
                false => matched.to_vec(),
            };
            nodes.retain(|&id| change.suits(&tree.node(id).kind));
            if nodes.is_empty() && !matched.is_empty() && !self.optional {
                let (key, path) = (change.key(), Escaped(self.path.as_bytes()));
                return Err(Error::syntax(format!(
                    "`{path}` matches no kind of entry that can have this `{key}`; name the file or directory itself"
                )));
            }
            for id in nodes {
                let directory = tree.node(id).is_directory();
                change.apply(tree.attributes_of(id), directory);
            }
        }
        Ok(())
    }
}

fn content(data: &FileData, size: Option<u64>, folder: &Path) -> Result<Content> {
    let content = match data {
        FileData::Bytes(bytes) => bytes.as_slice().into(),
        FileData::Generated(content) => return Ok(content.clone()),
        FileData::Host(path) => Content::from_file(folder.join(path))?,
    };
    match size {
        None => Ok(content),
        Some(size) if size >= content.len() => Content::sparse(size, [(0, content)]),
        Some(_) => Err(Error::syntax(format!(
            "`size` must be at least the content's {} bytes",
            content.len()
        ))),
    }
}
