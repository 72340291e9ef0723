//! One file of a policy, and the companions that stand beside it.

use super::lookup::Lookup;
use super::rule::Rule;
use crate::document::{Document, Quotes};
use crate::tree::Cursor;
use crate::{Error, NodeId, Result, Tree};
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;

/// The first bytes of what `sefcontext_compile` writes, in the byte order of its host.
const COMPILED_MAGIC: u32 = 0xF97C_FF8A;

/// A file that the user named, with the rules of its companions after its own.
#[derive(Clone, Debug)]
pub(crate) struct PolicyFile {
    document: Arc<Document>,
    pub rules: Vec<Rule>,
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
            rules.push(Rule::parse(&document, offset, words)?);
            Ok(())
        })?;
        rules.shrink_to_fit();
        Ok(Self { document, rules })
    }

    /// Fails if no rule of this file matches any path. Single unused rules are normal, because a
    /// policy covers every possible system. `lookup` must hold the rules of this file alone.
    pub(crate) fn check_use(&self, tree: &Tree, lookup: &Lookup<'_>) -> Result<()> {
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
