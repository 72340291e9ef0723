//! Makes the tree of each partition: its part of the job's tree, and then its own sources and rules.

use super::{Content, DiskJob};
use crate::job::volume::Family;
use crate::rules::manifest::disk::Given;
use crate::rules::manifest::template::Placeholders;
use crate::tree::{LABEL_XATTR, NodeId};
use crate::util::Escaped;
use crate::{DiskConcern, Job, JobConcern, Node, Result, SyntaxProblem, Tree, Warning};

pub(super) struct Split {
    /// One for each partition. It has only a root if the partition has no filesystem.
    pub trees: Vec<Tree>,
    pub container: Option<crate::ContainerImage>,
    /// Those of the job's tree.
    pub warnings: Vec<Warning>,
    pub concern: Option<JobConcern>,
}

/// The directory that is mounted on, and whether it had to be made.
fn mount_point(tree: &mut Tree, (mount, line): &Given<String>) -> Result<(NodeId, bool)> {
    let path = format!("/{}", mount.trim_start_matches('/'));
    match tree.directory_at(path.as_bytes()) {
        Some(id) => Ok((id, false)),
        None if tree.get(&path).is_some() => {
            let message = format!(
                "{} is no directory; remove it, or change `mount`",
                Escaped(path.as_bytes())
            );
            Err(line.error(SyntaxProblem::Path(path.into()).says(message)))
        }
        None => {
            Ok((tree.put(path.as_bytes(), Node::directory()).map_err(|it| line.error(it))?, true))
        }
    }
}

/// Takes back what the job's `file_contexts` have done to a tree that goes into FAT.
fn remove_labels(tree: &mut Tree) {
    tree.remove_where(|_, node| node.attributes.made_for_filesystem);
    tree.all_attributes().for_each(|attributes| attributes.xattrs.remove(LABEL_XATTR));
}

impl DiskJob {
    pub(super) fn trees(&self, job: &Job, placeholders: &Placeholders) -> Result<Split> {
        let mut whole = Tree::from_sources(&job.sources, &job.source_options)?;
        job.rules.apply_with(&mut whole, &job.source_options, placeholders)?;
        let mut warnings = Vec::from_iter(whole.take_warnings());
        let (concern, container) = (job.host_pattern(&whole), whole.container().cloned());

        let partitions = &self.spec.partitions;
        let given = partitions.iter().map(|it| it.files().and_then(|files| files.mount.as_ref()));
        let mounts = given.clone().map(|it| it.map(|it| mount_point(&mut whole, it)).transpose());
        let mounts = mounts.collect::<Result<Vec<_>>>()?;
        let stops = Vec::from_iter(mounts.iter().flatten().map(|&(id, _)| id));
        let mut trees = Vec::new();
        // The tree is nearly all the root's, so that takes it without a copy.
        let heir = mounts.iter().position(|it| it.is_some_and(|(id, _)| id == NodeId::ROOT));
        for (index, mount) in mounts.iter().enumerate() {
            let top = mount.filter(|_| heir != Some(index)).map(|(id, _)| id);
            trees.push(top.map_or(Ok(Tree::new()), |top| whole.subtree(top, &stops))?);
        }
        stops.iter().filter(|&&id| id != NodeId::ROOT).for_each(|&id| whole.empty(id));
        match heir {
            Some(index) => trees[index] = whole,
            None => self.refuse_leftovers(&whole, &stops)?,
        }

        for (index, (tree, mount)) in trees.iter_mut().zip(given).enumerate() {
            let (Some(_), Content::Files(family)) =
                (partitions[index].files(), &self.contents[index])
            else {
                continue;
            };
            if let (Family::Fat(_), Some(_)) = (family, &job.rules.file_contexts) {
                remove_labels(tree);
            }
            let known = tree.id_limit();
            self.manifest.fill_partition(index, tree, &job.source_options, placeholders)?;
            let is_changed = heir != Some(index) || tree.id_limit() > known || stops.len() > 1;
            match (family, mount, &job.rules.file_contexts) {
                (Family::Ext(_), Some((mount, _)), Some(labels)) if is_changed => {
                    labels.label_rest(tree, mount.as_bytes())?;
                }
                (Family::Fat(_), Some((mount, line)), _)
                    if mounts[index].is_some_and(|(_, is_new)| is_new) && tree.id_limit() == 1 =>
                {
                    let warning = Warning::new(DiskConcern::MissingMount).at_path(mount.as_bytes());
                    warnings.push(line.locate(warning));
                }
                _ => {}
            }
        }
        let container = container.or_else(|| trees.iter().rev().find_map(Tree::container).cloned());
        Ok(Split { trees, warnings, concern, container })
    }

    /// Without a partition at `/`, only the directories that lead to mount points may be left.
    fn refuse_leftovers(&self, whole: &Tree, mounts: &[NodeId]) -> Result<()> {
        let leaves = whole.entries().skip(1).filter(|it| whole.children(it.id).len() == 0);
        let mut left =
            leaves.filter(|it| !mounts.contains(&it.id) && !it.node.attributes.made_for_filesystem);
        let Some(first) = left.next() else { return Ok(()) };
        let more = match left.count() {
            0 => String::new(),
            count => format!(", nor {count} more"),
        };
        let message = format!(
            "no partition takes {}{more}; give one mount = \"/\", or leave them out of the sources",
            Escaped(&first.path)
        );
        Err(self.spec.line.error(SyntaxProblem::Path(first.path).says(message)))
    }
}
