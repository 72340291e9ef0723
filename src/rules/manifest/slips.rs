//! Warnings about entries that are valid, but are seldom what was meant.

use super::change::Change;
use super::rule::{Action, FileData, Rule};
use crate::diag::warning::RuleConcern;
use crate::source::acl::AclKind;
use crate::source::pattern::{has_wildcards, looks_like_pattern};
use crate::tree::path::Follow;
use crate::{Kind, Node, Tree};

/// `S_IROTH`.
const OTHERS_READ: u16 = 0o004;

/// The warnings that a rule deserves, given the tree before the rule is applied.
pub(crate) fn concerns(rule: &Rule, tree: &Tree) -> Vec<RuleConcern> {
    let mut concerns = Vec::new();
    if rule.action.finds() {
        return concerns;
    }
    if rule.path.ends_with('/') && !matches!(rule.action, Action::Add(Kind::Directory)) {
        concerns.push(RuleConcern::SlashAfterFile);
    }
    if !rule.literal && has_wildcards(&rule.path) && makes_wildcard(&rule.path, tree) {
        concerns.push(RuleConcern::WildcardInNewName);
    }
    if let Action::AddFile { data, .. } = &rule.action
        && let Some(old) = tree.get(&rule.path)
    {
        concerns.extend(loss(rule, data, old));
    }
    concerns
}

/// Whether a name that `path` adds to the tree reads as a pattern.
fn makes_wildcard(path: &str, tree: &Tree) -> bool {
    tree.locate(path.as_bytes(), Follow::Parents).is_ok_and(|located| {
        let new = located.names.join(&b'/');
        located.node.is_none() && looks_like_pattern(&String::from_utf8_lossy(&new))
    })
}

/// The warning to give if replacing `old` by a new file loses its content, its target or its
/// privacy, and the rule does not show that this is meant.
fn loss(rule: &Rule, data: &FileData, old: &Node) -> Option<RuleConcern> {
    let sets_mode = rule.changes.iter().any(|change| {
        matches!(
            change,
            Change::Mode(_) | Change::SymbolicMode(_) | Change::AclText(AclKind::Access, _)
        )
    });
    match (&old.kind, data) {
        (Kind::File(content), FileData::Unsaid) if !content.is_empty() => {
            Some(RuleConcern::EmptiedFile)
        }
        (Kind::Symlink(_), FileData::Unsaid) => Some(RuleConcern::EmptiedSymlink),
        (Kind::File(_), _) if !sets_mode && old.attributes.mode & OTHERS_READ == 0 => {
            Some(RuleConcern::ExposedFile)
        }
        _ => None,
    }
}
