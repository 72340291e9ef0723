//! The `ls` and `cat` commands, which write while the image is read.

use super::{ImageLocation, ReplayArg};
use crate::cli::failure::{Failure, Result};
use crate::cli::warnings::set_name;
use crate::ext::read::{self, FileType, Image, Inode};
use crate::util::calendar::date;
use crate::util::{Escaped, Json, hex, object};
use crate::{Flag, Timestamp};
use clap::Args;
use std::ffi::OsString;
use std::io::{self, BufWriter, ErrorKind, Write};

#[derive(Args)]
pub(crate) struct LsArgs {
    #[command(flatten)]
    location: ImageLocation,
    #[command(flatten)]
    replay: ReplayArg,
    /// A path in the image
    #[arg(default_value = "/")]
    path: OsString,
    /// Show modes, links, owners, sizes, times in UTC, and targets
    #[arg(short, long, conflicts_with = "json")]
    long: bool,
    /// List everything below, by whole paths
    #[arg(short = 'R', long)]
    recursive: bool,
    /// Print every attribute of each entry as JSON
    #[arg(long)]
    json: bool,
}

pub(crate) fn ls(args: &LsArgs) -> Result {
    stream(&args.location, args.replay, |image, out| {
        let mut started = false;
        visit(image, args, &mut |name, inode| {
            let at_name = |error: read::Error| error.at(name);
            if args.json {
                // The array is written as it goes, an entry to a line.
                let before = if std::mem::replace(&mut started, true) { ',' } else { '[' };
                write!(out, "{before}\n{}", entry_json(image, name, inode).map_err(at_name)?)?;
            } else if args.long {
                writeln!(out, "{}", long_line(image, name, inode).map_err(at_name)?)?;
            } else {
                writeln!(out, "{}", Escaped(name))?;
            }
            Ok(())
        })?;
        if args.json {
            writeln!(out, "{}", if started { "\n]" } else { "[]" })?;
        }
        Ok(())
    })
}

/// Gives `show` each entry to list, under the name to list it by.
fn visit(
    image: &Image,
    args: &LsArgs,
    show: &mut dyn FnMut(&[u8], &Inode) -> Streamed,
) -> Streamed {
    let path = crate::host::bytes_of(&args.path);
    let top = image.lookup(path).map_err(|error| error.at(path))?;
    if top.file_type != FileType::Directory {
        show(path, &top)?;
    } else if args.recursive {
        for entry in image.walk_naming(path).skip(1) {
            let entry = entry?;
            show(&entry.path, &entry.inode)?;
        }
    } else {
        for entry in image.read_dir(&top).map_err(|error| error.at(path))? {
            let whole = [path.strip_suffix(b"/").unwrap_or(path), b"/", &entry.name].concat();
            let inode = image.inode(entry.inode).map_err(|error| error.at(&whole))?;
            show(if args.json { &whole } else { &entry.name }, &inode)?;
        }
    }
    Ok(())
}

fn entry_json(image: &Image, path: &[u8], inode: &Inode) -> read::Result<Json> {
    let time = |t: Timestamp| object! { "seconds": t.seconds(), "nanoseconds": t.nanoseconds() };
    let xattrs = image.xattrs(inode)?;
    let xattrs =
        Json::object(xattrs.iter().map(|(name, value)| (Escaped(name).to_string(), hex(value))));
    let mut entry = object! {
        "path": Json::Null,
        "type": inode.file_type.name(),
        "inode": inode.number,
        "mode": format!("{:04o}", inode.mode),
        "uid": inode.uid,
        "gid": inode.gid,
        "links": inode.links,
        "size": inode.size,
        "atime": time(inode.atime),
        "mtime": time(inode.mtime),
        "ctime": time(inode.ctime),
        "crtime": inode.crtime.map(time),
        "flags": inode.flags.iter().map(Flag::name).collect::<Vec<_>>(),
        "project": inode.project,
        "xattrs": xattrs,
    };
    set_name(&mut entry, "path", path);
    if inode.file_type == FileType::Symlink {
        set_name(&mut entry, "target", &image.read_link(inode)?);
    }
    if let Some(device) = inode.device {
        entry.set("major", device.major);
        entry.set("minor", device.minor);
    }
    Ok(entry)
}

fn long_line(image: &Image, name: &[u8], inode: &Inode) -> read::Result<String> {
    let size = inode
        .device
        .map_or_else(|| inode.size.to_string(), |d| format!("{}, {}", d.major, d.minor));
    let target = match inode.file_type {
        FileType::Symlink => format!(" -> {}", Escaped(&image.read_link(inode)?)),
        _ => String::new(),
    };
    let Inode { links, uid, gid, .. } = inode;
    let (mode, date, name) = (mode_text(inode), date(inode.mtime.seconds()), Escaped(name));
    Ok(format!("{mode} {links:3} {uid:5} {gid:5} {size:>10} {date} {name}{target}"))
}

fn mode_text(inode: &Inode) -> String {
    let mut text = String::from(match inode.file_type {
        FileType::Directory => 'd',
        FileType::Symlink => 'l',
        FileType::Char => 'c',
        FileType::Block => 'b',
        FileType::Fifo => 'p',
        FileType::Socket => 's',
        FileType::Regular => '-',
    });
    // For owner, group and others: the shift of their bits, and the setuid, setgid or sticky bit
    // that `ls` shows in the column of their `x`.
    for (shift, special, letter) in [(6, 0o4000, 's'), (3, 0o2000, 's'), (0, 0o1000, 't')] {
        let allows = |bit: u16| inode.mode >> shift & bit != 0;
        text.push(if allows(4) { 'r' } else { '-' });
        text.push(if allows(2) { 'w' } else { '-' });
        text.push(match (inode.mode & special != 0, allows(1)) {
            (true, true) => letter,
            (true, false) => letter.to_ascii_uppercase(),
            (false, true) => 'x',
            (false, false) => '-',
        });
    }
    text
}

const BUFFER: usize = 256 << 10;

#[derive(Args)]
pub(crate) struct CatArgs {
    #[command(flatten)]
    location: ImageLocation,
    #[command(flatten)]
    replay: ReplayArg,
    /// A path in the image; symlinks are followed within it
    path: OsString,
}

pub(crate) fn cat(args: &CatArgs) -> Result {
    stream(&args.location, args.replay, |image, out| {
        let path = crate::host::bytes_of(&args.path);
        let inode = image.resolve(path).map_err(|error| error.at(path))?;
        if inode.file_type != FileType::Regular {
            return Err(Stop::NotAFile { path: path.into(), found: inode.file_type });
        }
        let file = image.open_file(&inode).map_err(|error| error.at(path))?;
        let (mut buf, mut offset) = (vec![0; BUFFER], 0);
        while let len @ 1.. = file.read_at(offset, &mut buf)? {
            out.write_all(&buf[..len])?;
            offset += len as u64;
        }
        Ok(())
    })
}

/// Why output ended early.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Stop {
    #[error(transparent)]
    Image(#[from] read::Error),
    #[error("{}: a {}, not a regular file", Escaped(path), found.words())]
    NotAFile { path: Vec<u8>, found: FileType },
    #[error("standard output: {0}")]
    Output(#[from] io::Error),
}

pub(crate) type Streamed = std::result::Result<(), Stop>;

/// Opens the image, and gives `work` standard output. A broken pipe is no error, since the reader
/// wanted no more.
pub(crate) fn stream(
    location: &ImageLocation,
    replay: ReplayArg,
    work: impl FnOnce(&Image, &mut dyn Write) -> Streamed,
) -> Result {
    let (image, mut out) = (location.open_files(replay)?, BufWriter::new(io::stdout().lock()));
    match work(&image, &mut out).and_then(|()| Ok(out.flush()?)) {
        Ok(()) => Ok(()),
        Err(Stop::Image(error)) => Err(location.blame(error)),
        Err(Stop::Output(error)) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        Err(stop @ Stop::NotAFile { .. }) => Err(location.fail(stop)),
        Err(stop @ Stop::Output(_)) => Err(Failure::Failed(stop.to_string())),
    }
}
