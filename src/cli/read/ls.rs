//! The `ls` command.

use super::location::{ImageLocation, ReplayArg};
use super::long::long_line;
use super::stream::{Streamed, stream};
use crate::cli::failure::Result;
use crate::cli::report::set_name;
use crate::ext::read::{self, FileType, Image, Inode};
use crate::util::json::{Json, object};
use crate::util::text::{Escaped, hex};
use crate::{Flag, Timestamp};
use clap::Args;
use std::ffi::OsString;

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
