//! The arguments that describe a tree.

use super::addition::Addition;
use super::failure::{Failure, Result};
use super::hints;
use super::progress::Counters;
use crate::host::real_path;
use crate::{Pattern, Platform, Source, SourceOptions, Tree};
use clap::Args;
use clap::builder::{OsStringValueParser, TypedValueParser};
use std::path::PathBuf;

/// The sources and the rules that make a tree.
#[derive(Args)]
pub(crate) struct ContentArgs {
    /// A directory, a tar or cpio archive, an ext image, - for standard input, disk:FILE:PARTITION,
    /// oci:DIR[:TAG], oci-archive:FILE or docker-archive:FILE. Later ones overlay earlier ones
    #[arg(value_name = "SOURCE")]
    pub sources: Vec<PathBuf>,
    /// Copy a file, or a directory's contents, to DEST [default: /] as root's `cp -r` would: what is
    /// there keeps its owner and mode, and what is new belongs to root
    #[arg(long, value_name = "PATH[:DEST]", help_heading = "Content")]
    #[arg(value_parser = OsStringValueParser::new().try_map(Addition::parse))]
    pub add: Vec<Addition>,
    /// Which image of a container image to take, such as linux/arm64
    #[arg(long, value_name = "OS/ARCH[/VARIANT]", help_heading = "Content")]
    pub platform: Option<Platform>,
    /// Make this user and group, by number, the owner of everything from the sources
    #[arg(long, value_name = "UID:GID", value_parser = parse_owner, help_heading = "Content")]
    pub owner: Option<(u32, u32)>,
    /// Leave out matching paths; without a slash, matching names at any depth
    #[arg(long, value_name = "GLOB", value_parser = Pattern::path, help_heading = "Content")]
    pub exclude: Vec<Pattern>,
    /// Leave out extended attributes with matching names
    #[arg(long, value_name = "GLOB", value_parser = Pattern::name, help_heading = "Content")]
    pub drop_xattr: Vec<Pattern>,
    /// Add devices, and set owners and modes, by this table in the format of makedevs and genext2fs
    #[arg(long, value_name = "FILE", help_heading = "Content")]
    pub device_table: Vec<PathBuf>,
    /// Give SELinux labels by this file_contexts, and the .local, .subs and so on beside it
    #[arg(long, value_name = "FILE", help_heading = "Content")]
    pub file_contexts: Vec<PathBuf>,
    /// Add, change and remove entries by the rules in this TOML file
    #[arg(long, value_name = "FILE", help_heading = "Content")]
    pub manifest: Vec<PathBuf>,
    /// Treat every warning as an error, before anything is written
    #[arg(long, help_heading = "Content")]
    pub strict: bool,
}

fn parse_owner(text: &str) -> std::result::Result<(u32, u32), &'static str> {
    let id = |text: &str| if text == "root" { Some(0) } else { text.parse().ok() };
    let ids = text.split_once(':').and_then(|(uid, gid)| id(uid).zip(id(gid)));
    ids.ok_or("give two numbers, such as 0:0")
}

impl ContentArgs {
    pub(crate) fn parse_sources(&self) -> Result<Vec<Source>> {
        let sources: Vec<_> = self.sources.iter().map(Source::parse).collect();
        if self.platform.is_some() && !sources.iter().any(Source::is_container) {
            return Err(Failure::usage(
                "--platform chooses from a container image, and no source is one",
            ));
        }
        sources.iter().try_for_each(hints::for_source)?;
        Ok(sources)
    }

    /// Reads the sources, and copies in what `--add` names.
    pub(crate) fn read(&self, sources: &[Source], options: &SourceOptions) -> Result<Tree> {
        let mut tree = Tree::from_sources(sources, options)?;
        self.copy_in(&mut tree, options)?;
        Ok(tree)
    }

    /// Copies in what `--add` names.
    pub(crate) fn copy_in(&self, tree: &mut Tree, options: &SourceOptions) -> Result {
        for Addition { path, destination } in &self.add {
            tree.copy_from_host(path, destination, options)?;
        }
        Ok(())
    }

    /// Whether any of these outputs lies in a source, or in what `--add` names.
    pub(crate) fn holds(&self, outputs: &[PathBuf]) -> bool {
        let roots: Vec<_> = self.roots().filter_map(|path| real_path(path).ok()).collect();
        let mut outputs =
            outputs.iter().filter_map(|path| crate::output::resolve_output(path).ok());
        outputs.any(|output| roots.iter().any(|root| output.starts_with(root)))
    }

    /// The paths of the host that the sources and `--add` name.
    pub(crate) fn roots(&self) -> impl Iterator<Item = &PathBuf> {
        self.sources.iter().chain(self.add.iter().map(|addition| &addition.path))
    }

    pub(crate) fn source_options(&self, counters: &Counters) -> SourceOptions {
        SourceOptions {
            exclude: self.exclude.clone(),
            drop_xattrs: self.drop_xattr.clone(),
            owner: self.owner,
            found: Some(counters.found.clone()),
            platform: self.platform.clone(),
            ..SourceOptions::default()
        }
    }
}
