//! mke2fs's command line: short options, clustered or attached, before or after the target.

use super::extended::JournalArgs;
use super::messages::{fail, invalid};
use super::values::{Amount, block_size, bytes_within, number, percentage, power_of_two};
use crate::Uuid;
use crate::cli::failure::Result;
use crate::host::{bytes_of, path_of};
use std::ffi::OsString;
use std::path::PathBuf;

pub(crate) const USAGE: &str = "\
Usage: mke2fs [-t type] [-T usage,...] [-d directory|archive|-] [-O [^]feature,...] [-E option,...]
    [-b block-size] [-C cluster-size] [-g blocks-per-group] [-G flex-groups] [-i bytes-per-inode]
    [-I inode-size] [-N inodes] [-m reserved-percent] [-j] [-J option,...] [-L label] [-U uuid]
    [-M last-mounted] [-e errors] [-o creator-os] [-r revision] [-FnqvV] target [size]";

const TAKE_A_VALUE: &[u8] = b"bCdeEgGiIJLmMNoOrRtTU";

const REFUSED: &[(u8, &str)] = &[
    (b'c', "bad blocks are not looked for; run e2fsck -c afterwards"),
    (b'l', "no list of bad blocks is kept; run e2fsck -l afterwards"),
    (b'S', "only whole filesystems are written; use e2fsprogs to rescue a damaged one"),
    (b'z', "no undo file is written; copy the target first"),
    (b'D', "the way of writing is chosen to suit the target; leave it out"),
];

/// What `-b` asks for.
#[derive(Clone, Copy)]
pub(crate) enum BlockSize {
    Exactly(u32),
    AtLeast(u32),
}

/// What `-U` asks for.
#[derive(Clone, Copy)]
pub(crate) enum UuidChoice {
    Given(Uuid),
    Random,
    Time,
}

impl UuidChoice {
    pub(crate) fn parse(text: &str) -> Result<Self> {
        match text.to_ascii_lowercase().as_str() {
            "random" => Ok(Self::Random),
            "time" => Ok(Self::Time),
            "null" | "clear" => Ok(Self::Given(Uuid::nil())),
            _ => match text.parse() {
                Ok(uuid) => Ok(Self::Given(uuid)),
                Err(_) => Err(invalid("-U", text, "a UUID, clear, random or time")),
            },
        }
    }
}

#[derive(Default)]
pub(crate) struct Args {
    pub target: Option<PathBuf>,
    pub size: Option<Amount>,
    pub source: Option<OsString>,
    pub fs_type: Option<String>,
    pub usage_types: Option<String>,
    pub features: Vec<String>,
    pub extended: Vec<String>,
    pub journal: JournalArgs,
    pub revision: Option<u32>,
    pub block_size: Option<BlockSize>,
    pub cluster_size: Option<u32>,
    pub per_group: Option<u32>,
    pub groups_per_flex: Option<u32>,
    pub bytes_per_inode: Option<u32>,
    pub inode_size: Option<u32>,
    pub inodes: Option<u32>,
    pub reserved_percent: Option<f64>,
    pub label: String,
    pub last_mounted: String,
    pub uuid: Option<UuidChoice>,
    pub errors: Option<String>,
    pub creator_os: Option<String>,
    pub force: bool,
    pub dry_run: bool,
    pub quiet: bool,
    pub verbose: bool,
    pub version: bool,
    pub help: bool,
}

impl Args {
    /// `named_type` is the type in the program's name, as in `mkfs.ext4`.
    pub(crate) fn parse(named_type: Option<&str>, arguments: Vec<OsString>) -> Result<Self> {
        let (mut args, mut words) = (Self::default(), arguments.into_iter());
        // `mkfs.ext3` is `mke2fs -j`, so it makes a journal whatever `-t` and `-O` say.
        args.journal.implied = named_type == Some("ext3");
        while let Some(word) = words.next() {
            match bytes_of(&word) {
                b"--" => words.by_ref().try_for_each(|word| args.operand(word))?,
                b"--help" => args.help = true,
                [b'-', b'-', ..] => return Err(fail(format!("no option {word:?}\n{USAGE}"))),
                [b'-', letters @ ..] if !letters.is_empty() => args.cluster(letters, &mut words)?,
                _ => args.operand(word)?,
            }
        }
        Ok(args)
    }

    fn operand(&mut self, word: OsString) -> Result {
        match (&self.target, self.size) {
            (None, _) => self.target = Some(word.into()),
            (_, None) => self.size = Some(Amount::parse("the size", &word.to_string_lossy())?),
            _ => return Err(fail(format!("{word:?} follows the target and its size\n{USAGE}"))),
        }
        Ok(())
    }

    /// Reads a word of clustered options such as `-qFb4096`. The first one that needs a value takes
    /// the rest of the word, or else the next word.
    fn cluster(&mut self, letters: &[u8], words: &mut impl Iterator<Item = OsString>) -> Result {
        for (index, &letter) in letters.iter().enumerate() {
            if !TAKE_A_VALUE.contains(&letter) {
                self.switch(letter)?;
                continue;
            }
            let value = match &letters[index + 1..] {
                [] => words.next(),
                attached => Some(path_of(attached).into_owned().into()),
            };
            let missing = || fail(format!("-{} needs a value", char::from(letter)));
            return self.option(letter, value.ok_or_else(missing)?);
        }
        Ok(())
    }

    fn switch(&mut self, letter: u8) -> Result {
        match letter {
            b'F' => self.force = true,
            b'j' => self.journal.asked = true,
            b'K' => self.extended.push("nodiscard".into()),
            b'n' => self.dry_run = true,
            b'q' => self.quiet = true,
            b'v' => self.verbose = true,
            b'V' => self.version = true,
            _ => {
                let name = letter.escape_ascii();
                return Err(fail(match REFUSED.iter().find(|(known, _)| *known == letter) {
                    Some((_, reason)) => format!("-{name} is not supported: {reason}"),
                    None => format!("no option -{name}\n{USAGE}"),
                }));
            }
        }
        Ok(())
    }

    fn option(&mut self, letter: u8, value: OsString) -> Result {
        if letter == b'd' {
            return once(&mut self.source, "-d", value);
        }
        let name = &format!("-{}", char::from(letter));
        let text = value.to_str().ok_or_else(|| invalid(name, value.display(), "UTF-8 text"))?;
        // For a count, 0 asks for the default.
        let count = || number(name, text).map(|count: u32| (count > 0).then_some(count));
        match letter {
            b'b' => {
                self.block_size = Some(match text.strip_prefix('-') {
                    Some(min) => BlockSize::AtLeast(block_size(name, min)?),
                    None => BlockSize::Exactly(block_size(name, text)?),
                });
            }
            b'C' => self.cluster_size = Some(power_of_two(name, text, 1 << 11, 1 << 29)?),
            b'e' => self.errors = Some(text.into()),
            // `-R` is the old name of `-E`.
            b'E' | b'R' => self.extended.push(text.into()),
            b'g' => self.per_group = count()?,
            b'G' => self.groups_per_flex = Some(power_of_two(name, text, 1, 1 << 31)?),
            b'i' => self.bytes_per_inode = Some(bytes_within(name, text, 1 << 10, 1 << 26)?),
            b'I' => self.inode_size = count()?,
            b'J' => self.journal.apply(text)?,
            b'L' => self.label = text.into(),
            b'm' => self.reserved_percent = Some(percentage(name, text)?),
            b'M' => self.last_mounted = text.into(),
            b'N' => self.inodes = count()?,
            b'o' => self.creator_os = Some(text.into()),
            b'O' => self.features.push(text.into()),
            b'r' => self.revision = Some(number(name, text)?),
            b't' => once(&mut self.fs_type, name, text.into())?,
            b'T' => once(&mut self.usage_types, name, text.into())?,
            b'U' => self.uuid = Some(UuidChoice::parse(text)?),
            _ => return Err(fail(format!("no option {name}\n{USAGE}"))),
        }
        Ok(())
    }
}

fn once<T>(slot: &mut Option<T>, name: &str, value: T) -> Result {
    match slot.replace(value) {
        Some(_) => Err(fail(format!("{name} may be given only once"))),
        None => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn amounts() {
        let bytes = |text| Amount::parse("size", text).ok().map(|amount| amount.bytes(4096));
        for (text, expected) in [("2", 8192), ("0x10", 65_536), ("010k", 8192), ("3s", 1536)] {
            assert_eq!(bytes(text), Some(expected), "{text}");
        }
        for text in ["", "k", "1.5G", "-1", "09", "1MiB", "99999999999T"] {
            assert_eq!(bytes(text), None, "{text}");
        }
    }
}
