//! The system and processor that a container image is for.

use crate::source::ArchiveProblem;
use crate::{Error, Result};
use serde::Deserialize;
use std::fmt;
use std::str::FromStr;

/// A platform of container images, parsed from text such as `linux/amd64` or `linux/arm/v7`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(default)]
pub struct Platform {
    os: String,
    architecture: String,
    variant: Option<String>,
}

impl Platform {
    /// Marks what is stored beside images and is none itself, such as an attestation.
    pub(super) fn is_unknown(&self) -> bool {
        self.os == "unknown"
    }

    /// The variant, unless it is the one that goes without saying.
    fn variant(&self) -> Option<&str> {
        let usual = match self.architecture.as_str() {
            "arm64" => "v8",
            "amd64" => "v1",
            _ => "",
        };
        self.variant.as_deref().filter(|&variant| variant != usual && !variant.is_empty())
    }

    /// The one of `images` that is for `wanted`, or else the only one.
    pub(super) fn choose<T>(wanted: Option<&Self>, mut images: Vec<(Self, T)>) -> Result<T> {
        let available = images.iter().map(|(platform, _)| platform.to_string()).collect();
        if let Some(wanted) = wanted {
            images.retain(|(other, _)| {
                (&other.os, &other.architecture) == (&wanted.os, &wanted.architecture)
            });
            // Any variant will do where none is asked for and each image has one.
            if wanted.variant.is_some() || images.iter().any(|(other, _)| other.variant().is_none())
            {
                images.retain(|(other, _)| other.variant() == wanted.variant());
            }
        }
        let request = match (images.pop(), wanted) {
            (Some((_, image)), _) if images.is_empty() => return Ok(image),
            (None, Some(wanted)) => format!("no image is for {wanted}"),
            (None, None) => return Err(ArchiveProblem::Missing.into()),
            (Some(_), _) => "choose one image with --platform".into(),
        };
        Err(ArchiveProblem::Choice { request, available }.into())
    }
}

impl FromStr for Platform {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let parts: Vec<_> = text.split('/').collect();
        if !(2..=3).contains(&parts.len()) || parts.contains(&"") {
            return Err(Error::syntax("give a platform such as linux/amd64 or linux/arm/v7"));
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
        write!(f, "{}/{}", self.os, self.architecture)?;
        self.variant.iter().try_for_each(|variant| write!(f, "/{variant}"))
    }
}
