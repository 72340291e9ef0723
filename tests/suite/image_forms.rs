//! Images as they are shipped: cut, signed, wrapped in an archive, or split.

use crate::support::*;
use ext4img::BlockDevice;
use ext4img::read::Image;

/// A tree in `t`, and mke2fs's image of it in `a`, which has 8 MiB.
fn made() -> Lab {
    let lab = Lab::new();
    lab.sh("mkdir t; seq 99999 >t/f; mke2fs -q -t ext4 -b 4096 -O ^has_journal -d t a 8M").ok();
    lab
}

#[test]
fn an_image_may_lack_free_blocks_at_its_end() {
    let lab = made();
    let last = "$(debugfs -R 'blocks f' a | awk '{print $NF}')";
    // In the disk, other bytes follow the partition.
    let disk = |sectors: &str| {
        format!(
            "{{ head -c 1M /dev/zero; head -c $(({sectors} * 512)) a; seq 999999; }} >b
            echo 2048,$(({sectors})) | sfdisk -q b"
        )
    };
    for cut in [
        "head -c -4096 a >b",
        "head -c -1 a >b",
        &format!("head -c $(({last} * 4096 + 4096)) a >b"),
        "head -c -1M a | gzip >b",
        &disk("16000"),
    ] {
        lab.sh(&format!("{cut}; ext4img cat b f | cmp - t/f; ext4img inspect b")).ok();
        let image = Image::open_with(lab.path("b"), &Default::default()).unwrap();
        let mut bytes = vec![1; image.size().try_into().unwrap()];
        image.read_at(0, &mut bytes).unwrap();
        assert!(bytes == std::fs::read(lab.path("a")).unwrap(), "{cut}");
    }
    for cut in [format!("head -c $(({last} * 4096 + 4095)) a >b"), disk(&format!("{last} * 8"))] {
        lab.sh(&format!("{cut}; ext4img ls b")).fails(1, &["cut short at block"]);
    }
}

#[test]
fn a_signature_may_follow_a_compressed_image() {
    let lab = made();
    // OpenWrt's fwtool appends a header of zeros, its data, and a trailer that starts with `FWx0`.
    lab.sh(r"printf '\0\0\0\0\0\0\0\0{}FWx0' >zeros; printf '# certificate FWx0' >text
        ext4img build -q a -o built; ext4img edit -q a -o edited")
        .ok();
    for (compress, trailer) in [
        ("gzip -1", "zeros"),
        ("gzip -1", "text"),
        ("zstd", "text"),
        ("xz -0", "zeros"),
        ("xz -0 --format lzma", "text"),
        ("bzip2 -1", "text"),
        ("lz4", "zeros"),
        ("lz4 -l", "text"),
        ("(gzip -1; cat text) | zstd", "text"),
    ] {
        lab.sh(&format!("({compress}) <a | cat - {trailer} >b; ext4img cat b f | cmp - t/f")).ok();
    }
    for (command, expected) in [("build", "built"), ("edit", "edited")] {
        let said = lab.ext4img(&format!("{command} b -o new --json; cmp new {expected}")).json();
        assert_eq!(said["warnings"][0]["kind"], "image_trailer", "{command}");
    }
    lab.sh("gzip -1 <a | head -c -8 | cat - text >b; ext4img ls b").fails(1, &["checksum"]);
}

#[test]
fn an_archive_of_one_disk_is_read_as_that_disk() {
    let lab = made();
    lab.sh("truncate -s 10M disk.raw; echo 2048,16384 | sfdisk -q --label gpt disk.raw
        dd if=a of=disk.raw bs=4k seek=256 conv=notrunc,sparse; echo {} >manifest.json
        mkdir d; cp --sparse=always a d/$(seq -s - 50); img2simg a a.simg; seq 300000 >large")
        .ok();
    for (make, disk) in [
        ("tar -cf b disk.raw", "disk.raw"),
        ("tar --format oldgnu -Sczf b disk.raw", "disk.raw"),
        ("tar --format posix -Scf b manifest.json ./disk.raw", "disk.raw"),
        (
            "tar --format posix --sparse-version 0.0 -Scf - disk.raw manifest.json | zstd >b",
            "disk.raw",
        ),
        ("bsdtar -cf b d", "a"),
        ("tar -cf b a.simg", "a"),
    ] {
        lab.sh(&format!(
            "{make}; ext4img cat b f | cmp - t/f; ext4img diff b {disk}; ext4img verify b
            ext4img extract b -o - | tar -xO ./f | cmp - t/f
            ext4img edit b -L x -o new --format raw --force --no-sync
            ext4img edit {disk} -L x -o expected --force --no-sync; cmp new expected"
        ))
        .ok();
    }
    lab.sh("tar -cf b disk.raw; ext4img build b -o new; ext4img cat new disk.raw | cmp - disk.raw")
        .ok();
    lab.ext4img("edit b -L x").fails(1, &["give another output"]);
    for members in ["t", "disk.raw a", "a manifest.json", "large disk.raw", "disk.raw large"] {
        for flags in ["-cf", "--zstd -Scf"] {
            lab.sh(&format!("tar {flags} b {members}; ext4img inspect b"))
                .fails(1, &["is an archive"]);
            lab.sh("ext4img ls b | diff - <(tar -tf b | cut -d/ -f1 | sort -u)").ok();
        }
    }
    for flags in ["-cf", "-Scf"] {
        lab.sh(&format!("tar {flags} b disk.raw; truncate -s 100K b; ext4img ls b"))
            .fails(1, &["cut short"]);
    }
}

#[test]
fn what_is_there_in_the_place_of_a_filesystem_is_named() {
    let lab = made();
    let geometry = r"truncate -s 4K b; printf 'gDla\x34\0\0\0' >>b; truncate -s 1M b; cat a >>b";
    for (make, said) in [
        (geometry.into(), "Android super image"),
        (format!("{geometry}; img2simg b c; mv c b"), "Android super image"),
        (format!("{geometry}; zstd -q b; mv b.zst b"), "Android super image"),
        ("img2simg a c; simg2simg c piece 300000; mv piece.0 b".into(), "one piece"),
        ("img2simg a c; simg2simg c piece 300000; mv piece.1 b".into(), "one piece"),
        ("img2simg a c; simg2simg c piece 300000; gzip <piece.0 >b".into(), "one piece"),
    ] {
        lab.sh(&format!("rm -f b; {make}")).ok();
        for command in ["cat b f", "edit b -o new", "build b -o new"] {
            lab.ext4img(command).fails(1, &["b: ", said]);
        }
    }
    lab.sh("rm b; truncate -s 1M b; mkswap b; ext4img ls b").fails(1, &["it holds swap space"]);
    // A whole image may end in a skipped chunk too, even over a file that is only preallocated.
    lab.write(
        "m.toml",
        "[[entry]]\npath = '/z'\ntype = 'file'\nsize = '1M'\nallocation = 'unwritten'",
    );
    lab.sh("ext4img build t --manifest m.toml -O ^has_journal --format android-sparse -o own
        ext4img cat own f | cmp - t/f")
        .ok();
}

/// No file may pass 40 MiB, and each stream has 64 MiB or more after what is needed.
#[test]
fn the_temporary_copy_ends_near_the_end_of_the_filesystem() {
    let lab = made();
    lab.sh(r"head -c 64M /dev/zero | tr '\0' '\377' | zstd >ones; head -c 64M /dev/zero | zstd >zeros
        truncate -s 10M disk; echo 2048,16384 | sfdisk -q disk; dd if=a of=disk bs=1M seek=1 conv=notrunc")
        .ok();
    for (image, flags) in [("a", ""), ("disk", ""), ("disk", "--offset 1M")] {
        lab.sh(&format!(
            "zstd <{image} | cat - ones >b; (ulimit -f 40960; ext4img cat b f {flags} | cmp - t/f)"
        ))
        .ok();
    }
    // A stream that is cut short at its very end shows whether that end was reached.
    let far = "for n in $(seq 6); do cat zeros; done | head -c -1";
    lab.sh(&format!("({far}) >b; ext4img ls b")).fails(1, &["no magic number"]);
    lab.sh(&format!("(zstd <a; {far}) >b; ext4img ls b")).ok();
    lab.ext4img("verify b").fails(1, &["cut short"]);
    lab.sh("zstd <a | cat - ones | head -c -1 >b; ext4img ls b").fails(1, &["cut short"]);
    let size = lab.sh("zstd <a | cat - ones >b; ext4img inspect b --json").json();
    assert_eq!(size["size_bytes"], 72 * MIB);
    lab.sh("cat ones ones | cat b - >c; ext4img diff b c").fails(1, &["differ"]);
    lab.sh("ext4img edit b --offset 0 -o new --no-sync; zstd -d <ones | cmp -i 0:8M - new").ok();
}
