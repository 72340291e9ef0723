//! The trial of an image that the kernel cannot mount, because its blocks are larger than a page.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use crate::{Case, Entry, Kind, Listing, fsck, run, tool};

/// debugfs writes holes out as zeros.
const LONGEST_FILE: u64 = 64 << 20;

/// e2fsck must pass the image, and debugfs must read back every name, type, mode, owner and link
/// target, and the bytes of each file of up to 64 MiB.
#[track_caller]
pub fn check_unmounted(case: &Case) {
    fsck(&case.image);
    let scratch = tempfile::tempdir().expect("a scratch folder");
    let debugfs = |requests: Vec<u8>| {
        let file = scratch.path().join("requests");
        fs::write(&file, requests).expect("a scratch file");
        let output = tool("debugfs").arg("-f").arg(&file).arg(&case.image).output();
        output.expect("debugfs runs").stdout
    };
    // A request is one line.
    let entries = case.expected.0.iter().filter(|(path, _)| !path.contains(&b'\n'));
    let (mut requests, mut files) = (Vec::new(), Vec::new());
    let copies = scratch.path().join("copies");
    fs::create_dir(&copies).expect("a scratch folder");
    for (number, (path, entry)) in entries.clone().enumerate() {
        requests.extend([b"stat \"", &path[..], b"\"\n"].concat());
        if matches!(entry.kind, Kind::File { len, .. } if len <= LONGEST_FILE) {
            let copy = copies.join(number.to_string());
            requests.extend(
                [b"dump \"", &path[..], b"\" ", copy.as_os_str().as_bytes(), b"\n"].concat(),
            );
            files.push((number, path, entry));
        }
    }
    let output = String::from_utf8_lossy(&debugfs(requests)).into_owned();
    let reports: Vec<_> = output.split("debugfs: stat \"").skip(1).collect();
    assert_eq!(reports.len(), entries.clone().count(), "case `{}`: {output}", case.name);
    for ((path, entry), report) in entries.zip(reports) {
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
    let copied = Listing::of(&copies);
    for (number, path, entry) in files {
        // debugfs pads a short inline file, so the length is left to `stat`.
        let digest = |entry: &Entry| match entry.kind {
            Kind::File { digest, .. } => Some(digest),
            _ => None,
        };
        let copy = copied.0.get(format!("/{number}").as_bytes()).and_then(digest);
        assert_eq!(copy, digest(entry), "case `{}`: {}", case.name, path.escape_ascii());
    }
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
