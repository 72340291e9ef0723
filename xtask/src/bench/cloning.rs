//! The filesystems that can share blocks between files, and a build whose source is on one.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use anyhow::Result;
use judge::tool;

use super::contender::{Contender, OURS, Work};
use super::finished::with;
use crate::command;

/// Each by its name in the table.
pub const FILESYSTEMS: [&str; 2] = ["XFS", "btrfs"];

/// A write method that is asked for by name copies every byte.
pub const BUILDS: &[Contender] = &[
    Contender { name: "copied", command: |w| with(w, &["--write-method=direct"]), ..OURS },
    Contender { name: "cloned", ..OURS },
];

/// A filesystem in a file, mounted for as long as this lives. That needs root.
pub struct Mounted {
    top: PathBuf,
    file: PathBuf,
}

impl Mounted {
    pub fn new(filesystem: &str, directory: &Path) -> Result<Self> {
        let (file, top) = (directory.join("cloning.img"), directory.join("cloning"));
        File::create(&file)?.set_len(8 << 30)?;
        fs::create_dir_all(&top)?;
        command::run(tool(&format!("mkfs.{}", filesystem.to_lowercase())).arg("-q").arg(&file))?;
        command::run(tool("mount").args(["-o", "loop"]).arg(&file).arg(&top))?;
        let mounted = Self { top, file };
        // Otherwise every write would be copied through the cache of the file too.
        let device = command::output(tool("findmnt").args(["-no", "SOURCE"]).arg(&mounted.top))?;
        command::run(tool("losetup").args(["--direct-io=on", device.trim()]))?;
        Ok(mounted)
    }

    /// The same work, with its output here.
    pub fn with_output(&self, work: &Work) -> Work {
        Work { image: self.top.join("image"), ..work.clone() }
    }

    /// The same work, with its output and a copy of its source here.
    pub fn with_source(&self, work: &Work) -> Result<Work> {
        let source = self.top.join("source");
        command::run(tool("cp").arg("-a").arg(&work.source).arg(&source))?;
        Ok(Work { source, ..self.with_output(work) })
    }
}

impl Drop for Mounted {
    fn drop(&mut self) {
        let unmounted = command::run(tool("umount").arg(&self.top));
        let removed = unmounted.and_then(|()| Ok(fs::remove_file(&self.file)?));
        removed.unwrap_or_else(|error| eprintln!("{error}"));
    }
}
