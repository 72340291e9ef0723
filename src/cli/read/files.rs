//! The `ls` and `cat` commands.

use super::{Place, hex, set_name};
use crate::cli::failure::{Failure, Result};
use crate::read::{self, FileType, Image, Inode};
use crate::text::Escaped;
use crate::{Flag, Timestamp};
use clap::Args;
use serde_json::{Map, json};
use std::ffi::OsString;
use std::io::{self, BufWriter, ErrorKind, Write};
use std::os::unix::ffi::OsStrExt;

#[derive(Args)]
pub struct LsArgs {
    #[command(flatten)]
    place: Place,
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

#[derive(Args)]
pub struct CatArgs {
    #[command(flatten)]
    place: Place,
    /// A path in the image; symlinks are followed within it
    path: OsString,
}

/// Why output ended early.
#[derive(Debug, thiserror::Error)]
enum Stop {
    #[error(transparent)]
    Image(#[from] read::Error),
    #[error("standard output: {0}")]
    Output(#[from] io::Error),
}

type Streamed = std::result::Result<(), Stop>;

fn stream(place: &Place, work: impl FnOnce(&Image, &mut dyn Write) -> Streamed) -> Result {
    let (image, mut out) = (place.open_as_it_stands()?, BufWriter::new(io::stdout().lock()));
    match work(&image, &mut out).and_then(|()| Ok(out.flush()?)) {
        Ok(()) => Ok(()),
        Err(Stop::Image(error)) => Err(place.blame(error)),
        Err(Stop::Output(error)) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        Err(stop) => Err(Failure::Failed(stop.to_string())),
    }
}

pub fn cat(args: &CatArgs) -> Result {
    stream(&args.place, |image, out| {
        let file = image.open_file(&image.resolve(args.path.as_bytes())?)?;
        let (mut buf, mut offset) = (vec![0; 256 << 10], 0);
        while let len @ 1.. = file.read_at(offset, &mut buf)? {
            out.write_all(&buf[..len])?;
            offset += len as u64;
        }
        Ok(())
    })
}

pub fn ls(args: &LsArgs) -> Result {
    stream(&args.place, |image, out| {
        let (path, mut listed) = (args.path.as_bytes(), false);
        let mut show = |name: &[u8], inode: &Inode| -> Streamed {
            let before = if std::mem::replace(&mut listed, true) { ',' } else { '[' };
            Ok(match (args.json, args.long) {
                (true, _) => write!(out, "{before}\n{}", entry_json(image, name, inode)?),
                (_, true) => writeln!(out, "{}", long_line(image, name, inode)?),
                _ => writeln!(out, "{}", Escaped(name)),
            }?)
        };
        let top = image.lookup(path)?;
        if top.file_type != FileType::Directory {
            show(path, &top)?;
        } else if args.recursive {
            for entry in image.walk(path).skip(1) {
                let entry = entry?;
                show(&entry.path, &entry.inode)?;
            }
        } else {
            for entry in image.read_dir(&top)? {
                let whole = [path.strip_suffix(b"/").unwrap_or(path), b"/", &entry.name].concat();
                show(if args.json { &whole } else { &entry.name }, &image.inode(entry.inode)?)?;
            }
        }
        if args.json {
            writeln!(out, "{}]", if listed { '\n' } else { '[' })?;
        }
        Ok(())
    })
}

fn entry_json(image: &Image, path: &[u8], inode: &Inode) -> read::Result<serde_json::Value> {
    let time = |t: Timestamp| json!({ "seconds": t.seconds(), "nanoseconds": t.nanoseconds() });
    let xattrs: Map<_, _> = image
        .xattrs(inode)?
        .iter()
        .map(|(name, value)| (Escaped(name).to_string(), hex(value).into()))
        .collect();
    let mut entry = json!({
        "path": null,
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
    });
    set_name(&mut entry, "path", path);
    if inode.file_type == FileType::Symlink {
        set_name(&mut entry, "target", &image.read_link(inode)?);
    }
    if let Some(device) = inode.device {
        (entry["major"], entry["minor"]) = (device.major.into(), device.minor.into());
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
        _ => '-',
    });
    for (class, last) in [(2, b"-xSs"), (1, b"-xSs"), (0, b"-xTt")] {
        let (bits, special) = (inode.mode >> (3 * class), inode.mode >> (9 + class) & 1);
        text.push(if bits & 4 == 0 { '-' } else { 'r' });
        text.push(if bits & 2 == 0 { '-' } else { 'w' });
        text.push(last[usize::from(special << 1 | bits & 1)].into());
    }
    text
}

/// The date and time in UTC of a second that an inode can hold.
fn date(seconds: i64) -> String {
    let leap = |year: i64| i64::from(year % 4 == 0 && (year % 100 != 0 || year % 400 == 0));
    let (mut day, time, mut year, mut month) =
        (seconds.div_euclid(86_400), seconds.rem_euclid(86_400), 1970, 1);
    while day < 0 {
        year -= 1;
        day += 365 + leap(year);
    }
    while day >= 365 + leap(year) {
        day -= 365 + leap(year);
        year += 1;
    }
    for len in [31, 28 + leap(year), 31, 30, 31, 30, 31, 31, 30, 31, 30] {
        if day < len {
            break;
        }
        (day, month) = (day - len, month + 1);
    }
    format!(
        "{year}-{month:02}-{:02} {:02}:{:02}:{:02}",
        day + 1,
        time / 3600,
        time / 60 % 60,
        time % 60
    )
}
