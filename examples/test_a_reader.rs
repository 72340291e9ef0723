//! Tests an ext4 reader, the `ext4-view` crate, against the catalogue of fixtures:
//! `cargo run --no-default-features --example test_a_reader`.

use ext4img::answers::Kind;
use ext4img::{Fixture, FixtureImage, FixtureState};

/// Fails unless the reader gives each file the content that is expected of it.
fn read_back(image: &FixtureImage) -> Result<(), Box<dyn std::error::Error>> {
    let fs = ext4_view::Ext4::load(Box::new(image.to_vec()?))?;
    for file in image.answers()?.entries.iter().filter(|entry| entry.kind == Kind::File) {
        if !file.has_content(&fs.read(file.path_bytes().as_slice())?) {
            return Err(format!("{} has other content", file.path).into());
        }
    }
    Ok(())
}

fn main() -> ext4img::Result<()> {
    let sound = Fixture::catalogue().filter(|fixture| fixture.state() != FixtureState::Corrupt);
    // These would take many GiB into memory. A later edition may add fixtures that the reader fails.
    let is_long =
        |it: &Fixture| it.is_large() || it.name() == "large-file" || it.name().starts_with("huge-");
    for fixture in sound.filter(|fixture| fixture.edition() <= 2 && !is_long(fixture)) {
        println!("{:34} {:?}", fixture.name(), read_back(&fixture.build()?));
    }
    Ok(())
}
