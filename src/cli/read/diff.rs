//! The `diff` command.

use super::files::{Files, PlatformArg};
use super::{ImageLocation, PlaceArgs, ReplayArg, prefix};
use crate::Location;
use crate::cli::environment::{Counters, start_threads};
use crate::cli::failure::{Failure, Result};
use crate::cli::filesystem::{BackingArg, parse_offset, parse_partition};
use crate::cli::report::{self, count};
use crate::cli::warnings::{Notices, set_name};
use crate::ext::read::expand::Tail;
use crate::ext::read::{Cause, Difference, Field, Order, compare_trees};
use crate::util::{Escaped, Json, object};
use crate::volume::{Content, Opened, WholeDisk};
use clap::Args;
use std::path::PathBuf;

/// How many differences of each cause are shown.
const BRIEF: usize = 8;
const TIMES_HINT: &str = "Only times differ, and what is derived from them. \
    Set SOURCE_DATE_EPOCH for both builds, no later than the oldest time that varies.";

#[derive(Args)]
pub(crate) struct DiffArgs {
    /// A filesystem or a disk, or any other SOURCE of build
    ///
    /// If either is no filesystem or disk, only the files are compared.
    #[arg(value_name = "A")]
    first: PathBuf,
    /// Another
    #[arg(value_name = "B")]
    second: PathBuf,
    /// Both filesystems start at this byte; with two values, each at its own
    #[arg(long, value_name = "SIZE[,SIZE]", value_parser = parse_offsets)]
    offset: Option<[u64; 2]>,
    /// Both filesystems are in this partition; with two values, each in its own
    ///
    /// An empty value, as in `2,`, stands for a bare filesystem.
    #[arg(long, value_name = "N|NAME[,N|NAME]", value_parser = parse_partitions)]
    #[arg(conflicts_with = "offset")]
    partition: Option<[Option<Location>; 2]>,
    #[command(flatten)]
    chain: BackingArg,
    #[command(flatten)]
    replay: ReplayArg,
    #[command(flatten)]
    platform: PlatformArg,
    /// Do not compare these fields, such as atime,ctime
    ///
    /// A file has added, removed, type, size, content, target, device, mode, owner, project, flags,
    /// xattrs, links, mtime, atime, ctime, crtime, inode and blocks. A filesystem or a disk has
    /// filesystem, features, geometry, settings, label, table, superblock_times, uuid, hash_seed,
    /// root_hash, state and bytes. The causes options, attributes, times, identity, placement and
    /// other stand for all their fields. If nothing else differs, the exit status is 0.
    #[arg(long, value_name = "LIST", value_delimiter = ',', value_parser = parse_fields)]
    ignore: Vec<Fields>,
    /// Print every difference as JSON
    #[arg(long)]
    json: bool,
}

#[derive(Clone)]
struct Fields(Vec<Field>);

/// A field, or else all those of a cause.
fn parse_fields(text: &str) -> std::result::Result<Fields, String> {
    let named = |name: fn(Field) -> &'static str| {
        let fields = Vec::from_iter(Field::ALL.iter().copied().filter(|&it| name(it) == text));
        (!fields.is_empty()).then_some(Fields(fields))
    };
    named(Field::name).or_else(|| named(|field| field.cause().name())).ok_or_else(|| {
        let names = Vec::from_iter(Field::ALL.iter().map(|field| field.name()));
        format!("give some of {}, or a cause such as times", names.join(", "))
    })
}

fn parse_offsets(text: &str) -> std::result::Result<[u64; 2], &'static str> {
    let (first, second) = text.split_once(',').unwrap_or((text, text));
    Ok([parse_offset(first)?, parse_offset(second)?])
}

/// One of two values may be left empty, for an image that needs none.
fn parse_partitions(text: &str) -> std::result::Result<[Option<Location>; 2], &'static str> {
    match text.split_once(',') {
        Some((first, second)) => Ok([first, second].map(|text| parse_partition(text).ok())),
        None => parse_partition(text).map(|both| [Some(both.clone()), Some(both)]),
    }
}

pub(crate) fn diff(args: &DiffArgs) -> Result {
    start_threads(None)?;
    let [a, b] = [(&args.first, 0), (&args.second, 1)].map(|(image, side)| {
        let offset = args.offset.map(|both| both[side]);
        let partition = args.partition.as_ref().and_then(|both| both[side].clone());
        ImageLocation {
            image: image.clone(),
            place: PlaceArgs { offset, partition },
            chain: args.chain.clone(),
        }
    });
    let (a, b) = (a.resolved()?, b.resolved()?);
    let sources = [a.source(), b.source()];
    args.platform.require_container(&sources.each_ref())?;
    if sources.iter().all(|source| source.is_stdin()) {
        return Err(Failure::usage("standard input can be read only once; save it in a file"));
    }
    let ignored = Vec::from_iter(args.ignore.iter().flat_map(|Fields(it)| it.iter().copied()));
    let mut differences = compare([&a, &b], args, &ignored)?;
    differences.retain(|(_, difference)| !ignored.contains(&difference.field));
    let causes = || differences.iter().map(|(_, difference)| difference.cause);
    let only_times = causes().any(|cause| cause == Cause::Times)
        && causes().all(|cause| matches!(cause, Cause::Times | Cause::Identity | Cause::Placement));
    if args.json {
        let list: Vec<_> =
            differences.iter().map(|(partition, it)| difference_json(*partition, it)).collect();
        let report =
            object! { "same": list.is_empty(), "only_times": only_times, "differences": list };
        report::print(format_args!("{report:#}"))?;
    } else {
        differences
            .chunk_by(|a, b| (a.0, a.1.cause) == (b.0, b.1.cause))
            .try_for_each(print_group)?;
        if only_times {
            report::print(TIMES_HINT)?;
        }
    }
    match differences.is_empty() {
        true => Ok(()),
        false => Err(Failure::Failed(format!(
            "{} and {} differ",
            Escaped::path(&a.image),
            Escaped::path(&b.image)
        ))),
    }
}

/// The differences, each with the partition that it is about, in the order in which they are shown.
fn compare(
    [a, b]: [&ImageLocation; 2],
    args: &DiffArgs,
    ignored: &[Field],
) -> Result<Vec<(Option<u32>, Difference)>> {
    let open = |location: &ImageLocation| {
        let how = args.platform.options(location, &Counters::default());
        let files = location.open_any(args.replay, Tail::KeptInDisk, &how)?;
        if let Files::Tree(tree) = &files {
            Notices::from_iter(tree.warnings()).print();
        }
        Ok::<_, Failure>(files)
    };
    let with_tree = |location: &ImageLocation, opened, tree: (&crate::Tree, Order)| {
        location
            .volume_of(opened)?
            .compare(tree, None, ignored)
            .map_err(|error| location.blame(error))
    };
    let mut found = match (open(a)?, open(b)?) {
        (Files::Stored(Opened::Disk(first)), Files::Stored(Opened::Disk(second))) => {
            let contents = [contents(a, &first)?, contents(b, &second)?];
            return first.diff(&second, &contents, ignored).map_err(|error| b.blame(error));
        }
        (Files::Stored(first), Files::Stored(second)) => {
            let (first, second) = (a.volume_of(first)?, b.volume_of(second)?);
            first.diff(&second, ignored).map_err(|error| {
                // The error does not say which image it is about. It is B, unless A fails by itself.
                first.obstacle_to_diff().map_or_else(|| b.blame(error), |own| a.blame(own))
            })?
        }
        (Files::Tree(tree), Files::Stored(opened)) => {
            with_tree(b, opened, (&tree, Order::TreeFirst))?
        }
        (Files::Stored(opened), Files::Tree(tree)) => {
            with_tree(a, opened, (&tree, Order::TreeSecond))?
        }
        (Files::Tree(first), Files::Tree(second)) => {
            compare_trees([&first, &second], ignored).map_err(|error| b.blame(error))?
        }
    };
    found.sort_by_key(|difference| difference.cause);
    Ok(found.into_iter().map(|difference| (None, difference)).collect())
}

/// Opens the partitions of a disk, and warns of those that cannot be compared by their files.
fn contents<'a>(location: &ImageLocation, disk: &'a WholeDisk) -> Result<Vec<Content<'a>>> {
    let contents = disk.contents().map_err(|error| location.blame(error))?;
    for Content { partition, volume, .. } in &contents {
        match volume {
            Some(Ok(volume)) => location.warn_of_recovery(Some(partition.number), volume),
            Some(Err(error)) => {
                location.warn(format_args!("{}{error}", prefix(Some(partition.number))))
            }
            None => {}
        }
    }
    Ok(contents)
}

fn print_group(group: &[(Option<u32>, Difference)]) -> Result {
    let (partition, cause) = (group[0].0, group[0].1.cause);
    let title = match cause {
        Cause::Options => "Options and geometry",
        Cause::Identity => {
            "UUID and hash seed, which follow from the rest unless they were given or random"
        }
        Cause::Added => "Paths added",
        Cause::Removed => "Paths removed",
        Cause::Content => "Content",
        Cause::Attributes => "Attributes",
        Cause::Times => "Times alone",
        Cause::Placement => "Placement alone",
        Cause::Other => "Other bytes",
    };
    let title = partition.map_or(title.into(), |number| format!("{title}, in partition {number}"));
    report::print(format_args!("{title}: {}", count(group.len(), "difference")))?;
    let shown = if cause == Cause::Options { group.len() } else { group.len().min(BRIEF) };
    for (_, Difference { path, detail, .. }) in &group[..shown] {
        report::print(match (path, cause) {
            (None, _) => format!("  {detail}"),
            (Some(path), Cause::Added | Cause::Removed) => format!("  {}", Escaped(path)),
            (Some(path), _) => format!("  {}: {detail}", Escaped(path)),
        })?;
    }
    match group.len() - shown {
        0 => Ok(()),
        more => report::print(format_args!("  and {more} more, which --json lists")),
    }
}

pub(crate) fn difference_json(partition: Option<u32>, difference: &Difference) -> Json {
    let mut object = object! { "cause": difference.cause.name(), "path": Json::Null, "detail": difference.detail.as_str() };
    object.set("partition", partition);
    object.set("field", difference.field.name());
    if let Some(path) = &difference.path {
        set_name(&mut object, "path", path);
    }
    object
}
