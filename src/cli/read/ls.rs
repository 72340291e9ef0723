//! The `ls` and `cat` commands, which write while the image is read.

use super::files::{Files, PlatformArg};
use super::{ImageLocation, ReplayArg};
use crate::cli::environment::Counters;
use crate::cli::failure::{Failure, Result};
use crate::cli::warnings::{Notices, set_name};
use crate::ext::read::expand::Tail;
use crate::ext::read::{self, FileType, Image, Inode};
use crate::fat::read as fat;
use crate::tree::Cursor;
use crate::tree::path::Follow;
use crate::util::calendar::date;
use crate::util::{Escaped, Json, fit, hex, object};
use crate::volume::{Stat, Volume};
use crate::{Flag, Kind, Node, NodeId, PathProblem, Timestamp, Tree, Xattrs};
use clap::Args;
use std::ffi::OsString;
use std::io::{self, BufWriter, ErrorKind, Write};

#[derive(Args)]
pub(crate) struct LsArgs {
    #[command(flatten)]
    location: ImageLocation,
    #[command(flatten)]
    replay: ReplayArg,
    #[command(flatten)]
    platform: PlatformArg,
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

/// What is shown of one name.
struct Listed<'a> {
    name: &'a [u8],
    stat: Stat,
    stored: Stored<'a>,
}

#[derive(Clone, Copy)]
enum Stored<'a> {
    Ext(&'a Image, &'a Inode),
    Fat(&'a fat::Entry),
    Node(&'a Node),
}

impl Listed<'_> {
    fn target(&self) -> read::Result<Option<Vec<u8>>> {
        match self.stored {
            Stored::Ext(image, inode) if inode.file_type == FileType::Symlink => {
                image.read_link(inode).map(Some)
            }
            Stored::Node(Node { kind: Kind::Symlink(target), .. }) => Ok(Some(target.to_vec())),
            _ => Ok(None),
        }
    }
}

pub(crate) fn ls(args: &LsArgs) -> Result {
    stream(&args.location, args.replay, &args.platform, |volume, out| {
        let mut started = false;
        let mut show = |listed: Listed<'_>| {
            let at_name = |error: read::Error| error.at(listed.name);
            if args.json {
                // The array is written as it goes, an entry to a line.
                let before = if std::mem::replace(&mut started, true) { ',' } else { '[' };
                write!(out, "{before}\n{}", entry_json(&listed).map_err(at_name)?)?;
            } else if args.long {
                writeln!(out, "{}", long_line(&listed).map_err(at_name)?)?;
            } else {
                writeln!(out, "{}", Escaped(listed.name))?;
            }
            Ok(())
        };
        match volume {
            Shown::Volume(Volume::Ext(image)) => visit(image, args, &mut |name, inode| {
                show(Listed {
                    name,
                    stat: Stat::of_inode(inode),
                    stored: Stored::Ext(image, inode),
                })
            }),
            Shown::Tree(tree) => visit_tree(tree, args, &mut show),
            Shown::Volume(Volume::Fat(image)) => {
                visit_fat(image.volume(), args, &mut |name, entry| {
                    show(Listed { name, stat: Stat::of_fat(entry), stored: Stored::Fat(entry) })
                })
            }
        }?;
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

/// As [`visit`], for a FAT volume.
fn visit_fat(
    volume: &fat::Volume,
    args: &LsArgs,
    show: &mut dyn FnMut(&[u8], &fat::Entry) -> Streamed,
) -> Streamed {
    let path = crate::host::bytes_of(&args.path);
    let (top, _) = volume.find(path)?;
    if !top.is_directory() {
        return show(path, &top);
    }
    fat::Walk::new(volume).visit((&top, path, ()), |_, entry, whole, ()| {
        show(if args.json || args.recursive { whole } else { &entry.name }, entry)?;
        Ok(args.recursive.then_some(()))
    })
}

/// The node at a path of a tree. A symlink at the end is followed if `follows`, or before a slash.
fn find(tree: &Tree, path: &[u8], follows: bool) -> crate::Result<NodeId> {
    let follow = if follows || path.ends_with(b"/") { Follow::All } else { Follow::Parents };
    tree.locate(path, follow)?.node.ok_or_else(|| PathProblem::Missing.at(path))
}

/// As [`visit`], for a tree. The place of a node in it stands for an inode number.
fn visit_tree(
    tree: &Tree,
    args: &LsArgs,
    show: &mut dyn FnMut(Listed<'_>) -> Streamed,
) -> Streamed {
    let path = crate::host::bytes_of(&args.path);
    let top = find(tree, path, false).map_err(Stop::Path)?;
    // Directories have one link each, as where a filesystem does not count them.
    let (mut numbers, mut count) = (vec![(0, 0u16); tree.id_limit()], 0);
    let mut all = Cursor::new(tree, b"/".into(), NodeId::ROOT);
    while let Some((_, id)) = all.advance() {
        let (number, links) = &mut numbers[id.index()];
        count += u64::from(*links == 0);
        (*number, *links) = (if *links == 0 { count } else { *number }, links.saturating_add(1));
    }
    let mut show = |name: &[u8], id: NodeId| {
        let ((number, links), node) = (numbers[id.index()], tree.node(id));
        show(Listed {
            name,
            stat: Stat { number, links, ..Stat::of_node(node) },
            stored: Stored::Node(node),
        })
    };
    if !tree.node(top).is_directory() {
        return show(path, top);
    } else if args.recursive {
        let mut below = Cursor::new(tree, path.into(), top);
        below.advance();
        while let Some((path, id)) = below.advance() {
            show(path, id)?;
        }
        return Ok(());
    }
    tree.children(top).try_for_each(|(name, id)| {
        let whole = [path.strip_suffix(b"/").unwrap_or(path), b"/", name].concat();
        show(if args.json { &whole } else { name }, id)
    })
}

fn entry_json(listed: &Listed<'_>) -> read::Result<Json> {
    let time = |t: Timestamp| object! { "seconds": t.seconds(), "nanoseconds": t.nanoseconds() };
    let (inode, xattrs) = match listed.stored {
        Stored::Ext(image, inode) => (&listed.stat, image.xattrs(inode)?),
        Stored::Fat(_) => (&listed.stat, Xattrs::default()),
        Stored::Node(node) => (&listed.stat, read::as_read_back(&node.attributes.xattrs)),
    };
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
    set_name(&mut entry, "path", listed.name);
    if let Some(target) = listed.target()? {
        set_name(&mut entry, "target", &target);
    }
    if let Stored::Fat(stored) = listed.stored {
        entry.set("short_name", stored.short_name());
        entry.set("fat_attributes", Json::from_iter(stored.attributes()));
    }
    if let Some(device) = inode.device {
        entry.set("major", device.major);
        entry.set("minor", device.minor);
    }
    Ok(entry)
}

fn long_line(listed: &Listed<'_>) -> read::Result<String> {
    let Listed { name, stat: inode, .. } = listed;
    let size = inode
        .device
        .map_or_else(|| inode.size.to_string(), |d| format!("{}, {}", d.major, d.minor));
    let target = listed.target()?.map_or(String::new(), |it| format!(" -> {}", Escaped(&it)));
    let Stat { links, uid, gid, .. } = inode;
    let (mode, date, name) = (mode_text(inode), date(inode.mtime.seconds()), Escaped(name));
    Ok(format!("{mode} {links:3} {uid:5} {gid:5} {size:>10} {date} {name}{target}"))
}

fn mode_text(inode: &Stat) -> String {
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

const BUFFER: u64 = 256 << 10;

#[derive(Args)]
pub(crate) struct CatArgs {
    #[command(flatten)]
    location: ImageLocation,
    #[command(flatten)]
    replay: ReplayArg,
    #[command(flatten)]
    platform: PlatformArg,
    /// A path in the image; symlinks are followed within it
    path: OsString,
}

pub(crate) fn cat(args: &CatArgs) -> Result {
    let path = crate::host::bytes_of(&args.path);
    stream(&args.location, args.replay, &args.platform, |volume, out| match volume {
        Shown::Tree(tree) => {
            let node = tree.node(find(tree, path, true).map_err(Stop::Path)?);
            let Kind::File(content) = &node.kind else {
                return Err(Stop::NotAFile {
                    path: path.into(),
                    found: Stat::of_node(node).file_type,
                });
            };
            copy(content.len(), out, |offset, buf| Ok(content.read_at(offset, buf)?))
        }
        Shown::Volume(Volume::Ext(image)) => {
            let inode = image.resolve(path).map_err(|error| error.at(path))?;
            if inode.file_type != FileType::Regular {
                return Err(Stop::NotAFile { path: path.into(), found: inode.file_type });
            }
            let file = image.open_file(&inode).map_err(|error| error.at(path))?;
            copy(inode.size, out, |offset, buf| Ok(file.read_at(offset, buf).map(drop)?))
        }
        Shown::Volume(Volume::Fat(image)) => {
            let (entry, _) = image.volume().find(path)?;
            if entry.is_directory() {
                return Err(Stop::NotAFile { path: path.into(), found: FileType::Directory });
            }
            let content = fat::Walk::new(image.volume()).content(&entry, path)?;
            copy(entry.size(), out, |offset, buf| Ok(content.read_at(offset, buf)?))
        }
    })
}

fn copy(len: u64, out: &mut dyn Write, read: impl Fn(u64, &mut [u8]) -> Streamed) -> Streamed {
    let mut buf = vec![0; fit(BUFFER)];
    for offset in (0..len.div_ceil(BUFFER)).map(|piece| piece * BUFFER) {
        let piece = &mut buf[..fit(BUFFER.min(len - offset))];
        read(offset, piece)?;
        out.write_all(piece)?;
    }
    Ok(())
}

/// Why output ended early.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Stop {
    #[error(transparent)]
    Image(#[from] read::Error),
    #[error("{}: a {}, not a regular file", Escaped(path), found.words())]
    NotAFile { path: Vec<u8>, found: FileType },
    #[error("{}", .0.problem())]
    Path(crate::Error),
    #[error("standard output: {0}")]
    Output(#[from] io::Error),
}

impl From<crate::Error> for Stop {
    fn from(error: crate::Error) -> Self {
        Self::Image(read::Error::of_disk(error))
    }
}

pub(crate) type Streamed = std::result::Result<(), Stop>;

/// What the files are in.
#[derive(Clone, Copy)]
enum Shown<'a> {
    Volume(&'a Volume),
    Tree(&'a Tree),
}

/// Opens the image, and gives `work` standard output. A broken pipe is no error, since the reader
/// wanted no more.
fn stream(
    location: &ImageLocation,
    replay: ReplayArg,
    platform: &PlatformArg,
    work: impl FnOnce(Shown<'_>, &mut dyn Write) -> Streamed,
) -> Result {
    let (location, mut out) = (&location.resolved()?, BufWriter::new(io::stdout().lock()));
    platform.require_container(&[&location.source()])?;
    let how = platform.options(location, &Counters::default());
    let worked = match location.open_any(replay, Tail::Dropped, &how)? {
        Files::Stored(opened) => work(Shown::Volume(&location.volume_of(opened)?), &mut out),
        Files::Tree(tree) => {
            Notices::from_iter(tree.warnings()).print();
            work(Shown::Tree(&tree), &mut out)
        }
    };
    match worked.and_then(|()| Ok(out.flush()?)) {
        Ok(()) => Ok(()),
        Err(Stop::Image(error)) => Err(location.blame(error)),
        Err(Stop::Output(error)) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        Err(stop @ (Stop::NotAFile { .. } | Stop::Path(_))) => Err(location.fail(stop)),
        Err(stop @ Stop::Output(_)) => Err(Failure::Failed(stop.to_string())),
    }
}
