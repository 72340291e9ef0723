//! Walks a directory of the host, in parallel.
//!
//! A task holds a file descriptor only while it runs, and nothing recurses. So no tree is wide or
//! deep enough to exhaust the process's descriptors or stack.
//!
//! Every later stage takes a directory's entries in the order of their names. Nodes that are made in
//! that order lie side by side in memory, and so, as a rule, do the host's own inodes.

use super::SourceOptions;
use super::filter::{Filter, is_foreign};
use super::hard_links::{self, LinkedName};
use crate::host::{Directory, FileKind, Status, bytes_of, path_of, real_path, xattr};
use crate::tree::host_directory::{HostDir, read_error};
use crate::tree::host_file::{HostFile, Reader};
use crate::tree::{Name, NodeId};
use crate::util::{fit, lock};
use crate::{
    Attributes, Content, Device, Error, Kind, MAX_DEPTH, Node, PathProblem, Result, Timestamp,
    Tree, Xattrs,
};
use rayon::Scope;
use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::path::Path;
use std::sync::{Arc, Mutex, OnceLock, PoisonError};

/// What a directory is read for.
#[derive(Clone, Copy)]
pub(crate) enum Purpose<'a> {
    /// The directory is a source, so extended attributes and hard links are kept.
    Source,
    /// The directory's contents will be copied to this path in the image, without extended
    /// attributes or hard links.
    CopyTo(&'a [u8]),
}

/// Reads the names and attributes below `root` into a new tree.
pub(crate) fn read(root: &Path, purpose: Purpose<'_>, options: &SourceOptions) -> Result<Tree> {
    check_attributes_are_true(root)?;
    let real = real_path(root).map_err(|cause| Error::read(root, cause))?;
    let top = WalkedDirectory { host: HostDir::root(&real), id: NodeId::ROOT };
    let status = top.host.open()?.status().map_err(|cause| Error::read(root, cause))?;
    let prefix = match purpose {
        Purpose::Source => b"",
        Purpose::CopyTo(path) => path.strip_suffix(b"/").unwrap_or(path),
    };
    let outputs = options.outputs.iter().filter_map(|output| {
        let inside =
            crate::target::resolve_output(output).ok()?.strip_prefix(&real).ok()?.to_owned();
        let names = inside.iter().map(bytes_of);
        Some(std::iter::once(prefix).chain(names).collect::<Vec<_>>().join(&b'/'))
    });
    let walk = Walk {
        options,
        purpose,
        prefix,
        filter: Filter::new(options)?,
        outputs: outputs.collect(),
        found: Mutex::default(),
        failure: OnceLock::new(),
    };
    *lock(&walk.found).tree.attributes_of(NodeId::ROOT) =
        walk.attributes(&xattr::Handle::of_path(&real), root, &status)?;
    rayon::scope(|scope| walk.spawn(scope, |scope| walk.list(scope, top)));
    if let Some(error) = walk.failure.into_inner() {
        return Err(error);
    }
    let Found { mut tree, linked } =
        walk.found.into_inner().unwrap_or_else(PoisonError::into_inner);
    hard_links::merge(&mut tree, linked).map(|()| tree)
}

/// Fails if this program would see other owners and modes than its caller does.
pub(crate) fn check_attributes_are_true(path: &Path) -> Result<()> {
    let Some(tool) = crate::host::process::unseen_interposer() else { return Ok(()) };
    let reason = format!(
        "{tool} cannot reach a static program, which would record the wrong owners and modes; \
         make a tar archive under {tool} and build from that, or use a dynamically linked build"
    );
    Err(Error::read(path, io::Error::other(reason)))
}

/// What the tasks of one walk share.
struct Walk<'a> {
    options: &'a SourceOptions,
    purpose: Purpose<'a>,
    /// The path that the root of the walk will have in the image, without a trailing slash.
    prefix: &'a [u8],
    filter: Filter<'a>,
    /// The paths in the image that the build's own outputs would have.
    outputs: Vec<Vec<u8>>,
    found: Mutex<Found>,
    /// The first error. Once it is set, the remaining tasks do nothing.
    failure: OnceLock<Error>,
}

/// What the walk has found so far.
#[derive(Default)]
struct Found {
    tree: Tree,
    /// The names whose link count is above 1, which are merged when the walk is done.
    linked: Vec<LinkedName>,
}

/// A directory of the host, with its node in the tree.
struct WalkedDirectory {
    host: Arc<HostDir>,
    id: NodeId,
}

impl WalkedDirectory {
    fn child(&self, name: &[u8], id: NodeId) -> Self {
        Self { host: self.host.child(name), id }
    }
}

/// A directory whose names are known.
struct Listed {
    walked: WalkedDirectory,
    names: Listing,
    /// The entries of each part of `names` that has been examined, by the number of the part.
    examined: Mutex<BTreeMap<usize, Vec<(Name, NodeId)>>>,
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

    /// The path that a directory has in the image, with a trailing slash.
    fn path_in_image(&self, walked: &WalkedDirectory) -> Vec<u8> {
        [self.prefix, &walked.host.path_below_root(), b"/"].concat()
    }

    /// The names in an open directory that are neither excluded nor outputs of this build.
    fn wanted_names(&self, walked: &WalkedDirectory, dir: &Directory) -> io::Result<Listing> {
        if self.outputs.is_empty() && self.filter.excludes_nothing() {
            return Listing::read(&walked.host, dir, |_| true);
        }
        let mut path = self.path_in_image(walked);
        let parent_len = path.len();
        Listing::read(&walked.host, dir, |name| {
            path.truncate(parent_len);
            path.extend(name);
            let is_directory =
                || dir.status_of(name).is_ok_and(|status| status.kind == FileKind::Directory);
            !self.outputs.contains(&path) && !self.filter.excludes(&path, is_directory)
        })
    }

    /// Reads the names in a directory, and has them examined in parts that can run in parallel.
    fn list<'s>(&'s self, scope: &Scope<'s>, walked: WalkedDirectory) -> Result<()> {
        let mut reader = Reader::default();
        let names = self
            .wanted_names(&walked, reader.enter(&walked.host)?)
            .map_err(|cause| read_error(walked.host.path(), cause))?;
        let Some(first) = names.part(0).first() else { return Ok(()) };
        let first = walked.host.name_at(*first);
        if walked.host.depth == MAX_DEPTH {
            return Err(PathProblem::TooDeep.at(&[&self.path_in_image(&walked), first].concat()));
        }
        let listed = Arc::new(Listed { walked, names, examined: Mutex::default() });
        // A thread runs its own tasks newest first, so spawning in reverse keeps the names in
        // order.
        for part in (1..listed.names.parts()).rev() {
            let listed = listed.clone();
            self.spawn(scope, move |scope| self.examine(scope, Reader::default(), &listed, part));
        }
        self.examine(scope, reader, &listed, 0)
    }

    /// Makes the nodes for one part of a directory's names, and spawns a task for each
    /// subdirectory. The last part to finish links all the entries into the directory.
    fn examine<'s>(
        &'s self,
        scope: &Scope<'s>,
        mut reader: Reader,
        listed: &Listed,
        part: usize,
    ) -> Result<()> {
        let (walked, names) = (&listed.walked, listed.names.part(part));
        let (mut path, mut nodes) = (walked.host.path(), Vec::with_capacity(names.len()));
        for &place in names {
            let name = walked.host.name_at(place);
            path.push(path_of(name));
            let (node, status) = self.node(&mut reader, &walked.host, &path, place)?;
            path.pop();
            nodes.push((Name::from(name), node, status));
        }
        self.options.count(nodes.len())?;

        let mut entries = Vec::with_capacity(nodes.len());
        let mut found = lock(&self.found);
        for (name, node, status) in nodes {
            let is_directory = node.is_directory();
            let id = found.tree.add(node);
            if let Some(status) = status {
                let (directory, name) = (walked.id, name.clone());
                found.linked.push(LinkedName { status, directory, name, node: id });
            }
            if is_directory {
                let below = walked.child(&name, id);
                self.spawn(scope, |scope| self.list(scope, below));
            }
            entries.push((name, id));
        }
        drop(found);

        let mut examined = lock(&listed.examined);
        examined.insert(part, entries);
        if examined.len() == listed.names.parts() {
            let all = std::mem::take(&mut *examined).into_values().flatten().collect();
            lock(&self.found).tree.set_children(walked.id, all);
        }
        Ok(())
    }

    /// The node for one name, and its status if it may be a hard link.
    fn node(
        &self,
        reader: &mut Reader,
        dir: &Arc<HostDir>,
        path: &Path,
        place: u32,
    ) -> Result<(Node, Option<Status>)> {
        let name = dir.name_at(place);
        let failed = |cause| read_error(dir.path_of(name), cause);
        let open = reader.enter(dir)?;
        let status = open.status_of(name).map_err(failed)?;
        let xattrs = open.xattrs_of(name, path, status.kind).map_err(failed)?;
        let attributes = self.attributes(&xattrs, path, &status)?;
        let device = Device { major: status.device.0, minor: status.device.1 };
        let kind = match status.kind {
            FileKind::Directory => Kind::Directory,
            FileKind::Regular => {
                let file = HostFile::walked(dir.clone(), place, &status);
                Kind::File(Content::from_host(file, status.len, reader)?)
            }
            FileKind::Symlink => Kind::Symlink(open.read_link(name).map_err(failed)?),
            FileKind::CharDevice => Kind::CharDevice(device),
            FileKind::BlockDevice => Kind::BlockDevice(device),
            FileKind::Fifo => Kind::Fifo,
            FileKind::Socket => Kind::Socket,
            FileKind::Other => {
                return Err(failed(io::Error::other("Linux has no such type of file")));
            }
        };
        let node = Node { kind, attributes };
        let linked =
            status.links > 1 && !node.is_directory() && matches!(self.purpose, Purpose::Source);
        Ok((node, linked.then_some(status)))
    }

    /// `shown` names the file in messages.
    fn attributes(
        &self,
        xattrs: &xattr::Handle<'_>,
        shown: &Path,
        status: &Status,
    ) -> Result<Attributes> {
        Ok(Attributes {
            mode: status.mode,
            uid: status.uid,
            gid: status.gid,
            mtime: Timestamp::of_host(status.modified),
            xattrs: match self.purpose {
                Purpose::Source => read_xattrs(xattrs, shown, &self.filter)?,
                Purpose::CopyTo(_) => Xattrs::default(),
            },
            ..Attributes::default()
        })
    }
}

/// A directory with more names than this is shared among threads.
const NAMES_PER_PART: usize = 512;

/// A directory's sorted names, divided into parts that threads can examine separately. Each is the
/// place at which [`HostDir::name_at`] finds it.
pub(crate) struct Listing(Vec<u32>);

impl Listing {
    /// Reads the names that `wanted` accepts, without `.` and `..`, and gives them to `host`.
    pub(crate) fn read(
        host: &HostDir,
        dir: &Directory,
        mut wanted: impl FnMut(&[u8]) -> bool,
    ) -> io::Result<Self> {
        let (mut bytes, mut names) = (Vec::new(), Vec::new());
        dir.for_each_name(|name| {
            if wanted(name) {
                names.push((sort_key(name), bytes.len()));
                bytes.extend(name);
                bytes.push(0);
            }
        })?;
        if u32::try_from(bytes.len()).is_err() {
            return Err(io::Error::other("its names take more than 4 GiB"));
        }
        // The zero that ends a name sorts before every byte of a longer one.
        names.sort_unstable_by(|(a_key, a), (b_key, b)| {
            a_key.cmp(b_key).then_with(|| bytes[*a..].cmp(&bytes[*b..]))
        });
        // The names are stored in that order too, in which they will be used.
        let mut sorted = Vec::with_capacity(bytes.len());
        let place = |&(_, start): &(u128, usize)| {
            let (place, rest) = (fit(sorted.len()), &bytes[start..]);
            sorted.extend(&rest[..=memchr::memchr(0, rest).expect("a zero ends each name")]);
            place
        };
        let places = names.iter().map(place).collect();
        host.set_names(sorted);
        Ok(Self(places))
    }

    /// How many parts there are.
    pub(crate) fn parts(&self) -> usize {
        self.0.len().div_ceil(NAMES_PER_PART)
    }

    /// The names in the part with this number.
    pub(crate) fn part(&self, part: usize) -> &[u32] {
        self.0.chunks(NAMES_PER_PART).nth(part).unwrap_or_default()
    }
}

/// The start of a name as a number, which settles most comparisons without a look at the name.
fn sort_key(name: &[u8]) -> u128 {
    let mut start = [0; 16];
    let len = name.len().min(start.len());
    start[..len].copy_from_slice(&name[..len]);
    u128::from_be_bytes(start)
}

/// Reads the extended attributes of a file that `filter` keeps. `shown` names it in messages.
///
/// An attribute of another system gets an empty value, since only its name is of any use.
fn read_xattrs(file: &xattr::Handle<'_>, shown: &Path, filter: &Filter<'_>) -> Result<Xattrs> {
    let mut xattrs = Xattrs::default();
    let names = file.names().map_err(|cause| read_error(shown.into(), cause))?;
    for name in names.iter().filter(|name| !filter.drops(name)) {
        let value = if is_foreign(name) { Ok(Vec::new()) } else { file.value(name) };
        let value = value.map_err(|cause| match cause.kind() {
            ErrorKind::NotFound | ErrorKind::PermissionDenied => read_error(shown.into(), cause),
            _ => Error::ReadXattr { path: shown.into(), name: name.into(), cause },
        })?;
        xattrs.set(name, value);
    }
    Ok(xattrs)
}
