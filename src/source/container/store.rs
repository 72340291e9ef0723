//! The files that make up a container image, in a directory or an archive.

use super::digest::Digest;
use crate::block::file::Slice;
use crate::diag::error::input::MAX_HEADER_BYTES;
use crate::diag::warning::Warnings;
use crate::source::archive::{self, Assembly, Context, Ending, Input};
use crate::tree::path::Follow;
use crate::{ArchiveProblem, Error, Kind, Result, SyntaxProblem, Tree};
use serde::de::DeserializeOwned;
use std::fs::File;
use std::path::PathBuf;

/// Where the index, manifests, configurations and layers of images are read from.
pub(crate) enum Store {
    /// A directory of the host. Only fixed names, and those made from a [`Digest`], may be opened
    /// in it, because any other could lead outside.
    Directory(PathBuf),
    /// The members of an archive, and the warnings from reading it. Any name may be opened, because
    /// it is resolved inside the tree.
    Archive(Tree, Warnings),
}

impl Store {
    pub(crate) fn of_archive(input: Input, context: &Context<'_>) -> Result<Self> {
        let mut assembly = Assembly::default();
        assembly.add(archive::members(input, Ending::Marked, context)?, context)?;
        Ok(Self::Archive(assembly.tree, assembly.warnings))
    }

    /// The warnings about the archive that holds the files.
    pub(crate) fn into_warnings(self) -> Warnings {
        match self {
            Self::Directory(_) => Warnings::default(),
            Self::Archive(_, warnings) => warnings,
        }
    }

    pub(crate) fn open(&self, name: &str) -> Result<Slice> {
        let found = match self {
            Self::Directory(root) => match root.join(name) {
                path if path.is_file() => {
                    let file = File::open(&path).map_err(|cause| Error::read(&path, cause))?;
                    Some(Slice::of_file(file, path, 0)?)
                }
                _ => None,
            },
            Self::Archive(tree, _) => {
                match tree.locate(name.as_bytes(), Follow::All)?.node.map(|id| &tree.node(id).kind)
                {
                    Some(Kind::File(content)) => content.as_slice(),
                    _ => None,
                }
            }
        };
        found.ok_or(ArchiveProblem::Missing.into())
    }

    /// Reads and parses a JSON file, and checks it against `digest` if one is given.
    pub(crate) fn json<T: DeserializeOwned>(
        &self,
        name: &str,
        digest: Option<&Digest>,
    ) -> Result<T> {
        let read = || {
            let blob = self.open(name)?;
            if blob.len > MAX_HEADER_BYTES {
                return Err(ArchiveProblem::TooLong("it", MAX_HEADER_BYTES).into());
            }
            digest.iter().try_for_each(|digest| digest.check(&blob))?;
            let mut bytes = vec![0; crate::util::num::fit(blob.len)];
            blob.read_unchanged(0, &mut bytes)?;
            serde_json::from_slice(&bytes).map_err(|error| {
                let error = error.to_string();
                SyntaxProblem::Encoding.says(format!(
                    "{}; pull or save the image again",
                    crate::util::text::Escaped(error.as_bytes())
                ))
            })
        };
        read().map_err(|error: Error| error.inside(name))
    }
}
