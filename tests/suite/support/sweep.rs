//! Runs many independent cases on every core.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Mutex;

/// Calls `run` for every case, and then fails with all the faults that it returned. One case that
/// panics does not stop the others.
#[track_caller]
pub fn sweep<T: Send + std::fmt::Debug>(
    cases: impl Iterator<Item = T> + Send,
    run: impl Fn(&T) -> Vec<String> + Sync,
) {
    let (cases, faults) = (Mutex::new(cases), Mutex::new(Vec::new()));
    let next = || cases.lock().unwrap().next();
    let work = || {
        while let Some(case) = next() {
            let found = catch_unwind(AssertUnwindSafe(|| run(&case))).unwrap_or_else(|panic| {
                vec![format!(
                    "{case:?}: {}",
                    panic.downcast_ref().map_or("panicked", String::as_str)
                )]
            });
            faults.lock().unwrap().extend(found);
        }
    };
    // Each thread may boot a guest of its own, which pays only in a long sweep.
    let is_long = std::env::var_os("SEEDS").is_some();
    let threads = if is_long { std::thread::available_parallelism().unwrap().get() + 1 } else { 1 };
    std::thread::scope(|scope| (0..threads).for_each(|_| drop(scope.spawn(work))));
    let faults = faults.into_inner().unwrap();
    assert!(faults.is_empty(), "{}\n\n{} cases failed", faults.join("\n\n"), faults.len());
}
