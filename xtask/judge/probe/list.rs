//! Lists a mounted image, and checks the rules that hold in every image whatever its tree.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::path::Path;

use anyhow::Result;
use judge::Listing;
use judge::protocol::{Report, send};
use judge::walk::Found;
use rustix::fs::{FileType, StatxFlags, StatxTimestamp};

/// A directory with more links than this records 1.
const LINK_MAX: u32 = 65_000;

pub fn run(dir: &Path) -> Result<()> {
    // In a file without extents, `SEEK_DATA` passes over data that has no block yet.
    rustix::fs::syncfs(File::open(dir)?)?;
    let mut audit = Audit::default();
    let listing = Listing::read(dir, |found| audit.observe(found))?;
    send(&mut io::stdout().lock(), &Report { listing, faults: audit.finish() })
}

#[derive(Default)]
struct Audit {
    faults: Vec<String>,
    inodes: BTreeMap<u64, Links>,
    dirs: BTreeMap<Vec<u8>, u64>,
}

struct Links {
    label: String,
    is_dir: bool,
    recorded: u32,
    counted: u32,
}

impl Audit {
    fn observe(&mut self, found: &Found) {
        self.check_times(found);
        self.check_record(found);
        self.count_links(found);
    }

    fn fault(&mut self, found: &Found, what: String) {
        self.faults.push(format!("{}: {what}", found.label()));
    }

    fn check_times(&mut self, found: &Found) {
        let stat = &found.stat;
        let pair = |time: StatxTimestamp| (time.tv_sec, time.tv_nsec);
        let has_btime = StatxFlags::from_bits_retain(stat.stx_mask).contains(StatxFlags::BTIME);
        let btime = has_btime.then_some(("btime", stat.stx_btime));
        let mtime = pair(stat.stx_mtime);
        for (name, time) in
            [("atime", stat.stx_atime), ("ctime", stat.stx_ctime)].into_iter().chain(btime)
        {
            if pair(time) != mtime {
                self.fault(found, format!("{name} is {:?}, and mtime is {mtime:?}", pair(time)));
            }
        }
    }

    fn check_record(&mut self, found: &Found) {
        let Some(record) = found.record else { return };
        let (said, is) = (record.file_type(), found.file_type());
        if said != FileType::Unknown && said != is {
            self.fault(found, format!("readdir says {said:?}, and the inode says {is:?}"));
        }
        let (said, is) = (record.ino(), found.stat.stx_ino);
        if said != is {
            self.fault(found, format!("readdir gives inode {said}, and a lookup gives {is}"));
        }
    }

    fn count_links(&mut self, found: &Found) {
        let (inode, is_dir) = (found.stat.stx_ino, found.file_type().is_dir());
        let links = self.inodes.entry(inode).or_insert_with(|| Links {
            label: found.label(),
            is_dir,
            recorded: found.stat.stx_nlink,
            // A directory's own `.`.
            counted: is_dir.into(),
        });
        links.counted += 1;
        if is_dir {
            self.dirs.insert(found.path.to_vec(), inode);
            // Its `..`.
            if let Some(parent) = found.parent() {
                self.inodes.entry(self.dirs[parent]).and_modify(|parent| parent.counted += 1);
            }
        }
    }

    fn finish(mut self) -> Vec<String> {
        for Links { label, is_dir, recorded, counted } in self.inodes.into_values() {
            let expected = if is_dir && counted > LINK_MAX { 1 } else { counted };
            if recorded != expected {
                self.faults.push(format!("{label}: link count is {recorded}, not {expected}"));
            }
        }
        self.faults
    }
}
