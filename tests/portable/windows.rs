//! The rules that only Windows has.

use crate::place::Place;
use std::os::windows::fs::MetadataExt;
use std::path::Path;
use windows_sys::Win32::Storage::FileSystem::FILE_ATTRIBUTE_SPARSE_FILE;

pub fn is_wine() -> bool {
    std::env::var_os("WINELOADER").is_some()
}

/// NTFS keeps holes only in a file that is marked as sparse. Wine has no such mark, so there the
/// space that the file takes is asked of Linux, by `cargo xtask cross`.
pub fn is_sparse(path: &Path) -> bool {
    is_wine() || path.metadata().unwrap().file_attributes() & FILE_ATTRIBUTE_SPARSE_FILE != 0
}

#[test]
fn root_owns_everything_and_the_first_bytes_decide_the_mode() {
    let place = Place::new();
    let files: [(&str, &[u8], &str); 6] = [
        ("script", b"#!/bin/sh\n", "0755"),
        ("program", b"\x7fELF\x02", "0755"),
        ("program.exe", b"MZ", "0644"),
        ("short", b"\x7fEL", "0644"),
        ("comment.sh", b" #!", "0644"),
        ("empty", b"", "0644"),
    ];
    files.iter().for_each(|(name, bytes, _)| place.write(&format!("src/bin/{name}"), bytes));
    for source in ["src", "--add src"] {
        place.ok(&format!("build {source} -o out.img"));
        let entries = place.entries("out.img");
        assert!(entries.values().all(|entry| entry["uid"] == 0 && entry["gid"] == 0));
        assert_eq!(entries["/bin"]["mode"], "0755");
        for (name, _, mode) in files {
            assert_eq!(entries[&format!("/bin/{name}")]["mode"], mode, "{name}");
        }
    }
    place.ok(r"build --add src\bin\script:/init -o out.img");
    assert_eq!(place.entries("out.img")["/init"]["mode"], "0755");
}

/// Windows attaches no virtual disk whose file has that mark.
#[test]
fn a_vhd_is_not_marked_as_sparse() {
    let place = Place::new();
    for line in ["build -o a.vhd --format vhd --size 20M", "edit a.vhd -L new"] {
        place.ok(line);
        let attributes = place.path("a.vhd").metadata().unwrap().file_attributes();
        assert_eq!(attributes & FILE_ATTRIBUTE_SPARSE_FILE, 0, "{line}");
    }
}

/// No machine has a drive of this number, and the path is refused before it is opened.
#[test]
fn a_disk_is_refused() {
    let (place, disk) = (Place::new(), r"\\.\PhysicalDrive9999");
    for line in [format!("build -o {disk}"), format!("mke2fs {disk} 8M"), format!("ls {disk}")] {
        place.fails(&line, &["PhysicalDrive9999", "only on Linux", "image file"]);
    }
}

#[test]
fn a_copy_named_for_mkfs_acts_as_mkfs() {
    let place = Place::new();
    std::fs::copy(env!("CARGO_BIN_EXE_ext4img"), place.path("mkfs.ext4.exe")).unwrap();
    let mut mkfs = std::process::Command::new(place.path("mkfs.ext4.exe"));
    assert!(mkfs.arg("-q").arg(place.path("out.img")).arg("8M").status().unwrap().success());
    place.ok("verify out.img");
}

#[test]
fn names_that_windows_would_misread_are_not_extracted() {
    let place = Place::new();
    for names in
        [&[r"..\outside"][..], &["C:outside"], &["aux.c"], &["dot."], &["README", "Readme"]]
    {
        let mut tree = ext4img::Tree::new();
        names.iter().for_each(|name| tree.insert(name, ext4img::Node::file("x")).unwrap());
        place.write("a.img", ext4img::plan(&tree, &Default::default()).unwrap().to_vec().unwrap());
        place.fails("extract a.img -o out", &["a.img", "tar"]);
        assert_eq!(place.names("."), ["a.img"]);
    }
}
