//! Reads mke2fs.conf: `[stanzas]` of `tag = value`, where a value of `{` opens a subsection.

use super::messages::fail;
use crate::cli::failure::Result;
use crate::text::Escaped;
use std::collections::{BTreeMap, BTreeSet};
use std::io::{ErrorKind, Read};
use std::path::PathBuf;

const BUILT_IN: &str = include_str!("../../../templates/mke2fs.conf");
const MAX_BYTES: u64 = 1 << 20;

/// The names that lead to a section or a value, outermost first.
type Place = Vec<String>;

#[derive(Default)]
pub struct Config {
    sections: BTreeSet<Place>,
    values: BTreeMap<Place, String>,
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
            Err(error) => return Err(fail(format!("{name}: {error}"))),
            Ok(len) if len as u64 > MAX_BYTES => {
                return Err(fail(format!("{name}: an mke2fs.conf may be 1 MiB at most")));
            }
            Ok(_) => String::from_utf8_lossy(&bytes),
        };
        Self::parse(&text).map_err(|(line, problem)| fail(format!("{name}:{line}: {problem}")))
    }

    fn parse(text: &str) -> std::result::Result<Self, (usize, &'static str)> {
        let (mut config, mut place) = (Self::default(), Place::new());
        let lines = (1..).zip(text.trim_start_matches('\u{FEFF}').lines().map(str::trim));
        let mut lines = lines.filter(|(_, line)| !is_blank(line)).peekable();
        while let Some((number, line)) = lines.next() {
            if let Some(header) = line.strip_prefix('[') {
                if place.len() > 1 {
                    return Err((number, "a subsection is still open; close it with }"));
                }
                let (name, _) = header.split_once(']').ok_or((number, "the ] is missing"))?;
                place = vec![name.into()];
            } else if place.is_empty() {
                // Whatever precedes the first stanza is commentary.
            } else if line.starts_with('}') {
                if place.len() == 1 {
                    return Err((number, "this } closes nothing"));
                }
                place.pop();
            } else {
                let (tag, rest) = line.split_once('=').ok_or((number, "expected tag = value"))?;
                // A star marks a tag as final, which matters only among several files.
                place.push(word(tag.trim().trim_end_matches('*')));
                let rest = rest.trim();
                let opens = |text: &str| text.strip_prefix('{').is_some_and(is_blank);
                if opens(rest) || (is_blank(rest) && lines.next_if(|next| opens(next.1)).is_some())
                {
                    config.sections.insert(place.clone());
                } else {
                    // Of a repeated tag, the first counts.
                    config.values.entry(place.clone()).or_insert_with(|| word(rest));
                    place.pop();
                }
            }
        }
        Ok(config)
    }

    pub fn get(&self, place: &[&str]) -> Option<&str> {
        self.values.get(&owned(place)).map(String::as_str)
    }

    pub fn has_type(&self, name: &str) -> bool {
        self.sections.contains(&owned(&["fs_types", name]))
    }
}

fn owned(place: &[&str]) -> Place {
    place.iter().map(|&name| name.into()).collect()
}

fn is_blank(text: &str) -> bool {
    text.trim_start().chars().next().is_none_or(|first| matches!(first, '#' | ';'))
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
            assert_eq!(Config::parse(text).err().map(|error| error.0), Some(line), "{text}");
        }
    }
}
