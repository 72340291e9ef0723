//! What passes between a test and the `probe` beside the mounted image.

use std::io::{Read, Write};
use std::path::PathBuf;

use anyhow::{Result, ensure};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::Listing;

/// A [`Job`](crate::Job) whose files have become block devices. `probe serve` reads it from a file,
/// and writes the [`Outcome`] over it.
#[derive(Serialize, Deserialize)]
pub struct Request {
    /// An empty directory to mount on.
    pub mount_point: PathBuf,
    /// The filesystem.
    pub device: PathBuf,
    /// Its type, as `mount -t` takes it.
    pub fs_type: String,
    /// Its external journal.
    pub journal: Option<PathBuf>,
    /// Options to add to those that every mount has.
    pub mount_options: String,
    /// What to run while it is mounted.
    pub script: String,
}

/// How a request went.
#[derive(Default, Serialize, Deserialize)]
pub struct Outcome {
    /// What the script printed, even if it then failed.
    pub stdout: Vec<u8>,
    /// What went wrong, with the kernel's log.
    pub failure: Option<String>,
}

/// The output of `probe list`.
#[derive(Serialize, Deserialize)]
pub struct Report {
    /// What the kernel shows.
    pub listing: Listing,
    /// Broken rules that a listing does not show, such as a wrong link count.
    pub faults: Vec<String>,
}

/// Writes a message after its length.
pub fn send(channel: &mut impl Write, message: &impl Serialize) -> Result<()> {
    let bytes = postcard::to_stdvec(message)?;
    channel.write_all(&(bytes.len() as u64).to_le_bytes())?;
    channel.write_all(&bytes)?;
    Ok(channel.flush()?)
}

/// Reads what [`send`] wrote. The zeros of an unwritten disk are an error, like the end of a file.
pub fn receive<T: DeserializeOwned>(channel: &mut impl Read) -> Result<T> {
    let mut len = [0; 8];
    channel.read_exact(&mut len)?;
    let len = u64::from_le_bytes(len);
    ensure!(len != 0, "no message");
    let mut bytes = Vec::new();
    channel.take(len).read_to_end(&mut bytes)?;
    Ok(postcard::from_bytes(&bytes)?)
}
