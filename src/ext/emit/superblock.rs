//! The superblock and its backups.

use super::file_map;
use crate::ext::format::superblock;
use crate::ext::format::units::{Group, InodeNumber};
use crate::ext::plan::{Filesystem, Layout};
use crate::util::bytes::put;
use crate::util::num::{fit, split64};

pub(crate) fn write(layout: &Layout<'_>, group: Group, block: &mut [u8]) {
    let mut sb = (*layout.superblock).clone();
    if let Some(fs) = layout.filesystem.as_ref().filter(|fs| fs.settings.has_internal_journal()) {
        let (lo, hi) = split64(layout.summary.journal_bytes);
        sb.journal_backup_type = superblock::JOURNAL_BACKUP_BLOCKS;
        sb.journal_block_map = file_map::root(fs, InodeNumber::JOURNAL);
        (sb.journal_size_lo, sb.journal_size_hi) = (lo.into(), hi.into());
    }
    let mut offset = fit(superblock::OFFSET % layout.block_size.bytes());
    if group != Group(0) {
        sb.group_number = u16::try_from(group.0).unwrap_or(u16::MAX).into();
        // The kernel does not keep backups current, so one that is restored must force a check.
        sb.state = 0.into();
        offset = 0;
    } else if let Some(fs) = layout.filesystem.as_ref().filter(|_| offset > 0) {
        write_boot_sector(fs, block);
    }
    sb.set_checksum();
    put(block, offset, &sb);
}

pub(crate) fn write_boot_sector(fs: &Filesystem<'_>, block: &mut [u8]) {
    if let Some(bytes) = &fs.boot_sector {
        put(block, 0, &**bytes);
    }
}
