//! Stops work from another thread.
//!
//! The threads that work inside [`Cancel::run`] know their token, so no signature has to carry it.
//! Every loop whose length the input decides calls [`check`].

use crate::{Error, Result};
use std::cell::OnceCell;
use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};

/// Lets one thread stop what another has asked of this crate. Clones share their state.
///
/// ```
/// use ext4img::{Cancel, Destination, Error, Job, Overwrite, Target};
///
/// let cancel = Cancel::new();
/// let button = cancel.clone();
/// std::thread::spawn(move || button.cancel()).join().unwrap();
///
/// # let directory = tempfile::tempdir().unwrap();
/// # let path = &directory.path().join("demo.ext4");
/// let target = || Target::new(Destination::File(path), Overwrite::OwnKind);
/// let result = cancel.run(|| Job::default().build(target()));
/// assert!(matches!(result, Err(Error::Cancelled)) && !path.exists());
/// ```
#[derive(Clone, Debug, Default)]
pub struct Cancel(Arc<AtomicBool>);

/// One call of [`Cancel::run`].
struct Run {
    token: Cancel,
    /// The run that this one was started in.
    outer: Option<Arc<Run>>,
    /// Whether a check has failed. Its caller may have taken that for a read error, and gone on.
    stopped: AtomicBool,
}

thread_local!(static RUN: OnceCell<Arc<Run>> = const { OnceCell::new() });

impl Cancel {
    /// A token that has not been cancelled.
    pub fn new() -> Self {
        Self::default()
    }

    /// Stops every run of this token, now and from now on. It returns without waiting for them.
    pub fn cancel(&self) {
        self.0.store(true, Ordering::Relaxed);
    }

    /// Runs `work` in a `rayon` pool of its own, with as many threads as the current one has.
    /// Whatever it asks of this crate there, such as a [`Job`](crate::Job), an extraction or a
    /// check, stops soon after [`cancel`](Self::cancel), and cleans up as after any error.
    ///
    /// A write that waits for a stream or a device, or a read of your own, must return first. Once
    /// a job has begun to put its files in place, it finishes and succeeds. What is written in place
    /// or to a stream stays incomplete.
    ///
    /// # Errors
    /// [`Error::Cancelled`] if the work was stopped, and otherwise those of `work`.
    pub fn run<T: Send>(&self, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        let run = Arc::new(Run { token: self.clone(), outer: current(), stopped: false.into() });
        let (threads, own) = (rayon::current_num_threads(), run.clone());
        let pool = rayon::ThreadPoolBuilder::new().num_threads(threads);
        let pool = pool.start_handler(move |_| enter(own.clone())).build();
        let pool = pool.map_err(|cause| Error::syntax(format!("cannot start threads: {cause}")))?;
        let result = pool.install(|| check().and_then(|()| work()));
        if run.stopped.load(Ordering::Relaxed) { Err(Error::Cancelled) } else { result }
    }
}

impl Run {
    fn must_stop(&self) -> bool {
        let stops = self.token.0.load(Ordering::Relaxed)
            || self.outer.as_ref().is_some_and(|outer| outer.must_stop());
        if stops {
            self.stopped.store(true, Ordering::Relaxed);
        }
        stops
    }
}

fn current() -> Option<Arc<Run>> {
    RUN.with(|run| run.get().cloned())
}

pub(crate) fn is_possible() -> bool {
    current().is_some()
}

fn enter(run: Arc<Run>) {
    RUN.with(|own| own.set(run).ok());
}

/// Fails if this thread works for a run that has been cancelled.
pub(crate) fn check() -> Result<()> {
    match RUN.with(|run| run.get().is_some_and(|run| run.must_stop())) {
        true => Err(Error::Cancelled),
        false => Ok(()),
    }
}

/// Wraps the body of a new thread, so that it is cancelled with the thread that starts it.
pub(crate) fn inherit<T>(body: impl FnOnce() -> T) -> impl FnOnce() -> T {
    let run = current();
    move || {
        run.into_iter().for_each(enter);
        body()
    }
}

/// Makes a system call that may wait for long. Inside a run it gets a thread of its own, which is
/// left to end by itself if the run is cancelled.
pub(crate) fn waiting<T: Send + 'static>(
    call: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> io::Result<T> {
    if !is_possible() {
        return call();
    }
    let (sender, result) = mpsc::channel();
    std::thread::Builder::new().spawn(move || sender.send(call()).ok())?;
    loop {
        match result.recv_timeout(std::time::Duration::from_millis(20)) {
            Err(mpsc::RecvTimeoutError::Timeout) => check()?,
            ended => return ended.map_err(io::Error::other)?,
        }
    }
}
