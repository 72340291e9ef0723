//! The `inspect` command.

use super::{ImageLocation, ReplayArg};
use crate::cli::failure::Result;
use crate::cli::output::{TextOutput, is_stdout, share_stdout};
use crate::cli::report::count;
use crate::cli::views::{Overview, show_figures};
use crate::ext::read::{self, Error, Image};
use crate::util::hex;
use crate::{Artifact, HashTree};
use clap::Args;
use std::path::PathBuf;

#[derive(Args)]
pub(crate) struct InspectArgs {
    #[command(flatten)]
    location: ImageLocation,
    #[command(flatten)]
    replay: ReplayArg,
    /// Print the figures as JSON
    #[arg(long)]
    json: bool,
    /// Also draw the layout as an SVG picture; - is standard output
    #[arg(long, value_name = "FILE")]
    #[arg(value_parser = crate::cli::filesystem::output_path())]
    svg: Option<PathBuf>,
}

/// The image's hash tree. It has a root hash only if every block matches that.
fn checked_tree(location: &ImageLocation, image: &Image) -> read::Result<Option<HashTree>> {
    let Some(mut tree) = image.hash_tree()? else { return Ok(None) };
    if image.matches_tree(&tree)? == Some(false) {
        let root_hash = hex(&tree.root_hash.take().unwrap_or_default());
        location.warn(format_args!(
            "the filesystem does not match its dm-verity hash tree; `ext4img verify --root-hash \
             {root_hash}` says where, and `ext4img edit --dm-verity` makes the tree anew"
        ));
    }
    Ok(Some(tree))
}

/// Of a damaged image, it shows everything that can still be read before it fails.
pub(crate) fn inspect(args: &InspectArgs) -> Result {
    let location = &args.location;
    share_stdout(&[
        ("--json", args.json),
        ("--svg -", args.svg.as_deref().is_some_and(is_stdout)),
    ])?;
    let inputs = std::slice::from_ref(&location.image);
    let svg = args.svg.as_ref().map(|path| TextOutput::open("--svg", path, inputs)).transpose()?;
    let image = location.open(args.replay)?;
    let (map, mut damage) = image.survey().map_err(|error| location.blame(error))?;
    let summary = match image.summary() {
        Ok(summary) => summary,
        Err(Error::Damaged(found)) => {
            if !damage.contains(&found) {
                damage.push(found);
            }
            image.stated_summary()
        }
        Err(error) => return Err(location.blame(error)),
    };
    let (label, state) = (image.label(), image.state());
    let caveat = match map {
        Some(map) => {
            let dm_verity =
                checked_tree(location, &image).map_err(|error| location.blame(error))?;
            let artifact =
                Artifact { size_bytes: summary.size_bytes, dm_verity, ..Artifact::default() };
            let (label, state) = (label.into(), Some(state));
            let overview = Overview { summary, map, label, state, artifact, disk: None };
            overview.show(args.json, svg, None)?;
            "the map may show blocks in use as free"
        }
        None => {
            show_figures(&summary, label, state, args.json)?;
            "no map can be drawn"
        }
    };
    damage.iter().for_each(|found| location.warn(found));
    match damage.len() {
        0 => Ok(()),
        n => Err(location.fail(format_args!(
            "it is damaged ({}), so {caveat}; `ext4img verify` checks all of it",
            count(n, "finding")
        ))),
    }
}
