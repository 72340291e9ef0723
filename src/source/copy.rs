//! Copies a file or a directory of the host into a tree, as root's `cp -r` would.

use super::SourceOptions;
use super::directory::{self, Purpose};
use crate::host::{Status, bytes_of};
use crate::tree::path::Follow;
use crate::tree::{Cursor, NodeId};
use crate::{
    Content, Error, Kind, Node, PathProblem, Result, SourceConcern, Timestamp, Tree, Warning,
};
use std::path::Path;

impl Tree {
    /// Copies a file of the host, or the contents of a directory, to `destination`, as root's
    /// `cp -r` would. It is the way to add files to a root filesystem without being root.
    ///
    /// - Files and directories that are already there keep their owner, mode and label.
    /// - New ones belong to root, take the mode that they have on the host, and have no extended
    ///   attributes. Every name becomes a file of its own.
    /// - Times come from the host.
    /// - A file replaces a symlink at its path. A directory merges into the one that a symlink at
    ///   its path leads to.
    ///
    /// A single file goes into `destination` if that is a directory or ends in `/`, and otherwise
    /// takes that name. Of the `options`, [`exclude`](SourceOptions::exclude) applies to what a
    /// directory holds, by its path in this tree; [`owner`](SourceOptions::owner) does not apply.
    ///
    /// ```
    /// use ext4img::{Node, SourceOptions, Tree};
    ///
    /// # let extras = tempfile::tempdir().unwrap();
    /// # std::fs::write(extras.path().join("shadow"), "root:!:::::::\n").unwrap();
    /// let mut tree = Tree::new();
    /// tree.insert("/etc/shadow", Node::file("").with_owner(0, 42).with_mode(0o640))?;
    /// tree.copy_from_host(&extras, "/etc", &SourceOptions::default())?;
    /// assert_eq!(tree.get("/etc/shadow").map(|node| node.attributes.gid), Some(42));
    /// # Ok::<(), ext4img::Error>(())
    /// ```
    ///
    /// # Errors
    /// `path` must be a readable file or directory, or a symlink to one. A directory cannot take the
    /// place of anything else, nor anything else that of a directory.
    pub fn copy_from_host(
        &mut self,
        path: impl AsRef<Path>,
        destination: impl AsRef<[u8]>,
        options: &SourceOptions,
    ) -> Result<()> {
        let (path, destination) = (path.as_ref(), absolute(destination.as_ref()));
        let copied = if path.is_dir() {
            let upper = directory::read(path, Purpose::CopyTo(&destination), options)?;
            self.copy_tree(&upper, destination)
        } else {
            let name = bytes_of(path.file_name().unwrap_or_default());
            let into_directory =
                destination.ends_with(b"/") || self.directory_at(&destination).is_some();
            let parent = destination.strip_suffix(b"/").unwrap_or(&destination);
            let target = if into_directory { [parent, name].join(&b'/') } else { destination };
            self.copy_node(&target, &file_node(path)?)
        };
        copied.map_err(|error| error.inside(bytes_of(path)))
    }

    fn copy_tree(&mut self, upper: &Self, destination: Vec<u8>) -> Result<()> {
        let mut cursor = Cursor::new(upper, destination, NodeId::ROOT);
        while let Some((path, id)) = cursor.advance() {
            self.copy_node(path, upper.node(id))?;
        }
        Ok(())
    }

    /// Copies one node to `path`. A file or directory that is already there keeps its inode.
    fn copy_node(&mut self, path: &[u8], new: &Node) -> Result<()> {
        let old = self.locate(path, Follow::Parents)?.node;
        let kept = match (old.map(|id| &self.node(id).kind), &new.kind) {
            (Some(_), Kind::Directory) => Some(
                self.directory_at(path)
                    .ok_or_else(|| PathProblem::NotReplacedByDirectory.at(path))?,
            ),
            (Some(Kind::Directory), _) => return Err(PathProblem::DirectoryNotReplaced.at(path)),
            (Some(Kind::File(_)), Kind::File(_)) => old,
            _ => None,
        };
        let Some(id) = kept else {
            let node = Node::new(new.kind.clone()).with_mode(new.attributes.mode);
            return self.insert(path, node.with_mtime(new.attributes.mtime));
        };
        // The inode stays, so every hard link to a file sees its new content.
        let mut attributes = self.node(id).attributes.clone();
        attributes.mtime = new.attributes.mtime;
        if !new.is_directory() && attributes.xattrs.get(crate::tree::CAPABILITY_XATTR).is_some() {
            attributes.xattrs.remove(crate::tree::CAPABILITY_XATTR);
            self.warn(Warning::new(SourceConcern::RemovedCapabilities).at_path(path));
        }
        self.replace(id, Node { kind: new.kind.clone(), attributes });
        Ok(())
    }
}

/// `path` from the root, without empty names or `.`. The result ends in `/` if `path` can only name
/// a directory.
fn absolute(path: &[u8]) -> Vec<u8> {
    let names = path.split(|&byte| byte == b'/');
    let is_directory = matches!(names.clone().next_back(), Some(b"" | b"."));
    let names = names.filter(|name| !matches!(*name, b"" | b"."));
    let mut absolute: Vec<u8> = names.flat_map(|name| [b"/", name].concat()).collect();
    absolute.extend(is_directory.then_some(b'/'));
    absolute
}

fn file_node(path: &Path) -> Result<Node> {
    directory::check_attributes_are_true(path)?;
    let content = Content::from_file(path)?;
    let status = Status::of_path(path).map_err(|cause| Error::read(path, cause))?;
    Ok(Node::file(content).with_mode(status.mode).with_mtime(Timestamp::of_host(status.modified)))
}
