//! The `template` of an entry: content with placeholders for the identifiers of a disk.
//!
//! Each identifier has a fixed length. So a file is planned with blanks in it, and those are filled
//! in before it is written.

use crate::diag::error::choose;
use crate::document::{Field, Line};
use crate::util::{Escaped, fit, lock, overlap};
use crate::{Content, Error, Result, SyntaxProblem};
use std::fmt;
use std::sync::{Arc, Mutex, OnceLock};

/// What a placeholder says of a partition.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Fact {
    PartUuid,
    Uuid,
    RootHash,
}

const FACTS: [(&str, Fact); 3] =
    [("partuuid", Fact::PartUuid), ("uuid", Fact::Uuid), ("roothash", Fact::RootHash)];

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Placeholder {
    pub partition: String,
    pub fact: Fact,
}

impl fmt::Display for Placeholder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (name, fact) = (Escaped(self.partition.as_bytes()), FACTS[self.fact as usize].0);
        write!(f, "${{{name}.{fact}}}")
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Template {
    line: Line,
    /// All that is no placeholder.
    text: String,
    /// Each with the offset in `text` at which it stands.
    placeholders: Vec<(usize, Placeholder)>,
}

impl Template {
    pub(super) fn parse(field: &Field<'_>) -> Result<Self> {
        let (mut rest, mut text, mut placeholders) = (field.string()?, String::new(), Vec::new());
        while let Some((before, after)) = rest.split_once('$') {
            text += before;
            if let Some(after) = after.strip_prefix('$') {
                text.push('$');
                rest = after;
                continue;
            }
            let braced = after.strip_prefix('{').and_then(|it| it.split_once('}'));
            let parts = braced.and_then(|(inside, after)| Some((inside.rsplit_once('.')?, after)));
            let Some(((partition, fact), after)) = parts else {
                let word = after.chars().take_while(|c| !c.is_whitespace()).take(40);
                let word = format!("${}", Escaped(String::from_iter(word).as_bytes()));
                let message = format!(
                    "`{word}` is no placeholder; write ${{NAME.partuuid}}, ${{NAME.uuid}} or \
                     ${{NAME.roothash}}, or $$ for a dollar sign"
                );
                return Err(field.error(SyntaxProblem::Malformed(word).says(message)));
            };
            let fact = choose("placeholder", fact, FACTS).map_err(|error| field.error(error))?;
            placeholders.push((text.len(), Placeholder { partition: partition.into(), fact }));
            rest = after;
        }
        Ok(Self { line: field.line(), text: text + rest, placeholders })
    }

    /// Bytes that differ for any two templates.
    pub(super) fn spelling(&self) -> Vec<u8> {
        let marks = self.placeholders.iter().map(|(at, placeholder)| format!("{at}{placeholder}"));
        (String::from_iter(marks) + "\0" + &self.text).into()
    }
}

/// The place of one identifier, in every file that has it.
#[derive(Debug)]
pub(crate) struct Blank {
    len: usize,
    text: OnceLock<String>,
}

impl Blank {
    pub(crate) fn new(len: usize) -> Arc<Self> {
        Arc::new(Self { len, text: OnceLock::new() })
    }

    pub(crate) fn is_filled(&self) -> bool {
        self.text.get().is_some()
    }

    pub(crate) fn fill(&self, text: String) {
        assert_eq!(text.len(), self.len, "an identifier has the length that was planned");
        self.text.get_or_init(|| text);
    }

    /// Only a planner reads it before it is filled, to look for holes or to take a digest.
    fn text(&self) -> String {
        self.text.get().cloned().unwrap_or_else(|| "?".repeat(self.len))
    }
}

/// The content that one template has given.
#[derive(Clone)]
pub(crate) struct Expansion {
    pub content: Content,
    pub line: Line,
    /// Each placeholder, with the index of its partition.
    pub placeholders: Vec<(usize, Placeholder)>,
}

/// The blank for each [`Fact`] of a partition, or why it has no such thing.
pub(crate) type Blanks = [Result<Arc<Blank>, &'static str>; 3];

/// What the placeholders of a job stand for. Without a disk there are none.
#[derive(Default)]
pub(crate) struct Placeholders {
    partitions: Vec<(String, Blanks)>,
    expansions: Mutex<Vec<Expansion>>,
}

impl Placeholders {
    pub(crate) fn new(partitions: Vec<(String, Blanks)>) -> Self {
        Self { partitions, expansions: Mutex::default() }
    }

    pub(crate) fn blank(&self, partition: usize, fact: Fact) -> Option<&Arc<Blank>> {
        self.partitions[partition].1[fact as usize].as_ref().ok()
    }

    /// Every template with placeholders that has been applied.
    pub(crate) fn expansions(&self) -> Vec<Expansion> {
        lock(&self.expansions).clone()
    }

    fn find(&self, placeholder: &Placeholder) -> Result<(usize, Arc<Blank>)> {
        let refuse = |problem: &str| {
            SyntaxProblem::Malformed(placeholder.to_string())
                .says(format!("{placeholder}: {problem}"))
        };
        if self.partitions.is_empty() {
            return Err(refuse(
                "placeholders are for a new disk, which [[partition]] tables describe",
            ));
        }
        let names = self.partitions.iter().map(|(name, _)| name.as_str());
        let index = index_of(names, &placeholder.partition)?;
        let blank = self.partitions[index].1[placeholder.fact as usize].clone();
        Ok((index, blank.map_err(refuse)?))
    }

    pub(super) fn content(&self, template: &Template) -> Result<Content> {
        let (mut text, mut blanks, mut placeholders) = (Vec::new(), Vec::new(), Vec::new());
        let mut copied = 0;
        for (at, placeholder) in &template.placeholders {
            let (index, blank) = self.find(placeholder).map_err(|it| template.line.error(it))?;
            text.extend(&template.text.as_bytes()[std::mem::replace(&mut copied, *at)..*at]);
            let start = text.len() as u64;
            text.resize(text.len() + blank.len, 0);
            blanks.push((start..text.len() as u64, blank));
            placeholders.push((index, placeholder.clone()));
        }
        text.extend(&template.text.as_bytes()[copied..]);
        if blanks.is_empty() {
            return Ok(text.into());
        }
        let content =
            Content::from_reader(text.len() as u64, move |buf: &mut [u8], offset: u64| {
                buf.copy_from_slice(&text[fit(offset)..][..buf.len()]);
                for (range, blank) in &blanks[blanks.partition_point(|(it, _)| it.end <= offset)..]
                {
                    let Some((part, skip)) = overlap(buf, offset, range.clone()) else { break };
                    part.copy_from_slice(&blank.text().as_bytes()[fit(skip)..][..part.len()]);
                }
                Ok(())
            })?;
        let line = template.line.clone();
        lock(&self.expansions).push(Expansion { content: content.clone(), line, placeholders });
        Ok(content)
    }
}

/// The index of the one partition that has this name.
pub(super) fn index_of<'a>(
    names: impl Iterator<Item = &'a str> + Clone,
    name: &str,
) -> Result<usize, Error> {
    let shown = |name: &str| format!("`{}`", Escaped(name.as_bytes()));
    let mut found = names.clone().enumerate().filter(|(_, it)| *it == name && !it.is_empty());
    let problem = match (found.next(), found.next()) {
        (Some((index, _)), None) => return Ok(index),
        (Some(_), Some(_)) => format!("several partitions are named {}; rename one", shown(name)),
        (None, _) => match Vec::from_iter(names.filter(|it| !it.is_empty()).map(shown)) {
            known if known.is_empty() => "no partition has a `name`; give them names".into(),
            known => format!("no partition is named {}; give {}", shown(name), known.join(" or ")),
        },
    };
    Err(SyntaxProblem::Malformed(name.into()).says(problem))
}
