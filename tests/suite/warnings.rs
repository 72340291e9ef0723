//! Warnings: on standard error, in the JSON, as data, and as errors under `--strict`.

use crate::support::*;
use ext4img::{Concern, Source, SourceConcern, SourceOptions, Tree};
use serde_json::json;

fn with_foreign_attributes() -> Lab {
    let lab = Lab::new();
    write_tar(
        &lab,
        "foreign.tar",
        "mac = {'SCHILY.xattr.com.apple.provenance': 'x', 'SCHILY.xattr.user.kept': 'y'}
        for name in ['z', 'b', 'c']: file(name, 'x', mac)
        file('d', 'x', {'SCHILY.xattr.btrfs.compression': 'zstd'})
        link('e', 'b')
        add('s', type=tarfile.SYMTYPE, linkname='b', pax_headers={'SCHILY.xattr.user.kept': 'y'})
        add('empty', type=tarfile.DIRTYPE, mode=0o755, pax_headers={'SCHILY.xattr.system.posix_acl_default': ''})",
    );
    write_tar(
        &lab,
        "clean.tar",
        "for name in ['z', 'b', 'c']: file(name, 'x', {'SCHILY.xattr.user.kept': 'y'})
        file('d', 'x'); link('e', 'b'); symlink('s', 'b'); directory('empty')",
    );
    lab
}

#[test]
fn what_ext4_has_no_use_for_is_left_out_with_one_warning_for_each_name() {
    let lab = with_foreign_attributes();
    let built = lab.ext4img("build foreign.tar -o out.img --json").ok();
    assert_eq!(built.stderr.matches("ext4img: warning: ").count(), 3, "{}", built.stderr);
    let report = built.json();
    let listed = report["warnings"].as_array().unwrap().iter();
    let listed: Vec<_> = listed.map(|w| json!([w["kind"], w["count"], w["path"]])).collect();
    let expected =
        [("foreign_xattr", 1, "/d"), ("foreign_xattr", 3, "/b"), ("misplaced_xattr", 1, "/s")];
    assert_eq!(listed, expected.map(|row| json!(row)));
    assert_mentions(
        &report["warnings"][1]["message"],
        &["foreign.tar: /b (the first of 3)", "--drop-xattr 'com.apple.*'"],
    );
    for command in ["plan", "verify out.img"] {
        let said = lab.ext4img(&format!("{command} foreign.tar --json")).json();
        assert_eq!(said["warnings"], report["warnings"]);
    }
    lab.sh("ext4img build clean.tar --strict -o - | cmp - out.img; cat foreign.tar | ext4img build - -o - | cmp - out.img").ok();
    assert_eq!(lab.ext4img("plan clean.tar --json").json()["warnings"], json!([]));
    judge::fsck(&lab.path("out.img"));
}

#[test]
fn the_library_returns_them_as_data() {
    let lab = with_foreign_attributes();
    let source = Source::Archive(lab.path("foreign.tar"));
    let tree = Tree::from_sources(&[source.clone(), source], &SourceOptions::default()).unwrap();
    let concern = Concern::from(SourceConcern::ForeignXattr("com.apple.*".into()));
    let warnings = ext4img::plan(&tree, &options("")).unwrap().warnings();
    let warning = warnings.iter().find(|warning| warning.concern == concern).unwrap();
    assert_eq!((warning.count, warning.path.as_deref()), (6, Some(b"/b".as_slice())));
    assert_eq!(warning.file, Some(lab.path("foreign.tar")));
}

#[test]
fn what_is_left_out_on_purpose_gets_none() {
    let lab = with_foreign_attributes();
    lab.ext4img("plan foreign.tar --strict --drop-xattr 'com.apple.*' --exclude d --exclude s")
        .ok();
}

#[test]
fn a_flood_of_names_gives_a_bounded_list() {
    let lab = Lab::new();
    write_tar(
        &lab,
        "many.tar",
        "for n in range(300): file(f'f{n}', '', {f'SCHILY.xattr.other.{n}': 'x'})",
    );
    let report = lab.ext4img("plan many.tar --json").json();
    let warnings = report["warnings"].as_array().unwrap();
    assert_eq!((warnings.len(), &warnings[100]["count"]), (101, &json!(200)));
}

#[test]
fn strict_makes_each_an_error_before_anything_is_written() {
    let lab = with_foreign_attributes();
    lab.sh("mkdir -m 700 private; mkdir -m 755 src; mkdir src/etc; echo old > old.img; echo old > old.qcow2
        tar cf owned.tar --owner 4321 -C src .; ext4img build foreign.tar -o made.img
        truncate -s 40M disk; echo 2048,40960 | sfdisk -q disk; mkfs.fat --offset 2048 disk 20480
        umoci init --layout image; umoci new --image image:v1; umoci insert --rootless --image image:v1 src /
        skopeo --insecure-policy --tmpdir . copy --quiet oci:image:v1 docker-archive:saved.tar")
        .ok();
    let state = || lab.sh("find . -type f | sort | xargs cksum").ok().stdout;
    let cases = [
        ("foreign.tar -o old.img", "foreign_xattr", "--drop-xattr btrfs.compression"),
        ("private -o old.img", "private_root", "chmod 755"),
        ("owned.tar src -o old.img", "changed_owner", "--add src"),
        ("- < saved.tar -o old.img", "unopened_image", "give docker-archive:-"),
        ("src saved.tar -o old.img", "unopened_image", "give docker-archive:saved.tar"),
        (
            "src -o old.img --profile readonly -O resize_inode --grow-to 1G",
            "no_online_growth",
            "unmounted",
        ),
        ("src -o old.qcow2", "misleading_name", "not qcow2"),
        (
            "src -o disk --offset 1M",
            "other_filesystem",
            "a FAT filesystem at byte 1048576; --force",
        ),
    ];
    let before = state();
    for (arguments, _, remedy) in cases {
        lab.ext4img(&format!("plan {arguments} --strict")).fails(1, &["--strict", remedy]);
        lab.ext4img(&format!("build {arguments} --strict -q")).fails(1, &["--strict", remedy]);
    }
    lab.ext4img("verify made.img foreign.tar --strict").fails(1, &["--strict", "com.apple"]);
    assert_eq!(state(), before);
    for (arguments, kind, remedy) in cases {
        let report = lab.ext4img(&format!("build {arguments} --json --no-sync")).json();
        let mut warnings = report["warnings"].as_array().unwrap().iter();
        assert_mentions(&warnings.find(|w| w["kind"] == kind).unwrap()["message"], &[remedy]);
    }
    for remedied in [
        "--add private",
        "owned.tar --add src",
        "owned.tar src --owner 0:0",
        "docker-archive:- < saved.tar",
    ] {
        lab.ext4img(&format!("plan {remedied} --strict")).ok();
    }
}

#[test]
fn at_a_terminal_another_filesystem_is_not_overwritten_without_force() {
    let lab = Lab::new();
    lab.sh("truncate -s 40M disk; echo 2048,40960 | sfdisk -q disk; mkfs.fat --offset 2048 disk 20480; cp disk before").ok();
    let at_a_terminal = |flags: &str| {
        lab.sh(&format!("script -eqc 'ext4img build -o disk --offset 1M {flags}' /dev/null"))
    };
    let refused = at_a_terminal("");
    assert_mentions(&refused.stdout, &["it holds a FAT filesystem", "--force"]);
    assert_eq!(refused.status, Some(1));
    lab.sh("cmp disk before").ok();
    let front_end = lab.ext4img("mke2fs -E offset=1048576 before 20M").ok();
    assert_mentions(front_end.stderr, &["warning: ", "a FAT filesystem", "-F"]);
    for flags in ["--force", ""] {
        assert!(!at_a_terminal(flags).ok().stdout.contains("warning"));
    }
}
