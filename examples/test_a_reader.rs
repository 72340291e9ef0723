//! Tests an ext4 reader, the `ext4-view` crate, against the catalogue of fixtures:
//! `cargo run --no-default-features --example test_a_reader`.

use ext4_view::Ext4;
use ext4img::{Fixture, FixtureState};
use serde_json::Value;
use sha2::{Digest, Sha256};
use std::error::Error;

/// A path that is not UTF-8 has its bytes in `path_hex`.
fn exact_path(entry: &Value) -> Result<Vec<u8>, Box<dyn Error>> {
    let Some(hex) = entry["path_hex"].as_str() else {
        return Ok(entry["path"].as_str().ok_or("an entry has no path")?.into());
    };
    (0..hex.len()).step_by(2).map(|at| Ok(u8::from_str_radix(&hex[at..at + 2], 16)?)).collect()
}

/// Fails unless the reader gives each file the digest that is expected of it.
fn read_back(image: Vec<u8>, expected: &Value) -> Result<(), Box<dyn Error>> {
    let fs = Ext4::load(Box::new(image))?;
    for entry in expected["entries"].as_array().into_iter().flatten() {
        let Some(digest) = entry["sha256"].as_str() else { continue };
        let path = exact_path(entry)?;
        let found: String = Sha256::digest(fs.read(path.as_slice())?)
            .iter()
            .map(|byte| format!("{byte:02x}"))
            .collect();
        if found != digest {
            return Err(format!("{} has other content", entry["path"]).into());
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
