//! The types of option values, and the drawing of those that are `random`.

use super::Options;
use crate::{Feature, OptionError, OptionName, fat};
use uuid::Builder;

/// How many inodes a filesystem has. Groups hold equal numbers, so counts are rounded up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Inodes {
    /// Enough for the tree, and up to one for each 16 KiB of the image where there is room.
    Auto,
    /// This many.
    Count(u32),
    /// One for this many bytes of the image.
    BytesPer(u64),
}

/// The family of a filesystem.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum FsType {
    /// ext2, ext3 or ext4, as the features say.
    Ext,
    /// FAT of the width that suits its size.
    Fat,
    /// FAT12.
    Fat12,
    /// FAT16.
    Fat16,
    /// FAT32.
    Fat32,
}

/// What the kernel does when it finds damage (`s_errors`).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorBehaviour {
    /// `errors=continue`: it logs the damage and goes on.
    Continue = 1,
    /// `errors=remount-ro`: it makes the filesystem read-only.
    RemountReadOnly = 2,
    /// `errors=panic`: it halts the machine.
    Panic = 3,
}

/// The system that is said to have made a filesystem (`s_creator_os`).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum CreatorOs {
    /// Linux.
    Linux = 0,
    /// GNU Hurd.
    Hurd = 1,
    /// Masix.
    Masix = 2,
    /// FreeBSD.
    FreeBsd = 3,
    /// Lites.
    Lites = 4,
}

/// A mount option that the superblock can turn on (`s_default_mount_opts`), named as in `tune2fs -o`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum MountDefault {
    /// `debug`
    Debug = 0x1,
    /// `bsdgroups`
    BsdGroups = 0x2,
    /// `user_xattr`
    UserXattr = 0x4,
    /// `acl`
    Acl = 0x8,
    /// `uid16`
    Uid16 = 0x10,
    /// `journal_data`
    JournalData = 0x20,
    /// `journal_data_ordered`
    JournalDataOrdered = 0x40,
    /// `journal_data_writeback`
    JournalDataWriteback = 0x60,
    /// `nobarrier`
    NoBarrier = 0x100,
    /// `block_validity`
    BlockValidity = 0x200,
    /// `discard`
    Discard = 0x400,
    /// `nodelalloc`
    NoDelalloc = 0x800,
}

impl Options {
    /// Gives a value to the `uuid` and `hash-seed` that were [set](Options::set) to `random`, as a
    /// manifest may set them. `random` is called once for each, and not at all if there is none.
    ///
    /// The library has no source of randomness, so [`plan`](crate::plan()) refuses such options
    /// until this has been called, or the field has been given a value.
    ///
    /// ```
    /// let mut options = ext4img::Options::default();
    /// options.set("uuid", "random")?;
    /// assert!(options.check().is_err());
    /// options.draw_random(|| [7; 16]); // Or `rand::random`.
    /// assert!(options.check().is_ok() && options.uuid.is_some());
    /// # Ok::<(), ext4img::Error>(())
    /// ```
    pub fn draw_random(&mut self, mut random: impl FnMut() -> [u8; 16]) {
        let fields = [
            (&mut self.random_uuid, &mut self.uuid),
            (&mut self.random_hash_seed, &mut self.hash_seed),
        ];
        for (wanted, field) in fields {
            if std::mem::take(wanted) {
                field.get_or_insert_with(|| Builder::from_random_bytes(random()).into_uuid());
            }
        }
    }

    /// The options that FAT has too. All others must be as they are by default.
    pub(crate) fn for_fat(&self, width: Option<fat::Width>) -> Result<fat::Settings, OptionError> {
        self.check_drawn()?;
        let Self { fs_type, size, free, uuid, uuid_covers_content, uuid_is_serial, .. } = *self;
        let Self { cluster_size, source_date_epoch, ref label, .. } = *self;
        let mut plain = Self {
            fs_type,
            size,
            free,
            uuid,
            uuid_covers_content,
            uuid_is_serial,
            cluster_size,
            source_date_epoch,
            label: label.clone(),
            ..Self::default()
        };
        if self.features.has(Feature::Bigalloc) && cluster_size.is_some() {
            plain.features.insert(Feature::Bigalloc);
        }
        if plain != *self {
            let reason =
                "FAT takes no profile, base, journal or other option of ext; leave that out";
            return Err(OptionError::unsuitable(OptionName::FsType, reason));
        }
        Ok(fat::Settings {
            width,
            size,
            free,
            label: plain.label,
            serial: uuid.map(|uuid| uuid.as_fields().0),
            covers_content: uuid_covers_content,
            cluster_size,
            source_date_epoch,
            ..fat::Settings::default()
        })
    }

    /// Refuses options that are for FAT.
    pub(crate) fn check_ext(&self) -> Result<(), OptionError> {
        if self.fs_type.is_some_and(|kind| kind != FsType::Ext) {
            let reason = "only a new image that a job builds can be FAT";
            return Err(OptionError::unsuitable(OptionName::FsType, reason));
        }
        match self.uuid.filter(|uuid| self.uuid_is_serial && uuid.as_u128() << 32 == 0) {
            Some(uuid) => {
                let serial = uuid.as_fields().0;
                let serial = format!("{:04X}-{:04X}", serial >> 16, serial & 0xFFFF);
                let expected = "a whole UUID, since only FAT has such a short one";
                Err(OptionError::invalid(OptionName::Uuid, serial, expected))
            }
            None => Ok(()),
        }
    }

    /// Refuses options that ask for a random value and have not been given one.
    pub(crate) fn check_drawn(&self) -> Result<(), OptionError> {
        let fields = [
            (OptionName::Uuid, self.random_uuid, self.uuid),
            (OptionName::HashSeed, self.random_hash_seed, self.hash_seed),
        ];
        match fields.into_iter().find(|(_, wanted, value)| *wanted && value.is_none()) {
            Some((name, ..)) => Err(OptionError::invalid(
                name,
                "random",
                "a UUID, since there is no randomness here; a program can call Options::draw_random",
            )),
            None => Ok(()),
        }
    }
}
