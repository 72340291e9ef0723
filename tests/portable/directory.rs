//! What every host can say about a directory reaches the image.

use crate::inputs::BINARY;
use crate::place::Place;
use serde_json::json;
use std::fs::File;
use std::io::{Seek, SeekFrom, Write};
use std::time::{Duration, UNIX_EPOCH};

#[test]
fn names_content_times_and_hard_links_are_read() {
    let place = Place::new();
    place.write("src/sub/\u{4e16}\u{754c} \u{1f980}", BINARY);
    place.write("src/first", "shared");
    std::fs::hard_link(place.path("src/first"), place.path("src/sub/second")).unwrap();
    let mut file = File::create(place.path("src/dated")).unwrap();
    file.seek(SeekFrom::Start(3 << 20)).and_then(|_| file.write_all(b"end")).unwrap();
    file.set_modified(UNIX_EPOCH + Duration::new(1_234_567_890, 123_456_700)).unwrap();
    drop(file);

    place.ok("build src -o out.img");
    place.ok("verify out.img src");
    let entries = place.entries("out.img");
    assert_eq!(entries["/sub/\u{4e16}\u{754c} \u{1f980}"]["size"], BINARY.len());
    assert_eq!(entries["/first"]["inode"], entries["/sub/second"]["inode"]);
    let time = json!({"seconds": 1_234_567_890, "nanoseconds": 123_456_700});
    assert_eq!(entries["/dated"]["mtime"], time);
    assert!(place.ok("cat out.img /dated") == place.read("src/dated"));
}

#[test]
fn paths_longer_than_260_characters_work() {
    let (place, deep) = (Place::new(), vec!["d".repeat(60); 6].join("/"));
    place.write(&format!("src/{deep}/file"), "deep");
    place.write(&format!("out/{deep}/out.img"), "old");
    place.ok(&format!("build src --add src/{deep}/file:/copy -o out/{deep}/out.img"));
    for path in [format!("/{deep}/file"), "/copy".into()] {
        assert_eq!(place.ok(&format!("cat out/{deep}/out.img {path}")), b"deep");
    }
}

/// On Windows, the whole path has a drive letter and its colon.
#[test]
fn add_takes_a_whole_path_with_or_without_a_destination() {
    let place = Place::new();
    place.write("extras/etc/motd", "hello");
    place.ok("build --add @/extras --add @/extras:/opt -o out.img");
    for path in ["/etc/motd", "/opt/etc/motd"] {
        assert_eq!(place.ok(&format!("cat out.img {path}")), b"hello");
    }
    let missing = place.path("missing").display().to_string();
    place.fails("plan --add @/missing:/opt", &[&format!("{missing}: ")]);
}

#[test]
fn an_output_inside_the_source_is_left_out() {
    let place = Place::new();
    place.write("src/sub/file", "x");
    let images = [(); 2].map(|()| {
        place.ok("build src -o src/sub/out.img");
        place.read("src/sub/out.img")
    });
    assert!(images[0] == images[1]);
    assert!(!place.entries("src/sub/out.img").contains_key("/sub/out.img"));
}

#[test]
fn an_extraction_gives_the_directory_back() {
    let (place, deep) = (Place::new(), vec!["d".repeat(60); 6].join("/"));
    let names = [format!("{deep}/file"), "\u{4e16}\u{754c}".into(), "link".into()];
    names[..2].iter().for_each(|name| place.write(&format!("src/{name}"), BINARY));
    std::fs::hard_link(place.path("src/\u{4e16}\u{754c}"), place.path("src/link")).unwrap();
    place.ok("build src -o out.img");
    place.ok("extract out.img -o back");
    place.fails("extract out.img -o back", &["not empty", "--force"]);
    place.ok("extract out.img -o @/back --force");
    names.iter().for_each(|name| assert_eq!(place.read(&format!("back/{name}")), BINARY));
    place.ok("verify out.img back");
}
