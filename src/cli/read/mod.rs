//! The commands that read an image.

mod diff;
mod files;
mod verify;

pub use diff::{DiffArgs, diff};
pub use files::{CatArgs, LsArgs, cat, ls};
pub use verify::{VerifyArgs, verify};

use super::args::parse_offset;
use super::failure::{Failure, Result};
use super::views::Overview;
use crate::read::{Difference, Error, Image};
use crate::text::Escaped;
use clap::Args;
use serde_json::{Value, json};
use std::io::Write;
use std::path::PathBuf;

/// Where a filesystem is.
#[derive(Args)]
struct Place {
    /// A file or a block device
    image: PathBuf,
    /// The filesystem starts at this byte, as a partition of a disk image does
    #[arg(long, value_name = "SIZE", value_parser = parse_offset)]
    offset: Option<u64>,
}

impl Place {
    fn try_open(&self) -> crate::read::Result<Image> {
        match self.offset {
            Some(offset) => Image::open_at(&self.image, offset),
            None => Image::open(&self.image),
        }
    }

    /// Opens it for a command that can go on without recovery.
    fn open_as_it_stands(&self) -> Result<Image> {
        let image = self.try_open().map_err(|error| self.blame(error))?;
        if let Some(reason) = image.pending_recovery() {
            let name = Escaped::path(&self.image);
            writeln!(
                std::io::stderr(),
                "ext4img: warning: {name} needs recovery: {reason}; this is the state before it"
            )
            .ok();
        }
        Ok(image)
    }

    fn blame(&self, error: Error) -> Failure {
        match error {
            Error::Source(error) => (*error).into(),
            error => self.fail(error),
        }
    }

    fn fail(&self, message: impl std::fmt::Display) -> Failure {
        Failure::Failed(format!("{}: {message}", Escaped::path(&self.image)))
    }
}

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

pub fn inspect(args: &InspectArgs) -> Result {
    let (image, blame) = (args.place.open_as_it_stands()?, |error| args.place.blame(error));
    if let Some(svg) = &args.svg
        && svg.canonicalize().ok() == args.place.image.canonicalize().ok()
    {
        return Err(Failure::usage("--svg names the image itself; give another file"));
    }
    let (summary, map) = (image.summary().map_err(blame)?, image.space_map().map_err(blame)?);
    let overview =
        Overview { summary, map, label: image.label().into(), state: Some(image.state()) };
    overview.show(args.json, args.svg.as_deref())
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// Sets `key` to a name as a terminal would get it, and `key_hex` too if that took escapes.
fn set_name(object: &mut Value, key: &str, name: &[u8]) {
    let text = Escaped(name).to_string();
    let exact = text.as_bytes() == name;
    object[key] = text.into();
    if !exact {
        object[format!("{key}_hex")] = hex(name).into();
    }
}

fn difference_json(difference: &Difference) -> Value {
    let mut object =
        json!({ "cause": difference.cause.name(), "path": null, "detail": difference.detail });
    difference.path.iter().for_each(|path| set_name(&mut object, "path", path));
    object
}

fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}
