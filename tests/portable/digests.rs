//! An archive, a container image, a manifest or a fixture gives the same bytes on every host.
//!
//! A change to a digest changes users' images. Make one only if their bytes were wrong.

use crate::common::{sha256, sha256_of};
use crate::inputs;
use crate::place::Place;

pub const TAR: &str = "d8f8e05f8e91970dc0d5c4a749b8bb506110a9c0c95c988532652ed741436643";
const CPIO: &str = "7bb468cb2696e76f942e5988542daa722f56ccdc4ebb525ec4381034a7a67eb8";
const OCI: &str = "1967a68250a63497fb717afa8fcc731324188d3b6d8f7490f8ed0a4a8481ca1e";
const MANIFEST: &str = "786444e56a9ba0c3e77b6189797d7aaa0f2524184e3aa1ecc5a77c01435da8ea";
const ANDROID_SPARSE: &str = "5305a464494e80c18c47427fd9cf73bf40756237e13d4ddf44dae05ff074e0bb";
const EDITED: &str = "521b1dbb010fd10b4c6c10de6a051f69b5132f35468a4380136ebd5b7d050e8a";
const EXTRACTED: &str = "9852218b39d823ae56bb3f6df2bf7849b4a2b006540d062088a94ebca818fbb9";

#[test]
fn archives() {
    let (place, tar) = (Place::new(), inputs::tar());
    for bytes in [inputs::gzip(&tar), inputs::zstd(&tar), tar] {
        place.write("archive", bytes);
        assert_eq!(place.digest("archive"), TAR);
    }
    place.ok("verify out.img archive");
    assert_eq!(place.digest("archive --format android-sparse"), ANDROID_SPARSE);
    place.write("archive", inputs::cpio());
    assert_eq!(place.digest("archive"), CPIO);
}

#[test]
fn what_is_put_around_a_filesystem() {
    let place = Place::new();
    place.write("archive", inputs::tar());
    let pinned = [
        ("--dm-verity", "b14d2bf1673efe56113463c11d181dbed46712521c40cf87caf1a16a6fac71c2"),
        ("--gpt linux", "fd52310f10575eb2edaffd5917ad71e2147a2646a46267983603d9cdf99b18e5"),
        (
            "--gpt root-x86-64 --dm-verity --size 1G --format qcow2",
            "edeace716e7f951f8a15ac020b6203fa460104dae4a8b709e0a7a5aa2f7676c4",
        ),
        ("--format qcow2", "583efbc5b310c07a874b13052f50a24837ce3d904304f9a57dae9d253f698025"),
        ("--format vhd", "b3f673389e5c81384f12eb4a4bcafb89a75c6d2af9ff3fa9d296ae5e6bc0f2a3"),
        ("-U content", "1a8edbde38c78987c327ec783f7ead46410c8f69cfea49c8184b2c7af309a7c2"),
    ];
    let found = pinned.map(|(flags, _)| (flags, place.digest(&format!("archive {flags}"))));
    assert_eq!(found, pinned.map(|(flags, digest)| (flags, digest.to_owned())));
    place.ok("build archive -o out.img --dm-verity-file tree --bmap map");
    let found = ["tree", "map"].map(|name| sha256_of(&place.path(name)));
    assert_eq!(
        found,
        [
            "b2615e7c8675c29191fd10136391ffa2f32e9f3c758b4918e49db68a561e7bef",
            "17c2a21f68d57d35d76615d14f012764b34dcb2b3c08a1927ef84e2bba1820f0"
        ]
    );
}

/// On Windows, the whole path has a drive letter and its colon.
#[test]
fn a_container_image() {
    let place = Place::new();
    inputs::write_oci(&place, "image");
    for source in ["oci:image", "oci:image:v1", "oci:@/image", "oci:@/image:v1"] {
        assert_eq!(place.digest(source), OCI, "{source}");
    }
}

#[test]
fn a_manifest_with_either_line_ending() {
    let place = Place::new();
    place.write("rules/files/data", inputs::BINARY);
    for ending in ["\n", "\r\n"] {
        place.write("rules/manifest.toml", inputs::MANIFEST.replace('\n', ending));
        assert_eq!(place.digest("--manifest rules/manifest.toml"), MANIFEST, "{ending:?}");
    }
}

#[test]
fn a_disk_of_each_table() {
    let place = Place::new();
    place.write("archive", inputs::tar());
    place.write("rules/files/data", inputs::BINARY);
    let pinned = [
        ("table = 'gpt'", "9d083ad41684ad5c2d9986456df1a3ddf340eb01f5dce6bd7bd6b59685e987a2"),
        (
            "table = 'mbr'\nseed = 'box'",
            "08ca19dad1f8b3d02c9eef9cfd285f8c47093d14e91d1abf5ac006979cf5935c",
        ),
        (
            "table = 'hybrid'\nsector_size = 4096",
            "c12cf810fa9ecedec1689ca621053cbbaa333934366d2b78820ca050a7c74939",
        ),
    ];
    let found = pinned.map(|(keys, _)| {
        place.write("rules/disk.toml", format!("[disk]\n{keys}\n{}", inputs::DISK));
        (keys, place.digest("archive --manifest rules/disk.toml"))
    });
    assert_eq!(found, pinned.map(|(keys, digest)| (keys, digest.to_owned())));
}

#[test]
fn the_fixtures_and_their_answers() {
    let place = Place::new();
    place.ok("fixture --all --edition 1 -o all");
    let line = |name: &String| format!("{}  {name}\n", sha256_of(&place.path("all").join(name)));
    let found = String::from_iter(place.names("all").iter().map(line));
    let pinned = include_str!("fixtures.sha256");
    assert_eq!(found.lines().zip(pinned.lines()).find(|(found, pinned)| found != pinned), None);
    assert_eq!(found.len(), pinned.len());
}

/// These images are too long to hash whole, so each block that is not zeros is hashed with its offset.
#[test]
fn the_fixtures_of_the_second_edition() {
    use ext4img::{BlockDevice, Fixture, SpanKind};
    let mut found = String::new();
    for fixture in Fixture::catalogue().filter(|fixture| fixture.edition() == 2) {
        let (built, mut digests, mut offset) = (fixture.build().unwrap(), String::new(), 0);
        while offset < built.size() {
            let span = built.span_at(offset);
            if span.kind == SpanKind::Data {
                let mut bytes = vec![0; (span.range.end - offset).try_into().unwrap()];
                built.read_at(offset, &mut bytes).unwrap();
                digests.extend(
                    bytes
                        .iter()
                        .any(|&it| it != 0)
                        .then(|| format!("{offset} {}\n", sha256(&bytes))),
                );
            }
            offset = span.range.end;
        }
        let digest = sha256((digests + &built.expected().unwrap()).as_bytes());
        found += &format!("{digest}  {}\n", fixture.name());
    }
    let pinned = include_str!("fixtures-2.sha256");
    assert!(
        found == pinned,
        "{:?}\n{found}",
        found.lines().zip(pinned.lines()).find(|(a, b)| a != b)
    );
}

/// On a 32-bit host, no offset or number may pass through a `usize`.
#[test]
fn the_largest_fixtures_are_read_and_edited() {
    let place = Place::new();
    place.write("new", "new");
    for (name, file) in
        [("far-data-8t", "/farther"), ("inode-2-billion", "/dir-1/file"), ("huge-file", "/")]
    {
        place.ok(&format!("fixture {name} -o a.img"));
        let before = place.ok(&format!("extract a.img {file} -o -"));
        place.ok("edit a.img --add new:/ --no-sync");
        place.ok("verify a.img");
        assert_eq!(place.ok("cat a.img /new"), b"new");
        assert!(before.len() > 1024 && before.len() < 1 << 20, "{name}");
        assert!(file == "/" || before == place.ok(&format!("extract a.img {file} -o -")), "{name}");
    }
}

#[test]
fn an_edit_and_an_extraction() {
    let place = Place::new();
    place.write("in.tar", inputs::tar());
    place.write("in.cpio", inputs::cpio());
    place.ok("build in.tar -o out.img");
    assert_eq!(sha256(&place.ok("extract out.img -o -")), EXTRACTED);
    assert_eq!(place.digest("in.tar --base out.img"), TAR);
    place.ok("edit out.img in.cpio --remove /binary --free 20M");
    assert_eq!(sha256_of(&place.path("out.img")), EDITED);
    assert_eq!(place.names("."), ["in.cpio", "in.tar", "out.img"]);
}
