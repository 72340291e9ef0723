//! The trial of an image that the kernel cannot mount, because its blocks are larger than a page.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use crate::check::e2fsck;
use crate::{Case, Entry, Kind, Listing, run, tool};

/// debugfs writes holes out as zeros.
const LONGEST_FILE: u64 = 64 << 20;

/// e2fsck must pass the image, and debugfs must read back every name, type, mode, owner and link
/// target, and the bytes of each file of up to 64 MiB. A request to debugfs is one line, so paths
/// that hold a newline are passed over.
#[track_caller]
pub fn check_unmounted(case: &Case) {
    if let Err(error) = e2fsck(&case.image, case.journal.as_deref(), &[]) {
        panic!("case `{}`: {error:#}", case.name);
    }
    let entries = case.expected.0.iter().map(|(path, entry)| (&path[..], entry));
    let entries: Vec<_> = entries.filter(|(path, _)| !path.contains(&b'\n')).collect();
    check_attributes(case, &entries);
    check_content(case, &entries);
}

#[track_caller]
fn check_attributes(case: &Case, entries: &[(&[u8], &Entry)]) {
    let requests = entries.iter().map(|(path, _)| [b"stat \"", *path, b"\""].concat());
    let output = debugfs(&case.image, requests);
    let reports: Vec<_> = output.split("debugfs: stat \"").skip(1).collect();
    assert_eq!(reports.len(), entries.len(), "case `{}`: {output}", case.name);
    for ((path, entry), report) in entries.iter().zip(reports) {
        let report = report.split_whitespace().collect::<Vec<_>>().join(" ");
        for part in stat_parts(entry) {
            assert!(report.contains(&part), "case `{}`: no `{part}` in {report}", case.name);
        }
        if let Kind::Symlink(target) = &entry.kind {
            let target = String::from_utf8_lossy(target);
            let found =
                report.contains(&format!("dest: \"{target}\"")) || cat(&case.image, path) == target;
            assert!(found, "case `{}`: another target in {report}", case.name);
        }
    }
}

/// debugfs pads a short inline file, so only digests are compared and lengths are left to `stat`.
#[track_caller]
fn check_content(case: &Case, entries: &[(&[u8], &Entry)]) {
    let digest = |entry: &Entry| match entry.kind {
        Kind::File { digest, .. } => Some(digest),
        _ => None,
    };
    let is_short = |entry: &Entry| matches!(entry.kind, Kind::File { len: ..=LONGEST_FILE, .. });
    let files: Vec<_> = entries.iter().filter(|(_, entry)| is_short(entry)).collect();
    let copies = tempfile::tempdir().expect("a scratch directory");
    let requests = files.iter().enumerate().map(|(number, (path, _))| {
        let copy = copies.path().join(number.to_string());
        [b"dump \"", *path, b"\" ", copy.as_os_str().as_bytes()].concat()
    });
    debugfs(&case.image, requests);
    let copied = Listing::of(copies.path());
    for (number, (path, entry)) in files.iter().enumerate() {
        let copy = copied.0.get(format!("/{number}").as_bytes()).and_then(digest);
        assert_eq!(copy, digest(entry), "case `{}`: {}", case.name, path.escape_ascii());
    }
}

/// What debugfs prints for the requests, each after its own echo.
fn debugfs(image: &Path, requests: impl Iterator<Item = Vec<u8>>) -> String {
    let script = tempfile::NamedTempFile::new().expect("a scratch file");
    let lines: Vec<u8> = requests.flat_map(|request| request.into_iter().chain(*b"\n")).collect();
    fs::write(&script, lines).expect("a scratch file");
    run(tool("debugfs").arg("-f").arg(script.path()).arg(image))
}

fn cat(image: &Path, path: &[u8]) -> String {
    let request = [b"cat \"", path, b"\""].concat();
    run(tool("debugfs").arg("-R").arg(OsStr::from_bytes(&request)).arg(image))
}

/// What `stat` in debugfs must say of an entry.
fn stat_parts(entry: &Entry) -> Vec<String> {
    let kind = match entry.kind {
        Kind::Dir => "directory",
        Kind::File { .. } => "regular",
        Kind::Symlink(_) => "symlink",
        Kind::Char(..) => "character special",
        Kind::Block(..) => "block special",
        Kind::Fifo => "FIFO",
        Kind::Socket => "socket",
    };
    let mut parts = vec![
        format!("Type: {kind} Mode: 0{:03o} ", entry.mode),
        format!("User: {} Group: {} ", entry.uid.cast_signed(), entry.gid.cast_signed()),
    ];
    if let Kind::File { len, .. } = entry.kind {
        parts.push(format!("Size: {len} "));
    }
    let plain =
        entry.xattrs.iter().filter(|(name, _)| name.starts_with(b"user.") && name.is_ascii());
    parts.extend(plain.map(|(name, value)| format!("{} ({})", name.escape_ascii(), value.len())));
    parts
}
