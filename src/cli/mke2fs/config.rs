//! Finds and parses mke2fs.conf, which may be one file or a directory of them. It has `[stanzas]` of
//! `tag = value`, and subsections in braces. A `*` after a subsection's name or its `}` hides it in
//! the files that follow.

use super::messages::fail;
use crate::cli::failure::{Failure, Result};
use crate::util::Escaped;
use std::collections::BTreeMap;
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

/// A stanza or a subsection, by its index in [`Profile::sections`].
type SectionId = usize;
/// The unnamed section that holds the stanzas.
const TOP: SectionId = 0;

#[derive(Default)]
struct Section {
    subsections: BTreeMap<String, SectionId>,
    values: BTreeMap<String, String>,
    is_final: bool,
}

/// What is wrong with the text, and on which line.
#[derive(Debug)]
pub(crate) struct SyntaxError {
    pub line: usize,
    pub problem: &'static str,
}

pub(crate) struct Profile {
    sections: Vec<Section>,
}

impl Profile {
    /// A line may end with LF, CR LF or CR.
    pub(crate) fn parse(text: &str) -> std::result::Result<Self, SyntaxError> {
        let mut profile = Self { sections: vec![Section::default()] };
        // The stanza, and then the subsections of it that have not been closed.
        let mut open = Vec::new();
        let lines = text.lines().flat_map(|line| line.trim_end_matches('\r').split('\r'));
        let mut lines = (1..).zip(lines).filter(|(_, line)| !is_blank(line)).peekable();
        while let Some((number, whole_line)) = lines.next() {
            let mistake = |problem| SyntaxError { line: number, problem };
            let line = whole_line.trim();
            if let Some(header) = line.strip_prefix('[') {
                if open.len() > 1 {
                    return Err(mistake("a subsection is still open; close it with }"));
                }
                match header.split_once(']') {
                    Some((name, _)) => open = vec![profile.stanza(name)],
                    None if open.is_empty() && !whole_line.starts_with('[') => {}
                    None => return Err(mistake("end the name with ]")),
                }
                continue;
            }
            // Whatever precedes the first stanza is commentary.
            let Some(&section) = open.last() else { continue };
            if let Some(rest) = line.strip_prefix('}') {
                if open.len() == 1 {
                    return Err(mistake("this } closes nothing; remove it"));
                }
                profile.sections[section].is_final |= rest.starts_with('*');
                open.pop();
                continue;
            }
            let (tag, rest) = line.split_once('=').ok_or(mistake("write tag = value"))?;
            let starred = word(tag);
            let tag = starred.split('*').next().unwrap_or_default().trim_end().to_owned();
            // The brace may stand on a line of its own.
            if is_opening(rest)
                || (is_blank(rest) && lines.next_if(|(_, next)| is_opening(next)).is_some())
            {
                // Of a repeated subsection, as of a repeated tag, only the first counts.
                let new = profile.add_section(starred.contains('*'));
                profile.sections[section].subsections.entry(tag).or_insert(new);
                open.push(new);
            } else {
                profile.sections[section].values.entry(tag).or_insert_with(|| word(rest.trim()));
            }
        }
        Ok(profile)
    }

    fn add_section(&mut self, is_final: bool) -> SectionId {
        self.sections.push(Section { is_final, ..Section::default() });
        self.sections.len() - 1
    }

    /// The stanza with this name, made if it is new. A repeated one goes on where it left off.
    fn stanza(&mut self, name: &str) -> SectionId {
        let name = word(name.trim());
        let known = self.sections[TOP].subsections.get(&name).copied();
        let id = known.unwrap_or_else(|| self.add_section(false));
        self.sections[TOP].subsections.insert(name, id);
        id
    }

    /// The sections that these names lead through, for as long as there are any.
    fn path(&self, names: &[&str]) -> impl Iterator<Item = &Section> {
        names.iter().scan(&self.sections[TOP], |section, &name| {
            *section = &self.sections[*section.subsections.get(name)?];
            Some(*section)
        })
    }

    fn has_section(&self, names: &[&str]) -> bool {
        self.path(names).count() == names.len()
    }

    /// Whether a section on the way to `names` hides the files that follow.
    fn is_final(&self, names: &[&str]) -> bool {
        self.path(names).any(|section| section.is_final)
    }

    pub(crate) fn value(&self, section: &[&str], tag: &str) -> Option<&str> {
        self.path(section).nth(section.len().checked_sub(1)?)?.values.get(tag).map(String::as_str)
    }
}

fn is_blank(text: &str) -> bool {
    text.trim_start().chars().next().is_none_or(|first| matches!(first, '#' | ';'))
}

fn is_opening(text: &str) -> bool {
    text.trim_start().strip_prefix('{').is_some_and(is_blank)
}

/// Text in quotes with its escapes undone, or bare text up to a comment.
fn word(text: &str) -> String {
    let Some(quoted) = text.strip_prefix('"') else {
        return text.split(['#', ';']).next().unwrap_or(text).trim_end().into();
    };
    let mut chars = quoted.chars();
    let next = || match chars.next()? {
        '"' => None,
        '\\' => chars.next().map(|escaped| match escaped {
            'n' => '\n',
            't' => '\t',
            'b' => '\u{8}',
            other => other,
        }),
        plain => Some(plain),
    };
    std::iter::from_fn(next).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn syntax() {
        let text = "prose\r\n[a]\r\n x = 1 # one\n x = 2\n y = \"p; \\\"q\\\"\" ; c\n[fs_types]\n t =\n {\n z=3\n }\n";
        let profile = Profile::parse(text).unwrap();
        assert_eq!(profile.value(&["a"], "x"), Some("1"));
        assert_eq!(profile.value(&["a"], "y"), Some("p; \"q\""));
        assert_eq!(profile.value(&["fs_types", "t"], "z"), Some("3"));
        assert!(
            profile.has_section(&["fs_types", "t"]) && !profile.has_section(&["fs_types", "z"])
        );
    }

    #[test]
    fn errors_name_their_line() {
        for (text, line) in [("[a", 1), ("[a]\n\n}", 3), ("[a]\nx", 2), ("[a]\nb = {\n[c]", 3)] {
            assert_eq!(
                Profile::parse(text).err().map(|mistake| mistake.line),
                Some(line),
                "{text}"
            );
        }
    }

    #[test]
    fn deep_nesting_takes_no_more_than_its_text() {
        let text = format!("[a]\nx = 1\n{}", "b = {\n".repeat(100_000));
        assert_eq!(Profile::parse(&text).unwrap().value(&["a"], "x"), Some("1"));
    }
}
