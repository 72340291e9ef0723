//! The `verify` command.

use super::diff::difference_json;
use super::{ImageLocation, ReplayArg, prefix};
use crate::cli::content::ContentArgs;
use crate::cli::environment::{self, start_threads};
use crate::cli::failure::{Failure, Result};
use crate::cli::filesystem::{Hex, parse_root_hash, parse_threads};
use crate::cli::report::{self, count};
use crate::cli::warnings::Notices;
use crate::ext::read::expand::Tail;
use crate::ext::read::{Cause, Damage, Difference, Error};
use crate::util::{Escaped, Json, object};
use crate::volume::{Findings, Opened, Remark, RootHash};
use crate::{Job, Tree};
use clap::Args;
use std::num::NonZeroU16;
use std::path::PathBuf;

const TIMES_HINT: &str =
    "Only times differ. If the build had SOURCE_DATE_EPOCH, set the same here.";

#[derive(Args)]
pub(crate) struct VerifyArgs {
    #[command(flatten)]
    location: ImageLocation,
    #[command(flatten)]
    replay: ReplayArg,
    /// Check every block against the dm-verity hash tree, and the tree against this hash
    ///
    /// Of a whole disk, every tree is checked anyway, and one of them must have this hash.
    ///
    /// It names the file that owns a bad block. It also checks veritysetup's trees of SHA-1 or
    /// SHA-2, with any block sizes, if they have a superblock.
    #[arg(long, value_name = "HEX", value_parser = parse_root_hash)]
    root_hash: Option<Hex>,
    /// The file that holds that tree [default: it follows the filesystem, or has a partition]
    #[arg(long, value_name = "FILE", requires = "root_hash")]
    dm_verity_file: Option<PathBuf>,
    /// Print the findings as JSON
    #[arg(long)]
    json: bool,
    /// Keep this many cores busy [default: all, up to 16]
    #[arg(long, value_name = "N", value_parser = parse_threads)]
    threads: Option<NonZeroU16>,
    #[command(flatten)]
    content: ContentArgs,
    /// Apply the entries of this profile file
    #[arg(long, value_name = "FILE", help_heading = "Content")]
    profile: Option<PathBuf>,
}

impl VerifyArgs {
    /// Whether there is a tree to compare with. Rules without a source make one, as for `build`.
    fn describes_a_tree(&self) -> bool {
        let content = &self.content;
        let files =
            [&content.sources, &content.device_table, &content.file_contexts, &content.manifest];
        files.iter().any(|list| !list.is_empty())
            || !content.add.is_empty()
            || !content.exclude.is_empty()
            || !content.drop_xattr.is_empty()
            || content.owner.is_some()
            || self.profile.is_some()
    }
}

pub(crate) fn verify(args: &VerifyArgs) -> Result {
    start_threads(args.threads)?;
    let (location, counters) = (&args.location, &environment::Counters::default());
    let Job { sources, source_options: mut how, rules, source_date_epoch: epoch, .. } =
        args.content.job(args.profile.as_deref(), counters)?;
    if rules.disk_manifest()?.is_some() {
        return Err(Failure::usage(
            "sources cannot be compared through a manifest that describes a whole disk; leave both \
             out to check the disk, or build it again and compare the two with `ext4img diff`",
        ));
    }
    let root_hash = (args.root_hash.as_ref())
        .map(|Hex(hash)| RootHash { hash, file: args.dm_verity_file.as_deref() });
    let mut found = Findings::default();
    let volume = match location.try_open(args.replay, Tail::KeptInDisk) {
        Ok(Opened::Volume(volume)) => {
            found = volume.verify(root_hash).map_err(|error| location.blame(error))?;
            Some(volume)
        }
        Ok(Opened::Disk(disk)) => {
            found = disk.verify(root_hash).map_err(|(at, error)| location.blame_in(at, error))?;
            let is_compared = found.damage.is_empty() && args.describes_a_tree();
            is_compared.then(|| location.volume_of(Opened::Disk(disk))).transpose()?
        }
        Err(Error::Damaged(damage)) => {
            found.add(None, [damage]);
            None
        }
        Err(error) => return Err(location.blame(error)),
    };
    let Some(image) = volume.filter(|_| found.damage.is_empty() && args.describes_a_tree()) else {
        return conclude(args, &found, None, &Notices::default());
    };
    let (differences, notices) = environment::watch(false, counters, || -> Result<_> {
        how.outputs = vec![location.image.clone()];
        how.backing.clone_from(&location.chain.backing);
        how.spool_folder = Some(std::env::temp_dir());
        let mut tree = Tree::from_sources(&sources, &how)?;
        rules.apply(&mut tree, &how)?;
        let notices: Notices = tree.warnings().collect();
        let notices = notices.unless_strict(args.content.strict)?;
        let compared = image.compare((&tree, crate::ext::read::Order::TreeFirst), epoch, &[]);
        Ok((compared.map_err(|error| location.blame(error))?, notices))
    })?;
    notices.print();
    conclude(args, &found, Some(&differences), &notices)
}

fn damage_json((partition, damage): &(Option<u32>, Damage)) -> Json {
    let Damage { structure, block, inode, problem } = damage;
    object! {
        "structure": structure.name(),
        "block": *block,
        "inode": *inode,
        "problem": problem.as_str(),
        "partition": *partition,
    }
}

fn note_json((partition, Remark { kind, message }): &(Option<u32>, Remark)) -> Json {
    object! { "kind": *kind, "message": message.as_str(), "partition": *partition }
}

/// `compared` is absent when no comparison was made.
fn conclude(
    args: &VerifyArgs,
    Findings { damage, remarks: notes }: &Findings,
    compared: Option<&[Difference]>,
    notices: &Notices,
) -> Result {
    let differences = compared.unwrap_or_default();
    let ok = damage.is_empty() && differences.is_empty();
    if !args.json {
        for (partition, note) in notes {
            report::print(format_args!("note: {}{}", prefix(*partition), note.message))?;
        }
    }
    if args.json {
        let report = object! {
            "ok": ok,
            "compared": compared.is_some(),
            "damage": damage.iter().map(damage_json).collect::<Vec<_>>(),
            "differences": differences.iter().map(|it| difference_json(None, it)).collect::<Vec<_>>(),
            "notes": notes.iter().map(note_json).collect::<Vec<_>>(),
            "warnings": notices.json(),
        };
        report::print(format_args!("{report:#}"))?;
    } else if ok {
        let more = if compared.is_some() { ", and holds exactly its sources" } else { "" };
        let sealed = if args.root_hash.is_some() { ", and matches the root hash" } else { "" };
        let image = Escaped::path(&args.location.image);
        report::print(format_args!("{image} is sound{sealed}{more}"))?;
    } else {
        for (partition, damage) in damage {
            report::print(format_args!("{}{damage}", prefix(*partition)))?;
        }
        for difference in differences {
            let detail = match difference.cause {
                Cause::Added => "only in the image",
                Cause::Removed => "missing from the image",
                _ => &difference.detail,
            };
            report::print(format_args!(
                "{}: {detail}",
                Escaped(difference.path.as_deref().unwrap_or_default())
            ))?;
        }
        if damage.is_empty() && differences.iter().all(|d| d.cause == Cause::Times) {
            report::print(TIMES_HINT)?;
        }
    }
    match (damage.len(), differences.len()) {
        (0, 0) => Ok(()),
        (0, n) => Err(args
            .location
            .fail(format_args!("{} from the sources (source -> image)", count(n, "difference")))),
        (n, _) => Err(args.location.fail(format_args!("it is damaged: {}", count(n, "finding")))),
    }
}
