//! The files that make up a container image, in a directory or an archive, and the digests by which
//! they are named and checked.

use crate::block::file::Slice;
use crate::diag::error::input::MAX_HEADER_BYTES;
use crate::diag::warning::Warnings;
use crate::host::sha256::{self, Sha256};
use crate::source::archive::{self, Assembly, Context, Ending, Input};
use crate::tree::path::Follow;
use crate::util::unhex;
use crate::{ArchiveProblem, Error, Kind, Result, SyntaxProblem, Tree};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use sha2::{Digest as _, Sha512};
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
    pub(crate) fn take_warnings(&mut self) -> Warnings {
        match self {
            Self::Directory(_) => Warnings::default(),
            Self::Archive(_, warnings) => std::mem::take(warnings),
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
        self.json_and_bytes(name, digest).map(|(parsed, _)| parsed)
    }

    /// As [`Store::json`], with the file as it is stored.
    pub(crate) fn json_and_bytes<T: DeserializeOwned>(
        &self,
        name: &str,
        digest: Option<&Digest>,
    ) -> Result<(T, Vec<u8>)> {
        let read = || {
            let blob = self.open(name)?;
            if blob.len > MAX_HEADER_BYTES {
                return Err(ArchiveProblem::TooLong("it", MAX_HEADER_BYTES).into());
            }
            digest.iter().try_for_each(|digest| digest.check(&blob))?;
            let mut bytes = vec![0; crate::util::num::fit(blob.len)];
            blob.read_unchanged(0, &mut bytes)?;
            let parsed = serde_json::from_slice(&bytes).map_err(|error| {
                let error = error.to_string();
                SyntaxProblem::Encoding.says(format!(
                    "{}; pull or save the image again",
                    crate::util::text::Escaped(error.as_bytes())
                ))
            });
            Ok((parsed?, bytes))
        };
        read().map_err(|error: Error| error.inside(name))
    }
}

/// `sha256:` or `sha512:`, and the right number of hexadecimal digits. Nothing else is accepted, so
/// a digest is safe to use in a path.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct Digest(String);

impl TryFrom<String> for Digest {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        match text.split_once(':').and_then(|(algorithm, hex)| Some((algorithm, unhex(hex)?.len())))
        {
            Some(("sha256", 32) | ("sha512", 64)) => Ok(Self(text.to_ascii_lowercase())),
            _ => Err("a digest is neither sha256 nor sha512"),
        }
    }
}

/// The digest in a descriptor, which may be of an algorithm that is not known.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub(crate) enum AnyDigest {
    Known(Digest),
    /// The name of the algorithm.
    Other(String),
}

impl TryFrom<String> for AnyDigest {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        match text.split_once(':') {
            None | Some(("" | "sha256" | "sha512", _)) => text.try_into().map(Self::Known),
            Some((algorithm, _)) => Ok(Self::Other(algorithm.into())),
        }
    }
}

/// A running hash, in the algorithm of some [`Digest`].
#[derive(Clone)]
pub(crate) enum Hasher {
    Sha256(Sha256),
    Sha512(Sha512),
}

impl Default for Hasher {
    fn default() -> Self {
        Self::Sha256(Sha256::default())
    }
}

impl Hasher {
    pub(crate) fn finish(self) -> Digest {
        let (algorithm, bytes) = match self {
            Self::Sha256(hasher) => ("sha256:", hasher.finish().to_vec()),
            Self::Sha512(hasher) => ("sha512:", hasher.finalize().to_vec()),
        };
        Digest(algorithm.to_owned() + &crate::util::text::hex(&bytes))
    }

    pub(crate) fn update(&mut self, bytes: &[u8]) {
        match self {
            Self::Sha256(hasher) => hasher.update(bytes),
            Self::Sha512(hasher) => hasher.update(bytes),
        }
    }

    /// Updates two hashes, which takes hardly longer than updating one.
    pub(super) fn update_both(both: [(&mut Self, &[u8]); 2]) {
        match both {
            [(Self::Sha256(first), one), (Self::Sha256(second), other)] => {
                sha256::update_all([(first, one), (second, other)]);
            }
            both => both.into_iter().for_each(|(hasher, bytes)| hasher.update(bytes)),
        }
    }

    /// The same, once it has seen all of `blob` too.
    pub(super) fn after(mut self, blob: &Slice) -> Result<Self> {
        blob.each_piece(|bytes| {
            self.update(bytes);
            Ok(())
        })?;
        Ok(self)
    }
}

impl Digest {
    /// The SHA-256 of some bytes.
    pub(crate) fn of(bytes: &[u8]) -> Self {
        let mut hasher = Hasher::default();
        hasher.update(bytes);
        hasher.finish()
    }

    pub(crate) fn of_blob(blob: &Slice) -> Result<Self> {
        Hasher::default().after(blob).map(Hasher::finish)
    }

    pub(crate) fn as_str(&self) -> &str {
        &self.0
    }

    /// Where an OCI layout keeps the blob.
    pub(crate) fn blob_name(&self) -> String {
        format!("blobs/{}", self.0.replace(':', "/"))
    }

    pub(crate) fn hasher(&self) -> Hasher {
        if self.0.starts_with("sha256") {
            Hasher::Sha256(Sha256::default())
        } else {
            Hasher::Sha512(Sha512::new())
        }
    }

    /// Fails unless it is the digest of what `hasher` has seen.
    pub(crate) fn confirm(&self, hasher: Hasher) -> Result<()> {
        let Self(found) = hasher.finish();
        if found == self.0 {
            Ok(())
        } else {
            Err(ArchiveProblem::Digest { expected: self.0.clone(), found }.into())
        }
    }

    /// Fails unless it is the digest of `blob`.
    pub(crate) fn check(&self, blob: &Slice) -> Result<()> {
        self.confirm(self.hasher().after(blob)?)
    }
}
