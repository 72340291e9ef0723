//! Tests an ext4 reader, the `ext4-view` crate, against the catalogue of fixtures:
//! `cargo run --no-default-features --example test_a_reader`.

use ext4_view::Ext4;
use ext4img::{Fixture, FixtureState};
use serde_json::Value;
use sha2::{Digest, Sha256};
use std::error::Error;

/// Fails unless the reader gives each file the digest that is expected of it.
fn read_back(image: Vec<u8>, expected: &Value) -> Result<(), Box<dyn Error>> {
    let fs = Ext4::load(Box::new(image))?;
    for entry in expected["entries"].as_array().into_iter().flatten() {
        let (Some(path), Some(digest)) = (entry["path"].as_str(), entry["sha256"].as_str()) else {
            continue;
        };
        let found: String =
            Sha256::digest(fs.read(path)?).iter().map(|byte| format!("{byte:02x}")).collect();
        if found != digest {
            return Err(format!("{path} has other content").into());
        }
    }
    Ok(())
}

fn main() -> Result<(), Box<dyn Error>> {
    // Reading 4 GiB into memory is no test of a reader.
    for fixture in Fixture::catalogue().filter(|fixture| fixture.name() != "large-file") {
        let image = fixture.build()?;
        let result = read_back(image.to_vec()?, &serde_json::from_str(&image.expected()?)?);
        let verdict = match (result, fixture.state()) {
            (Ok(()), FixtureState::Corrupt) => "reads past the damage".into(),
            (Err(error), FixtureState::Corrupt) => format!("notices the damage: {error}"),
            (Ok(()), _) => "ok".into(),
            (Err(error), _) => format!("FAILS: {error}"),
        };
        println!("{:34} {verdict}", fixture.name());
    }
    Ok(())
}
