//! The whole trial of a FAT volume: fsck.fat, mtools, a kernel that reads and writes, and fsck.fat
//! again.

use std::collections::BTreeMap;
use std::fs;
use std::ops::Range;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use tempfile::TempDir;

use crate::protocol::{Outcome, Report, receive};
use crate::tools::abridge;
use crate::{Entry, Job, Kernel, Kind, Listing, run, tool};

/// The first second of 1980, before which FAT has no time.
const FAT_EPOCH: i64 = 315_532_800;

/// Lists the volume, and then adds, grows and deletes files. A change may fail for lack of space.
const SCRIPT: &str = r#"
probe list "$MNT"
cd "$MNT"
change() { said=$("$@" 2>&1) || case $said in *'No space left'*) ;; *) echo "$said" >&2; false; esac; }
add() { if [ -d "$1" ]; then change cp /init "$1/churned by the kernel.sh"; fi; }
find . -type d | head -n 4 | while IFS= read -r directory; do add "$directory"; done
change mkdir 'churned directory'
add 'churned directory'
find . -type f | head -n 8 | while IFS= read -r grown && IFS= read -r deleted; do
    change dd if=/init of="$grown" oflag=append conv=notrunc
    rm "$deleted"
done
"#;

/// A FAT volume, and what it must hold.
#[derive(Clone, Debug)]
pub struct FatCase {
    /// Names the case when it fails.
    pub name: String,
    /// The file that holds the volume. It is never changed.
    pub image: PathBuf,
    /// The bytes of the volume, if it is not the whole file.
    pub range: Option<Range<u64>>,
    /// The tree. Only names, content and times count, and times as FAT rounds them.
    pub expected: Listing,
    /// Whether times are compared.
    pub has_times: bool,
    /// Whether the kernel in QEMU has its turn. Its lookups in a large directory take minutes.
    pub is_mounted: bool,
}

/// The figures of a volume, as fsck.fat works them out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FatFigures {
    /// The width of the FAT's entries.
    pub bits: u64,
    /// Bytes in a sector.
    pub sector_size: u64,
    /// Bytes in a cluster.
    pub cluster_size: u64,
    /// The clusters of the data area.
    pub clusters: u64,
    /// Those that are free.
    pub free_clusters: u64,
    /// The sectors of the volume.
    pub sectors: u64,
    /// The sectors that are said to come before it on its disk.
    pub hidden_sectors: u64,
}

impl FatCase {
    /// A case for a whole file, and for every judge.
    pub fn new(name: impl Into<String>, image: impl Into<PathBuf>, expected: Listing) -> Self {
        let (name, image) = (name.into(), image.into());
        Self { name, image, range: None, expected, has_times: true, is_mounted: true }
    }
}

/// Tries every case, and panics with all that fail. Returns the figures of each.
///
/// 1. `fsck.fat -n` must have nothing to say.
/// 2. mtools copies every file out. Each name, byte and time must be as expected.
/// 3. The kernel in QEMU reads them too, and then changes a copy of the volume.
/// 4. `fsck.fat -n` must pass the copy.
#[track_caller]
pub fn check_fat(cases: &[FatCase]) -> Vec<FatFigures> {
    let (mut figures, mut failures) = (Vec::new(), Vec::new());
    for case in cases {
        match trial(case) {
            Ok(found) => figures.push(found),
            Err(error) => failures.push(format!("case `{}`: {error:#}", case.name)),
        }
    }
    let count = failures.len();
    assert!(count == 0, "{count} of {} cases failed\n\n{}", cases.len(), failures.join("\n\n"));
    figures
}

fn trial(case: &FatCase) -> Result<FatFigures> {
    let scratch = TempDir::new_in(case.image.parent().context("the image has no directory")?)?;
    let volume = scratch.path().join("volume");
    match &case.range {
        None => run(tool("cp")
            .args(["--sparse=always", "--no-preserve=mode"])
            .args([&case.image, &volume])),
        Some(Range { start, end }) => run(tool("dd")
            .args(["bs=256K", "conv=sparse", "iflag=skip_bytes,count_bytes"])
            .args([format!("skip={start}"), format!("count={}", end - start)])
            .args([format!("if={}", case.image.display()), format!("of={}", volume.display())])),
    };
    let figures = fsck(&volume)?;
    mtools(case, &volume, &scratch.path().join("files"))?;
    if case.is_mounted {
        let job = Job {
            fs_type: "vfat",
            mount_options: "utf8,tz=UTC".into(),
            ..Job::new(&volume, SCRIPT)
        };
        let Outcome { stdout, failure } = Kernel::Qemu.outcomes(&[job]).remove(0);
        if let Some(failure) = failure {
            bail!("{failure}");
        }
        let report: Report = receive(&mut &stdout[..])?;
        compare("the kernel", case, &report.listing)?;
        fsck(&volume).context("after the kernel had changed it")?;
    }
    Ok(figures)
}

fn fsck(volume: &Path) -> Result<FatFigures> {
    // It ends with status 0 after some of its complaints, such as a FAT32 with too few clusters.
    let output = tool("fsck.fat").arg("-n").arg(volume).output()?;
    let said = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    ensure!(output.status.success() && said.lines().count() == 2, "{}", abridge(said.lines()));

    let report = run(tool("fsck.fat").arg("-nv").arg(volume));
    let before = |words: &str| -> Result<&str> {
        let (start, _) = report.split_once(words).with_context(|| format!("{words}: {report}"))?;
        start.split_whitespace().next_back().context("no figure")
    };
    let number = |words: &str| -> Result<u64> { Ok(before(words)?.parse()?) };
    let last = report.split_whitespace().nth_back(1).and_then(|it| it.split_once('/'));
    let (used, clusters) = last.context("no count of clusters")?;
    let (used, clusters): (u64, u64) = (used.parse()?, clusters.parse()?);
    Ok(FatFigures {
        bits: number(" bit entries")?,
        sector_size: number(" bytes per logical sector")?,
        cluster_size: number(" bytes per cluster")?,
        clusters,
        free_clusters: clusters - used,
        sectors: number(" sectors total")?,
        hidden_sectors: number(" hidden sectors")?,
    })
}

fn mtools(case: &FatCase, volume: &Path, files: &Path) -> Result<()> {
    // mtools knows no surrogates, and the host takes no name of more than 255 bytes.
    let is_beyond = |name: &[u8]| name.len() > 255 || name.iter().any(|&byte| byte >= 0xF0);
    if case.expected.0.keys().flat_map(|path| path.split(|&byte| byte == b'/')).any(is_beyond) {
        ensure!(case.is_mounted, "only the kernel can read these names");
        return Ok(());
    }
    fs::create_dir(files)?;
    let mut mcopy = tool("mcopy");
    mcopy.env("LC_ALL", "C.UTF-8").env("TZ", "UTC").args(["-smnQ", "-i"]);
    let output = mcopy.arg(volume).arg("::/").arg(files).output()?;
    let said = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success() && said.is_empty(), "mcopy: {said}");
    // It dates a directory before it fills it.
    let mut found = Listing::of(files);
    for (path, entry) in found.0.iter_mut().filter(|(_, entry)| entry.kind == Kind::Dir) {
        entry.mtime = case.expected.0.get(path).map_or(entry.mtime, |expected| expected.mtime);
    }
    compare("mtools", case, &found)
}

fn compare(reader: &str, case: &FatCase, found: &Listing) -> Result<()> {
    let essence = |listing: &Listing| {
        let entries = listing.0.iter().filter(|(path, _)| *path != b"/").map(|(path, entry)| {
            let seconds = if case.has_times { entry.mtime.0.max(FAT_EPOCH) / 2 * 2 } else { 0 };
            let (kind, xattrs) = (entry.kind.clone(), BTreeMap::new());
            let mtime = (seconds, 0);
            (path.clone(), Entry { kind, mode: 0, uid: 0, gid: 0, mtime, xattrs, first_name: None })
        });
        Listing(entries.collect())
    };
    let lines = essence(&case.expected).differences(&essence(found));
    ensure!(lines.is_empty(), "{reader} reads something else:\n{}", abridge(lines));
    Ok(())
}
