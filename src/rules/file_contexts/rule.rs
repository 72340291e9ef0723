//! One file of a policy with its companions, and its lines: an expression, perhaps a file type, and
//! a context.

use super::Lookup;
use super::expression::{CacheBudget, Expression};
use crate::diag::warning::{RuleConcern, Warning};
use crate::document::{Document, Quotes};
use crate::tree::Cursor;
use crate::util::Escaped;
use crate::{Error, Kind, NodeId, Result, SyntaxProblem, Tree};
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;

const FILE_TYPES: [&str; 7] = ["--", "-d", "-l", "-c", "-b", "-p", "-s"];

/// One parsed line, which remembers its file and offset for messages.
#[derive(Clone, Debug)]
pub(crate) struct Rule {
    document: Arc<Document>,
    offset: usize,
    pub expression: Expression,
    /// One of [`FILE_TYPES`].
    file_type: Option<&'static str>,
    label: Option<Box<[u8]>>,
}

impl Rule {
    pub(crate) fn parse(document: &Arc<Document>, offset: usize, words: &[&str]) -> Result<Self> {
        let mut characters = words.iter().flat_map(|word| word.chars());
        if let Some(other) = characters.find(|c| !c.is_ascii_graphic()) {
            return Err(Error::syntax(format!(
                "SELinux takes only printable ASCII, and this line has U+{:04X}; remove it, or in \
                 a path write `{}`",
                u32::from(other),
                other.to_string().bytes().map(|byte| format!("\\x{byte:02x}")).collect::<String>()
            )));
        }
        let (expression, file_type, context) = match *words {
            [expression, context] => (expression, None, context),
            [expression, word, context] => (expression, Some(file_type(word)?), context),
            _ => {
                return Err(SyntaxProblem::Fields(words.len()).says(format!(
                    "a line has 2 or 3 fields, and this has {}; write `path [type] context`, with \
                     spaces or tabs between them and `\\x20` for a space in the path",
                    words.len()
                )));
            }
        };
        let (expression, label) = (Expression::parse(expression)?, label(context)?);
        Ok(Self { document: document.clone(), offset, expression, file_type, label })
    }

    /// The value of the extended attribute; there is none for `<<none>>`.
    pub(crate) fn label(&self) -> Option<&[u8]> {
        self.label.as_deref()
    }

    pub(crate) fn matches(
        &self,
        path: &[u8],
        kind: &Kind,
        cache_budget: &CacheBudget,
    ) -> Result<bool> {
        if self.file_type.is_some_and(|wanted| wanted != file_type_of(kind)) {
            return Ok(false);
        }
        self.expression.matches(path, cache_budget).map_err(|cause| self.error(cause))
    }

    /// The warning for a line that no path can match, since every path starts with a slash.
    pub(crate) fn warning(&self) -> Option<Warning> {
        self.expression.prefix().first().filter(|&&byte| byte != b'/')?;
        let line = self.document.line_at(self.offset);
        Some(Warning::new(RuleConcern::UnrootedExpression).at_line(self.document.path(), line))
    }

    /// Wraps `cause` in an error that names this rule's file and line.
    pub(crate) fn error(&self, cause: Error) -> Error {
        self.document.error_at(self.offset, cause)
    }
}

fn file_type(word: &str) -> Result<&'static str> {
    FILE_TYPES.into_iter().find(|known| *known == word).ok_or_else(|| {
        let (word, known) = (Escaped(word.as_bytes()), FILE_TYPES.join(" "));
        SyntaxProblem::Malformed(word.to_string())
            .says(format!("`{word}` is no file type; leave it out, or give one of {known}"))
    })
}

fn file_type_of(kind: &Kind) -> &'static str {
    match kind {
        Kind::File(_) => "--",
        Kind::Directory => "-d",
        Kind::Symlink(_) => "-l",
        Kind::CharDevice(_) => "-c",
        Kind::BlockDevice(_) => "-b",
        Kind::Fifo => "-p",
        Kind::Socket => "-s",
    }
}

/// Turns a context into the value of `security.selinux`. `<<none>>` gives `None`.
fn label(context: &str) -> Result<Option<Box<[u8]>>> {
    if context == "<<none>>" {
        return Ok(None);
    }
    let is_name = |name: &str| {
        !name.is_empty() && name.chars().all(|c| c.is_ascii_alphanumeric() || "_-.,".contains(c))
    };
    if context.split(':').count() >= 3 && context.split(':').all(is_name) {
        // setfiles stores the terminating NUL too.
        return Ok(Some([context.as_bytes(), b"\0"].concat().into()));
    }
    let remedy = match context.starts_with("gen_context(") {
        true => "give the file_contexts that building the policy makes, not its source",
        false => "write user:role:type[:level], or <<none>>",
    };
    Err(SyntaxProblem::Malformed(context.to_string())
        .says(format!("`{}` is no context; {remedy}", Escaped(context.as_bytes()))))
}

/// The first bytes of what `sefcontext_compile` writes, in the byte order of its host.
const COMPILED_MAGIC: u32 = 0xF97C_FF8A;

/// A file that the user named, with the rules of its companions after its own.
#[derive(Clone, Debug)]
pub(crate) struct PolicyFile {
    document: Arc<Document>,
    pub rules: Vec<Arc<Rule>>,
}

impl PolicyFile {
    pub(crate) fn read(path: &Path) -> Result<Self> {
        let document = Document::read(path).map_err(|error| {
            if !is_compiled(path) {
                return error;
            }
            let cause =
                "it is a compiled file_contexts.bin; give the text file that it was made from";
            Error::read(path, io::Error::other(cause))
        })?;
        let mut file = Self::parse(document)?;
        for suffix in [".homedirs", ".local"] {
            if let Some(document) = companion(path, suffix)? {
                file.rules.extend(Self::parse(document)?.rules);
            }
        }
        Ok(file)
    }

    pub(crate) fn parse(document: Document) -> Result<Self> {
        let (document, mut rules) = (Arc::new(document), Vec::new());
        document.for_each_row(Quotes::Kept, |offset, words| {
            rules.push(Rule::parse(&document, offset, words)?.into());
            Ok(())
        })?;
        rules.shrink_to_fit();
        Ok(Self { document, rules })
    }

    /// Fails if no rule of this file matches any path. Single unused rules are normal, because a
    /// policy covers every possible system. `lookup` must hold the rules of this file alone.
    pub(crate) fn check_use(&self, tree: &Tree, lookup: &Lookup) -> Result<()> {
        let mut cursor = Cursor::new(tree, b"/".to_vec(), NodeId::ROOT);
        while let Some((path, id)) = cursor.advance() {
            if lookup.find(path, &tree.node(id).kind)?.is_some() {
                return Ok(());
            }
        }
        let cause = Error::syntax(
            "no line of this file matches anything; write paths from the image's root, which is \
             `/` wherever it will be mounted, or leave the file out",
        );
        Err(match self.rules.first() {
            Some(rule) => rule.error(cause),
            None => self.document.error_at(0, cause),
        })
    }
}

/// The file whose name adds `suffix` to that of `path`, if there is one.
pub(crate) fn companion(path: &Path, suffix: &str) -> Result<Option<Document>> {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    let path = PathBuf::from(name);
    path.exists().then(|| Document::read(&path)).transpose()
}

fn is_compiled(path: &Path) -> bool {
    let mut magic = [0; 4];
    // Opening a pipe a second time could wait for ever.
    path.is_file()
        && std::fs::File::open(path).and_then(|mut file| file.read_exact(&mut magic)).is_ok()
        && [COMPILED_MAGIC.to_le_bytes(), COMPILED_MAGIC.to_be_bytes()].contains(&magic)
}
