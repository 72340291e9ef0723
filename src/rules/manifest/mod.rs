//! Manifests and profiles: a `[filesystem]` table of options, and `[[entry]]` rules.

mod apply;
pub(crate) mod change;
mod find;
pub(crate) mod mode;
pub(crate) mod rule;

use crate::diag::memory::{Memory, Work};
use crate::document::{Document, Excerpt, Field, MAX_RULES};
use crate::{OptionError, Options, Result, SyntaxProblem, Tree};
use apply::Run;
use rule::Rule;
use std::path::{Path, PathBuf};

/// The most keys that set attributes, in all entries of a file.
const MAX_CHANGES: usize = 1 << 22;

/// Options for a filesystem, and rules that add, change and remove the entries of a tree.
///
/// It is TOML. The `[filesystem]` table has the keys of [`Options::set`](crate::Options::set). Each
/// `[[entry]]` has a `path`. With a `type` it adds an entry, and without one it changes or removes
/// the entries that the path matches as a glob. An unknown key is an error that names its line.
///
/// ```
/// use ext4img::{Manifest, Options, Tree};
///
/// let text = r#"
///     [filesystem]
///     label = "root"
///
///     [[entry]]
///     path = "/dev/console"
///     type = "char"
///     major = 5
///     minor = 1
/// "#;
/// let manifest = Manifest::parse("image.toml", text)?;
/// let (mut options, mut tree) = (Options::default(), Tree::new());
/// manifest.configure(&mut options)?;
/// manifest.apply(&mut tree)?;
/// assert!(tree.get("/dev/console").is_some());
/// # Ok::<(), ext4img::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Manifest {
    document: Document,
    /// The part of the text that holds the `[filesystem]` table, if there is one.
    options: Option<Excerpt>,
    rules: Vec<Rule>,
    /// An estimate of the memory that the text and the rules take, in bytes.
    memory: u64,
}

impl Manifest {
    /// Reads a file, in UTF-8 or in UTF-16 with a byte-order mark.
    ///
    /// # Errors
    /// A mistake is reported with its line.
    pub fn read(path: impl AsRef<Path>) -> Result<Self> {
        Self::new(Document::read(path.as_ref())?)
    }

    /// Reads text as if it were the file at `path`, from whose directory `source` paths start.
    ///
    /// # Errors
    /// A mistake is reported with its line.
    pub fn parse(path: impl AsRef<Path>, text: impl Into<String>) -> Result<Self> {
        Self::new(Document::new(path.as_ref(), text.into()))
    }

    fn new(document: Document) -> Result<Self> {
        let (mut options, mut rules, mut changes) = (None, Vec::new(), 0);
        let (estimate, mut memory, mut counted) =
            (Memory::new(Work::RuleFile), document.text_bytes(), 0);
        document.for_each_excerpt("entry", |excerpt| {
            let mut has_options = false;
            for field in document.fields_of(&excerpt)? {
                match field.key() {
                    "filesystem" => {
                        Options::default().apply_table(&field)?;
                        has_options = true;
                    }
                    "entry" => {
                        for entry in field.items("written as [[entry]]")? {
                            let rule = Rule::parse(entry.fields(Rule::keys())?)?;
                            changes += rule.changes.len();
                            memory += rule.memory();
                            rules.push(rule);
                            entry.locate(check_size(rules.len(), changes))?;
                            entry.locate(
                                estimate.take(memory - std::mem::replace(&mut counted, memory)),
                            )?;
                        }
                    }
                    other => {
                        let known = ["filesystem", "entry"];
                        return Err(field.error(OptionError::unknown("table", other, known)));
                    }
                }
            }
            if has_options {
                options = Some(excerpt);
            }
            Ok(())
        })?;
        // The first entries are in the head, with the options, and that excerpt was read last.
        rules.sort_unstable_by_key(|rule| rule.offset);
        rules.shrink_to_fit();
        Ok(Self { document, options, rules, memory })
    }

    /// Applies the `[filesystem]` table.
    ///
    /// # Errors
    /// A mistake is reported with its line.
    pub fn configure(&self, options: &mut Options) -> Result<()> {
        self.options()?.map_or(Ok(()), |table| options.apply_table(&table))
    }

    /// The profile that the `[filesystem]` table starts from, if it names one.
    pub(crate) fn base(&self) -> Result<Option<Options>> {
        self.options()?.map_or(Ok(None), |table| Options::base_of_table(&table))
    }

    /// Applies the keys of the `[filesystem]` table other than `profile`.
    pub(crate) fn amend(&self, options: &mut Options) -> Result<()> {
        self.options()?.map_or(Ok(()), |table| options.apply_keys(&table))
    }

    /// The host files that the entries take content from, and the manifest's own file.
    pub(crate) fn inputs(&self) -> impl Iterator<Item = PathBuf> {
        self.document.inputs(self.rules.iter().filter_map(Rule::source))
    }

    fn options(&self) -> Result<Option<Field<'_>>> {
        let Some(excerpt) = &self.options else { return Ok(None) };
        let fields = self.document.fields_of(excerpt)?;
        Ok(fields.into_iter().find(|field| field.key() == "filesystem"))
    }

    /// Applies the entries, in order.
    ///
    /// # Errors
    /// A rule that matches nothing or cannot be carried out is reported with its line.
    pub fn apply(&self, tree: &mut Tree) -> Result<()> {
        let mut run = Run::new(tree, self.document.directory(), self.memory);
        for (index, rule) in self.rules.iter().enumerate() {
            crate::diag::cancel::check()?;
            for concern in apply::concerns(rule, tree) {
                tree.warn(self.document.warning_at(rule.offset, concern, &rule.path));
            }
            run.apply(rule, &self.rules[index..], tree)
                .map_err(|cause| self.document.error_at(rule.offset, cause))?;
        }
        Ok(())
    }
}

fn check_size(rules: usize, changes: usize) -> Result<()> {
    if rules > MAX_RULES || changes > MAX_CHANGES {
        return Err(SyntaxProblem::TooLarge.says(format!(
            "a manifest may have {MAX_RULES} entries, which set {MAX_CHANGES} attributes; use \
             globs, or give the files as an archive"
        )));
    }
    Ok(())
}
