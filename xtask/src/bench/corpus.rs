//! The trees that images are built from.

use std::fmt;
use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::ValueEnum;
use fastrand::Rng;

use crate::command::{self, is_root};
use crate::judges;

const SEED: u64 = 0xEF53;

#[derive(Clone, Copy, ValueEnum)]
pub enum Corpus {
    /// A Debian root filesystem with systemd and Python
    Debian,
    /// 200,000 files of 0 to 8 KiB, a hundred to a directory
    Small,
    /// 50,000 files of 100 bytes in one directory
    Flat,
    /// 4 files of 512 MiB
    Large,
    /// For scale: 2,000,000 files like those of `small`
    Small10,
    /// For scale: 1,000,000 files of 100 bytes in one directory
    Flat20,
    /// For scale: one file of 20 GiB
    Large10,
}

impl fmt::Display for Corpus {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.to_possible_value().expect("no corpus is hidden").get_name())
    }
}

impl Corpus {
    pub const USUAL: [Self; 4] = [Self::Debian, Self::Small, Self::Flat, Self::Large];

    pub fn has_archives(self) -> bool {
        matches!(self, Corpus::Debian)
    }

    /// The tree's directory in `cache`, with any archives beside it, made on first use.
    pub fn prepare(self, cache: &Path) -> Result<PathBuf> {
        let tree = self.tree(cache)?;
        let (plain, packed) = (tree.with_extension("tar"), tree.with_extension("tar.zst"));
        if self.has_archives() && !packed.exists() {
            let mut tar = judge::tool("tar");
            tar.args(["-c", "--format=pax", "--xattrs", "--xattrs-include=*", "-f"]);
            command::run(tar.arg(&plain).arg("-C").arg(&tree).arg("."))?;
            command::run(judge::tool("zstd").arg("-q").arg(plain))?;
        }
        if self.has_archives() {
            super::containers::prepare(&tree)?;
        }
        Ok(tree)
    }

    fn tree(self, cache: &Path) -> Result<PathBuf> {
        let tree = cache.join(self.to_string());
        if tree.exists() {
            return Ok(tree);
        }
        eprintln!("Making the corpus {}", tree.display());
        // Only a finished tree gets the name. An unfinished one is not reused or removed, since
        // an interrupted mmdebstrap may have left the host's /dev mounted inside it.
        let scratch = tempfile::Builder::new().prefix("unfinished-").tempdir_in(cache)?.keep();
        let dir = scratch.join("tree");
        fs::create_dir(&dir)?;
        let rng = &mut Rng::with_seed(SEED);
        match self {
            Corpus::Debian => debian(&dir),
            Corpus::Small => small(&dir, 2000, rng),
            Corpus::Small10 => small(&dir, 20_000, rng),
            Corpus::Flat => flat(&dir, 50_000, rng),
            Corpus::Flat20 => flat(&dir, 1_000_000, rng),
            Corpus::Large => large(&dir, 4, 512, rng),
            Corpus::Large10 => large(&dir, 1, 20 << 10, rng),
        }?;
        fs::rename(&dir, &tree)?;
        fs::remove_dir(&scratch)?;
        Ok(tree)
    }
}

fn debian(dir: &Path) -> Result<()> {
    judges::provide(judges::FOR_DEBIAN_CORPUS)?;
    let os_release = fs::read_to_string("/etc/os-release")?;
    let release = os_release.lines().find_map(|line| line.strip_prefix("VERSION_CODENAME="));
    let release = release.context("/etc/os-release names no release")?.trim_matches('"');
    let mut mmdebstrap = judge::tool("mmdebstrap");
    mmdebstrap.args(["--include=systemd,systemd-sysv,python3,iputils-ping", release]);
    if is_root() {
        return command::run(mmdebstrap.arg(dir));
    }
    // A tree made in a user namespace belongs to subordinate ids, and cannot all be read.
    let archive = dir.with_extension("tar");
    command::run(mmdebstrap.arg(&archive))?;
    let mut tar = judge::tool("tar");
    command::run(tar.args(["--exclude=./dev/*", "-xf"]).arg(&archive).arg("-C").arg(dir))?;
    Ok(fs::remove_file(archive)?)
}

fn small(root: &Path, directories: u32, rng: &mut Rng) -> Result<()> {
    for n in 0..directories {
        let dir = root.join(format!("group-{:02}/dir-{:02}", n / 50, n % 50));
        fs::create_dir_all(&dir)?;
        for file in 0..100 {
            let len = rng.usize(..=8192);
            fs::write(dir.join(format!("file-{file:02}")), noise(rng, len))?;
        }
    }
    Ok(())
}

fn flat(dir: &Path, files: u32, rng: &mut Rng) -> Result<()> {
    (0..files).try_for_each(|n| Ok(fs::write(dir.join(format!("file-{n:05}")), noise(rng, 100))?))
}

fn large(dir: &Path, files: u32, mebibytes: u32, rng: &mut Rng) -> Result<()> {
    for n in 0..files {
        let mut file = File::create(dir.join(format!("file-{n}")))?;
        (0..mebibytes).try_for_each(|_| file.write_all(&noise(rng, 1 << 20)))?;
    }
    Ok(())
}

/// Random bytes, so that no builder gains by skipping zeros.
pub fn noise(rng: &mut Rng, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    rng.fill(&mut bytes);
    bytes
}
