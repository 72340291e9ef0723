//! Runs the reader once, within a time limit, and leaves nothing of it behind.

use crate::host::{child, removal::remove_tree};
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::process::{ChildStdout, Command, ExitStatus, Stdio};
use std::sync::{Mutex, MutexGuard, PoisonError, mpsc};
use std::time::{Duration, Instant};

/// How much of the start and of the end of the reader's messages is kept.
const KEPT_MESSAGES: usize = 4096;
/// How long its pipes may stay open once it has ended, as they do if it left a daemon behind.
const GRACE: Duration = Duration::from_secs(20);

/// The readers that run and the directories that exist, for [`stop_all`].
struct Live {
    readers: Vec<u32>,
    directories: Vec<PathBuf>,
}

fn live() -> MutexGuard<'static, Live> {
    static LIVE: Mutex<Live> = Mutex::new(Live { readers: Vec::new(), directories: Vec::new() });
    LIVE.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Ends every reader and removes its files, and then calls `end` before any other can start.
pub(crate) fn stop_all(end: &dyn Fn()) {
    let live = live();
    live.readers.iter().copied().for_each(child::end_group);
    live.directories.iter().for_each(|directory| remove_tree(directory));
    end();
}

/// A temporary directory, which is removed with whatever a reader has put in it.
pub(crate) struct Scratch(PathBuf);

impl Scratch {
    pub(crate) fn new() -> io::Result<Self> {
        let mut live = live();
        let path = tempfile::Builder::new().prefix("ext4img-conform-").tempdir()?.keep();
        live.directories.push(path.clone());
        Ok(Self(path))
    }

    pub(crate) fn path(&self) -> &Path {
        &self.0
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        remove_tree(&self.0);
        live().directories.retain(|directory| *directory != self.0);
    }
}

/// How a run ended.
pub(crate) struct Ended<T> {
    /// There is none if its time ran out.
    pub status: Option<ExitStatus>,
    /// What it wrote to standard error.
    pub messages: String,
    /// What was made of its standard output, unless that stayed open.
    pub printed: Option<T>,
    pub took: Duration,
}

/// Has `work` done on a thread that is not waited for, and gives a way to get its result.
fn in_background<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> io::Result<mpsc::Receiver<T>> {
    let (sender, result) = mpsc::channel();
    std::thread::Builder::new().spawn(move || sender.send(work()).ok()).map(|_| result)
}

fn ends_of(mut stream: impl Read) -> String {
    let (mut kept, mut piece) = (Vec::new(), [0; KEPT_MESSAGES]);
    while let Ok(len @ 1..) = stream.read(&mut piece) {
        kept.extend(&piece[..len]);
        if kept.len() > 2 * KEPT_MESSAGES {
            kept.drain(KEPT_MESSAGES..kept.len() - KEPT_MESSAGES);
        }
    }
    String::from_utf8_lossy(&kept).into()
}

/// Runs `command`, and gives `take` its standard output meanwhile.
pub(crate) fn run<T: Send + 'static>(
    mut command: Command,
    limit: Duration,
    take: impl FnOnce(&mut ChildStdout) -> T + Send + 'static,
) -> io::Result<Ended<T>> {
    command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut reader = {
        let mut live = live();
        child::spawn(&mut command).inspect(|reader| live.readers.push(reader.id()))?
    };
    let start = Instant::now();
    let (mut stdout, stderr) =
        reader.stdout.take().zip(reader.stderr.take()).expect("both are piped");
    let messages = in_background(move || ends_of(stderr));
    let printed = in_background(move || {
        let taken = take(&mut stdout);
        // A reader must not fail because nobody read the rest.
        io::copy(&mut stdout, &mut io::sink()).ok();
        taken
    });
    let is_in_time = loop {
        let has_ended = child::has_ended(&mut reader);
        if has_ended || start.elapsed() > limit {
            break has_ended;
        }
        std::thread::sleep(
            (start.elapsed() / 20).clamp(Duration::from_millis(1), Duration::from_millis(50)),
        );
    };
    let took = start.elapsed();
    child::end_group(reader.id());
    reader.kill().ok();
    live().readers.retain(|&id| id != reader.id());
    let status = Some(reader.wait()?).filter(|_| is_in_time);
    let (printed, messages) = (printed?.recv_timeout(GRACE).ok(), messages?);
    let grace = if printed.is_some() { GRACE / 20 } else { Duration::ZERO };
    Ok(Ended { status, messages: messages.recv_timeout(grace).unwrap_or_default(), printed, took })
}
