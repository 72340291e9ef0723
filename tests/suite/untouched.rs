//! An edit keeps, byte for byte, whatever it was not asked to change.
//!
//! Each seed is an image from mke2fs that a kernel has aged and e2fsprogs has varied, in a random
//! disk. `SEEDS=0..2000` runs more. The kernel's times and choices differ from run to run, so the
//! disk of a seed that fails is kept.

mod ageing;
mod disk;
mod variation;

use crate::support::*;
use disk::Disk;
use judge::{RawEdit, fsck_complaint};
use std::path::Path;
use variation::Varied;

/// This many seeds share one aged image, since ageing takes longer than all the rest.
const FAMILY: u64 = 10;
/// Part of the name of every file that is removed.
const REMOVED: &str = "removed-name";
const ADDED: &str = "added-by-the-edit";

#[test]
fn an_edit_keeps_what_it_was_not_asked_to_change() {
    let seeds = seeds(6..22);
    sweep(seeds.start / FAMILY..seeds.end.div_ceil(FAMILY), |&family| {
        let lab = Lab::new();
        let aged = ageing::age(&lab, &mut Rng(family));
        let members = (family * FAMILY..(family + 1) * FAMILY).filter(|seed| seeds.contains(seed));
        members.filter_map(|seed| failure(&lab, &aged, seed)).collect()
    });
}

fn failure(lab: &Lab, aged: &Foreign, seed: u64) -> Option<String> {
    let rng = &mut Rng(!seed);
    let varied = Varied::new(lab, aged, rng);
    let disk = Disk::new(lab, &varied, rng);
    let directory = rng.pick(&["", "/etc", "/wide", "/small", "/project", "/folded"]);
    lab.write("new", vec![b'n'; rng.pick(&[0, 30, 3000, 70_000])]);
    let add = format!("--add new:{directory}/{ADDED}");

    let mut faults = verdict_faults(lab, &varied);
    for flags in ["", &add] {
        let found = edit_faults(lab, &varied, &disk, flags);
        faults.extend(found.iter().take(6).map(|fault| format!("edit {flags}: {fault}")));
    }
    if faults.is_empty() {
        return None;
    }
    let kept = Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("untouched-{seed}.img"));
    std::fs::rename(lab.path("disk"), &kept).unwrap();
    let recipe = [&aged.recipe, &varied.recipe, &disk.recipe].map(|text| text.trim()).join("\n");
    Some(format!("seed {seed}, kept as {}\n{recipe}\n=> {}", kept.display(), faults.join("\n=> ")))
}

/// `verify` must say of the varied image what e2fsck does.
fn verdict_faults(lab: &Lab, varied: &Varied) -> Vec<String> {
    let Outcome { status, stdout, stderr } = lab.ext4img("verify --replay varied");
    let wrong = varied.is_sound.is_some_and(|sound| status != Some((!sound).into()));
    Vec::from_iter(wrong.then(|| format!("verify disagrees with e2fsck: {stdout}{stderr}")))
}

fn edit_faults(lab: &Lab, varied: &Varied, disk: &Disk, flags: &str) -> Vec<String> {
    let edit = lab.ext4img(&format!("edit disk --no-sync -o edited {flags}"));
    if edit.status != Some(0) {
        return vec![edit.stderr];
    }
    let (after, mut faults) = disk.unwrap(lab, "edited", flags.is_empty());
    let added = (!flags.is_empty()).then_some(ADDED);
    faults
        .extend(RawEdit { before: &disk.raw, after: &after, offset: disk.offset, added }.faults());
    let bytes = std::fs::read(&after).unwrap();
    let survivor = memchr::memmem::find(&bytes, REMOVED.as_bytes());
    faults.extend(survivor.map(|at| format!("a removed name survives at byte {at}")));

    // e2fsck ignores an offset when it reads the MMP block.
    lab.write("filesystem", &bytes[disk.offset..]);
    if !varied.undo.is_empty() {
        lab.write("commands", &varied.undo);
        lab.sh("debugfs -w -f commands filesystem").ok();
    }
    // Without a journal, a copy of a mounted filesystem has stale counts, and nothing asks for others.
    let stays_stale = varied.is_snapshot && varied.is_sound.is_none() && flags.is_empty();
    faults.extend(fsck_complaint(&lab.path("filesystem")).filter(|_| !stays_stale));
    lab.sh("rm edited filesystem").ok();
    faults
}
