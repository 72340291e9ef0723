//! Walks a directory of the host, in parallel.
//!
//! Each task holds a descriptor only while it runs, and nothing recurses, so neither the width nor
//! the depth of a tree meets a limit of the process.

use super::{SourceOptions, host_xattrs};
use crate::num::fit;
use crate::tree::host::{self, HostDir, HostFile, MAX_PATH, Reader, as_path};
use crate::tree::{MAX_DEPTH, Name, NodeId, PathProblem};
use crate::{Attributes, Content, Device, Error, Kind, Node, Result, Tree};
use rayon::Scope;
use rustix::fs::{self, AtFlags, FileType, Stat};
use std::collections::HashMap;
use std::mem::MaybeUninit;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::{Arc, Mutex, OnceLock, PoisonError};

/// A directory with more names than this is shared among threads.
const NAMES_PER_TASK: usize = 512;
/// Other threads start on a huge directory once this many of its names are listed.
const NAMES_SORTED: usize = 16 * NAMES_PER_TASK;

pub fn read(root: &Path, options: &SourceOptions) -> Result<Tree> {
    let real = root.canonicalize().map_err(|cause| Error::read(root, cause))?;
    let top = Folder { host: HostDir::root(&real), id: NodeId::ROOT, path: Vec::new(), depth: 0 };
    let stat = fs::fstat(top.host.open()?).map_err(|errno| Error::read(root, errno))?;
    let mut tree = Tree::new();
    *tree.attributes_of(NodeId::ROOT) =
        attributes(&real, &stat, options).map_err(|errno| Error::read(root, errno))?;
    let outputs = options.outputs.iter().filter_map(|output| {
        let inside =
            crate::output::resolve_output(output).ok()?.strip_prefix(&real).ok()?.to_owned();
        Some([b"/", inside.as_os_str().as_bytes()].concat())
    });
    let walk = Walk {
        options,
        outputs: outputs.collect(),
        found: Mutex::new(Found { tree, links: HashMap::new() }),
        failure: OnceLock::new(),
    };
    rayon::scope(|scope| walk.spawn(scope, |scope| walk.list(scope, Arc::new(top))));
    match walk.failure.into_inner() {
        Some(error) => Err(error),
        None => Ok(walk.found.into_inner().unwrap_or_else(PoisonError::into_inner).tree),
    }
}

struct Walk<'a> {
    options: &'a SourceOptions,
    /// The paths in the tree that the build's own outputs would have.
    outputs: Vec<Vec<u8>>,
    found: Mutex<Found>,
    failure: OnceLock<Error>,
}

struct Found {
    tree: Tree,
    links: HashMap<Identity, NodeId>,
}

/// The device and inode numbers of a file that has several names.
type Identity = (u64, u64);

struct Folder {
    host: Arc<HostDir>,
    id: NodeId,
    /// Its path in the tree; empty for the root.
    path: Vec<u8>,
    depth: usize,
}

impl Folder {
    fn path_of(&self, name: &[u8]) -> Vec<u8> {
        [&self.path, b"/".as_slice(), name].concat()
    }
}

impl Walk<'_> {
    fn spawn<'s>(
        &'s self,
        scope: &Scope<'s>,
        task: impl FnOnce(&Scope<'s>) -> Result<()> + Send + 's,
    ) {
        scope.spawn(move |scope| {
            if self.failure.get().is_none()
                && let Err(error) = task(scope)
            {
                self.failure.get_or_init(|| error);
            }
        });
    }

    fn leaves_out(&self, folder: &Folder, name: &[u8]) -> bool {
        if self.outputs.is_empty() && self.options.exclude.is_empty() {
            return false;
        }
        let path = folder.path_of(name);
        self.outputs.contains(&path) || self.options.excludes(&path)
    }

    fn list<'s>(&'s self, scope: &Scope<'s>, folder: Arc<Folder>) -> Result<()> {
        let failed = |errno| host::read_error(folder.host.path(), errno);
        let (mut reader, mut names) = (Reader::default(), Vec::new());
        let mut buffer = [MaybeUninit::uninit(); 32 << 10];
        let mut entries = fs::RawDir::new(reader.enter(&folder.host)?, &mut buffer);
        while let Some(entry) = entries.next() {
            let entry = entry.map_err(failed)?;
            let name = entry.file_name().to_bytes();
            if matches!(name, b"." | b"..") || self.leaves_out(&folder, name) {
                continue;
            }
            if folder.depth == MAX_DEPTH {
                return Err(PathProblem::TooDeep.at(&folder.path_of(name)));
            }
            names.push((entry.ino(), Name::from(name)));
            if names.len() == NAMES_SORTED {
                self.share_out(scope, &folder, std::mem::take(&mut names), 0);
            }
        }
        let own = self.share_out(scope, &folder, names, NAMES_PER_TASK);
        self.examine(scope, reader, &folder, own)
    }

    /// Hands names to other tasks, and gives back the last `keep` or fewer. In the order of their
    /// numbers, the host finds inodes side by side.
    fn share_out<'s>(
        &'s self,
        scope: &Scope<'s>,
        folder: &Arc<Folder>,
        mut names: Vec<(u64, Name)>,
        keep: usize,
    ) -> Vec<Name> {
        names.sort_unstable_by_key(|&(inode, _)| inode);
        let mut names = names.into_iter().map(|(_, name)| name);
        while names.len() > keep {
            let (folder, share) = (folder.clone(), names.by_ref().take(NAMES_PER_TASK).collect());
            self.spawn(scope, move |scope| self.examine(scope, Reader::default(), &folder, share));
        }
        names.collect()
    }

    fn examine<'s>(
        &'s self,
        scope: &Scope<'s>,
        mut reader: Reader,
        folder: &Folder,
        names: Vec<Name>,
    ) -> Result<()> {
        let base = folder.host.path();
        let nodes = names.iter().map(|name| self.node(&mut reader, &folder.host, &base, name));
        let nodes = nodes.collect::<Result<Vec<_>>>()?;
        self.options.count(nodes.len());

        let mut found = self.found.lock().unwrap_or_else(PoisonError::into_inner);
        let Found { tree, links } = &mut *found;
        for (name, (node, identity)) in names.into_iter().zip(nodes) {
            let id = match identity {
                Some(identity) => *links.entry(identity).or_insert_with(|| tree.add(node)),
                None => tree.add(node),
            };
            if tree.node(id).is_directory() {
                let (host, path) = (folder.host.child(&name), folder.path_of(&name));
                let below = Arc::new(Folder { host, id, path, depth: folder.depth + 1 });
                self.spawn(scope, |scope| self.list(scope, below));
            }
            tree.link(folder.id, name, id);
        }
        Ok(())
    }

    fn node(
        &self,
        reader: &mut Reader,
        dir: &Arc<HostDir>,
        base: &Path,
        shared: &Name,
    ) -> Result<(Node, Option<Identity>)> {
        let name = &**shared;
        let failed = |errno| host::read_error(dir.path_of(name), errno);
        let fd = reader.enter(dir)?;
        let stat = fs::statat(fd, name, AtFlags::SYMLINK_NOFOLLOW).map_err(failed)?;
        // Calls on extended attributes take no descriptor to start from.
        let mut path = base.join(as_path(name));
        if path.as_os_str().len() > MAX_PATH {
            path = host::proc_path(fd).join(as_path(name));
        }
        let attributes = attributes(&path, &stat, self.options).map_err(failed)?;
        let device = Device { major: fs::major(stat.st_rdev), minor: fs::minor(stat.st_rdev) };
        let kind = match FileType::from_raw_mode(stat.st_mode) {
            FileType::Directory => Kind::Directory,
            FileType::RegularFile => Kind::File(Content::from_host(
                HostFile::new(dir.clone(), shared.clone(), &stat),
                reader,
            )?),
            FileType::Symlink => Kind::Symlink(
                fs::readlinkat(fd, name, Vec::new()).map_err(failed)?.to_bytes().into(),
            ),
            FileType::CharacterDevice => Kind::CharDevice(device),
            FileType::BlockDevice => Kind::BlockDevice(device),
            FileType::Fifo => Kind::Fifo,
            FileType::Socket => Kind::Socket,
            FileType::Unknown => return Err(failed(rustix::io::Errno::NOTSUP)),
        };
        let node = Node { kind, attributes };
        let linked = stat.st_nlink > 1 && !node.is_directory();
        Ok((node, linked.then_some((stat.st_dev, stat.st_ino))))
    }
}

fn attributes(path: &Path, stat: &Stat, options: &SourceOptions) -> rustix::io::Result<Attributes> {
    Ok(Attributes {
        mode: fit(stat.st_mode & 0o7777),
        uid: stat.st_uid,
        gid: stat.st_gid,
        mtime: host::mtime_of(stat),
        xattrs: host_xattrs::read(path, |name| !options.drops(name))?,
        ..Attributes::default()
    })
}
