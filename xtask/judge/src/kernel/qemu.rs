//! Jobs on emulated machines. A boot takes far longer than most jobs, so a machine in which nothing
//! has failed is kept for the next caller.
//!
//! A job's image and journal are put into two removable drives, through QEMU's monitor. Its request
//! and then its outcome lie at the start of a third drive, and a line on the console says when.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Seek, Write};
use std::os::fd::AsRawFd;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::process::{self, Stdio};
use std::sync::{Mutex, mpsc};
use std::thread;

use anyhow::{Context, Result, anyhow, bail, ensure};
use serde_json::{Value, json};

use super::{JOB_LIMIT, Job, failed, initramfs};
use crate::machine::{Changes, Machine};
use crate::process::{End, KillOnDrop};
use crate::protocol::{Outcome, Request, receive, send};

/// The size of the sparse drive on which outcomes come back.
const MAILBOX_SIZE: u64 = 4 << 30;
/// What `init.sh` prints when it can take a job.
const READY: &str = "judge is ready";
const DRIVES: [&str; 2] = ["image", "journal"];

static IDLE: Mutex<Vec<Guest>> = Mutex::new(Vec::new());

pub(super) fn run(jobs: &[Job]) -> Vec<Outcome> {
    let mut guest = IDLE.lock().unwrap().pop_if(|_| !jobs.is_empty());
    let outcomes = Vec::from_iter(jobs.iter().map(|job| {
        let boot = || Guest::boot().unwrap_or_else(|e| panic!("cannot run QEMU's jobs: {e:#}"));
        guest.get_or_insert_with(boot).run(job).unwrap_or_else(|error| {
            guest = None;
            failed(&error)
        })
    }));
    IDLE.lock().unwrap().extend(guest.filter(|_| outcomes.iter().all(|it| it.failure.is_none())));
    outcomes
}

/// Its files have no names, since an idle machine ends only with this process.
struct Guest {
    qemu: KillOnDrop,
    monitor: BufReader<UnixStream>,
    mailbox: File,
    console: File,
    /// How much of the console belongs to earlier jobs.
    seen: usize,
}

fn path_of(file: &File) -> PathBuf {
    format!("/proc/{}/fd/{}", process::id(), file.as_raw_fd()).into()
}

impl Guest {
    fn boot() -> Result<Self> {
        let [mailbox, console, archive] = [(); 3].map(|()| tempfile::tempfile());
        let (mailbox, console, mut archive) = (mailbox?, console?, archive?);
        mailbox.set_len(MAILBOX_SIZE)?;
        archive.write_all(&initramfs::ARCHIVE)?;
        let socket = format!("judge-{}-{}", process::id(), mailbox.as_raw_fd());
        let listener = UnixListener::bind_addr(&SocketAddr::from_abstract_name(&socket)?)?;
        listener.set_nonblocking(true)?;

        let mut machine = Machine::new("");
        machine.attach_as(&path_of(&mailbox), "raw", Changes::Kept);
        let mut qemu = machine.qemu;
        qemu.arg("-initrd").arg(path_of(&archive)).args(["-device", "virtio-scsi-pci"]);
        qemu.args(["-chardev", &format!("socket,id=qmp,path={socket},abstract=on")]);
        qemu.args(["-mon", "qmp,mode=control"]);
        for (id, name) in DRIVES.into_iter().enumerate() {
            qemu.args([
                "-drive",
                &format!("id={name},if=none,cache=unsafe,discard=unmap,driver=null-co"),
            ]);
            qemu.args(["-device", &format!("scsi-hd,drive={name},scsi-id={id},removable=on")]);
        }
        qemu.stdin(Stdio::piped()).stdout(console.try_clone()?).stderr(console.try_clone()?);
        // QEMU is killed when the thread that started it ends, so that thread never does.
        let (sender, started) = mpsc::channel();
        thread::spawn(move || {
            sender.send(qemu.spawn()).ok();
            loop {
                thread::park();
            }
        });
        let (qemu, monitor) = (KillOnDrop(started.recv()??), BufReader::new(UnixStream::pair()?.0));
        let mut guest = Self { qemu, monitor, mailbox, console, seen: 0 };
        guest.wait()?;
        guest.monitor = BufReader::new(listener.accept()?.0);
        guest.ask("qmp_capabilities", json!({}))?;
        Ok(guest)
    }

    fn wait(&mut self) -> Result<()> {
        let (path, seen) = (path_of(&self.console), self.seen);
        let news = || fs::read(&path).expect("the console can be read").split_off(seen);
        let end = self.qemu.wait(JOB_LIMIT, || String::from_utf8_lossy(&news()).contains(READY));
        let news = news();
        self.seen += news.len();
        let reason = match end {
            End::Stopped => return Ok(()),
            End::Exited(status) if status.success() => "the machine went down".into(),
            End::Exited(status) => format!("QEMU ended ({status})"),
            End::TimedOut => format!("the machine still ran after {JOB_LIMIT:?}"),
        };
        Err(anyhow!("{reason}\n--- console\n{}", String::from_utf8_lossy(&news).replace('\r', "")))
    }

    fn ask(&mut self, command: &str, arguments: Value) -> Result<()> {
        let message = json!({ "execute": command, "arguments": arguments });
        self.monitor.get_mut().write_all(format!("{message}\n").as_bytes())?;
        // The greeting and events come between the answers.
        for line in (&mut self.monitor).lines() {
            let answer: Value = serde_json::from_str(&line?)?;
            ensure!(answer["error"].is_null(), "{message}: {answer}");
            if !answer["return"].is_null() {
                return Ok(());
            }
        }
        bail!("QEMU closed its monitor")
    }

    fn run(&mut self, job: &Job) -> Result<Outcome> {
        let files = [Some(&job.image), job.journal.as_ref()];
        let media = Vec::from_iter(DRIVES.into_iter().zip(files.into_iter().flatten()));
        for (drive, file) in &media {
            let file = fs::canonicalize(file).with_context(|| file.display().to_string())?;
            let medium = json!({ "device": drive, "filename": file, "format": "raw" });
            self.ask("blockdev-change-medium", medium)?;
        }
        let device = |name| Path::new("/dev").join(name);
        let request = Request {
            mount_point: "/mnt".into(),
            device: device(DRIVES[0]),
            fs_type: job.fs_type.into(),
            journal: job.journal.as_ref().map(|_| device(DRIVES[1])),
            mount_options: job.mount_options.clone(),
            script: job.script.clone(),
        };
        self.mailbox.rewind()?;
        send(&mut self.mailbox, &request)?;
        let drives = Vec::from_iter(media.iter().map(|(drive, _)| *drive)).join(" ");
        self.qemu.0.stdin.as_mut().context("no console")?.write_all((drives + "\n").as_bytes())?;
        self.wait()?;
        for (drive, _) in media {
            self.ask("eject", json!({ "device": drive, "force": true }))?;
        }
        self.mailbox.rewind()?;
        receive(&mut BufReader::new(&self.mailbox))
    }
}
