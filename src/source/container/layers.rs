//! Checks an image's layers, reads them in parallel, and lays each over those below.
//!
//! The spool keeps files that a later layer replaces, which costs temporary space and no memory.

use super::{Digest, Image, Layer, Store, whiteouts};
use crate::diag::error::input::MAX_WINDOW;
use crate::source::archive::{self, Assembly, Context, Ending, Input, Members};
use crate::util::num::fit;
use crate::{ArchiveProblem, Error, Result};
use rayon::prelude::*;
use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, PoisonError, mpsc};

/// The most layers in an image. Docker itself allows 127.
const MAX_LAYERS: usize = 4096;

/// Reads all the layers of `image` into one tree.
pub(crate) fn flatten(store: &Store, image: &Image, context: &Context<'_>) -> Result<Assembly> {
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
    // The largest start first, so that none is left to run alone at the end.
    let mut order: Vec<_> = (0..diff_ids.len()).collect();
    order
        .sort_by_cached_key(|&n| Reverse(store.open(&image.layers[n].name).map_or(0, |it| it.len)));
    let attempt = |n: usize| (n, read(store, &image.layers[n], &diff_ids[n], share, context));
    let attempts: BTreeMap<_, _> = order.into_iter().par_bridge().map(attempt).collect();

    let mut assembly = Assembly::default();
    for ((layer, diff_id), attempt) in image.layers.iter().zip(diff_ids).zip(attempts.into_values())
    {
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
    let mut input = Input::in_place(blob.clone()).with_window(window);
    let is_compressed = input.is_compressed()?;
    let plain = Some(diff_id).filter(|id| !is_compressed && layer.digest.as_ref() != Some(id));
    let check = |wait: &dyn Fn()| {
        layer.digest.iter().chain(plain).try_for_each(|digest| digest.check_paced(&blob, wait))
    };
    // The check keeps step with decompression. Running ahead, it would take a core from that.
    let (pacer, steps) = mpsc::channel();
    let pacer = is_compressed.then_some(pacer);
    std::thread::scope(|scope| {
        let paced = move || check(&|| steps.recv().unwrap_or(()));
        let checker =
            std::thread::Builder::new().spawn_scoped(scope, crate::diag::cancel::inherit(paced));
        let members = match pacer {
            Some(pacer) => decompress(input, diff_id, pacer, context),
            None => archive::members(input, Ending::Digested, context),
        };
        // A wrong digest explains whatever else went wrong.
        match checker {
            Ok(checker) => checker.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)),
            Err(_) => check(&|| {}),
        }
        .and(members)
    })
}

/// `pacer` gets a message for each chunk, and is dropped when decompression ends.
fn decompress(
    mut input: Input,
    diff_id: &Digest,
    pacer: mpsc::Sender<()>,
    context: &Context<'_>,
) -> Result<Members> {
    let hasher = Arc::new(Mutex::new(diff_id.hasher()));
    let shared = hasher.clone();
    let tap: archive::Tap = Box::new(move |bytes| {
        pacer.send(()).ok();
        shared.lock().unwrap_or_else(PoisonError::into_inner).update(bytes);
    });
    input.enter_compression(Some(tap))?;
    let members = archive::members(input, Ending::Digested, context)?;
    diff_id.confirm(hasher.lock().unwrap_or_else(PoisonError::into_inner).clone())?;
    Ok(members)
}
