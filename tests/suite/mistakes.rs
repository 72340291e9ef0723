//! The catalogue catches the mistakes that it says it does.
//!
//! The judge is a small reader that shares no code with the library. It is right unless it is told
//! to make one mistake.

mod content;
mod directory;
mod hash;
mod journal;
mod reader;
mod switch;
mod verdict;
mod xattrs;

use crate::support::*;
use ext4img::answers::{Answers, Kind};
use ext4img::{Fixture, Mistake};
use std::collections::{BTreeMap, BTreeSet};
use verdict::passes;

/// The needs of a fixture, and what is unusual about its names.
fn unusual(fixture: &Fixture, answers: &Answers) -> BTreeSet<String> {
    let names = || answers.entries.iter().flat_map(|entry| entry.path.split('/'));
    let long = names().any(|name| name.len() > 64).then(|| "long-names".into());
    let other = names().any(|name| !name.is_ascii()).then(|| "non-ascii-names".into());
    fixture.needs().into_iter().chain(long).chain(other).collect()
}

#[test]
fn each_mistake_is_caught_by_a_fixture_that_needs_nothing_else() {
    let list: toml::Table = include_str!("../../templates/mistakes.toml").parse().unwrap();
    let about: BTreeMap<_, _> = (list["mistake"].as_array().unwrap().iter())
        .map(|row| {
            let words = row.get("about").and_then(|list| list.as_array()).into_iter().flatten();
            let words = BTreeSet::from_iter(words.map(|word| word.as_str().unwrap().to_owned()));
            (row["name"].as_str().unwrap(), words)
        })
        .collect();
    let (lab, mut faults, mut proofs) = (Lab::new(), Vec::new(), 0);
    for fixture in Fixture::catalogue() {
        let (name, built, image) = (fixture.name(), fixture.build().unwrap(), lab.path("image"));
        built.write_file(&image).unwrap();
        let answers = built.answers().unwrap();
        faults.extend(passes(&image, &answers, "").err().map(|why| format!("{name}: {why}")));
        for Mistake { name: mistake, fixtures, .. } in fixture.catches() {
            proofs += 1;
            if passes(&image, &answers, mistake).is_ok() {
                faults.push(format!("{name} does not catch {mistake}"));
            }
            let unusual = unusual(&fixture, &answers);
            if fixtures[0] == name && !unusual.is_subset(&about[mistake.as_str()]) {
                faults.push(format!("{name} hides {mistake} behind {unusual:?}"));
            }
        }
    }
    assert!(faults.is_empty(), "{}", faults.join("\n"));
    assert_eq!(proofs, Mistake::all().iter().map(|it| it.fixtures.len()).sum::<usize>());
    assert_eq!(about.len(), Mistake::all().len());
    assert!(Mistake::all().iter().filter(|mistake| !mistake.seen.is_empty()).count() >= 50);
}

#[test]
fn the_typed_answers_are_the_json() {
    for name in
        ["file-types", "names-not-utf8", "journal-revoke", "bad-inode", "orphan-list", "acls"]
    {
        let built = Fixture::named(name).unwrap().build().unwrap();
        let (json, typed) = (built.expected().unwrap(), built.answers().unwrap());
        assert_eq!(
            serde_json::to_value(&typed).unwrap(),
            json.parse::<serde_json::Value>().unwrap()
        );
        assert_eq!(serde_json::from_str::<Answers>(&json).unwrap(), typed);
        assert_eq!(typed.entries[0].kind, Kind::Dir);
    }
}
