//! Builds an image from a directory: `cargo run --example from_directory -- DIR IMAGE`.

use ext4img::{Free, Options, Tree, WriteOptions};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let arguments: Vec<_> = std::env::args_os().skip(1).collect();
    let [source, image] = &arguments[..] else {
        return Err("give a directory and an image".into());
    };

    let tree = Tree::from_directory(source)?;
    let mut options = Options::default();
    options.free = Some(Free::Bytes(50 << 20));

    // The size is known, and every refusal made, before anything is written.
    let layout = ext4img::plan(&tree, &options)?;
    println!("writing {} bytes", layout.summary().size_bytes);
    layout.write_file(image, &WriteOptions::default())?;
    Ok(())
}
