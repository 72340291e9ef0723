//! The system and processor that a container image is for.

use crate::util::{Escaped, Json, object};
use crate::{ArchiveProblem, Error, Result, SyntaxProblem};
use serde::Deserialize;
use std::fmt;
use std::str::FromStr;

/// A platform of container images, parsed from text such as `linux/amd64` or `linux/arm/v7`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Deserialize)]
#[serde(default)]
pub struct Platform {
    os: String,
    architecture: String,
    variant: Option<String>,
}

impl Platform {
    /// The keys that give it in a configuration or a descriptor.
    pub(crate) fn json(&self) -> Json {
        let mut json = object! { "architecture": &*self.architecture, "os": &*self.os };
        self.variant.iter().for_each(|variant| json.set("variant", &**variant));
        json
    }

    /// Whether this is `unknown/unknown`, which marks an artifact such as an attestation.
    pub(super) fn is_unknown(&self) -> bool {
        self.os == "unknown"
    }

    /// Whether the platform was written as `{}`, which says nothing.
    pub(super) fn is_blank(&self) -> bool {
        self.os.is_empty() && self.architecture.is_empty()
    }

    pub(super) fn is_same(&self, other: &Self) -> bool {
        self.has_processor_of(other) && self.variant() == other.variant()
    }

    fn has_processor_of(&self, other: &Self) -> bool {
        (&self.os, &self.architecture) == (&other.os, &other.architecture)
    }

    /// The variant, unless it is the default one for the architecture.
    fn variant(&self) -> Option<&str> {
        let usual = match self.architecture.as_str() {
            "arm64" => "v8",
            "amd64" => "v1",
            _ => "",
        };
        self.variant.as_deref().filter(|&variant| variant != usual && !variant.is_empty())
    }

    /// The version of 32-bit ARM. Each version runs the programs of the earlier ones.
    fn arm_version(&self) -> Option<u8> {
        self.variant().filter(|_| self.architecture == "arm")?.strip_prefix('v')?.parse().ok()
    }

    /// How well an image for `offered` suits this platform, if it does. The order is skopeo's.
    fn suitability(&self, offered: &Self) -> Option<Suitability> {
        let any_will_do = self.variant.is_none();
        match (self.arm_version(), offered.arm_version()) {
            _ if !self.has_processor_of(offered) => None,
            _ if self.variant() == offered.variant() => Some(Suitability::Exact),
            (Some(wanted), Some(version)) => {
                (version < wanted).then_some(Suitability::Arm(version))
            }
            (None, Some(version)) => any_will_do.then_some(Suitability::Arm(version)),
            _ => (any_will_do || offered.variant().is_none()).then_some(Suitability::Unspecified),
        }
    }

    /// Those of `images` that suit `wanted` best, in their order. If no platform is wanted, there
    /// must be only one image. The result is never empty.
    pub(super) fn choose<T>(wanted: Option<&Self>, images: Vec<(Self, T)>) -> Result<Vec<T>> {
        let available = images.iter().map(|(platform, _)| platform.to_string()).collect();
        let suitability = |offered: &Self| {
            wanted.map_or(Some(Suitability::Exact), |wanted| wanted.suitability(offered))
        };
        let best = images.iter().filter_map(|(offered, _)| suitability(offered)).max();
        let request = match (wanted, best) {
            (None, None) => return Err(ArchiveProblem::Missing.into()),
            (Some(wanted), None) => format!("no image is for {wanted}"),
            (None, _) if images.len() > 1 => {
                return Err(ArchiveProblem::no_platform_chosen(available).into());
            }
            _ => {
                let chosen = images.into_iter().filter(|(offered, _)| suitability(offered) == best);
                return Ok(chosen.map(|(_, image)| image).collect());
            }
        };
        Err(ArchiveProblem::Choice { request, available }.into())
    }
}

/// How well an image suits a platform, from worst to best.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Suitability {
    /// Either the image or the wanted platform names no variant.
    Unspecified,
    /// The image is for this version of ARM, which the wanted platform can run.
    Arm(u8),
    Exact,
}

impl FromStr for Platform {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let parts: Vec<_> = text.split('/').collect();
        if !(2..=3).contains(&parts.len()) || parts.contains(&"") {
            return Err(SyntaxProblem::Malformed(text.into())
                .says("give a platform such as linux/amd64 or linux/arm/v7"));
        }
        Ok(Self {
            os: parts[0].into(),
            architecture: parts[1].into(),
            variant: parts.get(2).map(|&v| v.into()),
        })
    }
}

impl fmt::Display for Platform {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", Escaped(self.os.as_bytes()), Escaped(self.architecture.as_bytes()))?;
        self.variant.iter().try_for_each(|variant| write!(f, "/{}", Escaped(variant.as_bytes())))
    }
}
