//! Reads mke2fs.conf: `[stanzas]` of `tag = value`, where a value of `{` opens a subsection.

use super::messages::fail;
use crate::cli::failure::Result;
use crate::text::Escaped;
use std::collections::BTreeMap;
use std::io::{ErrorKind, Read};
use std::path::PathBuf;

const BUILT_IN: &str = include_str!("../../../templates/mke2fs.conf");
const MAX_BYTES: u64 = 1 << 20;

/// A stanza or a subsection, by its place in [`Config::sections`].
type SectionId = usize;
/// What holds the stanzas.
const TOP: SectionId = 0;

#[derive(Default)]
struct Section {
    subsections: BTreeMap<String, SectionId>,
    values: BTreeMap<String, String>,
}

/// A mistake in the text.
#[derive(Debug)]
struct Mistake {
    line: usize,
    problem: &'static str,
}

pub struct Config {
    sections: Vec<Section>,
}

impl Config {
    /// The file that `MKE2FS_CONFIG` names, or the system's; if that is missing, the built-in one.
    pub fn load() -> Result<Self> {
        let path =
            PathBuf::from(std::env::var_os("MKE2FS_CONFIG").unwrap_or("/etc/mke2fs.conf".into()));
        let (name, mut bytes) = (Escaped::path(&path), Vec::new());
        let read = std::fs::File::open(&path)
            .and_then(|file| file.take(MAX_BYTES + 1).read_to_end(&mut bytes));
        let text = match read {
            Err(error) if error.kind() == ErrorKind::NotFound => BUILT_IN.into(),
            Err(error) => {
                return Err(fail(format!(
                    "{name}: cannot read it: {error}; name another file in MKE2FS_CONFIG"
                )));
            }
            Ok(len) if len as u64 > MAX_BYTES => {
                return Err(fail(format!(
                    "{name}: an mke2fs.conf may be 1 MiB at most; shorten it"
                )));
            }
            Ok(_) => String::from_utf8_lossy(&bytes),
        };
        Self::parse(&text)
            .map_err(|Mistake { line, problem }| fail(format!("{name}:{line}: {problem}")))
    }

    fn parse(text: &str) -> std::result::Result<Self, Mistake> {
        let mut config = Self { sections: vec![Section::default()] };
        // The stanza, and then the subsections of it that have not been closed.
        let mut open = Vec::new();
        let lines = (1..).zip(text.trim_start_matches('\u{FEFF}').lines().map(str::trim));
        let mut lines = lines.filter(|(_, line)| !is_blank(line)).peekable();
        while let Some((number, line)) = lines.next() {
            let mistake = |problem| Mistake { line: number, problem };
            if let Some(header) = line.strip_prefix('[') {
                if open.len() > 1 {
                    return Err(mistake("a subsection is still open; close it with }"));
                }
                let (name, _) = header.split_once(']').ok_or(mistake("end the name with ]"))?;
                open = vec![config.subsection(TOP, name.into())];
                continue;
            }
            // Whatever precedes the first stanza is commentary.
            let Some(&section) = open.last() else { continue };
            if line.starts_with('}') {
                if open.len() == 1 {
                    return Err(mistake("this } closes nothing; remove it"));
                }
                open.pop();
                continue;
            }
            let (tag, rest) = line.split_once('=').ok_or(mistake("write tag = value"))?;
            // A star marks a tag as final, which matters only among several files.
            let tag = word(tag.trim().trim_end_matches('*'));
            // The brace may stand on a line of its own.
            if is_opening(rest)
                || (is_blank(rest) && lines.next_if(|(_, next)| is_opening(next)).is_some())
            {
                open.push(config.subsection(section, tag));
            } else {
                // Of a repeated tag, the first counts.
                config.sections[section].values.entry(tag).or_insert_with(|| word(rest.trim()));
            }
        }
        Ok(config)
    }

    /// The section of this name in `parent`, made if it is new.
    fn subsection(&mut self, parent: SectionId, name: String) -> SectionId {
        let new = self.sections.len();
        let id = *self.sections[parent].subsections.entry(name).or_insert(new);
        if id == new {
            self.sections.push(Section::default());
        }
        id
    }

    fn section(&self, names: &[&str]) -> Option<&Section> {
        let top = &self.sections[TOP];
        names
            .iter()
            .try_fold(top, |outer, &name| Some(&self.sections[*outer.subsections.get(name)?]))
    }

    /// The value that these names lead to, from its stanza to its tag.
    pub fn get(&self, place: &[&str]) -> Option<&str> {
        let (&tag, section) = place.split_last()?;
        self.section(section)?.values.get(tag).map(String::as_str)
    }

    pub fn has_type(&self, name: &str) -> bool {
        self.section(&["fs_types", name]).is_some()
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
        let config = Config::parse(text).unwrap();
        assert_eq!(config.get(&["a", "x"]), Some("1"));
        assert_eq!(config.get(&["a", "y"]), Some("p; \"q\""));
        assert_eq!(config.get(&["fs_types", "t", "z"]), Some("3"));
        assert!(config.has_type("t") && !config.has_type("z"));
    }

    #[test]
    fn errors_name_their_line() {
        for (text, line) in [("[a", 1), ("[a]\n\n}", 3), ("[a]\nx", 2), ("[a]\nb = {\n[c]", 3)] {
            assert_eq!(Config::parse(text).err().map(|mistake| mistake.line), Some(line), "{text}");
        }
    }

    #[test]
    fn deep_nesting_takes_no_more_than_its_text() {
        let text = format!("[a]\nx = 1\n{}", "b = {\n".repeat(100_000));
        assert_eq!(Config::parse(&text).unwrap().get(&["a", "x"]), Some("1"));
    }
}
