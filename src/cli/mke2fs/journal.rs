//! What `-j` and `-J` ask for, and the journal that mke2fs makes of it.

use super::list::items;
use super::messages::{fail, warn};
use super::request::Request;
use super::values::{Amount, KIB, MIB};
use crate::Feature::{FastCommit, HasJournal, LargeFile, OrphanFile};
use crate::Options;
use crate::cli::failure::Result;
use crate::format::inode::LARGE_FILE;
use crate::format::journal::FAST_COMMIT_RATIO;
use crate::plan::journal::usual_log;
use crate::text::HumanSize;

/// mke2fs gives a smaller filesystem no journal.
const LEAST_BLOCKS: u64 = 2048;

#[derive(Clone, Copy, Default, PartialEq)]
pub struct JournalArgs {
    /// Only `-j` and a size turn the journal on. The rest describes one that the features bring.
    pub asked: bool,
    /// The program's name turns the journal on.
    pub implied: bool,
    log_bytes: Option<u64>,
    fast_commit_bytes: Option<u64>,
    location: Option<Amount>,
}

impl JournalArgs {
    pub fn wanted(self) -> bool {
        self.asked || self.implied
    }

    /// Whether `-j` or `-J` said anything.
    pub fn is_given(self) -> bool {
        Self { implied: false, ..self } != Self::default()
    }

    pub fn apply(&mut self, list: &str) -> Result {
        for item in items("-J", list) {
            let bytes = |unit: u64| item.number().map(|count: u32| u64::from(count) * unit);
            match item.key {
                "size" => {
                    self.log_bytes = Some(bytes(MIB)?).filter(|&bytes| bytes > 0);
                    (self.asked, self.implied) = (self.log_bytes.is_some(), false);
                }
                "fast_commit_size" => {
                    self.fast_commit_bytes = Some(bytes(KIB)?).filter(|&bytes| bytes > 0)
                }
                "location" => self.location = Some(item.amount()?),
                "device" => {
                    return Err(fail(
                        "-J device is not supported, since only the target is written; \
                         use -O ^has_journal and then tune2fs -J device, \
                         or ext4img build --external-journal",
                    ));
                }
                "v1_superblock" => {
                    return Err(fail("-J v1_superblock is not supported; leave it out"));
                }
                _ => return Err(item.unknown("size, fast_commit_size or location")),
            }
        }
        Ok(())
    }
}

/// Sizes and places the journal of a filesystem of `blocks`.
pub fn choose(request: &Request, blocks: u64, options: &mut Options) -> Result {
    let (asked, block) = (request.args.journal, u64::from(request.block_size));
    let asked_area = asked.fast_commit_bytes.map(|bytes| (bytes - bytes % block).max(block));
    if !options.features.has(HasJournal) {
        // These are passed on to be refused.
        options.fast_commit_size = asked_area;
        options.journal_location = asked.location.map(|location| location.bytes(block));
        return Ok(());
    }
    if blocks < LEAST_BLOCKS {
        warn("the filesystem is too small for a journal, and has none");
        for feature in [HasJournal, OrphanFile, FastCommit] {
            options.features.remove(feature);
        }
        return Ok(());
    }

    let usual = usual_log(blocks);
    let log = asked.log_bytes.unwrap_or(usual * block);
    // The area for fast commits follows the usual log, whatever -J size says.
    let usual_area = options.features.has(FastCommit).then_some(usual / FAST_COMMIT_RATIO * block);
    options.journal_size = Some(log);
    options.fast_commit_size = asked_area.or(usual_area);
    let total = log + options.fast_commit_size.unwrap_or(0);
    if (asked.log_bytes.is_some() || asked_area.is_some()) && total / block > blocks / 2 {
        return Err(fail("the journal would take more than half of the filesystem; lower -J size"));
    }
    if total >= LARGE_FILE {
        options.features.insert(LargeFile);
    }

    let location = asked.location.or(request.defaults.get("journal_location", Amount::parse)?);
    options.journal_location = location.map(|location| location.bytes(block));
    match options.journal_location {
        Some(start) if start.saturating_add(total) > blocks * block => Err(fail(format!(
            "a journal of {} does not fit between {} and the end of the filesystem; \
             give a lower -J location",
            HumanSize(total),
            HumanSize(start),
        ))),
        _ => Ok(()),
    }
}
