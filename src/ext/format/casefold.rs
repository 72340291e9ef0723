//! The form in which `casefold` directories compare and hash names: Unicode 12.1, canonically
//! decomposed and case-folded, with ignorable characters dropped.
//!
//! Unicode never changes how an assigned character decomposes or folds. Current tables therefore
//! give the 12.1 result as long as characters assigned later are left alone.

use caseless::Caseless;
use regex_syntax::hir::{Class, ClassUnicode, HirKind};
use std::iter::once;
use std::sync::LazyLock;
use unicode_normalization::char::{canonical_combining_class, decompose_canonical};

/// The characters that Unicode 12.1 had assigned.
static ASSIGNED: LazyLock<ClassUnicode> = LazyLock::new(|| class(r"\p{Age=12.1}"));
/// The characters that folding drops. The property also covers unassigned code points, and U+180F
/// is the only one that it has gained since 12.1.
static IGNORABLE: LazyLock<ClassUnicode> =
    LazyLock::new(|| class(r"[\p{Default_Ignorable_Code_Point}--\u{180F}]"));

fn class(pattern: &str) -> ClassUnicode {
    match regex_syntax::parse(pattern).map(|hir| hir.into_kind()) {
        Ok(HirKind::Class(Class::Unicode(class))) => class,
        other => unreachable!("{pattern} is a class of characters, not {other:?}"),
    }
}

fn contains(class: &ClassUnicode, c: char) -> bool {
    let ranges = class.ranges();
    ranges.get(ranges.partition_point(|r| r.end() < c)).is_some_and(|r| r.start() <= c)
}

/// The folded name, or `None` if it is not UTF-8; such a name is compared byte for byte.
pub(crate) fn fold(name: &[u8]) -> Option<Vec<u8>> {
    if name.is_ascii() {
        return Some(name.to_ascii_lowercase());
    }
    // Each character is listed with its combining class. An ignorable character is listed as
    // `None`, because the kernel does not reorder combining marks across it.
    let mut folded: Vec<(u8, Option<char>)> = Vec::new();
    for c in str::from_utf8(name).ok()?.chars() {
        if contains(&IGNORABLE, c) {
            folded.push((0, None));
        } else if contains(&ASSIGNED, c) {
            for lower in once(c).default_case_fold() {
                decompose_canonical(lower, |c| {
                    folded.push((canonical_combining_class(c), Some(c)));
                });
            }
        } else {
            folded.push((0, Some(c)));
        }
    }
    for marks in folded.split_mut(|&(class, _)| class == 0) {
        marks.sort_by_key(|&(class, _)| class);
    }
    Some(folded.into_iter().filter_map(|(_, c)| c).collect::<String>().into_bytes())
}
