//! The superblock of the journal, and the layout of an external journal.

use super::{Layout, superblock};
use crate::ext::format::journal::{self, MIN_BLOCKS};
use crate::ext::format::superblock::OFFSET;
use crate::ext::format::{Block, Group};
use crate::ext::plan::identity::Identity;
use crate::ext::plan::policy::journal::{fast_commit_blocks, log_blocks};
use crate::ext::plan::regions::{Contents, Region};
use crate::ext::plan::settings::Settings;
use crate::tree::NodeId;
use crate::util::{Be32, fit};
use crate::{Error, Feature, Features, OptionError, Result, Size, Summary, Tree};
use uuid::Uuid;
use zerocopy::FromZeros;

/// The superblock of an empty journal. It lies `start` blocks into the journal's file or device,
/// and the log has `log` blocks.
pub(crate) fn superblock(
    settings: &Settings,
    uuid: Uuid,
    start: u64,
    log: u64,
) -> journal::Superblock {
    let fast_commit = fast_commit_blocks(settings, log);
    journal::Superblock {
        magic: journal::MAGIC.into(),
        block_type: journal::SUPERBLOCK_V2.into(),
        block_size: settings.options.block_size.into(),
        blocks: Be32::new(fit(start + log + fast_commit)),
        first_log_block: Be32::new(fit(start + 1)),
        sequence: 1.into(),
        uuid: uuid.into_bytes(),
        user_count: 1.into(),
        fast_commit_blocks: Be32::new(fit(fast_commit)),
        ..FromZeros::new_zeroed()
    }
}

/// Where the journal starts on a journal device: after the ext4 superblock that identifies the
/// device.
fn device_start(settings: &Settings) -> u64 {
    OFFSET / settings.block_size.bytes() + 1
}

/// The layout that the feature `journal_dev` asks for: a journal device and no filesystem.
pub(crate) fn of_journal_device(
    settings: &Settings,
    tree: &Tree,
    identity: &Identity,
) -> Result<Layout<'static>> {
    if tree.children(NodeId::ROOT).len() > 0 {
        return Err(OptionError::SettingExcludes("a source of files", Feature::JournalDev).into());
    }
    let (block, start) = (settings.block_size.bytes(), device_start(settings));
    let (size, log) = match (settings.options.size, settings.options.journal_size) {
        (Size::Exact(size), None) => (
            Some(size),
            (size / block).saturating_sub(start).clamp(MIN_BLOCKS, journal::MAX_BLOCKS),
        ),
        (Size::Exact(size), Some(_)) => (Some(size), log_blocks(settings, 0)),
        _ => (None, log_blocks(settings, 0)),
    };
    let needed = (start + log) * block;
    if let Some(size) = size.filter(|&size| size < needed) {
        return Err(Error::TooSmall { size, needed, journal: 0, keeps_free: false });
    }
    let uuid = settings.options.uuid.unwrap_or_else(|| {
        let mut unnamed = superblock::of_journal_device(settings, start + log);
        unnamed.journal_uuid = settings.options.journal_user.unwrap_or_default().into_bytes();
        identity.uuid(&unnamed)
    });
    let mut layout = device(settings, uuid, settings.options.journal_user, log);
    layout.summary.size_bytes = size.unwrap_or(needed);
    Ok(layout)
}

/// The layout of an external journal. `user` is the UUID of the filesystem that it serves.
pub(crate) fn device(
    settings: &Settings,
    uuid: Uuid,
    user: Option<Uuid>,
    log: u64,
) -> Layout<'static> {
    let start = device_start(settings);
    let mut header = superblock(settings, uuid, start, log);
    header.user_count = u32::from(user.is_some()).into();
    header.users[0] = user.unwrap_or_default().into_bytes();
    let blocks = u64::from(header.blocks.get());
    let mut outer = superblock::of_journal_device(settings, blocks);
    outer.uuid = uuid.into_bytes();
    let regions = [
        (0..start - 1, Contents::Zeros),
        (start - 1..start, Contents::Superblock(Group(0))),
        (start..start + 1, Contents::JournalSuperblock),
        (start + 1..if settings.options.lazy_journal { 0 } else { blocks }, Contents::Zeros),
    ];
    let regions = regions.into_iter().filter(|(blocks, _)| !blocks.is_empty());
    let bytes = blocks * settings.block_size.bytes();
    Layout {
        summary: Summary {
            size_bytes: bytes,
            used_bytes: bytes,
            block_size: settings.options.block_size,
            blocks,
            journal_bytes: (blocks - start) * settings.block_size.bytes(),
            features: Features::from_iter([Feature::JournalDev]),
            uuid,
            ..Summary::default()
        },
        block_size: settings.block_size,
        superblock: outer.into(),
        journal_superblock: Some(header.into()),
        regions: regions
            .map(|(run, contents)| Region {
                start: Block(run.start),
                len: run.end - run.start,
                contents,
            })
            .collect(),
        filesystem: None,
        external_journal: None,
        warnings: Vec::new(),
    }
}
