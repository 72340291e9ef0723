//! What a tree knows of the container image that it was read from.

use crate::util::{Json, object};

/// The identity and the configuration of a container image.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ContainerImage {
    /// The digest of its manifest, as `sha256:HEX`. A docker archive has no manifest, and gives the
    /// [`id`](Self::id) here too.
    pub digest: String,
    /// The digest of its configuration, which Docker calls the image ID.
    pub id: String,
    /// That configuration, which is JSON. Its `config` has the entry point and the environment.
    pub configuration: String,
}

impl ContainerImage {
    pub(crate) fn document(&self) -> Json {
        serde_json::from_str::<Json>(&self.configuration).unwrap_or_default().or_empty_object()
    }

    /// What it takes to run the image. It is the same whatever form the image was stored in.
    pub(crate) fn runtime_json(&self) -> Json {
        let document = self.document();
        let field = |key| document.get(key).clone();
        object! {
            "os": field("os"),
            "architecture": field("architecture"),
            "variant": field("variant"),
            "config": field("config").or_empty_object(),
        }
    }
}
