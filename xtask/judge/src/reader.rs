//! Makes a [`Listing`] of a directory, be it a source tree or a mounted image.

use std::collections::{BTreeMap, HashMap};
use std::fs::File;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use rustix::fs::{self, FileType, Mode, OFlags, SeekFrom};
use rustix::io::Errno;

use crate::digest::PIECE;
use crate::listing::printable;
use crate::walk::{Found, walk};
use crate::{Digest, Entry, Kind, Listing};

/// Linux allows no more than this in an xattr's value, or in the list of a file's xattrs.
const XATTR_MAX: usize = 64 << 10;
const READ_SIZE: usize = 256 << 10;

impl Listing {
    /// Reads every name, byte and attribute under `dir`.
    #[track_caller]
    pub fn of(dir: &Path) -> Listing {
        match Listing::read(dir, |_| ()) {
            Ok(listing) => listing,
            Err(error) => panic!("cannot list {}: {error:#}", dir.display()),
        }
    }

    /// [`Listing::of`], showing each name to `observe` before its content is read.
    #[doc(hidden)]
    pub fn read(dir: &Path, mut observe: impl FnMut(&Found)) -> Result<Listing> {
        let mut entries = BTreeMap::new();
        let mut names = HashMap::<_, Vec<Vec<u8>>>::new();
        let mut buffer = vec![0; READ_SIZE.max(XATTR_MAX)];
        walk(dir, &mut |found| {
            observe(found);
            let stat = &found.stat;
            let entry = match found.file_type() {
                FileType::Directory => entry(found, &mut buffer)?,
                _ => {
                    let inode = (stat.stx_dev_major, stat.stx_dev_minor, stat.stx_ino);
                    let names = names.entry(inode).or_default();
                    names.push(found.path.to_vec());
                    match entries.get(&names[0]) {
                        Some(same_inode) => Entry::clone(same_inode),
                        None => entry(found, &mut buffer)?,
                    }
                }
            };
            ensure!(entries.insert(found.path.to_vec(), entry).is_none(), "the name repeats");
            Ok(())
        })?;

        for paths in names.values().filter(|paths| paths.len() > 1) {
            let first = paths.iter().min();
            for path in paths {
                entries.get_mut(path).expect("every name is listed").first_name = first.cloned();
            }
        }
        Ok(Listing(entries))
    }
}

fn entry(found: &Found, buffer: &mut [u8]) -> Result<Entry> {
    let stat = &found.stat;
    let kind = match found.file_type() {
        FileType::Directory => Kind::Dir,
        FileType::RegularFile => {
            Kind::File { len: stat.stx_size, digest: digest(found, buffer).context("reading")? }
        }
        FileType::Symlink => {
            let target = fs::readlinkat(found.dir, found.name, Vec::new()).context("readlink")?;
            Kind::Symlink(target.into_bytes())
        }
        FileType::CharacterDevice => Kind::Char(stat.stx_rdev_major, stat.stx_rdev_minor),
        FileType::BlockDevice => Kind::Block(stat.stx_rdev_major, stat.stx_rdev_minor),
        FileType::Fifo => Kind::Fifo,
        FileType::Socket => Kind::Socket,
        FileType::Unknown => bail!("mode {:o} has no known type", stat.stx_mode),
    };
    Ok(Entry {
        kind,
        mode: stat.stx_mode & 0o7777,
        uid: stat.stx_uid,
        gid: stat.stx_gid,
        mtime: (stat.stx_mtime.tv_sec, stat.stx_mtime.tv_nsec),
        xattrs: xattrs(found, &mut buffer[..XATTR_MAX])?,
        first_name: None,
    })
}

fn digest(found: &Found, buffer: &mut [u8]) -> Result<u64> {
    let flags = OFlags::NOFOLLOW | OFlags::CLOEXEC;
    let file = File::from(fs::openat(found.dir, found.name, flags, Mode::empty())?);
    let (len, piece) = (found.stat.stx_size, PIECE as u64);
    let mut digest = Digest::new();
    let mut offset = 0;
    while offset < len {
        // Looking for holes pays only when there is more than one read to save.
        if len - offset > buffer.len() as u64 {
            offset = match fs::seek(&file, SeekFrom::Data(offset)) {
                Ok(data) => data / piece * piece,
                Err(Errno::NXIO) => break,
                Err(error) => return Err(error.into()),
            };
        }
        let count = usize::try_from(len - offset).unwrap_or(usize::MAX).min(buffer.len());
        file.read_exact_at(&mut buffer[..count], offset)?;
        digest.update(offset, &buffer[..count]);
        offset += count as u64;
    }
    Ok(digest.finish())
}

fn xattrs(found: &Found, buffer: &mut [u8]) -> Result<BTreeMap<Vec<u8>, Vec<u8>>> {
    // The xattr calls take no directory descriptor, and links and devices cannot be opened.
    let dir = format!("/proc/self/fd/{}/", found.dir.as_raw_fd());
    let path = [dir.as_bytes(), found.name.to_bytes()].concat();
    let names = match fs::llistxattr(&path[..], &mut *buffer) {
        Ok(len) => buffer[..len].to_vec(),
        Err(Errno::OPNOTSUPP) => Vec::new(),
        Err(error) => return Err(error).context("listing xattrs"),
    };
    let mut xattrs = BTreeMap::new();
    for name in names.split(|&byte| byte == 0).filter(|name| !name.is_empty()) {
        let len = fs::lgetxattr(&path[..], name, &mut *buffer)
            .with_context(|| format!("reading xattr {}", printable(name)))?;
        let earlier = xattrs.insert(name.to_vec(), buffer[..len].to_vec());
        ensure!(earlier.is_none(), "xattr {} repeats", printable(name));
    }
    Ok(xattrs)
}
