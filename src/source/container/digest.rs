//! The digests by which the parts of a container image are named and checked.

use crate::block::file::Slice;
use crate::util::text::unhex;
use crate::{ArchiveProblem, Result};
use serde::Deserialize;
use sha2::{Digest as _, Sha256, Sha512};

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

impl Hasher {
    pub(crate) fn update(&mut self, bytes: &[u8]) {
        match self {
            Self::Sha256(hasher) => hasher.update(bytes),
            Self::Sha512(hasher) => hasher.update(bytes),
        }
    }
}

impl Digest {
    /// Where an OCI layout keeps the blob.
    pub(crate) fn blob_name(&self) -> String {
        format!("blobs/{}", self.0.replace(':', "/"))
    }

    pub(crate) fn hasher(&self) -> Hasher {
        if self.0.starts_with("sha256") {
            Hasher::Sha256(Sha256::new())
        } else {
            Hasher::Sha512(Sha512::new())
        }
    }

    /// Fails unless it is the digest of what `hasher` has seen.
    pub(crate) fn confirm(&self, hasher: Hasher) -> Result<()> {
        let (algorithm, bytes) = match hasher {
            Hasher::Sha256(hasher) => ("sha256:", hasher.finalize().to_vec()),
            Hasher::Sha512(hasher) => ("sha512:", hasher.finalize().to_vec()),
        };
        let found = algorithm.to_owned() + &crate::util::text::hex(&bytes);
        if found == self.0 {
            Ok(())
        } else {
            Err(ArchiveProblem::Digest { expected: self.0.clone(), found }.into())
        }
    }

    /// Fails unless it is the digest of `blob`.
    pub(crate) fn check(&self, blob: &Slice) -> Result<()> {
        self.check_paced(blob, || {})
    }

    /// As [`Digest::check`], but calls `wait` before each half MiB.
    pub(crate) fn check_paced(&self, blob: &Slice, wait: impl Fn()) -> Result<()> {
        const PIECE: usize = 512 << 10;
        let (mut hasher, mut buffer) = (self.hasher(), Vec::new());
        for offset in (0..blob.len).step_by(PIECE) {
            wait();
            buffer.resize(crate::util::num::fit((blob.len - offset).min(PIECE as u64)), 0);
            blob.read_unchanged(offset, &mut buffer)?;
            hasher.update(&buffer);
        }
        self.confirm(hasher)
    }
}
