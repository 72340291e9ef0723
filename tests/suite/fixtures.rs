//! The catalogue keeps its promises, by the word of debugfs, e2fsck and the kernel.

mod clean;
mod damaged;
mod kernel;
mod large;
mod recipes;
mod recovery;

use crate::support::*;
use ext4img::{Fixture, FixtureState};
use serde_json::Value;
use std::collections::BTreeSet;
use std::path::PathBuf;

struct Built {
    name: String,
    image: PathBuf,
    expected: Value,
}

fn build(lab: &Lab, fixture: &Fixture) -> Built {
    let (name, built) = (fixture.name().to_owned(), fixture.build().unwrap());
    let image = lab.path(&format!("{name}.img"));
    built.write_file(&image).unwrap();
    Built { name, image, expected: serde_json::from_str(&built.expected().unwrap()).unwrap() }
}

fn build_all(lab: &Lab, state: FixtureState) -> Vec<Built> {
    let chosen = Fixture::catalogue().filter(|fixture| fixture.state() == state);
    let all = Vec::from_iter(chosen.map(|fixture| build(lab, &fixture)));
    assert!(!all.is_empty(), "no fixture is {state:?}");
    all
}

fn each(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().unwrap().iter()
}

#[test]
fn the_catalogue_is_listed_and_written_whole() {
    let lab = Lab::new();
    let list = lab.ext4img("fixture --list --json").json();
    assert!(each(&list).all(|row| row["description"].as_str().is_some_and(|text| text.len() > 10)));
    let states = BTreeSet::from_iter(each(&list).map(|row| row["state"].as_str().unwrap()));
    assert_eq!(states, BTreeSet::from(["clean", "corrupt", "needs-recovery"]));
    let count = lab.sh("ext4img fixture --all -o all; ls all/*.img | wc -l; ls all/*.json | wc -l");
    assert_eq!(count.ok().stdout, format!("{0}\n{0}\n", each(&list).count()));
}
