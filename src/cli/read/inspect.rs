//! The `inspect` command.

use super::{Place, count};
use crate::cli::failure::{Failure, Result};
use crate::cli::views::{Overview, show_figures};
use crate::read::Error;
use clap::Args;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

#[derive(Args)]
pub struct InspectArgs {
    #[command(flatten)]
    place: Place,
    /// Print the figures as JSON
    #[arg(long)]
    json: bool,
    /// Also draw the layout as a picture
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
}

/// Whatever the names: symlinks and hard links are seen through.
fn is_same_file(a: &Path, b: &Path) -> bool {
    match (a.metadata(), b.metadata()) {
        (Ok(a), Ok(b)) => a.dev() == b.dev() && a.ino() == b.ino(),
        _ => false,
    }
}

/// Shows all that damage leaves readable, and only then fails.
pub fn inspect(args: &InspectArgs) -> Result {
    let place = &args.place;
    if args.svg.as_ref().is_some_and(|svg| is_same_file(svg, &place.image)) {
        return Err(Failure::usage("--svg names the image itself; give another file"));
    }
    let image = place.open_as_it_stands()?;
    let (map, mut damage) = image.survey().map_err(|error| place.blame(error))?;
    let summary = match image.summary() {
        Ok(summary) => summary,
        Err(Error::Damaged(found)) => {
            if !damage.contains(&found) {
                damage.push(found);
            }
            image.stated_summary()
        }
        Err(error) => return Err(place.blame(error)),
    };
    let (label, state) = (image.label(), image.state());
    let caveat = match map {
        Some(map) => {
            let overview = Overview { summary, map, label: label.into(), state: Some(state) };
            overview.show(args.json, args.svg.as_deref())?;
            "the map may show blocks in use as free"
        }
        None => {
            show_figures(&summary, label, state, args.json)?;
            "no map can be drawn"
        }
    };
    damage.iter().for_each(|found| place.warn(found));
    match damage.len() {
        0 => Ok(()),
        n => Err(place.fail(format_args!(
            "it is damaged ({}), so {caveat}; `ext4img verify` checks all of it",
            count(n, "finding")
        ))),
    }
}
