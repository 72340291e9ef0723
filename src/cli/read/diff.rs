//! The `diff` command.

use super::json::difference_json;
use super::location::ImageLocation;
use crate::cli::environment::start_threads;
use crate::cli::failure::{Failure, Result};
use crate::cli::report::{self, count};
use crate::cli::values::parse_offset;
use crate::read::{Cause, Difference};
use crate::report::json::object;
use crate::text::Escaped;
use clap::Args;
use std::path::PathBuf;

/// How many differences of each cause are shown.
const BRIEF: usize = 8;
const TIMES_HINT: &str = "Only times differ, and what is derived from them. \
    Set SOURCE_DATE_EPOCH for both builds, no later than the oldest time that varies.";

#[derive(Args)]
pub struct DiffArgs {
    /// A file or a block device
    #[arg(value_name = "A")]
    first: PathBuf,
    /// Another
    #[arg(value_name = "B")]
    second: PathBuf,
    /// Both filesystems start at this byte; with two values, each at its own
    #[arg(long, value_name = "SIZE[,SIZE]", value_parser = parse_offsets)]
    offset: Option<[u64; 2]>,
    /// Print every difference as JSON
    #[arg(long)]
    json: bool,
}

fn parse_offsets(text: &str) -> std::result::Result<[u64; 2], &'static str> {
    let (first, second) = text.split_once(',').unwrap_or((text, text));
    Ok([parse_offset(first)?, parse_offset(second)?])
}

pub fn diff(args: &DiffArgs) -> Result {
    start_threads(None)?;
    let a = ImageLocation { image: args.first.clone(), offset: args.offset.map(|[a, _]| a) };
    let b = ImageLocation { image: args.second.clone(), offset: args.offset.map(|[_, b]| b) };
    let (first, second) = (a.open_as_it_stands()?, b.open_as_it_stands()?);
    let differences = first.diff(&second).map_err(|error| {
        // The error does not say which image it is about. It is B, unless A fails by itself.
        first.obstacle_to_diff().map_or_else(|| b.blame(error), |own| a.blame(own))
    })?;
    let only_times = differences.iter().any(|d| d.cause == Cause::Times)
        && differences
            .iter()
            .all(|d| matches!(d.cause, Cause::Times | Cause::Identity | Cause::Placement));
    if args.json {
        let list: Vec<_> = differences.iter().map(difference_json).collect();
        let report =
            object! { "same": list.is_empty(), "only_times": only_times, "differences": list };
        report::print(format_args!("{report:#}"))?;
    } else {
        differences.chunk_by(|a, b| a.cause == b.cause).try_for_each(print_group)?;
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

fn print_group(group: &[Difference]) -> Result {
    let cause = group[0].cause;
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
    report::print(format_args!("{title}: {}", count(group.len(), "difference")))?;
    let shown = if cause == Cause::Options { group.len() } else { group.len().min(BRIEF) };
    for Difference { path, detail, .. } in &group[..shown] {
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
