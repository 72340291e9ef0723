//! Paths and the content of files: finding one, visiting them all, and making a [`Tree`] of them.

use super::chain::Chains;
use super::directory::{Directory, Parser};
use super::{CUT_SHORT, Entry, Fault, Part, Volume};
use crate::block::{BlockDevice, BlockDeviceExt, Shared};
use crate::diag::cancel;
use crate::diag::error::input;
use crate::diag::memory::{Memory, Work, entry_bytes};
use crate::fat::format::{ENTRY_LEN, MAX_ENTRIES};
use crate::tree::mapped::{Mapped, Run};
use crate::util::{Escaped, fit};
use crate::{ArchiveProblem, Content, Error, Kind, MAX_DEPTH, NodeId, PathProblem, Result, Tree};
use std::ops::Range;

/// One pass over some of a volume's files. No cluster is read for two of them.
pub(crate) struct Walk<'a> {
    volume: &'a Volume,
    /// The volume's bytes, which all its files share.
    device: Shared<'static>,
    pub(super) chains: Chains<'a>,
}

/// Adds the path to an error that reports a fault.
fn at(path: &[u8]) -> impl Fn(Error) -> Error {
    |error| Fault::of(error).map_or_else(|other| other, |fault| fault.at(path).into())
}

impl<'a> Walk<'a> {
    pub(crate) fn new(volume: &'a Volume) -> Self {
        Self { volume, device: volume.device.shared(), chains: Chains::new(volume) }
    }

    /// The bytes of the volume that hold the first `len` bytes of these clusters.
    fn bytes_of(&self, entry: &Entry, clusters: &[Range<u32>], len: u64) -> Result<Vec<Run>> {
        let (geometry, mut runs, mut offset) = (&self.volume.geometry, Vec::new(), 0);
        for run in clusters {
            let (at, whole) =
                (geometry.offset_of(run.start), run.len() as u64 * geometry.cluster_size());
            let len = whole.min(len - offset);
            if at + len > self.volume.device.size() {
                let problem = format!("{CUT_SHORT}, and lacks some of its clusters");
                return Err(self.volume.fault(Part::Directory, entry.offset, problem).into());
            }
            runs.push(Run { offset, at, len });
            offset += len;
        }
        Ok(runs)
    }

    /// Where a directory's entries are.
    pub(in crate::fat) fn directory_runs(&mut self, entry: &Entry) -> Result<Vec<Run>> {
        let geometry = &self.volume.geometry;
        if entry.is_root() && entry.cluster == 0 && geometry.root_entries > 0 {
            let root = geometry.root();
            return Ok(vec![Run { offset: 0, at: root.start, len: root.end - root.start }]);
        }
        match self.chains.follow(entry, MAX_ENTRIES * ENTRY_LEN / geometry.cluster_size())? {
            (clusters, true) => self.bytes_of(entry, &clusters, u64::MAX),
            (_, false) => {
                let problem = format!("it has room for more than {MAX_ENTRIES} entries");
                Err(self.volume.fat_fault(entry.cluster, problem).into())
            }
        }
    }

    /// `path` is for errors.
    pub(super) fn read_directory(&mut self, entry: &Entry, path: &[u8]) -> Result<Directory> {
        let (mut parser, mut bytes) = (Parser::new(self.volume), Vec::new());
        for run in self.directory_runs(entry).map_err(at(path))? {
            bytes.resize(fit(run.len), 0);
            self.volume.device.fill(run.at, &mut bytes)?;
            let slots = (run.at..).step_by(fit(ENTRY_LEN)).zip(bytes.chunks(fit(ENTRY_LEN)));
            slots.for_each(|(offset, bytes)| parser.add(offset, bytes));
        }
        Ok(parser.finish())
    }

    /// The entries of a directory other than `.` and `..`, sorted by name. `path` is for errors.
    pub(crate) fn list(&mut self, directory: &Entry, path: &[u8]) -> Result<Vec<Entry>> {
        let Directory { entries, unusable, .. } = self.read_directory(directory, path)?;
        unusable.map_or(Ok(entries), |fault| Err(fault.at(path).into()))
    }

    /// Where a file's bytes are, and whether its chain ends with them.
    pub(in crate::fat) fn file_runs(
        &mut self,
        file: &Entry,
        path: &[u8],
    ) -> Result<(Vec<Run>, bool)> {
        let (size, cluster_size) = (file.size(), self.volume.geometry.cluster_size());
        let clusters = match (size, file.cluster) {
            (0, first) => return Ok((Vec::new(), first == 0)),
            (_, 0) => Ok((Vec::new(), true)),
            _ => self.chains.follow(file, size.div_ceil(cluster_size)),
        };
        let (clusters, has_ended) = clusters.map_err(at(path))?;
        let runs = self.bytes_of(file, &clusters, size).map_err(at(path))?;
        match runs.last().map_or(0, |run| run.offset + run.len) {
            held if held < size => {
                let problem = format!("it has {size} bytes, and its chain holds only {held}");
                Err(self.volume.fault(Part::Directory, file.offset, problem).at(path).into())
            }
            _ => Ok((runs, has_ended)),
        }
    }

    /// A file's bytes, which stay in the volume. Its holes are still to be found.
    pub(crate) fn content(&mut self, file: &Entry, path: &[u8]) -> Result<Content> {
        let (volume, runs) = (self.device.clone(), self.file_runs(file, path)?.0.into());
        Ok(Content::of_runs(file.size(), Mapped { volume, runs }))
    }

    /// Gives `visit` each entry below the directory `top`, each directory before its entries. It
    /// also gets the entry's path, which continues `path`, and the value that it returned for the
    /// directory. A directory is entered only if it returns a value.
    pub(crate) fn visit<T, E: From<Error>>(
        &mut self,
        (top, path, value): (&Entry, &[u8], T),
        mut visit: impl FnMut(&mut Self, &Entry, &[u8], &T) -> Result<Option<T>, E>,
    ) -> Result<(), E> {
        let entries = self.list(top, path)?;
        self.descend((entries, path, value), |walk, entry, path, above| {
            match visit(walk, entry, path, above)?.filter(|_| entry.is_directory()) {
                Some(value) => Ok(Some((walk.list(entry, path)?, value))),
                None => Ok(None),
            }
        })
    }

    /// As [`Walk::visit`], where `visit` lists the directories itself.
    pub(super) fn descend<T, E: From<Error>>(
        &mut self,
        (entries, path, value): (Vec<Entry>, &[u8], T),
        mut visit: impl FnMut(&mut Self, &Entry, &[u8], &T) -> Result<Option<(Vec<Entry>, T)>, E>,
    ) -> Result<(), E> {
        let mut path = path.strip_suffix(b"/").unwrap_or(path).to_vec();
        let mut open = vec![(entries.into_iter(), path.len(), value)];
        while let (depth, Some((entries, len, above))) = (open.len(), open.last_mut()) {
            let Some(entry) = entries.next() else {
                open.pop();
                continue;
            };
            cancel::check()?;
            path.truncate(*len);
            path.extend(b"/".iter().chain(&entry.name));
            if depth > MAX_DEPTH {
                return Err(PathProblem::TooDeep.at(&path).into());
            } else if let Some((entries, value)) = visit(self, &entry, &path, above)? {
                open.push((entries.into_iter(), path.len(), value));
            }
        }
        Ok(())
    }
}

impl Volume {
    /// What a path names, and the path as the volume spells it. As in Linux, a name matches whatever
    /// its case, and so does a short name.
    pub(crate) fn find(&self, path: &[u8]) -> Result<(Entry, Vec<u8>)> {
        let (root, mut way) = (self.root(), Vec::<Entry>::new());
        let spelt = |way: &[Entry]| match way {
            [] => b"/".to_vec(),
            _ => way.iter().flat_map(|entry| b"/".iter().chain(&entry.name)).copied().collect(),
        };
        let refuse = |problem: &str| Error::Image {
            cause: format!("{}: {problem}", Escaped(path)).into(),
            remedies: Vec::new(),
        };
        for name in path.split(|&byte| byte == b'/') {
            let here = way.last().unwrap_or(&root);
            match name {
                _ if !here.is_directory() => {
                    return Err(refuse("not a directory"));
                }
                b"" | b"." => {}
                b".." => drop(way.pop()),
                _ => {
                    let mut entries = Walk::new(self).read_directory(here, &spelt(&way))?.entries;
                    let exact = entries.iter().position(|entry| entry.name == name);
                    let found = exact.or_else(|| {
                        let lower = str::from_utf8(name).ok()?.to_lowercase();
                        entries.iter().position(|entry| entry.is_called(&lower))
                    });
                    let found = found.ok_or_else(|| refuse("no such file or directory"))?;
                    way.push(entries.swap_remove(found));
                }
            }
        }
        let spelt = spelt(&way);
        Ok((way.pop().unwrap_or(root), spelt))
    }

    /// A tree with only what `path` names, and that path as the volume spells it. A name below it is
    /// passed over, and nothing of it is read, unless `is_wanted` accepts it. The holes of files are
    /// still to be found.
    pub(crate) fn tree_at(
        &self,
        path: &[u8],
        mut is_wanted: impl FnMut(&[u8], &Entry) -> Result<bool>,
    ) -> Result<(Tree, Vec<u8>)> {
        let (mut tree, mut walk, (top, path)) = (Tree::new(), Walk::new(self), self.find(path)?);
        let memory = Memory::new(Work::Archive);
        let node = |walk: &mut Walk<'_>, entry: &Entry, path: &[u8]| {
            memory.take(entry_bytes(entry.is_directory()) + 2 * entry.name.len() as u64)?;
            if entry.is_directory() {
                return Ok(entry.node(Kind::Directory));
            }
            let content = walk.content(entry, path)?;
            // Each run is held by the content, and by the list of claimed clusters.
            let runs = content.as_mapped().map_or(0, |mapped| 2 * size_of_val(&*mapped.runs));
            memory.take(runs as u64).map(|()| entry.node(Kind::File(content)))
        };
        // The root of a volume has no attributes, so that of the tree stays as it is.
        let id = match top.is_root() {
            true => NodeId::ROOT,
            false => tree.put(&path, node(&mut walk, &top, &path)?)?,
        };
        if top.is_directory() {
            walk.visit((&top, &path, id), |walk, entry, path, &parent| -> Result<_> {
                if !is_wanted(path, entry)? {
                    return Ok(None);
                } else if tree.id_limit() as u64 > input::MAX_ENTRIES {
                    return Err(ArchiveProblem::TooMany.into());
                }
                let id = tree.add(node(walk, entry, path)?);
                tree.link(parent, entry.name.as_slice().into(), id);
                Ok(Some(id))
            })?;
        }
        Ok((tree, path))
    }
}
