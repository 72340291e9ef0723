//! Builds an image from nothing but code: `cargo run --example from_code -- IMAGE`.

use ext4img::{Content, Device, Flag, Kind, Node, Options, Timestamp, Tree, WriteOptions};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let image = std::env::args_os().nth(1).ok_or("give the image to write")?;

    let mut tree = Tree::new();
    let released = Timestamp::new(1_700_000_000, 0);
    tree.insert(
        "/etc/os-release",
        Node::file("ID=demo\n").with_mtime(released).with_flag(Flag::Immutable),
    )?;
    tree.hard_link("/etc/os-release", "/usr/lib/os-release")?;
    tree.insert("/dev/console", Node::new(Kind::CharDevice(Device { major: 5, minor: 1 })))?;
    tree.insert("/srv", Node::directory().with_owner(33, 33).with_xattr("user.purpose", "web"))?;
    // A terabyte long, and 64 KiB on disk.
    tree.insert("/srv/disk", Node::file(Content::sparse(1 << 40, [(512, "boot".into())])?))?;

    let layout = ext4img::plan(&tree, &Options::profile("readonly")?)?;
    layout.write_file(image, &WriteOptions::default())?;
    println!("{:#?}", layout.summary());
    Ok(())
}
