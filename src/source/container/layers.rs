//! Checks an image's layers, reads them in parallel, and lays each over those below.

use super::{Digest, Image, Layer, Store, whiteouts};
use crate::ArchiveProblem;
use crate::error::archive::MAX_WINDOW;
use crate::num::fit;
use crate::source::archive::{self, Assembly, Context, Ending, Input, Members};
use crate::{Error, Result};
use rayon::prelude::*;
use std::sync::{Arc, Mutex, PoisonError};

/// The most layers in an image. Docker itself allows 127.
const MAX_LAYERS: usize = 4096;

/// Reads all the layers of `image` into one tree.
pub fn flatten(store: &Store, image: &Image, context: &Context<'_>) -> Result<Assembly> {
    let diff_ids = image.config.rootfs.diff_ids.as_deref().unwrap_or_default();
    if diff_ids.len() != image.layers.len() {
        return Err(ArchiveProblem::Damaged("the configuration's list of layers").into());
    } else if diff_ids.len() > MAX_LAYERS {
        return Err(ArchiveProblem::TooManyParts("layers", MAX_LAYERS).into());
    }
    // Layers that are read at once share the limit on decompression windows. One that needs more
    // than its share is read again afterwards, alone.
    let at_once = rayon::current_num_threads().min(diff_ids.len()).next_power_of_two();
    let share = MAX_WINDOW / fit::<u32, _>(at_once);
    let layers = image.layers.par_iter().zip(diff_ids).with_max_len(1);
    let attempts: Vec<_> =
        layers.map(|(layer, diff_id)| read(store, layer, diff_id, share, context)).collect();

    let mut assembly = Assembly::default();
    for ((layer, diff_id), attempt) in image.layers.iter().zip(diff_ids).zip(attempts) {
        let members = match attempt {
            Err(error) if share < MAX_WINDOW && lacks_window(&error) => {
                read(store, layer, diff_id, MAX_WINDOW, context)
            }
            other => other,
        };
        let added = members.and_then(|members| whiteouts::apply(&mut assembly, members, context));
        added.map_err(|error| error.inside(format!("layer {}", layer.name)))?;
    }
    Ok(assembly)
}

/// Whether reading failed because decompression needed a larger window than it was allowed.
fn lacks_window(error: &Error) -> bool {
    match error {
        Error::Inside { cause, .. } => lacks_window(cause),
        _ => matches!(error, Error::Archive(ArchiveProblem::Window)),
    }
}

/// Reads the members of one layer. Checks the digest of the stored blob, and `diff_id`, which is
/// the digest of the decompressed archive.
fn read(
    store: &Store,
    layer: &Layer,
    diff_id: &Digest,
    window: u32,
    context: &Context<'_>,
) -> Result<Members> {
    let blob = store.open(&layer.name)?;
    layer.digest.iter().try_for_each(|digest| digest.check(&blob))?;
    let mut input = Input::in_place(blob.clone()).with_window(window);
    if !input.is_compressed()? {
        if layer.digest.as_ref() != Some(diff_id) {
            diff_id.check(&blob)?;
        }
        return archive::members(input, Ending::Digested, context);
    }
    let hasher = Arc::new(Mutex::new(diff_id.hasher()));
    let shared = hasher.clone();
    let tap: archive::Tap =
        Box::new(move |bytes| shared.lock().unwrap_or_else(PoisonError::into_inner).update(bytes));
    input.enter_compression(Some(tap))?;
    let members = archive::members(input, Ending::Digested, context)?;
    diff_id.confirm(hasher.lock().unwrap_or_else(PoisonError::into_inner).clone())?;
    Ok(members)
}
