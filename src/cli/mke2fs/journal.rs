//! The size and location that mke2fs gives the journal.

use super::messages::{fail, warn};
use super::request::Request;
use super::values::Amount;
use crate::Feature::{FastCommit, HasJournal, LargeFile, OrphanFile};
use crate::Options;
use crate::cli::failure::Result;
use crate::ext::format::inode::LARGE_FILE;
use crate::ext::format::journal::FAST_COMMIT_RATIO;
use crate::ext::plan::journal::usual_log;
use crate::util::text::HumanSize;

/// mke2fs gives a smaller filesystem no journal.
const MIN_BLOCKS: u64 = 2048;

/// Sizes and places the journal of a filesystem of `blocks`.
pub(crate) fn choose(request: &Request, blocks: u64, options: &mut Options) -> Result {
    let (asked, block) = (request.args.journal, u64::from(request.block_size));
    let asked_area = asked.fast_commit_bytes.map(|bytes| (bytes - bytes % block).max(block));
    if !options.features.has(HasJournal) {
        // The planner refuses these for lack of a journal, and names the feature.
        options.fast_commit_size = asked_area;
        options.journal_location = asked.location.map(|location| location.bytes(block));
        return Ok(());
    }
    if blocks < MIN_BLOCKS {
        warn("the filesystem is too small for a journal, and has none");
        for feature in [HasJournal, OrphanFile, FastCommit] {
            options.features.remove(feature);
        }
        return Ok(());
    }

    let usual = usual_log(blocks);
    let log = asked.log_bytes.unwrap_or(usual * block);
    // The default area for fast commits is a share of the default journal, whatever -J size says.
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
