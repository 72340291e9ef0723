//! What a user chooses about a filesystem, in code, on the command line or in a profile.
//!
//! The table below is the one definition of each option. [`define_options`] explains its rows.

mod definition;
mod profile;
mod values;

pub(crate) use definition::{
    CREATORS, Definition, ERROR_BEHAVIOURS, HASHES, MOUNT_DEFAULTS, definitions,
};
pub(crate) use profile::PROFILES;
pub use values::{CreatorOs, ErrorBehaviour, FsType, Inodes, MountDefault};

use crate::{Feature, Features, Free, HashAlgorithm, Percent, QuotaKind, Size};
use definition::{QUOTA_KINDS, Section, Value, define_options};
use std::collections::BTreeSet;
use uuid::Uuid;

define_options! {
    /// The choices that, with a [`Tree`](crate::Tree), decide every byte of an image.
    ///
    /// The default is the `ext4` profile. A field that is `None` is chosen by the planner; one that
    /// is set without the feature it belongs to is an error, raised by [`plan`](crate::plan()).
    ///
    /// ```
    /// use ext4img::{Feature, Options, Size};
    ///
    /// let mut options = Options::profile("ext3")?;
    /// options.size = Size::Exact(64 << 20);
    /// options.features.remove(Feature::DirIndex);
    /// options.set("label", "rootfs")?;
    /// # Ok::<(), ext4img::Error>(())
    /// ```
    pub struct Options;

    section "Size", in_short_help: true {
        /// The size of the image.
        pub size: Size = Size::Auto, flag {
            key: "size", value_name: "SIZE|auto|min",
            help: "A size such as 512M; auto fits the content with modest room, min with none [default: auto]",
            details: "auto is whole MiB, and leaves an ordinary user a tenth of the content or \
                4 MiB, whichever is more. min has no spare blocks or inodes. K, M, G, T and KiB \
                count in 1024s, KB in 1000s, and a bare number is bytes.\n\n\
                A size that is too small is refused before anything is written, with the next \
                size that works. Before that, the journal shrinks to what the content alone \
                would get, and spare inodes are dropped. An explicit -N, -i or --journal-size \
                never gives way.\n\n\
                A filesystem ends where resize2fs would end it: on a whole 4 KiB page, and \
                without a last group that is too short for its own metadata and 50 blocks. So \
                it can be a little shorter than an image of an exact size. auto and min round \
                up past such a group.",
            parse: |value| value.image_size(),
        };
        /// The least space that must be left to an ordinary user, as `df` shows it.
        pub free: Option<Free> = None, flag {
            key: "free", value_name: "SIZE|N%",
            help: "Leave at least this much space, as df shows it to an ordinary user",
            details: "A percentage is of the size that df shows. This replaces the room that \
                --size auto leaves.",
            parse: |value| value.free().map(Some),
        };
        /// The least number of inodes that must be left free.
        pub free_inodes: Option<u32> = None, flag {
            key: "free-inodes", value_name: "N",
            help: "Leave at least this many inodes",
            parse: |value| value.number().map(Some),
        };
        /// The size in bytes that `resize2fs` must be able to reach without moving anything.
        pub grow_to: Option<u64> = None, flag {
            key: "grow-to", value_name: "SIZE",
            help: "How far resize2fs must be able to take it [default: 2T for images of 16M or more]",
            details: "It reserves the descriptor blocks that resize2fs needs to reach this size \
                without moving anything. By default an image of 16 MiB or more can grow to 2 \
                TiB, or to twice its size if that is more, and a smaller one 1024-fold. The \
                format caps the reserve at 32 GiB for blocks of 1 KiB, and at 256 GiB for 2 \
                KiB.\n\n\
                The journal is made long enough for the kernel to grow the mounted filesystem, \
                which takes four times the reserved blocks. With a shorter --journal-size, with \
                read-only, or with sparse_super2 as in --profile readonly, grow it unmounted.\n\n\
                Grow a full image only as far as its descriptor blocks reach. A small image of \
                --profile ext2 --size min has one such block and no reserve, which reaches 16 \
                GiB. Beyond that, resize2fs 1.47.0 fails and leaves it corrupt, as it does \
                mke2fs's images. Give this option, or leave free space.",
            parse: |value| value.size().map(Some),
        };
    }

    section "Superblock", in_short_help: false {
        /// Makes a filesystem of revision 0, which has no features and 128-byte inodes. Otherwise
        /// the revision is 1.
        pub revision_0: bool = false, flag {
            key: "revision", value_name: "0|1",
            help: "Revision 0 has no features and 128-byte inodes [default: 1]",
            details: "Revision 0 clears the profile's features. It is applied before the other \
                options, so it resets none of them.",
            apply: |options, value| {
                options.revision_0 = value.choice(&[("0", true), ("1", false)])?;
                if options.revision_0 {
                    (options.features, options.inode_size) = (Features::default(), 128);
                }
                Ok(())
            },
        };
        /// What the kernel does when it finds damage.
        pub errors: ErrorBehaviour = ErrorBehaviour::Continue, flag {
            key: "errors", value_name: "BEHAVIOUR",
            help: "What the kernel does on damage: continue, remount-ro or panic [default: continue]",
            parse: |value| value.choice(ERROR_BEHAVIOURS),
        };
        /// Mount options that are on unless a mount says otherwise.
        pub default_mount_options: BTreeSet<MountDefault> = BTreeSet::new(), flag {
            key: "default-mount-options", value_name: "LIST",
            help: "Options as tune2fs -o names them, or none [default: user_xattr,acl]",
            parse: |value| value.list_of(MOUNT_DEFAULTS),
        };
        /// Further mount options, as text: up to 63 bytes.
        pub mount_options: String = String::new(), flag {
            key: "mount-options", value_name: "TEXT",
            help: "Further options that the kernel applies at every mount",
            parse: |value| Ok(value.text.into()),
        };
        /// Mounts between forced checks.
        pub max_mount_count: Option<u16> = None, flag {
            key: "max-mount-count", value_name: "N",
            help: "Force a check after this many mounts",
            parse: |value| Ok(Some(value.number()?).filter(|&count| count > 0)),
        };
        /// Seconds between forced checks; 0 for none.
        pub check_interval: u32 = 0, flag {
            key: "check-interval", value_name: "TIME",
            help: "Force a check after this long, such as 30d, 12h or 4w",
            details: "It counts from the image's date, which is the start of 2000 unless \
                SOURCE_DATE_EPOCH is set. The units are s, h, d and w. A bare number is \
                seconds, with a warning, since tune2fs takes it for days.",
            apply: |options, value| {
                options.check_interval = value.seconds()?;
                options.bare_check_interval = value.text.parse().ok().filter(|&count| count > 0);
                Ok(())
            },
        };
        /// The user who may use reserved blocks.
        pub reserved_uid: u16 = 0, flag {
            key: "reserved-uid", value_name: "UID",
            help: "The user who may use reserved blocks [default: 0]",
            parse: |value| value.number(),
        };
        /// The group that may use reserved blocks.
        pub reserved_gid: u16 = 0, flag {
            key: "reserved-gid", value_name: "GID",
            help: "The group that may use reserved blocks [default: 0]",
            parse: |value| value.number(),
        };
        /// The last mount point: up to 63 bytes.
        pub last_mounted: String = String::new(), flag {
            key: "last-mounted", short: 'M', value_name: "PATH",
            help: "The last mount point",
            parse: |value| Ok(value.text.into()),
        };
        /// The system that is said to have made the filesystem.
        pub creator_os: CreatorOs = CreatorOs::Linux, flag {
            key: "creator-os", value_name: "OS",
            help: "linux, hurd, masix, freebsd or lites [default: linux]",
            parse: |value| value.choice(CREATORS),
        };
    }

    section "Filesystem", in_short_help: true {
        /// The family of the filesystem. The default is ext, or FAT where the type of a new
        /// partition asks for that. Only a [`Job`](crate::Job) makes FAT.
        pub fs_type: Option<FsType> = None, flag {
            key: "fs-type", value_name: "TYPE",
            help: "ext, or fat; fat12, fat16 and fat32 force the width [default: ext]",
            details: "FAT takes --size, --free, --label, --uuid and --cluster-size, and refuses \
                the other options of the filesystem. Its label has up to 11 characters. Its UUID \
                is a serial such as 1234-ABCD, or the first eight digits of a longer one.\n\n\
                Owners, modes and extended attributes have no meaning there, and a hard link \
                becomes a second file. A symlink, a device, a file of 4 GiB, a name that FAT \
                forbids, and two names that differ only in case are errors.",
            parse: |value| value.fs_type().map(Some),
        };
        /// The volume label: up to 16 bytes.
        pub label: String = String::new(), flag {
            key: "label", short: 'L', value_name: "TEXT",
            help: "The volume label, up to 16 bytes",
            parse: |value| Ok(value.text.into()),
        };
        /// The UUID. The default is derived from the tree and the options.
        pub uuid: Option<Uuid> = None, flag {
            key: "uuid", short: 'U', value_name: "UUID|random|content",
            help: "The UUID; content derives it from the bytes inside files too [default: derived from names, attributes and options]",
            details: "By default, two trees that differ only in content of equal length and \
                equal time get the same UUID. content tells them apart, as the two slots of an \
                A/B update need. It reads every file once more, in plan too, and changes only \
                the UUID.",
            apply: |options, value| {
                options.uuid_covers_content = value.text.eq_ignore_ascii_case("content");
                options.uuid_is_serial = value.serial().is_some();
                options.uuid = match value.serial() {
                    None if !options.uuid_covers_content => value.uuid_unless_random()?,
                    serial => serial,
                };
                options.random_uuid = options.uuid.is_none() && !options.uuid_covers_content;
                Ok(())
            },
        };
        /// Bytes in a block: a power of two from 1 KiB to 64 KiB.
        pub block_size: u32 = 4096, flag {
            key: "block-size", short: 'b', value_name: "SIZE",
            help: "Bytes in a block, from 1K to 64K [default: 4K]",
            parse: |value| value.size(),
        };
        /// Bytes in a cluster, with `bigalloc`.
        pub cluster_size: Option<u32> = None, flag {
            key: "cluster-size", short: 'C', value_name: "SIZE",
            help: "Allocate in clusters of this size; turns on bigalloc",
            details: "Clusters of 1 KiB are single blocks, and leave bigalloc off: with it, \
                e2fsck needs the first data block to be 1 and recent kernels need it to be 0. \
                In one table of a manifest, this turns bigalloc on even after none, and \
                ^bigalloc is refused.",
            apply: |options, value| {
                options.cluster_size = Some(value.size()?);
                options.features.insert(Feature::Bigalloc);
                Ok(())
            },
        };
        /// The feature flags of the superblock.
        pub features: Features = Features::default(), flag {
            key: "features", short: 'O', value_name: "LIST",
            help: "Add features by their mke2fs names; ^NAME removes one, none removes all",
            details: "meta_bg replaces resize_inode when the group descriptors would take more \
                than three quarters of a group. resize_inode is dropped past 2^32 blocks, and \
                extra_isize with 128-byte inodes. journal_dev clears the profile's features. \
                plan lists the features as they are written.\n\n\
                Any other conflict between features is refused, as are an option whose feature \
                is off and a feature that no kernel implements, such as compression, dirdata, \
                replica and snapshot.\n\n\
                With inline_data, a symlink is not stored inline if quota is on or its \
                attributes need a block, because e2fsck would miscount or misread it. casefold \
                uses Unicode 12.1, as the kernel does, and two names in such a directory that \
                differ only in case are an error. verity hashes blocks of the filesystem's size \
                with SHA-256, and Linux before 6.3 mounts it only when a block is a page.",
            apply: |options, value| value.edit_features(&mut options.features),
        };
        /// Bytes in an inode: a power of two from 128 to the block size.
        pub inode_size: u32 = 256, flag {
            key: "inode-size", short: 'I', value_name: "SIZE",
            help: "Bytes in an inode, from 128 to the block size [default: 256]",
            details: "The most is 32 KiB. Inodes of 128 bytes hold times only until 2038, and \
                no nanoseconds. Larger ones hold 1901 to 2446. e2fsck takes times from 2310 to \
                2378 for the work of an old kernel bug and offers to move them, but the kernel \
                reads them as written.",
            parse: |value| value.size(),
        };
        /// How many inodes there are.
        pub inodes: Inodes = Inodes::Auto, flag {
            key: "inodes", short: 'N', value_name: "N",
            help: "Make this many inodes [default: enough, and one for each 16K]",
            details: "By default there are always a tenth more than the tree needs. When groups \
                cannot hold that many, they are made smaller. In one table of a manifest, this \
                wins over bytes_per_inode unless it is 0.",
            conflicts_with: "bytes-per-inode",
            parse: |value| value.inode_count(),
        }, flag {
            key: "bytes-per-inode", short: 'i', value_name: "SIZE",
            help: "Make one inode for this many bytes",
            details: "An image of --size min has few inodes in each group, and keeps that ratio \
                when it is grown. Give -i 16384 if it will be.",
            parse: |value| value.size().map(Inodes::BytesPer),
        };
        /// The share of blocks kept for the reserved user and group.
        pub reserved_percent: Percent = Percent::default(), flag {
            key: "reserved-percent", short: 'm', value_name: "N",
            help: "Keep this share of the blocks for root [default: 5]",
            parse: |value| value.percent(),
        };
    }

    section "Geometry", in_short_help: false {
        /// Blocks in a block group. With `bigalloc`, it counts clusters.
        pub blocks_per_group: Option<u32> = None, flag {
            key: "blocks-per-group", short: 'g', value_name: "N",
            help: "Blocks in a group; with bigalloc, clusters",
            parse: |value| value.number().map(Some),
        };
        /// Block groups in a flex group, which keep their bitmaps and inode tables together. It
        /// needs `flex_bg`.
        pub groups_per_flex: Option<u32> = None, flag {
            key: "groups-per-flex", short: 'G', value_name: "N",
            help: "Groups that keep their metadata together [default: 16]",
            parse: |value| value.number().map(Some),
        };
        /// Bytes in a group descriptor, with `64bit`.
        pub descriptor_size: Option<u16> = None, flag {
            key: "descriptor-size", value_name: "N",
            help: "Bytes in a group descriptor, with 64bit [default: 64]",
            parse: |value| value.number().map(Some),
        };
        /// Backups of the superblock, with `sparse_super2`: 0, 1 or 2.
        pub backups: Option<u8> = None, flag {
            key: "backups", value_name: "0|1|2",
            help: "Backups of the superblock, with sparse_super2 [default: 2]",
            parse: |value| value.number().map(Some),
        };
        /// Puts every bitmap and inode table at the start, with `flex_bg`.
        pub packed_metadata: bool = false, flag {
            key: "packed-metadata",
            help: "Put every bitmap and inode table at the start",
            parse: |value| value.switch(),
        };
        /// Leaves unused parts of inode tables for the kernel to zero after mounting, which saves
        /// writing them to a device. Needs `metadata_csum` or `uninit_bg`.
        pub lazy_inode_tables: bool = false, flag {
            key: "lazy-inode-tables",
            help: "Leave unused inode tables for the kernel to zero",
            details: "With --lazy-journal, this saves most of the zeros that a write in place \
                needs. It needs metadata_csum or uninit_bg.",
            parse: |value| value.switch(),
        };
        /// Blocks that a RAID writes to one disk before it moves to the next; 0 for no RAID.
        pub stride: u16 = 0, flag {
            key: "stride", value_name: "BLOCKS",
            help: "The RAID chunk",
            parse: |value| value.number(),
        };
        /// Blocks in a whole RAID stripe; 0 for no RAID.
        pub stripe_width: u32 = 0, flag {
            key: "stripe-width", value_name: "BLOCKS",
            help: "The RAID stripe",
            parse: |value| value.number(),
        };
    }

    section "Directories", in_short_help: false {
        /// The hash function of htree directory indexes.
        pub hash: HashAlgorithm = HashAlgorithm::HalfMd4, flag {
            key: "hash", value_name: "NAME",
            help: "The hash of indexes: half_md4, tea or legacy [default: half_md4]",
            parse: |value| value.choice(HASHES),
        };
        /// Hashes the bytes of names as unsigned, as `mke2fs` does on ARM. Otherwise they are
        /// signed, as on x86.
        pub unsigned_hash: bool = false, flag {
            key: "unsigned-hash",
            help: "Hash bytes as unsigned, as mke2fs does on ARM",
            details: "Otherwise they are signed, whatever the host. The superblock records \
                which.",
            parse: |value| value.switch(),
        };
        /// The seed of the directory hash. The default is derived from the tree.
        pub hash_seed: Option<Uuid> = None, flag {
            key: "hash-seed", value_name: "UUID|random",
            help: "The seed of that hash [default: derived from the tree]",
            apply: |options, value| {
                options.hash_seed = value.uuid_unless_random()?;
                options.random_hash_seed = options.hash_seed.is_none();
                Ok(())
            },
        };
        /// Has the kernel refuse names that are not UTF-8 in directories that ignore case. It needs
        /// `casefold`.
        pub casefold_strict: bool = false, flag {
            key: "casefold-strict",
            help: "Allow only UTF-8 names in directories that ignore case",
            parse: |value| value.switch(),
        };
    }

    section "Special inodes", in_short_help: false {
        /// The quota files, with `quota`. The default is user and group, and project with `project`.
        pub quota_types: Option<BTreeSet<QuotaKind>> = None, flag {
            key: "quota-types", value_name: "LIST",
            help: "Of user, group and project, with quota [default: all that the features allow]",
            parse: |value| value.list_of(QUOTA_KINDS).map(Some),
        };
        /// Bytes in the orphan file, with `orphan_file`.
        pub orphan_file_size: Option<u64> = None, flag {
            key: "orphan-file-size", value_name: "SIZE",
            help: "The length of the orphan file, with orphan_file",
            parse: |value| value.size().map(Some),
        };
        /// Seconds between checks for a second mount, with `mmp`.
        pub mmp_interval: Option<u16> = None, flag {
            key: "mmp-interval", value_name: "SECONDS",
            help: "How often a second mount is looked for, with mmp [default: 5]",
            parse: |value| value.number().map(Some),
        };
    }

    section "Journal", in_short_help: false {
        /// Bytes in the journal, not counting its area for fast commits.
        pub journal_size: Option<u64> = None, flag {
            key: "journal-size", value_name: "SIZE",
            help: "The length of the journal [default: by the size of the image]",
            parse: |value| value.size().map(Some),
        };
        /// The offset in bytes at which the search for space for the journal starts.
        pub journal_location: Option<u64> = None, flag {
            key: "journal-location", value_name: "OFFSET",
            help: "Place the journal from this byte on",
            parse: |value| value.size().map(Some),
        };
        /// Leaves the journal's blocks as the device has them, without zeroing them. A crash before
        /// the journal has wrapped around once could then replay old data.
        pub lazy_journal: bool = false, flag {
            key: "lazy-journal",
            help: "Do not zero the journal on a device",
            parse: |value| value.switch(),
        };
        /// The UUID of an external journal. The filesystem then has no internal one.
        pub journal_device: Option<Uuid> = None, flag {
            key: "journal-device", value_name: "UUID",
            help: "Refer to the external journal with this UUID",
            details: "To make the two images in separate runs, give each the other's UUID. \
                Build the journal with -O journal_dev --size 64M -U JOURNAL --journal-user \
                FILESYSTEM, and the filesystem with -U FILESYSTEM --journal-device JOURNAL.",
            parse: |value| value.uuid().map(Some),
        };
        /// With `journal_dev`, the UUID of the filesystem that uses this journal.
        pub journal_user: Option<Uuid> = None, flag {
            key: "journal-user", value_name: "UUID",
            help: "With -O journal_dev, the filesystem that will use this journal",
            parse: |value| value.uuid().map(Some),
        };
    }

    without_flags {
        /// The number of blocks in the filesystem, for one that ends before its image does. It
        /// needs an exact size.
        pub blocks: Option<u64> = None;
        /// Uses every block that can be used, even a short last group that `resize2fs` would remove.
        /// The bytes of fixtures depend on this.
        pub(crate) ignores_resize2fs: bool = false;
        /// With `meta_bg`, how many blocks of descriptors are still a table. Only a fixture has any.
        pub(crate) first_meta_group: u64 = 0;
        /// The number of reserved GDT blocks (`s_reserved_gdt_blocks`), as an alternative to
        /// `grow_to`. It needs `resize_inode`.
        pub reserved_descriptor_blocks: Option<u64> = None;
        /// Leaves features on where they mean nothing, as `mke2fs` does: `extra_isize` with 128-byte
        /// inodes, and `quota` with no quota files.
        pub(crate) keeps_idle_features: bool = false;
        /// The features and creator of the base that these options came from. What that image got away with is
        /// not held against them.
        pub(crate) base: Option<(Features, CreatorOs)> = None;
        /// The number of reserved blocks, as an alternative to `reserved_percent`. It needs an exact
        /// size.
        pub reserved_blocks: Option<u64> = None;
        /// Bytes in the journal's area for fast commits, with `fast_commit`. The default is a 64th
        /// of `journal_size`.
        pub fast_commit_size: Option<u64> = None;
        /// Plans the journal as an image of its own; see
        /// [`Layout::external_journal`](crate::Layout::external_journal).
        pub external_journal: bool = false;
        /// Derives the UUID from the bytes inside files too, which [`plan`](crate::plan()) must then
        /// read. It has no effect if `uuid` is given.
        pub uuid_covers_content: bool = false;
        /// The digest of those bytes, once the planner has it.
        pub(crate) content_digest: Option<[u8; 32]> = None;
        /// A hash seed of `random` was asked for; see [`Options::draw_random`].
        pub(crate) random_hash_seed: bool = false;
        /// The UUID was given as the serial of a FAT volume.
        pub(crate) uuid_is_serial: bool = false;
        /// A UUID of `random` was asked for; see [`Options::draw_random`].
        pub(crate) random_uuid: bool = false;
        /// The check interval that was last given as text, if it had no unit. It earns a warning,
        /// because `tune2fs` would take the same number for days.
        pub(crate) bare_check_interval: Option<u32> = None;
        /// The time in the superblock, in seconds since 1970. It takes precedence over
        /// `source_date_epoch` there, and does not clamp the times of files.
        pub date: Option<u64> = None;
        /// The time in the superblock, in seconds since 1970, to which every later time in the tree
        /// is clamped. The command sets it from the environment; the library does not.
        pub source_date_epoch: Option<u64> = None;
    }
}
