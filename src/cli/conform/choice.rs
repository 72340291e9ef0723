//! Which fixtures are tried, and which are known to fail.

use super::ConformArgs;
use crate::cli::failure::{Failure, Result};
use crate::document::Document;
use crate::source::PatternSet;
use crate::{Feature, Fixture, Pattern};

/// A glob that matches no fixture is a slip, which would hide a failure or a whole test.
fn check(pattern: &Pattern) -> crate::Result<()> {
    let set = PatternSet::new(std::slice::from_ref(pattern))?;
    if Fixture::names().any(|name| set.matches(name.as_bytes(), || false)) {
        return Ok(());
    }
    let glob = pattern.as_str().escape_debug();
    Err(crate::Error::syntax(format!(
        "no fixture matches `{glob}`; `ext4img fixture --list` names them"
    )))
}

fn set_of(patterns: &[Pattern]) -> Result<PatternSet> {
    patterns.iter().try_for_each(check).map_err(Failure::usage)?;
    Ok(PatternSet::new(patterns)?)
}

/// The features of its filesystem, and its needs.
fn traits(fixture: &Fixture) -> Vec<String> {
    fixture.features().iter().map(|feature| feature.name().into()).chain(fixture.needs()).collect()
}

pub(crate) fn fixtures(args: &ConformArgs) -> Result<Vec<Fixture>> {
    let (only, skip) = (set_of(&args.only)?, set_of(&args.skip)?);
    let mut all: Vec<_> = Fixture::catalogue().map(|it| (traits(&it), it)).collect();
    for name in args.feature.iter().chain(&args.without_feature) {
        let is_feature = Feature::ALL.iter().any(|feature| feature.name() == name);
        if !is_feature && !all.iter().any(|(traits, _)| traits.contains(name)) {
            let name = name.escape_debug();
            return Err(Failure::usage(format!(
                "`{name}` is no feature, and no fixture needs it; see `ext4img fixture --list`"
            )));
        }
    }
    all.retain(|(traits, fixture)| {
        let is_in = |set: &PatternSet| set.matches(fixture.name().as_bytes(), || false);
        let has_any = |names: &[String]| names.iter().any(|name| traits.contains(name));
        (only.is_empty() || is_in(&only))
            && !is_in(&skip)
            && (args.state.is_empty() || args.state.iter().any(|&it| fixture.state() == it.into()))
            && (args.feature.is_empty() || has_any(&args.feature))
            && !has_any(&args.without_feature)
    });
    if all.is_empty() {
        return Err(Failure::usage("these options together leave no fixture to try"));
    }
    Ok(all.into_iter().map(|(_, fixture)| fixture.with_seed(args.seed)).collect())
}

pub(crate) fn known_failures(args: &ConformArgs) -> Result<PatternSet> {
    let mut patterns = args.known.clone();
    for file in &args.known_file {
        let (document, mut offset) = (Document::read(file)?, 0);
        for line in document.text().split_inclusive(['\n', '\r']) {
            let glob = line.split('#').next().unwrap_or_default().trim();
            if !glob.is_empty() {
                let pattern = Pattern::name(glob).and_then(|it| check(&it).map(|()| it));
                patterns.push(pattern.map_err(|cause| document.error_at(offset, cause))?);
            }
            offset += line.len();
        }
    }
    set_of(&patterns)
}
