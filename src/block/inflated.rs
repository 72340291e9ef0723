//! What the readers of compressed disks share: a cache of the units that they have inflated, and a
//! way to inflate those of one read on all cores.

use crate::diag::cancel;
use crate::util::lock;
use std::collections::{BTreeMap, HashMap};
use std::io;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};

/// The bytes of a unit, once a thread has made them. Others that want them wait for it.
type Slot = Arc<Mutex<Option<Arc<Vec<u8>>>>>;

/// The units that were used last, each by a key such as its offset.
pub(crate) struct Cache {
    /// The most bytes that are kept. The latest unit is kept whatever its length.
    capacity: usize,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// Each with its length, and the time of its last use.
    units: HashMap<u64, (Slot, usize, u64)>,
    by_time: BTreeMap<u64, u64>,
    time: u64,
    bytes: usize,
}

impl Cache {
    pub(crate) fn new(capacity: usize) -> Self {
        Self { capacity, state: Mutex::default() }
    }

    /// The unit, if it is there or is being made.
    pub(crate) fn peek(&self, key: u64) -> Option<Arc<Vec<u8>>> {
        let slot = lock(&self.state).units.get(&key)?.0.clone();
        lock(&slot).clone()
    }

    /// The unit of `len` bytes with this key. Unless it is there, `make` fills it.
    pub(crate) fn get(
        &self,
        key: u64,
        len: usize,
        make: impl FnOnce(&mut [u8]) -> io::Result<()>,
    ) -> io::Result<Arc<Vec<u8>>> {
        let slot = self.slot(key, len);
        let mut unit = lock(&slot);
        if let Some(bytes) = &*unit {
            return Ok(bytes.clone());
        }
        let mut bytes = vec![0; len];
        make(&mut bytes)?;
        Ok(unit.insert(bytes.into()).clone())
    }

    fn slot(&self, key: u64, len: usize) -> Slot {
        let State { units, by_time, time, bytes } = &mut *lock(&self.state);
        *time += 1;
        let (slot, _, used) = units.entry(key).or_insert_with(|| {
            *bytes += len;
            (Slot::default(), len, *time)
        });
        by_time.remove(&std::mem::replace(used, *time));
        let slot = slot.clone();
        while *bytes > self.capacity
            && let Some((_, oldest)) = by_time.pop_first()
        {
            *bytes -= units.remove(&oldest).map_or(0, |(_, len, _)| len);
        }
        by_time.insert(*time, key);
        slot
    }
}

/// How many threads are inflating for any read.
static BUSY: AtomicUsize = AtomicUsize::new(0);

/// Does `work` on every item, with the help of the cores that are not inflating already.
///
/// A device may be read by a `rayon` worker that holds a lock. Waiting for that pool could then
/// deadlock, so the helpers are threads of their own.
pub(crate) fn on_idle_cores<T: Send>(
    items: Vec<T>,
    work: impl Fn(T) -> io::Result<()> + Sync,
) -> io::Result<()> {
    /// Starting a thread takes as long as inflating a small unit does.
    const ITEMS_PER_HELPER: usize = 2;
    let idle = rayon::current_num_threads().saturating_sub(BUSY.load(Ordering::Relaxed) + 1);
    // The other workers of a pool have reads of their own.
    let is_alone = rayon::current_thread_index().is_none();
    let helpers =
        if is_alone { idle.min(items.len().saturating_sub(1) / ITEMS_PER_HELPER) } else { 0 };
    let items = Mutex::new(items.into_iter());
    let serve = || {
        BUSY.fetch_add(1, Ordering::Relaxed);
        let outcome = std::iter::from_fn(|| lock(&items).next()).try_for_each(&work);
        BUSY.fetch_sub(1, Ordering::Relaxed);
        outcome
    };
    if helpers == 0 {
        return serve();
    }
    std::thread::scope(|scope| {
        let start =
            |_| std::thread::Builder::new().spawn_scoped(scope, cancel::inherit(serve)).ok();
        let started = Vec::from_iter((0..helpers).filter_map(start));
        let join = |it: std::thread::ScopedJoinHandle<'_, _>| {
            it.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        };
        serve().and(started.into_iter().try_for_each(join))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_unit_that_was_used_longest_ago_gives_way() {
        let (cache, mut made) = (Cache::new(20), Vec::new());
        for key in [1, 2, 1, 3, 1, 2] {
            let make = |bytes: &mut [u8]| {
                made.push(key);
                bytes.fill(key);
                Ok(())
            };
            assert_eq!(*cache.get(key.into(), 10, make).unwrap(), [key; 10]);
        }
        assert_eq!(made, [1, 2, 3, 2]);
        assert!(cache.get(9, 10, |_| Err(io::ErrorKind::InvalidData.into())).is_err());
        assert_eq!(cache.peek(9), None);
    }
}
