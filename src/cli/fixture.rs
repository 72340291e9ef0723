//! The `fixture` command.

use super::failure::{Failure, Result};
use super::output::{self, TextOutput, is_stdout};
use super::report;
use super::warnings::warn;
use crate::target::{Payload, resolve_output};
use crate::util::{Escaped, HumanSize, Json, object};
use crate::{BlockDevice, Destination, Error, Feature, Fixture, FixtureImage, Mistake, Target};
use clap::{ArgGroup, Args};
use rayon::prelude::*;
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
pub(crate) struct FixtureArgs {
    /// A fixture of the catalogue, or a recipe in a file
    ///
    /// A recipe is a manifest with more keys. A shape that its content and features cannot give is
    /// an error. It may generate 1 GiB, and the fixture may hold 2 GiB besides its holes. It is
    /// built in memory, at about twice its data and 6 KiB for each entry, and is refused if the
    /// system does not give that much.
    ///
    /// `junk = true` fills the bytes that a reader must ignore with 0xA5. A list chooses among
    /// unwritten (the blocks of unwritten extents), tails (the rest of a file's last block),
    /// extent-slots (the unused slots of extent nodes), names (what follows the name in a directory
    /// entry) and unused (the boot sector, free blocks, and bitmaps and inode tables that are
    /// marked as not initialised).
    ///
    /// The image is laid out anew for each transaction, so entries that sort after a new or removed
    /// one may change their inodes and blocks. Only the last may have `committed = false`. `revoke`
    /// lists paths: an earlier transaction logs junk for their blocks, and this one revokes those.
    /// A recipe with transactions can have no deleted or orphan entries.
    ///
    /// Unless it gives an offset and bytes, each kind of damage does this. superblock has a wrong
    /// count of inodes. descriptor, which takes a group, has its inode table past the end. The
    /// other kinds take a path. block-bitmap and inode-bitmap mark its first block or its inode as
    /// free. inode has no valid file type. extent-node and htree-node point past the end.
    /// directory-block has a first rec_len of 3. xattr-block has a value longer than the block.
    /// directory-loop leads back to its parent. extent-loop makes an index block its own first
    /// child. shared-block starts with the block of the file that `with` names. link-count has one
    /// link too many.
    #[arg(value_name = "NAME|FILE", group = "what", requires = "output")]
    fixture: Option<PathBuf>,
    /// The image to write, or - for standard output; with --all, the directory
    #[arg(short, long, value_name = "IMAGE", conflicts_with = "list")]
    #[arg(value_parser = crate::cli::filesystem::output_path())]
    output: Option<PathBuf>,
    /// Vary generated content, shuffles and random trees [default: 0]
    #[arg(long, value_name = "N", conflicts_with = "list")]
    seed: Option<u64>,
    /// Also write the right answers, as JSON; - is standard output
    #[arg(long, value_name = "FILE", conflicts_with_all = ["list", "all"])]
    #[arg(value_parser = crate::cli::filesystem::output_path())]
    expect: Option<PathBuf>,
    /// Write NAME.img and NAME.json for the whole catalogue
    ///
    /// Some images are sparse files of up to 9 TiB. One that the directory cannot hold is left out,
    /// with a warning.
    #[arg(long, group = "what", requires = "output")]
    all: bool,
    /// List the catalogue, with what each fixture needs and which mistakes it catches
    #[arg(long, group = "what")]
    list: bool,
    /// Only the fixtures of this edition of the catalogue and earlier ones [default: all]
    #[arg(long, value_name = "N", value_parser = parse_edition, conflicts_with = "fixture")]
    edition: Option<u32>,
    /// List it as JSON
    #[arg(long, conflicts_with_all = ["fixture", "all"])]
    json: bool,
}

pub(super) fn parse_edition(text: &str) -> std::result::Result<u32, String> {
    let edition = text.parse().ok().filter(|it| (1..=Fixture::latest_edition()).contains(it));
    edition.ok_or(format!("give a number from 1 to {}", Fixture::latest_edition()))
}

/// The fixtures of the editions up to this one, or of all.
fn catalogue(edition: Option<u32>) -> impl Iterator<Item = Fixture> {
    Fixture::catalogue().filter(move |it| edition.is_none_or(|last| it.edition() <= last))
}

/// Why the host cannot hold a large fixture, if that is what an error from writing it says.
pub(super) fn too_large(fixture: &Fixture, built: &FixtureImage, error: &Error) -> Option<String> {
    use std::io::ErrorKind::{FileTooLarge, InvalidInput, QuotaExceeded, StorageFull};
    let Error::Write { cause, .. } = error else { return None };
    let is_refused =
        matches!(cause.kind(), FileTooLarge | InvalidInput | QuotaExceeded | StorageFull);
    (fixture.is_large() && is_refused).then(|| {
        format!("this host cannot hold a sparse file of {}: {cause}", HumanSize(built.size()))
    })
}

pub(crate) fn run(args: &FixtureArgs) -> Result {
    let seed = args.seed.unwrap_or(0);
    match (&args.fixture, &args.output) {
        (Some(name), Some(image)) => {
            write(find(name)?.with_seed(seed), image, args.expect.as_deref(), false)
        }
        (None, Some(directory)) => write_all(directory, args.edition, seed),
        (_, None) => list(args.edition, args.json),
    }
}

fn write(fixture: Fixture, image: &Path, expect: Option<&Path>, may_skip: bool) -> Result {
    output::share_stdout(&[
        ("-o -", is_stdout(image)),
        ("--expect -", expect.is_some_and(is_stdout)),
    ])?;
    // A path that cannot be resolved is reported when it is written.
    if let (Ok(image), Some(Ok(expect))) = (resolve_output(image), expect.map(resolve_output))
        && image == expect
    {
        return Err(Failure::usage("--expect needs another file than -o"));
    }
    let inputs = Vec::from_iter(fixture.inputs());
    let expect = expect.map(|path| TextOutput::open("--expect", path, &inputs)).transpose()?;
    let mut stdout = is_stdout(image).then(output::standard_output).transpose()?;
    let target = match &mut stdout {
        Some(stdout) => Target::unguarded(Destination::Stream(stdout)),
        None => Target::without_force(Destination::File(image)),
    };
    let (image, built) = (target.open(0, &inputs, Payload::Image)?, fixture.build()?);
    if let Err(error) = image.put(&built.blocks) {
        let reason = too_large(&fixture, &built, &error).filter(|_| may_skip).ok_or(error)?;
        warn(format_args!("{} is left out: {reason}", fixture.name()));
        return Ok(());
    }
    expect.map_or(Ok(()), |output| output.write(built.expected()?))
}

fn write_all(directory: &Path, edition: Option<u32>, seed: u64) -> Result {
    output::refuse_stdout(directory)?;
    std::fs::create_dir_all(directory).map_err(|cause| {
        Failure::Failed(format!("{}: cannot make it: {cause}", Escaped::path(directory)))
    })?;
    Vec::from_iter(catalogue(edition)).into_par_iter().with_max_len(1).try_for_each(|fixture| {
        let image = directory.join(fixture.name()).with_extension("img");
        write(fixture.with_seed(seed), &image, Some(&image.with_extension("json")), true)
    })
}

fn list(edition: Option<u32>, as_json: bool) -> Result {
    let mut rows = Vec::new();
    for fixture in catalogue(edition) {
        let (name, description, state) =
            (fixture.name(), fixture.description(), fixture.state().name());
        if as_json {
            let mistake = |it: &Mistake| {
                object! { "name": it.name.as_str(), "description": it.description.as_str() }
            };
            rows.push(object! {
                "name": name,
                "description": description,
                "state": state,
                "catches": Json::from_iter(fixture.catches().map(mistake)),
                "needs": fixture.needs(),
                "edition": fixture.edition(),
                "features": Json::from_iter(fixture.features().iter().map(Feature::name)),
            });
        } else {
            // Scripts rely on there being one line for each fixture.
            let catches = Vec::from_iter(fixture.catches().map(|it| it.name.clone()));
            let lists = [("Needs", fixture.needs()), ("Catches", catches)].into_iter();
            let lists = lists.filter(|(_, words)| !words.is_empty());
            let more: String =
                lists.map(|(verb, it)| format!(". {verb} {}", it.join(", "))).collect();
            report::print(format_args!("{name:34} {state:15} {description}{more}"))?;
        }
    }
    if as_json { report::print(format_args!("{:#}", Json::from(rows))) } else { Ok(()) }
}

/// A fixture of the catalogue takes precedence over a file of the same name.
fn find(name: &Path) -> Result<Fixture> {
    let text = name.to_string_lossy();
    match Fixture::named(&text) {
        Err(_) if name.exists() || text.contains(['/', '.']) => Ok(Fixture::read(name)?),
        named => Ok(named?),
    }
}
