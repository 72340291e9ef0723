//! The `fixture` command.

use super::failure::{Failure, Result};
use super::report;
use crate::Fixture;
use crate::text::Escaped;
use clap::{ArgGroup, Args};
use serde_json::{Value, json};
use std::path::{Path, PathBuf};

const EXAMPLES: &str = "\
Examples:
  ext4img fixture --list
  ext4img fixture htree-2-levels -o t.img --expect t.json
  ext4img fixture random --seed 7 -o t.img
  ext4img fixture my-recipe.toml -o t.img
  ext4img fixture --all -o fixtures/";

#[derive(Args)]
#[command(after_help = EXAMPLES, group = ArgGroup::new("what").required(true))]
pub struct FixtureArgs {
    /// A fixture of the catalogue, or a recipe in a file
    #[arg(value_name = "NAME|FILE", group = "what", requires = "output")]
    fixture: Option<PathBuf>,
    /// The image to write; with --all, the folder
    #[arg(short, long, value_name = "IMAGE", conflicts_with = "list")]
    output: Option<PathBuf>,
    /// Vary generated content, shuffles and random trees [default: 0]
    #[arg(long, value_name = "N", conflicts_with = "list")]
    seed: Option<u64>,
    /// Also write the right answers, as JSON
    #[arg(long, value_name = "FILE", conflicts_with_all = ["list", "all"])]
    expect: Option<PathBuf>,
    /// Write NAME.img and NAME.json for the whole catalogue
    #[arg(long, group = "what", requires = "output")]
    all: bool,
    /// List the catalogue
    #[arg(long, group = "what")]
    list: bool,
    /// List it as JSON
    #[arg(long, conflicts_with_all = ["fixture", "all"])]
    json: bool,
}

pub fn run(args: &FixtureArgs) -> Result {
    let write = |fixture: Fixture, image: &Path, expect: Option<&Path>| -> Result {
        let built = fixture.with_seed(args.seed.unwrap_or(0)).build()?;
        built.write_file(image)?;
        Ok(expect.into_iter().try_for_each(|path| built.write_expected(path))?)
    };
    match (&args.fixture, &args.output) {
        (Some(_), Some(image)) if args.expect.as_ref() == Some(image) => {
            Err(Failure::usage("--expect needs another file than -o"))
        }
        (Some(name), Some(image)) => write(find(name)?, image, args.expect.as_deref()),
        (None, Some(folder)) => {
            std::fs::create_dir_all(folder).map_err(|cause| {
                Failure::Failed(format!("{}: cannot make it: {cause}", Escaped::path(folder)))
            })?;
            Fixture::catalogue().try_for_each(|fixture| {
                let image = folder.join(fixture.name()).with_extension("img");
                write(fixture, &image, Some(&image.with_extension("json")))
            })
        }
        (_, None) if args.json => {
            let row = |f: Fixture| json!({ "name": f.name(), "description": f.description(), "state": f.state().name() });
            report::print(format_args!("{:#}", Fixture::catalogue().map(row).collect::<Value>()))
        }
        (_, None) => Fixture::catalogue().try_for_each(|f| {
            report::print(format_args!(
                "{:34} {:15} {}",
                f.name(),
                f.state().name(),
                f.description()
            ))
        }),
    }
}

/// A name of the catalogue outranks a file.
fn find(name: &Path) -> crate::Result<Fixture> {
    let text = name.to_string_lossy();
    Fixture::named(&text).or_else(|unknown| {
        if name.exists() || text.contains(['/', '.']) { Fixture::read(name) } else { Err(unknown) }
    })
}
