//! Has the kernel change a mounted image in every common way, with a bounded need for room.
//!
//! Reading leaves bitmaps, free counts and index limits untested. Writing relies on them all.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::{FileExt, symlink};
use std::path::{Path, PathBuf};

use anyhow::Result;
use rustix::fs::{CWD, FileType, Mode, SeekFrom, XattrFlags};
use rustix::io::Errno;

use crate::refusal::Space;
use crate::targets::{Targets, sample};

/// Starts every new name, to keep clear of the image's own.
const PREFIX: &str = "churned-by-the-kernel";

/// How many names go into each of the fullest directories. Each may split a full leaf.
const NEW_NAMES: [usize; 3] = [200, 50, 25];
const NEW_FILE_SIZES: [usize; 6] = [0, 1, 100, 4096, 5000, 100_000];
/// How many existing files undergo each change that takes room.
const EDITS: usize = 6;
const RENAMES: usize = 20;
const DELETIONS: usize = 300;

pub fn run(root: &Path, space: Space) -> Result<()> {
    let targets = Targets::under(root)?;
    let churn = Churn { root, space };
    let nest = churn.create("early")?;
    churn.crowd(&targets)?;
    churn.edit(&targets)?;
    churn.change_xattrs(&targets)?;
    churn.rename_and_delete(&targets, nest.as_deref().unwrap_or(root))?;
    churn.move_dirs(&targets, nest.as_deref().unwrap_or(root))?;
    // A full image has room only now, and what was freed gets used again.
    rustix::fs::syncfs(File::open(root)?)?;
    // Without `filetype`, Linux leaves a stale byte in a directory that it makes in a used block.
    if has_entry_types(root)? { churn.create("late").map(drop) } else { churn.fill(root, PREFIX) }
}

fn has_entry_types(dir: &Path) -> Result<bool> {
    let first = rustix::fs::Dir::new(File::open(dir)?)?.next().transpose()?;
    Ok(first.is_some_and(|entry| entry.file_type() != FileType::Unknown))
}

struct Churn<'a> {
    root: &'a Path,
    space: Space,
}

impl Churn<'_> {
    /// Makes a directory with an entry of each common type, and returns it if that was allowed.
    fn create(&self, label: &str) -> Result<Option<PathBuf>> {
        let dir = self.root.join(format!("{PREFIX}-{label}"));
        if !self.space.attempt("making", &dir, || fs::create_dir(&dir))? {
            return Ok(None);
        }
        let below = dir.join("dir");
        self.space.attempt("making", &below, || fs::create_dir(&below))?;
        self.fill(&dir, "new")?;
        Ok(Some(dir))
    }

    /// Makes files, links and a FIFO whose names start with `prefix`.
    fn fill(&self, dir: &Path, prefix: &str) -> Result<()> {
        let make = |name: &str, change: &dyn Fn(&Path) -> io::Result<()>| {
            let path = dir.join(format!("{prefix}-{name}"));
            self.space.attempt("making", &path, || change(&path))
        };
        for size in NEW_FILE_SIZES {
            make(&format!("file-{size}"), &|path| fs::write(path, vec![b'n'; size]))?;
        }
        make("fast-link", &|path| symlink("target", path))?;
        make("slow-link", &|path| symlink("target/".repeat(20), path))?;
        make("fifo", &|path| Ok(rustix::fs::mknodat(CWD, path, FileType::Fifo, Mode::RUSR, 0)?))?;
        Ok(())
    }

    /// Adds names until index leaves split. Hard links take no inodes.
    fn crowd(&self, targets: &Targets) -> Result<()> {
        for ((dir, _), count) in targets.dirs.iter().zip(NEW_NAMES) {
            let first = dir.join(format!("{PREFIX}-linked"));
            if !self.space.attempt("making", &first, || File::create_new(&first).map(drop))? {
                continue;
            }
            for n in 0..count {
                let name = dir.join(format!("{PREFIX}-link-{n}-{}", "x".repeat(n % 50)));
                self.space.attempt("linking", &name, || fs::hard_link(&first, &name))?;
            }
        }
        Ok(())
    }

    fn edit(&self, targets: &Targets) -> Result<()> {
        let open = |path: &Path| File::options().write(true).open(path);
        for path in sample(&targets.sparse, EDITS) {
            self.space.attempt("filling a hole in", path, || {
                let file = open(path)?;
                file.write_all_at(b"filled", middle_of_first_hole(&file)?)
            })?;
        }
        for path in sample(&targets.files, EDITS) {
            self.space.attempt("appending to", path, || {
                File::options().append(true).open(path)?.write_all(&[b'a'; 5000])
            })?;
        }
        for path in sample(&targets.files, EDITS - 1) {
            self.space.attempt("overwriting", path, || open(path)?.write_all(b"overwritten"))?;
        }
        // Truncating would drop pending writes before they were ever given blocks.
        rustix::fs::syncfs(File::open(self.root)?)?;
        for path in sample(&targets.files, EDITS + 1).chain(sample(&targets.sparse, 2)) {
            self.space.attempt("truncating", path, || {
                let file = open(path)?;
                file.set_len(file.metadata()?.len() / 3)
            })?;
        }
        Ok(())
    }

    /// Prefers files that have xattrs, since a change to a shared block must copy it.
    fn change_xattrs(&self, targets: &Targets) -> Result<()> {
        let candidates = targets.files.iter().chain(targets.dirs.iter().map(|(dir, _)| dir));
        let (with, without): (Vec<_>, Vec<_>) =
            candidates.map(|path| (path, first_xattr(path))).partition(|(_, name)| name.is_some());
        for (path, existing) in sample(&with, EDITS).chain(sample(&without, EDITS / 2)) {
            // The one block that a file's xattrs may take can be full in an empty filesystem.
            let space = if existing.is_some() { Space::Scarce } else { self.space };
            for (name, size) in [("user.churn.small", 8), ("user.churn.large", 400)] {
                space.attempt("setting an xattr on", path, || {
                    let value = vec![b'v'; size];
                    if_supported(rustix::fs::setxattr(*path, name, &value, XattrFlags::empty()))
                })?;
            }
            let name = existing.as_deref().unwrap_or(b"user.churn.small");
            self.space.attempt("removing an xattr from", path, || {
                match rustix::fs::removexattr(*path, name) {
                    // It was refused above, or removed through another name of the file.
                    Err(Errno::NODATA) => Ok(()),
                    result => if_supported(result),
                }
            })?;
        }
        Ok(())
    }

    fn rename_and_delete(&self, targets: &Targets, nest: &Path) -> Result<()> {
        let share = |first: usize| targets.leaves.iter().skip(first).step_by(3).collect::<Vec<_>>();
        for path in sample(&share(0), DELETIONS) {
            self.space.attempt("deleting", path, || fs::remove_file(path))?;
        }
        for (n, path) in sample(&share(1), RENAMES).enumerate() {
            let name = format!("{PREFIX}-renamed-{n}");
            let to = if n % 2 == 0 { path.with_file_name(name) } else { nest.join(name) };
            self.space.attempt("renaming", path, || fs::rename(path, to))?;
        }
        Ok(())
    }

    /// Moving a directory rewrites its `..`, which indexed, plain and inline ones keep differently.
    fn move_dirs(&self, targets: &Targets, nest: &Path) -> Result<()> {
        let below_root: Vec<_> = targets.dirs.iter().filter(|(dir, _)| dir != self.root).collect();
        let is_empty = |dir: &Path| fs::read_dir(dir).is_ok_and(|mut names| names.next().is_none());
        let (empty, used): (Vec<_>, Vec<_>) =
            below_root.iter().map(|(dir, _)| dir).partition(|dir| is_empty(dir));
        for dir in sample(&empty, EDITS) {
            self.space.attempt("deleting", dir, || fs::remove_dir(dir))?;
        }
        // Children go before their parents, while their paths still hold.
        let mut moved: Vec<_> = sample(&used, 3).chain(used.last()).collect();
        moved.sort();
        moved.dedup();
        for (n, dir) in moved.into_iter().rev().enumerate() {
            let to = nest.join(format!("{PREFIX}-moved-{n}"));
            self.space.attempt("moving", dir, || fs::rename(dir, to))?;
        }
        Ok(())
    }
}

fn middle_of_first_hole(file: &File) -> io::Result<u64> {
    let start = rustix::fs::seek(file, SeekFrom::Hole(0))?;
    let end = match rustix::fs::seek(file, SeekFrom::Data(start)) {
        Err(Errno::NXIO) => file.metadata()?.len(),
        data => data?,
    };
    Ok(start.midpoint(end))
}

fn first_xattr(path: &Path) -> Option<Vec<u8>> {
    let mut names = vec![0; rustix::fs::listxattr(path, &mut [0u8; 0]).ok()?];
    rustix::fs::listxattr(path, &mut names[..]).ok()?;
    // SELinux lets no one remove a label.
    let removable = |name: &&[u8]| !name.is_empty() && *name != b"security.selinux";
    names.split(|&byte| byte == 0).find(removable).map(<[u8]>::to_vec)
}

fn if_supported(result: rustix::io::Result<()>) -> io::Result<()> {
    match result {
        Err(Errno::OPNOTSUPP) => Ok(()),
        result => Ok(result?),
    }
}
