//! The flags that set [`Options`] by name, one row each.

use crate::{OptionError, Options, Uuid};
use clap::{Arg, ArgAction, ArgMatches, Args, Command, FromArgMatches};

/// The long name, which is also the option's key; the short name; the value's name, empty for a
/// switch; and the help.
type Flag = (&'static str, Option<char>, &'static str, &'static str);

/// The heading, whether `-h` shows it too, and the flags. They take effect in this order.
#[rustfmt::skip]
const SECTIONS: &[(&str, bool, &[Flag])] = &[
    ("Size", true, &[
        ("size", None, "SIZE|auto|min", "A size such as 512M; auto fits the content with modest room, min with none [default: auto]"),
        ("free", None, "SIZE|N%", "Leave at least this much space, as df shows it to an ordinary user"),
        ("free-inodes", None, "N", "Leave at least this many inodes"),
        ("grow-to", None, "SIZE", "How far resize2fs must be able to take it [default: 2T for images of 16M or more]"),
    ]),
    ("Superblock", false, &[
        ("revision", None, "0|1", "Revision 0 has no features and 128-byte inodes [default: 1]"),
        ("errors", None, "BEHAVIOUR", "What the kernel does on damage: continue, remount-ro or panic [default: continue]"),
        ("default-mount-options", None, "LIST", "Options as tune2fs -o names them, or none [default: user_xattr,acl]"),
        ("mount-options", None, "TEXT", "Further options that the kernel applies at every mount"),
        ("max-mount-count", None, "N", "Force a check after this many mounts"),
        ("check-interval", None, "TIME", "Force a check after this long, such as 30d, 12h or 4w"),
        ("reserved-uid", None, "UID", "The user who may use reserved blocks [default: 0]"),
        ("reserved-gid", None, "GID", "The group that may use reserved blocks [default: 0]"),
        ("last-mounted", Some('M'), "PATH", "The last mount point"),
        ("creator-os", None, "OS", "linux, hurd, masix, freebsd or lites [default: linux]"),
    ]),
    ("Filesystem", true, &[
        ("label", Some('L'), "TEXT", "The volume label, up to 16 bytes"),
        ("uuid", Some('U'), "UUID|random", "The UUID [default: derived from the tree and the options]"),
        ("block-size", Some('b'), "SIZE", "Bytes in a block, from 1K to 64K [default: 4K]"),
        ("cluster-size", Some('C'), "SIZE", "Allocate in clusters of this size; turns on bigalloc"),
        ("features", Some('O'), "LIST", "Add features by their mke2fs names; ^NAME removes one, none removes all"),
        ("inode-size", Some('I'), "SIZE", "Bytes in an inode, from 128 to the block size [default: 256]"),
        ("inodes", Some('N'), "N", "Make this many inodes [default: enough, and one for each 16K]"),
        ("bytes-per-inode", Some('i'), "SIZE", "Make one inode for this many bytes"),
        ("reserved-percent", Some('m'), "N", "Keep this share of the blocks for root [default: 5]"),
    ]),
    ("Geometry", false, &[
        ("blocks-per-group", Some('g'), "N", "Blocks in a group; with bigalloc, clusters"),
        ("groups-per-flex", Some('G'), "N", "Groups that keep their metadata together [default: 16]"),
        ("descriptor-size", None, "N", "Bytes in a group descriptor, with 64bit [default: 64]"),
        ("backups", None, "0|1|2", "Backups of the superblock, with sparse_super2 [default: 2]"),
        ("packed-metadata", None, "", "Put every bitmap and inode table at the start"),
        ("lazy-inode-tables", None, "", "Leave unused inode tables for the kernel to zero"),
        ("stride", None, "BLOCKS", "The RAID chunk"),
        ("stripe-width", None, "BLOCKS", "The RAID stripe"),
    ]),
    ("Directories", false, &[
        ("hash", None, "NAME", "The hash of indexes: half_md4, tea or legacy [default: half_md4]"),
        ("unsigned-hash", None, "", "Hash bytes as unsigned, as mke2fs does on ARM"),
        ("hash-seed", None, "UUID|random", "The seed of that hash [default: derived from the tree]"),
        ("casefold-strict", None, "", "Allow only UTF-8 names in directories that ignore case"),
    ]),
    ("Special inodes", false, &[
        ("quota-types", None, "LIST", "Of user, group and project, with quota [default: all that the features allow]"),
        ("orphan-file-size", None, "SIZE", "The length of the orphan file, with orphan_file"),
        ("mmp-interval", None, "SECONDS", "How often a second mount is looked for, with mmp [default: 5]"),
    ]),
    ("Journal", false, &[
        ("journal-size", None, "SIZE", "The length of the journal [default: by the size of the image]"),
        ("journal-location", None, "OFFSET", "Place the journal from this byte on"),
        ("lazy-journal", None, "", "Do not zero the journal on a device"),
        ("journal-device", None, "UUID", "Refer to the external journal with this UUID"),
        ("journal-user", None, "UUID", "With -O journal_dev, the filesystem that will use this journal"),
    ]),
];

/// Each key that was given, with its value.
pub struct FilesystemArgs(Vec<(&'static str, String)>);

impl FilesystemArgs {
    pub fn gives(&self, key: &str) -> bool {
        self.0.iter().any(|(given, _)| *given == key)
    }

    /// Call it after the profile and the manifests, since it also draws what they left `random`.
    pub fn apply(&self, options: &mut Options) -> Result<(), OptionError> {
        self.0.iter().try_for_each(|(key, value)| options.set(key, value))?;
        options.draw_random(rand::random);
        Ok(())
    }
}

pub fn random_uuid() -> Uuid {
    uuid::Builder::from_random_bytes(rand::random()).into_uuid()
}

impl FromArgMatches for FilesystemArgs {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let given = SECTIONS.iter().flat_map(|section| section.2).flat_map(|&(key, ..)| {
            matches
                .get_many::<String>(key)
                .into_iter()
                .flatten()
                .map(move |value| (key, value.clone()))
        });
        Ok(Self(given.collect()))
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        Self::from_arg_matches(matches).map(|more| self.0.extend(more.0))
    }
}

impl Args for FilesystemArgs {
    fn augment_args(mut command: Command) -> Command {
        for &(heading, common, flags) in SECTIONS {
            for &(key, short, value, help) in flags {
                let arg = Arg::new(key).long(key).short(short).help(help).help_heading(heading);
                let arg = arg.hide_short_help(!common).action(ArgAction::Append);
                command = command.arg(match (key, value) {
                    (_, "") => arg.num_args(0).default_missing_value("true"),
                    ("inodes", _) => arg.value_name(value).conflicts_with("bytes-per-inode"),
                    _ => arg.value_name(value),
                });
            }
        }
        command
    }

    fn augment_args_for_update(command: Command) -> Command {
        Self::augment_args(command)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_flag_is_an_option_of_the_library() {
        for (key, ..) in SECTIONS.iter().flat_map(|section| section.2) {
            let result = Options::default().set(key, "1");
            assert!(
                matches!(
                    result,
                    Ok(())
                        | Err(OptionError::Value { .. }
                            | OptionError::Unknown { what: "feature", .. })
                ),
                "{key}"
            );
        }
    }
}
