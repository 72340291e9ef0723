//! Finds and reads mke2fs.conf, which may be one file or a directory of them.

use super::messages::fail;
use super::profile::{Profile, SyntaxError};
use crate::cli::failure::{Failure, Result};
use crate::util::text::Escaped;
use std::io::{self, ErrorKind, Read};
use std::path::{Path, PathBuf};

const BUILT_IN: &str = include_str!("../../../templates/mke2fs.conf");
/// The limit on the size of all the files together.
const MAX_BYTES: u64 = 1 << 20;

/// The files, of which an earlier one overrides a later one.
pub(crate) struct Config(Vec<Profile>);

impl Config {
    /// What `MKE2FS_CONFIG` names, or the system's file; if that is missing, the built-in one.
    pub(crate) fn load() -> Result<Self> {
        let path =
            PathBuf::from(std::env::var_os("MKE2FS_CONFIG").unwrap_or("/etc/mke2fs.conf".into()));
        let (mut profiles, mut room) = (Vec::new(), MAX_BYTES);
        for file in files(&path).map_err(|error| unreadable(&path, &error))? {
            let mut bytes = Vec::new();
            let opened = std::fs::File::open(&file);
            match opened.and_then(|opened| opened.take(room + 1).read_to_end(&mut bytes)) {
                Err(error) if error.kind() == ErrorKind::NotFound => continue,
                Err(error) => return Err(unreadable(&file, &error)),
                Ok(len) => {
                    let name = Escaped::path(&path);
                    room = room.checked_sub(len as u64).ok_or_else(|| {
                        fail(format!("{name}: an mke2fs.conf may be 1 MiB at most; shorten it"))
                    })?;
                }
            }
            profiles.push(parse(&file, &decode(&bytes))?);
        }
        if profiles.is_empty() {
            profiles.push(parse(&path, BUILT_IN)?);
        }
        Ok(Self(profiles))
    }

    /// The files that are searched for a section: all up to the first that marks it as final.
    fn files_in_effect(&self, section: &[&str]) -> &[Profile] {
        let last = self.0.iter().position(|profile| profile.is_final(section));
        last.map_or(&self.0, |last| &self.0[..=last])
    }

    /// The value at a path of names: a stanza, any subsections, and a tag.
    pub(crate) fn get(&self, names: &[&str]) -> Option<&str> {
        let (&tag, section) = names.split_last()?;
        self.files_in_effect(section).iter().find_map(|profile| profile.value(section, tag))
    }

    pub(crate) fn has_type(&self, name: &str) -> bool {
        let section = ["fs_types", name];
        self.files_in_effect(&section).iter().any(|profile| profile.has_section(&section))
    }
}

/// The file itself, or those of a directory whose names are letters, digits, `-` and `_`, in order.
fn files(path: &Path) -> io::Result<Vec<PathBuf>> {
    if !path.is_dir() {
        return Ok(vec![path.into()]);
    }
    let is_plain = |byte: &u8| byte.is_ascii_alphanumeric() || b"-_".contains(byte);
    let mut files = Vec::new();
    for entry in path.read_dir()? {
        let entry = entry?;
        if entry.file_name().as_encoded_bytes().iter().all(is_plain) && entry.path().is_file() {
            files.push(entry.path());
        }
    }
    files.sort();
    Ok(files)
}

fn unreadable(path: &Path, error: &io::Error) -> Failure {
    let name = Escaped::path(path);
    fail(format!("{name}: cannot read it: {error}; name another file in MKE2FS_CONFIG"))
}

fn parse(path: &Path, text: &str) -> Result<Profile> {
    let located =
        |SyntaxError { line, problem }| format!("{}:{line}: {problem}", Escaped::path(path));
    Profile::parse(text).map_err(|mistake| fail(located(mistake)))
}

/// UTF-8, or UTF-16 of either byte order. Without a byte-order mark, UTF-16 is told by the zero
/// byte of its first character. Names and values are ASCII, so only comments can fail to decode.
fn decode(bytes: &[u8]) -> String {
    let unit: fn([u8; 2]) -> u16 = match bytes {
        [0xFF, 0xFE, ..] | [1..=0x7F, 0, ..] => u16::from_le_bytes,
        [0xFE, 0xFF, ..] | [0, 1..=0x7F, ..] => u16::from_be_bytes,
        _ => return without_marks(&String::from_utf8_lossy(bytes)),
    };
    let units: Vec<_> = bytes.as_chunks().0.iter().copied().map(unit).collect();
    without_marks(&String::from_utf16_lossy(&units))
}

/// Files that were joined may each have brought a byte-order mark, and DOS ends a file with Ctrl-Z.
fn without_marks(text: &str) -> String {
    text.replace(['\u{FEFF}', '\u{1A}'], "")
}
