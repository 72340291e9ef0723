//! Copies a file or a directory of the host into a tree, as root's `cp -r` would.

use super::SourceOptions;
use super::directory::{self, Purpose};
use crate::codec::expansion;
use crate::codec::input::Input;
use crate::host::{FileKind, Status, bytes_of, real_path};
use crate::tree::path::Follow;
use crate::tree::{Cursor, Descent, NodeId};
use crate::{
    Content, Error, Kind, Node, PathProblem, Result, SourceConcern, Timestamp, Tree, Warning,
};
use std::collections::HashMap;
use std::path::Path;

/// The path by which standard input is copied.
pub(crate) const STDIN: &str = "/dev/stdin";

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
    /// `/dev/stdin` and `/dev/fd/N` may be pipes, which are read at once and to their end. A new
    /// file from a pipe has mode 644. It is dated 1970.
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
        self.copy_all([(path.as_ref(), destination.as_ref())], options).map(drop)
    }

    /// As [`Tree::copy_from_host`], for several paths and their destinations in turn. It returns the
    /// nodes that it has brought, which are all but the directories that were there or are implied.
    pub(crate) fn copy_all<'a>(
        &mut self,
        copies: impl IntoIterator<Item = (&'a Path, &'a [u8])>,
        options: &SourceOptions,
    ) -> Result<Vec<NodeId>> {
        let mut copied = Copied::default();
        for (path, destination) in copies {
            self.copy_path(path, absolute(destination), options, &mut copied)?;
        }
        // A file that is still deferred has one name, and has not been rewritten.
        let warning = self.without_reading(|tree| tree.other_names(&copied.rewritten));
        warning.into_iter().for_each(|warning| self.warn(warning));
        let Copied { mut new, rewritten } = copied;
        new.retain(|id| !rewritten.contains_key(id));
        Ok(new.into_iter().chain(rewritten.into_keys()).collect())
    }

    fn copy_path(
        &mut self,
        path: &Path,
        destination: Vec<u8>,
        options: &SourceOptions,
        copied: &mut Copied,
    ) -> Result<()> {
        let result = if path.is_dir() {
            let upper = directory::read(path, Purpose::CopyTo(&destination), options)?;
            self.adding_source(|tree| tree.copy_tree(&upper, destination, copied))
        } else {
            let name = bytes_of(path.file_name().unwrap_or_default());
            let into_directory =
                destination.ends_with(b"/") || self.directory_at(&destination).is_some();
            let parent = destination.strip_suffix(b"/").unwrap_or(&destination);
            let target = if into_directory { [parent, name].join(&b'/') } else { destination };
            let node = file_node(path, options)?;
            self.copy_node(&mut Descent::default(), &target, &node, copied)
        };
        result.map_err(|error| error.inside(bytes_of(path)))
    }

    fn copy_tree(&mut self, upper: &Self, destination: Vec<u8>, copied: &mut Copied) -> Result<()> {
        let mut cursor = Cursor::new(upper, destination, NodeId::ROOT);
        let mut descent = Descent::default();
        while let Some((path, id)) = cursor.advance() {
            self.copy_node(&mut descent, path, upper.node(id), copied)?;
        }
        Ok(())
    }

    /// Copies one node to `path`. A file or directory that is already there keeps its inode.
    fn copy_node(
        &mut self,
        descent: &mut Descent,
        path: &[u8],
        new: &Node,
        copied: &mut Copied,
    ) -> Result<()> {
        let place = descent.locate(self, path)?;
        let old = place.node;
        let kept = match (old.map(|id| &self.node(id).kind), &new.kind) {
            (Some(Kind::Directory), Kind::Directory) => old,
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
            let id = self.add(node.with_mtime(new.attributes.mtime));
            copied.new.push(id);
            return self.attach(&place, id, true).map_err(|problem| problem.at(path));
        };
        copied.rewritten.extend((!new.is_directory()).then(|| (id, path.into())));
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

    /// One warning for all the rewritten files that have other names, which names the first.
    fn other_names(&self, rewritten: &Rewritten) -> Option<Warning> {
        let mut names = HashMap::<_, Vec<Vec<u8>>>::new();
        let (mut cursor, mut first, mut count) =
            (Cursor::new(self, b"/".into(), NodeId::ROOT), None, 0);
        while let Some((path, id)) = cursor.advance().filter(|_| !rewritten.is_empty()) {
            let Some(given) = rewritten.get(&id) else { continue };
            let known = names.entry(id).or_default();
            if let [earlier] = &known[..] {
                let place =
                    |path| self.locate(path, Follow::Parents).ok().map(|it| (it.dir, it.names));
                let other = if place(earlier) == place(given) { path } else { earlier };
                first.get_or_insert_with(|| (given, other.to_vec()));
                count += 1;
            }
            if known.len() < 2 {
                known.push(path.into());
            }
        }
        let (path, other) = first?;
        Some(Warning { count, ..Warning::new(SourceConcern::SharedContent(other)).at_path(path) })
    }
}

/// The files that have been given new content, each with the path by which it was reached.
type Rewritten = HashMap<NodeId, Vec<u8>>;

#[derive(Default)]
struct Copied {
    new: Vec<NodeId>,
    rewritten: Rewritten,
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

fn file_node(path: &Path, options: &SourceOptions) -> Result<Node> {
    if let Some(mut input) = stream_at(path)? {
        let slice = expansion::whole(&mut input, options.spool_folder.as_deref());
        let mut content = Content::of_slice(slice.map_err(|it| it.inside(bytes_of(path)))?);
        return content.examine().map(|()| Node::file(content));
    }
    directory::check_attributes_are_true(path)?;
    let content = Content::from_file(path)?;
    let status = Status::of_path(path).map_err(|cause| Error::read(path, cause))?;
    Ok(Node::file(content).with_mode(status.mode).with_mtime(Timestamp::of_host(status.modified)))
}

/// Opens what a descriptor's path leads to, if that is a pipe, a socket or a deleted file, such as a
/// here-document. A FIFO that is given by its own name may never get a writer, and is not opened.
fn stream_at(path: &Path) -> Result<Option<Input>> {
    let is_stdin = path == Path::new(STDIN);
    let is_descriptor =
        is_stdin || ["/dev/fd", "/proc/self/fd"].iter().any(|it| path.starts_with(it));
    let is_stream = is_descriptor
        && match FileKind::of_path(path) {
            Some(FileKind::Fifo | FileKind::Socket) => true,
            Some(FileKind::Regular) => real_path(path).is_err(),
            _ => false,
        };
    is_stream.then(|| if is_stdin { Input::stdin() } else { Input::open(path) }).transpose()
}
