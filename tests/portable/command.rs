//! The command's streams and outputs behave alike on every host.

use crate::common::{MIB, sha256};
use crate::place::Place;
use crate::{digests, inputs};

#[test]
fn standard_input_and_output_are_binary() {
    let place = Place::new();
    let image = place.pipe("build - -o -", &inputs::tar());
    assert_eq!(sha256(&image), digests::TAR);
    place.write("out.img", image);
    assert_eq!(place.ok("cat out.img /binary"), inputs::BINARY);
}

#[test]
fn a_failed_build_leaves_the_old_image_and_no_other_file() {
    let (place, tar) = (Place::new(), inputs::gzip(&inputs::tar()));
    place.write("cut.tar.gz", &tar[..tar.len() / 2]);
    place.write("out.img", "old");
    place.fails("build cut.tar.gz -o out.img", &["cut.tar.gz"]);
    // The image has been written whole by the time that its block map cannot be.
    place.fails("build -o out.img --bmap missing/out.bmap", &["out.bmap"]);
    assert_eq!(place.read("out.img"), b"old");
    assert_eq!(place.names("."), ["cut.tar.gz", "out.img"]);
}

#[test]
fn an_image_replaces_one_that_is_being_read() {
    let place = Place::new();
    place.write("out.img", "old");
    let reader = std::fs::File::open(place.path("out.img")).unwrap();
    #[cfg(windows)]
    if crate::windows::is_wine() {
        // Like FAT, wine cannot replace a file that is open.
        place.fails("build -o out.img", &["out.img", "another program has it open"]);
        return assert_eq!(
            (place.names("."), place.read("out.img")),
            (vec!["out.img".into()], b"old".into())
        );
    }
    place.ok("build -o out.img");
    assert_eq!(std::io::read_to_string(reader).unwrap(), "old");
    place.ok("verify out.img");
    assert_eq!(place.names("."), ["out.img"]);
}

#[test]
fn an_input_is_not_overwritten_under_another_name() {
    let place = Place::new();
    place.write("in.cpio", inputs::cpio());
    std::fs::hard_link(place.path("in.cpio"), place.path("other")).unwrap();
    place.fails("build in.cpio -o @/other --force", &["other", "input"]);
    assert_eq!(place.read("other"), inputs::cpio());
}

#[test]
fn an_image_at_an_offset_leaves_the_bytes_around_it() {
    let place = Place::new();
    place.write("in.tar", inputs::tar());
    place.write("disk.img", vec![0xa5; 18 << 20]);
    place.ok("build in.tar -o disk.img --offset 1M --size 16M");
    place.ok("verify disk.img in.tar --offset 1M");
    let disk = place.read("disk.img");
    assert_eq!(disk.len(), 18 << 20);
    assert!(disk[..1 << 20].iter().chain(&disk[17 << 20..]).all(|&byte| byte == 0xa5));
}

#[test]
fn an_image_beyond_four_gibibytes_is_sparse() {
    let place = Place::new();
    place.write("in.tar", inputs::tar());
    place.ok("build in.tar -o out.img --size 20G");
    place.ok("verify out.img in.tar");
    let found = place.path("out.img").metadata().unwrap();
    assert_eq!(found.len(), 20_480 * MIB);
    #[cfg(unix)]
    assert!(std::os::unix::fs::MetadataExt::blocks(&found) * 512 < 40 * MIB);
    #[cfg(windows)]
    assert!(crate::windows::is_sparse(&place.path("out.img")));
}

#[test]
fn every_command_runs() {
    let place = Place::new();
    place.write("in.cpio", inputs::cpio());
    place.ok("build in.cpio -o a.img --bmap a.bmap");
    place.ok("mke2fs -q -t ext4 -d in.cpio b.img 8M");
    for (line, expected) in [
        ("plan in.cpio --json", "size_bytes"),
        ("inspect a.img --svg -", "<svg"),
        ("ls -l b.img /dev", "console"),
        ("fixture --list", "htree-2-levels"),
        ("completions powershell", "ext4img"),
    ] {
        assert!(String::from_utf8(place.ok(line)).unwrap().contains(expected), "{line}");
    }
    place.ok("man pages");
    assert!(place.names("pages").contains(&"ext4img.1".into()));
    assert_eq!(place.run("diff a.img a.img", b"").status.code(), Some(0));
    assert_eq!(place.run("diff a.img b.img", b"").status.code(), Some(1));
}
