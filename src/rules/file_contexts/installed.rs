//! The SELinux policy that is installed in an image.

use super::rule::PolicyFile;
use super::{Aliases, Lookup};
use crate::document::Document;
use crate::host::path_of;
use crate::tree::path::Follow;
use crate::util::fit;
use crate::{Content, Error, Kind, Result, Tree};
use std::sync::OnceLock;

/// The longest file of a policy that is read. Those of distributions have under 1 MiB.
const MAX_FILE_BYTES: u64 = 16 << 20;
const DIRECTORY: &str = "/etc/selinux";
/// Where Android keeps its policy, in an image that is mounted at the root.
const ANDROID: [&str; 2] = ["/system/etc/selinux/plat_file_contexts", "/file_contexts"];
/// The companions of `file_contexts` that hold more rules, and those that hold aliases.
const SUFFIXES: [&str; 5] = ["", ".homedirs", ".local", ".subs", ".subs_dist"];

/// It is parsed only when a label is asked for.
pub(crate) struct InstalledPolicy {
    path: String,
    /// One for each of [`SUFFIXES`].
    files: [Option<Content>; 5],
    lookup: OnceLock<Result<Lookup, String>>,
}

impl InstalledPolicy {
    /// The policy that `/etc/selinux/config` names, or else the only one that there is.
    pub(crate) fn find(tree: &Tree) -> Option<Self> {
        let file = |path: &str| match &tree
            .node(tree.locate(path.as_bytes(), Follow::All).ok()?.node?)
            .kind
        {
            Kind::File(content) => Some(content.clone()),
            _ => None,
        };
        let of_type = |name: &str| format!("{DIRECTORY}/{name}/contexts/files/file_contexts");
        let config =
            file(&format!("{DIRECTORY}/config")).and_then(|it| text(&it).ok()).unwrap_or_default();
        let named = config.lines().rev().find_map(|line| line.trim().strip_prefix("SELINUXTYPE="));
        let named = named.map(|name| of_type(name.trim().trim_matches('"')));
        let types =
            tree.directory_at(DIRECTORY.as_bytes()).into_iter().flat_map(|dir| tree.children(dir));
        let mut others =
            Vec::from_iter(types.map(|(name, _)| of_type(&String::from_utf8_lossy(name))));
        others.retain(|path| file(path).is_some());
        let only = others.pop().filter(|_| others.is_empty());
        let mut candidates = named.into_iter().chain(only).chain(ANDROID.map(String::from));
        let path = candidates.find(|path| file(path).is_some())?;
        let files = SUFFIXES.map(|suffix| file(&format!("{path}{suffix}")));
        Some(Self { path, files, lookup: OnceLock::new() })
    }

    /// The label of a path, or why the policy cannot be used.
    pub(crate) fn label(&self, path: &[u8], kind: &Kind) -> Result<Option<Box<[u8]>>, String> {
        let lookup = self.lookup.get_or_init(|| self.parse().map_err(|error| error.to_string()));
        let rule = lookup.as_ref()?.find(path, kind).map_err(|error| error.to_string())?;
        Ok(rule.and_then(|rule| rule.label()).map(Box::from))
    }

    fn parse(&self) -> Result<Lookup> {
        let (mut rules, mut aliases) = (Vec::new(), Vec::new());
        for (suffix, content) in SUFFIXES.iter().zip(&self.files) {
            let Some(content) = content else { continue };
            let path = format!("{}{suffix}", self.path);
            let text = text(content).map_err(|error| error.inside(path.as_bytes()))?;
            let document = Document::new(&path_of(path.as_bytes()), text);
            match suffix.starts_with(".subs") {
                true => aliases.push(Aliases::parse(&document)?),
                false => rules.extend(PolicyFile::parse(document)?.rules),
            }
        }
        Ok(Lookup::new(&rules, &aliases))
    }
}

fn text(content: &Content) -> Result<String> {
    if content.len() > MAX_FILE_BYTES {
        return Err(Error::syntax(format!("it has more than {MAX_FILE_BYTES} bytes")));
    }
    let mut bytes = vec![0; fit(content.len())];
    content.read_at(0, &mut bytes)?;
    Ok(String::from_utf8_lossy(&bytes).into_owned())
}
