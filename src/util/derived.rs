//! Identifiers that are derived where other programs draw them at random.

use sha2::{Digest, Sha256};
use uuid::Uuid;

/// The first half of the SHA-256 of these parts, marked as a UUID of version 8.
pub(crate) fn uuid(parts: &[&[u8]]) -> Uuid {
    let digest = Sha256::digest(parts.concat());
    uuid::Builder::from_custom_bytes(super::bytes::padded(&digest[..16])).into_uuid()
}

/// The GUID of a disk that has partitions with these GUIDs. An earlier output is known by it.
pub(crate) fn disk_guid(partitions: impl IntoIterator<Item = Uuid>) -> Uuid {
    uuid(&[b"ext4img disk", &Vec::from_iter(partitions.into_iter().flat_map(Uuid::into_bytes))])
}
